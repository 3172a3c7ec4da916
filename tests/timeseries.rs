//! What the time series module's transcript cannot show: long series, the index and the links under
//! every way that a key can change, the clock, permissions, limits and encodings.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use reddle::internals::{Disk, Rig, SimulatedDisk};

use crate::support::manual::run_example;
use crate::support::process::eventually;
use crate::support::{Link, Process, Value, encode};

const DEBUG: &[&str] = &["--enable-debug-command", "yes"];

/// Sends requests that are separated by `;`, all of which must succeed.
#[track_caller]
fn run(link: &mut impl Link, requests: &str) {
    for request in requests.split(';') {
        let reply = link.ask(request);
        assert!(!reply.is_error(), "{request}: {reply}");
    }
}

fn info(rig: &mut Rig, key: &str, field: &str) -> Value {
    let info = rig.call(&["TS.INFO", key]);
    let mut pairs = info.items().chunks(2);
    pairs.find(|pair| pair[0] == field).unwrap()[1].clone()
}

fn samples(reply: &Value) -> Vec<(i64, f64)> {
    let sample = |it: &Value| {
        (
            it.items()[0].integer(),
            it.items()[1].text().parse().unwrap(),
        )
    };
    reply.items().iter().map(sample).collect()
}

#[test]
fn the_manuals_example_runs() {
    run_example(include_str!("../docs/timeseries.md"));
}

fn aggregate(name: &str, values: &[f64]) -> f64 {
    let sum = values.iter().fold(0.0, |sum, value| sum + value);
    match name {
        "min" => values.iter().copied().fold(f64::MAX, f64::min),
        "max" => values.iter().copied().fold(f64::MIN, f64::max),
        "count" => values.len() as f64,
        "first" => values[0],
        "last" => values[values.len() - 1],
        "sum" => sum,
        _ => sum / values.len() as f64,
    }
}

fn bucketed(model: &[(i64, f64)], name: &str, duration: i64) -> Vec<(i64, f64)> {
    let buckets = model.chunk_by(|a, b| a.0 / duration == b.0 / duration);
    let reduce = |bucket: &[(i64, f64)]| {
        let values: Vec<_> = bucket.iter().map(|sample| sample.1).collect();
        (bucket[0].0 / duration * duration, aggregate(name, &values))
    };
    buckets.map(reduce).collect()
}

/// Chunks are small, so that they are split, emptied, dropped and answered from their summaries.
#[test]
fn a_series_and_its_compaction_follow_a_plain_model() {
    const AGGREGATORS: [&str; 7] = ["min", "max", "count", "first", "last", "sum", "avg"];
    for (seed, compacted) in (0..).zip(AGGREGATORS) {
        let mut random = SmallRng::seed_from_u64(seed);
        let mut rig = Rig::new(DEBUG);
        let encoding = ["COMPRESSED", "UNCOMPRESSED"][seed as usize % 2];
        run(
            &mut rig,
            &format!("TS.CREATE k CHUNK_SIZE 48 ENCODING {encoding}; TS.CREATE c"),
        );
        run(
            &mut rig,
            &format!("TS.CREATERULE k c AGGREGATION {compacted} 50"),
        );
        let mut model = BTreeMap::new();
        for round in 1..1500 {
            let past = random.random_range(0..=3 * round);
            let span = past..=past + random.random_range(0..round);
            match random.random_range(0..100) {
                0 => {
                    let removed = model.extract_if(span.clone(), |_, _| true).count();
                    let request = format!("TS.DEL k {} {}", span.start(), span.end());
                    assert_eq!(rig.ask(&request).integer(), removed as i64);
                }
                1 => run(&mut rig, "DEBUG RELOAD"),
                2..10 => {
                    let name = AGGREGATORS.choose(&mut random).unwrap();
                    let duration = *[1, 7, 400].choose(&mut random).unwrap();
                    let (from, to) = span.clone().into_inner();
                    let kept: Vec<_> = model.range(span).map(|(&at, &it)| (at, it)).collect();
                    let mut wanted = bucketed(&kept, name, duration);
                    let query = format!("k {from} {to} AGGREGATION {name} {duration}");
                    assert_eq!(samples(&rig.ask(&format!("TS.RANGE {query}"))), wanted);
                    wanted.reverse();
                    assert_eq!(samples(&rig.ask(&format!("TS.REVRANGE {query}"))), wanted);
                }
                choice => {
                    let at = if choice < 30 { past } else { 3 * round };
                    // Quarters add up exactly, in any order.
                    let divisor = if at / 300 % 2 == 0 { 1.0 } else { 4.0 };
                    let value = f64::from(random.random_range(-50..5000)) / divisor;
                    run(
                        &mut rig,
                        &format!("TS.ADD k {at} {value} ON_DUPLICATE last"),
                    );
                    model.insert(at, value);
                }
            }
        }
        let all: Vec<_> = model.into_iter().collect();
        assert_eq!(samples(&rig.ask("TS.RANGE k - +")), all);
        let compaction = samples(&rig.ask("TS.RANGE c - + LATEST"));
        assert_eq!(compaction, bucketed(&all, compacted, 50), "{compacted}");
        assert!(info(&mut rig, "k", "chunkCount").integer() > 10);
    }
}

