//! A server on a thread of its own, inside another program.

use std::fmt::{self, Write};
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::start::{Cause, Hosting};
use super::{Server, StartError, Stopper};
use crate::clock::ClockChange;
use crate::config::{Config, ShutdownFlags};
use crate::engine::{Engine, Health, NoServer, OwnClient};
use crate::modules;
use crate::os::scratch::Scratch;

const DEFAULTS: [(&str, &str); 4] = [
    ("port", "auto"),
    ("bind", "127.0.0.1"),
    ("save", ""),
    ("loglevel", "nothing"),
];

/// The usual stack size of a main thread, which the limits on nesting in scripts assume.
const STACK_BYTES: usize = 8 << 20;

/// A server on its own thread and a free loopback port, which stops when this is dropped.
///
/// Unless its settings say so, it reads and writes no file and logs nothing. It never reads the environment's
/// settings or standard input, and leaves signals and the process's limits alone. Any number can run at once.
///
/// ```
/// let server = reddle::Embedded::with_settings(&[("maxmemory", "10mb")])?;
/// assert_eq!(server.url(), format!("redis://127.0.0.1:{}", server.port()));
/// server.advance_clock(std::time::Duration::from_secs(3600))?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Embedded {
    contact: Contact,
    /// Dropping the sender tells the server to stop.
    running: Option<(Sender<Request>, ServerThread)>,
}

type ServerThread = JoinHandle<Result<(), StartError>>;

/// How to reach the server. Its thread sends this back once it is listening.
struct Contact {
    url: String,
    port: u16,
    stopper: Stopper,
}

/// A request from the embedding program to the server's thread.
struct Request {
    task: Task,
    answer: Sender<io::Result<()>>,
}

enum Task {
    /// Changes nothing. The answer shows that the server has loaded its data and is serving.
    Ping,
    Clock(ClockChange),
    /// A subcommand of CHECKPOINT, and a checkpoint's name.
    Checkpoint(&'static str, String),
}

impl Task {
    fn run(self, engine: &mut Engine) -> io::Result<()> {
        match self {
            Self::Ping => Ok(()),
            Self::Clock(change) => engine.change_clock(change).map_err(io::Error::other),
            Self::Checkpoint(subcommand, name) => {
                let words = ["CHECKPOINT", subcommand, &name].map(str::as_bytes);
                let outcome = OwnClient::open(engine).run(&words, &mut NoServer);
                outcome.map_err(io::Error::other)
            }
        }
    }
}

impl Embedded {
    /// Starts an empty server, and returns once it is ready.
    ///
    /// # Errors
    /// If the system has no thread, descriptor or port to give.
    pub fn start() -> Result<Self, StartError> {
        Self::with_settings(&[])
    }

    /// Starts a server with the given settings, as names and values in the form that CONFIG SET
    /// takes. The value of a directive such as `user` is the rest of its line. Without a `dir`,
    /// relative paths are in a temporary folder that is deleted when the server stops.
    ///
    /// # Errors
    ///
    /// If a setting is invalid, a file or port that it names is unavailable, or the data in `dir`
    /// cannot be loaded.
    pub fn with_settings(settings: &[(&str, &str)]) -> Result<Self, StartError> {
        let settings: Vec<_> = settings
            .iter()
            .map(|&(name, value)| (name.into(), value.into()))
            .collect();
        let (requests, inbox) = mpsc::channel();
        let (contact_sender, contact) = mpsc::channel();
        // Memory use is counted per thread, so the whole server must be built on its own thread.
        let thread = thread::Builder::new()
            .name("reddle".into())
            .stack_size(STACK_BYTES);
        let thread = thread
            .spawn(move || serve(&settings, Inbox(inbox), &contact_sender))
            .map_err(Cause::Run)?;
        let Ok(contact) = contact.recv() else {
            return Err(failure_of(thread));
        };
        let mut server = Self {
            contact,
            running: Some((requests, thread)),
        };
        if server.request(Task::Ping).is_err()
            && let Some((_, thread)) = server.running.take()
        {
            return Err(failure_of(thread));
        }
        Ok(server)
    }

    /// Such as `redis://127.0.0.1:40123`, with the password if `requirepass` gave one.
    pub fn url(&self) -> &str {
        &self.contact.url
    }

    /// The port that the server started on.
    pub fn port(&self) -> u16 {
        self.contact.port
    }

    /// Moves the clock forward, as CLOCK ADVANCE does. What was due has expired when this returns.
    ///
    /// # Errors
    /// If the server has stopped or is busy with a script, or the clock would pass the year 9999.
    pub fn advance_clock(&self, by: Duration) -> io::Result<()> {
        self.request(Task::Clock(ClockChange::Advance(by)))
    }

    /// Stops the clock, so that only [`advance_clock`](Self::advance_clock) moves it.
    ///
    /// # Errors
    /// If the server has stopped or is busy with a script.
    pub fn freeze_clock(&self) -> io::Result<()> {
        self.request(Task::Clock(ClockChange::Freeze))
    }

    /// Lets the clock run on from where it stands.
    ///
    /// # Errors
    /// If the server has stopped or is busy with a script.
    pub fn resume_clock(&self) -> io::Result<()> {
        self.request(Task::Clock(ClockChange::Resume))
    }

    /// Returns the clock to real time.
    ///
    /// # Errors
    /// If the server has stopped or is busy with a script.
    pub fn reset_clock(&self) -> io::Result<()> {
        self.request(Task::Clock(ClockChange::Reset))
    }

    /// Keeps a copy of all the data in memory under `name`, as CHECKPOINT SAVE does.
    ///
    /// # Errors
    /// If the server has stopped, is busy with a script, or is out of memory.
    pub fn save_checkpoint(&self, name: &str) -> io::Result<()> {
        self.request(Task::Checkpoint("SAVE", name.into()))
    }

