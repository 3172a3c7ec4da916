//! The master's snapshot, on its way to replacing a replica's data.
//!
//! It goes into a file that is then loaded, or is read as it comes into databases that are kept apart.
//! Either way, no client sees any of it before all of it has been checked.

use std::io::Write;
use std::path::{Path, PathBuf};

use crate::config::DisklessLoad;
use crate::engine::intake::{Duplicates, Intake};
use crate::engine::{Engine, Host};
use crate::keyspace::{Freeing, Staged};
use crate::os::disk::Filling;
use crate::os::process::thread_id;
use crate::persistence::Libraries;
use crate::rdb::Piecewise;
use crate::replication::{History, Id, Position};

const LOADING: &str = "MASTER <-> REPLICA sync: Loading DB in memory";

#[expect(clippy::large_enum_variant, reason = "there is one, and it is boxed")]
pub enum Incoming {
    File(Filling, PathBuf),
    Streamed(Piecewise, Staged, Intake),
}

fn unwritable(path: &Path, error: std::io::Error) -> String {
    format!(
        "Write error on {}, the file for MASTER <-> REPLICA synchronization: {error}",
        path.display()
    )
}

fn unloadable(cause: String) -> String {
    format!("Internal error in RDB reading of the MASTER synchronization DB: {cause}")
}

impl Engine {
    pub(super) fn expect_snapshot(&mut self, id: Id, len: Option<u64>) -> Result<Incoming, String> {
        let is_empty =
            self.keyspace.summaries().all(|db| db.keys == 0) && self.libraries.iter().len() == 0;
        let mode = self.config.replication.repl_diskless_load;
        if mode == DisklessLoad::Disabled || mode == DisklessLoad::OnEmptyDb && !is_empty {
            let path = self
                .config
                .path(format!("temp-sync-{}.rdb", thread_id()).as_ref());
            let file = Filling::new(&**self.persistence.disk(), &path, true)
                .map_err(|error| unwritable(&path, error))?;
            return Ok(Incoming::File(file, path));
        }
        self.log.notice(LOADING);
        // Data of the same history is merely old, so it can be served meanwhile.
        self.begin_loading(
            len.unwrap_or(0),
            mode == DisklessLoad::SwapDb && id == self.replication.history.id(),
        );
        Ok(Incoming::Streamed(
            Piecewise::default(),
            self.keyspace.stage(),
            Intake::new(Duplicates::Refuse),
        ))
    }

    pub(super) fn take_part(
        &mut self,
        incoming: &mut Incoming,
        bytes: &[u8],
    ) -> Result<(), String> {
        match incoming {
            Incoming::File(file, path) => file
                .write_all(bytes)
                .map_err(|error| unwritable(path, error)),
            Incoming::Streamed(reader, staged, intake) => {
                self.read_part(reader, staged, intake, bytes, false)
            }
        }
    }

    fn read_part(
        &mut self,
        reader: &mut Piecewise,
        staged: &mut Staged,
        intake: &mut Intake,
        bytes: &[u8],
        is_last: bool,
    ) -> Result<(), String> {
        self.loading.loaded_bytes += bytes.len() as u64;
        let items = reader
            .read(bytes, is_last, &self.config)
            .map_err(|fault| unloadable(fault.to_string()))?;
        self.keyspace.exchange(staged);
        let outcome = items
            .into_iter()
            .try_for_each(|item| self.take_item(intake, item))
            .and_then(|()| self.insert_batch(intake));
        self.keyspace.exchange(staged);
        outcome.map_err(unloadable)
    }

    pub(super) fn discard_incoming(&mut self, incoming: Incoming) {
        match incoming {
            Incoming::File(_, path) => _ = self.persistence.disk().remove(&path),
            Incoming::Streamed(_, staged, _) => {
                self.log.warning(unloadable(
                    "it did not arrive whole. The old data stays.".into(),
                ));
                self.keyspace.discard(staged, Freeing::Background);
                self.end_loading();
            }
        }
    }

    /// Returns the place in the stream that the snapshot records.
    pub(super) fn install_snapshot(
        &mut self,
        incoming: Incoming,
        host: &mut dyn Host,
    ) -> Result<Option<Position>, String> {
        let outcome = match incoming {
            Incoming::File(file, path) => self
                .install_file(file, &path, host)
                .inspect_err(|_| _ = self.persistence.disk().remove(&path)),
            Incoming::Streamed(mut reader, mut staged, mut intake) => {
                if let Err(cause) = self.read_part(&mut reader, &mut staged, &mut intake, &[], true)
                {
                    self.discard_incoming(Incoming::Streamed(reader, staged, intake));
                    return Err(cause);
                }
                self.end_loading();
                self.give_up_data();
                self.keyspace.exchange(&mut staged);
                self.keyspace.fit_tables();
                // No file holds this data yet.
                self.keyspace
                    .changes()
                    .count(self.loading.keys_loaded as usize);
                self.finish_intake(intake)
            }
        };
        self.note_reload();
        // If this fails, so does the cron's next try, which says why.
        _ = self.switch_log(self.config.persistence.appendonly);
        outcome
    }

    /// The file takes the snapshot's name only once it has loaded, so a restart never meets a bad one.
    fn install_file(
        &mut self,
        file: Filling,
        path: &Path,
        host: &mut dyn Host,
    ) -> Result<Option<Position>, String> {
        file.finish().map_err(|error| unwritable(path, error))?;
        self.give_up_data();
        self.log.notice(LOADING);
        let position = self
            .load_snapshot_at(path, Duplicates::Refuse, host)
            .inspect_err(|_| self.give_up_data())
            .map_err(unloadable)?;
        let disk = self.persistence.disk();
        let target = self.config.path(&self.config.persistence.dbfilename);
        if let Err(error) = disk
            .rename(path, &target)
            .and_then(|()| disk.sync_folder(&self.config.general.dir))
        {
            self.log.warning(format_args!(
                "Failed trying to rename the temp DB into {}: {error}",
                target.display()
            ));
            _ = disk.remove(path);
        }
        self.remove_sync_file();
        Ok(position)
    }

    /// The log's files keep the old data, whole, until a rewrite has all of the new.
    fn give_up_data(&mut self) {
        self.log
            .notice("MASTER <-> REPLICA sync: Flushing old data");
        self.with_persistence(|disk, data| {
            disk.snapshots.cancel(&disk.tools, data);
            disk.log.cancel_rewrite(&mut disk.tools, data);
        });
        _ = self.switch_log(false);
        self.drop_replicas();
        // If the load fails, an empty replica must not pass for one that is fit to be promoted.
        self.replication.history = History::default();
        self.forget_shard_sync();
        self.replication.local_keys = Default::default();
        self.note_reload();
        self.followers.tracking.invalidate_all(&mut self.sessions);
        let freeing = Freeing::background_if(self.config.replication.replica_lazy_flush);
        (0..self.keyspace.database_count()).for_each(|db| self.keyspace.flush(db, freeing));
        self.libraries = Libraries::default();
    }
}
