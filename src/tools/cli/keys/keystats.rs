//! `--keystats`: the memory and the lengths of the keys, with their distributions.

use std::collections::BTreeMap;
use std::fmt::{self, Write};

use super::distribution::Distribution;
use super::measure::{Measure, Sizes, TypedKey, with_types};
use super::{Walk, ratio};
use crate::text::{human_bytes, quote};
use crate::tools::cli::client::{Step, print};
use crate::tools::progress::ProgressBar;
use crate::tools::ranking::Ranking;

const HEADING: &str = "
# Scanning the entire keyspace to find the biggest keys and distribution information.
# Use -i 0.1 to sleep 0.1 sec per 100 SCAN commands (not usually needed).
# Use --cursor <n> to start the scan at the cursor <n> (usually after a Ctrl-C).
# Use --top <n> to display <n> top key sizes (default is 10).
# Ctrl-C to stop the scan.

";
/// The greatest length of each row in the table of names' lengths.
const NAME_BOUNDS: [u64; 7] = [32, 256, 64 << 10, 1 << 20, 16 << 20, 128 << 20, u64::MAX];

#[derive(Default)]
struct OfType {
    memory: Sizes,
    lengths: Sizes,
}

struct Statistics {
    top: usize,
    /// The type and the quoted name of the keys that take the most memory.
    biggest: Ranking<(String, String)>,
    types: BTreeMap<String, OfType>,
    memory: Distribution,
    /// The lengths of the keys' names.
    names: Sizes,
    names_per_bound: [u64; NAME_BOUNDS.len()],
}

pub fn run(mut walk: Walk, memory: Measure, top: usize) -> Step {
    print(HEADING)?;
    let mut statistics = Statistics {
        top,
        biggest: Ranking::new(top),
        types: BTreeMap::new(),
        memory: Distribution::default(),
        names: Sizes::default(),
        names_per_bound: Default::default(),
    };
    let mut bar = ProgressBar::on_terminal(walk.total_keys);
    while let Some((keys, sizes, lengths)) = walk.next(|remote, names| {
        let keys = with_types(remote, names)?;
        let sizes = memory.sizes(remote, &keys)?;
        let lengths = Measure::Length.sizes(remote, &keys)?;
        Ok((keys, sizes, lengths))
    })? {
        for ((key, size), length) in keys.iter().zip(sizes).zip(lengths) {
            statistics.add(key, size, length);
        }
        if let Some(bar) = &mut bar {
            bar.show(statistics.names.keys);
        }
    }
    drop(bar);
    let percent = walk.percent(statistics.names.keys);
    print(format!("{percent:6.2}% keys scanned\n{statistics}"))?;
    match walk.stopped_at {
        Some(cursor) => print(format!(
            "\nScan interrupted:\nUse 'redis-cli --keystats --cursor {cursor}' to restart from the last cursor.\n"
        )),
        None => Ok(()),
    }
}

impl Statistics {
    fn add(&mut self, TypedKey { name, type_name }: &TypedKey, size: u64, length: u64) {
        self.biggest
            .offer(size, || (type_name.clone(), quote(name)));
        let of_type = self.types.entry(type_name.clone()).or_default();
        of_type.memory.add(name, size);
        of_type.lengths.add(name, length);
        self.memory.add(size);
        let name_bytes = name.len() as u64;
        self.names.add(name, name_bytes);
        self.names_per_bound[NAME_BOUNDS.partition_point(|&bound| bound < name_bytes)] += 1;
    }

    fn percent(&self, keys: u64) -> f64 {
        100.0 * ratio(keys, self.names.keys)
    }

