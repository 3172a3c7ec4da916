//! What other clients see while DEBUG loads the data again.

use super::waiting::waiter;
use crate::support::process::eventually;
use crate::support::{Client, Link, Process};

/// A server whose loads let clients in many times.
fn slow_loader(log: &str) -> (Process, Client) {
    let server = Process::reddle(&[
        "--enable-debug-command",
        "yes",
        "--loading-process-events-interval-bytes",
        "1024",
        "--key-load-delay",
        "500",
        "--appendonly",
        log,
    ]);
    let client = server.connect();
    (server, client)
}

fn fill(client: &mut Client) {
    let requests: String = (0..600)
        .map(|nth| format!("SET key:{nth} {nth:0>100}\r\n"))
        .collect();
    client.exchange(requests.as_bytes(), 600);
}

/// Sends `requests`, and has `other` ask until they have set the key `done`. Says whether it met a load.
fn probe_during(loader: &mut Client, requests: &str, other: &mut Client) -> bool {
    loader.send(format!("{requests}\r\nSET done 1\r\n").as_bytes());
    let mut was_refused = false;
    eventually("it has loaded", || {
        // The first of these runs even during a load.
        let reply = other.exchange(b"CLIENT ID\r\nEXISTS done\r\n", 2).remove(1);
        was_refused |= reply.is_error();
        reply == "1"
    });
    was_refused
}

#[test]
fn a_waiter_takes_nothing_from_a_log_that_is_being_replayed() {
    let (server, mut loader) = slow_loader("yes");
    loader.ask("RPUSH jobs finished");
    fill(&mut loader);
    loader.ask("LPOP jobs");
    let mut worker = waiter(&server, &mut loader, "BLPOP jobs 0");
    probe_during(&mut loader, "DEBUG LOADAOF", &mut server.connect());
    server.connect().ask("RPUSH jobs fresh");
    assert_eq!(worker.reply(), r#"["jobs", "fresh"]"#);
}

#[test]
fn a_load_within_a_transaction_lets_nobody_in() {
    let (server, mut loader) = slow_loader("no");
    fill(&mut loader);
    assert!(!probe_during(
        &mut loader,
        "MULTI\r\nDEBUG RELOAD\r\nEXEC",
        &mut server.connect()
    ));
}

#[test]
fn a_reload_reaches_watchers_waiters_and_caches() {
    let (server, mut loader) = slow_loader("no");
    loader.exchange(b"RPUSH jobs a\r\nSAVE\r\nDEL jobs\r\nSET unsaved 1\r\n", 4);
    let mut worker = waiter(&server, &mut loader, "BLPOP jobs 0");
    let mut watcher = server.connect();
    let mut cache = server.connect();
    watcher.ask("WATCH unsaved");
    cache.exchange(b"HELLO 3\r\nCLIENT TRACKING ON\r\nGET unsaved\r\n", 3);
    loader.ask("DEBUG RELOAD NOSAVE");
    assert_eq!(watcher.exchange(b"MULTI\r\nEXEC\r\n", 2)[1], "nil-array");
    assert_eq!(cache.ask("PING"), r#">["invalidate", nil]"#);
    assert_eq!(worker.reply(), r#"["jobs", "a"]"#);
}

#[test]
fn input_that_comes_during_a_reload_that_was_paused_is_run() {
    let (server, mut loader) = slow_loader("no");
    fill(&mut loader);
    loader.exchange(b"CLIENT PAUSE 20\r\nDEBUG RELOAD\r\n", 1);
    eventually("it has begun", || server.path("dump.rdb").exists());
    assert_eq!(loader.exchange(b"PING\r\n", 2), ["OK", "PONG"]);
}

#[test]
fn a_key_that_expires_across_a_reload_is_deleted_in_the_log_too() {
    let (_server, mut client) = slow_loader("yes");
    client.exchange(
        b"DEBUG SET-ACTIVE-EXPIRE 0\r\nSET k text PX 1\r\nDEBUG SLEEP 0.01\r\n",
        3,
    );
    let replies = client.exchange(
        b"DEBUG RELOAD\r\nRPUSH k a\r\nDEBUG LOADAOF\r\nLLEN k\r\n",
        4,
    );
    assert_eq!(replies, ["OK", "1", "OK", "1"]);
}

#[test]
fn the_folder_cannot_change_during_a_load() {
    let flags = [
        "--enable-debug-command yes",
        "--loading-process-events-interval-bytes 1024",
    ];
    let server = Process::reddle(&flags);
    let mut loader = server.connect();
    let mut other = server.connect();
    loader.exchange(
        b"DEBUG POPULATE 60000\r\nSAVE\r\nCONFIG SET key-load-delay 1000\r\n",
        3,
    );
    loader.send(b"DEBUG RELOAD NOSAVE\r\n");
    eventually("it is loading", || other.figure("loading") == 1);
    assert_eq!(other.ask("CONFIG SET hz 20"), "OK");
    assert_eq!(
        other.ask("CONFIG SET dir ."),
        "-LOADING Redis is loading the dataset in memory"
    );
}

#[test]
fn a_library_that_is_loaded_already_is_a_duplicate_unless_merging() {
    let server = Process::reddle(&["--enable-debug-command", "yes"]);
    let mut client = server.connect();
    client.call(&[
        "FUNCTION",
        "LOAD",
        "#!lua name=l\nredis.register_function('f', function() return 7 end)",
    ]);
    assert!(
        client
            .ask("DEBUG RELOAD NOFLUSH")
            .to_string()
            .contains("Duplicate library")
    );
    assert_eq!(
        [
            client.ask("DEBUG RELOAD NOFLUSH MERGE"),
            client.ask("FCALL f 0")
        ],
        ["OK", "7"]
    );
}

#[test]
fn a_user_who_is_deleted_during_their_own_load_can_do_no_more() {
    let (server, mut loader) = slow_loader("no");
    fill(&mut loader);
    loader.exchange(
        b"ACL SETUSER u on nopass ~* +@all\r\nAUTH u any\r\nCONFIG SET key-load-delay 50000\r\n",
        3,
    );
    loader.send(b"DEBUG RELOAD\r\nSET after 1\r\n");
    let mut admin = server.connect();
    eventually("it is loading", || admin.figure("loading") == 1);
    assert_eq!(
        admin.exchange(b"ACL DELUSER u\r\nCONFIG SET key-load-delay 0\r\n", 2),
        ["1", "OK"]
    );
    assert_eq!(loader.read_until_closed(), "+OK\r\n");
    assert_eq!(admin.ask("EXISTS after"), "0");
}
