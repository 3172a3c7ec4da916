//! `--latency`, `--latency-history` and `--intrinsic-latency`.

use std::thread::sleep;
use std::time::{Duration, Instant};

use super::Cli;
use super::client::{Client, Step, print};
use super::format::Style;
use super::watch::ask_until_answered;

pub const BETWEEN_PINGS: Duration = Duration::from_millis(10);

pub fn round_trips(client: &mut Client, cli: &Cli) -> Step {
    client.connection()?;
    let period = cli.interval_or(if cli.latency_history { 15 } else { 1 });
    let style = client.style();
    let mut samples = Samples::new();
    loop {
        samples.add(ask_until_answered(client, "PING")?.1);
        let age = samples.started.elapsed();
        let report = samples.report(style);
        if style == Style::Formatted || cli.latency_history {
            print(report)?;
        } else if age > period {
            return print(report);
        }
        if cli.latency_history && age > period {
            print(format!(" -- {:.2} seconds range\n", age.as_secs_f64()))?;
            samples = Samples::new();
        }
        sleep(BETWEEN_PINGS);
    }
}

struct Samples {
    started: Instant,
    least: Duration,
    most: Duration,
    total: Duration,
    count: u64,
}

impl Samples {
    fn new() -> Self {
        Self {
            started: Instant::now(),
            least: Duration::MAX,
            most: Duration::ZERO,
            total: Duration::ZERO,
            count: 0,
        }
    }

    fn add(&mut self, sample: Duration) {
        self.least = self.least.min(sample);
        self.most = self.most.max(sample);
        self.total += sample;
        self.count += 1;
    }

    fn report(&self, style: Style) -> String {
        let min = self.least.as_millis();
        let max = self.most.as_millis();
        let count = self.count;
        let mean = self.total.as_secs_f64() * 1000.0 / count as f64;
        match style {
            Style::Formatted => {
                format!("\x1b[0G\x1b[2Kmin: {min}, max: {max}, avg: {mean:.2} ({count} samples)")
            }
            Style::Raw => format!("{min} {max} {mean:.2} {count}\n"),
            Style::Csv => format!("{min},{max},{mean:.2},{count}\n"),
            Style::Json | Style::QuotedJson => {
                format!(
                    "{{\"min\": {min}, \"max\": {max}, \"avg\": {mean:.2}, \"count\": {count}}}\n"
                )
            }
        }
    }
}

/// Reads the clock in a loop for `duration`. A long gap between two readings is time for which the
/// kernel or the hypervisor kept the process from running, and no server here can do better.
pub fn intrinsic(duration: Duration) -> Step {
    let started = Instant::now();
    let mut previous = started;
    let mut longest = Duration::ZERO;
    let mut runs = 0u64;
    loop {
        let now = Instant::now();
        let gap = now - previous;
        previous = now;
        runs += 1;
        if gap.as_micros() > longest.as_micros() {
            print(format!(
                "Max latency so far: {} microseconds.\n",
                gap.as_micros()
            ))?;
            // The time that printing took is not a stall.
            previous = Instant::now();
        }
        longest = longest.max(gap);
        if now - started >= duration {
            break;
        }
    }
    let mean_nanos = started.elapsed().as_nanos() as f64 / runs as f64;
    let mean_micros = mean_nanos / 1000.0;
    let ratio = longest.as_nanos() as f64 / mean_nanos;
    print(format!(
        "\n{runs} total runs (avg latency: {mean_micros:.4} microseconds / {mean_nanos:.2} nanoseconds per run).\n\
         Worst run took {ratio:.0}x longer than the average latency.\n"
    ))
}
