//! Top-K sketches: the `TOPK.*` commands.
//!
//! A sketch keeps the k items that seem to have been added most often, with an estimate of each one's
//! count. An estimate may be too low, most of all for an item that is rare.

mod commands;
mod decay;
mod encoding;
mod heap;
mod sketch;
#[cfg(test)]
mod tests;

pub use self::sketch::TopK;
use crate::command::ModuleFamily;

pub const FAMILY: ModuleFamily = ModuleFamily {
    name: "topk",
    commands: commands::COMMANDS,
};
