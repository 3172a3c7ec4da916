//! Makes requests from the syntax lines of the command table, so that a new command or option is
//! covered by being there. Values come from small pools, so that requests meet each other's data.

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use reddle::internals::syntax::{self, Argument, Shape};
use reddle::internals::{Flags, Registry, Row};

const GROUPS: [&str; 11] = [
    "string",
    "generic",
    "list",
    "hash",
    "set",
    "sorted-set",
    "stream",
    "array",
    "bitmap",
    "hyperloglog",
    "geo",
];

/// Redis lacks the first, HIMPORT keeps state in the connection, MIGRATE would connect to made-up
/// hosts, and the rest answer with their own insides or words.
const LEFT_OUT: [&str; 9] = [
    "delifeq",
    "himport",
    "migrate",
    "idletime",
    "refcount",
    "usage",
    "help",
    "pfdebug",
    "pfselftest",
];

/// Drawn more often, so that collections grow.
const BUILDERS: [&str; 13] = [
    "set",
    "rpush",
    "hset",
    "sadd",
    "zadd",
    "xadd",
    "create",
    "xreadgroup",
    "arset",
    "arinsert",
    "setbit",
    "pfadd",
    "geoadd",
];

const ODDITIES: &[&str] = &[
    "",
    " ",
    "x",
    "0",
    "-1",
    "-0",
    "1.5",
    "+1",
    "01",
    "1e3",
    "1e400",
    "0x10",
    " 1",
    "nan",
    "inf",
    "-inf",
    "(",
    "(1",
    "[a",
    "-",
    "+",
    "$",
    ">",
    "2147483648",
    "4294967296",
    "9223372036854775807",
    "-9223372036854775807",
    "-9223372036854775808",
    "9223372036854775808",
];

/// A time in the 23rd century. Half the rounds start their stream IDs here, which fixes automatic ones.
pub const FUTURE: u64 = 9_000_000_000_000;

/// Regular expressions are made of a few of these.
const REGEX_PARTS: &str =
    r"m 1 M . ^ $ * + ? | ( ) (m|1) [0-4] [^m] [[:digit:]] {2} {1,} \d \w \. (?i)";

pub struct Generator<'a> {
    rows: Vec<(&'a Row, Vec<Argument>)>,
    rng: StdRng,
    /// Stream IDs are near this, which grows.
    stream_time: u64,
    words: Vec<String>,
    /// How likely the request is to leave an option out. Many options together seldom go well.
    terseness: f64,
    /// How the request gives a range of a sorted set: by rank (empty), `BYSCORE` or `BYLEX`.
    range_kind: &'static str,
    /// The word that is to say how often the next repeated argument comes.
    open_count: Option<usize>,
    /// How many keys the request has, which its weights or IDs should match.
    last_count: Option<usize>,
}

impl<'a> Generator<'a> {
    /// A round keeps to a few families, which makes for deeper states.
    pub fn new(registry: &'a Registry, mut rng: StdRng) -> Self {
        let groups: Vec<_> = GROUPS.sample(&mut rng, 3).collect();
        let mut rows = Vec::new();
        for row in registry
            .rows()
            .iter()
            .filter(|row| GROUPS.contains(&row.group) && row.subcommand_ids().is_empty())
        {
            let copies = match (
                groups.contains(&&row.group),
                BUILDERS.contains(&row.command.name),
            ) {
                _ if LEFT_OUT.contains(&row.command.name) => 0,
                _ if row
                    .container
                    .is_some_and(|container| LEFT_OUT.contains(&container.name)) =>
                {
                    0
                }
                (true, true) if ["zadd", "xadd", "xreadgroup"].contains(&row.command.name) => 90,
                (true, false) if row.command.name == "destroy" => 1,
                (true, false)
                    if ["xack", "xackdel", "xclaim", "xnack"].contains(&row.command.name) =>
                {
                    20
                }
                (true, true) => 30,
                (true, false)
                    if row.group == "generic" && row.command.flags.contains(Flags::WRITE) =>
                {
                    1
                }
                (true, false) => 5,
                (false, is_builder) => {
                    usize::from(is_builder || ["encoding", "sort"].contains(&row.command.name)) * 3
                }
            };
            rows.extend(std::iter::repeat_n(
                (row, syntax::parse(row.command.syntax)),
                copies,
            ));
        }
        Self {
            rows,
            stream_time: if rng.random() { 1 } else { FUTURE },
            rng,
            words: Vec::new(),
            terseness: 0.0,
            range_kind: "",
            open_count: None,
            last_count: None,
        }
    }

