//! The `TS.*` commands.

mod create;
mod info;
mod member;
mod multi;
mod range;
mod read;
mod reply;
mod rules;
mod words;
mod write;

use super::rows::TooManyValues;
use super::sample::Direction::{Forward, Reverse};
use super::series::{Refused, Series};
use crate::command::prelude::*;
use crate::keyspace::values::{Boxed, View};
use crate::keyspace::{Db, Edit, WrongType};

const GROWS: &str = "write denyoom";
const UPDATED: &str = "RW access update";
const READ: &str = "RO access";
/// A client-side cache is not told when the result changes through a key that is not an argument.
const UNCACHED: &str = "dont_cache";

/// The syntax of the options that make a series, between those of one command.
macro_rules! creating {
    ($before:literal, $after:literal) => {
        concat!(
            $before,
            " [RETENTION retentionPeriod] [ENCODING <COMPRESSED|UNCOMPRESSED>] [CHUNK_SIZE size] \
             [DUPLICATE_POLICY <BLOCK|FIRST|LAST|MIN|MAX|SUM>] ",
            $after,
            "[IGNORE ignoreMaxTimeDiff ignoreMaxValDiff] [LABELS label value [label value ...]]"
        )
    };
}

/// The syntax of a range query, with the parts in which the commands differ.
macro_rules! ranging {
    ($keys:literal, $aggregators:literal, $rest:literal) => {
        concat!(
            $keys,
            "fromTimestamp toTimestamp [LATEST] [FILTER_BY_TS ts [ts ...]] \
             [FILTER_BY_VALUE min max] [COUNT count] [ALIGN align] [AGGREGATION ",
            $aggregators,
            " bucketDuration [BUCKETTIMESTAMP bt] [EMPTY]]",
            $rest
        )
    };
}

const RANGE: &str = ranging!("key ", "aggregators", "");
const NRANGE: &str = ranging!(
    "numkeys key [key ...] ",
    "aggregators [aggregators ...]",
    ""
);
const MRANGE: &str = ranging!(
    "",
    "aggregators",
    " [WITHLABELS|SELECTED_LABELS label [label ...]] [EXCLUDEEMPTY] \
     FILTER filterExpr [filterExpr ...] [GROUPBY label REDUCE reducer]"
);

