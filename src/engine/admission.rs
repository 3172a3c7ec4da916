//! Whether a command may run now.
//!
//! A client's command may be refused for many reasons, which are checked in Redis's order, since
//! clients can tell which error wins. Usually none of them is in play. The [`Gate`] sums up those
//! that are, so that the usual answer costs a few predictable tests.
//!
//! Commands from the master and the AOF were admitted when they first ran. They are only checked for
//! being the kind of command that can come from there.

use super::tiering::USES_VALUES;
use super::{Engine, Handler};
use crate::acl::{self, Denied, Place};
use crate::clients::{Asking, Client, Role};
use crate::cluster::mode::{Router, spans_slots};
use crate::command::{CommandId, Databases, Error, Flags, Origin, Outcome, OwnedRequest, Spec};
use crate::config::{Allowed, Primary};
use crate::lua::ScriptFlags;
use crate::monitoring::Sender;
use crate::scripting::Rights;

/// What the request path must look out for, in the server's present state.
#[derive(Clone, Copy)]
pub(super) struct Gate {
    /// A command with any of these flags gets the full checks.
    checked: Flags,
    /// In a cluster every command is checked, since it must be routed. A command with none of these
    /// flags needs nothing else.
    checked_beyond_routing: Flags,
    /// Something besides the store's observers must see the end of each request.
    pub has_observers: bool,
}

impl Gate {
    pub const SHUT: Self = Self {
        checked: Flags::ANY,
        checked_beyond_routing: Flags::ANY,
        has_observers: true,
    };

    /// Whether this gate stops everything that `other` does.
    fn covers(self, other: Self) -> bool {
        let covers = |own: Flags, other| own.contains(Flags::ANY) || own.contains(other);
        covers(self.checked, other.checked)
            && covers(self.checked_beyond_routing, other.checked_beyond_routing)
            && (self.has_observers || !other.has_observers)
    }
}

impl Engine {
    pub(super) fn compute_gate(&self) -> Gate {
        let config = &self.config;
        let is_metered =
            self.cluster.is_some() && config.cluster.cluster_slot_stats_enabled.meters_requests();
        let mut checked = Flags::PROTECTED;
        if self.must_stand_still()
            || self.persistence.refuses_writes(config)
            || self.replication.is_too_stale(&config.replication)
            || self.scripts.busy.is_some()
            || !self.monitors.is_empty()
            || is_metered
        {
            checked |= Flags::ANY;
        }
        if config.memory.maxmemory != 0 {
            checked |= Flags::DENYOOM | Flags::RUNS_SCRIPT;
        }
        let has_tier = self.store.keyspace.tier().is_some();
        if has_tier {
            checked |= USES_VALUES;
        }
        if self.replication.may_refuse_writes(&config.replication) {
            checked |= Flags::WRITE | Flags::RUNS_SCRIPT;
        }
        if self.clients.any_follows_redirects && self.replication.is_replica() {
            checked |= Flags::READONLY | Flags::WRITE | Flags::RUNS_SCRIPT;
        }
        let checked_beyond_routing = checked;
        if self.cluster.is_some() || config.cluster.cluster_compatibility_sample_ratio != 0 {
            checked |= Flags::ANY;
        }
        let is_writable_replica =
            self.replication.is_replica() && !config.replication.replica_read_only;
        Gate {
            checked,
            checked_beyond_routing,
            has_observers: has_tier
                || is_metered
                || is_writable_replica
                || !self.monitors.is_empty(),
        }
    }

    /// Returns whether a client's command is to run now. If not, it has been refused with an error,
    /// queued in the client's transaction, or held back by a pause or for the disk.
    #[inline(always)]
    pub(super) fn admit(
        &mut self,
        client: &mut Client,
        id: CommandId,
        words: &[&[u8]],
        ticks: &mut u64,
    ) -> bool {
        debug_assert!(self.gate.covers(self.compute_gate()), "the gate is stale");
        let command = self.registry[id].command;
        let is_plain = client.login.is_unrestricted()
            && client.role == Role::Normal
            && !client.is_subscribed
            && client.transaction.is_none();
        if is_plain && command.accepts(words.len()) {
            if !command.flags.intersects(self.gate.checked) {
                return true;
            }
            if let Some(cluster) = &self.cluster
                && !command.flags.intersects(self.gate.checked_beyond_routing)
                && client.asking == Asking::No
                && cluster.serves_plainly(id, words)
            {
                return true;
            }
        }
        self.admit_with_checks(client, id, words, ticks)
    }

