//! Random commands of the five sketches, which are made small so that they fill, grow and collide.
//!
//! Top-K sketches collide too, but only with rates of decay that leave nothing to chance.

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::{Make, Words, Workload, data_goes_both_ways, difference, replies_agree};
use crate::support::process::scratch_folder;
use crate::support::{Client, Link, Value};

#[test]
#[ignore = "needs the real module"]
fn random_commands_get_the_real_modules_replies() {
    replies_agree::<Sketches<false>>();
}

#[test]
#[ignore = "needs the real module"]
fn data_moves_to_and_from_the_real_module() {
    data_goes_both_ways::<Sketches<true>>();
}

/// These are what the random commands leave out: filters of several chunks, a Top-K sketch that has
/// decayed at random, and a digest whose centroids have been joined.
#[test]
#[ignore = "needs the real module"]
fn well_used_sketches_move_by_chunks_and_payloads() {
    let items: Vec<_> = (0..3000)
        .map(|number| item(number * number % 997))
        .collect();
    let values: Vec<_> = (0..3000)
        .map(|number| (number * number % 997).to_string())
        .collect();
    let [items, values] = [items.join(" "), values.join(" ")];
    let requests = [
        format!("BF.INSERT bf CAPACITY 50 ITEMS {items}"),
        format!("BF.INSERT bf-big CAPACITY 15000000 ITEMS {items}"),
        "CF.RESERVE cf 256 BUCKETSIZE 3 EXPANSION 2".into(),
        format!("CF.INSERT cf ITEMS {items}"),
        format!("CF.INSERT cf-big CAPACITY 20000000 ITEMS {items}"),
        "TOPK.RESERVE topk 20 30 9 0.9".into(),
        format!("TOPK.ADD topk {items}"),
        "TDIGEST.CREATE td".into(),
        format!("TDIGEST.ADD td {values}"),
    ];
    for makes in [[Make::Reddle, Make::Real], [Make::Real, Make::Reddle]] {
        let servers = makes.map(|make| make.start(&[], scratch_folder()));
        let [mut from, mut to] = servers.each_ref().map(|server| server.connect());
        for request in &requests {
            assert!(
                !from
                    .call(&request.split(' ').collect::<Vec<_>>())
                    .is_error()
            );
        }
        for (family, key) in [
            ("BF", "bf"),
            ("BF", "bf-big"),
            ("CF", "cf"),
            ("CF", "cf-big"),
        ] {
            let mut replies = chunks(|at| from.ask(&format!("{family}.SCANDUMP {key} {at}")));
            replies.pop();
            assert!(replies.len() > 2);
            for reply in replies {
                let head = format!("{family}.LOADCHUNK {key} {}", reply.items()[0]);
                let mut words: Vec<_> = head.split(' ').map(str::as_bytes).collect();
                words.push(reply.items()[1].bytes());
                assert_eq!(to.call(&words), "OK");
            }
        }
        for key in [&b"topk"[..], b"td"] {
            let payload = from.call(&[b"DUMP", key]);
            assert_eq!(to.call(&[b"RESTORE", key, b"0", payload.bytes()]), "OK");
        }
        let found = difference::<Sketches<true>>(&servers[1], &servers[0]);
        assert!(found.is_none(), "{makes:?}: {:.900}", found.unwrap());
    }
}