    pub fn request(&mut self) -> (&'a Row, Vec<String>) {
        let (row, arguments) = self.rows.choose(&mut self.rng).unwrap().clone();
        self.words = row
            .container
            .into_iter()
            .chain([row.command])
            .map(|command| command.name.into())
            .collect();
        self.open_count = None;
        self.last_count = None;
        self.terseness = *[0.4, 0.7, 0.9].choose(&mut self.rng).unwrap();
        self.range_kind = match row.command.name {
            "zrange" | "zrangestore" => ["", "BYSCORE", "BYLEX"].choose(&mut self.rng).unwrap(),
            name if name.ends_with("byscore") || name == "zcount" => "BYSCORE",
            name if name.contains("lex") => "BYLEX",
            _ => "",
        };
        let name_len = self.words.len();
        if row.command.name == "zadd" && self.rng.random_ratio(1, 4) {
            return (
                row,
                vec!["zadd".into(), "lex".into(), "0".into(), self.member()],
            );
        }
        arguments
            .iter()
            .for_each(|argument| self.argument(row, argument));
        if row.command.name == "xadd" && self.words.iter().any(|word| word.starts_with("IDMP")) {
            // The ID of an idempotent message must be automatic. It is the word before the fields.
            let at = self.words.len() - 2 * self.last_count.unwrap() - 1;
            self.words[at] = "*".into();
        }
        if ["zrange", "zrangestore"].contains(&row.command.name) {
            self.words.retain(|word| !word.starts_with("BY"));
            self.words
                .extend((!self.range_kind.is_empty()).then(|| self.range_kind.into()));
        }
        if row.group == "sorted-set"
            && self
                .words
                .iter()
                .any(|word| word.to_lowercase().contains("lex"))
        {
            self.words[1 + usize::from(row.command.name == "zrangestore")] = "lex".into();
        }
        while self.words.len() > name_len && self.rng.random_ratio(1, 6) {
            self.spoil(name_len);
        }
        (row, std::mem::take(&mut self.words))
    }

    fn spoil(&mut self, name_len: usize) {
        let [at, other] = [(); 2].map(|()| self.rng.random_range(name_len..self.words.len()));
        match self.rng.random_range(0..6) {
            0 => _ = self.words.remove(at),
            1 if self.words[other] != "lex" => self.words.insert(at + 1, self.words[other].clone()),
            2 => self.words[at].make_ascii_lowercase(),
            _ => self.words[at] = self.pick(ODDITIES),
        }
    }

    fn argument(&mut self, row: &Row, argument: &Argument) {
        if argument.optional && self.rng.random_bool(self.terseness) {
            return;
        }
        let matches_keys = matches!(argument.shape, Shape::Value("weight"))
            || row.command.name.starts_with("xread");
        let times = match self.last_count {
            _ if !argument.multiple => 1,
            Some(count) if matches_keys => count,
            None if matches_keys => *[1, 1, 1, 2].choose(&mut self.rng).unwrap(),
            _ => *[1, 1, 1, 2, 2, 3, 7].choose(&mut self.rng).unwrap(),
        };
        if argument.multiple {
            self.last_count = Some(times);
            if let Some(at) = self.open_count.take() {
                self.words[at] = times.to_string();
            }
        }
        for nth in 0..times {
            self.words.extend(
                argument
                    .token
                    .filter(|_| nth == 0 || argument.multiple_token)
                    .map(String::from),
            );
            match &argument.shape {
                Shape::Token => {}
                Shape::Block(parts) => parts.iter().for_each(|part| self.argument(row, part)),
                Shape::OneOf(choices) => {
                    let choice = choices.choose(&mut self.rng).unwrap();
                    self.argument(row, choice);
                }
                Shape::Value(name) => {
                    let word = if argument.kind() == "key" {
                        self.key(row, name)
                    } else {
                        self.value(row, name)
                    };
                    self.words.push(word);
                }
            }
        }
    }

    fn pick(&mut self, pool: &[&str]) -> String {
        pool.choose(&mut self.rng).unwrap().to_string()
    }

