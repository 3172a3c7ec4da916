//! What the properties of a label's nodes or edges must satisfy when a query ends.

use super::{Entities, Entity, Graph, Id, NameId, Namespace};
use crate::modules::graph::budget::Budget;
use crate::modules::graph::error::{Error, Result, error};

/// These have the numbers that a snapshot gives them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Rule {
    /// No two that have all the keys agree in all of them. Each key has a range index.
    Unique = 0,
    /// Each has all the keys.
    Mandatory = 1,
}

impl Rule {
    pub const BOTH: [Self; 2] = [Self::Unique, Self::Mandatory];

    pub fn keyword(self) -> &'static str {
        match self {
            Self::Unique => "UNIQUE",
            Self::Mandatory => "MANDATORY",
        }
    }
}

#[derive(Clone)]
pub struct Constraint {
    pub rule: Rule,
    pub label: NameId,
    pub keys: Vec<NameId>,
    /// False if the data broke the constraint when it was made. It is then only listed, as failed.
    pub is_enforced: bool,
}

impl Constraint {
    pub fn is_same(&self, other: &Self) -> bool {
        self.rule == other.rule
            && self.label == other.label
            && self.keys.len() == other.keys.len()
            && self.keys.iter().all(|key| other.keys.contains(key))
    }

    pub fn lacks_index(&self, entities: &Entities) -> bool {
        self.rule == Rule::Unique
            && self
                .keys
                .iter()
                .any(|&key| entities.range_index(self.label, key).is_none())
    }

    pub fn holds_for(&self, entities: &Entities, id: Id, budget: &Budget) -> Result<bool> {
        budget.spend(1)?;
        let is_whole = self.missing_key(entities, id).is_none();
        if self.rule == Rule::Mandatory || !is_whole {
            return Ok(is_whole || self.rule == Rule::Unique);
        }
        let values = Vec::from_iter(
            self.keys
                .iter()
                .map(|&key| (key, entities.property(id, key))),
        );
        let selections = values.iter().filter_map(|(key, value)| {
            Some(
                entities
                    .range_index(self.label, *key)?
                    .equal_to(value, entities.records()),
            )
        });
        let fewest = selections.min_by_key(|it| it.len());
        for other in fewest
            .iter()
            .flat_map(|it| it.ids())
            .filter(|&other| other != id)
        {
            budget.spend(1)?;
            if values
                .iter()
                .all(|(key, value)| entities.property(other, *key).equals(value) == Some(true))
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn missing_key(&self, entities: &Entities, id: Id) -> Option<NameId> {
        self.keys
            .iter()
            .copied()
            .find(|&key| entities.record(id).get(key).is_none())
    }

    /// The error for an entity that the constraint does not hold for.
    pub(super) fn violation(&self, graph: &Graph, entity: Entity, id: Id) -> Error {
        let label = graph[entity.namespace()].name(self.label);
        let missing = self.missing_key(&graph[entity], id);
        match (entity, missing.map(|key| graph[Namespace::Keys].name(key))) {
            (Entity::Node, None) => error!("unique constraint violation on node of type {label}"),
            (Entity::Edge, None) => {
                error!("unique constraint violation, on edge of relationship-type {label}")
            }
            (Entity::Node, Some(key)) => error!(
                "mandatory constraint violation: node with label {label} missing property {key}"
            ),
            (Entity::Edge, Some(key)) => {
                error!(
                    "mandatory constraint violation: edge with relationship-type {label} missing property {key}"
                )
            }
        }
    }
}
