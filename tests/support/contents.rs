//! Everything that a server holds, read through ordinary commands so that any two can be compared.

use std::collections::BTreeMap;

use reddle::internals::quote;

use super::{Link, Value};

/// Each key, by database and name, with its type, deadline and value. Each library, with its code.
pub type Contents = BTreeMap<String, Vec<Value>>;

/// The link must speak RESP2. It is left in database 0.
pub fn contents(link: &mut impl Link) -> Contents {
    let mut contents = Contents::new();
    let survey: String = (0..16)
        .map(|db| format!("SELECT {db}\r\nKEYS *\r\n"))
        .collect();
    for (db, replies) in link
        .exchange(survey.as_bytes(), 32)
        .chunks(2)
        .enumerate()
        .rev()
    {
        let keys = replies[1].items();
        if db == 0 || !keys.is_empty() {
            link.ask(&format!("SELECT {db}"));
        }
        for key in keys {
            let key = quote(key.bytes());
            contents.insert(format!("{db} {key}"), describe(link, &key));
        }
    }
    for library in link.ask("FUNCTION LIST WITHCODE").items() {
        let name = &library.items()[1];
        let code = library.items().last();
        contents.insert(
            format!("library {name}"),
            code.into_iter().cloned().collect(),
        );
    }
    contents
}

fn describe(link: &mut impl Link, key: &str) -> Vec<Value> {
    let mut ask = |template: &str| link.ask(&template.replacen("{}", key, 1));
    let mut parts = vec![ask("TYPE {}"), ask("PEXPIRETIME {}")];
    match parts[0].text().as_str() {
        "string" => parts.push(ask("GET {}")),
        "list" => parts.push(ask("LRANGE {} 0 -1")),
        "set" => parts.push(ask("SMEMBERS {}").sorted(1)),
        "zset" => parts.push(ask("ZRANGE {} 0 -1 WITHSCORES")),
        "hash" => {
            let pairs = ask("HGETALL {}").sorted(2);
            let fields: Vec<_> = pairs
                .items()
                .iter()
                .step_by(2)
                .map(Value::to_string)
                .collect();
            let deadlines = ask(&format!(
                "HPEXPIRETIME {{}} FIELDS {} {}",
                fields.len(),
                fields.join(" ")
            ));
            // An older Redis has no such command, and no such deadlines.
            let has_any = !deadlines.is_error()
                && deadlines
                    .items()
                    .iter()
                    .any(|deadline| deadline.integer() >= 0);
            parts.extend([pairs].into_iter().chain(has_any.then_some(deadlines)));
        }
        "stream" => parts.push(without(is_no_content, ask("XINFO STREAM {} FULL COUNT 0"))),
        "array" => parts.extend([ask("ARSCAN {} 0 18446744073709551614"), ask("ARNEXT {}")]),
        // A module's value is compared by its payload, without the version and checksum at the end.
        _ => {
            let payload = ask("DUMP {}");
            let (value, _) = payload.bytes().split_last_chunk::<10>().expect("a payload");
            parts.push(Value::Bulk(value.into()));
        }
    }
    parts
}

/// Whether a field of XINFO STREAM may differ between servers that hold the same stream.
fn is_no_content(name: &[u8], value: &Value) -> bool {
    match name {
        // A group's lag is not held but worked out, and not alike by all versions.
        b"lag" => true,
        // No AOF keeps these counts, and replicas do not hear of duplicates.
        b"iids-added" | b"iids-duplicates" => true,
        // Older servers lack the rest, which comes to the same as having the default.
        b"idmp-duration" | b"idmp-maxsize" => *value == "100",
        b"pids-tracked" | b"iids-tracked" | b"nacked-count" => *value == "0",
        _ => false,
    }
}

/// Drops the parts of XINFO that tell of clocks and inner structure.
pub fn without_incidentals(value: Value) -> Value {
    without(|_, _| false, value)
}

fn without(also: fn(&[u8], &Value) -> bool, value: Value) -> Value {
    const INCIDENTAL: [&str; 6] = [
        "radix-tree-keys",
        "radix-tree-nodes",
        "seen-time",
        "active-time",
        "idle",
        "inactive",
    ];
    const EARLIEST_CLOCK: i64 = 1_000_000_000_000;
    match value {
        Value::Items(marker, items) => {
            let mut items = items.into_iter().peekable();
            let mut kept = Vec::new();
            while let Some(item) = items.next() {
                if let (Value::Bulk(name), Some(value)) = (&item, items.peek())
                    && (INCIDENTAL.iter().any(|known| known.as_bytes() == name)
                        || also(name, value))
                {
                    items.next();
                } else {
                    kept.push(without(also, item));
                }
            }
            Value::Items(marker, kept)
        }
        Value::Integer(EARLIEST_CLOCK..) => Value::Nil,
        other => other,
    }
}

/// Names the first key that differs, instead of printing both sides whole.
#[track_caller]
pub fn assert_same(left: &Contents, right: &Contents, context: &str) {
    for key in left.keys().chain(right.keys()) {
        assert_eq!(left.get(key), right.get(key), "{context}: key {key}");
    }
}
