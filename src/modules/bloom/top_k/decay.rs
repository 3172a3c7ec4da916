//! How an item wears down a bucket that another item holds.
//!
//! Each time the item is added, the bucket's count drops by one with the probability `rate ^ count`. So
//! a rare item soon loses its bucket, and a frequent one hardly ever does.
//!
//! A replica must reach the same counts as its master. So the dice are seeded from the sketch and the
//! item, and the arithmetic is only multiplication and division, which every machine rounds alike.

/// The powers of the rate below this are kept in a table. Most buckets have such counts.
const TABLED_POWERS: usize = 32;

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

/// How a contest for a bucket ended, with the count that the bucket now has.
#[derive(Debug, PartialEq, Eq)]
pub enum Contest {
    Held(u32),
    Taken(u32),
}

#[derive(Clone)]
pub struct Decay {
    powers: [f64; TABLED_POWERS],
}

impl Decay {
    /// Gives `None` unless the rate is above 0 and at most 1.
    pub fn new(rate: f64) -> Option<Self> {
        let mut powers = [1.0; _];
        for exponent in 1..TABLED_POWERS {
            powers[exponent] = powers[exponent - 1] * rate;
        }
        (rate > 0.0 && rate <= 1.0).then_some(Self { powers })
    }

    pub fn rate(&self) -> f64 {
        self.powers[1]
    }

    /// `rate ^ count`, by the table and then by squaring.
    #[inline]
    fn chance(&self, count: u32) -> f64 {
        let mut chance = self.powers[count as usize % TABLED_POWERS];
        let mut rest = count as usize / TABLED_POWERS;
        let mut square = self.powers[TABLED_POWERS / 2];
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
    pub fn contest(&self, mut count: u32, increment: u32, dice: &mut Dice) -> Contest {
        let round = increment.div_ceil(MAX_ROUNDS);
        let mut left = increment;
        while left > 0 {
            let tries = round.min(left);
            let chance = self.chance(count);
            // The expected loss, rounded at random. For one try, that is 1 with the right probability.
            let loss = (f64::from(tries) * chance + dice.roll()) as u32;
            if loss >= count {
                let tries_needed = (f64::from(count) / chance) as u32;
                return Contest::Taken(left - tries_needed.min(tries) + 1);
            }
            count -= loss;
            left -= tries;
        }
        Contest::Held(count)
    }
}
