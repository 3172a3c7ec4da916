//! The script debugger, on the protocol of `redis-cli --ldb`: requests come as usual, and each is answered
//! with an array of status lines.

mod commands;
mod dialogue;
mod listing;
mod show;
mod stops;

use std::time::{Duration, Instant};

pub use self::dialogue::Console;
use self::dialogue::Dialogue;
use self::listing::Listing;
pub use self::stops::{breakpoint, debug, on_line};
use super::{Caller, Propagation};
use crate::resp::{Protocol, Reply};

/// Why a script stops.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reason {
    Step,
    Breakpoint,
    Requested,
    Timeout,
}

pub struct Debugger {
    dialogue: Dialogue,
    listing: Listing,
    /// If set, the script stops at the next line that it reaches, for this reason.
    next_stop: Option<Reason>,
    /// Whether the script's commands and their replies are shown, as they are while stepping.
    shows_calls: bool,
    /// Set while the `eval` command runs the user's code, in which the debugger never stops.
    is_evaluating: bool,
    /// How long a script may run without stopping.
    timeout: Duration,
    /// When the debugger last listened to its user, or last timed out.
    attended_at: Instant,
    /// Whether the timeout has passed once already since the script last stopped.
    is_overdue: bool,
}

impl Debugger {
    pub fn new(source: &[u8], console: Box<dyn Console>, timeout: Duration) -> Self {
        Self {
            dialogue: Dialogue::new(console),
            listing: Listing::new(source),
            next_stop: Some(Reason::Step),
            shows_calls: true,
            is_evaluating: false,
            timeout,
            attended_at: Instant::now(),
            is_overdue: false,
        }
    }

    /// Sends bytes to the user as they are, outside the debugger's arrays of lines.
    pub fn pass_on(&mut self, reply: &mut Reply) {
        self.dialogue.send(reply);
    }

    /// Sends the last lines, and then the script's reply.
    pub fn finish(mut self, reply: &mut Reply) {
        self.dialogue.say(b"<endsession>");
        self.dialogue.flush();
        self.dialogue.send(reply);
    }

    /// Enforces the timeout. The first time that it passes, the script is told to stop at its next
    /// line. If it passes again without a stop, as in a long library call, the script is aborted.
    fn watch_time(&mut self) -> Result<(), &'static str> {
        if self.attended_at.elapsed() < self.timeout {
            return Ok(());
        }
        if self.is_overdue {
            return Err("ERR timeout during Lua debugging, where the script could not be stopped");
        }
        self.attended_at = Instant::now();
        self.is_overdue = true;
        self.next_stop = Some(Reason::Timeout);
        Ok(())
    }
}

/// Wraps the server for a script under the debugger: shows each command and its reply, and enforces
/// the debugger's timeout.
pub(super) struct DebuggedCaller<'a> {
    pub caller: &'a mut dyn Caller,
    pub debugger: &'a mut Debugger,
}

impl Caller for DebuggedCaller<'_> {
    fn call(&mut self, words: &[&[u8]], protocol: Protocol) -> &[u8] {
        let reply = self.caller.call(words, protocol);
        if let Debugger {
            dialogue,
            shows_calls: true,
            ..
        } = self.debugger
        {
            dialogue.say_if_room(&show::request(words));
            if let Some(error) = reply.strip_prefix(b"-") {
                dialogue.say_if_room(&[b"<error> -", error.trim_ascii_end()].concat());
            }
            dialogue.say_trimmed(&show::reply(reply));
        }
        reply
    }

    fn is_permitted(&mut self, words: &[&[u8]]) -> Option<bool> {
        self.caller.is_permitted(words)
    }

    fn propagate_to(&mut self, targets: Propagation) {
        self.caller.propagate_to(targets);
    }

    fn check_in(&mut self) -> Result<(), &'static str> {
        self.caller.check_in()?;
        self.debugger.watch_time()
    }

    fn reply(&mut self) -> &mut Reply {
        self.caller.reply()
    }

    fn debugger(&mut self) -> Option<&mut Debugger> {
        Some(self.debugger)
    }
}
