//! How far the server is on its way to stopping.

use std::fmt::Display;
use std::time::Duration;

use crate::clients::ClientId;
use crate::command::Error;
use crate::config::ShutdownFlags;

pub const SHUTDOWN_FAILED: Error = Error::Other("Errors trying to SHUTDOWN. Check logs.");

#[derive(Default)]
pub struct Shutdown {
    /// A shutdown that waits for a busy script to end, since a snapshot must not hold half its writes.
    pub postponed: Option<ShutdownFlags>,
    pub pending: Option<Pending>,
    /// The data is as safe as it will be, and the loop is to end. No command runs after this.
    pub is_stopping: bool,
    /// Why the server is stopping, if that is a failure.
    pub failure: Option<String>,
    /// Is called with `true` when a shutdown begins, and with `false` if it is then given up.
    pub observer: Option<Box<dyn Fn(bool) + Send>>,
    /// What the observer was last told.
    has_begun: bool,
}

/// A shutdown that holds back writes while it waits for replicas to catch up.
pub struct Pending {
    pub flags: ShutdownFlags,
    /// When it stops waiting, on the clock of the wires.
    pub deadline: Duration,
    /// The clients that sent SHUTDOWN. They are answered only if it fails.
    pub clients: Vec<ClientId>,
}

impl Shutdown {
    /// Stops the server at once and without saving, because it cannot safely go on.
    pub fn fail(&mut self, cause: impl Display) {
        self.failure = Some(cause.to_string());
        self.is_stopping = true;
        self.set_begun(true);
    }

    /// Tells the observer that a shutdown has begun or was given up, unless it knows that already.
    pub fn set_begun(&mut self, has_begun: bool) {
        if self.has_begun != has_begun
            && let Some(observer) = &self.observer
        {
            observer(has_begun);
        }
        self.has_begun = has_begun;
    }
}
