//! The commands that put, merge and remove whole values.

use std::cmp::Ordering;

use super::request::{
    Document, Growth, NO_KEY, budget, json, next_path, not_json, required, rules,
};
use crate::command::Keyword;
use crate::command::prelude::*;
use crate::modules::json::node::Node;
use crate::modules::json::parse::{Parsed, Rules};
use crate::modules::json::path::{Budget, Location, Path, PathText};
use crate::modules::json::precision::Precision;
use crate::modules::json::text::{Text, unescape};
use crate::modules::json::value::{Kind, Step, Value};

#[derive(Clone, Copy, PartialEq)]
enum Condition {
    Always,
    IfMissing,
    IfPresent,
}

/// Where a value is to go. It is worked out before anything changes, so an error changes nothing.
enum Target {
    Nowhere,
    Root,
    Existing(Vec<Location>),
    /// A new member, by this name, of the object at this location.
    Member(Location, Text),
}

fn locations(
    path: &Path,
    root: Value,
    budget: &mut Budget,
    accepts: fn(Value) -> bool,
) -> Outcome<Vec<Location>> {
    let mut all = Vec::new();
    path.locate(root, budget, |value, location| {
        if accepts(value) {
            all.push(location);
        }
    })?;
    Ok(all)
}

impl Target {
    fn find(call: &mut Call, key: &[u8], path: PathText, condition: Condition) -> Outcome<Self> {
        let document = call.db.find::<Document>(key).map_err(not_json)?;
        let root = match (document, condition) {
            (None, Condition::IfPresent) => return Ok(Self::Nowhere),
            (Some(_), Condition::IfMissing) if path.is_root() => return Ok(Self::Nowhere),
            _ if path.is_root() => return Ok(Self::Root),
            (None, _) => return Err(Error::Other("new objects must be created at the root")),
            (Some(document), _) => document.value(),
        };
        let budget = &mut budget(call.origin);
        let mut path = path.compile()?;
        let existing = locations(&path, root, budget, |_| true)?;
        match condition {
            Condition::IfPresent if existing.is_empty() => return Ok(Self::Nowhere),
            Condition::Always | Condition::IfPresent if !existing.is_empty() => {
                return Ok(Self::Existing(existing));
            }
            _ if !path.is_static() => return Err(Error::Coded("Err wrong static path")),
            _ if !existing.is_empty() => return Ok(Self::Nowhere),
            _ => {}
        }
        let name = path
            .pop_name()
            .ok_or(Error::Other("array index out of range"))?;
        let mut parents = locations(&path, root, budget, |it| it.kind() == Kind::Object)?;
        Ok(parents
            .pop()
            .map_or(Self::Nowhere, |parent| Self::Member(parent, name)))
    }

    /// Checks that writing `value` here keeps within the limits.
    fn check(&self, value: &Parsed) -> Outcome {
        let mut growth = Growth::of(value);
        match self {
            Self::Nowhere | Self::Root => Ok(()),
            Self::Existing(locations) => growth.check(locations),
            Self::Member(parent, _) => {
                growth.depth += 1;
                growth.check([parent])
            }
        }
    }

    /// Calls `update` on each value that exists, or adds `value`. Returns whether anything changed.
    fn write(
        self,
        call: &mut Call,
        key: &[u8],
        value: &Parsed,
        update: Update,
        event: Event,
    ) -> Outcome<bool> {
        let Some(mut document) = call.db.edit::<Document>(key)? else {
            let is_root = matches!(self, Self::Root);
            if is_root {
                call.db
                    .put(Document::entry(key, Node::new(&value.text)))
                    .changed(event);
            }
            return Ok(is_root);
        };
        let mut update_at =
            |steps: &[Step]| document.edit(steps, |node| update(node, value)).is_some();
        let has_changed = match self {
            Self::Nowhere => false,
            Self::Root => update_at(&[]),
            Self::Existing(locations) => locations.iter().filter(|it| update_at(it)).count() > 0,
            Self::Member(parent, name) => {
                let add =
                    |node: &mut Node| Some(node.as_object()?.insert(name, Node::new(&value.text)));
                document.edit(&parent, add).flatten().is_some()
            }
        };
        document.changed_by(has_changed.into(), event);
        Ok(has_changed)
    }
}

type Update = fn(&mut Node, &Parsed);

fn replace(node: &mut Node, value: &Parsed) {
    *node = Node::new(&value.text);
}

/// Reads the word after FORMAT, which names how the value is written.
fn check_input_format(args: &mut Args) -> Outcome {
    match required(args)? {
        b"JSON" | b"STRING" => Ok(()),
        _ => Err(Error::Other("wrong format")),
    }
}

fn ok_or_null(call: &mut Call, is_done: bool) {
    if is_done {
        call.reply.ok()
    } else {
        call.reply.null()
    }
}

