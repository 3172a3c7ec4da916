//! The commands about a graph as a whole.

use super::{CHANGED, NO_GRAPH};
use crate::command::prelude::*;
use crate::command::{Caller, write_union};
use crate::keyspace::Freeing;
use crate::keyspace::values::Boxed;
use crate::modules::graph::store::{Entity, Graph};
use crate::modules::graph::stored::{Graphs, Stored};
use crate::modules::graph::value::significant;
use crate::text::parse_u64;

pub fn copy(call: &mut Call) -> Outcome {
    let (source, destination) = (call.args.next_bytes()?, call.args.next_bytes()?);
    let is_taken = call.db.find_entry(destination).is_some();
    let stored = call.db.get::<Boxed<Stored>>(source)?.ok_or(NO_GRAPH)?;
    if is_taken {
        return Err(Error::Coded("destination key already exists"));
    }
    let copy = Boxed::entry(destination, Stored::clone(stored));
    call.db.put(copy).changed(CHANGED);
    call.reply.bulk("OK");
    Ok(())
}

pub fn delete(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    call.db.find::<Boxed<Stored>>(key)?.ok_or(NO_GRAPH)?;
    call.db.delete_freeing(key, Freeing::Background);
    call.rewrite.command("UNLINK").arg(key);
    call.reply.ok();
    Ok(())
}

pub fn list(call: &mut Call, caller: Caller) -> Outcome {
    if let Some(parts) = caller.scope.parts()? {
        return write_union(parts, call.reply);
    }
    let keys = call
        .db
        .module_state()
        .get::<Graphs>()
        .into_iter()
        .flat_map(|it| &it.0);
    let is_shown =
        |key| call.db.peek(key).is_some() && !call.db.is_hidden(key) && (caller.may_read)(key);
    let keys = Vec::from_iter(keys.map(|key| &**key).filter(|key| is_shown(key)));
    call.reply.bulks(keys);
    Ok(())
}

pub fn slow_log(call: &mut Call) -> Outcome {
    let mut stored = call
        .db
        .edit::<Boxed<Stored>>(call.args.next_bytes()?)?
        .ok_or(NO_GRAPH)?;
    let (entries, reply) = (&mut stored.slow_log.entries, &mut *call.reply);
    let resets = call.args.eat("RESET");
    if !call.args.is_done() {
        return Err(Error::Coded(
            "Unknown subcommand: GRAPH.SLOWLOG takes only RESET",
        ));
    }
    if resets {
        entries.clear();
        reply.ok();
        return Ok(());
    }
    reply.array(entries.len());
    for entry in entries {
        reply.array(5);
        reply.bulk((entry.at / 1000).to_string());
        reply.bulk(entry.command);
        reply.bulk(&entry.query);
        reply.bulk(significant(entry.time.as_micros() as f64 / 1e3).to_string());
        reply.bulk_or_null(Some(entry.parameters.trim()).filter(|it| !it.is_empty()));
    }
    Ok(())
}

pub fn memory(call: &mut Call) -> Outcome {
    if !call.args.eat("USAGE") {
        return Err(Error::quoting(
            "ERR unknown subcommand '{}'. expecting GRAPH.MEMORY USAGE <key>",
            &[call.args.next_bytes()?],
        ));
    }
    let key = call.args.next_bytes()?;
    let mut samples = 100;
    if call.args.eat("SAMPLES") {
        samples = parse_u64(call.args.next_bytes()?)
            .ok_or(Error::Coded("SAMPLES must be a non-negative integer"))?;
    }
    call.args.finish()?;
    let graph = &call.db.get::<Boxed<Stored>>(key)?.ok_or(NO_GRAPH)?.graph;
    write_memory(graph, samples.clamp(1, 10_000) as usize, call.reply);
    Ok(())
}

/// The names are FalkorDB's. Its matrices stand for our sets of labels and our links.
fn write_memory(graph: &Graph, samples: usize, reply: &mut Reply) {
    let megabytes =
        |reply: &mut Reply, name: &str, bytes: usize| reply.field(name).integer(bytes >> 20);
    // A node with several labels counts under its first.
    let properties = |entity: Entity, label: Option<u32>| {
        let entities = &graph[entity];
        let members = label.map_or(entities.all(), |label| entities.members(label));
        let sampled = members
            .iter()
            .take(samples)
            .filter(|&id| entities.labels(id).first().copied() == label);
        let bytes: usize = sampled.map(|id| entities.record(id).heap_bytes()).sum();
        bytes * members.len() as usize / samples.min(members.len() as usize).max(1)
    };
    let by_label = |reply: &mut Reply, name: &str, entity: Entity| {
        reply.field(name).map(graph[entity.namespace()].len());
        for (label, name) in graph[entity.namespace()].iter() {
            megabytes(reply, name, properties(entity, Some(label)));
        }
    };
    reply.map(9);
    megabytes(reply, "total_graph_sz_mb", graph.heap_bytes());
    megabytes(reply, "label_matrices_sz_mb", graph.nodes.label_bytes());
    megabytes(
        reply,
        "relation_matrices_sz_mb",
        graph.link_bytes() + graph.edges.label_bytes(),
    );
    megabytes(
        reply,
        "amortized_node_block_sz_mb",
        graph.nodes.records().heap_bytes(),
    );
    by_label(
        reply,
        "amortized_node_attributes_by_label_sz_mb",
        Entity::Node,
    );
    megabytes(
        reply,
        "amortized_unlabeled_nodes_attributes_sz_mb",
        properties(Entity::Node, None),
    );
    megabytes(
        reply,
        "amortized_edge_block_sz_mb",
        graph.edges.records().heap_bytes(),
    );
    by_label(
        reply,
        "amortized_edge_attributes_by_type_sz_mb",
        Entity::Edge,
    );
    megabytes(
        reply,
        "indices_sz_mb",
        graph.nodes.index_bytes() + graph.edges.index_bytes(),
    );
}
