//! The grammar of expressions.

use super::lexer::{Kind, Token};
use super::parser::Parser;
use super::{Arithmetic, Connective, Each, Expr, FunctionName, Name, Operator, Quantifier};
use crate::modules::graph::error::{Result, fail};
use crate::text::Comparison;

/// How tightly an operator binds, from the loosest.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Precedence {
    Any,
    Or,
    Xor,
    And,
    Comparison,
    Predicate,
    Sum,
    Product,
    Power,
}

#[derive(Clone, Copy)]
enum Infix {
    Logic(Connective),
    Comparison(Comparison),
    /// One of [`PREDICATES`].
    Predicate,
    Arithmetic(Arithmetic),
}

const PREDICATES: [(&str, Operator); 7] = [
    ("IN", Operator::In),
    ("IS NULL", Operator::IsNull),
    ("IS NOT NULL", Operator::IsNotNull),
    ("STARTS WITH", Operator::StartsWith),
    ("ENDS WITH", Operator::EndsWith),
    ("CONTAINS", Operator::Contains),
    ("=~", Operator::Matches),
];

const QUANTIFIERS: [(&str, Quantifier); 4] = [
    ("ALL", Quantifier::All),
    ("ANY", Quantifier::Any),
    ("NONE", Quantifier::None),
    ("SINGLE", Quantifier::Single),
];

fn infix(token: Token) -> Option<(Precedence, Infix)> {
    let comparison = |it| (Precedence::Comparison, Infix::Comparison(it));
    Some(match token.text {
        "=" => comparison(Comparison::Equal),
        "<>" | "!=" => comparison(Comparison::NotEqual),
        "<" => comparison(Comparison::Less),
        "<=" => comparison(Comparison::LessOrEqual),
        ">" => comparison(Comparison::Greater),
        ">=" => comparison(Comparison::GreaterOrEqual),
        "+" => (Precedence::Sum, Infix::Arithmetic(Arithmetic::Add)),
        "-" => (Precedence::Sum, Infix::Arithmetic(Arithmetic::Subtract)),
        "*" => (Precedence::Product, Infix::Arithmetic(Arithmetic::Multiply)),
        "/" => (Precedence::Product, Infix::Arithmetic(Arithmetic::Divide)),
        "%" => (Precedence::Product, Infix::Arithmetic(Arithmetic::Modulo)),
        "^" => (Precedence::Power, Infix::Arithmetic(Arithmetic::Power)),
        _ if token.is("OR") => (Precedence::Or, Infix::Logic(Connective::Or)),
        _ if token.is("XOR") => (Precedence::Xor, Infix::Logic(Connective::Xor)),
        _ if token.is("AND") => (Precedence::And, Infix::Logic(Connective::And)),
        _ if ["IN", "IS", "STARTS", "ENDS", "CONTAINS", "=~"]
            .iter()
            .any(|it| token.is(it)) =>
        {
            (Precedence::Predicate, Infix::Predicate)
        }
        _ => return None,
    })
}

