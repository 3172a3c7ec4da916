//! A view of a value, which hides whether it is stored as text or as a tree.

use std::borrow::Cow;
use std::iter::Enumerate;

use super::array::{Array, Elements};
use super::node::{Node, Object};
use super::number::Number;
use super::text::{Pairs, Text, find_member, inside, unescape};

#[derive(Clone, Copy)]
pub enum Value<'a> {
    /// The canonical text of a value of any kind.
    Text(&'a [u8]),
    Array(&'a Array),
    Object(&'a Object),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Null,
    Boolean,
    Number,
    String,
    Array,
    Object,
}

/// How a child is reached from its parent. A name is in its escaped form.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Step<Name = Text> {
    Name(Name),
    Index(usize),
}

impl<'a> Value<'a> {
    #[inline]
    pub fn kind(self) -> Kind {
        match self {
            Self::Array(_) | Self::Text([b'[', ..]) => Kind::Array,
            Self::Object(_) | Self::Text([b'{', ..]) => Kind::Object,
            Self::Text([b'"', ..]) => Kind::String,
            Self::Text([b't' | b'f', ..]) => Kind::Boolean,
            Self::Text([b'n', ..]) => Kind::Null,
            Self::Text(_) => Kind::Number,
        }
    }

    pub fn is_container(self) -> bool {
        matches!(self.kind(), Kind::Array | Kind::Object)
    }

    /// The name that JSON.TYPE gives.
    pub fn type_name(self) -> &'static str {
        match self.kind() {
            Kind::Null => "null",
            Kind::Boolean => "boolean",
            Kind::Number if matches!(self.number(), Some(Number::Float(_))) => "number",
            Kind::Number => "integer",
            Kind::String => "string",
            Kind::Array => "array",
            Kind::Object => "object",
        }
    }

    pub fn is_true(self) -> bool {
        matches!(self, Self::Text(b"true"))
    }

    pub fn number(self) -> Option<Number> {
        match self {
            Self::Text(text @ [b'-' | b'0'..=b'9', ..]) => Number::parse(text),
            _ => None,
        }
    }

    pub fn string(self) -> Option<Cow<'a, [u8]>> {
        match self {
            Self::Text(text @ [b'"', ..]) => Some(unescape(inside(text))),
            _ => None,
        }
    }

    /// The number of a string's bytes, an array's elements or an object's members. Otherwise 0.
    pub fn len(self) -> usize {
        match self {
            Self::Array(array) => array.len(),
            Self::Object(object) => object.len(),
            Self::Text(text @ [b'"', ..]) => unescape(inside(text)).len(),
            Self::Text(_) => self.children().count(),
        }
    }

    /// An array's elements from the index `start` on. Anything else has none.
    #[inline]
    pub fn elements_from(self, start: usize) -> Elements<'a> {
        match self {
            Self::Array(array) => array.elements_from(start),
            Self::Text(text @ [b'[', ..]) => Elements::of_text(inside(text), start),
            _ => Elements::default(),
        }
    }

    /// An object's names and values. Anything else has none.
    #[inline]
    pub fn members(self) -> Members<'a> {
        match self {
            Self::Object(object) => Members::Tree(object.iter()),
            Self::Text(text @ [b'{', ..]) => Members::Text(Pairs::new(inside(text))),
            _ => Members::Text(Pairs::new(&[])),
        }
    }

    #[inline]
    pub fn children(self) -> Children<'a> {
        match self.kind() {
            Kind::Array => Children::Elements(self.elements_from(0).enumerate()),
            _ => Children::Members(self.members()),
        }
    }

    #[inline]
    pub fn member(self, name: &[u8]) -> Option<Self> {
        match self {
            Self::Object(object) => object.get(name).map(Node::value),
            Self::Text(text @ [b'{', ..]) => find_member(inside(text), name).map(Self::Text),
            _ => None,
        }
    }

    pub fn child(self, step: &Step) -> Option<Self> {
        match step {
            Step::Name(name) => self.member(name),
            Step::Index(index) => self.elements_from(*index).next(),
        }
    }

    /// Whether two values are the same, apart from the order of their members.
    pub fn equals(self, other: Value) -> bool {
        match (self.kind(), other.kind()) {
            (Kind::Array, Kind::Array) => {
                let mut pairs = self.elements_from(0).zip(other.elements_from(0));
                self.len() == other.len() && pairs.all(|(left, right)| left.equals(right))
            }
            (Kind::Object, Kind::Object) => {
                let is_shared = |(name, left): (&[u8], Value)| {
                    other.member(name).is_some_and(|right| left.equals(right))
                };
                self.len() == other.len() && self.members().all(is_shared)
            }
            (Kind::Number, Kind::Number) => self.number() == other.number(),
            _ => matches!((self, other), (Value::Text(left), Value::Text(right)) if left == right),
        }
    }

    /// Appends the canonical text.
    pub fn write(self, out: &mut Vec<u8>) {
        match self {
            Self::Text(text) => out.extend_from_slice(text),
            Self::Array(array) => array.write(out),
            Self::Object(object) => {
                out.push(b'{');
                for (name, node) in object {
                    out.push(b'"');
                    out.extend_from_slice(name);
                    out.extend_from_slice(b"\":");
                    node.value().write(out);
                    out.push(b',');
                }
                close(out, b'}');
            }
        }
    }

    #[inline]
    pub fn text(self) -> Cow<'a, [u8]> {
        if let Self::Text(text) = self {
            return text.into();
        }
        let mut out = Vec::new();
        self.write(&mut out);
        out.into()
    }

    /// The memory that the value takes, which is also a rough measure of the work of reading it.
    pub fn memory_bytes(self) -> usize {
        match self {
            Self::Text(text) => text.len(),
            Self::Array(array) => size_of::<Array>() + array.heap_bytes(),
            Self::Object(object) => {
                // Each slot also has a hash, and an index in the hash table.
                let slots = object.capacity() * size_of::<(Text, Node, usize, usize)>();
                let members = object
                    .iter()
                    .map(|(name, node)| name.heap_bytes() + node.owned_bytes());
                size_of::<Object>() + slots + members.sum::<usize>()
            }
        }
    }
}

/// Ends an array or an object, each of whose children was written with a comma after it.
pub fn close(out: &mut Vec<u8>, bracket: u8) {
    out.pop_if(|last| *last == b',');
    out.push(bracket);
}

pub enum Members<'a> {
    Text(Pairs<'a>),
    Tree(indexmap::map::Iter<'a, Text, Node>),
}

impl<'a> Iterator for Members<'a> {
    type Item = (&'a [u8], Value<'a>);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        match self {
            Self::Text(pairs) => pairs.next().map(|(name, text)| (name, Value::Text(text))),
            Self::Tree(members) => members.next().map(|(name, node)| (&**name, node.value())),
        }
    }
}

pub enum Children<'a> {
    Elements(Enumerate<Elements<'a>>),
    Members(Members<'a>),
}

impl<'a> Iterator for Children<'a> {
    type Item = (Step<&'a [u8]>, Value<'a>);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        match self {
            Self::Elements(all) => all.next().map(|(index, it)| (Step::Index(index), it)),
            Self::Members(all) => all.next().map(|(name, it)| (Step::Name(name), it)),
        }
    }
}