/// Each word that starts with `<` is drawn at random. One that ends in `?` may be left out with all
/// that follows it, and one that ends in `*` is repeated.
const TEMPLATES: &[&str] = &[
    "DEL <any",
    "SET <any text NX",
    "BF.RESERVE <bf <rate <capacity EXPANSION? <small",
    "BF.RESERVE <bf <rate <capacity NONSCALING",
    "BF.ADD <bf <item",
    "BF.MADD <bf <item*",
    "BF.INSERT <bf CAPACITY <capacity ERROR <rate ITEMS <item*",
    "BF.INSERT <bf NOCREATE ITEMS <item*",
    "BF.EXISTS <bf <item",
    "BF.MEXISTS <bf <item*",
    "BF.CARD <bf",
    "BF.INFO <bf",
    "BF.DEBUG <bf",
    "BF.SCANDUMP <bf <start",
    "CF.RESERVE <cf <capacity BUCKETSIZE? <small MAXITERATIONS? <small EXPANSION? <expansion",
    "CF.RESERVE <cf <capacity expansion <expansion",
    "CF.ADD <cf <item",
    "CF.ADDNX <cf <item",
    "CF.INSERT <cf CAPACITY <capacity ITEMS <item*",
    "CF.INSERT <cf NOCREATE ITEMS <item*",
    "CF.INSERTNX <cf CAPACITY <capacity ITEMS <item*",
    "CF.DEL <cf <item",
    "CF.DEL <cf <item",
    "CF.DEL <cf <item",
    "CF.DEL <cf <item",
    "CF.COMPACT <cf",
    "CF.EXISTS <cf <item",
    "CF.MEXISTS <cf <item*",
    "CF.COUNT <cf <item",
    "CF.INFO <cf",
    "CF.DEBUG <cf",
    "CF.SCANDUMP <cf <start",
    "CF.LOADCHUNK <cf <small <item",
    "CMS.INITBYDIM <cms <width 3",
    "CMS.INITBYPROB <cms <rate <rate",
    "CMS.INCRBY <cms <item <count",
    "CMS.INCRBY <cms <item <count <item <count",
    "CMS.QUERY <cms <item*",
    "CMS.MERGE <cms 1 <cms WEIGHTS? <weight",
    "CMS.MERGE <cms 2 <cms <cms WEIGHTS? <weight <weight",
    "CMS.INFO <cms",
    "TOPK.RESERVE <topk <k <width <small <decay",
    "TOPK.ADD <topk <item*",
    "TOPK.ADD <topk <item*",
    "TOPK.INCRBY <topk <item <increment",
    "TOPK.INCRBY <topk <item 2 <item <increment",
    "TOPK.QUERY <topk <item*",
    "TOPK.COUNT <topk <item*",
    "TOPK.LIST <topk WITHCOUNT?",
    "TOPK.INFO <topk",
    "TDIGEST.CREATE <td COMPRESSION <compression",
    "TDIGEST.ADD <td <value <value*",
    "TDIGEST.ADD <td <value <value*",
    "TDIGEST.ADD <td <value <value*",
    "TDIGEST.ADD <td <value <value*",
    "TDIGEST.RESET <td",
    "TDIGEST.MERGE <td 1 <td OVERRIDE?",
    "TDIGEST.MERGE <td 2 <td <td COMPRESSION? <compression OVERRIDE?",
    "TDIGEST.MIN <td",
    "TDIGEST.MAX <td",
    "TDIGEST.QUANTILE <td <fraction*",
    "TDIGEST.CDF <td <value*",
    "TDIGEST.RANK <td <value*",
    "TDIGEST.REVRANK <td <value*",
    "TDIGEST.BYRANK <td <rank*",
    "TDIGEST.BYREVRANK <td <rank*",
    "TDIGEST.TRIMMED_MEAN <td <fraction <fraction",
    "TDIGEST.INFO <td",
];

const KINDS: [&str; 5] = ["bf", "cf", "cms", "topk", "td"];
const ITEM_COUNT: u32 = 40;

/// Each of these takes the place of an argument now and then.
const ODDITIES: &[&str] = &["", "x", "0", "-1", "1.5", "nan", "inf", "1e400", " 1", "07"];

/// With `FOR_COPIES`, the commands are only those whose effects reach a copy exactly.
struct Sketches<const FOR_COPIES: bool> {
    rng: StdRng,
}

fn item(number: u32) -> String {
    format!("{number}{}", "é".repeat(number as usize % 7))
}

impl<const FOR_COPIES: bool> Sketches<FOR_COPIES> {
    fn pick(&mut self, choices: &[&str]) -> String {
        choices.choose(&mut self.rng).unwrap().to_string()
    }

    fn key(&mut self, kind: &str) -> String {
        let kind = match kind == "any" || self.rng.random_bool(0.01) {
            true => self.pick(&KINDS),
            false => kind.into(),
        };
        format!("{kind}{}", self.rng.random_range(0..3))
    }

