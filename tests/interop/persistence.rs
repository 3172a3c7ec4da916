//! Snapshots, logs and single keys pass between reddle and each peer, both ways, and nothing changes.

use std::process::Command;
use std::sync::Arc;

use reddle::internals::split_args;

use crate::support::contents::{Contents, assert_same, contents};
use crate::support::process::{REDDLE, eventually};
use crate::support::{Client, Link, Peer, Process, Value, encode};

const PEERS: [Peer; 5] = [
    Peer::Redis70,
    Peer::Redis82,
    Peer::Redis88,
    Peer::Redis810,
    Peer::Valkey91,
];
const LIBRARY: &str = r##"FUNCTION LOAD "#!lua name=kept\nredis.register_function('answer', function() return 42 end)""##;
/// In the year 2100.
const FAR: u64 = 4_102_444_800_000;
const TRANSACTIONS: &str = r#"
    MULTI
    INCR tally
    SELECT 9
    RPUSH queue a b
    EXEC
    EVAL "redis.call('INCR', 'a') redis.call('SET', 'b', redis.call('TIME')[2])" 0"#;
const LOG: [&str; 2] = ["--appendonly", "yes"];

/// The newest `rdb-version` that a peer reads.
fn version_of(peer: Peer) -> &'static str {
    match peer {
        Peer::Redis70 => "10",
        Peer::Redis82 => "12",
        Peer::Redis88 => "14",
        Peer::Redis810 => "15",
        Peer::Valkey91 => "80",
    }
}

fn has_field_deadlines(version: &str) -> bool {
    !matches!(version, "9" | "10" | "11")
}

/// These versions also hold streams' idempotent IDs and released entries.
fn has_arrays(version: &str) -> bool {
    matches!(version, "14" | "15" | "auto")
}

fn lines(text: &str) -> impl Iterator<Item = String> {
    text.lines()
        .map(str::trim)
        .filter(|line| !line.is_empty())
        .map(String::from)
}

fn repeated(count: usize, word: impl Fn(usize) -> String) -> String {
    (1..=count).map(word).collect::<Vec<_>>().join(" ")
}

/// Every type in every encoding that `version` can hold.
fn data_set(version: &str) -> Vec<String> {
    const NUMBERS: &str = "0 127 128 -1 4095 -4097 32768 8388608 -2147483649 9223372036854775807";
    let long = "compressible".repeat(40);
    let huge = "0123456789".repeat(2000);
    let mut requests: Vec<_> = lines(&format!(
        r#"
        MSET text hello empty "" "\x00\xff\r\n" "\xfe\x00" padded 007 long {long} huge {huge}
        MSET int8 -128 int16 32767 int32 -2147483648 int64 -9223372036854775808
        SET timed value PXAT {FAR}
        PFADD counter a b c
        RPUSH list:edges "" {NUMBERS} {long} {huge} end
        SADD set:edges {NUMBERS}
        SADD set:mixed "" a {NUMBERS}
        ZADD zset:edges -inf a inf b 0.375 c 1e20 d -5 1 0 "" 9007199254740993 e
        ZADD zset:long -inf a inf b -2.5 {long}
        HSET hash:edges "" "" 1 -1 long {long}
        XADD stream:plain 1-1 a b
        "#
    ))
    .collect();
    for (db, count) in [(0, 8), (3, 300), (15, 1500)] {
        requests.extend(lines(&format!(
            "SELECT {db}
            RPUSH list {words}
            SADD set {words}
            SADD set:numbers {numbers}
            ZADD zset {scored}
            HSET hash {scored}
            PEXPIREAT list {FAR}
            PEXPIREAT hash {FAR}",
            words = repeated(count, |n| format!("member:{n}")),
            numbers = repeated(count, |n| (n * n).to_string()),
            scored = repeated(count, |n| format!("{n}.25 member:{n}")),
        )));
        if has_field_deadlines(version) {
            requests.push(format!(
                "HSET hash:timed {}",
                repeated(count, |n| format!("f{n} {n}"))
            ));
            requests.push(format!("HPEXPIREAT hash:timed {FAR} FIELDS 2 f2 f5"));
            requests.push(format!("HPEXPIREAT hash:timed {} FIELDS 1 f1", FAR + 12345));
        }
        // Version 9 has no place for the counters that these leave in a stream.
        if version != "9" {
            requests.extend(stream(count));
        }
        if has_arrays(version) {
            requests.push(format!(
                "ARINSERT array {}",
                repeated(count * 3, |n| format!("v{n}"))
            ));
            requests.push(format!(
                "ARMSET array:sparse {}",
                repeated(count, |n| format!("{} {n}.5", n.pow(5)))
            ));
        }
    }
    if has_arrays(version) {
        requests.extend(lines(&format!(
            r#"SELECT 0
            ARSET array:edges 0 "" {NUMBERS} 007 -0.0 0.1 3.0 1.50 1e3 seven.. eight... {long} {huge}
            ARSET array:edges 18446744073709551614 last
            ARSEEK array:edges 18446744073709551615
            ARRING array:ring 3 a b c d
            {EXTENDED_STREAM}"#
        )));
    }
    requests
}

