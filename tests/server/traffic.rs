//! Requests and replies of every size and shape.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

use redis::Commands;

use crate::support::process::eventually;
use crate::support::{Link, Process, encode};

#[test]
fn a_client_library_works_in_both_protocols() -> redis::RedisResult<()> {
    let server = Process::reddle(&["--requirepass", "sesame"]);
    for protocol in ["resp2", "resp3"] {
        let url = format!(
            "redis://:sesame@127.0.0.1:{}/3?protocol={protocol}",
            server.port
        );
        let mut connection = redis::Client::open(url)?.get_connection()?;
        let (count, value): (i64, Vec<u8>) = redis::pipe()
            .set(protocol, 41)
            .ignore()
            .incr(protocol, 1)
            .set_ex("raw", b"\0\xff", 100)
            .ignore()
            .get("raw")
            .query(&mut connection)?;
        assert_eq!((count, &value[..]), (42, &b"\0\xff"[..]));
        assert_eq!(connection.get::<_, Option<String>>("missing")?, None);
    }
    Ok(())
}

#[test]
fn a_request_may_arrive_a_byte_at_a_time() {
    let server = Process::reddle(&[]);
    let mut client = server.connect();
    for byte in [&encode(&["SET", "a", "x\r\ny"])[..], b"GET 'a'\r\n"].concat() {
        client.send(&[byte]);
        client.wait(Duration::from_millis(1));
    }
    assert_eq!([client.reply(), client.reply()], ["OK", r#""x\r\ny""#]);
}

#[test]
fn a_pipeline_far_past_the_socket_buffers_is_sent_before_any_reply_is_read() {
    let server = Process::reddle(&[]);
    let requests: Vec<_> = (0..40_000)
        .map(|number| encode(&["ECHO", &format!("{number:01000}")]))
        .collect();
    let replies = server.connect().exchange(&requests.concat(), 40_000);
    assert!(
        replies
            .iter()
            .enumerate()
            .all(|(number, reply)| reply.text().parse() == Ok(number))
    );
}

#[test]
fn long_values_come_back_whole_and_as_they_were_when_read() {
    let server = Process::reddle(&[]);
    let mut client = server.connect();
    for len in [16_383, 16_384, 70_000, 1 << 20, 20 << 20] {
        let value: Vec<u8> = (0..len).map(|at| (at % 251) as u8).collect();
        let set = encode(&[b"SET", b"long".as_slice(), &value, b"EX", b"100"]);
        let replies = client.exchange(
            &[&set[..], b"GET long\r\nSETRANGE long 1 !\r\nGET long\r\n"].concat(),
            4,
        );
        assert!(replies[1].bytes() == value, "{len} bytes");
        assert!(
            replies[3].bytes() == [&value[..1], b"!", &value[2..]].concat(),
            "{len} bytes"
        );
    }
}

#[test]
fn a_reply_may_share_more_values_than_one_write_takes() {
    let server = Process::reddle(&[]);
    let mut client = server.connect();
    client.call(&["SET", "MGET", &"v".repeat(16_384)]);
    let reply = client.call(&["MGET"; 501]);
    assert_eq!(
        reply
            .items()
            .iter()
            .filter(|value| value.bytes().len() == 16_384)
            .count(),
        500
    );
}

#[test]
fn a_request_may_have_very_many_words() {
    let server = Process::reddle(&[]);
    let words: Vec<_> = ["MSET".into()]
        .into_iter()
        .chain((0..200_000).map(|number| number.to_string()))
        .collect();
    let mut client = server.connect();
    assert_eq!(client.call(&words), "OK");
    assert_eq!(client.ask("DBSIZE"), "100000");
}

#[test]
fn a_client_that_has_stopped_sending_still_gets_its_replies() {
    let server = Process::reddle(&[]);
    let mut client = server.connect();
    client.send(b"PING\r\nECHO a\r\nECHO unfinished");
    client.socket.shutdown(Shutdown::Write).unwrap();
    assert_eq!(client.read_until_closed(), "+PONG\r\n$1\r\na\r\n");
}

#[test]
fn quit_answers_and_runs_nothing_after_it() {
    let server = Process::reddle(&[]);
    let mut client = server.connect();
    client.send(b"QUIT\r\nSET a 1\r\n");
    assert_eq!(client.read_until_closed(), "+OK\r\n");
    assert_eq!(server.connect().ask("EXISTS a"), "0");
}

#[test]
fn replies_can_be_turned_off_or_skipped() {
    let server = Process::reddle(&[]);
    let mut client = server.connect();
    client.send(b"CLIENT REPLY OFF\r\nINCR n\r\nNOPE\r\nCLIENT REPLY ON\r\nCLIENT REPLY SKIP\r\nINCR n\r\nINCR n\r\nQUIT\r\n");
    assert_eq!(client.read_until_closed(), "+OK\r\n:3\r\n+OK\r\n");
}

#[test]
fn a_client_can_be_killed_by_another_or_by_itself() {
    let server = Process::reddle(&[]);
    let mut killer = server.connect();
    let mut victim = server.connect();
    assert_eq!(
        killer.ask(&format!("CLIENT KILL ID {}", victim.ask("CLIENT ID"))),
        "1"
    );
    assert_eq!(victim.read_until_closed(), "");
    assert_eq!(killer.ask("CLIENT KILL TYPE normal SKIPME no"), "1");
    assert_eq!(killer.read_until_closed(), "");
}

#[test]
fn a_client_is_served_while_another_floods() {
    let server = Process::reddle(&[]);
    let mut flooder = server.connect();
    let mut other = server.connect();
    let stop = std::sync::atomic::AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            flooder.send(b"CLIENT REPLY OFF\r\n");
            let flood = b"INCR flood\r\n".repeat(10_000);
            let mut rounds = 0..2000;
            while !stop.load(std::sync::atomic::Ordering::Relaxed) {
                rounds.next().expect("the other client was starved");
                flooder.send(&flood);
            }
        });
        eventually("the flood has begun", || other.ask("EXISTS flood") == "1");
        assert!((0..10).all(|_| other.ask("PING") == "PONG"));
        stop.store(true, std::sync::atomic::Ordering::Relaxed);
    });
}

