//! The shape of a filter that is created without one, as by BF.ADD on a missing key.

use super::NAME;
use super::filter::{Growth, Shape};
use crate::config::setting::group;
use crate::config::syntax::{Invalid, LONG_MAX, Syntax, UINT_MAX, integer};
use crate::config::{Config, ModuleGroup};
use crate::text::parse_f64;

pub const GROUP: ModuleGroup = ModuleGroup::of::<Settings>(NAME, "Bloom filters", SETTINGS);

group! {
    /// The defaults for a new filter.
    pub struct Settings in config.modules {
        /// The rate of false positives that a new filter aims for.
        bf_error_rate: f64 = 0.01, Rate, module_argument("ERROR_RATE");
        /// How many items a new filter takes before it must grow.
        bf_initial_size: u64 = 100, integer(1..=LONG_MAX), module_argument("INITIAL_SIZE");
        /// How many times bigger each further layer of a new filter is. With 0, it never grows.
        bf_expansion_factor: u32 = 2, integer(0..=UINT_MAX);
    }
}

pub fn default_shape(config: &Config) -> Shape {
    let settings: &Settings = config.modules.get();
    Shape {
        capacity: settings.bf_initial_size,
        error_rate: settings.bf_error_rate,
        growth: match settings.bf_expansion_factor {
            0 => Growth::Never,
            factor => Growth::By(factor),
        },
    }
}

/// A number above 0 and below 1.
struct Rate;

impl Syntax<f64> for Rate {
    fn parse(&self, text: &[u8], _: &f64) -> Result<f64, Invalid> {
        let rate = parse_f64(text).filter(|&rate| Shape::is_error_rate(rate));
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
