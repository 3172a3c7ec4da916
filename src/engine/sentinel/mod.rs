//! Sentinel mode, as the engine runs it: the state machine's file, events, scripts and name lookups.

mod command;
mod lookups;
mod table;

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::time::Duration;

use self::lookups::{Lookups, look_up};
pub use self::table::registry_for;
use super::followers::messages;
use super::{Engine, Host};
use crate::config::{Config, Lines, Scope};
use crate::os::programs::{self, Programs};
use crate::os::time::unix_micros;
use crate::pubsub::Topic;
use crate::sentinel::{Level, Note, Runner, Sentinel};

/// How long to leave a config file alone that could not be written.
const SAVE_RETRY: Duration = Duration::from_secs(1);

pub struct Sentry {
    machine: Sentinel,
    programs: Programs,
    lookups: Lookups,
    may_save_at: Duration,
}

impl Sentry {
    pub fn figures(&self) -> Vec<(String, String)> {
        self.machine.figures()
    }
}

fn script_path(config: &Config, script: &[u8]) -> PathBuf {
    config.path(Path::new(OsStr::from_bytes(script)))
}

fn is_executable(config: &Config, script: &[u8]) -> bool {
    programs::is_executable(&script_path(config, script))
}

/// Runs scripts in `dir`.
struct Launcher<'a>(&'a mut Programs, &'a Config);

impl Runner for Launcher<'_> {
    fn start(&mut self, program: &[u8], arguments: &[String]) -> io::Result<u32> {
        self.0.start(
            &script_path(self.1, program),
            arguments,
            &self.1.general.dir,
        )
    }

    fn poll(&mut self, id: u32) -> Option<ExitStatus> {
        self.0.poll(id)
    }

    fn kill(&mut self, id: u32) {
        self.0.kill(id);
    }
}

impl Engine {
    pub(super) fn start_sentinel(&mut self) -> Result<(), String> {
        let config = &self.config;
        let Some(lines) = &config.general.sentinel else {
            return Ok(());
        };
        let file = config.general.config_file.clone();
        let file = file.ok_or("Sentinel needs config file on disk to save state. Exiting...")?;
        let unwritable = |cause| {
            format!(
                "Sentinel config file {} is not writable: {cause}",
                file.display()
            )
        };
        // Replacing it would succeed even if its owner had made it read-only.
        std::fs::File::options()
            .write(true)
            .open(&file)
            .map_err(|error| unwritable(error.to_string()))?;
        let mut machine = Sentinel::restore(lines, rand::random(), &|script| {
            is_executable(config, script)
        })?;
        for host in machine.take_wanted_names() {
            machine.learn_name(&host, look_up(&host));
        }
        self.log
            .notice(format_args!("Sentinel ID is {}", machine.id()));
        let (programs, lookups) = Default::default();
        self.sentinel = Some(Box::new(Sentry {
            machine,
            programs,
            lookups,
            may_save_at: Duration::ZERO,
        }));
        self.save_sentinel().map_err(unwritable)
    }

    #[inline]
    pub(super) fn tend_sentinel(&mut self, host: &mut dyn Host) -> Option<Duration> {
        self.sentinel
            .is_some()
            .then(|| self.take_sentinel_turn(host))
    }

    #[inline(never)]
    fn take_sentinel_turn(&mut self, host: &mut dyn Host) -> Duration {
        let Sentry {
            machine,
            programs,
            lookups,
            may_save_at,
        } = self.sentinel.as_deref_mut().expect("Sentinel mode");
        lookups.exchange(machine);
        let until_due = machine.turn(host.wires(), &self.config, unix_micros() / 1000);
        machine.run_scripts(&mut Launcher(programs, &self.config));
        let now = host.wires().now();
        if machine.has_unsaved_state() && *may_save_at <= now && !self.save_sentinel_or_warn() {
            self.sentry().may_save_at = now + SAVE_RETRY;
        }
        self.sentry()
            .machine
            .take_notes()
            .into_iter()
            .for_each(|note| self.pass_on(note));
        if self.sentry().machine.has_crashed() && !self.stopping {
            self.log
                .warning("Sentinel CRASH because of SENTINEL simulate-failure");
            self.stopping = true;
        }
        until_due
    }

    /// Only this mode's turn and commands call it.
    fn sentry(&mut self) -> &mut Sentry {
        self.sentinel.as_deref_mut().expect("Sentinel mode")
    }

    fn save_sentinel(&mut self) -> Result<(), String> {
        let state = Lines {
            directive: "sentinel",
            lines: self.sentry().machine.directives(),
        };
        self.config
            .rewrite(&[self.user_lines(), state], Scope::Changed)
            .map_err(|error| error.to_string())?;
        self.sentry().machine.note_saved();
        self.log.notice("Sentinel new configuration saved on disk");
        Ok(())
    }

    /// Says whether it was saved.
    fn save_sentinel_or_warn(&mut self) -> bool {
        let Err(cause) = self.save_sentinel() else {
            return true;
        };
        self.log.warning(format_args!(
            "Sentinel could not save its state, and gives no vote until it can. {cause}"
        ));
        false
    }

    fn pass_on(
        &mut self,
        Note {
            level,
            channel,
            text,
        }: Note,
    ) {
        let line = channel.map_or_else(|| text.clone(), |channel| format!("{channel} {text}"));
        match level {
            Level::Verbose => self.log.verbose(line),
            Level::Notice => self.log.notice(line),
            Level::Warning => self.log.warning(line),
        }
        if let Some(channel) = channel {
            let pubsub = &self.followers.pubsub;
            let sessions = &mut self.sessions;
            messages::publish(
                Topic::Channel,
                channel.as_bytes(),
                text.as_bytes(),
                pubsub,
                sessions,
            );
        }
    }
}
