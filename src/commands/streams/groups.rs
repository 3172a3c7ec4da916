//! XGROUP, which makes and removes groups and their consumers.

use super::{edit_or_create, ids, misused_subcommand, no_such_group};
use crate::collections::stream::{Entries, Group};
use crate::command::prelude::*;
use crate::keyspace::values::Stream;
use crate::keyspace::{Db, Edit};

pub const COMMANDS: &[Command] = &[Command::container("xgroup", XGROUP).docs(
    "5.0.0",
    "",
    "Manages a stream's consumer groups.",
)];

const XGROUP: &[Command] = &[
    Command::data("create", -5, create, "write denyoom @stream")
        .keys(Keys::at(2, "RW insert"))
        .docs(
            "5.0.0",
            "key group <id|$> [MKSTREAM] [ENTRIESREAD entries-read]",
            "Makes a group that reads on from an ID.",
        ),
    Command::data("setid", -5, setid, "write @stream")
        .keys(Keys::at(2, "RW update"))
        .docs(
            "5.0.0",
            "key group <id|$> [ENTRIESREAD entries-read]",
            "Sets the ID that a group reads on from.",
        ),
    Command::data("destroy", 4, destroy, "write @stream")
        .keys(Keys::at(2, "RW delete"))
        .docs("5.0.0", "key group", "Removes a group."),
    Command::data("createconsumer", 5, createconsumer, "write denyoom @stream")
        .keys(Keys::at(2, "RW insert"))
        .docs("6.2.0", "key group consumer", "Adds a consumer to a group."),
    Command::data("delconsumer", 5, delconsumer, "write @stream")
        .keys(Keys::at(2, "RW delete"))
        .docs(
            "5.0.0",
            "key group consumer",
            "Removes a consumer, and forgets what it had pending.",
        ),
    Command::help("5.0.0", "loading stale @stream"),
];

/// The options of CREATE and SETID.
#[derive(Default)]
struct Options {
    makes_stream: bool,
    entries_read: Option<u64>,
    /// How many words the options took. Too many mean that one was repeated, which Redis reports
    /// only after it has looked up the key.
    word_count: usize,
}

impl Options {
    fn parse(args: &mut Args, may_make_stream: bool) -> Outcome<Self> {
        let mut options = Self {
            word_count: args.remaining(),
            ..Self::default()
        };
        while let Some(option) = args.next_keyword() {
            match &*option {
                b"MKSTREAM" if may_make_stream => options.makes_stream = true,
                b"ENTRIESREAD" if !args.is_done() => match args.next_i64()? {
                    ..-1 => {
                        return Err(Error::Other("value for ENTRIESREAD must be positive or -1"));
                    }
                    read => options.entries_read = read.try_into().ok(),
                },
                _ => return Err(misused_subcommand(args)),
            }
        }
        Ok(options)
    }

    /// ENTRIESREAD, capped at the number of entries that were ever added to the stream.
    fn entries_read(&self, entries: &Entries) -> Option<u64> {
        self.entries_read.map(|read| read.min(entries.added))
    }
}

fn edit_existing<'a>(db: &'a mut Db, key: &[u8]) -> Outcome<Edit<'a, Stream>> {
    db.edit(key)?.ok_or(Error::Other(
        "The XGROUP subcommand requires the key to exist. Note that for CREATE you may \
         want to use the MKSTREAM option to create an empty stream automatically.",
    ))
}

fn group_of<'a>(stream: &'a mut Stream, key: &[u8], name: &[u8]) -> Outcome<&'a mut Group> {
    Ok(stream
        .groups
        .get_mut(name)
        .ok_or_else(|| no_such_group(key, name))?)
}

fn create(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let name = call.args.next_bytes()?;
    let id = call.args.next_bytes()?;
    let options = Options::parse(&mut call.args, true)?;
    let mut stream = if options.makes_stream {
        edit_or_create(&mut call.db, key, call.config)?
    } else {
        edit_existing(&mut call.db, key)?
    };
    if options.word_count > 3 {
        return Err(misused_subcommand(&call.args));
    }
    let last_id = if id == b"$" {
        stream.entries.last_id()
    } else {
        ids::exact(id)?
    };
    if stream.groups.contains_key(name) {
        return Err(Error::Coded("BUSYGROUP Consumer Group name already exists"));
    }
    let group = Group::new(last_id, options.entries_read(&stream.entries));
    stream.groups.insert(name.into(), Box::new(group));
    stream.changed(Event::XGroupCreate);
    call.reply.ok();
    Ok(())
}

fn setid(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let name = call.args.next_bytes()?;
    let id = call.args.next_bytes()?;
    let options = Options::parse(&mut call.args, false)?;
    let mut stream = edit_existing(&mut call.db, key)?;
    let newest = stream.entries.last_id();
    let entries_read = options.entries_read(&stream.entries);
    let group = group_of(&mut stream, key, name)?;
    if options.word_count > 2 {
        return Err(misused_subcommand(&call.args));
    }
    group.last_id = if id == b"$" {
        newest
    } else {
        ids::bound(id, 0)?
    };
    group.entries_read = entries_read;
    group.unread.clear();
    stream.changed(Event::XGroupSetId);
    call.reply.ok();
    Ok(())
}

fn destroy(call: &mut Call) -> Outcome {
    let mut stream = edit_existing(&mut call.db, call.args.next_bytes()?)?;
    let existed = stream.groups.remove(call.args.next_bytes()?).is_some();
    stream.changed_by(existed.into(), Event::XGroupDestroy);
    call.reply.integer(existed);
    Ok(())
}

fn createconsumer(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let name = call.args.next_bytes()?;
    let now = call.db.now();
    let mut stream = edit_existing(&mut call.db, key)?;
    let (_, is_new) = group_of(&mut stream, key, name)?.enrol(call.args.next_bytes()?, now);
    stream.changed_by(is_new.into(), Event::XGroupCreateConsumer);
    call.reply.integer(is_new);
    Ok(())
}

fn delconsumer(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let name = call.args.next_bytes()?;
    let mut stream = edit_existing(&mut call.db, key)?;
    let pending = group_of(&mut stream, key, name)?.remove_consumer(call.args.next_bytes()?);
    stream.changed_by(pending.is_some().into(), Event::XGroupDelConsumer);
    call.reply.integer(pending.unwrap_or(0));
    Ok(())
}
