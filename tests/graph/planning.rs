//! The planner's choices, and that none of them changes an answer.

use rand::SeedableRng;
use rand::rngs::StdRng;
use reddle::internals::Rig;

use super::{query, rows};
use crate::support::cypher::Cypher;
use crate::support::seeds::each_seed;
use crate::support::{Link, Value};

/// The most rows that any operator gave.
fn most_rows(rig: &mut Rig, text: &str) -> u64 {
    let count = |line: &Value| {
        let line = line.text();
        let (_, rest) = line.split_once("Records produced: ").unwrap();
        rest.split_once(',').unwrap().0.parse().unwrap()
    };
    rig.call(&["GRAPH.PROFILE", "g", text])
        .items()
        .iter()
        .map(count)
        .max()
        .unwrap()
}

#[test]
fn a_match_starts_at_its_most_selective_place_and_stops_at_its_limit() {
    let mut rig = Rig::new(&[]);
    rows(&mut rig, "CREATE INDEX FOR (n:A) ON (n.k, n.half)");
    rows(&mut rig, "CREATE INDEX FOR ()-[e:R]-() ON (e.k)");
    rows(
        &mut rig,
        "UNWIND range(1, 500) AS k CREATE (:B {half: k % 2})-[:R {k: k}]->(:A {k: k, half: k % 2})",
    );
    rows(&mut rig, "MATCH (n:A {k: 1}) SET n:Rare");
    for text in [
        "MATCH (b:B)-->(a:A {k: 7}) RETURN b",
        "MATCH (b:B)-->(a) WHERE a:A AND a.half = 1 AND a.k IN [7, 9] RETURN b",
        "MATCH (b:B)-->(a:A) WITH a, b WHERE a.k > 498 RETURN b",
        "MATCH (b:B)-->(a:A:Rare) RETURN b",
        "MATCH (b:B)-[e:R]->(a:A {half: 1}) WHERE e.k = 7 RETURN b",
        "MATCH (b)-[*]->(a) WHERE id(a) = 13 RETURN b",
        "MATCH (a), (b), (c) RETURN a, b, c LIMIT 2",
        "MATCH ()-[e:R]->() RETURN count(e)",
    ] {
        assert!((1..=2).contains(&most_rows(&mut rig, text)), "{text}");
    }
}

#[test]
fn a_cached_plan_follows_the_indexes() {
    const LOOKUP: &str = "MATCH (n:A {k: 1}) RETURN n.k";
    let mut rig = Rig::new(&[]);
    rows(&mut rig, "CREATE (:A {k: 1})");
    for (change, operator) in [("CREATE", "Index Scan"), ("DROP", "Label Scan")] {
        assert_eq!(rows(&mut rig, LOOKUP), "[[1]]");
        rows(&mut rig, &format!("{change} INDEX FOR (n:A) ON (n.k)"));
        assert!(
            rig.call(&["GRAPH.EXPLAIN", "g", LOOKUP])
                .to_string()
                .contains(operator)
        );
        assert!(
            query(&mut rig, LOOKUP)
                .to_string()
                .contains("Cached execution: 1")
        );
    }
}

#[test]
fn indexes_change_no_answer() {
    each_seed(3, |seed| {
        let mut cypher = Cypher::new(StdRng::seed_from_u64(seed));
        let [mut plain, mut indexed] = [(); 2].map(|()| Rig::new(&[]));
        for subject in ["(e:A)", "(e:B)", "()-[e:R]-()"] {
            rows(
                &mut indexed,
                &format!("CREATE INDEX FOR {subject} ON (e.k, e.i, e.f, e.s, e.b, e.l, e.m)"),
            );
        }
        for text in (0..600)
            .map(|_| cypher.query())
            .filter(|it| !it.contains("INDEX"))
        {
            let [got, wanted] = [&mut indexed, &mut plain].map(|rig| match query(rig, &text) {
                Value::Items(_, mut parts) if parts.len() == 3 => Some(parts.remove(1).sorted(1)),
                reply => reply.is_error().then_some(reply),
            });
            assert_eq!(got, wanted, "{text}");
        }
    });
}

