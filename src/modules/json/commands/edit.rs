//! The commands that change booleans, numbers, strings and arrays in place.

use std::cmp::Reverse;

use smallvec::SmallVec;

use super::reply::{self, BAD_FORMAT, Format, NEEDS_RESP3};
use super::request::{
    Document, Growth, NO_KEY, budget, json, next_index, next_path, no_path, not_json, operand,
    rules, unexpected, utf8,
};
use crate::command::prelude::*;
use crate::modules::json::node::Node;
use crate::modules::json::number::{Arithmetic, Number};
use crate::modules::json::path::{Location, PathText};
use crate::modules::json::text::inside;
use crate::modules::json::value::{Kind, Value, close};
use crate::resp::Reply;
use crate::text::parse_i64;

/// A change to each value of one kind that a path matches.
struct Change<'a> {
    key: &'a [u8],
    path: PathText<'a>,
    kind: Kind,
    growth: Growth,
    event: Event,
}

/// What became of each match.
struct Results<T> {
    /// Nothing for a match that was left as it was.
    all: SmallVec<[Option<T>; 1]>,
    /// The position of the last match of the right kind, which is what a legacy path reports.
    last: Option<usize>,
}

impl<'a> Change<'a> {
    /// Reads the arguments `key path`.
    fn new(args: &mut Args<'a>, kind: Kind, event: Event) -> Outcome<Self> {
        Ok(Self {
            key: args.next_bytes()?,
            path: next_path(args)?,
            kind,
            growth: Growth::default(),
            event,
        })
    }

    /// Calls `check` on all the values, and only if none fails calls `apply` on each.
    fn run<T>(
        &self,
        call: &mut Call,
        mut check: impl FnMut(Value) -> Outcome,
        mut apply: impl FnMut(&mut Node) -> Option<T>,
    ) -> Outcome<Results<T>> {
        let mut document = call
            .db
            .edit::<Document>(self.key)
            .map_err(not_json)?
            .ok_or(NO_KEY)?;
        let mut all = SmallVec::new();
        let mut places = SmallVec::<[(usize, Location); 1]>::new();
        let mut checked = Ok(());
        let path = self.path.compile()?;
        path.locate(
            document.value(),
            &mut budget(call.origin),
            |value, location| {
                if value.kind() == self.kind && checked.is_ok() {
                    checked = check(value);
                    places.push((all.len(), location));
                }
                all.push(None);
            },
        )?;
        checked?;
        self.growth
            .check(places.iter().map(|(_, location)| location))?;
        let last = places.last().map(|(position, _)| *position);
        // Changing an array moves the arrays within it, so those come first.
        places.sort_by_key(|(_, location)| Reverse(location.len()));
        for (position, location) in &places {
            all[*position] = document.edit(location, &mut apply).flatten();
        }
        document.changed_by(all.iter().flatten().count(), self.event);
        Ok(Results { all, last })
    }

    /// Writes the usual reply. `besides` goes into the error for a legacy path that changed nothing.
    fn answer<T>(
        &self,
        reply: &mut Reply,
        results: &Results<T>,
        besides: &str,
        write: impl Fn(&mut Reply, &T),
    ) -> Outcome {
        let shown = if self.path.is_legacy() {
            let last = results
                .last
                .ok_or_else(|| no_path(&self.path.modern(), besides))?;
            &results.all[last..=last]
        } else {
            reply.array(results.all.len());
            &results.all
        };
        for result in shown {
            match result {
                Some(result) => write(reply, result),
                None => reply.null(),
            }
        }
        Ok(())
    }
}

const NOT_AN_ARRAY: &str = " or not an array";

fn any(_: Value) -> Outcome {
    Ok(())
}

fn write_len(reply: &mut Reply, len: &usize) {
    reply.integer(*len);
}

pub fn toggle(call: &mut Call) -> Outcome {
    let change = Change::new(&mut call.args, Kind::Boolean, Event::Module(&"json.toggle"))?;
    let spell = |flag| if flag { "true" } else { "false" };
    let results = change.run(call, any, |node| {
        let flag = !node.value().is_true();
        *node = Node::new(spell(flag).as_bytes());
        Some(flag)
    })?;
    change.answer(call.reply, &results, " or not a bool", |reply, &flag| {
        if change.path.is_legacy() {
            reply.bulk(spell(flag));
        } else {
            reply.integer(flag);
        }
    })
}

