//! Random members: what SRANDMEMBER, ZRANDMEMBER and HRANDFIELD have in common.

use foldhash::{HashSet, HashSetExt};
use rand::seq::IndexedRandom;
use rand::{Rng, RngExt};

use super::prelude::*;
use crate::collections::packed::Element;
use crate::config::Config;
use crate::keyspace::values::Value;

/// A collection that members are drawn from.
pub trait Population: Value {
    /// What goes with a member: a score, a field's value or nothing.
    type Detail<'a>: Copy
    where
        Self: 'a;

    /// The option that asks for details, if the command has one.
    const WITH_DETAILS: Option<&'static str>;

    fn size(&self) -> usize;

    fn everyone(&self) -> impl Iterator<Item = Drawn<'_, Self>>;

    /// One member. It takes constant time if [`Value::members`] gives a table.
    fn anyone(&self, rng: &mut impl Rng) -> Option<Drawn<'_, Self>>;

    fn write_detail(reply: &mut Reply, detail: Self::Detail<'_>);
}

pub type Drawn<'a, T> = (Element<'a>, <T as Population>::Detail<'a>);

/// The whole command: `key [count [WITH_DETAILS]]`.
pub fn random_members<T: Population>(call: &mut Call) -> Outcome {
    random_members_of::<T>(call, None)
}

/// The same, drawing from `stand_in` if there is one, in place of what the key holds.
pub fn random_members_of<T: Population>(call: &mut Call, stand_in: Option<&T>) -> Outcome {
    let key = call.args.next_bytes()?;
    if call.args.is_done() {
        let drawn = call
            .db
            .get::<T>(key)?
            .map(|held| stand_in.unwrap_or(held))
            .and_then(|population| population.anyone(&mut rand::rng()));
        call.reply.bulk_or_null(drawn.map(|(member, _)| member));
        return Ok(());
    }
    let draw = Draw::parse(&mut call.args, T::WITH_DETAILS)?;
    match call
        .db
        .get::<T>(key)?
        .map(|held| stand_in.unwrap_or(held))
        .filter(|population| population.size() > 0)
    {
        None => call.reply.array(0),
        Some(population) if draw.repeats => draw.write_repeating(population, call.reply, call.config)?,
        Some(population) => draw.write_distinct(population, call.reply),
    }
    Ok(())
}

/// Says of each of `len` items in turn whether it is among a fair choice of `count` of them.
pub fn choosing(mut count: usize, mut len: usize) -> impl FnMut() -> bool {
    let mut rng = rand::rng();
    move || {
        let is_chosen = count > 0 && (count >= len || rng.random_range(0..len) < count);
        count -= usize::from(is_chosen);
        len = len.saturating_sub(1);
        is_chosen
    }
}

struct Draw {
    count: usize,
    repeats: bool,
    with_details: bool,
}

impl Draw {
    fn parse(args: &mut Args, option: Option<&str>) -> Outcome<Self> {
        if option.is_none() && args.remaining() > 1 {
            return Err(Error::Syntax);
        }
        let count = args.next_in(-i64::MAX..=i64::MAX)?;
        let with_details = option.is_some_and(|option| args.eat(option));
        args.finish()?;
        if with_details && count.abs() > i64::MAX / 2 {
            return Err(Error::Other("value is out of range"));
        }
        Ok(Self { count: count.unsigned_abs() as usize, repeats: count < 0, with_details })
    }

    fn write_distinct<T: Population>(&self, population: &T, reply: &mut Reply) {
        let (len, count) = (population.size(), self.count.min(population.size()));
        self.write_header(reply, count);
        // Drawing until enough members differ is quick only while most draws are new.
        if population.members().is_none() || count > len / 4 {
            let mut is_chosen = choosing(count, len);
            population.everyone().filter(|_| is_chosen()).for_each(|drawn| self.write::<T>(reply, drawn));
        } else {
            let (mut rng, mut seen) = (rand::rng(), HashSet::with_capacity(count));
            let draws = std::iter::from_fn(|| population.anyone(&mut rng));
            let distinct = draws.filter(|&(member, _)| seen.insert(member));
            distinct.take(count).for_each(|drawn| self.write::<T>(reply, drawn));
        }
    }

    /// No stored data bounds this reply, so a setting has to.
    fn write_repeating<T: Population>(&self, population: &T, reply: &mut Reply, config: &Config) -> Outcome {
        const TOO_LONG: Error = Error::Other("reply exceeds maximum allowed size (proto-max-bulk-len)");
        const SHORTEST_BULK: usize = b"$0\r\n\r\n".len();
        let max_bytes = if reply.has_ceiling() { usize::MAX } else { config.network.proto_max_bulk_len };
        if !reply.has_ceiling() && self.count > max_bytes / SHORTEST_BULK {
            return Err(TOO_LONG);
        }
        let limit = reply.len().saturating_add(max_bytes);

        // A packed collection is walked once, rather than once for each draw.
        let listed: Option<Vec<_>> = population.members().is_none().then(|| population.everyone().collect());
        let mut rng = rand::rng();
        let draws = std::iter::from_fn(|| match &listed {
            Some(listed) => listed.choose(&mut rng).copied(),
            None => population.anyone(&mut rng),
        });
        self.write_header(reply, self.count);
        for drawn in draws.take(self.count) {
            self.write::<T>(reply, drawn);
            if reply.len() > limit {
                return Err(TOO_LONG);
            }
            if reply.is_cut_short() {
                break;
            }
        }
        Ok(())
    }

    fn write_header(&self, reply: &mut Reply, count: usize) {
        reply.array(if self.with_details && !reply.is_resp3() { 2 * count } else { count });
    }

    fn write<T: Population>(&self, reply: &mut Reply, (member, detail): Drawn<T>) {
        if self.with_details && reply.is_resp3() {
            reply.array(2);
        }
        reply.bulk(member);
        if self.with_details {
            T::write_detail(reply, detail);
        }
    }
}
