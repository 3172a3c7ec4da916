//! Non-blocking sockets, TCP and Unix alike.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind, IoSlice, Write};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use socket2::{Domain, SockAddr, Socket, TcpKeepalive, Type};

#[cfg(target_os = "linux")]
const SEND_FLAGS: libc::c_int = libc::MSG_NOSIGNAL;
#[cfg(not(target_os = "linux"))]
const SEND_FLAGS: libc::c_int = 0;

/// The two ends of a connection.
#[derive(Clone, Debug)]
pub enum Endpoints {
    Tcp {
        remote: SocketAddr,
        local: SocketAddr,
    },
    Unix(PathBuf),
}

impl Endpoints {
    pub fn is_local(&self) -> bool {
        match self {
            Self::Tcp { remote, .. } => remote.ip().to_canonical().is_loopback(),
            Self::Unix(_) => true,
        }
    }

    pub fn remote(&self) -> String {
        match self {
            Self::Tcp { remote, .. } => remote.to_string(),
            Self::Unix(path) => format!("{}:0", path.display()),
        }
    }

    pub fn local(&self) -> String {
        match self {
            Self::Tcp { local, .. } => local.to_string(),
            Self::Unix(_) => self.remote(),
        }
    }
}

pub struct Listener {
    socket: Socket,
    /// The file of a Unix socket, which is removed when the listener is dropped.
    path: Option<PathBuf>,
}

impl Listener {
    pub fn tcp(address: SocketAddr, backlog: u32) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        Self { socket, path: None }.listen(backlog)
    }

    /// Listens on a Unix socket. A socket file that a dead server left behind is replaced, but a
    /// live socket or any other kind of file is an error.
    pub fn unix(path: &Path, group: Option<u32>, mode: u32, backlog: u32) -> io::Result<Self> {
        let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
        if is_socket && std::os::unix::net::UnixStream::connect(path).is_err() {
            fs::remove_file(path)?;
        }
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        socket.bind(&SockAddr::unix(path)?)?;
        let listener = Self {
            socket,
            path: Some(path.into()),
        };
        if group.is_some() {
            std::os::unix::fs::chown(path, None, group)?;
        }
        if mode != 0 {
            fs::set_permissions(path, Permissions::from_mode(mode))?;
        }
        listener.listen(backlog)
    }

    /// The bound TCP address. Fails for a Unix socket.
    pub fn address(&self) -> io::Result<SocketAddr> {
        self.socket
            .local_addr()?
            .as_socket()
            .ok_or(ErrorKind::Unsupported.into())
    }

    /// Sets the firewall mark, `SO_MARK`, which accepted connections inherit.
    pub fn mark(&self, mark: u32) -> io::Result<()> {
        #[cfg(target_os = "linux")]
        return self.socket.set_mark(mark);
        #[cfg(not(target_os = "linux"))]
        return Err(io::Error::other(format!(
            "only Linux can set the mark {mark}"
        )));
    }

    fn listen(self, backlog: u32) -> io::Result<Self> {
        self.socket.set_nonblocking(true)?;
        self.socket.listen(backlog.try_into().unwrap_or(i32::MAX))?;
        Ok(self)
    }

    /// `keepalive` is the idle time after which the peer is probed; zero turns probes off.
    pub fn accept(&self, keepalive: Duration) -> io::Result<(Stream, Endpoints)> {
        let (socket, remote) = self.socket.accept()?;
        socket.set_nonblocking(true)?;
        if let Some(path) = &self.path {
            return Ok((Stream(socket), Endpoints::Unix(path.clone())));
        }
        let (Some(remote), Some(local)) = (remote.as_socket(), socket.local_addr()?.as_socket())
        else {
            return Err(ErrorKind::ConnectionAborted.into());
        };
        tune(&socket, keepalive)?;
        Ok((Stream(socket), Endpoints::Tcp { remote, local }))
    }
}

fn tune(socket: &Socket, keepalive: Duration) -> io::Result<()> {
    if !keepalive.is_zero() {
        let interval = (keepalive / 3).max(Duration::from_secs(1));
        // The kernel refuses very long times. The connection is still good without probes.
        _ = socket.set_tcp_keepalive(
            &TcpKeepalive::new()
                .with_time(keepalive)
                .with_interval(interval)
                .with_retries(3),
        );
    }
    socket.set_tcp_nodelay(true)
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Some(path) = &self.path {
            _ = fs::remove_file(path);
        }
    }
}

impl AsRawFd for Listener {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

/// Whether binding failed because this machine lacks the address or its whole family.
pub fn is_address_missing(error: &io::Error) -> bool {
    use libc::{EADDRNOTAVAIL, EAFNOSUPPORT, ENOPROTOOPT, EPFNOSUPPORT, EPROTONOSUPPORT};
    matches!(
        error.raw_os_error(),
        Some(EADDRNOTAVAIL | EAFNOSUPPORT | ENOPROTOOPT | EPFNOSUPPORT | EPROTONOSUPPORT)
    )
}

pub struct Stream(Socket);

impl Stream {
    /// Starts connecting. The socket becomes writable when that has succeeded or failed.
    pub fn connect(
        address: SocketAddr,
        source: Option<IpAddr>,
        keepalive: Duration,
    ) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_nonblocking(true)?;
        tune(&socket, keepalive)?;
        if let Some(source) = source {
            socket.bind(&SocketAddr::new(source, 0).into())?;
        }
        match socket.connect(&address.into()) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
            _ => Ok(Self(socket)),
        }
    }

    /// Returns the addresses of an outgoing connection once it is established, `None` while it is
    /// still connecting, or the error that it failed with.
    pub fn endpoints(&self) -> io::Result<Option<Endpoints>> {
        if let Some(error) = self.0.take_error()? {
            return Err(error);
        }
        let remote = self
            .0
            .peer_addr()
            .ok()
            .and_then(|address| address.as_socket());
        Ok(remote
            .zip(self.0.local_addr()?.as_socket())
            .map(|(remote, local)| Endpoints::Tcp { remote, local }))
    }

    /// Appends up to `limit` bytes to `buffer`, whose spare capacity must have room for them.
    #[inline]
    pub fn receive(&self, buffer: &mut Vec<u8>, limit: usize) -> io::Result<usize> {
        let count = self.0.recv(&mut buffer.spare_capacity_mut()[..limit])?;
        // SAFETY: `recv` initialised the first `count` bytes of the spare capacity.
        unsafe { buffer.set_len(buffer.len() + count) };
        Ok(count)
    }

    #[inline]
    pub fn send(&self, slices: &[IoSlice]) -> io::Result<usize> {
        match slices {
            [bytes] => self.0.send_with_flags(bytes, SEND_FLAGS),
            _ => self.0.send_vectored_with_flags(slices, SEND_FLAGS),
        }
    }

    /// Waits until there is input or, with `for_room`, room for output. It may return sooner.
    pub fn wait(&self, for_room: bool, limit: Duration) {
        let events = if for_room {
            libc::POLLOUT
        } else {
            libc::POLLIN
        };
        let mut socket = libc::pollfd {
            fd: self.as_raw_fd(),
            events,
            revents: 0,
        };
        // SAFETY: the pointer is to one live record.
        unsafe { libc::poll(&mut socket, 1, limit.as_millis() as libc::c_int) };
    }
}

impl Write for &Stream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.send(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, slices: &[IoSlice]) -> io::Result<usize> {
        self.send(slices)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl AsRawFd for Stream {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