    fn number(&mut self, range: std::ops::Range<i64>) -> String {
        self.rng.random_range(range).to_string()
    }

    fn key(&mut self, row: &Row, name: &str) -> String {
        let is_overwritten = ["destination", "destkey", "newkey"].contains(&name)
            && !row.command.name.contains("move");
        let kind = match row.group {
            // Scores of other origins would make places that tie in distance.
            "geo"
                if self
                    .words
                    .last()
                    .is_some_and(|word| word.starts_with("STORE")) =>
            {
                "found".into()
            }
            "geo" if row.command.name == "geosearchstore" && self.words.len() == 1 => {
                "found".into()
            }
            "geo" => self.pick(&[
                "geo", "geo", "geo", "geo", "geo", "geo", "geo", "geo", "geo", "absent",
            ]),
            // Most results are kept apart, or they would wipe out what has been built up.
            group
                if self
                    .rng
                    .random_ratio(if is_overwritten { 17 } else { 1 }, 20) =>
            {
                format!("{group}-result")
            }
            "generic" if row.command.name.starts_with("sort") => {
                self.pick(&["list", "set", "sorted-set"])
            }
            "sorted-set" if self.rng.random_ratio(1, 12) => "set".into(),
            "bitmap" if self.rng.random_ratio(1, 8) => "string".into(),
            group if group == "generic" || self.rng.random_ratio(1, 50) => self.pick(&GROUPS[..10]),
            group => group.into(),
        };
        kind + &self.number(0..3)
    }

    fn member(&mut self) -> String {
        match self.rng.random_range(0..100) {
            0 => "long".repeat(self.rng.random_range(10..1500)),
            1..5 => self.pick(&[
                "",
                "1.5",
                "007",
                "-40000",
                "3000000000",
                "9223372036854775807",
                "a\r\n\0b",
            ]),
            5..55 => self.number(-3..15),
            _ => format!("m{}", self.number(0..15)),
        }
    }

    /// Sums of these are exact, in any order.
    fn score(&mut self) -> String {
        match self.rng.random_range(0..30) {
            0 => self.pick(&["inf", "-inf", "+inf"]),
            _ => (f64::from(self.rng.random_range(-20..20)) / 4.0).to_string(),
        }
    }

    /// Most are low, so that values meet. The others are at the edges of Redis's slices and of the range.
    fn index(&mut self) -> String {
        match self.rng.random_range(0..40) {
            0 => self.pick(&[
                "8388608",
                "4611686018427387904",
                "18446744073709551613",
                "18446744073709551614",
            ]),
            1..3 => self.number(4090..4100),
            3..10 => self.number(0..140),
            _ => self.number(0..20),
        }
    }

    fn regex(&mut self) -> String {
        let parts: Vec<_> = REGEX_PARTS.split(' ').collect();
        (0..self.rng.random_range(1..5))
            .map(|_| self.pick(&parts))
            .collect()
    }

    fn stream_id(&mut self, row: &Row) -> String {
        let is_new = row.command.name == "xadd"
            && !self.words.iter().rev().take(2).any(|word| word == "MINID");
        self.stream_time += u64::from(is_new && self.rng.random_ratio(2, 3));
        let reach = *[5, 25].choose(&mut self.rng).unwrap();
        let time = self.stream_time.saturating_sub(if is_new {
            0
        } else {
            self.rng.random_range(0..reach)
        });
        match self.rng.random_range(0..10) {
            0..7 if is_new => format!("{time}-*"),
            0..7 if row.command.name == "xreadgroup" => ">".into(),
            7 => self.pick(
                &[
                    "0",
                    "$",
                    "-",
                    "+",
                    "0-1",
                    "18446744073709551615-18446744073709551615",
                ][..if is_new { 5 } else { 6 }],
            ),
            8 => format!("{time}-{}", self.number(0..3)),
            _ => time.to_string(),
        }
    }

