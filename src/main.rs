//! The command line. Only this file touches what belongs to the whole process: the allocator and signals.

use std::error::Error;
use std::ffi::OsString;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use clap::Parser;
use reddle::{Server, Stopper};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// jemalloc reads its options from this symbol, which works wherever the binary is built. Slabs of
/// eight pages spread its bookkeeping over more entries, which saves 2% of memory on small keys.
#[unsafe(export_name = "_rjem_malloc_conf")]
static ALLOCATOR_OPTIONS: &[u8; 21] = b"slab_sizes:16-1024:8\0";

/// A fast, small, Redis-compatible server.
#[derive(Parser)]
#[command(
    version,
    disable_version_flag = true,
    override_usage = "reddle [redis.conf] [-] [--directive value ...]",
    after_help = "Examples:\n  reddle\n  reddle --port 7777 --requirepass sesame\n  reddle redis.conf --loglevel verbose"
)]
struct Arguments {
    /// A config file, `-` to read settings from standard input, then any settings as flags
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    settings: Vec<OsString>,
    /// Print the version
    #[arg(short, long, action = clap::ArgAction::Version)]
    version: (),
}

fn main() -> ExitCode {
    match serve(&Arguments::parse().settings) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}

fn serve(settings: &[OsString]) -> Result<(), Box<dyn Error>> {
    let mut server = Server::from_arguments(settings)?;
    for (signal, request) in [(SIGTERM, Stopper::stop as fn(&Stopper)), (SIGINT, Stopper::interrupt)] {
        let stopper = server.stopper();
        // SAFETY: either request only stores an atomic and writes to a descriptor.
        unsafe { signal_hook::low_level::register(signal, move || request(&stopper)) }?;
    }
    // A terminal that goes away is no reason to stop, and a limit on file size is a write that failed.
    for signal in [SIGHUP, SIGXFSZ] {
        signal_hook::flag::register(signal, Arc::new(AtomicBool::new(false)))?;
    }
    Ok(server.run()?)
}
