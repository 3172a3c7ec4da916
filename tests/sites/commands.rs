//! Checks that walk the command table, and what reaches other sites besides keys.

use std::collections::BTreeSet;

use reddle::internals::{Flags, Rig, split_args};

use super::group::{NO_BACKLOG, Sites};
use crate::replication::group::TICK;
use crate::support::Link;
use crate::support::transcript::of_a_master;

const REFUSED: &str = "is refused at a site: ";

/// Every write in the transcripts is sent to a site, whose peer must then hold the same. A write that no
/// transcript gets to change anything must be refused.
#[test]
fn every_write_command_has_a_rule_or_is_refused() {
    let rig = Rig::new(&[]);
    let registry = rig.registry();
    let mut replicated = BTreeSet::new();
    for transcript in of_a_master() {
        let mut sites = Sites::new(2, "");
        sites.network.latency = TICK / 100..TICK / 10;
        for request in transcript.requests() {
            let words = split_args(request.as_bytes()).unwrap();
            let words: Vec<_> = words.iter().map(Vec::as_slice).collect();
            let Some(row) = registry.find(&words).map(|id| &registry[id]) else {
                continue;
            };
            let name = row.full_name();
            let prepares = ["select", "himport|prepare"].contains(&&*name);
            if !row.command.flags.contains(Flags::WRITE) && !prepares {
                continue;
            }
            // In a transaction, nothing blocks.
            let requests = format!("MULTI\r\n{request}\r\nEXEC\r\n");
            let reply = sites.at(0).exchange(requests.as_bytes(), 3).remove(2);
            if !reply.is_error() && !reply.items()[0].is_error() {
                replicated.insert(name);
                sites.spread(0, 1);
                // Two sites do not delete an expired key at quite the same moment.
                let is_alike = |_| {
                    let [here, there] = [0, 1].map(|node| sites.members[node].server.digest());
                    sites.run(TICK * u32::from(here != there));
                    here == there
                };
                assert!((0..100).any(is_alike), "{request}");
            }
        }
        sites.quiesce();
        sites.assert_converged(&transcript.path.to_string_lossy());
    }

    let mut site = Rig::new(&["--site-id", "1", "--enable-clock-command", "yes"]);
    let writes = (registry.rows().iter()).filter(|row| row.command.flags.contains(Flags::WRITE));
    let mut neither = Vec::new();
    for row in writes.filter(|row| !replicated.contains(&row.full_name())) {
        let name = row.full_name().replace('|', " ");
        let missing = row.command.arity.unsigned_abs() as usize - name.split(' ').count();
        let reply = site.ask(&format!("{name}{}", " x".repeat(missing)));
        if !reply.to_string().contains(REFUSED) {
            neither.push(name);
        }
    }
    assert_eq!(neither, [""; 0]);
}

