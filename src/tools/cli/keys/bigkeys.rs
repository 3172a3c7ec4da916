//! `--bigkeys` and `--memkeys`: the biggest key of each type, by length or by memory.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::measure::{LENGTHS, Measure, Sizes, with_types};
use super::{Walk, ratio};
use crate::text::quote;
use crate::tools::cli::client::{Step, print};

const KEYS_PER_PROGRESS_LINE: u64 = 1_000_000;

pub fn run(mut walk: Walk, measure: Measure) -> Step {
    print(Walk::heading("biggest keys"))?;
    // The summary has a line for each core type, even if no key has that type.
    let core_types = LENGTHS.map(|(name, ..)| (name.to_owned(), Sizes::default()));
    let mut types = BTreeMap::from(core_types);
    let unit = |type_name: &str| measure.unit(type_name).unwrap_or("?");
    let mut sampled = 0;
    let mut name_bytes = 0;
    while let Some((keys, sizes)) = walk.next(|remote, names| {
        let keys = with_types(remote, names)?;
        let sizes = measure.sizes(remote, &keys)?;
        Ok((keys, sizes))
    })? {
        let percent = walk.percent(sampled);
        for (key, size) in keys.iter().zip(sizes) {
            sampled += 1;
            name_bytes += key.name.len() as u64;
            let type_name = &key.type_name;
            let of_type = types.entry(type_name.clone()).or_default();
            if of_type.add(&key.name, size) {
                let name = quote(&key.name);
                let unit = unit(type_name);
                print(format!(
                    "[{percent:05.2}%] Biggest {type_name:<6} found so far {name} with {size} {unit}\n"
                ))?;
            }
            if sampled % KEYS_PER_PROGRESS_LINE == 0 {
                print(format!("[{percent:05.2}%] Sampled {sampled} keys so far\n"))?;
            }
        }
    }

    let mut summary = walk.summary_heading(sampled);
    let mean_name = ratio(name_bytes, sampled);
    _ = writeln!(
        summary,
        "Total key length in bytes is {name_bytes} (avg len {mean_name:.2})\n"
    );
    for (type_name, sizes) in &types {
        if let Some((size, name)) = &sizes.biggest {
            let unit = unit(type_name);
            _ = writeln!(
                summary,
                "Biggest {type_name:>6} found {name} has {size} {unit}"
            );
        }
    }
    summary.push('\n');
    for (type_name, sizes) in &types {
        let Sizes { keys, total, .. } = sizes;
        let unit = unit(type_name);
        let share = 100.0 * ratio(*keys, sampled);
        let mean = sizes.mean();
        _ = writeln!(
            summary,
            "{keys} {type_name}s with {total} {unit} ({share:05.2}% of keys, avg size {mean:.2})"
        );
    }
    print(summary)
}