#[test]
fn an_index_finds_what_a_scan_does_among_values_that_share_a_code() {
    const VALUES: &str = "[0, -0.0, 1, 1.0, 9007199254740992, 9007199254740993, 9007199254740992.0, 0.0 / 0, 1.0 / 0, true, '', \
        'seven77', 'seven77a', 'seven77b', 'seven77ab', 'seven7', [], [1], [1.0, 1], ['a'], date('1970-01-02'), duration('P1D'), \
        point({latitude: 1, longitude: 1}), point({latitude: 1, longitude: 2}), vecf32([1])]";
    let mut rig = Rig::new(&[]);
    rows(&mut rig, "CREATE INDEX FOR (n:A) ON (n.x)");
    rows(
        &mut rig,
        &format!("UNWIND {VALUES} + {VALUES} AS x CREATE (:A {{x: x}})"),
    );
    for test in [
        "? = x",
        "? < x",
        "? <= x",
        "? > x",
        "x <= ?",
        "? IN [x, 1, null]",
        "? STARTS WITH x",
        "? >= x AND ? < 'seven77b'",
    ] {
        let [indexed, scanned] = ["n.x", "coalesce(n.x)"].map(|subject| {
            let filter = test.replace('?', subject);
            rows(
                &mut rig,
                &format!("UNWIND {VALUES} AS x MATCH (n:A) WHERE {filter} RETURN x, id(n)"),
            )
            .sorted(1)
        });
        assert!(indexed == scanned && !scanned.items().is_empty(), "{test}");
    }
}

/// With a scan for each row, these would run into their time limit.
#[test]
fn a_query_that_looks_up_many_values_builds_an_index_of_its_own() {
    let mut rig = Rig::new(&[]);
    rows(
        &mut rig,
        "UNWIND range(1, 40000) AS k MERGE (:A {k: k % 30000})",
    );
    assert_eq!(
        rows(
            &mut rig,
            "MATCH (a:A), (b:A) WHERE b.k = a.k + 1 RETURN count(*)"
        ),
        "[[29999]]"
    );
    assert_eq!(rows(&mut rig, "CALL db.indexes()"), "[]");
}

#[test]
fn a_sort_under_a_limit_gives_the_first_of_the_whole_order() {
    let mut rig = Rig::new(&[]);
    let sorted = "UNWIND range(1, 3000) AS x RETURN x ORDER BY x * 7919 % 101 DESC";
    let all = rows(&mut rig, sorted);
    assert_eq!(
        rows(&mut rig, &format!("{sorted} SKIP 5 LIMIT 70")).items(),
        &all.items()[5..75]
    );
}

#[test]
fn unnamed_parallel_edges_can_match_once() {
    let mut rig = Rig::new(&["--graph-unnamed-edges", "once"]);
    rows(&mut rig, "CREATE (a)-[:R]->(b), (a)-[:R]->(b)");
    assert_eq!(rows(&mut rig, "MATCH ()-->() RETURN count(*)"), "[[1]]");
    assert_eq!(rows(&mut rig, "MATCH ()-[e]->() RETURN count(*)"), "[[2]]");
    rig.ask("CONFIG SET graph-unnamed-edges each");
    assert_eq!(rows(&mut rig, "MATCH ()-->() RETURN count(*)"), "[[2]]");
}

#[test]
fn a_neighbour_matches_once_across_types_and_directions() {
    let mut rig = Rig::new(&["--graph-unnamed-edges", "once"]);
    rows(
        &mut rig,
        "CREATE (a:A)-[:R]->(b), (a)-[:R]->(c), (a)-[:R]->(b), (a)-[:S]->(b), (a)<-[:R]-(b)",
    );
    for edge in ["-[:R]->", "-[:R]-", "-[:R|S]->", "-->"] {
        let query = format!("MATCH (a:A) WITH a MATCH (a){edge}() RETURN count(*)");
        assert_eq!(rows(&mut rig, &query), "[[2]]", "{edge}");
    }
}
