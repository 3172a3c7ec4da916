//! The procedures of full-text and vector indexes.

use super::{Cells, Procedure, invalid_arguments};
use crate::modules::graph::environment::Environment;
use crate::modules::graph::error::{Result, error, fail};
use crate::modules::graph::index::{self, Class, Index};
use crate::modules::graph::store::{Entity, Graph, Namespace, Transaction};
use crate::modules::graph::value::{Map, Value};

#[rustfmt::skip]
pub const PROCEDURES: &[Procedure] = &[
    Procedure::writing("db.idx.fulltext.createNodeIndex", 0..=usize::MAX, create_text_index),
    Procedure::writing("db.idx.fulltext.drop", 1..=1, drop_text_index),
    Procedure::reading("db.idx.fulltext.queryNodes", 2..=2, &["node", "score"], |it, environment| by_text(Entity::Node, it, environment)),
    Procedure::reading("db.idx.fulltext.queryRelationships", 2..=2, &["relationship", "score"], |it, environment| by_text(Entity::Edge, it, environment)),
    Procedure::reading("db.idx.vector.queryNodes", 4..=4, &["node", "score"], |it, environment| by_vector(Entity::Node, it, environment)),
    Procedure::reading("db.idx.vector.queryRelationships", 4..=4, &["relationship", "score"], |it, environment| by_vector(Entity::Edge, it, environment)),
];

/// A name, or a map that has the name under `key` beside some options.
fn name_and_options<'a>(argument: &'a Value, key: &str, what: &str) -> Result<(&'a str, Map)> {
    match argument {
        Value::String(name) => Ok((name, Map::default())),
        Value::Map(map) => {
            let name = map.get(key).ok_or_else(|| error!("{what} is missing"))?;
            Ok((
                name.as_str()
                    .ok_or_else(|| error!("{what} must be string"))?,
                Map::clone(map),
            ))
        }
        _ => fail!("{what} argument must be string or map"),
    }
}

fn create_text_index(arguments: &[Value], transaction: &mut Transaction) -> Result {
    let [label, fields @ ..] = arguments else {
        fail!("Minimum number of arguments is 2");
    };
    let (label, shared) = name_and_options(label, "label", "Label")?;
    let mut fields = fields
        .iter()
        .map(|it| name_and_options(it, "field", "Field"))
        .collect::<Result<Vec<_>>>()?;
    let Some((_, options)) = fields.first_mut() else {
        fail!("Minimum number of arguments is 2");
    };
    options.extend(shared);
    index::create(
        transaction,
        Class::Text,
        (Entity::Node, label),
        fields.iter().map(|(name, options)| (*name, options)),
    )
}

fn drop_text_index(arguments: &[Value], transaction: &mut Transaction) -> Result {
    let label = arguments[0]
        .as_str()
        .ok_or_else(|| invalid_arguments("db.idx.fulltext.drop", "a label"))?;
    index::drop(transaction, Class::Text, (Entity::Node, label), None)
}

fn indexes<'a>(graph: &'a Graph, entity: Entity, label: &str) -> impl Iterator<Item = &'a Index> {
    graph[entity.namespace()]
        .find(label)
        .into_iter()
        .flat_map(move |label| graph[entity].indexes_of(label))
}

/// A label without an index has no matches.
fn by_text(
    entity: Entity,
    arguments: &[Value],
    Environment { graph, budget, .. }: Environment,
) -> Result<Cells> {
    let [Value::String(label), Value::String(query)] = arguments else {
        return Err(invalid_arguments("db.idx.fulltext", "a label and a query"));
    };
    let Some(index) = indexes(graph, entity, label).find_map(Index::as_text) else {
        return Ok(Cells::new());
    };
    let found = index.search(query, budget.millis_left());
    budget.check()?;
    let found = found.map_err(|cause| error!("RediSearch: {cause}"))?;
    Ok(found
        .into_iter()
        .flat_map(|(id, score)| [Value::entity(entity, id), score.into()])
        .collect())
}

fn by_vector(
    entity: Entity,
    arguments: &[Value],
    Environment { graph, budget, .. }: Environment,
) -> Result<Cells> {
    let invalid = |expected| invalid_arguments("db.idx.vector", expected);
    let [
        Value::String(label),
        Value::String(name),
        Value::Int(count @ 1..),
        Value::Vector(vector),
    ] = arguments
    else {
        return Err(invalid(
            "a label, a property, a positive count and a vecf32",
        ));
    };
    let key = graph[Namespace::Keys]
        .find(name)
        .ok_or_else(|| error!("Attempted to access undefined attribute '{name}'"))?;
    let index = indexes(graph, entity, label)
        .filter_map(Index::as_vector)
        .find(|index| index.key == key);
    let index = index.ok_or_else(|| invalid("a label and a property that have a vector index"))?;
    let distance = |id| match graph[entity].property(id, key) {
        Value::Vector(other) => index.options.similarity.distance(vector, &other).into(),
        _ => unreachable!("only vectors are indexed"),
    };
    let nearest = index.nearest(vector, *count as usize, budget)?;
    Ok(nearest
        .into_iter()
        .flat_map(|id| [Value::entity(entity, id), distance(id)])
        .collect())
}
