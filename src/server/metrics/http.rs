//! As much of HTTP as a scraper or a probe needs: one GET or HEAD, one response, and a close.

use std::io::{self, ErrorKind, IoSlice};
use std::time::{Duration, Instant};

use memchr::memmem;

use crate::os::net::Stream;

const MAX_REQUEST_BYTES: usize = 8 << 10;
/// For the request and the response together.
const MAX_TIME: Duration = Duration::from_secs(5);

pub struct Response<'a> {
    pub status: &'static str,
    pub body: &'a str,
}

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
            self.stage = match self
                .stream
                .receive(request, MAX_REQUEST_BYTES - request.len())
            {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Ok(0) | Err(_) => Stage::Broken,
                Ok(_) if has_blank_line(request) => parse(request),
                Ok(_) if request.len() < MAX_REQUEST_BYTES => continue,
                Ok(_) => refusal("431 Request Header Fields Too Large"),
            };
        }
    }

    /// What is asked for, once the request is whole and until it is answered.
    pub fn path(&self) -> Option<&[u8]> {
        if let Stage::Asked { path, .. } = &self.stage {
            Some(path)
        } else {
            None
        }
    }

    pub fn respond(&mut self, response: Response) {
        self.stage = sending(
            response,
            matches!(
                self.stage,
                Stage::Asked {
                    wants_body: true,
                    ..
                }
            ),
        );
    }

    /// Sends what the socket takes, and says whether the connection is to stay open.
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

fn has_blank_line(request: &[u8]) -> bool {
    memmem::find(request, b"\n\r\n")
        .or_else(|| memmem::find(request, b"\n\n"))
        .is_some()
}

fn parse(request: &[u8]) -> Stage {
    let line = request
        .split(|&byte| byte == b'\n')
        .next()
        .unwrap_or_default()
        .trim_ascii();
    match line.split(|&byte| byte == b' ').collect::<Vec<_>>()[..] {
        [
            method @ (b"GET" | b"HEAD"),
            target,
            b"HTTP/1.0" | b"HTTP/1.1",
        ] => {
            let path = target
                .iter()
                .copied()
                .take_while(|&byte| byte != b'?')
                .collect();
            Stage::Asked {
                path,
                wants_body: method == b"GET",
            }
        }
        [_, _, b"HTTP/1.0" | b"HTTP/1.1"] => refusal("405 Method Not Allowed"),
        _ => refusal("400 Bad Request"),
    }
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
