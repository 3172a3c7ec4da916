//! CHECKPOINT: what it holds, and who hears of a restore.

use std::time::Duration;

use reddle::internals::{Rig, SimulatedDisk};

use super::waiting::waiter;
use crate::support::contents::{assert_same, contents};
use crate::support::process::eventually;
use crate::support::transcript::of_a_master;
use crate::support::{Link, Process};

const ENABLED: [&str; 2] = ["--enable-clock-command", "yes"];
const LIBRARY: &str =
    r##"FUNCTION LOAD "#!lua name=kept\nredis.register_function('one', function() return 1 end)""##;

#[track_caller]
fn run(link: &mut impl Link, requests: &[&str]) {
    for request in requests {
        let reply = link.ask(request);
        assert!(!reply.is_error(), "{request}: {reply}");
    }
}

#[test]
fn checkpoints_are_named_replaced_and_dropped() {
    let mut rig = Rig::new(&ENABLED);
    for (request, reply) in [
        ("CHECKPOINT LIST", "[]"),
        ("CHECKPOINT SAVE empty", "OK"),
        ("SET a 1", "OK"),
        ("CHECKPOINT SAVE b", "OK"),
        ("INCR a", "2"),
        ("CHECKPOINT SAVE b", "OK"),
        ("CHECKPOINT LIST", r#"["b", "empty"]"#),
        ("CHECKPOINT RESTORE empty", "OK"),
        ("DBSIZE", "0"),
        ("CHECKPOINT RESTORE b", "OK"),
        ("INCR a", "3"),
        ("CHECKPOINT RESTORE b", "OK"),
        ("CHECKPOINT DROP b", "1"),
        ("CHECKPOINT DROP b", "0"),
        ("CHECKPOINT RESTORE b", "-ERR no such checkpoint"),
        ("GET a", r#""2""#),
    ] {
        assert_eq!(rig.ask(request), reply, "{request}");
    }
}

#[test]
fn it_is_refused_where_clock_is_and_on_a_replica() {
    let refusal = |rig: &mut Rig, request| rig.ask(request).to_string();
    let rig = &mut Rig::new(&[]);
    for request in [
        "CHECKPOINT SAVE a",
        "CHECKPOINT RESTORE a",
        "CHECKPOINT DROP a",
        "CHECKPOINT LIST",
    ] {
        assert!(refusal(rig, request).contains("enable-clock-command"));
    }
    let rig = &mut Rig::new(&["--enable-clock-command", "local", "--protected-mode", "no"]);
    run(rig, &["CHECKPOINT SAVE a", "MULTI"]);
    assert!(refusal(rig, "CHECKPOINT RESTORE a").contains("inside a transaction"));
    run(rig, &["DISCARD"]);
    let script = r#"EVAL "return redis.call('checkpoint', 'restore', 'a')" 0"#;
    assert!(refusal(rig, script).contains("not allowed from script"));
    run(rig, &["REPLICAOF 127.0.0.1 1"]);
    assert!(refusal(rig, "CHECKPOINT RESTORE a").contains("READONLY"));
    rig.connect_from("192.0.2.1:1");
    assert!(refusal(rig, "CHECKPOINT LIST").contains("not allowed"));
}

/// Each transcript leaves values of its own types behind, so together they cover every type.
#[test]
fn every_type_comes_back_here_and_in_the_aof() {
    let settings = [&ENABLED[..], &["--appendonly", "yes"]].concat();
    for transcript in of_a_master() {
        let disk = SimulatedDisk::default();
        let mut rig = Rig::on(&disk, &settings).unwrap();
        transcript.differences(&mut rig);
        let context = transcript.path.display().to_string();
        let saved = rig.as_new_client(|rig| {
            // No deadline passes between the save and the comparisons.
            rig.wait(Duration::from_secs(1));
            let saved = contents(rig);
            run(
                rig,
                &["CHECKPOINT SAVE all", "FLUSHDB", "SET extra 1", LIBRARY],
            );
            run(rig, &["CHECKPOINT RESTORE all"]);
            assert_same(&contents(rig), &saved, &context);
            saved
        });
        disk.sync_all();
        let mut restarted = Rig::on(&disk.after_power_cut(0), &settings).unwrap();
        assert_same(&contents(&mut restarted), &saved, &context);
    }
}

#[test]
fn deadlines_keep_their_dates_and_values_need_no_rdb_version() {
    let mut rig = Rig::new(&[&ENABLED[..], &["--rdb-version", "9"]].concat());
    rig.start_journal();
    let requests = [
        "SET brief 1 EX 10",
        "HSETEX hash EX 100 FIELDS 1 f v",
        "ARSET array 5 x",
        "CHECKPOINT SAVE timed",
        "CLOCK ADVANCE 20000",
        "CHECKPOINT RESTORE timed",
    ];
    run(&mut rig, &requests);
    assert_eq!(rig.ask("KEYS *").sorted(1), r#"["array", "hash"]"#);
    assert_eq!(rig.ask("HTTL hash FIELDS 1 f"), "[80]");
    run(&mut rig, &["CLOCK RESET", "CHECKPOINT RESTORE timed"]);
    assert_eq!(rig.ask("TTL brief"), "10");
    run(&mut rig, &["CLOCK ADVANCE 10000"]);
    assert_eq!(rig.ask("DBSIZE"), "2");
}

#[test]
#[cfg(feature = "search")]
fn indexes_come_back_here_and_in_the_journal() {
    let mut rig = Rig::new(&ENABLED);
    let requests = [
        "SELECT 2",
        "FT.CREATE books PREFIX 1 book: SCHEMA title TEXT",
        "FT.ALIASADD shelf books",
        "HSET book:1 title dune",
        "CHECKPOINT SAVE indexed",
        "FT.DROPINDEX books DD",
        "FT.CREATE later SCHEMA title TEXT",
    ];
    rig.start_journal();
    run(&mut rig, &requests);
    run(
        &mut rig,
        &["CHECKPOINT RESTORE indexed", "HSET book:2 title emma"],
    );
    let mut copy = Rig::new(&[]);
    copy.feed(&rig.take_journal(), &mut Vec::new());
    for rig in [&mut rig, &mut copy] {
        assert!(!rig.ask("FT._LIST").to_string().contains("later"));
        assert_eq!(
            rig.ask("FT.SEARCH shelf dune NOCONTENT"),
            r#"[1, "book:1"]"#
        );
        assert_eq!(
            rig.ask("FT.SEARCH books emma NOCONTENT"),
            r#"[1, "book:2"]"#
        );
    }
}

#[test]
fn a_replica_and_a_blocked_client_follow_a_restore() {
    let master = Process::reddle(&[&ENABLED[..], &["--repl-diskless-sync-delay", "0"]].concat());
    let mut client = master.connect();
    let seed = [
        "RPUSH jobs a b",
        LIBRARY,
        "SELECT 3",
        "SET far 1",
        "SELECT 0",
    ];
    run(&mut client, &seed);
    run(
        &mut client,
        &["CHECKPOINT SAVE seeded", "FLUSHALL", "FUNCTION FLUSH"],
    );
    run(&mut client, &["SET extra 1"]);
    let replica = Process::reddle(&["--replicaof", "127.0.0.1", &master.port.to_string()]);
    let mut follower = replica.connect();
    eventually("it has synced", || follower.ask("GET extra") == r#""1""#);

    let mut worker = waiter(&master, &mut client, "BLPOP jobs 0");
    run(&mut client, &["CHECKPOINT RESTORE seeded"]);
    assert_eq!(worker.reply(), r#"["jobs", "a"]"#);
    assert_eq!(client.ask("WAIT 1 0"), "1");
    eventually("the pop arrives", || follower.ask("LLEN jobs") == "1");
    assert_same(&contents(&mut follower), &contents(&mut client), "replica");
    assert_eq!(client.ask("FCALL one 0"), "1");
    assert_eq!(client.figure("sync_full"), 1);
}
