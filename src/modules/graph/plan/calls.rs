//! CALL, of a subquery or of a procedure, and UNION, which is planned as a subquery.

use std::mem;

use super::planner::{Place, Planner, Scope};
use super::{Body, Column, Expr, ProcedureCall, Step, Subquery, Update};
use crate::modules::graph::error::{Result, error, fail};
use crate::modules::graph::procedures::Procedure;
use crate::modules::graph::syntax::{self, Clause, Query};
use crate::modules::graph::value::Types;

impl<'a> Planner<'a> {
    pub fn union(&mut self, query: &'a Query) -> Result<(Body, Option<Vec<Column>>)> {
        let mut body = Body::default();
        let columns = self.call_branches(&mut body, query, Place::Query)?;
        Ok((body, columns))
    }

    pub fn subquery(&mut self, body: &mut Body, query: &'a Query) -> Result {
        self.call_branches(body, query, Place::Subquery).map(drop)
    }

    /// The columns of the branches become variables.
    fn call_branches(
        &mut self,
        body: &mut Body,
        query: &'a Query,
        place: Place,
    ) -> Result<Option<Vec<Column>>> {
        let (inputs, outer) = (self.visible_slots(), mem::take(&mut self.scope));
        let planned = self.alternatives(query.branches.iter(), |planner, clauses| {
            planner.scope = planner.imports(&clauses[0], &outer)?;
            planner.body(clauses, place)
        })?;
        self.scope = outer;
        let (branches, columns) = self.join(planned)?;
        for (name, slot) in columns.iter().flatten() {
            if self.scope.insert(name.clone(), *slot).is_some() {
                fail!("Variable `{name}` already declared in outer scope");
            }
        }
        let slots = columns.iter().flatten().map(|column| column.1);
        let distinct = query.is_distinct.then(|| slots.collect());
        let only_reads = branches.iter().all(|branch| branch.stages.is_empty());
        let subquery = Subquery {
            branches,
            distinct,
            returns: columns.is_some(),
        };
        if only_reads && subquery.returns {
            self.push(&mut body.steps, Step::Subquery(subquery))?;
        } else {
            self.end_stage(body, inputs, Update::Subquery(subquery));
        }
        Ok(columns)
    }

    /// A subquery sees the variables outside only if it starts with a WITH that names them.
    fn imports(&mut self, first: &'a Clause, outer: &Scope) -> Result<Scope> {
        let Clause::With(projection, filter) = first else {
            return Ok(Scope::default());
        };
        let (used, first_slot) = (self.used.len(), self.slots.len());
        self.scope = outer.clone();
        self.aside(|planner| planner.projection(&mut Vec::new(), projection, filter.as_ref()))?;
        let imports =
            projection.has_star || self.used[used..].iter().any(|&slot| slot < first_slot);
        let is_simple = |item: &syntax::Item| matches!(&item.expr, syntax::Expr::Variable(name) if *name == item.name);
        let has_options = filter.is_some()
            || !projection.order.is_empty()
            || projection.skip.is_some()
            || projection.limit.is_some();
        if imports && (has_options || !projection.items.iter().all(is_simple)) {
            fail!(
                "WITH imports in CALL {{}} must consist of only simple references to outside variables"
            );
        }
        Ok(outer.clone())
    }

    /// Makes the branches of a UNION leave their rows in the same slots.
    fn join(
        &mut self,
        mut planned: Vec<(Body, Option<Vec<Column>>)>,
    ) -> Result<(Vec<Body>, Option<Vec<Column>>)> {
        if let [_] = planned[..] {
            let (body, columns) = planned.remove(0);
            return Ok((vec![body], columns));
        }
        let returning = planned.iter().filter(|it| it.1.is_some()).count();
        if returning < planned.len() {
            fail!(
                "Found {} UNION clauses but only {returning} RETURN clauses.",
                planned.len() - 1
            );
        }
        let names = planned[0].1.iter().flatten().map(|column| column.0.clone());
        let joined = Vec::from_iter(names.map(|name| (name, self.slot(Types::ANY))));
        let mut branches = Vec::new();
        for (mut body, columns) in planned {
            let columns = columns.unwrap_or_default();
            if !columns
                .iter()
                .map(|it| &it.0)
                .eq(joined.iter().map(|it| &it.0))
            {
                fail!("All sub queries in a UNION must have the same column names.");
            }
            let copies = joined
                .iter()
                .zip(columns)
                .map(|(to, from)| (to.1, Expr::Slot(from.1)));
            match body.steps.last_mut() {
                Some(Step::Project(items)) => items.extend(copies),
                _ => body.steps.push(Step::Project(copies.collect())),
            }
            branches.push(body);
        }
        Ok((branches, Some(joined)))
    }

    /// A call that ends a query `is_result`, and its outputs are then returned as the columns.
    pub fn procedure(
        &mut self,
        body: &mut Body,
        call: &'a syntax::ProcedureCall,
        is_result: bool,
    ) -> Result<Option<Vec<Column>>> {
        let name = &call.name;
        let procedure =
            Procedure::named(name).ok_or_else(|| error!("Procedure `{name}` is not registered"))?;
        if !procedure.arity.contains(&call.arguments.len()) {
            fail!(
                "Procedure `{name}` requires {} arguments, got {}",
                procedure.arity.start(),
                call.arguments.len()
            );
        }
        let (inputs, arguments) = (self.visible_slots(), self.bind_all(&call.arguments)?);
        let all = procedure
            .outputs
            .iter()
            .filter(|_| is_result)
            .map(|&it| (it.into(), it.into()));
        let (mut outputs, mut columns) = (Vec::new(), Vec::new());
        for (output, alias) in call.yields.clone().unwrap_or_else(|| all.collect()) {
            let Some(place) = procedure.outputs.iter().position(|it| *it == output) else {
                fail!("Procedure `{name}` does not yield output `{output}`");
            };
            let slot = self.declare(Some(&alias), Types::ANY)?;
            outputs.push((place, slot));
            columns.push((alias, slot));
        }
        let planned = ProcedureCall {
            procedure,
            arguments,
            outputs,
        };
        if procedure.writes() {
            self.end_stage(body, inputs, Update::Procedure(planned));
        } else {
            self.push(&mut body.steps, Step::Procedure(planned))?;
        }
        let filter = call
            .filter
            .as_ref()
            .map(|it| self.filter_condition(it))
            .transpose()?;
        self.filter(&mut body.steps, filter)?;
        Ok(Some(columns).filter(|columns| is_result && !columns.is_empty()))
    }
}