    /// Replaces all the data with a checkpoint's. The checkpoint stays, for the next time.
    ///
    /// # Errors
    /// If there is no such checkpoint, or the server has stopped or takes no writes at the moment.
    pub fn restore_checkpoint(&self, name: &str) -> io::Result<()> {
        self.request(Task::Checkpoint("RESTORE", name.into()))
    }

    /// Frees a checkpoint, if there is one of that name.
    ///
    /// # Errors
    /// If the server has stopped or is busy with a script.
    pub fn drop_checkpoint(&self, name: &str) -> io::Result<()> {
        self.request(Task::Checkpoint("DROP", name.into()))
    }

    fn request(&self, task: Task) -> io::Result<()> {
        let (answer, outcome) = mpsc::channel();
        if let Some((requests, _)) = &self.running {
            _ = requests.send(Request { task, answer });
        }
        self.contact.stopper.wake();
        outcome
            .recv()
            .unwrap_or_else(|_| Err(io::Error::other("the server has stopped")))
    }
}

impl Drop for Embedded {
    fn drop(&mut self) {
        if let Some((requests, thread)) = self.running.take() {
            drop(requests);
            self.contact.stopper.wake();
            // A panic has already been reported by the panic hook.
            _ = thread.join();
        }
    }
}

/// Leaves out the URL, which may hold a password.
impl fmt::Debug for Embedded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Embedded")
            .field("port", &self.port())
            .finish_non_exhaustive()
    }
}

fn failure_of(thread: ServerThread) -> StartError {
    let failure = thread.join().ok().and_then(Result::err);
    failure.unwrap_or_else(|| {
        Cause::Run(io::Error::other("The server stopped before it was ready")).into()
    })
}

fn serve(
    settings: &[(String, String)],
    inbox: Inbox,
    contact_sender: &Sender<Contact>,
) -> Result<(), StartError> {
    let settings: Vec<_> = settings
        .iter()
        .map(|(name, value)| (name.as_str(), value.as_str()))
        .collect();
    let is_given = |wanted| {
        settings
            .iter()
            .any(|(name, _)| name.eq_ignore_ascii_case(wanted))
    };
    // A log file is of no use if nothing is logged.
    let defaults = DEFAULTS
        .into_iter()
        .filter(|&(name, _)| name != "loglevel" || !is_given("logfile"));
    let mut loaded = modules::default_config()
        .read_pairs(defaults, &settings)
        .map_err(Cause::from)?;
    let _scratch = if is_given("dir") {
        None
    } else {
        Some(adopt_scratch(&mut loaded.config).map_err(Cause::Scratch)?)
    };

    let mut server = Server::start(loaded, Hosting::Embedded)?;
    server.network.inbox = Some(inbox);
    let config = server.engine.config();
    let url = url_of(config, server.network.main_address());
    _ = contact_sender.send(Contact {
        url,
        port: config.main_port(),
        stopper: server.stopper(),
    });
    Ok(server.run().map_err(Cause::Run)?)
}

fn url_of(config: &Config, address: Option<SocketAddr>) -> String {
    let mut login = String::new();
    if let password @ [_, ..] = &config.security.requirepass[..] {
        login.push(':');
        for &byte in password {
            _ = match byte {
                b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' => login.write_char(byte.into()),
                _ => write!(login, "%{byte:02X}"),
            };
        }
        login.push('@');
    }
    let Some(mut address) = address else {
        let path = config.path(&config.network.unixsocket.clone().unwrap_or_default());
        return format!("unix://{login}{}", path.display());
    };
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    let scheme = if config.network.port.number == 0 {
        "rediss"
    } else {
        "redis"
    };
    format!("{scheme}://{login}{address}")
}

/// Points `dir` at a temporary folder, which is created only if the settings call for files.
fn adopt_scratch(config: &mut Config) -> io::Result<Scratch> {
    let scratch = Scratch::named_at_random();
    config.general.dir = scratch.path().into();
    let Config {
        general,
        network,
        persistence,
        ..
    } = &*config;
    let files = [
        &general.logfile,
        &general.pidfile,
        &network.port_file,
        &network.unixsocket,
    ];
    if persistence.appendonly
        || !persistence.save.is_empty()
        || config.replication.replicaof.is_some()
        || config.cluster.cluster_enabled
        || files.into_iter().flatten().any(|path| path.is_relative())
    {
        scratch.create()?;
    }
    Ok(scratch)
}

/// The server's end of an [`Embedded`].
pub struct Inbox(Receiver<Request>);

impl Inbox {
    /// Answers the waiting requests, and stops the server if the [`Embedded`] was dropped. Requests
    /// wait while the data is loading.
    pub fn handle_thread_requests(&self, engine: &mut Engine) {
        while matches!(engine.health(), Health::Ready | Health::Busy) {
            match self.0.try_recv() {
                Ok(Request { task, answer }) => _ = answer.send(task.run(engine)),
                Err(TryRecvError::Empty) => return,
                Err(TryRecvError::Disconnected) => return stop(engine),
            }
        }
    }
}

/// Shuts down unconditionally. Dropping an [`Embedded`] cannot fail, so neither a full disk nor an
/// endless script may keep the server running.
fn stop(engine: &mut Engine) {
    let saving = match engine.health() {
        Health::Busy => ShutdownFlags::NOSAVE,
        _ => engine.config().general.shutdown_on_sigterm,
    };
    let flags = saving | ShutdownFlags::FORCE | ShutdownFlags::NOW;
    engine.shut_down(flags, &|| false);
}
