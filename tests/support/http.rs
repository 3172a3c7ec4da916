//! Asking a loopback port over HTTP.

use std::io::{self, Write};
use std::net::TcpStream;
use std::time::Duration;

/// The status and the body.
pub fn send(port: u16, request: &[u8]) -> io::Result<(u16, String)> {
    let mut socket = TcpStream::connect(("127.0.0.1", port))?;
    socket.set_read_timeout(Some(Duration::from_secs(60)))?;
    socket.write_all(request)?;
    let response = io::read_to_string(socket)?;
    let (head, body) = response
        .split_once("\r\n\r\n")
        .ok_or(io::ErrorKind::UnexpectedEof)?;
    Ok((head[9..12].parse().expect("a status"), body.into()))
}

pub fn get(port: u16, path: &str) -> io::Result<(u16, String)> {
    send(
        port,
        format!("GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n").as_bytes(),
    )
}
