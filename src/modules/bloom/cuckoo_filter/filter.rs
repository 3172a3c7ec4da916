//! A cuckoo filter that grows by stacking tables, and shrinks again as its items are deleted.

use super::table::{Table, Trace};
use crate::collections::{IsSparse, relocate_slice, relocate_vec};
use crate::keyspace::values::BadEncoding;
use crate::modules::bloom::size::{Allowance, TooBig};

/// Every look-up walks all the tables, and compaction tries each against each.
pub const MAX_TABLES: usize = 1024;

/// What a user chooses for a new filter.
#[derive(Clone, Copy)]
pub struct Shape {
    pub capacity: u64,
    pub bucket_size: u8,
    pub max_iterations: u16,
    /// This is at most 32,768, and is rounded up to a power of two. With 0, the filter never grows.
    pub expansion: u16,
}

impl Shape {
    /// The capacity of two buckets.
    pub fn least_capacity(&self) -> u64 {
        2 * u64::from(self.bucket_size)
    }
}

/// All of a filter but its slots, as the formats store it. It may have come from outside.
#[derive(Clone, Copy)]
pub struct Header {
    pub tables: u64,
    /// The number of buckets in the first table.
    pub buckets: u64,
    pub items: u64,
    pub deletes: u64,
    pub bucket_size: u64,
    pub max_iterations: u64,
    pub expansion: u64,
}

impl Header {
    fn is_valid(&self) -> bool {
        let can_have_its_tables = match self.expansion {
            0 => self.tables == 1,
            factor => factor.is_power_of_two() && factor <= u16::MAX.into(),
        };
        can_have_its_tables
            && self.buckets.is_power_of_two()
            && (1..=MAX_TABLES as u64).contains(&self.tables)
            && (1..=u8::MAX.into()).contains(&self.bucket_size)
            && (1..=u16::MAX.into()).contains(&self.max_iterations)
    }
}

/// Why an item was not added.
#[derive(Debug, PartialEq, Eq)]
pub enum Full {
    NeverGrows,
    TooManyTables,
    TableTooBig,
}

#[derive(Clone)]
pub struct Filter {
    /// The oldest comes first. There is always at least one.
    tables: Vec<Table>,
    items: u64,
    /// How many items were deleted since the last compaction.
    deletes: u64,
    max_iterations: u16,
    expansion: u16,
}

impl Filter {
    pub fn new(shape: Shape, mut allowance: Allowance) -> Result<Self, TooBig> {
        let bucket_size = u64::from(shape.bucket_size);
        let buckets = (shape.capacity / bucket_size).next_power_of_two();
        let slots = allowance.zeros(buckets.saturating_mul(bucket_size))?;
        Ok(Self {
            tables: vec![Table::new(slots, shape.bucket_size)],
            items: 0,
            deletes: 0,
            max_iterations: shape.max_iterations,
            expansion: match shape.expansion {
                0 => 0,
                factor => factor.next_power_of_two(),
            },
        })
    }

    /// Puts together a filter from a file or a client. `next_slots` gives the slots of each table in
    /// turn, and is told how many the header calls for.
    pub fn from_header(
        header: Header,
        mut next_slots: impl FnMut(u64) -> Result<Box<[u8]>, BadEncoding>,
    ) -> Result<Self, BadEncoding> {
        if !header.is_valid() {
            return Err(BadEncoding("a cuckoo filter has a number out of range"));
        }
        let mut tables = Vec::with_capacity(header.tables as usize);
        let mut slot_count = header.buckets.saturating_mul(header.bucket_size);
        for _ in 0..header.tables {
            let slots = next_slots(slot_count)?;
            if slots.len() as u64 != slot_count {
                return Err(BadEncoding("a cuckoo filter's table has a wrong size"));
            }
            tables.push(Table::new(slots, header.bucket_size as u8));
            slot_count = slot_count.saturating_mul(header.expansion);
        }
        Ok(Self {
            tables,
            items: header.items,
            deletes: header.deletes,
            max_iterations: header.max_iterations as u16,
            expansion: header.expansion as u16,
        })
    }

