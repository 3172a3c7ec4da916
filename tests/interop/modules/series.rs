//! Random time series commands, on a few short series whose samples crowd into few buckets.
//!
//! One request in eight is spoilt. Requests that would meet one of the oracle's bugs are not sent:
//! `meets_a_bug` names them, and `docs/timeseries.md` says what reddle does instead.

use std::collections::VecDeque;

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::{Words, Workload, data_goes_both_ways, replies_agree};
use crate::support::{Client, Link, Value};

#[test]
#[ignore = "needs the real module"]
fn random_commands_get_the_real_modules_replies() {
    replies_agree::<Series>();
}

#[test]
#[ignore = "needs the real module"]
fn data_moves_to_and_from_the_real_module() {
    data_goes_both_ways::<Series>();
}

/// A word that starts with `<` is drawn at random, and may stand for several words. One that ends in
/// `?` is left out half of the time. Requests that are joined by `;` are sent in a row.
const TEMPLATES: &[(u32, &str)] = &[
    (3, "TS.CREATE <source <options"),
    (2, "TS.ALTER <source <options"),
    (30, "TS.ADD <source <time <value"),
    (8, "TS.ADD <source <time <value <on-duplicate? <options?"),
    (8, "TS.MADD <source <time <value <source <time <value"),
    (3, "TS.INCRBY <source <value TIMESTAMP <time <options?"),
    (2, "TS.DECRBY <source <value TIMESTAMP <time"),
    (3, "TS.DEL <source <span"),
    (2, "DEL x; TS.CREATE x <copy; TS.CREATERULE <source x <rule"),
    (2, "DEL y; TS.CREATE y <copy; TS.CREATERULE <source y <rule"),
    (1, "TS.CREATERULE <key <key <rule"),
    (1, "TS.DELETERULE <key <key"),
    (5, "TS.GET <key LATEST?"),
    (4, "TS.INFO <key"),
    (14, "TS.RANGE <key <span <query"),
    (8, "TS.REVRANGE <key <span <query"),
    (4, "TS.MRANGE <span <query <shown? FILTER <filter <group?"),
    (
        3,
        "TS.MREVRANGE <span <query <shown? FILTER <filter <group?",
    ),
    (3, "TS.MGET LATEST? <shown? FILTER <filter"),
    (3, "TS.QUERYINDEX <filter"),
    (1, "<other"),
];

