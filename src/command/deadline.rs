//! The time that a query may take. It runs on the server's one thread, so it must stop by itself.

use std::cell::Cell;
use std::time::{Duration, Instant};

use super::Error;

/// How many small steps, such as reading a posting or following an edge, pass between two looks at the clock.
const STEPS_PER_LOOK: usize = 2048;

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
    pub started: Instant,
    /// How long after the start it passes. With 0 it never does.
    pub millis: u64,
    steps: Cell<usize>,
    has_passed: Cell<bool>,
}

impl Deadline {
    pub fn after(millis: u64) -> Self {
        Self {
            started: Instant::now(),
            millis,
            steps: Cell::new(0),
            has_passed: Cell::new(false),
        }
    }

    /// Looks at the clock.
    pub fn is_late(&self) -> bool {
        self.steps.set(0);
        let limit = Duration::from_millis(self.millis);
        (self.has_passed).set(!limit.is_zero() && self.started.elapsed() >= limit);
        self.has_passed.get()
    }

    /// Counts work, and returns whether a look at the clock is due.
    #[inline]
    pub fn count(&self, steps: usize) -> bool {
        self.steps.update(|spent| spent.saturating_add(steps));
        self.steps.get() >= STEPS_PER_LOOK
    }

    /// Counts work, and fails once the deadline has been seen to pass.
    #[inline]
    pub fn spend(&self, steps: usize) -> Result<(), TimedOut> {
        if self.count(steps) {
            self.is_late();
        }
        if self.has_passed.get() {
            Err(TimedOut)
        } else {
            Ok(())
        }
    }
}
