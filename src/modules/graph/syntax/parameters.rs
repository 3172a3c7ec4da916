//! The parameters before a query, as in `CYPHER name='Ada' tags=[1, 2] MATCH ...`.
//!
//! A value is a literal, or a list or a map of such. Most of an import is these values, so they are
//! read straight from the text.

use super::lexer::{Kind, Lexer, Token};
use crate::modules::graph::budget::Budget;
use crate::modules::graph::error::{Error, Result, error, fail};
use crate::modules::graph::value::{MAX_NESTING, Map, Value};

/// Returns the parameters, and where in `source` the query itself starts.
pub fn split_parameters(source: &str, budget: &Budget) -> Result<(Map, usize)> {
    let mut parameters = Map::default();
    let mut reader = Reader {
        lexer: Lexer::new(source),
        name: "",
        budget,
    };
    let mut has_begun = false;
    loop {
        let token = reader.lexer.next()?;
        let mut ahead = reader.lexer;
        match token.name() {
            Some(name) if has_begun && ahead.next()?.is("=") => {
                reader.lexer = ahead;
                reader.name = token.text;
                let first = reader.lexer.next()?;
                if parameters
                    .insert(name, reader.value(first, MAX_NESTING)?)
                    .is_some()
                {
                    fail!("Duplicated parameter: {}", token.text);
                }
            }
            _ if token.is("CYPHER") => has_begun = true,
            _ => return Ok((parameters, if has_begun { token.offset } else { 0 })),
        }
    }
}

struct Reader<'a> {
    lexer: Lexer<'a>,
    /// That of the parameter being read.
    name: &'a str,
    budget: &'a Budget,
}

impl<'a> Reader<'a> {
    fn invalid(&self, token: Token) -> Error {
        error!(
            "Failed to parse query parameter '{}' value: invalid input at offset {}",
            self.name, token.offset
        )
    }

    /// Reads the value that starts with `token`, and may be nested `depth` deep.
    fn value(&mut self, token: Token<'a>, depth: usize) -> Result<Value> {
        self.budget.spend(1)?;
        if let Some(literal) = token.literal() {
            return literal;
        }
        match token.text {
            "[" | "{" if depth == 0 => {
                fail!("Lists and maps may be nested at most {MAX_NESTING} deep")
            }
            "[" => {
                let mut items = Vec::new();
                self.each("]", |reader, first| {
                    items.push(reader.value(first, depth - 1)?);
                    Ok(())
                })?;
                Ok(Value::list(items))
            }
            "{" => {
                let mut map = Map::default();
                self.each("}", |reader, key| {
                    let (Some(name), ":") = (key.name(), reader.lexer.next()?.text) else {
                        return Err(reader.invalid(key));
                    };
                    let first = reader.lexer.next()?;
                    map.insert(name, reader.value(first, depth - 1)?);
                    Ok(())
                })?;
                Ok(map.into())
            }
            "-" | "+" => match self.lexer.next()? {
                number if number.kind == Kind::Number => number.number(token.is("-")),
                other => Err(self.invalid(other)),
            },
            _ => Err(self.invalid(token)),
        }
    }

    /// Gives `read` the first token of each item, up to the bracket that closes them.
    fn each(
        &mut self,
        close: &str,
        mut read: impl FnMut(&mut Self, Token<'a>) -> Result,
    ) -> Result {
        let mut first = self.lexer.next()?;
        if first.text == close {
            return Ok(());
        }
        loop {
            read(self, first)?;
            match self.lexer.next()? {
                comma if comma.text == "," => first = self.lexer.next()?,
                last if last.text == close => return Ok(()),
                other => return Err(self.invalid(other)),
            }
        }
    }
}
