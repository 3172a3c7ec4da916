//! Layout, storing, counting and removing a range of members.

use std::ops::Range;

use super::Layout;
use super::bounds::{Bounds, By};
use crate::collections::scored_set::Direction::{self, Ascending, Descending};
use crate::command::prelude::*;
use crate::keyspace::values::SortedSet;

const DEPRECATED: &str = "readonly deprecated @sortedset";

pub const COMMANDS: &[Command] = &[
    Command::data("zrange", -4, |call| list(call, None), "readonly @sortedset")
        .key("RO access")
        .docs(
            "1.2.0",
            "key start stop [BYSCORE|BYLEX] [REV] [LIMIT offset count] [WITHSCORES]",
            "Lists the members between two ranks, scores or names.",
        ),
    Command::data(
        "zrevrange",
        -4,
        |call| list(call, Some((By::Rank, Descending))),
        DEPRECATED,
    )
    .key("RO access")
    .docs("1.2.0", "key start stop [WITHSCORES]", "ZRANGE with REV."),
    Command::data(
        "zrangebyscore",
        -4,
        |call| list(call, Some((By::Score, Ascending))),
        DEPRECATED,
    )
    .key("RO access")
    .docs(
        "1.0.5",
        "key min max [WITHSCORES] [LIMIT offset count]",
        "ZRANGE with BYSCORE.",
    ),
    Command::data(
        "zrevrangebyscore",
        -4,
        |call| list(call, Some((By::Score, Descending))),
        DEPRECATED,
    )
    .key("RO access")
    .docs(
        "2.2.0",
        "key max min [WITHSCORES] [LIMIT offset count]",
        "ZRANGE with BYSCORE and REV.",
    ),
    Command::data(
        "zrangebylex",
        -4,
        |call| list(call, Some((By::Name, Ascending))),
        DEPRECATED,
    )
    .key("RO access")
    .docs(
        "2.8.9",
        "key min max [LIMIT offset count]",
        "ZRANGE with BYLEX.",
    ),
    Command::data(
        "zrevrangebylex",
        -4,
        |call| list(call, Some((By::Name, Descending))),
        DEPRECATED,
    )
    .key("RO access")
    .docs(
        "2.8.9",
        "key max min [LIMIT offset count]",
        "ZRANGE with BYLEX and REV.",
    ),
    Command::data("zrangestore", -5, zrangestore, "write denyoom @sortedset")
        .key("OW update")
        .keys(Keys::at(2, "RO access"))
        .docs(
            "6.2.0",
            "destination source min max [BYSCORE|BYLEX] [REV] [LIMIT offset count]",
            "Stores what ZRANGE would list.",
        ),
    Command::data(
        "zcount",
        4,
        |call| count(call, By::Score),
        "readonly fast @sortedset",
    )
    .key("RO access")
    .docs(
        "2.0.0",
        "key min max",
        "Counts the members between two scores.",
    ),
    Command::data(
        "zlexcount",
        4,
        |call| count(call, By::Name),
        "readonly fast @sortedset",
    )
    .key("RO access")
    .docs(
        "2.8.9",
        "key min max",
        "Counts the members between two names, where all scores are equal.",
    ),
    Command::data(
        "zremrangebyrank",
        4,
        |call| remove(call, By::Rank, Event::ZRemRangeByRank),
        "write @sortedset",
    )
    .key("RW delete")
    .docs(
        "2.0.0",
        "key start stop",
        "Removes the members between two ranks.",
    ),
    Command::data(
        "zremrangebyscore",
        4,
        |call| remove(call, By::Score, Event::ZRemRangeByScore),
        "write @sortedset",
    )
    .key("RW delete")
    .docs(
        "1.2.0",
        "key min max",
        "Removes the members between two scores.",
    ),
    Command::data(
        "zremrangebylex",
        4,
        |call| remove(call, By::Name, Event::ZRemRangeByLex),
        "write @sortedset",
    )
    .key("RW delete")
    .docs(
        "2.8.9",
        "key min max",
        "Removes the members between two names, where all scores are equal.",
    ),
];

/// The kind of range and the direction that a command such as ZREVRANGEBYSCORE has in its name. It
/// is `None` for ZRANGE, which takes them as options.
type Preset = Option<(By, Direction)>;

