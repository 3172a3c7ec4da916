//! What comes of two writes that did not see each other.

use std::time::Duration;

use rand::prelude::*;

use super::group::{NO_BACKLOG, Sites, held};
use super::workload::{KINDS, random_write};
use crate::replication::group::TICK;
use crate::support::Link;
use crate::support::contents::assert_same;

/// A common start, a write at one site, a later write at the other, a question and its answer.
type Case<'a> = [&'a str; 5];

/// Each case must hold whether its start has settled or not, and whether its writes travel as effects or
/// by a merge. The cases run side by side, each in a database of its own.
#[track_caller]
fn check(cases: &[Case]) {
    for (flags, settles) in [
        ("", false),
        ("", true),
        (NO_BACKLOG, false),
        (NO_BACKLOG, true),
    ] {
        let mut sites = Sites::new(2, flags);
        let run_column = |sites: &mut Sites, node, column: usize| {
            for (db, case) in cases.iter().enumerate() {
                sites.ask(node, &format!("SELECT {db}; {}", case[column]));
            }
            // A backlog always keeps its last effect.
            sites.ask(node, "PUBLISH the end");
            sites.run(TICK);
        };
        run_column(&mut sites, 0, 0);
        sites.sync();
        if settles {
            sites.quiesce();
        }
        sites.cut_all();
        run_column(&mut sites, 0, 1);
        run_column(&mut sites, 1, 2);
        sites.link_all();
        sites.sync();
        assert_eq!(
            sites.info(0, "site_merges_received") != "0",
            flags == NO_BACKLOG
        );
        for _before_and_after_settling in 0..2 {
            for (db, case @ [.., question, answer]) in cases.iter().enumerate() {
                for node in sites.nodes() {
                    let reply = sites.ask(node, &format!("SELECT {db}; {question}"));
                    assert_eq!(reply, *answer, "{case:?} at node {node}, {flags} {settles}");
                }
            }
            sites.assert_converged(flags);
            sites.quiesce();
        }
    }
}