    /// An end of a range, which leans to its own side so that most ranges hold something.
    fn bound(&mut self, row: &Row, is_upper: bool) -> String {
        let exclusive = self.pick(&["", "", "("]);
        let is_widest = self.rng.random_ratio(
            if row.command.flags.contains(Flags::WRITE) {
                1
            } else {
                3
            },
            6,
        );
        let widest = |lower: &str, upper: &str| if is_upper { upper.into() } else { lower.into() };
        match (row.group, self.range_kind) {
            ("stream", _) | (_, "BYLEX") if is_widest => widest("-", "+"),
            ("stream", _) => exclusive + &self.stream_id(row),
            (_, "BYLEX") => self.pick(&["[", "("]) + &self.member(),
            (_, "BYSCORE") if is_widest => widest("-inf", "+inf"),
            (_, "BYSCORE") => exclusive + &self.score(),
            _ if is_widest => widest("0", "-1"),
            _ => self.number(-14..14),
        }
    }

    fn value(&mut self, row: &Row, name: &str) -> String {
        match (name, row.group) {
            ("numkeys" | "numfields" | "numids", _) => {
                self.open_count = Some(self.words.len());
                "1".into()
            }
            ("timeout", _) => self.pick(&["0", "1", "0.5"]),
            ("seconds" | "milliseconds", _) => self.number(1_000_000..1_000_000_000),
            ("unix-time-seconds", _) => self.pick(&["1", "4102444800", "4102444900", "4102445000"]),
            ("unix-time-milliseconds", _) => self.pick(&["1", "4102444800000", "4102444900500"]),
            ("min-idle-time", _) => self.pick(&["0", "0", "0", "1000000000", "9000000000000"]),
            ("start" | "end", "array") if row.command.name == "argrep" && self.rng.random() => {
                self.pick(&["-", "+"])
            }
            ("index" | "start" | "end", "array") => self.index(),
            ("value", "array") if self.rng.random_ratio(1, 4) => self.score(),
            ("pattern", "array") if self.words.last().is_some_and(|word| word == "RE") => {
                self.regex()
            }
            ("maxsize", _) => self.number(0..400),
            ("pid" | "iid", _) => self.pick(&["a", "b", "c"]),
            // The first two are the digests of "1" and "2".
            ("ifdeq-digest" | "ifdne-digest", _) => {
                self.pick(&["65cd25028f98f158", "FB95A7322F5DA314", "0000000000000000"])
            }
            ("float", _) => self.score(),
            ("start" | "min", _) => self.bound(row, false),
            ("stop" | "end" | "max", _) => self.bound(row, true),
            ("last-id", _) if self.rng.random_ratio(1, 2) => format!("{}-9", self.stream_time),
            ("threshold", _) if self.words.iter().any(|word| word == "MAXLEN") => {
                self.number(0..30)
            }
            ("id" | "stream-id" | "threshold" | "last-id" | "lastid" | "max-deleted-id", _) => {
                self.stream_id(row)
            }
            ("group", _) => self.pick(&["g", "g", "g", "g", "h"]),
            ("consumer", _) => self.pick(&["ann", "bob", "cy"]),
            ("score" | "weight", _) | ("increment", "sorted-set") => self.score(),
            ("increment", _) if row.command.name.ends_with("float") => {
                self.pick(&["0.1", "-2.5", "3", "1e-5", "1e17"])
            }
            ("longitude" | "latitude", _) => format!("{:.5}", self.rng.random_range(40.0..44.0)),
            ("radius" | "width" | "height", _) => self.pick(&["0", "150", "400", "200000"]),
            ("encoding", _) => self.pick(&["u1", "u8", "i5", "i16", "u63", "i64"]),
            ("offset", "bitmap") if row.command.name.starts_with("bitfield") => {
                self.pick(&["", "", "#"]) + &self.number(0..100)
            }
            ("offset", "bitmap") => self.number(0..100),
            ("bit", _) => self.number(0..2),
            ("value", "bitmap") if row.command.name == "setbit" => self.number(0..2),
            ("value" | "increment", "bitmap") => self.number(-300..300),
            ("element", "hyperloglog") => self.number(0..5000),
            ("pattern", _) => self.pick(&["*", "m*", "#", "string*", "hash*->m1", "[1-3]"]),
            ("type", _) => self.pick(&["string", "list", "zset", "array"]),
            ("cursor", _) => "0".into(),
            ("db" | "destination-db", _) => self.number(0..2),
            (
                "value" | "element" | "member" | "member1" | "member2" | "field" | "pivot"
                | "string" | "ifeq-value" | "ifne-value",
                _,
            ) => self.member(),
            _ => self.number(-2..9),
        }
    }
}
