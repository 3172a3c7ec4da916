//! Functions of nodes, edges and paths.

use super::accepts::*;
use super::{Function, take};
use crate::modules::graph::IndexSet;
use crate::modules::graph::environment::Environment;
use crate::modules::graph::error::{Error, Result, fail};
use crate::modules::graph::store::{Direction, Ends, Graph, Id, Lanes, Namespace};
use crate::modules::graph::value::{Map, Types, Value};

const WITH_KEYS: Types = MAP.union(Types::ENTITY);
const TYPE_NAMES: Types = Types::LIST.union(Types::STRING);

#[rustfmt::skip]
pub const FUNCTIONS: &[Function] = &[
    Function::new("id", &[NODE.union(EDGE)], INTEGER, |it, _| Ok(it[0].as_entity().map(|(_, id)| i64::from(id)).into())),
    Function::new("labels", &[NODE], LIST, labels),
    Function::new("hasLabels", &[NODE, Types::LIST], BOOLEAN, has_labels),
    Function::new("type", &[EDGE], STRING, edge_type),
    Function::new("startNode", &[EDGE], NODE, |it, environment| end(it, environment, |ends| ends.source)),
    Function::new("endNode", &[EDGE], NODE, |it, environment| end(it, environment, |ends| ends.target)),
    Function::new("indegree", &[NODE, TYPE_NAMES], INTEGER, |it, environment| degree(it, environment, Direction::Incoming)).optional(1).variadic(),
    Function::new("outdegree", &[NODE, TYPE_NAMES], INTEGER, |it, environment| degree(it, environment, Direction::Outgoing)).optional(1).variadic(),
    Function::new("properties", &[WITH_KEYS], MAP, |it, environment| of_map(it, environment, Value::from)),
    Function::new("keys", &[WITH_KEYS], LIST, |it, environment| of_map(it, environment, |map| Value::list(map.keys()))),
    Function::new("nodes", &[PATH], LIST, |it, _| nodes(it)),
    // In FalkorDB the variable of `-[r*]-` is a path, so its users pass these two a list of edges.
    Function::new("relationships", &[PATH.union(LIST)], LIST, |it, _| relationships(&it[0])),
    Function::new("length", &[PATH.union(LIST)], INTEGER, |it, _| Ok(relationships(&it[0])?.as_list().map(<[_]>::len).into())),
];

fn labels(arguments: &[Value], Environment { graph, .. }: Environment) -> Result<Value> {
    take!(&[Value::Node(node)] = arguments);
    Ok(Value::list(
        graph
            .nodes
            .labels(node)
            .iter()
            .map(|&label| graph[Namespace::Labels].name(label)),
    ))
}

fn names(values: &[Value]) -> Result<IndexSet<&str>> {
    values
        .iter()
        .map(|it| {
            it.as_str()
                .ok_or_else(|| Error::mismatch(Types::STRING, it))
        })
        .collect()
}

fn has_labels(arguments: &[Value], Environment { graph, .. }: Environment) -> Result<Value> {
    take!([Value::Node(node), Value::List(wanted)] = arguments);
    let has = |name| {
        graph[Namespace::Labels]
            .find(name)
            .is_some_and(|it| graph.nodes.labels(*node).contains(&it))
    };
    Ok(names(wanted)?.into_iter().all(has).into())
}

fn edge_type(arguments: &[Value], Environment { graph, .. }: Environment) -> Result<Value> {
    take!(&[Value::Edge(edge)] = arguments);
    Ok(graph[Namespace::Types].name(graph.edge_type(edge)).into())
}

fn end(arguments: &[Value], environment: Environment, which: fn(Ends) -> Id) -> Result<Value> {
    take!(&[Value::Edge(edge)] = arguments);
    Ok(Value::Node(which(environment.graph.ends(edge))))
}

/// The types to count are given one by one, or as one list.
fn degree(
    arguments: &[Value],
    Environment { graph, .. }: Environment,
    direction: Direction,
) -> Result<Value> {
    take!([Value::Node(node), types @ ..] = arguments);
    let types = match types {
        [Value::List(list)] => list,
        [Value::List(_), ..] => fail!(
            "Received {} arguments, expected at most 2 because second argument is List",
            arguments.len()
        ),
        _ => types,
    };
    let lanes = match types {
        [] => Lanes::of_any_type(direction),
        _ => Lanes::of_types(
            direction,
            names(types)?
                .into_iter()
                .filter_map(|it| graph[Namespace::Types].find(it)),
        ),
    };
    Ok(graph.degree(*node, &lanes).into())
}

/// The entries of a map, or the properties of an entity.
pub fn properties(owner: &Value, graph: &Graph) -> Result<Map> {
    match (owner, owner.as_entity()) {
        (Value::Map(map), _) => Ok(Map::clone(map)),
        (_, Some((entity, id))) => Ok(graph.properties(entity, id)),
        _ => Err(Error::mismatch(WITH_KEYS, owner)),
    }
}

fn of_map(arguments: &[Value], environment: Environment, make: fn(Map) -> Value) -> Result<Value> {
    match &arguments[0] {
        Value::Null => Ok(Value::Null),
        owner => properties(owner, environment.graph).map(make),
    }
}

fn nodes(arguments: &[Value]) -> Result<Value> {
    take!([Value::Path(path)] = arguments);
    Ok(Value::list(path.nodes.iter().copied().map(Value::Node)))
}

fn relationships(value: &Value) -> Result<Value> {
    match value {
        Value::Path(path) => Ok(Value::list(path.edges.iter().copied().map(Value::Edge))),
        Value::List(list) if list.iter().any(|it| it.types() != Types::EDGE) => {
            Err(Error::mismatch(PATH, value))
        }
        _ => Ok(value.clone()),
    }
}
