//! The commands that take `FIELDS numfields ...`, most of them about the deadlines of fields.

use super::field_options::{ExpireOptions, GetOptions, SetOptions, field_names, next_deadline};
use super::{insert_all, read_fields, write_value};
use crate::command::prelude::*;
use crate::commands::expiry::TimeForm;
use crate::keyspace::values::Hash;
use crate::keyspace::values::hash::Field;
use crate::keyspace::{Edit, Millis, NewDeadline};
use crate::store::Rewrite;

pub const COMMANDS: &[Command] = &[
    Command::data(
        "hexpire",
        -6,
        |call| hexpire(call, TimeForm::Seconds),
        "write fast @hash",
    )
    .key("RW update")
    .docs(
        "7.4.0",
        "key seconds [NX|XX|GT|LT] FIELDS numfields field [field ...]",
        "Gives fields some seconds to live.",
    ),
    Command::data(
        "hpexpire",
        -6,
        |call| hexpire(call, TimeForm::Millis),
        "write fast @hash",
    )
    .key("RW update")
    .docs(
        "7.4.0",
        "key milliseconds [NX|XX|GT|LT] FIELDS numfields field [field ...]",
        "Gives fields some milliseconds to live.",
    ),
    Command::data(
        "hexpireat",
        -6,
        |call| hexpire(call, TimeForm::UnixSeconds),
        "write fast @hash",
    )
    .key("RW update")
    .docs(
        "7.4.0",
        "key unix-time-seconds [NX|XX|GT|LT] FIELDS numfields field [field ...]",
        "Gives fields a deadline in Unix seconds.",
    ),
    Command::data(
        "hpexpireat",
        -6,
        |call| hexpire(call, TimeForm::UnixMillis),
        "write fast @hash",
    )
    .key("RW update")
    .docs(
        "7.4.0",
        "key unix-time-milliseconds [NX|XX|GT|LT] FIELDS numfields field [field ...]",
        "Gives fields a deadline in Unix milliseconds.",
    ),
    Command::data("hpersist", -5, hpersist, "write fast @hash")
        .key("RW update")
        .docs(
            "7.4.0",
            KEY_AND_FIELDS,
            "Takes away the deadlines of fields.",
        ),
    Command::data(
        "httl",
        -5,
        |call| httl(call, TimeForm::Seconds),
        "readonly fast @hash",
    )
    .key("RO access")
    .tips("nondeterministic_output")
    .docs(
        "7.4.0",
        KEY_AND_FIELDS,
        "Tells how many seconds fields have left.",
    ),
    Command::data(
        "hpttl",
        -5,
        |call| httl(call, TimeForm::Millis),
        "readonly fast @hash",
    )
    .key("RO access")
    .tips("nondeterministic_output")
    .docs(
        "7.4.0",
        KEY_AND_FIELDS,
        "Tells how many milliseconds fields have left.",
    ),
    Command::data(
        "hexpiretime",
        -5,
        |call| httl(call, TimeForm::UnixSeconds),
        "readonly fast @hash",
    )
    .key("RO access")
    .docs(
        "7.4.0",
        KEY_AND_FIELDS,
        "Tells the deadlines of fields in Unix seconds.",
    ),
    Command::data(
        "hpexpiretime",
        -5,
        |call| httl(call, TimeForm::UnixMillis),
        "readonly fast @hash",
    )
    .key("RO access")
    .docs(
        "7.4.0",
        KEY_AND_FIELDS,
        "Tells the deadlines of fields in Unix milliseconds.",
    ),
    Command::data("hgetdel", -5, hgetdel, "write fast @hash")
        .key("RW access delete")
        .docs("8.0.0", KEY_AND_FIELDS, "Reads fields and deletes them."),
    Command::data("hgetex", -5, hgetex, "write fast @hash")
        .key("RW access update")
        .docs(
            "8.0.0",
            "key [EX seconds|PX milliseconds|EXAT unix-time-seconds|\
             PXAT unix-time-milliseconds|PERSIST] FIELDS numfields field [field ...]",
            "Reads fields and changes their deadlines.",
        ),
    Command::data("hsetex", -6, hsetex, "write denyoom fast @hash")
        .key("RW update")
        .docs(
            "8.0.0",
            "key [NX|XX] [FNX|FXX] \
             [EX seconds|PX milliseconds|EXAT unix-time-seconds|\
             PXAT unix-time-milliseconds|KEEPTTL] FIELDS numfields field value [field value ...]",
            "Sets fields together with their deadline.",
        ),
];

