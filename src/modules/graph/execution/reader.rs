//! The steps that read.

use smallvec::SmallVec;

use super::rows::{Distinct, Table};
use super::{Flow, Row, Run, Sink, Stop};
use crate::modules::graph::budget::Budget;
use crate::modules::graph::environment::Environment;
use crate::modules::graph::error::{Result, error};
use crate::modules::graph::functions::Range;
use crate::modules::graph::plan::{Expr, ProcedureCall, Slot, Step, Subquery, Symbol};
use crate::modules::graph::store::{Graph, Id, NameId};
use crate::modules::graph::value::{Types, Value};

/// How many entities are prefetched together.
pub const PREFETCHED: usize = 16;

/// A run, over a graph that does not change for as long as this lasts.
pub struct Reader<'a> {
    pub run: &'a Run<'a>,
    pub graph: &'a Graph,
    pub budget: &'a Budget,
}

/// Runs the steps before some step, and gives their rows to a sink.
pub type Input<'a> = &'a mut dyn FnMut(&mut Row, Sink) -> Flow;

impl<'a> Reader<'a> {
    #[inline]
    pub fn id(&self, symbol: Symbol) -> Option<NameId> {
        self.run.id(symbol, self.graph)
    }

    pub fn environment(&self) -> Environment<'a> {
        self.run.environment(self.graph)
    }

    /// Visits items, each of which puts an entity in `slot`. What later steps read of those entities is
    /// loaded for a few items at a time, since it lies all over memory.
    #[inline]
    pub fn prefetching<T: Copy>(
        &self,
        slot: Slot,
        mut items: impl Iterator<Item = T>,
        id_of: impl Fn(&T) -> Id + Copy,
        mut visit: impl FnMut(T) -> Flow,
    ) -> Flow {
        let variable = &self.run.plan.slots[slot];
        let entities = if variable.types.contains(Types::NODE) {
            &self.graph.nodes
        } else {
            &self.graph.edges
        };
        loop {
            let batch = SmallVec::<[T; PREFETCHED]>::from_iter(items.by_ref().take(PREFETCHED));
            self.budget.spend(1 + batch.len())?;
            if variable.has_properties_read {
                entities.prefetch(batch.iter().map(id_of));
            }
            if variable.is_expanded {
                self.graph.prefetch_links(batch.iter().map(id_of));
            }
            batch.iter().copied().try_for_each(&mut visit)?;
            if batch.len() < PREFETCHED {
                return Ok(());
            }
        }
    }

    /// Runs steps from the rows of a table, or without one from `row` as it is.
    pub fn steps(
        &self,
        steps: &[Step],
        mut source: Option<Table>,
        row: &mut Row,
        sink: Sink,
    ) -> Flow {
        let Some((step, before)) = steps.split_last() else {
            return match source {
                Some(table) => table.drain(row, sink),
                None => sink(row),
            };
        };
        let mut input = |row: &mut Row, sink: Sink| self.steps(before, source.take(), row, sink);
        if self.run.profile.is_none() {
            return self.step(step, &mut input, row, sink);
        }
        let mut measured_input = |row: &mut Row, sink: Sink| {
            input(row, &mut |row| self.run.measured(step, || sink(row)))
        };
        let mut counting_sink = |row: &mut Row| {
            self.run.count_row(step);
            sink(row)
        };
        self.run.measured(step, || {
            self.step(step, &mut measured_input, row, &mut counting_sink)
        })
    }

    fn step(&self, step: &Step, input: Input, row: &mut Row, sink: Sink) -> Flow {
        match step {
            Step::Scan(scan) => input(row, &mut |row| self.scan(scan, row, sink)),
            Step::Expand(expand) => self.expand(expand, input, row, sink),
            Step::Ends(ends) => input(row, &mut |row| self.ends(ends, row, sink)),
            Step::Filter(condition) => input(row, &mut |row| {
                if self.holds(condition, row)? {
                    sink(row)
                } else {
                    Ok(())
                }
            }),
            Step::Project(items) => input(row, &mut |row| {
                for (slot, expr) in items {
                    self.assign(*slot, expr, row)?;
                }
                sink(row)
            }),
            Step::Unwind(list, slot) => input(row, &mut |row| self.unwind(list, *slot, row, sink)),
            Step::Optional(steps, slots) => {
                input(row, &mut |row| self.optional(steps, slots, row, sink))
            }
            Step::Subquery(subquery) => input(row, &mut |row| self.subquery(subquery, row, sink)),
            Step::Procedure(call) => input(row, &mut |row| self.procedure(call, row, sink)),
            Step::LoadCsv(load) => input(row, &mut |row| self.load_csv(load, row, sink)),
            Step::Distinct(slots) => self.distinct(slots, input, row, sink),
            Step::Aggregate(aggregation) => self.aggregate(aggregation, input, row, sink),
            Step::Sort(sort) => self.sort(sort, input, row, sink),
            Step::Skip(count) => self.skip(count, input, row, sink),
            Step::Limit(count) => self.limit(count, input, row, sink),
        }
    }

    fn unwind(&self, list: &Expr, slot: Slot, row: &mut Row, sink: Sink) -> Flow {
        let mut give = |row: &mut Row, item| {
            self.budget.spend(1)?;
            row[slot] = item;
            sink(row)
        };
        // The numbers of a range are made as they are needed.
        if let Some(arguments) = list.as_call_of("range") {
            let mut numbers = Range::of(&self.evaluate_all(arguments, row)?)?.numbers();
            return numbers.try_for_each(|number| give(row, Value::Int(number)));
        }
        match self.evaluate(list, row)? {
            Value::Null => Ok(()),
            Value::List(items) => items.iter().try_for_each(|item| give(row, item.clone())),
            single => give(row, single),
        }
    }

    fn optional(&self, steps: &[Step], slots: &[Slot], row: &mut Row, sink: Sink) -> Flow {
        let mut has_matched = false;
        self.steps(steps, None, row, &mut |row| {
            has_matched = true;
            sink(row)
        })?;
        if has_matched {
            return Ok(());
        }
        for &slot in slots {
            row[slot] = Value::Null;
        }
        sink(row)
    }

    fn subquery(&self, subquery: &Subquery, row: &mut Row, sink: Sink) -> Flow {
        let mut distinct = Distinct::new(subquery.distinct.as_deref(), self.budget);
        for branch in &subquery.branches {
            self.budget.spend(1)?;
            self.steps(&branch.steps, None, row, &mut |row| {
                if distinct.admits(row)? {
                    sink(row)
                } else {
                    Ok(())
                }
            })?;
        }
        Ok(())
    }

    fn procedure(&self, call: &ProcedureCall, row: &mut Row, sink: Sink) -> Flow {
        let cells = call.procedure.read(
            &self.evaluate_all(&call.arguments, row)?,
            self.environment(),
        )?;
        for outputs in cells.chunks(call.procedure.outputs.len()) {
            self.budget.spend(1)?;
            for &(place, slot) in &call.outputs {
                row[slot] = outputs[place].clone();
            }
            sink(row)?;
        }
        Ok(())
    }

    fn distinct(&self, slots: &[Slot], input: Input, row: &mut Row, sink: Sink) -> Flow {
        let mut distinct = Distinct::new(Some(slots), self.budget);
        input(row, &mut |row| {
            if distinct.admits(row)? {
                sink(row)
            } else {
                Ok(())
            }
        })
    }

    pub fn row_count(&self, clause: &str, count: &Expr, row: &mut Row) -> Result<usize> {
        let count = self
            .evaluate(count, row)?
            .as_int()
            .and_then(|it| it.try_into().ok());
        count.ok_or_else(|| error!("{clause} operates only on non-negative integers"))
    }

    fn skip(&self, count: &Expr, input: Input, row: &mut Row, sink: Sink) -> Flow {
        let mut skipped = 0..self.row_count("Skip", count, row)?;
        input(row, &mut |row| {
            if skipped.next().is_some() {
                Ok(())
            } else {
                sink(row)
            }
        })
    }

    fn limit(&self, count: &Expr, input: Input, row: &mut Row, sink: Sink) -> Flow {
        let mut left = self.row_count("Limit", count, row)?;
        if left == 0 {
            return Ok(());
        }
        let flow = input(row, &mut |row| {
            sink(row)?;
            left -= 1;
            if left == 0 { Err(Stop::Enough) } else { Ok(()) }
        });
        // If the sink has said that it has enough, that is for a later step to hear.
        if left == 0 { Ok(()) } else { flow }
    }
}
