//! Settings for listeners and client connections.

use std::path::PathBuf;

use crate::config::setting::group;
use crate::config::syntax::*;
use crate::config::{Config, lossy};
use crate::text::parse_memory;

group! {
    /// Where the server listens, and what each connection may use.
    pub struct Network in config.network {
        /// The TCP port to listen on. 0 turns TCP off, and `auto` lets the system choose a free one.
        port: Port = Port { number: 6379, is_auto: false }, NumberOrAuto;
        /// A file that holds the port number from when the server is ready until it exits.
        port_file: Option<PathBuf> = None, FilePath, immutable, hidden;
        /// Addresses to listen on. `*` is all of IPv4 and `::*` of IPv6; a leading `-` makes one optional.
        bind: Vec<String> = vec!["*".into(), "-::*".into()], Addresses;
        /// The local address of connections that the server makes.
        bind_source_addr: Vec<u8> = vec![], Text;
        /// A Unix socket to listen on as well.
        unixsocket: Option<PathBuf> = None, FilePath, immutable;
        /// Permissions of the Unix socket. 0 leaves them to the umask.
        unixsocketperm: u32 = 0, Permissions, immutable;
        /// The group that owns the Unix socket. Empty leaves it to the system.
        unixsocketgroup: Vec<u8> = vec![], Text, immutable, hidden;
        /// How many connections the kernel may queue until they are accepted.
        tcp_backlog: u32 = 511, integer(0..=INT_MAX), immutable;
        /// Seconds of silence before TCP probes a client. 0 turns probes off.
        tcp_keepalive: u32 = 300, integer(0..=INT_MAX);
        /// A firewall mark for the listening sockets, and so for their connections. Linux only.
        socket_mark_id: u32 = 0, integer(0..=UINT_MAX), immutable;
        /// Seconds after which an idle client is dropped. 0 means never.
        timeout: u64 = 0, integer(0..=INT_MAX);
        /// The most clients connected at once.
        maxclients: usize = 10_000, integer(1..=UINT_MAX);
        /// The most connections accepted in one turn of the event loop.
        max_new_connections_per_cycle: usize = 10, integer(1..=1000);
        /// The most unprocessed input that a client may have before it is dropped.
        client_query_buffer_limit: usize = 1 << 30, size(1 << 20..=LONG_MAX);
        /// Unsent output at which a client is dropped: `hard` at once, `soft` after `seconds`. 0 is no limit.
        client_output_buffer_limit: OutputLimits = OutputLimits::default(), LimitsByClass;
        /// The longest argument, and so the longest string.
        proto_max_bulk_len: usize = 512 << 20, size(1 << 20..=LONG_MAX);
        /// Threads that read and write sockets.
        io_threads: usize = 1, integer(1..=256),
            no_effect("one thread does all the reading and writing");
        /// The most commands whose keys are prefetched together.
        prefetch_batch_max_size: usize = 16, integer(0..=128), hidden,
            no_effect("a pipeline is always prefetched, in batches of a fixed size");
        /// The most commands of a pipeline that are parsed ahead.
        lookahead: usize = 16, integer(1..=INT_MAX),
            no_effect("a pipeline is always parsed ahead, in batches of a fixed size");
        /// Where the server runs, as INFO and HELLO tell clients that prefer a near replica.
        availability_zone: Vec<u8> = vec![], Text, hidden;
    }
}

/// The value of `port`.
#[derive(Clone, Copy, Debug)]
pub struct Port {
    /// Once the server listens, this is the real port.
    pub number: u16,
    /// The system chooses the number at each start.
    pub is_auto: bool,
}

/// Two `auto` ports are equal, whichever numbers the system chose for them.
impl PartialEq for Port {
    fn eq(&self, other: &Self) -> bool {
        self.is_auto == other.is_auto && (self.is_auto || self.number == other.number)
    }
}

impl Config {
    /// The port that is reported to clients: `port`, or `tls-port` if plain TCP is off.
    pub fn main_port(&self) -> u16 {
        if self.network.port.number == 0 {
            self.tls.tls_port
        } else {
            self.network.port.number
        }
    }
}

struct NumberOrAuto;

impl Syntax<Port> for NumberOrAuto {
    /// A running server that is set to `auto` keeps the port that it has.
    fn parse(&self, text: &[u8], current: &Port) -> Result<Port, Invalid> {
        let is_auto = text.eq_ignore_ascii_case(b"auto");
        Ok(Port {
            number: if is_auto {
                current.number
            } else {
                PORT.parse(text, &0)?
            },
            is_auto,
        })
    }

    fn print(&self, port: &Port) -> Vec<u8> {
        PORT.print(&port.number)
    }

