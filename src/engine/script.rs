//! One run of a script. Its commands are executed as the client that called it.

use std::mem;
use std::time::Duration;

use super::{Context, Engine, Handler, Host};
use crate::clients::{Client, Fieldsets, State};
use crate::command::{Args, CommandId, Error, Flags, Origin, Outcome};
use crate::lua::{Caller, Debugger, Invocation, Propagation, VmCell};
use crate::monitoring::Sender;
use crate::resp::{Protocol, Reply};
use crate::scripting::{Busy, Kind, Rights};

/// How often a busy script lets other clients be answered.
const PUMP_PERIOD: Duration = Duration::from_millis(1);

/// A script or a function, with its arguments.
pub struct Program<'a> {
    pub kind: Kind,
    pub rights: Rights,
    pub invocation: Invocation<'a>,
}

fn vm_cell(engine: &mut Engine, kind: Kind) -> &mut VmCell {
    match kind {
        Kind::Script => &mut engine.scripts.cache.vm,
        Kind::Function => &mut engine.store.libraries.vm,
    }
}

/// Runs a program as one atomic step, and writes its result as the client's reply.
pub fn run(context: &mut Context, program: &Program, debugger: Option<&mut Debugger>) -> Outcome {
    context
        .engine
        .admit_script(context.origin, program.rights)?;
    let vm = vm_cell(context.engine, program.kind).lend();
    let mut vm = vm.ok_or(Error::Other("A script is already running"))?;
    let mark = context.client.reply.mark();
    let mut run = Run::begin(context, program);
    let outcome = match debugger {
        None => vm.run(&program.invocation, &mut run),
        Some(debugger) => vm.debug(&program.invocation, &mut run, debugger),
    };
    run.finish();
    vm_cell(context.engine, program.kind).take_back(vm);

    match outcome {
        Ok(()) => Ok(()),
        // The script has passed on the error of one of its commands, which INFO has counted already.
        Err(failure) if failure.is_counted => {
            context.client.reply.truncate(mark);
            context.client.reply.error(&failure.text);
            if let Some(id) = context.engine.registry.find_by_any_name(context.args.all()) {
                context.engine.stats.commands[id.index()].failed += 1;
            }
            Ok(())
        }
        Err(failure) => Err(Error::Quoting(failure.text)),
    }
}

/// The server as a running script sees it.
struct Run<'a> {
    program: &'a Program<'a>,
    request: &'a [&'a [u8]],
    /// The origin of the commands that the script calls.
    origin: Origin,
    engine: &'a mut Engine,
    client: &'a mut Client,
    host: &'a mut dyn Host,
    before: Before,
    has_written: bool,
    started_ticks: u64,
    holds_clock: bool,
}

/// What is set aside while the script runs, and put back after it.
struct Before {
    /// The client's own output. The replies to the script's commands go to a spare buffer.
    reply: Reply,
    db: usize,
    is_subscribed: bool,
    in_transaction: bool,
    /// A script has fieldsets of its own, which end with it.
    fieldsets: Option<Box<Fieldsets>>,
}

impl<'a> Run<'a> {
    #[inline]
    fn begin(context: &'a mut Context, program: &'a Program<'a>) -> Self {
        let Context { engine, client, .. } = context;
        let spare_reply = mem::take(&mut engine.scripts.spare_reply);
        let before = Before {
            reply: mem::replace(&mut client.reply, spare_reply),
            db: client.db,
            is_subscribed: mem::take(&mut client.is_subscribed),
            in_transaction: mem::replace(&mut engine.in_transaction, true),
            fieldsets: client.fieldsets.take(),
        };
        engine.scripts.is_running = true;
        Self {
            program,
            request: context.args.all(),
            origin: context.origin.within_script(),
            before,
            has_written: false,
            started_ticks: engine.clock.ticks(),
            holds_clock: false,
            engine,
            client,
            host: context.host,
        }
    }

    #[inline]
    fn finish(self) {
        let Self {
            engine,
            client,
            before,
            ..
        } = self;
        client.reply.clear();
        engine.scripts.spare_reply = mem::replace(&mut client.reply, before.reply);
        client.db = before.db;
        client.fieldsets = before.fieldsets;
        client.is_subscribed = before.is_subscribed;
        engine.in_transaction = before.in_transaction;
        engine.scripts.is_running = false;
        engine.store.journal.withheld = Propagation::empty();
        if self.holds_clock {
            engine.clock.release();
        }
        if engine.scripts.busy.is_some() && engine.is_stopping() {
            // The script was cut short. It stays busy, so that nothing more of its request is
            // journalled or wakes a waiter.
            engine.store.journal.take_open_unit();
            client.state = State::Dropped;
        } else {
            engine.scripts.busy = None;
        }
    }

