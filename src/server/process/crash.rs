//! Crash and watchdog reports: the cause, the command that was running, and a stack trace.

use std::panic::{self, PanicHookInfo};
use std::sync::{Arc, RwLock};
use std::time::Duration;
use std::{process, thread};

use crate::config::Config;
use crate::log::{Log, REDACTED};
use crate::os::process::system_name;
use crate::os::signals::{self, Fault};
use crate::os::trace::Trace;
use crate::text::quote;

/// Commands whose arguments may hold a password.
const SECRETIVE: [&str; 6] = ["acl", "auth", "config", "hello", "migrate", "sentinel"];

/// The settings for reports. They are global because a signal handler takes no context, and are a
/// copy because the server's own state may be corrupt.
static REPORTER: RwLock<Option<Arc<Reporter>>> = RwLock::new(None);

struct Reporter {
    log: Log,
    reports_crashes: bool,
    exits_on_panic: bool,
    hides_user_data: bool,
    /// The names given by `rename-command`, which are secret and must not be logged.
    new_names: Vec<Vec<u8>>,
}

fn reporter() -> Option<Arc<Reporter>> {
    REPORTER.try_read().ok()?.clone()
}

pub fn configure(config: &Config) {
    let reporter = Reporter {
        log: Log::new(config),
        reports_crashes: config.insight.crash_log_enabled,
        exits_on_panic: config.insight.use_exit_on_panic,
        hides_user_data: config.general.hide_user_data_from_log,
        new_names: config
            .security
            .renamed_commands
            .iter()
            .flat_map(|line| line.words.last().cloned())
            .collect(),
    };
    if let Ok(mut current) = REPORTER.write() {
        *current = Some(Arc::new(reporter));
    }
}

pub fn install() {
    signals::on_crash(report_fault);
    let server = process::id();
    // A forked child may not log. Its panic unwinds, and is reported as a failed save.
    panic::set_hook(Box::new(move |panic| {
        if process::id() == server {
            abort_after(panic);
        }
    }));
}

fn report_fault(fault: Fault) {
    let Some(reporter) = reporter() else { return };
    let cause = match fault {
        Fault::Sent { signal, by } => format!("crashed by signal: {signal}, sent by PID {by}"),
        Fault::Caused { signal, address } => {
            format!("crashed by signal: {signal}, at address {address:#x}")
        }
    };
    reporter.crash(&cause);
}

/// A panic on any thread ends the process, since the data may be half changed.
fn abort_after(panic: &PanicHookInfo) -> ! {
    signals::begin_dying();
    if let Some(reporter) = reporter() {
        // A literal message cannot contain user data, but a formatted one can.
        let is_shown = !reporter.hides_user_data || panic.payload().is::<&str>();
        let message = panic
            .payload_as_str()
            .filter(|_| is_shown)
            .unwrap_or(REDACTED);
        let place = panic
            .location()
            .map(ToString::to_string)
            .unwrap_or_default();
        reporter.crash(&format!("panicked at {place}: {message}"));
        if reporter.exits_on_panic {
            process::exit(1);
        }
    }
    signals::abort()
}

pub fn report_stall(silence: Duration, trace: Option<Trace>) {
    let Some(reporter) = reporter() else { return };
    reporter.log.warning(format_args!(
        "--- WATCHDOG TIMER EXPIRED --- after {} ms",
        silence.as_millis()
    ));
    match trace {
        Some(trace) => reporter.log_trace(&trace),
        None => reporter
            .log
            .warning("The server does not answer a signal. It may be waiting for a disk."),
    }
}

impl Reporter {
    fn crash(&self, cause: &str) {
        if !self.reports_crashes {
            return;
        }
        let trace = Trace::of_this_thread();
        let log = &self.log;
        log.warning("=== REDIS BUG REPORT START: Cut & paste starting from here ===");
        log.warning(format_args!("reddle {} {cause}", env!("CARGO_PKG_VERSION")));
        log.warning(format_args!(
            "Thread: {}, on {}",
            thread::current().name().unwrap_or("?"),
            system_name()
        ));
        self.log_trace(&trace);
        log.warning("=== REDIS BUG REPORT END. Make sure to include from START to END. ===");
    }

    /// Logs the running command, then the stack trace. The command comes first because resolving
    /// symbols may itself crash in a damaged process.
    fn log_trace(&self, trace: &Trace) {
        let log = &self.log;
        if let Some(name) = trace.words.first() {
            let is_renamed = self.new_names.iter().any(|new| {
                new.get(..name.len())
                    .is_some_and(|new| name.eq_ignore_ascii_case(new))
            });
            let is_secretive = SECRETIVE
                .iter()
                .any(|known| name.eq_ignore_ascii_case(known.as_bytes()));
            log.warning(format_args!(
                "------ RUNNING COMMAND ------ argc: {}",
                trace.word_count
            ));
            for (index, word) in trace.words.iter().enumerate() {
                let shown = match index {
                    0 if !is_renamed => word.to_ascii_lowercase().escape_ascii().to_string(),
                    _ if is_renamed || is_secretive || self.hides_user_data => REDACTED.into(),
                    _ => quote(word),
                };
                log.warning(format_args!("argv[{index}]: {shown}"));
            }
        }
        log.warning("------ STACK TRACE ------");
        for call in trace.calls() {
            log.warning(call);
        }
        log.warning("------ STACK TRACE DONE ------");
    }
}
