//! The server's three notions of time.
//!
//! *Real time* dates connections, saves and log lines. The *keyspace's time*, which deadlines and
//! timeouts go by, is real time unless a test has frozen or advanced it with CLOCK. *Ticks* are the
//! processor's cycle counter, which is cheap enough to time every command.

use std::time::Duration;

use crate::os::time::{Ticker, unix_micros};

/// Unix time in milliseconds.
type Millis = i64;

/// Why the clock was not changed.
#[derive(Debug, thiserror::Error)]
pub enum ClockError {
    #[error("ERR the clock cannot go past the year 9999")]
    TooLate,
    #[error("ERR the clock cannot change while a script runs")]
    ScriptRunning,
}

/// The end of the year 9999. Every kind of deadline can hold it, with room to spare.
const LAST_MICROS: i64 = 253_402_300_800_000_000;

/// What a test can do to the clock.
#[derive(Clone, Copy)]
pub enum ClockChange {
    Advance(Duration),
    Freeze,
    Resume,
    /// Back to real time.
    Reset,
}

/// How the keyspace's time follows from real time.
#[derive(Clone, Copy, Default)]
enum Course {
    #[default]
    Real,
    Shifted {
        by_micros: i64,
    },
    Frozen {
        at_micros: i64,
    },
}

pub struct Clock {
    ticker: Ticker,
    started_at_micros: i64,
    /// While this is set, it stands in for the system's clock.
    held_micros: Option<i64>,
    course: Course,
    real_now: Millis,
}

impl Clock {
    pub fn start() -> Self {
        Self {
            ticker: Ticker::start(),
            started_at_micros: unix_micros(),
            held_micros: None,
            course: Course::Real,
            real_now: 0,
        }
    }

    #[inline]
    pub fn ticks(&self) -> u64 {
        self.ticker.now()
    }

    pub fn micros_per_tick(&self) -> f64 {
        self.ticker.micros_per_tick()
    }

    /// The real time at which the server started, in Unix seconds.
    pub fn started_at(&self) -> i64 {
        self.started_at_micros / 1_000_000
    }

    pub fn uptime(&self) -> Duration {
        self.ticker.uptime()
    }

    #[inline]
    pub fn real_micros(&self) -> i64 {
        self.held_micros.unwrap_or_else(unix_micros)
    }

    /// The keyspace's time at this moment, in microseconds.
    pub fn micros(&self) -> i64 {
        self.micros_at(self.real_micros())
    }

    fn micros_at(&self, real_micros: i64) -> i64 {
        match self.course {
            Course::Real => real_micros,
            Course::Shifted { by_micros } => real_micros + by_micros,
            Course::Frozen { at_micros } => at_micros,
        }
    }

    /// Reads the system's clock, and returns the keyspace's time.
    #[inline]
    pub fn read(&mut self) -> Millis {
        let real_micros = self.real_micros();
        self.real_now = real_micros / 1000;
        if let Course::Real = self.course {
            self.real_now
        } else {
            self.micros_at(real_micros) / 1000
        }
    }

    /// The real time at the last [`read`](Self::read).
    #[inline]
    pub fn real_now(&self) -> Millis {
        self.real_now
    }

    /// How long to sleep until the clock goes from `now` to `at`. `None` if no sleep will get it there.
    pub fn sleep_between(&self, now: Millis, at: Millis) -> Option<Duration> {
        let millis = at.saturating_sub(now).max(0) as u64;
        (millis == 0 || !self.is_frozen()).then(|| Duration::from_millis(millis))
    }

    /// How far the keyspace's time is ahead of real time. A frozen clock falls behind.
    pub fn offset_millis(&self) -> Millis {
        let real_micros = self.real_micros();
        (self.micros_at(real_micros) - real_micros) / 1000
    }

    pub fn is_frozen(&self) -> bool {
        matches!(self.course, Course::Frozen { .. })
    }

    /// Only a reset takes the clock back. It resumes from where it was frozen.
    pub fn change(&mut self, change: ClockChange) -> Result<(), ClockError> {
        let real_micros = self.real_micros();
        let mut at_micros = self.micros_at(real_micros);
        if let ClockChange::Advance(step) = change {
            at_micros = (i64::try_from(step.as_micros()).ok())
                .and_then(|step| at_micros.checked_add(step))
                .filter(|&later| later < LAST_MICROS)
                .ok_or(ClockError::TooLate)?;
        }
        self.course = match (change, self.course) {
            (ClockChange::Reset, _) => Course::Real,
            (ClockChange::Freeze, _) | (ClockChange::Advance(_), Course::Frozen { .. }) => {
                Course::Frozen { at_micros }
            }
            _ => Course::Shifted {
                by_micros: at_micros - real_micros,
            },
        };
        Ok(())
    }

    /// Stops all time but ticks until [`release`](Self::release), as a script needs. Returns false if
    /// the clock was held already, in which case the caller must not release it.
    pub fn hold(&mut self) -> bool {
        self.held_micros.replace(self.real_micros()).is_none()
    }

    pub fn release(&mut self) {
        self.held_micros = None;
    }

    #[cfg(feature = "internals")]
    pub fn freeze_at(&mut self, since_epoch: Duration) {
        self.held_micros = Some(since_epoch.as_micros() as i64);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frozen_clock_is_no_reason_to_wake() {
        let mut clock = Clock::start();
        assert_eq!(clock.sleep_between(5, 6), Some(Duration::from_millis(1)));
        assert!(clock.change(ClockChange::Freeze).is_ok());
        assert_eq!(
            [6, 5].map(|at| clock.sleep_between(5, at)),
            [None, Some(Duration::ZERO)]
        );
    }
}
