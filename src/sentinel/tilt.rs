//! TILT. After a stall or a jump of the clock, what a Sentinel believes may be out of date, so for a
//! while it only watches.

use super::Millis;
use super::options::Periods;

#[derive(Default)]
pub(super) struct Tilt {
    /// The steady clock and the wall clock, at the last turn.
    readings: Option<(Millis, Millis)>,
    since: Option<Millis>,
    count: u64,
}

impl Tilt {
    pub fn is_on(&self) -> bool {
        self.since.is_some()
    }

    pub fn since(&self) -> Option<Millis> {
        self.since
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    /// Gives the event, if the mode is entered or left. A stall shows on the steady clock, and a
    /// machine that was suspended only on the wall clock.
    pub fn observe(
        &mut self,
        now: Millis,
        wall: Millis,
        periods: &Periods,
    ) -> Option<(&'static str, &'static str)> {
        let (then, wall_then) = self.readings.replace((now, wall))?;
        if [now - then, wall - wall_then]
            .iter()
            .any(|step| !(0..=periods.tilt_trigger).contains(step))
        {
            (self.since, self.count) = (Some(now), self.count + 1);
            return Some(("+tilt", "#tilt mode entered"));
        }
        self.since
            .take_if(|since| now - *since >= periods.tilt)
            .map(|_| ("-tilt", "#tilt mode exited"))
    }
}
