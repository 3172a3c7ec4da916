//! Running the master's commands, through the same batches and prefetching as a client's.

use std::mem;

use crate::config::OnPropagationError;
use crate::engine::args::Args;
use crate::engine::error::Error;
use crate::engine::pipeline::Batch;
use crate::engine::session::{Session, Slot};
use crate::engine::table::{CommandId, Flags};
use crate::engine::{Engine, Host};
use crate::resp::{MAX_BULK_BYTES, Parsed};

const KEPT_INPUT_BYTES: usize = 1 << 20;

impl Engine {
    /// Applies the whole requests in `input`, and moves them to the history. Those of a transaction stay, as its first
    /// `queued_bytes`, until it has run: if the link breaks first, they are asked for again.
    pub(super) fn apply_stream(
        &mut self,
        slot: Slot,
        input: &mut Vec<u8>,
        queued_bytes: &mut usize,
        host: &mut dyn Host,
    ) -> Result<(), String> {
        let Some(mut session) = self.sessions.check_out(slot) else {
            return Ok(());
        };
        // The master may allow longer strings than this server does.
        let limit = mem::replace(&mut self.config.network.proto_max_bulk_len, MAX_BULK_BYTES);
        let mut batch = Batch::default();
        let mut at = *queued_bytes;
        let mut settled = 0;
        let mut outcome = Ok(());
        while at < input.len() && outcome.is_ok() && !self.stopping {
            self.read_clock();
            match self.parse_batch(&mut batch, &mut session, input, at) {
                Some(Parsed::Incomplete(progress)) if batch.is_empty() => {
                    session.progress = progress;
                    break;
                }
                Some(Parsed::Invalid(error)) if batch.is_empty() => {
                    outcome = Err(format!("Protocol error ({error}) from the master"))
                }
                Some(_) if batch.is_empty() => {
                    outcome = Err("Protocol error (an inline command) from the master".into())
                }
                _ => {}
            }
            let mut ticks = self.ticker.now();
            for (request, words) in batch.iter() {
                self.apply(&mut session, request.command, words, host, &mut ticks);
                at = request.bytes_end;
                if self.stopping {
                    break;
                } else if session.transaction.is_none() {
                    settled = at;
                }
            }
        }
        drop(batch);
        self.config.network.proto_max_bulk_len = limit;
        self.replication.history.append(&input[..settled]);
        self.replication.stream_db = session.db;
        input.drain(..settled);
        input.shrink_to(KEPT_INPUT_BYTES.max(2 * input.len()));
        *queued_bytes = at - settled;
        session.activity.bytes_in += settled as u64;
        session.activity.active_at = self.clock.real_now();
        session.activity.unparsed_bytes = input.len();
        self.sessions.check_in(session);
        outcome
    }

    #[inline(always)]
    fn apply(
        &mut self,
        session: &mut Session,
        id: Option<CommandId>,
        words: &[&[u8]],
        host: &mut dyn Host,
        ticks: &mut u64,
    ) {
        let mark = session.reply.mark();
        match id
            .or_else(|| self.registry.find_logged(words))
            .filter(|&id| self.may_come_from_master(id, words))
        {
            Some(id) => {
                session.activity.last_command = Some(id);
                let is_queued = !self.registry[id].command.flags.contains(Flags::UNQUEUED);
                if let Some(transaction) = session.transaction.as_mut().filter(|_| is_queued) {
                    return transaction.queue(id, words);
                }
                self.show_to_monitors(Some(&session.endpoints), session.db, id, words);
                // The master has said what expired. Until it does, its commands must find what it found.
                self.keyspace.set_replaying(true);
                self.execute(session, id, Args::new(words, None), host, ticks);
                self.keyspace.set_replaying(false);
            }
            None if words.is_empty() => {}
            None => {
                session
                    .transaction
                    .iter_mut()
                    .for_each(|transaction| transaction.is_spoilt = true);
                self.note_divergence(
                    &words[0][..words[0].len().min(64)],
                    &Error::Other("unknown or invalid command"),
                );
            }
        }
        session.reply.truncate(mark);
        if self.is_followed {
            self.end_request(session, host);
        }
    }

    /// A master changes data. It does not administer its replicas, or have them connect elsewhere.
    #[inline]
    fn may_come_from_master(&self, id: CommandId, words: &[&[u8]]) -> bool {
        let command = self.registry[id].command;
        command.accepts(words.len())
            && match command
                .flags
                .intersects(Flags::ADMIN | Flags::SUBSCRIBED | Flags::NO_AUTH)
            {
                true => matches!(command.name, "ping" | "replconf" | "pfdebug"),
                false => command.name != "migrate",
            }
    }

    /// A command that worked on the master has not worked here.
    #[cold]
    pub(in crate::engine) fn note_divergence(&mut self, name: &[u8], error: &Error) {
        self.stats.replication.unexpected_errors += 1;
        let name = name.escape_ascii();
        let error = crate::text::quote(&error.text());
        self.log.warning(format_args!(
            "== CRITICAL == This replica is sending an error to its master: {error} after processing the command '{name}'"
        ));
        // The clients of a writable replica may be the cause, and must not be able to stop it.
        let settings = &self.config.replication;
        if settings.replica_read_only
            && settings.propagation_error_behavior != OnPropagationError::Ignore
        {
            self.fatal = Some(format!(
                "The master's command '{name}' failed, and 'propagation-error-behavior' says to stop"
            ));
            self.stopping = true;
        }
    }
}
