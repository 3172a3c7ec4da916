//! The engine as the destination of a load: it lends the keyspace, and runs the AOF's commands.

use super::{Engine, Host};
use crate::clients::Client;
use crate::command::{Args, Origin};
use crate::log::REDACTED;
use crate::persistence::{AofFiles, Destination, Duplicates, Intake, Interrupted};
use crate::persistence::{LoadError, ReplayError, SnapshotFile, Target};
use crate::rdb::{self, Position};
use crate::text::quote;

/// How many of the AOF's skipped commands get a log line each. The rest are only counted.
const MAX_LOGGED_SKIPS: u64 = 10;

pub struct Loader<'a> {
    engine: &'a mut Engine,
    host: &'a mut dyn Host,
    /// The client that the AOF's commands run as.
    client: Client,
    skipped_commands: u64,
}

impl<'a> Loader<'a> {
    pub fn new(engine: &'a mut Engine, host: &'a mut dyn Host) -> Self {
        let client = Client::fake();
        Self {
            engine,
            host,
            client,
            skipped_commands: 0,
        }
    }

    /// Returns the place in the replication stream that the snapshot records, if it records one.
    pub fn load_snapshot(
        mut self,
        file: SnapshotFile,
        duplicates: Duplicates,
    ) -> Result<Option<Position>, LoadError> {
        // A replica waits for its master's DEL. And if there is a journal, its readers still have the
        // expired keys, so those must expire again here for their deletions to be journalled. The same
        // goes for a site and its peers.
        let keeps_expired = self.engine.replication.is_replica()
            || self.engine.store.journal.is_on()
            || self.engine.sites.is_some();
        let outcome = file.load(Intake::new(duplicates, keeps_expired), &mut self);
        self.finish(outcome)
    }

    pub fn load_aof(mut self, files: AofFiles) -> Result<(), LoadError> {
        let outcome = files.load(&mut self);
        if self.skipped_commands > MAX_LOGGED_SKIPS {
            self.engine.log.warning(format_args!(
                "In all, {} commands in the append only file were skipped",
                self.skipped_commands
            ));
        }
        self.finish(outcome)
    }

    fn note_skipped(&mut self, name: &str, reason: &str) {
        self.skipped_commands += 1;
        if self.skipped_commands <= MAX_LOGGED_SKIPS {
            self.engine.log.warning(format_args!(
                "The command '{name}' in the append only file was skipped: {reason}"
            ));
        }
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
        let Some(id) = self.engine.registry.find_by_any_name(words) else {
            return Err(ReplayError::Unknown(name()));
        };
        let row = &self.engine.registry[id];
        if !row.command.accepts(words.len()) {
            return Err(ReplayError::Invalid(name()));
        }
        if !self.engine.admit_replay(Origin::Aof, id, words) {
            self.note_skipped(&row.full_name(), "it has no place there");
            return Ok(());
        }
        let mark = self.client.reply.mark();
        let args = Args::new(words, None);
        self.engine
            .execute(Origin::Aof, &mut self.client, id, args, self.host, &mut 0);
        self.engine.store.keyspace.catch_up(&self.engine.config);
        let error = match self.client.reply.since(mark) {
            [b'-', line @ ..] => Some(line.trim_ascii_end().to_vec()),
            _ => None,
        };
        self.client.reply.truncate(mark);
        let Some(error) = error else {
            return Ok(());
        };
        let command = self.engine.registry[id].full_name();
        if loses_data(&command, words, &error) {
            return Err(ReplayError::Failed(
                name(),
                String::from_utf8_lossy(&error).into(),
            ));
        }
        let reason = match self.engine.config.general.hide_user_data_from_log {
            true => REDACTED.into(),
            false => quote(&error),
        };
        self.note_skipped(&command, &reason);
        Ok(())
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

/// Whether a command in the AOF failed because this server cannot hold what the writer held: a
/// database beyond `databases`, or a value of a module or a version that it lacks. Going on would
/// put keys in the wrong database or drop them, and the next rewrite would make that final. A site's
/// events depend on each other, so none may be skipped.
fn loses_data(command: &str, words: &[&[u8]], error: &[u8]) -> bool {
    match (command, words) {
        ("select" | "site|apply", _) => true,
        // A graph's effects each build on the one before, and FalkorDB's own cannot be replayed.
        _ if command.starts_with("graph.") => true,
        ("restore" | "restore-asking", [_, _, _, payload, ..]) => {
            !error.starts_with(b"BUSYKEY") && rdb::has_right_checksum(payload)
        }
        _ => error.ends_with(b"DB index is out of range"),
    }
}
