//! The indexes over the soaks' keys, and the check that each agrees with a scan.

use std::collections::BTreeSet;

use crate::support::{Client, Link, Value};

pub const CREATE: [&str; 2] = [
    "FT.CREATE docs PREFIX 1 doc: SCHEMA n NUMERIC tag TAG text TEXT \
     vector VECTOR HNSW 6 TYPE FLOAT32 DIM 2 DISTANCE_METRIC L2",
    "FT.CREATE jsons ON JSON PREFIX 1 json: SCHEMA $.n AS n NUMERIC $.tag AS tag TAG $.text AS text TEXT",
];

/// A query, the field that it is about, and the test of that field's text.
type Query = (&'static str, &'static str, fn(&str) -> bool);

const QUERIES: [Query; 3] = [
    ("@n:[20 70]", "n", |n| {
        (20..=70).contains(&n.parse().unwrap())
    }),
    ("@tag:{t1}", "tag", |tag| tag == "t1"),
    ("@text:w2", "text", |text| {
        text.split(' ').any(|word| word == "w2")
    }),
];

fn texts(items: &[Value]) -> BTreeSet<String> {
    items.iter().map(Value::text).collect()
}

/// The keys that match a pattern and pass a test, on any of the servers.
fn scan(
    masters: &mut [Client],
    pattern: &str,
    mut passes: impl FnMut(&mut Client, &str) -> bool,
) -> BTreeSet<String> {
    let mut found = BTreeSet::new();
    for master in masters {
        let keys = texts(master.ask(&format!("KEYS {pattern}")).items());
        found.extend(keys.into_iter().filter(|key| passes(master, key)));
    }
    found
}

fn read_field(master: &mut Client, key: &str, field: &str) -> Option<String> {
    let value = match key.starts_with("json:") {
        true => master.ask(&format!("JSON.GET {key} .{field}")),
        false => master.ask(&format!("HGET {key} {field}")),
    };
    matches!(value, Value::Bulk(_)).then(|| value.text().replace('"', ""))
}

fn search(master: &mut Client, index: &str, query: &str) -> BTreeSet<String> {
    let options = "NOCONTENT LIMIT 0 10000 TIMEOUT 0 PARAMS 2 origin 00000000 DIALECT 2";
    let reply = master.ask(&format!("FT.SEARCH {index} '{query}' {options}"));
    texts(&reply.items()[1..])
}

/// `masters` are one server, or all the shards of a cluster. Nothing may be writing or expiring.
pub fn assert_agree_with_a_scan(masters: &mut [Client]) {
    for (index, pattern) in [("docs", "doc:*"), ("jsons", "json:*")] {
        for master in masters.iter_mut() {
            crate::support::process::eventually("the index is built", || {
                let info = master.ask(&format!("FT.INFO {index}")).to_string();
                info.contains(r#""indexing", 0"#) || info.contains("indexing, 0")
            });
        }
        let all = scan(masters, pattern, |_, _| true);
        assert_eq!(search(&mut masters[0], index, "*"), all);
        for (query, field, passes) in QUERIES {
            let wanted = scan(masters, pattern, |master, key| {
                read_field(master, key, field).is_some_and(|text| passes(&text))
            });
            assert_eq!(search(&mut masters[0], index, query), wanted, "{query}");
        }
    }
    let with_vectors = scan(masters, "doc:*", |master, key| {
        read_field(master, key, "vector").is_some()
    });
    let query = "@vector:[VECTOR_RANGE 1 $origin]";
    assert_eq!(search(&mut masters[0], "docs", query), with_vectors);

    let in_group = scan(masters, "series:*", |master, key| {
        let info = master.ask(&format!("TS.INFO {key}"));
        info.to_string().contains(r#"["group", "g1"]"#)
    });
    assert_eq!(
        texts(masters[0].ask("TS.QUERYINDEX group=g1").items()),
        in_group
    );

    let disagreeing_graphs = scan(masters, "graph:*", |master, key| {
        let [indexed, scanned] = ["a.n", "a.n + 0"].map(|value| {
            let query = format!("MATCH (a:A) WHERE {value} = 1 RETURN a.id ORDER BY a.id");
            master.call(&["GRAPH.RO_QUERY", key, &query]).items()[1].clone()
        });
        indexed != scanned
    });
    assert_eq!(disagreeing_graphs, BTreeSet::new());
}
