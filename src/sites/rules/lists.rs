//! Where the list commands insert and remove items, and the positions that new items get.

use std::ops::{ControlFlow, Range};

use super::{Intent, Request, Scope, is};
use crate::collections::block_list::End::{self, Back, Front};
use crate::collections::packed::Element;
use crate::commands::ranges::index_range;
use crate::keyspace::values::{List, Typed};
use crate::sites::crdt::{Part, Position};
use crate::sites::ledger::Draft;
use crate::sites::values::blob;
use crate::text::parse_i64;

/// What a command does to a list if it changes anything.
pub struct Edit {
    /// The list's length before the command.
    len: usize,
    action: Action,
}

enum Action {
    /// Pushes or pops at this end. The new length tells which, and how many items.
    AtEnd(End),
    /// Moves up to so many items from the first end to the second.
    Rotate(End, End, usize),
    Insert(usize),
    Set(usize),
    /// Removes these ranges of indexes, which are in order.
    Remove(Vec<Range<usize>>),
}

fn list_of<'a>(request: &Request<'a>) -> Option<&'a List> {
    match request.view.typed()? {
        Typed::List(list) => Some(list),
        _ => None,
    }
}

/// `None` stands for a request that will fail or change nothing.
fn intent(request: &Request, action: Option<Action>) -> Intent {
    let list = list_of(request);
    let is_list_or_missing = list.is_some() || request.view.entry.is_none();
    let Some(action) = action.filter(|_| is_list_or_missing) else {
        return Intent::default();
    };
    let len = list.map_or(0, List::len);
    Scope::List(Edit { len, action }).into()
}

fn end_named(word: &[u8]) -> End {
    if is(word, "LEFT") { Front } else { Back }
}

pub fn at_front(request: &Request) -> Intent {
    intent(request, Some(Action::AtEnd(Front)))
}

pub fn at_back(request: &Request) -> Intent {
    intent(request, Some(Action::AtEnd(Back)))
}

pub fn lmpop(request: &Request) -> Intent {
    let words = &request.words[if is(request.words[0], "LMPOP") { 1 } else { 2 }..];
    let key_count = parse_i64(words[0]).and_then(|count| usize::try_from(count).ok());
    let end = key_count.and_then(|count| words[1..].get(count));
    intent(request, end.map(|word| Action::AtEnd(end_named(word))))
}

pub fn lmove(request: &Request) -> Intent {
    let ends = match request.words {
        [_, _, _, from, to, ..] => [end_named(from), end_named(to)],
        _ => [Back, Front],
    };
    if request.words[1] != request.words[2] {
        return intent(request, Some(Action::AtEnd(ends[request.nth])));
    }
    let count = [request.after(5, "COUNT"), request.after(5, "EXACTLY")].concat();
    let count = count.first().and_then(|word| parse_i64(word)).unwrap_or(1);
    let rotation = Action::Rotate(ends[0], ends[1], count as usize);
    intent(request, (request.nth == 0).then_some(rotation))
}

pub fn lset(request: &Request) -> Intent {
    let len = list_of(request).map_or(0, List::len) as i64;
    let index = parse_i64(request.words[2]).map(|at| if at < 0 { at + len } else { at });
    intent(request, index.map(|index| Action::Set(index as usize)))
}

/// The indexes of the first `count` items from one end that equal `item`.
fn find(list: &List, item: &[u8], from: End, count: usize) -> Vec<usize> {
    let sought = Element::new(item);
    let mut found = Vec::new();
    let mut passed = 0;
    _ = list.visit(0..list.len(), from, |candidate| {
        if candidate == sought {
            found.push(if from == Front {
                passed
            } else {
                list.len() - 1 - passed
            });
        }
        passed += 1;
        match found.len() < count {
            true => ControlFlow::Continue(()),
            false => ControlFlow::Break(()),
        }
    });
    found
}

pub fn linsert(request: &Request) -> Intent {
    let pivot = list_of(request).and_then(|list| find(list, request.words[3], Front, 1).pop());
    let is_after = usize::from(is(request.words[2], "AFTER"));
    intent(request, pivot.map(|index| Action::Insert(index + is_after)))
}

pub fn lrem(request: &Request) -> Intent {
    let action = (list_of(request).zip(parse_i64(request.words[2]))).map(|(list, count)| {
        let from = if count < 0 { Back } else { Front };
        let most = if count == 0 {
            usize::MAX
        } else {
            count.unsigned_abs() as usize
        };
        let mut indexes = find(list, request.words[3], from, most);
        indexes.sort_unstable();
        Action::Remove(indexes.into_iter().map(|at| at..at + 1).collect())
    });
    intent(request, action)
}

pub fn ltrim(request: &Request) -> Intent {
    let len = list_of(request).map_or(0, List::len);
    let bounds = parse_i64(request.words[2]).zip(parse_i64(request.words[3]));
    let kept = bounds.map(|(start, stop)| index_range(start, stop, len));
    let kept = kept.map(|kept| if kept.is_empty() { 0..0 } else { kept });
    intent(
        request,
        kept.map(|it| Action::Remove(vec![0..it.start, it.end..len])),
    )
}

impl Edit {
    /// Records what a command that has changed the data did to the list, which is now `list`.
    pub fn record(self, list: Option<&List>, draft: &mut Draft) {
        let before = self.len;
        draft.layout().spell_out(before);
        let after = list.map_or(0, List::len);
        let at = |end, len: usize, count| match end {
            Front => 0..count,
            Back => len - count..len,
        };
        match self.action {
            Action::AtEnd(end) if after < before => remove(at(end, before, before - after), draft),
            Action::AtEnd(end) => insert(at(end, after, after - before), list, draft),
            Action::Rotate(from, to, count) => {
                let count = count.min(before);
                remove(at(from, before, count), draft);
                insert(at(to, after, count), list, draft);
            }
            Action::Insert(index) => insert(index..index + 1, list, draft),
            Action::Set(index) => {
                let part = Part::Item(draft.layout().positions[index].clone());
                draft.set(part, true, list.and_then(|list| list.get(index, blob)));
            }
            Action::Remove(ranges) => ranges.into_iter().rev().for_each(|it| remove(it, draft)),
        }
        debug_assert_eq!(draft.layout().positions.len(), after);
    }
}

fn remove(indexes: Range<usize>, draft: &mut Draft) {
    let removed: Vec<_> = draft.layout().positions.drain(indexes).collect();
    for position in removed {
        draft.set(Part::Item(position), true, None);
    }
}

/// Gives positions to the new items that have these indexes in `list`.
fn insert(indexes: Range<usize>, list: Option<&List>, draft: &mut Draft) {
    let Some(list) = list.filter(|_| !indexes.is_empty()) else {
        return;
    };
    let stamp = draft.stamp();
    // Items go in from the old ones outwards, so that at an end no gap needs halving.
    let from = if indexes.start == 0 { Back } else { Front };
    let mut index = indexes.start;
    list.for_each(indexes, from, |item| {
        let positions = &mut draft.layout().positions;
        let below = index.checked_sub(1).and_then(|below| positions.get(below));
        let position = Position::between(below, positions.get(index), stamp);
        positions.insert(index, position.clone());
        draft.set(Part::Item(position), false, Some(blob(item)));
        index += usize::from(from == Front);
    });
}
