//! The targets for graphs.

use reddle::internals::{Rig, SimulatedDisk};

use super::{ask, assert_reloads, call, digest, fresh, start};

fn with_a_graph() -> Rig {
    const GRAPH: [&str; 3] = [
        "CREATE (a:A {k: 1, s: 'one two'})-[:R {k: 2}]->(b:B {l: [1, 2]})-[:S]->(a), (a)-[:R]->(b), (b)-[:R]->(b)",
        "CREATE INDEX FOR (n:A) ON (n.k, n.s)",
        "CREATE FULLTEXT INDEX FOR (n:A) ON (n.s)",
    ];
    let limits = "--graph-memory-limit 4mb --graph-import-folder /nonexistent";
    let mut rig = start(&SimulatedDisk::default(), limits).unwrap();
    for query in GRAPH {
        assert!(call(&mut rig, &["GRAPH.QUERY", "g", query]).starts_with(b"*"));
    }
    ask(&mut rig, "CONFIG SET graph-time-limit 50");
    rig
}

/// Runs a command on a graph, which must be unchanged if it fails, and sound in any case.
fn change_graph(words: &[&[u8]]) {
    let mut rig = with_a_graph();
    let before = digest(&mut rig);
    if call(&mut rig, words).starts_with(b"-") {
        assert_eq!(digest(&mut rig), before);
    }
    assert_reloads(&mut rig);
    use_graph(&mut rig);
}

fn use_graph(rig: &mut Rig) {
    for query in [
        "MATCH (a)-[e]-(b) RETURN a, e, b",
        "CALL db.indexes()",
        "MATCH (n) SET n.k = 2, n:A",
        "MATCH (n) DELETE n",
    ] {
        assert!(!call(rig, &["GRAPH.QUERY", "g", query, "--compact"]).is_empty());
    }
}

/// A query, with its parameters.
pub fn cypher(input: &[u8]) {
    change_graph(&[b"GRAPH.QUERY", b"g", input]);
}

pub fn graph_effects(input: &[u8]) {
    change_graph(&[b"GRAPH._APPLY", b"g", input]);
}

/// A digit for the number of nodes or edges, a letter for which of them, and a batch.
pub fn graph_bulk(input: &[u8]) {
    match input {
        [count, b'n', batch @ ..] => {
            change_graph(&[b"GRAPH.BULK", b"g", &[*count], b"0", b"1", b"0", batch])
        }
        [count, _, batch @ ..] => {
            change_graph(&[b"GRAPH.BULK", b"g", b"0", &[*count], b"0", b"1", batch])
        }
        _ => {}
    }
}

/// The fields of a graph, which its payload has in one string.
pub fn graph_payload(input: &[u8]) {
    let mut rig = fresh();
    // The type's ID and the string's tag, and at the end the RDB version and a checksum of zero, which is not checked.
    let start = b"\x07\x81\x82\xb6\xa9\x85\xd6\xad\x68\x13\x05\x80";
    let payload = [
        start,
        &(input.len() as u32).to_be_bytes()[..],
        input,
        b"\0\x0c\0\0\0\0\0\0\0\0\0",
    ]
    .concat();
    if call(&mut rig, &[&b"RESTORE"[..], b"g", b"0", &payload]) == b"+OK\r\n" {
        assert_reloads(&mut rig);
        use_graph(&mut rig);
    }
}
