//! `reddle inspect`.

use std::ffi::OsStr;
use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use super::{Ran, assert_has, fill, run};
use crate::support::process::{REDDLE, eventually};
use crate::support::{Link, Process};

fn inspect(source: impl AsRef<OsStr>, flags: &str) -> Ran {
    let mut command = Command::new(REDDLE);
    command
        .arg("inspect")
        .arg(source)
        .args(flags.split_whitespace());
    run(command.env_remove("REDISCLI_AUTH"), b"")
}

#[track_caller]
fn report(source: impl AsRef<OsStr>, flags: &str) -> Value {
    let (code, output, errors) = inspect(source, &format!("--json {flags}"));
    assert_eq!((code, &*errors), (0, ""));
    serde_json::from_str(&output).unwrap()
}

fn address(server: &Process) -> String {
    format!("127.0.0.1:{}", server.port)
}

/// The patterns under a node of a report, each with its number of keys.
fn children(node: &Value) -> Value {
    let children = node["children"].as_array().unwrap().iter();
    children
        .map(|child| json!([child["pattern"], child["keys"]]))
        .collect()
}

fn shop() -> Process {
    let server = Process::reddle(&["--unixsocket", "socket"]);
    let padding = "x".repeat(100);
    let of_user = |n| {
        [
            format!("RPUSH user:{n}:cart {padding} {padding}"),
            format!("SET user:{n}:name ann"),
            format!("SET session:{n:032x} {padding} EX 100000"),
        ]
    };
    fill(&server, (0..100).flat_map(of_user));
    fill(
        &server,
        ["SELECT 3", "SETRANGE \"big\\x1b[2J\\xff\" 999 x", "SAVE"].map(String::from),
    );
    server
}

#[test]
fn a_snapshot_and_its_server_give_the_same_tree() {
    let server = shop();
    for source in [
        server.path("dump.rdb"),
        server.path("socket"),
        address(&server).into(),
    ] {
        let found = report(&source, "");
        assert_eq!(
            children(&found),
            json!([["user:*:", 200], ["session:*", 100], ["*", 1]])
        );
        let users = &found["children"][0];
        assert_eq!(
            children(users),
            json!([["user:*:cart", 100], ["user:*:name", 100]])
        );
        assert_eq!(users["types"]["list"]["keys"], 100);
        assert_eq!(found["without_deadline"]["keys"], 201);
        let biggest = &found["biggest_keys"][0];
        assert_eq!(biggest["db"], 3);
        assert_eq!(biggest["key_hex"], "6269671b5b324aff");
        assert_eq!(report(&source, "-n 3")["keys"], 1);
        assert_eq!(
            children(&report(&source, "--depth 1 --top 1")["children"][0]),
            json!([])
        );
    }
}

#[test]
fn the_table_draws_the_tree_and_spells_out_control_characters() {
    let server = shop();
    let (code, table, _) = inspect(server.path("dump.rdb"), "--top 2");
    assert_eq!(code, 0);
    assert_has(
        &table,
        &[
            "dump.rdb: 301 keys, ",
            "  db3: 1 key, ",
            "█",
            " 200    100%  list,string    user:*:…\n",
            " ├ user:*:cart\n",
            " 100      0%  string         session:*\n",
            " (1 more)\n",
            "big\\x1b[2J\\xff\n",
        ],
    );
}

#[test]
fn an_aof_gives_the_keys_that_its_commands_leave() {
    for preamble in ["yes", "no"] {
        let server = Process::reddle(&["--appendonly", "yes", "--aof-use-rdb-preamble", preamble]);
        let mut client = server.connect();
        fill(&server, (0..50).map(|n| format!("SET old:{n} {n}")));
        client.ask("BGREWRITEAOF");
        eventually("the rewrite ends", || {
            client.figure("aof_rewrite_in_progress") + client.figure("aof_rewrite_scheduled") == 0
        });
        for requests in [
            &["PING"][..],
            &[
                "DEL old:1",
                "RENAME old:2 new:2",
                "EXPIRE old:3 100000",
                "MOVE old:4 5",
            ],
            &["SWAPDB 0 1"],
            &["FLUSHALL", "SET last 1"],
        ] {
            fill(&server, requests.iter().map(|request| request.to_string()));
            let mut from_files = report(server.path("appendonlydir"), "--top 5");
            let mut from_server = report(address(&server), "--top 5");
            for found in [&mut from_files, &mut from_server] {
                // Keys of one size are listed in the order in which they were met.
                found["biggest_keys"].take();
                found["source"].take();
            }
            assert_eq!(from_files, from_server, "{requests:?}");
        }
    }
}

