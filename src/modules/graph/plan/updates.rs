//! The clauses that write.

use std::{iter, slice};

use super::planner::{Place, Planner};
use super::{Assignment, Change, Creation, Expr, IndexChange, Merge, Properties, Slot, Update};
use crate::modules::graph::error::{Result, fail};
use crate::modules::graph::store::{Direction, Namespace};
use crate::modules::graph::syntax::{self, Clause, EdgePattern, Name, NodePattern, PathPattern};
use crate::modules::graph::value::Types;

impl<'a> Planner<'a> {
    pub fn update(&mut self, clause: &'a Clause) -> Result<Update> {
        Ok(match clause {
            Clause::Create(paths) => Update::Create(self.creations(paths, "CREATE")?),
            Clause::Merge {
                path,
                on_create,
                on_match,
            } => Update::Merge(self.merge(path, on_create, on_match)?.into()),
            Clause::Set(assignments) => Update::Set(self.assignments(assignments)?),
            Clause::Delete(targets) => Update::Delete(
                targets
                    .iter()
                    .map(|it| self.deletion(it))
                    .collect::<Result<_>>()?,
            ),
            Clause::Foreach {
                variable,
                list,
                clauses,
            } => {
                let list = self.bind(list)?;
                self.with_local(variable, |planner, slot| {
                    Ok(Update::Foreach(
                        list,
                        slot,
                        planner.body(clauses, Place::Foreach)?.0,
                    ))
                })?
            }
            Clause::Index(command) => Update::Index(IndexChange {
                creates: command.creates,
                class: command.class,
                entity: command.entity,
                label: command.label.clone(),
                keys: command.keys.clone(),
                options: command
                    .options
                    .as_ref()
                    .map_or(Ok(Expr::NULL), |it| self.bind(it))?,
            }),
            _ => unreachable!("the other clauses read"),
        })
    }

    fn creations(&mut self, paths: &'a [PathPattern], clause: &str) -> Result<Vec<Creation>> {
        let mut creations = Vec::new();
        for path in paths {
            if path.shortest.is_some() {
                fail!("A shortest path cannot be used in {clause}");
            }
            let first =
                self.node_creation(&mut creations, &path.first, path.hops.is_empty(), clause)?;
            let (mut left, mut edges) = (first, Vec::new());
            for (edge, node) in &path.hops {
                let right = self.node_creation(&mut creations, node, false, clause)?;
                edges.push(self.edge_creation(&mut creations, edge, [left, right], clause)?);
                left = right;
            }
            if let Some(name) = &path.variable {
                self.check_unbound(name, "path", clause)?;
                creations.push(Creation::Path(
                    self.declare(Some(name), Types::PATH)?,
                    Expr::Path(first, edges),
                ));
            }
        }
        Ok(creations)
    }

    fn check_unbound(&self, name: &Name, what: &str, clause: &str) -> Result {
        if self.scope.contains_key(name) {
            fail!("The bound {what} '{name}' can't be redeclared in a {clause} clause");
        }
        Ok(())
    }

    /// A node that exists can only be the end of an edge. FalkorDB's users often repeat its labels there.
    fn node_creation(
        &mut self,
        creations: &mut Vec<Creation>,
        node: &'a NodePattern,
        is_alone: bool,
        clause: &str,
    ) -> Result<Slot> {
        let (name, labels) = (
            node.variable.as_ref(),
            self.symbols(Namespace::Labels, &node.labels),
        );
        if let Some(name) = name {
            let is_repeated = |label| {
                self.scope
                    .get(name)
                    .is_some_and(|&it| self.slots[it].labels.contains(label))
            };
            if is_alone || node.properties.is_some() || !labels.iter().all(is_repeated) {
                self.check_unbound(name, "variable", clause)?;
            }
        }
        if let Some(slot) = self.existing(name, Types::NODE)? {
            return Ok(slot);
        }
        let properties = self.properties(node.properties.as_ref())?;
        let slot = self.declare(name, Types::NODE)?;
        self.slots[slot].labels.clone_from(&labels);
        creations.push(Creation::Node {
            slot,
            labels,
            properties,
        });
        Ok(slot)
    }

