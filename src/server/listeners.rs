//! Opens the sockets that the settings say to listen on.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};

use crate::config::Config;
use crate::os::net::{Listener, is_address_missing};

#[derive(Debug, thiserror::Error)]
pub enum ListenError {
    #[error("Failed listening on port {port} (tcp) at {address}: {cause}")]
    Tcp { address: String, port: u16, cause: io::Error },
    #[error("Failed opening Unix socket {path}: {cause}")]
    Unix { path: String, cause: io::Error },
    #[error("Failed watching a listening socket: {0}")]
    Watch(#[from] io::Error),
}

pub fn open_tcp(config: &Config) -> Result<Vec<Listener>, ListenError> {
    let (port, mut listeners) = (config.network.port, Vec::new());
    for written in config.network.bind.iter().filter(|_| port != 0) {
        let address = written.strip_prefix('-').unwrap_or(written);
        match resolve(address, port).and_then(|address| Listener::tcp(address, config.network.tcp_backlog)) {
            Ok(listener) => listeners.push(listener),
            Err(cause) if written.starts_with('-') && is_address_missing(&cause) => {}
            Err(cause) => return Err(ListenError::Tcp { address: address.into(), port, cause }),
        }
    }
    Ok(listeners)
}

fn resolve(address: &str, port: u16) -> io::Result<SocketAddr> {
    let host = match address {
        "*" => "0.0.0.0",
        "::*" => "::",
        host => host,
    };
    // A name that has addresses in both families means its IPv4 one.
    (host, port).to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6).ok_or(io::ErrorKind::NotFound.into())
}

pub fn open_unix(config: &Config) -> Result<Option<Listener>, ListenError> {
    let Some(path) = config.network.unixsocket.as_deref().map(|path| config.path(path)) else {
        return Ok(None);
    };
    Listener::unix(&path, config.network.unixsocketperm, config.network.tcp_backlog)
        .map(Some)
        .map_err(|cause| ListenError::Unix { path: path.display().to_string(), cause })
}