#[test]
fn an_aof_with_a_torn_end_is_read_and_left_as_it_is() {
    let server = Process::reddle(&["--appendonly", "yes"]);
    fill(&server, ["SET a 1", "SET b 2"].map(String::from));
    let increment = server.path("appendonlydir/appendonly.aof.1.incr.aof");
    let torn = [fs::read(&increment).unwrap(), b"*3\r\n$3\r\nSET".into()].concat();
    fs::write(&increment, &torn).unwrap();
    assert_eq!(report(server.path("appendonlydir"), "")["keys"], 2);
    assert_eq!(fs::read(&increment).unwrap(), torn);
}

#[test]
fn the_total_is_within_a_tenth_of_what_the_loaded_data_takes() {
    let members =
        |count: usize, spell: fn(usize) -> String| (0..count).map(spell).collect::<String>();
    let pairs = members(2000, |n| format!(" {n} member-{n}"));
    let data_sets: [(usize, &dyn Fn(usize) -> String); 7] = [
        (60_000, &|n| format!("SET key:{n} {n}")),
        (40_000, &|n| {
            format!("SET session:{n} {n:040} EX {}", 100_000 + n * 7919 % 50_000)
        }),
        (30_000, &|n| {
            format!("HSET user:{n} first_name ann last_name lee created_at {n}")
        }),
        (30, &|n| format!("ZADD board:{n}{pairs}")),
        (30, &|n| format!("HSET table:{n}{pairs}")),
        (60, &|n| format!("RPUSH queue:{n}{pairs}")),
        (30_000, &|n| {
            format!(
                "XADD events:{} * payload {}",
                n % 20,
                format!("{n}-").repeat(10)
            )
        }),
    ];
    let used_memory = |server: &Process| server.connect().figure("used_memory") as f64;
    let when_empty = used_memory(&Process::reddle(&[]));
    for (count, request) in data_sets {
        let server = Process::reddle(&[]);
        fill(&server, (0..count).map(request).chain(["SAVE".to_owned()]));
        let snapshot = server.path("dump.rdb");
        let loaded = Process::reddle(&["--preload-file", &format!("rdb:{}", snapshot.display())]);
        let taken = used_memory(&loaded) - when_empty;
        for found in [report(&snapshot, ""), report(address(&loaded), "")] {
            let ratio = found["bytes"].as_f64().unwrap() / taken;
            println!("{ratio:.3} of {taken} for {:.20}", request(0));
            assert!(
                (0.9..1.1).contains(&ratio),
                "{ratio} for {:.20}",
                request(0)
            );
        }
    }
}

#[test]
fn a_source_that_cannot_be_read_is_named_with_the_cause() {
    let server = shop();
    let snapshot = fs::read(server.path("dump.rdb")).unwrap();
    fs::write(server.path("cut.rdb"), &snapshot[..snapshot.len() / 2]).unwrap();
    fs::write(server.path("notes.txt"), "some notes\n").unwrap();
    fs::write(server.path("empty.rdb"), "").unwrap();
    for (name, cause) in [
        ("cut.rdb", "at offset"),
        ("notes.txt", "it is neither a snapshot nor an AOF"),
        ("empty.rdb", "the file is empty"),
        ("missing.rdb", "there is no such file"),
        (".", "the folder has no AOF manifest"),
    ] {
        let (code, output, errors) = inspect(server.path(name), "");
        assert_eq!((code, &*output), (1, ""), "{name}");
        assert_has(&errors, &["Cannot inspect", name, cause]);
    }

    server.connect().ask("CONFIG SET requirepass sesame");
    assert_has(&inspect(address(&server), "").2, &["NOAUTH"]);
    let found = report(format!("redis://:sesame@{}/3", address(&server)), "");
    assert_eq!(found["keys"], 1);
    assert_eq!(found["source"], address(&server));
}
