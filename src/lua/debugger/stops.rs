//! Where a script meets the debugger: at each of its lines, and in `redis.breakpoint` and `redis.debug`.

use std::time::Instant;

use super::commands::{self, Next};
use super::dialogue::Heard;
use super::{Debugger, Reason, show};
use crate::lua::stack::Lua;

const MAX_FRAME_SLOTS: i32 = 256;

impl Lua {
    /// The borrow must end before Lua code next runs, or `spend` is called.
    pub(super) fn debugger<'a>(self) -> &'a mut Debugger {
        self.caller()
            .debugger()
            .expect("a script under the debugger")
    }
}

pub fn breakpoint(lua: Lua) -> i32 {
    let debugger = lua.caller().debugger();
    let is_attached = debugger
        .map(|debugger| debugger.next_stop = Some(Reason::Requested))
        .is_some();
    lua.push_bool(is_attached);
    1
}

pub fn debug(lua: Lua) -> i32 {
    lua.reserve(show::STACK_ROOM);
    let Some(debugger) = lua.caller().debugger() else {
        return 0;
    };
    let len = {
        let label = format!("<debug> line {}: ", debugger.listing.current);
        let line = show::values(label.as_bytes(), lua, 1..=lua.top());
        debugger.dialogue.mention(&line);
        line.len()
    };
    lua.spend(len);
    0
}

/// Comes ahead of each new line, and of each turn of a loop.
pub fn on_line(lua: Lua) {
    lua.pass_on_ending();
    let Some(frame) = lua.frame(0).filter(|frame| frame.is_in_script()) else {
        return;
    };
    let Some(debugger) = lua.caller().debugger() else {
        return;
    };
    // A hook may be given less of the stack than its caller's frame needs, and a collection would free the rest.
    if debugger.is_evaluating || debugger.dialogue.is_over() || !lua.has_room(MAX_FRAME_SLOTS) {
        return;
    }
    let line = frame.line as usize;
    debugger.listing.current = line;
    let reason = match debugger.next_stop.take() {
        Some(Reason::Requested) => Reason::Requested,
        _ if debugger.listing.breakpoints.contains(&line) => Reason::Breakpoint,
        Some(reason) => reason,
        None => return,
    };
    debugger.announce(reason);
    // In case a command runs out of memory, and the script catches that.
    debugger.next_stop = Some(Reason::Step);
    let next = obey_user(lua);
    lua.debugger().resume(next);
}

/// Returns when the script is to go on.
fn obey_user(lua: Lua) -> Next {
    lua.debugger().dialogue.flush();
    loop {
        let debugger = lua.debugger();
        let heard = debugger.dialogue.listen();
        debugger.attended_at = Instant::now();
        debugger.is_overdue = false;
        match heard {
            Heard::Nothing => lua.check_in(),
            Heard::Request => match commands::obey(lua) {
                Some(next) => return next,
                None => lua.debugger().dialogue.flush(),
            },
            Heard::Nonsense => lua.end("ERR protocol error"),
            // A script is atomic, so it is let finish.
            Heard::Goodbye => return Next::Continue,
        }
    }
}

impl Debugger {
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
