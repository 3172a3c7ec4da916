use crate::support::process::eventually;
use crate::support::{Link, Process};

#[test]
fn a_monitor_sees_what_runs_in_order_and_on_one_line_each() {
    let server = Process::reddle(&[]);
    let mut monitor = server.connect();
    let mut client = server.connect();
    assert_eq!(monitor.ask("MONITOR"), "OK");
    for request in [
        "SELECT 3",
        "CONFIG GET hz",
        "MULTI",
        r#"SET k "a\r\n+b""#,
        "EXEC",
        "BLPOP l 0.01",
        "GET",
    ] {
        client.ask(request);
    }
    client.ask("PING");
    let address = client.socket.local_addr().unwrap();
    let expected = [
        (0, r#""SELECT" "3""#),
        (3, r#""MULTI""#),
        (3, r#""SET" "k" "a\r\n+b""#),
        (3, r#""EXEC""#),
        (3, r#""BLPOP" "l" "0.01""#),
        (3, r#""PING""#),
    ];
    for (db, words) in expected {
        assert_eq!(
            monitor.reply().text().split_once(' ').unwrap().1,
            format!("[{db} {address}] {words}")
        );
    }
    assert!(monitor.ask("GET k").is_error());
    assert_eq!(monitor.ask("RESET"), "RESET");
    client.ask("PING");
    assert_eq!(monitor.ask("ECHO alone"), r#""alone""#);
}

#[test]
fn no_secret_reaches_the_log_the_slow_log_or_a_monitor() {
    let server = Process::reddle(&["--slowlog-log-slower-than", "0", "--loglevel", "debug"]);
    let mut monitor = server.connect();
    let mut client = server.connect();
    monitor.ask("MONITOR");
    let requests = [
        "AUTH hunter2",
        "AUTH a b hunter2",
        "HELLO 2 SETNAME auth AUTH user hunter2",
        "HELLO 2 AUTH hunter2",
        "ACL SETUSER u >hunter2",
        "ACL DRYRUN u AUTH hunter2",
        "COMMAND GETKEYS MIGRATE 127.0.0.1 0 k 0 0 AUTH hunter2",
        "MIGRATE 127.0.0.1 0 missing 0 0 AUTH2 user hunter2",
        "CONFIG SET primaryauth hunter2 hz",
        "CONFIG SET tls-key-file-pass hunter2 requirepass hunter2",
    ];
    requests.iter().for_each(|request| _ = client.ask(request));
    client.ask("ECHO last");
    let slow = client.ask("SLOWLOG GET -1");
    assert!(slow.items().len() > requests.len());
    let mut shown = slow.to_string() + &server.log() + &client.ask("ACL LOG").to_string();
    while !shown.ends_with(r#""last""#) {
        shown += &monitor.reply().text();
    }
    assert!(!shown.contains("hunter2"), "{shown}");
}

#[test]
fn memory_reports_add_up() {
    // The allocator's figures are of the whole process, so the server needs one of its own.
    let server = Process::reddle(&[]);
    let mut client = server.connect();
    let before = client.figure("used_memory");
    client.ask("SETRANGE big 50000000 x");
    assert!((50_000_000..60_000_000).contains(&(client.figure("used_memory") - before)));
    assert_eq!(
        client.ask("MEMORY DOCTOR"),
        r#""No memory is being wasted to speak of.\n""#
    );
    let stats = client.ask("MEMORY STATS");
    let figure = |name: &str| {
        stats
            .items()
            .chunks(2)
            .find(|pair| pair[0].text() == name)
            .unwrap()[1]
            .integer()
    };
    assert_eq!(
        figure("overhead.total") + figure("dataset.bytes"),
        figure("total.allocated")
    );
    assert_eq!(figure("keys.count"), 1);
    client.ask("FLUSHALL ASYNC");
    eventually("the helper's freeing counts", || {
        client.figure("used_memory") < before + 1_000_000
    });
    assert!(client.ask("MEMORY DOCTOR").text().contains("at the peak"));
    assert!(
        client
            .ask("MEMORY MALLOC-STATS")
            .text()
            .contains("jemalloc statistics")
    );
}
