//! The latency monitor: the times when the loop was held up, by the kind of event that held it.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use crate::clock::Clock;
use crate::config::Config;

const MAX_SAMPLES: usize = 160;

#[derive(Clone, Copy)]
pub struct Sample {
    pub unix_seconds: i64,
    pub millis: u64,
}

/// The history of one kind of event.
#[derive(Default)]
pub struct Series {
    /// The worst delay of each second that had one, oldest first. There is always at least one.
    pub samples: VecDeque<Sample>,
    pub worst_millis: u64,
}

#[derive(Default)]
pub struct LatencyMonitor {
    /// The setting `latency-monitor-threshold`. Zero turns the monitor off.
    threshold_millis: u64,
    events: BTreeMap<&'static str, Series>,
}

impl LatencyMonitor {
    pub fn configure(&mut self, config: &Config) {
        self.threshold_millis = config.insight.latency_monitor_threshold;
    }

    /// Starts timing an event. While the monitor is off, this does not even read the clock.
    #[inline]
    pub fn start(&self) -> Option<Instant> {
        (self.threshold_millis != 0).then(Instant::now)
    }

    #[inline]
    pub fn finish(&mut self, event: &'static str, started: Option<Instant>, clock: &Clock) {
        if let Some(started) = started {
            self.record(event, started.elapsed(), clock);
        }
    }

    /// Notes a delay, if it reaches the threshold.
    pub fn record(&mut self, event: &'static str, delay: Duration, clock: &Clock) {
        let millis = delay.as_millis() as u64;
        if self.threshold_millis == 0 || millis < self.threshold_millis {
            return;
        }
        let unix_seconds = clock.real_now() / 1000;
        let series = self.events.entry(event).or_default();
        series.worst_millis = series.worst_millis.max(millis);
        match series.samples.back_mut() {
            Some(last) if last.unix_seconds == unix_seconds => {
                last.millis = last.millis.max(millis)
            }
            _ => series.samples.push_back(Sample {
                unix_seconds,
                millis,
            }),
        }
        if series.samples.len() > MAX_SAMPLES {
            series.samples.pop_front();
        }
    }

    pub fn all(&self) -> impl ExactSizeIterator<Item = (&'static str, &Series)> {
        self.events.iter().map(|(event, series)| (*event, series))
    }

    pub fn of(&self, event: &[u8]) -> Option<&Series> {
        self.events.get(str::from_utf8(event).ok()?)
    }

    /// Forgets the named events, or all of them if `names` is empty. Returns how many there were.
    pub fn forget(&mut self, names: &[&[u8]]) -> usize {
        let before = self.events.len();
        let is_named = |event: &str| names.is_empty() || names.contains(&event.as_bytes());
        self.events.retain(|event, _| !is_named(event));
        before - self.events.len()
    }
}
