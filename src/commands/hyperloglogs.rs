//! The HyperLogLog commands, which count distinct items approximately. A HyperLogLog is an ordinary
//! string in Redis's format, of about 12 KB when dense.

use crate::collections::buffer::Buffer;
use crate::collections::hyperloglog::{self, EMPTY, HyperLogLog, Union};
use crate::command::Keyword;
use crate::command::prelude::*;
use crate::keyspace::values::Str;
use crate::keyspace::{Db, Edit};

pub const PARTS: &[&[Command]] = &[&[
    Command::data("pfadd", -2, pfadd, "write denyoom fast @hyperloglog")
        .key("RW insert")
        .docs(
            "2.8.9",
            "key [element [element ...]]",
            "Shows items to a HyperLogLog.",
        ),
    Command::data(
        "pfcount",
        -2,
        pfcount,
        "may_replicate readonly @hyperloglog",
    )
    .keys(Keys::range(1, -1, 1, "RW access"))
    .docs(
        "2.8.9",
        "key [key ...]",
        "Estimates how many distinct items some HyperLogLogs have seen.",
    ),
    Command::data("pfmerge", -2, pfmerge, "write denyoom @hyperloglog")
        .key("RW access insert")
        .keys(Keys::range(2, -1, 1, "RO access"))
        .docs(
            "2.8.9",
            "destkey [sourcekey [sourcekey ...]]",
            "Adds to one HyperLogLog all that others have seen.",
        ),
    Command::data(
        "pfdebug",
        3,
        pfdebug,
        "write denyoom admin from_master @hyperloglog",
    )
    .keys(Keys::at(2, "RW access"))
    .docs(
        "2.8.9",
        "subcommand key",
        "Shows or changes how a HyperLogLog is stored.",
    ),
    Command::data("pfselftest", 1, pfselftest, "admin @hyperloglog").docs(
        "2.8.9",
        "",
        "Checks that HyperLogLogs work on this machine.",
    ),
]];

impl From<hyperloglog::Error> for Error {
    fn from(error: hyperloglog::Error) -> Self {
        Self::Coded(match error {
            hyperloglog::Error::NotHyperLogLog => {
                "WRONGTYPE Key is not a valid HyperLogLog string value."
            }
            hyperloglog::Error::Corrupt => "INVALIDOBJ Corrupted HLL object detected",
        })
    }
}

/// The string at `key`, which is an empty HyperLogLog if the key is new.
fn edit_or_create<'a>(db: &'a mut Db, key: &[u8]) -> Outcome<Edit<'a, Str>> {
    let mut string = db.edit_or_create::<Str>(key)?;
    if string.is_new() {
        string.splice(0..0, EMPTY.len()).copy_from_slice(EMPTY);
        HyperLogLog::new(&mut *string)?.invalidate_cache();
    }
    Ok(string)
}

fn union_of(db: &mut Db, keys: &[&[u8]]) -> Outcome<Union> {
    let mut union = Union::new();
    for key in keys {
        if let Some(string) = db.get::<Str>(key)? {
            union.include(&HyperLogLog::new(string)?)?;
        }
    }
    Ok(union)
}

fn pfadd(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let mut string = edit_or_create(&mut call.db, key)?;
    let mut changes = usize::from(string.is_new());
    let mut hll = HyperLogLog::new(&mut *string)?;
    let mut outcome = Ok(());
    for item in call.args.rest() {
        match hll.add(item, call.config.encodings.hll_sparse_max_bytes) {
            Ok(true) => changes += 1,
            Ok(false) => {}
            Err(error) => {
                outcome = Err(error);
                break;
            }
        }
    }
    string.changed_by(changes, Event::PfAdd);
    // Corruption may be found only after some items are in. The failing PFADD could not be
    // replayed, so the journal gets the string as it now stands.
    if let Err(error) = outcome {
        call.rewrite
            .command("SET")
            .arg(key)
            .arg(string.bytes())
            .arg("KEEPTTL");
        return Err(error.into());
    }
    call.reply.integer(changes > 0);
    Ok(())
}

fn pfcount(call: &mut Call) -> Outcome {
    let count = match call.args.rest() {
        // At a site, filling the cache would be a write, which could undo another site's DEL.
        [key] if call.config.sites.site_id == 0 => count_caching(&mut call.db, key)?,
        keys => union_of(&mut call.db, keys)?.count(),
    };
    call.reply.integer(count);
    Ok(())
}

/// The estimate is cached in the string, where GET shows it, so filling the cache counts as a
/// change.
fn count_caching(db: &mut Db, key: &[u8]) -> Outcome<u64> {
    let Some(string) = db.get::<Str>(key)? else {
        return Ok(0);
    };
    if let Some(count) = HyperLogLog::new(string)?.cached_count() {
        return Ok(count);
    }
    let mut string = edit_or_create(db, key)?;
    let count = HyperLogLog::new(&mut *string)?.count()?;
    string.changed_quietly(1);
    Ok(count)
}

fn pfmerge(call: &mut Call) -> Outcome {
    let keys = call.args.rest();
    let union = union_of(&mut call.db, keys)?;
    let mut string = edit_or_create(&mut call.db, keys[0])?;
    HyperLogLog::new(&mut *string)?
        .merge_from(&union, call.config.encodings.hll_sparse_max_bytes)?;
    string.changed(Event::PfAdd);
    call.reply.ok();
    Ok(())
}

fn pfdebug(call: &mut Call) -> Outcome {
    let name = call.args.next_bytes()?;
    let key = call.args.next_bytes()?;
    let subcommand = Keyword::new(name);
    if *subcommand == *b"SIMD" {
        return acknowledge_simd(call.reply, key);
    }
    let mut string = call
        .db
        .edit::<Str>(key)?
        .ok_or(Error::Other("The specified key does not exist"))?;
    let mut hll = HyperLogLog::new(&mut *string)?;
    let converted = matches!(&*subcommand, b"TODENSE" | b"GETREG") && hll.make_dense()?;
    match &*subcommand {
        b"ENCODING" => call
            .reply
            .status(if hll.is_dense() { "dense" } else { "sparse" }),
        b"DECODE" => call.reply.bulk(
            hll.describe_runs()
                .ok_or(Error::Other("HLL encoding is not sparse"))?,
        ),
        b"TODENSE" => call.reply.integer(converted),
        b"GETREG" => {
            let mut union = Union::new();
            union.include(&hll)?;
            call.reply.array(union.registers().len());
            for &value in union.registers() {
                call.reply.integer(value);
            }
        }
        _ => {
            return Err(Error::quoting(
                "ERR Unknown PFDEBUG subcommand '{}'",
                &[name],
            ));
        }
    }
    string.changed_quietly(converted.into());
    Ok(())
}

/// Redis switches between two implementations here. There is only one to run, so nothing changes.
fn acknowledge_simd(reply: &mut Reply, setting: &[u8]) -> Outcome {
    match &*Keyword::new(setting) {
        b"ON" => reply.status("enabled"),
        b"OFF" => reply.status("disabled"),
        _ => return Err(Error::Other("Argument must be ON or OFF")),
    }
    Ok(())
}

fn pfselftest(call: &mut Call) -> Outcome {
    hyperloglog::self_test()
        .map_err(|fault| Error::quoting("TESTFAILED {}", &[fault.as_bytes()]))?;
    call.reply.ok();
    Ok(())
}
