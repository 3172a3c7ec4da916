//! Whether a command may run now. The usual answer costs a few predictable tests.

use super::access::Place;
use super::args::Args;
use super::error::{Error, Outcome};
use super::session::{Role, Session, State, Stored};
use super::table::{CommandId, Flags};
use super::{Engine, Host};
use crate::config::Allowed;

/// How much of a client's text an error quotes.
const QUOTED_BYTES: usize = 128;

impl Engine {
    /// If it may not, the request has been refused, queued or held back.
    #[inline(always)]
    pub(super) fn admit(
        &mut self,
        session: &mut Session,
        id: CommandId,
        words: &[&[u8]],
        ticks: &mut u64,
    ) -> bool {
        let command = self.registry[id].command;
        let is_plain = session.login.is_unrestricted()
            && session.role == Role::Client
            && !session.is_subscribed
            && session.transaction.is_none();
        is_plain && !command.flags.intersects(self.gated) && command.accepts(words.len())
            || is_plain && self.is_plainly_local(session, id, words)
            || self.admit_with_care(session, id, words, ticks)
    }

    #[inline(never)]
    fn admit_with_care(
        &mut self,
        session: &mut Session,
        id: CommandId,
        words: &[&[u8]],
        ticks: &mut u64,
    ) -> bool {
        let command = self.registry[id].command;
        let is_exec = command.name == "exec";
        session.spend_asking();
        // EXEC answers for all that it would run.
        let queued = session
            .transaction
            .as_ref()
            .filter(|_| is_exec)
            .into_iter()
            .flat_map(|transaction| &transaction.requests);
        let flags = queued
            .map(|request| self.request_flags(request.id, &request.words))
            .fold(self.request_flags(id, words), |all, one| {
                (all | one
                    & (Flags::WRITE | Flags::MAY_REPLICATE | Flags::DENYOOM | Flags::RUNS_SCRIPT))
                    & (one | !(Flags::LOADING | Flags::STALE))
            });
        let evicted_before = self.keyspace.stats().evicted_keys;
        let verdict = self.check(session, id, flags, words);
        // Making room is no part of the command's time.
        if self.keyspace.stats().evicted_keys != evicted_before {
            *ticks = self.ticker.now();
        }
        if let Err(mut error) = verdict {
            self.stats.commands[id.index()].rejected += 1;
            if is_exec {
                session.transaction = None;
                self.followers.watches.remove(session.slot);
            }
            if is_exec && !matches!(error, Error::Redirection(_)) {
                let text = error.text();
                error = Error::quoting(
                    "EXECABORT Transaction discarded because of: {}",
                    &[text.strip_prefix(b"ERR ").unwrap_or(&text)],
                );
            }
            self.refuse(session, &error);
            return false;
        }
        // Replicas must be heard, or a pause for their sake would never end.
        if self.pause.holds(flags) && session.role != Role::Replica {
            session.refund_asking();
            self.pause.hold(session, Stored::new(id, words));
            return false;
        }
        let Some(transaction) = session
            .transaction
            .as_mut()
            .filter(|_| !flags.contains(Flags::UNQUEUED))
        else {
            // EXEC is shown after what it ran.
            if !is_exec {
                self.show_to_monitors(Some(&session.endpoints), session.db, id, words);
            }
            return true;
        };
        transaction.queue(id, words);
        session.reply.status("QUEUED");
        false
    }

