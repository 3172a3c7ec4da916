//! The way of a request: it is parsed, admitted, executed, and its changes are published.
//!
//! [`Engine::execute`] is the only way in which a command runs, whether it comes from a client, a
//! script, the master or the AOF.

use std::mem;

use bytes::Bytes;

use super::batch::Batch;
use super::{Context, Engine, Handler, Host, commands};
use crate::acl::Place;
use crate::clients::{Client, ClientHandle, ReplyMode, Role, State};
use crate::command::{
    Args, Call, Caller, CommandId, Error, Flags, Origin, Outcome, OwnedRequest, Scope,
};
use crate::config::OutputLimit;
use crate::monitoring::Sender;
use crate::os::running::running;
use crate::resp::{Limits, Mark, Parsed, ProtocolError};
use crate::text::quote;

/// How much input a client may have waiting before it has authenticated.
const UNAUTHENTICATED_INPUT_BYTES: usize = 1 << 20;

/// What has arrived on a connection and is not yet consumed, apart from the connection's backlog.
#[derive(Clone, Copy)]
pub struct Input<'a> {
    pub bytes: &'a [u8],
    /// The same bytes, if a long value may keep them instead of copying them.
    pub owner: Option<&'a Bytes>,
}

impl Engine {
    /// Runs the whole requests in a client's input, and returns how many bytes they took.
    pub fn feed(&mut self, handle: ClientHandle, input: Input, host: &mut dyn Host) -> usize {
        let consumed = self.with_client(handle, |engine, client| {
            let len = input.bytes.len() + client.activity.backlog_bytes;
            let arrived = (len - client.activity.unparsed_bytes) as u64;
            client.activity.bytes_in += arrived;
            client.activity.unparsed_bytes = len;
            engine.stats.traffic.bytes_in += arrived;
            engine.stats.traffic.reads += 1;
            client.activity.reads += 1;
            engine.limit_input(client, len);
            engine.client_limit().check_request(client, len);
            let consumed = engine.run_input(client, input, host);
            client.activity.unparsed_bytes = len - consumed;
            consumed
        });
        self.client_limit().enforce_after(handle);
        consumed.unwrap_or(0)
    }

    /// Gives a client a turn, in which `work` runs its commands. Gives `None` if there is no such
    /// client, or if it is having a turn already, further up the stack.
    #[inline]
    pub(super) fn with_client<R>(
        &mut self,
        handle: ClientHandle,
        work: impl FnOnce(&mut Self, &mut Client) -> R,
    ) -> Option<R> {
        let mut client = self.clients.check_out(handle)?;
        self.refresh();
        let changes_before = self.store.keyspace.change_count();
        let was_no_touch = self.store.keyspace.set_no_touch(client.no_touch);
        let is_importing = self.is_imported_by(&client);
        let was_replaying = self.store.keyspace.set_replaying(is_importing);
        let result = work(self, &mut client);
        self.store.keyspace.set_replaying(was_replaying);
        self.store.keyspace.set_no_touch(was_no_touch);
        let has_written = self.store.keyspace.change_count() != changes_before;
        // A writer is dropped if its write misses the AOF, so that it never reads a false OK. The
        // master gets no replies.
        if has_written && self.persistence.aof.is_on() && client.role != Role::Master {
            self.clients.note_writer(handle);
        }
        self.clients.check_in(client);
        Some(result)
    }

