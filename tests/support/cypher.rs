//! Random Cypher, over a small graph that the queries themselves build and change.
//!
//! Every node and edge has a `k` of its own, which stands for it in results, since IDs are reused in
//! another order than FalkorDB's. The queries stay where FalkorDB follows openCypher: `docs/graph.md`
//! lists what that leaves out.

use rand::prelude::*;

const LABELS: [&str; 3] = ["A", "B", "C"];
const TYPES: [&str; 2] = ["R", "S"];
const WORDS: [&str; 8] = [
    "",
    "a",
    "ab",
    "abc",
    "b",
    "é",
    "a long word",
    "a long wordier",
];

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Int,
    Float,
    Text,
    Bool,
    List,
}

const KINDS: [Kind; 5] = [Kind::Int, Kind::Float, Kind::Text, Kind::Bool, Kind::List];

impl Kind {
    /// The property that holds this kind, where it is set.
    fn key(self) -> char {
        ['i', 'f', 's', 'b', 'l'][self as usize]
    }
}

pub struct Cypher {
    rng: StdRng,
    last_k: u32,
    entities: Vec<String>,
    values: Vec<(String, Kind)>,
}

impl Cypher {
    pub fn new(rng: StdRng) -> Self {
        Self {
            rng,
            last_k: 0,
            entities: Vec::new(),
            values: Vec::new(),
        }
    }

