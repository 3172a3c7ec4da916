//! Adding members and changing their scores.

use smallvec::SmallVec;

use super::write_score;
use crate::command::float;
use crate::command::prelude::*;
use crate::keyspace::values::SortedSet;

pub const COMMANDS: &[Command] = &[
    Command::data(
        "zadd",
        -4,
        |call| zadd(call, AddOptions::default()),
        "write denyoom fast @sortedset",
    )
    .key("RW update")
    .member(3)
    .docs(
        "1.2.0",
        "key [NX|XX] [GT|LT] [CH] [INCR] score member [score member ...]",
        "Gives members their scores, adding those that are new.",
    ),
    Command::data("zincrby", 4, zincrby, "write denyoom fast @sortedset")
        .key("RW access update")
        .member(3)
        .docs(
            "1.2.0",
            "key increment member",
            "Adds to a member's score, which starts from zero.",
        ),
];

/// ZADD's options. In the order of the fields, they are NX, XX, CH, GT, LT and INCR.
#[derive(Clone, Copy, Default)]
pub struct AddOptions {
    pub only_new: bool,
    pub only_existing: bool,
    pub counts_changed: bool,
    only_greater: bool,
    only_less: bool,
    increments: bool,
}

impl AddOptions {
    /// Takes the next word if it is NX, XX or CH, which GEOADD has too. Returns whether it was.
    #[inline]
    pub fn eat_common(&mut self, args: &mut Args) -> bool {
        raise(&mut self.only_new, args.eat("NX"))
            || raise(&mut self.only_existing, args.eat("XX"))
            || raise(&mut self.counts_changed, args.eat("CH"))
    }

    #[inline]
    fn eat(&mut self, args: &mut Args) -> bool {
        self.eat_common(args)
            || raise(&mut self.only_greater, args.eat("GT"))
            || raise(&mut self.only_less, args.eat("LT"))
            || raise(&mut self.increments, args.eat("INCR"))
    }

    #[inline]
    fn check(self, members: usize) -> Outcome {
        if self.only_new && self.only_existing {
            Err(Error::Other(
                "XX and NX options at the same time are not compatible",
            ))
        } else if self.only_new && (self.only_greater || self.only_less)
            || self.only_greater && self.only_less
        {
            Err(Error::Other(
                "GT, LT, and/or NX options at the same time are not compatible",
            ))
        } else if self.increments && members > 1 {
            Err(Error::Other(
                "INCR option supports a single increment-element pair",
            ))
        } else {
            Ok(())
        }
    }

    /// The score that a member ends up with, unless a condition fails. It may be NaN.
    #[inline]
    fn new_score(self, old: Option<f64>, given: f64) -> Option<f64> {
        let Some(old) = old else {
            return (!self.only_existing).then_some(given);
        };
        let new = if self.increments { old + given } else { given };
        let is_refused =
            self.only_new || self.only_greater && new <= old || self.only_less && new >= old;
        (!is_refused).then_some(new)
    }
}

/// Sets `flag` if its option was `found`, and returns `found`.
#[inline]
fn raise(flag: &mut bool, found: bool) -> bool {
    *flag |= found;
    found
}

fn zincrby(call: &mut Call) -> Outcome {
    zadd(
        call,
        AddOptions {
            increments: true,
            ..AddOptions::default()
        },
    )
}

fn zadd(call: &mut Call, mut options: AddOptions) -> Outcome {
    let key = call.args.next_bytes()?;
    while options.eat(&mut call.args) {}
    let (pairs @ [_, ..], []) = call.args.rest().as_chunks() else {
        return Err(Error::Syntax);
    };
    options.check(pairs.len())?;
    let mut members = SmallVec::<[_; 32]>::with_capacity(pairs.len());
    for &[score, member] in pairs {
        members.push((float(score)?, member));
    }
    add(call, key, &members, options)
}

/// Stores the members as far as the options allow, and replies.
#[inline]
pub fn add(call: &mut Call, key: &[u8], members: &[(f64, &[u8])], options: AddOptions) -> Outcome {
    let limits = &call.config.encodings;
    let mut set = call.db.edit_or_create::<SortedSet>(key)?;
    set.expect(members.len(), limits);
    let len_before = set.len();
    let mut changed = 0;
    let mut last_score = None;
    for &(given, member) in members {
        set.insert_with(member, limits, |old| {
            last_score = options.new_score(old, given);
            let stored = last_score.filter(|&new| !new.is_nan() && Some(new) != old);
            if stored.is_some() {
                changed += 1;
            }
            stored
        });
    }
    let event = if options.increments {
        Event::ZIncr
    } else {
        Event::ZAdd
    };
    set.changed_by(changed, event);
    if !options.increments {
        let added = set.len() - len_before;
        call.reply.integer(if options.counts_changed {
            changed
        } else {
            added
        });
    } else if last_score.is_some_and(f64::is_nan) {
        return Err(Error::Other("resulting score is not a number (NaN)"));
    } else {
        write_score(call.reply, last_score);
    }
    Ok(())
}
