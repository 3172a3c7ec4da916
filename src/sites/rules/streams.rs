//! The entries, deliveries and groups that the stream commands may write.

use std::collections::BTreeSet;
use std::ops::Bound::{Excluded, Included};
use std::ops::RangeBounds;

use super::capture::{Probe, Ran};
use super::{Intent, Mode, Request, Scope, is};
use crate::collections::stream::{StreamData, StreamId};
use crate::commands::streams::ids;
use crate::keyspace::values::Typed;
use crate::sites::codec::{Blob, Name};
use crate::sites::crdt::{Part, Parts};
use crate::sites::values::View;
use crate::text::parse_i64;

/// What a command does to a stream that cannot be named until it has run.
pub enum Edit {
    /// Adds an entry, whose ID is then the stream's last.
    Append,
    /// Delivers entries to a group, which had read this far, apart from `unread`.
    Deliver {
        group: Name,
        last_id: StreamId,
        unread: BTreeSet<StreamId>,
    },
    /// May change anything of a group, which had these parts.
    Regroup { group: Name, before: Parts },
}

fn stream_of<'a>(view: &View<'a>) -> Option<&'a StreamData> {
    match view.typed()? {
        Typed::Stream(stream) => Some(stream),
        _ => None,
    }
}

/// For a command that may delete these entries, and what the groups know of them.
fn deleting(stream: &StreamData, ids: impl Iterator<Item = StreamId>) -> Intent {
    let parts = ids.flat_map(|id| {
        let of_groups = (stream.groups.keys()).flat_map(move |name| {
            [
                Part::Read(name.clone(), id),
                Part::Pending(name.clone(), id),
            ]
        });
        of_groups.chain([Part::Entry(id)])
    });
    Intent::of(parts, Mode::IfGone)
}

/// For a command that trims by the options after its key, once it has `added` entries.
fn trimming(request: &Request, added: u64) -> Option<Intent> {
    const OTHER_OPTIONS: [&str; 4] = ["NOMKSTREAM", "KEEPREF", "DELREF", "ACKED"];
    let stream = stream_of(request.view)?;
    let mut words = request.words[2..].iter().copied();
    let strategy = loop {
        match words.next()? {
            word if is(word, "LIMIT") => _ = words.next(),
            word if OTHER_OPTIONS.iter().any(|option| is(word, option)) => {}
            word => break word,
        }
    };
    let threshold = words.find(|word| !matches!(*word, b"=" | b"~"))?;
    let entries = stream.entries.range(StreamId::ZERO..=StreamId::MAX);
    let all = entries.map(|entry| entry.id);
    if is(strategy, "MINID") {
        let least = ids::exact(threshold).ok()?;
        return Some(deleting(stream, all.take_while(|&id| id < least)));
    }
    let kept = parse_i64(threshold).filter(|_| is(strategy, "MAXLEN"))?;
    let excess = (stream.entries.len() + added).saturating_sub(kept.try_into().ok()?);
    // ACKED spares some entries, and takes later ones in their place.
    let spares = request.words.iter().any(|word| is(word, "ACKED"));
    let most = if spares && excess > 0 {
        u64::MAX
    } else {
        excess
    };
    Some(deleting(stream, all.take(most as usize)))
}

pub fn xadd(request: &Request) -> Intent {
    let intent = trimming(request, 1).unwrap_or_default();
    (intent.and([Part::LastId], Mode::IfChanged)).within(Scope::Stream(Edit::Append))
}

pub fn xtrim(request: &Request) -> Intent {
    trimming(request, 0).unwrap_or_default()
}

/// Any argument that reads as an ID is looked at, which does no harm if it is a count.
fn ids_among(words: &[&[u8]]) -> impl Iterator<Item = StreamId> {
    let ids: BTreeSet<_> = words.iter().filter_map(|it| ids::exact(it).ok()).collect();
    ids.into_iter()
}

pub fn xdel(request: &Request) -> Intent {
    let ids = ids_among(&request.words[2..]);
    stream_of(request.view).map_or_else(Intent::default, |stream| deleting(stream, ids))
}

pub fn xack(request: &Request) -> Intent {
    let pending = |id| Part::Pending(request.words[2].into(), id);
    Intent::of(ids_among(&request.words[3..]).map(pending), Mode::IfGone)
}

