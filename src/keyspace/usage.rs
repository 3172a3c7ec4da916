//! The access stamp: the 24 bits in each entry that LRU and LFU eviction use.
//!
//! Normally they hold the second of the key's last use, which wraps round every 194 days. Under an
//! LFU policy, the upper 16 bits hold the minute of the last use, and the lower 8 a logarithmic
//! counter. The higher the counter is, the less likely a use is to raise it, and it falls by one
//! for each `lfu-decay-time` that the key lies idle. Under an LRM policy, only opening a key for
//! writing counts as a use.

use rand::RngExt;
use rand::rngs::SmallRng;

use super::{Entry, Millis};
use crate::config::{Config, EvictionPolicy};

const STAMP_MASK: u32 = (1 << 24) - 1;
/// A new key starts above zero, or it would be evicted before it could be used again.
const FIRST_COUNT: u8 = 5;

/// What an access stamp means: OBJECT IDLETIME or, under an LFU policy, OBJECT FREQ.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usage {
    IdleSeconds(u64),
    Frequency(u8),
}

impl Usage {
    pub fn idle_seconds(self) -> Option<u64> {
        if let Self::IdleSeconds(seconds) = self {
            Some(seconds)
        } else {
            None
        }
    }
}

bitflags::bitflags! {
    /// The reasons why touching a key might not simply store the time. They share a byte, so that
    /// the usual case costs one test.
    #[derive(Clone, Copy)]
    struct Exceptions: u8 {
        const LFU = 1;
        /// A forked child shares the memory, so writing a stamp would copy a page.
        const FORKED = 2;
        const NO_TOUCH = 4;
        const LRM = 8;
    }
}

/// Reads and writes access stamps as the eviction policy requires.
pub(super) struct Stamper {
    seconds: u32,
    exceptions: Exceptions,
    policy: EvictionPolicy,
    log_factor: u32,
    decay_minutes: u32,
    rng: SmallRng,
}

impl Stamper {
    pub fn new(config: &Config) -> Self {
        let exceptions = Exceptions::empty();
        let policy = EvictionPolicy::NoEviction;
        let rng = rand::make_rng();
        let mut stamper = Self {
            seconds: 0,
            exceptions,
            policy,
            log_factor: 0,
            decay_minutes: 0,
            rng,
        };
        stamper.configure(config);
        stamper
    }

    pub fn configure(&mut self, Config { memory, .. }: &Config) {
        self.policy = memory.maxmemory_policy;
        self.log_factor = memory.lfu_log_factor;
        self.decay_minutes = memory.lfu_decay_time;
        self.exceptions.set(Exceptions::LFU, self.policy.is_lfu());
        self.exceptions.set(Exceptions::LRM, self.policy.is_lrm());
    }

    #[inline]
    pub fn set_time(&mut self, now: Millis) {
        self.seconds = (now / 1000) as u32;
    }

    pub fn set_forked(&mut self, is_forked: bool) {
        self.exceptions.set(Exceptions::FORKED, is_forked);
    }

    #[inline]
    pub fn set_no_touch(&mut self, no_touch: bool) -> bool {
        let was_no_touch = self.exceptions.contains(Exceptions::NO_TOUCH);
        self.exceptions.set(Exceptions::NO_TOUCH, no_touch);
        was_no_touch
    }

    pub fn is_lru_or_lfu(&self) -> bool {
        self.policy.goes_by_use()
    }

    /// The stamp of a new key.
    #[inline]
    pub fn first_stamp(&self) -> u32 {
        if self.exceptions.contains(Exceptions::LFU) {
            self.lfu_stamp(FIRST_COUNT)
        } else {
            self.seconds
        }
    }

    #[inline(always)]
    pub fn touch(&mut self, entry: &mut Entry) {
        if self.exceptions.is_empty() {
            entry.set_access_stamp(self.seconds);
        } else if self.exceptions.bits() == Exceptions::LFU.bits() {
            self.count_use(entry);
        }
    }

    /// As [`touch`](Self::touch), for a key that is about to be written.
    #[inline(always)]
    pub fn touch_for_writing(&mut self, entry: &mut Entry) {
        if self.exceptions.difference(Exceptions::LRM).is_empty() {
            entry.set_access_stamp(self.seconds);
        } else if self.exceptions.bits() == Exceptions::LFU.bits() {
            self.count_use(entry);
        }
    }

    #[inline(never)]
    fn count_use(&mut self, entry: &mut Entry) {
        let count = self.count_in(entry.access_stamp());
        let odds = u64::from(count.saturating_sub(FIRST_COUNT)) * u64::from(self.log_factor);
        let climbs = self.rng.random_range(0..=odds) == 0;
        entry.set_access_stamp(self.lfu_stamp(count.saturating_add(climbs.into())));
    }

    fn lfu_stamp(&self, count: u8) -> u32 {
        (self.seconds / 60) << 8 | u32::from(count)
    }

    fn idle_minutes(&self, stamp: u32) -> u16 {
        ((self.seconds / 60) as u16).wrapping_sub((stamp >> 8) as u16)
    }

    /// The LFU counter in `stamp`, after its decay for the time that the key has been idle.
    fn count_in(&self, stamp: u32) -> u8 {
        let fall = u32::from(self.idle_minutes(stamp))
            .checked_div(self.decay_minutes)
            .unwrap_or(0);
        (stamp & 0xff).saturating_sub(fall) as u8
    }

    pub fn usage(&self, entry: &Entry) -> Usage {
        match self.policy.is_lfu() {
            true => Usage::Frequency(self.count_in(entry.access_stamp())),
            false => Usage::IdleSeconds(
                (self.seconds.wrapping_sub(entry.access_stamp()) & STAMP_MASK).into(),
            ),
        }
    }

    /// A score that is higher for a better eviction victim. Under LFU, the longer idle time breaks
    /// a tie between equal counters.
    pub fn coldness(&self, entry: &Entry) -> u64 {
        match self.usage(entry) {
            Usage::IdleSeconds(seconds) => seconds,
            Usage::Frequency(count) => {
                u64::from(u8::MAX - count) << 16
                    | u64::from(self.idle_minutes(entry.access_stamp()))
            }
        }
    }

    /// The stamp that stands for `usage`. Returns `None` for an idle time under an LFU policy, and
    /// for a frequency under any other.
    pub fn stamp_for(&self, usage: Usage) -> Option<u32> {
        match (usage, self.policy.is_lfu()) {
            (Usage::Frequency(count), true) => Some(self.lfu_stamp(count)),
            (Usage::IdleSeconds(seconds), false) => Some(
                self.seconds
                    .wrapping_sub(seconds.min(STAMP_MASK.into()) as u32),
            ),
            _ => None,
        }
    }
}
