//! Random queries of an index that only grows, since the real module's scores go on counting deleted
//! documents until its next garbage collection.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use reddle::internals::split_args;

use super::{Make, Words, Workload, copy_of, replies_agree};
use crate::support::process::{eventually, scratch_folder};
use crate::support::{Client, Link, Process, Value};

#[test]
#[ignore = "needs the real module"]
fn random_queries_get_the_real_modules_replies() {
    replies_agree::<Queries>();
}

const CREATE: &str = "FT.CREATE i PREFIX 1 k SCHEMA t TEXT WEIGHT 2 u TEXT g TAG SORTABLE n NUMERIC SORTABLE \
    l GEO v VECTOR FLAT 6 TYPE FLOAT32 DIM 1 DISTANCE_METRIC L2";
/// Words whose stems differ from them, which are sought only where both makes expand them.
const INFLECTED: [&str; 5] = ["running", "runs", "cats", "hills", "greener"];
const PLAIN: [&str; 8] = [
    "ant", "anvil", "bat", "cod", "cobalt", "elk", "emu", "zebra",
];
/// How deeply the parts of a query nest.
const DEPTH: usize = 2;

struct Queries {
    rng: StdRng,
    sent: usize,
}

impl Queries {
    fn pick<'a>(&mut self, from: &[&'a str]) -> &'a str {
        from.choose(&mut self.rng).unwrap()
    }

    fn text(&mut self, most: usize) -> String {
        let all = [&INFLECTED[..], &PLAIN, &["the", "cat", "oak", "yew"]].concat();
        let count = self.rng.random_range(1..=most);
        Vec::from_iter((0..count).map(|_| self.pick(&all))).join(" ")
    }

    fn query(&mut self, depth: usize) -> String {
        let [word, other] = PLAIN.sample_array(&mut self.rng).unwrap();
        let number = self.rng.random_range(0..1000);
        match self.rng.random_range(0..if depth == 0 { 9 } else { 15 }) {
            0 | 1 => word.into(),
            2 => format!("@u:{word}"),
            3 => format!("{}*", &word[..2]),
            4 => format!("%{word}x%"),
            5 => format!("\"{word} {other}\""),
            6 => format!("@g:{{g{}|g{}}}", number % 5, number % 3 + 5),
            7 => format!("@n:[({number} {}]", number + 300),
            8 => format!("@l:[{} 0 200 km]", number % 7),
            // The real module draws the neighbours of a group into it, and so under its slop.
            9 if depth == DEPTH => format!(
                "({word} {other})=>{{$slop:{}; $inorder:{}}}",
                number % 3,
                number % 2 == 0
            ),
            // The real module drops some documents that have a negated word only in another field.
            9 | 10 => format!(
                "({}) -({})",
                self.query(depth - 1),
                self.query(0).replace("@u:", "")
            ),
            11 | 12 => format!("({}) ({})", self.query(depth - 1), self.query(depth - 1)),
            _ => format!("({})|({})", self.query(depth - 1), self.query(depth - 1)),
        }
    }

    fn line(&mut self) -> String {
        let (n, dialect) = (self.sent, self.rng.random_range(1..=3));
        let query = self.query(DEPTH);
        match self.rng.random_range(0..10) {
            _ if n == 1 => CREATE.into(),
            _ if n < 30 || self.rng.random_bool(0.05) => {
                // No two documents tie in `n`, or in the distance of `v` from zero.
                let vector: String = (n as f32).to_le_bytes().map(|it| format!("\\x{it:02x}")).concat();
                let (t, u) = (self.text(4), self.text(9));
                let rest = format!("g g{} n {} l {},0 v \"{vector}\"", n % 7, n * 37 % 1009, n % 5);
                format!("HSET k{n} t '{t}' u '{u}' {rest}")
            }
            0..3 => format!("FT.SEARCH i '{query}' SORTBY n RETURN 2 n g LIMIT 1 5 DIALECT {dialect}"),
            3..6 => {
                let scorer = self.pick(&["TFIDF", "TFIDF.DOCNORM", "BM25", "BM25STD", "DISMAX"]);
                // In an intersection, the real module sometimes leaves a word's stem out of the score.
                let (words, operator) = *[(&INFLECTED[..], "|"), (&PLAIN, " ")].choose(&mut self.rng).unwrap();
                let (word, other) = (self.pick(words), self.pick(&["oak", "yew"]));
                format!("FT.SEARCH i '{word}{operator}{other}' SCORER {scorer} WITHSCORES NOCONTENT LIMIT 0 999")
            }
            6 => format!("FT.EXPLAIN i '{query}' VERBATIM DIALECT {dialect}"),
            7 => format!(r#"FT.SEARCH i '({query})=>[KNN 3 @v $q AS d]' PARAMS 2 q "\0\0\0\0" SORTBY d RETURN 1 d DIALECT 2"#).replace(r"\0", r"\x00"),
            8 => format!("FT.SEARCH i {} SORTBY n RETURN 1 u HIGHLIGHT", self.pick(&INFLECTED)),
            _ => {
                let reducer = self.pick(&["SUM", "AVG", "MIN", "MAX", "COUNT_DISTINCT"]);
                format!("FT.AGGREGATE i '{query}' APPLY 'floor(@n / 7)' AS m GROUPBY 1 @g REDUCE {reducer} 1 @m SORTBY 1 @g DIALECT {dialect}")
            }
        }
    }
}

