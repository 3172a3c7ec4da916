//! Time series: the `TS.*` commands, with the encodings of RedisTimeSeries.
//!
//! A series is a sorted run of samples with some labels. Most samples come at a steady pace and are
//! short decimals, which our own chunks hold in about a byte each. They are turned into the real
//! module's chunks only to be saved.
//!
//! | File | Job |
//! |---|---|
//! | `sample`, `chunk`, `packing`, `samples` | Hold the samples, in order |
//! | `series` | A key's value: its samples under its retention and duplicate policy |
//! | `labels`, `index` | Find series by their labels |
//! | `scan`, `query`, `rows` | Read a range, cut it into buckets, and merge the results of several series |
//! | `aggregate`, `grid` | Reduce a bucket to one value, and say where buckets lie |
//! | `rule`, `compaction` | Keep a downsampled copy of a series in another key |
//! | `encoding`, `gorilla` | Save and load |

mod aggregate;
mod chunk;
mod commands;
mod compaction;
mod encoding;
mod gorilla;
mod grid;
mod index;
mod labels;
mod packing;
mod query;
mod rows;
mod rule;
mod sample;
mod samples;
mod scan;
mod series;
mod settings;
#[cfg(test)]
mod tests;

use self::series::Series;
use crate::command::{Module, ModuleFamily};
use crate::keyspace::values::ModuleType;

const NAME: &str = "timeseries";

pub const MODULE: Module = Module {
    families: &[ModuleFamily {
        name: "timeseries",
        commands: commands::COMMANDS,
    }],
    types: &[ModuleType::of::<Series>()],
    settings: Some(&settings::GROUP),
    info: Some(|keyspace| vec![("series", keyspace.count_of::<Series>().to_string())]),
    ..Module::new(NAME, 81000)
};
