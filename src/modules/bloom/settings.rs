//! The shape of a filter that is created without one, as by BF.ADD on a missing key.

use super::NAME;
use super::bloom_filter::{self, Growth};
use super::cuckoo_filter;
use crate::config::setting::group;
use crate::config::syntax::{Invalid, LONG_MAX, Syntax, UINT_MAX, integer};
use crate::config::{Config, ModuleGroup};
use crate::text::parse_f64;

pub const GROUP: ModuleGroup =
    ModuleGroup::of::<Settings>(NAME, "Bloom and cuckoo filters", SETTINGS);

group! {
    /// The defaults for a new filter.
    pub struct Settings in config.modules {
        /// The rate of false positives that a new Bloom filter aims for.
        bf_error_rate: f64 = 0.01, Rate, module_argument("ERROR_RATE");
        /// How many items a new Bloom filter takes before it must grow.
        bf_initial_size: u64 = 100, integer(1..=LONG_MAX), module_argument("INITIAL_SIZE");
        /// How many times bigger each further layer of a new Bloom filter is. With 0, it never grows.
        bf_expansion_factor: u32 = 2, integer(0..=UINT_MAX);
        /// How many items a new cuckoo filter has room for, at the least.
        cf_initial_size: u64 = 1024, integer(4..=1 << 30);
        /// How many items each bucket of a new cuckoo filter holds.
        cf_bucket_size: u8 = 2, integer(1..=255);
        /// How many items a new cuckoo filter moves to make room for one, before it grows instead.
        cf_max_iterations: u16 = 20, integer(1..=65_535);
        /// How many times bigger each further table of a new cuckoo filter is. With 0, it never grows.
        cf_expansion_factor: u16 = 1, integer(0..=32_768);
        /// A cuckoo filter with this many tables takes no more items.
        cf_max_expansions: usize = 32, integer(1..=65_536), module_argument("CF_MAX_EXPANSIONS");
    }
}

pub fn bloom_shape(config: &Config) -> bloom_filter::Shape {
    let settings: &Settings = config.modules.get();
    bloom_filter::Shape {
        capacity: settings.bf_initial_size,
        error_rate: settings.bf_error_rate,
        growth: match settings.bf_expansion_factor {
            0 => Growth::Never,
            factor => Growth::By(factor),
        },
    }
}

pub fn cuckoo_shape(config: &Config) -> cuckoo_filter::Shape {
    let settings: &Settings = config.modules.get();
    let mut shape = cuckoo_filter::Shape {
        capacity: settings.cf_initial_size,
        bucket_size: settings.cf_bucket_size,
        max_iterations: settings.cf_max_iterations,
        expansion: settings.cf_expansion_factor,
    };
    shape.capacity = shape.capacity.max(shape.least_capacity());
    shape
}

pub fn max_cuckoo_tables(config: &Config) -> usize {
    config.modules.get::<Settings>().cf_max_expansions
}

/// A number above 0 and below 1.
struct Rate;

impl Syntax<f64> for Rate {
    fn parse(&self, text: &[u8], _: &f64) -> Result<f64, Invalid> {
        let rate = parse_f64(text).filter(|&rate| bloom_filter::Shape::is_error_rate(rate));
        rate.ok_or("argument must be a number above 0 and below 1".into())
    }

    fn print(&self, rate: &f64) -> Vec<u8> {
        rate.to_string().into()
    }

    #[cfg(test)]
    fn describe(&self) -> String {
        "above 0 and below 1".into()
    }
}
