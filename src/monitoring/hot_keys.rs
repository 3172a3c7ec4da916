//! One session of HOTKEYS: which keys take the most time and the most traffic.

use std::collections::BTreeSet;
use std::ops::AddAssign;
use std::time::Duration;

use super::heavy_hitters::HeavyHitters;
use crate::clock::Clock;
use crate::command::{KeyFlags, Spec};
use crate::keyspace::{Millis, slot_of};
use crate::os::process::CpuTime;

/// The arguments of HOTKEYS START.
pub struct HotKeysOptions {
    pub by_cpu: bool,
    pub by_network: bool,
    /// How many keys are reported.
    pub count: usize,
    pub duration: Option<Millis>,
    /// One command in this many is charged to its keys.
    pub sample_ratio: u32,
    /// Only keys in these slots are tracked. Empty means all.
    pub slots: BTreeSet<u16>,
}

/// The running time of some calls, and the bytes of their requests and replies.
#[derive(Clone, Copy, Default)]
pub struct Cost {
    pub ticks: u64,
    pub bytes: u64,
}

impl AddAssign for Cost {
    fn add_assign(&mut self, other: Self) {
        self.ticks += other.ticks;
        self.bytes += other.bytes;
    }
}

pub struct HotKeys {
    pub options: HotKeysOptions,
    pub by_ticks: HeavyHitters,
    pub by_bytes: HeavyHitters,
    /// The cost of the commands that have keys: all, those in the chosen slots, and the sample of those.
    pub in_all_slots: Cost,
    pub in_chosen_slots: Cost,
    pub sampled: Cost,
    /// The time that the tracking itself has taken.
    pub own_ticks: u64,
    pub started_at: Millis,
    started_cpu: CpuTime,
    /// When the session ended, and the process's CPU time then.
    stopped: Option<(Millis, CpuTime)>,
}

impl HotKeys {
    pub fn start(options: HotKeysOptions, now: Millis) -> Self {
        Self {
            options,
            by_ticks: HeavyHitters::default(),
            by_bytes: HeavyHitters::default(),
            in_all_slots: Cost::default(),
            in_chosen_slots: Cost::default(),
            sampled: Cost::default(),
            own_ticks: 0,
            started_at: now,
            started_cpu: CpuTime::of_process(),
            stopped: None,
        }
    }

    pub fn is_active(&self) -> bool {
        self.stopped.is_none()
    }

    pub fn stop(&mut self, now: Millis) {
        self.stopped
            .get_or_insert_with(|| (now, CpuTime::of_process()));
    }

    /// Ends a session whose DURATION is over.
    pub fn stop_if_due(&mut self, now: Millis) {
        if let Some(duration) = self.options.duration
            && now >= self.started_at + duration
        {
            self.stop(self.started_at + duration);
        }
    }

    /// Charges a call to its keys, in equal shares.
    pub fn record(&mut self, command: &Spec, words: &[&[u8]], cost: Cost, clock: &Clock) {
        self.stop_if_due(clock.real_now());
        if self.is_active() {
            let started = clock.ticks();
            let mut keys = command.find_keys(words).unwrap_or_default();
            keys.retain(|(_, flags)| !flags.contains(KeyFlags::NOT_KEY));
            self.charge(keys.iter().map(|&(index, _)| words[index]), cost);
            self.own_ticks += clock.ticks().saturating_sub(started);
        }
    }

    fn charge<'a>(&mut self, keys: impl ExactSizeIterator<Item = &'a [u8]>, cost: Cost) {
        let options = &self.options;
        let shares = keys.len() as u64;
        let mut keys = keys.peekable();
        let Some(first) = keys.peek() else {
            return;
        };
        self.in_all_slots += cost;
        // Slots can be chosen only in a cluster, where all of a command's keys are in one.
        if !options.slots.is_empty() && !options.slots.contains(&slot_of(first)) {
            return;
        }
        self.in_chosen_slots += cost;
        if !rand::random_ratio(1, options.sample_ratio) {
            return;
        }
        self.sampled += cost;
        for key in keys {
            if options.by_cpu {
                self.by_ticks.add(key, cost.ticks / shares);
            }
            if options.by_network {
                self.by_bytes.add(key, cost.bytes / shares);
            }
        }
    }

    /// How long the session has lasted, and the user and system time that the process took in it.
    pub fn elapsed(&self, now: Millis) -> (Millis, Duration, Duration) {
        let (end, cpu) = self.stopped.unwrap_or_else(|| (now, CpuTime::of_process()));
        let user = cpu.user.saturating_sub(self.started_cpu.user);
        let system = cpu.system.saturating_sub(self.started_cpu.system);
        (end - self.started_at, user, system)
    }
}
