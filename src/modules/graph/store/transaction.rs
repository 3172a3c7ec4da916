//! The changes of one command, which happen together or not at all.
//!
//! Each change is made at once, so that the rest of the query sees it. It also goes into two logs: how
//! to undo it, and, if the journal is on, how to repeat it.

use super::effects::{Effect, Effects};
use super::entities::Labels;
use super::{
    Constraint, Direction, Ends, Entity, Graph, Id, Lanes, MAX_ENTITIES, NameId, Namespace, Record,
};
use crate::modules::graph::budget::{Budget, Held};
use crate::modules::graph::error::{Result, fail};
use crate::modules::graph::index::Definition;

/// What a query's reply says that it did.
#[derive(Clone, Copy, Default)]
pub struct Statistics {
    pub labels_added: usize,
    pub labels_removed: usize,
    pub nodes_created: usize,
    pub properties_set: usize,
    pub properties_removed: usize,
    pub edges_created: usize,
    pub indexes_created: usize,
    pub indexes_deleted: usize,
    pub nodes_deleted: usize,
    pub edges_deleted: usize,
}

/// A change, with what it replaced.
enum Undo {
    Named(Namespace),
    Created(Entity, Id),
    Deleted(Entity, Id),
    Updated(Entity, Id, Record),
    Relabelled(Id, Box<[NameId]>),
    Indexed(Entity, NameId, Box<[Definition]>),
    Constrained(Entity, Box<[Constraint]>),
}

/// Unless it is committed, it is rolled back when it is dropped.
pub struct Transaction<'a> {
    graph: &'a mut Graph,
    budget: &'a Budget,
    undo: Vec<Undo>,
    effects: Option<Effects>,
    held: Held<'a>,
    pub statistics: Statistics,
}

#[derive(Default)]
pub struct Committed {
    pub changes: usize,
    /// What [`replay`](super::replay) takes. It is empty unless effects were asked for.
    pub effects: Vec<u8>,
}

impl<'a> Transaction<'a> {
    pub fn new(graph: &'a mut Graph, budget: &'a Budget, keeps_effects: bool) -> Self {
        Self {
            graph,
            budget,
            undo: Vec::new(),
            effects: keeps_effects.then(Effects::default),
            held: budget.hold(),
            statistics: Statistics::default(),
        }
    }

    #[inline]
    pub fn graph(&self) -> &Graph {
        self.graph
    }