    #[inline]
    fn run_input(&mut self, client: &mut Client, input: Input, host: &mut dyn Host) -> usize {
        let mut consumed = 0;
        let mut batch = Batch::default();
        while consumed < input.bytes.len() && client.state == State::Open {
            let limits = match client.login.must_authenticate(&self.users) {
                true => Limits::UNAUTHENTICATED,
                false => Limits::new(Origin::Client.max_bulk_bytes(&self.config)),
            };
            let (registry, keyspace) = (&self.registry, &self.store.keyspace);
            let obstacle = batch.fill(input.bytes, consumed, limits, client, registry, keyspace);
            self.read_clock();
            client.activity.active_at = self.clock.real_now();
            // An earlier request in the batch, such as AUTH, may raise the limits. So a request that
            // did not parse counts only once it is next in line.
            match obstacle.filter(|_| batch.is_empty()) {
                Some(Parsed::Incomplete(progress)) => {
                    client.progress = progress;
                    (self.client_limit()).check_request(client, progress.needed_bytes);
                    break;
                }
                Some(Parsed::Invalid(error)) => self.refuse_input(client, error),
                Some(Parsed::Quoted(len, words)) => {
                    let words: Vec<&[u8]> = words.iter().map(Vec::as_slice).collect();
                    client.activity.pipelines.add(1);
                    self.stats.traffic.pipelines.add(1);
                    self.serve_alone(client, self.registry.find(&words), &words, host);
                    consumed += len;
                }
                Some(Parsed::Request(_)) | None => {
                    client.activity.pipelines.add(batch.len());
                    self.stats.traffic.pipelines.add(batch.len());
                    if self.sites.is_some() {
                        self.prefetch_records(client.db, &batch);
                    }
                    let mut ticks = self.clock.ticks();
                    for (request, words) in batch.iter() {
                        let args = Args::new(words, input.owner);
                        self.serve(client, request.command, args, host, &mut ticks);
                        consumed = request.bytes_end;
                        if client.state != State::Open {
                            if client.awaits_disk {
                                self.read_ahead(client, &batch, consumed);
                            }
                            break;
                        }
                    }
                }
            }
        }
        consumed
    }

    #[inline]
    fn limit_input(&mut self, client: &mut Client, len: usize) {
        let limit = match client.login.must_authenticate(&self.users) {
            true => UNAUTHENTICATED_INPUT_BYTES,
            false => self.config.network.client_query_buffer_limit,
        };
        if len + client.queued_bytes() > limit {
            self.log.warning(format_args!(
                "Closing client that reached max query buffer length: id={} addr={}",
                client.id,
                client.endpoints.remote()
            ));
            self.stats.traffic.input_limit_drops += 1;
            client.state = State::Dropped;
        }
    }

    #[cold]
    fn refuse_input(&mut self, client: &mut Client, error: ProtocolError) {
        let id = client.id;
        (self.log).verbose(format_args!(
            "Protocol error ({error}) from client: id={id}"
        ));
        self.fail(
            client,
            &Error::failed(format_args!("Protocol error: {error}")),
        );
        client.state = State::Draining;
    }

    /// Answers one request of a client.
    ///
    /// `ticks` is when the request starts, and becomes when it ended, so that timing a pipeline takes
    /// only one reading for each command.
    #[inline(always)]
    fn serve(
        &mut self,
        client: &mut Client,
        id: Option<CommandId>,
        args: Args,
        host: &mut dyn Host,
        ticks: &mut u64,
    ) {
        let mark = client.reply.mark();
        let limit = client.cap_output(&self.config.network.client_output_buffer_limit);
        client.activity.last_command = id;
        match id {
            Some(id) if self.admit(client, id, args.all(), ticks) => {
                self.execute(Origin::Client, client, id, args, host, ticks);
            }
            Some(_) => {}
            None => self.serve_unlisted(client, args.all(), host, ticks),
        }
        if client.reply_mode != ReplyMode::On {
            self.withhold_reply(client, mark);
        }
        if self.is_observed() {
            self.end_request(client, host);
        }
        if limit.hard_bytes | limit.soft_bytes != 0 {
            self.limit_output(client, limit);
        }
    }

    /// [`serve`](Self::serve) for a request that is in no batch, and so is not worth inlining for.
    #[inline(never)]
    pub(super) fn serve_alone(
        &mut self,
        client: &mut Client,
        id: Option<CommandId>,
        words: &[&[u8]],
        host: &mut dyn Host,
    ) {
        let mut ticks = self.clock.ticks();
        self.serve(client, id, Args::new(words, None), host, &mut ticks);
    }

    /// Serves a request that the registry's index does not have. A renamed command is such a request,
    /// so that renaming costs the other commands nothing.
    #[cold]
    fn serve_unlisted(
        &mut self,
        client: &mut Client,
        words: &[&[u8]],
        host: &mut dyn Host,
        ticks: &mut u64,
    ) {
        if let Some((id, words)) = self.registry.undo_renaming(words) {
            client.activity.last_command = Some(id);
            if self.admit(client, id, &words, ticks) {
                let args = Args::new(&words, None);
                self.execute(Origin::Client, client, id, args, host, ticks);
            }
        } else if words.first().is_some_and(|name| is_http(name)) {
            client.state = State::Dropped;
            self.chores.warn_of_http(client, &self.log);
        } else if !words.is_empty() {
            client.abort_transaction();
            self.fail(client, &self.registry.unknown_command(words));
        }
    }