    #[inline(never)]
    fn admit_with_checks(
        &mut self,
        client: &mut Client,
        id: CommandId,
        words: &[&[u8]],
        ticks: &mut u64,
    ) -> bool {
        client.spend_asking();
        let flags = self.admission_flags(client, id, words);
        let evicted_before = self.store.keyspace.stats().evicted_keys;
        let verdict = self.check(client, id, flags, words);
        // Making room is no part of the command's time.
        if self.store.keyspace.stats().evicted_keys != evicted_before {
            *ticks = self.clock.ticks();
            self.catch_up_with_clock();
        }
        if let Err(error) = verdict {
            self.reject(client, id, error);
            return false;
        }
        let is_write = flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
        // Replicas must be heard, or a pause for their sake would never end.
        if self.is_paused()
            && (is_write || self.pause.holds_reads())
            && client.role != Role::Replica
        {
            client.refund_asking();
            self.pause.hold(client, OwnedRequest::new(id, words));
            return false;
        }
        if let Some(transaction) = &mut client.transaction
            && !flags.contains(Flags::UNQUEUED)
        {
            transaction.queue(id, words);
            let databases = self.registry[id].command.databases;
            if databases == Databases::Selects
                && let [(_, db)] =
                    databases.named_in(words, self.store.keyspace.database_count())[..]
            {
                transaction.db = Some(db);
            }
            client.reply.status("QUEUED");
            return false;
        }
        if self.store.keyspace.tier().is_some() && self.hold_for_disk(client, id, flags, words) {
            client.refund_asking();
            return false;
        }
        // EXEC is shown after the commands that it runs.
        if !flags.contains(Flags::RUNS_QUEUE) {
            self.show_to_monitors(Sender::Client(client), id, words);
        }
        true
    }

    /// The flags that a request is judged by. EXEC answers for all that it would run: it is a write
    /// if any queued command is, and may run during a load only if all of them may.
    fn admission_flags(&self, client: &Client, id: CommandId, words: &[&[u8]]) -> Flags {
        let if_any = Flags::READONLY
            | Flags::WRITE
            | Flags::MAY_REPLICATE
            | Flags::DENYOOM
            | Flags::RUNS_SCRIPT;
        let if_all = Flags::LOADING | Flags::STALE;
        let flags_of = |id: CommandId, subject: Option<&[u8]>| {
            let command = self.registry[id].command;
            let subject = subject.unwrap_or_default();
            (self.scripts).request_flags(command, subject, &self.store.libraries)
        };
        let mut flags = flags_of(id, words.get(1).copied());
        if let Some(transaction) = &client.transaction
            && flags.contains(Flags::RUNS_QUEUE)
        {
            for request in &transaction.requests {
                let queued = flags_of(request.id, request.words.get(1).map(Vec::as_slice));
                flags.insert(queued & if_any);
                flags.remove(if_all - queued);
            }
        }
        flags
    }

    fn check(&mut self, client: &Client, id: CommandId, flags: Flags, words: &[&[u8]]) -> Outcome {
        let command = self.registry[id].command;
        if !command.accepts(words.len()) {
            return Err(Error::Arity(self.registry[id].full_name()));
        }
        let debug_setting = self.config.security.enable_debug_command;
        if flags.contains(Flags::PROTECTED) && !allows(debug_setting, client) {
            return Err(Error::Other(
                "DEBUG command not allowed. If the enable-debug-command option is set to \"local\", \
                 you can run it from a local connection, otherwise you need to set this option in \
                 the configuration file, and then restart the server.",
            ));
        }
        if client.login.must_authenticate(&self.users) && !flags.contains(Flags::NO_AUTH) {
            return Err(Error::NoAuth);
        }
        if client.role == Role::Peer && !flags.contains(Flags::FROM_PEER) {
            return Err(Error::Coded(
                "NOPERM An internal connection may only migrate slots and run a shard's part of a command",
            ));
        }
        if client.transaction.is_some() && flags.contains(Flags::NO_MULTI) {
            return Err(Error::Other("Command not allowed inside a transaction"));
        }
        let is_queued = client.transaction.is_some() && !flags.contains(Flags::UNQUEUED);
        let place = if is_queued {
            Place::Queue
        } else {
            Place::TopLevel
        };
        self.authorize(client, id, words, place)?;

        let is_script_running = self.scripts.is_running;
        match self.router() {
            Some(mut router) => router.route(client, id, flags, words, is_script_running)?,
            None => self.sample_cluster_compatibility(command, words),
        }
        if client.follows_redirects {
            self.redirect_to_master(client, flags)?;
        }
        // Nothing is evicted within a script, so room is made ahead of one whatever it declares.
        if flags.intersects(Flags::DENYOOM | Flags::RUNS_SCRIPT) {
            let has_room = self.make_room();
            if !has_room && flags.contains(Flags::DENYOOM) {
                return Err(self.out_of_memory());
            }
        }
        if flags.intersects(Flags::WRITE | Flags::HEALTH_CHECK) {
            self.check_disk()?;
        }
        if flags.contains(Flags::WRITE) {
            self.replication.check_write(&self.config.replication)?;
        }
        if client.is_subscribed && !client.reply.is_resp3() && !flags.contains(Flags::SUBSCRIBED) {
            return Err(Error::quoting(
                "ERR Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / \
                 RESET are allowed in this context",
                &[self.registry[id].full_name().as_bytes()],
            ));
        }
        if self.replication.is_too_stale(&self.config.replication) && !flags.contains(Flags::STALE)
        {
            return Err(Error::Coded(
                "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
            ));
        }
        if self.loading.hides_data() && !flags.contains(Flags::LOADING)
            || self.loading.is_async() && flags.contains(Flags::NO_ASYNC_LOADING)
        {
            return Err(Error::Loading);
        }
        let touches_keys = flags.intersects(Flags::READONLY | Flags::WRITE | Flags::MAY_REPLICATE);
        if !matches!(client.role, Role::Normal | Role::Peer) && touches_keys {
            return Err(Error::Other("Replica can't interact with the keyspace"));
        }
        if !command.flags.contains(Flags::ALLOW_BUSY) {
            self.scripts.check_not_busy()?;
        }
        Ok(())
    }

