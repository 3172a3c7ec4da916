//! The rows and the time of each operator, for GRAPH.PROFILE.

use std::cell::{Cell, RefCell};
use std::ptr;
use std::time::{Duration, Instant};

use super::Run;
use crate::modules::graph::IndexMap;

/// An operator is known by its address in the plan.
pub struct Profile {
    tallies: RefCell<IndexMap<usize, Tally>>,
    /// The operator that is at work, and since when.
    current: Cell<(usize, Instant)>,
}

#[derive(Clone, Copy, Default)]
struct Tally {
    rows: usize,
    time: Duration,
}

impl Profile {
    pub fn new() -> Self {
        Self {
            tallies: RefCell::default(),
            current: Cell::new((0, Instant::now())),
        }
    }

    /// Gives the time since the last switch to the operator that had it, and returns that one.
    fn switch_to(&self, operator: usize) -> usize {
        let now = Instant::now();
        let (last, since) = self.current.replace((operator, now));
        self.tallies.borrow_mut().entry(last).or_default().time += now - since;
        last
    }

    /// What follows the operator's name on its line.
    pub fn remark(&self, operator: usize) -> String {
        let tally = self
            .tallies
            .borrow()
            .get(&operator)
            .copied()
            .filter(|_| operator != 0);
        let Tally { rows, time } = tally.unwrap_or_default();
        format!(
            " | Records produced: {rows}, Execution time: {:.6} ms",
            time.as_secs_f64() * 1e3
        )
    }
}

impl Run<'_> {
    /// Counts the time of `work` as that of `operator`, except for what is measured inside it.
    #[inline]
    pub(super) fn measured<T, R>(&self, operator: &T, work: impl FnOnce() -> R) -> R {
        let outer = self
            .profile
            .as_ref()
            .map(|it| (it, it.switch_to(ptr::from_ref(operator).addr())));
        let result = work();
        if let Some((profile, outer)) = outer {
            profile.switch_to(outer);
        }
        result
    }

    #[inline]
    pub(super) fn count_row<T>(&self, operator: &T) {
        if let Some(profile) = &self.profile {
            profile
                .tallies
                .borrow_mut()
                .entry(ptr::from_ref(operator).addr())
                .or_default()
                .rows += 1;
        }
    }
}
