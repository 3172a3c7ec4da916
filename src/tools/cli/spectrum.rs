//! `--latency-dist`: a row of cells for each period. A cell stands for a range of round-trip times,
//! and its colour for the share of the samples that fell in that range.

use std::fmt::Write;
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::Cli;
use super::client::{Client, Step, print};
use super::latency::BETWEEN_PINGS;
use super::watch::ask_until_answered;

const LABELS: &str = ".-*#123456789ABCDEFGHIJKLMNOPQ?";
/// The longest round trip of each cell, in microseconds. The last cell has no bound.
const BOUNDS: [u128; LABELS.len() - 1] = [
    10, 125, 250, 500, 1_000, 2_000, 3_000, 4_000, 5_000, 6_000, 7_000, 8_000, 9_000, 10_000,
    20_000, 30_000, 40_000, 50_000, 100_000, 200_000, 300_000, 400_000, 500_000, 1_000_000,
    2_000_000, 4_000_000, 8_000_000, 16_000_000, 30_000_000, 60_000_000,
];
/// The xterm colours for shares from none to all: black, through greys and yellows, to red.
const COLOURS: [u8; 19] = [
    0, 233, 234, 235, 237, 239, 241, 243, 245, 247, 144, 143, 142, 184, 226, 214, 208, 202, 196,
];
const RULE: &str = "---------------------------------------------";
const KEY: &str = "\
. - * #          .01 .125 .25 .5 milliseconds
1,2,3,...,9      from 1 to 9     milliseconds
A,B,C,D,E        10,20,30,40,50  milliseconds
F,G,H,I,J        .1,.2,.3,.4,.5       seconds
K,L,M,N,O,P,Q,?  1,2,4,8,16,30,60,>60 seconds";
const ROWS_PER_LEGEND: u64 = 20;

#[derive(Default)]
struct Spectrum([usize; LABELS.len()]);

impl Spectrum {
    fn add(&mut self, round_trip: Duration) {
        let cell = BOUNDS.partition_point(|&bound| bound < round_trip.as_micros());
        self.0[cell] += 1;
    }

    fn row(&self) -> String {
        let total = self.0.iter().sum::<usize>().max(1);
        let mut row = String::from("\x1b[38;5;0m");
        for (count, label) in self.0.iter().zip(LABELS.chars()) {
            // Rounding up keeps a single slow sample visible.
            let colour = COLOURS[(count * (COLOURS.len() - 1)).div_ceil(total)];
            _ = write!(row, "\x1b[48;5;{colour}m{label}");
        }
        row + "\x1b[0m\n"
    }
}

fn legend() -> String {
    let scale = COLOURS
        .map(|colour| format!("\x1b[48;5;{colour}m "))
        .concat();
    format!("{RULE}\n{KEY}\nFrom 0 to 100%: {scale}\x1b[0m\n{RULE}\n")
}

pub fn run(client: &mut Client, cli: &Cli) -> Step {
    client.connection()?;
    let period = cli.interval_or(1);
    for row in 0.. {
        let started = Instant::now();
        let mut spectrum = Spectrum::default();
        while started.elapsed() < period {
            let (_, round_trip) = ask_until_answered(client, "PING")?;
            spectrum.add(round_trip);
            sleep(BETWEEN_PINGS);
        }
        if row % ROWS_PER_LEGEND == 0 {
            print(legend())?;
        }
        print(spectrum.row())?;
    }
    Ok(())
}

#[test]
fn a_rare_slow_sample_colours_its_cell() {
    let mut spectrum = Spectrum::default();
    for _ in 0..99 {
        spectrum.add(Duration::from_micros(125));
    }
    spectrum.add(Duration::from_secs(61));
    let row = spectrum.row();
    for cell in [";0m.", ";196m-", ";0m*", ";233m?"] {
        assert!(row.contains(cell), "{cell} in {row:?}");
    }
}
