//! What the ledger keeps for one key.
//!
//! A part needs a cell only while there is more to know than its value. Otherwise the value in the
//! keyspace stands for a cell with one settled version. Giving such parts their cells is *unfolding*,
//! and dropping those again is *folding*.

use std::collections::BTreeSet;
use std::mem;

use crate::keyspace::Entry;
use crate::sites::codec::codec;
use crate::sites::crdt::{Author, Cell, Cells, NEVER, Op, Part, Stamp, Vector};
use crate::sites::values::show::Target;
use crate::sites::values::{Layout, View};

#[derive(Default)]
pub struct Record {
    pub cells: Cells,
    pub layout: Layout,
    /// The parts of a collection whose cells wait for other sites. A sweep visits only these, however
    /// many counters the collection has.
    waiting: BTreeSet<Part>,
    /// Some part exists that the keyspace does not show: one of a type that lost to another, or one
    /// that has nothing left to hang on, as the deadline of a deleted key has. It may yet be uncovered.
    /// An effect removes it at the next local write to the key, or once it has settled.
    pub has_hidden: bool,
    /// Every part has its cell, since the key did not exist when the record was made.
    pub is_complete: bool,
}
codec!(struct Record { cells, layout, waiting, has_hidden, is_complete });

/// The parts that any key may have, which are not listed in [`Record::waiting`].
const OWN_PARTS: [Part; 2] = [Part::Text, Part::Deadline];

fn is_own(part: &Part) -> bool {
    matches!(part, Part::Text | Part::Deadline)
}

fn is_hidden(part: &Part, cell: &Cell, view: &View) -> bool {
    let is_no_deadline = || part.is_deadline() && cell.value(part).is_some_and(|it| *it == NEVER);
    cell.is_live() && !view.shows(part) && !is_no_deadline()
}

impl Record {
    pub fn new(key_exists: bool) -> Self {
        Self {
            is_complete: !key_exists,
            ..Self::default()
        }
    }

    pub fn is_empty(&self) -> bool {
        self.cells.is_empty() && self.layout.is_empty()
    }

    /// Whether nothing waits for other sites.
    pub fn is_settled(&self) -> bool {
        let mut own = OWN_PARTS.iter().filter_map(|part| self.cells.get(part));
        self.waiting.is_empty() && self.cells.cleared.is_settled() && own.all(Cell::is_settled)
    }

    /// Whether this is a string whose last write is not in `settled`, so that a sweep can pass it by.
    pub fn is_too_recent(&self, settled: &Vector) -> bool {
        let last_write = self.cells.get(&Part::Text).and_then(Cell::last_write);
        self.waiting.is_empty() && last_write.is_some_and(|stamp| !settled.covers(stamp))
    }

    /// Applies an operation to the cells. Its part must have been opened.
    pub fn apply(&mut self, op: Op, author: &Author) {
        let Some(part) = op.part() else {
            if !mem::replace(&mut self.is_complete, true) {
                self.cells.cleared = author.stamp;
            }
            self.cells.apply(op, author);
            self.waiting.clear();
            self.waiting.extend(self.cells.other_parts().cloned());
            return;
        };
        if is_own(part) {
            return self.cells.apply(op, author);
        }
        let part = part.clone();
        self.cells.apply(op, author);
        match self.cells.get(&part) {
            Some(_) => self.waiting.insert(part),
            None => self.waiting.remove(&part),
        };
    }

    fn all_parts(&self) -> Vec<Part> {
        self.cells.iter().map(|(part, _)| part.clone()).collect()
    }

    pub fn hidden_parts(&self, entry: Option<&Entry>) -> Vec<Part> {
        let view = View::new(entry, &self.layout);
        let hidden = (self.cells.iter()).filter(|(part, cell)| is_hidden(part, cell, &view));
        hidden.map(|(part, _)| part.clone()).collect()
    }

    /// Gives every part of `entry` its cell.
    pub fn unfold(&mut self, entry: Option<&Entry>) {
        if !self.is_complete {
            unfold(&mut self.cells, &View::new(entry, &self.layout));
        }
    }

    /// Builds the key's value anew from the cells, which must be unfolded, and folds them.
    pub fn rebuild(&mut self, target: &mut Target) {
        target.replace(&mut self.layout, self.cells.visible());
        self.has_hidden = false;
        self.waiting.clear();
        self.fold(self.all_parts(), target.db.stored(target.key));
    }

    /// Drops those cells of `parts` that say no more than `entry` does, and takes note of the others.
    pub fn fold(&mut self, parts: impl IntoIterator<Item = Part>, entry: Option<&Entry>) {
        let view = View::new(entry, &self.layout);
        for part in parts {
            let Some(cell) = self.cells.get(&part) else {
                continue;
            };
            let is_settled = cell.is_settled();
            if is_hidden(&part, cell, &view) {
                self.has_hidden = true;
            } else if cell.is_plain() {
                self.cells.edit(&part, |cell| *cell = Cell::default());
                self.is_complete = false;
            }
            if !is_settled && !is_own(&part) {
                self.waiting.insert(part);
            }
        }
    }

    /// Drops the stamps and the cells that `settled` makes needless.
    pub fn settle(&mut self, settled: &Vector, entry: Option<&Entry>) {
        let waiting = mem::take(&mut self.waiting);
        for part in waiting.iter().chain(&OWN_PARTS) {
            self.cells.edit(part, |cell| cell.settle(part, settled));
        }
        if settled.covers(self.cells.cleared) {
            self.cells.cleared = Stamp::SETTLED;
        }
        self.fold(waiting.into_iter().chain(OWN_PARTS), entry);
    }
}

pub fn unfold(cells: &mut Cells, view: &View) {
    view.for_each(|part, value| cells.open(&part, || Some(value)));
}
