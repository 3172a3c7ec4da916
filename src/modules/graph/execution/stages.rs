//! Running a body: each stage gathers its rows, and only then updates the graph for each of them.

use super::rows::{Distinct, Table};
use super::{Flow, GraphSink, Row, Run, ended};
use crate::modules::graph::error::{Error, Result};
use crate::modules::graph::plan::{Body, Expr, Merge, Slot, Subquery, Update};
use crate::modules::graph::store::Transaction;
use crate::modules::graph::value::Types;

pub struct Writer<'a, 't> {
    pub run: &'a Run<'a>,
    pub transaction: &'a mut Transaction<'t>,
}

impl<'a> Writer<'a, '_> {
    pub fn body(&mut self, body: &'a Body, row: &mut Row, sink: GraphSink) -> Flow {
        let run = self.run;
        let mut source = None;
        for stage in &body.stages {
            let mut inputs = Table::new(&stage.inputs, run.budget);
            let reader = run.reader(self.transaction.graph());
            reader.steps(&stage.steps, source, row, &mut |row| Ok(inputs.push(row)?))?;

            let mut outputs = Table::new(&stage.outputs, run.budget);
            let mut keep = |row: &Row| {
                run.count_row(&stage.update);
                outputs.push(row)
            };
            run.measured(&stage.update, || {
                inputs.drain(row, &mut |row| {
                    Ok(self.update(&stage.update, row, &mut keep)?)
                })
            })?;
            source = Some(outputs);
        }
        let graph = self.transaction.graph();
        run.reader(graph)
            .steps(&body.steps, source, row, &mut |row| sink(graph, row))
    }

    /// Updates the graph for one row, and shows `keep` the rows that go on.
    fn update(
        &mut self,
        update: &'a Update,
        row: &mut Row,
        keep: &mut dyn FnMut(&Row) -> Result,
    ) -> Result {
        match update {
            Update::Merge(merge) => return self.merge(merge, row, keep),
            Update::Subquery(subquery) => return self.subquery(subquery, row, keep),
            Update::Create(creations) => self.create(creations, false, row)?,
            Update::Set(assignments) => self.assign(assignments, row)?,
            Update::Delete(targets) => self.delete(targets, row)?,
            Update::Foreach(list, slot, body) => self.foreach(list, *slot, body, row)?,
            Update::Procedure(call) => {
                let arguments = self.reader().evaluate_all(&call.arguments, row)?;
                call.procedure.write(&arguments, self.transaction)?;
            }
            Update::Index(change) => self.change_index(change, row)?,
        }
        keep(row)
    }

    /// Each row sees what the rows before it have created.
    fn merge(
        &mut self,
        merge: &Merge,
        row: &mut Row,
        keep: &mut dyn FnMut(&Row) -> Result,
    ) -> Result {
        let mut matches = Table::new(&merge.slots, self.run.budget);
        ended(self.reader().steps(&merge.steps, None, row, &mut |row| {
            for (&slot, &found) in merge.slots.iter().zip(&merge.found) {
                row[slot] = row[found].clone();
            }
            Ok(matches.push(row)?)
        }))?;
        if matches.len() == 0 {
            self.create(&merge.creations, true, row)?;
            self.assign(&merge.on_create, row)?;
            return keep(row);
        }
        ended(matches.drain(row, &mut |row| {
            self.assign(&merge.on_match, row)?;
            Ok(keep(row)?)
        }))
    }

    fn subquery(
        &mut self,
        subquery: &'a Subquery,
        row: &mut Row,
        keep: &mut dyn FnMut(&Row) -> Result,
    ) -> Result {
        let mut distinct = Distinct::new(subquery.distinct.as_deref(), self.run.budget);
        for branch in &subquery.branches {
            ended(self.body(branch, row, &mut |_, row| {
                if subquery.returns && distinct.admits(row)? {
                    keep(row)?;
                }
                Ok(())
            }))?;
        }
        if subquery.returns { Ok(()) } else { keep(row) }
    }

    fn foreach(&mut self, list: &Expr, slot: Slot, body: &'a Body, row: &mut Row) -> Result {
        let list = self.reader().evaluate(list, row)?;
        if !Types::LIST.or_null().contains(list.types()) {
            return Err(Error::mismatch(Types::LIST.or_null(), &list));
        }
        for item in list.as_list().unwrap_or_default() {
            row[slot] = item.clone();
            ended(self.body(body, row, &mut |_, _| Ok(())))?;
        }
        Ok(())
    }
}
