//! Loading the data from a snapshot or from the AOF.
//!
//! A load runs to its end without returning to the event loop. Every so many bytes it has its
//! [`Destination`] serve the other clients, most of whose commands are then refused with `-LOADING`.

mod aof_files;
mod intake;
mod progress;

use std::cell::RefCell;
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

pub use self::aof_files::AofFiles;
pub use self::intake::{Duplicates, Intake, Rejection, Target};
pub use self::progress::Loading;
use crate::aof::Damage;
use crate::config::Config;
use crate::log::Log;
use crate::os::disk::Disk;
use crate::rdb::{self, Position};

/// The server that a load fills.
pub trait Destination {
    fn target(&mut self) -> Target<'_>;

    /// Starts afresh for the next file of the AOF, whose commands begin in database 0.
    fn begin_aof_file(&mut self);

    /// Runs a command from the AOF. An error ends the load, so it is only for a command whose
    /// data would be lost or misplaced by going on.
    fn replay(&mut self, words: &[&[u8]]) -> Result<(), ReplayError>;

    /// Answers the clients that are waiting, without blocking.
    fn serve_clients(&mut self) -> Result<(), Interrupted>;
}

/// After any of these the data is partial, and must not be served.
#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("Fatal error loading the DB from {}: {cause}", path.display())]
    Snapshot { path: PathBuf, cause: SnapshotError },
    #[error("Fatal error: can't open the append log file {} for reading: {cause}", path.display())]
    AofUnopenable { path: PathBuf, cause: io::Error },
    #[error("Fatal error loading the append only file {}: {cause}", path.display())]
    AofUnreadable { path: PathBuf, cause: SnapshotError },
    #[error("{damage} reading the append only file {}, at offset {offset}. {advice}", path.display())]
    AofDamaged {
        path: PathBuf,
        offset: u64,
        damage: Damage,
        advice: &'static str,
    },
    #[error("Can't upgrade the old-style AOF: {0}")]
    AofUpgrade(io::Error),
    #[error("{0}")]
    AofFolder(super::SaveError),
}

