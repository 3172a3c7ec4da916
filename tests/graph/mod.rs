//! What the transcript of graphs cannot show.

mod algorithms;
mod atomicity;
mod files;
mod limits;
mod planning;

use crate::support::manual::run_example;
use crate::support::{Link, Value};

/// The whole reply to a query on the graph `g`.
fn query(link: &mut impl Link, text: &str) -> Value {
    link.call(&["GRAPH.QUERY", "g", text])
}

/// The rows of a query that must succeed, or an empty list if it returns nothing.
fn rows(link: &mut impl Link, text: &str) -> Value {
    match query(link, text) {
        Value::Items(_, mut parts) if parts.len() == 3 => parts.remove(1),
        Value::Items(kind, _) => Value::Items(kind, Vec::new()),
        error => panic!("{text:.300}: {error}"),
    }
}

#[track_caller]
fn assert_fails(link: &mut impl Link, text: &str, cause: &str) {
    let reply = query(link, text);
    assert!(
        reply.is_error() && reply.to_string().contains(cause),
        "{text:.200}: {:.300}",
        reply.to_string()
    );
}

#[test]
fn the_manuals_example_runs() {
    run_example(include_str!("../../docs/graph.md"));
}
