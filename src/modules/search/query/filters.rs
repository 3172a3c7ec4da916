//! The parts of a query that are about numbers, places, shapes and vectors.

use super::lexer::Symbol;
use super::parser::Parser;
use super::{Kind, Node, Reach, Text, VectorQuery};
use crate::collections::geohash::{Area, Point, Shape};
use crate::command::{Error, Keyword, Outcome};
use crate::modules::search::analysis::unescaped;
use crate::modules::search::arguments::{lossy, refusal};
use crate::modules::search::index::Interval;
use crate::modules::search::shapes::Relation;
use crate::text::{parse_f64, parse_i64};

/// One end of a range: a number, and whether the range includes it.
pub type Bound = (f64, bool);

#[derive(Clone, Copy)]
pub struct Bounds {
    pub min: Bound,
    pub max: Bound,
}

impl Bounds {
    /// Reads the ends as the FILTER option gives them, where `(` leaves one out.
    pub fn parse(min: &[u8], max: &[u8]) -> Outcome<Self> {
        let bounds = Self {
            min: parse_bound(min, "lower")?,
            max: parse_bound(max, "upper")?,
        };
        match (bounds.min.0, bounds.max.0) {
            (f64::INFINITY, _) => Err(bad_bound(min, "lower")),
            (_, f64::NEG_INFINITY) => Err(bad_bound(max, "upper")),
            _ => Ok(bounds),
        }
    }

    /// `None` if no number can lie between the ends.
    pub fn interval(self) -> Option<Interval> {
        let (min, max) = match (self.min, self.max) {
            ((f64::INFINITY, false), _) | (_, (f64::NEG_INFINITY, false)) => return None,
            ((min, has_min), (max, has_max)) => (
                if has_min { min } else { min.next_up() },
                if has_max { max } else { max.next_down() },
            ),
        };
        (min <= max).then_some(Interval { min, max })
    }
}

fn parse_bound(text: &[u8], end: &str) -> Outcome<Bound> {
    let open = text.strip_prefix(b"(");
    let number = parse_f64(open.unwrap_or(text));
    let number = number.ok_or_else(|| bad_bound(text, end))?;
    Ok((number, open.is_none()))
}

fn bad_bound(text: &[u8], end: &str) -> Error {
    refusal!("Bad {end} range: {}", lossy(text))
}

#[derive(Clone, Copy)]
pub struct Circle {
    pub center: Point,
    pub radius: f64,
    /// The unit's name, and its meters.
    pub unit: (&'static str, f64),
}

impl Circle {
    pub fn unit(name: &[u8]) -> Option<(&'static str, f64)> {
        let mut units = [("m", 1.0), ("km", 1000.0), ("ft", 0.3048), ("mi", 1609.34)].into_iter();
        units.find(|unit| name.eq_ignore_ascii_case(unit.0.as_bytes()))
    }

    pub fn new([longitude, latitude, radius]: [f64; 3], unit: &[u8]) -> Outcome<Self> {
        let unit = Self::unit(unit).ok_or(Error::Coded("Invalid GeoFilter unit"))?;
        if longitude.abs() > 180.0 || latitude.abs() > 90.0 {
            return Err(Error::Coded("Invalid GeoFilter lat/lon"));
        }
        if radius <= 0.0 {
            return Err(Error::Coded("Invalid GeoFilter radius"));
        }
        let center = Point {
            longitude,
            latitude,
        };
        Ok(Self {
            center,
            radius,
            unit,
        })
    }

    pub fn area(self) -> Area {
        let radius = self.radius * self.unit.1;
        Area {
            center: self.center,
            shape: Shape::Circle { radius },
        }
    }
}

/// A number in a query, before it is known what it is for.
enum Operand<'a> {
    Literal(Bound),
    /// The parameter's name and value, whether it is negated, and whether a `(` came before it.
    Parameter(&'a [u8], &'a [u8], bool, bool),
}

impl Operand<'_> {
    fn bound(self, end: &str) -> Outcome<Bound> {
        match self {
            Self::Literal(bound) => Ok(bound),
            Self::Parameter(_, value, is_negated, is_open) => {
                let (number, is_included) = parse_bound(value, end)?;
                Ok((
                    if is_negated { -number } else { number },
                    is_included && !is_open,
                ))
            }
        }
    }

    fn number(self) -> Outcome<f64> {
        match self {
            Self::Literal((number, _)) => Ok(number),
            Self::Parameter(name, value, is_negated, _) => {
                let number = parse_f64(value).ok_or_else(|| invalid_number(name, value))?;
                Ok(if is_negated { -number } else { number })
            }
        }
    }
}

fn invalid_number(name: &[u8], value: &[u8]) -> Error {
    refusal!(
        "Invalid numeric value ({}) for parameter `{}`",
        lossy(value),
        lossy(name)
    )
}

