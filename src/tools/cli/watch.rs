//! `--stat`, and asking one thing over and over, across the server's restarts.

use std::thread::sleep;
use std::time::{Duration, Instant};

use super::Cli;
use super::client::{Client, Failure, Step, print};
use super::format::printable;
use crate::resp::Value;
use crate::text::human_bytes;
use crate::tools::print_error;

const STAT_HEADING: &str = "\
------- data ------ --------------------- load -------------------- - child -
keys       mem      clients blocked requests            connections          \n";
const LINES_PER_HEADING: u64 = 20;

/// Sends a command, and reconnects every second until it is answered. Returns the reply and the
/// round-trip time.
pub fn ask_until_answered(client: &mut Client, command: &str) -> Step<(Value, Duration)> {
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
