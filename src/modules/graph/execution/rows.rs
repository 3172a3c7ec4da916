//! Rows that are kept, each as a fixed number of values in one long array.

use std::hash::{BuildHasher, Hash, Hasher as _};

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

use super::{Flow, Row, Sink};
use crate::modules::graph::Hasher;
use crate::modules::graph::budget::{Budget, Held};
use crate::modules::graph::error::Result;
use crate::modules::graph::plan::Slot;
use crate::modules::graph::value::Value;

/// Some slots of any number of rows.
pub struct Table<'a> {
    slots: &'a [Slot],
    cells: Vec<Value>,
    len: usize,
    budget: &'a Budget,
    held: Held<'a>,
}

impl<'a> Table<'a> {
    pub fn new(slots: &'a [Slot], budget: &'a Budget) -> Self {
        Self {
            slots,
            cells: Vec::new(),
            len: 0,
            budget,
            held: budget.hold(),
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn push(&mut self, row: &Row) -> Result {
        self.held.add(self.slots.len() * size_of::<Value>())?;
        self.cells
            .extend(self.slots.iter().map(|&slot| row[slot].clone()));
        self.len += 1;
        self.budget.spend(self.slots.len())
    }

    /// Puts each row back in `row`, and hands it on.
    pub fn drain(self, row: &mut Row, sink: Sink) -> Flow {
        let mut cells = self.cells.into_iter();
        for _ in 0..self.len {
            self.budget.spend(1 + self.slots.len())?;
            for (&slot, value) in self.slots.iter().zip(&mut cells) {
                row[slot] = value;
            }
            sink(row)?;
        }
        Ok(())
    }
}

/// Tuples of which no two are equivalent, numbered in the order in which they first came.
pub struct Tuples<'a> {
    width: usize,
    cells: Vec<Value>,
    numbers: HashTable<u32>,
    hasher: Hasher,
    budget: &'a Budget,
    held: Held<'a>,
}

impl<'a> Tuples<'a> {
    pub fn new(width: usize, budget: &'a Budget) -> Self {
        Self {
            width,
            cells: Vec::new(),
            numbers: HashTable::new(),
            hasher: Hasher::default(),
            budget,
            held: budget.hold(),
        }
    }

    /// Returns the tuple's number, and whether it is new.
    #[inline]
    pub fn insert<'v>(
        &mut self,
        tuple: impl Iterator<Item = &'v Value> + Clone,
    ) -> Result<(usize, bool)> {
        let Self {
            width,
            cells,
            numbers,
            hasher,
            ..
        } = self;
        tuple
            .clone()
            .try_for_each(|value| self.budget.spend_on(value))?;
        let stored = |&number: &u32| cells[number as usize * *width..][..*width].iter();
        let number = numbers.len();
        let entry = numbers.entry(
            hash(hasher, tuple.clone()),
            |it| stored(it).eq(tuple.clone()),
            |it| hash(hasher, stored(it)),
        );
        match entry {
            Entry::Occupied(entry) => return Ok((*entry.get() as usize, false)),
            Entry::Vacant(entry) => entry.insert(number as u32),
        };
        cells.extend(tuple.cloned());
        self.held
            .add(*width * size_of::<Value>() + 2 * size_of::<u32>())?;
        Ok((number, true))
    }

    pub fn len(&self) -> usize {
        self.numbers.len()
    }

    pub fn get(&self, number: usize) -> &[Value] {
        &self.cells[number * self.width..][..self.width]
    }
}

#[inline]
fn hash<'v>(hasher: &Hasher, tuple: impl Iterator<Item = &'v Value>) -> u64 {
    let mut state = hasher.build_hasher();
    tuple.for_each(|value| value.hash(&mut state));
    state.finish()
}

/// Lets through the first of the rows that agree in some slots, or with `None` all rows.
pub struct Distinct<'a>(Option<(&'a [Slot], Tuples<'a>)>);

impl<'a> Distinct<'a> {
    pub fn new(slots: Option<&'a [Slot]>, budget: &'a Budget) -> Self {
        Self(slots.map(|slots| (slots, Tuples::new(slots.len(), budget))))
    }

    #[inline]
    pub fn admits(&mut self, row: &Row) -> Result<bool> {
        match &mut self.0 {
            Some((slots, seen)) => Ok(seen.insert(slots.iter().map(|&slot| &row[slot]))?.1),
            None => Ok(true),
        }
    }
}
