//! Turns a connection's input into commands: parses a batch ahead, prefetches its keys so that
//! their cache misses overlap, and then runs it in order.

use std::mem;

use bytes::Bytes;
use smallvec::SmallVec;

use super::args::Args;
use super::error::Error;
use super::session::{Session, Slot, State};
use super::table::CommandId;
use super::{Engine, Host};
use crate::collections::table::PREFETCH_WINDOW;
use crate::resp::{self, Limits, Parsed, ProtocolError, Words};

/// A batch ends after this many words, so that the next request still fits on the stack.
const BATCH_WORDS: usize = 192;
const UNAUTHENTICATED_INPUT_BYTES: usize = 1 << 20;

/// All that has arrived on a connection and is not yet consumed.
#[derive(Clone, Copy)]
pub struct Input<'a> {
    pub bytes: &'a [u8],
    /// The same bytes, if a long value may keep them instead of copying.
    pub owner: Option<&'a Bytes>,
}

pub(super) struct Request {
    pub command: Option<CommandId>,
    /// Where its words end in the batch, and its bytes in the input.
    words_end: usize,
    pub bytes_end: usize,
}

#[derive(Default)]
pub(super) struct Batch<'a> {
    words: Words<'a>,
    requests: SmallVec<[Request; PREFETCH_WINDOW]>,
}

impl<'a> Batch<'a> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (&Request, &[&'a [u8]])> {
        let words = &self.words[..];
        let mut start = 0;
        self.requests.iter().map(move |request| {
            (
                request,
                &words[mem::replace(&mut start, request.words_end)..request.words_end],
            )
        })
    }
}

impl Engine {
    /// Runs the whole requests in `input`, and returns how many bytes they took.
    pub fn feed(&mut self, slot: Slot, input: Input, host: &mut dyn Host) -> usize {
        let Some(mut session) = self.sessions.check_out(slot) else {
            return 0;
        };
        let arrived = (input.bytes.len() - session.activity.unparsed_bytes) as u64;
        session.activity.bytes_in += arrived;
        self.stats.traffic.bytes_in += arrived;
        self.stats.traffic.reads += 1;
        session.activity.unparsed_bytes = input.bytes.len();
        self.limit_input(&mut session, input.bytes.len());
        self.limit_request_memory(&mut session, input.bytes.len());
        let was_unnoticed = self.keyspace.set_unnoticed(session.leaves_no_trace);

        let mut consumed = 0;
        let changes_before = self.keyspace.change_count();
        let mut batch = Batch::default();
        while consumed < input.bytes.len() && session.state == State::Open {
            self.read_clock();
            session.activity.active_at = self.clock.real_now();
            let obstacle = self.parse_batch(&mut batch, &mut session, input.bytes, consumed);
            // Limits depend on what ran before, so an obstacle counts only once it is next in line.
            match obstacle.filter(|_| batch.is_empty()) {
                Some(Parsed::Incomplete(progress)) => {
                    session.progress = progress;
                    self.limit_request_memory(&mut session, progress.needed_bytes);
                    break;
                }
                Some(Parsed::Invalid(error)) => self.refuse_input(&mut session, error),
                Some(Parsed::Quoted(len, words)) => {
                    let words: Vec<&[u8]> = words.iter().map(Vec::as_slice).collect();
                    let mut ticks = self.ticker.now();
                    self.serve(
                        &mut session,
                        self.registry.find(&words),
                        Args::new(&words, None),
                        host,
                        &mut ticks,
                    );
                    consumed += len;
                }
                Some(Parsed::Request(_)) | None => {
                    consumed = self.run_batch(&batch, &mut session, input, host)
                }
            }
        }
        session.activity.unparsed_bytes = input.bytes.len() - consumed;
        self.keyspace.set_unnoticed(was_unnoticed);
        self.finish_with(session, changes_before);
        consumed
    }

