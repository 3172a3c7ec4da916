//! The real binary, over real sockets.

#[path = "../support/mod.rs"]
pub mod support;

mod crashes;
mod lifecycle;
mod limits;
mod messages;
mod reloading;
mod replies;
#[cfg(target_os = "linux")]
mod service;
mod tls;
mod traffic;
mod waiting;
