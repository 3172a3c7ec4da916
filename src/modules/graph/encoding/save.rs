//! Writing a graph, all under one key.

use super::matrix::{self, BUNDLED, Entry};
use super::property::write_record;
use super::stream::{Writer, write_text};
use super::{schema, section};
use crate::keyspace::values::Encoder;
use crate::modules::graph::store::{
    Direction, Ends, Entities, Graph, Id, Lanes, NameId, Namespace,
};

pub fn save(graph: &Graph, name: &[u8], out: &mut dyn Encoder) {
    /// FalkorDB's matrices are square, and grow in steps of this.
    const SIDE_STEP: u64 = 16_384;
    let out = &mut Writer::new(out);
    let (nodes, edges) = (&graph.nodes, &graph.edges);
    let (labels, types) = (&graph[Namespace::Labels], &graph[Namespace::Types]);
    let side = (u64::from(nodes.limit()).max(labels.len() as u64) + 1).next_multiple_of(SIDE_STEP);

    write_text(out, name);
    for count in [
        nodes.all().len(),
        edges.all().len(),
        nodes.free().len(),
        edges.free().len(),
        labels.len() as u64,
        types.len() as u64,
    ] {
        out.unsigned(count);
    }
    // It does no harm to say that a type may have parallel edges.
    for _ in types.iter() {
        out.unsigned(1);
    }
    out.unsigned(1);
    schema::write(out, graph);

    let sections = [
        (section::NODES, nodes.all().len()),
        (section::FREE_NODES, nodes.free().len()),
        (section::EDGES, edges.all().len()),
        (section::FREE_EDGES, edges.free().len()),
        (section::LABELS, 1),
        (section::TYPES, 1),
        (section::ADJACENCY, 1),
        (section::NODE_LABELS, 1),
    ];
    let sections = sections.iter().filter(|(_, count)| *count > 0);
    out.unsigned(sections.clone().count() as u64);
    for &(kind, count) in sections {
        out.unsigned(kind);
        out.unsigned(count);
    }
    write_entities(out, nodes);
    write_entities(out, edges);

    out.unsigned(labels.len() as u64);
    for (label, _) in labels.iter() {
        out.unsigned(label.into());
        write_pairs(
            out,
            side,
            nodes.members(label).iter().map(|node| (node, node)),
        );
    }
    for (edge_type, _) in types.iter() {
        write_type(out, side, graph, edge_type);
    }
    let lanes = &Lanes::of_any_type(Direction::Outgoing);
    write_pairs(
        out,
        side,
        nodes
            .all()
            .iter()
            .flat_map(|node| graph.links(node, lanes).map(move |link| (node, link.other))),
    );
    write_pairs(
        out,
        side,
        nodes
            .all()
            .iter()
            .flat_map(|node| nodes.labels(node).iter().map(move |&label| (node, label))),
    );
    out.flush();
}

/// The live ones, and then the free IDs as one string.
fn write_entities(out: &mut Writer, entities: &Entities) {
    for id in entities.all() {
        out.unsigned(id.into());
        write_record(out, entities.record(id));
    }
    if !entities.free().is_empty() {
        out.bytes(&Vec::from_iter(
            entities
                .free()
                .iter()
                .flat_map(|id| u64::from(id).to_le_bytes()),
        ));
    }
}

fn write_pairs(out: &mut Writer, side: u64, pairs: impl Iterator<Item = (Id, Id)>) {
    let mut entries = Vec::from_iter(pairs.map(|(row, column)| Entry {
        row,
        column,
        value: 1,
    }));
    entries.sort_unstable_by_key(|it| (it.row, it.column));
    entries.dedup_by_key(|it| (it.row, it.column));
    matrix::write(out, side, &entries, false);
}

fn write_type(out: &mut Writer, side: u64, graph: &Graph, edge_type: NameId) {
    let mut edges = Vec::from_iter(
        graph
            .edges
            .members(edge_type)
            .iter()
            .map(|edge| (graph.ends(edge), edge)),
    );
    edges.sort_unstable();
    let parallels = edges.chunk_by(|a, b| a.0 == b.0);
    let entry = |group: &[(Ends, Id)]| {
        let (Ends { source, target }, edge) = group[0];
        Entry {
            row: source,
            column: target,
            value: if group.len() == 1 {
                edge.into()
            } else {
                BUNDLED
            },
        }
    };
    out.unsigned(edge_type.into());
    matrix::write(
        out,
        side,
        &Vec::from_iter(parallels.clone().map(entry)),
        true,
    );

    // The number of all the bundles, and then those of the settled entries and those of the added ones.
    let bundles = parallels.filter(|group| group.len() > 1);
    let count = bundles.clone().count() as u64;
    out.unsigned(count);
    if count > 0 {
        out.unsigned(count);
        for group in bundles {
            out.unsigned(group[0].0.source.into());
            out.unsigned(group[0].0.target.into());
            matrix::write_bundle(out, group.iter().map(|it| it.1));
        }
        out.unsigned(0);
    }
}
