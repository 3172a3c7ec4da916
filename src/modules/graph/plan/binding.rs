//! From an expression as it was written to one that can be evaluated.

use std::sync::Arc;
use std::{mem, slice};

use super::planner::{Aggregates, Place, Planner};
use super::{Aggregate, Each, Expr, Gather, Slot, Subplan};
use crate::modules::graph::error::{Error, Result, fail};
use crate::modules::graph::functions::{Aggregator, Function, Signature};
use crate::modules::graph::store::Namespace;
use crate::modules::graph::syntax::{
    self, Expr as Written, MAX_DEPTH, Name, Operator, PathPattern, Shortest, too_deep,
};
use crate::modules::graph::value::{Types, Value};

impl<'a> Planner<'a> {
    pub fn bind(&mut self, expr: &'a Written) -> Result<Expr> {
        self.budget.spend(1 + self.context.computed.len())?;
        if let Some(&(_, slot)) = self.context.computed.iter().find(|it| it.0 == expr) {
            self.used.push(slot);
            return Ok(Expr::Slot(slot));
        }
        // The parser's count of depth misses what is nested in a first operand.
        self.depth += 1;
        let bound = if self.depth > 2 * MAX_DEPTH {
            Err(too_deep())
        } else {
            self.bind_anew(expr)
        };
        self.depth -= 1;
        bound
    }

    pub fn bind_all(&mut self, exprs: &'a [Written]) -> Result<Vec<Expr>> {
        exprs.iter().map(|expr| self.bind(expr)).collect()
    }

    /// Binds the second of each pair.
    fn bind_pairs<T: Clone>(&mut self, pairs: &'a [(T, Written)]) -> Result<Vec<(T, Expr)>> {
        pairs
            .iter()
            .map(|(first, expr)| Ok((first.clone(), self.bind(expr)?)))
            .collect()
    }

    /// Binds an expression that must give one of `types`, as far as that can be told now.
    pub fn bind_as(&mut self, expr: &'a Written, types: Types) -> Result<Expr> {
        let bound = self.bind(expr)?;
        self.check_types(&bound, types)?;
        Ok(bound)
    }

    /// Here a pattern asks whether it has a match.
    pub fn condition(&mut self, expr: &'a Written) -> Result<Expr> {
        match expr {
            Written::Pattern(path) if path.shortest.is_none() => {
                self.pattern_expr(path, None, |_, _| Ok(Gather::Exists))
            }
            _ => self.bind_as(expr, Types::BOOLEAN.or_null()),
        }
    }

