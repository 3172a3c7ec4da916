//! The two 16-bit floats: IEEE's half precision, and bfloat16, which is the top half of an `f32`.

/// The difference between the exponent biases of `f32` and half precision, in an `f32`'s position.
const REBIAS: u32 = (127 - 15) << 23;
/// How many more bits an `f32`'s fraction has.
const EXTRA_BITS: u32 = 13;
/// Half precision's subnormal numbers are the multiples of this, 2^-24.
const SUBNORMAL_STEP: f32 = 1.0 / (1 << 24) as f32;
const LEAST_NORMAL: u32 = 0x0400;
const INFINITY: u32 = 0x7c00;

/// Has only selections and no table, so that a loop of it vectorises.
#[inline(always)]
pub fn widen_half(half: u16) -> f32 {
    let magnitude = u32::from(half & 0x7fff);
    let bits = if magnitude < LEAST_NORMAL {
        (magnitude as i32 as f32 * SUBNORMAL_STEP).to_bits()
    } else if magnitude < INFINITY {
        (magnitude << EXTRA_BITS) + REBIAS
    } else {
        (magnitude << EXTRA_BITS) + 2 * REBIAS
    };
    f32::from_bits(u32::from(half & 0x8000) << 16 | bits)
}

pub fn narrow_to_half(number: f32) -> u16 {
    let magnitude = number.abs();
    let bits = if number.is_nan() {
        INFINITY | 0x200
    } else if magnitude < LEAST_NORMAL as f32 * SUBNORMAL_STEP {
        (magnitude / SUBNORMAL_STEP).round_ties_even() as u32
    } else {
        shift_to_nearest(magnitude.to_bits() - REBIAS, EXTRA_BITS).min(INFINITY)
    };
    u16::from(number.is_sign_negative()) << 15 | bits as u16
}

#[inline(always)]
pub fn widen_bfloat(bfloat: u16) -> f32 {
    f32::from_bits(u32::from(bfloat) << 16)
}

pub fn narrow_to_bfloat(number: f32) -> u16 {
    let number = if number.is_nan() { f32::NAN } else { number };
    shift_to_nearest(number.to_bits(), 16) as u16
}

/// Shifts right, rounding to the nearest result, and to the even one from halfway.
fn shift_to_nearest(bits: u32, shift: u32) -> u32 {
    let is_odd = bits >> shift & 1;
    (bits + (1 << (shift - 1)) - 1 + is_odd) >> shift
}

#[test]
fn conversions_agree_with_software_floats() {
    use rustc_apfloat::ieee::{BFloat, Half, Single};
    use rustc_apfloat::{Float, FloatConvert};

    // The step is a multiple of 2^12, so that it meets numbers that lie halfway.
    for bits in (0..u32::MAX).step_by(37 << 12) {
        let (number, single) = (f32::from_bits(bits), Single::from_bits(bits.into()));
        if number.is_nan() {
            assert!(widen_half(narrow_to_half(number)).is_nan());
            assert!(widen_bfloat(narrow_to_bfloat(number)).is_nan());
            continue;
        }
        let half: Half = single.convert(&mut false).value;
        let bfloat: BFloat = single.convert(&mut false).value;
        let widened: Single = half.convert(&mut false).value;
        assert_eq!(narrow_to_half(number), half.to_bits() as u16);
        assert_eq!(narrow_to_bfloat(number), bfloat.to_bits() as u16);
        let ours = widen_half(half.to_bits() as u16);
        assert_eq!(ours.to_bits(), widened.to_bits() as u32);
    }
}