impl Workload for Queries {
    fn new(rng: StdRng) -> Self {
        Self { rng, sent: 0 }
    }

    fn request(&mut self, _: &mut Client) -> Words {
        self.sent += 1;
        split_args(self.line().as_bytes()).unwrap()
    }

    /// Scores are rounded, and their results sorted, since sums differ in their last digits.
    fn comparable(request: &Words, reply: Value) -> Value {
        fn leaves(value: &Value) -> Vec<String> {
            match value {
                Value::Items(_, items) => items.iter().flat_map(leaves).collect(),
                Value::Integer(_) => Vec::new(),
                Value::Line(_, text) => vec![text.clone()],
                leaf => vec![leaf.text()],
            }
        }
        if !request.iter().any(|word| word == b"WITHSCORES") {
            return reply;
        }
        let mut leaves = leaves(&reply);
        leaves.retain(|it| it.starts_with('k') || it.parse::<f64>().is_ok());
        let row = |row: &[String]| {
            format!(
                "{} {:.4}",
                row[0],
                row[1].parse::<f64>().unwrap() + 0.000_012_3
            )
        };
        Value::Items(
            '*',
            leaves
                .chunks(2)
                .map(|it| Value::Bulk(row(it).into()))
                .collect(),
        )
        .sorted(1)
    }

    fn contents(server: &mut Client, key: &[u8]) -> Value {
        server.call(&[b"HGETALL", key]).sorted(2)
    }
}

/// An index with every option, and one of JSON documents.
const DEFINITIONS: &str = "FT.CREATE all PREFIX 2 k other FILTER '@n >= 0' LANGUAGE german SCORE 0.5 SCORE_FIELD s \
    PAYLOAD_FIELD p NOFREQS STOPWORDS 1 emu SCHEMA t AS text TEXT NOSTEM WEIGHT 3 PHONETIC dm:en SORTABLE UNF \
    g TAG SEPARATOR | CASESENSITIVE WITHSUFFIXTRIE INDEXEMPTY INDEXMISSING n NUMERIC SORTABLE NOINDEX shape GEOSHAPE FLAT \
    w VECTOR HNSW 10 TYPE FLOAT16 DIM 4 DISTANCE_METRIC COSINE M 5 EF_CONSTRUCTION 50; FT.ALIASADD alias all; \
    FT.SYNUPDATE all 1 ant elk; FT.DICTADD words one; FT.CREATE json ON JSON SCHEMA $.a[*] AS a TAG; \
    JSON.SET j $ '{\"a\":[\"x\"]}'";

/// What a server knows of the indexes.
fn description(server: &Process) -> Vec<Value> {
    let mut client = server.connect();
    let mut replies = Vec::new();
    for index in ["i", "alias", "json"] {
        let request = format!("FT.INFO {index}");
        eventually("the keys are indexed", || {
            client.ask(&request).to_string().contains("indexing, 0")
        });
        replies.extend(client.ask(&request).items()[..10].to_vec());
    }
    let requests = [
        "FT.SEARCH all 'ant emu' NOCONTENT SORTBY n",
        "FT.SEARCH json @a:{x}",
        "FT.DICTDUMP words",
    ];
    replies.extend(requests.map(|it| client.ask(it)));
    replies
}

#[test]
#[ignore = "needs the real module"]
fn indexes_move_to_and_from_the_real_module() {
    for (writer, reader) in [(Make::Reddle, Make::Real), (Make::Real, Make::Reddle)] {
        let master = writer.start(&["--appendonly", "yes"], scratch_folder());
        let mut client = master.connect();
        let port = master.port.to_string();
        let replica = || {
            let replica = reader.start(&["--replicaof", "127.0.0.1", &port], scratch_folder());
            eventually("the replica has synced", || {
                replica.connect().info()["master_link_status"] == "up"
            });
            replica
        };
        let early = replica();
        let mut queries = Queries::new(StdRng::seed_from_u64(1));
        for _ in 0..30 {
            let request = queries.request(&mut client);
            client.call(&request);
        }
        for request in DEFINITIONS.split(';') {
            assert!(!client.ask(request).is_error(), "{request}");
        }
        assert_eq!(client.ask("WAIT 1 0"), "1");
        let wanted = description(&master);
        assert_eq!(description(&early), wanted, "the stream from {writer:?}");
        assert_eq!(
            description(&replica()),
            wanted,
            "a full sync from {writer:?}"
        );
        let from_aof = reader.start(&["--appendonly", "yes"], copy_of(&master.folder));
        assert_eq!(description(&from_aof), wanted, "the AOF from {writer:?}");

        // Redis has no index outside database 0, and must skip ours.
        client.ask("SELECT 1");
        client.ask("FT.CREATE extra SCHEMA t TEXT");
        assert_eq!(client.ask("SAVE"), "OK");
        let from_snapshot = reader.start(&[], copy_of(&master.folder));
        assert_eq!(
            description(&from_snapshot),
            wanted,
            "a snapshot from {writer:?}"
        );
    }
}
