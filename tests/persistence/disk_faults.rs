//! Power cuts, a full disk and failed syncs, on the simulated disk.

use reddle::internals::{Faults, Rig, SimulatedDisk};

use super::{LOG, path, read, start, write};
use crate::support::process::eventually;
use crate::support::{Link, encode};

const ALWAYS: [&str; 4] = ["--appendonly", "yes", "--appendfsync", "always"];

/// The reply, which is empty if the client was dropped instead.
fn attempt(rig: &mut Rig, request: &str) -> String {
    let mut reply = Vec::new();
    rig.as_new_client(|rig| rig.feed(format!("{request}\r\n").as_bytes(), &mut reply));
    String::from_utf8(reply).unwrap().trim_end().into()
}

fn count_in(rig: &mut Rig) -> i64 {
    let count = rig.ask("GET count");
    if count == "nil" {
        0
    } else {
        count.text().parse().unwrap()
    }
}

/// Runs `scenario` again and again, cutting the power one file operation later each time. It returns
/// the least and the most that `count` may then be. Whatever else the cut leaves, the server must start.
fn cut_at_every_operation(
    settings: &[&str],
    prepare: impl Fn(&SimulatedDisk),
    scenario: impl Fn(&SimulatedDisk) -> [i64; 2],
) {
    for operations in 0.. {
        let disk = SimulatedDisk::default();
        prepare(&disk);
        disk.set_faults(Faults {
            operations_left: Some(operations),
            ..Faults::default()
        });
        let [least, most] = scenario(&disk);
        for seed in 0..8 {
            let count = count_in(&mut start(&disk.after_power_cut(seed), settings));
            assert!(
                (least..=most).contains(&count),
                "{count} for {least}..={most}, after {operations} operations, seed {seed}"
            );
        }
        if disk.has_power() {
            assert!(
                operations > 10 && least == most && least > 0,
                "the scenario ran whole"
            );
            return;
        }
    }
}

#[test]
fn a_power_cut_in_a_save_leaves_the_old_snapshot_or_the_new() {
    cut_at_every_operation(
        &[],
        |_| {},
        |disk| {
            let Ok(mut rig) = Rig::on(disk, &[]) else {
                return [0, 0];
            };
            let mut saved = 0;
            for (count, save) in (1..).zip(["SAVE", "BGSAVE", "SAVE"]) {
                rig.ask("INCR count");
                rig.ask(save);
                rig.cron();
                if rig.figure("rdb_changes_since_last_save") != 0 {
                    return [saved, count];
                }
                saved = count;
            }
            [saved, saved]
        },
    );
}

#[test]
fn a_power_cut_in_a_rewrite_loses_no_acknowledged_write_and_doubles_none() {
    for preamble in ["yes", "no"] {
        let settings = [
            &ALWAYS[..],
            &["--aof-use-rdb-preamble", preamble, "--aof-checksum", "yes"],
        ]
        .concat();
        cut_at_every_operation(
            &settings,
            |_| {},
            |disk| {
                let Ok(mut rig) = Rig::on(disk, &settings) else {
                    return [0, 0];
                };
                for count in 1..=7 {
                    if attempt(&mut rig, "INCR count") != format!(":{count}") {
                        return [count - 1, count];
                    }
                    match count % 3 {
                        1 => _ = attempt(&mut rig, "BGREWRITEAOF"),
                        2 => rig.cron(),
                        _ => {}
                    }
                }
                [7, 7]
            },
        );
    }
}

#[test]
fn a_power_cut_while_a_snapshot_or_an_old_log_becomes_the_base_loses_nothing() {
    let with_snapshot = |disk: &SimulatedDisk| {
        let mut rig = start(disk, &[]);
        assert_eq!([rig.ask("SET count 5"), rig.ask("SAVE")], ["OK", "OK"]);
    };
    let with_old_log = |disk: &SimulatedDisk| {
        write(disk, "appendonly.aof", &encode(&["SET", "count", "5"]));
        disk.sync_all();
    };
    for prepare in [with_snapshot, with_old_log] {
        cut_at_every_operation(&LOG, prepare, |disk| {
            _ = Rig::on(disk, &LOG);
            [5, 5]
        });
    }
}