/// Its first ID is in the future, so that the automatic ones are fixed and no idempotent ID expires.
const EXTENDED_STREAM: &str = "
    XADD jobs 9000000000000-0 n 0
    XCFGSET jobs IDMP-DURATION 5000 IDMP-MAXSIZE 7
    XADD jobs IDMP ann first * n 1
    XADD jobs IDMPAUTO bob * n 2 more 3
    XADD jobs IDMP ann second * n 3
    XGROUP CREATE jobs workers 0
    XREADGROUP GROUP workers ann STREAMS jobs >
    XNACK jobs workers FATAL IDS 1 9000000000000-2
    XNACK jobs workers SILENT IDS 1 9000000000000-0";

/// Checks what XINFO does not show of [`EXTENDED_STREAM`]: which messages it knows, and the order of
/// its released entries. The stream is left as it was.
fn assert_has_extended_stream(server: &Process) {
    let mut client = server.connect();
    let payload = client.ask("DUMP jobs");
    client.call(&[b"RESTORE", &b"probe"[..], b"0", payload.bytes()]);
    assert_eq!(
        client.ask("XADD probe IDMP ann first * n 9"),
        r#""9000000000000-1""#
    );
    assert_eq!(
        client.ask("XADD probe IDMPAUTO bob * more 3 n 2"),
        r#""9000000000000-2""#
    );
    let claimed = client.ask("XREADGROUP GROUP workers cy COUNT 1 CLAIM 9000000 STREAMS probe >");
    assert!(claimed.to_string().contains("9000000000000-2"), "{claimed}");
    client.ask("DEL probe");
}

fn stream(count: usize) -> impl Iterator<Item = String> {
    let entry = |n: usize| match n % 5 {
        0 => format!("XADD stream {n}-1 other {n} fields here"),
        _ => format!("XADD stream {n}-1 reading {n}"),
    };
    (1..=count).map(entry).chain(lines(
        "XGROUP CREATE stream workers 0
        XGROUP CREATE stream latecomers $
        XGROUP CREATECONSUMER stream workers idler
        XREADGROUP GROUP workers ann COUNT 4 STREAMS stream >
        XREADGROUP GROUP workers bob COUNT 2 STREAMS stream >
        XACK stream workers 1-1 2-1
        XCLAIM stream workers bob 0 3-1
        XDEL stream 7-1
        XTRIM stream MINID 2
        XADD stream:emptied 5-5 a b
        XDEL stream:emptied 5-5
        XGROUP CREATE stream:unused readers $ MKSTREAM",
    ))
}

