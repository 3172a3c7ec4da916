//! Every write of the command table, through a snapshot, a replay and a rewrite.

use std::time::Duration;

use reddle::internals::{Flags, Rig, SimulatedDisk, split_args};

use super::{LOG, fill, start};
use crate::support::contents::{assert_same, contents};
use crate::support::transcript::of_a_master;
use crate::support::{Link, Value};

/// Runs a transcript, and after each write restarts from the files.
struct Restarting {
    live: Rig,
    disk: SimulatedDisk,
    settings: &'static [&'static str],
    /// What brings the files up to date, if the write does not.
    save: Option<&'static str>,
    waited: Duration,
}

/// After a rewrite that failed, the old log would still give the right contents.
fn assert_children_succeeded(rig: &mut Rig) {
    let report = rig.ask("INFO persistence").text();
    for line in [
        "aof_last_bgrewrite_status:ok",
        "aof_rewrite_in_progress:0",
        "rdb_last_bgsave_status:ok",
    ] {
        assert!(report.contains(line), "{report}");
    }
}

impl Link for Restarting {
    fn exchange(&mut self, requests: &[u8], count: usize) -> Vec<Value> {
        let changes = self.live.change_count();
        let replies = self.live.exchange(requests, count);
        if self.live.change_count() != changes {
            self.live.cron();
            if let Some(save) = self.save {
                assert!(!self.live.as_new_client(|live| live.ask(save)).is_error());
                self.live.cron();
                self.live.as_new_client(assert_children_succeeded);
            }
            let mut restarted = start(&self.disk.after_power_cut(0), self.settings);
            restarted.wait(self.waited);
            let context = format!(
                "{:?}, {}",
                self.settings,
                String::from_utf8_lossy(requests).replace("\r\n", " ")
            );
            assert_same(
                &self.live.as_new_client(contents),
                &contents(&mut restarted),
                &context,
            );
        }
        replies
    }

    fn wait(&mut self, time: Duration) {
        self.live.wait(time);
        self.waited += time;
    }
}

fn every_write_survives(settings: &'static [&'static str], save: Option<&'static str>) {
    // Valkey's format has no place for what these make.
    const ONLY_IN_REDIS: [&str; 3] = [
        "arrays.txt",
        "stream-idempotence.txt",
        "stream-releases.txt",
    ];
    for transcript in of_a_master() {
        if settings.contains(&"80")
            && ONLY_IN_REDIS
                .iter()
                .any(|name| transcript.path.ends_with(name))
        {
            continue;
        }
        let disk = SimulatedDisk::default();
        transcript.differences(&mut Restarting {
            live: start(&disk, settings),
            disk,
            settings,
            save,
            waited: Duration::ZERO,
        });
    }
}

#[test]
fn every_write_survives_a_snapshot() {
    every_write_survives(&[], Some("SAVE"));
}

#[test]
fn every_write_survives_a_snapshot_for_valkey() {
    every_write_survives(&["--rdb-version", "80"], Some("BGSAVE"));
}

#[test]
fn every_write_survives_a_replay() {
    every_write_survives(
        &[
            "--appendonly",
            "yes",
            "--appendfsync",
            "always",
            "--aof-checksum",
            "yes",
        ],
        None,
    );
}

#[test]
fn every_write_survives_a_rewrite_as_commands() {
    every_write_survives(
        &[
            "--appendonly",
            "yes",
            "--aof-use-rdb-preamble",
            "no",
            "--aof-checksum",
            "yes",
        ],
        Some("BGREWRITEAOF"),
    );
}

/// This is what makes the tests above cover the whole table.
#[test]
fn every_write_command_changes_something_in_a_transcript() {
    let table = Rig::new(&[]);
    let registry = table.registry();
    let writes = registry
        .rows()
        .iter()
        .filter(|row| row.command.flags.contains(Flags::WRITE));
    let mut unproven: Vec<_> = writes.map(|row| row.full_name()).collect();
    // No oracle has this one. Its own tests take every type through the AOF.
    unproven.retain(|name| name != "checkpoint|restore");
    for transcript in of_a_master() {
        let mut rig = Rig::new(&[]);
        for request in transcript.requests() {
            let words = split_args(request.as_bytes()).unwrap();
            let changes = rig.change_count();
            rig.call(&words);
            let id = registry
                .find(&words.iter().map(Vec::as_slice).collect::<Vec<_>>())
                .filter(|_| rig.change_count() != changes);
            unproven.retain(|name| id.is_none_or(|id| registry[id].full_name() != *name));
        }
    }
    assert_eq!(
        unproven,
        [
            "migrate",
            "trimslots",
            "graph.effect",
            "graph.udf",
            "ft.synadd"
        ],
        "two need other servers and have tests of their own, and the others are always refused"
    );
}

