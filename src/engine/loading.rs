//! Filling the keyspace from a snapshot or the log, while answering clients with `-LOADING`.

use std::fmt::Display;
use std::io::{Cursor, Read};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::args::{Args, Keyword};
use super::error::Error;
use super::intake::{Duplicates, Intake};
use super::session::Session;
use super::table::{Flags, Handler};
use super::{Engine, Host};
use crate::aof::{self, Damage, Fault};
use crate::persistence::Libraries;
use crate::rdb;
use crate::replication::Position;
use crate::resp::MAX_BULK_BYTES;
use crate::text::quote;

const STOPPED: &str = "Loading was interrupted by a shutdown";
const LOG_PERIOD: Duration = Duration::from_secs(2);

/// How far the running load is, and what the last one found.
#[derive(Default)]
pub struct Loading {
    pub started: Option<Instant>,
    /// The old data is served meanwhile.
    pub is_async: bool,
    pub total_bytes: u64,
    pub loaded_bytes: u64,
    pub keys_loaded: u64,
    pub keys_expired: u64,
    /// Where the file being read starts among the total, and when clients are next served.
    file_start: u64,
    next_pump: u64,
    logged_for: Duration,
}

fn unloadable(path: &Path, cause: impl Display) -> String {
    format!(
        "Fatal error loading the DB from {}: {cause}",
        path.display()
    )
}

impl Engine {
    /// Loads whatever the settings point to. After a failure the data is partial, and must not be served.
    pub fn load(&mut self, host: &mut dyn Host) -> Result<(), String> {
        self.note_startup_memory();
        if self.sentinel.is_some() {
            return Ok(());
        }
        // A client may change the setting while the data loads.
        let began_with_log = self.config.persistence.appendonly;
        let has_log = began_with_log && self.open_log_folder()?;
        if has_log {
            self.load_log(host)?;
        } else if let Some(path) = self.snapshot_path()? {
            self.load_snapshot_at(&path, Duplicates::Refuse, host)?
                .into_iter()
                .for_each(|position| self.resume_history(position));
            if began_with_log {
                self.log.notice(
                    "There is no append only file yet, so the snapshot was loaded and becomes its base",
                );
            }
        }
        if began_with_log && self.config.persistence.appendonly {
            self.with_persistence(|disk, data| disk.log.resume(&mut disk.tools, data))?;
            self.switch_journal(true);
        } else {
            self.with_persistence(|disk, data| disk.log.switch_off(&mut disk.tools, data));
            self.follow_log_setting();
        }
        Ok(())
    }

    /// Says whether there are files to load.
    pub(super) fn open_log_folder(&mut self) -> Result<bool, String> {
        self.with_persistence(|disk, data| {
            let folder = disk.log.folder(&disk.tools, data)?;
            if folder
                .adopt_single_file(&data.config.general.dir)
                .map_err(|error| format!("Can't upgrade the old-style AOF: {error}"))?
            {
                data.log
                    .notice("Successfully migrated an old-style AOF into the AOF directory");
            }
            Ok(!folder.is_empty())
        })
    }

    pub(super) fn begin_loading(&mut self, total_bytes: u64, is_async: bool) {
        self.loading = Loading {
            started: Some(Instant::now()),
            is_async,
            total_bytes,
            ..Loading::default()
        };
        // A short load is over before any client is refused.
        self.loading.next_pump = self
            .config
            .persistence
            .loading_process_events_interval_bytes as u64;
        self.refresh_gate();
    }

    pub(super) fn end_loading(&mut self) {
        self.loading.started = None;
        self.loading.is_async = false;
        self.keyspace.set_replaying(false);
        self.refresh_gate();
    }

    fn while_loading<T>(
        &mut self,
        total_bytes: u64,
        source: &str,
        load: impl FnOnce(&mut Self) -> Result<T, String>,
    ) -> Result<T, String> {
        let started = Instant::now();
        self.begin_loading(total_bytes, false);
        let outcome = load(self);
        self.end_loading();
        let loaded = outcome?;
        self.keyspace.fit_tables();
        self.persistence.snapshots.saved_changes = self.keyspace.change_count();
        self.log.notice(format_args!(
            "DB loaded from {source}: {:.3} seconds",
            started.elapsed().as_secs_f64()
        ));
        Ok(loaded)
    }

    /// Notes that the current file is read up to `offset`, and now and then lets clients in.
    #[inline]
    fn advance_load(&mut self, offset: u64, host: &mut dyn Host) -> Result<(), String> {
        let loading = &mut self.loading;
        loading.loaded_bytes = loading.file_start + offset;
        if loading.loaded_bytes < loading.next_pump {
            return Ok(());
        }
        loading.next_pump = loading.loaded_bytes
            + self
                .config
                .persistence
                .loading_process_events_interval_bytes as u64;
        if loading
            .started
            .is_some_and(|started| started.elapsed() > loading.logged_for + LOG_PERIOD)
        {
            loading.logged_for += LOG_PERIOD;
            self.log.notice(format_args!(
                "Loading: {}% done",
                100 * loading.loaded_bytes / loading.total_bytes.max(1)
            ));
        }
        self.reassure_master(host);
        host.pump(self);
        if self.stopping {
            Err(STOPPED.into())
        } else {
            Ok(())
        }
    }

