//! The small HyperLogLog of COUNT_DISTINCTISH, HLL and HLL_SUM. It hashes as RediSearch's does, so
//! the estimates agree. They err by about 6.5%.

use crate::modules::search::expression::Value;

const INDEX_BITS: u32 = 8;
const REGISTERS: usize = 1 << INDEX_BITS;
/// What comes before the registers in an encoded sketch: four unused bytes, and the precision.
const HEADER: [u8; 5] = [0, 0, 0, 0, INDEX_BITS as u8];
const HASH_SEED: u64 = 0x5f61_767a;

#[derive(Clone)]
pub struct Sketch(Box<[u8; REGISTERS]>);

impl Default for Sketch {
    fn default() -> Self {
        Self(Box::new([0; _]))
    }
}

impl Sketch {
    pub const BYTES: usize = REGISTERS;

    /// The top bits of a 32-bit hash choose a register, and its trailing zeros are the rank.
    pub fn add(&mut self, value: &Value) {
        let wide = hash(HASH_SEED, value);
        let hash = (wide ^ wide >> 32) as u32;
        let rank = hash.trailing_zeros().min(32 - INDEX_BITS) as u8 + 1;
        let register = &mut self.0[(hash >> (32 - INDEX_BITS)) as usize];
        *register = rank.max(*register);
    }

    pub fn merge(&mut self, other: &Self) {
        for (register, &rank) in self.0.iter_mut().zip(other.0.iter()) {
            *register = rank.max(*register);
        }
    }

    /// Flajolet's estimate, with linear counting while few registers are set.
    pub fn estimate(&self) -> f64 {
        let registers = REGISTERS as f64;
        let sum: f64 = self.0.iter().map(|&rank| 0.5_f64.powi(rank.into())).sum();
        let raw = 0.7213 / (1.0 + 1.079 / registers) * registers * registers / sum;
        let empty = self.0.iter().filter(|&&rank| rank == 0).count() as f64;
        let is_small = raw <= 2.5 * registers && empty > 0.0;
        if is_small {
            registers * (registers / empty).ln()
        } else {
            raw
        }
        .floor()
    }

    pub fn encode(&self) -> Vec<u8> {
        [&HEADER[..], &self.0[..]].concat()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        Some(Self(Box::new(*bytes.strip_prefix(&HEADER)?.as_array()?)))
    }
}

/// FNV-1a, continued from `state`.
fn hash(state: u64, value: &Value) -> u64 {
    let step = |state: u64, byte: &u8| (state ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3);
    match value.plain() {
        Value::String(bytes) => bytes.iter().fold(state, step),
        Value::Number(number) => number.to_le_bytes().iter().fold(state, step),
        Value::Array(items) => items.iter().fold(state, hash),
        _ => state.wrapping_add(1),
    }
}
