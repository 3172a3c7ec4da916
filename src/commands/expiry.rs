//! EXPIRE, TTL and their relatives.
//!
//! A key's expiry is stored as its *deadline*, in Unix milliseconds. Every form of EXPIRE is
//! journalled as PEXPIREAT, so that a replay arrives at the same deadline however late it runs.

use crate::command::prelude::*;
use crate::keyspace::Millis;

pub const COMMANDS: &[Command] = &[
    Command::data(
        "expire",
        -3,
        |call| expire(call, TimeForm::Seconds),
        "write fast keys_only @keyspace",
    )
    .key("RW update")
    .docs(
        "1.0.0",
        "key seconds [NX|XX|GT|LT]",
        "Gives a key some seconds to live.",
    ),
    Command::data(
        "pexpire",
        -3,
        |call| expire(call, TimeForm::Millis),
        "write fast keys_only @keyspace",
    )
    .key("RW update")
    .docs(
        "2.6.0",
        "key milliseconds [NX|XX|GT|LT]",
        "Gives a key some milliseconds to live.",
    ),
    Command::data(
        "expireat",
        -3,
        |call| expire(call, TimeForm::UnixSeconds),
        "write fast keys_only @keyspace",
    )
    .key("RW update")
    .docs(
        "1.2.0",
        "key unix-time-seconds [NX|XX|GT|LT]",
        "Gives a key a deadline in Unix seconds.",
    ),
    Command::data(
        "pexpireat",
        -3,
        |call| expire(call, TimeForm::UnixMillis),
        "write fast keys_only @keyspace",
    )
    .key("RW update")
    .docs(
        "2.6.0",
        "key unix-time-milliseconds [NX|XX|GT|LT]",
        "Gives a key a deadline in Unix milliseconds.",
    ),
    Command::data("persist", 2, persist, "write fast keys_only @keyspace")
        .key("RW update")
        .docs("2.2.0", "key", "Takes away a key's deadline."),
    Command::data(
        "ttl",
        2,
        |call| ttl(call, TimeForm::Seconds),
        "readonly fast keys_only @keyspace",
    )
    .key("RO access")
    .tips("nondeterministic_output")
    .docs("1.0.0", "key", "Tells how many seconds a key has left."),
    Command::data(
        "pttl",
        2,
        |call| ttl(call, TimeForm::Millis),
        "readonly fast keys_only @keyspace",
    )
    .key("RO access")
    .tips("nondeterministic_output")
    .docs(
        "2.6.0",
        "key",
        "Tells how many milliseconds a key has left.",
    ),
    Command::data(
        "expiretime",
        2,
        |call| ttl(call, TimeForm::UnixSeconds),
        "readonly fast keys_only @keyspace",
    )
    .key("RO access")
    .docs("7.0.0", "key", "Tells a key's deadline in Unix seconds."),
    Command::data(
        "pexpiretime",
        2,
        |call| ttl(call, TimeForm::UnixMillis),
        "readonly fast keys_only @keyspace",
    )
    .key("RO access")
    .docs(
        "7.0.0",
        "key",
        "Tells a key's deadline in Unix milliseconds.",
    ),
];

/// The four ways of stating a deadline.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TimeForm {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMillis,
}

impl TimeForm {
    pub fn named(option: &[u8]) -> Option<Self> {
        match option {
            b"EX" => Some(Self::Seconds),
            b"PX" => Some(Self::Millis),
            b"EXAT" => Some(Self::UnixSeconds),
            b"PXAT" => Some(Self::UnixMillis),
            _ => None,
        }
    }

    /// The length of this form's unit, in milliseconds.
    pub fn unit(self) -> Millis {
        if matches!(self, Self::Seconds | Self::UnixSeconds) {
            1000
        } else {
            1
        }
    }

    /// The moment that a time in this form counts from.
    pub fn origin(self, now: Millis) -> Millis {
        if matches!(self, Self::Seconds | Self::Millis) {
            now
        } else {
            0
        }
    }

    /// Converts `time` to Unix milliseconds, or gives `None` if that overflows.
    pub fn deadline(self, time: i64, now: Millis) -> Option<Millis> {
        time.checked_mul(self.unit())?.checked_add(self.origin(now))
    }

