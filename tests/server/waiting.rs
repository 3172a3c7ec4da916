//! Clients that wait for keys, or for a pause to end.

use std::process::Command;
use std::sync::Arc;

use crate::support::process::{REDDLE, eventually};
use crate::support::{Client, Link, Process};

/// A new client, once the server has it waiting on `requests`.
pub fn waiter(server: &Process, observer: &mut Client, requests: &str) -> Client {
    let mut client = server.connect();
    let waiting = observer.figure("blocked_clients");
    client.send(format!("{requests}\r\n").as_bytes());
    eventually("it waits", || {
        observer.figure("blocked_clients") == waiting + 1
    });
    client
}

#[test]
fn waiters_are_served_in_order_after_the_whole_transaction_and_then_go_on() {
    let server = Process::reddle(&[]);
    let mut feeder = server.connect();
    let mut first = waiter(&server, &mut feeder, "BLPOP other jobs 0\r\nECHO next");
    let mut second = waiter(&server, &mut feeder, "BLPOP jobs 0");
    let replies = feeder.exchange(
        b"MULTI\r\nRPUSH jobs gone a\r\nLPOP jobs\r\nEXEC\r\nLLEN jobs\r\nRPUSH jobs b\r\n",
        6,
    );
    assert_eq!(replies[3..], [r#"[2, "gone"]"#, "0", "1"]);
    assert_eq!(
        [first.reply(), first.reply(), second.reply()],
        [r#"["jobs", "a"]"#, r#""next""#, r#"["jobs", "b"]"#]
    );
}

#[test]
fn a_waiter_for_several_items_lets_others_pass_until_there_are_enough() {
    let server = Process::reddle(&[]);
    let mut client = server.connect();
    let mut mover = waiter(
        &server,
        &mut client,
        "BLMOVEM l out LEFT RIGHT 0 EXACTLY 3 BULK",
    );
    let mut popper = waiter(&server, &mut client, "BLPOP l 0");
    client.ask("RPUSH l a b");
    assert_eq!(popper.reply(), r#"["l", "a"]"#);
    client.ask("RPUSH l d");
    client.ask("LINSERT l BEFORE d c");
    assert_eq!(mover.reply(), r#"["b", "c", "d"]"#);
}

#[test]
fn a_key_that_arrives_in_any_way_wakes_its_waiter() {
    let server = Process::reddle(&[]);
    let mut feeder = server.connect();
    for requests in [
        "SET jobs text\r\nZADD new 1 a\r\nRENAME new jobs",
        "SELECT 1\r\nZADD jobs 1 a\r\nMOVE jobs 0",
        "ZADD jobs 1 a\r\nCOPY jobs jobs DB 0",
        "SWAPDB 0 1",
    ] {
        let mut client = waiter(&server, &mut feeder, "BZPOPMIN jobs 0");
        feeder.exchange(
            format!("{requests}\r\n").as_bytes(),
            requests.lines().count(),
        );
        assert_eq!(client.reply(), r#"["jobs", "a", "1"]"#, "{requests}");
    }
}

#[test]
fn a_waiter_that_has_gone_takes_nothing() {
    let server = Process::reddle(&[]);
    let mut feeder = server.connect();
    let gone = waiter(&server, &mut feeder, "BLPOP jobs 0");
    // The close and the push come in one turn.
    server.signal(libc::SIGSTOP);
    gone.hang_up();
    feeder.send(b"RPUSH jobs a\r\n");
    server.signal(libc::SIGCONT);
    assert_eq!([feeder.reply(), feeder.ask("LLEN jobs")], ["1", "1"]);
}

#[test]
fn a_waiter_that_may_no_longer_write_takes_nothing() {
    let server = Process::reddle(&[]);
    let mut feeder = server.connect();
    let mut refused = waiter(&server, &mut feeder, "BLPOP jobs 0");
    feeder.exchange(
        b"MULTI\r\nRPUSH jobs a\r\nCONFIG SET min-replicas-to-write 1\r\nEXEC\r\n",
        4,
    );
    assert!(refused.reply().to_string().starts_with("-NOREPLICAS"));
    assert_eq!(feeder.ask("LLEN jobs"), "1");
}

#[test]
fn a_client_that_closes_as_it_asks_to_wait_takes_nothing() {
    let server = Process::reddle(&[]);
    let mut gone = server.connect();
    let mut feeder = server.connect();
    // The poller may report first the socket that it reported last.
    assert_eq!([feeder.ask("PING"), gone.ask("PING")], ["PONG"; 2]);
    // The request, the close and the push all come in one turn.
    server.signal(libc::SIGSTOP);
    gone.send(b"BLPOP jobs 0\r\n");
    gone.hang_up();
    feeder.send(b"RPUSH jobs a\r\n");
    server.signal(libc::SIGCONT);
    assert_eq!(feeder.reply(), "1");
    assert_eq!(feeder.ask("LLEN jobs"), "1");
}

#[test]
fn stream_readers_get_what_came_after_they_asked() {
    let server = Process::reddle(&[]);
    let mut feeder = server.connect();
    feeder.exchange(b"XADD log 1-0 f old\r\nXGROUP CREATE log g $\r\n", 2);
    let mut reader = waiter(&server, &mut feeder, "XREAD BLOCK 0 STREAMS log $");
    let mut members = ["ann", "bob"].map(|name| {
        waiter(
            &server,
            &mut feeder,
            &format!("XREADGROUP GROUP g {name} BLOCK 0 STREAMS log >"),
        )
    });
    feeder.exchange(b"XADD log 2-0 f new\r\nDEL log\r\n", 2);
    assert_eq!(
        [reader.reply(), members[0].reply()],
        [r#"[["log", [["2-0", ["f", "new"]]]]]"#; 2]
    );
    assert!(members[1].reply().to_string().starts_with("-NOGROUP"));
}

#[test]
fn a_wait_ends_by_its_timeout_or_by_another_client() {
    let server = Process::reddle(&[]);
    let mut other = server.connect();
    assert_eq!(other.ask("BLPOP jobs 0.02"), "nil-array");
    for (reason, reply) in [
        ("TIMEOUT", "nil-array"),
        ("ERROR", "-UNBLOCKED client unblocked via CLIENT UNBLOCK"),
    ] {
        let mut client = waiter(&server, &mut other, "CLIENT ID\r\nBLPOP jobs 0");
        assert_eq!(
            other.ask(&format!("CLIENT UNBLOCK {} {reason}", client.reply())),
            "1"
        );
        assert_eq!(client.reply(), reply);
    }
}

#[test]
fn a_pause_holds_writes_and_lets_reads_by() {
    let server = Process::reddle(&[]);
    let mut admin = server.connect();
    admin.ask("CLIENT PAUSE 600000 WRITE");
    let mut writer = waiter(&server, &mut admin, "INCR n\r\nINCR n");
    assert_eq!(
        [admin.ask("GET n"), admin.ask("CLIENT UNPAUSE")],
        ["nil", "OK"]
    );
    assert_eq!([writer.reply(), writer.reply()], ["1", "2"]);
}

#[test]
fn what_waiters_take_and_transactions_do_is_logged() {
    let flags = ["--appendonly", "yes"];
    let mut server = Process::reddle(&flags);
    let mut feeder = server.connect();
    let mut mover = waiter(&server, &mut feeder, "BLMOVE jobs active LEFT LEFT 0");
    let mut taker = waiter(&server, &mut feeder, "BLPOP active 0");
    feeder.exchange(
        b"MULTI\r\nRPUSH jobs a b\r\nBGREWRITEAOF\r\nINCR n\r\nEXEC\r\n",
        5,
    );
    assert_eq!(
        [mover.reply(), taker.reply()],
        [r#""a""#, r#"["active", "a"]"#]
    );
    server.signal(libc::SIGKILL);
    server.exit_status();
    let server = Process::launch(|| Command::new(REDDLE), &flags, Arc::clone(&server.folder));
    assert_eq!(
        server
            .connect()
            .exchange(b"LRANGE jobs 0 -1\r\nEXISTS active\r\nGET n\r\n", 3),
        [r#"["b"]"#, "0", r#""1""#]
    );
}

#[test]
fn a_skipped_reply_stays_skipped_however_its_request_waits() {
    let server = Process::reddle(&[]);
    let mut other = server.connect();
    let mut client = waiter(
        &server,
        &mut other,
        "CLIENT REPLY SKIP\r\nBLPOP jobs 0\r\nECHO served",
    );
    other.ask("RPUSH jobs a");
    assert_eq!(client.reply(), r#""served""#);
    assert_eq!(
        client.exchange(b"CLIENT REPLY SKIP\r\nBLPOP jobs 0.01\r\nECHO late\r\n", 1),
        [r#""late""#]
    );
    other.ask("CLIENT PAUSE 600000 WRITE");
    let mut client = waiter(&server, &mut other, "CLIENT REPLY SKIP\r\nINCR n\r\nINCR n");
    other.ask("CLIENT UNPAUSE");
    assert_eq!(client.reply(), "2");
}

#[test]
fn a_choice_to_cache_covers_a_read_that_waits_and_no_more() {
    let server = Process::reddle(&[]);
    let mut feeder = server.connect();
    let requests =
        "HELLO 3\r\nCLIENT TRACKING ON OPTIN\r\nCLIENT CACHING YES\r\nXREAD BLOCK 0 STREAMS log $";
    let mut reader = waiter(&server, &mut feeder, requests);
    feeder.ask("XADD log 1-0 f v");
    // Three replies, the invalidation of the empty read, and the entry.
    reader.exchange(b"", 5);
    assert_eq!(reader.ask("GET other"), "nil");
    feeder.exchange(b"SET other 1\r\nXADD log 2-0 f v\r\n", 2);
    assert_eq!(reader.ask("PING"), r#">["invalidate", ["log"]]"#);
}
