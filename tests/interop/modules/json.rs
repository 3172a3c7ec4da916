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
/// A target is a path that is written to.
const TEMPLATES: &[&str] = &[
    "JSON.SET <key $ <document",
    "JSON.SET <key $ <document",
    "JSON.SET <key <target <value <condition?",
    "JSON.SET <key <target <value",
    "JSON.MSET <key <target <value <other <target <value",
    "JSON.MERGE <key <target <value",
    "JSON.DEL <key <target",
    "JSON.FORGET <key <target?",
    "JSON.CLEAR <key <target",
    "JSON.GET <key <path?",
    "JSON.GET <key <path",
    "JSON.GET <key INDENT _ NEWLINE ; SPACE ~ <path",
    "JSON.GET <key <path <path",
    "JSON.GET <key FORMAT <format <path",
    "JSON.GET <key <malformed",
    "JSON.DEL <key <malformed",
    "JSON.MGET <key <key <path",
    "JSON.RESP <key <path?",
    "JSON.TYPE <key <path?",
    "JSON.STRLEN <key <path?",
    "JSON.ARRLEN <key <path?",
    "JSON.OBJLEN <key <path?",
    "JSON.OBJKEYS <key <path?",
    "JSON.ARRINDEX <key <path <scalar <index? <index?",
    "JSON.TOGGLE <key <target",
    "JSON.NUMINCRBY <key <target <number",
    "JSON.NUMMULTBY <key <target <number",
    "JSON.STRAPPEND <key <target? <string",
    "JSON.ARRAPPEND <key <target <value <value?",
    "JSON.ARRINSERT <key <target <place <value <value?",
    "JSON.ARRPOP <key <target? <index?",
    "JSON.ARRTRIM <key <target <index <index",
    "JSON.NUMPOWBY <key <target <index",
    "SET text words",
    "DEL none",
];

const NAMES: &[&str] = &["a", "b", "c", "d"];
const NUMBERS: &[&str] = &[
    "0",
    "1",
    "2",
    "-1",
    "3",
    "7",
    "1.5",
    "-0.25",
    "2.0",
    "1e2",
    "100",
    "-0.0",
    "9223372036854775807",
    "18446744073709551615",
    "1e-7",
    "2.5e30",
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
    /// The key that was drawn last.
    key: String,
    has_several_matches: bool,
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

    fn steps(&mut self) -> Vec<String> {
        let count = *[0, 1, 1, 1, 1, 2, 2, 3].choose(&mut self.rng).unwrap();
        (0..count).map(|_| self.step()).collect()
    }

    /// The types of the values that `steps` match in the oracle.
    fn types(&self, oracle: &mut Client, steps: &[String]) -> String {
        let path = format!("${}", steps.concat());
        oracle.call(&["JSON.TYPE", &self.key, &path]).to_string()
    }

    /// Whether a write through `steps` meets one of the oracle's bugs, which `docs/json.md` lists.
    fn meets_a_bug(&self, oracle: &mut Client, steps: &[String]) -> bool {
        let recursions = steps.iter().filter(|step| step.starts_with("..")).count();
        let matches = self.types(oracle, steps);
        let has_containers = matches.contains("object") || matches.contains("array");
        let may_nest = recursions > 0 && has_containers && matches.contains(',');
        let may_repeat = |step: &String| match step.trim_matches(['[', ']']).split_once(',') {
            Some((first, second)) => first == second || step.contains('-'),
            None => false,
        };
        let filters_members = (0..steps.len()).any(|at| {
            steps[at].starts_with("[?") && self.types(oracle, &steps[..at]).contains("object")
        });
        // A filter tests a scalar as itself, after it has tested it as an element.
        let tests_twice = recursions > 0 && steps.iter().any(|step| step.starts_with("[?"));
        may_nest || recursions > 1 || tests_twice || steps.iter().any(may_repeat) || filters_members
    }

    fn path(&mut self, steps: &[String]) -> String {
        let steps = steps.concat();
        match self.rng.random_range(0..10) {
            0 | 1 if steps.is_empty() => ".".into(),
            0 | 1 => steps,
            2 => steps.strip_prefix('.').unwrap_or(".").into(),
            _ => format!("${steps}"),
        }
    }

    fn word(&mut self, template: &str, oracle: &mut Client) -> String {
        match template.trim_end_matches('?') {
            "<key" => {
                self.key = self.pick(&["j", "k", "l", "j", "k", "l", "none", "text"]);
                self.key.clone()
            }
            // The oracle crashes on a path into a document that the same JSON.MSET has replaced.
            "<other" => {
                self.key = if self.key == "j" { "k" } else { "j" }.into();
                self.key.clone()
            }
            kind @ ("<path" | "<target") => loop {
                let steps = self.steps();
                if kind == "<path" || !self.meets_a_bug(oracle, &steps) {
                    self.has_several_matches = self.types(oracle, &steps).contains(',');
                    break self.path(&steps);
                }
            },
            "<malformed" => {
                let ending =
                    self.pick(&["[", ".", "[1", "['a", "[?(@.a", "[?(@.a==)]", "]", "[a]"]);
                format!("${}{ending}", self.steps().concat())
            }
            kind if kind.starts_with('<') && kind != "<place" && self.rng.random_bool(0.03) => {
                self.pick(ODDITIES)
            }
            "<document" => self.object(4),
            "<value" => self.value(2),
            "<scalar" => self.scalar(),
            "<number" => self.pick(NUMBERS),
            "<string" => self.pick(STRINGS),
            // The oracle keeps the insertions before one that is out of bounds.
            "<place" if self.has_several_matches => "0".into(),
            "<index" | "<place" => self.index(),
            "<format" => self.pick(&["STRING", "EXPAND1", "EXPAND"]),
            "<condition" => self.pick(&["NX", "xx"]),
            literal => literal.into(),
        }
    }
}

impl Workload for Json {
    fn new(rng: StdRng) -> Self {
        Self {
            rng,
            key: String::new(),
            has_several_matches: false,
        }
    }

    fn request(&mut self, oracle: &mut Client) -> Words {
        let mut words = Vec::new();
        for template in TEMPLATES.choose(&mut self.rng).unwrap().split(' ') {
            if template.ends_with('?') && self.rng.random_bool(0.3) {
                break;
            }
            words.push(self.word(template, oracle).into_bytes());
        }
        words
    }

    fn comparable(request: &Words, reply: Value) -> Value {
        match reply {
            Value::Line('-', text) if text.contains("Error occurred on position") => {
                Value::Line('-', "a malformed path".into())
            }
            // The oracle gives the results of several paths in a random order.
            Value::Bulk(mut text) if request[0] == b"JSON.GET" && request.len() == 4 => {
                text.sort();
                Value::Bulk(text)
            }
            other => with_sorted_maps(other),
        }
    }

    fn contents(server: &mut Client, key: &[u8]) -> Value {
        server.call(&[b"JSON.GET", key])
    }
}

fn with_sorted_maps(reply: Value) -> Value {
    let Value::Items(marker, items) = reply else {
        return reply;
    };
    let reply = Value::Items(marker, items.into_iter().map(with_sorted_maps).collect());
    if marker == '%' {
        reply.sorted(2)
    } else {
        reply
    }
}