    /// `None` if there is no such file.
    pub(super) fn snapshot_path(&self) -> Result<Option<PathBuf>, String> {
        let path = self.config.path(&self.config.persistence.dbfilename);
        Ok(self
            .persistence
            .disk()
            .len(&path)
            .map_err(|error| unloadable(&path, error))?
            .map(|_| path))
    }

    /// Returns the place in a replication stream that the snapshot records, if it does.
    pub(super) fn load_snapshot_at(
        &mut self,
        path: &Path,
        duplicates: Duplicates,
        host: &mut dyn Host,
    ) -> Result<Option<Position>, String> {
        let (file, len) = self
            .persistence
            .disk()
            .read(path)
            .map_err(|error| unloadable(path, error))?;
        self.while_loading(len, "disk", |engine| {
            let config = engine.config.clone();
            let mut reader =
                rdb::Reader::new(file, len, &config).map_err(|fault| fault.to_string())?;
            engine.read_snapshot(&mut reader, duplicates, host)
        })
        .map_err(|cause| unloadable(path, cause))
    }

    fn read_snapshot(
        &mut self,
        reader: &mut rdb::Reader,
        duplicates: Duplicates,
        host: &mut dyn Host,
    ) -> Result<Option<Position>, String> {
        self.log.notice(format_args!(
            "Loading RDB of format version {}",
            reader.version()
        ));
        let mut intake = Intake::new(duplicates);
        while let Some(item) = reader.next_item().map_err(|fault| fault.to_string())? {
            if let (rdb::Item::Library(source), Duplicates::Refuse) = (&item, duplicates)
                && self.libraries.has_namesake(source)
            {
                return Err(format!(
                    "Duplicate library found in RDB file, at offset {}",
                    reader.offset()
                ));
            }
            self.take_item(&mut intake, item)
                .map_err(|cause| format!("{cause}, at offset {}", reader.offset()))?;
            self.advance_load(reader.offset(), host)?;
        }
        self.finish_intake(intake)
            .map_err(|cause| format!("{cause}, at offset {}", reader.offset()))
    }

    pub(super) fn load_log(&mut self, host: &mut dyn Host) -> Result<(), String> {
        let (paths, whole_files): (Vec<_>, _) = self.with_persistence(|disk, data| {
            disk.log.folder(&disk.tools, data).map(|folder| {
                let manifest = folder.manifest();
                // No crash cuts short a base that has increments, even if they are empty.
                let whole_files =
                    usize::from(manifest.base.is_some() && !manifest.increments.is_empty());
                (
                    manifest.parts().map(|part| folder.path_of(part)).collect(),
                    whole_files,
                )
            })
        })?;
        let open = |path: &Path| {
            let opened = self.persistence.disk().read(path);
            opened.map_err(|error| {
                format!(
                    "Fatal error: can't open the append log file {} for reading: {error}",
                    path.display()
                )
            })
        };
        let files: Vec<_> = paths
            .iter()
            .map(|path| open(path))
            .collect::<Result<_, _>>()?;
        let total_bytes = files.iter().map(|(_, len)| len).sum();
        self.while_loading(total_bytes, "append only file", |engine| {
            // What expired was logged as a deletion at its time. Until then, commands must find it.
            engine.keyspace.set_replaying(true);
            for (nth, (path, (file, len))) in paths.iter().zip(files).enumerate() {
                let is_last_with_data =
                    nth >= whole_files && engine.loading.file_start + len == total_bytes;
                engine.read_log_file(path, file, len, is_last_with_data, host)?;
                engine.loading.file_start += len;
            }
            Ok(())
        })
    }

