//! Where a script meets the debugger: at each of its lines, and in `redis.breakpoint` and `redis.debug`.

use std::time::Instant;

use super::commands::{self, Next};
use super::dialogue::Input;
use super::{Debugger, Reason, show};
use crate::lua::stack::Lua;

/// The most stack positions that one Lua function's frame can use, rounded up.
const MAX_FRAME_SIZE: i32 = 256;

impl Lua<'_> {
    /// Lends the debugger to `work`, if the script runs under one. `work` must not raise a Lua error.
    fn if_debugging<R>(self, work: impl FnOnce(&mut Debugger) -> R) -> Option<R> {
        self.with_caller(|caller| caller.debugger().map(work))
    }

    /// Lends the debugger of a stopped script to `work`, which must not raise a Lua error.
    pub(super) fn with_debugger<R>(self, work: impl FnOnce(&mut Debugger) -> R) -> R {
        self.if_debugging(work)
            .expect("a script under the debugger")
    }
}

/// `redis.breakpoint`: stops at the next line, and returns whether a debugger is attached.
pub fn breakpoint(lua: Lua) -> i32 {
    let requested = lua.if_debugging(|debugger| debugger.next_stop = Some(Reason::Requested));
    lua.push_bool(requested.is_some());
    1
}

/// `redis.debug`: shows its arguments to the debugger's user, if there is one.
pub fn debug(lua: Lua) -> i32 {
    lua.reserve(show::STACK_ROOM);
    let shown_bytes = lua.if_debugging(|debugger| {
        let label = format!("<debug> line {}: ", debugger.listing.current);
        let line = show::values(label.as_bytes(), lua, 1..=lua.top());
        debugger.dialogue.say_if_room(&line);
        line.len()
    });
    if let Some(bytes) = shown_bytes {
        lua.count_steps(bytes);
    }
    0
}

/// The line hook. Lua calls it before each new line, and on each iteration of a loop.
pub fn on_line(lua: Lua) {
    lua.rethrow_abort();
    let Some(line) = lua.script_line(0) else {
        return;
    };
    let may_stop =
        lua.if_debugging(|debugger| !debugger.is_evaluating && !debugger.dialogue.is_over());
    // A hook may be given less of the stack than its caller's frame needs, and a collection would free the rest.
    if may_stop != Some(true) || !lua.has_room(MAX_FRAME_SIZE) {
        return;
    }
    if lua.with_debugger(|debugger| debugger.reach_line(line)) {
        let next = serve_user(lua);
        lua.with_debugger(|debugger| debugger.resume(next));
    }
}

/// Serves the user's requests until one of them resumes the script.
fn serve_user(lua: Lua) -> Next {
    let flush = || lua.with_debugger(|debugger| debugger.dialogue.flush());
    flush();
    loop {
        match lua.with_debugger(Debugger::listen) {
            Input::Nothing => lua.check_in(),
            Input::Request => match commands::run_request(lua) {
                Some(next) => return next,
                None => flush(),
            },
            Input::Malformed => lua.abort("ERR protocol error"),
            // A script is atomic, so it runs to its end even though its user has gone.
            Input::Disconnected => return Next::Continue,
        }
    }
}

impl Debugger {
    /// Notes that the script is about to run `line`. If it must stop there, tells the user why and
    /// returns true.
    fn reach_line(&mut self, line: usize) -> bool {
        self.listing.current = line;
        let reason = match self.next_stop.take() {
            Some(Reason::Requested) => Reason::Requested,
            _ if self.listing.breakpoints.contains(&line) => Reason::Breakpoint,
            Some(reason) => reason,
            None => return false,
        };
        self.announce(reason);
        // If a debugger command runs out of memory and the script catches that error, the script
        // stops again at its next line instead of running on unattended.
        self.next_stop = Some(Reason::Step);
        true
    }

    /// Waits briefly for the user's next request. Time spent waiting does not count against the script.
    fn listen(&mut self) -> Input {
        let input = self.dialogue.listen();
        self.attended_at = Instant::now();
        self.is_overdue = false;
        input
    }

    fn announce(&mut self, reason: Reason) {
        let reason = match reason {
            Reason::Step => "step over",
            Reason::Breakpoint => "break point",
            Reason::Requested => "redis.breakpoint() called",
            Reason::Timeout => "timeout reached, infinite loop?",
        };
        let line = self.listing.current;
        self.dialogue
            .say(format!("* Stopped at {line}, stop reason = {reason}").as_bytes());
        self.dialogue.say(&self.listing.line(line));
    }

    fn resume(&mut self, next: Next) {
        self.shows_calls = next == Next::Step;
        self.next_stop = self.shows_calls.then_some(Reason::Step);
    }
}