fn until_writes_work(rig: &mut Rig) {
    eventually("the server recovers", || {
        rig.cron();
        attempt(rig, "PING") == "+PONG"
    });
}

#[test]
fn on_a_full_disk_writes_are_refused_and_reads_go_on_until_there_is_room() {
    for (policy, reply) in [("everysec", ":2"), ("always", "")] {
        let disk = SimulatedDisk::default();
        let mut rig = start(&disk, &["--appendonly", "yes", "--appendfsync", policy]);
        rig.ask("INCR count");
        disk.set_faults(Faults {
            free_bytes: Some(5),
            ..Faults::default()
        });
        assert_eq!(attempt(&mut rig, "INCR count"), reply);
        assert!(
            attempt(&mut rig, "INCR count")
                .starts_with("-MISCONF Errors writing to the AOF file: ")
        );
        assert_eq!(
            (
                count_in(&mut rig),
                rig.info()["aof_last_write_status"].as_str()
            ),
            (2, "err")
        );

        disk.set_faults(Faults::default());
        until_writes_work(&mut rig);
        assert_eq!(rig.ask("INCR count"), "3");
        assert_eq!(
            count_in(&mut start(
                &disk,
                &["--appendonly", "yes", "--aof-load-truncated", "no"]
            )),
            3
        );
    }
}

#[test]
fn after_a_failed_sync_the_log_is_rewritten_rather_than_trusted() {
    for policy in ["always", "everysec"] {
        let disk = SimulatedDisk::default();
        let mut rig = start(&disk, &["--appendonly", "yes", "--appendfsync", policy]);
        disk.set_faults(Faults {
            syncs_fail: true,
            ..Faults::default()
        });
        assert_eq!(
            attempt(&mut rig, "INCR count"),
            if policy == "always" { "" } else { ":1" }
        );
        eventually("the sync has failed", || {
            rig.cron();
            attempt(&mut rig, "PING").starts_with("-MISCONF")
        });
        assert!(attempt(&mut rig, "INCR count").starts_with("-MISCONF"));
        assert_eq!(count_in(&mut start(&disk.after_power_cut(1), &LOG)), 0);

        disk.set_faults(Faults::default());
        until_writes_work(&mut rig);
        assert_eq!(count_in(&mut start(&disk.after_power_cut(0), &LOG)), 1);
    }
}

#[test]
fn a_failed_background_save_keeps_the_last_snapshot_and_stops_writes_until_one_succeeds() {
    let disk = SimulatedDisk::default();
    let mut rig = start(&disk, &["--save", "3600", "1000"]);
    for request in ["INCR count", "SAVE", "INCR count"] {
        rig.ask(request);
    }
    disk.set_faults(Faults {
        free_bytes: Some(20),
        ..Faults::default()
    });
    rig.ask("BGSAVE");
    rig.cron();
    assert!(
        attempt(&mut rig, "INCR count")
            .starts_with("-MISCONF Redis is configured to save RDB snapshots")
    );
    assert_eq!(
        [count_in(&mut rig), count_in(&mut start(&disk, &[]))],
        [2, 1]
    );
    rig.ask("CONFIG SET stop-writes-on-bgsave-error no");
    assert_eq!(rig.ask("INCR count"), "3");
    rig.ask("CONFIG SET stop-writes-on-bgsave-error yes");

    disk.set_faults(Faults::default());
    until_writes_work(&mut rig);
    assert_eq!(count_in(&mut start(&disk, &[])), 3);
}

