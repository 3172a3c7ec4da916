//! How an item wears down a bucket that another item holds.
//!
//! Each time the item is added, the bucket's count drops by one with the probability `rate ^ count`. So
//! a rare item soon loses its bucket, and a frequent one hardly ever does.
//!
//! A replica must reach the same counts as its master. So the dice are seeded from the sketch and the
//! item, and the arithmetic is only multiplication and division, which every machine rounds alike.

use std::{array, mem};

/// How many powers each of the two tables has.
const TABLED: usize = 32;

/// A big increment is split into at most this many rounds, so that its cost is bounded.
const MAX_ROUNDS: u32 = 256;

/// Random numbers by the wyrand generator. It is spelt out here because a crate may change its
/// sequence between versions, and an AOF must replay the same on all of them.
pub struct Dice(pub u64);

impl Dice {
    /// A number from 0 up to, but not including, 1.
    #[inline]
    fn roll(&mut self) -> f64 {
        self.0 = self.0.wrapping_add(0xa076_1d64_78bd_642f);
        let product = u128::from(self.0) * u128::from(self.0 ^ 0xe703_7ed1_a0b4_28db);
        let bits = (product >> u64::BITS) as u32 ^ product as u32;
        f64::from(bits) / (f64::from(u32::MAX) + 1.0)
    }
}

/// How a contest for a bucket ended.
#[derive(Debug, PartialEq, Eq)]
pub struct Contest {
    /// The bucket now counts for the new item.
    pub is_taken: bool,
    pub count: u32,
}

#[derive(Clone)]
pub struct Decay {
    /// The rate to the powers 0, 1, 2 and so on.
    units: [f64; TABLED],
    /// The rate to the powers 0, 32, 64 and so on.
    strides: [f64; TABLED],
}

/// The first powers of `base`, and the one that follows them.
fn powers(base: f64) -> ([f64; TABLED], f64) {
    let mut power = 1.0;
    let table = array::from_fn(|_| {
        let next = power * base;
        mem::replace(&mut power, next)
    });
    (table, power)
}

impl Decay {
    /// Gives `None` unless the rate is above 0 and at most 1.
    pub fn new(rate: f64) -> Option<Self> {
        let (units, stride) = powers(rate);
        let (strides, _) = powers(stride);
        (rate > 0.0 && rate <= 1.0).then_some(Self { units, strides })
    }

    pub fn rate(&self) -> f64 {
        self.units[1]
    }

    /// `rate ^ count`: by the tables for a count below 1,024, and by squaring for the rest.
    #[inline]
    fn chance(&self, count: u32) -> f64 {
        let count = count as usize;
        let mut chance = self.units[count % TABLED] * self.strides[count / TABLED % TABLED];
        let mut rest = count / (TABLED * TABLED);
        let mut square = self.strides[TABLED / 2];
        while rest > 0 {
            square *= square;
            if rest % 2 == 1 {
                chance *= square;
            }
            rest /= 2;
        }
        chance
    }

    /// Adds an item `increment` times to a bucket that another item holds with `count`. The addition
    /// that wears the count down to 0 is the first that counts for the new item.
    #[inline]
    pub fn contest(&self, count: u32, increment: u32, dice: &mut Dice) -> Contest {
        if increment != 1 {
            return self.long_contest(count, increment, dice);
        }
        // No branch depends on the dice, since the CPU could not predict it.
        let count = count - u32::from(dice.roll() < self.chance(count));
        Contest {
            is_taken: count == 0,
            count: count.max(1),
        }
    }

    fn long_contest(&self, mut count: u32, increment: u32, dice: &mut Dice) -> Contest {
        let round = increment.div_ceil(MAX_ROUNDS);
        let mut left = increment;
        while left > 0 {
            let tries = round.min(left);
            let chance = self.chance(count);
            // The expected loss, rounded at random. For one try, that is 1 with the right probability.
            let loss = (f64::from(tries) * chance + dice.roll()) as u32;
            if loss >= count {
                let tries_needed = (f64::from(count) / chance) as u32;
                return Contest {
                    is_taken: true,
                    count: left - tries_needed.min(tries) + 1,
                };
            }
            count -= loss;
            left -= tries;
        }
        Contest {
            is_taken: false,
            count,
        }
    }
}
