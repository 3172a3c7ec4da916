//! The defaults for new series, and the compactions that are made along with them.

use std::fmt;

use super::NAME;
use super::aggregate::Aggregator;
use super::grid::Grid;
use super::sample::Timestamp;
use super::series::{DuplicatePolicy, Encoding, Ignore, Options};
use crate::config::setting::group;
use crate::config::syntax::{Checked, Choice, Invalid, LONG_MAX, OneOf, Syntax, YesNo};
use crate::config::syntax::{choices, choose, integer, require};
use crate::config::{Config, ModuleGroup};
use crate::text::{DoubleText, parse_f64, parse_i64};

pub const GROUP: ModuleGroup = ModuleGroup::of::<Settings>(NAME, "Time series", SETTINGS);

const NO_FAN_OUT: &str =
    "the main thread asks the other shards, over the cluster's own connections";

choices! {
    pub enum Protocol {
        Internal = "internal",
        Gears = "gears",
    }
}

group! {
    /// The defaults for a new series.
    pub struct Settings in config.modules {
        /// The compactions that TS.ADD, TS.INCRBY and TS.DECRBY make along with a new series.
        ts_compaction_policy: Vec<DefaultRule> = Vec::new(), Policy, module_argument("COMPACTION_POLICY");
        /// How many milliseconds of samples a new series keeps. With 0, it keeps all.
        ts_retention_policy: Timestamp = 0, integer(0..=LONG_MAX), module_argument("RETENTION_POLICY");
        /// What becomes of a sample whose timestamp is taken, in a series with no policy of its own.
        ts_duplicate_policy: DuplicatePolicy = DuplicatePolicy::Block, OneOf, module_argument("DUPLICATE_POLICY");
        /// The bytes at which a chunk of a new series is full. A multiple of 8.
        ts_chunk_size_bytes: usize = 4096, Checked(integer(48..=1 << 20), is_multiple_of_8), module_argument("CHUNK_SIZE_BYTES");
        /// The encoding of the compactions that `ts-compaction-policy` makes.
        ts_encoding: Encoding = Encoding::Compressed, OneOf, module_argument("ENCODING"), module_argument("CHUNK_TYPE");
        /// The first argument of IGNORE for a new series.
        ts_ignore_max_time_diff: Timestamp = 0, integer(0..=LONG_MAX), module_argument("IGNORE_MAX_TIME_DIFF");
        /// The second argument of IGNORE for a new series.
        ts_ignore_max_val_diff: f64 = 0.0, Distance, module_argument("IGNORE_MAX_VAL_DIFF");
        /// The threads that send a query to the other nodes of a cluster.
        ts_num_threads: u32 = 3, integer(1..=16), module_argument("NUM_THREADS"), immutable, no_effect(NO_FAN_OUT);
        /// The protocol in which a query is sent to the other nodes.
        ts_libmr_protocol: Protocol = Protocol::Internal, OneOf, module_argument("LIBMR_PROTOCOL"), immutable, no_effect(NO_FAN_OUT);
        /// Whether the module follows changes of the cluster's nodes, to know where to send a query.
        ts_topology_events: bool = true, Switch, immutable, no_effect(NO_FAN_OUT);
    }
}

/// `yes` or `no`, which among the arguments of `loadmodule` are written `true` and `false`.
struct Switch;

impl Syntax<bool> for Switch {
    fn parse(&self, text: &[u8], old: &bool) -> Result<bool, Invalid> {
        match &text.to_ascii_lowercase()[..] {
            b"true" => Ok(true),
            b"false" => Ok(false),
            _ => YesNo.parse(text, old),
        }
    }

    fn print(&self, value: &bool) -> Vec<u8> {
        YesNo.print(value)
    }

    #[cfg(test)]
    fn describe(&self) -> String {
        YesNo.describe()
    }
}

impl Settings {
    pub fn of(config: &Config) -> &Self {
        config.modules.get()
    }

    pub fn default_options(&self) -> Options {
        Options {
            retention: self.ts_retention_policy,
            chunk_size: self.ts_chunk_size_bytes,
            encoding: Encoding::Compressed,
            duplicate_policy: None,
            ignore: Ignore {
                max_time_diff: self.ts_ignore_max_time_diff,
                max_value_diff: self.ts_ignore_max_val_diff,
            },
        }
    }
}

