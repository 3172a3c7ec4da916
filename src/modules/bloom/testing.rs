//! What the unit tests of the sketches share.

use rand::RngExt;
use rand::rngs::SmallRng;

pub use crate::modules::saved::{Field, Saved};

pub fn item(number: u32) -> Vec<u8> {
    format!("item:{number}").into()
}

/// A number below `limit`, where n is about n times rarer than 1.
pub fn skewed(rng: &mut SmallRng, limit: u32) -> u32 {
    f64::from(limit).powf(rng.random()) as u32
}
