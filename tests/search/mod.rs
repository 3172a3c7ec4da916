//! What the search module's transcript cannot show.

mod aggregation;
mod cluster;
mod limits;
mod permissions;
mod scan;
mod upkeep;

use crate::support::{Link, Value};

/// Sends requests that are separated by `;`, all of which must succeed.
#[track_caller]
fn run(server: &mut impl Link, requests: &str) {
    for request in requests.split(';') {
        let reply = server.ask(request);
        assert!(!reply.is_error(), "{request}: {reply}");
    }
}

/// The keys that a query matches in the index `i`, sorted and with spaces between them.
#[track_caller]
fn found(server: &mut impl Link, query: &str) -> String {
    let reply = server.call(&[
        "FT.SEARCH",
        "i",
        query,
        "NOCONTENT",
        "LIMIT",
        "0",
        "9999",
        "DIALECT",
        "2",
    ]);
    let (total, keys) = reply.items().split_first().expect("a total");
    assert_eq!(total.integer(), keys.len() as i64, "{query}");
    let mut keys = Vec::from_iter(keys.iter().map(Value::text));
    keys.sort();
    keys.join(" ")
}

/// One entry of FT.INFO for the index `i`.
fn info(server: &mut impl Link, name: &str) -> Value {
    let reply = server.ask("FT.INFO i");
    let mut pairs = reply.items().chunks(2);
    pairs.find(|pair| pair[0] == name).expect("the entry")[1].clone()
}

#[test]
fn the_manuals_example_runs() {
    crate::support::manual::run_example(include_str!("../../docs/search.md"));
}