    fn write(&self, port: &Port) -> Vec<u8> {
        if port.is_auto {
            "auto".into()
        } else {
            self.print(port)
        }
    }

    #[cfg(test)]
    fn describe(&self) -> String {
        format!("{}, or `auto`", Syntax::<u16>::describe(&PORT))
    }
}

/// How much unsent output one client may have. Zero bytes mean no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimit {
    pub hard_bytes: usize,
    pub soft_bytes: usize,
    /// How long the output may stay above `soft_bytes`.
    pub soft_seconds: u64,
}

/// The [`OutputLimit`] of each class of client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutputLimits {
    pub normal: OutputLimit,
    pub replica: OutputLimit,
    pub pubsub: OutputLimit,
}

impl Default for OutputLimits {
    fn default() -> Self {
        Self {
            normal: OutputLimit::default(),
            replica: OutputLimit {
                hard_bytes: 256 << 20,
                soft_bytes: 64 << 20,
                soft_seconds: 60,
            },
            pubsub: OutputLimit {
                hard_bytes: 32 << 20,
                soft_bytes: 8 << 20,
                soft_seconds: 60,
            },
        }
    }
}

/// The syntax of `client-output-buffer-limit`. Classes that the text leaves out keep their limits.
struct LimitsByClass;

impl Syntax<OutputLimits> for LimitsByClass {
    const MANY_WORDS: bool = true;
    const WORDS_PER_LINE: usize = 4;

    fn parse(&self, text: &[u8], current: &OutputLimits) -> Result<OutputLimits, Invalid> {
        let words = words(text);
        let (classes, []) = words.as_chunks() else {
            return Err("Wrong number of arguments in buffer limit configuration.".into());
        };
        let mut limits = *current;
        for [class, hard, soft, seconds] in classes {
            let limit = match class.to_ascii_lowercase().as_slice() {
                b"normal" => &mut limits.normal,
                b"replica" | b"slave" => &mut limits.replica,
                b"pubsub" => &mut limits.pubsub,
                _ => {
                    return Err(
                        "Invalid client class specified in buffer limit configuration.".into(),
                    );
                }
            };
            *limit = parse_limit(hard, soft, seconds).ok_or(
                "Error in hard, soft or soft_seconds setting in buffer limit configuration.",
            )?;
        }
        Ok(limits)
    }

    fn print(&self, limits: &OutputLimits) -> Vec<u8> {
        let classes = [
            ("normal", limits.normal),
            ("slave", limits.replica),
            ("pubsub", limits.pubsub),
        ];
        join_words(classes.map(|(class, limit)| {
            let OutputLimit {
                hard_bytes,
                soft_bytes,
                soft_seconds,
            } = limit;
            format!("{class} {hard_bytes} {soft_bytes} {soft_seconds}")
        }))
    }

    #[cfg(test)]
    fn describe(&self) -> String {
        "`class hard soft seconds` for any of `normal`, `replica`, `pubsub`".into()
    }
}

fn parse_limit(hard: &[u8], soft: &[u8], seconds: &[u8]) -> Option<OutputLimit> {
    Some(OutputLimit {
        hard_bytes: parse_memory(hard)?.try_into().ok()?,
        soft_bytes: parse_memory(soft)?.try_into().ok()?,
        soft_seconds: parse_word::<u32>(seconds)?.into(),
    })
}

pub(super) struct Addresses;

impl Addresses {
    const MAX: usize = 16;
}

impl Syntax<Vec<String>> for Addresses {
    const MANY_WORDS: bool = true;

    fn parse(&self, text: &[u8], _: &Vec<String>) -> Result<Vec<String>, Invalid> {
        let addresses = words(text);
        if addresses.len() > Self::MAX {
            return Err("Too many bind addresses specified.".into());
        }
        Ok(addresses.into_iter().map(lossy).collect())
    }

    fn print(&self, addresses: &Vec<String>) -> Vec<u8> {
        join_words(addresses)
    }

    #[cfg(test)]
    fn describe(&self) -> String {
        format!("up to {} addresses", Self::MAX)
    }
}

struct Permissions;

impl Syntax<u32> for Permissions {
    fn parse(&self, text: &[u8], _: &u32) -> Result<u32, Invalid> {
        match u64::from_str_radix(&lossy(text), 8) {
            Ok(mode @ ..=0o777) => Ok(mode as u32),
            Ok(_) => Err("argument must be between 0 and 777 inclusive".into()),
            Err(_) => Err("argument couldn't be parsed as an octal number".into()),
        }
    }

    fn print(&self, mode: &u32) -> Vec<u8> {
        format!("{mode:o}").into_bytes()
    }

    #[cfg(test)]
    fn describe(&self) -> String {
        "octal, 0 to 777".into()
    }
}
