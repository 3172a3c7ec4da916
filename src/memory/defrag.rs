//! `activedefrag`: when to start a pass over the keyspace, and how much of the loop's time it gets.
//!
//! A pass moves allocations out of sparsely used pages, in slices between turns of the loop. It has
//! the share of time that the settings give it. Eviction can make holes faster than any such share
//! closes them, so each key that is evicted also pays for one step of the pass.

use std::time::{Duration, Instant};

use crate::clock::Clock;
use crate::config::Memory as Settings;
use crate::keyspace::{Defragmenter, Keyspace};
use crate::monitoring::{DefragStats, LatencyMonitor};
use crate::os::memory::{Allocation, Slabs};

/// Waste can build up as fast as eviction turns the data over, so it is measured more often than
/// the cron runs.
const SURVEY_PERIOD: Duration = Duration::from_millis(20);
/// A slice is as long as the pass's share of the time since the last slice, within these bounds.
const MIN_SLICE: Duration = Duration::from_micros(500);
const MAX_SLICE: Duration = Duration::from_millis(10);

/// Fewer paid steps than this are not worth a slice of their own.
const MIN_PAID_STEPS: usize = 512;
const MAX_PAID_STEPS: usize = 16 * 1024;

struct Pass {
    walk: Defragmenter,
    slabs: Slabs,
    cpu_percent: u32,
    /// The steps that eviction has paid for and that have yet to be taken.
    paid_steps: usize,
    wasted_before: usize,
    resting_since: Instant,
}

#[derive(Default)]
pub struct Defrag {
    pass: Option<Pass>,
    surveyed_at: Option<Instant>,
    /// The waste that the last pass failed to reduce. No pass starts until there is clearly more.
    stubborn_bytes: usize,
}

impl Defrag {
    pub fn cpu_percent(&self) -> u32 {
        self.pass.as_ref().map_or(0, |pass| pass.cpu_percent)
    }

    pub(super) fn note_eviction(&mut self) {
        if let Some(pass) = &mut self.pass {
            pass.paid_steps = (pass.paid_steps + 1).min(MAX_PAID_STEPS);
        }
    }

    /// Gives up any pass, because `activedefrag` is off.
    #[inline]
    pub fn stop(&mut self, stats: &mut DefragStats) {
        if self.pass.is_some() {
            self.pass = None;
            stats.running.set(false);
        }
    }

    /// Runs a slice if one is due, and returns the time until the next.
    pub fn tend(
        &mut self,
        keyspace: &mut Keyspace,
        settings: &Settings,
        stats: &mut DefragStats,
        latency: &mut LatencyMonitor,
        clock: &Clock,
    ) -> Option<Duration> {
        if (self.surveyed_at).is_none_or(|at| at.elapsed() >= SURVEY_PERIOD) {
            self.survey(settings);
        }
        let pass = self.pass.as_mut()?;
        let rested = pass.resting_since.elapsed();
        let work_per_rest = f64::from(pass.cpu_percent) / f64::from(100 - pass.cpu_percent);
        let rest = MIN_SLICE.div_f64(work_per_rest);
        if rested < rest && pass.paid_steps < MIN_PAID_STEPS {
            return Some(rest - rested);
        }
        let started = latency.start();
        let slice = rested.mul_f64(work_per_rest).min(MAX_SLICE);
        let goes_on = pass.run_for(slice, keyspace, stats);
        stats.running.set(goes_on);
        if !goes_on {
            *self = Self {
                stubborn_bytes: pass.stubborn_bytes(),
                ..Self::default()
            };
        }
        latency.finish("active-defrag-cycle", started, clock);
        Some(rest)
    }

    /// Measures the waste. That starts a pass if there is enough, or hurries the running one.
    fn survey(&mut self, settings: &Settings) {
        self.surveyed_at = Some(Instant::now());
        let Some(slabs) = Slabs::survey() else { return };
        let wasted = slabs.wasted_bytes();
        let wasted_percent = 100.0 * wasted as f64 / slabs.allocated_bytes as f64;
        // The share of time goes from its least to its most between the two thresholds.
        let lower = f64::from(settings.active_defrag_threshold_lower);
        let upper = f64::from(settings.active_defrag_threshold_upper);
        let least = f64::from(settings.active_defrag_cycle_min);
        let most = f64::from(settings.active_defrag_cycle_max);
        let urgency = (wasted_percent - lower) / (upper - lower).max(1.0);
        let cpu_percent = (least + urgency.clamp(0.0, 1.0) * (most - least).max(0.0)) as u32;
        self.stubborn_bytes = self.stubborn_bytes.min(wasted);
        if let Some(pass) = &mut self.pass {
            pass.slabs = slabs;
            pass.cpu_percent = pass.cpu_percent.max(cpu_percent);
        } else if urgency >= 0.0
            && wasted >= settings.active_defrag_ignore_bytes
            && wasted > self.stubborn_bytes + self.stubborn_bytes / 16
        {
            self.pass = Some(Pass {
                walk: Defragmenter::default(),
                slabs,
                cpu_percent,
                paid_steps: 0,
                wasted_before: wasted,
                resting_since: Instant::now(),
            });
        }
    }
}

impl Pass {
    /// Takes steps for the length of `slice`, or for longer while paid steps are left. Returns
    /// whether the pass has more to do.
    fn run_for(
        &mut self,
        slice: Duration,
        keyspace: &mut Keyspace,
        stats: &mut DefragStats,
    ) -> bool {
        const STEPS_PER_CLOCK_READING: usize = 16;
        let started = Instant::now();
        let mut is_sparse = |allocation: Allocation| {
            let is_sparse = self.slabs.is_sparse(allocation);
            match is_sparse {
                true => stats.hits += 1,
                false => stats.misses += 1,
            }
            is_sparse
        };
        let mut count_key = |has_moved| match has_moved {
            true => stats.key_hits += 1,
            false => stats.key_misses += 1,
        };
        let mut goes_on = true;
        Slabs::uncached(|| {
            while goes_on {
                let limit = if self.paid_steps > 0 {
                    MAX_SLICE
                } else {
                    slice
                };
                if started.elapsed() >= limit {
                    break;
                }
                self.paid_steps = self.paid_steps.saturating_sub(STEPS_PER_CLOCK_READING);
                goes_on = (0..STEPS_PER_CLOCK_READING)
                    .all(|_| self.walk.step(keyspace, &mut is_sparse, &mut count_key));
            }
        });
        self.resting_since = Instant::now();
        goes_on
    }

    /// At the end of the pass: the waste, if the pass has hardly changed it, or else zero.
    fn stubborn_bytes(&self) -> usize {
        let wasted = Slabs::survey().map_or(0, |slabs| slabs.wasted_bytes());
        let is_stuck = wasted.abs_diff(self.wasted_before) < self.wasted_before / 64;
        if is_stuck { wasted } else { 0 }
    }
}
