//! Cold values: that no client can tell them from others, and what happens when the disk is slow or fails.

mod faults;
mod processes;
mod races;

use rand::SeedableRng;
use rand::rngs::StdRng;
use reddle::internals::{Faults, Rig, SimulatedDisk};

use crate::support::contents::{assert_same, contents};
use crate::support::process::eventually;
use crate::support::transcript::transcripts;
use crate::support::workload::random_write;
use crate::support::{Link, Value};

const DEBUG: [&str; 2] = ["--enable-debug-command", "yes"];
const SPILL_ALL: [&str; 4] = ["--tier-dir", "tier", "--tier-spill-all", "yes"];

/// An engine whose every value is cold.
fn start(disk: &SimulatedDisk, more: &[&str]) -> Rig {
    Rig::on(disk, &[&DEBUG[..], &SPILL_ALL, more].concat()).unwrap()
}

/// Waits until no record is in memory any more.
fn await_writes(rig: &mut Rig) {
    eventually("the records are written", || {
        rig.cron();
        rig.figure("tier_unwritten_bytes") == 0
    });
}

fn set_faults(disk: &SimulatedDisk, change: impl FnOnce(&mut Faults)) {
    let mut faults = Faults::default();
    change(&mut faults);
    disk.set_faults(faults);
}

fn is_cold(link: &mut impl Link, key: &str) -> bool {
    let description = link.ask(&format!("DEBUG OBJECT {key}")).to_string();
    description.contains("tier:cold")
}

#[test]
fn every_reply_of_the_transcripts_is_the_same() {
    let differences: Vec<_> = (transcripts().iter())
        .flat_map(|transcript| transcript.differences(&mut start(&SimulatedDisk::default(), &[])))
        .collect();
    assert!(differences.is_empty(), "\n{}", differences.join("\n"));
}

#[test]
fn random_writes_reach_the_journal_and_every_kind_of_file() {
    let plain_aof = ["--appendonly", "yes", "--aof-use-rdb-preamble", "no"];
    for (seed, settings) in [(1, &[][..]), (2, &plain_aof), (3, &plain_aof[..2])] {
        let disk = SimulatedDisk::default();
        let mut rig = start(&disk, settings);
        let mut rng = StdRng::seed_from_u64(seed);
        for turn in 0..2000 {
            rig.ask(&random_write(&mut rng, &[]));
            if turn % 100 == 0 {
                rig.cron();
            }
        }
        await_writes(&mut rig);
        assert!(rig.figure("tier_keys") > 0);
        let save = if settings.is_empty() {
            "SAVE"
        } else {
            "BGREWRITEAOF"
        };
        assert!(!rig.ask(save).is_error());
        rig.cron();
        let wanted = rig.as_new_client(contents);
        drop(rig);
        let mut without_tier = Rig::on(&disk, &[&DEBUG[..], settings].concat()).unwrap();
        assert_same(&wanted, &contents(&mut without_tier), save);
    }
}

