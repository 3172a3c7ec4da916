//! The queue of notification and client reconfiguration scripts.
//!
//! A script that exits with code 1 or is killed by a signal is run again, after a delay that
//! doubles each time. One that runs too long is killed.

use std::collections::VecDeque;
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use super::Millis;
use super::options::Periods;

const MAX_QUEUED: usize = 256;
const MAX_RUNNING: usize = 16;
const MAX_RUNS: u32 = 10;
/// The exit code with which a script asks to be run again.
const TRY_AGAIN: i32 = 1;
/// The exit code reported for a script that could not be started.
const CANNOT_RUN: i32 = 2;

/// Starts and supervises processes, which are identified by process id. No method blocks.
pub trait Runner {
    fn start(&mut self, program: &[u8], arguments: &[String]) -> io::Result<u32>;

    /// Returns the exit status once the process has ended, and only on the first such call.
    fn poll(&mut self, id: u32) -> Option<ExitStatus>;

    fn kill(&mut self, id: u32);
}

pub struct Job {
    pub program: Vec<u8>,
    pub arguments: Vec<String>,
    pub runs: u32,
    pub process: Option<u32>,
    /// For a running job, when it started. For a waiting job, the earliest time at which it may
    /// start.
    pub start: Millis,
    was_killed: bool,
}

type Event = (&'static str, String);

#[derive(Default)]
pub(super) struct Scripts {
    jobs: VecDeque<Job>,
}

impl Scripts {
    pub fn jobs(&self) -> &VecDeque<Job> {
        &self.jobs
    }

    pub fn running_count(&self) -> usize {
        self.jobs.iter().filter(|job| job.process.is_some()).count()
    }

    /// Queues a script. If the queue is full, the oldest job that is not running is dropped.
    pub fn schedule(&mut self, program: &[u8], arguments: Vec<String>) {
        if self.jobs.len() >= MAX_QUEUED
            && let Some(oldest) = self.jobs.iter().position(|job| job.process.is_none())
        {
            self.jobs.remove(oldest);
        }
        let program = program.into();
        self.jobs.push_back(Job {
            program,
            arguments,
            runs: 0,
            process: None,
            start: 0,
            was_killed: false,
        });
    }

    pub fn run(&mut self, runner: &mut dyn Runner, now: Millis, periods: &Periods) -> Vec<Event> {
        let mut events = Vec::new();
        self.jobs
            .retain_mut(|job| job.supervise(runner, now, periods, &mut events));
        let mut room = MAX_RUNNING - self.running_count();
        self.jobs.retain_mut(|job| {
            if room == 0 || job.process.is_some() || job.start > now {
                return true;
            }
            room -= 1;
            job.runs += 1;
            job.start = now;
            job.was_killed = false;
            job.process = runner.start(&job.program, &job.arguments).ok();
            if job.process.is_none() {
                events.push(job.failure(0, CANNOT_RUN));
            }
            job.process.is_some()
        });
        events
    }
}

impl Job {
    fn name(&self) -> String {
        String::from_utf8_lossy(&self.program).into()
    }

    fn failure(&self, signal: i32, code: i32) -> Event {
        ("-script-error", format!("{} {signal} {code}", self.name()))
    }

    /// Checks on the job's process, if it has one. Returns whether the job stays in the queue.
    fn supervise(
        &mut self,
        runner: &mut dyn Runner,
        now: Millis,
        periods: &Periods,
        events: &mut Vec<Event>,
    ) -> bool {
        let Some(id) = self.process else { return true };
        let Some(status) = runner.poll(id) else {
            if now - self.start > periods.script_max_runtime && !self.was_killed {
                events.push(("-script-timeout", format!("{} {id}", self.name())));
                runner.kill(id);
                self.was_killed = true;
            }
            return true;
        };
        if status.code().is_none_or(|code| code == TRY_AGAIN) && self.runs < MAX_RUNS {
            self.process = None;
            self.start = now + (periods.script_retry_delay << (self.runs - 1));
            return true;
        }
        if !status.success() {
            events.push(self.failure(status.signal().unwrap_or(0), status.code().unwrap_or(0)));
        }
        false
    }
}
