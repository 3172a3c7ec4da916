//! The blocking connections that MIGRATE uses. Resharding sends many MIGRATEs to one target, so a
//! connection is cached for a while after each use.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use crate::engine::{Links, Target};
use crate::tls;

const MAX_LINKS: usize = 64;
const MAX_IDLE: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: u64 = 4096;

#[derive(Default)]
pub struct LinkCache {
    /// By host and port, each with the time of its last use.
    open: HashMap<(String, String), (Link, Instant)>,
    tls: Option<tls::Context>,
}

type Link = BufReader<Box<dyn BlockingStream>>;

trait BlockingStream: Read + Write + Send + Sync {
    fn socket(&self) -> &TcpStream;
}

impl BlockingStream for TcpStream {
    fn socket(&self) -> &TcpStream {
        self
    }
}

impl BlockingStream for rustls::StreamOwned<rustls::ClientConnection, TcpStream> {
    fn socket(&self) -> &TcpStream {
        &self.sock
    }
}

fn name_of((host, port): Target) -> (String, String) {
    (host.into(), port.into())
}

fn connect((host, port): Target, timeout: Duration) -> io::Result<TcpStream> {
    let port: u16 = port.parse().map_err(io::Error::other)?;
    let mut last_error = ErrorKind::NotFound.into();
    for address in (host, port).to_socket_addrs()? {
        match TcpStream::connect_timeout(&address, timeout) {
            Ok(stream) => {
                stream.set_nodelay(true)?;
                return Ok(stream);
            }
            Err(error) => last_error = error,
        }
    }
    Err(last_error)
}

impl LinkCache {
    pub fn len(&self) -> usize {
        self.open.len()
    }

    pub fn close_idle(&mut self) {
        self.open
            .retain(|_, (_, used_at)| used_at.elapsed() < MAX_IDLE);
    }

    /// Sets the TLS context for new connections, and closes those made with the old one.
    pub fn secure_with(&mut self, tls: Option<tls::Context>) {
        *self = Self {
            open: HashMap::new(),
            tls,
        };
    }

    fn dial(&self, target: Target, timeout: Duration) -> io::Result<Link> {
        let socket = connect(target, timeout)?;
        let Some(tls) = &self.tls else {
            return Ok(BufReader::new(Box::new(socket)));
        };
        let session = tls.connect(target.0).map_err(io::Error::other)?;
        let encrypted = rustls::StreamOwned::new(session, socket);
        Ok(BufReader::new(Box::new(encrypted)))
    }

    fn greet_on(
        &mut self,
        link: Link,
        target: Target,
        timeout: Duration,
        requests: &[u8],
        count: usize,
    ) -> io::Result<Vec<Vec<u8>>> {
        link.get_ref().socket().set_read_timeout(Some(timeout))?;
        link.get_ref().socket().set_write_timeout(Some(timeout))?;
        if self.open.len() == MAX_LINKS {
            // Evicts an arbitrary connection.
            self.open.extract_if(|_, _| true).next();
        }
        self.open.insert(name_of(target), (link, Instant::now()));
        let mut replies = Vec::new();
        self.exchange(target, requests, count, &mut replies)?;
        Ok(replies)
    }
}

impl Links for LinkCache {
    fn greet(
        &mut self,
        target: Target,
        timeout: Duration,
        requests: &[u8],
        count: usize,
    ) -> io::Result<Vec<Vec<u8>>> {
        if let Some((link, _)) = self.open.remove(&name_of(target)) {
            match self.greet_on(link, target, timeout, requests, count) {
                Ok(replies) => return Ok(replies),
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut) =>
                {
                    return Err(error);
                }
                // The peer may have closed the cached connection, so a new one gets a try.
                Err(_) => {}
            }
        }
        let link = self.dial(target, timeout)?;
        self.greet_on(link, target, timeout, requests, count)
    }

    fn exchange(
        &mut self,
        target: Target,
        requests: &[u8],
        count: usize,
        replies: &mut Vec<Vec<u8>>,
    ) -> io::Result<()> {
        // After a failure, replies would no longer match requests, so the connection goes back into
        // the cache only on success.
        let (name, (mut link, _)) = self
            .open
            .remove_entry(&name_of(target))
            .ok_or(ErrorKind::NotConnected)?;
        link.get_mut().write_all(requests)?;
        link.get_mut().flush()?;
        for _ in 0..count {
            let mut line = Vec::new();
            link.by_ref()
                .take(MAX_REPLY_BYTES)
                .read_until(b'\n', &mut line)?;
            let [b'+' | b'-', .., b'\r', b'\n'] = line[..] else {
                return Err(ErrorKind::InvalidData.into());
            };
            replies.push(line.trim_ascii_end().to_vec());
        }
        self.open.insert(name, (link, Instant::now()));
        Ok(())
    }
}
