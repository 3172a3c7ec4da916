//! The grammar of patterns, such as `p = (a:Person)-[:KNOWS*1..3]->(b {name: $name})`.

use super::lexer::Kind;
use super::parser::Parser;
use super::{EdgePattern, Expr, Length, Name, NodePattern, PathPattern, Shortest};
use crate::modules::graph::IndexSet;
use crate::modules::graph::error::{Result, fail};
use crate::modules::graph::store::Direction;

impl Parser<'_> {
    pub fn path(&mut self) -> Result<PathPattern> {
        let variable = self.ahead(1).is("=").then(|| self.variable()).transpose()?;
        self.eat("=");
        let shortest = if self.eat("shortestPath (") {
            Some(Shortest::One)
        } else {
            self.eat("allShortestPaths (").then_some(Shortest::All)
        };
        let first = self.node()?;
        let mut hops = Vec::new();
        while self.is("-") || self.is("<") && self.ahead(1).is("-") {
            hops.push((self.edge()?, self.node()?));
        }
        if shortest.is_some() {
            self.expect(")")?;
        }
        Ok(PathPattern {
            variable,
            shortest,
            first,
            hops,
        })
    }

    fn node(&mut self) -> Result<NodePattern> {
        self.expect("(")?;
        let node = NodePattern {
            variable: self.optional_variable()?,
            labels: self.labels()?,
            properties: self.properties()?,
        };
        match self.eat(")") {
            true => Ok(node),
            false => Err(self.expected("a label, '{', a parameter or ')'")),
        }
    }

    pub fn labels(&mut self) -> Result<Vec<Name>> {
        let labels = self.after(":", |it| it.separated(":", |it| it.name("a label")))?;
        Ok(labels.unwrap_or_default())
    }

    fn properties(&mut self) -> Result<Option<Expr>> {
        let properties = (self.is("{") || self.is("$"))
            .then(|| self.nested(Self::atom))
            .transpose()?;
        if let Some(Expr::Map(entries)) = &properties {
            let mut keys = IndexSet::default();
            if let Some((key, _)) = entries.iter().find(|(key, _)| !keys.insert(key)) {
                fail!("Duplicate property key '{key}' in inline property map");
            }
        }
        Ok(properties)
    }

    fn edge(&mut self) -> Result<EdgePattern> {
        let points_back = self.eat("<");
        self.expect("-")?;
        let mut edge = EdgePattern {
            variable: None,
            types: Vec::new(),
            direction: Direction::Both,
            length: None,
            properties: None,
        };
        if self.eat("[") {
            edge.variable = self.optional_variable()?;
            let edge_type = |parser: &mut Self| {
                parser.eat(":");
                parser.name("a relationship type")
            };
            if self.is(":") {
                edge.types = self.separated("|", edge_type)?;
            }
            edge.length = self.after("*", Self::length)?;
            edge.properties = self.properties()?;
            self.expect("]")?;
        }
        self.expect("-")?;
        edge.direction = match (points_back, self.eat(">")) {
            (false, true) => Direction::Outgoing,
            (true, false) => Direction::Incoming,
            _ => Direction::Both,
        };
        Ok(edge)
    }

    fn length(&mut self) -> Result<Length> {
        let min = self.hop_count()?;
        let max = if self.eat("..") {
            self.hop_count()?
        } else {
            min
        };
        Ok(Length {
            min: min.unwrap_or(1),
            max: max.unwrap_or(usize::MAX),
        })
    }

    fn hop_count(&mut self) -> Result<Option<usize>> {
        if self.peek().kind != Kind::Number {
            return Ok(None);
        }
        let count = self
            .peek()
            .number(false)?
            .as_int()
            .ok_or_else(|| self.expected("an integer"))?;
        self.advance();
        Ok(Some(count as usize))
    }

    /// If a pattern with an edge starts `distance` ahead, how far ahead it ends. This tells `(a)-->(b)`
    /// from `(a) - -1`.
    pub fn pattern_end(&self, distance: usize) -> Option<usize> {
        let hop_end = |start| self.node_end(self.edge_end(start)?);
        let mut end = hop_end(self.node_end(distance)?)?;
        while let Some(further) = hop_end(end) {
            end = further;
        }
        Some(end)
    }

    fn node_end(&self, start: usize) -> Option<usize> {
        let inside = self.ahead(start + 1 + usize::from(self.ahead(start + 1).is_name()));
        let is_node = self.ahead(start).is("(") && matches!(inside.text, ")" | ":" | "{" | "$");
        is_node.then(|| self.past_bracket(start))
    }

    fn edge_end(&self, start: usize) -> Option<usize> {
        let skip = |at: usize, symbol| self.ahead(at).is(symbol).then_some(at + 1);
        let mut at = skip(skip(start, "<").unwrap_or(start), "-")?;
        if self.ahead(at).is("[") {
            at = self.past_bracket(at);
        }
        at = skip(at, "-")?;
        skip(at, ">").or(Some(at))
    }
}
