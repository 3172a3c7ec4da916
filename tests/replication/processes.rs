//! Real masters and replicas, and hand-driven ones that misbehave.

use std::io::{BufReader, Write};
use std::net::{TcpListener, TcpStream};

use crate::support::process::eventually;
use crate::support::{Client, Link, Process, Value, encode};

const AT_ONCE: [&str; 4] = [
    "--repl-diskless-sync-delay",
    "0",
    "--enable-debug-command",
    "yes",
];

fn replica_of(port: u16, flags: &[&str]) -> Process {
    Process::reddle(
        &[
            &AT_ONCE,
            flags,
            &["--replicaof", "localhost", &port.to_string()],
        ]
        .concat(),
    )
}

fn await_link(client: &mut Client, status: &str) {
    eventually("the link changes", || {
        client.info()["master_link_status"] == status
    });
}

#[test]
fn replicas_that_come_together_share_a_snapshot_larger_than_any_buffer() {
    for (sync, load) in [
        ("yes", "swapdb"),
        ("no", "on-empty-db"),
        ("yes", "disabled"),
    ] {
        let flags = [
            "--repl-diskless-sync",
            sync,
            "--requirepass",
            "sesame",
            "--rdbcompression",
            "no",
        ];
        let master = Process::reddle(
            &[
                &AT_ONCE[..],
                &flags,
                &[
                    "--repl-diskless-sync-delay",
                    "60",
                    "--repl-diskless-sync-max-replicas",
                    "2",
                ],
            ]
            .concat(),
        );
        let mut client = master.connect();
        for request in [
            "AUTH sesame",
            "DEBUG POPULATE 3000 key 3000",
            "SETRANGE long 9000000 x",
        ] {
            assert!(!client.ask(request).is_error());
        }
        let replicas = [(); 2].map(|()| {
            replica_of(
                master.port,
                &["--masterauth", "sesame", "--repl-diskless-load", load],
            )
        });
        eventually("both have every write", || {
            client.ask("INCR n");
            client.ask("WAIT 2 10") == "2"
        });
        replicas.iter().for_each(|replica| {
            assert_eq!(
                replica.connect().ask("DEBUG DIGEST"),
                client.ask("DEBUG DIGEST")
            )
        });
        assert_eq!(client.figure("sync_full"), 2);
        assert!(sync == "no" || client.figure("total_forks") == 1);
    }
}

#[test]
fn a_stalled_replica_is_dropped_and_holds_nobody_up() {
    let master = Process::reddle(&["--client-output-buffer-limit", "replica 2mb 0 0"]);
    let mut client = master.connect();
    let mut stalled = master.connect();
    stalled.send(b"SYNC\r\n");
    eventually("it is online", || {
        client
            .info()
            .get("slave0")
            .is_some_and(|line| line.contains("online"))
    });
    eventually("it is dropped", || {
        client.call(&["SET", "k", &"v".repeat(500_000)]);
        client.figure("connected_slaves") == 0
    });
    assert_eq!(
        client.figure("client_output_buffer_limit_disconnections"),
        1
    );
    eventually("the backlog shrinks", || {
        client.figure("mem_total_replication_buffers") < 1_100_000
    });
}

#[test]
fn a_shutdown_waits_for_a_replica_that_is_behind() {
    let mut master = Process::reddle(&AT_ONCE);
    let replica = replica_of(master.port, &[]);
    await_link(&mut replica.connect(), "up");
    replica.signal(libc::SIGSTOP);
    let mut client = master.connect();
    client.ask("SETRANGE long 30000000 x");
    client.call(&["SET", "last", &"v".repeat(20_000_000)]);
    master.signal(libc::SIGTERM);
    eventually("it waits", || {
        client.info().contains_key("shutdown_in_milliseconds")
    });
    replica.signal(libc::SIGCONT);
    assert!(master.exit_status().success() && master.log().contains("1 of 1 replicas are in sync"));
    assert_eq!(master.log().matches("replicas are in sync").count(), 1);
    assert_eq!(replica.connect().ask("STRLEN last"), "20000000");
}

/// Answers a replica's handshake, and gives its PSYNC.
fn greet(listener: &TcpListener) -> (TcpStream, Value) {
    let mut socket = listener.accept().unwrap().0;
    let mut input = BufReader::new(socket.try_clone().unwrap());
    loop {
        let request = Value::read(&mut input).unwrap();
        if request.items()[0].text() == "PSYNC" {
            return (socket, request);
        }
        socket.write_all(b"+OK\r\n").unwrap();
    }
}

fn offer(snapshot: &[u8]) -> Vec<u8> {
    [
        format!(
            "+FULLRESYNC {} 100\r\n${}\r\n",
            "a".repeat(40),
            snapshot.len()
        )
        .as_bytes(),
        snapshot,
    ]
    .concat()
}

/// One key, and no checksum.
const SNAPSHOT: &[u8] = b"REDIS0009\x00\x03new\x01v\xff\0\0\0\0\0\0\0\0";

