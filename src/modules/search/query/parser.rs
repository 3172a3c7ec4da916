//! The operators of a query.
//!
//! Two expressions side by side are an intersection, with no operator between them. So whether an
//! expression goes on depends on the token that comes next: each token has a *strength*, and is
//! taken only if that exceeds the *hold* of the operator whose operand is being read. The two tables
//! give what clients have come to rely on, oddities included.

use std::collections::HashMap;

use foldhash::fast::RandomState;

use super::lexer::{Lexer, Symbol, Token};
use super::{ALL_FIELDS, Kind, Node};
use crate::command::{Error, Outcome};
use crate::modules::search::analysis::{lower_case, unescaped};
use crate::modules::search::arguments::{lossy, refusal};
use crate::modules::search::schema::Schema;

const MAX_DEPTH: usize = 256;
const MAX_TOKENS: usize = 250_000;

pub type Parameters<'a> = HashMap<&'a [u8], &'a [u8], RandomState>;

/// Gives `None` for a query that has only stop words, or nothing at all.
pub fn parse(
    text: &[u8],
    dialect: u8,
    drops_stop_words: bool,
    parameters: &Parameters,
    schema: &Schema,
) -> Outcome<Option<Node>> {
    let mut lexer = Lexer::new(text, dialect);
    let mut parser = Parser {
        token: lexer.next(),
        lexer,
        is_first_dialect: dialect == 1,
        drops_stop_words,
        parameters,
        schema,
        is_in_field: false,
        nesting: 0,
        tokens: 0,
    };
    parser.query()
}

/// The operator whose operand is being read.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Hold {
    None,
    Or,
    And,
    Not,
    Optional,
    Field,
}

pub struct Parser<'a> {
    lexer: Lexer<'a>,
    /// The next token, which is not taken yet.
    pub token: Token<'a>,
    pub is_first_dialect: bool,
    drops_stop_words: bool,
    parameters: &'a Parameters<'a>,
    pub schema: &'a Schema,
    /// After dialect 1, what follows `@name:` may name no other field.
    is_in_field: bool,
    nesting: usize,
    tokens: usize,
}

