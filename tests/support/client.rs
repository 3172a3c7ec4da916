//! Asking a server, over a socket or without one.

use std::collections::HashMap;
use std::io::{self, BufReader, Read, Write};
use std::net::{Shutdown, TcpStream, ToSocketAddrs};
use std::time::Duration;

use reddle::internals::{Rig, split_args};

use super::Value;

pub fn encode(words: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut request = format!("*{}\r\n", words.len()).into_bytes();
    for word in words.iter().map(AsRef::as_ref) {
        request.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
    }
    request
}

pub trait Link {
    /// Sends `count` requests in one piece, and reads their replies.
    fn exchange(&mut self, requests: &[u8], count: usize) -> Vec<Value>;

    fn wait(&mut self, time: Duration);

    fn call(&mut self, words: &[impl AsRef<[u8]>]) -> Value {
        self.exchange(&encode(words), 1).remove(0)
    }

    /// `line` is split into words as an inline request would be.
    fn ask(&mut self, line: &str) -> Value {
        self.call(&split_args(line.as_bytes()).expect("balanced quotes"))
    }

    fn info(&mut self) -> HashMap<String, String> {
        let report = self.ask("INFO everything").text();
        report
            .lines()
            .filter_map(|line| line.split_once(':'))
            .map(|(name, value)| (name.into(), value.into()))
            .collect()
    }

    fn figure(&mut self, name: &str) -> u64 {
        self.info()[name].parse().expect("a whole number")
    }
}

impl Link for Rig {
    fn exchange(&mut self, requests: &[u8], count: usize) -> Vec<Value> {
        let mut replies = Vec::new();
        self.feed(requests, &mut replies);
        // Nobody else can end a wait, so time passes until it times out.
        for _ in 0..1000 {
            if !self.is_waiting() {
                break;
            }
            self.advance(Duration::from_millis(10));
            self.feed(b"", &mut replies);
        }
        let mut unread = &replies[..];
        let values = (0..count)
            .map(|_| Value::read(&mut unread).expect("a whole reply"))
            .collect();
        assert_eq!(unread, b"", "more than one reply for a request");
        values
    }

    fn wait(&mut self, time: Duration) {
        self.advance(time);
    }
}

pub struct Client {
    pub socket: TcpStream,
    input: BufReader<TcpStream>,
}

impl Client {
    pub fn connect(address: impl ToSocketAddrs) -> io::Result<Self> {
        let socket = TcpStream::connect(address)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(Duration::from_secs(60)))?;
        socket.set_write_timeout(Some(Duration::from_secs(60)))?;
        Ok(Self {
            input: BufReader::new(socket.try_clone()?),
            socket,
        })
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.socket.write_all(bytes).expect("the server reads");
    }

    /// Closes the connection now. A drop may not: a process that another test is starting holds a copy for a moment.
    pub fn hang_up(self) {
        self.socket
            .shutdown(Shutdown::Both)
            .expect("an open connection");
    }

    pub fn try_reply(&mut self) -> io::Result<Value> {
        Value::read(&mut self.input)
    }

    pub fn reply(&mut self) -> Value {
        self.try_reply().expect("a reply")
    }

    /// All that the server sends before it closes the connection.
    pub fn read_until_closed(&mut self) -> String {
        let mut rest = Vec::new();
        if let Err(error) = self.input.read_to_end(&mut rest) {
            assert_eq!(
                error.kind(),
                io::ErrorKind::ConnectionReset,
                "the connection stayed open"
            );
        }
        String::from_utf8_lossy(&rest).into_owned()
    }
}

impl Link for Client {
    fn exchange(&mut self, requests: &[u8], count: usize) -> Vec<Value> {
        self.send(requests);
        (0..count).map(|_| self.reply()).collect()
    }

    fn wait(&mut self, time: Duration) {
        std::thread::sleep(time);
    }
}