fn is_multiple_of_8(text: &[u8]) -> Result<(), Invalid> {
    let is_multiple = parse_i64(text).is_none_or(|bytes| bytes % 8 == 0);
    require(is_multiple, "argument must be a multiple of 8")
}

/// One rule of `ts-compaction-policy`, written as `aggregator:duration:retention[:alignment]`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct DefaultRule {
    pub aggregator: Aggregator,
    pub grid: Grid,
    pub retention: Timestamp,
}

impl DefaultRule {
    fn parse(text: &[u8]) -> Option<Self> {
        let mut fields = text.split(|&byte| byte == b':');
        let aggregator = choose(Aggregator::WORDS, fields.next()?).ok()?;
        let duration = parse_duration(fields.next()?).filter(|&duration| duration > 0)?;
        let retention = parse_duration(fields.next()?)?;
        let alignment = fields.next().map_or(Some(0), parse_duration)?;
        let grid = Grid {
            duration,
            alignment,
        };
        fields.next().is_none().then_some(Self {
            aggregator,
            grid,
            retention,
        })
    }

    /// The key of this compaction of `source`, such as `cpu_AVG_60000`.
    pub fn key_for(&self, source: &[u8]) -> Vec<u8> {
        let mut suffix = format!("_{}_{}", self.aggregator.upper_case(), self.grid.duration);
        if self.grid.alignment != 0 {
            suffix += &format!("_{}", self.grid.alignment);
        }
        [source, suffix.as_bytes()].concat()
    }
}

impl fmt::Display for DefaultRule {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let [duration, retention] = [self.grid.duration, self.retention].map(print_duration);
        write!(out, "{}:{duration}:{retention}", self.aggregator)?;
        match self.grid.alignment {
            0 => Ok(()),
            alignment => write!(out, ":{}", print_duration(alignment)),
        }
    }
}

/// The letter of each unit and its milliseconds, largest first.
const UNITS: [(u8, Timestamp); 5] = [
    (b'd', 86_400_000),
    (b'h', 3_600_000),
    (b'M', 60_000),
    (b's', 1000),
    (b'm', 1),
];

fn parse_duration(text: &[u8]) -> Option<Timestamp> {
    if text == b"0" {
        return Some(0);
    }
    let (&letter, digits) = text.split_last()?;
    // Only minutes and milliseconds are told apart by their case.
    let unit = |letter| UNITS.iter().find(|unit| unit.0 == letter);
    let (_, millis) = unit(letter).or(unit(letter.to_ascii_lowercase()))?;
    parse_i64(digits)
        .filter(|&it| it >= 0)?
        .checked_mul(*millis)
}

fn print_duration(duration: Timestamp) -> String {
    let fits = |&(_, millis): &(u8, Timestamp)| duration >= millis && duration % millis == 0;
    let (letter, millis) = UNITS.into_iter().find(fits).unwrap_or((b'm', 1));
    format!("{}{}", duration / millis, char::from(letter))
}

/// Rules, separated by semicolons.
struct Policy;

impl Syntax<Vec<DefaultRule>> for Policy {
    fn parse(&self, text: &[u8], _: &Vec<DefaultRule>) -> Result<Vec<DefaultRule>, Invalid> {
        let rules = text.split(|&byte| byte == b';').filter(|it| !it.is_empty());
        let rules: Option<_> = rules.map(DefaultRule::parse).collect();
        rules.ok_or("each rule must be aggregator:duration:retention[:alignment]".into())
    }

    fn print(&self, rules: &Vec<DefaultRule>) -> Vec<u8> {
        let rules: Vec<_> = rules.iter().map(DefaultRule::to_string).collect();
        rules.join(";").into()
    }

    #[cfg(test)]
    fn describe(&self) -> String {
        "rules such as `max:1M:1h;avg:1h:30d`".into()
    }
}

/// A finite number that is not negative.
struct Distance;

impl Syntax<f64> for Distance {
    fn parse(&self, text: &[u8], _: &f64) -> Result<f64, Invalid> {
        let distance = parse_f64(text).filter(|it| (0.0..=f64::MAX).contains(it));
        distance.ok_or("argument must be a number that is not negative".into())
    }

    fn print(&self, distance: &f64) -> Vec<u8> {
        DoubleText::new(*distance).as_bytes().into()
    }

    #[cfg(test)]
    fn describe(&self) -> String {
        "0 or more".into()
    }
}
