//! JSON documents, which have a part for each node.
//!
//! A node's path names object members by their names and array elements by their positions, so edits
//! at different paths do not conflict, and an array behaves as a list does. Object members have
//! positions too, which give them the same order at every site.
//!
//! A document is reached only through its type's RDB encoding, which is its text without spaces.

use std::collections::{HashMap, VecDeque};
use std::iter::Peekable;

use super::View;
use crate::keyspace::values::{ModuleTypes, Typed};
use crate::keyspace::{AuxField, Entry};
use crate::sites::codec::{Blob, Codec};
use crate::sites::crdt::{Part, Parts, Position, Segment, Stamp};

pub const TYPE_NAME: &str = "ReJSON-RL";
const TEXT_ENCODING: u16 = 3;
/// No document nests deeper. This bounds the recursion over paths that came from another site.
const MAX_DEPTH: usize = 512;

/// The value of a [`Part::Node`]: its position among its siblings, and its text. For an array or an
/// object, that is the opening bracket alone.
type NodeValue = (Position, Blob);

struct Node<'a> {
    /// In quotes. It is empty unless the node is an object's member.
    name: &'a [u8],
    position: Position,
    text: &'a [u8],
    children: Vec<Node<'a>>,
}

impl<'a> Node<'a> {
    /// Reads a value from the start of a document's own text, which is known to be well-formed.
    fn parse(name: &'a [u8], input: &mut &'a [u8]) -> Self {
        let start = *input;
        let mut children = Vec::new();
        if let opening @ (b"{" | b"[") = next_token(input) {
            while !matches!(input[0], b'}' | b']') {
                let mut name = &[][..];
                if opening == b"{" {
                    name = next_token(input);
                    next_token(input);
                }
                children.push(Self::parse(name, input));
                *input = input.strip_prefix(b",").unwrap_or(input);
            }
            next_token(input);
        }
        Self {
            name,
            position: Position::default(),
            text: &start[..start.len() - input.len()],
            children,
        }
    }

    /// Reads a document, and gives its nodes the `positions` that its layout has.
    fn document(mut text: &'a [u8], positions: &VecDeque<Position>) -> Self {
        let mut root = Self::parse(&[], &mut text);
        root.place(&mut positions.iter());
        root
    }

    fn place<'p>(&mut self, positions: &mut impl Iterator<Item = &'p Position>) {
        for (index, child) in self.children.iter_mut().enumerate() {
            let implied = || Position::nth(index, Stamp::SETTLED);
            child.position = positions.next().cloned().unwrap_or_else(implied);
            child.place(positions);
        }
    }

    fn head(&self) -> &'a [u8] {
        next_token(&mut { self.text })
    }

    fn list_positions(&self, out: &mut VecDeque<Position>) {
        for child in &self.children {
            out.push_back(child.position.clone());
            child.list_positions(out);
        }
    }

    fn list_parts(&self, path: &mut Vec<Segment>, out: &mut Parts) {
        let value: NodeValue = (self.position.clone(), self.head().into());
        out.insert(Part::Node(path.clone()), value.encode().into());
        for child in &self.children {
            path.push(match child.name {
                [] => Segment::Element(child.position.clone()),
                name => Segment::Member(name.into()),
            });
            child.list_parts(path, out);
            path.pop();
        }
    }

    /// Gives the nodes below this one the positions that they had below `old`, or else new ones.
    fn inherit(&mut self, old: Option<&Node>, stamp: Stamp) {
        let old = old.filter(|old| old.head() == self.head());
        let old = old.map_or(&[][..], |old| &old.children);
        let formers = match self.head() {
            b"{" => match_members(old, &self.children),
            _ => match_elements(old, &self.children),
        };
        // Members can change their order. Those that have moved forward need new positions.
        let mut highest = None;
        let kept: Vec<_> = (formers.iter())
            .map(|former| {
                let position = former
                    .map(|it| &it.position)
                    .filter(|&it| Some(it) > highest);
                highest = highest.max(position);
                position
            })
            .collect();
        let mut kept_ahead = kept.iter().flatten().copied().peekable();
        let mut previous = None;
        for (index, child) in self.children.iter_mut().enumerate() {
            child.position = match kept_ahead.next_if(|_| kept[index].is_some()) {
                Some(position) => position.clone(),
                None => Position::between(previous.as_ref(), kept_ahead.peek().copied(), stamp),
            };
            previous = Some(child.position.clone());
            child.inherit(formers[index], stamp);
        }
    }
}

fn next_token<'a>(input: &mut &'a [u8]) -> &'a [u8] {
    let len = match input[0] {
        b'{' | b'}' | b'[' | b']' | b':' => 1,
        b'"' => {
            let mut end = 1;
            while input[end] != b'"' {
                end += if input[end] == b'\\' { 2 } else { 1 };
            }
            end + 1
        }
        _ => (input.iter().position(|byte| b",}]".contains(byte))).unwrap_or(input.len()),
    };
    input.split_off(..len).expect("the token was just measured")
}