pub fn set(call: &mut Call) -> Outcome {
    let args = &mut call.args;
    let key = args.next_bytes()?;
    let path = next_path(args)?;
    let text = args.next_bytes()?;
    let mut rules = rules(call.origin);
    let mut condition = Condition::Always;
    while let Some(option) = args.optional() {
        match &*Keyword::new(option) {
            b"NX" if condition == Condition::Always => condition = Condition::IfMissing,
            b"XX" if condition == Condition::Always => condition = Condition::IfPresent,
            b"FORMAT" => check_input_format(args)?,
            b"FPHA" => {
                let precision = Precision::named(required(args)?);
                rules.precision = Some(precision.ok_or(Error::Other("invalid FPHA type"))?);
            }
            _ => return Err(Error::Syntax),
        }
    }
    let value = checked_json(call, key, text, rules)?;
    let target = Target::find(call, key, path, condition)?;
    target.check(&value)?;
    let is_done = target.write(call, key, &value, replace, Event::Module(&"json.set"))?;
    ok_or_null(call, is_done);
    Ok(())
}

/// Parses the value for `key`. If the key is also of the wrong type, that is the error given.
fn checked_json(call: &mut Call, key: &[u8], text: &[u8], rules: Rules) -> Outcome<Parsed> {
    json(text, rules).or_else(|error| {
        call.db.find::<Document>(key).map_err(not_json)?;
        Err(error)
    })
}

pub fn mset(call: &mut Call) -> Outcome {
    if !call.args.remaining().is_multiple_of(3) {
        return Err(call.args.wrong_arity());
    }
    let mut writes = Vec::new();
    while let Some(key) = call.args.optional() {
        let path = next_path(&mut call.args)?;
        let target = Target::find(call, key, path, Condition::Always)?;
        let value = json(call.args.next_bytes()?, rules(call.origin))?;
        target.check(&value)?;
        writes.push((key, target, value));
    }
    for (key, target, value) in writes {
        target.write(call, key, &value, replace, Event::Module(&"json.mset"))?;
    }
    call.reply.ok();
    Ok(())
}

pub fn merge(call: &mut Call) -> Outcome {
    let args = &mut call.args;
    let key = args.next_bytes()?;
    let path = next_path(args)?;
    let text = args.next_bytes()?;
    while args.eat("FORMAT") {
        check_input_format(args)?;
    }
    args.finish()?;
    let patch = checked_json(call, key, text, rules(call.origin))?;
    let target = Target::find(call, key, path, Condition::Always)?;
    target.check(&patch)?;
    let update: Update = |node, patch| node.merge(patch.value());
    let is_done = target.write(call, key, &patch, update, Event::Module(&"json.merge"))?;
    ok_or_null(call, is_done);
    Ok(())
}

/// Leaves out the locations that repeat another, or lie within another. The rest are put in an order
/// in which removing one does not move those after it.
fn outermost(mut locations: Vec<Location>) -> Vec<Location> {
    let compare = |pair: (&Step, &Step)| match pair {
        (Step::Index(left), Step::Index(right)) => right.cmp(left),
        (Step::Name(left), Step::Name(right)) => unescape(left).cmp(&unescape(right)),
        _ => unreachable!("the first steps that differ have the same parent"),
    };
    locations.sort_by(|left, right| {
        let mut orders = left.iter().zip(right).map(compare);
        orders
            .find(|&it| it != Ordering::Equal)
            .unwrap_or(left.len().cmp(&right.len()))
    });
    locations.dedup_by(|later, earlier| later.starts_with(earlier));
    locations
}

pub fn del(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let path = next_path(&mut call.args)?;
    let Some(mut document) = call.db.edit::<Document>(key).map_err(not_json)? else {
        call.reply.integer(0);
        return Ok(());
    };
    let budget = &mut budget(call.origin);
    let mut doomed = outermost(locations(
        &path.compile()?,
        document.value(),
        budget,
        |_| true,
    )?);
    // A filter can match a document that is a scalar, but only the root's own path deletes a key.
    doomed.retain(|location| !location.is_empty() || path.is_root());
    call.reply.integer(doomed.len());
    for location in &doomed {
        let Some((last, parent)) = location.split_last() else {
            drop(document);
            call.db.delete_as(key, Event::Module(&"json.del"));
            return Ok(());
        };
        document.edit(parent, |node| node.remove(last));
    }
    document.changed_by(doomed.len(), Event::Module(&"json.del"));
    Ok(())
}

pub fn clear(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let path = next_path(&mut call.args)?;
    let mut document = call
        .db
        .edit::<Document>(key)
        .map_err(not_json)?
        .ok_or(NO_KEY)?;
    let has_contents = |value: Value| match value.number() {
        Some(number) => number.as_f64() != 0.0,
        None => value.children().next().is_some(),
    };
    let budget = &mut budget(call.origin);
    let full = outermost(locations(
        &path.compile()?,
        document.value(),
        budget,
        has_contents,
    )?);
    for location in &full {
        document.edit(location, |node| {
            *node = Node::new(match node.value().kind() {
                Kind::Array => b"[]",
                Kind::Object => b"{}",
                _ => b"0",
            });
        });
    }
    document.changed_by(full.len(), Event::Module(&"json.clear"));
    call.reply.integer(full.len());
    Ok(())
}
