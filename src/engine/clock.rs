//! The time that commands see, which tests can move, and the real time beneath it.

use std::time::Duration;

use super::Engine;
use super::error::{Error, Outcome};
use crate::collections::table::PREFETCH_WINDOW;
use crate::keyspace::Millis;
use crate::os::time::unix_micros;

/// The end of the year 9999. Every kind of deadline can hold it, with room to spare.
const LAST_MICROS: i64 = 253_402_300_800_000_000;

/// What a test can do to the clock.
#[derive(Clone, Copy)]
pub enum ClockChange {
    Advance(Duration),
    Freeze,
    Resume,
}

/// How the time that commands see follows from real time.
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

#[derive(Default)]
pub struct Clock {
    /// Stands in for the system's clock.
    held_micros: Option<i64>,
    course: Course,
    real_now: Millis,
}

impl Clock {
    #[inline]
    pub fn real_micros(&self) -> i64 {
        self.held_micros.unwrap_or_else(unix_micros)
    }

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

    /// Takes a reading, and gives the time for the keyspace.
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

    /// The real time of the last reading, which connections, pauses, saves and logs go by.
    #[inline]
    pub fn real_now(&self) -> Millis {
        self.real_now
    }

    /// How long to sleep until the clock goes from `now` to `at`. `None` if no sleep will get it there.
    pub fn sleep_between(&self, now: Millis, at: Millis) -> Option<Duration> {
        let millis = at.saturating_sub(now).max(0) as u64;
        (millis == 0 || !matches!(self.course, Course::Frozen { .. }))
            .then(|| Duration::from_millis(millis))
    }

    /// The clock never goes back: it resumes from where it was frozen.
    fn change(&mut self, change: ClockChange) -> Outcome {
        let real_micros = self.real_micros();
        let mut at_micros = self.micros_at(real_micros);
        if let ClockChange::Advance(step) = change {
            at_micros = (i64::try_from(step.as_micros()).ok())
                .and_then(|step| at_micros.checked_add(step))
                .filter(|&later| later < LAST_MICROS)
                .ok_or(Error::Other("the clock cannot go past the year 9999"))?;
        }
        self.course = match (change, self.course) {
            (ClockChange::Freeze, _) | (ClockChange::Advance(_), Course::Frozen { .. }) => {
                Course::Frozen { at_micros }
            }
            _ => Course::Shifted {
                by_micros: at_micros - real_micros,
            },
        };
        Ok(())
    }

    /// Stops the clock until `release`, and says so, unless it was held already.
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

impl Engine {
    /// For the program that embeds the server, between commands.
    pub fn change_clock(&mut self, change: ClockChange) -> Result<(), String> {
        let outcome = match self.scripts.busy() {
            Some(_) => Err(Error::Other("the clock cannot change while a script runs")),
            None => self.apply_clock_change(change),
        };
        outcome.map_err(|error| String::from_utf8_lossy(&error.text()).into_owned())
    }

    pub(super) fn apply_clock_change(&mut self, change: ClockChange) -> Outcome {
        self.clock.change(change)?;
        self.read_clock();
        if let ClockChange::Advance(_) = change {
            self.end_what_is_due();
        }
        Ok(())
    }

    /// A deadline is otherwise due only once its millisecond is over. Here one that has just been reached
    /// counts, or advancing by a key's very TTL would remove it or not as chance had it.
    fn end_what_is_due(&mut self) {
        let now = self.keyspace.now();
        self.keyspace.set_time(now + 1);
        while self.next_expiry().is_some_and(|at| at <= now + 1) {
            self.keyspace.expire_due(PREFETCH_WINDOW);
            self.publish_changes(None);
            self.journal.end_independent();
        }
        self.keyspace.set_time(now);
        while let Some((_, slot)) = self
            .followers
            .waiters
            .first_timeout()
            .filter(|&(at, _)| at <= now)
        {
            self.end_wait(slot, Ok(()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frozen_clock_is_no_reason_to_wake() {
        let mut clock = Clock::default();
        assert_eq!(clock.sleep_between(5, 6), Some(Duration::from_millis(1)));
        assert!(clock.change(ClockChange::Freeze).is_ok());
        assert_eq!(
            [6, 5].map(|at| clock.sleep_between(5, at)),
            [None, Some(Duration::ZERO)]
        );
    }
}
