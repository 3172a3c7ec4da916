//! Random `V*` commands. The sets are small, so that the real module's searches miss nothing.

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::{Words, Workload, data_goes_both_ways, replies_agree};
use crate::support::process::scratch_folder;
use crate::support::{Client, Link, Value};

#[test]
#[ignore = "needs the real module"]
fn random_commands_get_the_real_modules_replies() {
    replies_agree::<VectorSets<true>>();
}

#[test]
#[ignore = "needs the real module"]
fn data_moves_to_and_from_the_real_module() {
    data_goes_both_ways::<VectorSets<false>>();
}

/// A big graph of either make is searched, thinned and grown by the other, and then taken back.
#[test]
#[ignore = "needs the real module"]
fn a_big_graph_works_in_the_other_make() {
    use super::Make::{Real, Reddle};
    let servers = [Reddle, Real].map(|make| make.start(&[], scratch_folder()));
    let mut rng: StdRng = rand::SeedableRng::seed_from_u64(1);
    let mut payload = None::<Value>;
    for server in servers.iter().cycle().take(4) {
        let mut client = server.connect();
        if let Some(payload) = &payload {
            let restore = [b"RESTORE", &b"set"[..], b"0", payload.bytes(), b"REPLACE"];
            assert_eq!(client.call(&restore), "OK");
            let names = client.ask("VRANGE set - + 200");
            let finds_itself = |name: &&Value| {
                client
                    .ask(&format!("VSIM set ELE {} COUNT 1 EF 20", name.text()))
                    .items()[0]
                    == **name
            };
            assert!(names.items().iter().filter(finds_itself).count() > 195);
        }
        for _ in 0..3000 {
            let vector = rng.random::<[i8; 8]>().map(|it| it.to_string()).join(" ");
            let [added, removed] = [(); 2].map(|()| rng.random_range(0..4000));
            client.ask(&format!("VADD set VALUES 8 {vector} {added} M 6 EF 40"));
            client.ask(&format!("VREM set {removed}"));
        }
        payload = Some(client.ask("DUMP set"));
    }
}

/// Each key, with the words that come before a vector, its dimensions, and the set's options.
/// None has CAS, under which Redis miscounts attributes.
const KEYS: [(&str, &str, usize, &str); 5] = [
    ("bytes", "", 3, ""),
    ("floats", "", 4, "NOQUANT M 8"),
    ("bits", "", 5, "BIN"),
    ("reduced", "REDUCE 3", 4, "NOQUANT"),
    ("single", "", 1, "Q8 EF 30"),
];
const NAMES: &str = "a b c d e f aa ab 1 2";
const SCALARS: &str = r#"0 1 2 -3 2.5 1e1 "" "a" "ab" "2" null"#;
const OPERATORS: &str = "or || and && == != < <= > >= in + - * / % **";
const STRAY_WORDS: &str = "x 0 -1 COUNT EF M REDUCE VALUES FP32 ELE RAW BIN EPSILON FILTER-EF";

/// Redis neither journals nor replicates a VADD that `REPLACES` a vector.
struct VectorSets<const REPLACES: bool>(StdRng);

