//! The forked child: how it takes its place in the system, and how it tells the server of its progress.

use std::cell::Cell;
use std::os::fd::RawFd;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::{Dataset, Tools};
use crate::config::Config;
use crate::os::disk::Child;
use crate::os::shared::SharedCounters;
use crate::os::{kernel, title};

/// The clock is read once in so many keys.
const KEYS_PER_LOOK: u64 = 64;

// The counters.
const KEYS_DONE: usize = 0;
const COW_BYTES: usize = 1;
const COW_PEAK_BYTES: usize = 2;
const COW_MEASURED_SECONDS: usize = 3;

#[derive(Clone, Copy)]
pub(super) enum Task {
    Snapshot,
    /// A snapshot for replicas, which goes into this pipe.
    Transfer(RawFd),
    Rewrite,
}

pub(super) struct Job {
    pub(super) child: Box<dyn Child>,
    pub(super) started: Instant,
    keys_total: u64,
    counters: SharedCounters<4>,
}

/// How far a child has come. The default stands for none. Only Linux tells what was copied on write.
#[derive(Clone, Copy, Debug, Default)]
pub struct ChildProgress {
    pub keys_done: u64,
    pub keys_total: u64,
    pub cow_bytes: u64,
    pub cow_peak_bytes: u64,
    /// The time since `cow_bytes` was measured.
    pub cow_age: Duration,
}

impl ChildProgress {
    pub fn percent(&self) -> f64 {
        self.keys_done as f64 * 100.0 / self.keys_total.max(1) as f64
    }
}

impl Job {
    /// `work` gets the child's id, and data whose `is_called_off` counts the keys.
    pub(super) fn spawn(
        task: Task,
        tools: &mut Tools,
        data: Dataset,
        work: &dyn Fn(u32, Dataset) -> Result<(), String>,
    ) -> Result<Self, String> {
        let failed = |error| format!("fork: {error}");
        let started = Instant::now();
        let counters = SharedCounters::zeroed().map_err(failed)?;
        let pipe = if let Task::Transfer(pipe) = task {
            Some(pipe)
        } else {
            None
        };
        let child = tools.disk.spawn(pipe, &mut |id| {
            take_place(task, data.config);
            let meter = Meter {
                counters: &counters,
                started,
                next_measure: Cell::new(started),
            };
            let count_key = || {
                meter.count_key();
                false
            };
            work(
                id,
                Dataset {
                    is_called_off: &count_key,
                    ..data
                },
            )
            .map(|()| meter.measure())
        });
        let child = child.map_err(failed)?;
        tools.forks += 1;
        tools.last_fork_time = started.elapsed();
        let keys_total = data
            .keyspace
            .summaries()
            .map(|summary| summary.keys as u64)
            .sum();
        Ok(Self {
            child,
            started,
            keys_total,
            counters,
        })
    }

    pub(super) fn progress(&self) -> ChildProgress {
        let read = |counter: usize| self.counters[counter].load(Relaxed);
        ChildProgress {
            keys_done: read(KEYS_DONE),
            keys_total: self.keys_total,
            cow_bytes: read(COW_BYTES),
            cow_peak_bytes: read(COW_PEAK_BYTES),
            cow_age: self
                .started
                .elapsed()
                .saturating_sub(Duration::from_secs(read(COW_MEASURED_SECONDS))),
        }
    }
}

/// A child cannot log, and none of this is worth failing a save for.
fn take_place(task: Task, config: &Config) {
    let settings = &config.process;
    if !settings.is_servers_own {
        return;
    }
    let (name, cpus) = match task {
        Task::Snapshot => ("redis-rdb-bgsave", &settings.bgsave_cpulist),
        Task::Transfer(_) => ("redis-rdb-to-slaves", &settings.bgsave_cpulist),
        Task::Rewrite => ("redis-aof-rewrite", &settings.aof_rewrite_cpulist),
    };
    title::set(&config.process_title(name.as_bytes()));
    _ = kernel::keep_to_cpus(cpus);
    _ = kernel::set_oom_score(settings.oom_score_of_child());
}

/// The child's side of the counters.
struct Meter<'a> {
    counters: &'a SharedCounters<4>,
    started: Instant,
    next_measure: Cell<Instant>,
}

impl Meter<'_> {
    fn count_key(&self) {
        let done = self.counters[KEYS_DONE].load(Relaxed);
        self.counters[KEYS_DONE].store(done + 1, Relaxed);
        if done.is_multiple_of(KEYS_PER_LOOK) && Instant::now() >= self.next_measure.get() {
            self.measure();
        }
    }

    /// The kernel walks every page for this, so it gets a hundredth of the time at most.
    fn measure(&self) {
        let began = Instant::now();
        let bytes = kernel::private_dirty_bytes().unwrap_or(0);
        self.counters[COW_PEAK_BYTES].fetch_max(bytes, Relaxed);
        self.counters[COW_BYTES].store(bytes, Relaxed);
        self.counters[COW_MEASURED_SECONDS].store(self.started.elapsed().as_secs(), Relaxed);
        self.next_measure
            .set(began + (began.elapsed() * 100).max(Duration::from_secs(1)));
    }
}
