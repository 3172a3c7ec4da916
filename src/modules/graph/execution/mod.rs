//! Running a plan.
//!
//! Rows are pushed: a step calls a *sink* for each row that it gives, and that sink is the next step. A
//! step's own state, such as the groups of an aggregation, lives in its frame of the stack.
//!
//! | File | Job |
//! |---|---|
//! | `stages`, `updates` | Alternate between reading and writing, and write |
//! | `reader`, `evaluate` | The steps that read, and expressions |
//! | `scan`, `expand`, `shortest` | Find nodes, and follow edges |
//! | `aggregate`, `sort`, `rows` | The steps that keep rows, and how they keep them |
//! | `csv`, `profile` | LOAD CSV, and the figures of GRAPH.PROFILE |

mod aggregate;
mod csv;
mod evaluate;
mod expand;
mod profile;
mod reader;
mod rows;
mod scan;
mod shortest;
mod sort;
mod stages;
mod updates;

use std::cell::Cell;

use smallvec::SmallVec;

pub use self::profile::Profile;
use self::reader::Reader;
use self::stages::Writer;
use super::budget::Budget;
use super::environment::{Environment, Request};
use super::error::{Error, Result, error};
use super::plan::{Plan, Symbol};
use super::store::{Graph, NameId, Transaction};
use super::value::{Map, Value};

pub type Row = [Value];

/// Why rows have stopped coming before their end.
pub enum Stop {
    /// A later step needs no more of them.
    Enough,
    Failed(Box<Error>),
}

impl From<Error> for Stop {
    #[cold]
    fn from(error: Error) -> Self {
        Self::Failed(error.into())
    }
}

pub type Flow = Result<(), Stop>;

/// For the step that has said `Enough`, or that knows that none has, that is no failure.
fn ended(flow: Flow) -> Result {
    match flow {
        Err(Stop::Failed(error)) => Err(*error),
        _ => Ok(()),
    }
}

type Sink<'a> = &'a mut dyn FnMut(&mut Row) -> Flow;

/// A sink after steps that may have changed the graph, which it is therefore shown.
pub type GraphSink<'a> = &'a mut dyn FnMut(&Graph, &mut Row) -> Flow;

/// One run of a plan.
pub struct Run<'a> {
    plan: &'a Plan,
    request: &'a Request<'a>,
    budget: &'a Budget,
    parameters: SmallVec<[Value; 4]>,
    /// The number of each symbol, once it has been found. A name is never removed while a query runs.
    ids: SmallVec<[Cell<Option<NameId>>; 8]>,
    pub profile: Option<Profile>,
}

impl<'a> Run<'a> {
    pub fn new(
        plan: &'a Plan,
        given: &Map,
        request: &'a Request<'a>,
        budget: &'a Budget,
    ) -> Result<Self> {
        let value = |name| {
            given
                .get(name)
                .cloned()
                .ok_or_else(|| error!("Missing parameters: ${name}"))
        };
        Ok(Self {
            plan,
            request,
            budget,
            parameters: plan.parameters.iter().map(value).collect::<Result<_>>()?,
            ids: plan.symbols.iter().map(|_| Cell::new(None)).collect(),
            profile: None,
        })
    }

    /// Gives `sink` the rows of the result. It can say `Enough`, since all writes come before them.
    pub fn execute(&self, transaction: &mut Transaction, sink: GraphSink) -> Result {
        let mut row: SmallVec<[Value; 8]> = self.plan.slots.iter().map(|_| Value::Null).collect();
        let mut writer = Writer {
            run: self,
            transaction,
        };
        ended(writer.body(&self.plan.body, &mut row, &mut |graph, row| {
            self.measured(self.plan, || sink(graph, row))?;
            self.count_row(self.plan);
            Ok(())
        }))
    }

    fn name(&self, symbol: Symbol) -> &'a str {
        &self.plan.symbols[symbol.0].1
    }

    #[inline]
    fn id(&self, symbol: Symbol, graph: &Graph) -> Option<NameId> {
        let id = &self.ids[symbol.0];
        if id.get().is_none() {
            let (namespace, name) = &self.plan.symbols[symbol.0];
            id.set(graph[*namespace].find(name));
        }
        id.get()
    }

    fn reader<'r>(&'r self, graph: &'r Graph) -> Reader<'r> {
        Reader {
            run: self,
            graph,
            budget: self.budget,
        }
    }

    fn environment<'r>(&'r self, graph: &'r Graph) -> Environment<'r> {
        Environment {
            graph,
            budget: self.budget,
            request: self.request,
        }
    }
}
