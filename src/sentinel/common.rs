//! The state that all the groups of one Sentinel share: its identity, its clock, its settings and
//! its queue of events.

use std::collections::BTreeSet;
use std::fmt::Display;

use bitflags::bitflags;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::address::{Address, Names, Unusable};
use super::options::{Periods, Settings};
use super::scripts::Scripts;
use super::tilt::Tilt;
use super::{Epoch, Millis};
use crate::text::hex;

const COMPLAINT_PERIOD: Millis = 60_000;
const MAX_COMPLAINTS_A_PERIOD: usize = 100;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Level {
    Verbose,
    Notice,
    Warning,
}

/// A line for the log. If it has a channel it is an event, such as `+sdown`, and is also published
/// there.
pub struct Note {
    pub level: Level,
    pub channel: Option<&'static str>,
    pub text: String,
}

bitflags! {
    /// The points in a failover at which SENTINEL SIMULATE-FAILURE makes this Sentinel crash.
    #[derive(Clone, Copy, Default)]
    pub struct Failures: u8 {
        const AFTER_ELECTION = 1;
        const AFTER_PROMOTION = 1 << 1;
    }
}

pub(super) struct Common {
    pub id: String,
    /// The current epoch: the highest that this Sentinel has seen.
    pub epoch: Epoch,
    pub now: Millis,
    pub next_tick: Millis,
    pub rng: StdRng,
    pub settings: Settings,
    pub periods: Periods,
    pub names: Names,
    pub tilt: Tilt,
    pub scripts: Scripts,
    pub notes: Vec<Note>,
    pub is_unsaved: bool,
    pub failures: Failures,
    pub has_crashed: bool,
    /// The complaints logged since `complaints_since`, kept to suppress repeats.
    complaints: BTreeSet<String>,
    complaints_since: Millis,
}

impl Common {
    pub fn new(seed: [u8; 32]) -> Self {
        let mut rng = StdRng::from_seed(seed);
        Self {
            id: hex(&rng.random::<[u8; 20]>()),
            epoch: 0,
            now: 0,
            next_tick: 0,
            rng,
            settings: Settings::default(),
            periods: Periods::default(),
            names: Names::default(),
            tilt: Tilt::default(),
            scripts: Scripts::default(),
            notes: Vec::new(),
            is_unsaved: true,
            failures: Failures::empty(),
            has_crashed: false,
            complaints: BTreeSet::new(),
            complaints_since: 0,
        }
    }

    pub fn since(&self, time: Millis) -> Millis {
        self.now - time
    }

    /// Whether `period` has passed since `at`. Something that was never done is always due.
    pub fn is_due(&self, at: Option<Millis>, period: Millis) -> bool {
        at.is_none_or(|at| self.since(at) >= period)
    }

    /// Brings the next tick forward to now.
    pub fn tick_soon(&mut self) {
        self.next_tick = self.now;
    }

    /// Queues an event to be logged and published.
    pub fn emit(&mut self, level: Level, channel: &'static str, text: impl Display) {
        self.notes.push(Note {
            level,
            channel: Some(channel),
            text: text.to_string(),
        });
    }

    /// Logs a warning about another server's behaviour. Such faults repeat, so each text is logged
    /// at most once a minute.
    pub fn complain(&mut self, text: String) {
        if self.since(self.complaints_since) > COMPLAINT_PERIOD {
            self.complaints.clear();
            self.complaints_since = self.now;
        }
        if self.complaints.len() < MAX_COMPLAINTS_A_PERIOD && self.complaints.insert(text.clone()) {
            self.notes.push(Note {
                level: Level::Warning,
                channel: None,
                text,
            });
        }
    }

    /// Raises the current epoch to `epoch`, if that is higher.
    pub fn reach_epoch(&mut self, epoch: Epoch) {
        if epoch > self.epoch {
            self.epoch = epoch;
            self.is_unsaved = true;
            self.emit(Level::Warning, "+new-epoch", epoch);
        }
    }

    pub fn watch_clocks(&mut self, unix_millis: Millis) {
        if let Some((channel, text)) = self.tilt.observe(self.now, unix_millis, &self.periods) {
            self.emit(Level::Warning, channel, text);
        }
    }

    /// Simulates a crash if one was requested at `point`. Returns whether the Sentinel has crashed.
    pub fn crash_if_asked(&mut self, point: Failures) -> bool {
        self.has_crashed |= self.failures.contains(point);
        self.has_crashed
    }

    /// Resolves an address from an INFO reply or a hello message. Returns `None` for a name that is
    /// not allowed or not yet resolved. Skipping it is safe, because both kinds of message repeat.
    pub fn locate(&mut self, host: &str, port: u16) -> Option<Address> {
        let allows_names = self.settings.resolve_hostnames;
        match self.names.locate(host, port, allows_names) {
            Ok(address) => Some(address),
            Err(Unusable::NotYet) => None,
            Err(Unusable::NoAddress) => {
                self.complain(format!(
                    "Ignoring the host '{host}', which is no IP address. \
                     'sentinel resolve-hostnames yes' allows names."
                ));
                None
            }
        }
    }

    /// The host to give to clients and other servers: the name under `announce-hostnames`, else the
    /// IP.
    pub fn host_of(&self, address: &Address) -> String {
        address.announced_host(self.settings.announce_hostnames)
    }

    /// Formats an address as events do: the host, a space and the port.
    pub fn format_address(&self, address: &Address) -> String {
        format!("{} {}", self.host_of(address), address.port)
    }
}
