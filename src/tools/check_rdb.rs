//! `reddle check-rdb`: reads an RDB file as the server would, but keeps none of its data.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use super::{Outcome, open};
use crate::config::Config;
use crate::keyspace::values::TypeName;
use crate::modules;
use crate::os::time::unix_micros;
use crate::rdb::{Fault, Item, Reader};
use crate::text::quote;

#[derive(clap::Args)]
pub struct CheckRdb {
    /// The snapshot, such as dump.rdb
    file: PathBuf,
}

#[derive(Default)]
struct Counts {
    keys: u64,
    with_deadline: u64,
    expired: u64,
    libraries: u64,
}

impl CheckRdb {
    pub(super) fn run(&self, out: &mut dyn Write) -> Outcome {
        let mut counts = Counts::default();
        let verdict = match self
            .survey(&mut counts, out)
            .map_err(|error| error.downcast::<Fault>())
        {
            Ok(()) => ExitCode::SUCCESS,
            Err(Ok(fault)) => {
                writeln!(
                    out,
                    "--- RDB ERROR DETECTED ---\n[offset {}] {}",
                    fault.offset, fault.damage
                )?;
                ExitCode::FAILURE
            }
            Err(Err(other)) => return Err(other),
        };
        writeln!(out, "[info] {} keys read", counts.keys)?;
        writeln!(out, "[info] {} expires", counts.with_deadline)?;
        writeln!(out, "[info] {} already expired", counts.expired)?;
        writeln!(out, "[info] {} function libraries", counts.libraries)?;
        Ok(verdict)
    }

    fn survey(&self, counts: &mut Counts, out: &mut dyn Write) -> Outcome<()> {
        let (file, len) = open(&self.file)?;
        let config = Config::default();
        let now = unix_micros() / 1000;
        writeln!(out, "[offset 0] Checking RDB file {}", self.file.display())?;
        let types = modules::types();
        let mut reader = Reader::new(file, len, &config, &types)?;
        writeln!(
            out,
            "[offset {}] RDB format version {}",
            reader.offset(),
            reader.version().stated
        )?;
        while let Some(item) = reader.next_item()? {
            let offset = reader.offset();
            match item {
                Item::Aux(name, value) => writeln!(
                    out,
                    "[offset {offset}] AUX FIELD {} = '{}'",
                    escaped(&name),
                    escaped(&value)
                )?,
                Item::ModuleAux(aux) => {
                    let name = TypeName::unpack(aux.name);
                    writeln!(out, "[offset {offset}] MODULE AUX for: {name}")?;
                }
                Item::Select(db) => writeln!(out, "[offset {offset}] Selecting DB ID {db}")?,
                Item::Library(_) => counts.libraries += 1,
                Item::Keys(_) => {}
                Item::Entry(entry, _) => {
                    counts.keys += 1;
                    if let Some(deadline) = entry.deadline() {
                        counts.with_deadline += 1;
                        if deadline < now {
                            counts.expired += 1;
                        }
                    }
                }
            }
        }
        let end = reader.offset();
        writeln!(out, r"[offset {end}] \o/ RDB looks OK! \o/")?;
        if end < len {
            writeln!(
                out,
                "[info] {} bytes follow the snapshot. If this is an AOF, use check-aof",
                len - end
            )?;
        }
        Ok(())
    }
}

/// Escapes bytes from a file, so that they cannot control the terminal.
fn escaped(bytes: &[u8]) -> String {
    let quoted = quote(bytes);
    quoted[1..quoted.len() - 1].into()
}