/// Writes that are logged as something other than themselves. They start from [`data_set`].
fn changes(version: &str) -> Vec<String> {
    let mut requests: Vec<_> = lines(
        "SELECT 3
        SPOP set
        SPOP set:numbers 40
        INCRBYFLOAT float 0.1
        HINCRBYFLOAT hash float 1e-3
        SETEX soon 5000 value
        SET sooner value EX 4000 GET
        GETEX soon PERSIST
        GETEX float EX 3000
        EXPIRE zset 6000 NX
        GETSET swapped value
        GETDEL swapped
        BLPOP list 0
        BLMOVE list list:moved RIGHT LEFT 0
        LMPOP 1 list LEFT COUNT 3
        BZPOPMIN zset 0
        ZMPOP 1 zset MAX COUNT 3
        SORT set:numbers LIMIT 0 9 STORE sorted
        GEOADD places 13.4 52.5 berlin
        COPY zset zset:copy DB 4
        MOVE sorted 5
        XADD stream MAXLEN ~ 150 LIMIT 120 * reading new
        XREADGROUP GROUP workers cat COUNT 3 STREAMS stream >
        XAUTOCLAIM stream workers ann 0 0
        SELECT 15
        XTRIM stream MINID ~ 700
        XREADGROUP GROUP workers cat COUNT 2 NOACK STREAMS stream >
        XGROUP DELCONSUMER stream workers idler
        SWAPDB 4 6
        SELECT 0
        PFADD counter d
        PFCOUNT counter",
    )
    .collect();
    if has_field_deadlines(version) {
        requests.extend(lines(
            "HEXPIRE hash:timed 7000 FIELDS 2 f3 absent
            HINCRBYFLOAT hash:timed f3 0.5
            HINCRBY hash:timed f2 1
            HSETEX hash:timed EX 8000 FIELDS 2 f4 a new b
            HSETEX hash:timed FXX KEEPTTL FIELDS 1 f4 c
            HGETEX hash:timed PX 9000000 FIELDS 1 f6
            HGETEX hash:timed PERSIST FIELDS 1 f5
            HGETEX hash:timed PXAT 1 FIELDS 1 f7
            HPERSIST hash:timed FIELDS 1 f1
            HGETDEL hash:timed FIELDS 1 f8",
        ));
    }
    if has_arrays(version) {
        requests.extend(lines(
            "ARRING array:ring 2 e
            ARDELRANGE array:edges 3 1
            XADD jobs IDMP ann third * n 4
            XADD jobs IDMP ann third * n 4
            XADD jobs IDMPAUTO bob MAXLEN ~ 100 * n 5
            XIDMPRECORD jobs cy first 9000000000000-0
            XNACK jobs workers FAIL IDS 1 9000000000000-3 RETRYCOUNT 4
            INCREX bounded BYINT 9 UBOUND 5 SATURATE EX 5000
            INCREX bounded BYFLOAT 0.1
            SET text other IFNE x EX 5000
            DELEX padded IFEQ 007
            MSETEX 2 p 1 q 2 NX EX 5000
            SELECT 3
            XNACK stream workers FAIL IDS 2 200-1 201-1 FORCE
            XREADGROUP GROUP workers dan COUNT 1 CLAIM 9000000 STREAMS stream >",
        ));
    }
    requests
}

/// Writes that only this peer has.
fn own_changes(peer: Peer) -> Vec<String> {
    let own = match peer {
        Peer::Redis70 => "",
        Peer::Redis82 | Peer::Redis88 | Peer::Redis810 => {
            "SELECT 15
            XDELEX stream DELREF IDS 1 900-1
            XREADGROUP GROUP workers cat COUNT 2 STREAMS stream >
            XACKDEL stream workers KEEPREF IDS 1 3-1
            XTRIM stream MAXLEN ~ 300 DELREF"
        }
        Peer::Valkey91 => {
            "MSET x 1 y 2
            SET x 3 IFEQ 1 EX 5000
            SET y 4 IFEQ 2
            DELIFEQ y 4
            MSETEX 2 p 1 q 2 NX EX 5000
            MSETEX 1 p 3 KEEPTTL
            HSETEX fresh FNX EX 5000 FIELDS 1 f v"
        }
    };
    let newest = match peer {
        Peer::Redis810 => {
            "LMOVEM list list:moved LEFT LEFT COUNT 3 OBO
            BLMOVEM list list:moved RIGHT LEFT 0 EXACTLY 2 BULK"
        }
        _ => "",
    };
    lines(own).chain(lines(newest)).collect()
}

fn run(server: &Process, requests: &[String]) {
    let bytes: Vec<_> = requests
        .iter()
        .flat_map(|line| encode(&split_args(line.as_bytes()).unwrap()))
        .collect();
    for (request, reply) in requests
        .iter()
        .zip(server.connect().exchange(&bytes, requests.len()))
    {
        assert!(!reply.is_error(), "{request:.80}: {reply}");
    }
}

