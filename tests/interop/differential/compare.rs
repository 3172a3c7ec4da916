//! What Redis leaves open: order, randomness and the clock.

use reddle::internals::Row;

use super::generate::FUTURE;
use crate::support::Value;
use crate::support::contents::without_incidentals;

/// The two servers read their clocks this close together.
const CLOCK_SLACK_MILLIS: u64 = 5000;

fn has(words: &[String], option: &str) -> bool {
    words.iter().any(|word| word.eq_ignore_ascii_case(option))
}

fn after<'a>(words: &'a [String], option: &'a str) -> impl Iterator<Item = &'a String> {
    words
        .windows(2)
        .filter(|pair| pair[0].eq_ignore_ascii_case(option))
        .map(|pair| &pair[1])
}

pub fn is_in_the_future(stream_id: &str) -> bool {
    let millis = stream_id.split('-').next().unwrap_or_default();
    millis
        .parse()
        .is_ok_and(|millis: u64| (FUTURE / 2..2 * FUTURE).contains(&millis))
}

/// Whether the oracle's answer to a request is settled, and comes without harm to it.
pub fn is_comparable(words: &[String]) -> bool {
    let is_in = |word: &String, range: std::ops::Range<i64>| {
        word.parse().is_ok_and(|number| range.contains(&number))
    };
    let is_soon = |word: &String| is_in(word, 1..1_000_000);
    if after(words, "EX").chain(after(words, "PX")).any(is_soon) {
        return false;
    }
    let has_lex_range =
        words[0].contains("bylex") || words[0] == "zlexcount" || has(words, "BYLEX");
    match words[0].as_str() {
        "expire" | "pexpire" | "hexpire" | "hpexpire" | "setex" | "psetex" => {
            !words.get(2).is_some_and(is_soon)
        }
        // The oracle would write such a reply until its memory ran out.
        "srandmember" | "hrandfield" | "zrandmember" => {
            !words.iter().any(|word| is_in(word, -i64::MAX..-1000))
        }
        // The oracle's own arithmetic overflows, and saturates at the wrong end.
        "bitfield"
            if has(words, "SAT") && words.iter().any(|word| is_in(word, i64::MIN..-(1 << 62))) =>
        {
            false
        }
        "setrange" | "setbit" | "bitfield" => {
            !words.iter().any(|word| is_in(word, 100_000..1 << 32))
        }
        // The oracle answers twice if it is given a malformed digest.
        "set" if has(words, "GET") => after(words, "IFDEQ")
            .chain(after(words, "IFDNE"))
            .all(|digest| digest.len() == 16),
        // These options are Valkey's.
        "hsetex" => !has(words, "NX") && !has(words, "XX"),
        "zscan" => !has(words, "NOSCORES"),
        // The oracle insists on an anchor that a pattern makes optional, and its `*` does not match an
        // empty value.
        "argrep" => {
            let may_skip_anchor = |pattern: &String| {
                pattern.replace("[^", "").contains(['^', '$']) && pattern.contains(['?', '*', '|'])
            };
            !after(words, "RE").any(may_skip_anchor)
                && !after(words, "GLOB").any(|pattern| pattern == "*")
        }
        // An idempotent ID is as old as its entry, so any other would be forgotten at some moment soon.
        "xidmprecord" => words
            .get(4)
            .is_none_or(|id| is_in_the_future(id) || !id.starts_with(char::is_numeric)),
        // Which entries were delivered in the same millisecond decides their order, and the length of
        // their idle times the size of the reply.
        "xreadgroup" if has(words, "CLAIM") => {
            let is_limited = has(words, "COUNT") || has(words, "MAXCOUNT");
            // The oracle ignores CLAIM for every stream after one whose history is read.
            let is_new = |id: &str| id == ">" || id.ends_with("-18446744073709551615");
            let follows_history = words
                .windows(2)
                .any(|pair| is_new(&pair[1]) && pair[0].starts_with(char::is_numeric));
            !has(words, "MAXSIZE")
                && !follows_history
                && !after(words, "CLAIM").any(|idle| is_soon(idle) || is_limited && idle == "0")
        }
        // The oracle allocates by the count, and fails if the machine has too little memory.
        "xautoclaim" if after(words, "COUNT").any(|count| is_in(count, 1 << 24..1 << 59)) => false,
        "xclaim" | "xautoclaim" => !words.get(4).is_some_and(is_soon),
        "xpending" => !after(words, "IDLE").any(is_soon),
        // Ties between weights that are compared as text, and a set's own order, are left open.
        "sort" | "sort_ro" => {
            after(words, "BY").all(|pattern| pattern.contains('*') && !has(words, "ALPHA"))
        }
        // ANY leaves the choice of places open, and BYPOLYGON is Valkey's.
        name if name.starts_with("geo") => !has(words, "ANY") && !has(words, "BYPOLYGON"),
        // Lexical ranges mean something only where all scores are equal.
        name if has_lex_range => words
            .get(1 + usize::from(name == "zrangestore"))
            .is_some_and(|key| key == "lex"),
        _ => true,
    }
}

