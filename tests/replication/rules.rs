//! What a replica holds, hides and confirms.

use std::time::Duration;

use super::group::{Console, Group, TICK};
use crate::support::contents::contents;
use crate::support::transcript::of_a_master;
use crate::support::{Link, Value};

const SECOND: Duration = Duration::from_secs(1);

/// A master whose replica is compared with it after every request that added to the stream.
struct Compared(Group, String);

impl Link for Compared {
    fn exchange(&mut self, requests: &[u8], count: usize) -> Vec<Value> {
        let replies = self.0.at(0).exchange(requests, count);
        let digest = |group: &mut Group, node: usize| group.members[node].server.digest();
        self.0.run(3 * TICK);
        // The replica is a tick behind on whatever expires meanwhile.
        for _ in 0..20 {
            if digest(&mut self.0, 0) == digest(&mut self.0, 1) {
                assert!(digest(&mut self.0, 0).starts_with('+'));
                return replies;
            }
            self.0.run(TICK);
        }
        panic!("{}: they differ after {}", self.1, requests.escape_ascii());
    }

    fn wait(&mut self, time: Duration) {
        self.0.run(time);
    }
}

/// Every command is in some transcript, so this walks the command table.
#[test]
fn every_write_reaches_a_replica() {
    for transcript in of_a_master() {
        let mut compared = Compared(Group::pair(""), transcript.path.display().to_string());
        transcript.differences(&mut compared);
        assert_eq!(
            compared.0.at(1).figure("unexpected_error_replies"),
            0,
            "{}",
            compared.1
        );
    }
}

