//! As much of HTTP as a scraper or a probe needs: one GET or HEAD, one response, and a close.

use std::io::{self, ErrorKind, IoSlice};
use std::time::{Duration, Instant};

use crate::os::net::Stream;

const MAX_REQUEST_BYTES: usize = 8 << 10;
const MAX_HEADERS: usize = 128;
const TOO_LARGE: &str = "431 Request Header Fields Too Large";
/// The time limit for receiving the request and sending the response, together.
const MAX_TIME: Duration = Duration::from_secs(5);

pub struct Response<'a> {
    pub status: &'static str,
    pub body: &'a str,
}

/// One HTTP connection, which serves a single request.
pub struct Exchange {
    stream: Stream,
    began: Instant,
    stage: Stage,
}

enum Stage {
    Receiving(Vec<u8>),
    Asked { path: Vec<u8>, wants_body: bool },
    Sending { bytes: Vec<u8>, sent: usize },
    Broken,
}

impl Exchange {
    pub fn new(stream: Stream) -> Self {
        Self {
            stream,
            began: Instant::now(),
            stage: Stage::Receiving(Vec::with_capacity(MAX_REQUEST_BYTES)),
        }
    }

    pub fn stream(&self) -> &Stream {
        &self.stream
    }

    pub fn receive(&mut self) {
        while let Stage::Receiving(request) = &mut self.stage {
            let room = MAX_REQUEST_BYTES - request.len();
            match self.stream.receive(request, room) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Ok(0) | Err(_) => self.stage = Stage::Broken,
                Ok(_) => {
                    if let Some(next) = parse(request) {
                        self.stage = next;
                    }
                }
            }
        }
    }

    /// The requested path, from when the request is complete until it is answered.
    pub fn path(&self) -> Option<&[u8]> {
        if let Stage::Asked { path, .. } = &self.stage {
            Some(path)
        } else {
            None
        }
    }

    pub fn respond(&mut self, response: Response) {
        let wants_body = matches!(
            self.stage,
            Stage::Asked {
                wants_body: true,
                ..
            }
        );
        self.stage = sending(response, wants_body);
    }

    /// Sends as much of the response as the socket takes, and calls `await_room` if it is full.
    /// Returns whether the connection should stay open.
    pub fn send(&mut self, await_room: impl FnOnce(&Stream) -> io::Result<()>) -> bool {
        let is_in_time = self.began.elapsed() < MAX_TIME;
        let Stage::Sending { bytes, sent } = &mut self.stage else {
            return is_in_time && !matches!(self.stage, Stage::Broken);
        };
        while *sent < bytes.len() {
            match self.stream.send(&[IoSlice::new(&bytes[*sent..])]) {
                Ok(count) => *sent += count,
                Err(error) => {
                    return error.kind() == ErrorKind::WouldBlock
                        && is_in_time
                        && await_room(&self.stream).is_ok();
                }
            }
        }
        // Closing with input unread would reset the connection, and might lose the response.
        _ = self.stream.receive(
            &mut Vec::with_capacity(MAX_REQUEST_BYTES),
            MAX_REQUEST_BYTES,
        );
        false
    }
}

/// Returns the stage that follows from the bytes received so far, or `None` if more must arrive first.
fn parse(received: &[u8]) -> Option<Stage> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    match request.parse(received) {
        Ok(httparse::Status::Complete(_)) => {}
        Ok(httparse::Status::Partial) if received.len() < MAX_REQUEST_BYTES => return None,
        Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
            return Some(refusal(TOO_LARGE));
        }
        Err(_) => return Some(refusal("400 Bad Request")),
    }
    let (Some(method @ ("GET" | "HEAD")), Some(target)) = (request.method, request.path) else {
        return Some(refusal("405 Method Not Allowed"));
    };
    let path = target.split_once('?').map_or(target, |(path, _query)| path);
    Some(Stage::Asked {
        path: path.into(),
        wants_body: method == "GET",
    })
}

fn refusal(status: &'static str) -> Stage {
    sending(Response { status, body: "" }, false)
}

fn sending(Response { status, body }: Response, with_body: bool) -> Stage {
    let text = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {}\r\n\
         Allow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if with_body { body } else { "" }
    );
    Stage::Sending {
        bytes: text.into_bytes(),
        sent: 0,
    }
}
