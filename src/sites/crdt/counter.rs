//! Counters: each writer's increments are summed apart, so that none is lost or counted twice.
//!
//! A writer always sends its running total, and a removal names the total that it saw. What a tally
//! adds to the counter is the difference of the two.

use super::{Part, Stamp, Writer, score_of, score_value};
use crate::sites::codec::{Blob, codec};
use crate::text::{LongDouble, parse_i64};

/// A sum of increments. Those of integers are kept apart from the others, and so stay exact.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Amount {
    integer: i128,
    /// The bits of a [`LongDouble`]. Its arithmetic is emulated, and so the same on every processor.
    decimal: u128,
}
codec!(struct Amount { integer, decimal });

impl Amount {
    /// What was added to a part to take it from `old` to `new`. `None` if that is not finite.
    pub fn between(part: &Part, old: Option<&[u8]>, new: &[u8]) -> Option<Self> {
        if let (Some(old), Some(new)) = (base_integer(part, old), base_integer(part, Some(new))) {
            let integer = i128::from(new) - i128::from(old);
            return Some(Self {
                integer,
                decimal: 0,
            });
        }
        let decimal = base_decimal(part, Some(new))?.checked_add(-base_decimal(part, old)?)?;
        Some(Self {
            integer: 0,
            decimal: decimal.to_bits(),
        })
    }

    /// The run of a writer whose first increment this is.
    pub fn first_run(self, stamp: Stamp) -> Run {
        Run {
            since: stamp.time,
            last: stamp,
            total: self,
        }
    }

    fn is_integer(self) -> bool {
        self.decimal == 0
    }

    /// `None` if the sum is not finite.
    pub fn plus(self, other: Self) -> Option<Self> {
        let decimal = match other.is_integer() {
            true => self.decimal,
            false => self.decimal()?.checked_add(other.decimal()?)?.to_bits(),
        };
        let integer = self.integer.checked_add(other.integer)?;
        Some(Self { integer, decimal })
    }

    fn minus(self, other: Self) -> Option<Self> {
        let decimal = match other.is_integer() {
            true => 0,
            false => (-other.decimal()?).to_bits(),
        };
        let integer = other.integer.checked_neg()?;
        self.plus(Self { integer, decimal })
    }

    fn decimal(self) -> Option<LongDouble> {
        LongDouble::from_bits(self.decimal)
    }

    /// The value of a part whose last write was `base`. `None` if that is no number.
    pub fn added_to(self, part: &Part, base: Option<&[u8]>) -> Option<Blob> {
        let mut digits = itoa::Buffer::new();
        if let Some(base) = base_integer(part, base).filter(|_| self.is_integer()) {
            let sum = self.integer.checked_add(base.into())?;
            return Some(Blob::from_slice(digits.format(sum).as_bytes()));
        }
        let mut sum = base_decimal(part, base)?.checked_add(self.decimal()?)?;
        if self.integer != 0 {
            sum = sum.checked_add(LongDouble::parse(digits.format(self.integer).as_bytes())?)?;
        }
        Some(match part {
            Part::Score(_) => score_value(sum.to_f64()),
            _ => sum.to_text().into(),
        })
    }
}

fn base_integer(part: &Part, value: Option<&[u8]>) -> Option<i64> {
    match part {
        Part::Score(_) => None,
        _ => value.map_or(Some(0), parse_i64),
    }
}

fn base_decimal(part: &Part, value: Option<&[u8]>) -> Option<LongDouble> {
    match (part, value) {
        (_, None) => Some(LongDouble::ZERO),
        (Part::Score(_), Some(value)) => score_of(value).map(LongDouble::from_f64),
        (_, Some(value)) => LongDouble::parse(value),
    }
}

/// A writer's increments of one part, from one time up to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    /// When the writer began to count from zero. It begins anew once it has seen its total removed,
    /// which is what lets sites forget a deleted counter.
    pub since: u64,
    /// The stamp of the last increment.
    pub last: Stamp,
    pub total: Amount,
}
codec!(struct Run { since, last, total });

/// The beginning of a run that a removal saw.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Taken {
    until: u64,
    total: Amount,
    by: Stamp,
}
codec!(struct Taken { until, total, by });

/// What one writer has added to a counter.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tally {
    pub run: Run,
    taken: Option<Box<Taken>>,
}
codec!(struct Tally { run, taken });

impl Tally {
    pub fn new(run: Run) -> Self {
        Self { run, taken: None }
    }

    pub fn writer(&self) -> Writer {
        self.run.last.writer
    }

    /// The removal that took all of the increments, if one did.
    pub fn emptied_by(&self) -> Option<Stamp> {
        let taken = self.taken.as_ref()?;
        (taken.until >= self.run.last.time).then_some(taken.by)
    }

    pub fn is_live(&self) -> bool {
        self.emptied_by().is_none()
    }

    /// The sum of the increments that no removal saw. `None` if that is not finite.
    pub fn remainder(&self) -> Option<Amount> {
        match &self.taken {
            Some(taken) => self.run.total.minus(taken.total),
            None => Some(self.run.total),
        }
    }

    /// Takes in a state of the same writer's run, unless a later one is known.
    pub fn advance(&mut self, run: Run) {
        if run.since > self.run.since {
            *self = Self::new(run);
        } else if run.since == self.run.since && run.last >= self.run.last {
            self.run = run;
        }
    }

    /// Removes the increments up to `seen`.
    pub fn remove(&mut self, seen: Run, by: Stamp) {
        if seen.since == self.run.since {
            self.keep_greater(Taken {
                until: seen.last.time,
                total: seen.total,
                by,
            });
        }
    }

    /// Takes in another site's copy of the same writer's tally.
    pub fn merge(&mut self, other: &Self) {
        self.advance(other.run);
        if let Some(taken) = &other.taken
            && other.run.since == self.run.since
        {
            self.keep_greater(**taken);
        }
    }

    fn keep_greater(&mut self, new: Taken) {
        let is_greater = |old: &Taken| (new.until, new.by) > (old.until, old.by);
        if self.taken.as_deref().is_none_or(is_greater) {
            self.taken = Some(Box::new(new));
        }
    }
}
