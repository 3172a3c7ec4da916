//! Times when the loop was held up, by what held it.

use std::collections::{BTreeMap, VecDeque};

const MAX_SAMPLES: usize = 160;

#[derive(Clone, Copy)]
pub struct Sample {
    pub unix_seconds: i64,
    pub millis: u64,
}

#[derive(Default)]
pub struct Series {
    /// The worst of each second that had any, oldest first. Never empty.
    pub samples: VecDeque<Sample>,
    pub worst_millis: u64,
}

#[derive(Default)]
pub struct Delays(BTreeMap<&'static str, Series>);

impl Delays {
    pub fn record(&mut self, event: &'static str, unix_seconds: i64, millis: u64) {
        let Series {
            samples,
            worst_millis,
        } = self.0.entry(event).or_default();
        let earlier = samples.pop_back_if(|last| last.unix_seconds == unix_seconds);
        samples.push_back(Sample {
            unix_seconds,
            millis: millis.max(earlier.map_or(0, |sample| sample.millis)),
        });
        samples.drain(..samples.len().saturating_sub(MAX_SAMPLES));
        *worst_millis = millis.max(*worst_millis);
    }

    pub fn all(&self) -> impl ExactSizeIterator<Item = (&'static str, &Series)> {
        self.0.iter().map(|(event, series)| (*event, series))
    }

    pub fn of(&self, event: &[u8]) -> Option<&Series> {
        self.0.get(str::from_utf8(event).ok()?)
    }

    /// Forgets the named events, or all if none is. Returns how many there were.
    pub fn forget(&mut self, events: &[&[u8]]) -> usize {
        self.0
            .extract_if(.., |event, _| {
                events.is_empty() || events.contains(&event.as_bytes())
            })
            .count()
    }
}