    fn bind_anew(&mut self, expr: &'a Written) -> Result<Expr> {
        match expr {
            Written::Literal(literal) => Ok(Expr::Constant(literal.0.clone())),
            Written::Parameter(name) => {
                Ok(Expr::Parameter(self.parameters.insert_full(name.clone()).0))
            }
            Written::Variable(name) => self.resolve(name).map(Expr::Slot),
            Written::Property(owner, key) => self.property(owner, key),
            Written::HasLabels(owner, labels) => {
                let owner = self.bind_as(owner, Types::ENTITY.or_null())?;
                Ok(Expr::HasLabel(
                    owner.into(),
                    self.symbols(Namespace::Labels, labels),
                ))
            }
            Written::List(items) => self.list(items),
            Written::Map(entries) => Ok(Expr::Map {
                base: None,
                entries: self.bind_pairs(entries)?,
            }),
            Written::MapProjection {
                variable,
                has_all,
                entries,
            } => self.map_projection(variable, *has_all, entries),
            Written::Arithmetic(first, rest) => Ok(Expr::Arithmetic(
                self.bind(first)?.into(),
                self.bind_pairs(rest)?,
            )),
            Written::Comparison(first, rest) => Ok(Expr::Comparison(
                self.bind(first)?.into(),
                self.bind_pairs(rest)?,
            )),
            Written::Logic(connective, operands) => Ok(Expr::Logic(
                *connective,
                operands
                    .iter()
                    .map(|it| self.condition(it))
                    .collect::<Result<_>>()?,
            )),
            Written::Operator(Operator::Not, operands) => Ok(Expr::Call(
                Function::of(Operator::Not),
                vec![self.condition(&operands[0])?],
            )),
            Written::Operator(operator, operands) => {
                self.function_call(Function::of(*operator), operands)
            }
            Written::Call {
                name,
                is_distinct,
                arguments,
            } => self.call(&name.0, *is_distinct, arguments),
            Written::CountAll => self.aggregate(Aggregator::COUNT, false, |_| {
                Ok(vec![Expr::Constant(Value::Bool(true))])
            }),
            Written::Case {
                subject,
                branches,
                otherwise,
            } => self.case(subject.as_deref(), branches, otherwise.as_deref()),
            Written::Comprehension(each, map) => {
                let bind_map = |planner: &mut Self, slot| {
                    map.as_ref()
                        .map_or(Ok(Expr::Slot(slot)), |map| planner.bind(map))
                };
                self.each(each, bind_map)
                    .map(|(each, map)| Expr::Comprehension(each, map.into()))
            }
            Written::Quantifier(quantifier, each) => self
                .each(each, |_, _| Ok(()))
                .map(|(each, ())| Expr::Quantifier(*quantifier, each)),
            Written::Reduce {
                total,
                start,
                each,
                step,
            } => {
                let start = self.bind(start)?.into();
                let bind_step = |planner: &mut Self, _| {
                    planner.with_local(total, |planner, total| Ok((total, planner.bind(step)?)))
                };
                let (each, (total, step)) = self.each(each, bind_step)?;
                Ok(Expr::Reduce {
                    total,
                    start,
                    each,
                    step: step.into(),
                })
            }
            Written::Pattern(path) => {
                self.pattern_expr(path, None, |_, found| match path.shortest {
                    Some(Shortest::One) => Ok(Gather::First(found)),
                    _ => Ok(Gather::All(found)),
                })
            }
            Written::PatternComprehension { path, filter, map } => {
                self.pattern_expr(path, filter.as_deref(), |planner, _| {
                    planner.bind(map).map(Gather::All)
                })
            }
            Written::Exists(clauses) => self.exists(clauses),
        }
    }

    fn property(&mut self, owner: &'a Written, key: &Name) -> Result<Expr> {
        let mut owner = self.bind(owner)?;
        // In `MATCH ()-[r*]->() WHERE r.open`, the condition is about each edge in the list.
        if let Some(&(_, hop)) = self.context.hops.iter().find(|it| owner.is_slot(it.0)) {
            self.used.pop();
            self.used.push(hop);
            owner = Expr::Slot(hop);
        }
        self.check_types(&owner, Types::WITH_PROPERTIES)?;
        if let Expr::Slot(slot) = owner {
            self.slots[slot].has_properties_read = true;
        }
        Ok(Expr::Property(
            owner.into(),
            self.symbol(Namespace::Keys, key),
        ))
    }

    fn list(&mut self, items: &'a [Written]) -> Result<Expr> {
        let items = self.bind_all(items)?;
        let constants = items.iter().map(|item| match item {
            Expr::Constant(value) => Some(value),
            _ => None,
        });
        Ok(match constants.collect::<Option<Vec<_>>>() {
            Some(values) => Expr::Constant(self.budget.admit(Value::list(values))?),
            None => Expr::List(items),
        })
    }

    fn map_projection(
        &mut self,
        variable: &Name,
        has_all: bool,
        entries: &'a [(Name, Option<Written>)],
    ) -> Result<Expr> {
        let owner = Expr::Slot(self.resolve(variable)?);
        self.check_types(&owner, (Types::MAP | Types::ENTITY).or_null())?;
        let entries = entries.iter().map(|(key, expr)| {
            let property = Expr::Property(owner.clone().into(), self.symbol(Namespace::Keys, key));
            Ok((
                key.clone(),
                expr.as_ref().map_or(Ok(property), |expr| self.bind(expr))?,
            ))
        });
        let map = Expr::Map {
            entries: entries.collect::<Result<_>>()?,
            base: has_all.then(|| owner.clone().into()),
        };
        let is_null = Expr::Call(Function::of(Operator::IsNull), vec![owner]);
        Ok(Expr::Case {
            subject: None,
            branches: vec![(is_null, Expr::NULL)],
            otherwise: map.into(),
        })
    }

