//! The counters behind INFO that CONFIG RESETSTAT sets back to zero.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use super::histogram::Histogram;
use crate::clients::ClientId;
use crate::clock::Clock;
use crate::keyspace::Millis;
use crate::log::Log;
use crate::os::memory;

/// Scripts can make up error codes, so the number of distinct ones that are counted is bounded.
const MAX_ERROR_CODES: usize = 128;
const MAX_ERROR_CODE_BYTES: usize = 32;

#[derive(Clone, Default)]
pub struct CommandStats {
    pub calls: u64,
    pub ticks: u64,
    pub rejected: u64,
    pub failed: u64,
    pub times: Histogram,
}

impl CommandStats {
    /// For a call that ended after it had waited, and so outside the dispatcher.
    pub fn count_late(&mut self, has_failed: bool) {
        self.calls += 1;
        self.failed += u64::from(has_failed);
    }
}

#[derive(Default)]
pub struct Traffic {
    pub connections: u64,
    pub rejected_connections: u64,
    pub reads: u64,
    pub writes: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub input_limit_drops: u64,
    pub output_limit_drops: u64,
    pub evicted_clients: u64,
}

#[derive(Default)]
pub struct ReplicationStats {
    pub full_syncs: u64,
    pub partial_syncs: u64,
    pub refused_partial_syncs: u64,
    /// Commands of the master's that failed here.
    pub unexpected_errors: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
}

#[derive(Default)]
pub struct Turns {
    pub count: u64,
    /// All the time that the loop was awake, and the part that went into expiry.
    pub busy: Duration,
    pub expiring: Duration,
    /// How often expiry had more to do when its time was up.
    pub expiry_cut_short: u64,
}

/// The time spent in a state that comes and goes.
#[derive(Default)]
pub struct Stopwatch {
    since: Option<Instant>,
    earlier: Duration,
}

impl Stopwatch {
    pub fn set(&mut self, is_on: bool) {
        if is_on {
            self.since.get_or_insert_with(Instant::now);
        } else if let Some(since) = self.since.take() {
            self.earlier += since.elapsed();
        }
    }

    pub fn current(&self) -> Duration {
        self.since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    pub fn total(&self) -> Duration {
        self.earlier + self.current()
    }
}

/// What the requests for one of a cluster's hash slots have cost.
#[derive(Clone, Copy, Default)]
pub struct SlotStats {
    pub ticks: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
}

/// Allocations and keys that were moved, and that were looked at and left.
#[derive(Default)]
pub struct DefragStats {
    pub hits: u64,
    pub misses: u64,
    pub key_hits: u64,
    pub key_misses: u64,
    pub running: Stopwatch,
}

/// The largest input and output buffers seen in each of the last few seconds.
#[derive(Default)]
pub struct BufferPeaks([(u64, [usize; 2]); 8]);

impl BufferPeaks {
    pub fn note(&mut self, second: u64, sizes: [usize; 2]) {
        let slot = &mut self.0[second as usize % 8];
        let earlier = if slot.0 == second { slot.1 } else { [0; 2] };
        *slot = (second, [0, 1].map(|side| earlier[side].max(sizes[side])));
    }

    pub fn recent(&self, second: u64) -> [usize; 2] {
        let recent = || self.0.iter().filter(move |(at, _)| second - at < 8);
        [0, 1].map(|side| recent().map(|(_, sizes)| sizes[side]).max().unwrap_or(0))
    }
}

/// Per second, over the last second or two.
#[derive(Default)]
pub struct Rates {
    pub commands: f64,
    pub bytes_in: f64,
    pub bytes_out: f64,
    pub turns: f64,
    pub busy_micros: f64,
    pub replication_bytes_in: f64,
    pub replication_bytes_out: f64,
}

#[derive(Default)]
pub struct Stats {
    /// Indexed by the command's id.
    pub commands: Vec<CommandStats>,
    pub traffic: Traffic,
    pub turns: Turns,
    pub replication: ReplicationStats,
    pub defrag: DefragStats,
    pub buffer_peaks: BufferPeaks,
    pub over_limit: Stopwatch,
    /// Indexed by the reason.
    pub denials: [u64; 4],
    pub peak_memory_bytes: usize,
    pub peak_memory_at: Millis,
    pub evicted_scripts: u64,
    /// Indexed by a cluster's slot, once any is counted.
    pub slots: Vec<SlotStats>,
    pub cluster_incompatible_ops: u64,
    errors: u64,
    errors_by_code: BTreeMap<String, u64>,
    /// The uptime, and the totals that `Rates` has the slope of.
    samples: VecDeque<(Duration, [u64; 7])>,
}

impl Stats {
    pub fn new(command_count: usize) -> Self {
        Self {
            commands: vec![CommandStats::default(); command_count],
            ..Self::default()
        }
    }

    pub fn total_commands(&self) -> u64 {
        self.commands.iter().map(|command| command.calls).sum()
    }

    pub fn count_error(&mut self, text: &[u8]) {
        self.errors += 1;
        let code = text
            .split(|&byte| byte == b' ')
            .next()
            .filter(|code| code.len() <= MAX_ERROR_CODE_BYTES);
        let code = String::from_utf8_lossy(code.unwrap_or(b"ERR"));
        if let Some(count) = self.errors_by_code.get_mut(&*code) {
            *count += 1;
        } else if self.errors_by_code.len() < MAX_ERROR_CODES {
            self.errors_by_code.insert(code.into_owned(), 1);
        }
    }

    /// Counts and logs a client that is dropped for passing `client-output-buffer-limit`.
    pub fn note_output_limit(&mut self, id: ClientId, log: &Log) {
        self.traffic.output_limit_drops += 1;
        log.warning(format_args!(
            "Client id={id} closed for overcoming of output buffer limits."
        ));
    }

    pub fn note_peak_memory(&mut self, clock: &Clock) {
        if let Some(used) = memory::used_bytes()
            && used > self.peak_memory_bytes
        {
            self.peak_memory_bytes = used;
            self.peak_memory_at = clock.real_now();
        }
    }

    pub fn total_errors(&self) -> u64 {
        self.errors
    }

    pub fn errors_by_code(&self) -> &BTreeMap<String, u64> {
        &self.errors_by_code
    }

    pub fn sample(&mut self, uptime: Duration) {
        const WINDOW: Duration = Duration::from_millis(1600);
        while self.samples.len() > 1 && uptime - self.samples[0].0 > WINDOW {
            self.samples.pop_front();
        }
        self.samples.push_back((
            uptime,
            [
                self.total_commands(),
                self.traffic.bytes_in,
                self.traffic.bytes_out,
                self.turns.count,
                self.turns.busy.as_micros() as u64,
                self.replication.bytes_in,
                self.replication.bytes_out,
            ],
        ));
    }

    pub fn rates(&self) -> Rates {
        let (Some((from, old)), Some((to, new))) = (self.samples.front(), self.samples.back())
        else {
            return Rates::default();
        };
        let rate =
            |nth: usize| (new[nth] - old[nth]) as f64 / (*to - *from).as_secs_f64().max(1e-3);
        Rates {
            commands: rate(0),
            bytes_in: rate(1),
            bytes_out: rate(2),
            turns: rate(3),
            busy_micros: rate(4),
            replication_bytes_in: rate(5),
            replication_bytes_out: rate(6),
        }
    }
}
