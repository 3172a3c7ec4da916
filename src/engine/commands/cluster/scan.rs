//! Valkey's CLUSTERSCAN: a SCAN of the whole cluster, slot by slot.
//!
//! A cursor is `fingerprint-{tag}-position`. The hash tag is one of the slot that comes next, so a
//! cluster client routes the cursor as it would a key. The position is a key hash, from which that
//! slot goes on. It holds only for the table that the fingerprint stands for, so after a failover or
//! a migration the slot is scanned again from its start.

use std::sync::LazyLock;

use super::parse_slot;
use crate::cluster::mode::DISABLED;
use crate::collections::table::KeyHash;
use crate::engine::commands::prelude::*;
use crate::keyspace::{Entry, SLOT_COUNT, hash_tag, slot_of};
use crate::text::{glob_match, parse_u64};

/// For each slot, the first of the shortest alphanumeric hash tags that fall into it.
static TAGS: LazyLock<Vec<String>> = LazyLock::new(|| {
    let alphabet = || ('0'..='9').chain('A'..='Z').chain('a'..='z');
    let mut tags = vec![String::new(); SLOT_COUNT];
    let mut stems = vec![String::new()];
    while tags.iter().any(String::is_empty) {
        let mut longer_stems = Vec::new();
        for mut tag in stems {
            for letter in alphabet() {
                tag.push(letter);
                let known = &mut tags[usize::from(slot_of(tag.as_bytes()))];
                if known.is_empty() {
                    known.clone_from(&tag);
                    longer_stems.push(tag.clone());
                }
                tag.pop();
            }
        }
        stems = longer_stems;
    }
    tags
});

struct Cursor {
    fingerprint: u64,
    slot: u16,
    position: KeyHash,
}

impl Cursor {
    fn start_of(slot: u16) -> Self {
        Self {
            fingerprint: 0,
            slot,
            position: 0,
        }
    }

    /// Gives `None` for `0`, with which a scan begins.
    fn parse(text: &[u8]) -> Outcome<Option<Self>> {
        const INVALID: Error = Error::Other("Invalid cursor");
        let parts: Vec<_> = text.splitn(3, |&byte| byte == b'-').collect();
        match parts[..] {
            [b"0"] => Ok(None),
            [fingerprint, [b'{', _, .., b'}'], position] => Ok(Some(Self {
                fingerprint: parse_u64(fingerprint).unwrap_or(0),
                slot: slot_of(text),
                position: parse_u64(position).ok_or(INVALID)? as KeyHash,
            })),
            _ => Err(INVALID),
        }
    }

    fn to_text(&self) -> String {
        let tag = &TAGS[usize::from(self.slot)];
        format!("{}-{{{tag}}}-{}", self.fingerprint, self.position)
    }
}

struct Options<'a> {
    count: usize,
    pattern: Option<&'a [u8]>,
    kind: Option<&'a [u8]>,
    slot: Option<u16>,
}

impl<'a> Options<'a> {
    fn parse(args: &mut Args<'a>) -> Outcome<Self> {
        let mut options = Self {
            count: 10,
            pattern: None,
            kind: None,
            slot: None,
        };
        while let Some(option) = args.next_keyword() {
            match &*option {
                b"COUNT" => match usize::try_from(args.next_i64()?) {
                    Ok(count @ 1..) => options.count = count,
                    _ => return Err(Error::Syntax),
                },
                b"MATCH" => options.pattern = Some(args.next_bytes()?),
                b"TYPE" => options.kind = Some(args.next_bytes()?),
                b"SLOT" if options.slot.is_some() => {
                    return Err(Error::Other("SLOT option can only be specified once"));
                }
                b"SLOT" => options.slot = Some(parse_slot(args.next_bytes()?)?),
                _ => return Err(Error::Syntax),
            }
        }
        Ok(options)
    }

    /// The first and the last slot in which a wanted key can be. The first is the greater if there
    /// is no such slot.
    fn slots(&self) -> (u16, u16) {
        let mut parts = self
            .pattern
            .unwrap_or_default()
            .split(|byte| b"*?[\\".contains(byte));
        let of_pattern = parts.next().and_then(hash_tag).map(slot_of);
        let named = || self.slot.into_iter().chain(of_pattern);
        (
            named().max().unwrap_or(0),
            named().min().unwrap_or(SLOT_COUNT as u16 - 1),
        )
    }

    fn wants(&self, entry: &Entry) -> bool {
        let is_type = |kind: &[u8]| kind.eq_ignore_ascii_case(entry.type_name().as_bytes());
        self.pattern
            .is_none_or(|pattern| glob_match(pattern, entry.key()))
            && self.kind.is_none_or(is_type)
    }
}

fn write_page(reply: &mut Reply, next: Option<Cursor>, keys: &[&[u8]]) {
    reply.array(2);
    reply.bulk(next.map_or("0".into(), |cursor| cursor.to_text()));
    reply.bulks(keys.iter().copied());
}

pub fn clusterscan(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    let cluster = engine.cluster.as_ref().ok_or(DISABLED)?;
    let cursor = Cursor::parse(args.next_bytes()?)?;
    let options = Options::parse(args)?;
    if let (Some(cursor), Some(slot)) = (&cursor, options.slot)
        && cursor.slot != slot
    {
        return Err(Error::Other("Cursor slot mismatch with SLOT argument"));
    }
    let (first, last) = options.slots();
    let onward = |slot: u16| (slot <= last).then(|| Cursor::start_of(slot));
    let cursor = match cursor {
        Some(cursor) if (first..=last).contains(&cursor.slot) => cursor,
        // Any node can say where to begin.
        outside => {
            let slot = outside.map_or(first, |cursor| cursor.slot.max(first));
            write_page(&mut client.reply, onward(slot), &[]);
            return Ok(());
        }
    };
    cluster.route_scan(client, cursor.slot, &engine.config)?;

    let own_slots = cluster.state.shard_slots();
    let run = (cursor.slot..=last).take_while(|&slot| own_slots.contains(slot));
    let last_own = run.last().unwrap_or(cursor.slot);
    let db = engine.store.keyspace.db(0);
    let fingerprint = db.fingerprint();
    let position = if cursor.fingerprint == fingerprint {
        cursor.position
    } else {
        0
    };
    let mut keys = Vec::new();
    let stop = db.scan_slots((cursor.slot, position), last_own, options.count, |entry| {
        if !db.has_expired(entry) && options.wants(entry) {
            keys.push(entry.key());
        }
    });
    let next = match stop {
        Some((slot, position)) => Some(Cursor {
            fingerprint,
            slot,
            position,
        }),
        None => onward(last_own + 1),
    };
    write_page(&mut client.reply, next, &keys);
    Ok(())
}

#[test]
fn every_slot_has_a_cursor_that_is_routed_to_it() {
    for slot in crate::cluster::ALL_SLOTS {
        let text = Cursor::start_of(slot).to_text();
        let cursor = Cursor::parse(text.as_bytes()).unwrap().unwrap();
        assert_eq!(cursor.slot, slot);
    }
    assert_eq!(Cursor::start_of(0).to_text(), "0-{06S}-0");
}
