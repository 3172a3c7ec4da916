//! The keys that an AOF would leave in a server.
//!
//! Commands must run to tell what they leave, so they are replayed on an engine without sockets. To
//! keep that small, it gets only those keys of the base snapshot that some command names. The rest
//! go straight to the survey. Where commands may reach other keys, the engine loads everything.

use std::os::fd::RawFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::files::Files;
use super::mentions::Mentions;
use super::{Survey, snapshot};
use crate::config::{Config, LogLevel, SetError};
use crate::engine::{Engine, Host, Links, NoServer};
use crate::modules;
use crate::os::disk::RealDisk;
use crate::rdb;
use crate::tools::check_aof::start_of;
use crate::tools::progress::ProgressBar;
use crate::tools::{Outcome, open};
use crate::wire::Wires;

/// An AOF does not say how many databases its server had, so the engine gets plenty.
const DATABASES: usize = 4096;

pub fn read(files: &Files, survey: &mut Survey) -> Outcome<()> {
    let is_done = match &files.parts[..] {
        [only] if rdb::is_snapshot(&start_of(only)?) => {
            let has_commands = snapshot::read(only, |db, entry| survey.add_entry(db, &entry))?;
            !has_commands
        }
        [base, increments @ ..] if rdb::is_snapshot(&start_of(base)?) => {
            replay_on_named_keys(base, increments, survey)?
        }
        _ => false,
    };
    if is_done {
        return Ok(());
    }
    survey.start_over();
    let mut engine = new_engine()?;
    engine.replay_read_only(&files.root, &mut Progress::of(files.total_bytes))?;
    add_all_keys(engine, survey);
    Ok(())
}

/// Returns false if the AOF turns out to need a whole load. The survey is then incomplete.
fn replay_on_named_keys(base: &Path, increments: &[PathBuf], survey: &mut Survey) -> Outcome<bool> {
    let mut mentions = Mentions::new();
    for increment in increments {
        let is_whole = mentions.add_file(increment)?;
        // A crash can cut only the last file short. A whole load reports damage to any other.
        if mentions.may_touch_any_key() || !is_whole && Some(increment) != increments.last() {
            return Ok(false);
        }
    }
    let mut engine = new_engine()?;
    let has_commands = snapshot::read(base, |db, entry| {
        if db < DATABASES && mentions.may_name(entry.key()) {
            engine.keyspace().db(db).put(entry).keep(None);
        } else {
            survey.add_entry(db, &entry);
        }
    })?;
    if has_commands {
        return Ok(false);
    }
    for increment in increments {
        let (_, len) = open(increment)?;
        engine.replay_read_only(increment, &mut Progress::of(len))?;
    }
    add_all_keys(engine, survey);
    Ok(true)
}

fn new_engine() -> Outcome<Engine> {
    let mut config = modules::default_config();
    config.general.databases = DATABASES;
    config.general.loglevel = LogLevel::Nothing;
    Ok(Engine::new(config, Arc::new(RealDisk))?)
}

fn add_all_keys(mut engine: Engine, survey: &mut Survey) {
    let keyspace = engine.keyspace();
    for db in 0..keyspace.database_count() {
        for entry in keyspace.stored_entries(db) {
            survey.add_entry(db, entry);
        }
    }
    // The process is about to end, which frees the keys faster than dropping each.
    engine.leak_data();
}

/// A host without sockets, which draws a progress bar whenever a load stops to serve clients.
struct Progress {
    bar: Option<ProgressBar>,
    no_server: NoServer,
}

impl Progress {
    fn of(total_bytes: u64) -> Self {
        Self {
            bar: ProgressBar::on_terminal(total_bytes),
            no_server: NoServer,
        }
    }
}

impl Host for Progress {
    fn pump(&mut self, engine: &mut Engine) {
        if let Some(bar) = &mut self.bar {
            bar.show(engine.loaded_bytes());
        }
    }

    fn apply(&mut self, old: &Config, new: &Config) -> Result<(), SetError> {
        self.no_server.apply(old, new)
    }

    fn links(&mut self) -> &mut dyn Links {
        &mut self.no_server
    }

    fn link_count(&self) -> usize {
        0
    }

    fn wires(&mut self) -> &mut dyn Wires {
        &mut self.no_server
    }

    fn wake_on(&mut self, _: RawFd) {}
}
