//! A command's argument syntax from COMMAND DOCS, and which arguments may still follow the words
//! typed so far.

use std::fmt;

use super::format::printable;
use crate::resp::Value;

/// How many nested groups one word may enter. It bounds the work on a server's odd documentation.
const MAX_NESTING: usize = 16;

#[derive(Clone)]
pub struct Argument {
    token: Option<String>,
    shape: Shape,
    is_key: bool,
    optional: bool,
    multiple: bool,
    multiple_token: bool,
}

#[derive(Clone)]
enum Shape {
    Token,
    Value(String),
    Block(Vec<Argument>),
    OneOf(Vec<Argument>),
}

impl Argument {
    /// Reads the arguments of a command, or of a group of arguments, from its entry in COMMAND
    /// DOCS.
    pub fn all_in(docs: &Value) -> Vec<Self> {
        docs.field("arguments")
            .items()
            .iter()
            .map(Self::from_docs)
            .collect()
    }

    fn from_docs(docs: &Value) -> Self {
        let text = |name| Some(printable(docs.field(name).bytes())).filter(|text| !text.is_empty());
        let has = |name: &str| {
            docs.field("flags")
                .items()
                .iter()
                .any(|flag| flag.bytes() == name.as_bytes())
        };
        let shape = match docs.field("type").bytes() {
            b"pure-token" => Shape::Token,
            b"block" => Shape::Block(Self::all_in(docs)),
            b"oneof" => Shape::OneOf(Self::all_in(docs)),
            _ => Shape::Value(text("display_text").or(text("name")).unwrap_or_default()),
        };
        let optional = has("optional");
        let multiple = has("multiple");
        let multiple_token = has("multiple_token");
        Self {
            token: text("token"),
            shape,
            is_key: docs.field("type").bytes() == b"key",
            optional,
            multiple,
            multiple_token,
        }
    }

    /// The ways in which this argument can begin: each possible token, and `None` for a free value.
    fn openings(&self) -> Vec<Option<&str>> {
        match (&self.token, &self.shape) {
            (None, Shape::Block(parts)) => openings(parts),
            (None, Shape::OneOf(choices)) => choices.iter().flat_map(Self::openings).collect(),
            (token, _) => vec![token.as_deref()],
        }
    }

    fn may_begin_with_key(&self) -> bool {
        match (&self.token, &self.shape) {
            (Some(_), _) => false,
            (None, Shape::Block(parts)) => within_reach(parts).iter().any(Self::may_begin_with_key),
            (None, Shape::OneOf(choices)) => choices.iter().any(Self::may_begin_with_key),
            (None, _) => self.is_key,
        }
    }

    fn repetition(&self) -> Self {
        Self {
            token: self.token.clone().filter(|_| self.multiple_token),
            optional: true,
            ..self.clone()
        }
    }

    /// Spells the argument as a syntax line does. A repetition inside another is spelled only once,
    /// or nesting would double the text at each level.
    fn spelled(&self, with_repeats: bool) -> String {
        let joined = |parts: &[Self], with_repeats, between| {
            parts
                .iter()
                .map(|part| part.spelled(with_repeats))
                .collect::<Vec<_>>()
                .join(between)
        };
        let once = |token: Option<&str>, with_repeats| {
            let body = match &self.shape {
                Shape::Token => None,
                Shape::Value(name) => Some(name.clone()),
                Shape::Block(parts) => Some(joined(parts, with_repeats, " ")),
                Shape::OneOf(choices) => Some(joined(choices, with_repeats, "|")),
            };
            [token, body.as_deref()]
                .into_iter()
                .flatten()
                .collect::<Vec<_>>()
                .join(" ")
        };
        let mut text = once(self.token.as_deref(), with_repeats);
        if self.multiple && with_repeats {
            text += &format!(
                " [{} ...]",
                once(self.token.as_deref().filter(|_| self.multiple_token), false)
            );
        }
        if self.optional {
            format!("[{text}]")
        } else {
            text
        }
    }
}

/// The arguments that the next word can belong to: the optional ones, and the first that is not.
fn within_reach(arguments: &[Argument]) -> &[Argument] {
    arguments
        .split_inclusive(|argument| !argument.optional)
        .next()
        .unwrap_or_default()
}

fn openings(arguments: &[Argument]) -> Vec<Option<&str>> {
    within_reach(arguments)
        .iter()
        .flat_map(Argument::openings)
        .collect()
}

/// Finds the argument that takes `word`, and returns its index and whether it matched by token. A
/// token is preferred to a free value.
fn taker(arguments: &[Argument], word: &str) -> Option<(usize, bool)> {
    let is_word =
        |token: &Option<&str>| token.is_some_and(|token| token.eq_ignore_ascii_case(word));
    let by_token = arguments
        .iter()
        .position(|argument| argument.openings().iter().any(is_word));
    let by_value = || {
        arguments
            .iter()
            .position(|argument| argument.openings().contains(&None))
    };
    by_token
        .or_else(by_value)
        .map(|at| (at, by_token.is_some()))
}

/// The arguments yet to be typed.
pub struct Expected(Vec<Argument>);

impl Expected {
    /// The arguments that may follow `words`, or `None` if the words do not fit the syntax.
    pub fn after(arguments: &[Argument], words: &[&str]) -> Option<Self> {
        let mut expected = Self(arguments.to_vec());
        words.iter().try_for_each(|word| expected.take(word))?;
        Some(expected)
    }

    fn take(&mut self, word: &str) -> Option<()> {
        for _ in 0..MAX_NESTING {
            let (at, by_token) = taker(within_reach(&self.0), word)?;
            let taken = self.0.remove(at);
            // Options may come in any order, so taking one keeps the others. Taking anything else
            // drops the options before it.
            if !taken.optional || !by_token {
                self.0.drain(..at);
            } else if at > 0 && self.0[0].openings().contains(&None) {
                // An option ends a list of values.
                self.0.remove(0);
            }
            if taken.multiple {
                self.0.insert(0, taken.repetition());
            }
            let inside = match taken.shape {
                Shape::Token => return Some(()),
                shape if taken.token.is_some() => {
                    let rest = Argument {
                        token: None,
                        shape,
                        optional: false,
                        multiple: false,
                        ..taken
                    };
                    self.0.insert(0, rest);
                    return Some(());
                }
                Shape::Value(_) => return Some(()),
                Shape::Block(parts) => parts,
                Shape::OneOf(mut choices) => vec![choices.swap_remove(taker(&choices, word)?.0)],
            };
            self.0.splice(..0, inside);
        }
        None
    }

    /// Whether the next word may be a key.
    pub fn takes_key(&self) -> bool {
        within_reach(&self.0)
            .iter()
            .any(Argument::may_begin_with_key)
    }

    pub fn tokens(&self) -> Vec<String> {
        openings(&self.0)
            .into_iter()
            .flatten()
            .map(str::to_owned)
            .collect()
    }
}

impl fmt::Display for Expected {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(
            &self
                .0
                .iter()
                .map(|argument| argument.spelled(true))
                .collect::<Vec<_>>()
                .join(" "),
        )
    }
}
