//! Settings for the data directory, the log, background work and shutdown.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::{env, fs};

use crate::config::Directive;
use crate::config::setting::group;
use crate::config::syntax::*;

group! {
    /// What every server needs, whatever its role.
    pub struct General in config.general {
        /// The directory that relative paths start from. It must exist.
        dir: PathBuf = env::current_dir().unwrap_or_else(|_| ".".into()), Directory, protected;
        /// How many databases SELECT can choose from.
        databases: usize = 16, integer(1..=INT_MAX), immutable;
        /// How many times a second background work runs.
        hz: u32 = 10, integer(0..=INT_MAX).clamped(1..=500);
        /// Whether `hz` rises with the number of clients.
        dynamic_hz: bool = true, YesNo,
            no_effect("the cron does not visit every client, so it need not run more often");
        /// A file that holds the process ID while the server runs.
        pidfile: Option<PathBuf> = None, FilePath, immutable;
        /// The file that the log is appended to. Empty means standard output.
        logfile: Option<PathBuf> = None, FilePath, immutable;
        /// The least important messages that are logged.
        loglevel: LogLevel = LogLevel::Notice, OneOf;
        /// The layout of a line of the log.
        log_format: LogFormat = LogFormat::Legacy, OneOf, hidden;
        /// How a line of the log gives its time.
        log_timestamp_format: TimestampFormat = TimestampFormat::Legacy, OneOf, hidden;
        /// Whether keys and values are kept out of the log.
        hide_user_data_from_log: bool = false, YesNo;
        /// Whether the log also goes to syslog.
        syslog_enabled: bool = false, YesNo, immutable;
        /// The program name given to syslog.
        syslog_ident: Vec<u8> = "redis".into(), Text, immutable;
        /// The facility given to syslog.
        syslog_facility: SyslogFacility = SyslogFacility::Local0, OneOf, immutable;
        /// Whether the start-up logo is logged even without a terminal.
        always_show_logo: bool = false, YesNo, immutable, no_effect("there is no logo");
        /// Start-up checks whose failure should not stop the server.
        ignore_warnings: Vec<u8> = vec![], Text,
            no_effect("no start-up check of the system stops the server");
        /// The locale by which SORT and scripts compare strings.
        locale_collate: Vec<u8> = vec![], Text,
            no_effect("strings compare by their bytes, as in the C locale");
        /// The SHUTDOWN options that SIGINT stands for.
        shutdown_on_sigint: ShutdownFlags = ShutdownFlags::empty(), ShutdownWords;
        /// The SHUTDOWN options that SIGTERM stands for.
        shutdown_on_sigterm: ShutdownFlags = ShutdownFlags::empty(), ShutdownWords;
        /// Seconds that a shutdown waits for replicas to catch up.
        shutdown_timeout: u64 = 10, integer(0..=INT_MAX);
        /// Whether vector set commands stay on the main thread.
        vset_force_single_threaded_execution: bool = false, YesNo, no_effect("they always do");
    }
    and {
        /// The `sentinel` lines that the server started with. This is `Some` exactly in Sentinel
        /// mode.
        sentinel: Option<Vec<Directive>>,
        /// The absolute path of the config file, if one was named.
        config_file: Option<PathBuf>,
    }
}

choices! {
    /// The importance of a log message, from least to most.
    #[derive(PartialOrd, Ord)]
    pub enum LogLevel {
        Debug = "debug",
        Verbose = "verbose",
        Notice = "notice",
        Warning = "warning",
        Nothing = "nothing",
    }
}

choices! {
    /// The layout of a line of the log.
    pub enum LogFormat {
        /// Redis's own.
        Legacy = "legacy",
        Logfmt = "logfmt",
        Json = "json",
    }
}

choices! {
    /// How a line of the log gives its time.
    pub enum TimestampFormat {
        /// Redis's own, such as `21 Dec 2026 13:24:21.042`.
        Legacy = "legacy",
        Iso8601 = "iso8601",
        Milliseconds = "milliseconds",
    }
}

choices! {
    /// The syslog facilities open to applications.
    pub enum SyslogFacility {
        User = "user",
        Local0 = "local0",
        Local1 = "local1",
        Local2 = "local2",
        Local3 = "local3",
        Local4 = "local4",
        Local5 = "local5",
        Local6 = "local6",
        Local7 = "local7",
    }
}

impl SyslogFacility {
    pub fn code(self) -> u8 {
        if self == Self::User {
            1
        } else {
            16 + (self as u8 - Self::Local0 as u8)
        }
    }
}

/// An existing directory, made absolute. A relative one starts from the current value, as `cd` would.
struct Directory;

impl Syntax<PathBuf> for Directory {
    fn parse(&self, text: &[u8], current: &PathBuf) -> Result<PathBuf, Invalid> {
        if text.is_empty() {
            return Err("No such file or directory".into());
        }
        let path = fs::canonicalize(current.join(OsStr::from_bytes(text)))
            .map_err(|error| os_reason(&error))?;
        if path.is_dir() {
            Ok(path)
        } else {
            Err("Not a directory".into())
        }
    }

    fn print(&self, path: &PathBuf) -> Vec<u8> {
        FilePath.print(path)
    }

    #[cfg(test)]
    fn describe(&self) -> String {
        "path".into()
    }
}

bitflags::bitflags! {
    /// The options of SHUTDOWN.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct ShutdownFlags: u8 {
        const SAVE = 1 << 0;
        const NOSAVE = 1 << 1;
        const NOW = 1 << 2;
        const FORCE = 1 << 3;
        /// A cluster's master that still has slots refuses to stop.
        const SAFE = 1 << 4;
        /// A cluster's master has a replica take its place without waiting for the node timeout.
        const FAILOVER = 1 << 5;
    }
}

struct ShutdownWords;

impl ShutdownWords {
    const CHOICES: AnyOf<ShutdownFlags> = AnyOf(&[
        ("default", ShutdownFlags::empty()),
        ("save", ShutdownFlags::SAVE),
        ("nosave", ShutdownFlags::NOSAVE),
        ("now", ShutdownFlags::NOW),
        ("force", ShutdownFlags::FORCE),
        ("safe", ShutdownFlags::SAFE),
        ("failover", ShutdownFlags::FAILOVER),
    ]);
}

impl Syntax<ShutdownFlags> for ShutdownWords {
    const MANY_WORDS: bool = true;

    fn parse(&self, text: &[u8], current: &ShutdownFlags) -> Result<ShutdownFlags, Invalid> {
        let flags = Self::CHOICES.parse(text, current)?;
        if flags.contains(ShutdownFlags::SAVE | ShutdownFlags::NOSAVE) {
            return Err("shutdown options SAVE and NOSAVE can't be used simultaneously".into());
        }
        Ok(flags)
    }

    fn print(&self, flags: &ShutdownFlags) -> Vec<u8> {
        Self::CHOICES.print(flags)
    }

    #[cfg(test)]
    fn describe(&self) -> String {
        Self::CHOICES.describe()
    }
}
