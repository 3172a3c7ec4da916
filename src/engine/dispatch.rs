//! The way of one command: admit it, run its handler, and publish what it changed.

use super::access::Place;
use super::args::Args;
use super::call::{Call, Context};
use super::error::{Error, Outcome};
use super::session::{ReplyMode, Role, Session, State, Stored};
use super::table::{CommandId, Flags, Handler, Row};
use super::{Engine, Host};
use crate::config::OutputLimit;
use crate::os::running::running;
use crate::resp::Mark;
use crate::text::quote;

impl Engine {
    /// Answers one request of a client. `ticks` is when it starts, and becomes when it ended, so
    /// that timing a pipeline takes one reading for each command.
    #[inline(always)]
    pub(super) fn serve(
        &mut self,
        session: &mut Session,
        id: Option<CommandId>,
        args: Args,
        host: &mut dyn Host,
        ticks: &mut u64,
    ) {
        let mark = session.reply.mark();
        let limit = session.cap_output(&self.config.network.client_output_buffer_limit);
        session.activity.last_command = id;
        match id {
            Some(id) if self.admit(session, id, args.all(), ticks) => {
                self.execute(session, id, args, host, ticks)
            }
            Some(_) => {}
            None => self.serve_unlisted(session, args.all(), host, ticks),
        }
        if session.reply_mode != ReplyMode::On {
            self.withhold_reply(session, mark);
        }
        if self.is_followed {
            self.end_request(session, host);
        }
        if limit.hard_bytes | limit.soft_bytes != 0 {
            self.limit_output(session, limit);
        }
    }

    /// `limit` is the one that the request began under, so a reply that was cut short is always past it.
    #[inline(never)]
    pub(super) fn limit_output(&mut self, session: &mut Session, limit: OutputLimit) {
        session.reply.set_ceiling(None);
        if session.exceeds(limit, self.clock.real_now()) {
            self.note_output_limit(session.id);
            session.state = State::Dropped;
        }
    }

    #[inline(never)]
    fn withhold_reply(&mut self, session: &mut Session, mark: Mark) {
        if let (ReplyMode::Forbidden, reply @ [kind, ..]) =
            (session.reply_mode, session.reply.since(mark))
        {
            let name = session
                .activity
                .last_command
                .map_or("<unknown>".into(), |id| self.registry[id].full_name());
            if *kind == b'-' {
                self.log.warning(format_args!(
                    "== CRITICAL == This master is sending an error to its replica: {}",
                    quote(reply)
                ));
            }
            self.log.warning(format_args!(
                "Replica generated a reply to command '{name}', disconnecting it: id={}",
                session.id
            ));
            session.state = State::Dropped;
        }
        session.apply_reply_mode(mark);
    }

    /// Runs a command that was admitted, by itself or as part of a transaction.
    #[inline(always)]
    pub(super) fn execute(
        &mut self,
        session: &mut Session,
        id: CommandId,
        mut args: Args,
        host: &mut dyn Host,
        ticks: &mut u64,
    ) {
        let Row {
            command, container, ..
        } = self.registry[id];
        if container.is_some() {
            args.optional();
        }
        let mark = session.reply.mark();
        let db = session.db;
        let changes_before = self.keyspace.change_count();
        if let Err(error) = running(args.all(), || {
            self.run(command.handler, args, session, host)
        }) {
            session.reply.truncate(mark);
            self.settle(session, id, args.all(), error);
        }
        if self.is_followed {
            self.publish(
                session,
                id,
                db,
                args.all(),
                self.keyspace.change_count() != changes_before,
            );
        }
        let started = std::mem::replace(ticks, self.ticker.now());
        let stats = &mut self.stats.commands[id.index()];
        let taken = ticks.saturating_sub(started);
        // A command that waits counts once, when it ends.
        if session.state != State::Waiting {
            stats.calls += 1;
            stats.ticks += taken;
            session.activity.commands += 1;
            if self.config.insight.latency_tracking {
                stats.times.record(taken);
            }
            if taken >= self.insight.slow_ticks {
                self.note_slow(session, id, args.all(), taken);
            }
        }
    }

    /// Runs a request that was admitted some time ago, unless its user has lost the right since.
    pub(super) fn execute_stored(
        &mut self,
        session: &mut Session,
        request: &Stored,
        place: Place,
        host: &mut dyn Host,
        ticks: &mut u64,
    ) {
        let words = request.borrowed();
        if let Err(error) = self.authorize(session, request.id, &words, place) {
            self.stats.commands[request.id.index()].rejected += 1;
            return self.fail(session, &error);
        }
        if place == Place::Exec {
            self.show_to_monitors(Some(&session.endpoints), session.db, request.id, &words);
        }
        self.execute(session, request.id, Args::new(&words, None), host, ticks);
    }

