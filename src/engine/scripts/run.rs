//! One run of a script. Its commands go through the dispatcher in the session of the client that called it.

use std::mem;
use std::time::Duration;

use super::admission::Standing;
use super::{Busy, Kind};
use crate::engine::args::Args;
use crate::engine::call::Context;
use crate::engine::error::{Error, Outcome};
use crate::engine::session::{Session, State};
use crate::engine::table::{Flags, Handler};
use crate::engine::{Engine, Host};
use crate::lua::{Caller, Debugger, Invocation, Propagation, ScriptFlags, VmCell};
use crate::resp::{Protocol, Reply};

/// How often a slow script lets other clients be answered.
const PUMP_PERIOD: Duration = Duration::from_millis(1);

pub struct Program<'a> {
    pub kind: Kind,
    pub flags: Option<ScriptFlags>,
    pub is_called_read_only: bool,
    pub invocation: Invocation<'a>,
}

fn vm_cell(engine: &mut Engine, kind: Kind) -> &mut VmCell {
    match kind {
        Kind::Script => &mut engine.scripts.cache.vm,
        Kind::Function => &mut engine.libraries.vm,
    }
}

pub fn run(context: &mut Context, program: &Program, debugger: Option<&mut Debugger>) -> Outcome {
    let Context {
        args,
        session,
        engine,
        host,
    } = context;
    let standing = Standing {
        flags: program.flags,
        is_called_read_only: program.is_called_read_only,
        has_written: false,
    };
    engine.admit_script(session, standing)?;
    let mut vm = vm_cell(engine, program.kind)
        .lend()
        .ok_or(Error::Other("A script is already running"))?;

    let mark = session.reply.mark();
    let db = session.db;
    let is_subscribed = mem::take(&mut session.is_subscribed);
    engine.scripts.is_running = true;
    let mut run = Run {
        program,
        request: args.all(),
        standing,
        is_nested: mem::replace(&mut engine.in_transaction, true),
        started_ticks: engine.ticker.now(),
        holds_clock: false,
        reply: mem::replace(
            &mut session.reply,
            mem::take(&mut engine.scripts.spare_reply),
        ),
        engine,
        session,
        host: *host,
    };
    let outcome = match debugger {
        None => vm.run(&program.invocation, &mut run),
        Some(debugger) => vm.debug(&program.invocation, &mut run, debugger),
    };
    run.finish();
    vm_cell(engine, program.kind).take_back(vm);
    session.db = db;
    session.is_subscribed = is_subscribed;

    match outcome {
        Ok(()) => Ok(()),
        Err(failure) if failure.is_counted => {
            session.reply.truncate(mark);
            session.reply.error(&failure.text);
            engine
                .registry
                .find_logged(args.all())
                .into_iter()
                .for_each(|id| engine.stats.commands[id.index()].failed += 1);
            Ok(())
        }
        Err(failure) => Err(Error::Quoting(failure.text)),
    }
}

struct Run<'a> {
    program: &'a Program<'a>,
    request: &'a [&'a [u8]],
    engine: &'a mut Engine,
    /// Its own reply is set aside in `reply` meanwhile.
    session: &'a mut Session,
    host: &'a mut dyn Host,
    reply: Reply,
    standing: Standing,
    is_nested: bool,
    started_ticks: u64,
    holds_clock: bool,
}

