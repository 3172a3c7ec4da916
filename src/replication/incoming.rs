//! The master's snapshot, on its way to replacing a replica's data.
//!
//! The snapshot goes into a file that is then loaded or, with `repl-diskless-load`, is read as it
//! arrives into staged databases. Either way, no client sees any of it before all of it is checked.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use send_wrapper::SendWrapper;

use super::{Id, LinkError, ReplicaSide, remove_sync_file};
use crate::config::DisklessLoad;
use crate::keyspace::{Freeing, Staged};
use crate::os::disk::Filling;
use crate::os::process::{container_tag, thread_id};
use crate::persistence::{Duplicates, Intake, Target, announce_version};
use crate::rdb::{Piecewise, Position, Reader};

/// A snapshot that is still arriving.
pub(super) enum Incoming {
    File(Filling, PathBuf),
    /// A `Server` must be `Send`, and a coroutine is not. None exists until the server runs, after
    /// which it stays on its thread.
    Staged(SendWrapper<Piecewise>, StagedSnapshot),
}

/// A snapshot that has arrived whole.
pub enum Arrived {
    /// A temporary file that has yet to be loaded.
    File(PathBuf),
    Staged(StagedSnapshot),
}

pub struct StagedSnapshot {
    databases: Staged,
    intake: Intake,
}

fn unwritable(path: &Path, cause: io::Error) -> LinkError {
    let path = path.into();
    LinkError::SnapshotUnwritable { path, cause }
}

