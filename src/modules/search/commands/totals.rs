//! FT.INFO for a cluster: the shards' replies, with their figures put together.

use crate::resp::{Reply, Value};

fn number(value: &Value) -> f64 {
    let digits = match value {
        Value::Integer(integer) => return *integer as f64,
        Value::Double(digits) => digits,
        other => other.bytes(),
    };
    String::from_utf8_lossy(digits).parse().unwrap_or(f64::NAN)
}

/// Writes one value for the `values` that the shards have under `name`.
pub fn write(values: &[&Value], name: &[u8], reply: &mut Reply) {
    let Some(&first) = values.first() else {
        return reply.null();
    };
    let numbers = || values.iter().map(|it| number(it)).filter(|it| !it.is_nan());
    let figure = match name {
        b"" | b"Index Errors" | b"field statistics" | b"dialect_stats" | b"cursor_stats" => {
            return write_items(first, values, reply);
        }
        b"last indexing error" | b"last indexing error key" => {
            let known = values.iter().find(|it| it.bytes() != b"N/A");
            return known.unwrap_or(&first).write(reply);
        }
        b"num_docs"
        | b"num_terms"
        | b"num_records"
        | b"hash_indexing_failures"
        | b"indexing failures" => numbers().sum(),
        b"total_indexing_time" | b"global_idle" | b"global_total" | b"index_total" => {
            numbers().sum()
        }
        b"indexing" | b"cleaning" | b"max_doc_id" | b"number_of_uses" => {
            numbers().fold(0.0, f64::max)
        }
        _ if name.starts_with(b"dialect_") => numbers().fold(0.0, f64::max),
        _ if name.ends_with(b"_mb") => numbers().sum(),
        _ if name.ends_with(b"_avg") || name == b"percent_indexed" => {
            numbers().sum::<f64>() / numbers().count() as f64
        }
        _ => return first.write(reply),
    };
    match first {
        Value::Integer(_) => reply.integer(figure as i64),
        _ => reply.double(figure),
    }
}

/// Goes through a list of maps, or through a map, which in RESP2 is a list of names and values.
fn write_items(first: &Value, values: &[&Value], reply: &mut Reply) {
    let Value::Aggregate(kind, items) = first else {
        return first.write(reply);
    };
    kind.write_header(items.len(), reply);
    let is_map = matches!(items.first(), Some(Value::Status(_)));
    for (at, item) in items.iter().enumerate() {
        let of_shards = Vec::from_iter(values.iter().filter_map(|it| it.items().get(at)));
        match (is_map, at % 2) {
            (true, 0) => item.write(reply),
            (true, _) => write(&of_shards, items[at - 1].bytes(), reply),
            (false, _) => write(&of_shards, b"", reply),
        }
    }
}
