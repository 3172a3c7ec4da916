//! Adding and removing samples.
//!
//! A write is journalled without what a replay might decide otherwise: `*` becomes the timestamp, a
//! new series gets a TS.CREATE of its own, and a duplicate policy that came from the settings is named.

use super::super::compaction::{self, Writes};
use super::super::sample::{Sample, Span, Timestamp};
use super::super::series::{Added, DuplicatePolicy, Series};
use super::super::settings::Settings;
use super::create::{Given, create_for_write, parse_policy};
use super::{edit, peek, words, wrong_type};
use crate::command::prelude::*;
use crate::config::syntax::Choice;
use crate::keyspace::Db;
use crate::keyspace::values::Boxed;
use crate::text::{parse_f64, parse_i64};

const NOT_A_SERIES: Error = Error::Other("TSDB: the key is not a TSDB key");
const BAD_TIMESTAMP: Error = Error::Other("TSDB: invalid timestamp");
const ADD: Event = Event::Module(&"ts.add");

#[inline]
fn parse_timestamp(word: &[u8], db: &Db) -> Outcome<Timestamp> {
    match parse_i64(word) {
        Some(timestamp @ 0..) => Ok(timestamp),
        Some(_) => Err(Error::Other(
            "TSDB: invalid timestamp, must be a nonnegative integer",
        )),
        None if word == b"*" => Ok(db.now()),
        None => Err(BAD_TIMESTAMP),
    }
}

#[inline]
fn parse_sample(timestamp: &[u8], value: &[u8], db: &Db) -> Outcome<Sample> {
    let leniently = || words::leading_value(value).filter(|_| db.is_replaying());
    let Some(value) = words::value(value).or_else(leniently) else {
        return Err(Error::Other("TSDB: invalid value"));
    };
    Ok(Sample::new(parse_timestamp(timestamp, db)?, value))
}

/// What became of a sample that was not refused.
struct Taken {
    added: Added,
    /// The duplicate policy that applied, if a replay could not tell it from the series.
    named_policy: Option<DuplicatePolicy>,
}

impl Taken {
    fn is_change(&self) -> bool {
        !matches!(self.added, Added::Ignored(_))
    }

    /// The timestamp to reply with.
    fn timestamp(&self, sample: Sample) -> Timestamp {
        match self.added {
            Added::Ignored(last) => last,
            _ => sample.timestamp,
        }
    }
}

/// Adds a sample to the series at `key`, and to its compactions. Gives `None` if the key is missing.
#[inline]
fn add_sample(
    call: &mut Call,
    key: &[u8],
    sample: Sample,
    on_duplicate: impl FnOnce() -> Outcome<Option<DuplicatePolicy>>,
    event: Event,
) -> Outcome<Option<Taken>> {
    let mut edit = match call.db.edit::<Boxed<Series>>(key) {
        Ok(Some(edit)) => edit,
        Ok(None) => return Ok(None),
        Err(_) => return Err(NOT_A_SERIES),
    };
    let mut series: &mut Series = &mut edit;
    // A compaction is exempt from IGNORE, but only for as long as its source exists.
    if series.source.is_some() {
        drop(edit);
        compaction::prune(&mut call.db, key);
        edit = super::edit(&mut call.db, key)?;
        series = &mut edit;
    }
    let given = on_duplicate()?;
    let own = series.options.duplicate_policy;
    let policy = series
        .may_be_duplicate(sample.timestamp)
        .then(|| (given.or(own)).unwrap_or_else(|| Settings::of(call.config).ts_duplicate_policy));
    let added = series.add(sample, policy.unwrap_or(DuplicatePolicy::Block))?;
    let writes = compaction::after_adding(series, sample, added);
    let taken = Taken {
        added,
        named_policy: policy.filter(|&it| it != own.unwrap_or(DuplicatePolicy::Block)),
    };
    if !writes.is_empty() {
        drop(edit);
        write_compactions(&mut call.db, key, writes, event)?;
    } else if taken.is_change() {
        edit.changed(event);
    }
    Ok(Some(taken))
}

/// Ends a change to the series at `key`. Its `event` comes after those of its compactions.
fn write_compactions(db: &mut Db, key: &[u8], writes: Writes, event: Event) -> Outcome {
    compaction::write(db, key, writes);
    edit(db, key)?.changed(event);
    Ok(())
}

fn journal_add(call: &mut Call, key: &[u8], sample: Sample, value: &[u8], taken: &Taken) {
    let rewrite = call.rewrite.command("TS.ADD");
    rewrite.arg(key).arg(sample.timestamp).arg(value);
    if let Some(policy) = taken.named_policy {
        rewrite.arg("ON_DUPLICATE").arg(policy.word());
    }
}