    /// Runs a command that has been admitted.
    ///
    /// The handler's reply, or its error, is appended to the client's output. The changes that it
    /// made are published, and the call is counted and timed from `ticks`, which then becomes when it
    /// ended. A client's command that must block leaves the client blocked, without a reply.
    ///
    /// This does not end the request, since the command may be part of a transaction or a script.
    #[inline(always)]
    pub(super) fn execute(
        &mut self,
        origin: Origin,
        client: &mut Client,
        id: CommandId,
        mut args: Args,
        host: &mut dyn Host,
        ticks: &mut u64,
    ) {
        let words = args.all();
        if self.registry[id].container.is_some() {
            args.optional();
        }
        let mark = client.reply.mark();
        let db = client.db;
        let changes_before = self.store.keyspace.change_count();
        let was_replaying = (origin.is_replay()).then(|| self.store.keyspace.set_replaying(true));
        // Left to itself, the compiler makes the closure a call, which adds 4% to a SET's instructions.
        let outcome = running(
            words,
            #[inline(always)]
            || self.call_handler(self.handlers[id.index()], origin, client, id, args, host),
        );
        if let Some(was_replaying) = was_replaying {
            self.store.keyspace.set_replaying(was_replaying);
        }
        if let Err(error) = outcome {
            client.reply.truncate(mark);
            self.block_or_fail(origin, client, id, words, error);
        }
        if self.is_observed() {
            let has_changed = self.store.keyspace.change_count() != changes_before;
            self.publish(origin, client, id, db, words, has_changed);
            if self.store.keyspace.tier().is_some() {
                self.settle_cold_values(origin, client, id, words, mark);
            }
        }
        // A command that blocks is counted once, when it ends. A load is not counted at all.
        if origin != Origin::Aof {
            let started = mem::replace(ticks, self.clock.ticks());
            if client.state != State::Blocked {
                let taken = ticks.saturating_sub(started);
                self.count_call(client, id, taken);
                if taken >= self.noted_ticks {
                    self.note_call(origin, client, id, words, taken, mark);
                }
            }
        }
    }

    #[inline(always)]
    pub(super) fn call_handler(
        &mut self,
        handler: Handler,
        origin: Origin,
        client: &mut Client,
        id: CommandId,
        args: Args,
        host: &mut dyn Host,
    ) -> Outcome {
        match handler {
            Handler::Data(handler) => handler(&mut Call {
                args,
                db: self.store.keyspace.db(client.db),
                reply: &mut client.reply,
                config: &self.config,
                rewrite: &mut self.store.journal.rewrite,
                origin,
            }),
            Handler::Server(handler) => {
                let outcome = handler(&mut Context {
                    args,
                    origin,
                    client,
                    engine: self,
                    host,
                });
                if !self.registry[id].command.flags.contains(Flags::FAST) {
                    self.refresh();
                }
                outcome
            }
            Handler::ForCaller(handler) if self.is_scattered(id, origin, client) => {
                self.call_scattered(handler, origin, client, args.all(), host)
            }
            Handler::ForCaller(handler) => {
                self.call_for_caller(handler, origin, client, args, Scope::Whole)
            }
            Handler::Settings(handler) => handler(args.all(), &mut self.config, &mut client.reply),
            Handler::Help => commands::help(&self.registry, args.all(), &mut client.reply),
            Handler::AtSite => self.call_at_site(origin, client, id, args.all(), host),
        }
    }

    /// Were this a real call, `args` would need an address. Every other command would then copy them
    /// from the stack just after they were stored there, which stalls the CPU.
    #[inline(always)]
    pub(super) fn call_for_caller(
        &mut self,
        handler: fn(&mut Call, Caller) -> Outcome,
        origin: Origin,
        client: &mut Client,
        args: Args,
        scope: Scope,
    ) -> Outcome {
        let user = client.login.user();
        let remote = client.shard_call.as_deref();
        let waiter = self.store.waiters.of(client.handle);
        let caller = Caller {
            may_read: &|key| {
                user.is_none_or(|it| it.may_read(key)) && remote.is_none_or(|it| it.may_read(key))
            },
            may_read_all: user.is_none_or(|it| it.may_read_all())
                && remote.is_none_or(|it| it.may_read_all()),
            may_write: &|key| {
                user.is_none_or(|it| it.may_write(key)) && remote.is_none_or(|it| it.may_write(key))
            },
            user: user.map_or(&[], |user| user.name()),
            may_block: origin == Origin::Client && !self.in_transaction,
            wait: waiter.map(|waiter| &waiter.wait),
            scope,
        };
        let mut call = Call {
            args,
            db: self.store.keyspace.db(client.db),
            reply: &mut client.reply,
            config: &self.config,
            rewrite: &mut self.store.journal.rewrite,
            origin,
        };
        handler(&mut call, caller)
    }

