//! The slow log: the latest commands that took long, each cut to a bounded size.

use std::collections::VecDeque;
use std::time::Duration;

use super::secrets::redacted;
use crate::clients::Client;
use crate::clock::Clock;
use crate::config::Config;

const MAX_WORDS: usize = 32;
const MAX_WORD_BYTES: usize = 128;

pub struct Entry {
    pub id: u64,
    pub unix_seconds: i64,
    pub micros: u64,
    pub words: Vec<Vec<u8>>,
    pub client_address: String,
    pub client_name: String,
}

#[derive(Default)]
pub struct SlowLog {
    /// The latest entry comes first.
    entries: VecDeque<Entry>,
    next_id: u64,
}

impl SlowLog {
    /// Adds a command, if it took at least `slowlog-log-slower-than`.
    pub fn record(
        &mut self,
        client: &Client,
        words: &[&[u8]],
        taken: Duration,
        config: &Config,
        clock: &Clock,
    ) {
        let settings = &config.insight;
        let micros = taken.as_micros() as u64;
        if !(0..=micros as i64).contains(&settings.slowlog_log_slower_than) {
            return;
        }
        if settings.slowlog_max_len == 0 {
            return self.clear();
        }
        self.entries.push_front(Entry {
            id: self.next_id,
            unix_seconds: clock.real_now() / 1000,
            micros,
            words: abridged(&redacted(words)),
            client_address: client.endpoints.remote(),
            client_name: client.labels.name.clone(),
        });
        self.entries.truncate(settings.slowlog_max_len);
        self.next_id += 1;
    }

    pub fn entries(&self) -> impl ExactSizeIterator<Item = &Entry> {
        self.entries.iter()
    }

    pub fn clear(&mut self) {
        self.entries.clear();
    }
}

/// Copies the start of a request, with remarks on how much was left out.
fn abridged(words: &[&[u8]]) -> Vec<Vec<u8>> {
    let cut = |word: &&[u8]| match word.split_at_checked(MAX_WORD_BYTES) {
        Some((start, rest @ [_, ..])) => {
            [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => word.to_vec(),
    };
    if words.len() <= MAX_WORDS {
        return words.iter().map(cut).collect();
    }
    let (kept, left_out) = words.split_at(MAX_WORDS - 1);
    let remark = format!("... ({} more arguments)", left_out.len());
    kept.iter().map(cut).chain([remark.into()]).collect()
}