impl<'a> Parser<'a> {
    fn number(&mut self) -> Outcome<Operand<'a>> {
        let (mut is_open, mut is_negated) = (self.eat(b'(')?, false);
        loop {
            if self.eat(b'-')? {
                is_negated = !is_negated;
            } else if self.is_first_dialect && self.eat(b'(')? {
                is_open = true;
            } else {
                break;
            }
        }
        if self.is_at_parameter() {
            let name = self.take()?.text;
            return Ok(Operand::Parameter(
                name,
                self.value_of(name)?,
                is_negated,
                is_open,
            ));
        }
        let digits = lossy(self.expect(Symbol::Number)?.text);
        let number: f64 = digits.parse().expect("the lexer has checked the number");
        Ok(Operand::Literal((
            if is_negated { -number } else { number },
            !is_open,
        )))
    }

    /// Reads what follows a field in `@price >= 5`.
    pub fn comparison(&mut self, field: Text) -> Outcome<Node> {
        let operator = self.take()?.text;
        let end = if operator.starts_with(b"<") {
            "upper"
        } else {
            "lower"
        };
        let (number, _) = self.number()?.bound(end)?;
        let bound = (number, operator.ends_with(b"="));
        let (min, max) = match operator[0] {
            b'<' => ((f64::NEG_INFINITY, true), bound),
            b'>' => (bound, (f64::INFINITY, true)),
            _ => (bound, bound),
        };
        let range = Kind::Range(field, Bounds { min, max }).into();
        Ok(if operator == b"!=" {
            Kind::Not(Box::new(range)).into()
        } else {
            range
        })
    }

    /// Reads what follows `@name:[`.
    pub fn bracketed(&mut self, field: Text) -> Outcome<Node> {
        if self.token.symbol == Symbol::Word && !self.is_first_dialect {
            return self.named_filter(field);
        }
        let is_open = self.is_at(b'(');
        let first = self.number()?;
        if !self.is_first_dialect && !is_open && self.eat(b']')? {
            let min = first.bound("lower")?;
            return Ok(Kind::Range(field, Bounds { min, max: min }).into());
        }
        let second = self.number()?;
        if self.eat(b']')? {
            let (min, max) = (first.bound("lower")?, second.bound("upper")?);
            return Ok(Kind::Range(field, Bounds { min, max }).into());
        }
        let radius = self.number()?;
        let unit = self.word_or_parameter()?;
        self.expect_mark(b']')?;
        let circle = Circle::new([first.number()?, second.number()?, radius.number()?], unit)?;
        Ok(Kind::Circle(field, circle).into())
    }

    /// Reads `WITHIN $shape]` and its like, or `VECTOR_RANGE radius $vector]`.
    fn named_filter(&mut self, field: Text) -> Outcome<Node> {
        let (keyword, next) = (self.take()?, self.token);
        if self.is_at_parameter() && self.second().symbol == Symbol::Mark(b']') {
            let relation = match &*Keyword::new(keyword.text) {
                b"WITHIN" => Relation::Within,
                b"CONTAINS" => Relation::Contains,
                b"INTERSECTS" => Relation::Intersects,
                b"DISJOINT" => Relation::Disjoint,
                _ => {
                    let offset = next.offset;
                    return Err(refusal!(
                        "Syntax error: Expecting a geoshape predicate at offset {offset}"
                    ));
                }
            };
            self.take()?;
            self.take()?;
            return Ok(Kind::Shape(field, relation, self.value_of(next.text)?.into()).into());
        }
        let radius = self.number()?;
        let parameter = self.expect(Symbol::Parameter)?.text;
        if !keyword.text.eq_ignore_ascii_case(b"VECTOR_RANGE") {
            let (offset, near) = (keyword.offset, lossy(keyword.text));
            return Err(refusal!(
                "Syntax error: expecting vector similarity range command at offset {offset} near {near}"
            ));
        }
        self.expect_mark(b']')?;
        let query = self.vector_query(field, parameter, Reach::Within(radius.number()?))?;
        Ok(Kind::Vector(query).into())
    }

    /// Reads `=>[KNN k @field $vector options]`, and any attributes after it.
    pub fn nearest(&mut self, filter: Option<Node>) -> Outcome<Node> {
        self.take()?;
        self.expect_mark(b'[')?;
        let keyword = self.expect(Symbol::Word)?;
        let count = self.token;
        if !self.is_at_parameter() && !count.text.iter().all(u8::is_ascii_digit) {
            return Err(self.unexpected());
        }
        let digits = self.word_or_parameter()?;
        let field = unescaped(self.expect(Symbol::Field)?.text);
        let parameter = self.expect(Symbol::Parameter)?.text;
        if !keyword.text.eq_ignore_ascii_case(b"KNN") {
            let (offset, near) = (keyword.offset, lossy(keyword.text));
            return Err(refusal!(
                "Syntax error: Expecting Vector Similarity command at offset {offset} near {near}"
            ));
        }
        let k = parse_i64(digits).and_then(|it| usize::try_from(it).ok());
        let k = k.ok_or_else(|| invalid_number(count.text, digits))?;
        let (mut options, mut alias) = (Vec::new(), None);
        while self.token.symbol == Symbol::Word && alias.is_none() {
            match (self.take()?.text, self.word_or_parameter()?) {
                (name, value) if name.eq_ignore_ascii_case(b"AS") => alias = Some(unescaped(value)),
                (name, value) => options.push((name.into(), value.into())),
            }
        }
        self.expect_mark(b']')?;
        let mut query = self.vector_query(field, parameter, Reach::Nearest(k))?;
        (query.options, query.alias, query.filter) = (options, alias, filter);
        let mut node = Kind::Vector(query).into();
        if self.token.symbol == Symbol::Arrow {
            self.attributes(Some(&mut node))?;
        }
        Ok(node)
    }

    fn vector_query(
        &self,
        field: Text,
        parameter: &[u8],
        reach: Reach,
    ) -> Outcome<Box<VectorQuery>> {
        Ok(Box::new(VectorQuery {
            field,
            parameter: parameter.into(),
            blob: self.value_of(parameter)?.into(),
            reach,
            options: Vec::new(),
            alias: None,
            filter: None,
        }))
    }

    /// Reads a word or a number as it was typed, or a parameter's value.
    pub fn word_or_parameter(&mut self) -> Outcome<&'a [u8]> {
        match self.token.symbol {
            Symbol::Word | Symbol::Number => Ok(self.take()?.text),
            _ if self.is_at_parameter() => {
                let name = self.take()?.text;
                self.value_of(name)
            }
            _ => Err(self.unexpected()),
        }
    }
}