    fn read_log_file(
        &mut self,
        path: &Path,
        mut file: impl Read,
        len: u64,
        is_last: bool,
        host: &mut dyn Host,
    ) -> Result<(), String> {
        let shown = path.display();
        let config = self.config.clone();
        let mut start = Vec::new();
        let failed =
            |cause: String| format!("Fatal error loading the append only file {shown}: {cause}");
        file.by_ref()
            .take(9)
            .read_to_end(&mut start)
            .map_err(|error| failed(error.to_string()))?;
        let has_snapshot = rdb::is_snapshot(&start);
        let (mut commands, mut offset): (Box<dyn Read>, _) =
            (Box::new(Cursor::new(start).chain(file)), 0);
        if has_snapshot {
            let mut reader = rdb::Reader::new(commands, len, &config)
                .map_err(|fault| failed(fault.to_string()))?;
            self.read_snapshot(&mut reader, Duplicates::Refuse, host)
                .map_err(failed)?;
            offset = reader.offset();
            commands = Box::new(reader.into_rest());
        }

        let mut session = Session::detached(self.keyspace.now());
        let replayed = aof::read_commands(commands, offset, &mut |item, offset| {
            if let aof::Item::Command(words) = item {
                self.replay(&mut session, words, host)?;
                self.config.persistence.pause_after_loading_key();
            }
            self.advance_load(offset, host)
        });
        let Err(Fault { offset, damage }) = replayed else {
            return Ok(());
        };
        let advice = match damage {
            Damage::Truncated if is_last && config.persistence.aof_load_truncated => {
                let file = self.persistence.disk().append(path);
                file.and_then(|file| file.truncate(offset).and_then(|()| file.sync()))
                    .map_err(|error| failed(error.to_string()))?;
                self.log.warning(format_args!("!!! Warning: short read while loading the AOF file {shown}!!! Truncated it at offset {offset}"));
                self.log.warning(format_args!(
                    "AOF {shown} loaded anyway because aof-load-truncated is enabled"
                ));
                return Ok(());
            }
            Damage::Truncated if !is_last => {
                "Fatal error: the truncated file is not the last file."
            }
            Damage::Truncated => "Set 'aof-load-truncated yes' to load what is whole.",
            Damage::Format | Damage::Checksum(_) => {
                "Copy the files, then see 'reddle check-aof --help'."
            }
            Damage::Io(_) | Damage::Refused(_) => "",
        };
        Err(format!(
            "{damage} reading the append only file {shown}, at offset {offset}. {advice}"
        ))
    }

    /// Runs a logged command. One that fails would leave the data other than it was, so it ends the load.
    fn replay(
        &mut self,
        session: &mut Session,
        words: &[&[u8]],
        host: &mut dyn Host,
    ) -> Result<(), String> {
        let name = || String::from_utf8_lossy(&words[0][..words[0].len().min(64)]);
        if words[0].eq_ignore_ascii_case(b"function") {
            return self
                .replay_function(words)
                .ok_or_else(|| format!("Invalid command '{}'", name()));
        }
        let Some(row) = self
            .registry
            .find_logged(words)
            .map(|id| &self.registry[id])
        else {
            return Err(format!("Unknown command '{}'", name()));
        };
        let command = row.command;
        let mut args = Args::new(words, None);
        let mark = session.reply.mark();
        let is_about_data = matches!(command.handler, Handler::Data(_))
            || command.flags.contains(Flags::WRITE)
            || command.name == "select";
        // Redis before 7 could log a script itself, instead of its effects.
        let is_script =
            !is_about_data && matches!(&*row.full_name(), "eval" | "evalsha" | "script|load");
        if !(is_about_data || is_script)
            || command.name == "migrate"
            || !command.accepts(words.len())
        {
            return Err(format!("Invalid command '{}'", name()));
        }
        if row.container.is_some() {
            args.optional();
        }
        // The limit may have been higher when the command was accepted.
        let limit = std::mem::replace(&mut self.config.network.proto_max_bulk_len, MAX_BULK_BYTES);
        let changes_before = self.keyspace.change_count();
        let outcome = self.run(command.handler, args, session, host);
        self.config.network.proto_max_bulk_len = limit;
        // A script passes the error of one of its commands on as its reply.
        let outcome = outcome.and_then(|()| match session.reply.since(mark) {
            [b'-', text @ ..] if is_script => Err(Error::Quoting(text.trim_ascii_end().into())),
            _ => Ok(()),
        });
        session.reply.truncate(mark);
        match outcome {
            // One that failed after writing was logged too, and fails again at the same place.
            Err(error) if is_script && self.keyspace.change_count() != changes_before => {
                self.log.warning(format_args!(
                    "A script in the append only file failed: {}",
                    quote(&error.text())
                ));
                Ok(())
            }
            outcome => outcome.map_err(|error| format!("Failed command '{}' ({error})", name())),
        }
    }

    /// Follows what a logged FUNCTION did to the libraries. Unlike the command, it keeps one that does not load.
    fn replay_function(&mut self, words: &[&[u8]]) -> Option<()> {
        let [name, subcommand, rest @ ..] = words else {
            return None;
        };
        match (&*Keyword::new(name), &*Keyword::new(subcommand), rest) {
            (b"FUNCTION", b"LOAD", [.., source]) => self.adopt_libraries(vec![source.to_vec()]),
            (b"FUNCTION", b"DELETE", [library]) => _ = self.libraries.remove(library),
            (b"FUNCTION", b"FLUSH", _) => self.libraries = Libraries::default(),
            (b"FUNCTION", b"RESTORE", [payload, policy @ ..]) => {
                if policy
                    .first()
                    .is_some_and(|policy| policy.eq_ignore_ascii_case(b"flush"))
                {
                    self.libraries = Libraries::default();
                }
                self.adopt_libraries(rdb::restore_libraries(payload)?);
            }
            _ => return None,
        }
        Some(())
    }
}