impl<'a> Parser<'a> {
    pub fn take(&mut self) -> Outcome<Token<'a>> {
        self.tokens += 1;
        if self.tokens > MAX_TOKENS {
            return Err(refusal!("The query has more than {MAX_TOKENS} tokens"));
        }
        Ok(std::mem::replace(&mut self.token, self.lexer.next()))
    }

    /// The token after the next.
    pub fn second(&self) -> Token<'a> {
        { self.lexer }.next()
    }

    pub fn is_at(&self, mark: u8) -> bool {
        self.token.symbol == Symbol::Mark(mark)
    }

    pub fn eat(&mut self, mark: u8) -> Outcome<bool> {
        Ok(self.is_at(mark) && self.take().map(|_| true)?)
    }

    pub fn expect(&mut self, symbol: Symbol) -> Outcome<Token<'a>> {
        match self.token.symbol == symbol {
            true => self.take(),
            false => Err(self.unexpected()),
        }
    }

    pub fn expect_mark(&mut self, mark: u8) -> Outcome {
        self.expect(Symbol::Mark(mark)).map(drop)
    }

    pub fn unexpected(&self) -> Error {
        let Token { offset, text, .. } = self.token;
        refusal!("Syntax error at offset {offset} near {}", lossy(text))
    }

    /// Whether the next token is a parameter, in a dialect that has them.
    pub fn is_at_parameter(&self) -> bool {
        self.token.symbol == Symbol::Parameter && !self.is_first_dialect
    }

    /// A parameter's value is only ever a value. It is never cut into tokens.
    pub fn value_of(&self, name: &[u8]) -> Outcome<&'a [u8]> {
        let value = self.parameters.get(name).copied();
        value.ok_or_else(|| refusal!("No such parameter `{}`", lossy(name)))
    }

    pub fn is_stop_word(&self, token: Token) -> bool {
        self.drops_stop_words
            && token.symbol == Symbol::Word
            && self.schema.stop_words.contains(&lower_case(token.text))
    }

    fn query(&mut self) -> Outcome<Option<Node>> {
        if self.token.symbol == Symbol::End {
            return Ok(None);
        }
        let mut node = match self.star()? {
            true => Some(Kind::All.into()),
            false => self.expression(Hold::None)?,
        };
        if self.token.symbol == Symbol::Arrow && !self.is_first_dialect {
            node = Some(self.nearest(node.filter(|it| !matches!(it.kind, Kind::All)))?);
        }
        self.expect(Symbol::End)?;
        Ok(node)
    }

    /// Takes a star, which after dialect 1 may be in parentheses.
    fn star(&mut self) -> Outcome<bool> {
        let (mut ahead, mut token, mut depth) = (self.lexer, self.token, 0);
        while token.symbol == Symbol::Mark(b'(') && !self.is_first_dialect && depth < MAX_DEPTH {
            (token, depth) = (ahead.next(), depth + 1);
        }
        if token.symbol != Symbol::Mark(b'*') {
            return Ok(false);
        }
        for _ in 0..=depth {
            self.take()?;
        }
        for _ in 0..depth {
            self.expect_mark(b')')?;
        }
        Ok(true)
    }

    /// Whether the next token goes on with an operand of `hold`.
    fn continues(&self, hold: Hold) -> bool {
        let strength = match (self.token.symbol, self.is_first_dialect) {
            (Symbol::End | Symbol::Comparison, _) => 0,
            (Symbol::Mark(b')' | b'{' | b'}' | b'[' | b']' | b':' | b';' | b'*'), _) => 0,
            (Symbol::Arrow, false) if self.second().symbol == Symbol::Mark(b'[') => 0,

            (Symbol::Mark(b'~'), true) => 1,
            (Symbol::Mark(b'"' | b'-'), true) => 2,
            (Symbol::Mark(b'|'), true) => 4,
            (Symbol::Arrow, true) => 5,
            (_, true) => 3,

            (Symbol::Mark(b'|'), false) => 1,
            (
                Symbol::Field
                | Symbol::Word
                | Symbol::Quoted
                | Symbol::Mark(b'"' | b'(' | b'-' | b'~'),
                false,
            ) => 2,
            (Symbol::Arrow, false) => 3,
            (_, false) => 4,
        };
        let hold = match (hold, self.is_first_dialect) {
            (Hold::None, _) => 0,
            (Hold::Optional, true) | (Hold::Or, false) => 1,
            (Hold::Not, _) | (Hold::Optional | Hold::And, false) => 2,
            (Hold::And, true) | (Hold::Field, _) => 3,
            (Hold::Or, true) => 4,
        };
        strength > hold
    }

    fn expression(&mut self, hold: Hold) -> Outcome<Option<Node>> {
        self.nesting += 1;
        check_depth(self.nesting)?;
        let mut left = self.operand()?;
        while self.continues(hold) {
            if self.token.symbol == Symbol::Arrow {
                self.attributes(left.as_mut())?;
            } else if self.eat(b'|')? {
                left = join(left, self.expression(Hold::Or)?, Hold::Or);
            } else {
                left = join(left, self.expression(Hold::And)?, Hold::And);
            }
            check_depth(left.as_ref().map_or(0, |it| it.depth))?;
        }
        self.nesting -= 1;
        Ok(left)
    }

    fn operand(&mut self) -> Outcome<Option<Node>> {
        if self.eat(b'(')? {
            let inner = self.expression(Hold::None)?;
            self.expect_mark(b')')?;
            return Ok(inner);
        }
        if self.eat(b'-')? {
            return Ok(self
                .expression(Hold::Not)?
                .map(|it| Kind::Not(it.into()).into()));
        }
        if self.eat(b'~')? {
            return Ok(self
                .expression(Hold::Optional)?
                .map(|it| Kind::Optional(it.into()).into()));
        }
        let is_missing = !self.is_first_dialect
            && self.token.symbol == Symbol::Word
            && self.token.text.eq_ignore_ascii_case(b"ismissing");
        match self.token.symbol {
            _ if self.is_in_field && (is_missing || self.token.symbol == Symbol::Field) => {
                Err(self.unexpected())
            }
            _ if is_missing => self.missing().map(Some),
            Symbol::Field => self.field(),
            _ => self.text(),
        }
    }

    fn missing(&mut self) -> Outcome<Node> {
        self.take()?;
        self.expect_mark(b'(')?;
        let field = unescaped(self.expect(Symbol::Field)?.text);
        self.expect_mark(b')')?;
        Ok(Kind::Missing(field).into())
    }

    /// Reads `@name` and all that applies to the field.
    fn field(&mut self) -> Outcome<Option<Node>> {
        let name = unescaped(self.take()?.text);
        if self.token.symbol == Symbol::Comparison {
            return self.comparison(name).map(Some);
        }
        let (mut fields, mut is_list) = (self.schema.mask_of(&name), false);
        while self.eat(b'|')? {
            if !matches!(self.token.symbol, Symbol::Word | Symbol::Number) {
                return Err(self.unexpected());
            }
            fields |= self.schema.mask_of(&unescaped(self.take()?.text));
            is_list = true;
        }
        self.expect_mark(b':')?;
        if !is_list && self.eat(b'{')? {
            return self.tags(name).map(Some);
        }
        if !is_list && self.eat(b'[')? {
            return self.bracketed(name).map(Some);
        }
        self.is_in_field = !self.is_first_dialect;
        let mut node = self.expression(Hold::Field)?;
        self.is_in_field = false;
        if let Some(node) = &mut node {
            node.restrict_to(fields);
        }
        Ok(node)
    }
}

fn check_depth(depth: usize) -> Outcome {
    match depth > MAX_DEPTH {
        true => Err(refusal!(
            "Parser stack overflow. The query nests more than {MAX_DEPTH} deep"
        )),
        false => Ok(()),
    }
}

/// Makes an intersection or a union, or adds to the one on the left. A stop word is left out.
fn join(left: Option<Node>, right: Option<Node>, operator: Hold) -> Option<Node> {
    let (mut left, right) = match (left, right) {
        (Some(left), Some(right)) => (left, right),
        (left, right) => return left.or(right),
    };
    match (&mut left.kind, operator) {
        (Kind::And(children), Hold::And) | (Kind::Or(children), Hold::Or)
            if left.fields == ALL_FIELDS =>
        {
            left.depth = left.depth.max(right.depth + 1);
            children.push(right);
            Some(left)
        }
        (_, Hold::And) => Some(Kind::And(vec![left, right]).into()),
        _ => Some(Kind::Or(vec![left, right]).into()),
    }
}