fn held_by(server: &Process) -> Contents {
    contents(&mut server.connect())
}

fn rewrite_log(server: &Process) {
    let mut client = server.connect();
    assert!(!client.ask("BGREWRITEAOF").is_error());
    eventually("the rewrite ends", || {
        client.figure("aof_rewrite_in_progress") == 0
    });
    assert_eq!(
        client.info()["aof_last_bgrewrite_status"],
        "ok",
        "{}",
        server.log()
    );
}

/// Stops `old`, and starts a peer, or else reddle, on its files.
fn replace(mut old: Process, heir: Option<Peer>, flags: &[&str]) -> Process {
    old.signal(libc::SIGTERM);
    assert!(old.exit_status().success());
    let binary = heir.map_or(REDDLE.into(), Peer::binary);
    Process::launch(|| Command::new(&binary), flags, Arc::clone(&old.folder))
}

/// As [`replace`], and both must hold the same.
#[track_caller]
fn hand_over(old: Process, heir: Option<Peer>, flags: &[&str], context: &str) -> Process {
    let expected = held_by(&old);
    let new = replace(old, heir, flags);
    assert_same(
        &held_by(&new),
        &expected,
        &format!("{context}, read by {}", heir.map_or("reddle", Peer::name)),
    );
    if expected.contains_key(r#"0 "jobs""#) {
        assert_has_extended_stream(&new);
    }
    new
}

fn assert_has_library(server: &Process) {
    assert_eq!(server.connect().ask("FCALL answer 0"), "42");
}

#[test]
#[ignore = "needs the peers"]
fn a_sites_snapshot_loads_in_every_peer() {
    for peer in PEERS {
        let site = Process::reddle(&["--site-id", "1", "--rdb-version", version_of(peer)]);
        let mut client = site.connect();
        for request in [
            "INCR n",
            "RPUSH l a b",
            "HSET h f v",
            "ZINCRBY z 1.5 m",
            LIBRARY,
            "SAVE",
        ] {
            assert!(!client.ask(request).is_error(), "{request}");
        }
        let loaded = Process::launch(
            || Command::new(peer.binary()),
            &[],
            Arc::clone(&site.folder),
        );
        assert_same(
            &contents(&mut client),
            &contents(&mut loaded.connect()),
            peer.name(),
        );
    }
}

#[test]
#[ignore = "needs the peers"]
fn snapshots_pass_both_ways() {
    let other_versions = [
        (Peer::Redis88, "auto"),
        (Peer::Redis810, "auto"),
        (Peer::Redis70, "9"),
        (Peer::Redis82, "11"),
        (Peer::Valkey91, "11"),
    ];
    for (peer, version) in PEERS
        .map(|peer| (peer, version_of(peer)))
        .into_iter()
        .chain(other_versions)
    {
        let theirs = peer.start(&[]);
        let context = format!("a snapshot, {peer:?} and version {version}");
        let libraries = if version == "9" {
            vec![]
        } else {
            vec![LIBRARY.into()]
        };
        run(
            &theirs,
            &[data_set(version), libraries.clone(), vec!["SAVE".into()]].concat(),
        );
        let ours = hand_over(theirs, None, &["--rdb-version", version], &context);
        run(&ours, &["SAVE".into()]);
        let theirs = hand_over(ours, Some(peer), &[], &context);
        if !libraries.is_empty() {
            assert_has_library(&theirs);
        }
    }
}

#[test]
#[ignore = "needs the peers"]
fn their_logs_load_here() {
    for peer in PEERS {
        for base in [None, Some("yes"), Some("no")] {
            let version = version_of(peer);
            let preamble = base.unwrap_or("yes");
            let options = [
                "--aof-use-rdb-preamble",
                preamble,
                "--aof-timestamp-enabled",
                "yes",
            ];
            let theirs = peer.start(&[&LOG[..], &options].concat());
            run(&theirs, &[data_set(version), vec![LIBRARY.into()]].concat());
            if base.is_some() {
                rewrite_log(&theirs);
            }
            run(
                &theirs,
                &[
                    changes(version),
                    own_changes(peer),
                    lines(TRANSACTIONS).collect(),
                ]
                .concat(),
            );
            // Peers do not log all of a stream group's counters, so the measure is their own replay.
            let theirs = replace(theirs, Some(peer), &LOG);

            let context = format!("the log of {peer:?}, rewritten with a preamble: {base:?}");
            let ours = hand_over(
                theirs,
                None,
                &[&LOG[..], &options, &["--rdb-version", version]].concat(),
                &context,
            );
            rewrite_log(&ours);
            assert_has_library(&hand_over(ours, Some(peer), &LOG, &context));
        }
    }
}

