//! A server on a thread of its own, inside another program.

use std::fmt::{self, Write};
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::start::{Cause, Standing};
use super::{Server, StartError, Stopper};
use crate::clock::ClockChange;
use crate::config::{Config, ShutdownFlags};
use crate::engine::{Engine, Health};
use crate::modules;
use crate::os::scratch::Scratch;

const DEFAULTS: [(&str, &str); 4] = [
    ("port", "auto"),
    ("bind", "127.0.0.1"),
    ("save", ""),
    ("loglevel", "nothing"),
];

/// What a main thread has, and so what the limits on nesting in scripts allow for.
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
    /// Closing the channel is the order to stop.
    running: Option<(Sender<Order>, ServerThread)>,
}

type ServerThread = JoinHandle<Result<(), StartError>>;

/// How a server is reached, which is known once it listens.
struct Contact {
    url: String,
    port: u16,
    stopper: Stopper,
}

struct Order {
    /// Without one, the answer only says that the server is serving.
    change: Option<ClockChange>,
    answer: Sender<Result<(), String>>,
}

impl Embedded {
    /// Starts an empty server, and returns once it is ready.
    ///
    /// # Errors
    /// If the system has no thread, descriptor or port to give.
    pub fn start() -> Result<Self, StartError> {
        Self::with_settings(&[])
    }

    /// The same, with names and values as CONFIG SET takes them. A directive such as `user` takes the rest
    /// of its line. Without a `dir`, relative paths are in a temporary folder that goes when the server does.
    ///
    /// # Errors
    /// If a setting is wrong, what it names cannot be had, or the data in `dir` cannot be loaded.
    pub fn with_settings(settings: &[(&str, &str)]) -> Result<Self, StartError> {
        let settings: Vec<_> = settings
            .iter()
            .map(|&(name, value)| (name.into(), value.into()))
            .collect();
        let (orders, inbox) = mpsc::channel();
        let (herald, contact) = mpsc::channel();
        // Memory is counted by thread, so all of the server is made on its own.
        let thread = thread::Builder::new()
            .name("reddle".into())
            .stack_size(STACK_BYTES);
        let thread = thread
            .spawn(move || serve(&settings, Inbox(inbox), &herald))
            .map_err(Cause::Run)?;
        let Ok(contact) = contact.recv() else {
            return Err(failure_of(thread));
        };
        let mut server = Self {
            contact,
            running: Some((orders, thread)),
        };
        if server.order(None).is_err()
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
        self.order(Some(ClockChange::Advance(by)))
    }

    /// Stops the clock, so that only [`advance_clock`](Self::advance_clock) moves it.
    ///
    /// # Errors
    /// If the server has stopped or is busy with a script.
    pub fn freeze_clock(&self) -> io::Result<()> {
        self.order(Some(ClockChange::Freeze))
    }

    /// Lets the clock run on from where it stands.
    ///
    /// # Errors
    /// If the server has stopped or is busy with a script.
    pub fn resume_clock(&self) -> io::Result<()> {
        self.order(Some(ClockChange::Resume))
    }

    fn order(&self, change: Option<ClockChange>) -> io::Result<()> {
        let (answer, outcome) = mpsc::channel();
        if let Some((orders, _)) = &self.running {
            _ = orders.send(Order { change, answer });
        }
        self.contact.stopper.wake();
        outcome
            .recv()
            .unwrap_or_else(|_| Err("the server has stopped".into()))
            .map_err(io::Error::other)
    }
}

impl Drop for Embedded {
    fn drop(&mut self) {
        if let Some((orders, thread)) = self.running.take() {
            drop(orders);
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
    herald: &Sender<Contact>,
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
    let scratch = (!is_given("dir")).then(|| adopt_scratch(&mut loaded.config));
    let _scratch = scratch.transpose().map_err(Cause::Scratch)?;

    let mut server = Server::start(loaded, Standing::Embedded)?;
    server.network.inbox = Some(inbox);
    let config = server.engine.config();
    let url = url_of(config, server.network.main_address());
    _ = herald.send(Contact {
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

/// Gives the settings a temporary `dir`, which is made only if they ask for files.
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
pub struct Inbox(Receiver<Order>);

impl Inbox {
    pub fn obey(&self, engine: &mut Engine) {
        while matches!(engine.health(), Health::Ready | Health::Busy) {
            match self.0.try_recv() {
                Ok(Order { change, answer }) => {
                    _ = answer.send(change.map_or(Ok(()), |change| {
                        engine
                            .change_clock(change)
                            .map_err(|error| error.to_string())
                    }));
                }
                Err(TryRecvError::Empty) => return,
                Err(TryRecvError::Disconnected) => return stop(engine),
            }
        }
    }
}

/// A drop cannot fail, so neither a full disk nor an endless script may keep the server up.
fn stop(engine: &mut Engine) {
    let saving = match engine.health() {
        Health::Busy => ShutdownFlags::NOSAVE,
        _ => engine.config().general.shutdown_on_sigterm,
    };
    engine.shut_down(saving | ShutdownFlags::FORCE | ShutdownFlags::NOW, &|| {
        false
    });
}
