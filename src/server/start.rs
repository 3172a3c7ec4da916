//! Bringing a server up from its settings.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;
use std::{env, fs, io, process};

use super::leftovers::Leftovers;
use super::listeners::ListenError;
use super::network::{Network, RESERVED_DESCRIPTORS};
use super::port_file::PortFile;
use super::process::Process;
use super::{Server, advice};
use crate::config::{Config, LoadError, Loaded};
use crate::engine::{Engine, SetupError};
use crate::log::Log;
use crate::modules;
use crate::os::disk::RealDisk;
use crate::os::memory::cells;
use crate::os::process::{raise_descriptor_limit, reserve_descriptors};
use crate::resp::REDIS_VERSION;
use crate::tls::TlsError;

/// Why a server did not start. Its text names the setting or the resource at fault.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct StartError(Box<Cause>);

#[derive(Debug, thiserror::Error)]
pub(super) enum Cause {
    #[error(transparent)]
    Settings(#[from] LoadError),
    #[error(transparent)]
    Engine(SetupError),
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
    #[error("Failed making a temporary folder for the server's files: {0}")]
    Scratch(io::Error),
    #[error(transparent)]
    Run(io::Error),
}

#[doc(hidden)]
impl From<Cause> for StartError {
    fn from(cause: Cause) -> Self {
        Self(Box::new(cause))
    }
}

/// How much of the process the server may use and change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Hosting {
    /// The stand-alone binary: the server reads the environment and controls the whole process.
    Owner,
    /// [`Server::from_arguments`]: the server may read standard input and raise the limit on open
    /// files.
    Guest,
    /// [`Embedded`](super::Embedded): the server leaves all process-wide state alone.
    Embedded,
}

impl Server {
    /// Reads `[redis.conf] [-] [--directive value ...]` as `redis-server` does, and starts listening.
    ///
    /// # Errors
    /// If a setting is wrong, or what it names cannot be had.
    pub fn from_arguments(arguments: &[OsString]) -> Result<Self, StartError> {
        Self::launch(arguments, Hosting::Guest)
    }

    /// Like [`from_arguments`](Self::from_arguments), for the binary, whose server has the process
    /// to itself. It reads the environment, and may daemonize, set the process title and install
    /// crash handlers. It must be called on the main thread, before any other thread exists.
    #[doc(hidden)]
    pub fn taking_over_the_process(arguments: &[OsString]) -> Result<Self, StartError> {
        cells::claim_thread();
        Self::launch(arguments, Hosting::Owner)
    }

    fn launch(arguments: &[OsString], hosting: Hosting) -> Result<Self, StartError> {
        let variables = if hosting == Hosting::Owner {
            env::vars_os().collect()
        } else {
            Vec::new()
        };
        let loaded = modules::default_config()
            .read_surroundings(arguments, &mut io::stdin(), &variables)
            .map_err(Cause::from)?;
        Self::start(loaded, hosting)
    }

    pub(super) fn start(loaded: Loaded, hosting: Hosting) -> Result<Self, StartError> {
        let log = Log::new(&loaded.config);
        let server = Self::assemble(loaded, hosting, &log);
        if let Err(cause) = &server {
            log.warning(cause);
        }
        Ok(server?)
    }

    fn assemble(
        Loaded {
            mut config,
            warnings,
        }: Loaded,
        hosting: Hosting,
        log: &Log,
    ) -> Result<Self, Cause> {
        log.open_file().map_err(Cause::LogFile)?;
        config.process.keeps_descriptor_limit = hosting == Hosting::Embedded;
        let owned = match hosting {
            Hosting::Owner => Some(Process::take_over(&mut config, log).map_err(Cause::Daemon)?),
            Hosting::Guest | Hosting::Embedded => None,
        };
        log_first_lines(log);
        for warning in &warnings {
            log.warning(warning);
        }
        log.notice("Configuration loaded");
        advice::warn_of_data_files(&config, log);
        advice::warn_of_idle_tier(&config, log);
        fit_clients_to_descriptors(&mut config, log)?;
        if hosting == Hosting::Owner {
            advice::warn_of_overcommit(&config, log);
            reserve_descriptors(config.network.maxclients + RESERVED_DESCRIPTORS);
        }

        let mut network = Network::new(owned)?;
        network.secure(&config)?;
        if network.listen(&mut config)? == 0 {
            return Err(Cause::Nowhere);
        }
        network.port_file = PortFile::claim(&config).map_err(Cause::Run)?;
        log.notice(format_args!(
            "Running mode={}, port={}.",
            config.mode_name(),
            config.main_port()
        ));
        log.notice(format_args!(
            "Server started, Redis version {REDIS_VERSION}, Port: {}",
            config.main_port()
        ));
        log.notice("Server initialized");
        let _pid_file = PidFile::write(&config, log);
        if let Some(process) = &mut network.process {
            process.announce_listening(&config, log);
        }
        let leftovers = Leftovers::find(&config);

        let mut engine = Engine::new(config, Arc::new(RealDisk)).map_err(Cause::Engine)?;
        if let Some(process) = &network.process {
            process.announce_shutdowns_of(&mut engine);
        }
        Ok(Self {
            engine,
            network,
            leftovers,
            _pid_file,
        })
    }
}

/// Launchers find the version and the process ID by matching Redis's first lines, so those are given
/// word for word.
fn log_first_lines(log: &Log) {
    let version = env!("CARGO_PKG_VERSION");
    let bits = usize::BITS;
    let pid = process::id();
    log.notice("oO0OoO0OoO0Oo Redis is starting oO0OoO0OoO0Oo");
    log.notice(format_args!(
        "Redis version={REDIS_VERSION}, bits={bits}, commit=00000000, modified=0, pid={pid}, just started"
    ));
    log.notice(format_args!("This is reddle {version}, PID: {pid}"));
}

/// Says that the server is ready as older versions of Redis did, which many launchers still wait for.
pub(super) fn log_old_ready_lines(config: &Config, log: &Log) {
    const READY: &str = "The server is now ready to accept connections";
    if let port @ 1.. = config.main_port() {
        log.notice(format_args!("{READY} on port {port}"));
    }
    if let Some(socket) = &config.network.unixsocket {
        log.notice(format_args!("{READY} at {}", socket.display()));
    }
}

/// Raises the limit on open files towards what `maxclients` needs, if this server may, and returns
/// the limit.
pub(super) fn descriptor_limit(config: &Config) -> usize {
    let wanted = config.network.maxclients + RESERVED_DESCRIPTORS;
    let may_raise = !config.process.keeps_descriptor_limit;
    raise_descriptor_limit(if may_raise { wanted } else { 0 })
}

fn fit_clients_to_descriptors(config: &mut Config, log: &Log) -> Result<(), Cause> {
    let wanted = config.network.maxclients;
    let limit = descriptor_limit(config);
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

/// The `pidfile`, which is removed when this is dropped.
pub struct PidFile(PathBuf);

impl PidFile {
    /// A failure is only logged, because stock config files name a path that only root can write.
    fn write(config: &Config, log: &Log) -> Option<Self> {
        let path = config.path(config.general.pidfile.as_deref()?);
        if let Err(error) = fs::write(&path, format!("{}\n", process::id())) {
            log.warning(format_args!(
                "Failed to write PID file {}: {error}",
                path.display()
            ));
            return None;
        }
        Some(Self(path))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.0);
    }
}
