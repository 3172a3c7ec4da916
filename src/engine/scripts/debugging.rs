//! SCRIPT DEBUG. The next EVAL waits for the server to lend the debugger its connection, which it never gets back.

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use crate::config::LogLevel;
use crate::engine::args::Args;
use crate::engine::call::Context;
use crate::engine::commands::run_source;
use crate::engine::error::Error;
use crate::engine::session::{Session, Slot, State, Stored};
use crate::engine::table::Flags;
use crate::engine::{Engine, Host};
use crate::log::Log;
use crate::lua::{Console, Debugger};
use crate::persistence::Persistence;

/// How long a script may run between stops, where `busy-reply-threshold` is off.
const USUAL_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DebugMode {
    /// In a child process, whose changes go with it.
    Forked,
    /// In the server itself, to which it is a slow script.
    Sync,
}

pub struct Debugging {
    mode: DebugMode,
    /// The EVAL that waits.
    request: Option<Stored>,
}

impl Debugging {
    pub fn new(mode: DebugMode) -> Self {
        Self {
            mode,
            request: None,
        }
    }

    pub fn hold(&mut self, request: Stored) {
        self.request = Some(request);
    }
}

impl Session {
    #[inline]
    pub fn awaited_debugger(&self) -> Option<DebugMode> {
        let debugging = self.debugging.as_ref()?;
        (debugging.request.is_some() && self.state == State::Waiting).then_some(debugging.mode)
    }
}

impl Engine {
    /// Comes ahead of any fork. Replies that wait are about to be sent, so their writes are logged now.
    pub fn prepare_to_debug(&mut self) -> Result<(), String> {
        if self.scripts.is_running() || self.loading.started.is_some() {
            return Err("the server is busy".into());
        }
        self.hand_over_journal();
        Ok(())
    }

    /// Answers the EVAL that a session holds, and lets the session go on.
    pub fn refuse_to_debug(&mut self, slot: Slot, cause: &str) {
        self.answer_waiter(slot, |engine, session| {
            session
                .debugging
                .iter_mut()
                .for_each(|debugging| debugging.request = None);
            engine.fail(
                session,
                &Error::failed(format_args!("The debugger cannot start: {cause}")),
            );
        });
    }

    /// Cuts a forked child off from the server's files. It may not log either.
    pub fn become_copy(&mut self) {
        let unused = Persistence::new(Arc::clone(self.persistence.disk()), 0);
        // Dropping it would kill the server's children, and wait for threads that are not here.
        mem::forget(mem::replace(&mut self.persistence, unused));
        self.config.persistence.save.clear();
        self.config.general.loglevel = LogLevel::Nothing;
        self.log = Log::new(&self.config);
        self.reconfigure_scripts();
        self.scripts.is_in_copy = true;
        self.scripts.allows_noscript = false;
    }

    /// Runs the EVAL that a session holds, with its user at the console. The session is then to be closed.
    pub fn debug(&mut self, slot: Slot, console: Box<dyn Console>, host: &mut dyn Host) {
        let held = self
            .sessions
            .get(slot)
            .filter(|session| session.awaited_debugger().is_some());
        let Some(request) = held.and_then(|session| session.debugging.take()?.request) else {
            return;
        };
        let patience = match self.config.scripting.busy_reply_threshold {
            0 => USUAL_PATIENCE,
            millis => Duration::from_millis(millis),
        };
        let mut debugger = Debugger::new(&request.words[1], console, patience);
        self.sessions
            .get(slot)
            .into_iter()
            .for_each(|session| debugger.pass_on(&mut session.reply));
        self.read_clock();
        self.answer_waiter(slot, |engine, session| {
            let is_read_only = engine.registry[request.id]
                .command
                .flags
                .contains(Flags::READONLY);
            let words = request.borrowed();
            let mark = session.reply.mark();
            let mut context = Context {
                args: Args::new(&words, None),
                session,
                engine,
                host,
            };
            let outcome = run_source(&mut context, is_read_only, Some(&mut debugger));
            engine.stats.commands[request.id.index()].count_late(outcome.is_err());
            if let Err(error) = outcome {
                session.reply.truncate(mark);
                engine.fail(session, &error);
            }
            engine.end_request(session, host);
        });
        self.hand_over_journal();
        if let Some(session) = self.sessions.get(slot).filter(|session| session.is_open()) {
            debugger.finish(&mut session.reply);
        }
    }
}