    fn write_biggest(&self, out: &mut impl Write) -> fmt::Result {
        writeln!(out, "--- Top {} key sizes ---", self.top)?;
        for (place, (size, (type_name, name))) in (1..).zip(self.biggest.places()) {
            writeln!(
                out,
                "{place:3} {:>8} {type_name:<10} {name}",
                human_bytes(*size)
            )?;
        }
        writeln!(out, "\n--- Top size per type ---")?;
        for (type_name, of_type) in &self.types {
            if let Some((size, name)) = &of_type.memory.biggest {
                writeln!(out, "{type_name:<10} {name} is {}", human_bytes(*size))?;
            }
        }
        writeln!(out, "\n--- Top length and cardinality per type ---")?;
        for (type_name, of_type) in &self.types {
            if let Some((length, name)) = &of_type.lengths.biggest {
                writeln!(
                    out,
                    "{type_name:<10} {name} has {}",
                    with_unit(*length, type_name)
                )?;
            }
        }
        Ok(())
    }

    fn write_memory(&self, out: &mut impl Write) -> fmt::Result {
        if self.memory.count() == 0 {
            return writeln!(out, "No key size samples collected");
        }
        writeln!(
            out,
            "Key size Percentile Total keys\n-------- ---------- -----------"
        )?;
        for (size, keys) in self.memory.percentiles() {
            writeln!(
                out,
                "{:>8} {:9.4}% {keys:11}",
                human_bytes(size),
                self.percent(keys)
            )?;
        }
        let mean = human_bytes(self.memory.mean() as u64);
        let deviation = human_bytes(self.memory.standard_deviation() as u64);
        writeln!(
            out,
            "Note: 0.01% size precision, Mean: {mean}, StdDeviation: {deviation}"
        )
    }

    fn write_names(&self, out: &mut impl Write) -> fmt::Result {
        writeln!(
            out,
            "Key name length Percentile Total keys\n--------------- ---------- -----------"
        )?;
        let longest = self.names.biggest.as_ref().map_or(0, |(length, _)| *length);
        let mut keys = 0;
        for (bound, count) in NAME_BOUNDS.into_iter().zip(self.names_per_bound) {
            keys += count;
            if count > 0 {
                let length = human_bytes(bound.min(longest));
                writeln!(out, "{length:>15} {:9.4}% {keys:11}", self.percent(keys))?;
            }
        }
        let total = human_bytes(self.names.total);
        let mean = human_bytes(self.names.mean() as u64);
        writeln!(out, "Total key length is {total} ({mean} avg)")
    }

    fn write_types(&self, out: &mut impl Write) -> fmt::Result {
        writeln!(
            out,
            "Type        Total keys  Keys % Tot size Avg size  Total length/card Avg ln/card\n\
             --------- ------------ ------- -------- -------- ------------------ -----------"
        )?;
        for (type_name, OfType { memory, lengths }) in &self.types {
            let keys = memory.keys;
            let share = self.percent(keys);
            let total_size = human_bytes(memory.total);
            let mean_size = human_bytes(memory.mean() as u64);
            let total_length = with_unit(lengths.total, type_name);
            let mean_length = match Measure::Length.unit(type_name) {
                None => "- ".into(),
                Some("bytes") => human_bytes(lengths.mean() as u64),
                Some(_) => format!("{:.2}", lengths.mean()),
            };
            writeln!(
                out,
                "{type_name:<10} {keys:11} {share:6.2}% {total_size:>8} {mean_size:>8} {total_length:>18} {mean_length:>11}"
            )?;
        }
        Ok(())
    }
}

impl fmt::Display for Statistics {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let totals = self.types.values().map(|of_type| of_type.memory.total);
        let total = human_bytes(totals.fold(0, u64::saturating_add));
        writeln!(
            out,
            "Keys sampled: {}\nKeys size:    {total}\n",
            self.names.keys
        )?;
        self.write_biggest(out)?;
        writeln!(out)?;
        self.write_memory(out)?;
        writeln!(out)?;
        self.write_names(out)?;
        writeln!(out)?;
        self.write_types(out)
    }
}

fn with_unit(length: u64, type_name: &str) -> String {
    match Measure::Length.unit(type_name) {
        None => "- ".into(),
        Some("bytes") => human_bytes(length),
        Some(unit) => format!("{length} {unit}"),
    }
}