struct Query<'a> {
    bounds: Bounds<'a>,
    direction: Direction,
    offset: usize,
    count: usize,
    with_scores: bool,
}

impl<'a> Query<'a> {
    fn parse(args: &mut Args<'a>, preset: Preset, allows_scores: bool) -> Outcome<Self> {
        let start = args.next_bytes()?;
        let stop = args.next_bytes()?;
        let (mut by, mut direction) = preset.unzip();
        let mut offset = 0;
        let mut count = -1;
        let mut with_scores = false;
        while let Some(option) = args.next_keyword() {
            match &*option {
                b"WITHSCORES" if allows_scores => with_scores = true,
                b"LIMIT" if args.remaining() >= 2 => {
                    offset = args.next_i64()?;
                    count = args.next_i64()?;
                }
                b"REV" if direction.is_none() => direction = Some(Descending),
                b"BYSCORE" if by.is_none() => by = Some(By::Score),
                b"BYLEX" if by.is_none() => by = Some(By::Name),
                _ => return Err(Error::Syntax),
            }
        }
        let by = by.unwrap_or(By::Rank);
        let direction = direction.unwrap_or(Ascending);
        match by {
            By::Rank if count != -1 => {
                return Err(Error::Other(
                    "syntax error, LIMIT is only supported in combination with either BYSCORE \
                     or BYLEX",
                ));
            }
            By::Rank => offset = 0,
            By::Name if with_scores => {
                return Err(Error::Other(
                    "syntax error, WITHSCORES not supported in combination with BYLEX",
                ));
            }
            _ => {}
        }
        // A negative offset skips everything, and a negative count keeps everything.
        let offset = usize::try_from(offset).unwrap_or(usize::MAX);
        let count = usize::try_from(count).unwrap_or(usize::MAX);
        Ok(Self {
            bounds: Bounds::parse(by, start, stop, direction)?,
            direction,
            offset,
            count,
            with_scores,
        })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        self.direction
            .window(self.bounds.ranks(set), self.offset, self.count)
    }
}

fn list(call: &mut Call, preset: Preset) -> Outcome {
    let key = call.args.next_bytes()?;
    let query = Query::parse(&mut call.args, preset, true)?;
    let Some(set) = call.db.get::<SortedSet>(key)? else {
        call.reply.array(0);
        return Ok(());
    };
    let ranks = query.ranks(set);
    let layout = Layout::new(query.with_scores, call.reply);
    layout.write(call.reply, ranks.len(), set.range(ranks, query.direction));
    Ok(())
}

fn zrangestore(call: &mut Call) -> Outcome {
    let destination = call.args.next_bytes()?;
    let source = call.args.next_bytes()?;
    let query = Query::parse(&mut call.args, None, false)?;
    let source = call.db.get::<SortedSet>(source)?;
    let members = source.map_or_else(Vec::new, |set| {
        set.range(query.ranks(set), Ascending).collect()
    });
    let result = SortedSet::from_members(destination, members, &call.config.encodings);
    call.reply.integer(result.len());
    call.db.store(result, Event::ZRangeStore);
    Ok(())
}

fn key_and_bounds<'a>(args: &mut Args<'a>, by: By) -> Outcome<(&'a [u8], Bounds<'a>)> {
    let key = args.next_bytes()?;
    let min = args.next_bytes()?;
    let max = args.next_bytes()?;
    Ok((key, Bounds::parse(by, min, max, Ascending)?))
}

fn count(call: &mut Call, by: By) -> Outcome {
    let (key, bounds) = key_and_bounds(&mut call.args, by)?;
    let set = call.db.get::<SortedSet>(key)?;
    call.reply
        .integer(set.map_or(0, |set| bounds.ranks(set).len()));
    Ok(())
}

fn remove(call: &mut Call, by: By, event: Event) -> Outcome {
    let (key, bounds) = key_and_bounds(&mut call.args, by)?;
    let mut removed = 0;
    if let Some(mut set) = call.db.edit::<SortedSet>(key)? {
        let ranks = bounds.ranks(&set);
        removed = ranks.len();
        set.remove_range(ranks);
        set.changed_by(removed, event);
    }
    call.reply.integer(removed);
    Ok(())
}
