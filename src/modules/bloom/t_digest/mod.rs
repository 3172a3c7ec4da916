//! t-digests: the `TDIGEST.*` commands.
//!
//! A digest estimates the quantiles of a stream of numbers, and is most accurate near the two ends.
//! It is the merging digest of Dunning and Ertl (2019). The choices that their paper leaves open are
//! those of the t-digest-c library, which RedisBloom uses, so that the estimates agree to the last bit.

mod centroid;
mod commands;
mod digest;
mod distribution;
mod encoding;
#[cfg(test)]
mod tests;

pub use self::digest::TDigest;
use crate::command::ModuleFamily;

pub const FAMILY: ModuleFamily = ModuleFamily {
    name: "tdigest",
    commands: commands::COMMANDS,
};
