//! Checkpoints: named snapshots that stay in memory, so that a test can get back to a known state.
//!
//! A checkpoint is in the RDB format. It therefore holds all that a snapshot file does, search
//! indexes and function libraries included, and takes less memory than the data itself.

use std::collections::BTreeMap;

use super::load::SnapshotError;
use super::{Dataset, Duplicates, Intake, Target};
use crate::config::{Persistence as Settings, RdbVersion};
use crate::keyspace::{Freeing, Staged};
use crate::rdb;

#[derive(Debug, thiserror::Error)]
pub enum CheckpointError {
    #[error("no such checkpoint")]
    Unknown,
    #[error("the checkpoint cannot be saved: {0}")]
    Save(#[from] rdb::WriteError),
    #[error("the checkpoint cannot be restored: {0}")]
    Restore(#[from] SnapshotError),
}

/// The snapshots, by name.
#[derive(Default)]
pub struct Checkpoints(BTreeMap<Vec<u8>, Box<[u8]>>);

impl Checkpoints {
    /// Replaces any checkpoint of the same name.
    pub fn save(&mut self, name: &[u8], data: Dataset) -> Result<(), CheckpointError> {
        // Only this server reads a checkpoint, so `rdb-version` must not limit what it can hold.
        // Compression would slow every restore down.
        let settings = Settings {
            rdb_version: RdbVersion::Redis15,
            rdbcompression: false,
            ..Settings::default()
        };
        let mut snapshot = Vec::new();
        rdb::write_keyspace(
            &mut snapshot,
            data.keyspace,
            &data.libraries.sources(),
            &settings,
            &[],
            data.is_cancelled,
        )?;
        self.0.insert(name.into(), snapshot.into());
        Ok(())
    }

    /// Puts a checkpoint's data in the place of the target's. Keys whose deadlines have passed are
    /// left out. The new databases are filled out of sight, so a failure changes nothing.
    pub fn restore(&self, name: &[u8], target: &mut Target) -> Result<(), CheckpointError> {
        let snapshot = self.0.get(name).ok_or(CheckpointError::Unknown)?;
        let mut staged = target.keyspace.stage();
        let intake = match fill(&mut staged, snapshot, target) {
            Ok(intake) => intake,
            Err(cause) => {
                target.keyspace.discard(staged, Freeing::Background);
                return Err(cause.into());
            }
        };
        for db in 0..target.keyspace.database_count() {
            target.keyspace.flush(db, Freeing::Background);
        }
        target.keyspace.install(staged);
        *target.libraries = Default::default();
        intake.adopt_libraries(target);
        // The restore is a change even if it leaves no key, and each key counts towards the save points.
        let changes = target.loading.keys_loaded as usize + 1;
        target.keyspace.changes().count(changes);
        Ok(())
    }

    /// Returns whether there was such a checkpoint.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        self.0.remove(name).is_some()
    }

    /// The names, in order.
    pub fn names(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.0.keys().map(Vec::as_slice)
    }
}

/// Loads a snapshot's keys and indexes into `staged`. Its libraries wait in the returned intake.
fn fill(
    staged: &mut Staged,
    snapshot: &[u8],
    target: &mut Target,
) -> Result<Intake, SnapshotError> {
    let types = target.keyspace.module_types().clone();
    let mut reader = rdb::Reader::new(snapshot, snapshot.len() as u64, target.config, &types)?;
    let mut target = Target {
        keyspace: target.keyspace,
        staged: Some(staged),
        libraries: target.libraries,
        loading: target.loading,
        config: target.config,
        log: target.log,
    };
    let mut intake = Intake::new(Duplicates::Refuse, false);
    // The journal is given all the data next, and that step must not be able to fail.
    intake.spills = false;
    loop {
        let item = reader.next_item()?;
        let offset = reader.offset();
        let rejected = |cause| SnapshotError::Rejected { cause, offset };
        let Some(item) = item else {
            intake.insert_batch(&mut target).map_err(rejected)?;
            return Ok(intake);
        };
        intake.take(item, &mut target).map_err(rejected)?;
    }
}