    /// Parses the time of SET, SETEX or GETEX. Unlike EXPIRE, they refuse a time of zero or less.
    #[inline]
    pub fn positive_deadline(self, time: &[u8], call: &Call) -> Outcome<Millis> {
        let time = integer(time)?;
        self.deadline(time, call.db.now())
            .filter(|_| time > 0)
            .ok_or_else(|| Error::InvalidExpireTime(call.args.name()))
    }
}

/// The options NX, XX, GT and LT, which make a new deadline depend on the old one.
#[derive(Clone, Copy, Default)]
pub struct Conditions {
    nx: bool,
    xx: bool,
    gt: bool,
    lt: bool,
}

impl Conditions {
    /// Sets the condition that `option` names. Returns false if it names none.
    pub fn add(&mut self, option: &[u8]) -> bool {
        match option {
            b"NX" => self.nx = true,
            b"XX" => self.xx = true,
            b"GT" => self.gt = true,
            b"LT" => self.lt = true,
            _ => return false,
        }
        true
    }

    /// Whether `new` may replace `old`. For GT and LT, a key without a TTL counts as expiring last.
    pub fn allow(self, old: Option<Millis>, new: Millis) -> bool {
        match old {
            None => !self.xx && !self.gt,
            Some(old) => !self.nx && (!self.gt || new > old) && (!self.lt || new < old),
        }
    }
}

fn expire(call: &mut Call, form: TimeForm) -> Outcome {
    let key = call.args.next_bytes()?;
    let time = call.args.next_bytes()?;
    let mut conditions = Conditions::default();
    while let Some(option) = call.args.next_keyword() {
        if !conditions.add(&option) {
            return Err(Error::quoting(
                "ERR Unsupported option {}",
                &[call.args.previous()],
            ));
        }
    }
    if conditions.nx && (conditions.xx || conditions.gt || conditions.lt) {
        return Err(Error::Other(
            "NX and XX, GT or LT options at the same time are not compatible",
        ));
    }
    if conditions.gt && conditions.lt {
        return Err(Error::Other(
            "GT and LT options at the same time are not compatible",
        ));
    }
    let deadline = form
        .deadline(integer(time)?, call.db.now())
        .ok_or_else(|| Error::InvalidExpireTime(call.args.name()))?;
    let allowed = call
        .db
        .find_entry(key)
        .is_some_and(|entry| conditions.allow(entry.deadline(), deadline));
    if allowed {
        expire_key(call, key, deadline);
    }
    call.reply.integer(allowed);
    Ok(())
}

/// Gives `key` a deadline, or deletes it if that has passed.
pub fn expire_key(call: &mut Call, key: &[u8], deadline: Millis) {
    if call.db.is_past(deadline) {
        call.db.delete(key);
        call.rewrite.command("DEL").arg(key);
    } else if let Some(mut entry) = call.db.edit_entry(key) {
        entry.set_deadline(Some(deadline));
        entry.changed(Event::Expire);
        call.rewrite.command("PEXPIREAT").arg(key).arg(deadline);
    }
}

fn persist(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let had_deadline = persist_key(call, key);
    call.reply.integer(had_deadline);
    Ok(())
}

/// Removes the TTL of `key`, and returns whether it had one.
pub fn persist_key(call: &mut Call, key: &[u8]) -> bool {
    let Some(mut entry) = call
        .db
        .edit_entry(key)
        .filter(|entry| entry.deadline().is_some())
    else {
        return false;
    };
    entry.set_deadline(None);
    entry.changed(Event::Persist);
    true
}

fn ttl(call: &mut Call, form: TimeForm) -> Outcome {
    let origin = form.origin(call.db.now());
    let unit = form.unit();
    let entry = call.db.inspect(call.args.next_bytes()?);
    let answer = match entry.map(|entry| entry.deadline()) {
        None => -2,
        Some(None) => -1,
        Some(Some(deadline)) => (deadline - origin).max(0).saturating_add(unit / 2) / unit,
    };
    call.reply.integer(answer);
    Ok(())
}
