//! The planner's state, and its walk over a query's clauses.

use std::mem;

use super::{
    Aggregate, Body, Column, Expr, LoadCsv, Plan, Slot, Stage, Step, Symbol, Update, Variable,
};
use crate::modules::graph::budget::Budget;
use crate::modules::graph::error::{Error, Result, fail};
use crate::modules::graph::settings::Settings;
use crate::modules::graph::store::{Graph, NameId, Namespace};
use crate::modules::graph::syntax::{self, Clause, Name, Query};
use crate::modules::graph::value::Types;
use crate::modules::graph::{IndexMap, IndexSet};

/// The most steps that may be under way at once. Each takes a few frames of the stack.
pub const MAX_STEPS: usize = 1000;

pub fn plan(query: &Query, graph: &Graph, settings: &Settings, budget: &Budget) -> Result<Plan> {
    let mut planner = Planner {
        graph,
        settings,
        budget,
        slots: Vec::new(),
        symbols: IndexSet::default(),
        parameters: IndexSet::default(),
        scope: Scope::default(),
        context: Context::default(),
        used: Vec::new(),
        volatile_calls: 0,
        depth: 0,
        steps: 0,
        is_at_start: true,
        writes: false,
    };
    let (body, columns) = match &query.branches[..] {
        [clauses] => planner.body(clauses, Place::Query)?,
        _ => planner.union(query)?,
    };
    Ok(Plan {
        body,
        columns,
        slots: planner.slots,
        symbols: planner.symbols.into_iter().collect(),
        parameters: planner.parameters.into_iter().collect(),
        writes: planner.writes,
    })
}

pub type Scope = IndexMap<Name, Slot>;

pub struct Planner<'a> {
    pub graph: &'a Graph,
    pub settings: &'a Settings,
    pub budget: &'a Budget,
    pub slots: Vec<Variable>,
    pub symbols: IndexSet<(Namespace, Name)>,
    pub parameters: IndexSet<Name>,
    pub scope: Scope,
    pub context: Context<'a>,
    /// Every slot that has been referred to, in order. What a piece of the query depends on is what
    /// planning it adds here.
    pub used: Vec<Slot>,
    /// How many calls such as `rand()` there have been, which is read in the same way.
    pub volatile_calls: usize,
    /// How deep the expression being bound lies.
    pub depth: usize,
    /// How many steps there have been since the query's last update.
    steps: usize,
    /// Whether the steps of the clause being planned start from one row, and not from an update's.
    pub is_at_start: bool,
    pub writes: bool,
}

/// What an expression means depends on where it stands.
#[derive(Default)]
pub struct Context<'a> {
    pub aggregates: Aggregates,
    /// Expressions that have been worked out already, as those of RETURN have for its ORDER BY.
    pub computed: Vec<(&'a syntax::Expr, Slot)>,
    /// In a WHERE, each list of edges that its MATCH finds, with the slot for one of those edges.
    pub hops: Vec<(Slot, Slot)>,
}

#[derive(Default)]
pub enum Aggregates {
    #[default]
    Forbidden,
    /// In the items of a WITH or a RETURN.
    Gathered(Vec<Aggregate>),
    /// In the argument of one.
    Nested,
    /// In ORDER BY, where only those among the items can be used.
    Computed,
}

/// Where a series of clauses stands.
#[derive(Clone, Copy, PartialEq)]
pub enum Place {
    Query,
    Subquery,
    Foreach,
    Exists,
}

impl<'a> Planner<'a> {
    pub fn symbol(&mut self, namespace: Namespace, name: &Name) -> Symbol {
        Symbol(self.symbols.insert_full((namespace, name.clone())).0)
    }

    /// Each comes once.
    pub fn symbols(&mut self, namespace: Namespace, names: &[Name]) -> Vec<Symbol> {
        let symbols = IndexSet::from_iter(names.iter().map(|name| self.symbol(namespace, name).0));
        symbols.into_iter().map(Symbol).collect()
    }

