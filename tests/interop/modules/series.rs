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

const KEYS: &[&str] = &["a", "b", "c", "x", "y"];
const COMPACTIONS: &[&str] = &["x", "y"];

/// What each kind of word is drawn from, where that is a plain list.
#[rustfmt::skip]
const CHOICES: &[(&str, &[&str])] = &[
    ("<source", &["a", "a", "b", "b", "c"]),
    ("<key", KEYS),
    ("<other", &["DEL <key", "DEL c; <into-c", "DEL y; RENAME x y"]),
    // The oracle keeps the labels and the rules of a series that is overwritten, so it is deleted first.
    ("<into-c", &["RENAME <source c", "COPY <key c", "SET c text; <any; DEL c"]),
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

    fn is_empty(&self) -> bool {
        self.number("totalSamples") == 0
    }

    fn is_compaction(&self) -> bool {
        *self.field("sourceKey") != Value::Nil
    }

    fn rules(&self) -> Vec<Rule> {
        let parts: Vec<(&Value, &[Value])> = match self.field("rules") {
            Value::Items('%', pairs) => pairs.chunks(2).map(|it| (&it[0], it[1].items())).collect(),
            rules => (rules
                .items()
                .iter()
                .filter_map(|it| it.items().split_first()))
            .collect(),
        };
        let rule = |(key, fields): (&Value, &[Value])| Rule {
            destination: key.text(),
            duration: fields[0].integer(),
            is_twa: fields[1] == "TWA",
            alignment: fields[2].integer(),
        };
        parts.into_iter().map(rule).collect()
    }
}

struct Rule {
    destination: String,
    duration: i64,
    is_twa: bool,
    alignment: i64,
}

impl Rule {
    fn bucket_start(&self, timestamp: i64) -> i64 {
        (timestamp - (timestamp - self.alignment).rem_euclid(self.duration)).max(0)
    }

    fn has_whole_history(&self, source: &Info, destination: &Info) -> bool {
        let first_bucket = self.bucket_start(source.number("firstTimestamp"));
        !destination.is_empty() && destination.number("firstTimestamp") == first_bucket
    }

    /// Whether a change at `timestamp` aggregates a closed bucket that becomes the destination's last.
    fn is_extended_by(&self, timestamp: i64, last: i64, oracle: &mut Client) -> bool {
        let bucket = self.bucket_start(timestamp);
        let ends_before = |it: Info| it.is_empty() || it.number("lastTimestamp") < bucket;
        bucket < self.bucket_start(last)
            && Info::of(oracle, &self.destination).is_some_and(ends_before)
    }
}

/// A request, with ways to look into it.
#[derive(Clone, Copy)]
struct Request<'a>(&'a [String]);

impl<'a> Request<'a> {
    fn word(self, index: usize) -> &'a str {
        self.0.get(index).map_or("", String::as_str)
    }

    fn number(self, index: usize) -> Option<i64> {
        self.word(index).parse().ok()
    }

    fn has(self, keyword: &str) -> bool {
        self.operand(keyword).is_some()
    }

    /// The index of the word after a keyword.
    fn operand(self, keyword: &str) -> Option<usize> {
        let is_keyword = |word: &String| word.eq_ignore_ascii_case(keyword);
        Some(self.0.iter().position(is_keyword)? + 1)
    }
}

type Bug = Option<&'static str>;

/// The oracle's bug that a request would meet.
fn meets_a_bug(request: Request, oracle: &mut Client) -> Bug {
    let name = request.word(0);
    let has_key = !name.starts_with("TS.M") && name != "TS.QUERYINDEX";
    if has_key && request.word(1).len() > 4 || name == "TS.CREATERULE" && request.word(2).len() > 4
    {
        return Some("a key that is named like an option is taken for it");
    }
    match name {
        "TS.ADD" | "TS.MADD" => bug_of_addition(request, oracle),
        "TS.INCRBY" | "TS.DECRBY" => bug_of_increment(request, oracle),
        "TS.ALTER" => {
            let series = Info::of(oracle, request.word(1))?;
            let size = request
                .operand("CHUNK_SIZE")
                .and_then(|at| request.number(at));
            if size.is_some_and(|size| size < series.number("chunkSize")) {
                return Some("a smaller chunk size makes insertions lose samples");
            }
            let old = series.number("retentionTime");
            let new = request.number(request.operand("RETENTION")?)?;
            (old > 0 && (new == 0 || new > old)).then_some("expired samples come back")
        }
        "TS.DEL" => bug_of_deletion(request, oracle),
        "TS.CREATERULE" => {
            let source = Info::of(oracle, request.word(1))?;
            let destination = Info::of(oracle, request.word(2))?;
            let can_succeed = !source.is_compaction() && !destination.is_compaction();
            let is_fresh = COMPACTIONS.contains(&request.word(2)) && destination.is_empty();
            (can_succeed && !is_fresh).then_some("LATEST comes after later samples")
        }
        _ if name.ends_with("RANGE") => bug_of_range(request, has_key, oracle),
        _ => None,
    }
}

const STALE_LAST: Bug = Some("a corrected bucket does not become a compaction's last sample");

fn bug_of_addition(request: Request, oracle: &mut Client) -> Bug {
    let mut latest = 0;
    for at in [1, 4] {
        let (Some(source), Some(timestamp)) =
            (Info::of(oracle, request.word(at)), request.number(at + 1))
        else {
            continue;
        };
        latest = latest.max(source.number("lastTimestamp"));
        if (source.rules().iter()).any(|rule| rule.is_extended_by(timestamp, latest, oracle)) {
            return STALE_LAST;
        }
        latest = if request.word(1) == request.word(4) {
            timestamp
        } else {
            0
        };
    }
    None
}

