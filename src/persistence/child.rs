//! Forking a child to save the data, and following its progress.
//!
//! The child counts its keys and measures its copy-on-write memory into counters in shared memory,
//! which the parent reads for INFO.

use std::cell::Cell;
use std::os::fd::RawFd;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::{Dataset, Resources, SaveError};
use crate::config::Config;
use crate::os::disk::Child;
use crate::os::shared::SharedCounters;
use crate::os::{kernel, title};

/// The child reads the clock once in this many keys, to see whether a measurement is due.
const KEYS_PER_CLOCK_READ: u64 = 64;

// Indexes into the shared counters.
const KEYS_DONE: usize = 0;
const COW_BYTES: usize = 1;
const COW_PEAK_BYTES: usize = 2;
const COW_MEASURED_SECONDS: usize = 3;

#[derive(Clone, Copy)]
pub(super) enum Task {
    Snapshot,
    /// A snapshot for replicas, written to the given pipe.
    Transfer(RawFd),
    Rewrite,
}

/// A running child. Dropping the job kills it.
pub(super) struct Job {
    pub(super) child: Box<dyn Child>,
    pub(super) started: Instant,
    keys_total: u64,
    counters: SharedCounters<4>,
}

/// A child's progress, as INFO reports it. All is zero when there is no child, and the
/// copy-on-write figures are available only on Linux.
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
    /// Forks, and runs `work` in the child with the child's process id. The dataset that `work`
    /// gets counts keys through its cancellation check, which is called once for each.
    pub(super) fn spawn(
        task: Task,
        resources: &mut Resources,
        data: Dataset,
        work: &dyn Fn(u32, Dataset) -> Result<(), SaveError>,
    ) -> Result<Self, SaveError> {
        let started = Instant::now();
        let counters = SharedCounters::zeroed().map_err(SaveError::Fork)?;
        let mut kept = Vec::from_iter(data.keyspace.descriptors());
        if let Task::Transfer(pipe) = task {
            kept.push(pipe);
        }
        let child = resources.disk.spawn(&kept, &mut |id| {
            set_up_process(task, data.config);
            let reporter = ProgressReporter {
                counters: &counters,
                started,
                next_measure: Cell::new(started),
            };
            let count_key = || {
                reporter.count_key();
                false
            };
            let data = Dataset {
                is_cancelled: &count_key,
                ..data
            };
            work(id, data).map_err(|error| error.to_string())?;
            reporter.measure();
            Ok(())
        });
        let child = child.map_err(SaveError::Fork)?;
        resources.forks += 1;
        resources.last_fork_time = started.elapsed();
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

/// Sets the child's process title, CPU affinity and OOM score. Failures are ignored: a child cannot
/// log, and none of these is worth failing a save for.
fn set_up_process(task: Task, config: &Config) {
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

/// Updates the shared counters from inside the child.
struct ProgressReporter<'a> {
    counters: &'a SharedCounters<4>,
    started: Instant,
    next_measure: Cell<Instant>,
}

impl ProgressReporter<'_> {
    fn count_key(&self) {
        let done = self.counters[KEYS_DONE].load(Relaxed);
        self.counters[KEYS_DONE].store(done + 1, Relaxed);
        if done.is_multiple_of(KEYS_PER_CLOCK_READ) && Instant::now() >= self.next_measure.get() {
            self.measure();
        }
    }

    /// Measures the copy-on-write memory. The kernel walks every page for that, so the next
    /// measurement waits a hundred times as long as this one took, and at least a second.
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
