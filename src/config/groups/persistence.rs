//! Settings for snapshots and the append-only file.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::config::setting::group;
use crate::config::syntax::*;

group! {
    /// How data reaches the disk and comes back from it.
    pub struct Persistence in config.persistence {
        /// Takes a snapshot when, for any pair, that many seconds have passed and that many changes were made. Empty means never.
        save: Vec<SavePoint> = DEFAULT_SAVE_POINTS.into(), SavePoints, cumulative;
        /// The name of the snapshot file in `dir`. If it is empty, there is no such file and `save` has no effect.
        dbfilename: PathBuf = "dump.rdb".into(), Checked(FilePath, snapshot_name), protected;
        /// The RDB version of snapshots, AOF base files and DUMP: 9 for Redis 5 and 6, 10 for 7.0,
        /// 11 for 7.2 and Valkey, 12 for 7.4, 13 for 8.6, 14 for 8.8, 15 for 8.10, 80 for Valkey 9.
        /// `auto` is the lowest from 12 up that holds the data.
        rdb_version: RdbVersion = RdbVersion::Auto, OneOf;
        /// Whether writes are refused after a snapshot fails.
        stop_writes_on_bgsave_error: bool = true, YesNo;
        /// Whether long strings in snapshots are compressed.
        rdbcompression: bool = true, YesNo;
        /// Whether snapshot checksums are written and verified.
        rdbchecksum: bool = true, YesNo, immutable;
        /// Whether a snapshot is fsynced in steps as it is written, rather than only at the end.
        rdb_save_incremental_fsync: bool = true, YesNo;
        /// Whether snapshots made only for replication are deleted after use.
        rdb_del_sync_files: bool = false, YesNo;
        /// Whether the last snapshot from before a flush is kept, with `.before-flush` added to its name.
        rdb_keep_before_flush: bool = true, YesNo;
        /// Which serialized values are checked in depth as they are loaded.
        sanitize_dump_payload: Sanitize = Sanitize::No, OneOf,
            no_effect("every value is always checked in depth");
        /// Whether every write is appended to the append-only file (AOF).
        appendonly: bool = false, YesNo;
        /// When the AOF is fsynced: before each reply, once a second, or when the kernel chooses.
        appendfsync: AppendFsync = AppendFsync::EverySec, OneOf;
        /// The prefix of the names of the AOF's files.
        appendfilename: PathBuf = "appendonly.aof".into(), Checked(FilePath, aof_name), immutable;
        /// The directory in `dir` that holds the AOF's files.
        appenddirname: PathBuf = "appendonlydir".into(), Checked(FilePath, aof_dir_name),
            immutable;
        /// Whether the AOF is not fsynced while a snapshot or an AOF rewrite is running.
        no_appendfsync_on_rewrite: bool = false, YesNo;
        /// The growth since the last rewrite, in percent, at which the AOF is rewritten. 0 means never.
        auto_aof_rewrite_percentage: u32 = 100, integer(0..=INT_MAX);
        /// The size below which the AOF is not rewritten automatically.
        auto_aof_rewrite_min_size: u64 = 64 << 20, size(0..=LONG_MAX);
        /// Whether an AOF that ends in the middle of a command still loads.
        aof_load_truncated: bool = true, YesNo;
        /// The longest end of the AOF that is cut off at the start if it cannot be parsed. 0 means none.
        aof_load_corrupt_tail_max_size: u64 = 0, integer(0..=LONG_MAX);
        /// Whether an AOF rewrite stores the data in RDB format rather than as commands.
        aof_use_rdb_preamble: bool = true, YesNo;
        /// Whether an AOF rewrite is fsynced in steps as it is written, rather than only at the end.
        aof_rewrite_incremental_fsync: bool = true, YesNo;
        /// Whether the AOF records the time of writes.
        aof_timestamp_enabled: bool = false, YesNo;
        /// Whether each batch of writes in the AOF is followed by its checksum.
        aof_checksum: bool = false, YesNo;
        /// The directory in `dir` that BACKUP writes to.
        backupdirname: PathBuf = "backupdir".into(), Checked(FilePath, backup_dir_name), immutable;
        /// Seconds after which a sealed backup is deleted. 0 means never.
        backup_sealed_ttl: i64 = 0, integer(0..=LONG_MAX);
        /// A snapshot, an AOF or a backup's manifest that each start loads instead of the server's own files.
        preload_file: Option<Preload> = None, KindAndPath, immutable;
        /// A file of commands, one a line, that is run at the start if the server has no data.
        seed_file: Option<PathBuf> = None, FilePath, immutable, hidden;
        /// Whether the AOF files that a rewrite replaced are kept, for tests.
        aof_disable_auto_gc: bool = false, YesNo, hidden;
        /// Microseconds to pause after saving each key, for tests.
        rdb_key_save_delay: i32 = 0, integer(INT_MIN..=INT_MAX), hidden;
        /// Microseconds to pause after loading each key, for tests.
        key_load_delay: i32 = 0, integer(INT_MIN..=INT_MAX), hidden;
        /// Bytes to load between turns of answering clients.
        loading_process_events_interval_bytes: usize = 512 << 10, integer(1024..=INT_MAX), hidden;
    }
}

