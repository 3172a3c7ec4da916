//! The procedures that describe a graph, or the server.

use super::{Cells, Procedure};
use crate::modules::graph::environment::Environment;
use crate::modules::graph::error::Result;
use crate::modules::graph::functions::{Aggregator, Function};
use crate::modules::graph::index::{Class, Definition, Index, TextOptions};
use crate::modules::graph::store::{Entity, Graph, NameId, Namespace};
use crate::modules::graph::value::Value;
use crate::modules::graph::{IndexMap, IndexSet};

#[rustfmt::skip]
pub const PROCEDURES: &[Procedure] = &[
    Procedure::reading("db.labels", 0..=0, &["label"], |_, it| names(it.graph, Namespace::Labels)),
    Procedure::reading("db.relationshipTypes", 0..=0, &["relationshipType"], |_, it| names(it.graph, Namespace::Types)),
    Procedure::reading("db.propertyKeys", 0..=0, &["propertyKey"], |_, it| names(it.graph, Namespace::Keys)),
    Procedure::reading("db.indexes", 0..=0, &["label", "properties", "types", "options", "language", "stopwords", "entitytype", "status", "info"], indexes),
    Procedure::reading("db.constraints", 0..=0, &["type", "label", "properties", "entitytype", "status"], constraints),
    Procedure::reading("db.meta.stats", 0..=0, &["labels", "relTypes", "relCount", "nodeCount", "labelCount", "relTypeCount", "propertyKeyCount"], statistics),
    Procedure::reading("dbms.procedures", 0..=0, &["name", "mode"], procedures),
    Procedure::reading("dbms.functions", 0..=0, &["name", "return_type", "arguments", "internal", "reducible", "aggregation", "variable_len"], functions),
];

fn names(graph: &Graph, namespace: Namespace) -> Result<Cells> {
    Ok(graph[namespace]
        .iter()
        .map(|(_, name)| name.into())
        .collect())
}

fn indexes(_: &[Value], Environment { graph, .. }: Environment) -> Result<Cells> {
    let mut cells = Cells::new();
    for entity in Entity::BOTH {
        let mut labels =
            IndexSet::from_iter(graph[entity].indexes().iter().map(|index| index.label));
        labels.sort_unstable();
        cells.extend(
            labels
                .into_iter()
                .flat_map(|label| indexes_of(graph, entity, label)),
        );
    }
    Ok(cells)
}

/// One row for all of a label's indexes.
fn indexes_of(graph: &Graph, entity: Entity, label: NameId) -> [Value; 9] {
    let indexes = Vec::from_iter(graph[entity].indexes_of(label));
    let mut by_key = IndexMap::<_, Vec<&Definition>>::default();
    let mut text = None;
    for Index { definition, .. } in &indexes {
        for key in definition.keys() {
            by_key
                .entry(graph[Namespace::Keys].name(key).clone())
                .or_default()
                .push(definition);
        }
        if let Definition::Text(options) = definition {
            text = Some(options);
        }
    }
    let for_each_key = |describe: fn(&[&Definition]) -> Value| {
        Value::map(by_key.iter().map(|(key, all)| (key.clone(), describe(all))))
    };
    let info = [
        (
            "numRecords",
            indexes.iter().map(|it| it.len()).sum::<usize>().into(),
        ),
        (
            "bytes",
            indexes
                .iter()
                .map(|it| it.heap_bytes())
                .sum::<usize>()
                .into(),
        ),
    ];
    [
        graph[entity.namespace()].name(label).into(),
        Value::list(by_key.keys()),
        for_each_key(classes),
        for_each_key(vector_options),
        text.map_or(TextOptions::DEFAULT_LANGUAGE, |it| &it.language)
            .into(),
        Value::list(text.iter().flat_map(|it| &it.stop_words)),
        entity.keyword().into(),
        "OPERATIONAL".into(),
        Value::map(info),
    ]
}

fn classes(definitions: &[&Definition]) -> Value {
    let classes = [Class::Range, Class::Vector, Class::Text].into_iter();
    Value::list(
        classes
            .filter(|&class| definitions.iter().any(|it| it.class() == class))
            .map(Class::keyword),
    )
}

fn vector_options(definitions: &[&Definition]) -> Value {
    let options = definitions
        .iter()
        .filter_map(|definition| match definition {
            Definition::Vector(_, options) => Some([
                ("dimension", options.dimension.into()),
                ("similarityFunction", options.similarity.name().into()),
                ("M", options.m.into()),
                ("efConstruction", options.ef_construction.into()),
                ("efRuntime", options.ef_runtime.into()),
            ]),
            _ => None,
        });
    Value::map(options.flatten())
}

fn constraints(_: &[Value], Environment { graph, .. }: Environment) -> Result<Cells> {
    let mut cells = Cells::new();
    for entity in Entity::BOTH {
        let mut constraints = Vec::from_iter(&graph[entity].constraints);
        constraints.sort_by_key(|it| it.label);
        for constraint in constraints {
            cells.extend([
                constraint.rule.keyword().into(),
                graph[entity.namespace()].name(constraint.label).into(),
                Value::list(
                    constraint
                        .keys
                        .iter()
                        .map(|&key| graph[Namespace::Keys].name(key)),
                ),
                entity.keyword().into(),
                if constraint.is_enforced {
                    "OPERATIONAL"
                } else {
                    "FAILED"
                }
                .into(),
            ]);
        }
    }
    Ok(cells)
}

fn statistics(_: &[Value], Environment { graph, .. }: Environment) -> Result<Cells> {
    let mut cells = Vec::from(Entity::BOTH.map(|entity| {
        let count = |label| Value::Int(graph[entity].members(label).len() as i64);
        Value::map(
            graph[entity.namespace()]
                .iter()
                .map(|(label, name)| (name.clone(), count(label))),
        )
    }));
    cells.extend([graph.edges.len(), graph.nodes.len()].map(Value::from));
    cells.extend(Namespace::ALL.map(|namespace| graph[namespace].len().into()));
    Ok(cells)
}

fn procedures(_: &[Value], _: Environment) -> Result<Cells> {
    let mut all = Vec::from_iter(Procedure::all());
    all.sort_by_key(|it| it.name.to_ascii_lowercase());
    Ok(all
        .iter()
        .flat_map(|it| [it.name, if it.writes() { "WRITE" } else { "READ" }])
        .map(Value::from)
        .collect())
}

fn functions(_: &[Value], _: Environment) -> Result<Cells> {
    let functions = Function::all().map(|it| (it.name, it.signature, !it.is_volatile, false));
    let all = functions.chain(Aggregator::all().map(|it| (it.name, it.signature, false, true)));
    let rows = all.flat_map(|(name, signature, is_reducible, aggregates)| {
        let parameters = Value::list(signature.parameters.iter().map(ToString::to_string));
        let flags = [false, is_reducible, aggregates, signature.is_variadic].map(Value::Bool);
        [
            name.into(),
            signature.returns.to_string().into(),
            parameters,
        ]
        .into_iter()
        .chain(flags)
    });
    Ok(rows.collect())
}
