//! The flags of `reddle cli`. The comments on the fields are its help text.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::time::Duration;

use clap::ArgAction;
use clap::builder::BoolishValueParser;

use super::format::{Printer, Style};
use crate::tls::ConnectorOptions;

#[derive(clap::Args)]
#[command(
    disable_help_flag = true,
    args_override_self = true,
    after_help = "Examples:\n  reddle cli\n  reddle cli -u redis://localhost:6379/2 GET greeting\n  \
        reddle cli -x SET picture < picture.png\n  reddle cli --eval script.lua key1 key2 , argument1\n  \
        reddle cli --scan --pattern 'user:*'"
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
    #[arg(short, help_heading = "Connection")]
    pub(super) cluster: bool,
    /// Give up connecting after this long. 0 is no limit
    #[arg(short, value_name = "SECONDS", value_parser = seconds, default_value = "0", help_heading = "Connection")]
    pub(super) timeout: Duration,

    /// Connect with TLS
    #[arg(long, help_heading = "TLS")]
    pub(super) tls: bool,
    /// The host name to ask the server for
    #[arg(long, value_name = "HOST", help_heading = "TLS")]
    pub(super) sni: Option<String>,
    /// The authorities to trust [default: the system's]
    #[arg(long, value_name = "FILE", help_heading = "TLS")]
    cacert: Option<PathBuf>,
    /// A folder of authorities, named as by `openssl rehash`
    #[arg(long, value_name = "FOLDER", help_heading = "TLS")]
    cacertdir: Option<PathBuf>,
    /// The certificate to show
    #[arg(long, value_name = "FILE", requires = "key", help_heading = "TLS")]
    cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", requires = "cert", help_heading = "TLS")]
    key: Option<PathBuf>,
    /// Trust any certificate
    #[arg(long, help_heading = "TLS")]
    insecure: bool,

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
    /// List the keys
    #[arg(long, help_heading = "Modes")]
    pub(super) scan: bool,
    /// Which keys --scan lists
    #[arg(long, allow_hyphen_values = true, help_heading = "Modes")]
    pub(super) pattern: Option<OsString>,
    /// How many keys --scan asks for at a time
    #[arg(long, default_value_t = 10, help_heading = "Modes")]
    pub(super) count: u64,
    /// Print a line of the server's figures every second
    #[arg(long, help_heading = "Modes")]
    pub(super) stat: bool,
    /// Measure the round trip, in milliseconds
    #[arg(long, help_heading = "Modes")]
    pub(super) latency: bool,
    /// Like --latency, starting afresh every 15 seconds
    #[arg(long, help_heading = "Modes")]
    pub(super) latency_history: bool,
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

    pub(super) fn tls_options(&self) -> ConnectorOptions {
        ConnectorOptions {
            authorities_file: self.cacert.clone(),
            authorities_folder: self.cacertdir.clone(),
            certificate_and_key: self.cert.clone().zip(self.key.clone()),
            trusts_anyone: self.insecure,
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
