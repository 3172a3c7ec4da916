//! The latest commands that were slow, each cut to a bounded size.

use std::collections::VecDeque;

const MAX_WORDS: usize = 32;
const MAX_WORD_BYTES: usize = 128;

pub struct Entry {
    pub id: u64,
    pub unix_seconds: i64,
    pub micros: u64,
    pub words: Vec<Vec<u8>>,
    /// Its address and name.
    pub client: (String, String),
}

#[derive(Default)]
pub struct SlowLog {
    /// The latest first.
    entries: VecDeque<Entry>,
    next_id: u64,
}

impl SlowLog {
    pub fn record(
        &mut self,
        words: &[&[u8]],
        unix_seconds: i64,
        micros: u64,
        client: (String, String),
        max_len: usize,
    ) {
        if max_len == 0 {
            return self.clear();
        }
        let (kept, left_out) = words.split_at(if words.len() > MAX_WORDS {
            MAX_WORDS - 1
        } else {
            words.len()
        });
        let cut = |word: &&[u8]| match word.split_at_checked(MAX_WORD_BYTES) {
            Some((start, rest @ [_, ..])) => {
                [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
            }
            _ => word.to_vec(),
        };
        let remark = (!left_out.is_empty())
            .then(|| format!("... ({} more arguments)", left_out.len()).into());
        let words = kept.iter().map(cut).chain(remark).collect();
        self.entries.push_front(Entry {
            id: self.next_id,
            unix_seconds,
            micros,
            words,
            client,
        });
        self.entries.truncate(max_len);
        self.next_id += 1;
    }

    pub fn entries(&self) -> impl ExactSizeIterator<Item = &Entry> {
        self.entries.iter()
    }

    pub fn clear(&mut self) {
        self.entries.clear();
    }
}