#[test]
fn keys_expire_untouched_and_a_background_flush_frees_the_rest() {
    let server = Process::reddle(&["--enable-debug-command", "yes"]);
    let mut client = server.connect();
    client.ask("DEBUG POPULATE 5000");
    let requests: Vec<_> = (0..2000)
        .flat_map(|number| encode(&["PEXPIRE", &format!("key:{number}"), "20"]))
        .collect();
    client.exchange(&requests, 2000);
    eventually("the keys have expired", || client.ask("DBSIZE") == "3000");
    assert_eq!(
        [client.ask("FLUSHALL ASYNC"), client.ask("DBSIZE")],
        ["OK", "0"]
    );
    eventually("the helper has freed them", || {
        client.figure("lazyfreed_objects") == 3000
    });
}

#[test]
fn a_flush_is_answered_once_the_helper_has_freed_it_even_to_a_client_that_has_hung_up() {
    let server = Process::reddle(&["--enable-debug-command", "yes"]);
    let mut client = server.connect();
    client.ask("DEBUG POPULATE 50000");
    assert_eq!(client.ask("FLUSHALL"), "OK");
    assert_eq!(
        [
            client.figure("lazyfree_pending_objects"),
            client.figure("lazyfreed_objects")
        ],
        [0, 50000]
    );

    client.ask("DEBUG POPULATE 50000");
    let mut socket = TcpStream::connect(("127.0.0.1", server.port)).unwrap();
    let mut replies = String::new();
    socket
        .write_all(b"FLUSHDB SYNC\r\nSET a 1\r\nFLUSHDB\r\nSET b 1\r\nDBSIZE\r\n")
        .unwrap();
    socket.shutdown(Shutdown::Write).unwrap();
    socket.read_to_string(&mut replies).unwrap();
    assert_eq!(replies, "+OK\r\n+OK\r\n+OK\r\n+OK\r\n:1\r\n");
    assert_eq!(client.figure("lazyfreed_objects"), 100_001);

    for request in ["MULTI", "FLUSHALL", "EXEC"] {
        client.ask(request);
    }
    assert_eq!(client.ask("DBSIZE"), "0");
    assert_eq!(client.figure("lazyfreed_objects"), 100_001);
}

#[test]
fn many_scripts_and_functions_are_freed_by_the_helper_if_that_is_asked_for() {
    let server = Process::reddle(&[]);
    let mut client = server.connect();
    for mode in ["SYNC", "ASYNC"] {
        for nth in 0..100 {
            client.call(&["SCRIPT", "LOAD", &format!("return {nth}")]);
            let library =
                format!("#!lua name=l{nth}\nredis.register_function('f{nth}', function() end)");
            client.call(&["FUNCTION", "LOAD", &library]);
        }
        assert_eq!(
            [
                client.call(&["SCRIPT", "FLUSH", mode]),
                client.call(&["FUNCTION", "FLUSH", mode])
            ],
            ["OK"; 2]
        );
        assert_eq!(
            [
                client.figure("number_of_cached_scripts"),
                client.figure("number_of_functions")
            ],
            [0, 0]
        );
    }
    eventually("both states are free", || {
        client.figure("lazyfreed_objects") == 2 * 101
    });
}
