//! The algorithms, against what plain Cypher finds by trying every path.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use reddle::internals::Rig;

use super::rows;
use crate::support::seeds::each_seed;

fn random_graph(seed: u64) -> Rig {
    let (mut rig, mut rng) = (Rig::new(&[]), StdRng::seed_from_u64(seed));
    let edges = Vec::from_iter((0..10).map(|_| [7, 7, 4, 4].map(|end| rng.random_range(0..end))));
    rows(&mut rig, "UNWIND range(1, 7) AS k CREATE ()");
    rows(
        &mut rig,
        &format!(
            "UNWIND {edges:?} AS e MATCH (a), (b) WHERE id(a) = e[0] AND id(b) = e[1] CREATE (a)-[:R {{w: e[2], c: e[3]}}]->(b)"
        ),
    );
    rig
}

#[test]
fn the_shortest_paths_are_the_shortest_of_all() {
    each_seed(4, |seed| {
        let rig = &mut random_graph(seed);
        for edge in ["-[*..5]->", "-[*..5]-", "<-[*..5 {w: 1}]-"] {
            let all = format!(
                "MATCH p = (a){edge}(b) WITH a, b, min(length(p)) AS least, collect(p) AS paths \
                 UNWIND [p IN paths WHERE length(p) = least] AS p RETURN p"
            );
            let shortest = rows(
                rig,
                &format!("MATCH p = allShortestPaths((a){edge}(b)) RETURN p"),
            );
            assert_eq!(shortest.sorted(1), rows(rig, &all).sorted(1), "{edge}");
        }
    });
}

#[test]
fn the_lightest_paths_are_the_lightest_of_all() {
    const SIMPLE_PATHS: &str = "MATCH p = (a)-[r*]->(b) WHERE size(list.dedup(nodes(p))) = size(r) + 1 WITH a, b, size(r) AS hops, \
        reduce(t = 0.0, e IN r | t + e.w) AS pathWeight, reduce(t = 0.0, e IN r | t + e.c) AS pathCost";
    each_seed(4, |seed| {
        let rig = &mut random_graph(seed);
        for (options, filter, count) in [
            ("", "true", 1),
            (", maxLen: 2", "hops <= 2", 1),
            (", maxCost: 4", "pathCost <= 4", 3),
        ] {
            let gathered = "RETURN id(a), id(b), list.sort(collect([pathWeight, pathCost]))";
            let found = format!(
                "MATCH (a), (b) CALL algo.SPpaths({{sourceNode: a, targetNode: b, weightProp: 'w', costProp: 'c', pathCount: {count}{options}}}) \
                 YIELD pathWeight, pathCost {gathered}"
            );
            let wanted = format!("{SIMPLE_PATHS} WHERE {filter} {gathered}[..{count}]");
            assert_eq!(
                rows(rig, &found).sorted(1),
                rows(rig, &wanted).sorted(1),
                "{options}"
            );
        }
    });
}

#[test]
fn a_component_is_named_by_the_lowest_node_that_can_be_reached() {
    each_seed(4, |seed| {
        let rig = &mut random_graph(seed);
        let wanted = rows(
            rig,
            "MATCH shortestPath((a)-[*0..]-(b)) RETURN id(a), min(id(b))",
        );
        assert_eq!(
            rows(
                rig,
                "CALL algo.WCC() YIELD node, componentId RETURN id(node), componentId"
            ),
            wanted
        );
    });
}

#[test]
fn two_triangles_and_a_bridge() {
    let rig = &mut Rig::new(&[]);
    rows(
        rig,
        "CREATE (a)-[:R]->(b)-[:R]->(c)-[:R]->(a), (d)-[:R]->(e)-[:R]->(f)-[:R]->(d), (c)-[:Bridge]->(d)",
    );
    assert_eq!(
        rows(
            rig,
            "CALL algo.betweenness() YIELD score RETURN collect(toInteger(score))"
        ),
        r#"[["[1, 4, 7, 7, 4, 1]"]]"#
    );
    let communities = "CALL algo.labelPropagation({relationshipTypes: ['R']}) YIELD communityId RETURN collect(communityId)";
    assert_eq!(rows(rig, communities), r#"[["[0, 0, 0, 3, 3, 3]"]]"#);
}