    /// The number that a name has in the graph at present.
    pub fn name_id(&self, symbol: Symbol) -> Option<NameId> {
        let (namespace, name) = &self.symbols[symbol.0];
        self.graph[*namespace].find(name)
    }

    pub fn slot(&mut self, types: Types) -> Slot {
        self.slots.push(Variable {
            name: Name::default(),
            types,
            labels: Vec::new(),
            has_properties_read: false,
            is_expanded: false,
        });
        self.slots.len() - 1
    }

    /// A new slot, which becomes the variable if a name is given.
    pub fn declare(&mut self, name: Option<&Name>, types: Types) -> Result<Slot> {
        let slot = self.slot(types);
        if let Some(name) = name {
            self.slots[slot].name = name.clone();
            if self.scope.insert(name.clone(), slot).is_some() {
                fail!("Variable `{name}` already declared");
            }
        }
        Ok(slot)
    }

    pub fn find(&mut self, name: &Name) -> Option<Slot> {
        let slot = *self.scope.get(name)?;
        self.used.push(slot);
        Some(slot)
    }

    pub fn resolve(&mut self, name: &Name) -> Result<Slot> {
        self.find(name)
            .ok_or_else(|| Error::Undefined(name.as_str().into()))
    }

    /// The slots of the variables, each once.
    pub fn visible_slots(&self) -> Vec<Slot> {
        IndexSet::from_iter(self.scope.values().copied())
            .into_iter()
            .collect()
    }

    pub fn push(&mut self, steps: &mut Vec<Step>, step: Step) -> Result {
        self.steps += 1;
        if self.steps > MAX_STEPS {
            fail!(
                "The query is too complex: it has more than {MAX_STEPS} steps in a row that read"
            );
        }
        if let Step::Expand(expand) = &step {
            self.slots[expand.from].is_expanded = true;
        }
        steps.push(step);
        Ok(())
    }

    /// Plans clauses, and returns their columns too if they end in any.
    pub fn body(
        &mut self,
        clauses: &'a [Clause],
        place: Place,
    ) -> Result<(Body, Option<Vec<Column>>)> {
        check_order(clauses, place)?;
        let mut body = Body::default();
        let mut columns = None;
        let steps_outside = self.steps;
        let mut clauses = clauses.iter().peekable();
        // Whether the WHERE of the next clause has been given to the MATCH before it.
        let mut is_pushed_down = false;
        while let Some(clause) = clauses.next() {
            self.budget.spend(self.scope.len() + 1)?;
            self.is_at_start = body.stages.is_empty();
            let (steps, is_last) = (&mut body.steps, clauses.peek().is_none());
            match clause {
                Clause::Match {
                    is_optional,
                    paths,
                    filter,
                } => {
                    let later = clauses
                        .peek()
                        .filter(|_| !is_optional)
                        .and_then(|it| passed_filter(it));
                    is_pushed_down = later.is_some();
                    self.match_clause(steps, paths, filter.iter().chain(later), *is_optional)?;
                }
                Clause::With(projection, filter) => {
                    let filter = filter.as_ref().filter(|_| !mem::take(&mut is_pushed_down));
                    self.projection(steps, projection, filter)?;
                }
                Clause::Return(projection) => {
                    columns = Some(self.return_clause(steps, projection, place)?)
                }
                Clause::Unwind(list, variable) => {
                    let step =
                        Step::Unwind(self.bind(list)?, self.declare(Some(variable), Types::ANY)?);
                    self.push(steps, step)?;
                }
                &Clause::LoadCsv {
                    has_headers,
                    ref uri,
                    ref variable,
                    delimiter,
                } => {
                    let (uri, slot) = (self.bind(uri)?, self.declare(Some(variable), Types::ANY)?);
                    self.push(
                        steps,
                        Step::LoadCsv(LoadCsv {
                            uri,
                            slot,
                            has_headers,
                            delimiter,
                        }),
                    )?;
                }
                Clause::Procedure(call) => {
                    let is_result = is_last && place == Place::Query;
                    columns = self.procedure(&mut body, call, is_result)?;
                }
                Clause::Subquery(query) => self.subquery(&mut body, query)?,
                update => {
                    let inputs = self.visible_slots();
                    let update = self.update(update)?;
                    self.end_stage(&mut body, inputs, update);
                }
            }
            if body.steps.is_empty() {
                self.steps = steps_outside;
            }
        }
        if let (Some(stage), [], None) = (body.stages.last_mut(), &body.steps[..], &columns) {
            stage.outputs.clear();
        }
        Ok((body, columns))
    }