#[test]
#[rustfmt::skip]
fn strings() {
    check(&[
        ["", "SET k one", "SET k two", "GET k", r#""two""#],
        ["SET k Hello", "APPEND k ' there'", "DEL k", "GET k", r#""Hello there""#],
        ["SET k old", "DEL k", "GETDEL k", "EXISTS k", "0"],
        ["", "SET k one", "SET k two; DEL k", "GET k", r#""one""#],
        ["", "MSET a 1 b 1", "MSET b 2 c 2", "MGET a b c", r#"["1", "2", "2"]"#],
        ["", "SET k one NX", "SET k two NX", "GET k", r#""two""#],
        ["SET a 1", "RENAME a b", "SET a 2", "MGET a b", r#"["2", "1"]"#],
        ["", "PFADD k x", "PFADD k y", "PFCOUNT k", "2"],
        ["PFADD k x", "DEL k", "PFCOUNT k", "EXISTS k", "0"],
    ]);
}

#[test]
#[rustfmt::skip]
fn counters() {
    check(&[
        ["SET k 5", "INCRBY k 7", "DECRBY k 3", "GET k", r#""9""#],
        ["SET k 10", "INCRBY k 4", "DEL k", "GET k", r#""4""#],
        ["INCRBY k 10", "INCRBY k 4", "DEL k", "GET k", r#""4""#],
        ["INCRBY k 10", "DEL k", "DEL k; INCR k", "GET k", r#""1""#],
        ["INCRBY k 10", "INCR k", "SET k 100", "GET k", r#""101""#],
        ["", "INCR k", "SET k text", "GET k", r#""text""#],
        ["", "INCRBYFLOAT k 0.1", "INCRBYFLOAT k 0.2", "GET k", r#""0.3""#],
        ["", "INCREX k BYINT 5 UBOUND 3 SATURATE", "INCR k", "GET k", r#""4""#],
        ["", "INCRBY k 9223372036854775807", "INCR k", "GET k", r#""9223372036854775808""#],
    ]);
}

#[test]
#[rustfmt::skip]
fn hashes_and_sets() {
    check(&[
        ["", "HINCRBY k n 2", "HINCRBY k n 3", "HGET k n", r#""5""#],
        ["HSET k a 0", "HSET k a 1 b 1", "HSET k a 2", "HMGET k a b", r#"["2", "1"]"#],
        ["HSET k a 0 b 0", "HSET k a 1", "DEL k", "HGETALL k", r#"["a", "1"]"#],
        ["SADD k a b", "SADD k a", "SREM k a b", "SMEMBERS k", r#"["a"]"#],
        ["SADD k a b", "SREM k a", "SREM k b", "EXISTS k", "0"],
        ["SADD k a", "SMOVE k j a", "SADD k b", "SUNIONSTORE u k j; SORT u ALPHA", r#"["a", "b"]"#],
        ["ZADD k 4 m", "ZREM k m", "ZINCRBY k 2 m", "ZSCORE k m", r#""2""#],
        ["ZADD k 4 m", "ZINCRBY k 1.5 m", "ZADD k INCR 2 m", "ZSCORE k m", r#""7.5""#],
        ["ZADD k 1 a 2 b", "ZPOPMIN k", "ZADD k 0 c", "ZRANGE k 0 -1", r#"["c", "b"]"#],
        ["ZADD k 1 a", "ZINCRBY k inf a", "ZINCRBY k 1 a", "ZSCORE k a", r#""inf""#],
        ["", "GEOADD k 13 38 a", "GEOADD k 15 37 b", "ZCARD k", "2"],
    ]);
}

#[test]
#[rustfmt::skip]
fn lists() {
    check(&[
        ["RPUSH k x", "LPUSH k y", "DEL k", "LRANGE k 0 -1", r#"["y"]"#],
        ["RPUSH k x", "RPUSH k a", "RPUSH k b", "LRANGE k 0 -1", r#"["x", "a", "b"]"#],
        ["RPUSH k x y", "LPOP k", "BLPOP k k 0", "LRANGE k 0 -1", r#"["y"]"#],
        ["RPUSH k x z", "LINSERT k AFTER x y", "LREM k 0 x", "LRANGE k 0 -1", r#"["y", "z"]"#],
        ["RPUSH k x y", "LMOVE k j LEFT LEFT", "LSET k 1 z", "LRANGE k 0 -1", r#"["z"]"#],
        ["RPUSH k x y z", "LTRIM k 0 0", "RPUSH k w", "LRANGE k 0 -1", r#"["x", "w"]"#],
    ]);
}

#[test]
#[rustfmt::skip]
fn streams() {
    const GROUP: &str = "XGROUP CREATE k g $ MKSTREAM";
    check(&[
        ["", "XADD k * a 1", "XADD k * b 2", "XLEN k", "2"],
        ["XADD k 99999999999999-0 a 0", "XADD k * a 1", "XADD k * b 2", "XLEN k", "3"],
        ["XADD k 1 a 1", "XADD k 2 b 2", "DEL k", "XRANGE k - +", r#"[["2-0", ["b", "2"]]]"#],
        ["XADD k 5 a 1", "XADD k 6 b 2", "XADD k 9 c 3; XTRIM k MAXLEN 1", "XLEN k", "2"],
        [GROUP, "XADD k 1 a 1; XREADGROUP GROUP g c STREAMS k >", "", "XPENDING k g", r#"[1, "1-0", "1-0", [["c", "1"]]]"#],
        ["XADD k 1 a 1; XGROUP CREATE k g 0; XREADGROUP GROUP g c STREAMS k >", "", "XACK k g 1", "XPENDING k g - + 9", "[]"],
        [GROUP, "XADD k 1 a 1; XREADGROUP GROUP g c STREAMS k >", "XGROUP DESTROY k g", "XINFO GROUPS k", "[]"],
    ]);
}

#[test]
fn an_entry_that_arrived_late_can_be_trimmed() {
    let mut sites = Sites::new(2, "--stream-node-max-entries 2");
    sites.ask(0, "XADD k 1 a 1");
    sites.sync();
    sites.cut_all();
    sites.ask(0, "XADD k 9 a 1");
    sites.ask(1, "XADD k 5 a 1");
    sites.link_all();
    sites.sync();
    assert_eq!(sites.ask(0, "XTRIM k MINID 6"), "2");
}

#[test]
fn a_group_does_not_skip_an_entry_that_arrives_below_what_it_has_read() {
    for (flags, reader) in [("", 0), ("", 1), (NO_BACKLOG, 0), (NO_BACKLOG, 1)] {
        let mut sites = Sites::new(2, &format!("{} {flags}", super::group::DURABLE));
        sites.ask(0, "XGROUP CREATE k g $ MKSTREAM");
        sites.sync();
        sites.cut_all();
        sites.ask(
            0,
            "XADD k 9 a 1; XREADGROUP GROUP g c STREAMS k >; XACK k g 9",
        );
        sites.ask(1, "XADD k 5 b 2; PUBLISH the end");
        sites.link_all();
        sites.sync();
        sites.quiesce();
        sites.ask(reader, "DEBUG RELOAD");
        let read = "XREADGROUP GROUP g c STREAMS k >";
        assert_eq!(sites.ask(reader, read), r#"[["k", [["5-0", ["b", "2"]]]]]"#);
        sites.sync();
        sites.assert_everywhere(read, "nil-array");
    }
}

#[test]
#[rustfmt::skip]
fn deadlines_and_types() {
    check(&[
        ["SET k v", "EXPIREAT k 4000000009", "EXPIREAT k 4000000001", "EXPIRETIME k", "4000000009"],
        ["SET k v EX 900", "PERSIST k", "EXPIRE k 99999", "TTL k", "-1"],
        ["SET k v", "SET k w", "EXPIRE k 900", "TTL k", "-1"],
        ["SET k v", "DEL k", "EXPIRE k 900", "EXISTS k", "0"],
        ["HSET k f v", "HEXPIREAT k 4000000009 FIELDS 1 f", "HEXPIREAT k 4000000001 FIELDS 1 f", "HEXPIRETIME k FIELDS 1 f", "[4000000009]"],
        ["HSETEX k EX 900 FIELDS 1 f v", "HPERSIST k FIELDS 1 f", "HEXPIRE k 99999 FIELDS 1 f", "HTTL k FIELDS 1 f", "[-1]"],
        ["", "SADD k a", "SET k v", "TYPE k", "set"],
        ["", "RPUSH k a", "HSET k f v", "TYPE k", "hash"],
        ["", "SET k v", "SADD k a; DEL k", "GET k", r#""v""#],
    ]);
}

#[cfg(feature = "json")]
#[test]
#[rustfmt::skip]
fn documents() {
    const START: &str = r#"JSON.SET k $ '{"a":1,"l":[1,2]}'"#;
    const GET: &str = "JSON.GET k";
    check(&[
        [START, "JSON.SET k $.a 2", "JSON.SET k $.b 3", GET, r#""{\"a\":2,\"l\":[1,2],\"b\":3}""#],
        [START, "JSON.SET k $.a 2", "JSON.SET k $.a 3", "JSON.GET k .a", r#""3""#],
        [START, "JSON.ARRAPPEND k $.l 3", "JSON.ARRAPPEND k $.l 4", "JSON.GET k .l", r#""[1,2,3,4]""#],
        [START, "JSON.ARRINSERT k $.l 0 0", "JSON.SET k $.l[1] 9", "JSON.GET k .l", r#""[0,1,9]""#],
        [START, "JSON.ARRPOP k $.l 0", "JSON.ARRPOP k $.l 0", "JSON.GET k .l", r#""[2]""#],
        [START, "JSON.MSET k $.b [0] k $.c 1", "JSON.ARRPOP k $.l", GET, r#""{\"a\":1,\"l\":[1],\"b\":[0],\"c\":1}""#],
        [START, "JSON.ARRAPPEND k $.l 3", "DEL k", GET, r#""{\"l\":[3]}""#],
        [START, "JSON.ARRAPPEND k $.l 3", "JSON.SET k $.l null", "JSON.GET k .l", r#""null""#],
    ]);
}

#[test]
fn an_extension_beats_an_expiry_that_it_did_not_see() {
    let mut sites = Sites::new(2, "");
    sites.ask(0, "SET kept v PX 1000; SET lost v PX 1000");
    sites.sync();
    sites.cut_all();
    sites.ask(1, "PERSIST kept");
    sites.run(Duration::from_secs(2));
    assert_eq!(sites.ask(0, "MGET kept lost"), "[nil, nil]");
    sites.link_all();
    sites.quiesce();
    sites.assert_everywhere("MGET kept lost", r#"["v", nil]"#);
    sites.assert_everywhere("DBSIZE", "1");
}

/// Three sites write, and now and then hear of each other. Two more get it all, each in an order of its own.
#[test]
fn any_order_of_delivery_gives_one_result_for_each_type() {
    for (seed, kind) in (0..).zip(KINDS.iter().chain(KINDS)) {
        let rng = &mut StdRng::seed_from_u64(seed);
        let mut sites = Sites::apart(
            seed,
            5,
            if seed < KINDS.len() as u64 {
                ""
            } else {
                NO_BACKLOG
            },
        );
        let pull = |sites: &mut Sites, to, from| {
            sites.set_peers(to, [from]);
            sites.run(8 * TICK);
            sites.set_peers(to, []);
        };
        for _ in 0..60 {
            let [node, other] = [(); 2].map(|()| rng.random_range(0..3));
            match rng.random_ratio(1, 6) {
                true => pull(&mut sites, node, other),
                false => _ = sites.at(node).ask(&random_write(kind, rng)),
            }
        }
        for observer in [3, 4] {
            let mut order = [0, 1, 2];
            order.shuffle(rng);
            for source in order {
                pull(&mut sites, observer, source);
            }
        }
        let first = held(&mut sites.at(3));
        assert_same(&first, &held(&mut sites.at(4)), kind.name);
        sites.link_all();
        sites.sync();
        assert_same(&first, &held(&mut sites.at(0)), kind.name);
        sites.assert_converged(kind.name);
    }
}
