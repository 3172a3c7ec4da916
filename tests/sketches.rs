//! What the sketches' transcript cannot show: limits, settings, and where RedisBloom 2.8 differs.

use reddle::internals::{Rig, SimulatedDisk};

use crate::support::contents::{assert_same, contents};
use crate::support::manual::run_example;
use crate::support::{Link, Value};

/// Each line is a request, an arrow and the reply.
#[track_caller]
fn check(rig: &mut Rig, steps: &str) {
    for step in steps.lines() {
        let (request, reply) = step.trim().split_once(" -> ").unwrap();
        assert_eq!(rig.ask(request), reply, "{request}");
    }
}

#[test]
fn the_manuals_example_runs() {
    run_example(include_str!("../docs/sketches.md"));
}

#[test]
fn a_sketch_beyond_a_limit_is_refused() {
    check(
        &mut Rig::new(&[]),
        "BF.RESERVE k 1e-9 100000000000 -> -ERR Insufficient memory to create filter
        CF.RESERVE k 100000000000 -> -ERR Insufficient memory to create filter
        CMS.INITBYDIM k 536870913 1 -> -CMS: Insufficient memory to create the key
        CMS.INITBYDIM k 1 4097 -> -CMS: invalid depth
        CMS.INITBYPROB k 1e-12 0.1 -> -CMS: Insufficient memory to create the key
        TOPK.RESERVE k 1000001 -> -ERR Insufficient memory to create topk data structure: k may be at most 1000000, and the depth 4096
        TOPK.RESERVE k 1 1 4097 0.9 -> -ERR Insufficient memory to create topk data structure: k may be at most 1000000, and the depth 4096
        TOPK.RESERVE k 1 4294967295 9 0.9 -> -ERR Insufficient memory to create topk data structure
        TOPK.RESERVE k 4294967296 -> -TopK: invalid k
        TDIGEST.CREATE k COMPRESSION 1000001 -> -ERR T-Digest: allocation failed: the compression may be at most 1000000
        DBSIZE -> 0",
    );
}

#[test]
fn a_sketch_that_could_never_fit_in_maxmemory_is_refused() {
    check(
        &mut Rig::new(&["--maxmemory", "100mb"]),
        "BF.RESERVE k 0.01 100000000 -> -ERR Insufficient memory to create filter
        CF.INSERT k CAPACITY 100000000 ITEMS a -> -ERR Insufficient memory to create filter
        CMS.INITBYDIM k 10000000 3 -> -CMS: Insufficient memory to create the key
        TOPK.RESERVE k 1 10000000 2 0.9 -> -ERR Insufficient memory to create topk data structure
        DBSIZE -> 0",
    );
}

#[test]
fn a_merge_that_names_a_big_sketch_over_and_over_is_refused() {
    let mut rig = Rig::new(&[]);
    rig.ask("CMS.INITBYDIM cms 1000000 1");
    rig.ask("TDIGEST.CREATE tdigest COMPRESSION 100000");
    rig.ask(&format!("TDIGEST.ADD tdigest{}", " 1 2 3 4".repeat(25)));
    for kind in ["cms", "tdigest"] {
        let sources = format!(" {kind}").repeat(5000);
        let reply = rig.ask(&format!("{kind}.merge {kind} 5000{sources}"));
        assert!(reply.to_string().ends_with("to merge at once"), "{reply}");
    }
}

#[test]
fn a_replay_needs_none_of_the_masters_settings() {
    let disk = SimulatedDisk::default();
    let start = |arguments: &str| {
        let flags = "--dir / --appendonly yes --appendfsync always --loadmodule redisbloom.so";
        let flags: Vec<_> = flags.split(' ').chain(arguments.split(' ')).collect();
        Rig::on(&disk, &flags).unwrap()
    };
    let mut master = start("cf-bucket-size 1 cf-initial-size 4 CF_MAX_EXPANSIONS 3");
    check(
        &mut master,
        r#"CONFIG SET cf-expansion-factor 2 cf-max-iterations 7 -> OK
        CF.ADDNX k a -> 1
        CF.INSERT k CAPACITY 2 ITEMS a a a a -> [1, 1, 1, 1]
        CF.DEBUG k -> "bktsize:1 buckets:4 items:5 deletes:0 filters:3 max_iterations:7 expansion:2"
        CF.ADD k b -> -Maximum expansions reached"#,
    );
    let mut replay = start("cf-bucket-size 200 cf-max-expansions 1");
    assert_same(&contents(&mut master), &contents(&mut replay), "the AOF");
}

#[test]
fn the_bugs_of_redisbloom_2_are_not_copied() {
    check(
        &mut Rig::new(&["--enable-debug-command", "yes"]),
        r#"TDIGEST.CREATE one -> OK
        TDIGEST.ADD one 5 -> OK
        TOPK.RESERVE top 2 -> OK
        TOPK.ADD top "a\x00b" "a\x00b" "" -> [nil, nil, nil]
        DEBUG RELOAD -> OK
        TDIGEST.QUANTILE one 0.5 -> ["5"]
        TDIGEST.RANK one 4 5 6 -> [-1, 0, 1]
        TOPK.LIST top -> ["a\x00b", ""]
        CF.RESERVE k 10 a BUCKETSIZE -> -Couldn't parse BUCKETSIZE"#,
    );
    let mut rig = Rig::new(&[]);
    rig.ask("TOPK.RESERVE top 2");
    let reply = rig.ask("TOPK.INCRBY top a 1 b x c 1");
    assert!(matches!(reply.items(), [Value::Nil, last] if last.is_error()));
    assert_eq!(rig.ask("TOPK.COUNT top a b c"), "[1, 0, 0]");
}

#[test]
fn a_merge_needs_permission_to_read_its_sources() {
    let mut rig = Rig::new(&[]);
    rig.ask("ACL SETUSER default resetkeys ~mine");
    for request in ["CMS.MERGE mine 1 theirs", "TDIGEST.MERGE mine 1 theirs"] {
        assert!(rig.ask(request).to_string().starts_with("-NOPERM"));
    }
}

#[test]
fn a_pipeline_on_a_big_filter_gets_the_usual_answers() {
    let mut rig = Rig::new(&[]);
    rig.ask("BF.RESERVE k 0.001 1000000");
    for (name, expected) in [("EXISTS", "0"), ("ADD", "1"), ("ADD", "0"), ("EXISTS", "1")] {
        let requests: String = (0..100).map(|n| format!("BF.{name} k {n}\r\n")).collect();
        let replies = rig.exchange(requests.as_bytes(), 100);
        assert!(replies.iter().all(|reply| *reply == expected), "{name}");
    }
}