    pub fn budget(&self) -> &'a Budget {
        self.budget
    }

    fn tell(&mut self, effect: Effect) {
        if let Some(effects) = &mut self.effects {
            effects.push(effect, self.graph);
        }
    }

    /// Records a change that has been made, and that has added about `bytes` to the graph.
    fn log(&mut self, undo: Undo, bytes: usize) -> Result {
        /// What a change costs beside its record, in columns, links and logs.
        const OVERHEAD_BYTES: usize = 64;
        self.undo.push(undo);
        self.held.add(OVERHEAD_BYTES + bytes)?;
        self.budget.spend(4 + bytes / 8)
    }

    /// The number of a name, which is added if it is new.
    pub fn name(&mut self, namespace: Namespace, name: &str) -> Result<NameId> {
        let names = &mut self.graph[namespace];
        if let Some(id) = names.find(name) {
            return Ok(id);
        }
        let id = names.len();
        namespace.admit(name, id)?;
        names.push(name);
        self.tell(Effect::Name(namespace, name));
        self.log(Undo::Named(namespace), name.len())?;
        Ok(id as NameId)
    }

    fn next_id(&self, entity: Entity) -> Result<Id> {
        match self.graph[entity].next_id() {
            MAX_ENTITIES.. => {
                fail!("A graph can have at most {MAX_ENTITIES} nodes, and as many relationships")
            }
            id => Ok(id),
        }
    }

    pub fn create_node(&mut self, labels: &[NameId], record: Record) -> Result<Id> {
        let id = self.next_id(Entity::Node)?;
        let labels = sorted(labels.iter().copied());
        self.statistics.nodes_created += 1;
        self.statistics.labels_added += labels.len();
        self.graph.nodes.insert(id, &labels, record);
        self.log_creation(Entity::Node, id)
    }

    pub fn create_edge(&mut self, edge_type: NameId, ends: Ends, record: Record) -> Result<Id> {
        if !self.graph.nodes.is_live(ends.source) || !self.graph.nodes.is_live(ends.target) {
            fail!("{}", Self::NO_ENDPOINT);
        }
        let id = self.next_id(Entity::Edge)?;
        self.statistics.edges_created += 1;
        self.graph.insert_edge(id, edge_type, ends, record);
        self.log_creation(Entity::Edge, id)
    }

    pub const NO_ENDPOINT: &'static str = "Failed to create relationship; endpoint was not found.";

    fn log_creation(&mut self, entity: Entity, id: Id) -> Result<Id> {
        let record = self.graph[entity].record(id);
        let bytes = record.bytes().len();
        self.statistics.properties_set += record.entries().count();
        self.tell(Effect::Create(entity, id));
        self.log(Undo::Created(entity, id), bytes)?;
        Ok(id)
    }

    /// Deletes an edge, or a node with its edges, unless it is gone already.
    pub fn delete(&mut self, entity: Entity, id: Id) -> Result {
        if !self.graph[entity].is_live(id) {
            return Ok(());
        }
        if entity == Entity::Node {
            let lanes = Lanes::of_any_type(Direction::Both);
            for link in Vec::from_iter(self.graph.links(id, &lanes)) {
                self.delete(Entity::Edge, link.edge)?;
            }
            let old = self.graph.nodes.relabel(id, &[]);
            self.undo.push(Undo::Relabelled(id, old[..].into()));
            self.statistics.nodes_deleted += 1;
        } else {
            self.statistics.edges_deleted += 1;
        }
        self.graph.retire(entity, id);
        self.tell(Effect::Delete(entity, id));
        self.log(Undo::Deleted(entity, id), 0)
    }

    /// Applies a patch to a live entity's properties. If it `replaces`, the others are removed.
    pub fn update(&mut self, entity: Entity, id: Id, patch: &Record, replaces: bool) -> Result {
        if !self.graph[entity].is_live(id) {
            return Ok(());
        }
        let old = self.graph[entity].record(id);
        let mut patched = if replaces {
            Record::default().patched(patch)
        } else {
            old.patched(patch)
        };
        if replaces {
            patched.removed = old.entries().count();
        }
        if patched.set + patched.removed == 0 {
            return self.budget.spend(old.bytes().len() / 8);
        }
        self.statistics.properties_set += patched.set;
        self.statistics.properties_removed += patched.removed;
        let bytes = patched.record.bytes().len();
        let old = self.graph[entity].replace_record(id, patched.record);
        self.tell(Effect::Update {
            entity,
            id,
            patch,
            replaces,
        });
        // When one entity is updated over and over, only its first record need be kept.
        if matches!(self.undo.last(), Some(&Undo::Updated(of, last, _)) if (of, last) == (entity, id))
        {
            return self.budget.spend(4 + bytes / 8);
        }
        self.log(Undo::Updated(entity, id, old), bytes)
    }

    /// Gives a live node just these labels.
    pub fn relabel(&mut self, node: Id, labels: impl Iterator<Item = NameId>) -> Result {
        let labels = sorted(labels);
        if !self.graph.nodes.is_live(node) || self.graph.nodes.labels(node) == &labels[..] {
            return Ok(());
        }
        let old = self.graph.nodes.relabel(node, &labels);
        let kept = old
            .iter()
            .filter(|it| labels.binary_search(it).is_ok())
            .count();
        self.statistics.labels_added += labels.len() - kept;
        self.statistics.labels_removed += old.len() - kept;
        self.tell(Effect::Relabel(node));
        self.log(Undo::Relabelled(node, old[..].into()), 0)
    }

    /// Makes a label's indexes those of `definitions`.
    pub fn define_indexes(
        &mut self,
        entity: Entity,
        label: NameId,
        definitions: &[Definition],
    ) -> Result {
        let old = self.graph[entity].definitions(label);
        self.graph[entity].define_indexes(label, definitions, self.budget)?;
        let count = |all: &[Definition]| all.iter().flat_map(Definition::keys).count();
        self.statistics.indexes_created += count(definitions).saturating_sub(count(&old));
        self.statistics.indexes_deleted += count(&old).saturating_sub(count(definitions));
        self.tell(Effect::Index(entity, label));
        self.log(Undo::Indexed(entity, label, old.into()), 0)?;
        let entities = &self.graph[entity];
        if entities
            .constraints
            .iter()
            .any(|it| it.is_enforced && it.lacks_index(entities))
        {
            fail!("Index supports constraint");
        }
        Ok(())
    }

    /// Makes a label's constraints these. The caller has checked that the enforced ones hold.
    pub fn define_constraints(
        &mut self,
        entity: Entity,
        label: NameId,
        constraints: Vec<Constraint>,
    ) -> Result {
        let all = &mut self.graph[entity].constraints;
        let old = all[..].into();
        all.retain(|it| it.label != label);
        all.extend(constraints);
        self.tell(Effect::Constrain(entity, label));
        self.log(Undo::Constrained(entity, old), 0)
    }

    /// Checks the constraints on all that has changed.
    pub fn check_constraints(&self) -> Result {
        let graph = &*self.graph;
        if graph.nodes.constraints.is_empty() && graph.edges.constraints.is_empty() {
            return Ok(());
        }
        for undo in &self.undo {
            let (entity, id) = match *undo {
                Undo::Created(entity, id) | Undo::Updated(entity, id, _) => (entity, id),
                Undo::Relabelled(id, _) => (Entity::Node, id),
                _ => continue,
            };
            let entities = &graph[entity];
            for constraint in entities.constraints.iter().filter(|it| it.is_enforced) {
                if entities.members(constraint.label).contains(id)
                    && !constraint.holds_for(entities, id, self.budget)?
                {
                    return Err(constraint.violation(graph, entity, id));
                }
            }
        }
        Ok(())
    }

    pub fn commit(mut self) -> Committed {
        let changes = self.undo.len();
        for undo in self.undo.drain(..) {
            if let Undo::Deleted(entity, id) = undo {
                self.graph[entity].release(id);
            }
        }
        if self.statistics.nodes_deleted + self.statistics.edges_deleted > 0 {
            self.graph.trim();
        }
        let effects = self
            .effects
            .take()
            .map(Effects::into_bytes)
            .unwrap_or_default();
        Committed { changes, effects }
    }

    fn roll_back(&mut self) {
        let graph = &mut *self.graph;
        while let Some(undo) = self.undo.pop() {
            match undo {
                Undo::Named(namespace) => graph[namespace].pop(),
                Undo::Created(entity, id) => {
                    graph.retire(entity, id);
                    graph[entity].release(id);
                }
                Undo::Deleted(entity, id) => graph.revive(entity, id),
                Undo::Updated(entity, id, record) => _ = graph[entity].replace_record(id, record),
                Undo::Relabelled(id, labels) => _ = graph.nodes.relabel(id, &labels),
                Undo::Indexed(entity, label, definitions) => {
                    let rebuilt =
                        graph[entity].define_indexes(label, &definitions, &Budget::unlimited());
                    rebuilt.expect("these indexes were built before");
                }
                Undo::Constrained(entity, constraints) => {
                    graph[entity].constraints = constraints.into()
                }
            }
        }
        graph.trim();
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        self.graph.nodes.drop_scratch();
        if !self.undo.is_empty() {
            self.roll_back();
        }
    }
}

fn sorted(labels: impl Iterator<Item = NameId>) -> Labels {
    let mut labels = Labels::from_iter(labels);
    labels.sort_unstable();
    labels.dedup();
    labels
}
