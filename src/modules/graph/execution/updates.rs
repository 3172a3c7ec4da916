//! CREATE, SET, REMOVE and DELETE for one row, and the commands about indexes.

use smallvec::SmallVec;

use super::Row;
use super::reader::Reader;
use super::stages::Writer;
use crate::modules::graph::error::{Error, Result, fail};
use crate::modules::graph::functions::properties;
use crate::modules::graph::index;
use crate::modules::graph::plan::{
    Assignment, Change, Creation, Expr, IndexChange, Properties, Slot, Symbol,
};
use crate::modules::graph::store::{
    Ends, Entity, Id, NameId, Namespace, Record, RecordBuilder, Transaction,
};
use crate::modules::graph::value::{Map, Types, Value};

/// The changes to one entity's properties that have yet to be made.
struct Patch {
    target: (Entity, Id),
    builder: RecordBuilder,
    replaces: bool,
}

impl Writer<'_, '_> {
    pub fn reader(&self) -> Reader<'_> {
        self.run.reader(self.transaction.graph())
    }

    /// The number of a name, which is added to the graph if need be.
    fn intern(&mut self, symbol: Symbol) -> Result<NameId> {
        let (namespace, name) = &self.run.plan.symbols[symbol.0];
        self.reader()
            .id(symbol)
            .map_or_else(|| self.transaction.name(*namespace, name), Ok)
    }

    /// MERGE `refuses_nulls`, since it could never find what it had created.
    pub fn create(&mut self, creations: &[Creation], refuses_nulls: bool, row: &mut Row) -> Result {
        for creation in creations {
            match creation {
                Creation::Node {
                    slot,
                    labels,
                    properties,
                } => {
                    let labels = labels
                        .iter()
                        .map(|&it| self.intern(it))
                        .collect::<Result<SmallVec<[_; 4]>>>()?;
                    let record = self.record(properties, refuses_nulls.then_some("node"), row)?;
                    row[*slot] = Value::Node(self.transaction.create_node(&labels, record)?);
                }
                Creation::Edge {
                    slot,
                    edge_type,
                    source,
                    target,
                    properties,
                } => {
                    let ends = Ends {
                        source: endpoint(*source, row)?,
                        target: endpoint(*target, row)?,
                    };
                    let edge_type = self.intern(*edge_type)?;
                    let record =
                        self.record(properties, refuses_nulls.then_some("relationship"), row)?;
                    row[*slot] =
                        Value::Edge(self.transaction.create_edge(edge_type, ends, record)?);
                }
                Creation::Path(slot, path) => row[*slot] = self.reader().evaluate(path, row)?,
            }
        }
        Ok(())
    }

    /// Nulls are left out, or refused if this is for something that is being `merged`.
    fn record(
        &mut self,
        properties: &Properties,
        merged: Option<&str>,
        row: &mut Row,
    ) -> Result<Record> {
        let mut builder = RecordBuilder::default();
        match properties {
            Properties::Listed(entries) => {
                for (key, expr) in entries {
                    match (self.reader().evaluate(expr, row)?, merged) {
                        (Value::Null, Some(what)) => {
                            fail!("Cannot merge {what} using null property value")
                        }
                        (Value::Null, None) => {}
                        (value, _) => builder.push(self.intern(*key)?, &value)?,
                    }
                }
            }
            Properties::Map(expr) => match self.reader().evaluate(expr, row)? {
                Value::Map(map) => {
                    for (key, value) in map.iter().filter(|it| !it.1.is_null()) {
                        self.push_property(&mut builder, key, value)?;
                    }
                }
                other => return Err(Error::mismatch(Types::MAP, &other)),
            },
        }
        Ok(builder.finish())
    }

    /// A null for a key that the graph has never had removes nothing, and so does not add the key.
    fn push_property(&mut self, builder: &mut RecordBuilder, key: &str, value: &Value) -> Result {
        if value.is_null()
            && self.transaction.graph()[Namespace::Keys]
                .find(key)
                .is_none()
        {
            return Ok(());
        }
        builder.push(self.transaction.name(Namespace::Keys, key)?, value)
    }

    /// All the values are worked out before any is set, so that `SET a.x = a.y, a.y = a.x` swaps them.
    pub fn assign(&mut self, assignments: &[Assignment], row: &mut Row) -> Result {
        let mut due = SmallVec::<[_; 4]>::new();
        for assignment in assignments {
            due.extend(
                self.operands(assignment, row)?
                    .map(|(target, value)| (target, &assignment.change, value)),
            );
        }
        // An entity's record is rebuilt once for a whole run of its properties.
        let mut pending: Option<Patch> = None;
        for (target, change, value) in due {
            let replaces = matches!(change, Change::Properties { replaces: true, .. });
            self.apply(pending.take_if(|patch| patch.target != target || replaces))?;
            let patch = pending.get_or_insert_with(|| Patch {
                target,
                builder: RecordBuilder::default(),
                replaces,
            });
            match (change, &value) {
                (Change::Property(key, _), _) => {
                    self.push_property(&mut patch.builder, self.run.name(*key), &value)?
                }
                (Change::Properties { .. }, Value::Map(map)) => {
                    map.iter().try_for_each(|(key, value)| {
                        self.push_property(&mut patch.builder, key, value)
                    })?;
                }
                (Change::Properties { .. }, _) => return Err(Error::NotStorable),
                (Change::Labels { labels, adds }, _) => self.relabel(target, labels, *adds)?,
            }
        }
        self.apply(pending)
    }

    /// The entity and the value of an assignment, unless its target is null.
    fn operands(
        &self,
        Assignment { target, change }: &Assignment,
        row: &mut Row,
    ) -> Result<Option<((Entity, Id), Value)>> {
        let reader = self.reader();
        let entity = match (reader.evaluate(target, row)?, target) {
            (Value::Null, _) => return Ok(None),
            (Value::Node(id), _) => (Entity::Node, id),
            (Value::Edge(id), _) => (Entity::Edge, id),
            (_, &Expr::Slot(slot)) => fail!(
                "Update error: alias '{}' did not resolve to a graph entity",
                self.run.plan.slots[slot].name
            ),
            (other, _) => return Err(Error::mismatch(Types::ENTITY.or_null(), &other)),
        };
        let value = match change {
            Change::Property(_, value) => reader.evaluate(value, row)?,
            Change::Properties { map, .. } => match reader.evaluate(map, row)? {
                other @ (Value::Node(_) | Value::Edge(_)) => {
                    properties(&other, reader.graph)?.into()
                }
                map => map,
            },
            Change::Labels { .. } => Value::Null,
        };
        Ok(Some((entity, value)))
    }

    fn apply(&mut self, patch: Option<Patch>) -> Result {
        let Some(Patch {
            target: (entity, id),
            mut builder,
            replaces,
        }) = patch
        else {
            return Ok(());
        };
        self.transaction
            .update(entity, id, &builder.finish(), replaces)
    }

    fn relabel(&mut self, (entity, id): (Entity, Id), labels: &[Symbol], adds: bool) -> Result {
        if entity == Entity::Edge {
            fail!("Label addition / removal can't be performed on an edge");
        }
        let mut all = self.transaction.graph().nodes.labels(id).to_vec();
        for &label in labels {
            if adds {
                all.push(self.intern(label)?);
            } else {
                all.retain(|&it| Some(it) != self.reader().id(label));
            }
        }
        self.transaction.relabel(id, all.into_iter())
    }

    pub fn delete(&mut self, targets: &[Expr], row: &mut Row) -> Result {
        let targets = self.reader().evaluate_all(targets, row)?;
        targets
            .iter()
            .try_for_each(|target| delete(target, self.transaction))
    }

    pub fn change_index(&mut self, change: &IndexChange, row: &mut Row) -> Result {
        let subject = (change.entity, &*change.label);
        if !change.creates {
            return change.keys.iter().try_for_each(|key| {
                index::drop(self.transaction, change.class, subject, Some(key))
            });
        }
        let options = match self.reader().evaluate(&change.options, row)? {
            Value::Null => Map::default(),
            Value::Map(options) => Map::clone(&options),
            other => return Err(Error::mismatch(Types::MAP, &other)),
        };
        index::create(
            self.transaction,
            change.class,
            subject,
            change.keys.iter().map(|key| (&**key, &options)),
        )
    }
}

fn endpoint(slot: Slot, row: &Row) -> Result<Id> {
    match row[slot] {
        Value::Node(id) => Ok(id),
        Value::Null => fail!("{}", Transaction::NO_ENDPOINT),
        ref other => Err(Error::mismatch(Types::NODE, other)),
    }
}

fn delete(target: &Value, transaction: &mut Transaction) -> Result {
    match *target {
        Value::Null => Ok(()),
        Value::Node(id) => transaction.delete(Entity::Node, id),
        Value::Edge(id) => transaction.delete(Entity::Edge, id),
        Value::Path(ref path) => path.items().try_for_each(|item| delete(&item, transaction)),
        Value::List(ref list) => list.iter().try_for_each(|item| delete(item, transaction)),
        _ => fail!("Delete type mismatch, expecting either Node or Relationship."),
    }
}
