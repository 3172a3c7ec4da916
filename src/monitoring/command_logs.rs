//! The command logs: the latest commands that were slow, or had a large request or reply, each cut
//! to a bounded size. SLOWLOG shows the first, and COMMANDLOG any of them.

use std::collections::VecDeque;

use super::secrets::redacted;
use crate::clients::Client;
use crate::clock::Clock;
use crate::config::{Config, Insight};

#[derive(Clone, Copy)]
pub enum LogKind {
    Slow,
    LargeRequest,
    LargeReply,
}

impl LogKind {
    /// The amount from which a command is logged, which is negative for never, and how many are kept.
    fn limits(self, settings: &Insight) -> (i64, usize) {
        match self {
            Self::Slow => (settings.slowlog_log_slower_than, settings.slowlog_max_len),
            Self::LargeRequest => (
                settings.commandlog_request_larger_than,
                settings.commandlog_large_request_max_len,
            ),
            Self::LargeReply => (
                settings.commandlog_reply_larger_than,
                settings.commandlog_large_reply_max_len,
            ),
        }
    }
}

pub struct Entry {
    pub id: u64,
    pub unix_seconds: i64,
    /// Microseconds in the slow log, and bytes in the others.
    pub amount: u64,
    pub words: Vec<Vec<u8>>,
    pub client_address: String,
    pub client_name: String,
}

#[derive(Default)]
struct CommandLog {
    /// The latest entry comes first.
    entries: VecDeque<Entry>,
    next_id: u64,
}

/// One log of each [`LogKind`].
#[derive(Default)]
pub struct CommandLogs([CommandLog; 3]);

impl CommandLogs {
    /// Adds a command if `amount` reaches the log's threshold, and returns whether it does.
    pub fn record(
        &mut self,
        kind: LogKind,
        amount: u64,
        client: &Client,
        words: &[&[u8]],
        config: &Config,
        clock: &Clock,
    ) -> bool {
        let (threshold, max_len) = kind.limits(&config.insight);
        if !(0..=amount as i64).contains(&threshold) {
            return false;
        }
        let log = &mut self.0[kind as usize];
        if max_len > 0 {
            log.entries.push_front(Entry {
                id: log.next_id,
                unix_seconds: clock.real_now() / 1000,
                amount,
                words: abridged(&redacted(words), &config.insight),
                client_address: client.endpoints.remote(),
                client_name: client.labels.name.clone(),
            });
            log.next_id += 1;
        }
        log.entries.truncate(max_len);
        true
    }

    pub fn entries(&self, kind: LogKind) -> impl ExactSizeIterator<Item = &Entry> {
        self.0[kind as usize].entries.iter()
    }

    pub fn clear(&mut self, kind: LogKind) {
        self.0[kind as usize].entries.clear();
    }
}

/// Copies the start of a request, with remarks on how much was left out.
fn abridged(words: &[&[u8]], settings: &Insight) -> Vec<Vec<u8>> {
    let max_words = settings.slowlog_entry_max_argc;
    let cut = |word: &&[u8]| match word.split_at_checked(settings.slowlog_entry_max_string_len) {
        Some((start, rest @ [_, ..])) => {
            [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => word.to_vec(),
    };
    if words.len() <= max_words {
        return words.iter().map(cut).collect();
    }
    let (kept, left_out) = words.split_at(max_words - 1);
    let remark = format!("... ({} more arguments)", left_out.len());
    kept.iter().map(cut).chain([remark.into()]).collect()
}