    fn case(
        &mut self,
        subject: Option<&'a Written>,
        branches: &'a [(Written, Written)],
        otherwise: Option<&'a Written>,
    ) -> Result<Expr> {
        let subject = subject.map(|it| self.bind(it)).transpose()?.map(Box::new);
        let branches = branches.iter().map(|(when, then)| {
            let is_condition = subject.is_none() && matches!(when, Written::Pattern(_));
            Ok((
                if is_condition {
                    self.condition(when)?
                } else {
                    self.bind(when)?
                },
                self.bind(then)?,
            ))
        });
        let branches = branches.collect::<Result<_>>()?;
        let otherwise = otherwise.map_or(Ok(Expr::NULL), |it| self.bind(it))?.into();
        Ok(Expr::Case {
            subject,
            branches,
            otherwise,
        })
    }

    fn call(&mut self, name: &str, is_distinct: bool, arguments: &'a [Written]) -> Result<Expr> {
        if let Some(aggregator) = Aggregator::named(name) {
            return self.aggregate(aggregator, is_distinct, |it| {
                it.arguments(aggregator.name, aggregator.signature, arguments)
            });
        }
        match (&*name.to_ascii_lowercase(), arguments) {
            _ if is_distinct => {
                fail!("DISTINCT can only be used in an aggregating function, which '{name}' is not")
            }
            ("exists", [pattern @ Written::Pattern(_)]) => self.condition(pattern),
            ("prev", [argument]) => self.previous(argument),
            _ => match Function::named(name) {
                Some(function) => self.function_call(function, arguments),
                None => fail!("Unknown function '{name}'"),
            },
        }
    }

    fn function_call(
        &mut self,
        function: &'static Function,
        arguments: &'a [Written],
    ) -> Result<Expr> {
        self.volatile_calls += usize::from(function.is_volatile);
        Ok(Expr::Call(
            function,
            self.arguments(function.name, function.signature, arguments)?,
        ))
    }

    fn arguments(
        &mut self,
        name: &str,
        signature: Signature,
        arguments: &'a [Written],
    ) -> Result<Vec<Expr>> {
        signature.check_count(name, arguments.len())?;
        let arguments = arguments.iter().enumerate();
        arguments
            .map(|(nth, argument)| self.bind_as(argument, signature.types(nth)))
            .collect()
    }

    /// `prev(x)` is what `x` was for the edge before on a path of variable length, or else for the row before.
    fn previous(&mut self, argument: &'a Written) -> Result<Expr> {
        let mut bound = self.bind(argument)?;
        if let Expr::Property(owner, _) = &mut bound
            && let Some(&(_, hop)) = self.context.hops.iter().find(|it| owner.is_slot(it.1))
        {
            self.used.push(hop + 1);
            **owner = Expr::Slot(hop + 1);
            return Ok(bound);
        }
        self.volatile_calls += 1;
        Ok(Expr::Previous(self.slot(Types::ANY), bound.into()))
    }

    fn aggregate(
        &mut self,
        aggregator: &'static Aggregator,
        is_distinct: bool,
        bind_arguments: impl FnOnce(&mut Self) -> Result<Vec<Expr>>,
    ) -> Result<Expr> {
        let mut aggregates = match mem::replace(&mut self.context.aggregates, Aggregates::Nested) {
            Aggregates::Gathered(aggregates) => aggregates,
            Aggregates::Forbidden => {
                fail!("Invalid use of aggregating function '{}'", aggregator.name)
            }
            Aggregates::Nested => {
                fail!("Can't use aggregate functions inside of aggregate functions.")
            }
            Aggregates::Computed => fail!(
                "failed to map aggregation expression within ORDER BY clause, please use alias"
            ),
        };
        // The arguments are about each row, and all that lies around them is about a group.
        let (used, computed) = (self.used.len(), mem::take(&mut self.context.computed));
        let arguments = bind_arguments(self)?;
        self.used.truncate(used);
        self.context.computed = computed;
        let slot = self.slot(Types::ANY);
        aggregates.push(Aggregate {
            aggregator,
            arguments,
            is_distinct,
            slot,
        });
        self.context.aggregates = Aggregates::Gathered(aggregates);
        Ok(Expr::Slot(slot))
    }

