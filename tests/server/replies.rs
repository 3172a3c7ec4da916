//! Replies whose size no stored data bounds.

use super::waiting::waiter;
use crate::support::{Link, Process};

/// What makes a collection, and what draws from it nearly without end.
const ENDLESS_DRAWS: [(&str, &str); 3] = [
    ("SADD set a", "SRANDMEMBER set -9999999999"),
    ("HSET hash a 1", "HRANDFIELD hash -9999999999 WITHVALUES"),
    ("ZADD zset 1 a", "ZRANDMEMBER zset -9999999999"),
];

const TOO_LONG: &str = "-ERR reply exceeds maximum allowed size (proto-max-bulk-len)";

#[test]
fn an_endless_draw_is_refused_before_any_of_it_is_written() {
    let server = Process::reddle(&[]);
    let mut client = server.connect();
    for (fill, draw) in ENDLESS_DRAWS {
        assert_eq!(client.ask(fill), "1");
        assert_eq!(client.ask(draw), TOO_LONG);
    }
    let info = client.info();
    let micros = info["cmdstat_srandmember"]
        .split(',')
        .find_map(|part| part.strip_prefix("usec="));
    assert!(micros.unwrap().parse::<u64>().unwrap() < 500_000);
}

#[test]
fn a_draw_of_long_members_is_refused_once_it_outgrows_the_limit() {
    let server = Process::reddle(&["--proto-max-bulk-len", "1mb"]);
    let mut client = server.connect();
    client.call(&["SADD", "set", &"x".repeat(1000)]);
    assert_eq!(client.ask("SRANDMEMBER set -2000"), TOO_LONG);
    assert_eq!(client.ask("SRANDMEMBER set -1000").items().len(), 1000);
}

#[test]
fn under_a_hard_output_limit_an_endless_draw_drops_only_its_client() {
    let server = Process::reddle(&["--client-output-buffer-limit", "normal 1mb 0 0"]);
    let mut observer = server.connect();
    for (fill, draw) in ENDLESS_DRAWS {
        assert_eq!(observer.ask(fill), "1");
        let mut client = server.connect();
        client.send(format!("{draw}\r\n").as_bytes());
        assert_eq!(client.read_until_closed(), "");
    }
    assert_eq!(
        observer.figure("client_output_buffer_limit_disconnections"),
        3
    );
}

#[test]
fn a_hard_output_limit_cuts_short_no_reply_that_is_read() {
    let server = Process::reddle(&["--client-output-buffer-limit", "normal 100kb 0 0"]);
    let mut client = server.connect();
    client.ask("SADD set a");
    assert_eq!(
        client.call(&[
            "EVAL",
            "return #redis.call('srandmember', 'set', -20000)",
            "0"
        ]),
        "20000"
    );
    client.exchange(b"HELLO 3\r\nSUBSCRIBE news\r\n", 2);
    assert_eq!(client.ask("SRANDMEMBER set -20000").items().len(), 20000);
}

#[test]
fn a_hard_output_limit_bounds_the_memory_of_one_request() {
    let server = Process::reddle(&["--client-output-buffer-limit", "normal 1mb 0 0"]);
    let mut observer = server.connect();
    observer.call(&["HSET", "hash", "f", &"v".repeat(500_000)]);
    let transaction = format!(
        "MULTI\r\n{}INCR ran\r\nEXEC\r\n",
        "HGETALL hash\r\n".repeat(400)
    );
    for request in [format!("HMGET hash{}\r\n", " f".repeat(400)), transaction] {
        let mut client = server.connect();
        client.send(request.as_bytes());
        assert!(!client.read_until_closed().contains("vvv"));
    }
    assert_eq!(observer.ask("EXISTS ran"), "1");
    let mut reader = waiter(
        &server,
        &mut observer,
        &format!(
            "XREAD BLOCK 0 STREAMS{}{}",
            " s".repeat(400),
            " $".repeat(400)
        ),
    );
    observer.call(&["XADD", "s", "*", "f", &"v".repeat(500_000)]);
    assert_eq!(reader.read_until_closed(), "");
    #[cfg(target_os = "linux")]
    {
        let peak_kb = server.peak_bytes() >> 10;
        assert!(peak_kb < 100_000, "{peak_kb}");
    }
}
