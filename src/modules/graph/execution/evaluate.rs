//! Evaluating an expression on a row.

use std::mem;

use smallvec::SmallVec;

use super::reader::Reader;
use super::{Row, Stop, ended};
use crate::modules::graph::error::{Error, Result};
use crate::modules::graph::functions::{arithmetic, component, properties};
use crate::modules::graph::index::EVERY_LABEL;
use crate::modules::graph::plan::{Each, Expr, Gather, Slot, Subplan, Symbol};
use crate::modules::graph::store::{Id, Namespace};
use crate::modules::graph::syntax::{Connective, Name, Quantifier};
use crate::modules::graph::value::{Map, Path, Types, Value};
use crate::text::Comparison;

impl Reader<'_> {
    /// Most operands are one of the first three kinds, which need no call.
    #[inline]
    pub fn evaluate(&self, expr: &Expr, row: &mut Row) -> Result<Value> {
        match expr {
            Expr::Slot(slot) => Ok(row[*slot].clone()),
            Expr::Constant(value) => Ok(value.clone()),
            Expr::Parameter(place) => Ok(self.run.parameters[*place].clone()),
            _ => self.compute(expr, row),
        }
    }

    /// Puts an expression's value in a slot. An entity's property, the usual case, goes there without
    /// being copied from one result to the next.
    #[inline]
    pub fn assign(&self, slot: Slot, expr: &Expr, row: &mut Row) -> Result {
        if let Expr::Property(owner, key) = expr
            && let Expr::Slot(owner) = **owner
            && let Some((entity, id)) = row[owner].as_entity()
            && let Some(key) = self.id(*key)
        {
            row[slot] = self.graph[entity].property(id, key);
            return self.budget.spend_on(&row[slot]);
        }
        row[slot] = self.evaluate(expr, row)?;
        Ok(())
    }

    pub fn evaluate_all(&self, exprs: &[Expr], row: &mut Row) -> Result<SmallVec<[Value; 3]>> {
        let mut values = SmallVec::new();
        for expr in exprs {
            values.push(self.evaluate(expr, row)?);
        }
        Ok(values)
    }

    /// Whether a condition is true, and neither false nor null.
    #[inline]
    pub fn holds(&self, condition: &Expr, row: &mut Row) -> Result<bool> {
        Ok(self.truth(condition, Types::BOOLEAN, row)? == Some(true))
    }

    /// `expected` is what an error says.
    #[inline]
    fn truth(&self, condition: &Expr, expected: Types, row: &mut Row) -> Result<Option<bool>> {
        match self.evaluate(condition, row)? {
            Value::Bool(truth) => Ok(Some(truth)),
            Value::Null => Ok(None),
            other => Err(Error::mismatch(expected, &other)),
        }
    }

    fn compute(&self, expr: &Expr, row: &mut Row) -> Result<Value> {
        self.budget.spend(1)?;
        match expr {
            Expr::Slot(_) | Expr::Constant(_) | Expr::Parameter(_) => self.evaluate(expr, row),
            Expr::Property(owner, key) => match **owner {
                Expr::Slot(slot) => self.property(&row[slot], *key),
                _ => self.property(&self.evaluate(owner, row)?, *key),
            },
            Expr::HasLabel(owner, labels) => self.has_labels(&self.evaluate(owner, row)?, labels),
            Expr::List(items) => self
                .budget
                .admit(Value::list(self.evaluate_all(items, row)?)),
            Expr::Map { base, entries } => self.map(base.as_deref(), entries, row),
            Expr::Arithmetic(first, rest) => {
                rest.iter()
                    .try_fold(self.evaluate(first, row)?, |left, (operator, right)| {
                        arithmetic(*operator, &left, &self.evaluate(right, row)?, self.budget)
                    })
            }
            Expr::Comparison(first, rest) => self.comparison(first, rest, row).map(Value::from),
            Expr::Logic(connective, operands) => {
                self.logic(*connective, operands, row).map(Value::from)
            }
            Expr::Call(function, arguments) => {
                function.call(&self.evaluate_all(arguments, row)?, self.environment())
            }
            Expr::Case {
                subject,
                branches,
                otherwise,
            } => self.case(subject.as_deref(), branches, otherwise, row),
            Expr::Comprehension(each, map) => self.comprehension(each, map, row),
            Expr::Quantifier(quantifier, each) => {
                self.quantifier(*quantifier, each, row).map(Value::from)
            }
            Expr::Reduce {
                total,
                start,
                each,
                step,
            } => self.reduce(*total, start, each, step, row),
            Expr::Subplan(subplan) => self.subplan(subplan, row),
            Expr::Path(first, edges) => self.path(*first, edges, row),
            Expr::Previous(slot, expr) => {
                let value = self.evaluate(expr, row)?;
                Ok(mem::replace(&mut row[*slot], value))
            }
            Expr::Count(entity, label) => {
                let label = label.map_or(Some(EVERY_LABEL), |label| self.id(label));
                Ok(Value::Int(label.map_or(0, |label| {
                    self.graph[*entity].members(label).len() as i64
                })))
            }
        }
    }

    #[inline]
    fn property(&self, owner: &Value, key: Symbol) -> Result<Value> {
        let value = match (owner.as_entity(), owner) {
            (Some((entity, id)), _) => self
                .id(key)
                .map_or(Value::Null, |key| self.graph[entity].property(id, key)),
            (None, Value::Map(map)) => return Ok(map.get(self.run.name(key)).into()),
            (None, _) => return component(owner, self.run.name(key)),
        };
        self.budget.spend_on(&value)?;
        Ok(value)
    }

    #[inline]
    pub fn node_has_labels(&self, node: Id, labels: &[Symbol]) -> bool {
        labels.iter().all(|&label| {
            self.id(label)
                .is_some_and(|id| self.graph.nodes.labels(node).contains(&id))
        })
    }

    fn has_labels(&self, owner: &Value, labels: &[Symbol]) -> Result<Value> {
        match *owner {
            Value::Null => Ok(Value::Null),
            Value::Node(node) => Ok(self.node_has_labels(node, labels).into()),
            Value::Edge(edge) => {
                let name = self.graph[Namespace::Types].name(self.graph.edge_type(edge));
                Ok(labels
                    .iter()
                    .all(|&label| self.run.name(label) == name)
                    .into())
            }
            _ => Err(Error::mismatch(Types::NODE.or_null(), owner)),
        }
    }

    fn map(&self, base: Option<&Expr>, entries: &[(Name, Expr)], row: &mut Row) -> Result<Value> {
        let mut map = match base {
            Some(base) => properties(&self.evaluate(base, row)?, self.graph)?,
            None => Map::default(),
        };
        for (key, expr) in entries {
            map.insert(key.clone(), self.evaluate(expr, row)?);
        }
        self.budget.admit(map.into())
    }

    #[inline]
    fn comparison(
        &self,
        first: &Expr,
        rest: &[(Comparison, Expr)],
        row: &mut Row,
    ) -> Result<Option<bool>> {
        let (mut left, mut outcome) = (self.evaluate(first, row)?, Some(true));
        for (comparison, right) in rest {
            let right = self.evaluate(right, row)?;
            self.budget.spend_on(&right)?;
            match left.satisfies(*comparison, &right) {
                Some(true) => {}
                Some(false) => return Ok(Some(false)),
                None => outcome = None,
            }
            left = right;
        }
        Ok(outcome)
    }

    /// Stops at the first operand that settles the outcome.
    fn logic(
        &self,
        connective: Connective,
        operands: &[Expr],
        row: &mut Row,
    ) -> Result<Option<bool>> {
        let mut outcome = Some(connective == Connective::And);
        for operand in operands {
            match (
                connective,
                self.truth(operand, Types::BOOLEAN.or_null(), row)?,
            ) {
                (Connective::And, decisive @ Some(false))
                | (Connective::Or, decisive @ Some(true)) => return Ok(decisive),
                (Connective::Xor, Some(true)) => outcome = outcome.map(|it| !it),
                (_, None) => outcome = None,
                _ => {}
            }
        }
        Ok(outcome)
    }

    fn case(
        &self,
        subject: Option<&Expr>,
        branches: &[(Expr, Expr)],
        otherwise: &Expr,
        row: &mut Row,
    ) -> Result<Value> {
        let subject = subject.map(|it| self.evaluate(it, row)).transpose()?;
        for (when, then) in branches {
            let when = self.evaluate(when, row)?;
            self.budget.spend_on(&when)?;
            let is_taken = match &subject {
                Some(subject) => subject.equals(&when) == Some(true),
                None => !matches!(when, Value::Null | Value::Bool(false)),
            };
            if is_taken {
                return self.evaluate(then, row);
            }
        }
        self.evaluate(otherwise, row)
    }

    /// Puts each item in its slot, and shows `visit` what the filter says of it. That returns whether
    /// to go on. The outcome is whether there was a list, and not a null.
    fn for_each(
        &self,
        each: &Each,
        row: &mut Row,
        mut visit: impl FnMut(Option<bool>, &mut Row) -> Result<bool>,
    ) -> Result<bool> {
        let items = match self.evaluate(&each.list, row)? {
            Value::List(items) => items,
            Value::Null => return Ok(false),
            other => return Err(Error::mismatch(Types::LIST.or_null(), &other)),
        };
        for item in items.iter() {
            self.budget.spend(1)?;
            row[each.slot] = item.clone();
            let truth = each
                .filter
                .as_ref()
                .map_or(Ok(Some(true)), |it| self.truth(it, Types::BOOLEAN, row))?;
            if !visit(truth, row)? {
                break;
            }
        }
        Ok(true)
    }

    fn comprehension(&self, each: &Each, map: &Expr, row: &mut Row) -> Result<Value> {
        let (mut items, mut held) = (Vec::new(), self.budget.hold());
        let is_list = self.for_each(each, row, |truth, row| {
            if truth == Some(true) {
                held.add(size_of::<Value>() + items.push_mut(self.evaluate(map, row)?).bytes())?;
            }
            Ok(true)
        })?;
        self.budget
            .admit(is_list.then(|| Value::list(items)).into())
    }

    fn quantifier(
        &self,
        quantifier: Quantifier,
        each: &Each,
        row: &mut Row,
    ) -> Result<Option<bool>> {
        // The answer is settled by so many items that give `sought`.
        let sought = quantifier != Quantifier::All;
        let enough = if quantifier == Quantifier::Single {
            2
        } else {
            1
        };
        let (mut found, mut has_null) = (0, false);
        let is_list = self.for_each(each, row, |truth, _| {
            found += usize::from(truth == Some(sought));
            has_null |= truth.is_none();
            Ok(found < enough)
        })?;
        let answer = match quantifier {
            Quantifier::All | Quantifier::None => found == 0,
            Quantifier::Any | Quantifier::Single => found == 1,
        };
        Ok(Some(answer).filter(|_| is_list && (found == enough || !has_null)))
    }

    fn reduce(
        &self,
        total: Slot,
        start: &Expr,
        each: &Each,
        step: &Expr,
        row: &mut Row,
    ) -> Result<Value> {
        row[total] = self.evaluate(start, row)?;
        let is_list = self.for_each(each, row, |truth, row| {
            if truth == Some(true) {
                row[total] = self.evaluate(step, row)?;
            }
            Ok(true)
        })?;
        Ok(is_list.then(|| mem::take(&mut row[total])).into())
    }

    fn subplan(&self, subplan: &Subplan, row: &mut Row) -> Result<Value> {
        let (mut found, mut held) = (Vec::new(), self.budget.hold());
        let mut exists = false;
        ended(self.steps(&subplan.steps, None, row, &mut |row| {
            exists = true;
            if let Gather::First(expr) | Gather::All(expr) = &subplan.result {
                held.add(size_of::<Value>() + found.push_mut(self.evaluate(expr, row)?).bytes())?;
            }
            if matches!(subplan.result, Gather::All(_)) {
                Ok(())
            } else {
                Err(Stop::Enough)
            }
        }))?;
        match subplan.result {
            Gather::Exists => Ok(exists.into()),
            Gather::First(_) => Ok(found.pop().into()),
            Gather::All(_) => self.budget.admit(Value::list(found)),
        }
    }

    fn path(&self, first: Slot, edges: &[Slot], row: &Row) -> Result<Value> {
        let Value::Node(mut node) = row[first] else {
            return Ok(Value::Null);
        };
        let mut path = Path {
            nodes: vec![node],
            edges: Vec::new(),
        };
        for edges in edges.iter().map(|&slot| &row[slot]) {
            for edge in edges.as_list().unwrap_or(std::slice::from_ref(edges)) {
                let Value::Edge(edge) = *edge else {
                    return Ok(Value::Null);
                };
                node = self.graph.ends(edge).opposite(node);
                path.edges.push(edge);
                path.nodes.push(node);
            }
        }
        self.budget.admit(path.into())
    }
}
