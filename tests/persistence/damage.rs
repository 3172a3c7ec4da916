//! Damaged files and payloads.

use crc_fast::CrcAlgorithm::Crc64Redis;
use reddle::internals::{Rig, SimulatedDisk};

use super::{LOG, fill, read, refusal, start, write};
use crate::support::contents::contents;
use crate::support::{Link, encode};

const INCREMENT: &str = "appendonlydir/appendonly.aof.1.incr.aof";

fn sample_snapshot() -> Vec<u8> {
    let disk = SimulatedDisk::default();
    let mut rig = start(&disk, &[]);
    fill(&mut rig);
    rig.ask("SAVE");
    read(&disk, "dump.rdb")
}

fn disk_with(name: &str, bytes: &[u8]) -> SimulatedDisk {
    let disk = SimulatedDisk::default();
    write(&disk, name, bytes);
    disk
}

#[test]
fn a_snapshot_cut_or_changed_at_any_byte_is_refused_by_name_and_offset_and_left_alone() {
    let snapshot = sample_snapshot();
    for at in 0..snapshot.len() {
        let mut changed = snapshot.clone();
        changed[at] ^= 0x40;
        for bytes in [&snapshot[..at], &changed] {
            let disk = disk_with("dump.rdb", bytes);
            let cause = refusal(&disk, &[]);
            assert!(
                cause.contains("dump.rdb: ") && cause.contains(", at offset "),
                "{cause}"
            );
            assert_eq!(read(&disk, "dump.rdb"), bytes);
        }
    }
}

#[test]
fn what_cannot_be_loaded_is_named() {
    for (bytes, cause) in [
        (&b"REDIS0000\xff"[..], "Can't handle RDB format version 0"),
        (
            b"REDIS0016\x00\x01a\x01b\x63\x01k\xff",
            "version 16: it has the unknown type or opcode 99",
        ),
        (
            b"VALKEY081\x17\x01k\xff",
            "version 81: it has the unknown type or opcode 23",
        ),
        (
            b"REDIS0013\xf3\x01\x00\xf5\xc4\x28\x00\x00\x01k\x01v\xff",
            "metadata of the module class 'KMT1'",
        ),
        (
            b"REDIS0009\x07\x01k\x81\x45\xe2\x52\x38\xdf\x91\x30\x00",
            "module type 'ReJSON-RM'",
        ),
        (b"REDIS0004\xfe\x10\xff", "database 16. Raise 'databases'"),
        (
            b"REDIS0004\x00\x01k\x01a\x00\x01k\x01b\xff",
            "Duplicate key \"k\"",
        ),
        (
            b"REDIS0004\x02\x01k\x02\x01a\x01a\xff",
            "a member is there twice",
        ),
        (
            b"REDIS0004\x03\x01k\x01\x01a\xfd\xff",
            "a score is not a number",
        ),
        (
            b"REDIS0004\xfb\x80\xff\xff\xff\xff\x00\x00\x01k\x80\xff\x00\x00\x00",
            "Unexpected EOF",
        ),
    ] {
        let refusal = refusal(&disk_with("dump.rdb", bytes), &[]);
        assert!(refusal.contains(cause), "{refusal}");
    }
}

#[test]
fn a_newer_version_and_ignorable_key_metadata_are_loaded() {
    for start_of_file in [
        &b"REDIS0016"[..],
        b"VALKEY081",
        b"REDIS0013\xf3\x01\x01\xf5\xc4\x28\x02\x07\x05\x02xy\x00",
    ] {
        let file = [start_of_file, b"\x00\x01k\x01v\xff", &[0; 8]].concat();
        let mut rig = start(&disk_with("dump.rdb", &file), &[]);
        assert_eq!(rig.ask("GET k"), "\"v\"");
    }
}

