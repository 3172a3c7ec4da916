//! The five ways to print a reply.

use std::fmt::Write;

use crate::resp::{Aggregate, Value};
use crate::text::quote;

#[derive(Clone, Copy, PartialEq)]
pub enum Style {
    /// The style for people. No byte that the server chose reaches the terminal as a control
    /// character.
    Formatted,
    Raw,
    Csv,
    Json,
    QuotedJson,
}

pub struct Printer {
    pub style: Style,
    pub between_items: String,
    pub after_reply: String,
    pub shows_pushes: bool,
}

impl Printer {
    pub fn render(&self, reply: &Value) -> Vec<u8> {
        let text = match self.style {
            Style::Raw => return [self.raw(reply), self.after_reply.clone().into()].concat(),
            Style::Formatted => invalidation(reply)
                .unwrap_or_else(|| formatted(reply, 0))
                .into(),
            Style::Csv => csv(reply).into(),
            Style::Json => json(reply, json_string),
            Style::QuotedJson => json(reply, quoted_json_string),
        };
        [text, b"\n".into()].concat()
    }

    /// Renders a reply that is a page of text, such as INFO's, without quoting it in any style.
    pub fn render_page(&self, reply: &Value) -> Vec<u8> {
        match self.style {
            Style::Formatted => printable_page(&self.raw(reply)).into(),
            _ => self.raw(reply),
        }
    }

    fn raw(&self, reply: &Value) -> Vec<u8> {
        let parts: Vec<_> = match reply {
            Value::Error(text) => return [text, &b"\n"[..]].concat(),
            Value::Boolean(value) => return format!("({value})").into(),
            Value::Aggregate(Aggregate::Map, _) => reply
                .pairs()
                .map(|(key, value)| [self.raw(key), self.raw(value)].join(&b' '))
                .collect(),
            Value::Aggregate(_, items) => items.iter().map(|item| self.raw(item)).collect(),
            _ => return literal(reply).map_or_else(|| reply.bytes().to_vec(), String::into_bytes),
        };
        parts.join(self.between_items.as_bytes())
    }
}

/// Makes bytes safe to print on one line, by escaping control characters and invalid UTF-8.
pub fn printable(bytes: impl AsRef<[u8]>) -> String {
    let mut text = String::new();
    let spell = |text: &mut String, bytes: &[u8]| {
        for byte in bytes {
            _ = write!(text, "\\x{byte:02x}");
        }
    };
    for chunk in bytes.as_ref().utf8_chunks() {
        for letter in chunk.valid().chars() {
            match letter.is_control() && letter != '\t' {
                true => spell(&mut text, letter.encode_utf8(&mut [0; 4]).as_bytes()),
                false => text.push(letter),
            }
        }
        spell(&mut text, chunk.invalid());
    }
    text
}

/// Like [`printable`], but keeps line ends.
fn printable_page(bytes: &[u8]) -> String {
    let lines = bytes
        .split_inclusive(|&byte| byte == b'\n')
        .map(|line| match line {
            [text @ .., b'\r', b'\n'] => printable(text) + "\r\n",
            [text @ .., b'\n'] => printable(text) + "\n",
            text => printable(text),
        });
    lines.collect()
}

/// The text of a number or a boolean, or `None` for any other reply.
fn literal(reply: &Value) -> Option<String> {
    match reply {
        Value::Integer(number) => Some(number.to_string()),
        Value::Double(digits) | Value::BigNumber(digits) => Some(printable(digits)),
        Value::Boolean(value) => Some(value.to_string()),
        _ => None,
    }
}

fn invalidation(reply: &Value) -> Option<String> {
    let [name, Value::Aggregate(_, keys)] = reply.items() else {
        return None;
    };
    let keys: Vec<_> = keys
        .iter()
        .map(|key| format!("'{}'", printable(key.bytes())))
        .collect();
    (reply.is_push() && name.bytes() == b"invalidate")
        .then(|| format!("-> invalidate: {}", keys.join(", ")))
}

