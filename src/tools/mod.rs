//! What the binary does besides serving: the console, the tools for data files, a local cluster, and installing.

mod check_aof;
mod check_rdb;
mod cli;
mod convert;
mod dev_cluster;
mod inspect;
mod install;
mod misspelling;
mod progress;
mod ranking;

use std::error::Error;
use std::ffi::{OsString, c_int};
use std::fmt::Display;
use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use self::check_aof::CheckAof;
use self::check_rdb::CheckRdb;
use self::cli::Cli;
use self::convert::Convert;
use self::dev_cluster::DevCluster;
use self::inspect::Inspect;
use self::install::{Completions, Link};
use crate::resp::REDIS_VERSION;

const REDDLE_VERSION: &str = concat!("reddle ", env!("CARGO_PKG_VERSION"));
/// The binary answers to each vendor's name for each role, such as `redis-cli`.
const VENDORS: [&str; 2] = ["redis", "valkey"];
const ROLES: [&str; 5] = ["server", "cli", "sentinel", "check-rdb", "check-aof"];

/// Makes these signals raise a flag instead of ending the process.
type CatchSignals = fn(&[c_int]) -> io::Result<Arc<AtomicBool>>;

/// A tool's result. An error means that the tool could not do its work. A damaged file is not such
/// an error, but a finding in a check's report.
type Outcome<T = ExitCode> = Result<T, Box<dyn Error>>;

// Deferred, so that starting a server does not pay for describing every tool's flags.
#[derive(clap::Subcommand)]
#[command(defer = true)]
pub enum Tool {
    /// Talk to a server, as redis-cli does
    Cli(Box<Cli>),
    /// Show where the memory goes, in a snapshot, an AOF or a running server
    Inspect(Box<Inspect>),
    /// Verify an RDB file, and tell what it holds
    CheckRdb(CheckRdb),
    /// Verify an AOF, and repair it or take it back in time
    CheckAof(CheckAof),
    /// Rewrite an RDB file for another version of Redis or Valkey
    Convert(Convert),
    /// Run a local cluster until Ctrl-C
    DevCluster(DevCluster),
    /// Make redis-server, redis-cli and their kin as links to this program
    Link(Link),
    /// Print a script that completes commands, flags and settings in a shell
    Completions(Completions),
}

impl Tool {
    /// Rewrites the command line according to the program's name, so that `redis-cli ...` becomes
    /// `reddle cli ...`.
    pub fn expand_program_name(words: &mut Vec<OsString>) {
        let name = words
            .first()
            .and_then(|program| Path::new(program).file_name()?.to_str()?.split_once('-'));
        let role = name
            .filter(|(vendor, _)| VENDORS.contains(vendor))
            .map(|(_, role)| role);
        match ROLES.into_iter().find(|known| Some(*known) == role) {
            None | Some("server") => {}
            Some("sentinel") => words.push("--sentinel".into()),
            Some(tool) => _ = words.splice(..1, ["reddle".into(), tool.into()]),
        }
    }

    /// The line that `--version` prints. It follows Redis's layout, because wrappers take the third
    /// word, the `v=` or the first dotted number as the Redis version.
    pub fn server_version() -> String {
        let bits = usize::BITS;
        format!(
            "Redis server v={REDIS_VERSION} sha=00000000:0 malloc=jemalloc bits={bits} build=0 ({REDDLE_VERSION})"
        )
    }

    /// `words` are the whole command line, from `reddle` and the tool's name on.
    pub fn run(
        &self,
        command_line: clap::Command,
        words: &[OsString],
        catch: CatchSignals,
    ) -> Outcome {
        let out = &mut io::stdout().lock();
        match self {
            Self::Cli(tool) => tool.run(&words[2..], catch),
            Self::Inspect(tool) => tool.run(out),
            Self::DevCluster(tool) => tool.run(out, catch),
            Self::Link(tool) => tool.run(out),
            Self::Completions(tool) => tool.run(command_line, out),
            Self::CheckRdb(tool) => tool.run(out),
            Self::CheckAof(tool) => tool.run(out),
            Self::Convert(tool) => tool.run(out),
        }
    }
}

/// Prints a line on standard error. Unlike `eprintln!`, it does not panic if standard error is
/// closed.
fn print_error(message: impl Display) {
    _ = writeln!(io::stderr(), "{message}");
}

/// Opens a regular file, and returns it with its length.
fn open(path: &Path) -> Outcome<(File, u64)> {
    let opened = File::open(path).and_then(|file| file.metadata().map(|about| (file, about)));
    match opened {
        Ok((file, about)) if about.is_file() => Ok((file, about.len())),
        Ok(_) => Err(format!(
            "Cannot open file {}: it is not a regular file",
            path.display()
        )
        .into()),
        Err(error) => Err(format!("Cannot open file {}: {error}", path.display()).into()),
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_programs_name_stands_for_arguments() {
        for (given, meant) in [
            (
                "/bin/redis-sentinel s.conf",
                "/bin/redis-sentinel s.conf --sentinel",
            ),
            ("valkey-cli ping", "reddle cli ping"),
            ("redis-server a.conf", "redis-server a.conf"),
            ("other-cli ping", "other-cli ping"),
        ] {
            let mut words = given.split(' ').map(OsString::from).collect();
            Tool::expand_program_name(&mut words);
            assert_eq!(words, meant.split(' ').collect::<Vec<_>>());
        }
    }
}