    /// Puts back a session that has run commands since the keyspace counted `changes_before`.
    #[inline]
    pub(super) fn finish_with(&mut self, session: Box<Session>, changes_before: u64) {
        if self.persistence.log.is_on() && self.keyspace.change_count() != changes_before {
            self.writers.push(session.slot);
        }
        self.sessions.check_in(session);
    }

    /// Fills the batch from `input[at..]`, and returns what stopped it if that was not its size.
    /// Keys are prefetched on the way, so that parsing hides the wait for them.
    #[inline(never)]
    pub(super) fn parse_batch<'a>(
        &self,
        batch: &mut Batch<'a>,
        session: &mut Session,
        input: &'a [u8],
        mut at: usize,
    ) -> Option<Parsed> {
        let limits = match self.must_authenticate(session) {
            true => Limits::UNAUTHENTICATED,
            false => Limits::new(self.config.network.proto_max_bulk_len),
        };
        let mut progress = mem::take(&mut session.progress);
        let mut lookahead = self.keyspace.lookahead(session.db);
        let mut has_members = false;
        batch.words.clear();
        batch.requests.clear();
        let obstacle = loop {
            let words_start = batch.words.len();
            if at == input.len()
                || batch.requests.len() == PREFETCH_WINDOW
                || words_start >= BATCH_WORDS
            {
                break None;
            }
            match resp::parse(
                &input[at..],
                mem::take(&mut progress),
                limits,
                &mut batch.words,
            ) {
                Parsed::Request(len) => at += len,
                obstacle => break Some(obstacle),
            }
            let words = &batch.words[words_start..];
            let command = self.registry.find(words);
            if let Some(row) = command.map(|id| &self.registry[id])
                && let Some(key) = row.key_to_prefetch(words)
            {
                lookahead.key(key);
                if let Some(keys) = row.further_keys_to_prefetch(words) {
                    lookahead.keys(keys);
                }
                has_members |= row.member_to_prefetch(words).is_some();
            }
            batch.requests.push(Request {
                command,
                words_end: words_start + words.len(),
                bytes_end: at,
            });
        };
        if batch.requests.len() > 1 {
            lookahead.finish_keys();
            if has_members {
                let members = batch.iter();
                lookahead.members(members.filter_map(|(request, words)| {
                    self.registry[request.command?].member_to_prefetch(words)
                }));
            }
        }
        obstacle
    }

    /// Returns the end of the last request that ran.
    #[inline]
    fn run_batch(
        &mut self,
        batch: &Batch,
        session: &mut Session,
        input: Input,
        host: &mut dyn Host,
    ) -> usize {
        let mut consumed = 0;
        let mut ticks = self.ticker.now();
        for (request, words) in batch.iter() {
            self.serve(
                session,
                request.command,
                Args::new(words, input.owner),
                host,
                &mut ticks,
            );
            consumed = request.bytes_end;
            if session.state != State::Open {
                break;
            }
        }
        consumed
    }

    #[inline]
    fn limit_input(&mut self, session: &mut Session, len: usize) {
        let limit = match self.must_authenticate(session) {
            true => UNAUTHENTICATED_INPUT_BYTES,
            false => self.config.network.client_query_buffer_limit,
        };
        if len
            + session
                .transaction
                .as_ref()
                .map_or(0, |transaction| transaction.bytes)
            > limit
        {
            let id = session.id;
            let address = session.endpoints.remote();
            self.log.warning(format_args!(
                "Closing client that reached max query buffer length: id={id} addr={address}"
            ));
            self.stats.traffic.input_limit_drops += 1;
            session.state = State::Dropped;
        }
    }

    #[cold]
    fn refuse_input(&mut self, session: &mut Session, error: ProtocolError) {
        self.log.verbose(format_args!(
            "Protocol error ({error}) from client: id={}",
            session.id
        ));
        self.fail(
            session,
            &Error::Quoting(format!("ERR Protocol error: {error}").into()),
        );
        session.state = State::Draining;
    }
}