    /// `inputs` are the slots that were visible before the update was planned.
    pub fn end_stage(&mut self, body: &mut Body, inputs: Vec<Slot>, update: Update) {
        self.writes |= !matches!(update, Update::Subquery(_));
        let (steps, outputs) = (mem::take(&mut body.steps), self.visible_slots());
        body.stages.push(Stage {
            steps,
            inputs,
            update,
            outputs,
        });
    }

    /// Plans something that starts afresh, as the branches of a UNION do, each in its turn.
    pub fn alternatives<T, U>(
        &mut self,
        items: impl Iterator<Item = T>,
        mut plan: impl FnMut(&mut Self, T) -> Result<U>,
    ) -> Result<Vec<U>> {
        let (before, mut most) = (self.steps, self.steps);
        let planned = items.map(|item| {
            self.steps = before;
            let planned = plan(self, item);
            most = most.max(self.steps);
            planned
        });
        let planned = planned.collect();
        self.steps = most;
        planned
    }

    /// Plans steps that are over before the row goes on, and so do not add to those that follow.
    pub fn aside<T>(&mut self, plan: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let steps = self.steps;
        let planned = plan(self);
        self.steps = steps;
        planned
    }

    pub fn filter(&mut self, steps: &mut Vec<Step>, condition: Option<Expr>) -> Result {
        condition.map_or(Ok(()), |condition| {
            self.push(steps, Step::Filter(condition))
        })
    }
}

/// The WHERE of a WITH that only passes variables on. It can as well be that of the MATCH before.
fn passed_filter(clause: &Clause) -> Option<&syntax::Expr> {
    let Clause::With(projection, filter) = clause else {
        return None;
    };
    let is_passed = |item: &syntax::Item| matches!(&item.expr, syntax::Expr::Variable(name) if *name == item.name);
    let keeps_rows =
        !projection.is_distinct && projection.skip.is_none() && projection.limit.is_none();
    filter
        .as_ref()
        .filter(|_| keeps_rows && projection.items.iter().all(is_passed))
}

/// What an error calls a clause that reads.
fn reading_name(clause: &Clause) -> Option<&'static str> {
    Some(match clause {
        Clause::Match { .. } => "MATCH",
        Clause::Unwind(..) => "UNWIND",
        Clause::LoadCsv { .. } => "LOAD CSV",
        Clause::Procedure(_) => "CALL",
        Clause::Subquery(_) => "CALL SUBQUERY",
        _ => return None,
    })
}

fn is_update(clause: &Clause) -> bool {
    reading_name(clause).is_none() && !matches!(clause, Clause::With(..) | Clause::Return(_))
}

fn check_order(clauses: &[Clause], place: Place) -> Result {
    if place == Place::Foreach && !clauses.iter().all(is_update) {
        fail!("Error: Only updating clauses may reside in FOREACH");
    }
    for pair in clauses.windows(2).filter(|pair| is_update(&pair[0])) {
        if let Some(name) = reading_name(&pair[1]) {
            fail!("A WITH clause is required to introduce {name} after an updating clause.");
        }
    }
    let returns = |query: &Query| matches!(query.branches[0].last(), Some(Clause::Return(_)));
    let last = match &clauses[clauses.len() - 1] {
        _ if place == Place::Exists => return Ok(()),
        Clause::Procedure(_) => None,
        Clause::Subquery(query) => returns(query).then_some("a returning subquery"),
        Clause::With(..) => Some("WITH"),
        other => reading_name(other),
    };
    if let Some(last) = last {
        fail!(
            "Query cannot conclude with {last} (must be a RETURN clause, an update clause, a procedure call or a non-returning subquery)"
        );
    }
    Ok(())
}
