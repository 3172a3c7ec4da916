//! The engine as the destination of a load: it lends the keyspace, and runs the AOF's commands.

use super::{Engine, Host};
use crate::clients::Client;
use crate::command::{Args, Flags, Origin};
use crate::persistence::{AofFiles, Destination, Duplicates, Intake, Interrupted};
use crate::persistence::{LoadError, ReplayError, SnapshotFile, Target};
use crate::rdb::Position;
use crate::text::quote;

pub struct Loader<'a> {
    engine: &'a mut Engine,
    host: &'a mut dyn Host,
    /// The client that the AOF's commands run as.
    client: Client,
}

impl<'a> Loader<'a> {
    pub fn new(engine: &'a mut Engine, host: &'a mut dyn Host) -> Self {
        let client = Client::fake();
        Self {
            engine,
            host,
            client,
        }
    }

    /// Returns the place in the replication stream that the snapshot records, if it records one.
    pub fn load_snapshot(
        mut self,
        file: SnapshotFile,
        duplicates: Duplicates,
    ) -> Result<Option<Position>, LoadError> {
        // A replica waits for its master's DEL. And if there is a journal, its readers still have the
        // expired keys, so those must expire again here for their deletions to be journalled.
        let keeps_expired =
            self.engine.replication.is_replica() || self.engine.store.journal.is_on();
        let outcome = file.load(Intake::new(duplicates, keeps_expired), &mut self);
        self.finish(outcome)
    }

    pub fn load_aof(mut self, files: AofFiles) -> Result<(), LoadError> {
        let outcome = files.load(&mut self);
        self.finish(outcome)
    }

    fn finish<T>(self, outcome: Result<T, LoadError>) -> Result<T, LoadError> {
        let engine = self.engine;
        engine.store.publish_changes(None, &mut engine.clients);
        if outcome.is_ok() {
            engine.persistence.snapshots.saved_changes = engine.store.keyspace.change_count();
        }
        outcome
    }
}

impl Destination for Loader<'_> {
    #[inline]
    fn target(&mut self) -> Target<'_> {
        let engine = &mut *self.engine;
        Target {
            keyspace: &mut engine.store.keyspace,
            staged: None,
            libraries: &mut engine.store.libraries,
            loading: &mut engine.loading,
            config: &engine.config,
            log: &engine.log,
        }
    }

    fn begin_aof_file(&mut self) {
        self.client = Client::fake();
    }

    fn replay(&mut self, words: &[&[u8]]) -> Result<(), ReplayError> {
        const SHOWN_BYTES: usize = 64;
        let name = || String::from_utf8_lossy(&words[0][..words[0].len().min(SHOWN_BYTES)]).into();
        let Self {
            engine,
            host,
            client,
        } = self;
        let Some(id) = engine.registry.find_by_any_name(words) else {
            return Err(ReplayError::Unknown(name()));
        };
        if !engine.admit_replay(Origin::Aof, id, words) {
            return Err(ReplayError::Invalid(name()));
        }
        let mark = client.reply.mark();
        let changes_before = engine.store.keyspace.change_count();
        engine.execute(
            Origin::Aof,
            client,
            id,
            Args::new(words, None),
            *host,
            &mut 0,
        );
        let mut outcome = Ok(());
        if let [b'-', line @ ..] = client.reply.since(mark) {
            let error = line.trim_ascii_end();
            // Before Redis 7, a script went into the AOF as itself, even one that failed after writing. Such
            // a script fails again at the same place, which leaves the data as it was.
            let is_script = engine.registry[id]
                .command
                .flags
                .contains(Flags::RUNS_SCRIPT);
            if is_script && engine.store.keyspace.change_count() != changes_before {
                engine.log.warning(format_args!(
                    "A script in the append only file failed: {}",
                    quote(error)
                ));
            } else {
                let error = String::from_utf8_lossy(error).into();
                outcome = Err(ReplayError::Failed(name(), error));
            }
        }
        client.reply.truncate(mark);
        outcome
    }

    fn serve_clients(&mut self) -> Result<(), Interrupted> {
        if let Some(link) = &mut self.engine.replication.master_link {
            link.keep_alive(self.host.wires());
        }
        self.host.pump(self.engine);
        match self.engine.is_stopping() {
            true => Err(Interrupted),
            false => Ok(()),
        }
    }
}