    #[inline(always)]
    pub(super) fn run(
        &mut self,
        handler: Handler,
        args: Args,
        session: &mut Session,
        host: &mut dyn Host,
    ) -> Outcome {
        match handler {
            Handler::Data(handler) => handler(&mut Call {
                args,
                db: self.keyspace.db(session.db),
                reply: &mut session.reply,
                config: &self.config,
                rewrite: &mut self.journal.rewrite,
                is_in_script: self.scripts.is_running(),
            }),
            Handler::Server(handler) => handler(&mut Context {
                args,
                session,
                engine: self,
                host,
            }),
        }
    }

    /// Deals with a handler that gave no reply: it failed, or has to wait.
    #[cold]
    fn settle(&mut self, session: &mut Session, id: CommandId, words: &[&[u8]], error: Error) {
        let cannot_wait = self.in_transaction || session.role == Role::Master;
        match error {
            Error::WouldBlock(wait) if cannot_wait && wait.wants_one_item => session.reply.null(),
            Error::WouldBlock(_) if cannot_wait => session.reply.null_array(),
            Error::WouldBlock(wait) => {
                session.state = State::Waiting;
                self.followers
                    .waiters
                    .add(session.slot, session.db, Stored::new(id, words), *wait);
                self.refresh_followers();
            }
            error => {
                self.stats.commands[id.index()].failed += 1;
                self.fail(session, &error);
                if session.role == Role::Master {
                    self.note_divergence(self.registry[id].full_name().as_bytes(), &error);
                }
            }
        }
    }

    /// The side effects of one command.
    #[inline(never)]
    fn publish(
        &mut self,
        session: &Session,
        id: CommandId,
        db: usize,
        words: &[&[u8]],
        changed: bool,
    ) {
        let command = self.registry[id].command;
        self.publish_changes(Some(session.id));
        if self.journal.is_on() {
            // EXEC and DEBUG change the data too, but only through other commands or by loading it.
            self.journal.command(
                db,
                words,
                changed
                    && command
                        .flags
                        .intersects(Flags::WRITE | Flags::MAY_REPLICATE),
            );
            // What a walk over the keys found expired may be a lot, and needs no transaction.
            if !changed
                && !self.in_transaction
                && matches!(command.handler, Handler::Data(_))
                && command.key_specs().next().is_none()
            {
                self.journal.end_independent();
            }
        }
        if changed && self.is_replica() && session.role != Role::Master {
            self.note_local_write(db, command, words);
        }
        let tracking = &mut self.followers.tracking;
        // What a script reads is tracked through its commands.
        if command.flags & (Flags::READONLY | Flags::NOSCRIPT) == Flags::READONLY
            && tracking.wants_reads_of(session.id)
        {
            command
                .find_keys(words)
                .into_iter()
                .flatten()
                .for_each(|(index, _)| tracking.remember(session.id, words[index]));
        }
    }

    /// What may happen only between requests, and so never within a transaction.
    #[inline(never)]
    pub(super) fn end_request(&mut self, session: &mut Session, host: &mut dyn Host) {
        self.read_meter(session);
        if self.scripts.busy().is_none() {
            self.end_unit(session);
        }
        self.spend_caching_choice(session);
        self.sessions.note_address(session);
        self.followers.tracking.shrink_to(
            self.config.notifications.tracking_table_max_keys,
            &mut self.sessions,
        );
        self.wake_waiters(host);
        self.sessions.deliver_held(session);
    }

    /// CLIENT CACHING lasts until the next command or transaction has been answered.
    pub(super) fn spend_caching_choice(&mut self, session: &Session) {
        if let Some(tracker) = self.followers.tracking.of_mut(session.id) {
            let is_client = |id| {
                self.registry[id]
                    .container
                    .is_some_and(|container| container.name == "client")
            };
            tracker.has_opted &= session.state == State::Waiting
                || session.transaction.is_some()
                || session.activity.last_command.is_some_and(is_client);
        }
    }

    #[cold]
    pub(super) fn fail(&mut self, session: &mut Session, error: &Error) {
        let text = error.text();
        self.stats.count_error(&text);
        session.reply.error(&text);
    }
}
