//! WITH and RETURN, with their aggregates, DISTINCT, ORDER BY, SKIP and LIMIT.

use std::mem;

use super::planner::{Aggregates, Place, Planner, Scope};
use super::{Access, Aggregation, Column, Expr, Slot, Sort, Step};
use crate::modules::graph::IndexSet;
use crate::modules::graph::error::{Error, Result, error, fail};
use crate::modules::graph::store::{Direction, Entity};
use crate::modules::graph::syntax::{self, Name, Projection};
use crate::modules::graph::value::{Types, Value};

/// One column.
struct Item<'a> {
    name: Name,
    /// `None` for a variable that `*` stands for.
    written: Option<&'a syntax::Expr>,
    expr: Expr,
    aggregates: bool,
    slot: Slot,
}

impl<'a> Planner<'a> {
    pub fn return_clause(
        &mut self,
        steps: &mut Vec<Step>,
        projection: &'a Projection,
        place: Place,
    ) -> Result<Vec<Column>> {
        if projection.has_star && self.scope.is_empty() {
            fail!("RETURN * is not allowed when there are no variables in scope");
        }
        if place == Place::Subquery && projection.items.iter().any(|item| !item.is_named) {
            fail!("Expression in CALL must be aliased (use AS)");
        }
        self.projection(steps, projection, None)?;
        Ok(self.scope.clone().into_iter().collect())
    }

    /// Afterwards, the variables are the columns.
    pub fn projection(
        &mut self,
        steps: &mut Vec<Step>,
        projection: &'a Projection,
        filter: Option<&'a syntax::Expr>,
    ) -> Result {
        let (first_slot, is_at_start) = (self.slots.len(), self.is_at_start);
        let mut items = self.items(projection)?;
        let aggregates = items.iter().any(|item| item.aggregates);
        if aggregates {
            self.aggregation(steps, &mut items, is_at_start)?;
        } else {
            let computed = items.iter_mut().filter_map(|item| self.place_item(item));
            let step = Step::Project(computed.collect());
            self.push(steps, step)?;
        }
        let columns = Scope::from_iter(items.iter().map(|item| (item.name.clone(), item.slot)));
        if columns.len() < items.len() {
            fail!("Error: Multiple result columns with the same name are not supported.");
        }
        let slots = Vec::from_iter(columns.values().copied());
        if projection.is_distinct {
            self.push(steps, Step::Distinct(slots.clone()))?;
        }

        // ORDER BY and WHERE see the columns, and unless rows were grouped also what was there before.
        let before = if aggregates {
            mem::take(&mut self.scope)
        } else {
            Scope::default()
        };
        self.scope.extend(columns.clone());
        let is_shadowed = |expr: &syntax::Expr| matches!(expr, syntax::Expr::Variable(name) if columns.contains_key(name));
        let computed = items
            .iter()
            .filter_map(|item| Some((item.written.filter(|it| !is_shadowed(it))?, item.slot)));
        self.context.computed = computed
            .filter(|_| aggregates || projection.is_distinct)
            .collect();
        self.context.aggregates = Aggregates::Computed;
        let keys = projection
            .order
            .iter()
            .map(|(key, is_descending)| Ok((self.bind(key)?, *is_descending)));
        let keys = keys.collect::<Result<Vec<_>>>().map_err(|cause| match cause {
            Error::Undefined(name) if before.contains_key(&*name) => {
                error!("ORDER BY cannot reference variables not projected or grouped in this scope: '{name}' not defined")
            }
            other => other,
        })?;
        self.context.aggregates = Aggregates::Forbidden;
        let used = self.used.len();
        let filter = filter.map(|it| self.filter_condition(it)).transpose()?;
        self.context.computed.clear();

        let mut kept = IndexSet::from_iter(slots);
        kept.extend(self.used[used..].iter().filter(|&&slot| slot < first_slot));
        self.order_and_cut(steps, projection, keys, kept.into_iter().collect())?;
        self.scope = columns;
        self.filter(steps, filter)
    }