pub fn numincrby(call: &mut Call) -> Outcome {
    calculate(call, Arithmetic::Add, Event::Module(&"json.numincrby"))
}

pub fn nummultby(call: &mut Call) -> Outcome {
    calculate(call, Arithmetic::Multiply, Event::Module(&"json.nummultby"))
}

pub fn numpowby(call: &mut Call) -> Outcome {
    calculate(call, Arithmetic::Power, Event::Module(&"json.numpowby"))
}

fn calculate(call: &mut Call, arithmetic: Arithmetic, event: Event) -> Outcome {
    let change = Change::new(&mut call.args, Kind::Number, event)?;
    let text = utf8(call.args.next_bytes()?)?;
    let right = match parse_i64(text.as_bytes()) {
        Some(integer) => Some(Number::Integer(integer)),
        None => operand(text).ok().and_then(|it| it.value().number()),
    };
    let result_for = |value: Value| arithmetic.apply(value.number()?, right?);
    // A bad operand is an error only if there is a number to apply it to.
    let check = |value: Value| match result_for(value) {
        Some(_) => Ok(()),
        None if right.is_some() => Err(Error::Other("result is not a number")),
        None => operand(text).and(Err(Error::Coded("bad input number"))),
    };
    let results = change.run(call, check, |node| {
        let result = result_for(node.value())?;
        *node = Node::Text(result.text());
        Some(result)
    })?;
    if call.reply.is_resp3() {
        call.reply.array(results.all.len());
        for result in results.all {
            match result {
                Some(number) => reply::number(call.reply, number),
                None => call.reply.null(),
            }
        }
    } else if change.path.is_legacy() {
        let write = |reply: &mut Reply, number: &Number| reply.bulk(&*number.text());
        change.answer(
            call.reply,
            &results,
            " or does not contains a number",
            write,
        )?;
    } else {
        let mut list = Vec::with_capacity(32);
        list.push(b'[');
        for result in results.all {
            list.extend_from_slice(result.map(Number::text).as_deref().unwrap_or(b"null"));
            list.push(b',');
        }
        close(&mut list, b']');
        call.reply.bulk(list);
    }
    Ok(())
}

pub fn strappend(call: &mut Call) -> Outcome {
    let mut change = Change::new(
        &mut call.args,
        Kind::String,
        Event::Module(&"json.strappend"),
    )?;
    let text = match call.args.optional() {
        Some(word) => utf8(word)?,
        None => std::mem::replace(&mut change.path, PathText::DEFAULT).0,
    };
    let suffix = operand(text)
        .ok()
        .filter(|it| it.value().kind() == Kind::String);
    change.growth = suffix.as_ref().map(Growth::of).unwrap_or_default();
    // A bad suffix is an error only if there is a string to add it to.
    let check = |_: Value| match suffix {
        Some(_) => Ok(()),
        None => Err(unexpected("string", &operand(text)?.text)),
    };
    let results = change.run(call, check, |node| {
        if let Node::Text(string) = node {
            let end = string.len() - 1;
            string.splice(end..end, inside(&suffix.as_ref()?.text));
        }
        Some(node.value().len())
    })?;
    change.answer(call.reply, &results, " or not a string", write_len)
}

pub fn arrappend(call: &mut Call) -> Outcome {
    let mut change = Change::new(
        &mut call.args,
        Kind::Array,
        Event::Module(&"json.arrappend"),
    )?;
    let results = insert(call, &mut change, Some)?;
    if change.path.is_legacy() && results.last.is_none() {
        return Err(no_path(change.path.0, NOT_AN_ARRAY));
    }
    change.answer(call.reply, &results, NOT_AN_ARRAY, write_len)
}