    /// Runs a request that was admitted some time ago, unless its user has since lost the right.
    pub(super) fn execute_deferred(
        &mut self,
        origin: Origin,
        client: &mut Client,
        request: &OwnedRequest,
        place: Place,
        host: &mut dyn Host,
        ticks: &mut u64,
    ) {
        let words = request.borrowed();
        if let Err(error) = self.authorize(client, request.id, &words, place) {
            self.stats.commands[request.id.index()].rejected += 1;
            return self.fail(client, &error);
        }
        if place == Place::Exec {
            self.show_to_monitors(Sender::Client(client), request.id, &words);
        }
        let args = Args::new(&words, None);
        self.execute(origin, client, request.id, args, host, ticks);
    }

    /// Deals with a handler that gave no reply, because it failed or has nothing to answer with yet.
    #[cold]
    pub(super) fn block_or_fail(
        &mut self,
        origin: Origin,
        client: &mut Client,
        id: CommandId,
        words: &[&[u8]],
        error: Error,
    ) {
        let unreadable = self.store.keyspace.take_unreadable();
        let error = unreadable.map_or(error, Error::failed);
        let cannot_block = self.in_transaction || origin == Origin::Master;
        match error {
            Error::WouldBlock(wait) if cannot_block && wait.wants_one_item => client.reply.null(),
            Error::WouldBlock(_) if cannot_block => client.reply.null_array(),
            Error::WouldBlock(wait) if origin == Origin::Client => {
                self.block(client, id, words, *wait);
            }
            error if origin == Origin::Aof => client.reply.error(&error.text()),
            error => {
                self.stats.commands[id.index()].failed += 1;
                self.fail(client, &error);
                if origin == Origin::Master && client.role == Role::Master {
                    self.note_divergence(self.registry[id].full_name().as_bytes(), &error);
                }
            }
        }
    }

    #[cold]
    pub(super) fn fail(&mut self, client: &mut Client, error: &Error) {
        let text = error.text();
        self.stats.count_error(&text);
        client.reply.error(&text);
    }

    /// Whether commands have side effects to publish. On a server that nobody observes, this one test
    /// stands for all of them.
    #[inline(always)]
    pub(super) fn is_observed(&self) -> bool {
        self.store.is_observed() | self.gate.has_observers
    }

    /// Brings about the side effects of a command that has run in database `db`.
    #[inline(never)]
    fn publish(
        &mut self,
        origin: Origin,
        client: &Client,
        id: CommandId,
        db: usize,
        words: &[&[u8]],
        has_changed: bool,
    ) {
        let command = self.registry[id].command;
        let store = &mut self.store;
        store.publish_changes(Some(client.id), &mut self.clients);
        if store.journal.is_on() {
            // EXEC and DEBUG change the data too, but only through other commands or by loading it.
            let is_write = command
                .flags
                .intersects(Flags::WRITE | Flags::MAY_REPLICATE);
            let is_journalled = has_changed
                && is_write
                && match origin {
                    // A site journals its effects in place of its commands.
                    Origin::Client | Origin::Script => self.sites.is_none(),
                    Origin::Master => true,
                    Origin::Aof => false,
                };
            if store.journal.export.is_some()
                && is_journalled
                && let Some(key) = command.keys_in(words).next()
            {
                store.journal.export_command(key, words);
            }
            store.journal.add_command(db, words, is_journalled);
            // SCAN and its like can find very many keys expired, whose deletions need no transaction.
            if !has_changed
                && !self.in_transaction
                && matches!(self.handlers[id.index()], Handler::Data(_))
                && command.key_specs().next().is_none()
            {
                store.journal.end_unwrapped();
            }
        }
        if has_changed && self.replication.is_replica() && !origin.is_replay() {
            for key in command.keys_in(words) {
                (self.replication.local_keys).note_write(db, key, &mut store.keyspace);
            }
        }
        // What a read-only script reads is tracked through the commands that it calls.
        let is_read = command.flags & (Flags::READONLY | Flags::RUNS_SCRIPT) == Flags::READONLY;
        if is_read && store.tracking.wants_reads_of(client.id) {
            for key in command.keys_in(words) {
                store.tracking.remember(client.id, key);
            }
        }
    }

