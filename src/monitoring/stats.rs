//! The counters behind INFO that CONFIG RESETSTAT sets back to zero.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use super::histogram::Histogram;
use crate::clients::{ClientId, Pipelines};
use crate::clock::Clock;
use crate::keyspace::Millis;
use crate::log::Log;
use crate::os::memory;

/// Scripts can make up error codes, so the number of distinct ones that are counted is bounded.
const MAX_ERROR_CODES: usize = 128;
const MAX_ERROR_CODE_BYTES: usize = 32;

/// One command's line in INFO commandstats. A `rejected` call was refused before it ran, and a
/// `failed` one ran and gave an error.
#[derive(Clone, Default)]
pub struct CommandStats {
    pub calls: u64,
    pub ticks: u64,
    pub rejected: u64,
    pub failed: u64,
    pub times: Histogram,
}

impl CommandStats {
    /// Counts a call that ended outside the dispatcher: a blocked one that timed out or was
    /// unblocked, or an EVAL that ran in the debugger. Its time is not counted.
    pub fn count_late(&mut self, has_failed: bool) {
        self.calls += 1;
        self.failed += u64::from(has_failed);
    }
}

/// The calls that reached `slowlog-log-slower-than`.
#[derive(Clone, Copy, Default)]
pub struct SlowCalls {
    pub count: u64,
    pub micros: u64,
    pub most_micros: u64,
}

impl SlowCalls {
    pub fn add(&mut self, micros: u64) {
        self.count += 1;
        self.micros += micros;
        self.most_micros = self.most_micros.max(micros);
    }
}

#[derive(Default)]
pub struct Traffic {
    pub pipelines: Pipelines,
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
    /// Commands from the master that failed on this replica.
    pub unexpected_errors: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
}

/// The turns of the event loop, for the `eventloop_*` and expiry fields of INFO.
#[derive(Default)]
pub struct Turns {
    pub count: u64,
    /// All the time that the loop was awake, and the part that went into expiry.
    pub busy: Duration,
    pub expiring: Duration,
    /// How often expiry had more to do when its time was up.
    pub expiry_cut_short: u64,
    /// What the loop's own expiry removed, before any command met it.
    pub expired_keys: u64,
    pub expired_fields: u64,
    /// The turns in which a client's input was read.
    pub with_reads: u64,
    /// The count of reads when the last turn ended.
    reads_so_far: u64,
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

/// The work of active defragmentation. A hit was moved, and a miss was looked at and left in place.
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
pub struct BufferPeaks([BufferPeak; PEAK_SECONDS as usize]);

const PEAK_SECONDS: u64 = 8;

#[derive(Default)]
struct BufferPeak {
    second: u64,
    input: usize,
    output: usize,
}

impl BufferPeaks {
    /// Notes the sizes of one client's buffers at `second` of the uptime.
    pub fn note(&mut self, second: u64, [input, output]: [usize; 2]) {
        let peak = &mut self.0[(second % PEAK_SECONDS) as usize];
        if peak.second != second {
            *peak = BufferPeak {
                second,
                ..BufferPeak::default()
            };
        }
        peak.input = peak.input.max(input);
        peak.output = peak.output.max(output);
    }

    /// The largest input buffer and the largest output buffer in the seconds up to `second`.
    pub fn recent(&self, second: u64) -> [usize; 2] {
        let mut input = 0;
        let mut output = 0;
        for peak in &self.0 {
            if second - peak.second < PEAK_SECONDS {
                input = input.max(peak.input);
                output = output.max(peak.output);
            }
        }
        [input, output]
    }
}

/// The `instantaneous_*` fields of INFO: rates per second, over the last 1.6 seconds or so.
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

/// The totals at one moment. [`Rates`] are the differences between two such samples.
struct Sample {
    uptime: Duration,
    commands: u64,
    bytes_in: u64,
    bytes_out: u64,
    turns: u64,
    busy_micros: u64,
    replication_bytes_in: u64,
    replication_bytes_out: u64,
}

#[derive(Default)]
pub struct Stats {
    /// Indexed by the command's id.
    pub commands: Vec<CommandStats>,
    /// By the command's id, for the commands that have had any.
    pub slow_calls: BTreeMap<usize, SlowCalls>,
    pub traffic: Traffic,
    pub turns: Turns,
    pub replication: ReplicationStats,
    pub defrag: DefragStats,
    pub buffer_peaks: BufferPeaks,
    /// The time for which memory has been over `maxmemory`.
    pub over_limit: Stopwatch,
    /// ACL denials, indexed by [`Reason`](crate::acl::Reason).
    pub denials: [u64; 6],
    pub peak_memory_bytes: usize,
    pub peak_memory_at: Millis,
    pub evicted_scripts: u64,
    /// Indexed by hash slot. It is empty until `cluster-slot-stats-enabled` has counted a request.
    pub slots: Vec<SlotStats>,
    pub cluster_incompatible_ops: u64,
    errors: u64,
    errors_by_code: BTreeMap<String, u64>,
    /// The recent samples, oldest first.
    samples: VecDeque<Sample>,
}

impl Stats {
    pub fn new(command_count: usize) -> Self {
        Self {
            commands: vec![CommandStats::default(); command_count],
            ..Self::default()
        }
    }

    /// Counts a turn of the loop, in which it was awake for `busy`.
    pub fn count_turn(&mut self, busy: Duration) {
        let turns = &mut self.turns;
        turns.count += 1;
        turns.busy += busy;
        turns.with_reads += u64::from(turns.reads_so_far != self.traffic.reads);
        turns.reads_so_far = self.traffic.reads;
    }

    pub fn total_commands(&self) -> u64 {
        self.commands.iter().map(|command| command.calls).sum()
    }

    /// Counts an error reply under its code, which is the first word of `text`.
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

    /// Records the totals for [`rates`](Self::rates). The cron calls this.
    pub fn sample(&mut self, uptime: Duration) {
        const WINDOW: Duration = Duration::from_millis(1600);
        while self.samples.len() > 1 && uptime - self.samples[0].uptime > WINDOW {
            self.samples.pop_front();
        }
        self.samples.push_back(Sample {
            uptime,
            commands: self.total_commands(),
            bytes_in: self.traffic.bytes_in,
            bytes_out: self.traffic.bytes_out,
            turns: self.turns.count,
            busy_micros: self.turns.busy.as_micros() as u64,
            replication_bytes_in: self.replication.bytes_in,
            replication_bytes_out: self.replication.bytes_out,
        });
    }

    pub fn rates(&self) -> Rates {
        let (Some(old), Some(new)) = (self.samples.front(), self.samples.back()) else {
            return Rates::default();
        };
        let seconds = (new.uptime - old.uptime).as_secs_f64().max(1e-3);
        let rate = |total: fn(&Sample) -> u64| (total(new) - total(old)) as f64 / seconds;
        Rates {
            commands: rate(|sample| sample.commands),
            bytes_in: rate(|sample| sample.bytes_in),
            bytes_out: rate(|sample| sample.bytes_out),
            turns: rate(|sample| sample.turns),
            busy_micros: rate(|sample| sample.busy_micros),
            replication_bytes_in: rate(|sample| sample.replication_bytes_in),
            replication_bytes_out: rate(|sample| sample.replication_bytes_out),
        }
    }
}