pub fn arrinsert(call: &mut Call) -> Outcome {
    let mut change = Change::new(
        &mut call.args,
        Kind::Array,
        Event::Module(&"json.arrinsert"),
    )?;
    let index = next_index(&mut call.args)?;
    let place = |len: usize| {
        usize::try_from(from_start(index, len))
            .ok()
            .filter(|&it| it <= len)
    };
    let results = insert(call, &mut change, place)?;
    change.answer(call.reply, &results, NOT_AN_ARRAY, write_len)
}

/// Inserts the remaining arguments into each array, at the index that `place` gives for its length.
fn insert(
    call: &mut Call,
    change: &mut Change,
    place: impl Fn(usize) -> Option<usize>,
) -> Outcome<Results<usize>> {
    let rules = rules(call.origin);
    let values = call.args.rest().iter().map(|word| json(word, rules));
    let values = values.collect::<Outcome<Vec<_>>>()?;
    let texts: Vec<_> = values.iter().map(|it| &it.text[..]).collect();
    change.growth = Growth {
        bytes: texts.iter().map(|it| it.len()).sum(),
        depth: 1 + values.iter().map(|it| it.depth).max().unwrap_or(0),
    };
    let check = |array: Value| match place(array.len()) {
        Some(_) => Ok(()),
        None => Err(Error::Other("index out of bounds")),
    };
    change.run(call, check, |node| {
        let array = node.as_array()?;
        let index = place(array.len())?;
        array.splice(index..index, &texts);
        Some(array.len())
    })
}

/// Makes a negative index count from the start. It may still be out of range.
fn from_start(index: i64, len: usize) -> i64 {
    if index < 0 { index + len as i64 } else { index }
}

/// The index of the element that is nearest to `index`, or 0 if there is no element.
fn nearest(index: i64, len: usize) -> usize {
    from_start(index, len).clamp(0, len.saturating_sub(1) as i64) as usize
}

pub fn arrpop(call: &mut Call) -> Outcome {
    let args = &mut call.args;
    let mut change = Change::new(args, Kind::Array, Event::Module(&"json.arrpop"))?;
    let mut format = Format::Strings;
    // With no word after it, FORMAT is a legacy path.
    let has_format = change.path.0.eq_ignore_ascii_case("FORMAT") && !args.is_done();
    if has_format {
        format = Format::next(args)?;
        change.path = next_path(args)?;
        if format == Format::String {
            return Err(BAD_FORMAT);
        }
        // RedisJSON passes the request on as it came, and a master's link speaks RESP2.
        if !call.reply.is_resp3() && !call.db.is_replaying() {
            return Err(NEEDS_RESP3);
        }
        if format != Format::Strings && change.path.is_legacy() {
            return Err(Error::Coded(
                "Legacy paths are supported only with FORMAT STRINGS",
            ));
        }
    }
    let index = args.optional().and_then(parse_i64).unwrap_or(-1);
    if has_format {
        // FORMAT only shapes the reply, and RedisJSON would refuse it from its master.
        let command = call.rewrite.command("JSON.ARRPOP").arg(change.key);
        command.arg(change.path.modern().as_bytes()).arg(index);
    }
    let results = change.run(call, any, |node| {
        let array = node.as_array()?;
        let index = nearest(index, array.len());
        let popped = array.elements_from(index).next()?.text().into_owned();
        array.splice(index..index + 1, &[]);
        Some(popped)
    })?;
    change.answer(call.reply, &results, NOT_AN_ARRAY, |reply, popped| {
        format.write(reply, Value::Text(popped));
    })
}

pub fn arrtrim(call: &mut Call) -> Outcome {
    let change = Change::new(&mut call.args, Kind::Array, Event::Module(&"json.arrtrim"))?;
    let start = next_index(&mut call.args)?;
    let stop = next_index(&mut call.args)?;
    let results = change.run(call, any, |node| {
        let array = node.as_array()?;
        let len = array.len();
        let end = len.min(nearest(stop, len) + 1);
        let start = from_start(start, len).clamp(0, end as i64) as usize;
        array.splice(end..len, &[]);
        array.splice(0..start, &[]);
        Some(array.len())
    })?;
    change.answer(call.reply, &results, NOT_AN_ARRAY, write_len)
}
