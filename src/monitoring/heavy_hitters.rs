//! Finding the keys with the greatest total weight in a stream, in bounded memory.
//!
//! This is the weighted Misra-Gries summary. Every key is counted exactly until the table is full.
//! Then each key's credit is cut by the median credit, and the keys that have none left are
//! forgotten. A key with more than 2/[`CAPACITY`] of all the weight is never lost for good, however
//! late it turns hot.

use std::cmp::Reverse;

use foldhash::HashMap;

const CAPACITY: usize = 4096;
/// A longer key is known by its start, which bounds the table's memory.
const NAME_BYTES: usize = 1024;

#[derive(Default)]
struct Tally {
    /// The weight since the key last entered the table, which is never more than its true weight.
    weight: u64,
    credit: u64,
}

#[derive(Default)]
pub struct HeavyHitters(HashMap<Box<[u8]>, Tally>);

impl HeavyHitters {
    pub fn add(&mut self, key: &[u8], weight: u64) {
        let name = &key[..key.len().min(NAME_BYTES)];
        if let Some(tally) = self.0.get_mut(name) {
            tally.weight += weight;
            tally.credit += weight;
            return;
        }
        if self.0.len() == CAPACITY {
            self.forget_lighter_half();
        }
        let credit = weight;
        self.0.insert(name.into(), Tally { weight, credit });
    }

    fn forget_lighter_half(&mut self) {
        let mut credits: Vec<_> = self.0.values().map(|tally| tally.credit).collect();
        let (_, &mut median, _) = credits.select_nth_unstable(CAPACITY / 2);
        self.0.retain(|_, tally| {
            tally.credit = tally.credit.saturating_sub(median);
            tally.credit > 0
        });
    }

    /// The `count` heaviest keys with their weights, heaviest first.
    pub fn top(&self, count: usize) -> Vec<(&[u8], u64)> {
        let weights = self.0.iter().map(|(key, tally)| (&key[..], tally.weight));
        let mut top: Vec<_> = weights.collect();
        top.sort_unstable_by_key(|&(key, weight)| (Reverse(weight), key));
        top.truncate(count);
        top
    }
}

#[test]
fn a_key_that_turns_hot_late_is_found_among_many() {
    let mut hitters = HeavyHitters::default();
    for nth in 0..CAPACITY as u32 {
        hitters.add(&nth.to_be_bytes(), 100 + u64::from(nth % 7));
    }
    for nth in 0..200_000u64 {
        hitters.add(&nth.to_be_bytes(), 1);
        if nth % 100 == 0 {
            hitters.add(b"hot", 1);
        }
        assert!(hitters.0.len() <= CAPACITY);
    }
    let [(key, weight)] = hitters.top(1)[..] else {
        panic!("one key was asked for");
    };
    assert_eq!(key, b"hot");
    assert!((1900..=2000).contains(&weight), "{weight}");
}
