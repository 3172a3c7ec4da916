//! What a client is sent without asking: Pub/Sub, keyspace events and invalidations.

use crate::support::process::eventually;
use crate::support::{Client, Link, Process};

fn prepared(server: &Process, requests: &[&str]) -> Client {
    let mut client = server.connect();
    requests
        .iter()
        .for_each(|request| assert!(!client.ask(request).is_error(), "{request}"));
    client
}

#[test]
fn a_message_reaches_each_subscription_in_its_own_protocol() {
    let server = Process::reddle(&[]);
    let mut old = prepared(&server, &["SUBSCRIBE news"]);
    let mut new = prepared(&server, &["HELLO 3", "PSUBSCRIBE n*"]);
    assert_eq!(
        new.exchange(b"PUBLISH news hi\r\n", 2),
        ["2", r#">["pmessage", "n*", "news", "hi"]"#]
    );
    assert_eq!(old.reply(), r#"["message", "news", "hi"]"#);
    let long = "x".repeat(100_000);
    assert_eq!(server.connect().call(&["PUBLISH", "news", &long]), "2");
    assert!(old.reply().items()[2].text() == long && new.reply().items()[3].text() == long);
}

#[test]
fn a_subscriber_that_does_not_read_is_dropped() {
    let server = Process::reddle(&["--client-output-buffer-limit", "pubsub 1mb 0 0"]);
    let _slow = prepared(&server, &["SUBSCRIBE news"]);
    let mut publisher = server.connect();
    let message = "x".repeat(500_000);
    assert!((0..200).any(|_| publisher.call(&["PUBLISH", "news", &message]) == "0"));
    assert_eq!(
        publisher.figure("client_output_buffer_limit_disconnections"),
        1
    );
}

#[test]
fn keyspace_events_come_in_order_and_expiry_needs_no_touch() {
    let server = Process::reddle(&["--notify-keyspace-events", "KAn"]);
    let mut listener = prepared(&server, &["SUBSCRIBE __keyspace@0__:k"]);
    prepared(
        &server,
        &["RPUSH k a", "LPOP k", "HSETEX k PX 10 FIELDS 1 f v"],
    );
    let events = [
        "new", "rpush", "lpop", "del", "new", "hset", "hexpire", "hexpired", "del",
    ];
    assert_eq!(events.map(|_| listener.reply().items()[2].text()), events);
}

#[test]
fn a_key_that_was_read_is_invalidated_once() {
    let server = Process::reddle(&[]);
    let mut reader = prepared(&server, &["HELLO 3", "CLIENT TRACKING ON", "MGET a b"]);
    prepared(&server, &["SET a 1", "SET a 2", "SET unread 1", "FLUSHALL"]);
    assert_eq!(
        [reader.reply(), reader.reply()],
        [r#">["invalidate", ["a"]]"#, r#">["invalidate", nil]"#]
    );
    assert_eq!(reader.ask("PING"), "PONG");
}

#[test]
fn broadcasts_go_to_the_redirection_and_can_leave_out_ones_own_writes() {
    let server = Process::reddle(&[]);
    let mut listener = server.connect();
    let id = listener.ask("CLIENT ID");
    listener.ask("SUBSCRIBE __redis__:invalidate");
    let mut owner = prepared(
        &server,
        &[
            &format!("CLIENT TRACKING ON REDIRECT {id} BCAST PREFIX user: NOLOOP"),
            "SET user:own 1",
        ],
    );
    prepared(&server, &["MSET user:1 a other b user:2 c"]);
    assert_eq!(
        listener.reply(),
        r#"["message", "__redis__:invalidate", ["user:1", "user:2"]]"#
    );
    drop(listener);
    eventually("it is known to be broken", || {
        prepared(&server, &["INCR user:3"]);
        owner
            .ask("CLIENT TRACKINGINFO")
            .to_string()
            .contains("broken_redirect")
    });
}

#[test]
fn the_table_of_tracked_keys_is_bounded() {
    let server = Process::reddle(&["--tracking-table-max-keys", "2"]);
    let mut reader = prepared(&server, &["HELLO 3", "CLIENT TRACKING ON"]);
    assert!(
        reader.exchange(b"MGET a b c\r\n", 2)[1]
            .to_string()
            .starts_with(r#">["invalidate", "#)
    );
    assert_eq!(reader.figure("tracking_total_keys"), 2);
}

#[test]
fn readers_that_have_gone_do_not_pile_up_on_a_key() {
    let server = Process::reddle(&[]);
    let mut stayer = prepared(&server, &["HELLO 3", "CLIENT TRACKING ON", "GET k"]);
    for _ in 0..50 {
        prepared(&server, &["CLIENT TRACKING ON", "GET k", "QUIT"]).read_until_closed();
    }
    assert!(stayer.figure("tracking_total_items") <= 4);
    prepared(&server, &["SET k 1"]);
    assert_eq!(stayer.ask("PING"), r#">["invalidate", ["k"]]"#);
}

#[test]
fn the_last_push_of_the_last_subscriber_comes_before_its_next_reply() {
    let server = Process::reddle(&[]);
    let mut client = prepared(&server, &["HELLO 3", "SUBSCRIBE news"]);
    let replies = client.exchange(b"CLIENT REPLY OFF\r\nUNSUBSCRIBE\r\nCLIENT REPLY ON\r\n", 2);
    assert_eq!(replies, [r#">["unsubscribe", "news", 0]"#, "OK"]);
}
