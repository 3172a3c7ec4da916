//! The `reddle` binary: parses the command line, and runs a server or a tool. Process-wide state,
//! such as the allocator, the signal handlers and the title, is changed only at its request, so
//! that the library can be embedded.

#[path = "main/memory_test.rs"]
mod memory_test;

use std::error::Error;
use std::ffi::{OsString, c_int};
use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use clap::{CommandFactory, Parser};
use reddle::{Server, Stopper, Tool};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// jemalloc reads its options from this symbol, which works wherever the binary is built. Slabs of
/// eight pages spread its bookkeeping over more allocations, which saves 1 to 2% on buckets and lists' blocks.
/// Staggering big allocations across cache lines would cost each another page.
#[unsafe(export_name = "_rjem_malloc_conf")]
static ALLOCATOR_OPTIONS: &[u8; 55] = b"slab_sizes:16-1024:8|8192-8192:8,cache_oblivious:false\0";

/// A fast, small, Redis-compatible server.
#[derive(Parser)]
#[command(
    disable_help_subcommand = true,
    args_conflicts_with_subcommands = true,
    override_usage = "reddle [redis.conf] [-] [--directive value ...]\n       reddle <COMMAND> ...",
    after_help = "Examples:\n  reddle\n  reddle --port 7777 --requirepass sesame\n  reddle redis.conf --loglevel verbose\n  reddle cli -p 7777\n\n\
        Every directive of redis.conf is also a flag. `reddle cli CONFIG GET '*'` lists those of a running server."
)]
struct Arguments {
    #[command(subcommand)]
    tool: Option<Tool>,
    /// A config file, `-` to read settings from standard input, then any settings as flags
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    settings: Vec<OsString>,
    /// Check this much of the machine's memory for faults, and exit
    #[arg(long, value_name = "MEGABYTES", exclusive = true)]
    test_memory: Option<NonZeroUsize>,
    /// Print the version
    #[arg(short, long)]
    version: bool,
}

impl Arguments {
    /// Parses the command line. Building clap's parser would take a tenth of a server's start-up
    /// time, so a command line that can only be settings bypasses it.
    fn from_words(words: &[OsString]) -> Result<Self, clap::Error> {
        const OWN_FLAGS: [&str; 4] = ["", "help", "test-memory", "version"];
        let starts_settings = |word: &str| match word.strip_prefix("--") {
            Some(flag) => !OWN_FLAGS.contains(&flag.split('=').next().unwrap_or(flag)),
            None => !word.starts_with('-') && word.contains(['.', '/']),
        };
        let settings = words.get(1..).unwrap_or_default();
        if settings
            .first()
            .is_none_or(|first| first.to_str().is_some_and(starts_settings))
        {
            return Ok(Self {
                tool: None,
                settings: settings.to_vec(),
                test_memory: None,
                version: false,
            });
        }
        Self::try_parse_from(words)
    }
}

fn main() -> ExitCode {
    run().unwrap_or_else(|error| {
        _ = writeln!(io::stderr(), "{error}");
        ExitCode::FAILURE
    })
}

fn run() -> Result<ExitCode, Box<dyn Error>> {
    let mut words: Vec<_> = std::env::args_os().collect();
    Tool::expand_program_name(&mut words);
    let arguments = match Arguments::from_words(&words) {
        Ok(arguments) => arguments,
        // redis-cli exits with 1 on a bad flag, where clap would with 2.
        Err(error) if error.use_stderr() && words.get(1).is_some_and(|word| word == "cli") => {
            return Err(error.to_string().trim_end().into());
        }
        Err(error) => error.exit(),
    };
    // With SIGXFSZ caught, exceeding the file size limit is a failed write instead of the end of
    // the process.
    catch(&[SIGXFSZ])?;
    match (arguments.tool, arguments.test_memory) {
        (Some(tool), _) => return tool.run(Arguments::command(), &words, catch),
        _ if arguments.version => writeln!(io::stdout(), "{}", Tool::server_version())?,
        (None, Some(megabytes)) => memory_test::run(megabytes.get())?,
        (None, None) => serve(&arguments.settings)
            .map_err(|error| Tool::with_suggestion(error, &words, Arguments::command()))?,
    }
    Ok(ExitCode::SUCCESS)
}

/// Makes these signals set the returned flag instead of ending the process.
fn catch(signals: &[c_int]) -> io::Result<Arc<AtomicBool>> {
    let flag = Arc::default();
    for &signal in signals {
        signal_hook::flag::register(signal, Arc::clone(&flag))?;
    }
    Ok(flag)
}

fn serve(settings: &[OsString]) -> Result<(), Box<dyn Error>> {
    let mut server = Server::taking_over_the_process(settings)?;
    for (signal, request) in [
        (SIGTERM, Stopper::stop as fn(&Stopper)),
        (SIGINT, Stopper::interrupt),
    ] {
        let stopper = server.stopper();
        // SAFETY: either request only stores an atomic and writes to a descriptor.
        unsafe { signal_hook::low_level::register(signal, move || request(&stopper)) }?;
    }
    // SIGHUP is ignored, so that the server survives the closing of its terminal.
    catch(&[SIGHUP])?;
    let outcome = server.run();
    server.leak_data();
    Ok(outcome?)
}

#[test]
fn going_round_clap_changes_no_meaning() {
    let mut command = Arguments::command();
    command.build();
    let flags = command
        .get_arguments()
        .filter_map(|argument| Some(format!("--{}", argument.get_long()?)));
    let tools = command
        .get_subcommands()
        .map(|tool| tool.get_name().to_owned());
    let others = "|-|-- --port 1|-v|--test-memory=2|--port=1|--port 1 --help -- -v|a.conf --version|/a cli|a";
    for line in flags
        .chain(tools)
        .chain(others.split('|').map(String::from))
    {
        let words: Vec<_> = ["reddle"]
            .into_iter()
            .chain(line.split_whitespace())
            .map(OsString::from)
            .collect();
        let meaning = |parsed: Result<Arguments, clap::Error>| {
            parsed
                .map(|it| (it.tool.is_some(), it.settings, it.test_memory, it.version))
                .map_err(|it| it.kind())
        };
        assert_eq!(
            meaning(Arguments::from_words(&words)),
            meaning(Arguments::try_parse_from(&words)),
            "{line}"
        );
    }
}
