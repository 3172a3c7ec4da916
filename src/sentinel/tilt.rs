//! TILT mode. After its process stalls or its clock jumps, a Sentinel cannot trust its timeouts:
//! healthy servers look silent. So for a while it keeps monitoring, but takes no decisions.

use super::Millis;
use super::options::Periods;

#[derive(Default)]
pub(super) struct Tilt {
    /// The monotonic clock and the wall clock at the previous turn.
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

    /// Compares the clocks with their previous readings, and returns the event's channel and text
    /// if TILT is entered or left. Both clocks are needed: a stall shows on the monotonic clock,
    /// but a suspended machine only on the wall clock.
    pub fn observe(
        &mut self,
        now: Millis,
        wall: Millis,
        periods: &Periods,
    ) -> Option<(&'static str, &'static str)> {
        let (then, wall_then) = self.readings.replace((now, wall))?;
        let is_normal = |step: Millis| (0..=periods.tilt_trigger).contains(&step);
        if !is_normal(now - then) || !is_normal(wall - wall_then) {
            self.since = Some(now);
            self.count += 1;
            return Some(("+tilt", "#tilt mode entered"));
        }
        self.since
            .take_if(|since| now - *since >= periods.tilt)
            .map(|_| ("-tilt", "#tilt mode exited"))
    }
}