    fn items(&mut self, projection: &'a Projection) -> Result<Vec<Item<'a>>> {
        let mut items = Vec::new();
        if projection.has_star {
            let unnamed = self
                .scope
                .iter()
                .filter(|it| projection.items.iter().all(|item| item.name != *it.0));
            items.extend(unnamed.map(|(name, &slot)| Item {
                name: name.clone(),
                written: None,
                expr: Expr::Slot(slot),
                aggregates: false,
                slot,
            }));
            items.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        }
        for item in &projection.items {
            self.context.aggregates = Aggregates::Gathered(Vec::new());
            let expr = self.bind(&item.expr)?;
            let aggregates = matches!(mem::take(&mut self.context.aggregates), Aggregates::Gathered(found) if !found.is_empty());
            items.push(Item {
                name: item.name.clone(),
                written: Some(&item.expr),
                expr,
                aggregates,
                slot: 0,
            });
        }
        Ok(items)
    }

    /// Gives an item its slot, and returns what must be computed for it unless it is there already.
    fn place_item(&mut self, item: &mut Item) -> Option<(Slot, Expr)> {
        if let Expr::Slot(slot) = item.expr {
            item.slot = slot;
            return None;
        }
        Some(self.copy_item(item))
    }

    fn copy_item(&mut self, item: &mut Item) -> (Slot, Expr) {
        item.slot = self.slot(self.types_of(&item.expr));
        self.slots[item.slot].name = item.name.clone();
        (item.slot, mem::replace(&mut item.expr, Expr::NULL))
    }

    /// The items without aggregates are the keys of the groups. The others are computed for each group.
    fn aggregation(
        &mut self,
        steps: &mut Vec<Step>,
        items: &mut [Item<'a>],
        is_at_start: bool,
    ) -> Result {
        let earlier = IndexSet::from_iter(self.scope.values().copied());
        let mut keys = Vec::new();
        for item in items.iter_mut().filter(|item| !item.aggregates) {
            keys.push(self.copy_item(item));
            self.context
                .computed
                .extend(item.written.map(|written| (written, item.slot)));
        }
        // Now that the keys are known, the others are bound again, so as to use them.
        self.context.aggregates = Aggregates::Gathered(Vec::new());
        let (used, mut results) = (self.used.len(), Vec::new());
        for item in items.iter_mut().filter(|item| item.aggregates) {
            item.expr = self.bind(item.written.expect("a star has no aggregates"))?;
            results.extend(self.place_item(item));
        }
        self.context.computed.clear();
        let Aggregates::Gathered(aggregates) = mem::take(&mut self.context.aggregates) else {
            unreachable!("binding leaves the aggregates as they were");
        };
        // A variable beside an aggregate is a key too, as `n` is in `n {.name, friends: count(*)}`.
        let implied = IndexSet::from_iter(
            self.used[used..]
                .iter()
                .copied()
                .filter(|it| earlier.contains(it)),
        );
        keys.extend(implied.into_iter().map(|slot| (slot, Expr::Slot(slot))));

        let aggregation = Aggregation { keys, aggregates };
        let step = match is_at_start
            .then(|| stored_count(steps, &aggregation))
            .flatten()
        {
            Some(count) => {
                steps.clear();
                Step::Project(
                    aggregation
                        .aggregates
                        .iter()
                        .map(|it| (it.slot, count.clone()))
                        .collect(),
                )
            }
            None => Step::Aggregate(aggregation),
        };
        self.push(steps, step)?;
        if results.is_empty() {
            Ok(())
        } else {
            self.push(steps, Step::Project(results))
        }
    }

    fn order_and_cut(
        &mut self,
        steps: &mut Vec<Step>,
        projection: &'a Projection,
        keys: Vec<(Expr, bool)>,
        kept: Vec<Slot>,
    ) -> Result {
        let volatile_calls = self.volatile_calls;
        let skip = projection
            .skip
            .as_ref()
            .map(|it| self.row_count("SKIP", it))
            .transpose()?;
        let limit = projection
            .limit
            .as_ref()
            .map(|it| self.row_count("LIMIT", it))
            .transpose()?;
        if !keys.is_empty() {
            let is_bounded = limit.is_some() && self.volatile_calls == volatile_calls;
            let needed = is_bounded.then(|| skip.iter().chain(&limit).cloned().collect());
            self.push(steps, Step::Sort(Sort { keys, kept, needed }))?;
        }
        let cuts = skip
            .map(Step::Skip)
            .into_iter()
            .chain(limit.map(Step::Limit));
        cuts.into_iter().try_for_each(|step| self.push(steps, step))
    }

    /// The operand of SKIP or LIMIT, which cannot depend on the rows.
    fn row_count(&mut self, clause: &str, count: &'a syntax::Expr) -> Result<Expr> {
        let scope = mem::take(&mut self.scope);
        let bound = self.bind(count);
        self.scope = scope;
        match bound {
            Ok(Expr::Constant(Value::Int(..0))) | Err(Error::Undefined(_)) => {}
            Ok(expr) if !self.types_of(&expr).contains(Types::INTEGER) => {}
            other => return other,
        }
        fail!("{clause} specified value of invalid type, must be a positive integer")
    }
}

/// If a query does no more than count a label's nodes or a type's edges, the count that the graph keeps.
fn stored_count(steps: &[Step], aggregation: &Aggregation) -> Option<Expr> {
    let [Step::Scan(scan), rest @ ..] = steps else {
        return None;
    };
    let (count, slots) = match rest {
        [] => (Expr::Count(Entity::Node, scan.label), [scan.slot; 3]),
        [Step::Expand(expand)] => {
            let is_plain = expand.walk.is_none()
                && !expand.is_into
                && !expand.is_once
                && expand.direction != Direction::Both;
            let is_unfiltered =
                scan.label.is_none() && expand.labels.is_empty() && expand.types.len() <= 1;
            let count = (is_plain && is_unfiltered)
                .then(|| Expr::Count(Entity::Edge, expand.types.first().copied()))?;
            (count, [expand.from, expand.edge, expand.to])
        }
        _ => return None,
    };
    let counts_rows = aggregation.aggregates.iter().all(|it| {
        let argument = &it.arguments[0];
        let is_never_null = matches!(argument, Expr::Constant(value) if !value.is_null())
            || slots.iter().any(|&slot| argument.is_slot(slot));
        it.aggregator.name == "count" && !it.is_distinct && is_never_null
    });
    (matches!(scan.access, Access::All) && aggregation.keys.is_empty() && counts_rows)
        .then_some(count)
}