pub fn agree(row: &Row, words: &[String], ours: Value, oracle: Value) -> bool {
    let [ours, oracle] = [ours, oracle].map(|reply| settled(row, words, reply));
    // A zero byte ends a word that the oracle quotes in an error.
    if let (Value::Line('-', ours), Value::Line('-', oracle)) = (&ours, &oracle)
        && words.iter().any(|word| word.contains('\0'))
    {
        ours.starts_with(oracle)
    } else if words[0].contains("ttl") || words[0].contains("expiretime") {
        are_close(&ours, &oracle)
    } else {
        ours == oracle
    }
}

fn settled(row: &Row, words: &[String], reply: Value) -> Value {
    match (words[0].as_str(), reply) {
        (_, error) if error.is_error() => error,
        ("spop", Value::Items(_, members)) => Value::Integer(members.len() as i64),
        ("spop" | "srandmember" | "hrandfield" | "zrandmember" | "randomkey", reply) => {
            outline(&reply)
        }
        ("scan" | "hscan" | "sscan" | "zscan", reply) => Value::Integer(reply.items().len() as i64),
        // Which strings Redis embeds depends on their history.
        ("object", Value::Bulk(name)) if name == b"embstr" => Value::Bulk(b"raw".into()),
        // A payload shows a table's order and a compressor's choices. Other checks restore them both ways.
        ("dump", reply) => outline(&reply),
        ("hgetall", reply) => reply.sorted(2),
        // The figures after the first three are of the array's structure.
        ("arinfo", Value::Items(marker, fields)) => Value::Items(marker, fields[..6].into()),
        ("xreadgroup", reply) if has(words, "CLAIM") => without_idle_times(reply),
        ("xinfo", reply) => without_incidentals(reply),
        ("xpending", Value::Items(marker, entries)) if words.len() > 3 => {
            Value::Items(marker, entries.iter().map(without_idle).collect())
        }
        (name, reply) if name.starts_with("georadius") || name == "geosearch" => {
            if has(words, "ASC") || has(words, "DESC") {
                reply
            } else {
                reply.sorted(1)
            }
        }
        (_, reply) if row.command.tips.contains("nondeterministic_output_order") => reply.sorted(1),
        (_, reply) => reply,
    }
}

/// XPENDING and XREADGROUP CLAIM both give an entry's idle time as the third of four parts.
fn without_idle(entry: &Value) -> Value {
    Value::Items('*', [0, 1, 3].map(|nth| entry.items()[nth].clone()).into())
}

/// Drops the idle times from the entries that XREADGROUP CLAIM gives, and sorts those entries.
fn without_idle_times(reply: Value) -> Value {
    let is_entry = |item: &Value| matches!(item, Value::Items(_, parts) if matches!(parts[..], [.., Value::Integer(_)]));
    let Value::Items(marker, items) = reply else {
        return reply;
    };
    if items.iter().any(is_entry) {
        Value::Items(marker, items.iter().map(without_idle).collect()).sorted(1)
    } else {
        Value::Items(marker, items.into_iter().map(without_idle_times).collect())
    }
}

/// A reply's shape, without its strings and doubles.
fn outline(reply: &Value) -> Value {
    match reply {
        Value::Items(marker, items) => Value::Items(*marker, items.iter().map(outline).collect()),
        Value::Bulk(_) => Value::Bulk(Vec::new()),
        Value::Line(marker, _) => Value::Line(*marker, String::new()),
        other => other.clone(),
    }
}

fn are_close(ours: &Value, oracle: &Value) -> bool {
    match (ours, oracle) {
        (Value::Integer(a @ 100..), Value::Integer(b @ 100..)) => {
            a.abs_diff(*b) <= CLOCK_SLACK_MILLIS
        }
        (Value::Items(_, a), Value::Items(_, b)) => all_close(a, b),
        _ => ours == oracle,
    }
}

fn all_close(ours: &[Value], oracle: &[Value]) -> bool {
    ours.len() == oracle.len() && ours.iter().zip(oracle).all(|(a, b)| are_close(a, b))
}

/// Compares one key's contents. Only a stream's and an array's have integers that are not deadlines.
pub fn same_parts(ours: Option<&Vec<Value>>, oracle: Option<&Vec<Value>>) -> bool {
    let (Some(ours), Some(oracle)) = (ours, oracle) else {
        return false;
    };
    all_close(ours, oracle)
        && (ours[0] != "stream" && ours[0] != "array" || ours[2..] == oracle[2..])
}
