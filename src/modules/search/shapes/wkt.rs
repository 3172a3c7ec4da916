//! Reads well-known text, as leniently as RediSearch does: commas may be left out, and a polygon's
//! point that lacks its second coordinate is skipped. A strict parser would refuse documents that
//! RediSearch indexes.

use geo::Coord;

use super::validity::Flaw;
use super::{BadShape, MAX_POINTS};
use crate::text::parse_f64;

/// Beyond this, products of coordinates could overflow.
const MAX_COORDINATE: f64 = 1e100;
/// How much of a text an error quotes.
const QUOTED_BYTES: usize = 100;

pub enum Outline {
    Point(Coord),
    /// The outer ring, and then the holes.
    Polygon(Vec<Vec<Coord>>),
}

pub fn parse(text: &[u8]) -> Result<Outline, BadShape> {
    let mut reader = Reader {
        text,
        rest: text,
        points: 0,
    };
    let outline = match text {
        [b'P', b'O', b'I', ..] => Outline::Point(reader.point()?),
        [b'P', b'O', b'L', ..] => Outline::Polygon(reader.polygon()?),
        _ => return Err(BadShape::UnknownType),
    };
    match reader.peek() {
        [] => Ok(outline),
        _ => Err(reader.error("Too many tokens")),
    }
}

struct Reader<'a> {
    text: &'a [u8],
    rest: &'a [u8],
    points: usize,
}

impl<'a> Reader<'a> {
    /// The next bracket, comma or word. It is empty at the end.
    fn peek(&mut self) -> &'a [u8] {
        self.rest = self.rest.trim_ascii_start();
        let ends_word = |byte: &u8| byte.is_ascii_whitespace() || b"(),".contains(byte);
        let end = self.rest.iter().position(ends_word);
        &self.rest[..end.map_or(self.rest.len(), |len| len.max(1))]
    }

    fn eat(&mut self, token: &str) -> bool {
        let is_next = self.peek().eq_ignore_ascii_case(token.as_bytes());
        if is_next {
            self.rest = &self.rest[token.len()..];
        }
        is_next
    }

    fn error(&mut self, problem: &'static str) -> BadShape {
        let text = quote(self.text);
        match self.peek() {
            [] => BadShape::Unfinished { problem, text },
            token => BadShape::Unexpected {
                problem,
                token: quote(token),
                text,
            },
        }
    }

    fn open(&mut self) -> Result<(), BadShape> {
        self.eat("(")
            .then_some(())
            .ok_or_else(|| self.error("Expected '('"))
    }

    fn start(&mut self, keyword: &'static str) -> Result<(), BadShape> {
        if !self.eat(keyword) {
            return Err(BadShape::Misspelt {
                keyword,
                text: quote(self.text),
            });
        }
        if self.eat("EMPTY") {
            return Err(Flaw::TooFewPoints.into());
        }
        self.open()
    }

    fn number(&mut self) -> Result<f64, BadShape> {
        let token = self.peek();
        let number = parse_f64(token).ok_or_else(|| match token {
            [] => self.error("Expected ')'"),
            _ => {
                self.error("bad lexical cast: source type value could not be interpreted as target")
            }
        })?;
        if number.abs() > MAX_COORDINATE {
            return Err(Flaw::BadCoordinate.into());
        }
        self.rest = &self.rest[token.len()..];
        // Adding zero turns -0 into 0, which sorts as it compares.
        Ok(number + 0.0)
    }

    fn point(&mut self) -> Result<Coord, BadShape> {
        self.start("POINT")?;
        let point = Coord {
            x: self.number()?,
            y: self.number()?,
        };
        self.eat(")")
            .then_some(point)
            .ok_or_else(|| self.error("Expected ')'"))
    }

    fn polygon(&mut self) -> Result<Vec<Vec<Coord>>, BadShape> {
        self.start("POLYGON")?;
        let mut rings = Vec::new();
        while !self.eat(")") {
            rings.push(self.ring()?);
            self.eat(",");
        }
        Ok(rings)
    }

    fn ring(&mut self) -> Result<Vec<Coord>, BadShape> {
        self.open()?;
        let mut ring = Vec::new();
        while !self.eat(")") {
            let x = self.number()?;
            if !matches!(self.peek(), b"," | b")") {
                ring.push(Coord {
                    x,
                    y: self.number()?,
                });
            }
            self.eat(",");
            self.points += 1;
            if self.points > MAX_POINTS {
                return Err(BadShape::TooManyPoints);
            }
        }
        if ring.is_empty() {
            return Err(Flaw::TooFewPoints.into());
        }
        Ok(ring)
    }
}

fn quote(text: &[u8]) -> String {
    String::from_utf8_lossy(&text[..text.len().min(QUOTED_BYTES)]).into_owned()
}
