//! Bad input, and clients that take too much.

use std::io::Write;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

use reddle::internals::Rig;

use crate::support::process::{REDDLE, eventually, scratch_folder};
use crate::support::{Link, Process, Value};

#[test]
fn a_malformed_request_closes_only_its_own_connection() {
    let server = Process::reddle(&[]);
    let mut bystander = server.connect();
    for (request, cause) in [
        (&b"*1\r\n:1\r\n"[..], "expected '$', got ':'"),
        (b"*1\r\n$536870913\r\n", "invalid bulk length"),
        (b"*many\r\n", "invalid multibulk length"),
        (b"GET \"a\r\n", "unbalanced quotes in request"),
        (&[b'a'; 65_537], "too big inline request"),
    ] {
        let mut client = server.connect();
        client.send(&[b"PING\r\n", request].concat());
        assert_eq!(
            client.read_until_closed(),
            format!("+PONG\r\n-ERR Protocol error: {cause}\r\n")
        );
        assert_eq!(bystander.ask("PING"), "PONG");
    }
}

#[test]
fn an_announced_length_allocates_nothing() {
    let server = Process::reddle(&[]);
    let mut observer = server.connect();
    let before = observer.figure("used_memory");
    let mut clients: Vec<_> = (0..10).map(|_| server.connect()).collect();
    for (count, piece) in [(25, &b"*2147483647\r\n$536870912\r\n"[..]), (27, b"xx")] {
        clients.iter_mut().for_each(|client| client.send(piece));
        eventually("it was read", || {
            observer
                .ask("CLIENT LIST")
                .text()
                .matches(&format!(" qbuf={count} "))
                .count()
                == 10
        });
    }
    assert!(observer.figure("used_memory") < before + (4 << 20));
}

#[test]
fn no_setting_lets_a_string_grow_longer_than_can_be_loaded() {
    let server = Process::reddle(&["--proto-max-bulk-len", "8gb"]);
    let mut client = server.connect();
    for request in [
        "SETRANGE k 4294967296 x",
        "SETBIT k 34359738368 1",
        "BITFIELD k SET i64 34359737847 1",
    ] {
        assert!(client.ask(request).is_error(), "{request}");
    }
    assert_eq!(client.ask("EXISTS k"), "0");
}

#[test]
fn limits_are_tight_before_auth_and_lifted_within_the_same_pipeline() {
    let server = Process::reddle(&["--requirepass", "sesame"]);
    let request = crate::support::encode(&["ECHO", &"x".repeat(20_000)]);
    let mut stranger = server.connect();
    stranger.send(&request[..30]);
    assert_eq!(
        stranger.read_until_closed(),
        "-ERR Protocol error: unauthenticated bulk length\r\n"
    );
    let replies = server
        .connect()
        .exchange(&[b"AUTH sesame\r\n", &request[..]].concat(), 2);
    assert_eq!(replies[1].bytes().len(), 20_000);
}

#[test]
fn an_http_request_is_dropped_before_its_body_runs() {
    let server = Process::reddle(&[]);
    for start in [
        "POST / HTTP/1.1\r\n",
        "GET / HTTP/1.1\r\nHost: localhost\r\n",
    ] {
        let mut client = server.connect();
        client.send(format!("{start}\r\nSET planted 1\r\n").as_bytes());
        assert_eq!(client.read_until_closed(), "");
    }
    assert_eq!(server.connect().ask("EXISTS planted"), "0");
    assert_eq!(server.log().matches("SECURITY ATTACK").count(), 1);
}

#[test]
fn protected_mode_serves_strangers_only_with_a_password_or_when_turned_off() {
    let greeting = |settings: &[&str], address: &str| {
        let mut rig = Rig::new(settings);
        let mut replies = Vec::new();
        rig.connect_from(address);
        rig.feed(b"PING\r\n", &mut replies);
        Value::read(&mut &replies[..]).unwrap().to_string()
    };
    assert!(greeting(&[], "192.0.2.1:5000").starts_with("-DENIED "));
    assert_eq!(greeting(&[], "[::1]:5000"), "PONG");
    assert_eq!(
        greeting(&["--protected-mode", "no"], "192.0.2.1:5000"),
        "PONG"
    );
    assert!(greeting(&["--requirepass", "sesame"], "192.0.2.1:5000").starts_with("-NOAUTH "));
}

#[test]
fn debug_is_off_by_default() {
    assert!(
        Rig::new(&[])
            .ask("DEBUG SLEEP 0")
            .to_string()
            .starts_with("-ERR DEBUG command not allowed")
    );
}

#[test]
fn too_much_input_or_output_drops_the_client() {
    let server = Process::reddle(&[
        "--client-query-buffer-limit",
        "1mb",
        "--client-output-buffer-limit",
        "normal 1mb 0 0",
    ]);
    let mut talker = server.connect();
    let mut hoarder = server.connect();
    let mut observer = server.connect();
    // The server may close before all of it is written.
    _ = talker
        .socket
        .write_all(&[&b"*2\r\n$4\r\nECHO\r\n$3000000\r\n"[..], &[b'x'; 2_000_000]].concat());
    assert_eq!(talker.read_until_closed(), "");
    observer.ask("SETRANGE long 600000 x");
    hoarder.send(b"MGET long long\r\n");
    assert_eq!(hoarder.read_until_closed(), "");
    assert_eq!(
        observer.figure("client_query_buffer_limit_disconnections"),
        1
    );
    assert_eq!(
        observer.figure("client_output_buffer_limit_disconnections"),
        1
    );
}

#[test]
fn clients_past_maxclients_are_told_so_and_idle_ones_time_out() {
    let server = Process::reddle(&["--maxclients", "1"]);
    let mut first = server.connect();
    assert_eq!(first.ask("PING"), "PONG");
    assert_eq!(
        server.connect().read_until_closed(),
        "-ERR max number of clients reached\r\n"
    );
    assert_eq!(first.ask("CONFIG SET timeout 1"), "OK");
    assert_eq!(first.read_until_closed(), "");
}

#[test]
fn running_out_of_descriptors_neither_spins_nor_exits() {
    let starved = || {
        let mut command = Command::new(REDDLE);
        let use_up_descriptors = || {
            // SAFETY: both calls are safe between fork and exec, and the limit outlives its call.
            unsafe {
                (0..40).for_each(|_| _ = libc::dup(1));
                libc::setrlimit(
                    libc::RLIMIT_NOFILE,
                    &libc::rlimit {
                        rlim_cur: 80,
                        rlim_max: 80,
                    },
                );
            }
            Ok(())
        };
        // SAFETY: the closure neither allocates nor takes a lock.
        unsafe { command.pre_exec(use_up_descriptors) };
        command
    };
    let server = Process::launch(starved, &[], scratch_folder());
    assert!(server.log().contains("maxclients has been reduced to 48"));
    let mut observer = server.connect();
    let mut crowd: Vec<_> = (0..45).map(|_| server.connect()).collect();
    eventually("accepting fails", || {
        server.log().contains("Accepting client connection")
    });

    let turns = observer.figure("eventloop_cycles");
    observer.wait(Duration::from_millis(300));
    assert!(observer.figure("eventloop_cycles") < turns + 500);
    let mut last = crowd.pop().unwrap();
    drop(crowd);
    assert_eq!(last.ask("PING"), "PONG");
}

#[test]
fn the_lowest_integer_saturates_at_the_low_end_of_a_bit_field() {
    let request = format!("BITFIELD a OVERFLOW SAT SET i16 0 {} GET i16 0", i64::MIN);
    assert_eq!(Process::reddle(&[]).connect().ask(&request), "[0, -32768]");
}
