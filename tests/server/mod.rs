//! The real binary, over real sockets.

mod checkpoints;
mod clock;
mod crashes;
mod deploy;
mod embedded;
mod environment;
mod free_port;
mod lifecycle;
mod limits;
mod manual_fixture;
mod messages;
mod metrics;
mod observers;
mod reloading;
mod replies;
mod seeding;
#[cfg(target_os = "linux")]
mod service;
mod starting;
mod tls;
mod traffic;
mod waiting;