    /// Sends a client that has said CLIENT CAPA REDIRECT from a replica to its master, for a write,
    /// or for a read unless the client has sent READONLY. A cluster has redirections of its own.
    fn redirect_to_master(&self, client: &Client, flags: Flags) -> Outcome {
        let is_for_master = flags.contains(Flags::WRITE)
            || flags.contains(Flags::READONLY) && !client.accepts_replica;
        match &self.config.replication.replicaof {
            Some(master) if is_for_master && self.cluster.is_none() => Err(redirection(master)),
            _ => Ok(()),
        }
    }

    /// Refuses a command that was not admitted. Refusing EXEC ends its transaction.
    fn reject(&mut self, client: &mut Client, id: CommandId, mut error: Error) {
        self.stats.commands[id.index()].rejected += 1;
        if self.registry[id].command.flags.contains(Flags::RUNS_QUEUE) {
            client.transaction = None;
            self.store.watches.remove(client.handle);
            if !matches!(error, Error::Redirection(_)) {
                let text = error.text();
                let cause = text.strip_prefix(b"ERR ").unwrap_or(&text);
                error = Error::quoting("EXECABORT Transaction discarded because of: {}", &[cause]);
            }
        }
        client.abort_transaction();
        self.fail(client, &error);
    }

    /// Checks a request of the right arity against its client's user, and logs a refusal.
    #[inline]
    pub(super) fn authorize(
        &mut self,
        client: &Client,
        id: CommandId,
        words: &[&[u8]],
        place: Place,
    ) -> Outcome {
        let Some(user) = client.login.user() else {
            return Ok(());
        };
        if client.login.is_unrestricted() {
            return Ok(());
        }
        let queued_db = client.transaction.as_ref().and_then(|it| it.db);
        let request = self.acl_request(queued_db.unwrap_or(client.db), id, words);
        let Err(denial) = request.authorize(user, place) else {
            return Ok(());
        };
        if let Some(entry) = denial.entry {
            self.log_denial(client, entry);
        }
        Err(denial.error)
    }

