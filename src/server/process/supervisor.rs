//! Tells systemd or upstart how the server is doing.

use std::env;
use std::ffi::OsString;

use crate::config;
use crate::log::Log;
use crate::os::service::{send_datagram, stop_until_continued};

const READY: &str = "STATUS=Ready to accept connections\nREADY=1\n";

#[derive(Clone)]
pub enum Supervisor {
    Systemd { socket: OsString },
    Upstart,
}

impl Supervisor {
    pub fn find(wanted: config::Supervisor, log: &Log) -> Option<Self> {
        let systemd = env::var_os("NOTIFY_SOCKET").map(|socket| Self::Systemd { socket });
        let upstart = env::var_os("UPSTART_JOB").map(|_| Self::Upstart);
        let (found, variable) = match wanted {
            config::Supervisor::No => return None,
            config::Supervisor::Auto => return upstart.or(systemd),
            config::Supervisor::Systemd => (systemd, "NOTIFY_SOCKET"),
            config::Supervisor::Upstart => (upstart, "UPSTART_JOB"),
        };
        if found.is_none() {
            log.warning(format_args!(
                "{wanted} supervision requested, but {variable} not found"
            ));
        }
        found
    }

    pub fn name(&self) -> &'static str {
        match self {
            Self::Systemd { .. } => "systemd",
            Self::Upstart => "upstart",
        }
    }

    pub fn loading(&self, log: &Log) {
        self.notify("STATUS=Loading the data\n", log);
    }

    pub fn ready(&self, log: &Log) {
        match self {
            Self::Systemd { .. } => self.notify(READY, log),
            Self::Upstart => stop_until_continued(),
        }
    }

    /// Reports that a shutdown has begun or, if not `has_begun`, that it was given up.
    pub fn stopping(&self, has_begun: bool, log: &Log) {
        self.notify(if has_begun { "STOPPING=1\n" } else { READY }, log);
    }

    fn notify(&self, state: &str, log: &Log) {
        if let Self::Systemd { socket } = self
            && let Err(error) = send_datagram(socket, state.as_bytes())
        {
            log.warning(format_args!("Failed to notify systemd: {error}"));
        }
    }
}
