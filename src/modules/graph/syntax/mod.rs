//! Cypher, from a query's text to a tree.
//!
//! | File | Job |
//! |---|---|
//! | `tree` | The tree's types |
//! | `lexer` | Cut the text into tokens |
//! | `parameters` | The values after `CYPHER`, which are read as data and never as expressions |
//! | `parser` | Walk over the tokens, and look ahead past brackets, so that nothing is parsed twice |
//! | `clause`, `pattern`, `expression` | The grammar |

mod clause;
mod expression;
mod lexer;
mod parameters;
mod parser;
mod pattern;
mod tree;

pub use self::parameters::split_parameters;
pub use self::parser::parse;
pub use self::tree::*;

/// How deep expressions and subqueries may be nested. They are parsed, planned and run by recursion.
pub const MAX_DEPTH: usize = 100;

pub fn too_deep() -> super::error::Error {
    super::error::error!("The query is nested more than {MAX_DEPTH} deep")
}
