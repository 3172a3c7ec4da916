//! The decimal digits of a double, by Florian Loitsch's Grisu2.
//!
//! Grisu2 always finds digits that read back as the same double, but now and then not the shortest or
//! the nearest: `1e23` comes out as `9.999999999999999e22`. Redis prints scores this way and clients
//! compare them as text, so a better algorithm would give wrong answers.

/// `digits × 10^exponent`.
#[derive(Debug, PartialEq)]
pub(super) struct Decimal {
    pub(super) digits: u64,
    pub(super) exponent: i32,
}

/// `mantissa × 2^exponent`.
#[derive(Clone, Copy)]
struct Binary {
    mantissa: u64,
    exponent: i32,
}

impl Binary {
    fn normalized(mantissa: u64, exponent: i32) -> Self {
        let shift = mantissa.leading_zeros();
        Self {
            mantissa: mantissa << shift,
            exponent: exponent - shift as i32,
        }
    }
}

const FIRST_POWER: i32 = -348;
const POWER_STEP: i32 = 8;
const POWER_COUNT: usize = 87;

/// Every eighth power of ten, from [`FIRST_POWER`] up.
static POWERS_OF_TEN: [Binary; POWER_COUNT] = {
    let mut powers = [Binary {
        mantissa: 0,
        exponent: 0,
    }; POWER_COUNT];
    let mut index = 0;
    while index < POWER_COUNT {
        powers[index] = power_of_ten(FIRST_POWER + POWER_STEP * index as i32);
        index += 1;
    }
    powers
};

/// Works with 124 bits, so that the error of hundreds of steps stays far below the 64 that are kept.
const fn power_of_ten(mut power: i32) -> Binary {
    let mut mantissa = 1_u128 << 123;
    let mut exponent = -123;
    while power != 0 {
        mantissa = if power > 0 {
            mantissa * 10
        } else {
            (mantissa << 4) / 10
        };
        exponent -= if power > 0 { 0 } else { 4 };
        let excess = 4 - mantissa.leading_zeros();
        mantissa >>= excess;
        exponent += excess as i32;
        power -= power.signum();
    }
    Binary {
        mantissa: ((mantissa + (1 << 59)) >> 60) as u64,
        exponent: exponent + 60,
    }
}

/// The index of the first of [`POWERS_OF_TEN`] whose binary exponent is at least this.
fn first_power_from(exponent: i32) -> usize {
    // Each step adds 26.575 to the exponent, so the estimate is the answer or the one before it.
    let estimate = ((exponent - POWERS_OF_TEN[0].exponent) * 40 / 1063) as usize;
    estimate + usize::from(POWERS_OF_TEN[estimate].exponent < exponent)
}

/// The digits of a finite, non-zero value, ignoring its sign.
pub(super) fn to_decimal(value: f64) -> Decimal {
    const IMPLICIT_BIT: u64 = 1 << 52;
    let bits = value.abs().to_bits();
    let (mantissa, exponent) = match (bits >> 52) as i32 {
        0 => (bits, -1074),
        biased => ((bits % IMPLICIT_BIT) | IMPLICIT_BIT, biased - 1075),
    };

    // In quarters of the last place: everything from `low` to `high` reads back as this double.
    let middle = mantissa << 2;
    let high = middle + 2;
    let low = middle - if mantissa == IMPLICIT_BIT { 1 } else { 2 };
    let exponent = Binary::normalized(high, exponent - 2).exponent;

    // Scale by a power of ten that leaves at most 60 bits after the point: room to multiply them by ten.
    let bits_after_point = |power: Binary| -(exponent + power.exponent + 64);
    let index = first_power_from(-124 - exponent);
    let power = POWERS_OF_TEN[index];
    let scale = |quarters: u64| {
        let product = u128::from(quarters << high.leading_zeros()) * u128::from(power.mantissa);
        ((product + (1 << 63)) >> 64) as u64
    };

    // Scaling may be off by one, so both bounds step inwards.
    let low = scale(low) + 1;
    let middle = scale(middle);
    let high = scale(high) - 1;
    let Decimal { digits, exponent } =
        shortest_between(low, middle, high, bits_after_point(power) as u32);
    Decimal {
        digits,
        exponent: exponent - (FIRST_POWER + POWER_STEP * index as i32),
    }
}

/// The decimal with the fewest digits from `low` to `high`, and of those the nearest to `target`.
/// All three are fixed-point numbers.
fn shortest_between(low: u64, target: u64, high: u64, bits_after_point: u32) -> Decimal {
    let one = 1_u64 << bits_after_point;
    // Distances are measured down from `high`; `gap` is that of the digits taken so far.
    let mut to_low = high - low;
    let mut to_target = high - target;
    let mut exponent = (high >> bits_after_point).ilog10() as i32;
    // The whole part fits in 32 bits, and the fraction needs only shifts. Both are far quicker than dividing
    // 64 bits for each digit.
    let mut whole = (high >> bits_after_point) as u32;
    let mut place = 10_u32.pow(exponent as u32);
    let mut digits = 0;
    let mut gap;
    loop {
        digits = digits * 10 + u64::from(whole / place);
        whole %= place;
        gap = u64::from(whole) << bits_after_point | high & (one - 1);
        // Landing exactly on `low` is good enough only before the point.
        if gap <= to_low || exponent == 0 {
            break;
        }
        place /= 10;
        exponent -= 1;
    }
    let last_place = u64::from(place) << bits_after_point;
    while gap > to_low || (gap == to_low && exponent < 0) {
        gap *= 10;
        to_low *= 10;
        to_target *= 10;
        digits = digits * 10 + (gap >> bits_after_point);
        gap &= one - 1;
        exponent -= 1;
    }
    while gap < to_target
        && to_low - gap >= last_place
        && (gap + last_place).abs_diff(to_target) < to_target - gap
    {
        digits -= 1;
        gap += last_place;
    }
    Decimal { digits, exponent }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_estimate_finds_the_power_for_every_double() {
        for exponent in -1100..1020 {
            let index = POWERS_OF_TEN.partition_point(|power| power.exponent < exponent);
            assert_eq!(first_power_from(exponent), index);
        }
    }

    #[test]
    fn digits_are_usually_but_not_always_the_shortest() {
        assert_eq!(
            to_decimal(0.3),
            Decimal {
                digits: 3,
                exponent: -1
            }
        );
        assert_eq!(
            to_decimal(-1250.0),
            Decimal {
                digits: 125,
                exponent: 1
            }
        );
        assert_eq!(
            to_decimal(5.86795),
            Decimal {
                digits: 58_679_500_000_000_004,
                exponent: -16
            }
        );
        assert_eq!(
            to_decimal(1e23),
            Decimal {
                digits: 9_999_999_999_999_999,
                exponent: 7
            }
        );
    }
}