impl<const REPLACES: bool> VectorSets<REPLACES> {
    fn pick(&mut self, words: &'static str) -> &'static str {
        words
            .split(' ')
            .collect::<Vec<_>>()
            .choose(&mut self.0)
            .unwrap()
    }

    fn maybe(&mut self, words: &str) -> String {
        if self.0.random_ratio(1, 3) {
            words.into()
        } else {
            String::new()
        }
    }

    /// Small integers give so few distinct scores that none lies where rounding it could go either way.
    fn vector(&mut self, dimensions: usize) -> String {
        let values: Vec<_> = (0..dimensions).map(|_| self.pick("-3 -1 0 1 5")).collect();
        format!("VALUES {dimensions} {}", values.join(" "))
    }

    /// Spaces separate a request's words, so within one word they are tabs.
    fn attributes(&mut self) -> String {
        let [x, y, z] = [(); 3].map(|()| self.pick(SCALARS));
        let odd = self.pick(r#"true false {"x":1} [[1]] "a\nb" "\"" tru"#);
        match self.0.random_range(0..8) {
            0 => format!(r#"{{"x":{x},"y":"#),
            1 | 2 => format!(r#"{{"z":{odd},"x":{x},"y":{y}}}"#),
            _ => format!("{{\t\"x\"\t:{x},\"y\":\t{y},\"z\":[{z},{x}]}}"),
        }
    }

    fn filter(&mut self, depth: usize) -> String {
        match self.0.random_range(0..if depth == 0 { 2 } else { 7 }) {
            // Redis refuses a `null` that touches a parenthesis.
            0 => format!("{}\t", self.pick(SCALARS)),
            1 => self.pick(r#".x .y .z .x .y [] [1,"a",-3]"#).into(),
            2 => format!("{}({})", self.pick("! not"), self.filter(depth - 1)),
            3 => format!("({})", self.filter(depth - 1)),
            _ => {
                let [left, right] = [(); 2].map(|()| self.filter(depth - 1));
                format!("{left}\t{}\t{right}", self.pick(OPERATORS))
            }
        }
    }

    fn search(&mut self, dimensions: usize) -> String {
        let target = match self.0.random() {
            true => format!("ELE {}", self.pick(NAMES)),
            false => self.vector(dimensions),
        };
        let filter = format!("FILTER {}", self.filter(3));
        let options = [
            "WITHSCORES",
            "WITHATTRIBS",
            "TRUTH",
            "EPSILON 0.3123",
            "EF 50 NOTHREAD",
        ];
        let options = options.map(|it| self.maybe(it)).join(" ");
        let filter = if self.0.random() { &filter } else { "" };
        format!("{target} {options} {filter}")
    }

    fn line(&mut self, oracle: &mut Client) -> String {
        let (key, reduce, dimensions, options) = *KEYS.choose(&mut self.0).unwrap();
        let name = self.pick(NAMES);
        let dimensions = dimensions + usize::from(self.0.random_ratio(1, 40));
        match self.0.random_range(0..20) {
            0..5 if !REPLACES && oracle.call(&["VISMEMBER", key, name]) == "1" => {
                format!("VREM {key} {name}")
            }
            0..5 => {
                let attributes = format!("SETATTR {}", self.attributes());
                let (vector, attributes) = (self.vector(dimensions), self.maybe(&attributes));
                format!("VADD {key} {reduce} {vector} {name} {options} {attributes}")
            }
            5..12 => format!("VSIM {key} {}", self.search(dimensions)),
            12 | 13 => format!("VSETATTR {key} {name} {}", self.attributes()),
            14 | 15 => format!("{} {key} {name}", self.pick("VREM VREM VGETATTR VISMEMBER")),
            16 => format!("VEMB {key} {name} {}", self.maybe("RAW")),
            17 => {
                let [start, end] = [(); 2].map(|()| self.pick("- - + + [a (a [c (ab [2 ( b"));
                format!("VRANGE {key} {start} {end} {}", self.pick(" 0 2 -1"))
            }
            18 => format!("VRANDMEMBER {key} {}", self.pick("0 20 x")),
            _ => format!(
                "{} {key}",
                self.pick("VCARD VDIM VINFO VCARD VDIM VINFO DEL")
            ),
        }
    }
}

impl<const REPLACES: bool> Workload for VectorSets<REPLACES> {
    fn new(rng: StdRng) -> Self {
        Self(rng)
    }

    fn request(&mut self, oracle: &mut Client) -> Words {
        let line = self.line(oracle);
        let mut words: Vec<_> = line.split(' ').filter(|it| !it.is_empty()).collect();
        if REPLACES && words.len() > 3 && self.0.random_ratio(1, 10) {
            let at = self.0.random_range(2..words.len());
            match self.0.random() {
                true => words.truncate(at + 1),
                false => words[at] = self.pick(STRAY_WORDS),
            }
        }
        // A stray word can be a name, so a set may outgrow the default count.
        if words[0] == "VSIM" {
            words.extend(["COUNT", "100"]);
        }
        words.iter().map(|word| word.as_bytes().to_vec()).collect()
    }

    fn comparable(request: &Words, reply: Value) -> Value {
        let has = |option: &str| request[3..].iter().any(|it| it == option.as_bytes());
        match (&request[0][..], reply) {
            // Redis registers these commands in upper case.
            (_, Value::Line('-', text)) => Value::Line('-', text.to_lowercase()),
            (b"VSIM", reply @ Value::Items('%', _)) => rounded(reply).sorted(2),
            (b"VSIM", reply) => {
                let width = 1 + usize::from(has("WITHSCORES")) + usize::from(has("WITHATTRIBS"));
                rounded(reply).sorted(width)
            }
            (b"VEMB", reply) => rounded(reply),
            (b"VRANDMEMBER", reply) => reply.sorted(1),
            (b"VINFO", reply) => without_graph(reply),
            (_, reply) => reply,
        }
    }

    fn contents(server: &mut Client, key: &[u8]) -> Value {
        let mut parts = vec![without_graph(server.call(&[b"VINFO", key]))];
        for name in server.call(&[b"VRANGE", key, b"-", b"+"]).items() {
            parts.push(name.clone());
            parts.push(rounded(server.call(&[b"VEMB", key, name.bytes()])));
            parts.push(server.call(&[b"VGETATTR", key, name.bytes()]));
        }
        Value::Items('*', parts)
    }
}

/// Keeps three decimals of each number. The offset moves short decimals away from a halfway point.
fn rounded(reply: Value) -> Value {
    let round = |text: &str| {
        let number = text.parse::<f64>().ok()?;
        Some(format!("{:.3}", number + 0.000_123))
    };
    match reply {
        Value::Items(marker, items) => {
            Value::Items(marker, items.into_iter().map(rounded).collect())
        }
        Value::Line(',', text) => Value::Line(',', round(&text).unwrap()),
        Value::Bulk(_) => round(&reply.text()).map_or(reply, |it| Value::Bulk(it.into())),
        _ => reply,
    }
}

/// VINFO's reply without the figures that depend on the graph's layers or the server's history.
fn without_graph(mut info: Value) -> Value {
    if let Value::Items(_, items) = &mut info {
        for [title, figure] in items.as_chunks_mut().0 {
            if ["max-level", "vset-uid", "hnsw-max-node-uid"].contains(&&*title.text()) {
                *figure = Value::Nil;
            }
        }
    }
    info
}