impl Run<'_> {
    #[inline]
    fn finish(self) {
        let Self {
            engine, session, ..
        } = self;
        session.reply.clear();
        engine.scripts.spare_reply = mem::replace(&mut session.reply, self.reply);
        engine.scripts.is_running = false;
        engine.in_transaction = self.is_nested;
        engine.journal.withheld = Propagation::empty();
        if self.holds_clock {
            engine.clock.release();
        }
        if engine.scripts.busy.is_none() {
            return;
        }
        if engine.stopping {
            // The script was cut short, so nothing of its request may be logged or wake a waiter.
            engine.journal.take_open_unit();
            engine.journal.switch_replicas(false);
            engine.switch_journal(false);
            session.state = State::Dropped;
        } else {
            engine.scripts.busy = None;
            engine.refresh_gate();
        }
    }

    #[cold]
    fn become_busy(&mut self, elapsed: Duration) {
        let engine = &mut *self.engine;
        let Program {
            kind, invocation, ..
        } = self.program;
        engine.log.warning(format_args!(
            "Slow script detected: still in execution after {} milliseconds. You can try killing the script using \
             the {} KILL command. Script name is: {}.",
            elapsed.as_millis(),
            if *kind == Kind::Script { "SCRIPT" } else { "FUNCTION" },
            String::from_utf8_lossy(invocation.name)
        ));
        // Replies are about to be sent, so the writes that they answer must be logged, but none of this request's.
        let unit = engine.journal.take_open_unit();
        engine.in_transaction = false;
        engine.hand_over_journal();
        engine.in_transaction = true;
        engine.journal.reopen_unit(unit);
        engine.scripts.busy = Some(Busy {
            kind: *kind,
            name: invocation.name.to_vec(),
            request: self.request.iter().map(|word| word.to_vec()).collect(),
            elapsed: Duration::ZERO,
            has_written: false,
            is_nested: self.is_nested,
            is_killed: false,
        });
        engine.refresh_gate();
    }
}

impl Caller for Run<'_> {
    fn call(&mut self, words: &[&[u8]], protocol: Protocol) -> &[u8] {
        let Self {
            engine, session, ..
        } = self;
        session.reply.clear();
        session.reply.protocol = protocol;
        let renamed;
        let (id, words) = match engine.registry.find(words) {
            Some(id) => (id, words),
            None => {
                renamed = engine.registry.undo_renaming(words);
                let Some((id, words)) = &renamed else {
                    engine.fail(
                        session,
                        &Error::Other("Unknown Redis command called from script"),
                    );
                    return session.reply.contiguous();
                };
                (*id, &words[..])
            }
        };
        if let Err(error) = engine.admit_from_script(session, self.standing, id, words) {
            engine.stats.commands[id.index()].rejected += 1;
            engine.fail(session, &error);
            return session.reply.contiguous();
        }
        let command = engine.registry[id].command;
        self.standing.has_written |= command.flags.contains(Flags::WRITE);
        // Data commands go by the keyspace's time, which already stands still.
        if matches!(command.handler, Handler::Server(_)) && !self.holds_clock {
            self.holds_clock = engine.clock.hold();
        }
        engine.show_to_monitors(None, session.db, id, words);
        engine.execute(
            session,
            id,
            Args::new(words, None),
            self.host,
            &mut engine.ticker.now(),
        );
        session.reply.contiguous()
    }

    fn is_permitted(&mut self, words: &[&[u8]]) -> Option<bool> {
        let registry = &self.engine.registry;
        let id = registry
            .find(words)
            .or_else(|| Some(registry.undo_renaming(words)?.0))?;
        Some(self.engine.may_run(self.session, id, words))
    }

    fn propagate_to(&mut self, targets: Propagation) {
        self.engine.journal.withheld = targets.complement();
    }

    fn check_in(&mut self) -> Result<(), &'static str> {
        let ticker = &self.engine.ticker;
        let threshold = self.engine.config.scripting.busy_reply_threshold;
        let micros =
            ticker.now().saturating_sub(self.started_ticks) as f64 * ticker.micros_per_tick();
        let elapsed = Duration::from_micros(micros as u64);
        let is_slow = threshold != 0 && elapsed >= Duration::from_millis(threshold);
        if is_slow && self.engine.scripts.busy.is_none() && !self.engine.scripts.is_in_copy {
            self.become_busy(elapsed);
        }
        if let Some(busy) = self
            .engine
            .scripts
            .busy
            .as_mut()
            .filter(|busy| elapsed >= busy.elapsed + PUMP_PERIOD)
        {
            busy.elapsed = elapsed;
            busy.has_written = self.standing.has_written;
            self.host.pump(self.engine);
        }
        if self.engine.stopping {
            return Err("ERR Script ended by a shutdown");
        }
        if !self
            .engine
            .scripts
            .busy()
            .is_some_and(|busy| busy.is_killed)
        {
            return Ok(());
        }
        self.engine
            .log
            .warning("Lua script killed by user with SCRIPT KILL.");
        Err("ERR Script killed by user with SCRIPT KILL...")
    }

    fn reply(&mut self) -> &mut Reply {
        &mut self.reply
    }
}