/// The bases and increments on the disk, by the distinct part of their names.
fn parts(disk: &SimulatedDisk) -> Vec<String> {
    let names = disk.list(&path("appendonlydir"));
    names
        .iter()
        .filter(|name| !name.ends_with("manifest"))
        .map(|name| name.replace("appendonly.aof.", ""))
        .collect()
}

fn rewrite(rig: &mut Rig) {
    assert!(!rig.ask("BGREWRITEAOF").is_error());
    rig.cron();
}

#[test]
fn a_rewrite_that_fails_at_any_operation_loses_nothing_and_leaves_no_file_for_good() {
    for operations in 0.. {
        let disk = SimulatedDisk::default();
        let mut rig = start(&disk, &ALWAYS);
        rig.ask("INCR count");
        disk.set_faults(Faults {
            one_failure_after: Some(operations),
            ..Faults::default()
        });
        rig.ask("BGREWRITEAOF");
        rig.cron();
        let has_failed = disk.faults().one_failure_after.is_none();
        disk.set_faults(Faults::default());
        assert_eq!(rig.ask("INCR count"), "2");
        assert_eq!(
            count_in(&mut start(&disk.after_power_cut(operations as u64), &LOG)),
            2
        );
        rewrite(&mut rig);
        eventually("only the log is left", || {
            rig.cron();
            parts(&disk).len() == 2
        });
        if !has_failed {
            return assert!(operations > 10);
        }
    }
}

#[test]
fn a_base_that_the_manifest_has_no_room_for_gives_its_room_back() {
    let disk = SimulatedDisk::default();
    let mut rig = start(&disk, &LOG);
    rig.ask("BGREWRITEAOF");
    disk.set_faults(Faults {
        free_bytes: Some(0),
        ..Faults::default()
    });
    rig.cron();
    assert!(rig.ask("BGREWRITEAOF").is_error());
    assert_eq!(parts(&disk), ["1.base.rdb", "1.incr.aof", "2.incr.aof"]);
}

#[test]
fn history_is_listed_newest_first_and_goes_when_it_may_even_from_a_full_disk() {
    let disk = SimulatedDisk::default();
    let mut rig = start(
        &disk,
        &["--appendonly", "yes", "--aof-disable-auto-gc", "yes"],
    );
    rig.ask("INCR count");
    rewrite(&mut rig);
    rewrite(&mut rig);
    let manifest = String::from_utf8(read(&disk, "appendonlydir/appendonly.aof.manifest")).unwrap();
    let history: Vec<_> = manifest
        .lines()
        .filter(|line| line.ends_with('h'))
        .map(|line| &line[20..26])
        .collect();
    assert_eq!(history, ["2.incr", "2.base", "1.incr", "1.base"]);

    let full = disk.after_power_cut(0);
    full.set_faults(Faults {
        free_bytes: Some(0),
        ..Faults::default()
    });
    assert_eq!(count_in(&mut start(&full, &LOG)), 1);
    rig.ask("CONFIG SET aof-disable-auto-gc no");
    rig.cron();
    assert_eq!(
        [parts(&disk), parts(&full)],
        [["3.base.rdb", "3.incr.aof"]; 2]
    );
}

#[test]
fn a_failed_sync_does_not_cut_off_a_log_that_is_never_synced() {
    for cause_of_sync in ["BGREWRITEAOF", "CONFIG SET appendfsync always"] {
        let disk = SimulatedDisk::default();
        let mut rig = start(&disk, &["--appendonly", "yes", "--appendfsync", "no"]);
        rig.ask("INCR count");
        disk.sync_all();
        disk.set_faults(Faults {
            syncs_fail: true,
            ..Faults::default()
        });
        rig.ask(cause_of_sync);
        assert!(
            rig.ask("INCR count").to_string().starts_with("-MISCONF"),
            "{cause_of_sync}"
        );
        disk.set_faults(Faults::default());
        disk.sync_all();
        assert_eq!(
            count_in(&mut start(&disk.after_power_cut(0), &LOG)),
            1,
            "{cause_of_sync}"
        );
    }
}
