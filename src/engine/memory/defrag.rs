//! `activedefrag`: when to start a pass, and how much of the loop's time it gets.
//!
//! A pass has the share that the settings give it. Eviction can make holes faster than any such share
//! closes them, so each key that it removes also pays for one step.

use std::time::{Duration, Instant};

use crate::config::Memory;
use crate::engine::Engine;
use crate::keyspace::Defragmenter;
use crate::os::memory::{Allocation, Slabs};

/// Waste can build up as fast as eviction turns the data over, so it is looked at more often than the cron runs.
const SURVEY_PERIOD: Duration = Duration::from_millis(20);
/// A slice is as long as its share of the time since the last, within these bounds.
const MIN_SLICE: Duration = Duration::from_micros(500);
const MAX_SLICE: Duration = Duration::from_millis(10);

/// Fewer are not worth a slice of their own.
const MIN_PAID_STEPS: usize = 512;
const MAX_PAID_STEPS: usize = 16 * 1024;

struct Pass {
    walk: Defragmenter,
    slabs: Slabs,
    cpu_percent: u32,
    /// Steps that eviction has paid for.
    paid_steps: usize,
    wasted_before: usize,
    resting_since: Instant,
}

#[derive(Default)]
pub struct Defrag {
    pass: Option<Pass>,
    surveyed_at: Option<Instant>,
    /// The waste that a pass failed to reduce. No other starts until there is clearly more.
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

    /// Starts a pass if there is enough waste, or has the running one keep up with it.
    fn survey(&mut self, settings: &Memory) {
        self.surveyed_at = Some(Instant::now());
        let Some(slabs) = Slabs::survey() else { return };
        let wasted = slabs.wasted_bytes();
        let lower = f64::from(settings.active_defrag_threshold_lower);
        let upper = f64::from(settings.active_defrag_threshold_upper);
        let least = f64::from(settings.active_defrag_cycle_min);
        let most = f64::from(settings.active_defrag_cycle_max);
        let urgency = (100.0 * wasted as f64 / slabs.allocated_bytes as f64 - lower)
            / (upper - lower).max(1.0);
        let cpu_percent = (least + urgency.clamp(0.0, 1.0) * (most - least).max(0.0)) as u32;
        self.stubborn_bytes = self.stubborn_bytes.min(wasted);
        if let Some(pass) = &mut self.pass {
            (pass.slabs, pass.cpu_percent) = (slabs, cpu_percent.max(pass.cpu_percent));
        } else if urgency >= 0.0
            && wasted >= settings.active_defrag_ignore_bytes
            && wasted > self.stubborn_bytes + self.stubborn_bytes / 16
        {
            let walk = Defragmenter::default();
            let resting_since = Instant::now();
            self.pass = Some(Pass {
                walk,
                slabs,
                cpu_percent,
                paid_steps: 0,
                wasted_before: wasted,
                resting_since,
            });
        }
    }
}

impl Engine {
    /// Runs a slice if one is due, and says when the next is.
    pub(super) fn defragment(&mut self) -> Option<Duration> {
        let settings = &self.config.memory;
        let defrag = &mut self.memory.defrag;
        if !settings.activedefrag {
            defrag
                .pass
                .take()
                .inspect(|_| self.stats.defrag.running.set(false));
            return None;
        }
        // Every page that is written to while a child shares it would be copied.
        if self.persistence.has_child() {
            return None;
        }
        if defrag
            .surveyed_at
            .is_none_or(|at| at.elapsed() >= SURVEY_PERIOD)
        {
            defrag.survey(settings);
        }
        let pass = defrag.pass.as_ref()?;
        let rested = pass.resting_since.elapsed();
        let work_per_rest = f64::from(pass.cpu_percent) / f64::from(100 - pass.cpu_percent);
        let rest = MIN_SLICE.div_f64(work_per_rest);
        if rested < rest && pass.paid_steps < MIN_PAID_STEPS {
            return Some(rest - rested);
        }
        self.timed("active-defrag-cycle", |engine| {
            engine.run_slice(rested.mul_f64(work_per_rest).min(MAX_SLICE))
        });
        Some(rest)
    }

    fn run_slice(&mut self, slice: Duration) {
        const STEPS_PER_CLOCK_READING: usize = 16;
        let (Some(pass), stats, started) = (
            &mut self.memory.defrag.pass,
            &mut self.stats.defrag,
            Instant::now(),
        ) else {
            return;
        };
        let mut is_sparse = |allocation: Allocation| {
            let is_sparse = pass.slabs.is_sparse(allocation);
            *if is_sparse {
                &mut stats.hits
            } else {
                &mut stats.misses
            } += 1;
            is_sparse
        };
        let mut count_key = |has_moved| {
            *if has_moved {
                &mut stats.key_hits
            } else {
                &mut stats.key_misses
            } += 1
        };
        let mut goes_on = true;
        Slabs::uncached(|| {
            while goes_on
                && started.elapsed()
                    < if pass.paid_steps > 0 {
                        MAX_SLICE
                    } else {
                        slice
                    }
            {
                pass.paid_steps = pass.paid_steps.saturating_sub(STEPS_PER_CLOCK_READING);
                goes_on = (0..STEPS_PER_CLOCK_READING).all(|_| {
                    pass.walk
                        .step(&mut self.keyspace, &mut is_sparse, &mut count_key)
                });
            }
        });
        pass.resting_since = Instant::now();
        stats.running.set(goes_on);
        if !goes_on {
            let before = pass.wasted_before;
            let after = Slabs::survey().map_or(0, |slabs| slabs.wasted_bytes());
            let is_stuck = after.abs_diff(before) < before / 64;
            self.memory.defrag = Defrag {
                stubborn_bytes: if is_stuck { after } else { 0 },
                ..Defrag::default()
            };
        }
    }
}
