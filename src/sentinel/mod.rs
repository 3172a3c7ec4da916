//! Redis Sentinel, as a state machine.
//!
//! A Sentinel monitors groups, each a master with its replicas. It marks a server that stops
//! answering as subjectively down (SDOWN). When a quorum of Sentinels says the same of a master,
//! the master is objectively down (ODOWN), and one Sentinel is elected to promote a replica.
//!
//! The state machine does no I/O: replies, the time and a random seed go in, and requests and
//! [`Note`]s come out. [`mode`] connects it to a server. Whenever [`Sentinel::has_unsaved_state`]
//! is true, `mode` writes [`Sentinel::directives`] to the config file and calls
//! [`Sentinel::note_saved`]. Until then a vote is neither revealed nor counted, because a Sentinel
//! that forgot its vote in a crash could vote twice in one epoch.

mod address;
mod admin;
mod common;
mod directives;
mod discovery;
mod election;
mod failover;
mod group;
mod hello;
mod link;
pub mod lookups;
pub mod mode;
mod node;
mod options;
mod probing;

mod report;
mod scripts;
#[cfg(test)]
mod tests;
mod tilt;
mod view;

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::IpAddr;
use std::time::Duration;

use rand::RngExt;

pub use self::admin::Refusal;
use self::common::Common;
pub use self::common::{Failures, Level, Note};
pub use self::directives::BadDirective;
use self::group::Group;
pub use self::hello::CHANNEL as HELLO_CHANNEL;
pub use self::options::Settings;
pub use self::scripts::Runner;
pub use self::view::{Fields, Kind};
use crate::config::Config;
use crate::wire::{Wire, Wires};

/// A duration, or a time on the monotonic clock of [`Wires`], in milliseconds.
type Millis = i64;
type Epoch = i64;

/// The pause between ticks is random within this range, so that Sentinels do not act in lockstep.
const TICK: std::ops::Range<Millis> = 50..100;

pub struct Sentinel {
    common: Common,
    groups: BTreeMap<String, Group>,
    /// The wires that links held at the last tick. The next tick closes those that no link holds
    /// any more, so dropping a link is enough to disconnect it.
    wires: BTreeSet<Wire>,
}

impl Sentinel {
    pub fn set_time(&mut self, now: Duration) {
        self.common.now = now.as_millis() as Millis;
    }

    /// Handles the replies that have arrived, runs the tick if it is due, and sends the resulting
    /// requests. Returns the time until the next tick.
    pub fn turn(
        &mut self,
        wires: &mut dyn Wires,
        config: &Config,
        unix_millis: Millis,
    ) -> Duration {
        if self.has_crashed() {
            return Duration::ZERO;
        }
        self.set_time(wires.now());
        self.common.watch_clocks(unix_millis);
        let mut hellos = Vec::new();
        for group in self.groups.values_mut() {
            group.listen(wires, &mut hellos, &mut self.common);
        }
        for hello in &hellos {
            self.hear_hello(hello);
        }
        if self.common.next_tick <= self.common.now {
            self.tick(wires, config);
        }
        for link in self.groups.values_mut().flat_map(Group::links) {
            link.transmit(wires);
        }
        Duration::from_millis((self.common.next_tick - self.common.now).max(0) as u64)
    }

    fn tick(&mut self, wires: &mut dyn Wires, config: &Config) {
        let common = &mut self.common;
        common.next_tick = common.now + common.rng.random_range(TICK);
        for group in self.groups.values_mut() {
            if !common.tilt.is_on() {
                group.update_sdown(common);
                group.update_odown(common);
                group.advance_failover(common);
                group.ask_peers(common);
            }
            group.probe(wires, config, common);
        }
        let held = self
            .groups
            .values_mut()
            .flat_map(Group::links)
            .filter_map(|link| link.wire())
            .collect();
        for &wire in self.wires.difference(&held) {
            wires.close(wire);
        }
        self.wires = held;
    }

    /// Starts the notification and reconfiguration scripts that are due, collects those that have
    /// exited, and kills those that have run too long.
    pub fn run_scripts(&mut self, runner: &mut dyn Runner) {
        let common = &mut self.common;
        for (channel, text) in common.scripts.run(runner, common.now, &common.periods) {
            common.emit(Level::Warning, channel, text);
        }
    }

    pub fn take_notes(&mut self) -> Vec<Note> {
        mem::take(&mut self.common.notes)
    }

    pub fn has_unsaved_state(&self) -> bool {
        self.common.is_unsaved
    }

    /// Records that the latest [`directives`](Self::directives) are safely on the disk.
    pub fn note_saved(&mut self) {
        self.common.is_unsaved = false;
        for group in self.groups.values_mut() {
            group.vote.is_saved = true;
        }
    }

    /// Whether a crash that SENTINEL SIMULATE-FAILURE asked for has happened. Turns do nothing
    /// after it.
    pub fn has_crashed(&self) -> bool {
        self.common.has_crashed
    }

    /// The host names that need resolving. The caller reports each result to
    /// [`learn_name`](Self::learn_name).
    pub fn take_wanted_names(&mut self) -> Vec<String> {
        self.common.names.take_wanted()
    }

    pub fn learn_name(&mut self, host: &str, ip: Option<IpAddr>) {
        let is_news = self.common.names.learn(host, ip);
        for group in self.groups.values_mut() {
            for node in group.nodes() {
                node.address.learn(host, ip);
            }
            // The name may belong to a replica that was skipped while it was unresolved. The
            // master's next INFO lists that replica again.
            if is_news {
                group.master.request_info_soon();
            }
        }
    }
}
