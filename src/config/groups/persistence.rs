//! Settings for snapshots and the append-only file.

use std::path::PathBuf;

use crate::config::setting::group;
use crate::config::syntax::*;

group! {
    /// How data reaches the disk and comes back from it.
    pub struct Persistence in config.persistence {
        /// Takes a snapshot once both numbers of any pair are reached. Empty means never.
        save: Vec<SavePoint> = DEFAULT_SAVE_POINTS.into(), SavePoints, cumulative, no_effect;
        /// The name of the snapshot file in `dir`.
        dbfilename: PathBuf = "dump.rdb".into(), Checked(FilePath, snapshot_name), protected, no_effect;
        /// Whether writes are refused after a snapshot fails.
        stop_writes_on_bgsave_error: bool = true, YesNo, no_effect;
        /// Whether long strings in snapshots are compressed.
        rdbcompression: bool = true, YesNo, no_effect;
        /// Whether snapshot checksums are written and verified.
        rdbchecksum: bool = true, YesNo, immutable, no_effect;
        /// Whether a snapshot is synced bit by bit as it is written.
        rdb_save_incremental_fsync: bool = true, YesNo, no_effect;
        /// Whether snapshots made only for replication are deleted after use.
        rdb_del_sync_files: bool = false, YesNo, no_effect;
        /// Which serialized values are checked in depth as they are loaded.
        sanitize_dump_payload: Sanitize = Sanitize::No, OneOf, no_effect;
        /// Whether every write is logged to the append-only file.
        appendonly: bool = false, YesNo, refused("reddle has no append-only file yet");
        /// When the append-only file is synced.
        appendfsync: AppendFsync = AppendFsync::EverySec, OneOf, no_effect;
        /// The name that the parts of the append-only file start with.
        appendfilename: PathBuf = "appendonly.aof".into(), Checked(FilePath, log_name), immutable, no_effect;
        /// The directory in `dir` that holds those parts.
        appenddirname: PathBuf = "appendonlydir".into(), Checked(FilePath, log_dir_name),
            immutable, no_effect;
        /// Whether syncing pauses during a snapshot or a rewrite.
        no_appendfsync_on_rewrite: bool = false, YesNo, no_effect;
        /// The growth, in percent, at which the append-only file is rewritten. 0 means never.
        auto_aof_rewrite_percentage: u32 = 100, integer(0..=INT_MAX), no_effect;
        /// The size below which growth causes no rewrite.
        auto_aof_rewrite_min_size: u64 = 64 << 20, size(0..=LONG_MAX), no_effect;
        /// Whether an append-only file that stops in mid-command still loads.
        aof_load_truncated: bool = true, YesNo, no_effect;
        /// Whether a rewrite stores the data as a snapshot rather than as commands.
        aof_use_rdb_preamble: bool = true, YesNo, no_effect;
        /// Whether a rewrite is synced bit by bit as it is written.
        aof_rewrite_incremental_fsync: bool = true, YesNo, no_effect;
        /// Whether the append-only file records the time of writes.
        aof_timestamp_enabled: bool = false, YesNo, no_effect;
        /// Whether parts that a rewrite replaced are kept, for tests.
        aof_disable_auto_gc: bool = false, YesNo, hidden, no_effect;
        /// Microseconds to pause after saving each key, for tests.
        rdb_key_save_delay: i32 = 0, integer(INT_MIN..=INT_MAX), hidden, no_effect;
        /// Microseconds to pause after loading each key, for tests.
        key_load_delay: i32 = 0, integer(INT_MIN..=INT_MAX), hidden, no_effect;
        /// Bytes to load between turns of answering clients.
        loading_process_events_interval_bytes: usize = 512 << 10, integer(1024..=INT_MAX), hidden, no_effect;
    }
}

choices! {
    /// When the append-only file is synced.
    pub enum AppendFsync {
        EverySec = "everysec",
        /// Before the write is acknowledged.
        Always = "always",
        /// When the kernel sees fit.
        No = "no",
    }
}

choices! {
    /// Which serialized values are checked in depth.
    pub enum Sanitize {
        No = "no",
        Yes = "yes",
        /// Those that clients send to RESTORE.
        Clients = "clients",
    }
}

/// A snapshot is due once this much time has passed, and this many changes were made, since the last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SavePoint {
    pub seconds: u64,
    pub changes: u64,
}

const DEFAULT_SAVE_POINTS: [SavePoint; 3] = [
    SavePoint { seconds: 3600, changes: 1 },
    SavePoint { seconds: 300, changes: 100 },
    SavePoint { seconds: 60, changes: 10_000 },
];

struct SavePoints;

impl Syntax<Vec<SavePoint>> for SavePoints {
    const MANY_WORDS: bool = true;

    fn parse(&self, text: &[u8], _: &Vec<SavePoint>) -> Result<Vec<SavePoint>, Invalid> {
        let parse_point = |pair: &[&[u8]]| {
            let [seconds, changes] = pair else { return None };
            let point = SavePoint { seconds: parse_word(seconds)?, changes: parse_word(changes)? };
            (point.seconds > 0).then_some(point)
        };
        words(text).chunks(2).map(parse_point).collect::<Option<_>>().ok_or("Invalid save parameters".into())
    }

    fn print(&self, points: &Vec<SavePoint>) -> Vec<u8> {
        join_words(points.iter().flat_map(|point| [point.seconds, point.changes]))
    }

    fn describe(&self) -> String {
        "pairs of `seconds changes`".into()
    }
}

fn snapshot_name(name: &[u8]) -> Result<(), Invalid> {
    require(is_bare_name(name), "dbfilename can't be a path, just a filename")
}

fn log_name(name: &[u8]) -> Result<(), Invalid> {
    require(!name.is_empty(), "appendfilename can't be empty")?;
    require(is_bare_name(name), "appendfilename can't be a path, just a filename")
}

fn log_dir_name(name: &[u8]) -> Result<(), Invalid> {
    require(!name.is_empty(), "appenddirname can't be empty")?;
    require(is_bare_name(name), "appenddirname can't be a path, just a dirname")
}

fn is_bare_name(name: &[u8]) -> bool {
    !name.contains(&b'/') && !name.contains(&b'\\')
}
