//! Sentinel, as a state machine: replies, the time and a seed go in, and requests and notes come out.
//!
//! It touches no file. Its owner asks for [`Sentinel::directives`] whenever it [`has_unsaved_state`], makes
//! them last, and says so. Until then a vote is neither told to anyone nor counted.
//!
//! [`has_unsaved_state`]: Sentinel::has_unsaved_state

mod address;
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
mod orders;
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

use self::common::Common;
pub use self::common::{Failures, Level, Note};
use self::group::Group;
pub use self::hello::CHANNEL as HELLO_CHANNEL;
pub use self::options::Settings;
pub use self::orders::Refusal;
pub use self::scripts::Runner;
pub use self::view::{Fields, Kind};
use crate::config::Config;
use crate::wire::{Wire, Wires};

/// A span, or a time on the clock of the wires.
type Millis = i64;
type Epoch = i64;

/// The pause between ticks varies, so that Sentinels do not act in step.
const TICK: std::ops::Range<Millis> = 50..100;

pub struct Sentinel {
    common: Common,
    groups: BTreeMap<String, Group>,
    /// Every wire that is ours. One that no link holds any more is closed at the next tick.
    wires: BTreeSet<Wire>,
}

impl Sentinel {
    pub fn set_time(&mut self, now: Duration) {
        self.common.now = now.as_millis() as Millis;
    }

    /// Takes in what has arrived, does what is due, and says when to come again at the latest.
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
        self.groups
            .values_mut()
            .for_each(|group| group.listen(wires, &mut hellos, &mut self.common));
        hellos.iter().for_each(|hello| self.hear_hello(hello));
        if self.common.next_tick <= self.common.now {
            self.tick(wires, config);
        }
        self.groups
            .values_mut()
            .flat_map(Group::links)
            .for_each(|link| link.transmit(wires));
        Duration::from_millis((self.common.next_tick - self.common.now).max(0) as u64)
    }

    fn tick(&mut self, wires: &mut dyn Wires, config: &Config) {
        let common = &mut self.common;
        common.next_tick = common.now + common.rng.random_range(TICK);
        for group in self.groups.values_mut() {
            if !common.tilt.is_on() {
                group.judge_nodes(common);
                group.judge_master(common);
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
        mem::replace(&mut self.wires, held)
            .difference(&self.wires)
            .for_each(|&wire| wires.close(wire));
    }

    /// Starts the scripts that are due, and deals with those that have ended or overrun.
    pub fn run_scripts(&mut self, runner: &mut dyn Runner) {
        let common = &mut self.common;
        for (channel, text) in common.scripts.run(runner, common.now, &common.periods) {
            common.tell(Level::Warning, channel, text);
        }
    }

    pub fn take_notes(&mut self) -> Vec<Note> {
        mem::take(&mut self.common.notes)
    }

    pub fn has_unsaved_state(&self) -> bool {
        self.common.is_unsaved
    }

    /// The latest [`directives`](Self::directives) will survive a loss of power.
    pub fn note_saved(&mut self) {
        self.common.is_unsaved = false;
        self.groups
            .values_mut()
            .for_each(|group| group.vote.is_saved = true);
    }

    /// Whether a simulated failure has struck. Nothing more is done then.
    pub fn has_crashed(&self) -> bool {
        self.common.has_crashed
    }

    /// Host names to look up. Each is to be answered through [`learn_name`](Self::learn_name).
    pub fn take_wanted_names(&mut self) -> Vec<String> {
        self.common.names.take_wanted()
    }

    pub fn learn_name(&mut self, host: &str, ip: Option<IpAddr>) {
        let is_news = self.common.names.learn(host, ip);
        for group in self.groups.values_mut() {
            group.nodes().for_each(|node| node.address.learn(host, ip));
            // The name may be that of a replica, which had to be passed over.
            if is_news {
                group.master.hurry_report();
            }
        }
    }
}
