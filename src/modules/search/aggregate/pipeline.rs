//! Runs the stages of a pipeline. Each pulls a row at a time from the one before it.
//!
//! A stage keeps all its progress in itself. So a pipeline can stop at any row, for a cursor or a
//! timeout, and go on in a later command.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::group::Grouper;
use super::row::{Row, RowSource, Slot};
use super::sort::Sorter;
use crate::command::deadline::TimedOut;
use crate::modules::search::expression::{Expression, ExpressionError, Value};

/// The most memory that a query may hold in groups and sorted rows, and the most in one row or reply.
pub const MAX_BYTES: usize = 512 << 20;

/// Why a pipeline gave no row, although it may have more.
#[derive(Debug, thiserror::Error)]
pub enum Stop {
    #[error("{}", TimedOut::TEXT)]
    Timeout,
    #[error("The query needs more than {} MB of memory", MAX_BYTES >> 20)]
    Memory,
    #[error(
        "A row belongs to more than {} groups",
        super::group::MAX_GROUPS_OF_A_ROW
    )]
    TooManyGroups,
    #[error(transparent)]
    Expression(Box<ExpressionError>),
}

pub enum Stage {
    Load(Range<usize>),
    Apply(Bound, Slot),
    Filter(Bound),
    Group(Box<Grouper>),
    Sort(Box<Sorter>),
    Page(Pager),
}

/// An expression, with the slot of each of its properties.
pub struct Bound {
    pub expression: Expression,
    pub slots: Vec<Slot>,
}

impl Bound {
    fn evaluate(&self, row: &Row) -> Result<Value, Stop> {
        let value = self
            .expression
            .evaluate(|index| row.get(self.slots[index]).cloned());
        value.map_err(|error| Stop::Expression(error.into()))
    }
}

pub struct Pager {
    pub to_skip: usize,
    pub to_give: usize,
}

/// What the stages of a pipeline share.
#[derive(Default)]
pub struct Tally {
    /// The number that starts a reply. It counts the documents read, until a GROUPBY makes it the
    /// number of groups.
    pub total: usize,
    /// Whether `total` is to count just the rows that pass the filters, even those beyond a LIMIT.
    pub is_exact: bool,
    pub bytes: usize,
    /// For a profile: the source's meter, and then each stage's. Otherwise empty.
    pub meters: Vec<Meter>,
}

impl Tally {
    pub fn charge(&mut self, bytes: usize) -> Result<(), Stop> {
        self.bytes += bytes;
        if self.bytes > MAX_BYTES {
            Err(Stop::Memory)
        } else {
            Ok(())
        }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Meter {
    pub rows: usize,
    /// Includes the time of the stages before.
    pub time: Duration,
}

/// A source, and the stages that follow it up to some point.
pub struct Upstream<'a, S> {
    pub source: &'a mut S,
    pub stages: &'a mut [Stage],
    pub tally: &'a mut Tally,
}

impl<S: RowSource> Upstream<'_, S> {
    /// Fills `row` with the last stage's next row. Returns false if it has no more.
    #[inline]
    pub fn pull(&mut self, row: &mut Row) -> Result<bool, Stop> {
        if self.tally.meters.is_empty() {
            return self.run_last_stage(row);
        }
        let started = Instant::now();
        let pulled = self.run_last_stage(row);
        let meter = &mut self.tally.meters[self.stages.len()];
        meter.time += started.elapsed();
        meter.rows += usize::from(matches!(pulled, Ok(true)));
        pulled
    }

    #[inline]
    pub fn check_time(&mut self) -> Result<(), Stop> {
        if self.source.is_late() {
            Err(Stop::Timeout)
        } else {
            Ok(())
        }
    }

    fn run_last_stage(&mut self, row: &mut Row) -> Result<bool, Stop> {
        let Some((stage, stages)) = self.stages.split_last_mut() else {
            self.check_time()?;
            let has_row = self.source.next(row);
            self.tally.total += usize::from(has_row && !self.tally.is_exact);
            return Ok(has_row);
        };
        let mut before = Upstream {
            source: self.source,
            stages,
            tally: self.tally,
        };
        match stage {
            Stage::Group(grouper) => grouper.pull(&mut before, row),
            Stage::Sort(sorter) => sorter.pull(&mut before, row),
            Stage::Page(pager) => before.page(pager, row),
            Stage::Filter(condition) => before.filter(condition, row),
            _ if !before.pull(row)? => Ok(false),
            Stage::Load(loads) => {
                before.source.load(loads.clone(), row);
                pass_on(row)
            }
            Stage::Apply(expression, slot) => {
                row.set(*slot, Some(expression.evaluate(row)?));
                pass_on(row)
            }
        }
    }

    fn filter(&mut self, condition: &Bound, row: &mut Row) -> Result<bool, Stop> {
        while self.pull(row)? {
            if condition.evaluate(row)?.is_true() {
                return Ok(true);
            }
            if self.tally.is_exact {
                self.tally.total = self.tally.total.saturating_sub(1);
            }
        }
        Ok(false)
    }

    fn page(&mut self, pager: &mut Pager, row: &mut Row) -> Result<bool, Stop> {
        while (pager.to_give > 0 || self.tally.is_exact) && self.pull(row)? {
            if pager.to_skip > 0 {
                pager.to_skip -= 1;
            } else if pager.to_give > 0 {
                pager.to_give -= 1;
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn pass_on(row: &Row) -> Result<bool, Stop> {
    if row.is_too_big() {
        Err(Stop::Memory)
    } else {
        Ok(true)
    }
}

impl Stage {
    /// What FT.PROFILE calls the stage.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Load(_) => "Loader",
            Self::Apply(..) => "Projector",
            Self::Filter(_) => "Filter",
            Self::Group(_) => "Grouper",
            Self::Sort(_) => "Sorter",
            Self::Page(_) => "Pager/Limiter",
        }
    }
}
