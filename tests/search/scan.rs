//! Random writes of every kind, after each of which a random query must agree with a plain scan.

use std::time::Duration;

use rand::prelude::*;
use reddle::internals::Rig;

use super::{found, info, run};
use crate::support::{Link, Value};

/// None of these is a stop word, or the stem of another.
const WORDS: [&str; 8] = ["ant", "anvil", "bat", "cat", "cobalt", "cod", "elk", "emu"];
const TAGS: [&str; 4] = ["red", "Green", "dark blue", "x-1"];
const FIELDS: [&str; 6] = ["t", "u", "g", "n", "l", "v"];
/// Each of these is over 100 km from the others.
const PLACES: [&str; 3] = ["10,50", "12,50", "-70,-33"];
const VECTOR: &str = "VECTOR HNSW 6 TYPE UINT8 DIM 1 DISTANCE_METRIC L2";

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Hash,
    Json,
}

/// A key as a client reads it: the text of each of [`FIELDS`] that it has.
struct Document([Option<String>; 6]);

impl Document {
    fn field(&self, name: &str) -> Option<&str> {
        self.0[FIELDS.iter().position(|it| *it == name).unwrap()].as_deref()
    }

    fn words(&self, name: &str) -> Vec<&str> {
        self.field(name).unwrap_or_default().split(' ').collect()
    }

    fn has_word(&self, holds: impl Fn(&str) -> bool) -> bool {
        ["t", "u"]
            .iter()
            .any(|name| self.words(name).into_iter().any(&holds))
    }

    fn number(&self) -> Option<i32> {
        self.field("n")?.parse().ok()
    }

    fn vector(&self) -> Option<i32> {
        Some(self.field("v")?.as_bytes()[0].into())
    }

    /// It fits the schema, and passes the index's FILTER.
    fn is_indexed(&self) -> bool {
        self.field("n").is_some() == self.number().is_some() && self.field("u") != Some("emu")
    }
}

/// A query's text, and what it means.
type Query = (String, Box<dyn Fn(&Document) -> bool>);

fn query(rng: &mut StdRng, depth: usize) -> Query {
    let [word, other] = [(); 2].map(|()| *WORDS.choose(rng).unwrap());
    let (tag, place) = (*TAGS.choose(rng).unwrap(), *PLACES.choose(rng).unwrap());
    let (low, high) = (rng.random_range(-6..4), rng.random_range(-2..7));
    fn of(text: String, holds: impl Fn(&Document) -> bool + 'static) -> Query {
        (text, Box::new(holds))
    }
    match rng.random_range(0..if depth == 0 { 11 } else { 20 }) {
        0 => of(word.into(), move |doc| doc.has_word(|it| it == word)),
        1 => of(format!("@t:{word}"), move |doc| {
            doc.words("t").contains(&word)
        }),
        2 => of(format!("{}*", &word[..2]), move |doc| {
            doc.has_word(|it| it.starts_with(&word[..2]))
        }),
        3 => of(format!("*{}*", &word[1..3]), move |doc| {
            doc.has_word(|it| it.contains(&word[1..3]))
        }),
        4 => of("%cat%".into(), |doc| {
            doc.has_word(|it| it == "cat" || it == "bat")
        }),
        5 => of(format!("@t:\"{word} {other}\""), move |doc| {
            doc.words("t").windows(2).any(|it| it == [word, other])
        }),
        6 => of(format!("@g:{{\"{tag}\"}}"), move |doc| {
            doc.field("g")
                .is_some_and(|it| it.split(',').any(|it| it == tag))
        }),
        7 => of(format!("@n:[({low} {high}]"), move |doc| {
            doc.number().is_some_and(|it| low < it && it <= high)
        }),
        8 => of(
            format!("@l:[{} 50 km]", place.replace(',', " ")),
            move |doc| doc.field("l") == Some(place),
        ),
        9 => of("ismissing(@g)".into(), |doc| doc.field("g").is_none()),
        10 => of(format!("@n:[{low}]"), move |doc| doc.number() == Some(low)),
        operator => {
            let [(a, is_a), (b, is_b)] = [(); 2].map(|()| query(rng, depth - 1));
            match operator % 4 {
                0 => of(format!("({a}) ({b})"), move |doc| is_a(doc) && is_b(doc)),
                1 => of(format!("-({a})"), move |doc| !is_a(doc)),
                2 => of(format!("({a}) ~({b})"), is_a),
                _ => of(format!("({a})|({b})"), move |doc| is_a(doc) || is_b(doc)),
            }
        }
    }
}

struct World {
    rig: Rig,
    rng: StdRng,
    kind: Kind,
}

