//! Sorted sets: the commands on single members. Ranges, pops and set algebra have a file each.

pub mod add;
pub mod bounds;
mod combine;
mod pop;
mod range;

use rand::Rng;

use super::sampling::{Drawn, Population, random_members};
use super::scan::{Page, Scanned, scan_members};
use crate::collections::record::Record;
use crate::collections::scored_set::{Direction, ScoredSet};
use crate::command::prelude::*;
use crate::keyspace::Millis;
use crate::keyspace::values::SortedSet;
use crate::keyspace::values::sorted_set::Scored;
use crate::text::Significant;

pub const PARTS: &[&[Command]] = &[
    add::COMMANDS,
    COMMANDS,
    range::COMMANDS,
    pop::COMMANDS,
    combine::COMMANDS,
];

const COMMANDS: &[Command] = &[
    Command::data("zrem", -3, zrem, "write fast @sortedset")
        .key("RW delete")
        .member(2)
        .docs(
            "1.2.0",
            "key member [member ...]",
            "Removes members from a sorted set.",
        ),
    Command::data("zcard", 2, zcard, "readonly fast @sortedset")
        .key("RO")
        .docs("1.2.0", "key", "Counts a sorted set's members."),
    Command::data("zscore", 3, zscore, "readonly fast @sortedset")
        .key("RO access")
        .member(2)
        .docs("1.2.0", "key member", "Reads a member's score."),
    Command::data("zmscore", -3, zmscore, "readonly fast @sortedset")
        .key("RO access")
        .member(2)
        .docs(
            "6.2.0",
            "key member [member ...]",
            "Reads the scores of several members.",
        ),
    Command::data(
        "zrank",
        -3,
        |call| rank(call, Direction::Ascending),
        "readonly fast @sortedset",
    )
    .key("RO access")
    .member(2)
    .docs(
        "2.0.0",
        "key member [WITHSCORE]",
        "Counts the members below a member.",
    ),
    Command::data(
        "zrevrank",
        -3,
        |call| rank(call, Direction::Descending),
        "readonly fast @sortedset",
    )
    .key("RO access")
    .member(2)
    .docs(
        "2.0.0",
        "key member [WITHSCORE]",
        "Counts the members above a member.",
    ),
    Command::data(
        "zrandmember",
        -2,
        random_members::<SortedSet>,
        "readonly @sortedset",
    )
    .key("RO access")
    .tips("nondeterministic_output")
    .docs(
        "6.2.0",
        "key [count [WITHSCORES]]",
        "Draws members from a sorted set. A negative count allows repeats.",
    ),
    Command::data("zscan", -3, zscan, "readonly @sortedset")
        .key("RO access")
        .tips("nondeterministic_output")
        .docs(
            "2.8.0",
            "key cursor [MATCH pattern] [COUNT count] [NOSCORES]",
            "Lists a sorted set a few members at a time.",
        ),
];

/// How a reply lists members.
#[derive(Clone, Copy)]
enum Layout {
    Members,
    /// One flat array, in which each member is followed by its score, as RESP2 has it.
    Flat,
    /// An array for each member and its score.
    Pairs,
}

impl Layout {
    fn new(with_scores: bool, reply: &Reply) -> Self {
        match with_scores {
            false => Self::Members,
            true if reply.is_resp3() => Self::Pairs,
            true => Self::Flat,
        }
    }

    #[inline]
    fn write<'a>(self, reply: &mut Reply, count: usize, members: impl Iterator<Item = Scored<'a>>) {
        match self {
            Self::Flat => reply.array(2 * count),
            Self::Members | Self::Pairs => reply.array(count),
        }
        members.for_each(|(member, score)| {
            if matches!(self, Self::Pairs) {
                reply.array(2);
            }
            reply.bulk(member);
            if !matches!(self, Self::Members) {
                reply.double(score);
            }
        });
    }
}

#[inline]
fn write_score(reply: &mut Reply, score: Option<f64>) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}

fn zrem(call: &mut Call) -> Outcome {
    let mut removed = 0;
    if let Some(mut set) = call.db.edit::<SortedSet>(call.args.next_bytes()?)? {
        let members = call.args.rest();
        removed = members.iter().filter(|member| set.remove(member)).count();
        set.changed_by(removed, Event::ZRem);
    }
    call.reply.integer(removed);
    Ok(())
}

fn zcard(call: &mut Call) -> Outcome {
    let set = call.db.get::<SortedSet>(call.args.next_bytes()?)?;
    call.reply.integer(set.map_or(0, SortedSet::len));
    Ok(())
}

/// Writes the score of each member that is named, so it also serves as the body of ZMSCORE.
fn zscore(call: &mut Call) -> Outcome {
    let set = call.db.get::<SortedSet>(call.args.next_bytes()?)?;
    for member in call.args.rest() {
        write_score(call.reply, set.and_then(|set| set.score(member)));
    }
    Ok(())
}

fn zmscore(call: &mut Call) -> Outcome {
    call.reply.array(call.args.remaining() - 1);
    zscore(call)
}

fn rank(call: &mut Call, direction: Direction) -> Outcome {
    let key = call.args.next_bytes()?;
    let member = call.args.next_bytes()?;
    if call.args.remaining() > 1 {
        return Err(call.args.wrong_arity());
    }
    let with_score = call.args.eat("WITHSCORE");
    call.args.finish()?;
    let found = call.db.get::<SortedSet>(key)?.and_then(|set| {
        let (below, score) = set.rank(member)?;
        let rank = match direction {
            Direction::Ascending => below,
            Direction::Descending => set.len() - 1 - below,
        };
        Some((rank, score))
    });
    match found {
        Some((rank, score)) if with_score => {
            call.reply.array(2);
            call.reply.integer(rank);
            call.reply.double(score);
        }
        Some((rank, _)) => call.reply.integer(rank),
        None if with_score => call.reply.null_array(),
        None => call.reply.null(),
    }
    Ok(())
}

impl Population for SortedSet {
    type Detail<'a> = f64;

    const WITH_DETAILS: Option<&'static str> = Some("WITHSCORES");

    fn size(&self, _: Millis) -> usize {
        self.len()
    }

    fn iter_live(&self, _: Millis) -> impl Iterator<Item = Drawn<'_, Self>> {
        self.iter()
    }

    fn random_live(&self, _: Millis, rng: &mut impl Rng) -> Option<Drawn<'_, Self>> {
        self.random(rng)
    }

    fn write_detail(reply: &mut Reply, score: f64) {
        reply.double(score);
    }
}

fn zscan(call: &mut Call) -> Outcome {
    let show_record = |record: &Record, page: &mut Page| {
        if page.wants(record.key()) {
            page.add(record.key());
            if page.with_values {
                // Redis prints scores with seventeen digits here, and only here.
                page.add(&*Significant::new(ScoredSet::score_in(record), 17));
            }
        }
    };
    scan_members(
        call,
        Scanned::SortedSet,
        show_record,
        |set: &SortedSet, page| {
            for (member, score) in set.iter() {
                if page.wants(&member.text()) {
                    page.add(member);
                    if page.with_values {
                        page.add(score);
                    }
                }
            }
        },
    )
}
