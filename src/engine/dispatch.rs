//! The way of one command: admit it, run its handler, and publish what it changed.

use super::args::Args;
use super::call::{Call, Context};
use super::error::{Error, Outcome};
use super::session::{ReplyMode, Session, State};
use super::table::{Command, CommandId, Flags, Handler, Row};
use super::{Engine, Host};
use crate::config::Allowed;

/// How much of a client's text an error quotes.
const QUOTED_BYTES: usize = 128;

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
        session.activity.last_command = id;
        match id {
            Some(id) => self.execute(session, id, args, host, ticks),
            None => self.reject_unknown(session, args.all()),
        }
        if session.reply_mode != ReplyMode::On {
            session.reply.truncate(mark);
            session.reply_mode = match session.reply_mode {
                ReplyMode::SkipNext => ReplyMode::Skipping,
                ReplyMode::Skipping => ReplyMode::On,
                mode => mode,
            };
        }
        let limit = self.config.network.client_output_buffer_limit.normal;
        if limit.hard_bytes | limit.soft_bytes != 0 && session.exceeds(limit, self.keyspace.now()) {
            self.note_output_limit(session.id);
            session.state = State::Dropped;
        }
    }

    #[inline(always)]
    fn execute(
        &mut self,
        session: &mut Session,
        id: CommandId,
        mut args: Args,
        host: &mut dyn Host,
        ticks: &mut u64,
    ) {
        let Row { command, container, .. } = self.registry[id];
        if let Err(error) = self.admit(session, id, command, args.all()) {
            self.stats.commands[id.index()].rejected += 1;
            return self.fail(session, &error);
        }
        if container.is_some() {
            args.optional();
        }
        let (mark, db, changes_before) = (session.reply.mark(), session.db, self.keyspace.change_count());
        if let Err(error) = self.run(command.handler, args, session, host) {
            session.reply.truncate(mark);
            self.stats.commands[id.index()].failed += 1;
            self.fail(session, &error);
        }
        if self.journal.is_on() {
            // DEBUG can change the data by loading it, which is nothing to repeat.
            let changed =
                self.keyspace.change_count() != changes_before && !command.flags.contains(Flags::PROTECTED);
            self.publish(db, args.all(), changed);
        }
        let started = std::mem::replace(ticks, self.ticker.now());
        let stats = &mut self.stats.commands[id.index()];
        stats.calls += 1;
        stats.ticks += ticks.saturating_sub(started);
        session.activity.commands += 1;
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
            }),
            Handler::Server(handler) => handler(&mut Context { args, session, engine: self, host }),
        }
    }

    #[inline(always)]
    fn admit(&self, session: &Session, id: CommandId, command: &Command, words: &[&[u8]]) -> Outcome {
        if !command.accepts(words.len()) {
            return Err(Error::Arity(self.registry[id].full_name()));
        }
        if session.authenticated && !self.is_gated && !command.flags.contains(Flags::PROTECTED) {
            return Ok(());
        }
        self.admit_restricted(session, command)
    }

    #[cold]
    fn admit_restricted(&self, session: &Session, command: &Command) -> Outcome {
        if command.flags.contains(Flags::PROTECTED)
            && !allows(self.config.security.enable_debug_command, session)
        {
            return Err(Error::Other(
                "DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you can run it \
                 from a local connection, otherwise you need to set this option in the configuration file, and then \
                 restart the server.",
            ));
        }
        if self.must_authenticate(session) && !command.flags.contains(Flags::NO_AUTH) {
            return Err(Error::NoAuth);
        }
        // PING is refused too, so that health checks notice.
        if let Some(refusal) = &self.write_refusal
            && (command.flags.contains(Flags::WRITE) || command.name == "ping")
        {
            return Err(Error::Quoting(refusal.clone().into()));
        }
        if self.loading.started.is_some() && !command.flags.contains(Flags::LOADING) {
            return Err(Error::Loading);
        }
        Ok(())
    }

    #[inline]
    pub(super) fn must_authenticate(&self, session: &Session) -> bool {
        !session.authenticated && !self.config.security.requirepass.is_empty()
    }

    /// Turns the record of a command's changes into their side effects.
    #[inline(never)]
    fn publish(&mut self, db: usize, words: &[&[u8]], changed: bool) {
        self.publish_expiries();
        self.journal.command(db, words, changed);
        self.journal.end_unit();
    }

    #[inline]
    pub(super) fn publish_expiries(&mut self) {
        if self.keyspace.changes().has_records() {
            self.journal.expiries(self.keyspace.changes());
        }
    }

    #[cold]
    pub(super) fn fail(&mut self, session: &mut Session, error: &Error) {
        let text = error.text();
        self.stats.count_error(&text);
        session.reply.error(&text);
    }

    #[cold]
    fn reject_unknown(&mut self, session: &mut Session, words: &[&[u8]]) {
        let Some((&name, arguments)) = words.split_first() else { return };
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
                let Some(room @ 1..) = QUOTED_BYTES.checked_sub(quoted.len()) else { break };
                quoted.extend([b"'", clipped(argument, room), b"' "].concat());
            }
            let template = "ERR unknown command '{}', with args beginning with: {}";
            Error::quoting(template, &[clipped(name, QUOTED_BYTES), &quoted])
        };
        self.fail(session, &error);
    }
}

pub(super) fn allows(allowed: Allowed, session: &Session) -> bool {
    allowed == Allowed::Yes || allowed == Allowed::Local && session.endpoints.is_local()
}

fn clipped(word: &[u8], len: usize) -> &[u8] {
    &word[..word.len().min(len)]
}