    fn edge_creation(
        &mut self,
        creations: &mut Vec<Creation>,
        edge: &'a EdgePattern,
        [left, right]: [Slot; 2],
        clause: &str,
    ) -> Result<Slot> {
        if let Some(name) = &edge.variable {
            self.check_unbound(name, "variable", clause)?;
        }
        if edge.length.is_some() {
            fail!("Variable length relationships cannot be used in {clause}");
        }
        let [edge_type] = &edge.types[..] else {
            fail!(
                "Exactly one relationship type must be specified for each relation in a {clause} pattern."
            );
        };
        let (source, target) = match edge.direction {
            Direction::Both if clause == "CREATE" => {
                fail!("Only directed relationships are supported in CREATE")
            }
            Direction::Incoming => (right, left),
            _ => (left, right),
        };
        let properties = self.properties(edge.properties.as_ref())?;
        let (slot, edge_type) = (
            self.declare(edge.variable.as_ref(), Types::EDGE)?,
            self.symbol(Namespace::Types, edge_type),
        );
        creations.push(Creation::Edge {
            slot,
            edge_type,
            source,
            target,
            properties,
        });
        Ok(slot)
    }

    fn properties(&mut self, properties: Option<&'a syntax::Expr>) -> Result<Properties> {
        let entries = match properties {
            None => &[][..],
            Some(syntax::Expr::Map(entries)) => entries,
            Some(parameter) => return self.bind(parameter).map(Properties::Map),
        };
        let entries = entries
            .iter()
            .map(|(key, value)| Ok((self.symbol(Namespace::Keys, key), self.bind(value)?)));
        entries.collect::<Result<_>>().map(Properties::Listed)
    }

    /// The pattern is planned twice, to be created and to be matched. A match is then copied to the
    /// slots that a creation fills.
    fn merge(
        &mut self,
        path: &'a PathPattern,
        on_create: &'a [syntax::Assignment],
        on_match: &'a [syntax::Assignment],
    ) -> Result<Merge> {
        let (paths, len) = (slice::from_ref(path), self.scope.len());
        let creations = self.creations(paths, "MERGE")?;
        let created = self.scope.split_off(len);
        let mut steps = Vec::new();
        self.aside(|planner| planner.match_paths(&mut steps, paths, iter::empty(), false))?;
        let matched = self.scope.split_off(len);
        let (slots, found) = created
            .iter()
            .map(|(name, &slot)| (slot, matched[name]))
            .unzip();
        self.scope.extend(created);
        Ok(Merge {
            steps,
            creations,
            slots,
            found,
            on_create: self.assignments(on_create)?,
            on_match: self.assignments(on_match)?,
        })
    }

    fn assignments(&mut self, assignments: &'a [syntax::Assignment]) -> Result<Vec<Assignment>> {
        assignments.iter().map(|it| self.assignment(it)).collect()
    }

    fn assignment(&mut self, assignment: &'a syntax::Assignment) -> Result<Assignment> {
        let (target, change) = match assignment {
            syntax::Assignment::Property(owner, key, value) => (
                self.bind(owner)?,
                Change::Property(self.symbol(Namespace::Keys, key), self.bind(value)?),
            ),
            &syntax::Assignment::Properties {
                ref variable,
                ref map,
                replaces,
            } => (
                Expr::Slot(self.resolve(variable)?),
                Change::Properties {
                    map: self.bind(map)?,
                    replaces,
                },
            ),
            &syntax::Assignment::Labels {
                ref variable,
                ref labels,
                adds,
            } => (
                Expr::Slot(self.resolve(variable)?),
                Change::Labels {
                    labels: self.symbols(Namespace::Labels, labels),
                    adds,
                },
            ),
        };
        Ok(Assignment { target, change })
    }

    fn deletion(&mut self, target: &'a syntax::Expr) -> Result<Expr> {
        let bound = self.bind(target)?;
        let can_be_deleted = Types::ENTITY | Types::PATH | Types::LIST;
        if matches!(bound, Expr::Arithmetic(..))
            || self.check_types(&bound, can_be_deleted).is_err()
        {
            fail!("DELETE can only be called on nodes, paths and relationships");
        }
        Ok(bound)
    }
}