    #[inline(always)]
    fn count_call(&mut self, client: &mut Client, id: CommandId, ticks: u64) {
        let stats = &mut self.stats.commands[id.index()];
        stats.calls += 1;
        stats.ticks += ticks;
        client.activity.commands += 1;
        if self.config.insight.latency_tracking {
            stats.times.record(ticks);
        }
    }

    #[inline]
    pub(super) fn show_to_monitors(&mut self, sender: Sender, id: CommandId, words: &[&[u8]]) {
        if !self.monitors.is_empty() {
            let command = self.registry[id].command;
            (self.monitors).show(sender, command, words, &self.clock, &mut self.clients);
        }
    }

    /// Does what may happen only between two requests, and so never within a transaction.
    #[inline(never)]
    pub(super) fn end_request(&mut self, client: &mut Client, host: &mut dyn Host) {
        if let Some(cluster) = &mut self.cluster {
            cluster.read_meter(client, &self.clock, &mut self.stats);
        }
        // While a script is busy, the journal's open unit is the script's and not this client's.
        if self.scripts.busy.is_none() {
            self.end_journal_unit(client);
        }
        self.spend_caching_choice(client);
        self.clients.note_address(client);
        let max_keys = self.config.notifications.tracking_table_max_keys;
        self.store
            .tracking
            .shrink_towards(max_keys, &mut self.clients);
        if self.store.waiters.has_ready() {
            self.wake_waiters(host);
        }
        self.clients.deliver_held(client);
    }

    /// Ends a request in the journal, and notes where the client's writes now end, for WAIT.
    #[inline]
    pub(super) fn end_journal_unit(&mut self, client: &mut Client) {
        let journal = &mut self.store.journal;
        if journal.aof.end_unit() {
            client.written.batch = self.persistence.aof.batches() + 1;
        }
        if journal.replicas.end_unit() {
            client.written.offset = self.replication.offset(journal);
        }
    }

    /// The choice of CLIENT CACHING lasts until the next command or transaction has been answered.
    pub(super) fn spend_caching_choice(&mut self, client: &Client) {
        let Some(tracker) = self.store.tracking.of_mut(client.id) else {
            return;
        };
        let keeps_choice = |id| (self.registry[id].command.flags).contains(Flags::KEEPS_CACHING);
        let is_answered = client.state != State::Blocked && client.transaction.is_none();
        if is_answered && !client.activity.last_command.is_some_and(keeps_choice) {
            tracker.has_opted = false;
        }
    }

    /// Takes back the reply that starts at `mark`, from a client whose replies are off.
    #[inline(never)]
    fn withhold_reply(&mut self, client: &mut Client, mark: Mark) {
        if client.reply_mode == ReplyMode::Forbidden
            && let reply @ [kind, ..] = client.reply.since(mark)
        {
            if *kind == b'-' {
                self.log.warning(format_args!(
                    "== CRITICAL == This master is sending an error to its replica: {}",
                    quote(reply)
                ));
            }
            let name = match client.activity.last_command {
                Some(id) => self.registry[id].full_name(),
                None => "<unknown>".into(),
            };
            self.log.warning(format_args!(
                "Replica generated a reply to command '{name}', disconnecting it: id={}",
                client.id
            ));
            client.state = State::Dropped;
        }
        client.apply_reply_mode(mark);
    }

    /// Drops a client whose output has passed `limit`. That is the limit which its request began
    /// under, so a reply that was cut short at the ceiling is always past it.
    #[inline(never)]
    pub(super) fn limit_output(&mut self, client: &mut Client, limit: OutputLimit) {
        client.reply.set_ceiling(None);
        if client.exceeds(limit, self.clock.real_now()) {
            self.stats.note_output_limit(client.id, &self.log);
            client.state = State::Dropped;
        }
    }
}

/// Whether the first word of a line gives it away as part of an HTTP request.
fn is_http(word: &[u8]) -> bool {
    word.eq_ignore_ascii_case(b"post") || word.eq_ignore_ascii_case(b"host:")
}