impl World {
    fn create_index(&mut self) {
        let (on, path) = match self.kind {
            Kind::Hash => ("HASH", ""),
            Kind::Json => ("JSON", "$."),
        };
        let types = [
            "TEXT",
            "TEXT SORTABLE",
            "TAG SEPARATOR , INDEXMISSING",
            "NUMERIC",
            "GEO",
            VECTOR,
        ];
        let fields = FIELDS
            .iter()
            .zip(types)
            .map(|(name, it)| format!("{path}{name} AS {name} {it}"));
        let schema = Vec::from_iter(fields).join(" ");
        let filter = r#"FILTER '!exists(@u) || @u != "emu"'"#;
        run(
            &mut self.rig,
            &format!("FT.CREATE i ON {on} PREFIX 2 a: b: {filter} SCHEMA {schema}"),
        );
    }

    fn key(&mut self) -> String {
        format!(
            "{}:{}",
            ["a", "a", "b", "c"].choose(&mut self.rng).unwrap(),
            self.rng.random_range(0..12)
        )
    }

    /// A value for a field, in the form of the index's type of key.
    fn value(&mut self, name: &str) -> String {
        let rng = &mut self.rng;
        let mut some = |all: &[&str], most, separator| {
            let count = rng.random_range(1..=most);
            Vec::from_iter((0..count).map(|_| *all.choose(rng).unwrap())).join(separator)
        };
        let text = match name {
            "t" => some(&WORDS, 5, " "),
            "u" => some(&WORDS, 2, " "),
            "g" => some(&TAGS, 2, ","),
            "l" => some(&PLACES, 1, ""),
            "n" if rng.random_bool(0.05) => "none".into(),
            "n" => return rng.random_range(-5..6).to_string(),
            _ if self.kind == Kind::Json => return format!("[{}]", rng.random_range(b'A'..=b'z')),
            _ => char::from(rng.random_range(b'A'..=b'z')).into(),
        };
        match self.kind {
            Kind::Hash => text,
            Kind::Json => format!("\"{text}\""),
        }
    }

    /// The words of a command that writes one field, or a whole document.
    fn write_command(&mut self, key: &str) -> Vec<String> {
        let count = *[1, 1, 4, 6].choose(&mut self.rng).unwrap();
        let names = Vec::from_iter(FIELDS.sample(&mut self.rng, count).copied());
        let pairs = Vec::from_iter(
            names
                .iter()
                .map(|name| [name.to_string(), self.value(name)]),
        );
        let (name, rest) = match (self.kind, &pairs[..]) {
            (Kind::Hash, _) => ("HSET", pairs.concat()),
            (Kind::Json, [[name, value]]) => ("JSON.SET", vec![format!("$.{name}"), value.clone()]),
            (Kind::Json, _) => {
                let members = Vec::from_iter(
                    pairs
                        .iter()
                        .map(|[name, value]| format!("\"{name}\":{value}")),
                );
                (
                    "JSON.SET",
                    vec!["$".into(), format!("{{{}}}", members.join(","))],
                )
            }
        };
        [vec![name.into(), key.into()], rest].concat()
    }

    /// Errors, such as for a missing key or one of another type, are a part of the mix.
    fn change(&mut self) {
        let (key, other) = (self.key(), self.key());
        let field = FIELDS.choose(&mut self.rng).unwrap();
        let write = self.write_command(&key);
        let requests = match (self.rng.random_range(0..100), self.kind) {
            (0..50, _) => return drop(self.rig.call(&write)),
            (50..54, _) => {
                let script = ["EVAL", "redis.pcall(unpack(ARGV))", "0"].map(String::from);
                return drop(self.rig.call(&[&script[..], &write].concat()));
            }
            (54..57, _) => {
                let payload = self.rig.call(&["DUMP", &key]);
                let payload = if payload == "nil" {
                    &[][..]
                } else {
                    payload.bytes()
                };
                return drop(self.rig.call(&[
                    b"RESTORE",
                    other.as_bytes(),
                    b"0",
                    payload,
                    b"REPLACE",
                ]));
            }
            (57..63, _) => return self.rig.advance(Duration::from_millis(20)),
            (63..67, Kind::Hash) => format!("HDEL {key} {field}"),
            (63..67, Kind::Json) => format!("JSON.DEL {key} $.{field}"),
            (67..70, Kind::Hash) => format!("HINCRBY {key} n 1"),
            (67..70, Kind::Json) => format!("JSON.NUMINCRBY {key} $.n 1"),
            (70..76, Kind::Hash) => format!("HPEXPIRE {key} 30 FIELDS 1 {field}"),
            (70..80, _) => format!("PEXPIRE {key} 50"),
            (80, _) => format!("PERSIST {key}; HPERSIST {other} FIELDS 1 {field}"),
            (81..84, _) => format!("RENAME {key} {other}"),
            (84..86, _) => format!("COPY {key} {other} REPLACE"),
            (86..88, _) => format!("MULTI; UNLINK {key}; RENAME {other} {key}; EXEC"),
            (88, _) => format!("SET {key} text"),
            (89..92, _) => format!("DEL {key} {other}"),
            (92, _) => format!("MOVE {key} 1; SELECT 1; MOVE {other} 0; SELECT 0"),
            (93, _) => format!("DEBUG SET-ACTIVE-EXPIRE {}", self.rng.random_range(0..2)),
            (94, _) => "DEBUG RELOAD".into(),
            (95, _) => format!("SWAPDB 0 1; SELECT 1; DEL {key}; SELECT 0; SWAPDB 0 1"),
            (96, _) => {
                // Only the keys with a deadline can go, and with so little memory all of them do.
                let squeeze = "CONFIG SET maxmemory-policy volatile-random maxmemory 1";
                format!("EXPIRE {key} 99; {squeeze}; SET c:0 x; CONFIG SET maxmemory 0")
            }
            (97, _) => {
                let is_flush = self.rng.random_bool(0.3);
                run(
                    &mut self.rig,
                    if is_flush {
                        "FLUSHDB"
                    } else {
                        "FT.DROPINDEX i"
                    },
                );
                return self.create_index();
            }
            _ => return self.rig.cron(),
        };
        for request in requests.split(';') {
            self.rig.ask(request);
        }
    }