#[test]
fn commands_about_keys_alone_read_nothing() {
    let disk = SimulatedDisk::default();
    let mut rig = start(&disk, &[]);
    for request in ["RPUSH a 1 2", "SET b 1", "SET c 1", "HSET d f v"] {
        rig.ask(request);
    }
    await_writes(&mut rig);
    set_faults(&disk, |faults| faults.reads_fail = true);
    let steps = [
        ("TYPE a", "list"),
        ("EXISTS a b", "2"),
        ("TOUCH a", "1"),
        ("EXPIRE a 100", "1"),
        ("RENAME a e", "OK"),
        ("TTL e", "100"),
        ("SCAN 0 TYPE list", r#"["0", ["e"]]"#),
        ("MOVE e 1", "1"),
        ("SET b 2", "OK"),
        ("DEL c", "1"),
        ("SWAPDB 0 1", "OK"),
    ];
    for (request, reply) in steps {
        assert_eq!(rig.ask(request), reply, "{request}");
    }
    assert_eq!(rig.figure("tier_reads"), 0);
    assert_eq!(rig.figure("tier_keys"), 3);
    set_faults(&disk, |_| {});
    assert_eq!(rig.ask("LRANGE e 0 -1"), r#"["1", "2"]"#);
    rig.ask("FLUSHALL");
    assert_eq!(rig.figure("tier_live_bytes"), 0);
}

#[test]
fn a_table_keeps_its_order_and_its_cursors() {
    let mut rig = start(&SimulatedDisk::default(), &[]);
    rig.ask("CONFIG SET hash-max-listpack-entries 0 set-max-listpack-entries 0");
    rig.ask("CONFIG SET zset-max-listpack-entries 0");
    for nth in 0..150 {
        rig.ask(&format!("HSET hash m{nth} {nth}"));
        rig.ask(&format!("SADD set m{nth}"));
        rig.ask(&format!("ZADD zset {nth} m{nth}"));
    }
    for (scan, width) in [("HSCAN hash", 2), ("SSCAN set", 1), ("ZSCAN zset", 2)] {
        assert!(is_cold(&mut rig, &scan[6..]));
        let (mut cursor, mut members) = ("0".to_owned(), Vec::new());
        loop {
            let page = rig.ask(&format!("{scan} {cursor} COUNT 5"));
            members.extend(
                page.items()[1]
                    .items()
                    .iter()
                    .step_by(width)
                    .map(Value::text),
            );
            cursor = page.items()[0].text();
            if cursor == "0" {
                break;
            }
        }
        members.sort();
        members.dedup();
        assert_eq!(members.len(), 150, "{scan}");
    }
    let (names, values) = (rig.ask("HKEYS hash"), rig.ask("HVALS hash"));
    for (name, value) in names.items().iter().zip(values.items()) {
        assert_eq!(name.text(), format!("m{}", value.text()));
    }
}

#[test]
fn a_stream_keeps_its_blocks() {
    let mut rig = start(
        &SimulatedDisk::default(),
        &["--stream-node-max-entries", "3"],
    );
    for request in [
        "XADD s 1 f v",
        "XADD s 2 f v",
        "XADD s 3 f v",
        "XDEL s 2",
        "XADD s 4 f v",
    ] {
        rig.ask(request);
    }
    assert!(is_cold(&mut rig, "s"));
    // The deleted entry still filled the first block, so the last entry began a second one.
    assert_eq!(rig.ask("XTRIM s MAXLEN ~ 1"), "2");
}

#[test]
fn a_value_stays_only_when_it_is_read_again() {
    let mut rig = start(&SimulatedDisk::default(), &[]);
    rig.ask("MSET a 1 b 2");
    rig.ask("CONFIG SET tier-spill-all no");
    assert_eq!(rig.ask("GET a"), r#""1""#);
    assert!(is_cold(&mut rig, "a"));
    assert_eq!(rig.ask("GET a"), r#""1""#);
    assert!(!is_cold(&mut rig, "a"));
    assert_eq!(rig.ask("INCR b"), "3");
    assert!(!is_cold(&mut rig, "b"));
    assert_eq!(rig.figure("tier_misses"), 2);
    assert_eq!(rig.figure("tier_spilled_keys"), 2);
}

#[test]
fn undeclared_keys_are_read_in_place() {
    let mut rig = start(&SimulatedDisk::default(), &[]);
    rig.ask("MSET weight_a 2 weight_b 1 name_a Ann name_b Bob");
    rig.ask("RPUSH ids a b");
    await_writes(&mut rig);
    let sorted = rig.ask("SORT ids BY weight_* GET name_*");
    assert_eq!(sorted, r#"["Bob", "Ann"]"#);
    let script = r#"EVAL "return redis.call('append', 'name_a', 'e')" 0"#;
    assert_eq!(rig.ask(script), "4");
    assert_eq!(rig.ask("GET name_a"), r#""Anne""#);
}

#[cfg(feature = "search")]
#[test]
fn a_cold_document_is_indexed_and_found() {
    let mut rig = start(&SimulatedDisk::default(), &[]);
    rig.ask("HSET before t 'red fox'");
    rig.ask("FT.CREATE i SCHEMA t TEXT");
    rig.ask("HSET after t 'red hen'");
    await_writes(&mut rig);
    assert!(is_cold(&mut rig, "before") && is_cold(&mut rig, "after"));
    let found = rig.ask("FT.SEARCH i red SORTBY t");
    assert_eq!(
        found,
        r#"[2, "before", ["t", "red fox"], "after", ["t", "red hen"]]"#
    );
    assert_eq!(rig.figure("tier_keys"), 2);
}
