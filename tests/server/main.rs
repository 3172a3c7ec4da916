//! The real binary, over real sockets.

#[path = "../support/mod.rs"]
pub mod support;

mod lifecycle;
mod limits;
mod messages;
mod reloading;
mod replies;
mod tls;
mod traffic;
mod waiting;