/// What each kind of word is drawn from, where that is a plain list.
#[rustfmt::skip]
const CHOICES: &[(&str, &[&str])] = &[
    ("<source", &["a", "a", "b", "b", "c"]),
    ("<key", &["a", "b", "c", "x", "y"]),
    ("<other", &["DEL <key", "RENAME <source <source", "RENAME x y", "COPY <key c REPLACE", "SET c text; <any; DEL c"]),
    ("<any", &["TS.ADD c 1 1", "TS.GET c", "TS.DEL c - +", "TS.INCRBY c 1", "TS.CREATE c", "TS.RANGE c - +"]),
    ("<options", &["<retention? <encoding? <chunk-size? <duplicates? <ignore? <labels?"]),
    ("<copy", &["UNCOMPRESSED <chunk-size? <labels?", "<chunk-size? <labels?"]),
    ("<retention", &["RETENTION 0", "RETENTION 0", "RETENTION 60", "RETENTION 500"]),
    ("<encoding", &["ENCODING compressed", "ENCODING UNCOMPRESSED", "UNCOMPRESSED"]),
    ("<chunk-size", &["CHUNK_SIZE 48", "CHUNK_SIZE 64", "chunk_size 128"]),
    ("<duplicates", &["DUPLICATE_POLICY <policy", "DUPLICATE_POLICY last"]),
    ("<on-duplicate", &["ON_DUPLICATE <policy"]),
    ("<policy", &["block", "FIRST", "last", "min", "max", "sum"]),
    ("<ignore", &["IGNORE 0 0", "IGNORE 3 2", "IGNORE 10 100.5"]),
    ("<labels", &["LABELS", "LABELS t 1", "LABELS t 1 u 1", "LABELS t 2 u 1", "LABELS u 2 t 1 v 3"]),
    ("<rule", &["AGGREGATION <aggregator <duration", "AGGREGATION <aggregator <duration <past"]),
    ("<aggregator", &[
        "avg", "sum", "min", "MAX", "range", "count", "first", "last", "std.p", "std.s", "var.p", "var.s", "twa", "twa",
    ]),
    ("<duration", &["1", "3", "10", "10", "25", "100", "10000"]),
    ("<span", &["- +", "- +", "- <past", "<past +", "<past <past", "<stretch", "<stretch", "<stretch"]),
    ("<query", &["LATEST? <filters? <count?", "LATEST? <filters? <count? <buckets", "LATEST? <buckets"]),
    ("<filters", &["FILTER_BY_TS <past <past <past <past <past", "FILTER_BY_VALUE -5 20", "FILTER_BY_VALUE <value <value"]),
    ("<count", &["COUNT 1", "COUNT 3", "COUNT 20"]),
    ("<buckets", &["<align? AGGREGATION <aggregator <duration <bucket-timestamp? EMPTY?"]),
    ("<align", &["ALIGN <past", "ALIGN <past", "ALIGN -", "ALIGN end"]),
    ("<bucket-timestamp", &["BUCKETTIMESTAMP -", "BUCKETTIMESTAMP mid", "BUCKETTIMESTAMP +"]),
    ("<shown", &["WITHLABELS", "SELECTED_LABELS t", "SELECTED_LABELS U w __source__"]),
    ("<filter", &["t=1", "t=(1,2)", "t=(1,2) <matcher", "u=1 <matcher <matcher", "<matcher"]),
    ("<matcher", &["t=1", "t!=1", "u=", "u!=", "v=3", "u=(1,2)", "u!=(1,3)", "t=()", "t=(1", "t", "t=(1,)"]),
    ("<group", &["GROUPBY t REDUCE <aggregator", "GROUPBY u REDUCE <aggregator"]),
];

const ODDITIES: &[&str] = &[
    "", "z", "-1", "0", "01", "+1", ".5", "1e400", "inf", "(", "-", "+", "COUNT", "EMPTY", "FILTER",
];

struct Series {
    rng: StdRng,
    /// About the timestamp of the latest samples.
    now: u64,
    queued: VecDeque<Vec<String>>,
}

impl Series {
    fn expand(&mut self, template: &str) -> String {
        let words = template.split(' ').map(|word| self.word(word));
        words.collect::<Vec<_>>().join(" ")
    }

    fn word(&mut self, template: &str) -> String {
        if let Some(word) = template.strip_suffix(';') {
            return self.word(word) + ";";
        }
        if template.ends_with('?') && self.rng.random() {
            return String::new();
        }
        match template.trim_end_matches('?') {
            "<time" if self.rng.random_bool(0.75) => {
                self.now += [0, 1, 1, 2, 3, 30].choose(&mut self.rng).unwrap();
                self.now.to_string()
            }
            "<time" | "<past" => self.past().to_string(),
            "<stretch" => {
                let from = self.past();
                format!("{from} {}", from + self.rng.random_range(0..40))
            }
            "<value" => match self.rng.random_range(0..10) {
                0 => (self.rng.random::<f64>() * 100.0).to_string(),
                1 => format!("{}e-3", self.rng.random_range(1..500)),
                2..5 => format!("{:.1}", self.rng.random_range(1.0..50.0)),
                _ => self.rng.random_range(-9..30).to_string(),
            },
            word => match CHOICES.iter().find(|(kind, _)| *kind == word) {
                Some((_, choices)) => {
                    let choice = choices.choose(&mut self.rng).unwrap();
                    self.expand(choice)
                }
                None => word.into(),
            },
        }
    }

