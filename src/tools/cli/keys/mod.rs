//! The modes that walk a database: `--scan`, `--bigkeys`, `--memkeys`, `--keystats` and `--hotkeys`.

mod bigkeys;
mod distribution;
mod hotkeys;
mod keystats;
mod measure;
mod scan;
mod walk;

use std::os::unix::ffi::OsStrExt;
use std::thread::sleep;

use self::measure::Measure;
pub use self::scan::Scan;
use self::walk::Walk;
use super::client::{Client, Step, print};
use super::format::Style;
use super::remote::Remote;
use super::{Cli, unquote};
use crate::text::quote;
use crate::tools::CatchSignals;

#[derive(Clone, Copy)]
pub enum Mode {
    List,
    BigKeys,
    MemKeys,
    KeyStats,
    HotKeys,
}

impl Mode {
    pub fn chosen_by(cli: &Cli) -> Option<Self> {
        let modes = [
            (cli.bigkeys, Self::BigKeys),
            (cli.memkeys || cli.memkeys_samples.is_some(), Self::MemKeys),
            (
                cli.keystats || cli.keystats_samples.is_some(),
                Self::KeyStats,
            ),
            (cli.hotkeys, Self::HotKeys),
            (cli.scan, Self::List),
        ];
        modes
            .into_iter()
            .find_map(|(is_chosen, mode)| is_chosen.then_some(mode))
    }
}

pub(super) fn run(mode: Mode, client: &Client, cli: &Cli, catch: CatchSignals) -> Step {
    let pattern = match (&cli.pattern, &cli.quoted_pattern) {
        (Some(plain), _) => plain.as_bytes().to_vec(),
        (_, Some(quoted)) => unquote(quoted.as_bytes())?,
        _ => b"*".to_vec(),
    };
    let scan = Scan::new(pattern, cli.count).starting_at(cli.cursor);
    let walk = |scan| Walk::start(client.target(), scan, cli.interval, catch);
    let memory = Measure::Memory {
        samples: cli.memkeys_samples.or(cli.keystats_samples),
    };
    match mode {
        Mode::List => list(scan, client, cli),
        Mode::BigKeys => bigkeys::run(walk(scan)?, Measure::Length),
        Mode::MemKeys => bigkeys::run(walk(scan)?, memory),
        Mode::KeyStats => keystats::run(walk(scan)?, memory, cli.top),
        Mode::HotKeys => hotkeys::run(walk(scan)?),
    }
}

fn list(mut scan: Scan, client: &Client, cli: &Cli) -> Step {
    let mut remote = Remote::open(client.target())?;
    while let Some(keys) = scan.next_page(&mut remote)? {
        let lines = keys.iter().map(|key| match client.style() {
            Style::Formatted => (quote(key) + "\n").into(),
            _ => [key, &b"\n"[..]].concat(),
        });
        print(lines.collect::<Vec<Vec<u8>>>().concat())?;
        if scan.cursor().is_some() {
            sleep(cli.interval);
        }
    }
    Ok(())
}

/// `part` divided by `whole`, and 0 where there is no whole.
fn ratio(part: u64, whole: u64) -> f64 {
    if whole == 0 {
        0.0
    } else {
        part as f64 / whole as f64
    }
}
