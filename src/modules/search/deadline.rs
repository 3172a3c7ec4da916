//! The time that a query may take. It runs on the server's one thread, so it must stop by itself.

use std::cell::Cell;
use std::time::{Duration, Instant};

use crate::command::Error;

/// How many small steps, such as reading a posting, pass between two looks at the clock.
const STEPS_PER_LOOK: usize = 8192;

#[derive(Clone, Copy, Debug)]
pub struct TimedOut;

impl TimedOut {
    pub const TEXT: &str = "Timeout limit was reached";
}

impl From<TimedOut> for Error {
    fn from(_: TimedOut) -> Self {
        Self::Coded(TimedOut::TEXT)
    }
}

pub struct Deadline {
    at: Option<Instant>,
    steps: Cell<usize>,
    has_passed: Cell<bool>,
}

impl Deadline {
    /// With 0 there is no limit.
    pub fn after(millis: u64) -> Self {
        let limit = (millis > 0).then(|| Duration::from_millis(millis));
        Self {
            at: limit.and_then(|limit| Instant::now().checked_add(limit)),
            steps: Cell::new(0),
            has_passed: Cell::new(false),
        }
    }

    /// Looks at the clock.
    pub fn is_late(&self) -> bool {
        self.has_passed
            .set(self.at.is_some_and(|at| Instant::now() >= at));
        self.has_passed.get()
    }

    /// Counts work, and fails once the deadline has been seen to pass.
    #[inline]
    pub fn spend(&self, steps: usize) -> Result<(), TimedOut> {
        self.steps.update(|spent| spent + steps);
        if self.steps.get() >= STEPS_PER_LOOK {
            self.steps.set(0);
            self.is_late();
        }
        if self.has_passed.get() {
            Err(TimedOut)
        } else {
            Ok(())
        }
    }
}