const KEY_AND_FIELDS: &str = "key FIELDS numfields field [field ...]";

// What a reply says of each field.
const NO_FIELD: i64 = -2;
const NO_DEADLINE: i64 = -1;
const UNCHANGED: i64 = 0;
const CHANGED: i64 = 1;
const DELETED: i64 = 2;

/// Takes the key and checks its type, since WRONGTYPE must come before any error in the options.
fn hash_key<'a>(call: &mut Call<'a>) -> Outcome<&'a [u8]> {
    let key = call.args.next_bytes()?;
    call.db.find::<Hash>(key)?;
    Ok(key)
}

/// Merely asking to set a deadline turns a packed hash into `listpackex`, whether or not a field
/// gets one.
fn make_timed(call: &mut Call, key: &[u8]) -> Outcome {
    if let Some(mut hash) = call.db.edit::<Hash>(key)? {
        hash.make_timed();
    }
    Ok(())
}

/// What is done to each of the named fields that exists.
#[derive(Clone, Copy)]
enum Change<'a> {
    /// Sets this deadline. The word is the request's NX, XX, GT or LT, which is journalled too.
    Expire(Millis, Option<&'a [u8]>),
    Persist,
    Delete,
}

impl<'a> Change<'a> {
    /// The change that setting `deadline` amounts to: a deadline that has passed deletes the field.
    fn expiring(deadline: Millis, condition: Option<&'a [u8]>, call: &Call) -> Self {
        if call.db.is_past(deadline) {
            Self::Delete
        } else {
            Self::Expire(deadline, condition)
        }
    }

    fn apply(self, hash: &mut Hash, name: &[u8]) {
        match self {
            Self::Expire(deadline, _) => hash.set_deadline(name, Some(deadline)),
            Self::Persist => hash.set_deadline(name, None),
            Self::Delete => {
                hash.remove(name);
            }
        }
    }

    /// Records that the change was made to `names`, and journals it for those alone.
    fn publish(self, hash: &mut Edit<Hash>, key: &[u8], names: &[&[u8]], rewrite: &mut Rewrite) {
        let (event, command) = match self {
            Self::Expire(at, condition) => (
                Event::HExpire,
                rewrite
                    .command("HPEXPIREAT")
                    .arg(key)
                    .arg(at)
                    .args(condition)
                    .arg("FIELDS")
                    .arg(names.len()),
            ),
            Self::Persist => (
                Event::HPersist,
                rewrite
                    .command("HPERSIST")
                    .arg(key)
                    .arg("FIELDS")
                    .arg(names.len()),
            ),
            Self::Delete => (Event::HDel, rewrite.command("HDEL").arg(key)),
        };
        command.args(names);
        hash.name_fields(event, names.iter().copied());
        hash.changed_by(names.len(), event);
    }
}

/// Calls `answer` for each of `names`. It writes that field's reply, and returns whether `change`
/// is to be applied to the field.
fn change_fields(
    call: &mut Call,
    key: &[u8],
    names: &[&[u8]],
    change: Change,
    answer: impl Fn(&mut Reply, Option<Field>) -> bool,
) -> Outcome {
    call.db.reap_fields(key, names.iter().copied());
    let mut hash = call.db.edit_or_create::<Hash>(key)?;
    let mut changed = Vec::new();
    call.reply.array(names.len());
    for &name in names {
        if answer(call.reply, hash.get(name)) {
            change.apply(&mut hash, name);
            changed.push(name);
        }
    }
    change.publish(&mut hash, key, &changed, call.rewrite);
    Ok(())
}

fn hexpire(call: &mut Call, form: TimeForm) -> Outcome {
    let key = hash_key(call)?;
    let deadline = next_deadline(&mut call.args, form, call.db.now())?;
    let ExpireOptions {
        names,
        conditions,
        condition,
    } = ExpireOptions::parse(&mut call.args)?;
    let change = Change::expiring(deadline, condition, call);
    make_timed(call, key)?;
    change_fields(call, key, names, change, |reply, field| {
        let answer = match field {
            None => NO_FIELD,
            Some(field) if !conditions.allow(field.deadline, deadline) => UNCHANGED,
            Some(_) if matches!(change, Change::Delete) => DELETED,
            Some(_) => CHANGED,
        };
        reply.integer(answer);
        matches!(answer, CHANGED | DELETED)
    })
}

