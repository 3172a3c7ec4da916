//! How a vector is laid out in a row of bytes. All numbers are little-endian.

use super::float16::{narrow_to_bfloat, narrow_to_half, widen_bfloat, widen_half};
use super::kernels::{components, product, signed, sum_bytes};

/// The type of a vector's components.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Element {
    Float32,
    Float64,
    BFloat16,
    Float16,
    Int8,
    Uint8,
    /// The row is a [`Quantized`].
    Quantized,
    /// One bit for each component, in whole 64-bit words. Whatever the metric, the distance is twice
    /// the share of the bits that differ.
    Sign,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Metric {
    /// The square of the Euclidean distance.
    L2,
    /// One minus the dot product.
    InnerProduct,
    /// One minus the cosine. Unless they hold integers, the rows must have been normalised.
    Cosine,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format {
    pub element: Element,
    pub dimensions: usize,
    pub metric: Metric,
}

impl Element {
    pub fn is_float(self) -> bool {
        matches!(
            self,
            Self::Float32 | Self::Float64 | Self::BFloat16 | Self::Float16
        )
    }
}

impl Format {
    pub fn row_bytes(&self) -> usize {
        match self.element {
            Element::Float64 => 8 * self.dimensions,
            Element::Float32 => 4 * self.dimensions,
            Element::BFloat16 | Element::Float16 => 2 * self.dimensions,
            Element::Int8 | Element::Uint8 => self.dimensions,
            Element::Quantized => self.dimensions + Quantized::TRAILER_BYTES,
            Element::Sign => self.dimensions.div_ceil(64) * 8,
        }
    }

    /// Makes a row, rounding each component to the nearest that the element can hold.
    pub fn encode(&self, vector: &[f64]) -> Vec<u8> {
        fn each<const N: usize>(vector: &[f64], write: impl Fn(f64) -> [u8; N]) -> Vec<u8> {
            let components: Vec<_> = vector.iter().map(|&it| write(it)).collect();
            components.into_flattened()
        }

        assert_eq!(vector.len(), self.dimensions);
        match self.element {
            Element::Float32 => each(vector, |it| (it as f32).to_le_bytes()),
            Element::Float64 => each(vector, f64::to_le_bytes),
            Element::BFloat16 => each(vector, |it| narrow_to_bfloat(it as f32).to_le_bytes()),
            Element::Float16 => each(vector, |it| narrow_to_half(it as f32).to_le_bytes()),
            Element::Int8 => each(vector, |it| (it.round() as i8).to_le_bytes()),
            Element::Uint8 => each(vector, |it| [it.round() as u8]),
            Element::Quantized => Quantized::encode(vector),
            Element::Sign => {
                let mut row = vec![0; self.row_bytes()];
                for (index, &component) in vector.iter().enumerate() {
                    row[index / 8] |= u8::from(component > 0.0) << (index % 8);
                }
                row
            }
        }
    }

    pub fn decode(&self, row: &[u8]) -> Vec<f64> {
        fn each<const N: usize, T: Into<f64>>(row: &[u8], read: impl Fn([u8; N]) -> T) -> Vec<f64> {
            let components = row.as_chunks().0.iter();
            components.map(|&it| read(it).into()).collect()
        }

        assert_eq!(row.len(), self.row_bytes());
        match self.element {
            Element::Float32 => each(row, f32::from_le_bytes),
            Element::Float64 => each(row, f64::from_le_bytes),
            Element::BFloat16 => each(row, |it| widen_bfloat(u16::from_le_bytes(it))),
            Element::Float16 => each(row, |it| widen_half(u16::from_le_bytes(it))),
            Element::Int8 => each(row, i8::from_le_bytes),
            Element::Uint8 => each(row, u8::from_le_bytes),
            Element::Quantized => {
                let Quantized { codes, range, .. } = Quantized::of(row);
                each(codes, |[code]| signed(code) as f32 * range / MAX_CODE)
            }
            Element::Sign => {
                let is_set = |index: usize| row[index / 8] >> (index % 8) & 1 == 1;
                let sign = |index| if is_set(index) { 1.0 } else { -1.0 };
                (0..self.dimensions).map(sign).collect()
            }
        }
    }
}

const MAX_CODE: f32 = 127.0;

/// A vector in one signed byte for each component. In a row, the three floats follow the codes.
#[derive(Clone, Copy)]
pub struct Quantized<'a> {
    pub codes: &'a [u8],
    /// The codes from -127 to 127 span the numbers from minus this to this.
    pub range: f32,
    /// The difference between the numbers of two successive codes.
    pub step: f32,
    squared_length: f32,
}

impl<'a> Quantized<'a> {
    const TRAILER_BYTES: usize = 12;

    #[inline(always)]
    pub fn of(row: &'a [u8]) -> Self {
        let (codes, trailer) = row
            .split_last_chunk::<{ Quantized::TRAILER_BYTES }>()
            .expect("the row is whole");
        let [range, step, squared_length] = components(trailer, f32::from_le_bytes);
        Self {
            codes,
            range,
            step,
            squared_length,
        }
    }

    /// Makes a row of codes. Any that is -128 becomes -127.
    pub fn row(mut codes: Vec<u8>, range: f32) -> Vec<u8> {
        for code in &mut codes {
            *code = code.cast_signed().max(-i8::MAX).cast_unsigned();
        }
        let step = range / MAX_CODE;
        let squared_length = sum_bytes(&codes, &codes, signed, product) as f32 * step * step;
        codes.extend(
            [range, step, squared_length]
                .map(f32::to_le_bytes)
                .as_flattened(),
        );
        codes
    }

    fn encode(vector: &[f64]) -> Vec<u8> {
        let range = vector.iter().fold(0.0, |most, it| it.abs().max(most)) as f32;
        let scale = MAX_CODE / range;
        let code = |&it: &f64| (it as f32 * scale).round() as i8 as u8;
        let mut codes = Vec::with_capacity(vector.len() + Self::TRAILER_BYTES);
        codes.extend(vector.iter().map(code));
        Self::row(codes, range)
    }

    /// The distance to `other`, given the dot product of the two vectors' codes.
    #[inline(always)]
    pub fn distance(self, other: Self, metric: Metric, dot_of_codes: i32) -> f32 {
        let dot = dot_of_codes as f32 * (self.step * other.step);
        match metric {
            Metric::L2 => self.squared_length + other.squared_length - 2.0 * dot,
            Metric::InnerProduct | Metric::Cosine => 1.0 - dot,
        }
    }
}
