//! Sets, one at a time and combined.

pub mod algebra;

use rand::Rng;

use self::algebra::{Aggregate, Operand, Operation};
use super::ranges::{counting_limit, next_key_count, next_limit, pop_count};
use super::sampling::{Drawn, Population, random_members};
use super::scan::{Page, Scanned, scan_members};
use crate::collections::packed::Element;
use crate::command::prelude::*;
use crate::keyspace::values::Set;
use crate::keyspace::{Db, Millis};

pub const PARTS: &[&[Command]] = &[COMMANDS];

const COMMANDS: &[Command] = &[
    Command::data("sadd", -3, sadd, "write denyoom fast @set")
        .key("RW insert")
        .member(2)
        .docs(
            "1.0.0",
            "key member [member ...]",
            "Adds members to a set, and counts the new ones.",
        ),
    Command::data("srem", -3, srem, "write fast @set")
        .key("RW delete")
        .member(2)
        .docs(
            "1.0.0",
            "key member [member ...]",
            "Removes members from a set.",
        ),
    Command::data("smove", 4, smove, "write fast @set")
        .key("RW access delete")
        .keys(Keys::at(2, "RW insert"))
        .member(3)
        .docs(
            "1.0.0",
            "source destination member",
            "Takes a member out of one set and puts it in another.",
        ),
    Command::data("spop", -2, spop, "write fast @set")
        .key("RW access delete")
        .tips("nondeterministic_output")
        .docs("1.0.0", "key [count]", "Takes random members out of a set."),
    Command::data("scard", 2, scard, "readonly fast @set")
        .key("RO")
        .docs("1.0.0", "key", "Counts a set's members."),
    Command::data("sismember", 3, sismember, "readonly fast @set")
        .key("RO")
        .member(2)
        .docs("1.0.0", "key member", "Says whether a set has a member."),
    Command::data("smismember", -3, smismember, "readonly fast @set")
        .key("RO access")
        .member(2)
        .docs(
            "6.2.0",
            "key member [member ...]",
            "Says of each member whether a set has it.",
        ),
    Command::data("smembers", 2, smembers, "readonly @set")
        .key("RO access")
        .tips(UNORDERED)
        .docs("1.0.0", "key", "Lists a whole set."),
    Command::data("srandmember", -2, random_members::<Set>, "readonly @set")
        .key("RO access")
        .tips("nondeterministic_output")
        .docs(
            "1.0.0",
            "key [count]",
            "Draws members from a set. A negative count allows repeats.",
        ),
    Command::data("sscan", -3, sscan, "readonly @set")
        .key("RO access")
        .tips("nondeterministic_output")
        .docs(
            "2.8.0",
            "key cursor [MATCH pattern] [COUNT count]",
            "Lists a set a few members at a time.",
        ),
    combining(
        "sunion",
        |call| combine(call, Operation::Union),
        "Lists the members that any of the sets has.",
    ),
    combining(
        "sinter",
        |call| combine(call, Operation::Intersection),
        "Lists the members that all the sets have.",
    ),
    combining(
        "sdiff",
        |call| combine(call, Operation::Difference),
        "Lists the members that only the first set has.",
    ),
    storing(
        "sunionstore",
        |call| store(call, Operation::Union, Event::SUnionStore),
        "Stores what SUNION would list.",
    ),
    storing(
        "sinterstore",
        |call| store(call, Operation::Intersection, Event::SInterStore),
        "Stores what SINTER would list.",
    ),
    storing(
        "sdiffstore",
        |call| store(call, Operation::Difference, Event::SDiffStore),
        "Stores what SDIFF would list.",
    ),
    Command::data("sintercard", -3, sintercard, "readonly @set")
        .keys(Keys::counted(1, 1, "RO access"))
        .docs(
            "7.0.0",
            "numkeys key [key ...] [LIMIT limit]",
            "Counts the members that all the sets have.",
        ),
    Command::data("sunioncard", -3, sunioncard, "readonly @set")
        .keys(Keys::counted(1, 1, "RO access"))
        .docs(
            "8.10.0",
            "numkeys key [key ...] [APPROX] [LIMIT limit]",
            "Counts or estimates the members that any of the sets has.",
        ),
    Command::data("sdiffcard", -3, sdiffcard, "readonly @set")
        .keys(Keys::counted(1, 1, "RO access"))
        .docs(
            "8.10.0",
            "numkeys key [key ...] [LIMIT limit]",
            "Counts the members that only the first set has.",
        ),
];

