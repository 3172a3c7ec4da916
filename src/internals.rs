//! What the project's own tests and benchmarks need of the crate's private modules. Nothing here is
//! a public API.

mod member;
mod simulation;

use std::ffi::OsString;
use std::io;
use std::sync::Arc;
use std::time::Duration;

pub use self::member::SimulatedMember;
pub use self::simulation::SimulatedServer;
use crate::clients::{ClientHandle, State};
pub use crate::collections::record::Record;
pub use crate::collections::table::{Keyed, Table};
pub use crate::command::{Flags, KeyFlags, Registry, Row, Spec, syntax};
pub use crate::config::{Config, decode_lines};
use crate::config::{LoadError, Loaded};
use crate::engine::{Engine, Input, NoServer, debugger};
use crate::lua::Console;
use crate::modules;
pub use crate::modules::MODULE_FOLDERS;
pub use crate::os::disk::simulated::{Faults, SimulatedDisk};
pub use crate::os::disk::{Disk, File};
use crate::os::net::Endpoints;
pub use crate::os::process::raise_descriptor_limit;
pub use crate::resp::{Limits, Parsed, Progress, Words, parse};
pub use crate::text::{glob_match, quote, split_args};
pub use crate::wire::simulated::{Network, address_of};
pub use crate::wire::{Route, Wires};

/// Reads settings as a server does at its start, but not from the environment.
pub fn load_config(arguments: &[OsString], stdin: &mut dyn io::Read) -> Result<Loaded, LoadError> {
    modules::default_config().read_surroundings(arguments, stdin, &[])
}

/// An engine with one client, no sockets, and a clock that moves only when told to.
pub struct Rig {
    engine: Engine,
    handle: ClientHandle,
    now: Duration,
}

impl Rig {
    /// `settings` are flags, as on the command line.
    pub fn new(settings: &[&str]) -> Self {
        Self::on(&SimulatedDisk::default(), settings).expect("an empty disk loads")
    }

    /// Starts from what is on `disk`, or fails as the server would.
    pub fn on(disk: &SimulatedDisk, settings: &[&str]) -> Result<Self, String> {
        let arguments: Vec<OsString> = ["--loglevel", "nothing", "--save", ""]
            .iter()
            .chain(settings)
            .map(Into::into)
            .collect();
        let loaded = load_config(&arguments, &mut io::empty()).expect("valid settings");
        let engine = Engine::new(loaded.config, Arc::new(disk.clone()));
        let mut rig = Self {
            engine: engine.map_err(|error| error.to_string())?,
            handle: 0,
            now: Duration::from_secs(1_800_000_000),
        };
        rig.engine.freeze_clock_at(rig.now);
        rig.engine
            .load(&mut NoServer)
            .map_err(|error| error.to_string())?;
        rig.connect_from("127.0.0.1:50000");
        Ok(rig)
    }

    /// Opens a new client from `address`, which later requests come from. The old one stays
    /// connected.
    pub fn connect_from(&mut self, address: &str) {
        let [remote, local] =
            [address, "127.0.0.1:6379"].map(|address| address.parse().expect("an address"));
        self.handle = self
            .engine
            .open_client(-1, Endpoints::Tcp { remote, local });
    }

    /// Runs `work` on a connection of its own, which is let in without a password.
    pub fn as_new_client<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let first = self.handle;
        self.connect_from("127.0.0.1:50001");
        self.engine.exempt_from_access_control(self.handle);
        let result = work(self);
        self.engine.close_client(self.handle);
        self.handle = first;
        result
    }

    /// How many changes commands have made.
    pub fn change_count(&self) -> u64 {
        self.engine.change_count()
    }

    /// Whether the client is blocked.
    pub fn is_waiting(&mut self) -> bool {
        self.engine
            .clients()
            .get(self.handle)
            .is_some_and(|client| client.state == State::Blocked)
    }

    pub fn cron(&mut self) {
        self.engine.cron();
    }

    /// Runs whole requests as one turn of the loop, and appends their replies unless the client was
    /// dropped.
    pub fn feed(&mut self, requests: &[u8], replies: &mut Vec<u8>) {
        let input = Input {
            bytes: requests,
            owner: None,
        };
        self.engine.feed(self.handle, input, &mut NoServer);
        self.engine.before_sleep(Duration::ZERO, &mut NoServer);
        replies.extend(simulation::take_output(&mut self.engine, self.handle));
    }

    /// Runs the EVAL that waits for the debugger, whose user sends `requests` and leaves.
    pub fn debug(&mut self, requests: &[u8]) {
        debugger::run(
            &mut self.engine,
            self.handle,
            Box::new(ScriptedConsole(Some(requests.to_vec()))),
            &mut NoServer,
        );
        self.engine.close_client(self.handle);
        self.connect_from("127.0.0.1:50000");
    }

    /// Moves the clock, and removes what has expired.
    pub fn advance(&mut self, by: Duration) {
        self.now += by;
        self.engine.freeze_clock_at(self.now);
        self.engine.before_sleep(Duration::MAX, &mut NoServer);
    }

    /// Has the journal record the AOF's stream, even without an AOF, for
    /// [`take_journal`](Self::take_journal).
    pub fn start_journal(&mut self) {
        self.engine.tap_journal();
    }

    pub fn take_journal(&mut self) -> Vec<u8> {
        self.engine.take_journal()
    }

    pub fn registry(&self) -> &Registry {
        self.engine.registry()
    }
}

/// A console for the debugger that delivers all its input at once, then ends, and discards output.
struct ScriptedConsole(Option<Vec<u8>>);

impl Console for ScriptedConsole {
    fn send(&mut self, _: &[u8]) -> io::Result<()> {
        Ok(())
    }

    fn receive(&mut self, input: &mut Vec<u8>) -> io::Result<()> {
        input.extend(self.0.take().ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }
}