fn bug_of_increment(request: Request, oracle: &mut Client) -> Bug {
    if request.0.len() < 3 || oracle.call(&["TYPE", request.word(1)]) == "string" {
        return None;
    }
    let at = request.operand("TIMESTAMP").unwrap_or(0);
    if at == 0 || request.word(at).is_empty() {
        return Some("no bug, but the two servers' clocks differ");
    }
    let timestamp = request.number(at);
    if timestamp.is_some_and(|it| it < 0) || request.word(2) == "inf" {
        return Some("an increment takes a negative timestamp, and can make NaN");
    }
    let is_valid = timestamp.is_some_and(|it| it.to_string() == request.word(at))
        && request.word(2).parse().is_ok_and(f64::is_finite);
    (!is_valid && Info::of(oracle, request.word(1)).is_none())
        .then_some("a refused increment creates its key")
}

fn bug_of_deletion(request: Request, oracle: &mut Client) -> Bug {
    let source = Info::of(oracle, request.word(1))?;
    let last = source.number("lastTimestamp");
    let retention = source.number("retentionTime");
    let from = request.number(2).unwrap_or(0);
    let to = request.number(3).unwrap_or(i64::MAX);
    let rules = source.rules();
    if retention > 0 && (to >= last || from < last - retention && rules.is_empty()) {
        return Some("expired samples are counted, and come back");
    }
    rules.iter().find_map(|rule| {
        let destination = Info::of(oracle, &rule.destination)?;
        if to >= last && *destination.field("chunkType") == "compressed" {
            Some("emptying the open bucket crashes the server")
        } else if to >= last && !rule.has_whole_history(&source, &destination) {
            Some("a bucket from before the rule is not reopened")
        } else if from > to {
            Some("a backward range deletes from compactions")
        } else if rule.is_twa && to >= rule.bucket_start(last) {
            Some("a deletion from the open bucket spoils its twa")
        } else {
            STALE_LAST.filter(|_| {
                [from, to]
                    .iter()
                    .any(|&it| rule.is_extended_by(it, last, oracle))
            })
        }
    })
}

fn bug_of_range(request: Request, has_key: bool, oracle: &mut Client) -> Bug {
    let is_reverse = request.word(0).contains("REV");
    let keys = if has_key {
        &[request.word(1)][..]
    } else {
        KEYS
    };
    let mut any_series = |test: &dyn Fn(Info) -> bool| {
        keys.iter()
            .any(|key| Info::of(oracle, key).is_some_and(test))
    };
    let from = 1 + usize::from(has_key);
    let is_unstarted = |it: Info| it.is_compaction() && it.number("lastTimestamp") == 0;
    let to = request.word(from + 1);
    if request.has("LATEST")
        && (to == "0" || is_reverse && (to != "+" || any_series(&is_unstarted)))
    {
        return Some("LATEST is missed at time 0, and in reverse can hide all other samples");
    }
    let aggregator = request.word(request.operand("AGGREGATION")?);
    if is_reverse && matches!(aggregator, "first" | "last") {
        return Some("in reverse, first and last change places");
    }
    let is_filtered = request.has("FILTER_BY_TS") || request.has("FILTER_BY_VALUE");
    if aggregator == "twa" && (is_filtered || request.has("LATEST")) {
        return Some("twa looks past filters, and misses LATEST");
    }
    if !request.has("EMPTY") {
        return None;
    }
    if request
        .operand("REDUCE")
        .is_some_and(|at| request.word(at) == "count")
    {
        return Some("a group's count of only NaN is NaN, where Redis 8 gives 0");
    }
    let is_whole = request.word(from) == "-" && request.word(from + 1) == "+";
    let is_split = |it: Info| it.number("chunkCount") > 1 || it.number("retentionTime") > 0;
    if is_reverse && any_series(&is_split) {
        return Some("in reverse, EMPTY loses its place between chunks");
    }
    if aggregator != "twa" {
        return (!is_whole).then_some("EMPTY omits the buckets at the ends of a range");
    }
    let start = request.number(from).unwrap_or(0);
    let ends_early = |it: Info| it.is_empty() || it.number("lastTimestamp") < start;
    (to != "+" || is_reverse && !is_whole || any_series(&ends_early))
        .then_some("twa with EMPTY skips a bucket after its last sample, or crashes the server")
}

/// A request that ends one of the rules that `key` is a part of.
fn unlinking(key: &str, oracle: &mut Client) -> Option<Vec<String>> {
    let info = Info::of(oracle, key)?;
    let (source, destination) = match info.is_compaction() {
        true => (info.field("sourceKey").text(), key.into()),
        false => (key.into(), info.rules().pop()?.destination),
    };
    Some(vec!["TS.DELETERULE".into(), source, destination])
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
            let Some(words) = self.queued.pop_front() else {
                self.draw();
                continue;
            };
            // The oracle keeps the rule of a deleted key if a series soon takes the key's place.
            let unlinking = (words[0] == "DEL").then(|| unlinking(&words[1], oracle));
            let words = match unlinking.flatten() {
                Some(unlinking) => {
                    self.queued.push_front(words);
                    unlinking
                }
                None => words,
            };
            if meets_a_bug(Request(&words), oracle).is_none() {
                return words.into_iter().map(String::into_bytes).collect();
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

    fn unlink(server: &mut Client) {
        for source in KEYS {
            for destination in COMPACTIONS {
                server.call(&["TS.DELETERULE", source, destination]);
            }
        }
    }
}
