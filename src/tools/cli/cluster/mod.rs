//! `--cluster`: creating, checking, repairing and resizing a cluster.
//!
//! The lines that are printed are redis-cli's, because scripts match on them. As there, findings
//! and refusals go to standard output, and only bad usage and failed connections to standard error.

mod apportion;
mod backup;
mod broadcast;
mod check;
mod create;
mod dialogue;
mod error;
mod fix;
mod flags;
mod import;
mod listing;
mod membership;
mod migrate;
mod node;
mod placement;
mod rebalance;
mod reshard;
mod topology;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;

use self::dialogue::say;
use self::error::{Error, Result};
pub use self::flags::ClusterFlags;
use self::flags::Subcommand;
use self::listing::Endpoint;
use self::topology::Cluster;
use super::Cli;
use super::client::print;
use super::target::Target;
use crate::tools::Outcome;

/// What every subcommand is given.
struct Context<'a> {
    flags: &'a ClusterFlags,
    /// The login and the TLS settings for every node. Its address is not used.
    access: Target,
}

pub fn run(cli: &Cli) -> Outcome {
    let context = Context {
        flags: &cli.cluster,
        access: Target::new(cli)?,
    };
    let subcommand = cli.cluster.subcommand.unwrap_or(Subcommand::Help);
    let mut operands = cli.command.clone();
    operands.extend(cli.cluster.operands_after_weights());
    match dispatch(subcommand, &operands, &context) {
        Ok(()) => Ok(ExitCode::SUCCESS),
        Err(Error::Reported) => Ok(ExitCode::FAILURE),
        Err(error) if error.belongs_on_stderr() => Err(error.into()),
        Err(error) => {
            say(error)?;
            Ok(ExitCode::FAILURE)
        }
    }
}

fn dispatch(subcommand: Subcommand, operands: &[OsString], context: &Context) -> Result {
    let endpoint = |word: &OsString| Endpoint::from_operand(&word.to_string_lossy());
    let load = |word| Cluster::load(&endpoint(word)?, context);
    let load_only_operand = || match operands {
        [address] => load(address),
        [host, port] => {
            let address = format!("{}:{}", host.display(), port.display());
            Cluster::load(&Endpoint::from_operand(&address)?, context)
        }
        _ => Err(Error::OperandCount),
    };
    match (subcommand, operands) {
        (Subcommand::Help, _) => Ok(print(flags::HELP)?),
        (Subcommand::Create, [_, ..]) => {
            let endpoints: Vec<_> = operands.iter().map(endpoint).collect::<Result<_>>()?;
            create::run(&endpoints, context)
        }
        (Subcommand::Info, _) => check::info(&mut load_only_operand()?),
        (Subcommand::Check, _) => check::run(load_only_operand()?, context),
        (Subcommand::Fix, _) => fix::run(load_only_operand()?, context),
        (Subcommand::Reshard, _) => reshard::run(load_only_operand()?, context),
        (Subcommand::Rebalance, _) => rebalance::run(load_only_operand()?, context),
        (Subcommand::Import, _) => import::run(load_only_operand()?, context),
        (Subcommand::AddNode, [new, existing]) => {
            membership::add(&endpoint(new)?, &endpoint(existing)?, context)
        }
        (Subcommand::DelNode, [address, id]) => {
            membership::remove(&endpoint(address)?, &id.to_string_lossy(), context)
        }
        (Subcommand::Call, [address, command @ ..]) if !command.is_empty() => {
            let words: Vec<_> = command.iter().map(|word| word.as_bytes()).collect();
            broadcast::call(load(address)?, &words, context)
        }
        (Subcommand::SetTimeout, [address, millis]) => {
            broadcast::set_timeout(load(address)?, &millis.to_string_lossy())
        }
        (Subcommand::Backup, [address, folder]) => {
            backup::run(load(address)?, folder.as_ref(), context)
        }
        _ => Err(Error::OperandCount),
    }
}