impl ReplicaSide<'_> {
    pub fn log_loading(&self) {
        self.log
            .notice("MASTER <-> REPLICA sync: Loading DB in memory");
    }

    /// Prepares for a snapshot of the history `id`, whose length the master may have told.
    pub(super) fn expect_snapshot(
        &mut self,
        id: Id,
        len: Option<u64>,
    ) -> Result<Incoming, LinkError> {
        let mode = self.config.replication.repl_diskless_load;
        if mode == DisklessLoad::Disabled
            || mode == DisklessLoad::OnEmptyDb && !self.store.is_empty()
        {
            let name = format!("temp-sync-{}{}.rdb", thread_id(), container_tag());
            let path = self.config.path(name.as_ref());
            return match Filling::new(&**self.persistence.disk(), &path, true) {
                Ok(file) => Ok(Incoming::File(file, path)),
                Err(cause) => Err(unwritable(&path, cause)),
            };
        }
        let types = self.store.keyspace.module_types().clone();
        let reader = Piecewise::new(self.config, types).map_err(LinkError::unloadable)?;
        self.log_loading();
        // Data of the same history is merely old, so it can be served meanwhile.
        let is_async = mode == DisklessLoad::SwapDb && id == self.replication.history.id();
        self.loading.begin(len.unwrap_or(0), is_async, self.config);
        let snapshot = StagedSnapshot {
            databases: self.store.keyspace.stage(),
            intake: Intake::new(Duplicates::Refuse, true),
        };
        Ok(Incoming::Staged(SendWrapper::new(reader), snapshot))
    }

    pub(super) fn take_part(
        &mut self,
        incoming: &mut Incoming,
        bytes: &[u8],
    ) -> Result<(), LinkError> {
        match incoming {
            Incoming::File(file, path) => file.write_all(bytes).map_err(|it| unwritable(path, it)),
            Incoming::Staged(reader, snapshot) => self.stage_part(reader, snapshot, bytes, false),
        }
    }

    fn stage_part(
        &mut self,
        reader: &mut Piecewise,
        snapshot: &mut StagedSnapshot,
        bytes: &[u8],
        is_last: bool,
    ) -> Result<(), LinkError> {
        self.loading.loaded_bytes += bytes.len() as u64;
        let had_header = reader.version().is_some();
        let items = reader.read(bytes, is_last);
        if let Some(version) = reader.version().filter(|_| !had_header) {
            announce_version(version, self.log);
        }
        let intake = &mut snapshot.intake;
        let mut target = self.target(Some(&mut snapshot.databases));
        for item in items.map_err(LinkError::unloadable)? {
            let taken = intake.take(item, &mut target);
            taken.map_err(LinkError::unloadable)?;
        }
        (intake.insert_batch(&mut target)).map_err(LinkError::unloadable)
    }

    fn target<'t>(&'t mut self, staged: Option<&'t mut Staged>) -> Target<'t> {
        Target {
            keyspace: &mut self.store.keyspace,
            staged,
            libraries: &mut self.store.libraries,
            loading: self.loading,
            config: self.config,
            log: self.log,
        }
    }

    /// Called after the snapshot's last byte. If this fails, nothing is left of the snapshot.
    pub(super) fn finish_incoming(&mut self, incoming: Incoming) -> Result<Arrived, LinkError> {
        match incoming {
            Incoming::File(file, path) => {
                let written = file.finish().map_err(|cause| unwritable(&path, cause));
                if let Err(error) = written.and_then(|()| self.check_version(&path)) {
                    self.remove_file(&path);
                    return Err(error);
                }
                Ok(Arrived::File(path))
            }
            Incoming::Staged(mut reader, mut snapshot) => {
                if let Err(error) = self.stage_part(&mut reader, &mut snapshot, &[], true) {
                    self.discard_incoming(Incoming::Staged(reader, snapshot));
                    return Err(error);
                }
                self.loading.end();
                Ok(Arrived::Staged(snapshot))
            }
        }
    }

    /// Makes sure that the old data is not dropped for a snapshot of a version that cannot be loaded.
    /// If the version is not known, only reading the whole snapshot can tell.
    fn check_version(&self, path: &Path) -> Result<(), LinkError> {
        let opened = self.persistence.disk().read(path);
        let (file, len) = opened.map_err(LinkError::unloadable)?;
        let types = self.store.keyspace.module_types();
        let mut reader =
            Reader::new(file, len, self.config, types).map_err(LinkError::unloadable)?;
        if !reader.version().is_known() {
            while reader.next_item().map_err(LinkError::unloadable)?.is_some() {}
        }
        Ok(())
    }

    pub(super) fn discard_incoming(&mut self, incoming: Incoming) {
        match incoming {
            Incoming::File(_, path) => self.remove_file(&path),
            Incoming::Staged(_, snapshot) => {
                let cause = "it did not arrive whole. The old data stays.";
                self.log.warning(LinkError::unloadable(cause));
                let keyspace = &mut self.store.keyspace;
                keyspace.discard(snapshot.databases, Freeing::Background);
                self.loading.end();
            }
        }
    }

    /// Makes staged data the server's own, once the old data is gone. Returns the place in the
    /// stream that the snapshot records.
    pub fn install(&mut self, snapshot: StagedSnapshot) -> Result<Option<Position>, LinkError> {
        let keyspace = &mut self.store.keyspace;
        keyspace.install(snapshot.databases);
        // No file holds these keys yet, so they count towards the save points.
        keyspace.changes().count(self.loading.keys_loaded as usize);
        let finished = snapshot.intake.finish(&mut self.target(None));
        finished.map_err(LinkError::unloadable)
    }

    /// Gives a file that has loaded the name `dbfilename`. It does not get that name sooner, so that
    /// a restart never meets a bad snapshot.
    pub fn keep_file(&self, path: &Path) {
        let disk = self.persistence.disk();
        let target = self.config.path(&self.config.persistence.dbfilename);
        let renamed = disk.rename(path, &target);
        if let Err(error) = renamed.and_then(|()| disk.sync_folder(&self.config.general.dir)) {
            self.log.warning(format_args!(
                "Failed trying to rename the temp DB into {}: {error}",
                target.display()
            ));
            self.remove_file(path);
        }
        remove_sync_file(&**disk, self.config);
    }

    pub fn remove_file(&self, path: &Path) {
        _ = self.persistence.disk().remove(path);
    }
}
