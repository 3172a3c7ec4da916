//! The report for scripts.

use serde_json::{Map, Value, json};

use super::survey::BigKey;
use super::tree::{Branch, Node, Weight};
use super::{Extent, Survey};
use crate::text::hex;
use crate::tools::cli::format::printable;

pub fn report(survey: &Survey, title: &str, extent: Extent) -> Value {
    let databases = survey
        .databases
        .iter()
        .map(|(db, &weight)| (db.to_string(), sums(weight)));
    let mut report = describe(&survey.tree.root, "", survey, extent);
    report["source"] = title.into();
    report["expired"] = sums(survey.expired);
    report["databases"] = databases.collect::<Map<_, _>>().into();
    report["biggest_keys"] = survey.biggest.places().iter().map(big_key).collect();
    report
}

fn sums(Weight { keys, bytes }: Weight) -> Value {
    json!({ "keys": keys, "bytes": bytes })
}

fn describe(node: &Node, prefix: &str, survey: &Survey, extent: Extent) -> Value {
    let types = node.types_by_size().into_iter();
    let types = types.map(|(index, weight)| (survey.type_names[index].clone(), sums(weight)));
    let mut children = Vec::new();
    if let Some(depth) = extent.depth.checked_sub(1) {
        for Branch { pattern, node } in node.branches(prefix).into_iter().take(extent.children) {
            let mut child = describe(node, &pattern, survey, Extent { depth, ..extent });
            child["pattern"] = pattern.into();
            child["is_prefix"] = node.is_prefix().into();
            children.push(child);
        }
    }
    let mut described = sums(node.total);
    described["without_deadline"] = sums(node.without_deadline);
    described["types"] = types.collect::<Map<_, _>>().into();
    described["children"] = children.into();
    described
}

fn big_key((bytes, key): &(u64, BigKey)) -> Value {
    let mut described = json!({
        "db": key.db,
        "type": key.type_name,
        "bytes": bytes,
        "has_deadline": key.has_deadline,
    });
    match str::from_utf8(&key.name) {
        Ok(name) => described["key"] = name.into(),
        // A JSON string cannot hold these bytes, so the exact name goes beside a readable one.
        Err(_) => {
            described["key"] = printable(&key.name).into();
            described["key_hex"] = hex(&key.name).into();
        }
    }
    described
}