    fn admit(&mut self, id: CommandId, words: &[&[u8]]) -> Outcome {
        let command = self.engine.registry[id].command;
        (self.engine.scripts).check_callable(command, words.len(), self.origin)?;
        // What has run once runs again, whatever state the server is in now.
        if self.origin.is_replay() {
            return Ok(());
        }
        let rights = self.program.rights;
        (self.engine).admit_from_script(self.client, rights, self.has_written, id, words)
    }

    #[cold]
    fn become_busy(&mut self, elapsed: Duration) {
        let engine = &mut *self.engine;
        let kind = self.program.kind;
        let name = self.program.invocation.name;
        engine.log.warning(format_args!(
            "Slow script detected: still in execution after {} milliseconds. You can try killing the \
             script using the {} KILL command. Script name is: {}.",
            elapsed.as_millis(),
            if kind == Kind::Script { "SCRIPT" } else { "FUNCTION" },
            String::from_utf8_lossy(name)
        ));
        // Other clients' replies are about to be sent, so the writes that they answer must reach the
        // AOF now, but none of this request's may.
        engine.write_earlier_units();
        engine.scripts.busy = Some(Busy {
            kind,
            name: name.to_vec(),
            request: self.request.iter().map(|word| word.to_vec()).collect(),
            elapsed: Duration::ZERO,
            has_written: false,
            is_in_transaction: self.before.in_transaction,
            is_killed: false,
        });
    }
}

impl Caller for Run<'_> {
    fn call(&mut self, words: &[&[u8]], protocol: Protocol) -> &[u8] {
        self.client.reply.clear();
        self.client.reply.protocol = protocol;
        let renamed;
        let (id, words) = match self.engine.registry.find(words) {
            Some(id) => (id, words),
            None => {
                renamed = self.engine.registry.undo_renaming(words);
                let Some((id, words)) = &renamed else {
                    let error = Error::Other("Unknown Redis command called from script");
                    self.engine.fail(self.client, &error);
                    return self.client.reply.contiguous();
                };
                (*id, &words[..])
            }
        };
        if let Err(error) = self.admit(id, words) {
            self.engine.stats.commands[id.index()].rejected += 1;
            self.engine.fail(self.client, &error);
            return self.client.reply.contiguous();
        }
        let Self { engine, client, .. } = self;
        self.has_written |= engine.registry[id].command.flags.contains(Flags::WRITE);
        // Time stands still during a script. The keyspace's time is frozen already, but a server
        // command such as TIME reads the clock itself.
        if matches!(engine.own_handler(id), Handler::Server(_)) && !self.holds_clock {
            self.holds_clock = engine.clock.hold();
        }
        engine.show_to_monitors(Sender::ScriptOf(client), id, words);
        let ticks = &mut engine.clock.ticks();
        engine.execute(
            self.origin,
            client,
            id,
            Args::new(words, None),
            self.host,
            ticks,
        );
        client.reply.contiguous()
    }

    fn is_permitted(&mut self, words: &[&[u8]]) -> Option<bool> {
        let registry = &self.engine.registry;
        let id = match registry.find(words) {
            Some(id) => id,
            None => registry.undo_renaming(words)?.0,
        };
        let request = self.engine.acl_request(self.client.db, id, words);
        let user = self.client.login.user();
        Some(user.is_none_or(|user| request.refusal_for(user).is_none()))
    }

    fn propagate_to(&mut self, targets: Propagation) {
        self.engine.store.journal.withheld = targets.complement();
    }

    fn check_in(&mut self) -> Result<(), &'static str> {
        let clock = &self.engine.clock;
        let ticks = clock.ticks().saturating_sub(self.started_ticks);
        let elapsed = Duration::from_micros((ticks as f64 * clock.micros_per_tick()) as u64);
        let threshold = self.engine.config.scripting.busy_reply_threshold;
        let is_slow = threshold != 0 && elapsed >= Duration::from_millis(threshold);
        let scripts = &self.engine.scripts;
        if is_slow && scripts.busy.is_none() && !scripts.is_forked_debugger {
            self.become_busy(elapsed);
        }
        if let Some(busy) = &mut self.engine.scripts.busy
            && elapsed >= busy.elapsed + PUMP_PERIOD
        {
            busy.elapsed = elapsed;
            busy.has_written = self.has_written;
            self.host.pump(self.engine);
        }
        if self.engine.is_stopping() {
            return Err("ERR Script ended by a shutdown");
        }
        if (self.engine.scripts.busy.as_ref()).is_some_and(|busy| busy.is_killed) {
            (self.engine.log).warning("Lua script killed by user with SCRIPT KILL.");
            return Err("ERR Script killed by user with SCRIPT KILL...");
        }
        Ok(())
    }

    fn reply(&mut self) -> &mut Reply {
        &mut self.before.reply
    }
}