    pub fn header(&self) -> Header {
        Header {
            tables: self.tables.len() as u64,
            buckets: self.tables[0].buckets(),
            items: self.items,
            deletes: self.deletes,
            bucket_size: self.tables[0].bucket_size().into(),
            max_iterations: self.max_iterations.into(),
            expansion: self.expansion.into(),
        }
    }

    pub fn tables(&self) -> &[Table] {
        &self.tables
    }

    pub fn slots_mut(&mut self) -> impl Iterator<Item = &mut [u8]> {
        self.tables.iter_mut().map(|table| &mut *table.slots)
    }

    pub fn contains(&self, item: &[u8]) -> bool {
        let trace = Trace::of(item);
        self.tables.iter().any(|table| table.count(trace) > 0)
    }

    /// How many copies of the item there are, at the most.
    pub fn count(&self, item: &[u8]) -> usize {
        let trace = Trace::of(item);
        self.tables.iter().map(|table| table.count(trace)).sum()
    }

    /// Adds a copy of the item, even if there is one already.
    pub fn insert(&mut self, item: &[u8]) -> Result<(), Full> {
        let trace = Trace::of(item);
        let newest = self.tables.len() - 1;
        let has_fitted = self.tables.iter_mut().rev().any(|it| it.insert(trace))
            || self.tables[newest].insert_by_kicking(trace, self.max_iterations);
        if !has_fitted {
            self.grow()?.insert(trace);
        }
        self.items = self.items.saturating_add(1);
        Ok(())
    }

    #[cold]
    fn grow(&mut self) -> Result<&mut Table, Full> {
        if self.expansion == 0 {
            return Err(Full::NeverGrows);
        }
        if self.tables.len() == MAX_TABLES {
            return Err(Full::TooManyTables);
        }
        let newest = self.tables.last().expect("there is a table");
        // Growth has no allowance, since a replica must grow just as its master does.
        let mut allowance = Allowance::UNLIMITED;
        let slots = allowance
            .zeros(newest.slots.len() as u64 * u64::from(self.expansion))
            .map_err(|TooBig| Full::TableTooBig)?;
        let table = Table::new(slots, newest.bucket_size());
        self.tables.reserve_exact(1);
        Ok(self.tables.push_mut(table))
    }

    /// Removes one copy of the item, and returns whether there was one. Once deletions come to a
    /// tenth of the items, the newest tables are emptied into the room that they left.
    pub fn remove(&mut self, item: &[u8]) -> bool {
        let trace = Trace::of(item);
        if !self.tables.iter_mut().rev().any(|it| it.remove(trace)) {
            return false;
        }
        self.items = self.items.saturating_sub(1);
        self.deletes = self.deletes.saturating_add(1);
        if self.tables.len() > 1 && self.deletes > self.items / 10 {
            self.shed_tables();
        }
        true
    }

    /// Moves every fingerprint to the oldest table that has room for it.
    pub fn compact(&mut self) {
        self.shed_tables();
        // The newest table has been tried. The others must stay even if they are emptied, because a
        // table's size follows from its position.
        for position in (1..self.tables.len() - 1).rev() {
            self.drain(position);
        }
    }

    /// Drops the newest table for as long as the older ones can take all that it holds.
    fn shed_tables(&mut self) {
        while self.tables.len() > 1 && self.drain(self.tables.len() - 1) {
            self.tables.pop();
        }
        self.deletes = 0;
    }

    fn drain(&mut self, position: usize) -> bool {
        let (older, rest) = self.tables.split_at_mut(position);
        rest[0].drain_into(older)
    }

    /// Moves the table at `index` out of a sparsely used page. Returns the next index, or 0 after the last.
    pub fn relocate_table(&mut self, index: usize, is_sparse: IsSparse) -> usize {
        if index == 0 {
            relocate_vec(&mut self.tables, is_sparse);
        }
        if let Some(table) = self.tables.get_mut(index) {
            relocate_slice(&mut table.slots, is_sparse);
        }
        (index + 1) % self.tables.len().max(index + 1)
    }
}
