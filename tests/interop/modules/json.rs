//! Random JSON commands, on small documents with few names so that paths meet them.

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::{Words, Workload, data_goes_both_ways, replies_agree};
use crate::support::{Client, Link, Value};

#[test]
#[ignore = "needs the real module"]
fn random_commands_get_the_real_modules_replies() {
    replies_agree::<Json>();
}

#[test]
#[ignore = "needs the real module"]
fn data_moves_to_and_from_the_real_module() {
    data_goes_both_ways::<Json>();
}

/// Each word that starts with `<` is drawn at random. One that ends in `?` may be left out.
const TEMPLATES: &[&str] = &[
    "JSON.SET <key $ <document",
    "JSON.SET <key $ <document",
    "JSON.SET <key <path <value <condition?",
    "JSON.SET <key <path <value",
    "JSON.MSET <key <path <value <key <path <value",
    "JSON.MERGE <key <path <value",
    "JSON.DEL <key <path",
    "JSON.FORGET <key <path?",
    "JSON.CLEAR <key <path",
    "JSON.GET <key <path?",
    "JSON.GET <key <path",
    "JSON.GET <key INDENT _ NEWLINE ; SPACE ~ <path",
    "JSON.MGET <key <key <path",
    "JSON.RESP <key <path?",
    "JSON.TYPE <key <path?",
    "JSON.STRLEN <key <path?",
    "JSON.ARRLEN <key <path?",
    "JSON.OBJLEN <key <path?",
    "JSON.OBJKEYS <key <path?",
    "JSON.ARRINDEX <key <path <scalar <index? <index?",
    "JSON.TOGGLE <key <path",
    "JSON.NUMINCRBY <key <path <number",
    "JSON.NUMMULTBY <key <path <number",
    "JSON.STRAPPEND <key <path? <string",
    "JSON.ARRAPPEND <key <path <value <value?",
    "JSON.ARRINSERT <key <path <index <value <value?",
    "JSON.ARRPOP <key <path? <index?",
    "JSON.ARRTRIM <key <path <index <index",
];

const NAMES: &[&str] = &["a", "b", "c", "d"];
const NUMBERS: &[&str] = &[
    "0", "1", "2", "-1", "3", "7", "1.5", "-0.25", "2.0", "1e2", "100", "-0.0",
];
const STRINGS: &[&str] = &[
    r#""""#,
    r#""a""#,
    r#""ab""#,
    r#""B""#,
    r#""é\u00e9""#,
    r#""q\"\\\n\u0001""#,
    r#""[{,:}]""#,
];
/// Each of these takes the place of an argument now and then.
const ODDITIES: &[&str] = &[
    "", "x", "{", "[1,", "[1,]", "{\"a\"}", "\"", "tru", "-", "1.", "'a'", "1e400", "null",
];

struct Json {
    rng: StdRng,
}

impl Json {
    fn pick(&mut self, choices: &[&str]) -> String {
        choices.choose(&mut self.rng).unwrap().to_string()
    }

    fn index(&mut self) -> String {
        self.rng.random_range(-4..5).to_string()
    }

    fn scalar(&mut self) -> String {
        match self.rng.random_range(0..5) {
            0 | 1 => self.pick(NUMBERS),
            2 | 3 => self.pick(STRINGS),
            _ => self.pick(&["true", "false", "null"]),
        }
    }

    fn value(&mut self, depth: u32) -> String {
        match self.rng.random_range(0..20) {
            _ if depth == 0 => self.scalar(),
            0..5 => {
                let count = self.rng.random_range(0..5);
                let elements: Vec<_> = (0..count).map(|_| self.value(depth - 1)).collect();
                format!("[{}]", elements.join(", "))
            }
            5..11 => self.object(depth),
            // This makes a tree of every container above it.
            11 if self.rng.random_bool(0.3) => format!("\"{}\"", "long".repeat(300)),
            _ => self.scalar(),
        }
    }

    fn object(&mut self, depth: u32) -> String {
        let count = self.rng.random_range(0..7);
        let members: Vec<_> = (0..count)
            .map(|_| format!("\"{}\": {}", self.pick(NAMES), self.value(depth - 1)))
            .collect();
        format!("{{{}}}", members.join(","))
    }

    fn test(&mut self) -> String {
        let operand = self.pick(&["@", "@.a", "@.b", "@[0]", "@.a.b", "$.c"]);
        let operator = self.pick(&["==", "!=", "<", "<=", ">", ">="]);
        match self.rng.random_range(0..8) {
            0 => operand,
            1 => format!("{operand} =~ \"{}\"", self.pick(&["a", "^a.$", "(?i)b"])),
            2 => format!("{operand}{operator}@.c"),
            _ => {
                let literal = self.pick(&["1", "2", "1.5", "\"a\"", "'ab'", "true", "null"]);
                format!("{operand} {operator} {literal}")
            }
        }
    }

    fn step(&mut self) -> String {
        match self.rng.random_range(0..20) {
            0..8 => format!(".{}", self.pick(NAMES)),
            8 => format!("[\"{}\"]", self.pick(NAMES)),
            9 => format!("['{}','{}']", self.pick(NAMES), self.pick(NAMES)),
            10 | 11 => format!("[{}]", self.index()),
            12 => format!("[{},{}]", self.index(), self.index()),
            13 => {
                let step = self.pick(&["", ":2"]);
                format!("[{}:{}{step}]", self.index(), self.index())
            }
            14 | 15 => self.pick(&[".*", "[*]"]),
            16 | 17 => format!("..{}", self.pick(&["a", "b", "*"])),
            18 => format!("[?({})]", self.test()),
            _ => {
                let logic = self.pick(&["&&", "||"]);
                format!("[?({} {logic} {})]", self.test(), self.test())
            }
        }
    }

    fn path(&mut self) -> String {
        let count = *[0, 1, 1, 1, 1, 2, 2, 3].choose(&mut self.rng).unwrap();
        let steps: String = (0..count).map(|_| self.step()).collect();
        match self.rng.random_range(0..10) {
            0 | 1 if steps.is_empty() => ".".into(),
            0 | 1 => steps,
            2 => steps.strip_prefix('.').unwrap_or(".").into(),
            _ => format!("${steps}"),
        }
    }

    fn word(&mut self, template: &str) -> String {
        match template.trim_end_matches('?') {
            "<key" => self.pick(&["j", "k", "l"]),
            "<path" => self.path(),
            kind if kind.starts_with('<') && self.rng.random_bool(0.03) => self.pick(ODDITIES),
            "<document" => self.object(4),
            "<value" => self.value(2),
            "<scalar" => self.scalar(),
            "<number" => self.pick(NUMBERS),
            "<string" => self.pick(STRINGS),
            "<index" => self.index(),
            "<condition" => self.pick(&["NX", "xx"]),
            literal => literal.into(),
        }
    }
}

impl Workload for Json {
    fn new(rng: StdRng) -> Self {
        Self { rng }
    }

    fn request(&mut self, _oracle: &mut Client) -> Words {
        let mut words = Vec::new();
        for template in TEMPLATES.choose(&mut self.rng).unwrap().split(' ') {
            if template.ends_with('?') && self.rng.random_bool(0.3) {
                break;
            }
            words.push(self.word(template).into_bytes());
        }
        words
    }

    fn comparable(_request: &Words, reply: Value) -> Value {
        reply
    }

    fn contents(server: &mut Client, key: &[u8]) -> Value {
        server.call(&[b"JSON.GET", key])
    }
}
