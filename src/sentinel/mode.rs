//! Sentinel mode: what joins Sentinel's state machine to a server's files, programs and clients.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::time::Duration;

use super::lookups::{Lookups, look_up};
use super::{BadDirective, Level, Note, Runner, Sentinel};
use crate::acl::Users;
use crate::clients::Clients;
use crate::config::{Config, Lines, RewriteError, Scope};
use crate::log::Log;
use crate::os::programs::{self, Programs};
use crate::os::time::unix_micros;
use crate::store::{PubSub, Topic};
use crate::wire::Wires;

/// How long to leave a config file alone that could not be written.
const SAVE_RETRY: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("Sentinel needs config file on disk to save state. Exiting...")]
    NoFile,
    #[error("Sentinel config file {} is not writable: {cause}", path.display())]
    Unwritable { path: PathBuf, cause: String },
    #[error(transparent)]
    Directive(BadDirective),
}

pub struct SentinelMode {
    pub state: Sentinel,
    programs: Programs,
    lookups: Lookups,
    may_save_at: Duration,
}

/// What goes into the config file beside Sentinel's own state, and where failures are told.
#[derive(Clone, Copy)]
pub struct Saving<'a> {
    pub config: &'a Config,
    pub users: &'a Users,
    pub log: &'a Log,
}

impl SentinelMode {
    /// Restores the state from the config file. Gives `None` if the server is not a Sentinel.
    pub fn start(saving: Saving) -> Result<Option<Self>, StartError> {
        let config = saving.config;
        let Some(lines) = &config.general.sentinel else {
            return Ok(None);
        };
        let path = (config.general.config_file.as_ref()).ok_or(StartError::NoFile)?;
        let unwritable = |cause: &dyn std::error::Error| StartError::Unwritable {
            path: path.clone(),
            cause: cause.to_string(),
        };
        // A save replaces the file, which would succeed even if its owner had made it read-only.
        let opened = File::options().write(true).open(path);
        opened.map_err(|error| unwritable(&error))?;
        let is_executable = |script: &[u8]| is_executable(config, script);
        let restored = Sentinel::restore(lines, rand::random(), &is_executable);
        let mut state = restored.map_err(StartError::Directive)?;
        for host in state.take_wanted_names() {
            state.learn_name(&host, look_up(&host));
        }
        (saving.log).notice(format_args!("Sentinel ID is {}", state.id()));
        let mut mode = Self {
            state,
            programs: Programs::default(),
            lookups: Lookups::default(),
            may_save_at: Duration::ZERO,
        };
        mode.save(saving).map_err(|error| unwritable(&error))?;
        Ok(Some(mode))
    }

    /// Gives the state machine its turn, and returns the time until the next is due.
    pub fn take_turn(
        &mut self,
        wires: &mut dyn Wires,
        saving: Saving,
        pubsub: &PubSub,
        clients: &mut Clients,
    ) -> Duration {
        let config = saving.config;
        self.lookups.exchange(&mut self.state);
        let until_due = self.state.turn(wires, config, unix_micros() / 1000);
        let programs = &mut self.programs;
        self.state.run_scripts(&mut Launcher { programs, config });
        let now = wires.now();
        if self.state.has_unsaved_state() && self.may_save_at <= now && !self.save_or_warn(saving) {
            self.may_save_at = now + SAVE_RETRY;
        }
        for note in self.state.take_notes() {
            announce(note, saving.log, pubsub, clients);
        }
        until_due
    }

    fn save(&mut self, saving: Saving) -> Result<(), RewriteError> {
        let users = saving.users.config_lines(saving.config);
        let state = Lines {
            directive: "sentinel",
            lines: self.state.directives(),
        };
        saving.config.rewrite(&[users, state], Scope::Changed)?;
        self.state.note_saved();
        (saving.log).notice("Sentinel new configuration saved on disk");
        Ok(())
    }

    /// Writes the state into the config file, and returns whether that succeeded.
    pub fn save_or_warn(&mut self, saving: Saving) -> bool {
        let Err(cause) = self.save(saving) else {
            return true;
        };
        saving.log.warning(format_args!(
            "Sentinel could not save its state, and gives no vote until it can. {cause}"
        ));
        false
    }
}

/// Logs a note and, if it is an event such as `+sdown`, publishes it on that event's channel.
fn announce(note: Note, log: &Log, pubsub: &PubSub, clients: &mut Clients) {
    let line = match note.channel {
        Some(channel) => format!("{channel} {}", note.text),
        None => note.text.clone(),
    };
    match note.level {
        Level::Verbose => log.verbose(line),
        Level::Notice => log.notice(line),
        Level::Warning => log.warning(line),
    }
    if let Some(channel) = note.channel {
        let message = note.text.as_bytes();
        pubsub.publish(Topic::Channel, channel.as_bytes(), message, clients);
    }
}

fn script_path(config: &Config, script: &[u8]) -> PathBuf {
    config.path(Path::new(OsStr::from_bytes(script)))
}

pub fn is_executable(config: &Config, script: &[u8]) -> bool {
    programs::is_executable(&script_path(config, script))
}

/// Runs notification and reconfiguration scripts, in the folder that `dir` names.
struct Launcher<'a> {
    programs: &'a mut Programs,
    config: &'a Config,
}

impl Runner for Launcher<'_> {
    fn start(&mut self, program: &[u8], arguments: &[String]) -> io::Result<u32> {
        let path = script_path(self.config, program);
        (self.programs).start(&path, arguments, &self.config.general.dir)
    }

    fn poll(&mut self, id: u32) -> Option<ExitStatus> {
        self.programs.poll(id)
    }

    fn kill(&mut self, id: u32) {
        self.programs.kill(id);
    }
}
