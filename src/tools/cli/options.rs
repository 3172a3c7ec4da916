//! The flags of `reddle cli`. The comments on the fields are its help text.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::BoolishValueParser;
use clap::{ArgAction, Args, FromArgMatches};

use super::cluster::ClusterFlags;
use super::format::{Printer, Style};
use super::target::TlsFlags;

#[derive(clap::Args)]
#[command(
    disable_help_flag = true,
    args_override_self = true,
    after_help = "Examples:\n  reddle cli\n  reddle cli -u redis://localhost:6379/2 GET greeting\n  \
        reddle cli -x SET picture < picture.png\n  reddle cli --eval script.lua key1 key2 , argument1\n  \
        reddle cli --scan --pattern 'user:*'\n  \
        reddle cli --cluster check 127.0.0.1:7000"
)]
pub struct Cli {
    /// A command and its arguments. Without one, commands are read from standard input
    #[arg(trailing_var_arg = true)]
    pub(super) command: Vec<OsString>,
    /// Print this help
    #[arg(long, action = ArgAction::Help)]
    help: (),
    /// Print the version
    #[arg(short, long)]
    pub(super) version: bool,

    /// The server's name or address [default: 127.0.0.1]
    #[arg(short, help_heading = "Connection")]
    pub(super) host: Option<String>,
    /// The server's port [default: 6379]
    #[arg(short, help_heading = "Connection")]
    pub(super) port: Option<u16>,
    /// A Unix socket, in place of host and port
    #[arg(short, help_heading = "Connection")]
    pub(super) socket: Option<PathBuf>,
    /// redis://user:password@host:port/db, or rediss:// for TLS
    #[arg(short, help_heading = "Connection")]
    pub(super) url: Option<String>,
    /// The password. REDISCLI_AUTH keeps it out of the list of processes
    #[arg(
        short = 'a',
        long = "pass",
        allow_hyphen_values = true,
        help_heading = "Connection"
    )]
    pub(super) password: Option<OsString>,
    /// The user to log in as
    #[arg(long, help_heading = "Connection")]
    pub(super) user: Option<OsString>,
    /// Ask for the password
    #[arg(long, help_heading = "Connection")]
    pub(super) askpass: bool,
    /// Do not warn of a password among the arguments
    #[arg(long, help_heading = "Connection")]
    pub(super) no_auth_warning: bool,
    /// The database's number
    #[arg(short = 'n', help_heading = "Connection")]
    pub(super) db: Option<u32>,
    /// Speak RESP2
    #[arg(short = '2', conflicts_with = "resp3", help_heading = "Connection")]
    pub(super) resp2: bool,
    /// Speak RESP3
    #[arg(short = '3', help_heading = "Connection")]
    pub(super) resp3: bool,
    /// Follow a cluster's MOVED and ASK
    #[arg(short = 'c', help_heading = "Connection")]
    pub(super) follows_redirections: bool,
    /// Try a name's IPv4 addresses first
    #[arg(
        short = '4',
        conflicts_with = "prefers_ipv6",
        help_heading = "Connection"
    )]
    pub(super) prefers_ipv4: bool,
    /// Try a name's IPv6 addresses first
    #[arg(short = '6', help_heading = "Connection")]
    pub(super) prefers_ipv6: bool,
    /// Give up connecting after this long. 0 is no limit
    #[arg(short, value_name = "SECONDS", value_parser = seconds, default_value = "0", help_heading = "Connection")]
    pub(super) timeout: Duration,

    #[command(flatten)]
    pub(super) tls: TlsFlags,

    /// Run the command this many times, or for ever if negative
    #[arg(
        short,
        default_value_t = 1,
        allow_hyphen_values = true,
        help_heading = "Input"
    )]
    pub(super) repeat: i64,
    /// Wait this long between repeats, steps of a scan, or reports
    #[arg(short, value_name = "SECONDS", value_parser = seconds, default_value = "0", help_heading = "Input")]
    pub(super) interval: Duration,
    /// Take the last argument from standard input
    #[arg(short = 'x', conflicts_with = "tag_from_stdin", help_heading = "Input")]
    pub(super) last_from_stdin: bool,
    /// Replace the argument TAG with standard input
    #[arg(short = 'X', value_name = "TAG", help_heading = "Input")]
    pub(super) tag_from_stdin: Option<OsString>,
    /// Read quotes and escapes in the arguments
    #[arg(long, help_heading = "Input")]
    pub(super) quoted_input: bool,

    /// Print replies bare, as when the output is not a terminal
    #[arg(long, overrides_with_all = STYLES, help_heading = "Output")]
    raw: bool,
    /// Format replies, as on a terminal
    #[arg(long, overrides_with_all = STYLES, help_heading = "Output")]
    no_raw: bool,
    /// Print comma-separated values
    #[arg(long, overrides_with_all = STYLES, help_heading = "Output")]
    csv: bool,
    /// Print JSON. Speaks RESP3 unless -2 is given
    #[arg(long, overrides_with_all = STYLES, help_heading = "Output")]
    json: bool,
    /// Print JSON in ASCII, with strings escaped as on a terminal
    #[arg(long, overrides_with_all = STYLES, help_heading = "Output")]
    quoted_json: bool,
    /// What separates the items of a raw reply [default: a newline]
    #[arg(
        short = 'd',
        value_name = "TEXT",
        allow_hyphen_values = true,
        help_heading = "Output"
    )]
    between_items: Option<String>,
    /// What ends a raw reply [default: a newline]
    #[arg(
        short = 'D',
        value_name = "TEXT",
        allow_hyphen_values = true,
        help_heading = "Output"
    )]
    after_reply: Option<String>,
    /// Exit with 1 if the reply is an error
    #[arg(short = 'e', help_heading = "Output")]
    pub(super) fail_on_error: bool,
    /// Print RESP3 pushes [default: on a terminal]
    #[arg(long, value_name = "yes|no", value_parser = BoolishValueParser::new(), help_heading = "Output")]
    show_pushes: Option<bool>,

    /// Run a Lua script. The arguments are its keys, a comma, then its values
    #[arg(long, value_name = "FILE", help_heading = "Modes")]
    pub(super) eval: Option<PathBuf>,
    /// Send standard input as it is, and count the replies
    #[arg(long, help_heading = "Modes")]
    pub(super) pipe: bool,
    /// How long --pipe waits for a reply once all is sent. 0 is no limit
    #[arg(long, value_name = "SECONDS", value_parser = seconds, default_value = "30", help_heading = "Modes")]
    pub(super) pipe_timeout: Duration,
    /// Print a line of the server's figures every second
    #[arg(long, help_heading = "Modes")]
    pub(super) stat: bool,
    /// Measure the round trip, in milliseconds
    #[arg(long, help_heading = "Modes")]
    pub(super) latency: bool,
    /// Like --latency, starting afresh every 15 seconds
    #[arg(long, help_heading = "Modes")]
    pub(super) latency_history: bool,
    /// Draw the spread of the round trips every second, in 256 colours
    #[arg(long, help_heading = "Modes")]
    pub(super) latency_dist: bool,
    /// Measure for how long this machine stalls a busy process. Needs no server
    #[arg(long, value_name = "SECONDS", value_parser = seconds, help_heading = "Modes")]
    pub(super) intrinsic_latency: Option<Duration>,
    /// Fetch a snapshot from the server. `-` is standard output
    #[arg(long, value_name = "FILE", help_heading = "Modes")]
    pub(super) rdb: Option<PathBuf>,
    /// Like --rdb, with the functions and without the keys
    #[arg(
        long,
        value_name = "FILE",
        conflicts_with = "rdb",
        help_heading = "Modes"
    )]
    pub(super) functions_rdb: Option<PathBuf>,

    /// List the keys
    #[arg(long, help_heading = "Keys")]
    pub(super) scan: bool,
    /// Find the longest value of each type
    #[arg(long, help_heading = "Keys")]
    pub(super) bigkeys: bool,
    /// Find the key of each type that takes the most memory
    #[arg(long, help_heading = "Keys")]
    pub(super) memkeys: bool,
    /// Like --memkeys, measuring N elements of each value. 0 is all
    #[arg(long, value_name = "N", help_heading = "Keys")]
    pub(super) memkeys_samples: Option<u64>,
    /// Report both lengths and memory, with their distributions
    #[arg(long, help_heading = "Keys")]
    pub(super) keystats: bool,
    /// Like --keystats, measuring N elements of each value. 0 is all
    #[arg(long, value_name = "N", help_heading = "Keys")]
    pub(super) keystats_samples: Option<u64>,
    /// Find the most used keys. The server needs an LFU maxmemory-policy
    #[arg(long, help_heading = "Keys")]
    pub(super) hotkeys: bool,
    /// Look only at the keys that match
    #[arg(long, allow_hyphen_values = true, help_heading = "Keys")]
    pub(super) pattern: Option<OsString>,
    /// Like --pattern, with quotes and escapes
    #[arg(
        long,
        value_name = "PATTERN",
        conflicts_with = "pattern",
        help_heading = "Keys"
    )]
    pub(super) quoted_pattern: Option<OsString>,
    /// How many keys to ask for at a time
    #[arg(long, default_value_t = 10, help_heading = "Keys")]
    pub(super) count: u64,
    /// Go on from where an interrupted --keystats stopped
    #[arg(long, default_value_t = 0, help_heading = "Keys")]
    pub(super) cursor: u64,
    /// How many of the biggest keys --keystats lists
    #[arg(long, value_name = "N", default_value_t = 10, help_heading = "Keys")]
    pub(super) top: usize,

    #[command(flatten)]
    pub(super) cluster: ClusterFlags,
}

