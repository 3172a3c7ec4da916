//! Recording the writes whose parts are found by reading the whole value.

use std::mem;

use crate::keyspace::Entry;
use crate::keyspace::values::Typed;
use crate::sites::crdt::{Family, Part, Parts, Position};
use crate::sites::ledger::Draft;
use crate::sites::values::{Layout, View, json};

/// Records that the whole key was deleted, or replaced by `entry`.
pub fn replace(existed: bool, entry: Option<&Entry>, draft: &mut Draft) {
    if existed {
        draft.clear();
    }
    let stamp = draft.stamp();
    let mut layout = mem::take(draft.layout());
    layout.positions.clear();
    let view = View::new(entry, Layout::EMPTY);
    match view.typed() {
        None => return,
        Some(Typed::List(list)) => {
            layout.positions = (0..list.len()).map(|at| Position::nth(at, stamp)).collect();
        }
        _ if view.family() == Some(Family::Json) => {
            json::follow_edit(
                None,
                json::text(&view).as_deref(),
                &mut layout.positions,
                stamp,
            );
        }
        _ => {}
    }
    let view = View::new(entry, &layout);
    view.for_each(|part, value| draft.set(part, false, Some(value)));
    if !view.shows(&Part::Deadline) {
        draft.set(
            Part::Deadline,
            false,
            view.read_for_writing(&Part::Deadline),
        );
    }
    *draft.layout() = layout;
}

/// Records the nodes that differ from the document whose text was `old`. Their ancestors are written
/// too, so that a removal of those which has not seen this edit leaves the path to it.
pub fn record_document(old: Option<&[u8]>, entry: Option<&Entry>, draft: &mut Draft) {
    let new = json::text(&View::new(entry, Layout::EMPTY));
    if old == new.as_deref() {
        return;
    }
    let stamp = draft.stamp();
    let [old, new] = json::follow_edit(old, new.as_deref(), &mut draft.layout().positions, stamp);
    let mut written = Parts::new();
    for (part, value) in &new {
        if let Part::Node(path) = part
            && old.get(part) != Some(value)
        {
            for len in (0..=path.len()).rev() {
                let part = Part::Node(path[..len].to_vec());
                if written.insert(part.clone(), new[&part].clone()).is_some() {
                    break;
                }
            }
        }
    }
    for part in old.keys().filter(|part| !new.contains_key(part)) {
        draft.set(part.clone(), true, None);
    }
    for (part, value) in written {
        let existed = old.contains_key(&part);
        draft.set(part, existed, Some(value));
    }
}
