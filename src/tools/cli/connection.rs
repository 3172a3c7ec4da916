//! The console's connection to a server. The socket is non-blocking, so that a wait can also end on
//! Ctrl-C, on typed input or on a timeout.

use std::collections::VecDeque;
use std::io::{self, BufRead, ErrorKind, Read, Write};
use std::net::{IpAddr, TcpStream, ToSocketAddrs};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use socket2::{Domain, Socket, TcpKeepalive};

use super::format::printable;
use super::target::{Address, Target};
use crate::resp::{Value, write_header};

const SOCKET: Token = Token(0);
const KEYBOARD: Token = Token(1);
/// The longest single wait. It bounds how late Ctrl-C is noticed if the signal lands just before a
/// wait begins.
const LONGEST_WAIT: Duration = Duration::from_millis(250);

trait Stream: Read + Write {}
impl<T: Read + Write> Stream for T {}

pub struct Connection {
    stream: Box<dyn Stream>,
    /// `None` for a Unix socket.
    server_ip: Option<IpAddr>,
    poll: Poll,
    input: VecDeque<u8>,
    interrupted: Arc<AtomicBool>,
    /// How long the server may stay silent. Zero is no limit.
    idle_timeout: Duration,
    last_heard: Instant,
}

impl Connection {
    pub fn open(target: &Target, interrupted: Arc<AtomicBool>) -> io::Result<Self> {
        let (socket, host) = match &target.address {
            Address::Tcp { host, port } => {
                let name = host.clone();
                let port = *port;
                let timeout = target.timeout;
                let family = target.preferred_family;
                (
                    unless_interrupted(&interrupted, move || dial(&name, port, timeout, family))?,
                    host.as_str(),
                )
            }
            Address::Unix(path) => (UnixStream::connect(path)?.into(), ""),
        };
        let server_address = socket.peer_addr().ok().and_then(|it| it.as_socket());
        socket.set_nonblocking(true)?;
        let poll = Poll::new()?;
        let interest = Interest::READABLE | Interest::WRITABLE;
        poll.registry()
            .register(&mut SourceFd(&socket.as_raw_fd()), SOCKET, interest)?;
        let stream: Box<dyn Stream> = match &target.tls {
            Some(tls) => {
                let tls = tls
                    .connect(target.sni.as_deref().unwrap_or(host))
                    .map_err(io::Error::other)?;
                Box::new(rustls::StreamOwned::new(tls, socket))
            }
            None => Box::new(socket),
        };
        let idle_timeout = target.timeout;
        let last_heard = Instant::now();
        let mut connection = Self {
            stream,
            server_ip: server_address.map(|address| address.ip()),
            poll,
            input: VecDeque::new(),
            interrupted,
            idle_timeout,
            last_heard,
        };
        // Flushing drives the TLS handshake, if there is one, to completion.
        while ready(connection.stream.flush())?.is_none() {
            connection.wait()?;
        }
        Ok(connection)
    }

    pub fn server_ip(&self) -> Option<IpAddr> {
        self.server_ip
    }

    pub fn set_idle_timeout(&mut self, idle_timeout: Duration) {
        self.idle_timeout = idle_timeout;
        self.last_heard = Instant::now();
    }

    pub fn send(&mut self, words: &[impl AsRef<[u8]>]) -> io::Result<()> {
        let mut request = Vec::new();
        write_request(&mut request, words);
        self.send_bytes(&request)
    }

    pub fn send_bytes(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.write_all(bytes).map_err(|error| match error.kind() {
            ErrorKind::BrokenPipe | ErrorKind::ConnectionReset | ErrorKind::UnexpectedEof => {
                self.parting_error().unwrap_or(error)
            }
            _ => error,
        })
    }

    /// After a failed write, returns the error reply that the server sent before it closed the
    /// connection, if there is one.
    fn parting_error(&mut self) -> Option<io::Error> {
        let last = std::iter::from_fn(|| self.reply().ok())
            .last()
            .filter(Value::is_error)?;
        Some(io::Error::other(printable(last.bytes())))
    }

