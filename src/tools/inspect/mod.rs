//! `reddle inspect`: shows where the memory goes, in a snapshot, an AOF or a running server.
//!
//! Each kind of source hands its keys to a [`Survey`], one at a time. The survey keeps only sums
//! and the biggest keys, so its memory does not grow with the data.

mod aof;
mod files;
mod json;
mod mentions;
mod pattern;
mod server;
mod snapshot;
mod survey;
mod table;
mod tree;

use std::ffi::OsString;
use std::fs;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::process::ExitCode;

use self::files::Files;
use self::pattern::Separators;
use self::survey::Survey;
use super::Outcome;
use super::cli::target::{Address, Target, TlsFlags};

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  reddle inspect dump.rdb\n  reddle inspect appendonlydir\n  \
    reddle inspect localhost:6379\n  reddle inspect redis://ann@localhost/2 --json\n\n\
    A server's password comes from the URL, or from REDISCLI_AUTH."
)]
pub struct Inspect {
    /// A snapshot; an AOF's folder, manifest or file; or a server's HOST:PORT, URL or Unix socket
    source: OsString,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// How many prefixes to show under each, and how many of the biggest keys
    #[arg(long, value_name = "N", default_value_t = 10)]
    top: usize,
    /// How many levels of prefixes to show
    #[arg(long, value_name = "N", default_value_t = 4)]
    depth: usize,
    /// The characters that end a part of a key's name
    #[arg(long, value_name = "CHARACTERS", default_value = ":/|", value_parser = Separators::parse)]
    separators: Separators,
    /// Look only at this database [default: all]
    #[arg(short = 'n', long)]
    db: Option<u32>,
    #[command(flatten)]
    tls: TlsFlags,
}

/// How much of the tree a report shows.
#[derive(Clone, Copy)]
struct Extent {
    depth: usize,
    children: usize,
}

impl Inspect {
    pub(super) fn run(&self, out: &mut dyn Write) -> Outcome {
        let mut survey = Survey::new(self.separators.clone(), self.top, self.db);
        let title = self.read_source(&mut survey)?;
        survey.tree.finish();
        let extent = Extent {
            depth: self.depth,
            children: self.top,
        };
        let written = match self.json {
            true => writeln!(out, "{}", json::report(&survey, &title, extent)),
            false => table::write_report(out, &survey, &title, extent),
        };
        match written {
            // The reader, such as `head`, has seen all that it wants.
            Err(error) if error.kind() == ErrorKind::BrokenPipe => {}
            other => other?,
        }
        Ok(ExitCode::SUCCESS)
    }

    /// Returns the source's name for the report, which never holds a password.
    fn read_source(&self, survey: &mut Survey) -> Outcome<String> {
        if let Some((target, db)) = self.server()? {
            survey.only_db = self.db.or(db);
            server::read(&target, survey)?;
            return Ok(target.address.to_string());
        }
        let path = Path::new(&self.source);
        // A lone snapshot is read as an AOF that has a base and no commands.
        let read = Files::at(path).and_then(|files| aof::read(&files, survey));
        read.map_err(|cause| format!("Cannot inspect {}: {cause}", path.display()))?;
        Ok(path.display().to_string())
    }

    /// The server that the source names, with the database if its URL has one. A file that exists
    /// wins over an address of the same spelling.
    fn server(&self) -> Outcome<Option<(Target, Option<u32>)>> {
        let text = self.source.to_string_lossy();
        let has_port = text
            .rsplit_once(':')
            .is_some_and(|(_, port)| port.parse::<u16>().is_ok());
        let server = match fs::metadata(&self.source) {
            Ok(about) if about.file_type().is_socket() => {
                let (mut target, db) = Target::from_url("redis://", &self.tls)?;
                target.address = Address::Unix(self.source.clone().into());
                (target, db)
            }
            Err(_) if text.contains("://") => Target::from_url(&text, &self.tls)?,
            Err(_) if has_port => Target::from_url(&format!("redis://{text}"), &self.tls)?,
            _ => return Ok(None),
        };
        Ok(Some(server))
    }
}
