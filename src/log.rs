//! The server's log, in Redis's line format, which tools and test harnesses read, or in one of Valkey's.
//!
//! A key or a value goes into a message through [`quote`](crate::text::quote). That is how
//! `hide-user-data-from-log` finds it.

use std::fmt::Display;
use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::path::PathBuf;

use crate::config::{Config, LogFormat, LogLevel, SyslogFacility, TimestampFormat};
use crate::os::service::{SYSLOG_SOCKET, send_datagram};
use crate::os::time::{iso_8601_timestamp, log_timestamp, unix_micros};

pub const REDACTED: &str = "*redacted*";

/// The server's role, which each line shows as a letter after the process ID.
#[derive(Clone, Copy)]
#[repr(u8)]
pub enum Role {
    Master = b'M',
    Replica = b'S',
    Sentinel = b'X',
}

impl Role {
    /// The role as the structured formats give it.
    fn name(self) -> &'static str {
        match self {
            Self::Master => "primary",
            Self::Replica => "replica",
            Self::Sentinel => "sentinel",
        }
    }
}

/// A logger. It holds only settings and no open file, so it is cheap to clone and to replace.
#[derive(Clone)]
pub struct Log {
    level: LogLevel,
    role: Role,
    format: LogFormat,
    timestamp_format: TimestampFormat,
    hides_user_data: bool,
    file: Option<PathBuf>,
    syslog: Option<Syslog>,
}

#[derive(Clone)]
struct Syslog {
    socket: PathBuf,
    ident: String,
    facility: SyslogFacility,
}

impl Log {
    /// Creates a logger from the settings. The initial role follows from Sentinel mode and
    /// `replicaof`.
    pub fn new(config: &Config) -> Self {
        let settings = &config.general;
        let mut log = Self {
            level: settings.loglevel,
            role: Role::Master,
            format: settings.log_format,
            timestamp_format: settings.log_timestamp_format,
            hides_user_data: settings.hide_user_data_from_log,
            file: settings.logfile.as_deref().map(|file| config.path(file)),
            syslog: settings.syslog_enabled.then(|| Syslog {
                socket: SYSLOG_SOCKET.into(),
                ident: one_line(&String::from_utf8_lossy(&settings.syslog_ident)),
                facility: settings.syslog_facility,
            }),
        };
        if config.is_sentinel() {
            log.set_role(Role::Sentinel);
        } else if config.replication.replicaof.is_some() {
            log.set_role(Role::Replica);
        }
        log
    }

    pub fn set_role(&mut self, role: Role) {
        self.role = role;
    }