#[derive(Debug, thiserror::Error)]
pub enum SnapshotError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Format(#[from] rdb::Fault),
    #[error("{cause}, at offset {offset}")]
    Rejected { cause: Rejection, offset: u64 },
    #[error(transparent)]
    Interrupted(#[from] Interrupted),
}

/// Why a command in the AOF was not replayed. Each variant starts with the command's name.
#[derive(Debug, thiserror::Error)]
pub enum ReplayError {
    #[error("Unknown command '{0}'")]
    Unknown(String),
    #[error("Invalid command '{0}'")]
    Invalid(String),
    #[error("Failed command '{0}' ({1})")]
    Failed(String, String),
}

#[derive(Debug, thiserror::Error)]
#[error("Loading was interrupted by a shutdown")]
pub struct Interrupted;

/// A snapshot file that is open for loading.
pub struct SnapshotFile {
    path: PathBuf,
    file: Box<dyn Read + Send>,
    len: u64,
}

impl SnapshotFile {
    /// Opens the file that `dbfilename` names, if there is one.
    pub fn find(disk: &dyn Disk, config: &Config, log: &Log) -> Result<Option<Self>, LoadError> {
        let settings = &config.persistence;
        if settings.dbfilename.as_os_str().is_empty() {
            return Ok(None);
        }
        let path = config.path(&settings.dbfilename);
        // With the AOF on, Redis never looks at the snapshot, so placeholders go unnoticed there.
        // Docker, for one, makes a folder when the file that it is to mount is missing.
        let placeholder = match disk.len(&path) {
            Ok(None) => return Ok(None),
            Ok(Some(0)) if settings.appendonly => "empty",
            Ok(Some(_)) => return Self::open(disk, &path).map(Some),
            Err(cause) if settings.appendonly && cause.kind() == ErrorKind::IsADirectory => {
                "a folder"
            }
            Err(cause) => return Err(unloadable(&path, cause)),
        };
        log.warning(format_args!(
            "{} is ignored: it is {placeholder}",
            path.display()
        ));
        Ok(None)
    }

    pub fn open(disk: &dyn Disk, path: &Path) -> Result<Self, LoadError> {
        let (file, len) = disk.read(path).map_err(|cause| unloadable(path, cause))?;
        let path = path.into();
        Ok(Self { path, file, len })
    }

    /// Returns the place in the replication stream that the snapshot records, if it records one.
    pub fn load(
        self,
        intake: Intake,
        destination: &mut impl Destination,
    ) -> Result<Option<Position>, LoadError> {
        let Self { path, file, len } = self;
        while_loading(destination, len, "disk", |destination| {
            let config = destination.target().config.clone();
            let types = destination.target().keyspace.module_types().clone();
            let destination = RefCell::new(destination);
            let observer = observer(&destination);
            let mut reader = rdb::Reader::new(file, len, &config, &types)?.observed_by(&observer);
            read_snapshot(&mut reader, intake, &destination)
        })
        .map_err(|cause| unloadable(&path, cause))
    }
}

fn unloadable(path: &Path, cause: impl Into<SnapshotError>) -> LoadError {
    LoadError::Snapshot {
        path: path.into(),
        cause: cause.into(),
    }
}

/// Runs `load` as one load of `total_bytes`, from the kind of file that `source` names.
fn while_loading<D: Destination, T, E>(
    destination: &mut D,
    total_bytes: u64,
    source: &str,
    load: impl FnOnce(&mut D) -> Result<T, E>,
) -> Result<T, E> {
    let target = destination.target();
    target.loading.begin(total_bytes, false, target.config);
    let outcome = load(destination);
    let target = destination.target();
    let seconds = target.loading.end().as_secs_f64();
    target.keyspace.finish_load();
    if outcome.is_ok() {
        let log = target.log;
        log.notice(format_args!(
            "DB loaded from {source}: {seconds:.3} seconds"
        ));
    }
    outcome
}

/// Notes that the current file has been read up to `offset`, and serves clients if that is due.
#[inline]
fn advance(destination: &mut impl Destination, offset: u64) -> Result<(), Interrupted> {
    let target = destination.target();
    if target.loading.advance(offset, target.config, target.log) {
        destination.serve_clients()?;
    }
    Ok(())
}

/// Keeps clients served while an RDB reader is in the middle of a big value. The reader calls this
/// while [`read_snapshot`] waits for an item, so the two share the destination through a `RefCell`.
fn observer<D: Destination>(destination: &RefCell<&mut D>) -> impl Fn(u64) -> io::Result<()> {
    move |offset| advance(*destination.borrow_mut(), offset).map_err(io::Error::other)
}

/// Logs the version of a snapshot that is about to be loaded.
pub fn announce_version(version: rdb::Version, log: &Log) {
    let rdb::Version { stated, read_as } = version;
    log.notice(format_args!("Loading RDB of format version {stated}"));
    if !version.is_known() {
        log.warning(format_args!(
            "RDB format version {stated} is newer than this reddle. It is read as version {read_as}, \
             and refused only if it holds something that is not known"
        ));
    }
}

fn read_snapshot(
    reader: &mut rdb::Reader,
    mut intake: Intake,
    destination: &RefCell<&mut impl Destination>,
) -> Result<Option<Position>, SnapshotError> {
    announce_version(reader.version(), destination.borrow_mut().target().log);
    while let Some(item) = reader.next_item()? {
        let offset = reader.offset();
        let mut destination = destination.borrow_mut();
        let taken = intake.take(item, &mut destination.target());
        taken.map_err(|cause| SnapshotError::Rejected { cause, offset })?;
        advance(*destination, offset)?;
    }
    let offset = reader.offset();
    let finished = intake.finish(&mut destination.borrow_mut().target());
    finished.map_err(|cause| SnapshotError::Rejected { cause, offset })
}
