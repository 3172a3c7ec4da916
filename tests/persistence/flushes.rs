//! The snapshot that is kept after a flush.

use reddle::internals::{Disk, Faults, Rig, SimulatedDisk};

use super::{path, read, start};
use crate::support::Link;

const KEPT: &str = "dump.rdb.before-flush";
const SAVING: [&str; 2] = ["--save", "3600 1"];

/// A server that has keys in two databases, and has saved them.
fn saved(disk: &SimulatedDisk, settings: &[&str]) -> (Rig, Vec<u8>) {
    let mut rig = start(disk, settings);
    rig.exchange(b"SET a 1\r\nSELECT 1\r\nSET b 2\r\nSAVE\r\n", 4);
    (rig, read(disk, "dump.rdb"))
}

fn is_kept(disk: &SimulatedDisk) -> bool {
    disk.len(&path(KEPT)).unwrap().is_some()
}

#[test]
fn only_a_later_flush_of_saved_keys_replaces_it() {
    let disk = SimulatedDisk::default();
    let (mut rig, first) = saved(&disk, &SAVING);
    for request in ["FLUSHALL", "FLUSHALL", "SET c 3", "SAVE", "SAVE"] {
        assert_eq!(rig.ask(request), "OK");
        assert_eq!(read(&disk, KEPT), first, "{request}");
    }
    let second = read(&disk, "dump.rdb");
    rig.ask("FLUSHALL");
    assert_eq!(read(&disk, KEPT), second);
    assert_eq!(
        start(&disk, &[]).ask("INFO keyspace").text(),
        "# Keyspace\r\n"
    );
}

#[test]
fn a_flush_that_saves_nothing_leaves_the_keeping_to_the_next_save() {
    for flush in ["FLUSHDB", "FLUSHALL"] {
        let disk = SimulatedDisk::default();
        let (mut rig, snapshot) = saved(&disk, &[]);
        rig.ask(flush);
        assert!(!is_kept(&disk));
        rig.ask("BGSAVE");
        rig.cron();
        assert_eq!(read(&disk, KEPT), snapshot, "{flush}");
    }
}

#[test]
fn a_save_that_began_before_the_flush_is_the_one_to_keep() {
    let disk = SimulatedDisk::default();
    let (mut rig, _) = saved(&disk, &[]);
    rig.exchange(b"SET c 3\r\nBGSAVE\r\nFLUSHDB\r\n", 3);
    rig.cron();
    let latest = read(&disk, "dump.rdb");
    assert_eq!(rig.ask("SAVE"), "OK");
    assert_eq!(read(&disk, KEPT), latest);
}

#[test]
fn it_can_be_switched_off() {
    let disk = SimulatedDisk::default();
    let (mut rig, snapshot) = saved(&disk, &SAVING);
    rig.ask("CONFIG SET rdb-keep-before-flush no");
    rig.ask("FLUSHALL");
    assert!(!is_kept(&disk) && read(&disk, "dump.rdb") != snapshot);
}

#[test]
fn a_power_cut_at_any_step_leaves_the_keys_in_some_file() {
    for operations in 0..20 {
        let disk = SimulatedDisk::default();
        let (mut rig, snapshot) = saved(&disk, &SAVING);
        disk.set_faults(Faults {
            operations_left: Some(operations),
            ..Faults::default()
        });
        rig.ask("FLUSHALL");
        let disk = disk.after_power_cut(0);
        let name = if is_kept(&disk) { KEPT } else { "dump.rdb" };
        assert_eq!(read(&disk, name), snapshot, "after {operations}");
    }
}
