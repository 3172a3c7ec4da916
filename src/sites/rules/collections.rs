//! The fields and members that the commands of hashes, sets and sorted sets may write.

use super::{Intent, Mode, Request, is, named};
use crate::collections::scored_set::Direction::{self, Ascending, Descending};
use crate::commands::sorted_sets::bounds::{Bounds, By};
use crate::keyspace::values::Typed;
use crate::sites::crdt::Part;
use crate::sites::values::name;
use crate::text::parse_i64;

/// Setting a field also sets its deadline, or takes that away.
fn fields<'a>(names: impl Iterator<Item = &'a &'a [u8]> + Clone, mode: Mode) -> Intent {
    Intent::of(named(Part::Field, names.clone()), mode).and(named(Part::FieldDeadline, names), mode)
}

pub fn hset(request: &Request) -> Intent {
    fields(request.words[2..].iter().step_by(2), Mode::Always)
}

pub fn hsetnx(request: &Request) -> Intent {
    fields(request.words[2..3].iter(), Mode::IfChanged)
}

pub fn hsetex(request: &Request) -> Intent {
    let pairs = request.after(2, "FIELDS").iter().skip(1);
    fields(pairs.step_by(2).take(field_count(request)), Mode::IfChanged)
}

fn field_count(request: &Request) -> usize {
    count(request.after(2, "FIELDS").first()).unwrap_or(0)
}

fn count(word: Option<&&[u8]>) -> Option<usize> {
    parse_i64(word?)?.try_into().ok()
}

pub fn hdel(request: &Request) -> Intent {
    fields(request.words[2..].iter(), Mode::IfGone)
}

pub fn hincrby(request: &Request) -> Intent {
    Intent::of(named(Part::Field, &request.words[2..3]), Mode::Counted)
}

/// For a command that changes the deadlines of the fields after FIELDS, or deletes those fields.
pub fn listed_fields(request: &Request) -> Intent {
    let names = (request.after(2, "FIELDS").iter().skip(1)).take(field_count(request));
    Intent::of(named(Part::Field, names.clone()), Mode::IfGone)
        .and(named(Part::FieldDeadline, names), Mode::IfDifferent)
}

pub fn sadd(request: &Request) -> Intent {
    Intent::of(named(Part::Member, &request.words[2..]), Mode::Always)
}

pub fn srem(request: &Request) -> Intent {
    Intent::of(named(Part::Member, &request.words[2..]), Mode::IfGone)
}

pub fn smove(request: &Request) -> Intent {
    let mode = [Mode::IfGone, Mode::IfChanged][request.nth];
    Intent::of(named(Part::Member, &request.words[3..]), mode)
}

/// For ZADD and GEOADD, which take each member as the last of `width` words.
pub fn zadd(request: &Request, width: usize) -> Intent {
    const CONDITIONS: [&str; 4] = ["NX", "XX", "GT", "LT"];
    let is_condition = |word: &&[u8]| CONDITIONS.iter().any(|name| is(word, name));
    let is_option = |word: &&&[u8]| is_condition(word) || is(word, "CH") || is(word, "INCR");
    let words = &request.words[2..];
    let (options, groups) = words.split_at(words.iter().take_while(is_option).count());
    let mode = if options.iter().any(|word| is(word, "INCR")) {
        Mode::Counted
    } else if options.iter().any(is_condition) {
        Mode::IfDifferent
    } else {
        Mode::Always
    };
    let members = groups.iter().skip(width - 1).step_by(width);
    Intent::of(named(Part::Score, members), mode)
}

pub fn zincrby(request: &Request) -> Intent {
    Intent::of(named(Part::Score, &request.words[3..]), Mode::Counted)
}

pub fn zrem(request: &Request) -> Intent {
    Intent::of(named(Part::Score, &request.words[2..]), Mode::IfGone)
}

/// The end that a pop takes members from, and how many.
fn pop_request(words: &[&[u8]]) -> Option<(Direction, usize)> {
    let key_count_at = match &words[0].to_ascii_lowercase()[..] {
        b"zpopmin" => return Some((Ascending, count(words.get(2)).unwrap_or(1))),
        b"zpopmax" => return Some((Descending, count(words.get(2)).unwrap_or(1))),
        b"bzpopmin" => return Some((Ascending, 1)),
        b"bzpopmax" => return Some((Descending, 1)),
        b"zmpop" => 1,
        _ => 2,
    };
    let options = words[key_count_at + 1..].get(count(words.get(key_count_at))?..)?;
    let is_min = is(options.first()?, "MIN");
    let direction = if is_min { Ascending } else { Descending };
    Some((direction, count(options.get(2)).unwrap_or(1)))
}

pub fn zpop(request: &Request) -> Intent {
    let (Some(Typed::SortedSet(set)), Some((direction, count))) =
        (request.view.typed(), pop_request(request.words))
    else {
        return Intent::default();
    };
    let members = set.range(0..set.len(), direction).take(count);
    Intent::of(members.map(|it| Part::Score(name(it.0))), Mode::IfGone)
}

pub fn zremrange(request: &Request) -> Intent {
    let words = request.words;
    let by = match &words[0].to_ascii_lowercase()[..] {
        b"zremrangebyrank" => By::Rank,
        b"zremrangebyscore" => By::Score,
        _ => By::Name,
    };
    let bounds = Bounds::parse(by, words[2], words[3], Ascending);
    let (Some(Typed::SortedSet(set)), Ok(bounds)) = (request.view.typed(), bounds) else {
        return Intent::default();
    };
    let members = set.range(bounds.ranks(set), Ascending);
    Intent::of(members.map(|it| Part::Score(name(it.0))), Mode::IfGone)
}
