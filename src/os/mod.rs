//! Everything that asks the operating system directly, behind safe functions.

pub mod disk;
mod fork;
pub mod memory;
pub mod net;
pub mod process;
pub mod time;
pub mod worker;