    fn past(&mut self) -> u64 {
        let reach = *[10, 80, 400].choose(&mut self.rng).unwrap();
        self.now.saturating_sub(self.rng.random_range(0..reach))
    }

    fn spoil(&mut self, words: &mut Vec<String>) {
        let at = self.rng.random_range(1..words.len());
        match self.rng.random_range(0..4) {
            0 => words.truncate(at),
            1 => _ = words.remove(at),
            _ if at == 1 => {}
            _ => words[at] = ODDITIES.choose(&mut self.rng).unwrap().to_string(),
        }
    }

    fn draw(&mut self) {
        let (_, template) = (TEMPLATES.choose_weighted(&mut self.rng, |it| it.0)).unwrap();
        for request in self.expand(template).split(';') {
            let mut words: Vec<_> = request.split_whitespace().map(String::from).collect();
            if words[0].starts_with("TS.") && self.rng.random_ratio(1, 8) {
                self.spoil(&mut words);
            }
            self.queued.push_back(words);
        }
    }
}

/// What the oracle says of a series.
struct Info(Value);

impl Info {
    fn of(oracle: &mut Client, key: &str) -> Option<Self> {
        Some(Self(oracle.call(&["TS.INFO", key]))).filter(|info| !info.0.is_error())
    }

    fn field(&self, name: &str) -> &Value {
        let mut pairs = self.0.items().chunks(2);
        &pairs.find(|pair| pair[0] == name).unwrap()[1]
    }

    fn number(&self, name: &str) -> i64 {
        self.field(name).integer()
    }

    fn destinations(&self) -> Vec<String> {
        match self.field("rules") {
            Value::Items('%', pairs) => pairs.iter().step_by(2).map(Value::text).collect(),
            rules => (rules.items().iter().map(|rule| rule.items()[0].text())).collect(),
        }
    }
}

/// The name of the oracle's bug that a request would meet.
fn meets_a_bug(words: &[String], oracle: &mut Client) -> Option<&'static str> {
    let position = |keyword: &str| words.iter().position(|it| it.eq_ignore_ascii_case(keyword));
    let has = |keyword: &str| position(keyword).is_some();
    let after = |keyword: &str| words.get(position(keyword)? + 1);
    let number = |word: Option<&String>| word?.parse::<i64>().ok();
    let mut info = |index: usize| Info::of(oracle, words.get(index)?);
    let name = words[0].as_str();
    match name {
        "TS.ADD" | "TS.MADD" if words.iter().any(|it| it == "-" || it == "01") => None,
        "TS.INCRBY" | "TS.DECRBY" => {
            let timestamp = after("TIMESTAMP").filter(|it| !it.starts_with(['0', '+']));
            let amount = words.get(2).and_then(|it| it.parse::<f64>().ok());
            let is_valid = number(timestamp).is_some() && amount.is_some_and(|it| it.is_finite());
            if words.len() < 3 {
                None
            } else if after("TIMESTAMP").is_none() && words[1..] != ["c", "1"] {
                Some("no bug, but the two servers' clocks differ")
            } else if number(timestamp).is_some_and(|it| it < 0) || words[2] == "inf" {
                Some("an increment takes a negative timestamp, and can make NaN")
            } else {
                let is_string = oracle.call(&["TYPE", &words[1]]) == "string";
                let is_new = Info::of(oracle, &words[1]).is_none();
                (!is_valid && !is_string && (is_new || timestamp.is_none()))
                    .then_some("a refused increment creates its key")
            }
        }
        "TS.ALTER" => {
            let old = info(1)?.number("retentionTime");
            let new = number(after("RETENTION"))?;
            (old > 0 && (new == 0 || new > old)).then_some("expired samples come back")
        }
        "TS.DEL" => {
            let source = info(1)?;
            let last = source.number("lastTimestamp");
            let retention = source.number("retentionTime");
            let from = number(words.get(2)).unwrap_or(0);
            let to = number(words.get(3)).unwrap_or(i64::MAX);
            let destinations = source.destinations();
            if retention > 0 && (to >= last || from < last - retention && destinations.is_empty()) {
                return Some("expired samples are counted, and come back");
            }
            let is_compressed = |key: &String| {
                Info::of(oracle, key).is_some_and(|it| *it.field("chunkType") == "compressed")
            };
            (to >= last && destinations.iter().any(is_compressed))
                .then_some("emptying the open bucket crashes the server")
        }
        "TS.CREATERULE" => {
            let is_fresh = |it: Info| it.number("totalSamples") == 0;
            let is_copy = words.get(2).is_some_and(|key| key == "x" || key == "y");
            let can_succeed = info(1).is_some_and(|it| *it.field("sourceKey") == Value::Nil)
                && info(2).is_some_and(|it| *it.field("sourceKey") == Value::Nil);
            (can_succeed && !(is_copy && info(2).is_some_and(is_fresh)))
                .then_some("LATEST comes after a destination's own samples, out of order")
        }
        _ if name.ends_with("RANGE") => {
            let aggregator = after("AGGREGATION")?.as_str();
            let is_whole = words.windows(2).take(3).any(|pair| pair == ["-", "+"]);
            let is_filtered = has("FILTER_BY_TS") || has("FILTER_BY_VALUE");
            if name.contains("REV") && matches!(aggregator, "first" | "last") {
                Some("first and last change places in reverse")
            } else if aggregator == "twa" {
                (is_filtered || has("LATEST")).then_some("twa looks past filters and misses LATEST")
            } else {
                (has("EMPTY") && !is_whole).then_some("EMPTY omits buckets at a range's ends")
            }
        }
        _ => None,
    }
}

