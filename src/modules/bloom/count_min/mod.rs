//! Count-min sketches: the `CMS.*` commands.
//!
//! A sketch estimates how often an item was added. The estimate may be too high, and is never too low.

mod commands;
mod encoding;
mod sketch;
#[cfg(test)]
mod tests;

pub use self::sketch::CountMin;
use crate::command::ModuleFamily;

pub const FAMILY: ModuleFamily = ModuleFamily {
    name: "cms",
    commands: commands::COMMANDS,
};
