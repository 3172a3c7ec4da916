//! An owned value: text while it is small, and a tree once it is big.

use std::slice;

use foldhash::fast::RandomState;
use indexmap::IndexMap;

use super::array::Array;
use super::text::{Items, Text, inside};
use super::value::{Kind, Step, Value};

/// The longest array or object that is kept as text, and so the most that one step of a path scans.
const MAX_TEXT_BYTES: usize = 2048;

/// Members in the order that they were added, by their escaped names.
pub type Object = IndexMap<Text, Node, RandomState>;

#[derive(Clone)]
pub enum Node {
    Text(Text),
    Array(Box<Array>),
    Object(Box<Object>),
}

impl Node {
    /// Stores canonical text.
    pub fn new(text: &[u8]) -> Self {
        if text.len() > MAX_TEXT_BYTES {
            Self::tree(text)
        } else {
            Self::Text(Text::new(text))
        }
    }

    /// Stores an array or an object as a tree, however small it is.
    fn tree(text: &[u8]) -> Self {
        let value = Value::Text(text);
        match value.kind() {
            Kind::Array => Self::Array(Box::new(Array::new(Items(inside(text))))),
            Kind::Object => {
                let members = value
                    .members()
                    .map(|(name, it)| (Text::new(name), Self::new(&it.text())));
                let mut object: Object = members.collect();
                object.shrink_to_fit();
                Self::Object(Box::new(object))
            }
            _ => Self::Text(Text::new(text)),
        }
    }

    #[inline]
    pub fn value(&self) -> Value<'_> {
        match self {
            Self::Text(text) => Value::Text(text),
            Self::Array(array) => Value::Array(array),
            Self::Object(object) => Value::Object(object),
        }
    }

    /// Calls `change` on the value that `steps` lead to. Returns `None` if there is no such value.
    pub fn edit<T>(&mut self, steps: &[Step], change: impl FnOnce(&mut Self) -> T) -> Option<T> {
        let mut change = Some(change);
        let mut result = None;
        self.visit(steps, &mut |node| {
            result = change.take().map(|change| change(node))
        });
        result
    }

    fn visit(&mut self, steps: &[Step], change: &mut dyn FnMut(&mut Self)) {
        match (&mut *self, steps) {
            (_, []) => {
                change(self);
                self.pack();
            }
            (Self::Array(array), [Step::Index(index), rest @ ..]) => {
                array.edit(*index, |element| element.visit(rest, change));
            }
            (Self::Object(object), [Step::Name(name), rest @ ..]) => {
                if let Some(member) = object.get_mut(name) {
                    member.visit(rest, change);
                }
            }
            (Self::Text(text), _) => {
                let found = steps.iter().try_fold(Value::Text(text), Value::child);
                let Some(Value::Text(old)) = found else {
                    return;
                };
                let start = old.as_ptr().addr() - text.as_ptr().addr();
                let range = start..start + old.len();
                let mut part = Self::new(old);
                change(&mut part);
                text.splice(range, &part.value().text());
                if text.len() > MAX_TEXT_BYTES {
                    *self = Self::tree(text);
                }
            }
            _ => {}
        }
    }

    /// Turns a tree back into text, if it is small enough.
    fn pack(&mut self) {
        let fits = match self {
            Self::Text(_) => return,
            Self::Array(array) => fit_as_text(array.runs().map(|run| (",".len(), run))),
            Self::Object(object) => fit_as_text(
                object
                    .iter()
                    .map(|(name, it)| (name.len() + r#""":,"#.len(), it)),
            ),
        };
        if fits {
            *self = Self::Text(Text::new(&self.value().text()));
        }
    }

    /// Opens an array for editing. Call it within [`edit`](Self::edit), which packs it again.
    pub fn as_array(&mut self) -> Option<&mut Array> {
        self.unpack(Kind::Array);
        match self {
            Self::Array(array) => Some(array),
            _ => None,
        }
    }

    /// Opens an object for editing. Call it within [`edit`](Self::edit), which packs it again.
    pub fn as_object(&mut self) -> Option<&mut Object> {
        self.unpack(Kind::Object);
        match self {
            Self::Object(object) => Some(object),
            _ => None,
        }
    }

    fn unpack(&mut self, kind: Kind) {
        if let Self::Text(text) = self
            && Value::Text(text).kind() == kind
        {
            *self = Self::tree(text);
        }
    }

    /// Removes a child. As in RedisJSON, an object's last member takes the place of a removed one.
    pub fn remove(&mut self, step: &Step) {
        match step {
            Step::Name(name) => _ = self.as_object().map(|it| it.swap_remove(name)),
            Step::Index(index) => _ = self.as_array().map(|it| it.splice(*index..index + 1, &[])),
        }
    }

    /// Applies a merge patch, as RFC 7396 defines it.
    pub fn merge(&mut self, patch: Value) {
        if patch.kind() != Kind::Object {
            *self = Self::new(&patch.text());
            return;
        }
        if self.value().kind() != Kind::Object {
            *self = Self::new(b"{}");
        }
        for (name, change) in patch.members() {
            let name = Text::new(name);
            if change.kind() == Kind::Null {
                self.remove(&Step::Name(name));
            } else if let Some(object) = self.as_object() {
                object.entry(name.clone()).or_insert(Self::new(b"null"));
                self.visit(slice::from_ref(&Step::Name(name)), &mut |it| {
                    it.merge(change)
                });
            }
        }
    }

    /// The memory that the node owns, beyond its own size.
    pub fn owned_bytes(&self) -> usize {
        match self {
            Self::Text(text) => text.heap_bytes(),
            _ => self.value().memory_bytes(),
        }
    }

    /// Roughly how many allocations the node has. Only the first children of a big one are looked at.
    pub fn allocation_count(&self) -> usize {
        const SAMPLES: usize = 64;
        fn count<'a>(children: impl ExactSizeIterator<Item = &'a Node>) -> usize {
            let mut total = children.len();
            for child in children {
                if total > SAMPLES {
                    break;
                }
                total += child.allocation_count();
            }
            total
        }
        match self {
            Self::Text(text) => 1 + (text.len() >> 20),
            Self::Array(array) => count(array.runs()),
            Self::Object(object) => count(object.values()),
        }
    }
}

/// Whether a container is short enough to be text. Each part comes with the length of its punctuation.
fn fit_as_text<'a>(mut parts: impl Iterator<Item = (usize, &'a Node)>) -> bool {
    let mut len = 1;
    parts.all(|(punctuation, node)| {
        let Node::Text(text) = node else {
            return false;
        };
        len += punctuation + text.len();
        len <= MAX_TEXT_BYTES
    })
}
