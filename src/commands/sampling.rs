//! Random members: what SRANDMEMBER, ZRANDMEMBER and HRANDFIELD have in common.

use foldhash::{HashSet, HashSetExt};
use rand::seq::IndexedRandom;
use rand::{Rng, RngExt};

use crate::collections::packed::Element;
use crate::command::prelude::*;
use crate::config::Config;
use crate::keyspace::Millis;
use crate::keyspace::values::Value;

/// A collection that random members can be drawn from. The methods take `now` because a hash may
/// still hold fields that have expired, and those must not be drawn.
pub trait Population: Value {
    /// What goes with a member: a score, a field's value or nothing.
    type Detail<'a>: Copy
    where
        Self: 'a;

    /// The option that asks for details, if the command has one.
    const WITH_DETAILS: Option<&'static str>;

    fn size(&self, now: Millis) -> usize;

    fn iter_live(&self, now: Millis) -> impl Iterator<Item = Drawn<'_, Self>>;

    fn random_live(&self, now: Millis, rng: &mut impl Rng) -> Option<Drawn<'_, Self>>;

    fn write_detail(reply: &mut Reply, detail: Self::Detail<'_>);

    /// Whether [`random_live`](Self::random_live) takes constant time on average. It does in a hash
    /// table of which at least half is live.
    fn draws_quickly(&self, now: Millis) -> bool {
        self.members()
            .is_some_and(|table| 2 * self.size(now) >= table.len())
    }
}

pub type Drawn<'a, T> = (Element<'a>, <T as Population>::Detail<'a>);

/// The handler of all three commands, whose syntax is `key [count [WITHSCORES|WITHVALUES]]`.
pub fn random_members<T: Population>(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let now = call.db.now();
    if call.args.is_done() {
        let drawn = call
            .db
            .get::<T>(key)?
            .and_then(|population| population.random_live(now, &mut rand::rng()));
        call.reply.bulk_or_null(drawn.map(|(member, _)| member));
        return Ok(());
    }
    let draw = Draw::parse(&mut call.args, T::WITH_DETAILS, now)?;
    let population = call.db.get::<T>(key)?;
    match population.filter(|population| population.size(now) > 0) {
        None => call.reply.array(0),
        Some(population) if draw.repeats => {
            draw.write_repeating(population, call.reply, call.config)?
        }
        Some(population) => draw.write_distinct(population, call.reply),
    }
    Ok(())
}

/// Selection sampling: returns a function that is called once for each of `len` items in turn, and
/// is true for `count` of them. Every choice of that many items is equally likely.
pub fn choosing(mut count: usize, mut len: usize) -> impl FnMut() -> bool {
    let mut rng = rand::rng();
    move || {
        let is_chosen = count > 0 && (count >= len || rng.random_range(0..len) < count);
        count -= usize::from(is_chosen);
        len = len.saturating_sub(1);
        is_chosen
    }
}

/// A request for `count` members. They are distinct unless the client's count was negative.
struct Draw {
    count: usize,
    repeats: bool,
    with_details: bool,
    now: Millis,
}

impl Draw {
    fn parse(args: &mut Args, option: Option<&str>, now: Millis) -> Outcome<Self> {
        if option.is_none() && args.remaining() > 1 {
            return Err(Error::Syntax);
        }
        let count = args.next_in(-i64::MAX..=i64::MAX)?;
        let with_details = option.is_some_and(|option| args.eat(option));
        args.finish()?;
        if with_details && count.abs() > i64::MAX / 2 {
            return Err(Error::Other("value is out of range"));
        }
        Ok(Self {
            count: count.unsigned_abs() as usize,
            repeats: count < 0,
            with_details,
            now,
        })
    }

    fn write_distinct<T: Population>(&self, population: &T, reply: &mut Reply) {
        let len = population.size(self.now);
        let count = self.count.min(len);
        self.write_header(reply, count);
        // Drawing until enough members differ is quick only while most draws are new.
        if !population.draws_quickly(self.now) || count > len / 4 {
            let mut is_chosen = choosing(count, len);
            population
                .iter_live(self.now)
                .filter(|_| is_chosen())
                .for_each(|drawn| self.write::<T>(reply, drawn));
        } else {
            let mut rng = rand::rng();
            let mut seen = HashSet::with_capacity(count);
            let draws = std::iter::from_fn(|| population.random_live(self.now, &mut rng));
            let distinct = draws.filter(|&(member, _)| seen.insert(member));
            distinct
                .take(count)
                .for_each(|drawn| self.write::<T>(reply, drawn));
        }
    }

    /// Draws with repeats. The client alone chooses the size of this reply, so it is bounded by the
    /// client's output buffer limit or, without one, by `proto-max-bulk-len`.
    fn write_repeating<T: Population>(
        &self,
        population: &T,
        reply: &mut Reply,
        config: &Config,
    ) -> Outcome {
        const TOO_LONG: Error =
            Error::Other("reply exceeds maximum allowed size (proto-max-bulk-len)");
        const SHORTEST_BULK: usize = b"$0\r\n\r\n".len();
        let max_bytes = if reply.has_ceiling() {
            usize::MAX
        } else {
            config.network.proto_max_bulk_len
        };
        if !reply.has_ceiling() && self.count > max_bytes / SHORTEST_BULK {
            return Err(TOO_LONG);
        }
        let limit = reply.len().saturating_add(max_bytes);

        // Where each draw would walk the collection, it is walked once into a list instead.
        let listed: Option<Vec<_>> =
            (!population.draws_quickly(self.now)).then(|| population.iter_live(self.now).collect());
        let mut rng = rand::rng();
        let draws = std::iter::from_fn(|| match &listed {
            Some(listed) => listed.choose(&mut rng).copied(),
            None => population.random_live(self.now, &mut rng),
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
        let is_flat = self.with_details && !reply.is_resp3();
        reply.array(if is_flat { 2 * count } else { count });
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
