//! Opens the sockets that the settings say to listen on.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};

use super::Timer;
use crate::cluster::bus_port;
use crate::config::Config;
use crate::event_loop::EventLoop;
use crate::log::Log;
use crate::os::net::{Listener, is_address_missing};
use crate::os::process::group_id;

/// The event token that all listeners share.
pub const LISTENERS: usize = usize::MAX - 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Tcp,
    Tls,
    Unix,
    /// The cluster bus.
    Bus,
}

impl Kind {
    /// The kinds that accept clients.
    pub const ALL: [Self; 3] = [Self::Tcp, Self::Tls, Self::Unix];

    pub fn name(self) -> &'static str {
        ["tcp", "tls", "unix", "cluster"][self as usize]
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ListenError {
    #[error("Failed listening on port {port} ({kind}) at {address}: {cause}")]
    Tcp {
        kind: &'static str,
        address: String,
        port: u16,
        cause: io::Error,
    },
    #[error("Failed opening Unix socket {path}: {cause}")]
    Unix { path: String, cause: io::Error },
    #[error(
        "The cluster bus listens 10000 above the client port, which must then be 55535 or less. Lower it, or set 'cluster-port'."
    )]
    NoBusPort,
    #[error("Failed watching a listening socket: {0}")]
    Watch(#[from] io::Error),
}

#[derive(Default)]
pub struct Listeners([Vec<Listener>; 4]);

impl Listeners {
    pub fn of(&self, kind: Kind) -> &[Listener] {
        &self.0[kind as usize]
    }

    /// Opens every listener, and writes the port chosen for `port auto` into `config`. That port is
    /// chosen last, so that it cannot take one which another setting names.
    pub fn open_at_start(
        &mut self,
        config: &mut Config,
        events: &EventLoop<Timer>,
    ) -> Result<(), ListenError> {
        if !config.network.port.is_auto {
            return self.open(
                &[Kind::Tcp, Kind::Tls, Kind::Unix, Kind::Bus],
                config,
                events,
            );
        }
        self.open(&[Kind::Tls, Kind::Unix], config, events)?;
        if config.cluster.cluster_enabled && config.cluster.cluster_port == 0 {
            config.cluster.cluster_port = self.open_anywhere(Kind::Bus, config, events)?;
        } else {
            self.open(&[Kind::Bus], config, events)?;
        }
        config.network.port.number = self.open_anywhere(Kind::Tcp, config, events)?;
        Ok(())
    }

    /// Listens on a free port, and returns its number.
    fn open_anywhere(
        &mut self,
        kind: Kind,
        config: &Config,
        events: &EventLoop<Timer>,
    ) -> Result<u16, ListenError> {
        self.0[kind as usize] = open_free_port(kind, config)?;
        for listener in self.of(kind) {
            events.watch(listener, LISTENERS)?;
        }
        Ok(port_of(self.of(kind))?.unwrap_or(0))
    }

    /// Reopens the listeners of these kinds. All are closed before any is opened, so that two kinds
    /// can swap ports.
    pub fn open(
        &mut self,
        kinds: &[Kind],
        config: &Config,
        events: &EventLoop<Timer>,
    ) -> Result<(), ListenError> {
        for &kind in kinds {
            for listener in self.0[kind as usize].drain(..) {
                events.forget(&listener);
            }
        }
        for &kind in kinds {
            self.0[kind as usize] = match kind {
                Kind::Tcp => open_tcp(kind.name(), config.network.port.number, config)?,
                Kind::Tls => open_tcp(kind.name(), config.tls.tls_port, config)?,
                Kind::Unix => open_unix(config)?.into_iter().collect(),
                Kind::Bus if !config.cluster.cluster_enabled => Vec::new(),
                Kind::Bus => open_tcp(
                    kind.name(),
                    bus_port(config).ok_or(ListenError::NoBusPort)?,
                    config,
                )?,
            };
            for listener in self.of(kind) {
                events.watch(listener, LISTENERS)?;
            }
        }
        Ok(())
    }
}

/// Listens on `port` at every `bind` address. Port 0 means not to listen.
pub fn open_tcp(
    kind: &'static str,
    port: u16,
    config: &Config,
) -> Result<Vec<Listener>, ListenError> {
    if port == 0 {
        Ok(Vec::new())
    } else {
        bind_all(kind, port, config)
    }
}

/// Listens on a port that is free at every `bind` address. The one that the system picks for the
/// first address may be taken at another, so this retries.
fn open_free_port(kind: Kind, config: &Config) -> Result<Vec<Listener>, ListenError> {
    const RETRIES: usize = 32;
    let attempt = || bind_all(kind.name(), 0, config);
    for _ in 0..RETRIES {
        match attempt() {
            Err(ListenError::Tcp { cause, .. }) if cause.kind() == io::ErrorKind::AddrInUse => {}
            outcome => return outcome,
        }
    }
    attempt()
}

fn port_of(listeners: &[Listener]) -> io::Result<Option<u16>> {
    listeners
        .first()
        .map(|first| Ok(first.address()?.port()))
        .transpose()
}

/// Binds every `bind` address, skipping an unavailable one if it is written with a leading `-`.
/// With port 0, the system picks the port for the first address and the others reuse it.
fn bind_all(kind: &'static str, port: u16, config: &Config) -> Result<Vec<Listener>, ListenError> {
    let mut listeners = Vec::new();
    for written in &config.network.bind {
        let port = port_of(&listeners)?.unwrap_or(port);
        let address = written.strip_prefix('-').unwrap_or(written);
        match resolve(address, port)
            .and_then(|address| Listener::tcp(address, config.network.tcp_backlog))
        {
            Ok(listener) => listeners.push(listener),
            Err(cause) if written.starts_with('-') && is_address_missing(&cause) => {}
            Err(cause) => {
                return Err(ListenError::Tcp {
                    kind,
                    address: address.into(),
                    port,
                    cause,
                });
            }
        }
    }
    if let mark @ 1.. = config.network.socket_mark_id
        && let Err(error) = listeners
            .iter()
            .try_for_each(|listener| listener.mark(mark))
    {
        Log::new(config).warning(format_args!(
            "Failed to set socket-mark-id on port {port}: {error}"
        ));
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
    (host, port)
        .to_socket_addrs()?
        .min_by_key(SocketAddr::is_ipv6)
        .ok_or(io::ErrorKind::NotFound.into())
}

fn open_unix(config: &Config) -> Result<Option<Listener>, ListenError> {
    let Some(path) = config
        .network
        .unixsocket
        .as_deref()
        .map(|path| config.path(path))
    else {
        return Ok(None);
    };
    let settings = &config.network;
    let open = || {
        let group = match &settings.unixsocketgroup[..] {
            [] => None,
            name => Some(group_id(name)?),
        };
        Listener::unix(&path, group, settings.unixsocketperm, settings.tcp_backlog)
    };
    open().map(Some).map_err(|cause| ListenError::Unix {
        path: path.display().to_string(),
        cause,
    })
}