/// Renders a reply in the formatted style. Lines after the first are indented by `indent`.
fn formatted(reply: &Value, indent: usize) -> String {
    match reply {
        Value::Null => "(nil)".into(),
        Value::Status(text) => printable(text),
        Value::Error(text) => format!("(error) {}", printable(text)),
        Value::Integer(number) => format!("(integer) {number}"),
        Value::Double(digits) => format!("(double) {}", printable(digits)),
        Value::BigNumber(digits) => format!("(big number) {}", printable(digits)),
        Value::Boolean(value) => format!("({value})"),
        Value::Bulk(bytes) => quote(bytes),
        Value::Verbatim(text) => printable_page(text),
        Value::Aggregate(kind, items) => numbered(*kind, items, indent),
    }
}

fn numbered(kind: Aggregate, items: &[Value], indent: usize) -> String {
    let (name, mark, items_per_entry) = match kind {
        Aggregate::Array => ("array", ')', 1),
        Aggregate::Push => ("push", ')', 1),
        Aggregate::Set => ("set", '~', 1),
        Aggregate::Map => ("hash", '#', 2),
    };
    if items.is_empty() {
        return format!("(empty {name})");
    }
    let entries = items.chunks(items_per_entry);
    let width = entries.len().to_string().len();
    let inner = indent + width + 2;
    let lines = entries.zip(1..).map(|(entry, number): (_, usize)| {
        let parts: Vec<_> = entry.iter().map(|item| formatted(item, inner)).collect();
        // A map's value starts on a line of its own if it needs several.
        let is_tall = matches!(entry, [_, Value::Aggregate(..)]) && parts[1].contains('\n');
        let arrow = if is_tall {
            format!(" => \n{:inner$}", "")
        } else {
            " => ".into()
        };
        format!("{number:width$}{mark} {}", parts.join(&arrow))
    });
    lines.collect::<Vec<_>>().join(&format!("\n{:indent$}", ""))
}

fn csv(reply: &Value) -> String {
    match reply {
        Value::Null => "NULL".into(),
        Value::Error(text) => format!("ERROR,{}", quote(text)),
        Value::Aggregate(_, items) => items.iter().map(csv).collect::<Vec<_>>().join(","),
        _ => literal(reply).unwrap_or_else(|| quote(reply.bytes())),
    }
}

fn json(reply: &Value, string: fn(&[u8]) -> Vec<u8>) -> Vec<u8> {
    let enclosed =
        |open, parts: Vec<Vec<u8>>, close| [vec![open], parts.join(&b','), vec![close]].concat();
    let member = |(key, value): (&Value, &Value)| {
        let key = match key {
            // JSON keys must be strings. An aggregate key is rendered as CSV, since JSON within
            // JSON would double its escapes at each level.
            Value::Aggregate(..) => string(csv(key).as_bytes()),
            Value::Null => string(b"null"),
            _ => string(literal(key).as_ref().map_or(key.bytes(), String::as_bytes)),
        };
        [key, json(value, string)].join(&b':')
    };
    match reply {
        Value::Null => b"null".into(),
        Value::Error(text) => [b"error:".into(), string(text)].concat(),
        Value::Aggregate(Aggregate::Map, _) => {
            enclosed(b'{', reply.pairs().map(member).collect(), b'}')
        }
        Value::Aggregate(_, items) => enclosed(
            b'[',
            items.iter().map(|item| json(item, string)).collect(),
            b']',
        ),
        _ => literal(reply).map_or_else(|| string(reply.bytes()), String::into_bytes),
    }
}

fn json_string(bytes: &[u8]) -> Vec<u8> {
    let mut text = vec![b'"'];
    for &byte in bytes {
        match byte {
            b'"' | b'\\' => text.extend([b'\\', byte]),
            b'\n' | b'\r' | b'\t' => text.extend(byte.escape_ascii()),
            0x08 => text.extend(b"\\b"),
            0x0c => text.extend(b"\\f"),
            ..0x20 => text.extend(format!("\\u{byte:04x}").bytes()),
            _ => text.push(byte),
        }
    }
    text.push(b'"');
    text
}

fn quoted_json_string(bytes: &[u8]) -> Vec<u8> {
    let quoted = quote(bytes);
    json_string(&quoted.as_bytes()[1..quoted.len() - 1])
}