impl Parser<'_> {
    pub fn expression(&mut self) -> Result<Expr> {
        self.above(Precedence::Any)
    }

    /// An expression whose operators all bind more tightly than `floor`.
    fn above(&mut self, floor: Precedence) -> Result<Expr> {
        self.nested(|parser| {
            let mut left = parser.prefixed()?;
            // The precedence of the operators that made `left`. Another such continues their chain.
            let mut chain = None;
            while let Some((precedence, infix)) = infix(parser.peek()).filter(|it| it.0 > floor) {
                let continues = chain.replace(precedence) == Some(precedence);
                left = parser.operation(left, precedence, infix, continues)?;
            }
            Ok(left)
        })
    }

    fn operation(
        &mut self,
        mut left: Expr,
        precedence: Precedence,
        infix: Infix,
        continues: bool,
    ) -> Result<Expr> {
        if !continues {
            left = match infix {
                Infix::Logic(connective) => Expr::Logic(connective, vec![left]),
                Infix::Comparison(_) => Expr::Comparison(left.into(), Vec::new()),
                Infix::Arithmetic(_) => Expr::Arithmetic(left.into(), Vec::new()),
                Infix::Predicate => left,
            };
        }
        let mut right = || {
            self.advance();
            self.above(precedence)
        };
        match (&mut left, infix) {
            (Expr::Logic(_, operands), Infix::Logic(_)) => operands.push(right()?),
            (Expr::Comparison(_, rest), Infix::Comparison(it)) => rest.push((it, right()?)),
            (Expr::Arithmetic(_, rest), Infix::Arithmetic(it)) => rest.push((it, right()?)),
            _ => return self.predicate(left),
        }
        Ok(left)
    }

    fn predicate(&mut self, left: Expr) -> Result<Expr> {
        self.deepen()?;
        let Some(&(_, operator)) = PREDICATES.iter().find(|(words, _)| self.eat(words)) else {
            let is_about_null = self.advance().is("IS");
            return Err(self.expected(if is_about_null {
                "NULL or NOT NULL"
            } else {
                "WITH"
            }));
        };
        let mut operands = vec![left];
        if !matches!(operator, Operator::IsNull | Operator::IsNotNull) {
            operands.push(self.above(Precedence::Predicate)?);
        }
        Ok(Expr::Operator(operator, operands))
    }

    fn prefixed(&mut self) -> Result<Expr> {
        if self.eat("NOT") {
            Ok(Expr::Operator(
                Operator::Not,
                vec![self.above(Precedence::And)?],
            ))
        } else if self.eat("+") {
            self.above(Precedence::Power)
        } else if self.ahead(1).kind != Kind::Number && self.eat("-") {
            Ok(Expr::Operator(
                Operator::Negate,
                vec![self.above(Precedence::Power)?],
            ))
        } else {
            self.postfixed()
        }
    }

    /// An atom with its properties, subscripts and labels.
    pub fn postfixed(&mut self) -> Result<Expr> {
        let mut expr = self.atom()?;
        while matches!(self.peek().text, "." | "[" | ":") {
            self.deepen()?;
            expr = if self.eat(".") {
                Expr::Property(expr.into(), self.name("a property name")?)
            } else if self.eat("[") {
                self.subscript(expr)?
            } else {
                Expr::HasLabels(expr.into(), self.labels()?)
            };
        }
        Ok(expr)
    }

    fn subscript(&mut self, subject: Expr) -> Result<Expr> {
        let start = if self.is("..") {
            Expr::literal(0_i64)
        } else {
            self.expression()?
        };
        let expr = if self.eat("..") {
            let end = if self.is("]") {
                Expr::literal(i64::MAX)
            } else {
                self.expression()?
            };
            Expr::Operator(Operator::Slice, vec![subject, start, end])
        } else {
            Expr::Operator(Operator::Subscript, vec![subject, start])
        };
        self.expect("]")?;
        Ok(expr)
    }

    pub fn atom(&mut self) -> Result<Expr> {
        let token = self.peek();
        if let Some(literal) = token.literal() {
            self.advance();
            return literal.map(Expr::literal);
        }
        if token.is_name() {
            return self.named();
        }
        if self.pattern_end(0).is_some() {
            return Ok(Expr::Pattern(self.path()?.into()));
        }
        if self.eat("(") {
            let inner = self.expression()?;
            self.expect(")").map(|()| inner)
        } else if self.eat("[") {
            self.bracketed()
        } else if self.eat("{") {
            Ok(Expr::Map(self.until("}", Self::map_entry)?))
        } else if self.eat("$") {
            let is_numbered = self.peek().kind == Kind::Number;
            Ok(Expr::Parameter(if is_numbered {
                self.advance().text.into()
            } else {
                self.name("a parameter's name")?
            }))
        } else if self.ahead(1).kind == Kind::Number && self.eat("-") {
            self.advance().number(true).map(Expr::literal)
        } else {
            Err(self.expected("an expression"))
        }
    }

    fn map_entry(&mut self) -> Result<(Name, Expr)> {
        let key = self.name("a property name")?;
        self.expect(":")?;
        Ok((key, self.expression()?))
    }

    /// What follows a `[`: a list, or a comprehension.
    fn bracketed(&mut self) -> Result<Expr> {
        let is_named = self.peek().is_name() && self.ahead(1).is("=");
        let after_pattern = self
            .pattern_end(if is_named { 2 } else { 0 })
            .map(|end| self.ahead(end));
        let expr = if after_pattern.is_some_and(|it| it.is("|") || it.is("WHERE")) {
            let (path, filter) = (self.path()?.into(), self.filter()?.map(Box::new));
            self.expect("|")?;
            Expr::PatternComprehension {
                path,
                filter,
                map: self.expression()?.into(),
            }
        } else if self.is_at_each(0) {
            let each = self.each()?;
            // In `[x IN list, 1]`, that was a list's first item.
            if each.filter.is_none() && self.eat(",") {
                let first =
                    Expr::Operator(Operator::In, vec![Expr::Variable(each.variable), each.list]);
                return Ok(Expr::List(
                    [first]
                        .into_iter()
                        .chain(self.until("]", Self::expression)?)
                        .collect(),
                ));
            }
            Expr::Comprehension(
                each.into(),
                self.after("|", Self::expression)?.map(Box::new),
            )
        } else {
            return Ok(Expr::List(self.until("]", Self::expression)?));
        };
        self.expect("]").map(|()| expr)
    }

    fn is_at_each(&self, distance: usize) -> bool {
        let variable = self.ahead(distance);
        variable.is_name() && variable.literal().is_none() && self.ahead(distance + 1).is("IN")
    }

    fn each(&mut self) -> Result<Each> {
        let variable = self.variable()?;
        self.expect("IN")?;
        Ok(Each {
            variable,
            list: self.expression()?,
            filter: self.filter()?,
        })
    }

    /// What starts with a word: a variable, a call, or one of the forms that look like a call.
    fn named(&mut self) -> Result<Expr> {
        let mut name_len = 1;
        while self.ahead(name_len).is(".") && self.ahead(name_len + 1).is_name() {
            name_len += 2;
        }
        if self.eat("CASE") {
            self.case()
        } else if self.eat("EXISTS {") {
            let is_pattern = self.is("(") || self.ahead(1).is("=");
            let clauses = if is_pattern {
                vec![self.match_clause(false)?]
            } else {
                self.clauses()?
            };
            self.expect("}").map(|()| Expr::Exists(clauses))
        } else if self.ahead(name_len).is("(") {
            self.call()
        } else {
            let variable = self.variable()?;
            if self.eat("{") {
                self.map_projection(variable)
            } else {
                Ok(Expr::Variable(variable))
            }
        }
    }

    fn call(&mut self) -> Result<Expr> {
        if self.is("shortestPath") || self.is("allShortestPaths") {
            return Ok(Expr::Pattern(self.path()?.into()));
        }
        let name = self.dotted_name()?;
        self.expect("(")?;
        let is = |known: &str| name.eq_ignore_ascii_case(known);
        let expr = if let Some(&(word, quantifier)) = QUANTIFIERS.iter().find(|it| is(it.0)) {
            let each = self.each()?;
            if each.filter.is_none() {
                fail!("'{word}' function requires a WHERE predicate");
            }
            Expr::Quantifier(quantifier, each.into())
        } else if is("reduce") && self.ahead(1).is("=") {
            self.reduce()?
        } else {
            let is_distinct = self.eat("DISTINCT");
            match (self.eat("*"), is("count"), is_distinct) {
                (false, ..) => {
                    return Ok(Expr::Call {
                        arguments: self.until(")", Self::expression)?,
                        name: FunctionName(name),
                        is_distinct,
                    });
                }
                (true, false, _) => {
                    fail!("COUNT is the only function which can accept * as an argument")
                }
                (true, true, true) => {
                    fail!("Cannot specify both DISTINCT and * in COUNT(DISTINCT *)")
                }
                (true, true, false) => Expr::CountAll,
            }
        };
        self.expect(")").map(|()| expr)
    }

    fn reduce(&mut self) -> Result<Expr> {
        let total = self.variable()?;
        self.expect("=")?;
        let start = self.expression()?.into();
        self.expect(",")?;
        let each = self.each()?.into();
        if self.is(")") {
            fail!("No eval expression given in reduce");
        }
        self.expect("|")?;
        Ok(Expr::Reduce {
            total,
            start,
            each,
            step: self.expression()?.into(),
        })
    }

    fn case(&mut self) -> Result<Expr> {
        let subject = (!self.is("WHEN"))
            .then(|| self.expression())
            .transpose()?
            .map(Box::new);
        self.expect("WHEN")?;
        let branches = self.separated("WHEN", |parser| {
            let condition = parser.expression()?;
            parser.expect("THEN")?;
            Ok((condition, parser.expression()?))
        })?;
        let otherwise = self.after("ELSE", Self::expression)?.map(Box::new);
        self.expect("END")?;
        Ok(Expr::Case {
            subject,
            branches,
            otherwise,
        })
    }

    fn map_projection(&mut self, variable: Name) -> Result<Expr> {
        let selectors = self.until("}", |parser| {
            if parser.eat(". *") {
                return Ok(None);
            }
            if parser.eat(".") {
                return Ok(Some((parser.name("a property name")?, None)));
            }
            let key = parser.name("a property name, '.', an identifier, '.*' or '}'")?;
            let expr = parser
                .after(":", Self::expression)?
                .unwrap_or_else(|| Expr::Variable(key.clone()));
            Ok(Some((key, Some(expr))))
        })?;
        let has_all = selectors.iter().any(Option::is_none);
        Ok(Expr::MapProjection {
            variable,
            has_all,
            entries: selectors.into_iter().flatten().collect(),
        })
    }
}
