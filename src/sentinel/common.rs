//! What all the groups of one Sentinel share.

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

/// A line for the log. One with a channel is an event, and is published too.
pub struct Note {
    pub level: Level,
    pub channel: Option<&'static str>,
    pub text: String,
}

bitflags! {
    /// The points of a failover at which to stop dead, for testing the other Sentinels.
    #[derive(Clone, Copy, Default)]
    pub struct Failures: u8 {
        const AFTER_ELECTION = 1;
        const AFTER_PROMOTION = 1 << 1;
    }
}

pub(super) struct Common {
    pub id: String,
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

    /// Whether something last done `at` that time, if ever, is to be done again.
    pub fn is_due(&self, at: Option<Millis>, period: Millis) -> bool {
        at.is_none_or(|at| self.since(at) >= period)
    }

    /// Brings the next tick forward to now.
    pub fn hurry(&mut self) {
        self.next_tick = self.now;
    }

    pub fn tell(&mut self, level: Level, channel: &'static str, text: impl Display) {
        self.notes.push(Note {
            level,
            channel: Some(channel),
            text: text.to_string(),
        });
    }

    /// Logs another server's fault. It is likely to be repeated, so it is logged once a minute.
    pub fn complain(&mut self, text: String) {
        if self.since(self.complaints_since) > COMPLAINT_PERIOD {
            (self.complaints, self.complaints_since) = (BTreeSet::new(), self.now);
        }
        if self.complaints.len() < MAX_COMPLAINTS_A_PERIOD && self.complaints.insert(text.clone()) {
            self.notes.push(Note {
                level: Level::Warning,
                channel: None,
                text,
            });
        }
    }

    pub fn reach_epoch(&mut self, epoch: Epoch) {
        if epoch > self.epoch {
            self.epoch = epoch;
            self.is_unsaved = true;
            self.tell(Level::Warning, "+new-epoch", epoch);
        }
    }

    pub fn watch_clocks(&mut self, unix_millis: Millis) {
        if let Some((channel, text)) = self.tilt.observe(self.now, unix_millis, &self.periods) {
            self.tell(Level::Warning, channel, text);
        }
    }

    /// Says whether the simulated failure struck.
    pub fn crash_if_asked(&mut self, point: Failures) -> bool {
        self.has_crashed |= self.failures.contains(point);
        self.has_crashed
    }

    /// An address that another server has named. One whose name is still being looked up is passed
    /// over, as it will be named again.
    pub fn locate(&mut self, host: &str, port: u16) -> Option<Address> {
        match self.names.locate(host, port, self.settings.resolve_hostnames) {
            Ok(address) => return Some(address),
            Err(Unusable::NotYet) => {}
            Err(Unusable::NoAddress) => self.complain(format!(
                "Ignoring the host '{host}', which is no IP address. 'sentinel resolve-hostnames yes' allows names."
            )),
        }
        None
    }

    /// The host as clients and other servers are told of it.
    pub fn host_of(&self, address: &Address) -> String {
        address.announced_host(self.settings.announce_hostnames)
    }

    /// The host and the port, as events have them.
    pub fn spell(&self, address: &Address) -> String {
        format!("{} {}", self.host_of(address), address.port)
    }
}
