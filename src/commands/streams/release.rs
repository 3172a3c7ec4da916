//! XNACK, by which a consumer gives back entries that it will not process.

use super::trim::next_unsigned;
use super::{ids, no_such_key_or_group};
use crate::collections::stream::{MAX_COUNT, Pending, StreamData};
use crate::command::prelude::*;
use crate::keyspace::values::Stream;

pub const COMMANDS: &[Command] = &[Command::data("xnack", -7, xnack, "write fast @stream")
    .key("RW update")
    .docs(
        "8.8.0",
        "key group <SILENT|FAIL|FATAL> IDS numids id [id ...] [RETRYCOUNT count] [FORCE]",
        "Releases pending entries, for any consumer to claim at once.",
    )];

/// What a release does to an entry's count of deliveries.
#[derive(Clone, Copy)]
enum Recount {
    /// SILENT: the last delivery does not count.
    Undo,
    Keep,
    Set(u64),
}

impl Recount {
    fn apply(self, deliveries: u64) -> u64 {
        match self {
            Self::Undo => deliveries.saturating_sub(1),
            Self::Keep => deliveries,
            Self::Set(count) => count,
        }
    }
}

struct Release {
    ids: ids::Ids,
    recount: Recount,
    /// Entries that are not pending are released too.
    force: bool,
}

impl Release {
    fn parse(args: &mut Args) -> Outcome<Self> {
        let mut recount = match args.next_keyword().as_deref() {
            Some(b"SILENT") => Recount::Undo,
            Some(b"FAIL") => Recount::Keep,
            Some(b"FATAL") => Recount::Set(MAX_COUNT),
            _ => return Err(Error::Other("mode must be SILENT, FAIL, or FATAL")),
        };
        let mut words = None;
        let mut force = false;
        while let Some(option) = args.next_keyword() {
            match (&*option, args.remaining()) {
                (b"IDS", 1..) => {
                    let count = args
                        .next_in(1..=i32::MAX.into())
                        .or_error("numids must be a positive integer")?;
                    let mismatch = Error::Other("number of IDs doesn't match numids");
                    words = Some(args.take(count as usize).or(Err(mismatch))?);
                }
                (b"RETRYCOUNT", 1..) => {
                    let count = next_unsigned(args, "Invalid RETRYCOUNT value, must be >= 0")?;
                    recount = Recount::Set(count);
                }
                (b"FORCE", _) => force = true,
                _ => {
                    let template = "ERR Unrecognized XNACK option '{}'";
                    return Err(Error::quoting(template, &[args.previous()]));
                }
            }
        }
        let words = words.ok_or(Error::Other("syntax error, expected IDS keyword"))?;
        Ok(Self {
            ids: ids::all_exact(words)?,
            recount,
            force,
        })
    }
}

fn xnack(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let name = call.args.next_bytes()?;
    let missing = || no_such_key_or_group(key, name);
    let mut stream = call.db.edit::<Stream>(key)?.ok_or_else(missing)?;
    let StreamData {
        entries, groups, ..
    } = &mut **stream;
    let group = groups.get_mut(name).ok_or_else(missing)?;
    let release = Release::parse(&mut call.args)?;
    let mut released = 0;
    for id in release.ids {
        let deliveries = match group.find_pending(id) {
            Some(pending) => pending.deliveries,
            None if release.force && entries.get(id).is_some() => 0,
            None => continue,
        };
        group.assign(Pending::released(id, release.recount.apply(deliveries)));
        released += 1;
    }
    stream.has_had_releases |= released > 0;
    stream.changed_by(released, Event::Claimable);
    call.reply.integer(released);
    Ok(())
}