    fn each<T>(
        &mut self,
        each: &'a syntax::Each,
        rest: impl FnOnce(&mut Self, Slot) -> Result<T>,
    ) -> Result<(Box<Each>, T)> {
        let list = self.bind_as(&each.list, Types::LIST.or_null())?;
        self.with_local(&each.variable, |planner, slot| {
            let filter = each
                .filter
                .as_ref()
                .map(|it| planner.condition(it))
                .transpose()?;
            Ok((Box::new(Each { slot, list, filter }), rest(planner, slot)?))
        })
    }

    /// Plans something in which `name` is a variable of its own, even if there is one outside.
    pub fn with_local<T>(
        &mut self,
        name: &Name,
        plan: impl FnOnce(&mut Self, Slot) -> Result<T>,
    ) -> Result<T> {
        let (slot, len) = (self.slot(Types::ANY), self.scope.len());
        let shadowed = self.scope.insert(name.clone(), slot);
        let aggregates = mem::take(&mut self.context.aggregates);
        let computed = shadowed.map(|_| mem::take(&mut self.context.computed));
        let planned = plan(self, slot);
        self.context.aggregates = aggregates;
        self.scope.truncate(len);
        if let Some((outer, computed)) = shadowed.zip(computed) {
            self.scope.insert(name.clone(), outer);
            self.context.computed = computed;
        }
        planned
    }

    /// A pattern inside an expression. `gather` is given the path that it matches.
    fn pattern_expr(
        &mut self,
        path: &'a PathPattern,
        filter: Option<&'a Written>,
        gather: impl FnOnce(&mut Self, Expr) -> Result<Gather>,
    ) -> Result<Expr> {
        let (len, context) = (self.scope.len(), mem::take(&mut self.context));
        let subplan = self.aside(|planner| {
            let mut steps = Vec::new();
            let found =
                planner.match_paths(&mut steps, slice::from_ref(path), filter.into_iter(), true)?;
            Ok(Subplan {
                steps,
                result: gather(planner, found)?,
            })
        })?;
        self.scope.truncate(len);
        self.context = context;
        Ok(Expr::Subplan(Arc::new(subplan)))
    }

    fn exists(&mut self, clauses: &'a [syntax::Clause]) -> Result<Expr> {
        let (scope, context) = (self.scope.clone(), mem::take(&mut self.context));
        // A projection inside may forget what it has used, so all variables count as used.
        self.used.extend(scope.values());
        let (body, _) = self.aside(|planner| planner.body(clauses, Place::Exists))?;
        (self.scope, self.context) = (scope, context);
        if !body.stages.is_empty() {
            fail!("An EXISTS subquery cannot update the graph");
        }
        Ok(Expr::Subplan(Arc::new(Subplan {
            steps: body.steps,
            result: Gather::Exists,
        })))
    }

    /// All that an expression may give.
    pub fn types_of(&self, expr: &Expr) -> Types {
        match expr {
            Expr::Constant(value) => value.types(),
            Expr::Slot(slot) => self.slots[*slot].types,
            Expr::List(_) | Expr::Comprehension(..) => Types::LIST.or_null(),
            Expr::Map { .. } => Types::MAP,
            Expr::Path(..) => Types::PATH,
            Expr::Comparison(..) | Expr::Logic(..) | Expr::HasLabel(..) | Expr::Quantifier(..) => {
                Types::BOOLEAN.or_null()
            }
            _ => Types::ANY,
        }
    }

    /// Fails for an expression that has one type apart from null, and not one of those `expected`.
    pub fn check_types(&self, expr: &Expr, expected: Types) -> Result {
        let found = self.types_of(expr) - Types::NULL;
        if found.is_empty() || found.intersects(expected) {
            return Ok(());
        }
        Err(Error::Mismatch { expected, found })
    }
}
