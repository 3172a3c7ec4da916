//! The key behind a document, which is a hash or a JSON value.

use std::borrow::Cow;

use smallvec::SmallVec;

use super::expression::{Format, Value, parse_number};
use crate::collections::packed::Element;
use crate::keyspace::values::{Boxed, Hash, View};
use crate::keyspace::{Db, Entry, Millis};
use crate::modules::json;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum KeyType {
    Hash,
    Json,
}

impl KeyType {
    pub fn name(self) -> &'static str {
        match self {
            Self::Hash => "HASH",
            Self::Json => "JSON",
        }
    }

    pub fn named(name: &[u8]) -> Option<Self> {
        let mut all = [Self::Hash, Self::Json].into_iter();
        all.find(|it| name.eq_ignore_ascii_case(it.name().as_bytes()))
    }
}

/// Where a value lies in a key: the name of a hash's field, or a JSON path.
pub struct Path {
    text: Box<[u8]>,
    /// `None` for a hash, and for a text that is no path and so matches nothing.
    json: Option<json::Path>,
}

impl Path {
    pub fn new(text: &[u8], key_type: KeyType) -> Self {
        let json = str::from_utf8(text)
            .ok()
            .filter(|_| key_type == KeyType::Json);
        // Unlike the JSON commands, an index takes `$name` for `$.name`.
        let json = json.map(|text| match text.strip_prefix('$') {
            Some(name) if name.starts_with(char::is_alphabetic) => Cow::Owned(format!("$.{name}")),
            _ => text.into(),
        });
        Self {
            text: text.into(),
            json: json.and_then(|text| json::PathText(&text).compile().ok()),
        }
    }

    #[inline]
    pub fn text(&self) -> &[u8] {
        &self.text
    }

    pub fn may_match_several(&self) -> bool {
        self.json.as_ref().is_some_and(|path| !path.is_static())
    }

    /// Whether the text is no JSON path, although it should be one.
    pub fn is_invalid_for(&self, key_type: KeyType) -> bool {
        key_type == KeyType::Json && self.json.is_none()
    }

    /// What the path matches in a JSON document. One that takes too much work matches nothing.
    pub fn select<'a>(&'a self, root: json::Value<'a>) -> SmallVec<[json::Value<'a>; 8]> {
        let path = self.json.as_ref();
        let matches = path.and_then(|it| it.select(root, &mut { json::Budget::REQUEST }).ok());
        matches.unwrap_or_default()
    }
}

/// How a query wants what a JSON path matches.
#[derive(Clone, Copy)]
pub struct Presentation {
    /// From dialect 3 on, a reply has all the matches, and not just the first.
    pub has_all_matches: bool,
    pub format: Format,
}

impl Presentation {
    pub const FIRST_MATCH: Self = Self {
        has_all_matches: false,
        format: Format::String,
    };
}

#[derive(Clone, Copy)]
pub enum Source<'a> {
    /// With the time by which its fields have expired.
    Hash(&'a Hash, Millis),
    Json(json::Value<'a>),
}

impl<'a> Source<'a> {
    /// The entry, if it has the type.
    #[inline]
    pub fn of(entry: &'a Entry, db: &Db, key_type: KeyType) -> Option<Self> {
        Some(match key_type {
            KeyType::Hash => Self::Hash(Hash::view(entry).ok()?, db.now()),
            KeyType::Json => Self::Json(Boxed::<json::Node>::view(entry).ok()?.value()),
        })
    }

    /// The value at `path`, for a reply or an expression. In a NUMERIC field it is a number.
    #[inline]
    pub fn value(self, path: &Path, is_numeric: bool, how: Presentation) -> Option<Value> {
        match self {
            Self::Hash(hash, now) => Some(match hash.get_live(path.text(), now)?.value {
                Element::Int(integer) if is_numeric => Value::Number(integer as f64),
                element => {
                    let text = element.text();
                    let number = is_numeric.then(|| parse_number(&text)).flatten();
                    number.map_or_else(|| Value::string(&text), Value::Number)
                }
            }),
            Self::Json(root) => present(&path.select(root), how),
        }
    }

    /// The string or number at `path`, as text.
    pub fn text(self, path: &'a Path) -> Option<Cow<'a, [u8]>> {
        match self {
            Self::Hash(hash, now) => Some(text_of(hash.get_live(path.text(), now)?.value)),
            Self::Json(root) => {
                let value = *path.select(root).first()?;
                value.string().or(value.number().map(|_| value.text()))
            }
        }
    }
}

#[inline]
pub fn text_of(element: Element<'_>) -> Cow<'_, [u8]> {
    match element {
        Element::Bytes(bytes) => bytes.into(),
        Element::Int(_) => element.text().to_vec().into(),
    }
}

/// The value of a JSON path's matches, unless there is none.
pub fn present(matches: &[json::Value], how: Presentation) -> Option<Value> {
    let &first = matches.first()?;
    if !how.has_all_matches {
        return Some(scalar(first));
    }
    let all = match how.format {
        Format::Expand => Value::Array(matches.iter().copied().map(expanded).collect()),
        Format::String => {
            let texts: Vec<_> = matches.iter().map(|it| it.text()).collect();
            Value::string(&[b"[", &texts.join(&b',')[..], b"]"].concat())
        }
    };
    let first = match first.kind() {
        json::Kind::Array => first.elements_from(0).next().map_or(Value::Null, scalar),
        _ => scalar(first),
    };
    Some(Value::matches(first, all))
}

/// An array or an object becomes its text.
fn scalar(value: json::Value) -> Value {
    match (value.kind(), value.number()) {
        (_, Some(number)) => number.as_f64().into(),
        (json::Kind::Null, _) => Value::Null,
        (json::Kind::Boolean, _) => value.is_true().into(),
        _ => Value::string(&value.string().unwrap_or_else(|| value.text())),
    }
}

fn expanded(value: json::Value) -> Value {
    match value.kind() {
        json::Kind::Array => Value::Array(value.elements_from(0).map(expanded).collect()),
        json::Kind::Object => {
            let member = |(name, it)| (Value::string(&json::unescape(name)), expanded(it));
            Value::Map(value.members().map(member).collect())
        }
        _ => scalar(value),
    }
}