    /// A request as the ACL rules judge it, if it runs with database `db` selected.
    pub(super) fn acl_request<'a>(
        &'a self,
        db: usize,
        id: CommandId,
        words: &'a [&'a [u8]],
    ) -> acl::Request<'a> {
        acl::Request {
            registry: &self.registry,
            id,
            words,
            db,
            database_count: self.store.keyspace.database_count(),
        }
    }

    pub(super) fn log_denial(&mut self, client: &Client, denied: Denied) {
        self.stats.denials[denied.reason as usize] += 1;
        let now = self.clock.real_now();
        let line = client.describe(&self.store, &self.registry, now);
        let max_len = self.config.security.acllog_max_len;
        self.acl_log.record(denied, line, now, max_len);
    }

    #[inline]
    fn router(&mut self) -> Option<Router<'_>> {
        Some(Router {
            cluster: self.cluster.as_mut()?,
            db: self.store.keyspace.db(0),
            registry: &self.registry,
            config: &self.config,
            clock: &self.clock,
        })
    }

    /// Counts a sample of the requests that this standalone server runs and a cluster would refuse.
    fn sample_cluster_compatibility(&mut self, command: &Spec, words: &[&[u8]]) {
        let percent = self.config.cluster.cluster_compatibility_sample_ratio;
        if percent != 0 && rand::random_ratio(percent, 100) && spans_slots(command, words) {
            self.stats.cluster_incompatible_ops += 1;
        }
    }

    /// Evicts keys if memory is over `maxmemory`, and returns whether the data may grow.
    pub(super) fn make_room(&mut self) -> bool {
        if self.scripts.is_running {
            return !self.memory.is_full();
        }
        let must_stand_still = self.must_stand_still();
        self.eviction().make_room(must_stand_still)
    }

    #[inline]
    fn check_disk(&self) -> Outcome {
        if self.persistence.refuses_writes(&self.config) {
            return Err(Error::Quoting(self.persistence.refusal().into()));
        }
        Ok(())
    }

    /// For a write whose request was admitted earlier: in a script, or after it was blocked.
    #[inline]
    pub(super) fn check_writable(&self) -> Outcome {
        self.replication.check_write(&self.config.replication)?;
        self.check_disk()
    }

    /// Whether a script may start. Its request was admitted by the flags that the script declares.
    #[inline]
    pub(super) fn admit_script(&self, origin: Origin, rights: Rights) -> Outcome {
        if rights.declares(ScriptFlags::NO_CLUSTER) && self.cluster.is_some() {
            return Err(Error::Other(
                "Can not run script on cluster, 'no-cluster' flag is set.",
            ));
        }
        if rights.declares_writes() && !origin.is_replay() {
            self.check_writable()?;
            if rights.is_called_read_only {
                return Err(Error::Other(
                    "Can not execute a script with write flag using *_ro command.",
                ));
            }
        }
        Ok(())
    }

    /// Whether a client's script may call a command. A script that `has_written` is let finish, even
    /// if the server has since run out of memory or lost its replicas.
    #[inline]
    pub(super) fn admit_from_script(
        &mut self,
        client: &Client,
        rights: Rights,
        has_written: bool,
        id: CommandId,
        words: &[&[u8]],
    ) -> Outcome {
        let command = self.registry[id].command;
        let flags = command.flags;
        self.authorize(client, id, words, Place::Script)?;
        if rights.is_read_only() && flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) {
            return Err(Error::Other(
                "Write commands are not allowed from read-only scripts.",
            ));
        }
        if self.replication.is_too_stale(&self.config.replication) && !flags.contains(Flags::STALE)
        {
            return Err(Error::Other(
                "Can not execute the command on a stale replica",
            ));
        }
        if flags.contains(Flags::WRITE) && !has_written {
            self.check_writable()?;
            let is_full = self.memory.is_full() && self.config.memory.maxmemory != 0;
            if is_full && flags.contains(Flags::DENYOOM) && !rights.declares(ScriptFlags::ALLOW_OOM)
            {
                return Err(self.out_of_memory());
            }
        }
        match self.router() {
            Some(mut router) => router.route_from_script(client, rights.flags, command, words),
            None => Ok(()),
        }
    }

    /// Whether a request is one that can come from the master or the AOF. Neither may administer this
    /// server or have it connect elsewhere, since the stream or the file could be anyone's.
    #[inline]
    pub(super) fn admit_replay(&self, origin: Origin, id: CommandId, words: &[&[u8]]) -> bool {
        let command = self.registry[id].command;
        let flags = command.flags;
        let can_come_from_there = if origin == Origin::Master {
            !flags.intersects(Flags::ADMIN | Flags::SUBSCRIBED | Flags::NO_AUTH)
                || flags.contains(Flags::FROM_MASTER)
        } else {
            matches!(self.handlers[id.index()], Handler::Data(_))
                || flags.intersects(Flags::WRITE | Flags::FROM_AOF)
        };
        can_come_from_there && !flags.contains(Flags::MIGRATES) && command.accepts(words.len())
    }
}

/// Whether one of the `enable-...` settings lets this client in.
pub(super) fn allows(allowed: Allowed, client: &Client) -> bool {
    allowed == Allowed::Yes || allowed == Allowed::Local && client.endpoints.is_local()
}

/// The reply that sends a client to `master`.
pub(super) fn redirection(master: &Primary) -> Error {
    Error::Redirection(format!("REDIRECT {}:{}", master.host, master.port))
}
