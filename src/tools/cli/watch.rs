//! The modes that ask one thing over and over: `--scan`, `--stat` and `--latency`.

use std::os::unix::ffi::OsStrExt;
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::Cli;
use super::client::{Client, Failure, Step, print};
use super::format::{Style, printable};
use crate::resp::Value;
use crate::text::{human_bytes, quote};
use crate::tools::print_error;

const STAT_HEADING: &str = "\
------- data ------ --------------------- load -------------------- - child -
keys       mem      clients blocked requests            connections          \n";
const LINES_PER_HEADING: u64 = 20;
const BETWEEN_PINGS: Duration = Duration::from_millis(10);

pub fn scan(client: &mut Client, cli: &Cli) -> Step {
    let mut cursor = b"0".to_vec();
    let count = cli.count.to_string();
    let pattern = cli
        .pattern
        .as_ref()
        .map_or(&b"*"[..], |pattern| pattern.as_bytes());
    loop {
        let reply = client.ask(&[
            b"SCAN",
            &*cursor,
            b"MATCH",
            pattern,
            b"COUNT",
            count.as_bytes(),
        ])?;
        let [Value::Bulk(next), keys] = reply.items() else {
            return Err(Failure::Refused(format!(
                "SCAN error: {}",
                printable(reply.bytes())
            )));
        };
        let lines = keys.items().iter().map(|key| match client.style() {
            Style::Formatted => (quote(key.bytes()) + "\n").into(),
            _ => [key.bytes(), b"\n"].concat(),
        });
        print(lines.collect::<Vec<Vec<u8>>>().concat())?;
        if next == b"0" {
            return Ok(());
        }
        cursor.clone_from(next);
        sleep(cli.interval);
    }
}

/// Sends a command, and reconnects every second until it is answered. Returns the reply and the
/// round-trip time.
fn ask_until_answered(client: &mut Client, command: &str) -> Step<(Value, Duration)> {
    loop {
        let connected = client.connection().map(drop);
        let started = Instant::now();
        match connected.and_then(|()| client.ask(&[command])) {
            Err(failure @ (Failure::Lost(_) | Failure::Unreachable(..))) => {
                print_error(format_args!("{failure}. Reconnecting..."))
            }
            other => return other.map(|reply| (reply, started.elapsed())),
        }
        sleep(Duration::from_secs(1));
    }
}

pub fn stat(client: &mut Client, cli: &Cli) -> Step {
    client.connection()?;
    let mut earlier_requests = None;
    for line in 0.. {
        let (reply, _) = ask_until_answered(client, "INFO")?;
        if reply.is_error() {
            return Err(Failure::Refused(format!(
                "ERROR: {}",
                printable(reply.bytes())
            )));
        }
        if line % LINES_PER_HEADING == 0 {
            print(STAT_HEADING)?;
        }
        print(stat_line(
            &String::from_utf8_lossy(reply.bytes()),
            &mut earlier_requests,
        ))?;
        sleep(cli.interval_or(1));
    }
    Ok(())
}

fn stat_line(info: &str, earlier_requests: &mut Option<u64>) -> String {
    let fields = || info.lines().filter_map(|line| line.split_once(':'));
    let figure = |wanted| {
        fields()
            .find(|(name, _)| *name == wanted)
            .and_then(|(_, value)| value.parse().ok())
            .unwrap_or(0u64)
    };
    let keys = fields()
        .filter_map(|(_, value)| value.strip_prefix("keys=")?.split(',').next()?.parse().ok())
        .fold(0, u64::saturating_add);
    let total = figure("total_commands_processed");
    let earlier = earlier_requests.replace(total).unwrap_or(total);
    let requests = format!("{total} (+{})", total.saturating_sub(earlier));
    let child = match [
        "loading",
        "rdb_bgsave_in_progress",
        "aof_rewrite_in_progress",
    ]
    .map(figure)
    {
        [1, _, _] => "LOAD",
        [_, 1, 1] => "SAVE+AOF",
        [_, 1, _] => "SAVE",
        [_, _, 1] => "AOF",
        _ => "",
    };
    let memory = human_bytes(figure("used_memory"));
    let [clients, blocked, connections] = [
        "connected_clients",
        "blocked_clients",
        "total_connections_received",
    ]
    .map(figure);
    format!(
        "{keys:<11}{memory:<8} {clients:<8}{blocked:<8}{requests:<19} {connections:<12}{child}\n"
    )
}

pub fn latency(client: &mut Client, cli: &Cli) -> Step {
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