    /// Opens the log file, or returns `None` when logging to standard output. The file is opened
    /// anew for each line, so that it can be rotated without a signal.
    pub fn open_file(&self) -> io::Result<Option<File>> {
        self.file
            .as_ref()
            .map(|path| OpenOptions::new().append(true).create(true).open(path))
            .transpose()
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

    /// Lays out a message that has no control characters.
    fn line(&self, level: LogLevel, mark: char, message: &str) -> String {
        let id = std::process::id();
        let time = match self.timestamp_format {
            TimestampFormat::Legacy => log_timestamp(),
            TimestampFormat::Iso8601 => iso_8601_timestamp(),
            TimestampFormat::Milliseconds => (unix_micros() / 1000).to_string(),
        };
        let letter = char::from(self.role as u8);
        let role = self.role.name();
        let escaped = message.replace('\\', r"\\").replace('"', r#"\""#);
        match self.format {
            LogFormat::Legacy => format!("{id}:{letter} {time} {mark} {message}"),
            LogFormat::Logfmt => {
                format!(
                    r#"pid={id} role={role} timestamp="{time}" level={level} message="{escaped}""#
                )
            }
            LogFormat::Json => format!(
                r#"{{"pid":{id},"role":"{role}","timestamp":"{time}","level":"{level}","message":"{escaped}"}}"#
            ),
        }
    }

    fn write(&self, level: LogLevel, mark: char, message: &dyn Display) {
        if level < self.level {
            return;
        }
        let mut message = one_line(&message.to_string());
        if self.hides_user_data {
            message = without_quoted(&message);
        }
        let id = std::process::id();
        let line = self.line(level, mark, &message) + "\n";
        // A failure to write the log is ignored, since there is nowhere to report it.
        _ = self.open_file().and_then(|file| match file {
            Some(mut file) => file.write_all(line.as_bytes()),
            None => io::stdout().write_all(line.as_bytes()),
        });
        if let Some(Syslog {
            socket,
            ident,
            facility,
        }) = &self.syslog
        {
            // Syslog's severities run from 7 for debugging to 4 for a warning.
            let priority = facility.code() * 8 + 7 - level as u8;
            _ = send_datagram(
                socket.as_ref(),
                format!("<{priority}>{ident}[{id}]: {message}").as_bytes(),
            );
        }
    }
}

/// Replaces control characters with spaces, so that a user's text cannot forge a log line or
/// control a terminal.
fn one_line(text: &str) -> String {
    text.replace(char::is_control, " ")
}

/// Replaces each double-quoted string with [`REDACTED`].
fn without_quoted(message: &str) -> String {
    let mut kept = String::new();
    let mut letters = message.chars();
    let mut is_quoted = false;
    while let Some(letter) = letters.next() {
        match (letter, is_quoted) {
            ('"', false) => kept += REDACTED,
            ('\\', true) => _ = letters.next(),
            (_, false) => kept.push(letter),
            (_, true) => {}
        }
        if letter == '"' {
            is_quoted = !is_quoted;
        }
    }
    kept
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixDatagram;

    use super::*;
    use crate::config::Primary;

    #[test]
    fn structured_lines_keep_a_message_inside_its_quotes() {
        let mut config = Config::default();
        config.general.log_timestamp_format = TimestampFormat::Iso8601;
        let time = "????-??-??T??:??:??.???[-+]??:??";
        let json = format!(
            r#"{{"pid":*,"role":"primary","timestamp":"{time}","level":"notice","message":"a\\",\\\\é"}}"#
        );
        let logfmt =
            format!(r#"pid=* role=primary timestamp="{time}" level=notice message="a\\",\\\\é""#);
        for (format, pattern) in [(LogFormat::Json, json), (LogFormat::Logfmt, logfmt)] {
            config.general.log_format = format;
            let line = Log::new(&config).line(LogLevel::Notice, '*', r#"a",\é"#);
            assert!(
                crate::text::glob_match(pattern.as_bytes(), line.as_bytes()),
                "{line}"
            );
        }
    }

    #[test]
    fn a_line_goes_to_the_file_and_to_syslog_without_user_data() {
        let folder = tempfile::TempDir::new().unwrap();
        let mut config = Config::default();
        let file = folder.path().join("log");
        let socket = folder.path().join("syslog");
        config.general.logfile = Some(file.clone());
        config.general.syslog_enabled = true;
        config.general.hide_user_data_from_log = true;
        config.replication.replicaof = Some(Primary {
            host: "primary".into(),
            port: 1,
        });
        let mut log = Log::new(&config);
        let syslog = UnixDatagram::bind(&socket).unwrap();
        log.syslog.as_mut().unwrap().socket = socket;

        log.warning(format_args!(
            "key {} is\nbad",
            crate::text::quote(b"a\" b\\")
        ));
        let id = std::process::id();
        let line = std::fs::read_to_string(file).unwrap();
        let mut sent = [0; 99];
        assert!(
            line.starts_with(&format!("{id}:S ")) && line.ends_with(" # key *redacted* is bad\n"),
            "{line}"
        );
        let len = syslog.recv(&mut sent).unwrap();
        assert_eq!(
            sent[..len],
            *format!("<132>redis[{id}]: key *redacted* is bad").as_bytes()
        );
    }
}
