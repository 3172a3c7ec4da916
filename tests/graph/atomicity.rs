//! A query happens whole or not at all, and reaches replicas and the AOF as what it did.

use rand::SeedableRng;
use rand::rngs::StdRng;
use reddle::internals::Rig;

use super::{assert_fails, query, rows};
use crate::support::cypher::Cypher;
use crate::support::process::eventually;
use crate::support::seeds::each_seed;
use crate::support::{Link, Process};

const DEBUG: [&str; 2] = ["--enable-debug-command", "yes"];

#[test]
fn a_query_that_fails_leaves_the_graph_and_its_indexes_as_they_were() {
    const INDEXES: [&str; 4] = [
        "CREATE INDEX FOR (n:A) ON (n.k, n.s, n.l)",
        "CREATE INDEX FOR ()-[e:R]-() ON (e.k)",
        "CREATE FULLTEXT INDEX FOR (n:A) ON (n.s)",
        "CREATE VECTOR INDEX FOR (n:A) ON (n.v) OPTIONS {dimension: 2, similarityFunction: 'euclidean'}",
    ];
    const WRITES: [&str; 5] = [
        "MATCH (n) DELETE n",
        "MATCH (n) SET n = {fresh: 1, s: 'other words', v: vecf32([9, 9])}, n:A:New",
        "MATCH (n:A) REMOVE n:A SET n.k = 0 SET n.k = 1 CREATE (n)-[:R {k: 0}]->(:A {k: 0}) DELETE n",
        "MATCH ()-[e]->() SET e.k = -e.k WITH e WHERE e.k % 2 = 0 DELETE e",
        "UNWIND range(1, 40) AS k MERGE (n:B {k: k}) MERGE (n)-[:T]->(n)",
    ];
    const READS: [&str; 5] = [
        "MATCH (n:A) WHERE n.k > 0 OR n.s >= '' OR 1 IN n.l RETURN n",
        "MATCH (a)-[e:R]->(b) WHERE e.k > 0 RETURN a, e, b",
        "MATCH (a)<-[e]-() RETURN a, e",
        "CALL db.idx.fulltext.queryNodes('A', 'long|other') YIELD node RETURN node",
        "CALL db.idx.vector.queryNodes('A', 'v', 100, vecf32([0, 0])) YIELD node RETURN node",
    ];
    each_seed(2, |seed| {
        let mut rig = Rig::new(&DEBUG);
        let mut cypher = Cypher::new(StdRng::seed_from_u64(seed));
        for text in INDEXES
            .into_iter()
            .map(String::from)
            .chain((0..150).map(|_| cypher.query()))
        {
            query(&mut rig, &text);
        }
        rows(&mut rig, "MATCH (n) SET n.v = vecf32([n.k, 1])");
        let state = |rig: &mut Rig| (rig.ask("DUMP g"), READS.map(|it| rows(rig, it).sorted(1)));
        let before = state(&mut rig);
        for write in WRITES {
            assert_fails(
                &mut rig,
                &format!("{write} WITH count(*) AS n RETURN n / 0"),
                "Division by zero",
            );
            assert_eq!(state(&mut rig), before, "{write}");
        }
    });
}

#[test]
fn a_first_query_that_fails_leaves_no_key() {
    let mut rig = Rig::new(&[]);
    assert_fails(&mut rig, "CREATE (n) RETURN 1 / 0", "Division by zero");
    assert_eq!(rig.ask("EXISTS g"), "0");
}

#[test]
fn constraints_are_checked_when_a_query_ends() {
    let mut rig = Rig::new(&[]);
    rows(&mut rig, "CREATE INDEX FOR (n:A) ON (n.x, n.y)");
    rows(
        &mut rig,
        "CREATE (:A {x: 1, y: 1}), (:A {x: 1, y: 2}), (:A {x: 1}), (:A {x: 1})",
    );
    rig.ask("GRAPH.CONSTRAINT CREATE g UNIQUE NODE A PROPERTIES 2 x y");
    rig.ask("GRAPH.CONSTRAINT CREATE g MANDATORY NODE A PROPERTIES 1 y");
    assert_eq!(
        rows(&mut rig, "CALL db.constraints() YIELD status"),
        r#"[["OPERATIONAL"], ["FAILED"]]"#
    );
    rows(&mut rig, "MATCH (n:A) SET n.y = 3 - n.y");
    assert_fails(
        &mut rig,
        "CREATE (n {x: 1.0, y: 2}) SET n:A",
        "unique constraint violation",
    );
    assert_eq!(
        rows(&mut rig, "MATCH (n) RETURN n.y"),
        "[[2], [1], [nil], [nil]]"
    );
}

#[test]
fn a_replica_and_the_aof_get_the_effects_of_random_writes() {
    let flags = [
        &DEBUG[..],
        &["--appendonly", "yes", "--repl-diskless-sync-delay", "0"],
    ]
    .concat();
    let master = Process::reddle(&flags);
    let mut client = master.connect();
    let mut cypher = Cypher::new(StdRng::seed_from_u64(7));
    let mut write = |client: &mut _| {
        for _ in 0..300 {
            query(client, &cypher.query());
        }
        rows(
            client,
            "MATCH (n) WHERE rand() < 0.5 SET n.r = rand(), n.t = timestamp(), n.u = randomUUID()",
        );
        rows(client, "MATCH (n) WHERE rand() < 0.2 DELETE n");
    };
    write(&mut client);
    let replica = Process::reddle(
        &[
            &DEBUG[..],
            &["--replicaof", "127.0.0.1", &master.port.to_string()],
        ]
        .concat(),
    );
    eventually("the replica has synced", || {
        replica.connect().info()["master_link_status"] == "up"
    });
    write(&mut client);
    assert_eq!(client.ask("WAIT 1 0"), "1");
    let (digest, payload) = (client.ask("DEBUG DIGEST"), client.ask("DUMP g"));
    assert_eq!(replica.connect().ask("DUMP g"), payload);
    assert_eq!(client.ask("DEBUG LOADAOF"), "OK");
    assert_eq!(
        (client.ask("DEBUG DIGEST"), client.ask("DUMP g")),
        (digest, payload)
    );
}