/// For each of the `new` members, the old one of the same name.
fn match_members<'o, 't>(old: &'o [Node<'t>], new: &[Node]) -> Vec<Option<&'o Node<'t>>> {
    let by_name: HashMap<_, _> = old.iter().map(|node| (node.name, node)).collect();
    new.iter().map(|it| by_name.get(it.name).copied()).collect()
}

/// For each of the `new` elements, the old one that it was. A command changes elements in place, or
/// inserts some, or removes some, so the lengths tell which to look for.
fn match_elements<'o, 't>(old: &'o [Node<'t>], new: &[Node]) -> Vec<Option<&'o Node<'t>>> {
    if old.len() == new.len() {
        return old.iter().map(Some).collect();
    }
    let has_grown = new.len() > old.len();
    let mut old = old.iter().peekable();
    new.iter()
        .map(|element| match has_grown {
            true => old.next_if(|it| it.text == element.text),
            false => old.find(|it| it.text == element.text),
        })
        .collect()
}

/// The text of the document, if the key holds one.
pub fn text(view: &View) -> Option<Vec<u8>> {
    let Some(Typed::Module(value)) = view.typed() else {
        return None;
    };
    let mut fields = Vec::new();
    if value.name().as_str() == TYPE_NAME {
        value.save(&mut fields);
    }
    match fields.pop()? {
        AuxField::Bytes(text) => Some(text),
        _ => None,
    }
}

pub fn parts(view: &View) -> Parts {
    let mut parts = Parts::new();
    if let Some(text) = text(view) {
        Node::document(&text, &view.layout.positions).list_parts(&mut Vec::new(), &mut parts);
    }
    parts
}

/// Follows an edit that turned the text `old` into `new`. Brings the document's `positions` up to
/// date, and returns its parts before and after.
pub fn follow_edit(
    old: Option<&[u8]>,
    new: Option<&[u8]>,
    positions: &mut VecDeque<Position>,
    stamp: Stamp,
) -> [Parts; 2] {
    let old = old.map(|text| Node::document(text, positions));
    let mut new = new.map(|mut text| Node::parse(&[], &mut text));
    positions.clear();
    if let Some(new) = &mut new {
        new.inherit(old.as_ref(), stamp);
        new.list_positions(positions);
    }
    [old, new].map(|root| {
        let mut parts = Parts::new();
        if let Some(root) = root {
            root.list_parts(&mut Vec::new(), &mut parts);
        }
        parts
    })
}

/// A document's text, and the positions of the nodes below its root.
#[derive(Default)]
struct Built {
    text: Vec<u8>,
    positions: VecDeque<Position>,
}

/// Makes a document of `parts`, and returns it with its positions. A node is left out if its parent
/// is missing, or is not the kind of container that its path calls for.
pub fn build(
    key: &[u8],
    parts: &Parts,
    types: &ModuleTypes,
) -> Option<(Entry, VecDeque<Position>)> {
    let nodes = parts.iter().filter_map(|(part, value)| match part {
        Part::Node(path) if path.len() <= MAX_DEPTH => {
            Some((&path[..], NodeValue::decode(value).ok()?))
        }
        _ => None,
    });
    let mut nodes = nodes.peekable();
    let (root, (_, head)) = nodes.next_if(|(path, _)| path.is_empty())?;
    let Built { text, positions } = build_node(root, &head, &mut nodes);
    let json = types.iter().find(|it| it.name.as_str() == TYPE_NAME)?;
    let entry = (json.load)(key, &mut [AuxField::Bytes(text)].iter(), TEXT_ENCODING).ok()?;
    Some((entry, positions))
}

/// Builds the node at `path`, taking its descendants from `nodes`, where they come next.
fn build_node<'a>(
    path: &[Segment],
    head: &[u8],
    nodes: &mut Peekable<impl Iterator<Item = (&'a [Segment], NodeValue)>>,
) -> Built {
    let mut children = Vec::new();
    while let Some((below, (position, text))) = nodes.next_if(|(it, _)| it.starts_with(path)) {
        let (name, position) = match (&below[path.len()..], head) {
            ([Segment::Member(name)], b"{") => (Some(name), position),
            ([Segment::Element(position)], b"[") => (None, position.clone()),
            _ => continue,
        };
        children.push((position, name, build_node(below, &text, nodes)));
    }
    children.sort_by(|left, right| left.0.cmp(&right.0));

    let mut built = Built::default();
    built.text.extend_from_slice(head);
    for (index, (position, name, child)) in children.into_iter().enumerate() {
        if index > 0 {
            built.text.push(b',');
        }
        if let Some(name) = name {
            built.text.extend_from_slice(name);
            built.text.push(b':');
        }
        built.text.extend(child.text);
        built.positions.push_back(position);
        built.positions.extend(child.positions);
    }
    match head {
        b"{" => built.text.push(b'}'),
        b"[" => built.text.push(b']'),
        _ => {}
    }
    built
}