const fn combining(
    name: &'static str,
    handler: fn(&mut Call) -> Outcome,
    summary: &'static str,
) -> Command {
    Command::data(name, -2, handler, "readonly @set")
        .keys(Keys::range(1, -1, 1, "RO access"))
        .tips(UNORDERED)
        .docs("1.0.0", "key [key ...]", summary)
}

const fn storing(
    name: &'static str,
    handler: fn(&mut Call) -> Outcome,
    summary: &'static str,
) -> Command {
    Command::data(name, -3, handler, "write denyoom @set")
        .key("OW update")
        .keys(Keys::range(2, -1, 1, "RO access"))
        .docs("1.0.0", "destination key [key ...]", summary)
}

fn sadd(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let members = call.args.rest();
    let added = add(call, key, members)?;
    call.reply.integer(added);
    Ok(())
}

#[inline]
fn add(call: &mut Call, key: &[u8], members: &[&[u8]]) -> Outcome<usize> {
    let limits = &call.config.encodings;
    let mut set = call.db.edit_or_create::<Set>(key)?;
    set.expect(members.len(), members[0], limits);
    let added = members
        .iter()
        .filter(|member| set.insert(member, limits))
        .count();
    set.changed_by(added, Event::SAdd);
    Ok(added)
}

fn srem(call: &mut Call) -> Outcome {
    let removed = remove(&mut call.db, call.args.next_bytes()?, call.args.rest())?;
    call.reply.integer(removed);
    Ok(())
}

fn remove(db: &mut Db, key: &[u8], members: &[&[u8]]) -> Outcome<usize> {
    let Some(mut set) = db.edit::<Set>(key)? else {
        return Ok(0);
    };
    let removed = members.iter().filter(|member| set.remove(member)).count();
    set.changed_by(removed, Event::SRem);
    Ok(removed)
}

fn smove(call: &mut Call) -> Outcome {
    let source = call.args.next_bytes()?;
    let destination = call.args.next_bytes()?;
    let member = call.args.next_bytes()?;
    let is_member = call.db.find::<Set>(source)?.map(|set| set.contains(member));
    if is_member.is_some() {
        call.db.find::<Set>(destination)?;
    }
    if source != destination && remove(&mut call.db, source, &[member])? > 0 {
        add(call, destination, &[member])?;
    }
    call.reply.integer(is_member == Some(true));
    Ok(())
}

fn spop(call: &mut Call) -> Outcome {
    /// Keeps each command in the journal short.
    const MEMBERS_PER_SREM: usize = 1024;
    let key = call.args.next_bytes()?;
    let asked = pop_count(&mut call.args)?;
    let Some(mut set) = call.db.edit::<Set>(key)? else {
        if asked.is_some() {
            call.reply.set(0)
        } else {
            call.reply.null()
        }
        return Ok(());
    };
    let count = asked.unwrap_or(1).min(set.len());
    if asked.is_some() {
        call.reply.set(count);
    }
    set.changed_by(count, Event::SPop);
    // A site must be told which members went, since another may have added more.
    if asked.is_some() && count == set.len() && call.config.sites.site_id == 0 {
        set.iter().for_each(|member| call.reply.bulk(member));
        set.clear();
        let is_lazy = call.config.memory.lazyfree_lazy_server_del;
        let command = if is_lazy { "UNLINK" } else { "DEL" };
        call.rewrite.command(command).arg(key);
        return Ok(());
    }
    let mut rng = rand::rng();
    for popped in 0..count {
        if popped % MEMBERS_PER_SREM == 0 {
            call.rewrite.command("SREM").arg(key);
        }
        set.pop(&mut rng, |member| {
            call.reply.bulk(member);
            call.rewrite.arg(member);
        });
    }
    // A set that has shrunk may fit a smaller encoding. Checking walks the set, which is cheap
    // beside the pop only if at most a sixth of the members are left.
    if count >= 5 * set.len() {
        set.compact(&call.config.encodings);
    }
    Ok(())
}

fn scard(call: &mut Call) -> Outcome {
    let set = call.db.get::<Set>(call.args.next_bytes()?)?;
    call.reply.integer(set.map_or(0, Set::len));
    Ok(())
}

fn sismember(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let member = call.args.next_bytes()?;
    let set = call.db.get::<Set>(key)?;
    call.reply
        .integer(set.is_some_and(|set| set.contains(member)));
    Ok(())
}

fn smismember(call: &mut Call) -> Outcome {
    let set = call.db.get::<Set>(call.args.next_bytes()?)?;
    call.reply.array(call.args.remaining());
    for member in call.args.rest() {
        call.reply
            .integer(set.is_some_and(|set| set.contains(member)));
    }
    Ok(())
}