pub fn add(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let timestamp = call.args.next_bytes()?;
    let value = call.args.next_bytes()?;
    let sample = parse_sample(timestamp, value, &call.db)?;
    let options = { call.args }.rest();
    let on_duplicate = || (words::after(options, "ON_DUPLICATE").map(parse_policy)).transpose();
    let taken = match add_sample(call, key, sample, on_duplicate, ADD)? {
        Some(taken) => taken,
        None => add_first(call, key, sample)?,
    };
    if call.rewrite.is_wanted() {
        journal_add(call, key, sample, value, &taken);
    }
    call.reply.integer(taken.timestamp(sample));
    Ok(())
}

#[cold]
fn add_first(call: &mut Call, key: &[u8], sample: Sample) -> Outcome<Taken> {
    let given = Given::parse(&mut call.args)?;
    create_for_write(call, key, given);
    add_sample(call, key, sample, || Ok(None), ADD)?.ok_or(NOT_A_SERIES)
}

pub fn madd(call: &mut Call) -> Outcome {
    let (triples, _) = call.args.rest_in_groups(3)?.as_chunks();
    let mut is_journalling_madd = false;
    call.reply.array(triples.len());
    for &[key, timestamp, value] in triples {
        let outcome = parse_sample(timestamp, value, &call.db).and_then(|sample| {
            let taken = add_sample(call, key, sample, || Ok(None), ADD)?;
            Ok((sample, taken.ok_or(NOT_A_SERIES)?))
        });
        let (sample, taken) = match outcome {
            Ok(done) => done,
            Err(error) => {
                call.reply.error(&error.text());
                continue;
            }
        };
        call.reply.integer(taken.timestamp(sample));
        if !call.rewrite.is_wanted() || !taken.is_change() {
            continue;
        }
        // TS.MADD has no way to name a duplicate policy.
        if taken.named_policy.is_some() {
            journal_add(call, key, sample, value, &taken);
        } else {
            if !is_journalling_madd {
                call.rewrite.command("TS.MADD");
            }
            call.rewrite.arg(key).arg(sample.timestamp).arg(value);
        }
        is_journalling_madd = taken.named_policy.is_none();
    }
    Ok(())
}

pub fn incrby(call: &mut Call) -> Outcome {
    increment(call, "TS.INCRBY", 1.0, Event::Module(&"ts.incrby"))
}

pub fn decrby(call: &mut Call) -> Outcome {
    increment(call, "TS.DECRBY", -1.0, Event::Module(&"ts.decrby"))
}

fn increment(call: &mut Call, name: &str, sign: f64, event: Event) -> Outcome {
    const NAN: Error = Error::Other("TSDB: cannot increment/decrement NaN value");
    let key = call.args.next_bytes()?;
    let amount_word = call.args.next_bytes()?;
    let options = { call.args }.rest();
    let series = call.db.find::<Boxed<Series>>(key).map_err(wrong_type)?;
    let last = series.and_then(|series| series.samples.last());
    let given = (series.is_none().then(|| Given::parse(&mut call.args))).transpose()?;
    let amount =
        parse_f64(amount_word).ok_or(Error::Other("TSDB: invalid increase/decrease value"))?;
    let timestamp = match words::after(options, "TIMESTAMP") {
        Some([word, ..]) => parse_timestamp(word, &call.db)?,
        Some([]) => return Err(BAD_TIMESTAMP),
        None => call.db.now(),
    };
    let last = last.unwrap_or_default();
    if timestamp < last.timestamp {
        return Err(Error::Coded(
            "TSDB: timestamp must be equal to or higher than the maximum existing timestamp",
        ));
    }
    if last.value.is_nan() {
        return Err(NAN);
    }
    if let Some(given) = given {
        create_for_write(call, key, given);
    }
    let sample = Sample::new(timestamp, last.value + sign * amount);
    let taken = add_sample(call, key, sample, || Ok(Some(DuplicatePolicy::Last)), event)?;
    let rewrite = call.rewrite.command(name).arg(key).arg(amount_word);
    rewrite.arg("TIMESTAMP").arg(timestamp);
    (call.reply).integer(taken.ok_or(NOT_A_SERIES)?.timestamp(sample));
    Ok(())
}

pub fn del(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let span = words::next_span(&mut call.args)?;
    compaction::prune(&mut call.db, key);
    check_compactions_can_follow(peek(&call.db, key)?, span)?;
    let (removed, writes) = compaction::remove(&mut *edit(&mut call.db, key)?, span);
    write_compactions(&mut call.db, key, writes, Event::Module(&"ts.del"))?;
    call.reply.integer(removed);
    Ok(())
}

/// A bucket that has lost samples to the retention cannot be aggregated anew.
fn check_compactions_can_follow(series: &Series, span: Span) -> Outcome {
    let mut first_buckets = series.rules.iter().map(|rule| rule.grid.bucket(span.from));
    match first_buckets.all(|bucket| series.retained().covers(bucket)) {
        true => Ok(()),
        false => Err(Error::Other(
            "TSDB: When a series has compactions, deleting samples or compaction buckets beyond \
             the series retention period is not possible",
        )),
    }
}
