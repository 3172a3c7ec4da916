//! The second half of an EVAL that SCRIPT DEBUG has caught.
//!
//! The first half only blocks the client. The server sees that, calls [`prepare`], forks if it is to,
//! and hands the client's connection to [`run`] as the debugger's console. The connection is closed
//! when the script ends.

use std::fmt::Display;
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use super::commands::run_source;
use super::{Context, Engine, Host};
use crate::clients::ClientHandle;
use crate::command::{Args, Error, Flags, Origin};
use crate::config::LogLevel;
use crate::lua::{Console, Debugger};
use crate::persistence::Persistence;

/// How long a script may run between two stops, if `busy-reply-threshold` is off.
const USUAL_PATIENCE: Duration = Duration::from_secs(5);

/// Returns whether the debugger can start. Replies that are waiting are about to be sent, so this
/// writes the journal.
pub fn prepare(engine: &mut Engine) -> bool {
    let is_free = !engine.scripts.is_running && !engine.loading.is_running();
    if is_free {
        engine.write_journal();
    }
    is_free
}

/// Answers the client's EVAL with an error instead, and lets the client go on.
pub fn refuse(engine: &mut Engine, handle: ClientHandle, cause: impl Display) {
    engine.answer_blocked(handle, |engine, client| {
        if let Some(debugging) = &mut client.debugging {
            debugging.request = None;
        }
        let error = Error::failed(format_args!("The debugger cannot start: {cause}"));
        engine.fail(client, &error);
    });
}

/// In a forked child, cuts the engine off from the server's files and from its log.
pub fn isolate(engine: &mut Engine) {
    let unused = Persistence::new(Arc::clone(engine.persistence.disk()), 0);
    // Dropping it would kill the server's children, and wait for threads that the child lacks.
    mem::forget(mem::replace(&mut engine.persistence, unused));
    engine.config.persistence.save.clear();
    engine.config.general.loglevel = LogLevel::Nothing;
    engine.spread_settings();
    engine.scripts.is_forked_debugger = true;
    engine.scripts.allows_noscript = false;
}

/// Runs the client's EVAL with its user at `console`. The caller then closes the client.
pub fn run(
    engine: &mut Engine,
    handle: ClientHandle,
    console: Box<dyn Console>,
    host: &mut dyn Host,
) {
    let patience = match engine.config.scripting.busy_reply_threshold {
        0 => USUAL_PATIENCE,
        millis => Duration::from_millis(millis),
    };
    let client = engine.clients.get(handle);
    let Some(client) = client.filter(|client| client.awaited_debugger().is_some()) else {
        return;
    };
    let Some(request) = client.debugging.take().and_then(|it| it.request) else {
        return;
    };
    let mut debugger = Debugger::new(&request.words[1], console, patience);
    debugger.pass_on(&mut client.reply);
    engine.read_clock();
    engine.answer_blocked(handle, |engine, client| {
        let flags = engine.registry[request.id].command.flags;
        let words = request.borrowed();
        let mark = client.reply.mark();
        let mut context = Context {
            args: Args::new(&words, None),
            origin: Origin::Client,
            client,
            engine,
            host,
        };
        let is_read_only = flags.contains(Flags::READONLY);
        let outcome = run_source(&mut context, is_read_only, Some(&mut debugger));
        engine.refresh();
        engine.stats.commands[request.id.index()].count_late(outcome.is_err());
        if let Err(error) = outcome {
            client.reply.truncate(mark);
            engine.fail(client, &error);
        }
        engine.end_request(client, host);
    });
    engine.write_journal();
    if let Some(client) = engine.clients.get(handle).filter(|client| client.is_open()) {
        debugger.finish(&mut client.reply);
    }
}