    pub fn query(&mut self) -> String {
        self.entities.clear();
        self.values.clear();
        match self.rng.random_range(0..100) {
            _ if self.last_k < 30 => self.creation(),
            0..4 => self.creation(),
            4..16 => self.update(),
            16..18 => self.index(),
            _ => self.read(),
        }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.rng).unwrap()
    }

    fn sometimes(&mut self, share: f64, make: impl FnOnce(&mut Self) -> String) -> String {
        if self.rng.random_bool(share) {
            make(self)
        } else {
            String::new()
        }
    }

    fn literal(&mut self, kind: Kind) -> String {
        match kind {
            Kind::Int => format!("({})", self.rng.random_range(-2..6)),
            // Quarters add up exactly, in any order.
            Kind::Float => format!("{:?}", f64::from(self.rng.random_range(-6..12)) / 4.0),
            Kind::Text => format!("'{}'", self.pick(&WORDS)),
            Kind::Bool => self.rng.random_bool(0.5).to_string(),
            Kind::List => format!(
                "{:?}",
                Vec::from_iter(
                    (0..self.rng.random_range(0..4)).map(|_| self.rng.random_range(0..5))
                )
            ),
        }
    }

    fn properties(&mut self) -> String {
        self.last_k += 1;
        let mut text = format!("{{k: {}", self.last_k);
        for kind in KINDS {
            text += &self.sometimes(0.7, |it| format!(", {}: {}", kind.key(), it.literal(kind)));
        }
        let mixed = self.pick(&KINDS[..4]);
        text + &self.sometimes(0.7, |it| format!(", m: {}", it.literal(mixed))) + "}"
    }

    fn labels(&mut self, share: f64) -> String {
        LABELS
            .map(|label| self.sometimes(share, |_| format!(":{label}")))
            .concat()
    }

    fn some_k(&mut self) -> u32 {
        self.rng.random_range(0..=self.last_k)
    }

    fn creation(&mut self) -> String {
        let edge = format!("[:{} {}]", self.pick(&TYPES), self.properties());
        if self.last_k < 12 || self.rng.random_bool(0.1) {
            let [a, b] = [(); 2].map(|()| self.labels(0.5) + " " + &self.properties());
            return format!("CREATE ({a})-{edge}->({b})");
        }
        let [a, b] = [(); 2].map(|()| self.some_k());
        let nearest = |name, k| {
            format!("MATCH ({name}) WITH * ORDER BY abs({name}.k - {k}), {name}.k LIMIT 1")
        };
        format!(
            "{} {} CREATE (a)-{edge}->(b)",
            nearest('a', a),
            nearest('b', b)
        )
    }

    fn index(&mut self) -> String {
        let subject = match self.rng.random_bool(0.7) {
            true => format!("(e:{})", self.pick(&LABELS)),
            false => format!("()-[e:{}]-()", self.pick(&TYPES)),
        };
        format!(
            "{} INDEX FOR {subject} ON (e.{})",
            self.pick(&["CREATE", "CREATE", "DROP"]),
            self.pick(&['k', 'i', 'f', 's'])
        )
    }

    /// Each changes an entity at most once, from that entity's own properties.
    fn update(&mut self) -> String {
        let is_node = self.rng.random_bool(0.6);
        let subject = if is_node {
            format!("(e{})", self.labels(0.2))
        } else {
            "()-[e]->()".into()
        };
        self.entities.push("e".into());
        let (condition, kind, k) = (self.expr(Kind::Bool, 1), self.pick(&KINDS), self.some_k());
        let (key, value) = (kind.key(), self.literal(kind));
        let found = format!("MATCH {subject} WHERE {condition} AND e.k % 3 = {}", k % 3);
        match self.rng.random_range(0..10) {
            0 => format!("{found} SET e.i = {} % 7", self.expr(Kind::Int, 1)),
            1 => format!("{found} SET e.{key} = {value} RETURN e.k, e.{key}"),
            2 => format!("{found} SET e += {{{key}: {value}, m: null}}"),
            3 => format!("{found} REMOVE e.{key}"),
            4 if is_node => format!(
                "{found} {} e:{}",
                self.pick(&["SET", "REMOVE"]),
                self.pick(&LABELS)
            ),
            5 => format!("MATCH {subject} WHERE e.k = {k} DELETE e"),
            6 => format!("{found} FOREACH (x IN [{value}] | SET e.{key} = x)"),
            7 => format!("{found} SET e.{key} = {value} WITH e RETURN e.k / 0"),
            8 => {
                self.last_k += 1;
                let merge = format!(
                    "MERGE (e:{} {{i: {}}})",
                    self.pick(&LABELS),
                    self.literal(Kind::Int)
                );
                format!(
                    "{merge} ON CREATE SET e.k = {} ON MATCH SET e.b = true RETURN e.k",
                    self.last_k
                )
            }
            _ => {
                self.last_k += 1;
                let merge = format!(
                    "MERGE (a)-[e:{}]->(b) ON CREATE SET e.k = {}",
                    self.pick(&TYPES),
                    self.last_k
                );
                format!(
                    "MATCH (a {{k: {k}}}), (b {{k: {}}}) {merge} RETURN e.k",
                    self.some_k()
                )
            }
        }
    }

    fn node(&mut self) -> String {
        let name = format!("n{}", self.entities.len());
        self.entities.push(name.clone());
        let kind = self.pick(&KINDS[..4]);
        let properties = self.sometimes(0.1, |it| {
            format!(" {{{}: {}}}", kind.key(), it.literal(kind))
        });
        format!("({name}{}{properties})", self.labels(0.15))
    }

    fn arrow(&mut self, inside: &str) -> String {
        let (left, right) = self.pick(&[("", ">"), ("", ">"), ("<", ""), ("", "")]);
        format!("{left}-[{inside}]-{right}")
    }

    /// A path from `start`. FalkorDB lets two of its edges be one, so the WHERE rules that out.
    fn path(&mut self, start: String, hops: usize) -> String {
        let (mut text, mut conditions, mut edges) = (start, Vec::new(), Vec::new());
        for _ in 0..hops {
            let (edge, types) = (
                format!("e{}", self.entities.len()),
                self.pick(&["", "", ":R", ":S", ":R|S"]),
            );
            conditions.push(format!("{edge}.k > 0"));
            conditions.extend(edges.iter().map(|other| format!("{edge}.k <> {other}.k")));
            self.entities.push(edges.push_mut(edge.clone()).clone());
            text += &(self.arrow(&(edge + types)) + &self.node());
        }
        conditions.extend((0..self.rng.random_range(0..3)).map(|_| self.expr(Kind::Bool, 2)));
        if conditions.is_empty() {
            text
        } else {
            format!("{text} WHERE {}", conditions.join(" AND "))
        }
    }

    fn read(&mut self) -> String {
        let (start, hops) = (self.node(), self.pick(&[0, 0, 1, 1, 2]));
        let mut text = format!("MATCH {}", self.path(start, hops));
        for _ in 0..self.rng.random_range(0..3) {
            text += &format!(" WITH * {}", self.further_clause());
        }
        let tail = self.projection();
        format!("{text} {tail}")
    }

    fn value(&mut self, kind: Kind) -> String {
        self.values
            .push_mut((format!("v{}", self.values.len()), kind))
            .0
            .clone()
    }

    fn further_clause(&mut self) -> String {
        match self.rng.random_range(0..7) {
            0 => format!("OPTIONAL MATCH {}", self.path("(n0)".into(), 1)),
            1 => format!("MATCH {}", self.path("(n0)".into(), 1)),
            2 => format!(
                "UNWIND {} AS {}",
                self.expr(Kind::List, 1),
                self.value(Kind::Int)
            ),
            3 => {
                let kind = self.pick(&KINDS);
                format!(
                    ", {} AS {} WHERE {}",
                    self.expr(kind, 2),
                    self.value(kind),
                    self.expr(Kind::Bool, 1)
                )
            }
            4 => {
                let (length, edge_type) =
                    (self.pick(&["0..1", "1..2", "2", "..3"]), self.pick(&TYPES));
                format!("MATCH (n0)-[:{edge_type}*{length}]->{}", self.node())
            }
            5 => {
                let (arrow, count) = (self.arrow("inner"), self.value(Kind::Int));
                format!("CALL {{ WITH n0 MATCH (n0){arrow}() RETURN count(inner.k) AS {count} }}")
            }
            _ => {
                let (not, edge_type) = (self.pick(&["", "NOT"]), self.pick(&TYPES));
                format!(
                    "WHERE {not} (n0){}({})",
                    self.arrow(&format!(":{edge_type}")),
                    self.labels(0.2)
                )
            }
        }
    }

    fn projection(&mut self) -> String {
        let mut items = Vec::new();
        for _ in 0..self.rng.random_range(1..3) {
            let kind = self.pick(&KINDS);
            items.push(self.expr(kind, 2));
        }
        if self.rng.random_bool(0.4) {
            items.pop();
            items.extend((0..self.rng.random_range(1..3)).map(|_| self.aggregate()));
        }
        let names = Vec::from_iter((0..items.len()).map(|nth| format!("c{nth}")));
        let items = Vec::from_iter(
            items
                .iter()
                .zip(&names)
                .map(|(item, name)| format!("{item} AS {name}")),
        )
        .join(", ");
        let order = self.sometimes(0.4, |it| {
            let keys = Vec::from_iter(
                names
                    .iter()
                    .map(|name| format!("{name}{}", it.pick(&["", " DESC"]))),
            )
            .join(", ");
            format!(
                " ORDER BY {keys}{}{}",
                it.pick(&["", " SKIP 2"]),
                it.pick(&["", " LIMIT 1", " LIMIT 5"])
            )
        });
        format!("RETURN {}{items}{order}", self.pick(&["", "", "DISTINCT "]))
    }

    fn aggregate(&mut self) -> String {
        let (distinct, number) = (self.pick(&["", "DISTINCT "]), self.pick(&KINDS[..2]));
        let any = self.pick(&KINDS[..4]);
        match self.rng.random_range(0..5) {
            0 => "count(*)".into(),
            1 => format!("count({distinct}{})", self.expr(any, 1)),
            2 => format!(
                "{}({distinct}{})",
                self.pick(&["sum", "avg"]),
                self.expr(number, 0)
            ),
            3 => format!("{}({})", self.pick(&["min", "max"]), self.expr(any, 1)),
            _ => format!("list.sort(collect({distinct}{}))", self.expr(any, 0)),
        }
    }

    fn property(&mut self, key: char) -> String {
        format!("{}.{key}", self.entities.choose(&mut self.rng).unwrap())
    }

    fn leaf(&mut self, kind: Kind) -> String {
        let variable = self
            .values
            .iter()
            .filter(|it| it.1 == kind)
            .choose(&mut self.rng)
            .map(|it| it.0.clone());
        match (self.rng.random_range(0..10), variable) {
            (0..3, Some(variable)) => variable,
            (0..7, _) => self.property(kind.key()),
            _ => self.literal(kind),
        }
    }

    /// A form's `{i}`, `{f}`, `{s}`, `{b}` and `{l}` are expressions of a kind, `{m}` is the property of
    /// mixed kinds, and `{<}` is a comparison. `{0}` is a number of the first entity, since inside a
    /// comprehension FalkorDB takes an unmatched optional one to be that of the row before.
    fn expr(&mut self, kind: Kind, depth: usize) -> String {
        if depth == 0 || kind != Kind::Bool && self.rng.random_bool(0.3) {
            return self.leaf(kind);
        }
        let forms: &[&str] = match kind {
            Kind::Int => &[
                "({i} + {i})",
                "({i} - {i})",
                "({i} * {i})",
                "({i} / 2)",
                "({i} % 3)",
                "abs({i})",
                "sign({f})",
                "size({l})",
                "size({s})",
                "coalesce({i}, {i})",
                "{l}[{i}]",
                "head({l})",
                "last({l})",
                "toInteger(abs({f}))",
                "reduce(t = 0, x IN {l} | t + x)",
                "CASE WHEN {b} THEN {i} ELSE {i} END",
                "CASE {i} WHEN 1 THEN {i} END",
            ],
            Kind::Float => &[
                "({f} + {f})",
                "({f} - {i})",
                "(abs({f}) * 2.5)",
                "abs({f})",
                "floor({f})",
                "toFloat({i})",
                "coalesce({f}, {f})",
            ],
            Kind::Text => &[
                "({s} + {s})",
                "({s} + {i})",
                "toUpper({s})",
                "reverse({s})",
                "left({s}, 2)",
                "right({s}, 1)",
                "substring({s}, 1, 2)",
                "replace({s}, 'a', {s})",
                "toString({i})",
                "toString({b})",
                "typeof({m})",
                "head(split({s}, ' '))",
            ],
            Kind::Bool => &[
                "({i} {<} {i})",
                "({i} {<} {i})",
                "({f} {<} {i})",
                "({s} {<} {s})",
                "({m} {<} {i})",
                "({m} = {s})",
                "({m} {<} {m})",
                "({l} = {l})",
                "({b} AND {b})",
                "({b} OR {b})",
                "coalesce({b} XOR {b}, null)",
                "(NOT {b})",
                "({i} IN {l})",
                "({m} IS NULL)",
                "({s} IS NOT NULL)",
                "({s} STARTS WITH {s})",
                "({s} ENDS WITH {s})",
                "({s} CONTAINS {s})",
                "any(x IN {l} WHERE x {<} {0})",
                "all(x IN {l} WHERE x {<} 2)",
                "single(x IN {l} WHERE x = 1)",
            ],
            Kind::List => &[
                "({l} + {l})",
                "tail({l})",
                "reverse({l})",
                "{l}[1..]",
                "{l}[..{i}]",
                "[x IN {l} WHERE x {<} {0}]",
                "[x IN {l} | x * 2]",
                "range(0, coalesce({i}, 0) % 4)",
                "list.dedup({l})",
                "list.sort({l})",
            ],
        };
        let mut parts = self.pick(forms).split(['{', '}']);
        let mut text = parts.next().unwrap().to_owned();
        while let (Some(hole), Some(after)) = (parts.next(), parts.next()) {
            text += &match KINDS.into_iter().find(|it| hole.starts_with(it.key())) {
                Some(kind) => self.expr(kind, depth - 1),
                None if hole == "m" => self.property('m'),
                None if hole == "0" => format!("{}.i", self.entities[0]),
                None => self.pick(&["=", "=", "<>", "<", "<=", ">", ">="]).into(),
            };
            text += after;
        }
        text
    }
}
