//! The narrow floats that JSON.SET's FPHA option names, for arrays such as embeddings.
//!
//! A narrow float is kept as the shortest decimal that stands for it, which is also how it is shown.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Precision {
    Bf16,
    Fp16,
    Fp32,
    Fp64,
}

impl Precision {
    pub fn named(name: &[u8]) -> Option<Self> {
        let mut all = [Self::Bf16, Self::Fp16, Self::Fp32, Self::Fp64].into_iter();
        all.find(|it| name.eq_ignore_ascii_case(it.name().as_bytes()))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Bf16 => "BF16",
            Self::Fp16 => "FP16",
            Self::Fp32 => "FP32",
            Self::Fp64 => "FP64",
        }
    }

    /// The shortest decimal that has the same nearest narrow float as `number`. Returns `None` if
    /// `number` is out of range.
    pub fn shorten(self, number: f64) -> Option<f64> {
        let (fraction_bits, max_exponent) = match self {
            Self::Bf16 => (7, 127),
            Self::Fp16 => (10, 15),
            Self::Fp32 => {
                let narrow = Some(number as f32).filter(|it| it.is_finite())?;
                return ryu::Buffer::new().format_finite(narrow).parse().ok();
            }
            Self::Fp64 => return Some(number).filter(|it| it.is_finite()),
        };
        let round = |number: f64| {
            let exponent = (number.abs().to_bits() >> 52) as i32 - 1023;
            let spacing = 2f64.powi(exponent.max(1 - max_exponent) - fraction_bits);
            (number / spacing).round_ties_even() * spacing
        };
        let narrow = Some(round(number)).filter(|it| it.abs() < 2f64.powi(max_exponent + 1))?;
        (0..f64::DIGITS as usize)
            .filter_map(|digits| format!("{narrow:.digits$e}").parse().ok())
            .find(|&decimal| round(decimal) == narrow)
    }
}

/// The value of an IEEE 754 half-precision float.
pub fn from_fp16(bits: u16) -> f64 {
    let fraction = f64::from(bits & 0x3ff);
    let magnitude = match bits >> 10 & 0x1f {
        0 => fraction * 2f64.powi(-24),
        0x1f => f64::INFINITY,
        exponent => (1024.0 + fraction) * 2f64.powi(i32::from(exponent) - 25),
    };
    if bits >> 15 == 0 {
        magnitude
    } else {
        -magnitude
    }
}
