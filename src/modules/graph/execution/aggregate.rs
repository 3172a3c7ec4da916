//! Grouping rows, and aggregating each group.

use std::collections::HashSet;

use super::reader::{Input, Reader};
use super::rows::Tuples;
use super::{Flow, Row, Sink};
use crate::modules::graph::Hasher;
use crate::modules::graph::error::Result;
use crate::modules::graph::functions::Accumulator;
use crate::modules::graph::plan::{Aggregate, Aggregation, Expr};
use crate::modules::graph::value::Value;

/// The values that a DISTINCT aggregate has seen in each group.
struct Seen<'a> {
    /// Entities are the usual case, and need far less than a tuple each.
    entities: HashSet<u64, Hasher>,
    others: Tuples<'a>,
}

impl Seen<'_> {
    #[inline]
    fn is_new(&mut self, group: usize, value: &Value) -> Result<bool> {
        match value.as_entity() {
            Some((entity, id)) => {
                // This spares a short traversal the seven times that the set would grow.
                const FIRST_CAPACITY: usize = 400;
                if self.entities.is_empty() {
                    self.entities.reserve(FIRST_CAPACITY);
                }
                Ok(self
                    .entities
                    .insert((group as u64) << 33 | u64::from(id) << 1 | entity as u64))
            }
            None => Ok(self.others.insert([&group.into(), value].into_iter())?.1),
        }
    }
}

impl Reader<'_> {
    pub fn aggregate(
        &self,
        Aggregation { keys, aggregates }: &Aggregation,
        input: Input,
        row: &mut Row,
        sink: Sink,
    ) -> Flow {
        let mut groups = Tuples::new(keys.len(), self.budget);
        // Those of each group lie together.
        let mut accumulators: Vec<Accumulator> = Vec::new();
        let fresh = || aggregates.iter().map(|it| it.aggregator.start());
        let seen_by = |it: &Aggregate| {
            it.is_distinct.then(|| Seen {
                entities: HashSet::default(),
                others: Tuples::new(2, self.budget),
            })
        };
        let mut seen = Vec::from_iter(aggregates.iter().map(seen_by));
        let mut held = self.budget.hold();
        // Without keys there is one group, even of no rows.
        if keys.is_empty() {
            groups.insert([].into_iter())?;
            accumulators.extend(fresh());
        }

        input(row, &mut |row| {
            for (slot, key) in keys {
                self.assign(*slot, key, row)?;
            }
            let (group, is_new) = if keys.is_empty() {
                (0, false)
            } else {
                groups.insert(keys.iter().map(|key| &row[key.0]))?
            };
            if is_new {
                held.add(aggregates.len() * size_of::<Accumulator>())?;
                accumulators.extend(fresh());
            }
            let own = &mut accumulators[group * aggregates.len()..];
            for ((aggregate, accumulator), seen) in aggregates.iter().zip(own).zip(&mut seen) {
                let mut fraction = None;
                if let Some(expr) = aggregate.arguments.get(1) {
                    fraction = Some(self.evaluate(expr, row)?);
                }
                // Copying a value would cost more than counting it.
                let computed;
                let value = match &aggregate.arguments[0] {
                    Expr::Slot(slot) => &row[*slot],
                    Expr::Constant(value) => value,
                    expr => {
                        computed = self.evaluate(expr, row)?;
                        &computed
                    }
                };
                let mut is_new = || seen.as_mut().map_or(Ok(true), |it| it.is_new(group, value));
                if !value.is_null() && is_new()? {
                    accumulator.add(value, fraction.as_ref(), &mut held)?;
                }
            }
            Ok(())
        })?;

        let mut accumulators = accumulators.into_iter();
        for group in 0..groups.len() {
            self.budget.spend(1)?;
            for ((slot, _), value) in keys.iter().zip(groups.get(group)) {
                row[*slot] = value.clone();
            }
            for (aggregate, accumulator) in aggregates.iter().zip(&mut accumulators) {
                row[aggregate.slot] = self.budget.admit(accumulator.finish())?;
            }
            sink(row)?;
        }
        Ok(())
    }
}