#[test]
fn a_refusal_says_why_and_changes_nothing() {
    let mut site = Rig::new(&["--site-id", "1", "--enable-debug-command", "yes"]);
    site.ask("SET k v");
    assert_eq!(
        site.ask("FLUSHALL"),
        "-ERR 'flushall' is refused at a site: it changes a whole database, which other sites cannot merge key by key"
    );
    for request in [
        "EVAL \"return redis.call('flushdb')\" 0",
        "XADD s IDMPAUTO p * a 1",
        "DEBUG POPULATE 5",
        "DEBUG RELOAD NOSAVE",
        #[cfg(feature = "search")]
        "FT.CREATE i TEMPORARY 5 SCHEMA a TEXT",
        #[cfg(feature = "search")]
        "FT.DROPINDEX i DD",
    ] {
        assert!(site.ask(request).to_string().contains(REFUSED), "{request}");
    }
    assert_eq!(site.ask("KEYS *"), r#"["k"]"#);
}

#[test]
fn libraries_reach_every_site() {
    let load = |answer| {
        format!(
            r##"FUNCTION LOAD REPLACE "#!lua name=l\nredis.register_function('f', function() return {answer} end)""##
        )
    };
    for flags in ["", NO_BACKLOG] {
        let mut sites = Sites::apart(0, 2, flags);
        sites.ask(0, &load(1));
        sites.run(TICK);
        sites.ask(1, &format!("{}; PUBLISH the end", load(2)));
        sites.link_all();
        sites.sync();
        sites.assert_everywhere("FCALL f 0", "2");
        sites.quiesce();
        sites.ask(0, "FUNCTION DELETE l");
        sites.sync();
        sites.assert_everywhere("FUNCTION LIST", "[]");
    }
}

#[cfg(feature = "search")]
#[test]
fn index_definitions_reach_every_site_and_follow_its_data() {
    for flags in ["", NO_BACKLOG] {
        let mut sites = Sites::apart(0, 2, flags);
        sites.ask(
            0,
            "FT.CREATE i SCHEMA a TEXT; FT.ALIASADD j i; HSET one a red b big",
        );
        sites.ask(1, "HSET two a blue b big");
        sites.link_all();
        sites.sync();
        sites.assert_everywhere("FT.SEARCH j blue NOCONTENT", r#"[1, "two"]"#);
        sites.ask(
            1,
            "FT.ALTER i SCHEMA ADD b TAG; FT.SYNUPDATE i g red rouge; FT.DICTADD d word; DEL two",
        );
        sites.sync();
        sites.assert_everywhere(
            "FT.SEARCH j '@b:{big} rouge' NOCONTENT DIALECT 2",
            r#"[1, "one"]"#,
        );
        sites.assert_everywhere("FT.DICTDUMP d", r#"["word"]"#);
        sites.ask(0, "FT.DROPINDEX i");
        sites.sync();
        sites.assert_everywhere("FT._LIST", "[]");
        sites.assert_everywhere("DBSIZE", "1");
    }
}

#[test]
fn a_message_is_published_once_at_every_site_unless_it_is_a_sentinels() {
    let mut sites = Sites::new(3, "");
    sites.ask(2, "SUBSCRIBE news; SUBSCRIBE __sentinel__:hello");
    sites.ask(
        0,
        "PUBLISH news one; PUBLISH __sentinel__:hello x; PUBLISH news two",
    );
    sites.run(20 * TICK);
    let pushed = sites.at(2).exchange(b"PING\r\n", 3);
    assert_eq!(pushed[0], r#"["message", "news", "one"]"#);
    assert_eq!(pushed[1], r#"["message", "news", "two"]"#);
    assert_eq!(pushed[2], r#"["pong", ""]"#);
}

#[test]
fn a_write_at_another_site_wakes_a_blocked_client_and_fails_a_watch() {
    let mut sites = Sites::new(2, "");
    sites.ask(1, "WATCH jobs");
    sites.ask(0, "RPUSH jobs wash");
    assert_eq!(sites.ask(1, "BLPOP jobs 5"), r#"["jobs", "wash"]"#);
    sites.ask(1, "UNWATCH; WATCH k");
    sites.ask(0, "SET k v");
    sites.sync();
    assert_eq!(sites.ask(1, "MULTI; GET k; EXEC"), "nil-array");
    sites.assert_everywhere("EXISTS jobs", "0");
}

#[test]
fn a_transaction_arrives_whole() {
    let mut sites = Sites::new(2, "");
    sites.network.latency = TICK..5 * TICK;
    for _ in 0..50 {
        sites.ask(0, "MULTI; DECR from; INCR to; EXEC");
        sites.run(TICK);
        let sum =
            "EVAL \"return (redis.call('GET', 'from') or 0) + (redis.call('GET', 'to') or 0)\" 0";
        assert_eq!(sites.ask(1, sum), "0");
    }
    sites.sync();
    sites.assert_everywhere("GET to", r#""50""#);
}
