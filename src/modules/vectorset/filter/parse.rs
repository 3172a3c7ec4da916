//! Putting a filter's tokens in postfix order, by precedence climbing.

use std::iter::Peekable;
use std::vec::IntoIter;

use super::tokens::{Token, tokenize};
use super::value::Operator;
use super::{Expression, Step, SyntaxError};

/// How deeply parentheses, negations and powers may nest.
const MAX_DEPTH: usize = 128;

impl<'a> Expression<'a> {
    pub fn parse(text: &'a [u8]) -> Result<Self, SyntaxError> {
        let mut parser = Parser {
            tokens: tokenize(text)?.into_iter().peekable(),
            output: Self {
                steps: Vec::new(),
                fields: Vec::new(),
            },
        };
        match (parser.binary(0, 0), parser.tokens.next()) {
            (Some(()), None) => Ok(parser.output),
            _ => Err(SyntaxError { offset: 0 }),
        }
    }
}

struct Parser<'a> {
    tokens: Peekable<IntoIter<Token<'a>>>,
    output: Expression<'a>,
}

impl<'a> Parser<'a> {
    /// Reads operands that are joined by operators of at least this `precedence`.
    fn binary(&mut self, precedence: u8, depth: usize) -> Option<()> {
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
        Some(())
    }

    fn operand(&mut self, depth: usize) -> Option<()> {
        if depth > MAX_DEPTH {
            return None;
        }
        let step = match self.tokens.next()? {
            Token::Constant(value) => Step::Constant(value),
            Token::Field(name) => Step::Field(self.field(name)),
            Token::Not => {
                self.operand(depth + 1)?;
                Step::Not
            }
            Token::Open => {
                self.binary(0, depth + 1)?;
                return matches!(self.tokens.next()?, Token::Close).then_some(());
            }
            Token::Binary(_) | Token::Close => return None,
        };
        self.output.steps.push(step);
        Some(())
    }

    fn field(&mut self, name: &'a [u8]) -> usize {
        let fields = &mut self.output.fields;
        fields.iter().position(|&it| it == name).unwrap_or_else(|| {
            fields.push(name);
            fields.len() - 1
        })
    }
}