#[test]
#[ignore = "needs the peers"]
fn our_logs_load_there() {
    for peer in PEERS {
        for (base, checksums) in [(None, "no"), (Some("yes"), "yes"), (Some("no"), "yes")] {
            let version = version_of(peer);
            let preamble = base.unwrap_or("yes");
            let options = [
                "--rdb-version",
                version,
                "--aof-use-rdb-preamble",
                preamble,
                "--aof-checksum",
                checksums,
            ];
            let ours = Process::reddle(&[&LOG[..], &options].concat());
            run(&ours, &data_set(version));
            if base.is_some() {
                rewrite_log(&ours);
            }
            run(&ours, &[changes(version), own_changes(peer)].concat());
            hand_over(
                ours,
                Some(peer),
                &LOG,
                &format!("our log with {options:?}, rewritten: {base:?}"),
            );
        }
    }
}

/// Calls `transfer` for every key of `from`, with that key's database selected on both sides.
fn for_each_key(
    from: &Process,
    to: &Process,
    transfer: impl Fn(&mut Client, &mut Client, &str, &[u8]) -> Value,
) {
    let mut source = from.connect();
    let mut target = to.connect();
    for db in (0..16).map(|db| db.to_string()) {
        source.call(&["SELECT", &db]);
        target.call(&["SELECT", &db]);
        for key in source.ask("KEYS *").items() {
            assert_eq!(
                transfer(&mut source, &mut target, &db, key.bytes()),
                "OK",
                "{key}"
            );
        }
    }
}

#[test]
#[ignore = "needs the peers"]
fn dumps_restore_both_ways() {
    for peer in PEERS {
        let theirs = peer.start(&[]);
        let ours = Process::reddle(&["--rdb-version", version_of(peer)]);
        run(&theirs, &data_set(version_of(peer)));
        let expected = held_by(&theirs);
        for (from, to) in [(&theirs, &ours), (&ours, &theirs)] {
            run(to, &["FLUSHALL".into()]);
            for_each_key(from, to, |source, target, _, key| {
                let deadline = source
                    .call(&[b"PEXPIRETIME", key])
                    .integer()
                    .max(0)
                    .to_string();
                let payload = source.call(&[b"DUMP", key]);
                target.call(&[
                    b"RESTORE",
                    key,
                    deadline.as_bytes(),
                    payload.bytes(),
                    b"ABSTTL",
                ])
            });
            assert_same(&held_by(to), &expected, peer.name());
        }
    }
}

#[test]
#[ignore = "needs the peers"]
fn keys_migrate_both_ways() {
    for peer in PEERS {
        let theirs = peer.start(&[]);
        let ours = Process::reddle(&["--rdb-version", version_of(peer)]);
        run(&theirs, &data_set(version_of(peer)));
        let expected = held_by(&theirs);
        for (from, to) in [(&theirs, &ours), (&ours, &theirs)] {
            let port = to.port.to_string();
            for_each_key(from, to, |source, target, db, key| {
                let deadline = source.call(&[b"PEXPIRETIME", key]).integer();
                let reply = source.call(&[
                    b"MIGRATE",
                    &b"127.0.0.1"[..],
                    port.as_bytes(),
                    key,
                    db.as_bytes(),
                    b"9000",
                ]);
                // A deadline travels as the time left, so it drifts by the time that the trip takes.
                let drift = target.call(&[b"PEXPIRETIME", key]).integer() - deadline;
                assert!(drift.abs() < 9000, "{drift} ms");
                if deadline > 0 {
                    target.call(&[b"PEXPIREAT", key, deadline.to_string().as_bytes()]);
                }
                reply
            });
            assert_same(&held_by(to), &expected, peer.name());
            assert!(held_by(from).is_empty());
        }
    }
}