/// The checksum is made right again, so that each change reaches the checks behind it.
#[test]
fn a_changed_payload_is_refused_or_gives_a_value_that_works() {
    let mut source = Rig::new(&[]);
    fill(&mut source);
    source.ask("SELECT 9");
    source.ask("MOVE log 0");
    source.ask("SELECT 0");
    for request in [
        "ARINSERT array a 12 1.5 eight.!!",
        "ARSET array 70000 far",
        "XADD extended IDMP ann one * f v",
        "XADD extended IDMP ann two * f v",
        "XGROUP CREATE extended g 0",
        "XREADGROUP GROUP g c STREAMS extended >",
        "XNACK extended g FAIL IDS 1 1800000000000-1",
    ] {
        assert!(!source.ask(request).is_error(), "{request}");
    }
    let mut rig = Rig::new(&[]);
    let mut restored = 0;
    for key in source.ask("KEYS *").items() {
        let payload = source.call(&[b"DUMP", key.bytes()]);
        let body = &payload.bytes()[..payload.bytes().len() - 8];
        for (at, change) in
            (0..body.len() - 2).flat_map(|at| [1, 2, 0x10, 0x80, 0xff].map(|change| (at, change)))
        {
            let mut changed = body.to_vec();
            changed[at] ^= change;
            changed.extend(crc_fast::checksum(Crc64Redis, &changed).to_le_bytes());
            let reply = rig.call(&[b"RESTORE", b"key".as_slice(), b"0", &changed, b"REPLACE"]);
            if reply != "-ERR Bad data format" {
                assert_eq!(reply, "OK");
                let before = contents(&mut rig);
                let again = rig.ask("DUMP key");
                if again != "nil" {
                    assert_eq!(
                        rig.call(&[
                            b"RESTORE",
                            b"key".as_slice(),
                            b"0",
                            again.bytes(),
                            b"REPLACE"
                        ]),
                        "OK"
                    );
                    assert_eq!(before, contents(&mut rig));
                }
                restored += 1;
            }
        }
    }
    assert!(restored > 100);
}

#[test]
fn a_malformed_array_or_record_of_idempotent_ids_is_named() {
    let highest = b"\x81\xff\xff\xff\xff\xff\xff\xff\xff";
    let array = |body: &[&[u8]]| [b"\x1c\x01k", &body.concat()[..]].concat();
    // The stream has no entries and no groups.
    let stream = |ids: &[u8]| [b"\x1a\x01k", &[0; 10][..], ids, b"\0\0"].concat();
    for (key, cause) in [
        (
            array(&[b"\x02\0\x05\x03\x01a\x05\x03\x01b"]),
            "index is there twice",
        ),
        (
            array(&[b"\x01\0", highest, b"\x03\x01a"]),
            "index is out of range",
        ),
        (
            array(&[b"\x01\x01", highest, b"\0\x03\x01a"]),
            "index is out of range",
        ),
        (array(&[b"\x01\x02\0\x03\x01a"]), "cursor is malformed"),
        (array(&[b"\x01\0\0\x04\x01a"]), "unknown tag"),
        (array(&[b"\x80\xff\xff\xff\xff\0"]), "at offset"),
        (stream(b"\0\x01\0"), "limit on idempotent IDs"),
        (
            stream(b"\x01\x02\x01\x01p\x02\x01a\x01\0\x01a\x02\0"),
            "there twice",
        ),
        (
            stream(b"\x01\x01\x01\x01p\x02\x01a\x01\0\x01b\x02\0"),
            "too many",
        ),
    ] {
        let file = [b"REDIS0014", &key[..], b"\xff", &[0; 8]].concat();
        let refusal = refusal(&disk_with("dump.rdb", &file), &[]);
        assert!(refusal.contains(cause), "{refusal}");
    }
}

