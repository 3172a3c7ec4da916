//! GROUPBY. Groups come out in the order in which they were first seen.

use std::slice;

use foldhash::fast::RandomState;
use indexmap::IndexSet;
use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::pipeline::{Stop, Tally, Upstream};
use super::reducer::Reducer;
use super::row::{Row, RowSource, Slot};
use crate::modules::search::expression::Value;

/// A row joins a group for each combination of the items in its keys' arrays. This bounds them,
/// since the timeout is checked only between rows.
pub const MAX_GROUPS_OF_A_ROW: usize = 16_384;

/// How much of a GROUPBY one server does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Whole,
    /// A shard's, whose rows have what each reducer has gathered in place of its result.
    Partial,
    /// The coordinator's, which is given those rows.
    Merging,
}

pub struct Grouper {
    pub phase: Phase,
    key_slots: Vec<Slot>,
    /// Empty reducers, each with the slots of its value and of what that is sorted by.
    templates: Vec<(Reducer, [Option<Slot>; 2])>,
    keys: IndexSet<Box<[Value]>, RandomState>,
    /// A run of reducers for each group.
    reducers: Vec<Reducer>,
    /// The key that is being looked up.
    key: Vec<Value>,
    rng: SmallRng,
    /// The next group to give, once all the rows are in.
    next: Option<usize>,
}

impl Grouper {
    pub fn new(key_slots: Vec<Slot>) -> Self {
        Self {
            phase: Phase::Whole,
            key: vec![Value::Null; key_slots.len()],
            key_slots,
            templates: Vec::new(),
            keys: IndexSet::default(),
            reducers: Vec::new(),
            rng: SmallRng::from_rng(&mut rand::rng()),
            next: None,
        }
    }

    pub fn add_reducer(&mut self, reducer: Reducer, inputs: &[Slot]) {
        self.templates
            .push((reducer, [0, 1].map(|nth| inputs.get(nth).copied())));
    }

    pub fn pull(
        &mut self,
        before: &mut Upstream<impl RowSource>,
        row: &mut Row,
    ) -> Result<bool, Stop> {
        if self.next.is_none() {
            while before.pull(row)? {
                match self.phase {
                    Phase::Merging => before.tally.charge(self.merge(row))?,
                    _ => self.add(row, before.tally)?,
                }
            }
            before.tally.total = self.keys.len();
        }
        let next = self.next.get_or_insert(0);
        let Some(key) = self.keys.get_index(*next) else {
            return Ok(false);
        };
        before.check_time()?;
        let width = self.templates.len();
        let result = match self.phase {
            Phase::Partial => Reducer::partial,
            _ => Reducer::finish,
        };
        let results = self.reducers[*next * width..][..width]
            .iter_mut()
            .map(result);
        row.start(None);
        for (slot, value) in key.iter().cloned().chain(results).enumerate() {
            row.set(slot, Some(value));
        }
        *next += 1;
        Ok(true)
    }

    fn add(&mut self, row: &Row, tally: &mut Tally) -> Result<(), Stop> {
        let mut combinations = 1_usize;
        for (part, &slot) in self.key.iter_mut().zip(&self.key_slots) {
            let choices = choices(row, slot);
            combinations = combinations.saturating_mul(choices.len());
            part.clone_from(&choices[0]);
        }
        if combinations > MAX_GROUPS_OF_A_ROW {
            return Err(Stop::TooManyGroups);
        }
        tally.charge(self.add_to_group(row))?;
        for mut combination in 1..combinations {
            for (part, &slot) in self.key.iter_mut().zip(&self.key_slots) {
                let choices = choices(row, slot);
                part.clone_from(&choices[combination % choices.len()]);
                combination /= choices.len();
            }
            tally.charge(self.add_to_group(row))?;
        }
        Ok(())
    }

    /// Adds a row to the group of the present key. Returns how many more bytes that takes.
    #[inline]
    fn add_to_group(&mut self, row: &Row) -> usize {
        let (group, mut bytes) = self.find_group();
        let reducers = &mut self.reducers[group * self.templates.len()..];
        for (reducer, (_, inputs)) in reducers.iter_mut().zip(&self.templates) {
            let input = |nth: usize| row.get(inputs[nth]?);
            bytes += reducer.add(input(0), input(1), &mut self.rng);
        }
        bytes
    }

    /// Merges a shard's group into ours. Returns how many more bytes that takes.
    fn merge(&mut self, row: &Row) -> usize {
        for (slot, part) in self.key.iter_mut().enumerate() {
            *part = row.get(slot).cloned().unwrap_or_default();
        }
        let (group, mut bytes) = self.find_group();
        let width = self.templates.len();
        for (reducer, slot) in self.reducers[group * width..][..width]
            .iter_mut()
            .zip(self.key.len()..)
        {
            if let Some(Value::Array(partial)) = row.get(slot) {
                bytes += reducer.merge(partial, &mut self.rng);
            }
        }
        bytes
    }

    /// The group of the present key, and the bytes that it takes if it is new.
    #[inline]
    fn find_group(&mut self) -> (usize, usize) {
        match self.keys.get_index_of(&self.key[..]) {
            Some(group) => (group, 0),
            None => (self.keys.len(), self.start_group()),
        }
    }

    fn start_group(&mut self) -> usize {
        self.keys.insert(self.key[..].into());
        let empty = self.templates.iter().map(|(reducer, _)| reducer);
        self.reducers.extend(empty.clone().cloned());
        let key = self
            .key
            .iter()
            .map(|part| size_of::<Value>() + part.heap_bytes());
        let entry = size_of::<(Box<[Value]>, u64, usize)>();
        entry + key.chain(empty.map(Reducer::initial_bytes)).sum::<usize>()
    }
}

/// The values under which a row is grouped for one property. There is always at least one.
#[inline]
fn choices(row: &Row, slot: Slot) -> &[Value] {
    match row.get(slot) {
        Some(Value::Array(items)) if !items.is_empty() => items,
        Some(Value::Array(_)) | None => &[Value::Null],
        Some(value) => slice::from_ref(value),
    }
}