/// Rounds every value in a reply to 9 digits.
fn rounded(reply: Value) -> Value {
    match reply {
        Value::Items(marker, items) => {
            Value::Items(marker, items.into_iter().map(rounded).collect())
        }
        Value::Line(marker, text) => match text.parse::<f64>() {
            Ok(value) if value.abs() < 1e-5 => Value::Line(marker, "0".into()),
            Ok(value) => Value::Line(marker, format!("{value:.8e}")),
            Err(_) => Value::Line(marker, text),
        },
        other => other,
    }
}

impl Workload for Series {
    fn new(rng: StdRng) -> Self {
        Self {
            rng,
            now: 0,
            queued: VecDeque::new(),
        }
    }

    fn request(&mut self, oracle: &mut Client) -> Words {
        loop {
            match self.queued.pop_front() {
                Some(words) if meets_a_bug(&words, oracle).is_some() => {}
                Some(words) => return words.into_iter().map(String::into_bytes).collect(),
                None => self.draw(),
            }
        }
    }

    fn comparable(request: &Words, reply: Value) -> Value {
        match reply {
            Value::Items(marker, fields) if request[0] == b"TS.INFO" => {
                let is_kept = |pair: &&[Value]| pair[0] != "memoryUsage" && pair[0] != "chunkCount";
                Value::Items(
                    marker,
                    fields
                        .chunks(2)
                        .filter(is_kept)
                        .flatten()
                        .cloned()
                        .collect(),
                )
            }
            // The order in which a group's series are added up is left open.
            _ if request.contains(&b"GROUPBY".to_vec()) => rounded(reply),
            _ => reply,
        }
    }

    fn contents(server: &mut Client, key: &[u8]) -> Value {
        let info = server.call(&[b"TS.INFO", key]);
        let info = Self::comparable(&vec![b"TS.INFO".to_vec()], info);
        let samples = server.call(&[b"TS.RANGE", key, b"-", b"+", b"LATEST"]);
        Value::Items('*', vec![info, samples])
    }
}
