//! The grammar of clauses.

use super::lexer::Kind;
use super::parser::Parser;
use super::{Assignment, Clause, Expr, IndexCommand, Item, Name, ProcedureCall, Projection, Query};
use crate::modules::graph::error::{Error, Result, fail};
use crate::modules::graph::index::Class;
use crate::modules::graph::store::Entity;
use crate::modules::graph::value::Value;

impl Parser<'_> {
    pub fn statement(&mut self) -> Result<Query> {
        for command in ["EXPLAIN", "PROFILE"] {
            if self.is(command) {
                fail!(
                    "Please use GRAPH.{command} 'key' 'query' command instead of GRAPH.QUERY 'key' '{command} query'"
                );
            }
        }
        match self.index_command()? {
            Some(command) => Ok(Query {
                branches: vec![vec![Clause::Index(command)]],
                is_distinct: false,
            }),
            None => self.query(),
        }
    }

    fn query(&mut self) -> Result<Query> {
        let mut branches = vec![self.clauses()?];
        let mut is_distinct = None;
        while self.eat("UNION") {
            let has_all = self.eat("ALL");
            if is_distinct.replace(!has_all) == Some(has_all) {
                fail!("Invalid combination of UNION and UNION ALL.");
            }
            branches.push(self.clauses()?);
        }
        Ok(Query {
            branches,
            is_distinct: is_distinct == Some(true),
        })
    }

    pub fn clauses(&mut self) -> Result<Vec<Clause>> {
        let mut clauses = Vec::new();
        while let Some(clause) = self.nested(Self::clause)? {
            match (clauses.last_mut(), clause) {
                (Some(Clause::Return(_)), _) => fail!("Unexpected clause following RETURN"),
                // A script may have thousands of these in a row, which then take one step.
                (Some(Clause::Create(paths)), Clause::Create(more)) => paths.extend(more),
                (_, clause) => clauses.push(clause),
            }
        }
        if clauses.is_empty() {
            return Err(self.expected("a clause"));
        }
        Ok(clauses)
    }

    fn clause(&mut self) -> Result<Option<Clause>> {
        type Rule = fn(&mut Parser) -> Result<Clause>;
        const RULES: &[(&str, Rule)] = &[
            ("MATCH", |it| it.match_clause(false)),
            ("OPTIONAL MATCH", |it| it.match_clause(true)),
            ("RETURN", |it| Ok(Clause::Return(it.projection(false)?))),
            ("WITH", |it| {
                Ok(Clause::With(it.projection(true)?, it.filter()?))
            }),
            ("UNWIND", |it| {
                Ok(Clause::Unwind(it.expression()?, it.alias()?))
            }),
            ("CREATE", |it| {
                Ok(Clause::Create(it.separated(",", Parser::path)?))
            }),
            ("MERGE", |it| it.merge()),
            ("SET", |it| {
                Ok(Clause::Set(it.separated(",", Parser::assignment)?))
            }),
            ("REMOVE", |it| {
                Ok(Clause::Set(it.separated(",", Parser::removal)?))
            }),
            ("DELETE", |it| {
                Ok(Clause::Delete(it.separated(",", Parser::expression)?))
            }),
            ("DETACH DELETE", |it| {
                Ok(Clause::Delete(it.separated(",", Parser::expression)?))
            }),
            ("FOREACH", |it| it.foreach()),
            ("CALL {", |it| it.subquery()),
            ("CALL", |it| it.procedure_call()),
            ("LOAD CSV", |it| it.load_csv()),
        ];
        let rule = RULES.iter().find(|(words, _)| self.eat(words));
        rule.map(|(_, rule)| rule(self)).transpose()
    }

    pub fn filter(&mut self) -> Result<Option<Expr>> {
        self.after("WHERE", Self::expression)
    }

    fn alias(&mut self) -> Result<Name> {
        self.expect("AS")?;
        self.variable()
    }

    pub fn match_clause(&mut self, is_optional: bool) -> Result<Clause> {
        Ok(Clause::Match {
            is_optional,
            paths: self.separated(",", Self::path)?,
            filter: self.filter()?,
        })
    }

    fn projection(&mut self, needs_names: bool) -> Result<Projection> {
        let is_distinct = self.eat("DISTINCT");
        let has_star = self.eat("*");
        let has_items = !has_star || self.eat(",");
        let items = has_items
            .then(|| self.separated(",", |it| it.item(needs_names)))
            .transpose()?;
        let order = self.after("ORDER BY", |it| it.separated(",", Self::sort_key))?;
        Ok(Projection {
            is_distinct,
            has_star,
            items: items.unwrap_or_default(),
            order: order.unwrap_or_default(),
            skip: self.after("SKIP", Self::expression)?,
            limit: self.after("LIMIT", Self::expression)?,
        })
    }

    fn item(&mut self, needs_name: bool) -> Result<Item> {
        let start = self.peek().offset;
        let expr = self.expression()?;
        let is_named = self.is("AS") || matches!(expr, Expr::Variable(_));
        let name = match &expr {
            _ if self.is("AS") => self.alias()?,
            Expr::Variable(name) => name.clone(),
            _ if needs_name => fail!("WITH clause projections must be aliased"),
            _ => self.text_since(start).into(),
        };
        Ok(Item {
            expr,
            name,
            is_named,
        })
    }

    fn sort_key(&mut self) -> Result<(Expr, bool)> {
        let expr = self.expression()?;
        let is_ascending = self.eat("ASC") || self.eat("ASCENDING");
        Ok((
            expr,
            !is_ascending && (self.eat("DESC") || self.eat("DESCENDING")),
        ))
    }

    fn merge(&mut self) -> Result<Clause> {
        let path = self.path()?;
        let (mut on_create, mut on_match) = (Vec::new(), Vec::new());
        while self.eat("ON") {
            let assignments = match self.eat("MATCH") {
                true => &mut on_match,
                false => self.expect("CREATE").map(|()| &mut on_create)?,
            };
            self.expect("SET")?;
            assignments.extend(self.separated(",", Self::assignment)?);
        }
        Ok(Clause::Merge {
            path,
            on_create,
            on_match,
        })
    }

    fn assignment(&mut self) -> Result<Assignment> {
        Ok(match self.nested(Self::postfixed)? {
            Expr::Property(owner, key) => {
                self.expect("=")?;
                Assignment::Property(*owner, key, self.expression()?)
            }
            Expr::Variable(variable) => {
                let replaces = !self.eat("+=");
                if replaces {
                    self.expect("=")?;
                }
                Assignment::Properties {
                    variable,
                    map: self.expression()?,
                    replaces,
                }
            }
            other => self.label_change(other, true)?,
        })
    }

    fn removal(&mut self) -> Result<Assignment> {
        match self.nested(Self::postfixed)? {
            Expr::Property(owner, key) => Ok(Assignment::Property(
                *owner,
                key,
                Expr::literal(Value::Null),
            )),
            other => self.label_change(other, false),
        }
    }

    fn label_change(&self, target: Expr, adds: bool) -> Result<Assignment> {
        if let Expr::HasLabels(owner, labels) = target
            && let Expr::Variable(variable) = *owner
        {
            return Ok(Assignment::Labels {
                variable,
                labels,
                adds,
            });
        }
        Err(self.expected("a property of a node or a relationship, or a variable with labels"))
    }

    fn foreach(&mut self) -> Result<Clause> {
        self.expect("(")?;
        let variable = self.variable()?;
        self.expect("IN")?;
        let list = self.expression()?;
        self.expect("|")?;
        let clauses = self.clauses()?;
        self.expect(")")?;
        Ok(Clause::Foreach {
            variable,
            list,
            clauses,
        })
    }

    fn subquery(&mut self) -> Result<Clause> {
        let query = self.query()?;
        self.expect("}")?;
        Ok(Clause::Subquery(query))
    }

    fn procedure_call(&mut self) -> Result<Clause> {
        let name = self.dotted_name()?;
        let arguments = self
            .after("(", |it| it.until(")", Self::expression))?
            .unwrap_or_default();
        let output = |parser: &mut Self| {
            let output = parser.variable()?;
            let alias = parser.after("AS", Self::variable)?;
            Ok((output.clone(), alias.unwrap_or(output)))
        };
        let yields = self.after("YIELD", |it| it.separated(",", output))?;
        Ok(Clause::Procedure(ProcedureCall {
            name,
            arguments,
            yields,
            filter: self.filter()?,
        }))
    }

    fn load_csv(&mut self) -> Result<Clause> {
        let has_headers = self.eat("WITH HEADERS");
        self.expect("FROM")?;
        let (uri, variable) = (self.expression()?, self.alias()?);
        let delimiter = self.after("FIELDTERMINATOR", |parser| {
            if parser.peek().kind != Kind::String {
                return Err(parser.expected("a string"));
            }
            match parser.advance().literal() {
                Some(Ok(Value::String(text))) if text.len() == 1 => Ok(text.as_bytes()[0]),
                _ => fail!("CSV field terminator can only be one character wide"),
            }
        })?;
        Ok(Clause::LoadCsv {
            has_headers,
            uri,
            variable,
            delimiter: delimiter.unwrap_or(b','),
        })
    }

    /// `CREATE INDEX FOR (n:Label) ON (n.key)` and its kin, if the query is one of them.
    fn index_command(&mut self) -> Result<Option<IndexCommand>> {
        let creates = self.is("CREATE");
        // `CREATE index = ...` names a path.
        if !(creates || self.is("DROP")) || !self.ahead(1).is_name() || self.ahead(2).is("=") {
            return Ok(None);
        }
        self.advance();
        if self.is("CONSTRAINT") {
            fail!("Invalid constraint command use the GRAPH.CONSTRAINT command instead");
        }
        let class = [Class::Range, Class::Text, Class::Vector]
            .into_iter()
            .find(|it| self.eat(it.keyword()));
        self.expect("INDEX")?;
        let (entity, label, keys) = if self.eat("ON :") {
            let label = self.name("a label")?;
            self.expect("(")?;
            (
                Entity::Node,
                label,
                self.separated(",", |it| it.name("a property name"))?,
            )
        } else {
            self.index_pattern()?
        };
        if !self.eat(")") {
            return Err(self.expected("',' or ')'"));
        }
        let options = self.after("OPTIONS", Self::expression)?;
        Ok(Some(IndexCommand {
            creates,
            class: class.unwrap_or(Class::Range),
            entity,
            label,
            keys,
            options,
        }))
    }

    /// From FOR up to the last property.
    fn index_pattern(&mut self) -> Result<(Entity, Name, Vec<Name>)> {
        self.expect("FOR")?;
        let is_edge = self.eat("( ) - [") || self.eat("( ) < - [");
        if !is_edge {
            self.expect("(")?;
        }
        let variable = self.variable()?;
        if !self.eat(":") {
            return Err(self.expected("a label"));
        }
        let label = self.name("a label")?;
        if !self.eat("] - > ( )") {
            self.expect(if is_edge { "] - ( )" } else { ")" })?;
        }
        self.expect("ON (")?;
        let keys = self.separated(",", |parser| {
            let owner = parser.variable()?;
            parser.expect(".")?;
            if owner != variable {
                return Err(Error::Undefined(owner.as_str().into()));
            }
            parser.name("a property name")
        })?;
        Ok((
            if is_edge { Entity::Edge } else { Entity::Node },
            label,
            keys,
        ))
    }
}
