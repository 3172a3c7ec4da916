//! `reddle convert`: rewrites an RDB file in another version of the format, one key at a time.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::PathBuf;
use std::process::ExitCode;

use super::progress::ProgressBar;
use super::{Outcome, folder_of, open};
use crate::config::{Config, RdbVersion};
use crate::keyspace::values::TypeName;
use crate::modules;
use crate::os::disk::{Disk, RealDisk};
use crate::rdb::{Item, Reader, Writer};

/// The auxiliary fields that tell which program wrote a file. [`Writer`] adds its own.
const SIGNATURES: [&[u8]; 3] = [b"redis-ver", b"valkey-ver", b"reddle-ver"];

/// Each version that can be written, and the servers that read it.
const VERSIONS: [(RdbVersion, &str); 8] = [
    (RdbVersion::Redis9, "Redis 5 and later, and Valkey"),
    (RdbVersion::Redis10, "Redis 7.0 and later, and Valkey"),
    (RdbVersion::Redis11, "Redis 7.2 and later, and Valkey"),
    (RdbVersion::Redis12, "Redis 7.4 and later"),
    (RdbVersion::Redis13, "Redis 8.6 and later"),
    (RdbVersion::Redis14, "Redis 8.8 and later"),
    (RdbVersion::Redis15, "Redis 8.10 and later"),
    (RdbVersion::Valkey80, "Valkey 9"),
];

#[derive(clap::Args)]
#[command(after_help = "\
    A key or a function library that the version cannot hold fails the conversion, and so does a key \
    of a module that reddle lacks. Such a module's other data is left out, with a warning. Versions 9 \
    and 10 drop some of a stream's bookkeeping. Keys that have expired are copied too.")]
pub struct Convert {
    /// A snapshot of version 1 to 15, or 80. An AOF is refused
    #[arg(value_name = "IN")]
    input: PathBuf,
    /// The file to write, which may be IN. It is replaced only if all goes well
    #[arg(value_name = "OUT")]
    output: PathBuf,
    #[arg(long, value_name = "N", value_parser = parse_version, help = describe_versions())]
    rdb_version: RdbVersion,
}

fn describe_versions() -> String {
    let lines = VERSIONS.map(|(version, readers)| format!("{version:>4}  {readers}"));
    format!(
        "The version to write, and who reads it:\n{}",
        lines.join("\n")
    )
}

fn parse_version(text: &str) -> Result<RdbVersion, String> {
    let known = VERSIONS.map(|(version, _)| version);
    let found = known.into_iter().find(|known| known.to_string() == text);
    found.ok_or_else(|| {
        format!(
            "it must be one of {}",
            known.map(|it| it.to_string()).join(", ")
        )
    })
}

impl Convert {
    pub(super) fn run(&self, out: &mut dyn Write) -> Outcome {
        let from = self.input.display();
        let to = self.output.display();
        let version = self.rdb_version;
        let keys = self
            .replace_output()
            .map_err(|cause| format!("Cannot convert {from} to {to}: {cause}"))?;
        writeln!(
            out,
            "Wrote {keys} keys to {to}, in RDB format version {version}"
        )?;
        Ok(ExitCode::SUCCESS)
    }

    fn replace_output(&self) -> Outcome<u64> {
        let (source, len) = open(&self.input)?;
        let output = fs::canonicalize(&self.output).unwrap_or_else(|_| self.output.clone());
        let replaced = fs::metadata(&output).ok();
        if replaced.as_ref().is_some_and(|about| !about.is_file()) {
            return Err("the output is not a regular file".into());
        }
        let folder = folder_of(&output);
        let temporary = folder.join(format!("temp-convert-{:016x}.rdb", rand::random::<u64>()));
        let mut sink = File::options()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&temporary)?;
        let mut fill_and_rename = || -> Outcome<u64> {
            // A server must still be able to read its file after root has converted it.
            if let Some(about) = &replaced {
                _ = fchown(&sink, Some(about.uid()), Some(about.gid()));
            }
            // The copy gets the permissions of the input, so it is no more open to others.
            sink.set_permissions(source.metadata()?.permissions())?;
            let keys = self.copy(&source, len, &mut sink)?;
            sink.sync_all()?;
            fs::rename(&temporary, &output)?;
            Ok(keys)
        };
        let keys = fill_and_rename().inspect_err(|_| _ = fs::remove_file(&temporary))?;
        RealDisk.sync_folder(folder)?;
        Ok(keys)
    }

    /// Copies the file's contents, and returns the number of keys written.
    fn copy(&self, source: &File, len: u64, sink: &mut File) -> Outcome<u64> {
        let mut config = Config::default();
        config.persistence.rdb_version = self.rdb_version;
        let types = modules::types();
        let aux_types = modules::aux_types();
        let mut reader = Reader::new(source, len, &config, &types)?;
        let mut writer = Writer::new(sink, &config.persistence, || {
            unreachable!("a version was named")
        });
        let mut bar = ProgressBar::on_terminal(len);
        let mut keys = 0;
        while let Some(item) = reader.next_item()? {
            match item {
                Item::Aux(name, _) if SIGNATURES.contains(&&name[..]) => {}
                Item::Aux(name, value) => writer.aux(&name, &value),
                Item::ModuleAux(aux) if aux_types.iter().any(|it| it.name.packed() == aux.name) => {
                    writer.module_aux(&aux, &config.persistence)?;
                }
                Item::ModuleAux(aux) => super::print_error(format_args!(
                    "The auxiliary data of the module type '{}' is left out",
                    TypeName::unpack(aux.name)
                )),
                Item::Library(source) => writer.library(&source)?,
                Item::Select(db) => writer.select(db),
                Item::Keys(count) => writer.sizes(count, 0),
                Item::Entry(entry, _) if entry.is_empty_collection() => {}
                Item::Entry(entry, usage) => {
                    writer.entry(&entry, usage)?;
                    keys += 1;
                }
            }
            if let Some(bar) = &mut bar {
                bar.show(reader.offset());
            }
        }
        if reader.offset() < len {
            let end = reader.offset();
            return Err(format!("what follows offset {end} would be lost. Is this an AOF?").into());
        }
        writer.finish()?;
        Ok(keys)
    }
}