#[test]
fn older_versions_hold_all_but_field_deadlines_and_say_so() {
    for version in ["9", "10", "11"] {
        let disk = SimulatedDisk::default();
        let mut rig = start(&disk, &["--rdb-version", version]);
        fill(&mut rig);
        rig.ask("DEL wide-expiring");
        let error = rig.ask("SAVE").to_string();
        assert!(
            error.ends_with(
                "the key \"expiring\" has fields with deadlines, which need rdb-version 12 or later"
            ),
            "{error}"
        );
        assert!(rig.ask("DUMP expiring").is_error());

        rig.ask("HPERSIST expiring FIELDS 2 a b");
        assert_eq!(rig.ask("SAVE"), "OK");
        let [mut before, mut after] = [contents(&mut rig), contents(&mut start(&disk, &[]))];
        if version == "9" {
            // It has no place for a stream's counters.
            assert!(
                [&mut before, &mut after]
                    .iter_mut()
                    .all(|contents| contents.remove("9 \"log\"").is_some())
            );
        }
        assert_same(&before, &after, version);
    }
}

#[test]
fn a_snapshot_and_a_payload_have_the_lowest_version_that_holds_their_data() {
    let disk = SimulatedDisk::default();
    let mut rig = start(&disk, &["--enable-debug-command", "yes"]);
    rig.exchange(b"SELECT 5\r\nXADD k 1 f v\r\nXGROUP CREATE k g 0\r\n", 3);
    for (request, version) in [
        ("XREADGROUP GROUP g c STREAMS k >", 12),
        ("XNACK k g FAIL IDS 1 1", 14),
        ("XACK k g 1", 12),
        ("XADD k IDMP p m * f v", 13),
        ("XCFGSET k IDMP-MAXSIZE 5", 13),
        ("XNACK k g FAIL IDS 1 1 FORCE", 14),
        ("DEBUG RELOAD", 14),
        ("SET k v", 12),
        (
            "EVAL \"redis.call('del', 'k') redis.call('arset', 'k', 0, 'v')\" 0",
            14,
        ),
        ("SET k v", 12),
    ] {
        assert!(!rig.ask(request).is_error(), "{request}");
        assert_eq!(rig.ask("SAVE"), "OK");
        let header = format!("REDIS00{version}");
        assert!(
            super::read(&disk, "dump.rdb").starts_with(header.as_bytes()),
            "{request}"
        );
        let payload = rig.ask("DUMP k");
        assert_eq!(
            payload.bytes().iter().nth_back(9),
            Some(&version),
            "{request}"
        );
    }
}

#[test]
fn a_version_that_cannot_hold_a_value_says_which_can() {
    for (request, too_old, advice) in [
        ("ARSET a 0 v", "13", "rdb-version 14 or 15"),
        ("XNACK s g FAIL IDS 1 1 FORCE", "13", "rdb-version 14 or 15"),
        ("XADD s IDMP p m * f v", "12", "rdb-version 13 to 15"),
    ] {
        for version in [too_old, "80"] {
            let mut rig = start(&SimulatedDisk::default(), &["--rdb-version", version]);
            rig.exchange(b"XADD s 1 f v\r\nXGROUP CREATE s g 0\r\n", 2);
            rig.ask(request);
            let error = rig.ask("SAVE").to_string();
            assert!(error.ends_with(advice), "{error}");
        }
    }
}

#[test]
fn a_delivery_count_at_its_limit_replays() {
    let disk = SimulatedDisk::default();
    let mut rig = start(&disk, &LOG);
    let requests = "XADD s 1 f v\r\nXGROUP CREATE s g 0\r\nXCLAIM s g a 0 1 FORCE RETRYCOUNT 9223372036854775807\r\nXCLAIM s g b 0 1\r\n";
    rig.exchange(requests.as_bytes(), 4);
    assert_eq!(
        start(&disk, &LOG).ask("XPENDING s g - + 1"),
        r#"[["1-0", "b", 0, 9223372036854775807]]"#
    );
}

