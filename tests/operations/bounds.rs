//! No step does work in proportion to data that its command was not asked about.

use reddle::internals::Rig;

use crate::support::{Link, Process, Value};

#[test]
fn a_scan_stops_in_a_run_of_empty_buckets() {
    let mut rig = Rig::new(&["--enable-debug-command", "yes"]);
    rig.ask("DEBUG POPULATE 20000");
    let page = rig.ask("SCAN 0 COUNT 10000");
    let keys: Vec<_> = page.items()[1].items().iter().map(Value::text).collect();
    rig.ask(&format!("DEL {}", keys.join(" ")));

    let mut cursor = "0".to_owned();
    let mut sizes = Vec::new();
    while sizes.is_empty() || cursor != "0" {
        let page = rig.ask(&format!("SCAN {cursor}"));
        cursor = page.items()[0].text();
        sizes.push(page.items()[1].items().len());
    }
    assert_eq!(sizes[..5], [0; 5]);
    assert_eq!(sizes.iter().sum::<usize>(), 20_000 - keys.len());
}

#[test]
fn a_lowered_tracking_limit_is_reached_without_further_requests() {
    let server = Process::reddle(&[]);
    let mut client = server.connect();
    client.ask("CLIENT TRACKING ON");
    let keys: String = (0..5000).map(|n| format!(" k{n}")).collect();
    client.ask(&format!("MGET{keys}"));
    client.send(b"CONFIG SET tracking-table-max-keys 10\r\nINFO stats\r\n");
    client.reply();
    assert!(client.reply().text().contains("tracking_total_keys:4"));
    client.send(b"BLPOP none 0.2\r\n");
    client.reply();
    assert_eq!(client.figure("tracking_total_keys"), 10);
}

#[test]
fn a_leaving_clients_subscriptions_and_watches_all_end_without_further_requests() {
    const NAMES: usize = 3000;
    let server = Process::reddle(&[]);
    let names: String = (0..NAMES).map(|n| format!(" n{n}.")).collect();
    let mut leaver = server.connect();
    leaver.ask("HELLO 3");
    leaver.ask(&format!("WATCH{names}"));
    leaver.ask(&format!(
        "CLIENT TRACKING ON BCAST{}",
        names.replace(' ', " PREFIX ")
    ));
    for command in ["SUBSCRIBE", "PSUBSCRIBE"] {
        leaver.exchange(format!("{command}{names}\r\n").as_bytes(), NAMES);
    }
    let mut client = server.connect();
    let held = [
        "total_watched_keys",
        "tracking_total_prefixes",
        "pubsub_channels",
        "pubsub_patterns",
    ];
    assert_eq!(held.map(|name| client.figure(name)), [NAMES as u64; 4]);
    leaver.hang_up();
    client.ask("PUBLISH n2999. late");
    client.ask("BLPOP none 0.5");
    assert_eq!(held.map(|name| client.figure(name)), [0; 4]);
    assert_eq!(client.figure("connected_clients"), 1);
}
