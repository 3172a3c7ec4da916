//! Blocking connections to other servers, kept for a while, since MIGRATE comes in runs.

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
    open: HashMap<(String, String), (Link, Instant)>,
    tls: Option<tls::Context>,
}

type Link = BufReader<Box<dyn Wire>>;

trait Wire: Read + Write + Send + Sync {
    fn socket(&self) -> &TcpStream;
}

impl Wire for TcpStream {
    fn socket(&self) -> &TcpStream {
        self
    }
}

impl Wire for rustls::StreamOwned<rustls::ClientConnection, TcpStream> {
    fn socket(&self) -> &TcpStream {
        &self.sock
    }
}

fn name_of((host, port): Target) -> (String, String) {
    (host.into(), port.into())
}

fn connect((host, port): Target, timeout: Duration) -> io::Result<TcpStream> {
    let mut outcome = Err(ErrorKind::NotFound.into());
    for address in (host, port.parse::<u16>().map_err(io::Error::other)?).to_socket_addrs()? {
        outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, timeout));
    }
    outcome.and_then(|stream| stream.set_nodelay(true).map(|()| stream))
}

impl LinkCache {
    pub fn len(&self) -> usize {
        self.open.len()
    }

    pub fn close_idle(&mut self) {
        self.open
            .retain(|_, (_, used_at)| used_at.elapsed() < MAX_IDLE);
    }

    /// Links that were made under other settings are closed.
    pub fn secure_with(&mut self, tls: Option<tls::Context>) {
        *self = Self {
            open: HashMap::new(),
            tls,
        };
    }

    fn dial(&self, target: Target, timeout: Duration) -> io::Result<Link> {
        let socket = connect(target, timeout)?;
        Ok(BufReader::new(match &self.tls {
            Some(tls) => Box::new(rustls::StreamOwned::new(
                tls.connect(target.0).map_err(io::Error::other)?,
                socket,
            )),
            None => Box::new(socket),
        }))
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
            self.open.extract_if(|_, _| true).next();
        }
        self.open.insert(name_of(target), (link, Instant::now()));
        let mut replies = Vec::new();
        self.exchange(target, requests, count, &mut replies)
            .map(|()| replies)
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
        match self
            .open
            .remove(&name_of(target))
            .map(|(link, _)| self.greet_on(link, target, timeout, requests, count))
        {
            Some(Ok(replies)) => Ok(replies),
            Some(Err(error))
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut) =>
            {
                Err(error)
            }
            // The other side may have closed a link that was kept.
            _ => self.greet_on(
                self.dial(target, timeout)?,
                target,
                timeout,
                requests,
                count,
            ),
        }
    }

    fn exchange(
        &mut self,
        target: Target,
        requests: &[u8],
        count: usize,
        replies: &mut Vec<Vec<u8>>,
    ) -> io::Result<()> {
        // A link that fails is out of step, and is not put back.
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