#[test]
fn with_checksums_a_change_to_any_byte_of_a_batch_is_caught() {
    let settings = [
        "--appendonly",
        "yes",
        "--aof-checksum",
        "yes",
        "--aof-timestamp-enabled",
        "yes",
    ];
    let disk = SimulatedDisk::default();
    let mut rig = start(&disk, &settings);
    for request in [
        "SET greeting hello",
        "RPUSH list first second",
        "INCRBY count 12345",
    ] {
        rig.ask(request);
    }
    let log = read(&disk, INCREMENT);
    let mut line_start = 0;
    for line in log.split_inclusive(|&byte| byte == b'\n') {
        let line_end = line_start + line.len();
        for (at, change) in (line_start..line_end)
            .filter(|_| !line.starts_with(b"#CRC:"))
            .flat_map(|at| [(at, 1), (at, 8)])
        {
            let mut changed = log.clone();
            changed[at] ^= change;
            write(&disk, INCREMENT, &changed);
            let cause = refusal(&disk, &LOG);
            assert!(cause.contains("1.incr.aof, at offset "), "{cause}");
            assert_eq!(read(&disk, INCREMENT), changed);
        }
        line_start = line_end;
    }

    let text = String::from_utf8(log).unwrap();
    write(
        &disk,
        INCREMENT,
        text.replace("second", "sekond").as_bytes(),
    );
    let batch = text.find("*4\r\n$5\r\nRPUSH").unwrap();
    let cause = refusal(&disk, &LOG);
    assert!(
        cause.starts_with("Wrong checksum of the batch")
            && cause.contains(&format!("at offset {batch}.")),
        "{cause}"
    );
}

#[test]
fn checksums_may_be_switched_on_and_off_within_a_file() {
    let disk = SimulatedDisk::default();
    for first in ["no", "yes"] {
        let mut rig = start(&disk, &LOG);
        for setting in [first, "yes", "no", "yes"] {
            rig.ask(&format!("CONFIG SET aof-checksum {setting}"));
            rig.ask("INCR count");
        }
    }
    assert_eq!(start(&disk, &LOG).ask("GET count"), "\"8\"");
}

