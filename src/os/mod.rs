//! Everything that asks the operating system directly, behind safe functions.

pub mod cgroup;
pub mod child;
pub mod disk;
pub mod fork;
pub mod kernel;
pub mod memory;
pub mod net;
pub mod pipe;
pub mod process;
pub mod programs;
pub mod replace;
pub mod running;
pub mod scratch;
pub mod service;
pub mod shared;
pub mod signals;
pub mod time;
pub mod title;
pub mod trace;
pub mod worker;