#[test]
fn half_a_snapshot_or_transaction_is_never_seen() {
    for mode in ["disabled", "swapdb"] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let replica = Process::reddle(&["--repl-diskless-load", mode]);
        let mut client = replica.connect();
        client.ask("SET old v");
        client.ask(&format!(
            "REPLICAOF 127.0.0.1 {}",
            listener.local_addr().unwrap().port()
        ));
        let whole = offer(SNAPSHOT);
        greet(&listener)
            .0
            .write_all(&whole[..whole.len() - 1])
            .unwrap();
        let mut socket = greet(&listener).0;
        assert_eq!(client.ask("KEYS *"), r#"["old"]"#);

        let set = encode(&["SET", "alone", "1"]);
        socket
            .write_all(
                &[
                    whole,
                    set.clone(),
                    encode(&["MULTI"]),
                    encode(&["SET", "half", "1"]),
                ]
                .concat(),
            )
            .unwrap();
        await_link(&mut client, "up");
        drop(socket);
        let (_socket, request) = greet(&listener);
        assert_eq!(request.items()[2].text(), (101 + set.len()).to_string());
        assert_eq!(client.ask("KEYS *").sorted(1), r#"["alone", "new"]"#);
    }
}

#[test]
fn a_damaged_snapshot_is_not_served_or_kept() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let replica = replica_of(listener.local_addr().unwrap().port(), &[]);
    let mut socket = greet(&listener).0;
    socket
        .write_all(&offer(&[&SNAPSHOT[..SNAPSHOT.len() - 1], b"x"].concat()))
        .unwrap();
    eventually("it is refused", || replica.log().contains("RDB CRC error"));
    assert_eq!(replica.connect().ask("DBSIZE"), "0");
    assert_eq!(
        std::fs::read_dir(replica.folder.path()).unwrap().count(),
        1,
        "only the log is there"
    );
}

#[test]
fn a_replica_keeps_its_data_when_the_snapshot_is_of_an_unknown_version() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let replica = replica_of(listener.local_addr().unwrap().port(), &[]);
    let mut client = replica.connect();
    let mut socket = greet(&listener).0;
    socket.write_all(&offer(SNAPSHOT)).unwrap();
    await_link(&mut client, "up");
    drop(socket);
    let mut socket = greet(&listener).0;
    socket.write_all(&offer(b"REDIS0099\x63\x01k\xff")).unwrap();
    eventually("it is refused", || {
        replica.log().contains("format version 99")
    });
    assert_eq!(client.ask("GET new"), "\"v\"");
}

#[test]
fn a_replica_that_a_failed_load_has_emptied_claims_no_offset() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let replica = replica_of(listener.local_addr().unwrap().port(), &[]);
    let mut socket = greet(&listener).0;
    let mut client = replica.connect();
    socket.write_all(&offer(SNAPSHOT)).unwrap();
    await_link(&mut client, "up");
    assert_eq!(client.figure("slave_repl_offset"), 100);
    drop(socket);
    let mut socket = greet(&listener).0;
    socket
        .write_all(&offer(&[&SNAPSHOT[..SNAPSHOT.len() - 1], b"x"].concat()))
        .unwrap();
    eventually("it is refused", || replica.log().contains("RDB CRC error"));
    assert_eq!(client.figure("slave_repl_offset"), 0);
}

#[test]
fn no_number_of_signals_saves_what_an_abandoned_sync_has_left() {
    let master = Process::reddle(&[&AT_ONCE[..], &["--enable-debug-command", "yes"]].concat());
    master.connect().ask("DEBUG POPULATE 100000");
    let mut replica = Process::reddle(&[
        "--save",
        "3600 1",
        "--loading-process-events-interval-bytes",
        "1024",
        "--key-load-delay",
        "1",
    ]);
    let mut client = replica.connect();
    client.exchange(
        format!(
            "SET old 1\r\nSAVE\r\nREPLICAOF 127.0.0.1 {}\r\n",
            master.port
        )
        .as_bytes(),
        3,
    );
    let snapshot = std::fs::read(replica.path("dump.rdb")).unwrap();
    eventually("much is loaded", || {
        client
            .info()
            .get("loading_loaded_bytes")
            .is_some_and(|bytes| bytes.len() > 5)
    });
    for _ in 0..2000 {
        replica.signal(libc::SIGTERM);
        std::thread::sleep(std::time::Duration::from_micros(50));
    }
    assert!(replica.exit_status().success());
    assert!(std::fs::read(replica.path("dump.rdb")).unwrap() == snapshot);
}

#[test]
fn a_command_that_cannot_be_run_is_named_and_counted_or_stops_the_replica() {
    for (behavior, read_only) in [("ignore", "yes"), ("panic", "yes"), ("panic", "no")] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let flags = [
            "--propagation-error-behavior",
            behavior,
            "--replica-read-only",
            read_only,
        ];
        let mut replica = replica_of(listener.local_addr().unwrap().port(), &flags);
        let commands = [
            &["UNKNOWN.SET", "k"][..],
            &["CONFIG", "SET", "hz", "1"],
            &["INCR", "new"],
            &["SET", "after", "1"],
        ];
        let mut socket = greet(&listener).0;
        socket
            .write_all(&[offer(SNAPSHOT), commands.map(encode).concat()].concat())
            .unwrap();
        if (behavior, read_only) == ("panic", "yes") {
            assert_eq!(replica.exit_status().code(), Some(1));
        } else {
            let mut client = replica.connect();
            eventually("it goes on", || client.ask("EXISTS after") == "1");
            assert_eq!(client.figure("unexpected_error_replies"), 3);
            assert!(replica.log().contains("the command 'incr'"));
        }
        assert!(replica.log().contains("the command 'UNKNOWN.SET'"));
    }
}

#[test]
fn a_replicas_monitor_sees_a_transaction_once() {
    let master = Process::reddle(&AT_ONCE);
    let replica = replica_of(master.port, &[]);
    let mut monitor = replica.connect();
    await_link(&mut monitor, "up");
    monitor.ask("MONITOR");
    let mut client = master.connect();
    for request in ["MULTI", "SET a 1", "SET b 2", "EXEC", "DEL a"] {
        client.ask(request);
    }
    let lines = std::iter::repeat_with(|| monitor.reply().to_string().to_uppercase());
    let lines: Vec<_> = lines.take_while(|line| !line.contains("DEL")).collect();
    assert_eq!(lines.iter().filter(|it| it.contains("EXEC")).count(), 1);
    assert!(lines.last().unwrap().contains("EXEC"));
}