#[test]
fn a_log_cut_at_any_byte_keeps_whole_commands_and_transactions_only() {
    let first = encode(&["INCR", "a"]);
    let log = [
        first.clone(),
        encode(&["MULTI"]),
        encode(&["INCR", "a"]),
        encode(&["INCR", "b"]),
        encode(&["EXEC"]),
    ]
    .concat();
    for len in 0..=log.len() {
        let disk = disk_with("appendonly.aof", &log[..len]);
        let (whole, expected) = match len {
            _ if len == log.len() => (len, r#"["2", "1"]"#),
            _ if len >= first.len() => (first.len(), r#"["1", nil]"#),
            _ => (0, "[nil, nil]"),
        };
        if len != whole {
            assert!(
                refusal(
                    &disk,
                    &["--appendonly", "yes", "--aof-load-truncated", "no"]
                )
                .starts_with("Unexpected end of file")
            );
        }
        assert_eq!(start(&disk, &LOG).ask("MGET a b"), expected);
        assert_eq!(read(&disk, "appendonlydir/appendonly.aof"), &log[..whole]);
    }
}

#[test]
fn a_log_with_a_command_that_cannot_run_or_a_missing_part_is_refused() {
    for (request, cause) in [
        (&["NOPE"][..], "Unknown command 'NOPE'"),
        (&["SELECT", "99"], "out of range"),
        (&["SWAPDB", "0", "99"], "out of range"),
        (&["SET", "k"], "Invalid"),
    ] {
        assert!(refusal(&disk_with("appendonly.aof", &encode(request)), &LOG).contains(cause));
    }
    let disk = disk_with(
        "appendonlydir/appendonly.aof.manifest",
        b"file lost.aof seq 1 type i\n",
    );
    assert!(refusal(&disk, &LOG).contains("lost.aof"));
}

#[test]
fn a_log_whose_line_ends_were_converted_is_refused_and_not_truncated() {
    for log in [&b"*2\n$4\nINCR\n$1\nn\n"[..], b"*2\r\n$4\nINCR\n$1\nn\n"] {
        let disk = disk_with("appendonly.aof", log);
        assert!(refusal(&disk, &LOG).starts_with("Bad file format"));
        assert_eq!(read(&disk, "appendonlydir/appendonly.aof"), log);
    }
}

#[test]
fn scripts_that_an_old_redis_logged_whole_are_run_even_on_a_replica() {
    let add = "return redis.call('incr', KEYS[1])";
    let log = [
        encode(&["SCRIPT", "LOAD", add]),
        encode(&[
            "EVALSHA",
            "2bab3b661081db58bd2341920e0ba7cf5dc77b25",
            "1",
            "n",
        ]),
        encode(&["EVAL", &format!("redis.call('select', 1) {add}"), "1", "n"]),
        encode(&["EVAL", "redis.call('incr', 'n') error('half way')", "0"]),
        encode(&[
            "EVAL",
            "redis.call('set', 'why', redis.pcall('migrate', '', 0, 'n', 0, 1).err)",
            "0",
        ]),
    ];
    let as_replica = [&LOG[..], &["--replicaof", "127.0.0.1", "0"]].concat();
    let mut rig = start(&disk_with("appendonly.aof", &log.concat()), &as_replica);
    assert_eq!(
        rig.ask("MGET n why"),
        r#"["2", "ERR MIGRATE cannot be replayed"]"#
    );
    assert_eq!(rig.exchange(b"SELECT 1\r\nGET n\r\n", 2)[1], r#""1""#);
}

#[test]
#[cfg(feature = "json")]
fn a_pop_that_redisjson_logged_with_its_resp3_format_is_replayed() {
    let log = [
        encode(&["JSON.SET", "k", "$", "[1,2]"]),
        encode(&["JSON.ARRPOP", "k", "FORMAT", "EXPAND", "$"]),
    ];
    let mut rig = start(&disk_with("appendonly.aof", &log.concat()), &LOG);
    assert_eq!(rig.ask("JSON.GET k"), r#""[1]""#);
}

#[test]
fn a_known_command_that_fails_is_skipped_unless_it_holds_a_value_that_would_be_lost() {
    let requests: [&[&str]; 6] = [
        &["INCR", "n"],
        &["LPUSH", "n", "x"],
        &["SHUTDOWN"],
        &["PUBLISH", "news", "x"],
        &["RESTORE", "k", "0", "not a payload"],
        &["INCR", "n"],
    ];
    let log = requests.map(encode).concat();
    assert_eq!(
        start(&disk_with("appendonly.aof", &log), &LOG).ask("GET n"),
        "\"2\""
    );

    // Its version and its type are both 99.
    let mut from_the_future = b"\x63\x01v\x63\0".to_vec();
    from_the_future.extend(crc_fast::checksum(Crc64Redis, &from_the_future).to_le_bytes());
    let log = encode(&[b"RESTORE".as_slice(), b"k", b"0", &from_the_future]);
    assert!(refusal(&disk_with("appendonly.aof", &log), &LOG).contains("Failed command 'RESTORE'"));
}

#[test]
fn zeros_at_the_end_of_a_log_are_cut_off_but_zeros_within_it_are_damage() {
    let command = encode(&["INCR", "n"]);
    for len in 0..command.len() {
        let torn = [&command, &command[..len], &[0; 300_000]].concat();
        let disk = disk_with("appendonly.aof", &torn);
        assert_eq!(start(&disk, &LOG).ask("GET n"), "\"1\"");
        assert_eq!(read(&disk, "appendonlydir/appendonly.aof"), command);
    }
    let holed = [&command[..], &[0; 300_000], &command].concat();
    assert!(refusal(&disk_with("appendonly.aof", &holed), &LOG).starts_with("Bad file format"));
}

#[test]
fn the_auxiliary_data_of_a_missing_module_is_skipped() {
    let module = b"\xf7\x81\x45\xe2\x52\x38\xdf\x91\x2c\x00";
    let fields = b"\x02\x02\x01\x07\x03four\x04eight...\x05\x02hi\0";
    let snapshot = [&b"REDIS0004"[..], module, fields, b"\0\x01k\x01v\xff"].concat();
    assert_eq!(
        start(&disk_with("dump.rdb", &snapshot), &[]).ask("GET k"),
        "\"v\""
    );
}

#[test]
fn a_base_that_is_cut_short_is_refused_even_if_nothing_was_logged_after_it() {
    let disk = disk_with(
        "appendonlydir/appendonly.aof.manifest",
        b"file a seq 1 type b\nfile b seq 1 type i\n",
    );
    write(&disk, "appendonlydir/a", &encode(&["SET", "k", "v"])[..20]);
    write(&disk, "appendonlydir/b", b"");
    assert!(refusal(&disk, &LOG).contains("not the last file"));
    assert_eq!(read(&disk, "appendonlydir/a").len(), 20);
}

fn restore(rig: &mut Rig, body: &[u8]) {
    let mut payload = body.to_vec();
    payload.extend(crc_fast::checksum(Crc64Redis, &payload).to_le_bytes());
    assert_eq!(
        rig.call(&[b"RESTORE", b"s".as_slice(), b"0", &payload, b"REPLACE"]),
        "OK"
    );
}

#[test]
fn a_stream_with_extreme_times_counts_and_ids_works_and_can_be_logged() {
    let disk = SimulatedDisk::default();
    let mut rig = start(
        &disk,
        &["--appendonly", "yes", "--aof-use-rdb-preamble", "no"],
    );
    let long_ago = i64::MIN.to_le_bytes();
    let pending_id = [0; 16];
    // It is empty, its last ID is 1-0, and 9-0 was deleted.
    let stream = b"\x15\0\0\x01\0\0\0\x09\0\0";
    let group = [
        b"\x01\x01g\0\0\0\x01",
        &pending_id[..],
        &[0; 8],
        b"\x81",
        &[0xff; 8],
    ]
    .concat();
    let consumer = [b"\x01\x01c", &long_ago[..], &long_ago, b"\x01", &pending_id].concat();
    restore(
        &mut rig,
        &[stream, &group[..], &consumer, b"\x0c\0"].concat(),
    );
    for request in ["XINFO CONSUMERS s g", "XINFO STREAM s FULL", "BGREWRITEAOF"] {
        assert!(!rig.ask(request).is_error());
    }
    rig.cron();
    assert_eq!(contents(&mut rig), contents(&mut start(&disk, &LOG)));
}

#[test]
fn fields_that_a_streams_entries_share_are_still_shared_after_loading() {
    let mut rig = Rig::new(&["--stream-node-max-bytes", "0", "--rdbcompression", "no"]);
    let long = format!("XADD s * {} v", "f".repeat(10_000));
    rig.ask(&long.replace('*', "1-1"));
    rig.ask("XADD s * other v");
    (0..50).for_each(|_| _ = rig.ask(&long));
    rig.ask("XDEL s 1-1");
    let before = contents(&mut rig);
    let payload = rig.ask("DUMP s");
    restore(&mut rig, &payload.bytes()[..payload.bytes().len() - 8]);
    assert_eq!(before, contents(&mut rig));
    assert!(rig.ask("DUMP s").bytes().len() <= payload.bytes().len());
}

#[test]
fn any_deadline_in_a_logs_base_loads() {
    for deadline in [i64::MIN, -2, 0, 1, 1 << 47, 1 << 48, i64::MAX] {
        let base = [
            b"REDIS0004\xfc",
            &deadline.to_le_bytes()[..],
            b"\0\x01k\x01v\xff",
        ]
        .concat();
        let found = start(&disk_with("appendonly.aof", &base), &LOG)
            .ask("PEXPIRETIME k")
            .integer();
        assert_eq!(found, if deadline > 1 { deadline } else { -2 });
    }
}
