//! Compiles a filter, and the expressions in it.
//!
//! ```text
//! filter  = all ("||" all)*
//! all     = test ("&&" test)*
//! test    = "!" test | "(" filter ")" | sum (comparison sum)?
//! sum     = product (("+" | "-") product)*
//! product = factor (("*" | "/" | "%") factor)*
//! factor  = ("-" | "+") factor | primary ("." call)*
//! primary = ("@" | "$") name? segment* | literal | call | "(" sum ")"
//! call    = word "(" (sum ("," sum)*)? ")"
//! ```

use super::Selector;
use super::filter::{Expression, Filter, Relation};
use super::functions::{Function, Operator};
use super::parse::{Fault, MAX_NESTING, Parser, expected};
use crate::modules::json::node::Node;
use crate::modules::json::number::Number;
use crate::modules::json::parse::{Rules, parse};
use crate::modules::json::text::quote;
use crate::text::Comparison;

type Compiled<T> = Result<T, Fault>;

/// Reads an expression. It may be given its first primary, and what to say if it finds none.
type Reader<'a> = fn(&mut Parser<'a>, Option<Expression>, &'static str) -> Compiled<Expression>;

impl<'a> Parser<'a> {
    pub fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Compiled<T>) -> Compiled<T> {
        if self.nesting >= MAX_NESTING {
            return Err(Fault::TooDeep);
        }
        let outer = self.nesting;
        self.nesting += 1;
        let inner = read(self);
        self.nesting = outer;
        inner
    }

    pub fn filter(&mut self) -> Compiled<Filter> {
        let all = |parser: &mut Self| parser.joined("&&", Self::test, Filter::All);
        self.nested(|parser| parser.joined("||", all, Filter::Any))
    }

    /// Reads one part, or several with `connective` between them.
    fn joined(
        &mut self,
        connective: &str,
        part: fn(&mut Self) -> Compiled<Filter>,
        join: fn(Vec<Filter>) -> Filter,
    ) -> Compiled<Filter> {
        let first = part(self)?;
        if !self.eat(connective) {
            return Ok(first);
        }
        let mut parts = vec![first, part(self)?];
        while self.eat(connective) {
            parts.push(part(self)?);
        }
        Ok(join(parts))
    }

    fn test(&mut self) -> Compiled<Filter> {
        if self.eat("!") {
            return Ok(Filter::Not(Box::new(self.nested(Self::test)?)));
        }
        let mut first = None;
        if self.eat("(") {
            let filter = self.filter()?;
            if !self.eat(")") {
                return Err(self.expected(self.continuation));
            }
            self.continuation = expected::CONNECTIVE;
            // The parentheses may turn out to be those of an expression, as in `(@.a + 1) * 2 > 5`.
            let Filter::Exists(expression) = filter else {
                return Ok(filter);
            };
            first = Some(expression);
        }
        let is_grouped = first.is_some();
        let left = self.sum(first, expected::TEST)?;
        let Some(relation) = self.relation() else {
            if !is_grouped {
                self.expect_after(&left, expected::AFTER_LEFT);
            }
            return Ok(Filter::Exists(left));
        };
        let right = self.sum(None, expected::OPERAND)?;
        self.expect_after(&right, expected::AFTER_RIGHT);
        Ok(Filter::relate(left, relation, right))
    }

    fn expect_after(&mut self, last: &Expression, [value, origin, path]: [&'static str; 3]) {
        self.continuation = match last {
            Expression::Relative(it) | Expression::Absolute(it) if it.selectors.is_empty() => {
                origin
            }
            Expression::Relative(_) | Expression::Absolute(_) => path,
            _ => value,
        };
    }

    fn relation(&mut self) -> Option<Relation> {
        self.peek()?;
        if let Some((spelling, comparison)) = Comparison::starting(self.rest()) {
            self.eat(spelling);
            return Some(Relation::Compare(comparison));
        }
        self.one_of(&[
            ("=~", Relation::Matches),
            ("in", Relation::In),
            ("nin", Relation::NotIn),
            ("subsetof", Relation::SubsetOf),
            ("anyof", Relation::AnyOf),
            ("noneof", Relation::NoneOf),
            ("sizeof", Relation::Size),
            ("size", Relation::Size),
            ("empty", Relation::Empty),
        ])
    }

    #[inline]
    fn one_of<T: Copy>(&mut self, choices: &[(&str, T)]) -> Option<T> {
        let next = self.peek()?;
        let found = choices
            .iter()
            .find(|(token, _)| token.as_bytes()[0] == next && self.eat(token));
        found.map(|&(_, choice)| choice)
    }

    pub fn sum(&mut self, first: Option<Expression>, what: &'static str) -> Compiled<Expression> {
        let signs = &[("+", Operator::Add), ("-", Operator::Subtract)];
        self.chain(signs, Self::product, first, what)
    }

    fn product(&mut self, first: Option<Expression>, what: &'static str) -> Compiled<Expression> {
        let signs = &[
            ("*", Operator::Multiply),
            ("/", Operator::Divide),
            ("%", Operator::Remainder),
        ];
        self.chain(signs, Self::factor, first, what)
    }

    /// Reads one part, or several with operators of the same precedence between them.
    #[inline]
    fn chain(
        &mut self,
        signs: &[(&str, Operator)],
        part: Reader<'a>,
        first: Option<Expression>,
        what: &'static str,
    ) -> Compiled<Expression> {
        let first = part(self, first, what)?;
        let mut rest = Vec::new();
        while let Some(operator) = self.one_of(signs) {
            rest.push((operator, part(self, None, expected::OPERAND)?));
        }
        Ok(if rest.is_empty() {
            first
        } else {
            Expression::Arithmetic(Box::new(first), rest)
        })
    }

    fn factor(&mut self, first: Option<Expression>, what: &'static str) -> Compiled<Expression> {
        let primary = match first {
            Some(primary) => primary,
            None => self.primary(what)?,
        };
        self.methods(primary)
    }

    /// Reads any calls such as `.length()`, each of which has what is before it as its first argument.
    fn methods(&mut self, receiver: Expression) -> Compiled<Expression> {
        if !self.is_at_method() {
            return Ok(receiver);
        }
        self.eat(".");
        self.nested(|parser| {
            let call = parser.call(vec![receiver])?;
            parser.methods(call)
        })
    }

    pub fn is_at_method(&mut self) -> bool {
        let start = self.at;
        let is_method = self.eat(".") && self.is_at_call();
        self.at = start;
        is_method
    }

    fn is_at_call(&mut self) -> bool {
        let start = self.at;
        let is_call = !self.word().is_empty() && self.eat("(");
        self.at = start;
        is_call
    }

    fn word(&mut self) -> &'a [u8] {
        self.peek();
        self.take_while(|it| it.is_ascii_lowercase())
    }

    /// Reads a function's name, and its further arguments.
    fn call(&mut self, mut arguments: Vec<Expression>) -> Compiled<Expression> {
        let function = Function::named(self.word());
        self.eat("(");
        let mut has_more = self.peek() != Some(b')');
        while has_more {
            arguments.push(self.sum(None, expected::OPERAND)?);
            has_more = self.eat(",");
        }
        self.closed(Expression::Call(function, arguments))
    }

    fn closed(&mut self, expression: Expression) -> Compiled<Expression> {
        if self.eat(")") {
            Ok(expression)
        } else {
            Err(self.expected("')'"))
        }
    }

    fn primary(&mut self, what: &'static str) -> Compiled<Expression> {
        let missing = self.expected(what);
        if let Some(origin @ (b'@' | b'$')) = self.peek() {
            self.at += 1;
            // The first segment needs no dot. But `@ in` and `@*2` have operators.
            let first = match self.rest() {
                [b' ', ..] => None,
                [b'*', next, ..] if b".[])=!<>&|".contains(next) => {
                    self.at += 1;
                    Some(Selector::Wildcard)
                }
                _ => self.name(),
            };
            let path = Box::new(self.segments(first.into_iter().collect())?);
            return Ok(if origin == b'@' {
                Expression::Relative(path)
            } else {
                Expression::Absolute(path)
            });
        }
        if let Some(literal) = self.literal() {
            return Ok(Expression::Literal(literal));
        }
        self.nested(|parser| {
            if let Some(sign) = parser.one_of(&[("-", Operator::Subtract), ("+", Operator::Add)]) {
                let zero = Box::new(Expression::Literal(Node::new(b"0")));
                Ok(Expression::Arithmetic(
                    zero,
                    vec![(sign, parser.factor(None, what)?)],
                ))
            } else if parser.eat("(") {
                let inner = parser.sum(None, what)?;
                parser.closed(inner)
            } else if parser.is_at_call() {
                parser.call(Vec::new())
            } else {
                Err(missing)
            }
        })
    }

    fn literal(&mut self) -> Option<Node> {
        let start = self.at;
        if self.integer().is_some() {
            if let [b'.', b'0'..=b'9', ..] = self.rest() {
                self.at += 1;
                self.take_while(|it| it.is_ascii_digit());
            }
            let number = Number::parse(&self.text.as_bytes()[start..self.at])?;
            return Some(Node::Text(number.text()));
        }
        if let Some(string) = self.string() {
            let mut text = Vec::new();
            quote(&string, &mut text);
            return Some(Node::new(&text));
        }
        if let Some(b'[' | b'{') = self.peek() {
            let rules = Rules {
                ignores_rest: true,
                ..Rules::REQUEST
            };
            let parsed = parse(&self.text[self.at..], rules).ok()?;
            self.at += parsed.input_len;
            return Some(Node::new(&parsed.text));
        }
        let word = ["true", "false", "null"]
            .into_iter()
            .find(|it| self.eat(it));
        word.map(|it| Node::new(it.as_bytes()))
    }
}
