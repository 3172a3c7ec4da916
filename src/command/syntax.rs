//! Reads a row's syntax line into the tree of arguments that COMMAND DOCS gives consoles for hints.
//!
//! `TOKEN` is literal and `name` a value. `[...]` is optional, `<...>` groups, `|` separates
//! choices, and `x [x ...]` repeats.

use std::iter::Peekable;

/// What an argument consists of: a literal token, a named value, a sequence, or one of several
/// choices.
#[derive(Clone, Debug, PartialEq)]
pub enum Shape {
    Token,
    Value(&'static str),
    Block(Vec<Argument>),
    OneOf(Vec<Argument>),
}

/// One node of the tree. Its fields are those that COMMAND DOCS gives for an argument.
#[derive(Clone, Debug, PartialEq)]
pub struct Argument {
    pub token: Option<&'static str>,
    pub shape: Shape,
    pub optional: bool,
    pub multiple: bool,
    /// The token is given again for each repetition.
    pub multiple_token: bool,
}

impl Argument {
    fn new(token: Option<&'static str>, shape: Shape) -> Self {
        Self {
            token,
            shape,
            optional: false,
            multiple: false,
            multiple_token: false,
        }
    }

    pub fn name(&self) -> String {
        match (&self.shape, self.token) {
            (Shape::Value(name), _) => (*name).into(),
            (Shape::Block(parts) | Shape::OneOf(parts), None) => {
                parts.iter().map(Self::name).collect::<Vec<_>>().join("-")
            }
            (_, token) => token.unwrap_or_default().to_lowercase(),
        }
    }

    /// The type that COMMAND DOCS gives, which for a value follows from its name.
    pub fn kind(&self) -> &'static str {
        const KEYS: &str = "key key1 key2 newkey source destination sourcekey destkey";
        const INTEGERS: &str = "bit client-id count cursor db decrement destination-db end index \
            index1 index2 integer limit maxcount maxsize milliseconds num-matches numfields numids numkeys offset port \
            protover rank seconds stop ttl";
        const DOUBLES: &str = "float height latitude longitude radius score width";
        let is_among = |names: &str, name| names.split(' ').any(|known| known == name);
        match self.shape {
            Shape::Token => "pure-token",
            Shape::Block(_) => "block",
            Shape::OneOf(_) => "oneof",
            Shape::Value("pattern") => "pattern",
            Shape::Value(name) if name.starts_with("unix-time") => "unix-time",
            Shape::Value(name) if is_among(KEYS, name) => "key",
            Shape::Value(name) if is_among(INTEGERS, name) => "integer",
            Shape::Value(name) if is_among(DOUBLES, name) => "double",
            Shape::Value(_) => "string",
        }
    }
}

pub fn parse(syntax: &'static str) -> Vec<Argument> {
    let is_mark = |character| "[]<>| ".contains(character);
    let pieces = syntax.split_inclusive(is_mark).flat_map(|piece| {
        let (word, mark) = piece.split_at(piece.trim_end_matches(is_mark).len());
        [word, mark.trim()]
    });
    let mut lexemes = pieces.filter(|lexeme| !lexeme.is_empty()).peekable();
    attach_tokens(sequence(&mut lexemes))
}

/// Parses arguments up to the next closing bracket, `|` or `...`, which is left for the caller.
fn sequence(lexemes: &mut Peekable<impl Iterator<Item = &'static str>>) -> Vec<Argument> {
    let mut parts = Vec::new();
    while let Some(lexeme) = lexemes.next_if(|lexeme| !matches!(*lexeme, "]" | ">" | "|" | "...")) {
        match lexeme {
            "[" | "<" => {
                let mut choices = vec![sequence(lexemes)];
                while lexemes.next_if_eq(&"|").is_some() {
                    choices.push(sequence(lexemes));
                }
                let repeats = lexemes.next_if_eq(&"...").is_some();
                lexemes.next();
                if repeats {
                    // In `x [x ...]`, the first `x` has been parsed already. The repeating group
                    // replaces it.
                    parts.truncate(parts.len() - choices[0].len());
                }
                let mut group = match choices.len() {
                    1 => single(choices.remove(0)),
                    _ => Argument::new(
                        None,
                        Shape::OneOf(choices.into_iter().map(single).collect()),
                    ),
                };
                group.optional |= lexeme == "[" && !repeats;
                group.multiple |= repeats;
                group.multiple_token |= repeats && group.token.is_some();
                parts.push(group);
            }
            name if name.starts_with(|first: char| first.is_ascii_lowercase()) => {
                parts.push(Argument::new(None, Shape::Value(name)));
            }
            token => parts.push(Argument::new(Some(token), Shape::Token)),
        }
    }
    parts
}

/// Makes one argument of a sequence. A block takes over the token that it starts with.
fn single(parts: Vec<Argument>) -> Argument {
    let mut parts = attach_tokens(parts);
    if parts.len() == 1 {
        return parts.remove(0);
    }
    let token = if parts[0].optional {
        None
    } else {
        parts[0].token.take()
    };
    if token.is_some() && parts[0].shape == Shape::Token {
        parts.remove(0);
    }
    Argument::new(token, Shape::Block(parts))
}

/// Joins each required token to the required value after it.
fn attach_tokens(parts: Vec<Argument>) -> Vec<Argument> {
    let mut joined: Vec<Argument> = Vec::new();
    for mut part in parts {
        if part.token.is_none() && !part.optional {
            part.token = joined
                .pop_if(|last| last.shape == Shape::Token && !last.optional)
                .and_then(|last| last.token);
        }
        joined.push(part);
    }
    joined
}

#[test]
fn reads_options_choices_and_repeats() {
    let value = |token, name| Argument::new(token, Shape::Value(name));
    let choices = vec![
        value(Some("EX"), "seconds"),
        Argument::new(Some("KEEPTTL"), Shape::Token),
    ];
    let pair = Argument::new(
        None,
        Shape::Block(vec![value(None, "field"), value(None, "value")]),
    );
    assert_eq!(
        parse(
            "key [EX seconds|KEEPTTL] [GET pattern [GET pattern ...]] field value [field value ...]"
        ),
        [
            value(None, "key"),
            Argument {
                optional: true,
                ..Argument::new(None, Shape::OneOf(choices))
            },
            Argument {
                optional: true,
                multiple: true,
                multiple_token: true,
                ..value(Some("GET"), "pattern")
            },
            Argument {
                multiple: true,
                ..pair
            },
        ]
    );
}
