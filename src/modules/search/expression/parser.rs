//! Builds an expression's tree, by precedence climbing.

use foldhash::fast::RandomState;
use indexmap::IndexSet;

use super::error::{ExpressionError, lossy};
use super::functions::Function;
use super::lexer::{Lexer, Token, unescape};
use super::operator::Operator;
use super::{Expression, MATCHED_TERMS, Node, Value};
use crate::text::Comparison;

/// How deeply brackets, calls and `!` may nest. This bounds the recursion over a tree.
pub const MAX_DEPTH: usize = 64;
/// Bounds the work for one row, since a query's timeout is checked only between rows.
pub const MAX_TEXT_BYTES: usize = 256 << 10;

type Parsed<T = Node> = Result<T, ExpressionError>;

pub fn parse(text: &[u8]) -> Parsed<Expression> {
    if text.len() > MAX_TEXT_BYTES {
        return Err(ExpressionError::TooLong);
    }
    let mut lexer = Lexer::new(text);
    let mut parser = Parser {
        token: lexer.next_token(),
        lexer,
        properties: IndexSet::default(),
        depth: 0,
    };
    let root = parser.chain(0)?;
    parser.expect(Token::End)?;
    let properties = parser.properties.into_iter().map(Box::from).collect();
    Ok(Expression {
        root,
        properties,
        text_len: text.len(),
    })
}

struct Parser<'a> {
    lexer: Lexer<'a>,
    /// The next token to be taken.
    token: Token<'a>,
    properties: IndexSet<&'a [u8], RandomState>,
    depth: usize,
}

impl<'a> Parser<'a> {
    fn advance(&mut self) {
        self.token = self.lexer.next_token();
    }

    fn eat(&mut self, token: Token) -> bool {
        let is_next = self.token == token;
        if is_next {
            self.advance();
        }
        is_next
    }

    fn expect(&mut self, token: Token) -> Parsed<()> {
        if self.eat(token) {
            Ok(())
        } else {
            Err(self.unexpected())
        }
    }

    fn unexpected(&self) -> ExpressionError {
        ExpressionError::Syntax {
            offset: self.lexer.offset,
            near: lossy(self.lexer.near),
        }
    }

    /// Takes operands and operators, up to an operator that binds less tightly than `precedence`.
    fn chain(&mut self, precedence: u8) -> Parsed {
        let first = self.operand()?;
        let mut rest = Vec::new();
        while let Token::Operator(operator) = self.token
            && operator.precedence() >= precedence
        {
            self.advance();
            rest.push((operator, self.chain(operator.precedence() + 1)?));
        }
        Ok(if rest.is_empty() {
            first
        } else {
            Node::Chain(first.into(), rest)
        })
    }

    fn nested(&mut self, precedence: u8) -> Parsed {
        if self.depth == MAX_DEPTH {
            return Err(ExpressionError::TooDeep);
        }
        self.depth += 1;
        let node = self.chain(precedence)?;
        self.depth -= 1;
        Ok(node)
    }

    fn operand(&mut self) -> Parsed {
        let node = match self.token {
            Token::Number(number) => Node::Literal(number.into()),
            Token::String(text) => Node::Literal(Value::string(&unescape(text))),
            Token::Property(name) => self.property(name),
            Token::Operator(Operator::Subtract) => Node::Literal(self.negative()?.into()),
            Token::Operator(Operator::Add) => {
                let error = self.unexpected();
                self.advance();
                if self.token != Token::Symbol(b"inf") {
                    return Err(error);
                }
                Node::Literal(f64::INFINITY.into())
            }
            Token::Symbol(name) => return self.symbol(name),
            Token::Not => {
                self.advance();
                // `!@a == 1` negates the whole comparison.
                let precedence = Operator::Compare(Comparison::Equal).precedence();
                return Ok(Node::Not(self.nested(precedence)?.into()));
            }
            Token::Open => {
                self.advance();
                let inner = self.nested(0)?;
                self.expect(Token::Close)?;
                return Ok(inner);
            }
            _ => return Err(self.unexpected()),
        };
        self.advance();
        Ok(node)
    }

    /// Takes minus signs, and reads the number after them without taking it.
    fn negative(&mut self) -> Parsed<f64> {
        let mut sign = 1.0;
        while self.eat(Token::Operator(Operator::Subtract)) {
            sign = -sign;
        }
        match self.token {
            Token::Number(number) => Ok(sign * number),
            Token::Symbol(b"inf") => Ok(sign * f64::INFINITY),
            _ => Err(self.unexpected()),
        }
    }

    fn property(&mut self, name: &'a [u8]) -> Node {
        Node::Property(self.properties.insert_full(name).0)
    }

    fn symbol(&mut self, name: &[u8]) -> Parsed {
        self.advance();
        if !self.eat(Token::Open) {
            return match (name, self.token) {
                (b"NULL", _) => Ok(Node::Literal(Value::Null)),
                (_, Token::Operator(_) | Token::Close | Token::Comma | Token::End) => {
                    Err(ExpressionError::UnknownSymbol(lossy(name)))
                }
                _ => Err(ExpressionError::AfterUnknownSymbol(
                    self.unexpected().into(),
                    lossy(name),
                )),
            };
        }
        let mut arguments = Vec::new();
        while !self.eat(Token::Close) {
            if !arguments.is_empty() {
                self.expect(Token::Comma)?;
            }
            arguments.push(self.nested(0)?);
        }
        let function =
            Function::named(name).ok_or_else(|| ExpressionError::UnknownFunction(lossy(name)))?;
        if function.name == "matched_terms" {
            arguments.insert(0, self.property(MATCHED_TERMS));
        }
        Ok(Node::Call(function, arguments))
    }
}
