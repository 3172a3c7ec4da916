//! Putting a filter's tokens in postfix order, by precedence climbing.

use std::iter::Peekable;
use std::vec::IntoIter;

use super::tokens::{Token, tokenize};
use super::value::Operator;
use super::{BadFilter, Expression, Step};

/// How deeply parentheses, negations and powers may nest.
pub const MAX_DEPTH: usize = 128;

/// Like Redis, the error for a token in the wrong place quotes the whole filter.
const MISPLACED: BadFilter = BadFilter::Syntax { offset: 0 };

impl<'a> Expression<'a> {
    pub fn parse(text: &'a [u8]) -> Result<Self, BadFilter> {
        let mut parser = Parser {
            tokens: tokenize(text)?.into_iter().peekable(),
            output: Self {
                steps: Vec::new(),
                fields: Vec::new(),
            },
        };
        parser.binary(0, 0)?;
        match parser.tokens.next() {
            None => Ok(parser.output),
            Some(_) => Err(MISPLACED),
        }
    }
}

struct Parser<'a> {
    tokens: Peekable<IntoIter<Token<'a>>>,
    output: Expression<'a>,
}

impl<'a> Parser<'a> {
    /// Reads operands that are joined by operators of at least this `precedence`.
    fn binary(&mut self, precedence: u8, depth: usize) -> Result<(), BadFilter> {
        self.operand(depth)?;
        while let Some(&Token::Binary(operator)) = self.tokens.peek()
            && operator.precedence() >= precedence
        {
            self.tokens.next();
            match operator {
                // Powers group from the right.
                Operator::Power => self.binary(operator.precedence(), depth + 1)?,
                _ => self.binary(operator.precedence() + 1, depth)?,
            }
            self.output.steps.push(Step::Binary(operator));
        }
        Ok(())
    }

    fn operand(&mut self, depth: usize) -> Result<(), BadFilter> {
        if depth > MAX_DEPTH {
            return Err(BadFilter::TooDeep);
        }
        let step = match self.tokens.next().ok_or(MISPLACED)? {
            Token::Constant(value) => Step::Constant(value),
            Token::Field(name) => Step::Field(self.field(name)),
            Token::Not => {
                self.operand(depth + 1)?;
                Step::Not
            }
            Token::Open => {
                self.binary(0, depth + 1)?;
                let is_closed = matches!(self.tokens.next(), Some(Token::Close));
                return is_closed.then_some(()).ok_or(MISPLACED);
            }
            Token::Binary(_) | Token::Close => return Err(MISPLACED),
        };
        self.output.steps.push(step);
        Ok(())
    }

    fn field(&mut self, name: &'a [u8]) -> usize {
        let fields = &mut self.output.fields;
        fields.iter().position(|&it| it == name).unwrap_or_else(|| {
            fields.push(name);
            fields.len() - 1
        })
    }
}
