//! Idempotent messages: XADD's options for them, and the commands that manage what a stream
//! remembers of them.

use std::borrow::Cow;
use std::ops::RangeInclusive;

use xxhash_rust::xxh3::Xxh3Default;

use super::ids;
use crate::collections::stream::Window;
use crate::command::prelude::*;
use crate::keyspace::values::Stream;

pub const COMMANDS: &[Command] = &[
    Command::data("xcfgset", -2, xcfgset, "write fast @stream")
        .key("RW update")
        .docs(
            "8.6.0",
            "key [IDMP-DURATION idmp-duration] [IDMP-MAXSIZE idmp-maxsize]",
            "Sets for how long a stream remembers idempotent messages, and how many.",
        ),
    Command::data("xidmprecord", 5, xidmprecord, "write denyoom fast @stream")
        .key("RW update")
        .docs(
            "8.6.2",
            "key pid iid stream-id",
            "Remembers an entry as an idempotent message. A rewritten AOF uses it.",
        ),
];

/// XADD's IDMP or IDMPAUTO.
#[derive(Clone, Copy)]
pub struct Sender<'a> {
    pub producer: &'a [u8],
    /// `None` if the message's ID is to be derived from its content.
    id: Option<&'a [u8]>,
}

impl<'a> Sender<'a> {
    /// Takes the operands of `option`, which is IDMP or IDMPAUTO.
    pub fn parse(option: &[u8], args: &mut Args<'a>) -> Outcome<Self> {
        let mut next_name = |what: &str| match args.next_bytes()? {
            [] => Err(Error::quoting(
                "ERR syntax error, {} requires a non-empty {} ID",
                &[option, what.as_bytes()],
            )),
            name => Ok(name),
        };
        let producer = next_name("producer")?;
        let id = (option == b"IDMP")
            .then(|| next_name("idempotent"))
            .transpose()?;
        Ok(Self { producer, id })
    }

    /// The idempotent ID of the message whose fields and values are `words`.
    pub fn id_of(self, words: &[&[u8]]) -> Cow<'a, [u8]> {
        self.id.map_or_else(|| content_id(words).into(), Cow::from)
    }
}

/// The ID that IDMPAUTO gives a message, whatever the order of its fields. Data files hold these
/// IDs, so the formula is Redis's.
///
/// Each pair is hashed as its field, the field's length and its value. Either half of the result is
/// the sum of that half of the hashes, mixed with the XOR of their other halves.
fn content_id(words: &[&[u8]]) -> Vec<u8> {
    let mut sums = [0_u64; 2];
    let mut xor = 0_u128;
    for pair in words.chunks_exact(2) {
        let mut hasher = Xxh3Default::new();
        hasher.update(pair[0]);
        hasher.update(&(pair[0].len() as u64).to_le_bytes());
        hasher.update(pair[1]);
        let hash = hasher.digest128();
        sums[0] = sums[0].wrapping_add(hash as u64);
        sums[1] = sums[1].wrapping_add((hash >> 64) as u64);
        xor ^= hash;
    }
    let low = sums[0] ^ ((xor >> 64) as u64).rotate_left(1);
    let high = sums[1] ^ (xor as u64).rotate_left(1);
    [low.to_le_bytes(), high.to_le_bytes()].concat()
}

fn xcfgset(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let mut stream = call.db.edit::<Stream>(key)?.ok_or(Error::NoSuchKey)?;
    if call.args.is_done() {
        return Err(Error::Other("At least one parameter must be specified"));
    }
    let mut seconds = None;
    let mut max_ids = None;
    while let Some(option) = call.args.next_keyword() {
        let (name, value, range, unit) = match (&*option, call.args.remaining()) {
            (b"IDMP-DURATION", 1..) => ("IDMP-DURATION", &mut seconds, Window::SECONDS, "seconds"),
            (b"IDMP-MAXSIZE", 1..) => ("IDMP-MAXSIZE", &mut max_ids, Window::MAX_IDS, "entries"),
            _ => return Err(Error::Syntax),
        };
        if value.is_some() {
            return Err(Error::failed(format_args!(
                "{name} specified multiple times"
            )));
        }
        *value = Some(within(call.args.next_i64()?, range, name, unit)?);
    }
    let old = stream.producers.window();
    let is_changed = stream.producers.set_window(Window {
        seconds: seconds.unwrap_or(old.seconds),
        max_ids: max_ids.unwrap_or(old.max_ids),
    });
    stream.changed_quietly(is_changed.into());
    call.reply.ok();
    Ok(())
}

fn within(number: i64, range: RangeInclusive<u32>, name: &str, unit: &str) -> Outcome<u32> {
    match u32::try_from(number) {
        Ok(number) if range.contains(&number) => Ok(number),
        _ => {
            let (least, most) = range.into_inner();
            Err(Error::failed(format_args!(
                "{name} must be between {least} and {most} {unit}"
            )))
        }
    }
}

fn xidmprecord(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let producer = call.args.next_bytes()?;
    let id = call.args.next_bytes()?;
    let entry = ids::exact(call.args.next_bytes()?)?;
    if producer.is_empty() {
        return Err(Error::Other("producer ID must be non-empty"));
    }
    if id.is_empty() {
        return Err(Error::Other("idempotent ID must be non-empty"));
    }
    let now = call.db.now();
    let is_replay = call.origin.is_replay();
    let mut stream = call.db.edit::<Stream>(key)?.ok_or(Error::NoSuchKey)?;
    if stream.entries.get(entry).is_none() {
        return Err(Error::Other("No such message in stream"));
    }
    match stream.producers.find(producer, id, now) {
        Some(known) if known == entry => {}
        // The master may have forgotten an ID that this server, by its own clock, still knows.
        Some(_) if !is_replay => {
            return Err(Error::Other(
                "IID already exists for this producer with a different stream ID",
            ));
        }
        _ => {
            stream.producers.record(producer, id, entry);
            stream.changed_quietly(1);
        }
    }
    call.reply.ok();
    Ok(())
}

#[test]
fn automatic_ids_are_those_that_redis_saves() {
    let id = |words: &[&[u8]]| u128::from_le_bytes(content_id(words).try_into().unwrap());
    assert_eq!(id(&[b"f", b"v"]), 0x79007355baffed4a81f027e79e72956e);
    assert_eq!(
        id(&[b"g", b"w", b"f", b"v"]),
        0xcd2bde5095237b9cc4e8dc5a93095d84
    );
    assert_eq!(
        id(&[b"f", b"v", b"f", b"v"]),
        0x646ab2f103f129a2cb352a2d3b07799a
    );
}
