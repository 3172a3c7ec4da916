//! The cells of one key, and the operations that change them.

use std::collections::{BTreeMap, BTreeSet};
use std::iter;

use super::cell::Side;
use super::{Author, Cell, Family, Knowledge, Part, Run, Stamp, Vector};
use crate::sites::codec::{Blob, codec};

/// A value, part by part.
pub type Parts = BTreeMap<Part, Blob>;

/// One step of an effect on one key. Each takes away only what the effect's writer had seen.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Op {
    Write(Part, Blob),
    Remove(Part),
    /// Removes every part.
    Clear,
    /// Gives the new total of the writer's increments.
    Count(Part, Run),
    /// Removes another writer's increments. It goes with a write or a removal of the part.
    Uncount(Part, Run),
}
codec!(enum Op {
    0 => Write(part, value),
    1 => Remove(part),
    2 => Clear,
    3 => Count(part, run),
    4 => Uncount(part, run),
});

impl Op {
    pub fn part(&self) -> Option<&Part> {
        match self {
            Self::Write(part, _)
            | Self::Remove(part)
            | Self::Count(part, _)
            | Self::Uncount(part, _) => Some(part),
            Self::Clear => None,
        }
    }
}

/// A map from parts to cells, in which an empty cell counts as none. A string's two parts are held
/// inline, so that SET and INCR make no tree.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cells {
    text: Cell,
    deadline: Cell,
    others: BTreeMap<Part, Box<Cell>>,
    /// The tombstone of settled parts that were removed all at once, and so had no cell to keep one.
    pub cleared: Stamp,
}
codec!(struct Cells { text, deadline, others, cleared });

impl Cells {
    pub fn get(&self, part: &Part) -> Option<&Cell> {
        let cell = match part {
            Part::Text => &self.text,
            Part::Deadline => &self.deadline,
            _ => self.others.get(part)?,
        };
        (!cell.is_empty()).then_some(cell)
    }

    /// Changes a part's cell, which is empty if the part has none.
    pub fn edit(&mut self, part: &Part, change: impl FnOnce(&mut Cell)) {
        let cell = match part {
            Part::Text => return change(&mut self.text),
            Part::Deadline => return change(&mut self.deadline),
            _ => match self.others.get_mut(part) {
                Some(cell) => cell,
                None => self.others.entry(part.clone()).or_default(),
            },
        };
        change(cell);
        if cell.is_empty() {
            self.others.remove(part);
        }
    }

    /// Changes every cell.
    pub fn edit_all(&mut self, mut change: impl FnMut(&Part, &mut Cell)) {
        change(&Part::Text, &mut self.text);
        change(&Part::Deadline, &mut self.deadline);
        if !self.others.is_empty() {
            self.others.retain(|part, cell| {
                change(part, cell);
                !cell.is_empty()
            });
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Part, &Cell)> {
        iter::once((&Part::Text, &self.text))
            .chain([(&Part::Deadline, &self.deadline)])
            .chain(self.others.iter().map(|(part, cell)| (part, &**cell)))
            .filter(|(_, cell)| !cell.is_empty())
    }

    /// The parts that have cells, apart from a string's two.
    pub fn other_parts(&self) -> impl Iterator<Item = &Part> {
        self.others.keys()
    }

    pub fn is_empty(&self) -> bool {
        self.text.is_empty()
            && self.deadline.is_empty()
            && self.others.is_empty()
            && self.cleared.is_settled()
    }

    /// Gives a part without a cell one for the settled value that `read` finds, if it finds any.
    pub fn open(&mut self, part: &Part, read: impl FnOnce() -> Option<Blob>) {
        if self.get(part).is_none()
            && let Some(value) = read()
        {
            self.edit(part, |cell| *cell = Cell::settled(value));
        }
    }

    pub fn value(&self, part: &Part) -> Option<Blob> {
        self.get(part)?.value(part)
    }

    /// The type that the key shows, with the values of its parts and of the key's deadline. Every
    /// part must have its cell.
    pub fn visible(&self) -> Option<(Family, Parts)> {
        let standing = (self.iter()).filter(|(part, cell)| part.stands_alone() && cell.is_live());
        let family = standing.filter_map(|(part, _)| part.family()).min()?;
        let parts = self
            .iter()
            .filter(|(part, _)| part.family().is_none_or(|own| own == family))
            .filter_map(|(part, cell)| Some((part.clone(), cell.value(part)?)));
        Some((family, parts.collect()))
    }

    /// The operations that must go with `op`, so that it takes the increments that other writers
    /// than `stamp`'s have made so far.
    pub fn uncounts(&self, op: &Op, stamp: Stamp) -> Vec<Op> {
        let mut ops = Vec::new();
        let mut add = |part: &Part, cell: &Cell| {
            let runs = cell.live_runs().filter(|it| it.last.writer != stamp.writer);
            ops.extend(runs.map(|run| Op::Uncount(part.clone(), run)));
        };
        match op {
            Op::Write(part, _) | Op::Remove(part) => {
                if let Some(cell) = self.get(part) {
                    add(part, cell);
                }
            }
            Op::Clear => {
                // A deadline has no increments.
                add(&Part::Text, &self.text);
                self.others.iter().for_each(|(part, cell)| add(part, cell));
            }
            Op::Count(..) | Op::Uncount(..) => {}
        }
        ops
    }

    pub fn apply(&mut self, op: Op, author: &Author) {
        match op {
            Op::Write(part, value) => self.edit(&part, |cell| cell.write(value, author)),
            Op::Remove(part) => self.edit(&part, |cell| cell.remove(author)),
            Op::Clear => self.edit_all(|_, cell| cell.remove(author)),
            Op::Count(part, run) => self.edit(&part, |cell| cell.count(run)),
            Op::Uncount(part, run) => self.edit(&part, |cell| cell.remove_run(run, author.stamp)),
        }
    }

    pub fn settle(&mut self, settled: &Vector) {
        self.edit_all(|part, cell| cell.settle(part, settled));
        if settled.covers(self.cleared) {
            self.cleared = Stamp::SETTLED;
        }
    }

    /// Joins two sites' copies of a key. On both sides, every part must have its cell.
    pub fn merged(&self, own: &Knowledge, other: &Self, theirs: &Knowledge) -> Self {
        let here = Side {
            knows: own,
            is_behind: own.is_behind(theirs),
            cleared: self.cleared,
        };
        let there = Side {
            knows: theirs,
            is_behind: theirs.is_behind(own),
            cleared: other.cleared,
        };
        let mut merged = Self::default();
        let none = Cell::default();
        let both = self.iter().chain(other.iter());
        for part in both.map(|(part, _)| part).collect::<BTreeSet<_>>() {
            let [left, right] = [self, other].map(|cells| cells.get(part).unwrap_or(&none));
            merged.edit(part, |cell| *cell = left.merged(here, right, there));
        }
        merged.cleared = match own.applied.covers(other.cleared) {
            true => self.cleared,
            false => other.cleared,
        };
        merged
    }
}
