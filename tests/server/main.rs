//! The real binary, over real sockets.

#[path = "../support/mod.rs"]
pub mod support;

mod lifecycle;
mod limits;
mod replies;
mod traffic;