    fn check(
        &mut self,
        session: &Session,
        id: CommandId,
        flags: Flags,
        words: &[&[u8]],
    ) -> Outcome {
        let row = &self.registry[id];
        if !row.command.accepts(words.len()) {
            return Err(Error::Arity(row.full_name()));
        }
        if flags.contains(Flags::PROTECTED)
            && !allows(self.config.security.enable_debug_command, session)
        {
            return Err(Error::Other(
                "DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you can run it \
                 from a local connection, otherwise you need to set this option in the configuration file, and then \
                 restart the server.",
            ));
        }
        if self.must_authenticate(session) && !flags.contains(Flags::NO_AUTH) {
            return Err(Error::NoAuth);
        }
        if session.transaction.is_some() && flags.contains(Flags::NO_MULTI) {
            return Err(Error::Other("Command not allowed inside a transaction"));
        }
        let is_queued = session.transaction.is_some() && !flags.contains(Flags::UNQUEUED);
        self.authorize(
            session,
            id,
            words,
            if is_queued {
                Place::Queue
            } else {
                Place::TopLevel
            },
        )?;
        self.route(session, id, flags, words)?;
        // Nothing is evicted within a script, so room is made ahead of one whatever it declares.
        if flags.intersects(Flags::DENYOOM | Flags::RUNS_SCRIPT)
            && !self.make_room()
            && flags.contains(Flags::DENYOOM)
        {
            return Err(Error::OutOfMemory);
        }
        let row = &self.registry[id];
        // PING is refused too, so that health checks notice.
        if let Some(refusal) = self
            .write_refusal
            .as_ref()
            .filter(|_| flags.contains(Flags::WRITE) || row.command.name == "ping")
        {
            return Err(Error::Quoting(refusal.clone().into()));
        }
        if flags.contains(Flags::WRITE) {
            self.check_role_for_write(session)?;
        }
        if session.is_subscribed && !session.reply.is_resp3() && !flags.contains(Flags::SUBSCRIBED)
        {
            let template = "ERR Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context";
            return Err(Error::quoting(template, &[row.full_name().as_bytes()]));
        }
        if self.is_too_stale() && !flags.contains(Flags::STALE) {
            return Err(Error::Coded(
                "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
            ));
        }
        let is_served = if self.loading.is_async {
            !flags.contains(Flags::NO_ASYNC_LOADING)
        } else {
            flags.contains(Flags::LOADING)
        };
        if self.loading.started.is_some() && !is_served {
            return Err(Error::Loading);
        }
        if session.role != Role::Client
            && flags.intersects(Flags::READONLY | Flags::WRITE | Flags::MAY_REPLICATE)
        {
            return Err(Error::Other("Replica can't interact with the keyspace"));
        }
        self.check_busy(row.command, words)
    }

    pub(super) fn refresh_gate(&mut self) {
        self.keyspace.set_paused(self.pause.is_on());
        self.write_refusal = self.persistence.refusal(&self.config);
        let is_shut =
            self.write_refusal.is_some() || self.loading.started.is_some() || self.pause.is_on();
        self.gated = Flags::PROTECTED;
        self.gated.set(
            Flags::ANY,
            is_shut
                || self.is_too_stale()
                || self.scripts.busy().is_some()
                || !self.insight.monitors.is_empty(),
        );
        if self.config.memory.maxmemory != 0 {
            self.gated |= Flags::DENYOOM | Flags::RUNS_SCRIPT;
        }
        if self.is_replica() || self.needs_replicas() {
            self.gated |= Flags::WRITE | Flags::RUNS_SCRIPT;
        }
        self.gate_for_cluster();
    }

    /// A command that cannot be queued spoils its transaction.
    fn refuse(&mut self, session: &mut Session, error: &Error) {
        if let Some(transaction) = &mut session.transaction {
            transaction.is_spoilt = true;
        }
        self.fail(session, error);
    }

    /// A renamed command is out of the index, so that renaming costs the others nothing.
    #[cold]
    pub(super) fn serve_unlisted(
        &mut self,
        session: &mut Session,
        words: &[&[u8]],
        host: &mut dyn Host,
        ticks: &mut u64,
    ) {
        let Some((id, words)) = self.registry.undo_renaming(words) else {
            return self.reject_unknown(session, words);
        };
        session.activity.last_command = Some(id);
        if self.admit(session, id, &words, ticks) {
            self.execute(session, id, Args::new(&words, None), host, ticks);
        }
    }

    fn reject_unknown(&mut self, session: &mut Session, words: &[&[u8]]) {
        let Some((&name, arguments)) = words.split_first() else {
            return;
        };
        if name.eq_ignore_ascii_case(b"post") || name.eq_ignore_ascii_case(b"host:") {
            session.state = State::Dropped;
            return self.upkeep.warn_of_http(&self.log, session);
        }
        let error = if self.registry.find(&[name]).is_some() {
            let subcommand = clipped(arguments[0], QUOTED_BYTES);
            Error::quoting(
                "ERR unknown subcommand '{}'. Try {} HELP.",
                &[subcommand, &name.to_ascii_uppercase()],
            )
        } else {
            let mut quoted = Vec::new();
            for argument in arguments {
                let Some(room @ 1..) = QUOTED_BYTES.checked_sub(quoted.len()) else {
                    break;
                };
                quoted.extend([b"'", clipped(argument, room), b"' "].concat());
            }
            let template = "ERR unknown command '{}', with args beginning with: {}";
            Error::quoting(template, &[clipped(name, QUOTED_BYTES), &quoted])
        };
        self.refuse(session, &error);
    }
}

pub(super) fn allows(allowed: Allowed, session: &Session) -> bool {
    allowed == Allowed::Yes || allowed == Allowed::Local && session.endpoints.is_local()
}

fn clipped(word: &[u8], len: usize) -> &[u8] {
    &word[..word.len().min(len)]
}
