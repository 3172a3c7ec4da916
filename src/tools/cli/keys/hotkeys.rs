//! `--hotkeys`: the keys with the highest LFU counters.

use std::fmt::Write;

use super::Walk;
use crate::text::quote;
use crate::tools::cli::client::{Step, print};
use crate::tools::cli::remote::{Pipeline, count_in};
use crate::tools::ranking::Ranking;

const HOT_KEYS: usize = 16;

pub fn run(mut walk: Walk) -> Step {
    print(Walk::heading("hot keys"))?;
    let mut hottest = Ranking::new(HOT_KEYS);
    let mut sampled = 0;
    while let Some((names, counters)) = walk.next(|remote, names| {
        let mut pipeline = Pipeline::default();
        for name in &names {
            pipeline.push(&[b"OBJECT", &b"FREQ"[..], name]);
        }
        Ok((names, remote.require_all(&pipeline)?))
    })? {
        let percent = walk.percent(sampled);
        for (name, counter) in names.iter().zip(counters.iter().map(count_in)) {
            sampled += 1;
            if counter > 0 && hottest.offer(counter, || quote(name)) {
                let name = quote(name);
                print(format!(
                    "[{percent:05.2}%] Hot key {name} found so far with counter {counter}\n"
                ))?;
            }
        }
    }
    let mut summary = walk.summary_heading(sampled);
    for (counter, name) in hottest.places() {
        _ = writeln!(
            summary,
            "hot key found with counter: {counter}\tkeyname: {name}"
        );
    }
    print(summary)
}
