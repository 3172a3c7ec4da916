//! Tools that work on data files, with no server running.

mod check_aof;
mod check_rdb;
mod convert;
mod progress;

use std::error::Error;
use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::path::Path;
use std::process::ExitCode;

use self::check_aof::CheckAof;
use self::check_rdb::CheckRdb;
use self::convert::Convert;

/// An error is what kept a tool from its work. A damaged file is a check's finding, and part of its report.
type Outcome<T = ExitCode> = Result<T, Box<dyn Error>>;

#[derive(clap::Subcommand)]
pub enum Tool {
    CheckRdb(CheckRdb),
    CheckAof(CheckAof),
    Convert(Convert),
}

impl Tool {
    /// The subcommand that a program such as `/usr/bin/redis-check-aof` stands for.
    pub fn implied_by(program: &Path) -> Option<OsString> {
        let (vendor, tool) = program.file_name()?.to_str()?.split_once('-')?;
        matches!((vendor, tool), ("redis" | "valkey", "check-rdb" | "check-aof")).then(|| tool.into())
    }

    pub fn run(&self) -> Outcome {
        let out = &mut io::stdout().lock();
        match self {
            Self::CheckRdb(tool) => tool.run(out),
            Self::CheckAof(tool) => tool.run(out),
            Self::Convert(tool) => tool.run(out),
        }
    }
}

/// The file, and its length.
fn open(path: &Path) -> Outcome<(File, u64)> {
    let opened = File::open(path).and_then(|file| file.metadata().map(|about| (file, about)));
    match opened {
        Ok((file, about)) if about.is_file() => Ok((file, about.len())),
        Ok(_) => Err(format!("Cannot open file {}: it is not a regular file", path.display()).into()),
        Err(error) => Err(format!("Cannot open file {}: {error}", path.display()).into()),
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