impl Persistence {
    /// The save points in force. There are none while the snapshot has no name to be saved under.
    #[inline]
    pub fn save_points(&self) -> &[SavePoint] {
        if self.dbfilename.as_os_str().is_empty() {
            &[]
        } else {
            &self.save
        }
    }

    #[inline]
    pub fn pause_after_saving_key(&self) {
        pause(self.rdb_key_save_delay);
    }

    #[inline]
    pub fn pause_after_loading_key(&self) {
        pause(self.key_load_delay);
    }
}

/// Sleeps for `micros` microseconds. A value of -n sleeps for one microsecond on one call in n.
#[inline]
fn pause(micros: i32) {
    if micros > 0 || micros < 0 && rand::random_ratio(1, micros.unsigned_abs()) {
        std::thread::sleep(std::time::Duration::from_micros(micros.max(1) as u64));
    }
}

choices! {
    /// The snapshot formats that can be written.
    pub enum RdbVersion {
        Auto = "auto",
        Redis9 = "9",
        Redis10 = "10",
        Redis11 = "11",
        Redis12 = "12",
        Redis13 = "13",
        Redis14 = "14",
        Redis15 = "15",
        Valkey80 = "80",
    }
}

impl RdbVersion {
    /// The version's number, or `None` if the data decides.
    pub fn number(self) -> Option<u16> {
        self.word().parse().ok()
    }
}

choices! {
    /// When the AOF is fsynced.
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
    SavePoint {
        seconds: 3600,
        changes: 1,
    },
    SavePoint {
        seconds: 300,
        changes: 100,
    },
    SavePoint {
        seconds: 60,
        changes: 10_000,
    },
];

struct SavePoints;

impl Syntax<Vec<SavePoint>> for SavePoints {
    const MANY_WORDS: bool = true;
    const WORDS_PER_LINE: usize = 2;

    fn parse(&self, text: &[u8], _: &Vec<SavePoint>) -> Result<Vec<SavePoint>, Invalid> {
        let parse_point = |pair: &[&[u8]]| {
            let [seconds, changes] = pair else {
                return None;
            };
            let point = SavePoint {
                seconds: parse_word(seconds)?,
                changes: parse_word(changes)?,
            };
            (point.seconds > 0).then_some(point)
        };
        words(text)
            .chunks(2)
            .map(parse_point)
            .collect::<Option<_>>()
            .ok_or("Invalid save parameters".into())
    }

    fn print(&self, points: &Vec<SavePoint>) -> Vec<u8> {
        join_words(
            points
                .iter()
                .flat_map(|point| [point.seconds, point.changes]),
        )
    }

    #[cfg(test)]
    fn describe(&self) -> String {
        "pairs of `seconds changes`".into()
    }
}

/// The value of `preload-file`. The path is absolute.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Preload {
    Snapshot(PathBuf),
    /// A manifest, or a single file of commands.
    Aof(PathBuf),
}

struct KindAndPath;

impl Syntax<Option<Preload>> for KindAndPath {
    fn parse(&self, text: &[u8], _: &Option<Preload>) -> Result<Option<Preload>, Invalid> {
        match text.split_at_checked("rdb:".len()) {
            _ if text.is_empty() => Ok(None),
            Some((b"rdb:", path @ [b'/', ..])) => {
                Ok(Some(Preload::Snapshot(OsStr::from_bytes(path).into())))
            }
            Some((b"aof:", path @ [b'/', ..])) => {
                Ok(Some(Preload::Aof(OsStr::from_bytes(path).into())))
            }
            _ => Err("argument must be in the format '[aof|rdb]:[filename]'".into()),
        }
    }

    fn print(&self, preload: &Option<Preload>) -> Vec<u8> {
        let (kind, path) = match preload {
            None => return Vec::new(),
            Some(Preload::Snapshot(path)) => (b"rdb:", path),
            Some(Preload::Aof(path)) => (b"aof:", path),
        };
        [kind, path.as_os_str().as_bytes()].concat()
    }

    #[cfg(test)]
    fn describe(&self) -> String {
        "`rdb:` or `aof:`, and an absolute path".into()
    }
}

fn backup_dir_name(name: &[u8]) -> Result<(), Invalid> {
    require(!name.is_empty(), "backupdirname can't be empty")?;
    require(
        is_bare_name(name) && name != b"." && name != b"..",
        "backupdirname can't be a path, just a dirname",
    )
}

fn snapshot_name(name: &[u8]) -> Result<(), Invalid> {
    require(
        is_bare_name(name),
        "dbfilename can't be a path, just a filename",
    )
}

fn aof_name(name: &[u8]) -> Result<(), Invalid> {
    require(!name.is_empty(), "appendfilename can't be empty")?;
    require(
        is_bare_name(name),
        "appendfilename can't be a path, just a filename",
    )
}

fn aof_dir_name(name: &[u8]) -> Result<(), Invalid> {
    require(!name.is_empty(), "appenddirname can't be empty")?;
    require(
        is_bare_name(name),
        "appenddirname can't be a path, just a dirname",
    )
}

fn is_bare_name(name: &[u8]) -> bool {
    !name.contains(&b'/') && !name.contains(&b'\\')
}
