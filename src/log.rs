//! The server's log, in Redis's line format, which tools and test harnesses read.

use std::fmt::Display;
use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::path::PathBuf;

use crate::config::{Config, LogLevel};
use crate::os::time::log_timestamp;

#[derive(Clone)]
pub struct Log {
    level: LogLevel,
    file: Option<PathBuf>,
}

impl Log {
    pub fn new(config: &Config) -> Self {
        let file = config.general.logfile.as_deref().map(|file| config.path(file));
        Self { level: config.general.loglevel, file }
    }

    /// The file is opened for each line, so that it can be rotated without a signal.
    pub fn open_file(&self) -> io::Result<Option<File>> {
        self.file.as_ref().map(|path| OpenOptions::new().append(true).create(true).open(path)).transpose()
    }

    pub fn verbose(&self, message: impl Display) {
        self.write(LogLevel::Verbose, '-', &message);
    }

    pub fn notice(&self, message: impl Display) {
        self.write(LogLevel::Notice, '*', &message);
    }

    pub fn warning(&self, message: impl Display) {
        self.write(LogLevel::Warning, '#', &message);
    }

    fn write(&self, level: LogLevel, mark: char, message: &dyn Display) {
        if level < self.level {
            return;
        }
        // Users' text must not start a line of its own or drive a terminal.
        let message = message.to_string().replace(char::is_control, " ");
        let line = format!("{}:M {} {mark} {message}\n", std::process::id(), log_timestamp());
        // A log that cannot be written has nowhere to say so.
        _ = self.open_file().and_then(|file| match file {
            Some(mut file) => file.write_all(line.as_bytes()),
            None => io::stdout().write_all(line.as_bytes()),
        });
    }
}
