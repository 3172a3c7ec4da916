//! The two-way translation between the keyspace's values and their [`Part`]s.
//!
//! The keyspace always holds what clients see, in its ordinary encodings, so reads know nothing of
//! sites. A [`View`] reads a value part by part, and [`show`] puts parts back.

pub mod json;
mod list;
pub mod show;
pub mod stream;

use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::codec::{Blob, Name, codec};
use super::crdt::{Family, NEVER, Part, Parts, Position, deadline_value, score_value};
use crate::collections::packed::Element;
use crate::collections::stream::StreamId;
use crate::config::Persistence;
use crate::keyspace::Entry;
use crate::keyspace::values::Typed;
use crate::rdb;

/// For each consumer group, the entries that it has yet to read although its last ID has passed them.
pub type Unread = BTreeMap<Name, BTreeSet<StreamId>>;

/// What must be known of a value, besides the value itself, in order to name its parts.
#[derive(Default)]
pub struct Layout {
    /// The position of each item of a list, or of each node below a JSON document's root in the order
    /// of the text. A value from before there were sites has none until it changes.
    pub positions: VecDeque<Position>,
    pub unread: Unread,
}
codec!(struct Layout { positions, unread });

impl Layout {
    pub const EMPTY: &Self = &Self {
        positions: VecDeque::new(),
        unread: BTreeMap::new(),
    };

    pub fn is_empty(&self) -> bool {
        self.positions.is_empty() && self.unread.is_empty()
    }
}

/// A key's value, which may be missing, seen as parts.
pub struct View<'a> {
    pub entry: Option<&'a Entry>,
    pub layout: &'a Layout,
    /// A document is split only once, however many of its nodes are read.
    nodes: OnceCell<Parts>,
}

impl<'a> View<'a> {
    pub fn new(entry: Option<&'a Entry>, layout: &'a Layout) -> Self {
        let nodes = OnceCell::new();
        Self {
            entry,
            layout,
            nodes,
        }
    }

    pub fn typed(&self) -> Option<Typed<'a>> {
        self.entry.map(Entry::typed)
    }

    pub fn family(&self) -> Option<Family> {
        Some(match self.typed()? {
            Typed::String(_) => Family::String,
            Typed::List(_) => Family::List,
            Typed::Hash(_) => Family::Hash,
            Typed::Set(_) => Family::Set,
            Typed::SortedSet(_) => Family::SortedSet,
            Typed::Stream(_) => Family::Stream,
            Typed::Module(value) if value.name().as_str() == json::TYPE_NAME => Family::Json,
            Typed::Module(_) | Typed::Array(_) | Typed::Cold(_) => Family::Other,
        })
    }

    /// Whether the value has the part.
    pub fn shows(&self, part: &Part) -> bool {
        match part {
            Part::Text | Part::Dump => self.family() == part.family(),
            _ => self.read(part).is_some(),
        }
    }

    pub fn read(&self, part: &Part) -> Option<Blob> {
        let entry = self.entry?;
        match (part, entry.typed()) {
            (Part::Deadline, _) => entry.deadline().map(deadline_value),
            (Part::Text, Typed::String(string)) => Some(Blob::from_slice(string.bytes())),
            (Part::Field(name), Typed::Hash(hash)) => Some(blob(hash.get(name)?.value)),
            (Part::FieldDeadline(name), Typed::Hash(hash)) => {
                hash.get(name)?.deadline.map(deadline_value)
            }
            (Part::Member(name), Typed::Set(set)) => set.contains(name).then(Blob::new),
            (Part::Score(name), Typed::SortedSet(set)) => set.score(name).map(score_value),
            (Part::Item(position), Typed::List(list)) => list::read(list, self.layout, position),
            (_, Typed::Stream(stream)) => stream::read(stream, &self.layout.unread, part),
            (Part::Node(_), _) => self.nodes().get(part).cloned(),
            (Part::Dump, _) if self.family() == Some(Family::Other) => {
                let payload = rdb::dump(entry, &Persistence::default());
                Some(payload.expect("the default settings hold any value").into())
            }
            _ => None,
        }
    }

    /// As [`read`](Self::read), but a key or a field without a deadline gives [`NEVER`]. Writing that
    /// is what lets a write without a deadline beat another site's deadline.
    pub fn read_for_writing(&self, part: &Part) -> Option<Blob> {
        self.read(part).or_else(|| {
            let could_have_deadline = match (part, self.typed()?) {
                (Part::Deadline, _) => true,
                (Part::FieldDeadline(name), Typed::Hash(hash)) => hash.get(name).is_some(),
                _ => false,
            };
            could_have_deadline.then(|| Blob::from_slice(&NEVER))
        })
    }

    fn nodes(&self) -> &Parts {
        self.nodes.get_or_init(|| json::parts(self))
    }

    /// Visits all the parts of the value, its deadline included.
    pub fn for_each(&self, mut visit: impl FnMut(Part, Blob)) {
        let mut visit_whole = |part| {
            if let Some(value) = self.read(&part) {
                visit(part, value);
            }
        };
        visit_whole(Part::Deadline);
        match self.typed() {
            None => {}
            Some(Typed::String(_)) => visit_whole(Part::Text),
            Some(Typed::Hash(hash)) => {
                for field in hash.fields() {
                    visit(Part::Field(name(field.name)), blob(field.value));
                    if let Some(at) = field.deadline {
                        visit(Part::FieldDeadline(name(field.name)), deadline_value(at));
                    }
                }
            }
            Some(Typed::Set(set)) => {
                for member in set.iter() {
                    visit(Part::Member(name(member)), Blob::new());
                }
            }
            Some(Typed::SortedSet(set)) => {
                for (member, score) in set.iter() {
                    visit(Part::Score(name(member)), score_value(score));
                }
            }
            Some(Typed::List(list)) => list::for_each(list, self.layout, visit),
            Some(Typed::Stream(stream)) => stream::for_each(stream, &self.layout.unread, visit),
            Some(_) if self.family() == Some(Family::Json) => {
                for (part, value) in json::parts(self) {
                    visit(part, value);
                }
            }
            Some(_) => visit_whole(Part::Dump),
        }
    }
}

pub fn name(element: Element) -> Name {
    (*element.text()).into()
}

pub fn blob(element: Element) -> Blob {
    Blob::from_slice(&element.text())
}
