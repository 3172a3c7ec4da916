//! The rows of graphs: people who follow six others each. A tab stands for a space within an argument.

use rand::RngExt;
use rand::rngs::StdRng;

use super::{Load, MemoryRow, SCALE, SpeedRow};

const PEOPLE: usize = 50_000 * SCALE;
const PAIRS: usize = 500;

const INDEX: Load = Load(1, |_, _| query("CREATE INDEX FOR (p:Person) ON (p.id)"));
const NODES: Load = Load(1, |_, _| {
    query(&format!(
        "UNWIND range(1, {PEOPLE}) AS n CREATE (:Person {{id: n - 1, age: n % 70, name: 'p' + toString(n)}})"
    ))
});
const EDGES: Load = Load(6 * PEOPLE / PAIRS, |rng, _| {
    let pair = |_| {
        [
            rng.random_range(0..PEOPLE),
            (PEOPLE as f64 * rng.random::<f64>().powi(2)) as usize,
        ]
    };
    let pairs = Vec::from_iter((0..PAIRS).map(pair));
    query(&format!(
        "CYPHER pairs={pairs:?} UNWIND $pairs AS p MATCH (a:Person {{id: p[0]}}), (b:Person {{id: p[1]}}) CREATE (a)-[:FOLLOWS]->(b)"
    ))
});
const GRAPH: &[Load] = &[INDEX, NODES, EDGES];

const NAMES: Load = Load(10_000, |rng, _| from_person(rng, " RETURN a.name"));
const HOPS: Load = Load(2000, |rng, _| {
    from_person(rng, "-[:FOLLOWS*1..3]->(b) RETURN count(DISTINCT b)")
});
const GROUPS: Load = Load(20, |_, _| {
    query("MATCH (:Person)-[f:FOLLOWS]->(b) RETURN b.age, count(f) ORDER BY b.age")
});
const SCANS: Load = Load(20, |_, n| {
    query(&format!(
        "CYPHER age={n} MATCH (a:Person) WHERE a.age > $age RETURN count(a)"
    ))
});

pub const SPEED: &[SpeedRow] = &[
    ("graph-write", &[INDEX, NODES], EDGES, 1),
    ("graph-node", GRAPH, NAMES, 1),
    ("graph-hops", GRAPH, HOPS, 1),
    ("graph-group", GRAPH, GROUPS, 1),
    ("graph-scan", &[NODES], SCANS, 1),
];

pub const MEMORY: MemoryRow = ("graph", GRAPH, PEOPLE + EDGES.0 * PAIRS);

fn query(text: &str) -> String {
    format!("GRAPH.QUERY g {}", text.replace(' ', "\t"))
}

fn from_person(rng: &mut StdRng, rest: &str) -> String {
    query(&format!(
        "CYPHER id={} MATCH (a:Person {{id: $id}}){rest}",
        rng.random_range(0..PEOPLE)
    ))
}
