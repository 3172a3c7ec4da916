//! The parser's place among a query's tokens, and the steps that all of the grammar takes.

use super::lexer::{Kind, Lexer, Token, syntax_error};
use super::{MAX_DEPTH, Name, Query, too_deep};
use crate::modules::graph::budget::Budget;
use crate::modules::graph::error::{Error, Result, fail};
use crate::modules::graph::store::check_name;

pub fn parse(source: &str, budget: &Budget) -> Result<Query> {
    let mut parser = Parser::new(source, budget)?;
    while parser.eat(";") {}
    if parser.peek().kind == Kind::End {
        fail!("Error: empty query.");
    }
    let query = parser.statement()?;
    let is_ended = parser.is(";");
    while parser.eat(";") {}
    match parser.peek().kind {
        Kind::End => Ok(query),
        _ if is_ended => fail!("Error: query with more than one statement is not supported."),
        _ => Err(parser.expected("a clause or the end of the query")),
    }
}

pub struct Parser<'a> {
    source: &'a str,
    /// The last is the end.
    tokens: Vec<Token<'a>>,
    /// For an opening bracket, the place of the one that closes it, or else of the end.
    partners: Vec<usize>,
    place: usize,
    depth: usize,
    budget: &'a Budget,
}

impl<'a> Parser<'a> {
    fn new(source: &'a str, budget: &'a Budget) -> Result<Self> {
        let mut lexer = Lexer::new(source);
        let (mut tokens, mut held) = (vec![lexer.next()?], budget.hold());
        while tokens[tokens.len() - 1].kind != Kind::End {
            budget.spend(1)?;
            held.add(size_of::<Token>())?;
            tokens.push(lexer.next()?);
        }
        let mut partners = vec![tokens.len() - 1; tokens.len()];
        let mut open = Vec::new();
        for (place, token) in tokens.iter().enumerate() {
            match token.text {
                "(" | "[" | "{" => open.push(place),
                ")" | "]" | "}" => open
                    .pop()
                    .into_iter()
                    .for_each(|opening| partners[opening] = place),
                _ => {}
            }
        }
        Ok(Self {
            source,
            tokens,
            partners,
            place: 0,
            depth: 0,
            budget,
        })
    }

    /// The token that lies `distance` ahead.
    pub fn ahead(&self, distance: usize) -> Token<'a> {
        self.tokens[(self.place + distance).min(self.tokens.len() - 1)]
    }

    /// Given how far ahead an opening bracket lies, how far the token after its closing one does.
    pub fn past_bracket(&self, distance: usize) -> usize {
        self.partners[self.place + distance] + 1 - self.place
    }

    pub fn peek(&self) -> Token<'a> {
        self.tokens[self.place]
    }

    pub fn advance(&mut self) -> Token<'a> {
        let token = self.peek();
        self.place += usize::from(token.kind != Kind::End);
        token
    }

    pub fn is(&self, text: &str) -> bool {
        self.peek().is(text)
    }

    /// Takes the next tokens if they are these keywords or symbols, which have spaces between them.
    pub fn eat(&mut self, words: &str) -> bool {
        let is_there = words
            .split(' ')
            .enumerate()
            .all(|(nth, word)| self.ahead(nth).is(word));
        if is_there {
            self.place += words.split(' ').count();
        }
        is_there
    }

    pub fn expect(&mut self, words: &str) -> Result {
        if self.eat(words) {
            Ok(())
        } else if words.starts_with(char::is_alphabetic) {
            Err(self.expected(words))
        } else {
            Err(self.expected(&format!("'{words}'")))
        }
    }

    pub fn expected(&self, what: &str) -> Error {
        syntax_error(self.source, self.peek().offset, what)
    }

    /// `what` says what kind of name is expected.
    pub fn name(&mut self, what: &str) -> Result<Name> {
        let name = self.peek().name().ok_or_else(|| self.expected(what))?;
        check_name(&name)?;
        self.advance();
        Ok(name)
    }

    pub fn variable(&mut self) -> Result<Name> {
        self.name("an identifier")
    }

    pub fn optional_variable(&mut self) -> Result<Option<Name>> {
        self.peek().is_name().then(|| self.variable()).transpose()
    }

    /// A name with dots in it, as functions and procedures have.
    pub fn dotted_name(&mut self) -> Result<String> {
        let name = self
            .separated(".", |parser| parser.name("a name"))?
            .join(".");
        check_name(&name)?;
        Ok(name)
    }

    /// What `parse` reads, if `words` come first.
    pub fn after<T>(
        &mut self,
        words: &str,
        parse: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<Option<T>> {
        self.eat(words).then(|| parse(self)).transpose()
    }

    /// One item or more.
    pub fn separated<T>(
        &mut self,
        separator: &str,
        mut parse: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut items = vec![parse(self)?];
        while self.eat(separator) {
            items.push(parse(self)?);
        }
        Ok(items)
    }

    /// Any number of items with commas between them, and the bracket that closes them.
    pub fn until<T>(
        &mut self,
        close: &str,
        parse: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let items = if self.is(close) {
            Vec::new()
        } else {
            self.separated(",", parse)?
        };
        match self.eat(close) {
            true => Ok(items),
            false => Err(self.expected(&format!("',' or '{close}'"))),
        }
    }

    /// The text from `offset` to the end of the last token that was taken.
    pub fn text_since(&self, offset: usize) -> &'a str {
        &self.source[offset..self.tokens[self.place - 1].end()]
    }

    /// Parses something one level deeper, which may [`deepen`](Self::deepen) further.
    pub fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let depth = self.depth;
        self.deepen()?;
        let parsed = parse(self);
        self.depth = depth;
        parsed
    }

    pub fn deepen(&mut self) -> Result {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return Err(too_deep());
        }
        self.budget.spend(4)
    }
}