pub const COMMANDS: &[Command] = &[
    Command::data("ts.create", -2, create::create, GROWS)
        .key(UPDATED)
        .docs("8.0.0", creating!("key", ""), "Makes an empty series."),
    Command::data("ts.alter", -2, create::alter, GROWS)
        .key(UPDATED)
        .docs(
            "8.0.0",
            "key [RETENTION retentionPeriod] [CHUNK_SIZE size] \
             [DUPLICATE_POLICY <BLOCK|FIRST|LAST|MIN|MAX|SUM>] \
             [IGNORE ignoreMaxTimeDiff ignoreMaxValDiff] [LABELS label value [label value ...]]",
            "Changes a series' options, or replaces its labels.",
        ),
    Command::data("ts.add", -4, write::add, GROWS)
        .key(UPDATED)
        .docs(
            "8.0.0",
            creating!(
                "key timestamp value",
                "[ON_DUPLICATE <BLOCK|FIRST|LAST|MIN|MAX|SUM>] "
            ),
            "Adds a sample, to a series that is made with these options if it is missing.",
        ),
    Command::data("ts.madd", -4, write::madd, GROWS)
        .keys(Keys::range(1, -1, 3, UPDATED))
        .docs(
            "8.0.0",
            "key timestamp value [key timestamp value ...]",
            "Adds samples to series that exist.",
        ),
    Command::data("ts.incrby", -3, write::incrby, GROWS)
        .key(UPDATED)
        .docs(
            "8.0.0",
            creating!("key addend [TIMESTAMP timestamp]", ""),
            "Adds a sample whose value is the last one's plus a number.",
        ),
    Command::data("ts.decrby", -3, write::decrby, GROWS)
        .key(UPDATED)
        .docs(
            "8.0.0",
            creating!("key subtrahend [TIMESTAMP timestamp]", ""),
            "Adds a sample whose value is the last one's less a number.",
        ),
    Command::data("ts.del", 4, write::del, "write")
        .key(UPDATED)
        .docs(
            "8.0.0",
            "key fromTimestamp toTimestamp",
            "Removes the samples between two timestamps.",
        ),
    Command::data("ts.createrule", -6, rules::create, GROWS)
        .keys(Keys::range(1, 1, 1, UPDATED))
        .docs(
            "8.0.0",
            "sourceKey destKey AGGREGATION aggregator bucketDuration [alignTimestamp]",
            "Has one series keep the aggregates of another's new samples.",
        ),
    Command::data("ts.deleterule", 3, rules::delete, "write fast")
        .keys(Keys::range(1, 1, 1, UPDATED))
        .docs("8.0.0", "sourceKey destKey", "Ends a compaction rule."),
    Command::data("ts.get", -2, read::get, "readonly fast")
        .key(READ)
        .docs("8.0.0", "key [LATEST]", "Gives the last sample."),
    Command::data("ts.range", -4, |it| read::range(it, Forward), "readonly")
        .key(READ)
        .docs(
            "8.0.0",
            RANGE,
            "Gives the samples between two timestamps, or their aggregates.",
        ),
    Command::data("ts.revrange", -4, |it| read::range(it, Reverse), "readonly")
        .key(READ)
        .docs("8.0.0", RANGE, "TS.RANGE, latest first."),
    Command::data("ts.nrange", -5, |it| read::nrange(it, Forward), "readonly")
        .keys(Keys::counted(1, 1, READ))
        .docs(
            "8.10.0",
            NRANGE,
            "Gives a range of several series, with one row for each timestamp.",
        ),
    Command::data(
        "ts.nrevrange",
        -5,
        |it| read::nrange(it, Reverse),
        "readonly",
    )
    .keys(Keys::counted(1, 1, READ))
    .docs("8.10.0", NRANGE, "TS.NRANGE, latest first."),
    Command::for_caller("ts.read", -3, read::read, "readonly")
        .key(READ)
        .tips(UNCACHED)
        .docs(
            "8.10.0",
            "key timestamp [BLOCK milliseconds min_count] [MAX_COUNT max_count]",
            "Gives the samples from a timestamp on, and can wait for them.",
        ),
    Command::data("ts.info", -2, info::info, "readonly fast")
        .key(READ)
        .tips(UNCACHED)
        .docs("8.0.0", "key [DEBUG]", "Describes a series."),
    Command::scattered("ts.mget", -3, multi::mget, "readonly")
        .tips(UNCACHED)
        .docs(
            "8.0.0",
            "[LATEST] [WITHLABELS|SELECTED_LABELS label [label ...]] \
             FILTER filterExpr [filterExpr ...]",
            "Gives the last sample of each series whose labels match.",
        ),
    Command::scattered("ts.mrange", -4, multi::mrange, "readonly")
        .tips(UNCACHED)
        .docs(
            "8.0.0",
            MRANGE,
            "Gives a range of each series whose labels match, or of each group of them.",
        ),
    Command::scattered("ts.mrevrange", -4, multi::mrevrange, "readonly")
        .tips(UNCACHED)
        .docs("8.0.0", MRANGE, "TS.MRANGE, latest first."),
    Command::scattered("ts.queryindex", -2, multi::queryindex, "readonly")
        .tips(UNCACHED)
        .docs(
            "8.0.0",
            "filterExpr [filterExpr ...]",
            "Lists the series whose labels match.",
        ),
    Command::scattered("ts.querylabels", -2, multi::querylabels, "readonly")
        .tips(UNCACHED)
        .docs(
            "8.10.0",
            "<LABELS|VALUES label> [FILTER filterExpr [filterExpr ...]]",
            "Lists the names of labels, or the values of one.",
        ),
    Command::data("timeseries.refreshcluster", 1, refresh, "readonly noscript").docs(
        "8.0.0",
        "",
        "Does nothing. Tools send it to have the real module look for the other nodes.",
    ),
];

fn refresh(call: &mut Call) -> Outcome {
    call.reply.ok();
    Ok(())
}

const NO_SUCH_KEY: Error = Error::Other("TSDB: the key does not exist");

impl From<Refused> for Error {
    fn from(refused: Refused) -> Self {
        Self::Other(match refused {
            Refused::OlderThanRetention => "TSDB: Timestamp is older than retention",
            Refused::Duplicate => {
                "TSDB: Error at upsert, update is not supported when DUPLICATE_POLICY is set to \
                 BLOCK mode"
            }
            Refused::NanWithNumber => {
                "TSDB: Error at upsert, update is not supported when DUPLICATE_POLICY is set to \
                 BLOCK mode, or either current or new value is NaN and DUPLICATE_POLICY is \
                 MAX/MIN/SUM"
            }
        })
    }
}

impl From<TooManyValues> for Error {
    fn from(TooManyValues: TooManyValues) -> Self {
        Self::Other("TSDB: too many empty values in the reply, narrow the range or use COUNT")
    }
}

/// The real module puts `ERR` in front of the usual error.
fn wrong_type(WrongType: WrongType) -> Error {
    Error::Other("WRONGTYPE Operation against a key holding the wrong kind of value")
}

/// The series at `key`, which is not counted as a read of it.
fn peek<'d>(db: &'d Db, key: &[u8]) -> Outcome<&'d Series> {
    let entry = db.peek(key).ok_or(NO_SUCH_KEY)?;
    Ok(Boxed::<Series>::view(entry).map_err(wrong_type)?)
}

/// The series at `key`, for a command that reads it. The database is handed back with it, so that
/// the series it is linked to can be looked at too.
fn get<'d, 'a>(db: &'d mut Db<'a>, key: &[u8]) -> Outcome<(&'d Series, &'d Db<'a>)> {
    db.get_entry(key);
    Ok((peek(db, key)?, db))
}

fn edit<'d>(db: &'d mut Db, key: &[u8]) -> Outcome<Edit<'d, Boxed<Series>>> {
    db.edit(key).map_err(wrong_type)?.ok_or(NO_SUCH_KEY)
}
