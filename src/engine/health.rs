//! What the engine tells a monitor that is not one of its clients.

use super::args::Args;
use super::call::Context;
use super::session::Session;
use super::{Engine, Host, info};

/// Whether commands are being served, or else why not.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Health {
    Ready,
    Loading,
    /// A script has run past `busy-reply-threshold`.
    Busy,
    Stopping,
}

impl Engine {
    pub fn health(&self) -> Health {
        if self.is_stopping() || self.replication.handover.shutdown_deadline().is_some() {
            Health::Stopping
        } else if self.loading.started.is_some() {
            Health::Loading
        } else if self.scripts.busy().is_some() {
            Health::Busy
        } else {
            Health::Ready
        }
    }

    /// The text of INFO EVERYTHING. It counts as no command.
    pub fn full_info(&mut self, host: &mut dyn Host) -> String {
        let args = Args::new(&[b"info", b"everything"], None);
        let session = &mut Session::detached(0);
        info::report(&mut Context {
            args,
            session,
            engine: self,
            host,
        })
    }
}