/// The flags that choose an output style. They override each other, so the last one given wins.
const STYLES: [&str; 5] = ["raw", "no_raw", "csv", "json", "quoted_json"];

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text
        .parse()
        .ok()
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.ok_or("it must be a number of seconds, 0 or more")
}

impl Cli {
    /// Parses `words` with flags allowed after the operands, as `--cluster` takes them. In every
    /// other mode, all that follows a command's name belongs to the command.
    pub(super) fn with_flags_anywhere(words: &[OsString]) -> Result<Self, clap::Error> {
        let parser = Self::augment_args(clap::Command::new("reddle cli"))
            .no_binary_name(true)
            .mut_arg("command", |operands| operands.trailing_var_arg(false));
        Self::from_arg_matches(&parser.try_get_matches_from(words)?)
    }

    pub(super) fn printer(&self) -> Printer {
        let on_terminal = io::stdout().is_terminal();
        let style = match self {
            Self { csv: true, .. } => Style::Csv,
            Self { json: true, .. } => Style::Json,
            Self {
                quoted_json: true, ..
            } => Style::QuotedJson,
            _ if self.no_raw || on_terminal && !self.raw => Style::Formatted,
            _ => Style::Raw,
        };
        let or_newline = |text: &Option<String>| text.as_deref().unwrap_or("\n").to_owned();
        Printer {
            style,
            between_items: or_newline(&self.between_items),
            after_reply: or_newline(&self.after_reply),
            shows_pushes: self.show_pushes.unwrap_or(on_terminal),
        }
    }

    pub(super) fn interval_or(&self, seconds: u64) -> Duration {
        if self.interval.is_zero() {
            Duration::from_secs(seconds)
        } else {
            self.interval
        }
    }
}