    fn word(&mut self, template: &str) -> String {
        let Some(kind) = template.trim_end_matches(['?', '*']).strip_prefix('<') else {
            return template.trim_end_matches('?').into();
        };
        let rng = &mut self.rng;
        match kind {
            _ if kind == "any" || KINDS.contains(&kind) => self.key(kind),
            "item" => item(rng.random_range(0..ITEM_COUNT)),
            "small" => rng.random_range(1..5).to_string(),
            "k" => rng.random_range(1..12).to_string(),
            "capacity" => rng.random_range(2..40).to_string(),
            "rank" => (rng.random_range(0..2000) >> rng.random_range(0..8)).to_string(),
            "fraction" => (f64::from(rng.random_range(0..=200)) / 200.0).to_string(),
            "value" if rng.random() => rng.random_range(-9..10).to_string(),
            "value" => rng.random_range(-10.0..10.0_f64).to_string(),
            "rate" => self.pick(&["0.25", "0.125", "0.1", "0.01"]),
            "start" => self.pick(&["0", "1"]),
            "expansion" => self.pick(&["0", "1", "1", "2", "3"]),
            "width" => self.pick(&["5", "5", "5", "16"]),
            "count" => self.pick(&["0", "1", "1", "2", "7", "900", "1000000000"]),
            "weight" => self.pick(&["1", "1", "2", "0", "-1", "4000000000"]),
            "decay" => self.pick(&["1", "1e-300"]),
            "increment" => self.pick(&["0", "1", "3", "20", "1000", "100001"]),
            // No query is replicated, though it may compress a digest. So a copy agrees exactly only
            // while no centroids are joined.
            "compression" if FOR_COPIES => "100000".into(),
            "compression" => self.pick(&["1", "5", "20", "100"]),
            _ => unreachable!("{template}"),
        }
    }

    fn draw(&mut self) -> Vec<String> {
        let mut words = Vec::new();
        for template in TEMPLATES.choose(&mut self.rng).unwrap().split(' ') {
            if template.ends_with('?') && self.rng.random_bool(0.4) {
                break;
            }
            let count = match template.ends_with('*') {
                true => self.rng.random_range(1..20),
                false => 1,
            };
            words.extend((0..count).map(|_| self.word(template)));
        }
        if words[0].contains('.') {
            self.spoil(&mut words);
        }
        words
    }

    fn spoil(&mut self, words: &mut Vec<String>) {
        let place = self.rng.random_range(1..words.len());
        match self.rng.random_range(0..40) {
            0..3 if place > 1 => words[place] = self.pick(ODDITIES),
            3 => words.truncate(place),
            4 => words.push(self.pick(ODDITIES)),
            _ => {}
        }
    }

    /// Whether the request would meet one of RedisBloom 2.8's bugs, or its randomness.
    fn meets_bug(words: &[String], oracle: &mut Client) -> bool {
        let words: Vec<_> = words.iter().map(String::as_str).collect();
        let is_increment = |word: &str| {
            word.parse()
                .is_ok_and(|it: u32| it <= 100_000 && it.to_string() == word)
        };
        match words[..] {
            // A cursor within a table gives the whole table.
            ["CF.SCANDUMP", _, cursor] => cursor.parse().is_ok_and(|it: u8| it > 1),
            // Its replicas never get such a chunk. A byte just past the smallest filter is taken.
            ["CF.LOADCHUNK", _, cursor, chunk] => FOR_COPIES || (cursor, chunk.len()) == ("4", 1),
            // It would have the usual rate of decay, which RedisBloom applies at random.
            ["TOPK.RESERVE", _, _] => true,
            // The reply has fewer elements than it announces.
            ["TOPK.INCRBY", _, _, first, _, _] if !is_increment(first) => true,
            // The empty item is lost by a save.
            ["TOPK.ADD" | "TOPK.INCRBY", _, ref rest @ ..] => FOR_COPIES && rest.contains(&""),
            // A digest of one observation answers NaN, and is emptied by a save.
            ["TDIGEST.ADD", _, _] => true,
            // Repeated merges would join centroids at any compression.
            ["TDIGEST.MERGE", ref keys @ ..] if FOR_COPIES => {
                keys.iter().any(|key| observations(oracle, key) > 1000)
            }
            ["TDIGEST.CREATE", _] => FOR_COPIES,
            _ => false,
        }
    }
}

