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
    /// Why the script is to stop at its next line, whatever that is.
    next_stop: Option<Reason>,
    /// Whether the commands that the script calls are shown.
    shows_calls: bool,
    /// What runs now is the user's own code, in which nothing stops.
    is_evaluating: bool,
    /// How long a script may run unattended.
    patience: Duration,
    attended_at: Instant,
    is_overdue: bool,
}

impl Debugger {
    pub fn new(source: &[u8], console: Box<dyn Console>, patience: Duration) -> Self {
        Self {
            dialogue: Dialogue::new(console),
            listing: Listing::new(source),
            next_stop: Some(Reason::Step),
            shows_calls: true,
            is_evaluating: false,
            patience,
            attended_at: Instant::now(),
            is_overdue: false,
        }
    }

    /// Sends bytes that are no part of the dialogue.
    pub fn pass_on(&mut self, reply: &mut Reply) {
        self.dialogue.send(reply);
    }

    /// Sends the last lines, and then the script's reply.
    pub fn finish(mut self, reply: &mut Reply) {
        self.dialogue.say(b"<endsession>");
        self.dialogue.flush();
        self.dialogue.send(reply);
    }

    /// The first time that patience runs out, the script stops. If it does not, the second time ends it.
    fn watch_time(&mut self) -> Result<(), &'static str> {
        if self.attended_at.elapsed() < self.patience {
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

/// The server, as a script under the debugger sees it.
pub(super) struct Watched<'a> {
    pub caller: &'a mut dyn Caller,
    pub debugger: &'a mut Debugger,
}

impl Caller for Watched<'_> {
    fn call(&mut self, words: &[&[u8]], protocol: Protocol) -> &[u8] {
        let reply = self.caller.call(words, protocol);
        if let Debugger {
            dialogue,
            shows_calls: true,
            ..
        } = self.debugger
        {
            dialogue.mention(&show::request(words));
            if let Some(error) = reply.strip_prefix(b"-") {
                dialogue.mention(&[b"<error> -", error.trim_ascii_end()].concat());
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
