//! Graphs beside FalkorDB. Its replication stream and its AOF are not ours, so only snapshots and
//! payloads go both ways.

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::{Make, Words, Workload, copy_of, difference, replies_agree};
use crate::support::cypher::Cypher;
use crate::support::process::scratch_folder;
use crate::support::{Client, Link, Value};

struct Graphs(Cypher);

fn rows(server: &mut Client, key: &[u8], query: &str) -> Value {
    let reply = server.call(&[b"GRAPH.RO_QUERY", key, query.as_bytes()]);
    assert!(!reply.is_error(), "{reply}");
    reply.items()[1].clone().sorted(1)
}

impl Workload for Graphs {
    fn new(rng: StdRng) -> Self {
        Self(Cypher::new(rng))
    }

    fn request(&mut self, _: &mut Client) -> Words {
        ["GRAPH.QUERY", "g", &self.0.query(), "--compact"]
            .map(Vec::from)
            .into()
    }

    /// FalkorDB's index scans lose conditions. An index must change no answer, so only reddle has any.
    fn is_only_for_reddle(request: &Words) -> bool {
        String::from_utf8_lossy(&request[2]).contains("INDEX")
    }

    fn comparable(request: &Words, reply: Value) -> Value {
        let Value::Items(kind, mut parts) = reply else {
            return reply;
        };
        // The last two statistics are about the cache and the time.
        if let Some(Value::Items(_, statistics)) = parts.last_mut() {
            statistics.truncate(statistics.len() - 2);
        }
        if let [_, rows, _] = &mut parts[..]
            && !String::from_utf8_lossy(&request[2]).contains("ORDER BY c0")
        {
            *rows = rows.clone().sorted(1);
        }
        Value::Items(kind, parts)
    }

    fn contents(server: &mut Client, key: &[u8]) -> Value {
        const EACH: &str = "UNWIND keys(e) AS key RETURN e.k, key, typeof(e[key]), e[key]";
        let queries = [
            format!("MATCH (e) {EACH}, list.sort(labels(e))"),
            format!("MATCH (a)-[e]->(b) {EACH}, type(e), a.k, b.k"),
        ];
        Value::Items('*', queries.map(|query| rows(server, key, &query)).into())
    }
}

#[test]
#[ignore = "needs STACK_SERVER"]
fn random_queries_get_the_same_replies() {
    replies_agree::<Graphs>();
}

#[test]
#[ignore = "needs STACK_SERVER"]
fn graphs_go_both_ways() {
    const SET_UP: [&str; 7] = [
        "CREATE (:Kinds:Other {k: -1, at: point({latitude: 1.5, longitude: -2}), v: vecf32([1, 2]), day: date('2020-02-29'), \
         time: localtime('10:00'), moment: localdatetime('1960-01-01T01:02:03'), span: duration('P1Y2DT3S'), \
         text: intern('café'), nested: [[1.5, 'a'], []], long: reduce(s = 'x', i IN range(1, 19) | s + s)})",
        // FalkorDB compresses the IDs of so many parallel edges.
        "CREATE (a {k: -2})-[:Loop]->(a), (b {k: -3}) WITH a, b UNWIND range(1, 3000) AS k CREATE (a)-[:Many {k: k}]->(b)",
        "UNWIND range(1, 30000) AS k CREATE (:Bulk {k: -10 - k})",
        "MATCH (n:Bulk) WHERE n.k % 7 = 0 DELETE n",
        "CREATE FULLTEXT INDEX FOR (n:Kinds) ON (n.text) OPTIONS {language: 'french', stopwords: ['le']}",
        "CREATE VECTOR INDEX FOR (n:Kinds) ON (n.v) OPTIONS {dimension: 2, similarityFunction: 'cosine', M: 8}",
        "CREATE INDEX FOR (n:Kinds) ON (n.k, n.text)",
    ];
    const USES: [&str; 6] = [
        "CALL db.indexes() YIELD label, properties, entitytype UNWIND properties AS key RETURN label, key, entitytype",
        "CALL db.indexes() YIELD label, types, options, language, stopwords WHERE label = 'Kinds' RETURN types.text, options.v, language, stopwords",
        "CALL db.constraints()",
        "CALL db.idx.fulltext.queryNodes('Kinds', 'café') YIELD node RETURN node.k",
        "CALL db.idx.vector.queryNodes('Kinds', 'v', 1, vecf32([2, 4])) YIELD node RETURN node.k",
        "MATCH ({k: -3})<-[e:Many]-() RETURN count(e), sum(id(e))",
    ];
    for (writer, reader) in [(Make::Reddle, Make::Real), (Make::Real, Make::Reddle)] {
        let original = writer.start(&[], scratch_folder());
        let mut client = original.connect();
        let mut cypher = Cypher::new(StdRng::seed_from_u64(1));

        for _ in 0..1000 {
            client.call(&["GRAPH.QUERY", "g", &cypher.query()]);
        }
        for query in SET_UP {
            assert!(
                !client.call(&["GRAPH.QUERY", "g", query]).is_error(),
                "{query}"
            );
        }
        client.ask("GRAPH.QUERY empty 'RETURN 1'");
        assert_eq!(
            client.ask("GRAPH.CONSTRAINT CREATE g UNIQUE NODE Kinds PROPERTIES 2 k text"),
            "PENDING"
        );
        while rows(&mut client, b"g", "CALL db.constraints() YIELD status")
            != r#"[["OPERATIONAL"]]"#
        {}
        // FalkorDB then spreads the graph over several keys.
        assert_eq!(
            client.ask("GRAPH.CONFIG SET VKEY_MAX_ENTITY_COUNT 7000"),
            "OK"
        );
        assert_eq!(client.ask("SAVE"), "OK");

        let loaded = reader.start(&[], copy_of(&original.folder));
        let restored = reader.start(&[], scratch_folder());
        for key in [&b"g"[..], b"empty"] {
            let payload = client.call(&[b"DUMP", key]);
            assert_eq!(
                restored
                    .connect()
                    .call(&[b"RESTORE", key, b"0", payload.bytes()]),
                "OK"
            );
        }
        for copy in [loaded, restored] {
            let mut other = copy.connect();

            assert_eq!(
                difference::<Graphs>(&copy, &original),
                None,
                "from {writer:?}"
            );
            for query in USES {
                assert_eq!(
                    rows(&mut other, b"g", query),
                    rows(&mut client, b"g", query),
                    "{query}"
                );
            }
            let grown = other.ask("GRAPH.QUERY g 'MATCH (a {k: -2}) UNWIND range(1, 40000) AS k CREATE (a)-[:Many]->(:Bulk)'");
            assert!(
                grown.to_string().contains("Relationships created: 40000"),
                "{grown}"
            );
        }
    }
}