impl<const FOR_COPIES: bool> Workload for Sketches<FOR_COPIES> {
    fn new(rng: StdRng) -> Self {
        Self { rng }
    }

    fn request(&mut self, oracle: &mut Client) -> Words {
        loop {
            let words = self.draw();
            if !Self::meets_bug(&words, oracle) {
                let words = without_false_nan(words, oracle);
                return words.into_iter().map(String::into_bytes).collect();
            }
        }
    }

    fn comparable(_request: &Words, reply: Value) -> Value {
        without(&["Size", "Memory usage"], reply)
    }

    fn contents(server: &mut Client, key: &[u8]) -> Value {
        // RedisBloom 2.8 declares TOPK.COUNT a write.
        server.ask("CONFIG SET replica-read-only no");
        let kind = server.call(&[b"TYPE", key]);
        let items: Vec<_> = (0..ITEM_COUNT).map(item).collect();
        let items = items.join(" ");
        let mut ask = |name: &str, operands: &str| {
            let operands = operands.split_whitespace().map(str::as_bytes);
            let words: Vec<_> = [name.as_bytes(), key].into_iter().chain(operands).collect();
            server.call(&words)
        };
        let answers = match kind.text().as_str() {
            "MBbloom--" => [
                vec![ask("BF.DEBUG", "")],
                chunks(|at| ask("BF.SCANDUMP", at)),
            ]
            .concat(),
            "MBbloomCF" => [
                vec![ask("CF.DEBUG", "")],
                chunks(|at| ask("CF.SCANDUMP", at)),
            ]
            .concat(),
            "CMSk-TYPE" => vec![ask("CMS.INFO", ""), ask("CMS.QUERY", &items)],
            "TopK-TYPE" => vec![
                ask("TOPK.INFO", ""),
                ask("TOPK.LIST", "WITHCOUNT"),
                ask("TOPK.COUNT", &items),
            ],
            "TDIS-TYPE" => vec![
                ask("TDIGEST.CDF", "-9 -5.5 -1 0 0.1 3 8.9"),
                ask("TDIGEST.BYRANK", "0 1 2 3 10 50 200"),
                without(
                    &["Memory usage", "Total compressions"],
                    ask("TDIGEST.INFO", ""),
                ),
            ],
            _ => vec![kind],
        };
        Value::Items('*', answers)
    }
}

fn observations(server: &mut Client, key: &str) -> i64 {
    match server.call(&["TDIGEST.INFO", key]) {
        Value::Items(_, figures) => figures[13].integer(),
        _ => 0,
    }
}

/// RedisBloom divides by zero at the end of a digest whose outermost centroid has a weight of 2. Finding
/// that out compresses its digest, so such a query is replaced by another that compresses ours.
fn without_false_nan(words: Vec<String>, oracle: &mut Client) -> Vec<String> {
    const BY_QUANTILE: [&str; 3] = ["TDIGEST.QUANTILE", "TDIGEST.BYRANK", "TDIGEST.BYREVRANK"];
    match &words[..] {
        [name, key, ..]
            if BY_QUANTILE.contains(&name.as_str())
                && observations(oracle, key) > 0
                && oracle.call(&words).to_string().contains("nan") =>
        {
            ["TDIGEST.CDF", key, "0"].map(String::from).into()
        }
        _ => words,
    }
}

/// All the replies of a SCANDUMP command.
fn chunks(mut scandump: impl FnMut(&str) -> Value) -> Vec<Value> {
    let mut replies = vec![scandump("0")];
    while let cursor @ 1.. = replies[replies.len() - 1].items()[0].integer() {
        replies.push(scandump(&cursor.to_string()));
    }
    replies
}

/// Blanks the figures that have these titles.
fn without(titles: &[&str], mut reply: Value) -> Value {
    if let Value::Items(_, items) = &mut reply {
        for [title, figure] in items.as_chunks_mut().0 {
            if matches!(title, Value::Line('+', text) if titles.contains(&text.as_str())) {
                *figure = Value::Nil;
            }
        }
    }
    reply
}
