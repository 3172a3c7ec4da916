//! Bringing a server up from its settings.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;
use std::{fs, io, process};

use super::Server;
use super::leftovers::Leftovers;
use super::listeners::ListenError;
use super::network::{Network, RESERVED_DESCRIPTORS};
use super::process::Process;
use crate::config::{Config, LoadError, Loaded};
use crate::engine::Engine;
use crate::log::Log;
use crate::os::disk::RealDisk;
use crate::os::process::raise_descriptor_limit;
use crate::resp::REDIS_VERSION;
use crate::tls::TlsError;

/// Why a server did not start. Its text names the setting or the resource at fault.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct StartError(Box<Cause>);

#[derive(Debug, thiserror::Error)]
enum Cause {
    #[error(transparent)]
    Settings(#[from] LoadError),
    #[error("{0}")]
    Access(String),
    #[error("Can't open the log file: {0}")]
    LogFile(io::Error),
    #[error("Failed to daemonize: {0}")]
    Daemon(io::Error),
    #[error(
        "The limit of {0} open files ('ulimit -n') leaves none for clients. Raise it above {RESERVED_DESCRIPTORS}."
    )]
    Descriptors(usize),
    #[error("Configured to not listen anywhere: set 'port', 'tls-port' or 'unixsocket'.")]
    Nowhere,
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error("Failed creating the event loop: {0}")]
    EventLoop(#[from] io::Error),
}

impl Server {
    /// Reads `[redis.conf] [-] [--directive value ...]` as `redis-server` does, and starts listening.
    ///
    /// # Errors
    /// If a setting is wrong, or what it names cannot be had.
    pub fn from_arguments(arguments: &[OsString]) -> Result<Self, StartError> {
        Self::launch(arguments, false)
    }

    /// The same for the binary, whose server has the process to itself: it may fork, retitle the process and
    /// handle its crashes. It must be called on the main thread, before there is any other.
    #[doc(hidden)]
    pub fn taking_over_the_process(arguments: &[OsString]) -> Result<Self, StartError> {
        Self::launch(arguments, true)
    }

    fn launch(arguments: &[OsString], owns_process: bool) -> Result<Self, StartError> {
        let loaded = Config::from_arguments(arguments, &mut io::stdin())
            .map_err(|error| StartError(Box::new(error.into())))?;
        let log = Log::new(&loaded.config);
        Self::start(loaded, owns_process, &log).map_err(|cause| {
            log.warning(&cause);
            StartError(Box::new(cause))
        })
    }

    fn start(Loaded { mut config, warnings }: Loaded, owns_process: bool, log: &Log) -> Result<Self, Cause> {
        log.open_file().map_err(Cause::LogFile)?;
        let owned =
            owns_process.then(|| Process::take_over(&mut config, log)).transpose().map_err(Cause::Daemon)?;
        let (version, pid) = (env!("CARGO_PKG_VERSION"), process::id());
        log.notice(format_args!("reddle {version} is starting as Redis version={REDIS_VERSION}, PID: {pid}"));
        warnings.iter().for_each(|warning| log.warning(warning));
        fit_clients_to_descriptors(&mut config, log)?;

        let mut network = Network::new(owned)?;
        network.secure(&config)?;
        if network.listen(&config)? == 0 {
            return Err(Cause::Nowhere);
        }
        let port = if config.network.port == 0 { config.tls.tls_port } else { config.network.port };
        log.notice(format_args!("Running mode=standalone, port={port}."));
        log.notice("Server initialized");
        let _pid_file = PidFile::write(&config, log);
        network.process.iter_mut().for_each(|process| process.announce_listening(log));
        let (leftovers, file) = (Leftovers::find(&config), config.general.config_file.clone());
        let engine = Engine::new(config, file, Arc::new(RealDisk)).map_err(Cause::Access)?;
        Ok(Self { engine, network, leftovers, _pid_file })
    }
}

fn fit_clients_to_descriptors(config: &mut Config, log: &Log) -> Result<(), Cause> {
    let wanted = config.network.maxclients;
    let limit = raise_descriptor_limit(wanted + RESERVED_DESCRIPTORS);
    let Some(room @ 1..) = limit.checked_sub(RESERVED_DESCRIPTORS) else {
        return Err(Cause::Descriptors(limit));
    };
    if room < wanted {
        log.warning(format_args!(
            "maxclients has been reduced to {room} from {wanted}, as only {limit} files may be open. Raise 'ulimit -n' for more."
        ));
        config.network.maxclients = room;
    }
    Ok(())
}

/// Holds the process's id for as long as the server lives.
pub struct PidFile(PathBuf);

impl PidFile {
    /// Stock config files name a path that only root can write, so failing is no reason to stop.
    fn write(config: &Config, log: &Log) -> Option<Self> {
        let path = config.path(config.general.pidfile.as_deref()?);
        let written = fs::write(&path, format!("{}\n", process::id()));
        written
            .inspect_err(|error| {
                log.warning(format_args!("Failed to write PID file {}: {error}", path.display()))
            })
            .ok()?;
        Some(Self(path))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.0);
    }
}
