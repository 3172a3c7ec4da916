//! Parsing a pipeline ahead of running it, so that the cache misses of its keys overlap.
//!
//! Each request's key is prefetched as soon as it is parsed, and parsing the next requests hides the
//! wait. Prefetching is only a hint: everything is decided again when a command runs.

use std::mem;

use smallvec::SmallVec;

use crate::clients::Client;
use crate::collections::table::PREFETCH_WINDOW;
use crate::command::{CommandId, Registry};
use crate::keyspace::Keyspace;
use crate::resp::{self, Limits, Parsed, Words};

/// A batch ends after this many words, so that the next request's words still fit on the stack.
const BATCH_WORDS: usize = 192;

pub struct Request {
    /// `None` if the request is empty, or its command is unknown or renamed.
    pub command: Option<CommandId>,
    /// Where the request's words end in the batch.
    words_end: usize,
    /// Where the request ends in the input.
    pub bytes_end: usize,
}

/// Some consecutive requests. Their words are slices of the input, so nothing is copied.
#[derive(Default)]
pub struct Batch<'a> {
    words: Words<'a>,
    requests: SmallVec<[Request; PREFETCH_WINDOW]>,
}

impl<'a> Batch<'a> {
    #[inline]
    pub fn len(&self) -> usize {
        self.requests.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (&Request, &[&'a [u8]])> {
        let words = &self.words[..];
        let mut end = 0;
        self.requests.iter().map(move |request| {
            let start = mem::replace(&mut end, request.words_end);
            (request, &words[start..end])
        })
    }

    /// Replaces the batch with the requests in `input[at..]`, as far as it has room.
    ///
    /// Returns what stopped it, if that was a request which is incomplete, invalid or needs copying.
    #[inline(never)]
    pub fn fill(
        &mut self,
        input: &'a [u8],
        mut at: usize,
        limits: Limits,
        client: &mut Client,
        registry: &Registry,
        keyspace: &Keyspace,
    ) -> Option<Parsed> {
        let mut progress = mem::take(&mut client.progress);
        let mut lookahead = keyspace.lookahead(client.db);
        let mut has_members = false;
        self.words.clear();
        self.requests.clear();
        let obstacle = loop {
            let words_start = self.words.len();
            let is_full = self.requests.len() == PREFETCH_WINDOW || words_start >= BATCH_WORDS;
            if at == input.len() || is_full {
                break None;
            }
            let progress = mem::take(&mut progress);
            match resp::parse(&input[at..], progress, limits, &mut self.words) {
                Parsed::Request(len) => at += len,
                obstacle => break Some(obstacle),
            }
            let words = &self.words[words_start..];
            let command = registry.find(words);
            if let Some(row) = command.map(|id| &registry[id])
                && let Some(key) = row.key_to_prefetch(words)
            {
                lookahead.key(key);
                if let Some(keys) = row.further_keys_to_prefetch(words) {
                    lookahead.keys(keys);
                }
                has_members |= row.member_to_prefetch(words).is_some();
            }
            self.requests.push(Request {
                command,
                words_end: words_start + words.len(),
                bytes_end: at,
            });
        };
        if self.requests.len() > 1 {
            lookahead.finish_keys();
            if has_members {
                let members = (self.iter())
                    .filter_map(|(it, words)| registry[it.command?].member_to_prefetch(words));
                lookahead.members(members);
            }
        }
        obstacle
    }
}