#[test]
fn a_replica_hides_what_has_expired_and_leaves_deleting_to_its_master() {
    let mut group = Group::pair("");
    for request in [
        "SET key 1 PX 500",
        "PFADD count a",
        "PEXPIRE count 500",
        "HSET hash kept 1",
        "HSETEX hash PX 500 FIELDS 1 gone 2",
        "SADD one hash",
    ] {
        assert!(!group.at(0).ask(request).is_error());
    }
    group.settle(0);
    group.network.move_to_side(1, 1);
    group.run(SECOND);
    let mut replica = group.at(1);
    for (request, reply) in [
        ("GET key", "nil"),
        ("EXISTS key", "0"),
        ("PFCOUNT count", "0"),
        ("SCAN 0 MATCH key", r#"["0", []]"#),
        ("HMGET hash kept gone", r#"["1", nil]"#),
        ("HEXISTS hash gone", "0"),
        ("HGETALL hash", r#"["kept", "1"]"#),
        ("HRANDFIELD hash -3", r#"["kept", "kept", "kept"]"#),
        ("SORT_RO one BY nosort GET *->gone", "[nil]"),
        ("DBSIZE", "4"),
        ("HLEN hash", "2"),
    ] {
        assert_eq!(replica.ask(request), reply, "{request}");
    }
    group.network.heal();
    group.settle(0);
    assert_eq!(
        [group.at(1).ask("DBSIZE"), group.at(1).ask("HLEN hash")],
        ["2", "1"]
    );
}

#[test]
fn a_replica_draws_only_live_fields_however_many_have_expired() {
    let mut group = Group::pair("--hash-max-listpack-entries 0");
    let cases = [(40, 1), (1, 1), (1, 400), (0, 3)];
    for (live, expired) in cases {
        let key = format!("{live}+{expired}");
        (0..live).for_each(|n| _ = group.at(0).ask(&format!("HSET {key} live{n} v")));
        (0..expired).for_each(|n| {
            _ = group
                .at(0)
                .ask(&format!("HSETEX {key} PX 500 FIELDS 1 gone{n} v"))
        });
    }
    group.settle(0);
    group.network.move_to_side(1, 1);
    group.run(SECOND);
    for (live, expired) in cases {
        let key = format!("{live}+{expired}");
        assert_eq!(
            group.at(1).ask(&format!("HLEN {key}")),
            (live + expired).to_string().as_str()
        );
        let some = live.min(1);
        for (count, drawn) in [
            ("", some),
            ("5", live.min(5)),
            ("999", live),
            ("-200", 200 * some),
        ] {
            let reply = group
                .at(1)
                .ask(&format!("HRANDFIELD {key} {count}"))
                .to_string();
            assert_eq!(
                (reply.matches("live").count(), reply.contains("gone")),
                (drawn, false),
                "{key} {count}"
            );
        }
    }
}

#[test]
fn a_late_command_finds_the_key_that_its_master_found() {
    let mut group = Group::pair("");
    group.at(0).ask("SET n 5 PX 300");
    group.settle(0);
    group.network.move_to_side(1, 1);
    group.at(0).exchange(b"INCR n\r\nPERSIST n\r\n", 2);
    group.run(SECOND);
    group.network.heal();
    group.settle(0);
    assert_eq!(group.at(1).ask("GET n"), r#""6""#);
}

#[test]
fn a_writable_replica_expires_its_own_keys() {
    let mut group = Group::pair("--replica-read-only no");
    group.at(1).exchange(
        b"SET own 1 PX 100\r\nHSETEX hash PX 100 FIELDS 1 f v\r\nSET kept 1\r\n",
        3,
    );
    group.run(SECOND);
    assert_eq!(group.at(1).ask("DBSIZE"), "1");
    assert_eq!(group.at(1).figure("slave_expires_tracked_keys"), 0);
}

#[test]
fn waits_count_only_what_is_confirmed() {
    let mut group = Group::pair("--appendonly yes --appendfsync always");
    let write_then = |mut master: Console, wait| {
        master.ask("INCR n");
        master.ask(wait)
    };
    assert_eq!(write_then(group.at(0), "WAIT 1 0"), "1");
    assert_eq!(write_then(group.at(0), "WAITAOF 1 1 0"), "[1, 1]");
    let after_power_cut = group.members[1].disk.after_power_cut(0);
    let flags = vec!["--appendonly", "yes"];
    assert_eq!(
        reddle::internals::Rig::on(&after_power_cut, &flags)
            .unwrap()
            .ask("GET n"),
        r#""2""#
    );

    group.at(1).ask("CONFIG SET appendfsync no");
    assert_eq!(write_then(group.at(0), "WAITAOF 1 1 3000"), "[1, 0]");
    group.network.move_to_side(1, 1);
    assert_eq!(group.at(0).ask("WAIT 1 100"), "1");
    assert_eq!(write_then(group.at(0), "WAIT 1 100"), "0");

    group
        .at(0)
        .ask("CONFIG SET min-replicas-to-write 1 min-replicas-max-lag 2");
    assert!(!group.at(0).ask("INCR n").is_error());
    group.run(4 * SECOND);
    assert_eq!(
        group.at(0).ask("INCR n"),
        "-NOREPLICAS Not enough good replicas to write."
    );
}

#[test]
fn a_failover_loses_nothing_and_needs_no_snapshot() {
    let mut group = Group::pair("");
    group
        .at(0)
        .exchange(b"SELECT 3\r\nSET before 1\r\nFAILOVER\r\n", 3);
    assert!(
        group
            .at(0)
            .ask("SET held 1")
            .to_string()
            .starts_with("-READONLY")
    );
    group.at(1).ask("SET after 1");
    group.settle(1);
    assert_eq!(
        contents(&mut group.at(0)).into_keys().collect::<Vec<_>>(),
        [r#"0 "after""#, r#"3 "before""#]
    );
    assert_eq!(
        [
            group.at(1).figure("sync_full"),
            group.at(1).figure("sync_partial_ok")
        ],
        [0, 1]
    );
}

#[test]
fn either_end_resumes_from_its_snapshot_after_a_restart() {
    for node in [0, 1] {
        let mut group = Group::pair("");
        group
            .at(0)
            .exchange(b"SELECT 3\r\nSET before 1\r\nSET brief 1 PX 1000\r\n", 3);
        group.settle(0);
        group.at(node).ask("SAVE");
        group.network.crash(node, true);
        group.network.advance(2 * SECOND);
        let mut flags = group.members[node].flags.clone();
        flags.extend(
            ["--replicaof", "10.0.0.0", "6379"]
                .map(String::from)
                .into_iter()
                .filter(|_| node == 1),
        );
        group.members[node] = group.start(node, group.members[node].disk.clone(), flags);
        group.at(0).ask("INCR before");
        group.settle(0);
        group.assert_equal(0, "after a restart");
        assert_eq!(group.at(0).figure("sync_partial_ok"), 1);
        group.at(1).ask("SELECT 3");
        assert_eq!(group.at(1).ask("DBSIZE"), "1");
    }
}

#[test]
fn a_script_can_withhold_a_write_from_replicas() {
    let mut group = Group::pair("");
    group
        .at(0)
        .ask(r#"EVAL "redis.call('set','a',1) redis.set_repl(redis.REPL_AOF) redis.call('set','b',1)" 0"#);
    group.settle(0);
    assert_eq!(group.at(1).ask("KEYS *"), r#"["a"]"#);
}
