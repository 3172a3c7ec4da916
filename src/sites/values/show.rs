//! Making the keyspace show the parts that other sites have written.
//!
//! Values go in through the ordinary edit guard, so WATCH, blocked clients, client-side caches,
//! notifications and search indexes hear of them as of any write.

use std::collections::BTreeMap;

use ref_cast::RefCast;

use super::{Layout, json, list, stream};
use crate::collections::stream::BlockLimits;
use crate::config::Config;
use crate::keyspace::values::hash::LAST_FIELD_DEADLINE;
use crate::keyspace::values::{Hash, List, Set, SortedSet, Str, Stream, Value};
use crate::keyspace::{Db, Entry, Event, Millis, NewDeadline};
use crate::rdb;
use crate::sites::codec::Blob;
use crate::sites::crdt::{Family, Part, Parts, deadline_of, score_of};

/// The new values of some parts, or `None` for those that are gone.
pub type Patch = BTreeMap<Part, Option<Blob>>;

/// One key, and what is needed to change it.
pub struct Target<'a> {
    pub db: Db<'a>,
    pub key: &'a [u8],
    pub config: &'a Config,
}

impl Target<'_> {
    /// Replaces the key's value with one that is built from all of its parts, or deletes the key.
    pub fn replace(&mut self, layout: &mut Layout, value: Option<(Family, Parts)>) {
        *layout = Layout::default();
        let Some((mut entry, deadline, event)) = value.and_then(|(family, mut parts)| {
            let deadline = parts.remove(&Part::Deadline);
            let entry = self.build(layout, family, parts)?;
            Some((entry, deadline, event_of(family, true)))
        }) else {
            self.db.delete(self.key);
            return;
        };
        entry.set_deadline(deadline.and_then(|value| deadline_of(&value)));
        self.db.put(entry).changed(event);
    }

    fn build(&self, layout: &mut Layout, family: Family, parts: Parts) -> Option<Entry> {
        let (key, types) = (self.key, self.db.module_types());
        let mut entry = match family {
            Family::String => {
                return Some(Str::entry(key, (**parts.get(&Part::Text)?).into(), None));
            }
            Family::Other => {
                return rdb::restore(key, parts.get(&Part::Dump)?, true, self.config, types).ok();
            }
            Family::Json => {
                let (entry, positions) = json::build(key, &parts, types)?;
                layout.positions = positions;
                return Some(entry);
            }
            Family::Hash => Hash::empty(key).into_entry(),
            Family::Set => Set::empty(key).into_entry(),
            Family::SortedSet => SortedSet::empty(key).into_entry(),
            Family::List => List::empty(key).into_entry(),
            Family::Stream => {
                let mut stream = Stream::empty(key);
                stream.configure(self.config);
                stream.into_entry()
            }
        };
        let patch = (parts.into_iter().map(|(part, value)| (part, Some(value)))).collect();
        patch_collection(
            &mut entry,
            layout,
            family,
            patch,
            self.config,
            self.db.now(),
        );
        (!entry.is_empty_collection()).then_some(entry)
    }

    /// Changes some parts of the key, which holds a value of that `family`. [`can_patch`] must hold
    /// for each. A field's deadline must come with the field.
    pub fn patch(&mut self, layout: &mut Layout, family: Family, mut patch: Patch) {
        let now = self.db.now();
        let Some(mut entry) = self.db.edit_entry(self.key) else {
            return;
        };
        if let Some(value) = patch.remove(&Part::Deadline) {
            let deadline = value.and_then(|value| deadline_of(&value));
            if deadline != entry.deadline() {
                entry.set_deadline(deadline);
                entry.changed(deadline.map_or(Event::Persist, |_| Event::Expire));
            }
        }
        if !patch.is_empty() {
            let event = event_of(family, patch.values().any(Option::is_some));
            patch_collection(entry.untyped_mut(), layout, family, patch, self.config, now);
            entry.changed(event);
        }
    }
}

/// Whether a part can take its new value in place. If not, the key's value must be built anew.
pub fn can_patch(family: Family, part: &Part, exists: bool) -> bool {
    match part {
        Part::Deadline => true,
        _ if part.family() != Some(family) => false,
        Part::Text | Part::Node(_) | Part::Dump | Part::Group(_) => false,
        Part::LastId | Part::Consumer(..) => exists,
        _ => true,
    }
}

/// Effects do not say which command made them, so each type has one event for a write and one for a
/// removal.
fn event_of(family: Family, is_write: bool) -> Event {
    let (write, removal) = match family {
        Family::String => (Event::Set, Event::Del),
        Family::Hash => (Event::HSet, Event::HDel),
        Family::Set => (Event::SAdd, Event::SRem),
        Family::SortedSet => (Event::ZAdd, Event::ZRem),
        Family::List => (Event::LInsert, Event::LRem),
        Family::Stream => (Event::XAdd, Event::XDel),
        Family::Json => (Event::Module(&"json.set"), Event::Del),
        Family::Other => (Event::Restore, Event::Del),
    };
    if is_write { write } else { removal }
}

fn patch_collection(
    entry: &mut Entry,
    layout: &mut Layout,
    family: Family,
    patch: Patch,
    config: &Config,
    now: Millis,
) {
    let limits = &config.encodings;
    match family {
        Family::Hash => patch_hash(Hash::ref_cast_mut(entry), &patch, config),
        Family::Set => {
            let set = Set::ref_cast_mut(entry);
            for (part, value) in &patch {
                match (part, value) {
                    (Part::Member(name), Some(_)) => {
                        set.expect(1, name, limits);
                        set.insert(name, limits);
                    }
                    (Part::Member(name), None) => _ = set.remove(name),
                    _ => {}
                }
            }
        }
        Family::SortedSet => {
            let set = SortedSet::ref_cast_mut(entry);
            for (part, value) in &patch {
                match (part, value.as_deref().and_then(score_of)) {
                    (Part::Score(name), Some(new)) => {
                        set.insert_with(name, limits, |old| (old != Some(new)).then_some(new));
                    }
                    (Part::Score(name), None) => _ = set.remove(name),
                    _ => {}
                }
            }
        }
        Family::List => {
            let items = patch.into_iter().filter_map(|(part, item)| match part {
                Part::Item(position) => Some((position, item)),
                _ => None,
            });
            let list = List::ref_cast_mut(entry);
            list::patch(list, layout, items.collect(), List::limits(config));
        }
        Family::Stream => {
            let limits =
                BlockLimits::new(limits.stream_node_max_bytes, limits.stream_node_max_entries);
            let stream = Stream::ref_cast_mut(entry);
            stream::patch(stream, &mut layout.unread, &patch, limits, now);
        }
        Family::String | Family::Json | Family::Other => {}
    }
}

fn patch_hash(hash: &mut Hash, patch: &Patch, config: &Config) {
    for (part, value) in patch {
        let Part::Field(name) = part else {
            continue;
        };
        let Some(value) = value else {
            hash.remove(name);
            continue;
        };
        let deadline = patch.get(&Part::FieldDeadline(name.clone()));
        let deadline = match deadline.and_then(|value| deadline_of(value.as_ref()?)) {
            Some(at) => NewDeadline::At(at.clamp(1, LAST_FIELD_DEADLINE)),
            None => NewDeadline::None,
        };
        hash.insert(name, value, deadline, &config.encodings);
    }
}