fn hpersist(call: &mut Call) -> Outcome {
    let key = hash_key(call)?;
    let names = field_names(&mut call.args)?;
    change_fields(call, key, names, Change::Persist, |reply, field| {
        let answer = field.map_or(NO_FIELD, |field| {
            field.deadline.map_or(NO_DEADLINE, |_| CHANGED)
        });
        reply.integer(answer);
        answer == CHANGED
    })
}

fn httl(call: &mut Call, form: TimeForm) -> Outcome {
    let key = call.args.next_bytes()?;
    let now = call.db.now();
    let hash = call.db.get::<Hash>(key)?;
    let names = field_names(&mut call.args)?;
    call.reply.array(names.len());
    for name in names {
        let field = hash
            .and_then(|hash| hash.get(name))
            .filter(|field| !field.has_expired(now));
        let rounded_up =
            |deadline: Millis| (deadline - form.origin(now) + form.unit() - 1) / form.unit();
        let answer = match field {
            None => NO_FIELD,
            Some(field) => field.deadline.map_or(NO_DEADLINE, rounded_up),
        };
        call.reply.integer(answer);
    }
    Ok(())
}

fn hgetdel(call: &mut Call) -> Outcome {
    let key = hash_key(call)?;
    let names = field_names(&mut call.args)?;
    read_and_change(call, key, names, Change::Delete)
}

fn hgetex(call: &mut Call) -> Outcome {
    let key = hash_key(call)?;
    let GetOptions { names, deadline } = GetOptions::parse(&mut call.args, call.db.now())?;
    let change = match deadline {
        NewDeadline::Keep => return read_fields(call, key, names),
        NewDeadline::None => Change::Persist,
        NewDeadline::At(at) => Change::expiring(at, None, call),
    };
    make_timed(call, key)?;
    read_and_change(call, key, names, change)
}

fn read_and_change(call: &mut Call, key: &[u8], names: &[&[u8]], change: Change) -> Outcome {
    change_fields(call, key, names, change, |reply, field| {
        write_value(reply, field);
        field.is_some_and(|field| field.deadline.is_some() || !matches!(change, Change::Persist))
    })
}

fn hsetex(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let options = SetOptions::parse(&mut call.args, call.db.now())?;
    let SetOptions {
        pairs, deadline, ..
    } = options;
    let count = pairs.len() / 2;
    let names = || pairs.iter().step_by(2).copied();
    let is_past = matches!(deadline, NewDeadline::At(at) if call.db.is_past(at));

    call.db.reap_fields(key, names());
    let mut hash = call.db.edit_or_create::<Hash>(key)?;
    let allowed = options.key_must_exist != Some(hash.is_new())
        && options
            .fields_must_exist
            .is_none_or(|must_exist| names().all(|name| hash.get(name).is_some() == must_exist));
    call.reply.integer(allowed);
    if !allowed {
        return Ok(());
    }
    if is_past {
        // As in Redis, the fields are set and then deleted, and both events are sent.
        hash.make_timed();
        insert_all(&mut hash, pairs, NewDeadline::None, call.config);
    } else {
        insert_all(&mut hash, pairs, deadline, call.config);
    }
    hash.name_fields(Event::HSet, names());
    hash.changed_by(count, Event::HSet);
    let rewrite = &mut *call.rewrite;
    match deadline {
        _ if is_past => {
            for name in names() {
                hash.remove(name);
            }
            hash.name_fields(Event::HDel, names());
            hash.announce(Event::HDel);
            rewrite.command("HDEL").arg(key).args(names())
        }
        NewDeadline::At(at) => {
            hash.name_fields(Event::HExpire, names());
            hash.announce(Event::HExpire);
            rewrite
                .command("HSETEX")
                .arg(key)
                .arg("PXAT")
                .arg(at)
                .arg("FIELDS")
                .arg(count)
                .args(pairs)
        }
        NewDeadline::Keep => rewrite
            .command("HSETEX")
            .arg(key)
            .args(["KEEPTTL", "FIELDS"])
            .arg(count)
            .args(pairs),
        NewDeadline::None => rewrite.command("HSET").arg(key).args(pairs),
    };
    Ok(())
}