    fn read(&mut self, key: &str) -> Option<Document> {
        let wanted = if self.kind == Kind::Hash {
            "hash"
        } else {
            "ReJSON-RL"
        };
        (self.rig.call(&["TYPE", key]) == wanted).then_some(())?;
        let document = Document(FIELDS.map(|name| {
            let reply = match self.kind {
                Kind::Hash => self.rig.call(&["HGET", key, name]),
                Kind::Json => self.rig.call(&["JSON.GET", key, &format!(".{name}")]),
            };
            let text = matches!(reply, Value::Bulk(_)).then(|| reply.text())?;
            Some(match (self.kind, name) {
                (Kind::Hash, _) => text,
                (Kind::Json, "v") => {
                    char::from(text.trim_matches(['[', ']']).parse::<u8>().unwrap()).into()
                }
                (Kind::Json, _) => text.trim_matches('"').into(),
            })
        }));
        // A hash whose last field has expired is gone, although TYPE may not have noticed.
        let exists = self.kind == Kind::Json || document.0.iter().any(Option::is_some);
        Some(document).filter(|it| exists && it.is_indexed())
    }

    /// Returns how many documents matched.
    fn check(&mut self) -> usize {
        while info(&mut self.rig, "indexing") == "1" {
            self.rig.advance(Duration::ZERO);
        }
        let (text, holds) = query(&mut self.rng, 2);
        // The queries come first, since reading a key removes it if it has expired.
        let keys = found(&mut self.rig, &text);
        let knn = format!("({text})=>[KNN 3 @v $q AS d]");
        let options = "PARAMS 2 q Z SORTBY d RETURN 1 d DIALECT 2".split(' ');
        let nearest = self.rig.call(&Vec::from_iter(
            ["FT.SEARCH", "i", &knn].into_iter().chain(options),
        ));
        let steps = "GROUPBY 0 REDUCE SUM 1 @n DIALECT 2".split(' ');
        let sum = self.rig.call(&Vec::from_iter(
            ["FT.AGGREGATE", "i", &text].into_iter().chain(steps),
        ));

        let covered = self.rig.ask("KEYS [ab]:*").sorted(1);
        let documents = covered
            .items()
            .iter()
            .filter_map(|key| Some((key.text(), self.read(&key.text())?)));
        let (wanted, documents): (Vec<_>, Vec<_>) = documents.filter(|it| holds(&it.1)).unzip();
        assert_eq!(keys, wanted.join(" "), "{text}");
        let mut distances = Vec::from_iter(
            documents
                .iter()
                .filter_map(|it| Some((it.vector()? - i32::from(b'Z')).pow(2))),
        );
        distances.sort();
        distances.truncate(3);
        let rows = nearest.items()[1..].chunks(2);
        assert_eq!(
            Vec::from_iter(rows.map(|it| it[1].items()[1].text().parse::<i32>().unwrap())),
            distances,
            "{knn}"
        );
        let sum = sum
            .items()
            .get(1)
            .map_or("0".into(), |row| row.items()[1].text());
        assert_eq!(
            sum,
            documents
                .iter()
                .filter_map(Document::number)
                .sum::<i32>()
                .to_string(),
            "{text}"
        );
        wanted.len()
    }
}

fn queries_agree(kind: Kind) {
    const STEPS: usize = 1500;
    let mut world = World {
        rig: Rig::new(&["--enable-debug-command", "yes", "--search-timeout", "0"]),
        rng: StdRng::seed_from_u64(std::env::var("SEED").map_or(1, |it| it.parse().unwrap())),
        kind,
    };
    world.create_index();
    let mut matched = 0;
    for _ in 0..STEPS {
        for _ in 0..world.rng.random_range(1..4) {
            world.change();
        }
        matched += world.check();
    }
    assert!(matched > 2 * STEPS, "only {matched} matches");
    assert!(world.rig.figure("evicted_keys") > 0 && world.rig.figure("expired_keys") > 0);
}

#[test]
fn queries_of_hashes_agree_with_a_plain_scan() {
    queries_agree(Kind::Hash);
}

#[test]
fn queries_of_json_agree_with_a_plain_scan() {
    queries_agree(Kind::Json);
}
