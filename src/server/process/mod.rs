//! Process-wide duties: daemonizing, the process title, crash reports, the watchdog, the supervisor
//! and kernel settings. Only the stand-alone binary has a [`Process`]. A server inside another
//! program leaves all of this alone.

mod crash;
mod huge_pages;
mod supervisor;
mod watchdog;

use std::env;
use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStrExt;

use self::huge_pages::HugePages;
use self::supervisor::Supervisor;
use self::watchdog::Watchdog;
use crate::config::{Config, SetError};
use crate::engine::Engine;
use crate::log::Log;
use crate::os::service::{Starting, detach};
use crate::os::{kernel, signals, title, worker};

const DAEMON_PID_FILE: &str = "/var/run/redis.pid";

pub struct Process {
    program: OsString,
    supervisor: Option<Supervisor>,
    daemon: Option<Starting>,
    watchdog: Watchdog,
    huge_pages: HugePages,
}

impl Process {
    /// Applies the process-wide settings. It may fork, so it must run before any thread is started
    /// or socket opened.
    pub fn take_over(config: &mut Config, log: &Log) -> io::Result<Self> {
        config.process.is_servers_own = true;
        let supervisor = Supervisor::find(config.process.supervised, log);
        config.process.supervised_by = supervisor.as_ref().map(Supervisor::name);
        let mut daemon = None;
        if config.process.daemonize && supervisor.is_none() {
            daemon = Some(detach()?);
            config
                .general
                .pidfile
                .get_or_insert_with(|| DAEMON_PID_FILE.into());
        }
        let program = env::args_os().next().unwrap_or_default();
        if config.process.set_proc_title {
            title::claim();
        }
        crash::install();
        apply_kernel_settings(config, log);
        let mut process = Self {
            program,
            supervisor,
            daemon,
            watchdog: Watchdog::new(),
            huge_pages: HugePages::new(),
        };
        process.follow(config);
        Ok(process)
    }

    /// Reports that the sockets are open and the data is about to be loaded. If the server has
    /// daemonized, this lets the original process exit.
    pub fn announce_listening(&mut self, config: &Config, log: &Log) {
        // The title shows the port, which for `port auto` is known only now.
        self.follow(config);
        if let Some(daemon) = self.daemon.take() {
            daemon.release();
        }
        if let Some(supervisor) = &self.supervisor {
            supervisor.loading(log);
        }
    }

    pub fn announce_ready(&self, log: &Log) {
        if let Some(supervisor) = &self.supervisor {
            supervisor.ready(log);
        }
    }

    /// Has the supervisor told as soon as a shutdown begins, since the final save may take long.
    pub fn announce_shutdowns_of(&self, engine: &mut Engine) {
        if let Some(supervisor) = self.supervisor.clone() {
            let log = engine.log().clone();
            engine.observe_shutdown(move |has_begun| supervisor.stopping(has_begun, &log));
        }
    }

    pub fn cron(&mut self, config: &Config) {
        self.beat();
        self.huge_pages.cron(config);
    }

    /// Tells the watchdog that clients are being served.
    pub fn beat(&self) {
        self.watchdog.beat();
    }

    /// Updates `oom_score_adj`, which depends on the settings and on whether the server is a
    /// replica. It is separate from [`follow`](Self::follow) because it can fail.
    pub fn adjust_oom_score(&self, old: &Config, new: &Config) -> Result<(), SetError> {
        if old.oom_score() == new.oom_score() {
            return Ok(());
        }
        kernel::set_oom_score(new.oom_score()).map_err(|error| {
            Log::new(old).warning(format_args!("Unable to write oom_score_adj: {error}"));
            let is_switched = old.process.oom_score_adj != new.process.oom_score_adj;
            SetError::not_applied(
                if is_switched {
                    "oom-score-adj"
                } else {
                    "oom-score-adj-values"
                },
                "Failed to set current oom_score_adj. Check server logs.",
            )
        })
    }

    /// Applies the settings for the title, crash reports and the watchdog.
    pub fn follow(&mut self, config: &Config) {
        title::set(&config.process_title(self.program.as_bytes()));
        crash::configure(config);
        self.watchdog.configure(config);
    }
}

fn apply_kernel_settings(config: &Config, log: &Log) {
    let settings = &config.process;
    let check = |name| {
        move |error: io::Error| log.warning(format_args!("Failed to apply '{name}': {error}"))
    };
    kernel::set_oom_score(config.oom_score()).unwrap_or_else(check("oom-score-adj"));
    if settings.disable_thp {
        kernel::refuse_forced_huge_pages().unwrap_or_else(check("disable-thp"));
    }
    kernel::keep_to_cpus(&settings.server_cpulist).unwrap_or_else(check("server-cpulist"));
    // Helper threads and forked children apply these and cannot log, so they are checked here.
    for (name, list) in [
        ("bio-cpulist", &settings.bio_cpulist),
        ("bgsave-cpulist", &settings.bgsave_cpulist),
        ("aof-rewrite-cpulist", &settings.aof_rewrite_cpulist),
    ] {
        kernel::parse_cpus(list)
            .map(drop)
            .unwrap_or_else(check(name));
    }
    let helper_cpus = settings.bio_cpulist.clone();
    worker::prepare_threads_with(move || {
        signals::widen_handler_stack();
        _ = kernel::keep_to_cpus(&helper_cpus);
    });
}
