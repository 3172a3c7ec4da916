//! What a site knows of the history of its data, and whether two such histories can be joined.
//!
//! A merge takes a version that one side lacks, although it has applied it, for removed. That fails once
//! the other side has dropped the version's stamp. It is normally dropped only when every site has it, so
//! lacking it still means a removal. But a site that [is behind](Knowledge::is_behind) may never have had
//! it. Only a tombstone then tells the two apart.

use super::Vector;
use crate::sites::codec::codec;

/// What one side of a merge has applied, and how much of that may have lost its stamps there.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Knowledge {
    pub applied: Vector,
    pub settled: Vector,
    /// The stalls whose removals have yet to settle.
    stalls: Vec<Stall>,
}
codec!(struct Knowledge { applied, settled, stalls });

/// A time in which nothing settled, as during a long cut. Tombstones would then pile up without bound, so
/// the removal of a version that is newer than the stall leaves none.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Stall {
    /// The effects whose versions still leave tombstones.
    before: Vector,
    /// What had been applied when the stall ended. `None` while it lasts.
    end: Option<Vector>,
}
codec!(struct Stall { before, end });

/// Why two sites cannot merge.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unmergeable {
    #[error(
        "each of the two sites has settled data that the other never had, so a merge could bring \
         back deleted keys or count twice. Start one of them empty"
    )]
    Unrelated,
    #[error(
        "another server has passed for one of the two sites during a long cut, so a merge could \
         bring back deleted keys. Start the site that was cut off empty"
    )]
    Displaced,
}

impl Knowledge {
    /// Whether this side lacks effects that have settled at the other. That is so for a site that is new,
    /// empty or restored from a backup, for a promoted replica that lagged, and for a server in whose
    /// place another with its `site-id` has confirmed effects.
    pub fn is_behind(&self, other: &Self) -> bool {
        !self.applied.includes(&other.settled)
    }

    pub fn check_merge(&self, other: &Self) -> Result<(), Unmergeable> {
        match (self.is_behind(other), other.is_behind(self)) {
            (true, true) => Err(Unmergeable::Unrelated),
            (true, false) if self.may_lack_tombstones_for(other) => Err(Unmergeable::Displaced),
            (false, true) if other.may_lack_tombstones_for(self) => Err(Unmergeable::Displaced),
            _ => Ok(()),
        }
    }

    /// Whether a removal that `other` lacks may have left no tombstone of a version that has settled there.
    fn may_lack_tombstones_for(&self, other: &Self) -> bool {
        self.stalls.iter().any(|stall| {
            let end = stall.end.as_ref().unwrap_or(&self.applied);
            let mut shared = end.clone();
            shared.intersect(&other.settled);
            !other.applied.includes(end) && !stall.before.includes(&shared)
        })
    }

    /// During a stall, the effects whose versions still leave tombstones. Otherwise, all do.
    pub fn before_stall(&self) -> Option<&Vector> {
        let stall = self.stalls.last().filter(|stall| stall.end.is_none())?;
        Some(&stall.before)
    }

    /// Starts a stall, unless one is going on. Besides those that have been applied, the `expected`
    /// effects go on leaving tombstones.
    pub fn begin_stall(&mut self, expected: &Vector) {
        if self.before_stall().is_none() {
            let mut before = self.applied.clone();
            before.add_all(expected);
            self.stalls.push(Stall { before, end: None });
        }
    }

    pub fn end_stall(&mut self) {
        if let Some(stall) = self.stalls.pop_if(|stall| stall.end.is_none()) {
            self.add_stall(stall.before, &self.applied.clone());
        }
    }

    fn add_stall(&mut self, before: Vector, end: &Vector) {
        let known = self.stalls.iter_mut().find(|stall| stall.before == before);
        match known.and_then(|stall| stall.end.as_mut()) {
            Some(known_end) => known_end.add_all(end),
            None if before.includes(end) => {}
            None => self.stalls.push(Stall {
                before,
                end: Some(end.clone()),
            }),
        }
    }

    pub fn settle(&mut self, confirmed: &Vector) {
        self.settled.add_all(confirmed);
        let is_over = |end: &Vector| self.settled.includes(end);
        (self.stalls).retain(|stall| !stall.end.as_ref().is_some_and(is_over));
    }

    /// Takes on all that the other side of a merge knows. That ends a stall.
    pub fn join(&mut self, other: &Self) {
        self.end_stall();
        for stall in &other.stalls {
            let end = stall.end.as_ref().unwrap_or(&other.applied);
            self.add_stall(stall.before.clone(), end);
        }
        self.applied.add_all(&other.applied);
        self.settle(&other.settled);
    }
}
