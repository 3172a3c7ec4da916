//! The debugger's side of its connection: reads requests, and batches output lines into replies.

use std::{io, mem};

use crate::resp::{self, Limits, Parsed, Progress, Reply, Words};

const MAX_REQUEST_BYTES: usize = 1 << 20;
/// The most output that a script can queue between two stops.
const MAX_UNSENT_BYTES: usize = 16 << 20;

/// The connection of the debugger's user. Both methods block, and fail once the user has
/// disconnected.
pub trait Console {
    fn send(&mut self, bytes: &[u8]) -> io::Result<()>;

    /// Appends what arrives within a few milliseconds, which may be nothing.
    fn receive(&mut self, input: &mut Vec<u8>) -> io::Result<()>;
}

/// The outcome of waiting briefly for a request.
pub enum Input {
    Nothing,
    /// A request arrived, and its words are in `Dialogue::request`.
    Request,
    Malformed,
    Disconnected,
}

pub struct Dialogue {
    /// `None` once the user has disconnected.
    console: Option<Box<dyn Console>>,
    input: Vec<u8>,
    pub request: Vec<Vec<u8>>,
    unsent: Reply,
    unsent_lines: usize,
    /// The length at which values are truncated, which the `maxlen` command sets. `None` is no
    /// limit.
    pub max_len: Option<usize>,
    has_explained_trimming: bool,
}

impl Dialogue {
    pub fn new(console: Box<dyn Console>) -> Self {
        Self {
            console: Some(console),
            input: Vec::new(),
            request: Vec::new(),
            unsent: Reply::default(),
            unsent_lines: 0,
            max_len: Some(256),
            has_explained_trimming: false,
        }
    }

    pub fn is_over(&self) -> bool {
        self.console.is_none()
    }

    /// Queues a line for the next reply.
    pub fn say(&mut self, line: &[u8]) {
        self.unsent.single_line(b'+', line);
        self.unsent_lines += 1;
    }

    /// Queues a line unless too much is queued already. Output that a script controls goes through
    /// this, since a loop could produce it without end.
    pub fn say_if_room(&mut self, line: &[u8]) {
        if self.unsent.len() < MAX_UNSENT_BYTES {
            self.say(line);
            if self.unsent.len() >= MAX_UNSENT_BYTES {
                self.say(
                    b"<hint> That is too much output. The rest of it, up to the next stop, is left out.",
                );
            }
        }
    }

    /// Queues a line that shows a value, truncated to `max_len`.
    pub fn say_trimmed(&mut self, line: &[u8]) {
        let Some(max_len) = self.max_len.filter(|&max_len| line.len() > max_len) else {
            return self.say_if_room(line);
        };
        self.say_if_room(&[&line[..max_len], b" ..."].concat());
        if !self.has_explained_trimming {
            self.has_explained_trimming = true;
            self.say(b"<hint> The above reply was trimmed. Use 'maxlen 0' to disable trimming.");
        }
    }

    /// Sends the queued lines as one array.
    pub fn flush(&mut self) {
        let mut lines = Reply::default();
        lines.array(mem::take(&mut self.unsent_lines));
        lines.raw(mem::take(&mut self.unsent).contiguous());
        self.send(&mut lines);
    }

    /// Sends `reply` and empties it. A failure to send drops the connection.
    pub fn send(&mut self, reply: &mut Reply) {
        if let Some(console) = &mut self.console {
            let sent = reply.slices().try_for_each(|slice| console.send(&slice));
            if sent.is_err() {
                self.console = None;
            }
        }
        reply.advance(reply.len());
    }

    pub fn listen(&mut self) -> Input {
        let Some(console) = &mut self.console else {
            return Input::Disconnected;
        };
        let mut words = Words::new();
        let (len, request) = match resp::parse(
            &self.input,
            Progress::default(),
            Limits::new(MAX_REQUEST_BYTES),
            &mut words,
        ) {
            Parsed::Request(len) => (len, words.iter().map(|word| word.to_vec()).collect()),
            Parsed::Quoted(len, words) => (len, words),
            Parsed::Incomplete(_) if self.input.len() <= MAX_REQUEST_BYTES => {
                drop(words);
                if console.receive(&mut self.input).is_err() {
                    self.console = None;
                }
                return Input::Nothing;
            }
            Parsed::Incomplete(_) | Parsed::Invalid(_) => return Input::Malformed,
        };
        drop(words);
        self.input.drain(..len);
        self.request = request;
        if self.request.is_empty() {
            Input::Nothing
        } else {
            Input::Request
        }
    }
}