/// The consumer is written with each delivery, so that a removal of it cannot lose that delivery.
fn delivering(request: &Request, name: &[u8], consumer: &[u8]) -> Intent {
    let Some(group) = stream_of(request.view).and_then(|stream| stream.groups.get(name)) else {
        return Intent::default();
    };
    let unread = request.view.layout.unread.get(name);
    let edit = Edit::Deliver {
        group: name.into(),
        last_id: group.last_id,
        unread: unread.cloned().unwrap_or_default(),
    };
    let consumer = Part::Consumer(name.into(), consumer.into());
    Intent::of([consumer], Mode::IfChanged).within(Scope::Stream(edit))
}

pub fn xreadgroup(request: &Request) -> Intent {
    match request.after(1, "GROUP") {
        [group, consumer, ..] => delivering(request, group, consumer),
        _ => Intent::default(),
    }
}

pub fn xclaim(request: &Request) -> Intent {
    delivering(request, request.words[2], request.words[3])
}

pub fn create_consumer(request: &Request) -> Intent {
    let consumer = Part::Consumer(request.words[3].into(), request.words[4].into());
    Intent::of([consumer], Mode::Always)
}

fn parts_of_group(view: &View, group: &[u8]) -> Parts {
    let mut parts = Parts::new();
    if stream_of(view).is_some() {
        view.for_each(|part, value| match &part {
            Part::Group(name)
            | Part::Consumer(name, _)
            | Part::Read(name, _)
            | Part::Pending(name, _)
                if **name == *group =>
            {
                parts.insert(part, value);
            }
            _ => {}
        });
    }
    parts
}

/// The last ID is written with a group, since the group cannot outlive a deletion without the stream.
pub fn xgroup(request: &Request) -> Intent {
    let group = request.words[3];
    let edit = Edit::Regroup {
        group: group.into(),
        before: parts_of_group(request.view, group),
    };
    let writes_group = is(request.words[1], "CREATE") || is(request.words[1], "SETID");
    Intent::of(writes_group.then_some(Part::LastId), Mode::IfChanged).within(Scope::Stream(edit))
}

impl Edit {
    /// The further parts to look at, now that a command has changed the data and left `view`.
    pub fn probes(self, key: &[u8], view: &View, ran: &Ran) -> Vec<Probe> {
        let Some(stream) = stream_of(view) else {
            return Vec::new();
        };
        let new = |part| Probe::new(part, Mode::IfDifferent, None);
        match self {
            Self::Append => {
                let id = stream.entries.last_id();
                let reads = (stream.groups.keys()).map(|name| Part::Read(name.clone(), id));
                reads.chain([Part::Entry(id)]).map(new).collect()
            }
            Self::Deliver {
                group,
                last_id,
                unread,
            } => {
                let reached = stream.groups.get(&group).map_or(last_id, |it| it.last_id);
                let passed = (stream.entries.after(last_id).map(|entry| entry.id))
                    .take_while(|&id| id <= reached);
                let reads = passed.chain(unread.iter().copied());
                let mut probes: Vec<_> =
                    reads.map(|id| new(Part::Read(group.clone(), id))).collect();
                for id in delivered(key, ran) {
                    let is_first = (Excluded(last_id), Included(reached)).contains(&id);
                    let old = (!is_first && !unread.contains(&id)).then(Blob::new);
                    let part = Part::Pending(group.clone(), id);
                    probes.push(Probe::new(part, Mode::IfChanged, old));
                }
                probes
            }
            Self::Regroup { group, before } => {
                let mut after = parts_of_group(view, &group);
                after.retain(|part, _| !before.contains_key(part));
                let old = |(part, value)| Probe::new(part, Mode::IfDifferent, Some(value));
                (before
                    .into_iter()
                    .map(old)
                    .chain(after.into_keys().map(new)))
                .collect()
            }
        }
    }
}

/// The entries whose deliveries a command changed. Its handler has named each for the journal.
fn delivered(key: &[u8], ran: &Ran) -> Vec<StreamId> {
    let claims = ran.rewrite.arguments_of("XCLAIM").map(|it| (it[0], it[4]));
    let acks = ran.rewrite.arguments_of("XACK").map(|it| (it[0], it[2]));
    (claims.chain(acks).filter(|(named, _)| *named == key))
        .filter_map(|(_, id)| ids::exact(id).ok())
        .collect()
}
