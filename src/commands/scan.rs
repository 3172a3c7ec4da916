//! Listing keys, and what SCAN has in common with the scans of collections.

use crate::collections::record::Record;
use crate::command::prelude::*;
use crate::keyspace::values::Value;
use crate::resp::{Mark, Word};
use crate::text::{glob_match, parse_u64};

pub const COMMANDS: &[Command] = &[
    Command::data("keys", 2, keys, "readonly @keyspace @dangerous")
        .tips("request_policy:all_shards nondeterministic_output_order")
        .docs("1.0.0", "pattern", "Lists all the keys that match a glob."),
    Command::data("scan", -2, scan, "readonly @keyspace")
        .tips("nondeterministic_output request_policy:special response_policy:special")
        .docs(
            "2.8.0",
            "cursor [MATCH pattern] [COUNT count] [TYPE type]",
            "Lists keys a few at a time.",
        ),
];

/// What a scan walks, which decides the options that it accepts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scanned {
    Keys,
    Hash,
    Set,
    SortedSet,
}

/// The arguments of SCAN, HSCAN, SSCAN or ZSCAN.
pub struct Scan<'a> {
    cursor: u32,
    count: usize,
    pattern: Option<&'a [u8]>,
    kind: Option<&'a [u8]>,
    pub with_values: bool,
}

impl<'a> Scan<'a> {
    pub fn parse_cursor(args: &mut Args) -> Outcome<u32> {
        // A cursor has 32 bits. Higher ones are dropped, so that any number is a valid place to
        // start.
        parse_u64(args.next_bytes()?)
            .map(|cursor| cursor as u32)
            .ok_or(Error::Other("invalid cursor"))
    }

    pub fn parse(cursor: u32, args: &mut Args<'a>, scanned: Scanned) -> Outcome<Self> {
        let mut scan = Self {
            cursor,
            count: 10,
            pattern: None,
            kind: None,
            with_values: true,
        };
        while let Some(option) = args.next_keyword() {
            match &*option {
                b"COUNT" => {
                    let Ok(count @ 1..) = usize::try_from(args.next_i64()?) else {
                        return Err(Error::Syntax);
                    };
                    scan.count = count;
                }
                b"MATCH" => {
                    scan.pattern = Some(args.next_bytes()?).filter(|&pattern| pattern != b"*")
                }
                b"TYPE" if scanned == Scanned::Keys => scan.kind = Some(args.next_bytes()?),
                b"NOVALUES" if scanned == Scanned::Hash => scan.with_values = false,
                b"NOVALUES" => {
                    return Err(Error::Other("NOVALUES option can only be used in HSCAN"));
                }
                b"NOSCORES" if scanned == Scanned::SortedSet => scan.with_values = false,
                _ => return Err(Error::Syntax),
            }
        }
        Ok(scan)
    }

    /// The reply for a collection that does not exist, whose options are not even checked.
    pub fn write_empty(reply: &mut Reply) {
        reply.array(2);
        reply.bulk("0");
        reply.array(0);
    }

    /// Scans until COUNT items have been seen or the cursor is back at zero, and writes the reply. It
    /// also stops after ten buckets for each item of COUNT, since a client that deletes what it scans
    /// leaves long runs of empty ones.
    ///
    /// `step` offers the page the items at one cursor, and returns the next cursor.
    pub fn run(&self, reply: &mut Reply, mut step: impl FnMut(u32, &mut Page) -> u32) {
        let mut page = Page {
            start: reply.mark(),
            reply,
            pattern: self.pattern,
            with_values: self.with_values,
            seen: 0,
            words: 0,
        };
        let mut cursor = step(self.cursor, &mut page);
        for _ in 1..self.count.saturating_mul(10) {
            if cursor == 0 || page.seen >= self.count {
                break;
            }
            cursor = step(cursor, &mut page);
        }
        page.reply.insert(page.start, |reply| {
            reply.array(2);
            reply.bulk(u64::from(cursor));
            reply.array(page.words);
        });
    }
}

/// One reply of a scan, as it is being written. The items go straight into the client's buffer, and
/// the cursor and their number are inserted ahead of them at the end.
pub struct Page<'a> {
    reply: &'a mut Reply,
    start: Mark,
    pattern: Option<&'a [u8]>,
    /// Whether a sorted set's members are followed by their scores.
    pub with_values: bool,
    seen: usize,
    words: usize,
}

impl Page<'_> {
    /// Counts `name` as seen, and says whether it matches the pattern.
    pub fn wants(&mut self, name: &[u8]) -> bool {
        self.seen += 1;
        self.pattern.is_none_or(|pattern| glob_match(pattern, name))
    }

    pub fn add(&mut self, word: impl Word) {
        self.reply.bulk(word);
        self.words += 1;
    }
}

fn scan(call: &mut Call) -> Outcome {
    let cursor = Scan::parse_cursor(&mut call.args)?;
    let scan = Scan::parse(cursor, &mut call.args, Scanned::Keys)?;
    let mut expired = Vec::new();
    scan.run(call.reply, |cursor, page| {
        call.db.scan(cursor, |entry| {
            if !page.wants(entry.key()) || call.db.is_hidden(entry.key()) {
                return;
            }
            if call.db.has_expired(entry) {
                expired.push(entry.key().to_vec());
            } else if scan
                .kind
                .is_none_or(|kind| kind.eq_ignore_ascii_case(entry.type_name().as_bytes()))
            {
                page.add(entry.key());
            }
        })
    });
    for key in &expired {
        call.db.reap(key);
    }
    Ok(())
}

fn keys(call: &mut Call) -> Outcome {
    let pattern = call.args.next_bytes()?;
    let start = call.reply.mark();
    let mut count = 0;
    call.db
        .entries()
        .filter(|entry| pattern == b"*" || glob_match(pattern, entry.key()))
        .for_each(|entry| {
            call.reply.bulk(entry.key());
            count += 1;
        });
    call.reply.insert(start, |reply| reply.array(count));
    Ok(())
}

/// SSCAN or ZSCAN. A table is shown a few records at a time, and anything smaller all at once.
pub fn scan_members<T: Value>(
    call: &mut Call,
    scanned: Scanned,
    show_record: impl Fn(&Record, &mut Page),
    show_all: impl Fn(&T, &mut Page),
) -> Outcome {
    let key = call.args.next_bytes()?;
    let cursor = Scan::parse_cursor(&mut call.args)?;
    let Some(value) = call.db.get::<T>(key)? else {
        Scan::write_empty(call.reply);
        return Ok(());
    };
    let scan = Scan::parse(cursor, &mut call.args, scanned)?;
    scan.run(call.reply, |cursor, page| {
        if let Some(table) = value.members() {
            return table.scan(cursor, |record| show_record(record, page));
        }
        show_all(value, page);
        0
    });
    Ok(())
}