fn smembers(call: &mut Call) -> Outcome {
    let set = call.db.get(call.args.next_bytes()?)?;
    call.reply.set(set.map_or(0, Set::len));
    if let Some(set) = set {
        set.iter().for_each(|member| call.reply.bulk(member));
    }
    Ok(())
}

impl Population for Set {
    type Detail<'a> = ();

    const WITH_DETAILS: Option<&'static str> = None;

    fn size(&self, _: Millis) -> usize {
        self.len()
    }

    fn iter_live(&self, _: Millis) -> impl Iterator<Item = Drawn<'_, Self>> {
        self.iter().map(|member| (member, ()))
    }

    fn random_live(&self, _: Millis, rng: &mut impl Rng) -> Option<Drawn<'_, Self>> {
        self.random(rng).map(|member| (member, ()))
    }

    fn write_detail(_: &mut Reply, (): ()) {}
}

fn sscan(call: &mut Call) -> Outcome {
    fn show(member: &[u8], page: &mut Page) {
        if page.wants(member) {
            page.add(member);
        }
    }
    scan_members(
        call,
        Scanned::Set,
        |record, page| show(record.key(), page),
        |set: &Set, page| set.iter().for_each(|member| show(&member.text(), page)),
    )
}

fn operands<'a>(db: &'a mut Db, keys: &[&[u8]]) -> Outcome<Vec<Operand<'a>>> {
    Ok(db
        .get_all::<Set>(keys)?
        .into_iter()
        .map(Operand::plain)
        .collect())
}

fn combine(call: &mut Call, operation: Operation) -> Outcome {
    let operands = operands(&mut call.db, call.args.rest())?;
    let members = operation.apply(operands, Aggregate::default());
    call.reply.set(members.len());
    for (member, _) in members {
        call.reply.bulk(member);
    }
    Ok(())
}

fn store(call: &mut Call, operation: Operation, event: Event) -> Outcome {
    let destination = call.args.next_bytes()?;
    let operands = operands(&mut call.db, call.args.rest())?;
    // Where SDIFFSTORE is cheaper by removal, the first set is copied into the result and the
    // others' members are removed from that. This saves a second copy, and gives the result the
    // encoding that it has in Redis.
    let by_removal =
        matches!(operation, Operation::Difference) && algebra::is_removal_cheaper(&operands);
    let (combined, subtracted) = operands.split_at(if by_removal { 1 } else { operands.len() });
    let members = operation.apply(combined.to_vec(), Aggregate::default());
    let members: Vec<Element> = members.into_iter().map(|(member, _)| member).collect();
    let mut set = Set::from_members(destination, &members, &call.config.encodings);
    subtracted
        .iter()
        .flat_map(|other| other.iter())
        .for_each(|(member, _)| _ = set.remove(&member.text()));
    call.reply.integer(set.len());
    call.db.store(set, event);
    Ok(())
}

/// Reads `numkeys key [key ...]`.
fn counted_keys<'a>(args: &mut Args<'a>) -> Outcome<&'a [&'a [u8]]> {
    let count = next_key_count(args)?;
    args.take(count).or(Err(Error::Other(
        "Number of keys can't be greater than number of args",
    )))
}

fn sunioncard(call: &mut Call) -> Outcome {
    let keys = counted_keys(&mut call.args)?;
    let mut is_approximate = false;
    let mut limit = usize::MAX;
    while let Some(option) = call.args.next_keyword() {
        match &*option {
            b"APPROX" => is_approximate = true,
            b"LIMIT" => limit = next_limit(&mut call.args)?,
            _ => return Err(Error::Syntax),
        }
    }
    let operands = operands(&mut call.db, keys)?;
    call.reply.integer(if is_approximate {
        algebra::estimate_union(operands, limit)
    } else {
        algebra::count_union(operands, limit)
    });
    Ok(())
}

fn sdiffcard(call: &mut Call) -> Outcome {
    let keys = counted_keys(&mut call.args)?;
    let limit = counting_limit(&mut call.args)?;
    let operands = operands(&mut call.db, keys)?;
    call.reply
        .integer(algebra::count_difference(&operands, limit));
    Ok(())
}

fn sintercard(call: &mut Call) -> Outcome {
    let keys = counted_keys(&mut call.args)?;
    let limit = counting_limit(&mut call.args)?;
    let operands = operands(&mut call.db, keys)?;
    let members = algebra::intersection(operands, Aggregate::default());
    call.reply.integer(members.take(limit).count());
    Ok(())
}