#[test]
fn nothing_expires_during_a_replay() {
    let disk = SimulatedDisk::default();
    let requests: [&[&str]; 7] = [
        &["SET", "kept", "1", "PXAT", "5"],
        &["PERSIST", "kept"],
        &["SET", "gone", "1", "PXAT", "5"],
        &["INCR", "gone"],
        &[
            "HSETEX", "hash", "PXAT", "5", "FIELDS", "2", "kept", "1", "gone", "1",
        ],
        &["HINCRBY", "hash", "kept", "1"],
        &["HPERSIST", "hash", "FIELDS", "1", "kept"],
    ];
    super::write(
        &disk,
        "appendonly.aof",
        &requests.map(crate::support::encode).concat(),
    );
    let mut rig = start(&disk, &LOG);
    assert_eq!(
        [rig.ask("MGET kept gone"), rig.ask("HGETALL hash")],
        [r#"["1", nil]"#, r#"["kept", "2"]"#]
    );
}

#[test]
fn function_libraries_are_carried_from_a_log_to_snapshots_and_back() {
    let disk = SimulatedDisk::default();
    let requests: [&[&str]; 4] = [
        &["FUNCTION", "LOAD", "#!lua name=a\nold"],
        &["FUNCTION", "LOAD", "REPLACE", "#!lua name=a\nnew"],
        &["FUNCTION", "LOAD", "#!lua name=b\ndeleted"],
        &["FUNCTION", "DELETE", "b"],
    ];
    super::write(
        &disk,
        "appendonly.aof",
        &requests.map(crate::support::encode).concat(),
    );
    assert_eq!(start(&disk, &LOG).ask("SAVE"), "OK");
    assert!(
        start(&disk, &["--rdb-version", "9"])
            .ask("SAVE")
            .to_string()
            .contains("function libraries")
    );
    start(
        &disk,
        &[
            "--appendonly",
            "yes",
            "--appenddirname",
            "other",
            "--aof-use-rdb-preamble",
            "no",
        ],
    );
    assert_eq!(
        super::read(&disk, "other/appendonly.aof.1.base.aof"),
        crate::support::encode(&["FUNCTION", "LOAD", "#!lua name=a\nnew"])
    );
}

#[test]
fn streams_in_odd_states_survive_either_kind_of_base() {
    let read_two = [
        "XADD s 1-1 f v",
        "XADD s 5-1 f v",
        "XGROUP CREATE s g 0",
        "XREADGROUP GROUP g c STREAMS s >",
    ];
    let scripts: [&[&str]; 5] = [
        &["XTRIM s MAXLEN 0", "XSETID s 1-0", "XADD s 2-0 f v"],
        &[
            "XADD s 6-1 f v",
            "XDEL s 5-1",
            "XSETID s 6-1 MAXDELETEDID 1-0",
        ],
        &["XTRIM s MAXLEN 0", "XSETID s 5-1 ENTRIESADDED 1"],
        &[
            "XSETID s 5-1 ENTRIESADDED 9223372036854775807",
            "XGROUP SETID s g $ ENTRIESREAD 9223372036854775807",
            "XADD s 6-1 f v",
            "XREADGROUP GROUP g c STREAMS s >",
        ],
        &[
            "XCLAIM s g c 0 1-1 RETRYCOUNT 9223372036854775807",
            "XREADGROUP GROUP g c STREAMS s 0",
        ],
    ];
    for (script, preamble) in scripts
        .into_iter()
        .flat_map(|script| [(script, "yes"), (script, "no")])
    {
        let disk = SimulatedDisk::default();
        let mut rig = start(
            &disk,
            &["--appendonly", "yes", "--aof-use-rdb-preamble", preamble],
        );
        read_two
            .iter()
            .chain(script)
            .for_each(|request| assert!(!rig.ask(request).is_error(), "{request}"));
        start(&disk, &LOG);
        rig.ask("BGREWRITEAOF");
        rig.cron();
        assert_children_succeeded(&mut rig);
        assert_same(
            &contents(&mut rig),
            &contents(&mut start(&disk, &LOG)),
            script[0],
        );
    }
}

#[test]
fn a_write_replays_under_a_lower_limit_than_it_was_accepted_by() {
    let disk = SimulatedDisk::default();
    start(&disk, &LOG).exchange(
        b"SETRANGE k 2000000 a\r\nAPPEND k b\r\nSETBIT k 16000016 1\r\n",
        3,
    );
    let mut rig = start(
        &disk,
        &["--appendonly", "yes", "--proto-max-bulk-len", "1mb"],
    );
    assert_eq!(rig.ask("STRLEN k"), "2000003");
    assert!(rig.ask("APPEND k c").is_error());
}
