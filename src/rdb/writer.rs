//! Writes a snapshot an item at a time. It takes no lock, so a forked child can run it.

use std::io::{self, Write};

use super::format::{ARRAYS, FIELD_DEADLINES, LISTPACKS, VALKEY, opcode};
use super::output::Output;
use super::write_value::{self, lowest_version};
use super::{module, template};
use crate::config::Persistence;
use crate::keyspace::values::{Hash, Value};
use crate::keyspace::{Aux, AuxMoment, Entry, Keyspace, Unreadable, Usage};
use crate::text::quote;

/// Why a snapshot or a payload could not be written.
#[derive(Debug, thiserror::Error)]
pub enum WriteError {
    /// The RDB version cannot hold a value. This has its quoted key, and the reason.
    #[error("the key {0} {1}")]
    Key(String, &'static str),
    #[error("there are function libraries, which need rdb-version 10 or later")]
    Libraries,
    #[error("it was called off")]
    Cancelled,
    #[error(transparent)]
    Unreadable(#[from] Unreadable),
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub(super) fn kind_of(entry: &Entry, version: u16) -> Result<u8, WriteError> {
    const SHOWN_BYTES: usize = 200;
    let shown = || quote(&entry.key()[..entry.key().len().min(SHOWN_BYTES)]);
    write_value::kind_of(entry, version).map_err(|cause| WriteError::Key(shown(), cause))
}

/// Writes the header when it is made, then items, and the checksum when it is finished.
pub struct Writer<'a> {
    out: Output<'a>,
    with_checksum: bool,
    templates: template::Written,
}

impl<'a> Writer<'a> {
    /// `lowest` gives the version to write if `rdb-version` is `auto`.
    pub fn new(
        sink: &'a mut dyn Write,
        settings: &Persistence,
        lowest: impl FnOnce() -> u16,
    ) -> Self {
        let mut out = Output::new(sink, settings, lowest);
        let header = match out.version {
            VALKEY => format!("VALKEY{VALKEY:03}"),
            version => format!("REDIS{version:04}"),
        };
        out.bytes(header.as_bytes());
        let mut writer = Self {
            out,
            with_checksum: settings.rdbchecksum,
            templates: template::Written::default(),
        };
        writer.aux(b"redis-ver", crate::resp::REDIS_VERSION.as_bytes());
        writer.aux(b"reddle-ver", env!("CARGO_PKG_VERSION").as_bytes());
        writer
    }

    pub fn aux(&mut self, name: &[u8], value: &[u8]) {
        self.out.byte(opcode::AUX);
        self.out.string(name);
        self.out.string(value);
    }

    pub fn module_aux(&mut self, aux: &Aux, settings: &Persistence) -> io::Result<()> {
        if aux.db == 0 && !matches!(aux.moment, AuxMoment::Never) {
            self.out.byte(opcode::MODULE_AUX);
            module::write_aux(&mut self.out, aux);
            return Ok(());
        }
        let mut value = Vec::new();
        let mut inner = Output::new(&mut value, settings, || self.out.version);
        inner.length(aux.db);
        module::write_aux(&mut inner, aux);
        inner.finish(false)?;
        self.aux(module::AUX_OF_DATABASE, &value);
        Ok(())
    }

    pub fn library(&mut self, source: &[u8]) -> Result<(), WriteError> {
        if self.out.version < LISTPACKS {
            return Err(WriteError::Libraries);
        }
        self.out.byte(opcode::LIBRARY);
        self.out.string(source);
        Ok(())
    }

    pub fn select(&mut self, db: usize) {
        self.out.byte(opcode::SELECT);
        self.out.length(db);
    }

    /// Writes the size hint for the selected database, by which a reader can size its tables.
    pub fn sizes(&mut self, keys: usize, keys_with_deadline: usize) {
        self.out.byte(opcode::SIZES);
        self.out.length(keys);
        self.out.length(keys_with_deadline);
    }

    #[inline]
    pub fn entry(&mut self, entry: &Entry, usage: Option<Usage>) -> Result<(), WriteError> {
        let kind = kind_of(entry, self.out.version)?;
        if let Some(kind) = template::referring(kind) {
            self.templated_hash(entry, usage, kind);
        } else {
            self.key(entry, usage, kind);
            write_value::write(&mut self.out, entry, kind);
        }
        Ok(self.out.check()?)
    }

    fn templated_hash(&mut self, entry: &Entry, usage: Option<Usage>, kind: u8) {
        let hash = Hash::of(entry).expect("the kind is a hash's");
        let template = hash.template().expect("the kind is a templated hash's");
        let id = self.templates.id_of(&mut self.out, template);
        self.key(entry, usage, kind);
        template::write_hash(&mut self.out, hash, template, Some(id));
    }

    /// Writes all that comes before an entry's value.
    #[inline]
    fn key(&mut self, entry: &Entry, usage: Option<Usage>, kind: u8) {
        if let Some(deadline) = entry.deadline() {
            self.out.byte(opcode::DEADLINE_MILLIS);
            self.out.millis(deadline);
        }
        match usage {
            None => {}
            Some(Usage::IdleSeconds(seconds)) => {
                self.out.byte(opcode::IDLE);
                self.out.length(seconds as usize);
            }
            Some(Usage::Frequency(count)) => self.out.bytes(&[opcode::FREQUENCY, count]),
        }
        self.out.byte(kind);
        self.out.string(entry.key());
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.out.byte(opcode::END);
        self.out.finish(self.with_checksum)
    }
}

/// Writes a whole snapshot, asking `is_cancelled` before each key.
///
/// Keys that have expired but are not removed yet are written too, since later commands in the AOF
/// or the replication stream may still refer to them.
pub fn write_keyspace(
    sink: &mut dyn Write,
    keyspace: &Keyspace,
    libraries: &[&[u8]],
    settings: &Persistence,
    aux_fields: &[(&str, String)],
    is_cancelled: &dyn Fn() -> bool,
) -> Result<(), WriteError> {
    let mut writer = Writer::new(sink, settings, || lowest_version_of(keyspace));
    for (name, value) in aux_fields {
        writer.aux(name.as_bytes(), value.as_bytes());
    }
    for source in libraries {
        writer.library(source)?;
    }
    for (db, state) in keyspace.module_states().enumerate() {
        for aux_type in keyspace.aux_types() {
            let mut fields = Vec::new();
            if let Some(version) = (aux_type.save)(state, &mut fields) {
                let name = aux_type.name.packed();
                let aux = Aux {
                    db,
                    name,
                    version,
                    moment: aux_type.moment,
                    fields,
                };
                writer.module_aux(&aux, settings)?;
            }
        }
    }
    for (db, summary) in keyspace.summaries().enumerate() {
        if summary.keys == 0 {
            continue;
        }
        writer.select(db);
        writer.sizes(summary.keys, summary.keys_with_deadline);
        for entry in keyspace.with_values(keyspace.stored_entries(db)) {
            settings.pause_after_saving_key();
            if is_cancelled() {
                return Err(WriteError::Cancelled);
            }
            let entry = entry?;
            writer.entry(&entry, keyspace.usage_for_policy(&entry))?;
        }
    }
    Ok(writer.finish()?)
}

/// The lowest RDB version from 12 up that holds every value. The keyspace's counts settle this,
/// except in a database with a stream that may need a newer version.
fn lowest_version_of(keyspace: &Keyspace) -> u16 {
    let databases = 0..keyspace.database_count();
    if databases.clone().any(|db| keyspace.has_arrays(db)) {
        return ARRAYS;
    }
    let in_doubt = databases.filter(|&db| keyspace.has_extended_streams(db));
    let entries = in_doubt.flat_map(|db| keyspace.stored_entries(db));
    entries.map(lowest_version).fold(FIELD_DEADLINES, u16::max)
}