    /// Writes all of `bytes`. Replies are buffered meanwhile, since the server may stop reading
    /// until its output is taken.
    fn write_all(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            match ready(self.stream.write(bytes))? {
                Some(0) => return Err(ErrorKind::WriteZero.into()),
                Some(count) => bytes = &bytes[count..],
                None if self.receive()? => {}
                None => _ = self.wait()?,
            }
        }
        Ok(())
    }

    pub fn reply(&mut self) -> io::Result<Value> {
        Value::read(self)
    }

    /// Whether a reply has begun to arrive.
    pub fn has_input(&mut self) -> io::Result<bool> {
        Ok(!self.input.is_empty() || self.receive()?)
    }

    /// Waits until a reply begins to arrive, and returns true, or until a line is typed, and
    /// returns false.
    pub fn has_input_before_typing(&mut self) -> io::Result<bool> {
        let keyboard = &mut SourceFd(&libc::STDIN_FILENO);
        self.poll
            .registry()
            .register(keyboard, KEYBOARD, Interest::READABLE)?;
        let mut wait = || {
            while !self.has_input()? {
                if self.wait()?.iter().any(|event| event.token() == KEYBOARD) {
                    return Ok(false);
                }
            }
            Ok(true)
        };
        let outcome = wait();
        self.poll.registry().deregister(keyboard)?;
        outcome
    }

    fn receive(&mut self) -> io::Result<bool> {
        check_interrupt(&self.interrupted)?;
        let mut chunk = [0; 16 * 1024];
        match ready(self.stream.read(&mut chunk))? {
            None => Ok(false),
            Some(0) => Err(ErrorKind::UnexpectedEof.into()),
            Some(count) => {
                self.input.extend(&chunk[..count]);
                self.last_heard = Instant::now();
                Ok(true)
            }
        }
    }

    fn wait(&mut self) -> io::Result<Events> {
        check_interrupt(&self.interrupted)?;
        if !self.idle_timeout.is_zero() && self.last_heard.elapsed() > self.idle_timeout {
            return Err(ErrorKind::TimedOut.into());
        }
        let mut events = Events::with_capacity(4);
        ready(self.poll.poll(&mut events, Some(LONGEST_WAIT)))?;
        Ok(events)
    }
}

impl BufRead for Connection {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while !self.has_input()? {
            self.wait()?;
        }
        self.input.fill_buf()
    }

    fn consume(&mut self, count: usize) {
        self.input.consume(count);
    }
}

impl Read for Connection {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?;
        self.input.read(buffer)
    }
}

pub fn write_request(out: &mut Vec<u8>, words: &[impl AsRef<[u8]>]) {
    write_header(out, b'*', words.len());
    for word in words {
        write_header(out, b'$', word.as_ref().len());
        out.extend(word.as_ref());
        out.extend(b"\r\n");
    }
}

/// Maps the errors that mean "try again" to `None`.
fn ready<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
            Ok(None)
        }
        other => other.map(Some),
    }
}

/// Runs `connect` on its own thread. Resolving a name and connecting both block, and on Ctrl-C the
/// thread can simply be abandoned.
fn unless_interrupted(
    interrupted: &AtomicBool,
    connect: impl FnOnce() -> io::Result<Socket> + Send + 'static,
) -> io::Result<Socket> {
    let (sender, outcome) = mpsc::channel();
    std::thread::Builder::new().spawn(move || _ = sender.send(connect()))?;
    loop {
        match outcome.recv_timeout(LONGEST_WAIT) {
            Err(mpsc::RecvTimeoutError::Timeout) => check_interrupt(interrupted)?,
            other => return other.map_err(io::Error::other)?,
        }
    }
}

fn check_interrupt(interrupted: &AtomicBool) -> io::Result<()> {
    // This is not `ErrorKind::Interrupted`, which readers take as a cue to try again.
    if interrupted.load(Ordering::Relaxed) {
        Err(io::Error::other("Interrupted"))
    } else {
        Ok(())
    }
}

fn dial(host: &str, port: u16, timeout: Duration, preferred: Option<Domain>) -> io::Result<Socket> {
    let mut addresses: Vec<_> = (host, port).to_socket_addrs()?.collect();
    addresses.sort_by_key(|&address| Some(Domain::for_address(address)) != preferred);
    let mut outcome = Err(ErrorKind::AddrNotAvailable.into());
    for address in addresses {
        outcome = outcome.or_else(|_| match timeout.is_zero() {
            true => TcpStream::connect(address),
            false => TcpStream::connect_timeout(&address, timeout),
        });
    }
    let socket = Socket::from(outcome?);
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(15)))?;
    Ok(socket)
}

/// Words an error as redis-cli does, since scripts match on the text.
pub fn cause(error: &io::Error) -> String {
    match error.kind() {
        ErrorKind::UnexpectedEof => "Server closed the connection".into(),
        ErrorKind::TimedOut => "Connection timed out".into(),
        _ => error
            .to_string()
            .split(" (os error")
            .next()
            .unwrap_or_default()
            .into(),
    }
}
