//! What CALL can run.
//!
//! | File | Job |
//! |---|---|
//! | `catalog` | List names, indexes, constraints, procedures and functions |
//! | `search` | Query the full-text and the vector indexes |
//! | `paths` | Breadth-first search, and the lightest paths |
//! | `analytics` | PageRank, components, communities and betweenness |
//! | `options` | The map that configures an algorithm |

mod analytics;
mod catalog;
mod options;
mod paths;
mod search;

use std::ops::RangeInclusive;

use super::environment::Environment;
use super::error::{Error, Result, error};
use super::store::Transaction;
use super::value::Value;

/// The outputs of all the rows, one row after the other.
type Cells = Vec<Value>;

pub struct Procedure {
    pub name: &'static str,
    pub arity: RangeInclusive<usize>,
    pub outputs: &'static [&'static str],
    code: Code,
}

enum Code {
    Read(fn(&[Value], Environment) -> Result<Cells>),
    /// It has no outputs.
    Write(fn(&[Value], &mut Transaction) -> Result),
}

impl Procedure {
    const fn reading(
        name: &'static str,
        arity: RangeInclusive<usize>,
        outputs: &'static [&'static str],
        code: fn(&[Value], Environment) -> Result<Cells>,
    ) -> Self {
        Self {
            name,
            arity,
            outputs,
            code: Code::Read(code),
        }
    }

    const fn writing(
        name: &'static str,
        arity: RangeInclusive<usize>,
        code: fn(&[Value], &mut Transaction) -> Result,
    ) -> Self {
        Self {
            name,
            arity,
            outputs: &[],
            code: Code::Write(code),
        }
    }

    fn all() -> impl Iterator<Item = &'static Self> {
        [
            analytics::PROCEDURES,
            paths::PROCEDURES,
            search::PROCEDURES,
            catalog::PROCEDURES,
        ]
        .into_iter()
        .flatten()
    }

    pub fn named(name: &str) -> Option<&'static Self> {
        Self::all().find(|it| it.name.eq_ignore_ascii_case(name))
    }

    pub fn writes(&self) -> bool {
        matches!(self.code, Code::Write(_))
    }

    pub fn read(&self, arguments: &[Value], environment: Environment) -> Result<Cells> {
        let Code::Read(code) = self.code else {
            unreachable!("a procedure that writes is planned as an update");
        };
        code(arguments, environment)
    }

    pub fn write(&self, arguments: &[Value], transaction: &mut Transaction) -> Result {
        let Code::Write(code) = self.code else {
            unreachable!("a procedure that reads is planned as a step");
        };
        code(arguments, transaction)
    }
}

fn invalid_arguments(procedure: &str, expected: &str) -> Error {
    error!("Invalid arguments for procedure '{procedure}': it takes {expected}")
}