#[test]
fn expired_samples_are_freed_and_never_come_back() {
    let mut rig = Rig::new(&[]);
    run(&mut rig, "TS.CREATE k RETENTION 10 CHUNK_SIZE 48");
    for at in 0..1000 {
        run(&mut rig, &format!("TS.ADD k {at} {at}"));
    }
    assert!(info(&mut rig, "k", "memoryUsage").integer() < 1000);
    assert_eq!(rig.ask("TS.DEL k 995 +"), "5");
    run(&mut rig, "TS.ALTER k RETENTION 0");
    assert_eq!(info(&mut rig, "k", "firstTimestamp"), "989");
}

#[test]
fn steady_short_decimals_take_little_more_than_a_byte_each() {
    let mut rig = Rig::new(&[]);
    for nth in 0..10_000_i64 {
        let value = 40.0 + (nth * 7 % 31) as f64 / 10.0;
        run(&mut rig, &format!("TS.ADD k {} {value:.1}", nth * 10_000));
    }
    assert!(rig.ask("MEMORY USAGE k SAMPLES 0").integer() < 13_000);
}

/// After each step, the index must list just the keys whose own TS.INFO shows the label.
#[test]
fn the_index_follows_every_change_of_a_key() {
    const STEPS: &[&str] = &[
        "TS.CREATE <k LABELS t <v",
        "TS.ADD <k * 1 LABELS t <v t <v",
        "TS.ADD <k * 1 LABELS u 1 t <v",
        "TS.ALTER <k LABELS t <v",
        "TS.ALTER <k LABELS",
        "TS.CREATERULE <k <k AGGREGATION sum 1",
        "DEL <k",
        "UNLINK <k",
        "SET <k text",
        "SUNIONSTORE <k missing",
        "RENAME <k <k",
        "COPY <k <k DB <v REPLACE",
        "MOVE <k <v",
        "PEXPIRE <k 3",
        "SELECT <v",
        "SWAPDB 0 1",
        "EVAL redis.call('RESTORE',KEYS[1],0,redis.call('DUMP',KEYS[2]),'REPLACE') 2 <k <k",
    ];
    const RARE_STEPS: &[&str] = &["FLUSHDB ASYNC", "FLUSHALL", "DEBUG RELOAD"];
    let mut random = SmallRng::seed_from_u64(1);
    let mut rig = Rig::new(DEBUG);
    let mut found = 0;
    for round in 0..3000 {
        let steps = if round % 50 == 0 { RARE_STEPS } else { STEPS };
        let step = steps.choose(&mut random).unwrap();
        let fill = |word| match word {
            "<k" => *["a", "b", "c", "d"].choose(&mut random).unwrap(),
            "<v" => *["0", "1"].choose(&mut random).unwrap(),
            word => word,
        };
        rig.call(&step.split(' ').map(fill).collect::<Vec<_>>());
        rig.advance(Duration::from_millis(1));
        let mut wanted = rig.ask("KEYS *").sorted(1).items().to_vec();
        wanted.retain(|key| {
            let info = rig.call(&[b"TS.INFO", key.bytes()]);
            info.to_string().contains(r#"["t", "1"]"#)
        });
        assert_eq!(rig.ask("TS.QUERYINDEX t=1").items(), wanted, "{step}");
        let values = rig.ask("TS.QUERYLABELS VALUES t").to_string();
        assert_eq!(values.contains('1'), !wanted.is_empty(), "{step}");
        found += wanted.len();
    }
    assert!(found > 500);
}

#[test]
fn evicted_series_leave_the_index() {
    let mut rig = Rig::new(&["--maxmemory-policy", "allkeys-random"]);
    run(
        &mut rig,
        "TS.CREATE k LABELS t 1; CONFIG SET maxmemory 1; PING",
    );
    rig.cron();
    assert_eq!(rig.figure("evicted_keys"), 1);
    run(&mut rig, "CONFIG SET maxmemory 0; TS.CREATE k");
    assert_eq!(rig.ask("TS.QUERYLABELS LABELS"), "[]");
}

fn linked() -> Rig {
    let mut rig = Rig::new(DEBUG);
    run(
        &mut rig,
        "TS.CREATE s; TS.CREATE d; TS.CREATERULE s d AGGREGATION sum 10; TS.ADD s 1 1",
    );
    rig
}

#[test]
fn a_rule_ends_with_either_of_its_keys() {
    for key in ["s", "d"] {
        for change in [
            "DEL K; TS.CREATE K",
            "PEXPIRE K 1; DEBUG SLEEP 0",
            "SET K text; DEL K",
            "MOVE K 1; SELECT 1; MOVE K 0; SELECT 0",
            "COPY K other; RENAME other K",
            "EVAL \"redis.call('RESTORE', 'K', 0, redis.call('DUMP', 'K'), 'REPLACE')\" 0",
        ] {
            let mut rig = linked();
            run(&mut rig, &change.replace('K', key));
            rig.advance(Duration::from_millis(5));
            rig.call(&["TS.CREATE", key]);
            assert_eq!(info(&mut rig, "s", "rules"), "[]", "{change}");
            assert_eq!(info(&mut rig, "d", "sourceKey"), "nil", "{change}");
            run(&mut rig, "TS.MADD s 11 1 s 21 1");
            assert_eq!(rig.ask("TS.RANGE d - + LATEST"), "[]", "{change}");
            run(&mut rig, "TS.CREATERULE s d AGGREGATION max 5");
            assert_eq!(info(&mut rig, "s", "rules"), r#"[["d", 5, MAX, 0]]"#);
        }
    }
}

#[test]
fn renaming_a_series_onto_its_partner_leaves_no_link() {
    for (from, to) in [("s", "d"), ("d", "s")] {
        let mut rig = linked();
        run(
            &mut rig,
            &format!("RENAME {from} {to}; TS.MADD {to} 11 1 {to} 21 1"),
        );
        assert_eq!(info(&mut rig, to, "rules"), "[]");
        assert_eq!(info(&mut rig, to, "sourceKey"), "nil");
    }
}

#[test]
fn a_write_to_a_compaction_is_seen_by_watch() {
    for write in ["TS.ADD s 21 1", "TS.ADD s 2 1", "TS.DEL s 0 5"] {
        let mut rig = linked();
        run(&mut rig, &format!("TS.ADD s 11 1; WATCH d; {write}; MULTI"));
        assert_eq!(rig.ask("EXEC"), "nil-array", "{write}");
    }
}

#[test]
fn an_open_bucket_survives_a_reload_and_a_rewrite() {
    const AGGREGATORS: &str =
        "min max sum avg count first last range std.p std.s var.p var.s twa countnan countall";
    for reload in ["DEBUG RELOAD", "CONFIG SET appendonly yes; DEBUG LOADAOF"] {
        let server = Process::reddle(&[DEBUG, &["--aof-use-rdb-preamble", "no"]].concat());
        let mut client = server.connect();
        run(&mut client, "TS.CREATE s");
        for name in AGGREGATORS.split(' ') {
            run(
                &mut client,
                &format!("TS.CREATE {name}; TS.CREATERULE s {name} AGGREGATION {name} 10"),
            );
        }
        // The data is reloaded with no bucket open, with numbers in one, and with only NaN in one.
        for samples in ["s 1 3 s 4 -2.5 s 12 7", "s 15 1 s 21 9 s 31 nan", "s 45 2"] {
            for step in reload.split(';') {
                run(&mut client, step);
                eventually("the AOF is written", || {
                    let info = client.info();
                    info["aof_rewrite_in_progress"] == "0" && info["aof_rewrite_scheduled"] == "0"
                });
            }
            run(
                &mut client,
                &format!("CONFIG SET appendonly no; TS.MADD {samples}"),
            );
        }
        for name in AGGREGATORS.split(' ') {
            let wanted = client.ask(&format!("TS.RANGE s 0 29 AGGREGATION {name} 10"));
            let all = client.ask(&format!("TS.RANGE s - + AGGREGATION {name} 10"));
            let got = client.ask(&format!("TS.RANGE {name} - + LATEST"));
            // A rule closes a bucket before it can know the number that follows a NaN.
            match name {
                "twa" => assert_eq!(got.items()[..2], wanted.items()[..2]),
                _ => assert_eq!(got, all, "{name} after {reload}"),
            }
        }
    }
}

#[test]
fn a_replay_needs_neither_the_masters_clock_nor_its_settings() {
    let arguments = "COMPACTION_POLICY max:10m:1h;twa:1s:0:5m RETENTION_POLICY 5000 \
                     DUPLICATE_POLICY sum CHUNK_TYPE uncompressed CHUNK_SIZE_BYTES 128";
    let flags = ["--loadmodule", "redistimeseries.so"].into_iter();
    let flags: Vec<_> = flags.chain(arguments.split_whitespace()).collect();
    let mut master = Rig::new(&[&flags, DEBUG].concat());
    master.start_journal();
    for _ in 0..3 {
        master.advance(Duration::from_millis(700));
        run(
            &mut master,
            "TS.ADD k * 1 LABELS t 1; TS.MADD k * 2 k * x k * 3; TS.INCRBY n 1",
        );
    }
    assert_eq!(master.ask("TS.GET k"), "[1800000002100, 6]");
    assert_eq!(
        master.ask("CONFIG GET ts-compaction-policy"),
        r#"["ts-compaction-policy", "max:10m:1h;twa:1s:0m:5m"]"#
    );
    assert_eq!(
        master.ask("TS.QUERYINDEX t=1 aggregation!="),
        r#"["k_MAX_10", "k_TWA_1000_5"]"#
    );
    assert_eq!(info(&mut master, "k_MAX_10", "chunkType"), "uncompressed");
    assert_eq!(info(&mut master, "k_MAX_10", "totalSamples"), "2");

    let mut copy = Rig::new(DEBUG);
    copy.feed(&master.take_journal(), &mut Vec::new());
    for request in ["DEBUG DIGEST", "TS.INFO k", "TS.GET k_TWA_1000_5 LATEST"] {
        assert_eq!(copy.ask(request), master.ask(request), "{request}");
    }
}

#[test]
fn text_after_a_value_is_dropped_only_in_a_replay() {
    let disk = SimulatedDisk::default();
    let aof = disk.create(Path::new("/appendonly.aof")).unwrap();
    aof.write(&encode(&["TS.ADD", "k", "1", "2.5kg"])).unwrap();
    let mut rig = Rig::on(&disk, &["--dir", "/", "--appendonly", "yes"]).unwrap();
    assert_eq!(rig.ask("TS.GET k"), "[1, 2.5]");
    assert_eq!(rig.ask("TS.ADD k 2 2.5kg"), "-ERR TSDB: invalid value");
}

#[test]
fn an_average_outlasts_a_sum_that_overflows() {
    let mut rig = Rig::new(&[]);
    run(&mut rig, "TS.ADD k 1 1.5e308; TS.MADD k 2 1.5e308 k 3 0");
    assert_eq!(
        rig.ask("TS.RANGE k - + AGGREGATION sum,avg 10"),
        "[[0, Infinity, 1E308]]"
    );
}

#[test]
fn bad_settings_are_refused() {
    let mut rig = Rig::new(&[]);
    for setting in [
        "ts-compaction-policy max:0s:1h",
        "ts-compaction-policy max:1s",
        "ts-compaction-policy median:1s:1h",
        "ts-compaction-policy max:999999999999999d:1h",
        "ts-chunk-size-bytes 100",
        "ts-ignore-max-val-diff -1",
    ] {
        assert!(
            rig.ask(&format!("CONFIG SET {setting}")).is_error(),
            "{setting}"
        );
    }
}

#[test]
fn queries_by_label_respect_key_permissions() {
    let mut rig = Rig::new(&[]);
    run(
        &mut rig,
        "TS.ADD mine 1 1 LABELS t 1 own yes; TS.ADD theirs 1 2 LABELS t 1 secret yes",
    );
    run(
        &mut rig,
        "ACL SETUSER u on nopass %R~mine +@timeseries +eval; AUTH u any",
    );
    assert_eq!(
        rig.ask("TS.MGET FILTER own=yes"),
        r#"[["mine", [], [1, 1]]]"#
    );
    for request in [
        "TS.MGET FILTER t=1",
        "TS.MRANGE - + FILTER t=1",
        "TS.MREVRANGE - + FILTER t=1 GROUPBY t REDUCE sum",
        "TS.NRANGE 2 mine theirs - +",
        "EVAL \"return redis.call('TS.MGET', 'FILTER', 't=1')\" 0",
    ] {
        assert!(
            rig.ask(request).to_string().starts_with("-NOPERM"),
            "{request}"
        );
    }
    assert_eq!(rig.ask("TS.QUERYLABELS LABELS"), r#"["own", "t"]"#);
    assert_eq!(rig.ask("TS.QUERYLABELS VALUES secret FILTER t=1"), "[]");
}

#[test]
fn a_blocked_read_ends_with_enough_samples_or_with_its_key() {
    let server = Process::reddle(&[]);
    let [mut reader, mut writer] = [server.connect(), server.connect()];
    run(&mut writer, "TS.ADD k 1 1");
    for (writes, wanted) in [
        ("TS.ADD k 2 2; TS.ADD k 3 3", "[[2, 2], [3, 3]]"),
        ("DEL k", "[]"),
    ] {
        reader.send(&encode(&["TS.READ", "k", "$", "BLOCK", "0", "2"]));
        eventually("the reader blocks", || {
            writer.figure("blocked_clients") == 1
        });
        run(&mut writer, writes);
        assert_eq!(reader.reply(), wanted);
    }
    run(&mut reader, "MULTI; TS.READ k - BLOCK 0 1");
    assert!(
        reader
            .ask("EXEC")
            .to_string()
            .contains("is not allowed inside MULTI")
    );
}

#[test]
fn the_ends_of_time_overflow_nothing_and_fill_no_memory() {
    const MAX: i64 = i64::MAX;
    let mut rig = Rig::new(DEBUG);
    run(
        &mut rig,
        "TS.CREATE k CHUNK_SIZE 1048576 LABELS t 1; TS.CREATE c",
    );
    run(
        &mut rig,
        &format!("TS.CREATERULE k c AGGREGATION twa {MAX} {MAX}"),
    );
    run(
        &mut rig,
        &format!("TS.MADD k 0 1 k 1 1 k {MAX} 3; DEBUG RELOAD"),
    );
    assert!(rig.ask("MEMORY USAGE k").integer() < 1000);
    assert_eq!(
        rig.ask("TS.RANGE c - + LATEST"),
        &*format!("[[0, 2], [{MAX}, 3]]")
    );
    assert_eq!(
        rig.ask(&format!(
            "TS.REVRANGE k - + AGGREGATION twa {MAX} BUCKETTIMESTAMP + EMPTY"
        )),
        &*format!("[[{MAX}, 3], [{MAX}, 2]]")
    );
    assert_eq!(rig.ask("TS.READ k $"), "[]");
    for request in [
        "TS.RANGE k - + AGGREGATION sum,max,min,avg,count,first 1 EMPTY",
        "TS.MREVRANGE - + AGGREGATION twa 1 EMPTY FILTER t=1 GROUPBY t REDUCE sum",
    ] {
        assert!(
            rig.ask(request)
                .to_string()
                .contains("too many empty values")
        );
    }
    assert_eq!(
        rig.ask("TS.RANGE k - + COUNT 3 AGGREGATION sum 1 EMPTY"),
        "[[0, 1], [1, 1], [2, 0]]"
    );
}

/// A field of a module's value in a payload.
#[derive(Clone, Copy)]
enum Field {
    Number(u64),
    Double(f64),
    Text(&'static [u8]),
}
use Field::{Double, Number, Text};

fn restore(rig: &mut Rig, key: &str, version: u8, fields: &[Field]) -> Value {
    let mut payload = b"\x07\x81\x4d\x20\xc1\xf9\x36\x0f\x10".to_vec();
    payload.push(version);
    for field in fields {
        payload.extend(match field {
            Number(number) => [&[2, 0x81], &number.to_be_bytes()[..]].concat(),
            Double(number) => [&[4], &number.to_le_bytes()[..]].concat(),
            Text(text) => [&[5, text.len() as u8], *text].concat(),
        });
    }
    // The end of the fields, the RDB version, and a checksum of zero, which is not checked.
    payload.extend(b"\0\x0c\0\0\0\0\0\0\0\0\0");
    rig.call(&[b"RESTORE", key.as_bytes(), b"0", &payload, b"REPLACE"])
}

/// A source in version 8 or 9 with one rule that sums into `d`, and a chunk that the real module wrote.
#[rustfmt::skip]
fn source_fields(version: u8) -> Vec<Field> {
    let head = [Text(b"s"), Number(0), Number(48), Number(2), Number(1011), Double(2.0), Number(4)];
    let options = [Number(0), Number(0), Number(0), Double(0.0), Number(0)];
    let rule = [Number(1), Text(b"d"), Number(10), Number(0), Number(3), Number(1010)];
    let has_counted = &[Number(1)][..usize::from(version == 9)];
    let two = Number(2.0_f64.to_bits());
    let chunk = [
        Number(1), Number(8), Number(4), Number(33), two, Number(1000), Number(1011), Number(1), two,
        Number(12), Number(51), Text(b"\x95\x19\x90\x78\x01\0\0\0"),
    ];
    [&head[..], &options, &rule, has_counted, &[Double(5.0)], &chunk].concat()
}

#[test]
fn the_oldest_and_the_newest_encodings_load() {
    let mut rig = linked();
    for version in [8, 9] {
        assert_eq!(
            restore(&mut rig, "s", version, &source_fields(version)),
            "OK"
        );
        assert_eq!(
            rig.ask("TS.RANGE s - +"),
            "[[1000, 2], [1005, 3], [1010, 3], [1011, 2]]"
        );
        assert_eq!(rig.ask("TS.GET d LATEST"), "[1010, 5]");
    }
    let head = [
        Text(b"k"),
        Number(0),
        Number(360),
        Number(1),
        Text(b"t"),
        Text(b"1"),
    ];
    let rest = [Number(0), Number(1), Number(7), Double(1.5)];
    assert_eq!(
        restore(&mut rig, "k", 0, &[&head[..], &rest].concat()),
        "OK"
    );
    assert_eq!(rig.ask("TS.MGET FILTER t=1"), r#"[["k", [], [7, 1.5]]]"#);
    assert_eq!(info(&mut rig, "k", "chunkSize"), "5760");
}

#[test]
fn a_payload_cannot_make_a_rule_write_to_another_series() {
    let mut rig = Rig::new(&[]);
    run(&mut rig, "TS.CREATE d");
    assert_eq!(restore(&mut rig, "s", 8, &source_fields(8)), "OK");
    run(&mut rig, "TS.ADD s 2000 1");
    assert_eq!(rig.ask("TS.RANGE d - + LATEST"), "[]");
}

#[test]
fn a_damaged_payload_is_refused() {
    let mut rig = Rig::new(&[]);
    for (what, index, field) in [
        ("a negative retention", 1, Number(u64::MAX)),
        ("an unknown duplicate policy", 7, Number(7)),
        ("endless labels", 11, Number(u64::MAX)),
        ("a bucket of no duration", 14, Number(0)),
        ("an unknown aggregator", 16, Number(16)),
        ("a size that the bytes lack", 20, Number(1 << 40)),
        ("more samples than the bits hold", 21, Number(u64::MAX)),
        ("more bits than the bytes hold", 22, Number(65)),
        ("a negative timestamp", 24, Number(1 << 63)),
        ("samples at one timestamp", 30, Text(&[0; 8])),
        (
            "a window wider than a double",
            30,
            Text(b"\x95\xff\xff\xff\xff\0\0\0"),
        ),
    ] {
        let mut fields = source_fields(8);
        fields[index] = field;
        assert_eq!(
            restore(&mut rig, "k", 8, &fields),
            "-ERR Bad data format",
            "{what}"
        );
    }
}

#[test]
fn an_argument_of_loadmodule_without_a_value_shifts_no_other() {
    let line = "--loadmodule redistimeseries.so DEBUG RETENTION_POLICY 30 ts-topology-events false \
                COMPACTION_POLICY";
    let server = Process::reddle(&line.split(' ').collect::<Vec<_>>());
    let value = |name| server.connect().call(&["CONFIG", "GET", name]).items()[1].text();
    assert_eq!(value("ts-retention-policy"), "30");
    assert_eq!(value("ts-topology-events"), "no");
    assert!(server.log().contains("is ignored: it has no value"));
}
