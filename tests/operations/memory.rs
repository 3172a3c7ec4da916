use std::ops::Range;
use std::time::Duration;

use reddle::internals::{Rig, SimulatedDisk};

use crate::support::contents::{assert_same, contents};
use crate::support::process::eventually;
use crate::support::{Link, Process, encode};

/// Sends `template` for each number, with `{}` standing for it and `{value}` for a kilobyte. Counts the errors.
fn fill(link: &mut impl Link, template: &str, numbers: Range<usize>) -> usize {
    let value = "v".repeat(1000);
    let request = |number: &usize| {
        let line = template.replace("{}", &number.to_string());
        encode(
            &line
                .split(' ')
                .map(|word| word.replace("{value}", &value))
                .collect::<Vec<_>>(),
        )
    };
    let batch = |numbers: &[usize]| {
        link.exchange(
            &numbers.iter().map(request).collect::<Vec<_>>().concat(),
            numbers.len(),
        )
    };
    numbers
        .collect::<Vec<_>>()
        .chunks(20)
        .flat_map(batch)
        .filter(|reply| reply.is_error())
        .count()
}

fn count(rig: &mut Rig, pattern: &str) -> usize {
    rig.ask(&format!("KEYS {pattern}")).items().len()
}

/// With room for about 2,000 of `fill`'s values.
fn limited(policy: &str) -> (Rig, u64) {
    let mut rig = Rig::new(&["--maxmemory-policy", policy]);
    let limit = rig.figure("used_memory") + 2_200_000;
    rig.ask(&format!("CONFIG SET maxmemory {limit}"));
    (rig, limit)
}

#[test]
fn every_policy_keeps_the_limit_and_takes_only_what_it_may() {
    for scope in ["allkeys", "volatile"] {
        for order in ["lru", "lfu", "random", "ttl"]
            .into_iter()
            .filter(|&order| (scope, order) != ("allkeys", "ttl"))
        {
            let (mut rig, limit) = limited(&format!("{scope}-{order}"));
            fill(&mut rig, "SET kept:{} {value}", 0..500);
            rig.ask("HSETEX fields EX 100 FIELDS 1 f v");
            rig.ask("SELECT 1");
            assert_eq!(
                fill(&mut rig, "SET timed:{} {value} EX 1000", 0..6000),
                0,
                "{scope}-{order}"
            );
            assert!(
                (limit - 150_000..limit + 30_000).contains(&rig.figure("used_memory")),
                "{scope}-{order}"
            );
            rig.ask("SELECT 0");
            assert_eq!(
                count(&mut rig, "*") == 501,
                scope == "volatile",
                "{scope}-{order}"
            );
            assert_eq!(
                fill(&mut rig, "SET more:{} {value}", 0..3000) > 0,
                scope == "volatile",
                "{scope}-{order}"
            );
        }
    }
}

#[test]
fn keys_in_use_outlive_the_rest() {
    for policy in ["allkeys-lru", "allkeys-lfu", "volatile-lru", "volatile-lfu"] {
        let (mut rig, _) = limited(policy);
        fill(&mut rig, "SET hot:{} {value} EX 1000", 0..300);
        for round in 0..30 {
            fill(&mut rig, "STRLEN hot:{}", 0..300);
            fill(
                &mut rig,
                "SET cold:{} {value} EX 1000",
                round * 200..round * 200 + 200,
            );
            rig.wait(Duration::from_secs(1));
        }
        assert!(count(&mut rig, "hot:*") >= 295, "{policy}");
    }
}

#[test]
fn the_nearest_deadline_goes_first() {
    let (mut rig, _) = limited("volatile-ttl");
    fill(&mut rig, "SET late:{} {value} EX 2000", 0..1000);
    fill(&mut rig, "SET soon:{} {value} EX 1000", 0..4000);
    assert_eq!(count(&mut rig, "late:*"), 1000);
}

#[test]
fn evictions_reach_the_log_and_use_reaches_snapshots() {
    let disk = SimulatedDisk::default();
    let flags = ["--appendonly", "yes", "--maxmemory-policy", "allkeys-lfu"];
    let mut rig = Rig::on(&disk, &flags).unwrap();
    fill(&mut rig, "SET key:{} {value}", 0..1000);
    let limit = rig.figure("used_memory") - 300_000;
    rig.ask(&format!(
        "CONFIG SET maxmemory {limit} maxmemory-eviction-tenacity 100"
    ));
    rig.ask("CONFIG SET maxmemory 0 lfu-log-factor 0");
    assert!(rig.figure("evicted_keys") > 100);
    fill(&mut rig, "INCR counted", 0..20);
    rig.ask("SAVE");
    let live = contents(&mut rig);
    drop(rig);
    assert_same(
        &live,
        &contents(&mut Rig::on(&disk, &flags).unwrap()),
        "after a replay",
    );
    let mut restored = Rig::on(&disk, &flags[2..]).unwrap();
    assert_eq!(restored.ask("OBJECT FREQ counted"), "24");
    restored.wait(Duration::from_secs(600));
    assert_eq!(restored.ask("OBJECT FREQ counted"), "14");
}

#[test]
fn freeing_in_the_background_does_not_evict_more() {
    let mut rig = Rig::new(&[
        "--maxmemory-policy",
        "allkeys-random",
        "--lazyfree-lazy-eviction",
        "yes",
    ]);
    (0..20).for_each(|set| _ = fill(&mut rig, &format!("SADD set:{set} {{}}{{value}}"), 0..300));
    let limit = rig.figure("used_memory") - 1_000_000;
    rig.ask(&format!("CONFIG SET maxmemory {limit}"));
    eventually("all is freed", || {
        rig.figure("lazyfree_pending_objects") == 0
    });
    assert!((3..=5).contains(&rig.figure("evicted_keys")));
}

#[test]
fn no_buffer_keeps_the_size_of_a_big_write() {
    let server = Process::reddle(&["--appendonly", "yes"]);
    let mut client = server.connect();
    let empty = client.figure("used_memory");
    client.call(&["SET", "k", &"v".repeat(30 << 20), "EX", "100"]);
    client.ask("DEL k");
    eventually("the memory is back", || {
        client.figure("used_memory") < empty + (8 << 20)
    });
}

#[test]
#[cfg(target_os = "linux")]
fn a_huge_write_is_held_twice_at_most_on_its_way_to_the_aof() {
    const VALUE_BYTES: usize = 60 << 20;
    let flags = [
        "--appendonly",
        "yes",
        "--aof-checksum",
        "yes",
        "--auto-aof-rewrite-percentage",
        "0",
    ];
    let server = Process::reddle(&flags);
    let before = server.peak_bytes();
    let value = "v".repeat(VALUE_BYTES);
    assert_eq!(server.connect().call(&["SET", "k", &value]), "OK");
    let growth = server.peak_bytes() - before;
    assert!(growth < VALUE_BYTES * 5 / 2, "{growth}");
}

#[test]
fn a_long_batch_reaches_the_aof_with_its_checksum() {
    let disk = SimulatedDisk::default();
    let flags = [
        "--appendonly yes",
        "--aof-checksum yes",
        "--aof-timestamp-enabled yes",
    ];
    let mut rig = Rig::on(&disk, &flags).unwrap();
    rig.call(&["SET", "long", &"v".repeat(2 << 20)]);
    rig.ask("APPEND long v");
    drop(rig);
    let mut restarted = Rig::on(&disk, &flags).unwrap();
    assert_eq!(restarted.ask("STRLEN long").integer(), (2 << 20) + 1);
}

#[test]
fn input_behind_a_blocked_command_is_counted_run_in_turns_and_freed() {
    const REQUESTS: usize = 4000;
    let server = Process::reddle(&[]);
    let [mut admin, mut blocked] = [(); 2].map(|()| server.connect());
    let empty = admin.figure("used_memory");
    let mut pipeline = encode(&["APPEND", "log", &"v".repeat(1000)]).repeat(REQUESTS);
    pipeline.extend(encode(&["SET", "log", &"v".repeat(300_000)]));
    pipeline.extend(encode(&["STRLEN", "log"]));
    blocked.send(b"BLPOP gate 0\r\n");
    blocked.send(&pipeline);
    let held = format!(" qbuf={} ", pipeline.len());
    eventually("all is read", || {
        admin.ask("CLIENT LIST").text().contains(&held)
    });

    let reads = admin.figure("total_reads_processed");
    admin.ask("RPUSH gate open");
    assert_eq!(blocked.reply(), r#"["gate", "open"]"#);
    for nth in 1..=REQUESTS {
        assert_eq!(blocked.reply().integer() as usize, nth * 1000);
    }
    assert_eq!([blocked.reply(), blocked.reply()], ["OK", "300000"]);
    let turns = (admin.figure("total_reads_processed") - reads) as usize;
    assert!(turns >= pipeline.len() / (64 << 10), "{turns}");
    assert!(admin.figure("used_memory") < empty + (1 << 20));
}

#[test]
fn lua_frees_what_a_script_left_though_no_other_comes() {
    let server = Process::reddle(&["--hz", "100"]);
    let mut client = server.connect();
    let value = "v".repeat(2 << 20);
    client.call(&["EVAL", "return #(ARGV[1] .. 'x')", "0", &value]);
    eventually("the garbage is gone", || {
        client.figure("used_memory_lua") < 1 << 20
    });
}

#[test]
fn writes_right_behind_a_flush_have_its_room() {
    let server = Process::reddle(&["--enable-debug-command", "yes"]);
    let mut client = server.connect();
    let big_writes: Vec<_> = (0..8)
        .flat_map(|nth| encode(&["SETRANGE", &format!("big:{nth}"), "4000000", "x"]))
        .collect();
    client.ask("DEBUG POPULATE 300000");
    client.exchange(&big_writes, 8);
    let limit = client.figure("used_memory") + (2 << 20);
    client.ask(&format!("CONFIG SET maxmemory {limit}"));
    let replies = client.exchange(&[b"FLUSHDB SYNC\r\n", &big_writes[..]].concat(), 9);
    assert_eq!(replies[1..], ["4000001"; 8]);
}

#[test]
fn the_biggest_client_goes_when_all_hold_too_much() {
    let server = Process::reddle(&["--maxmemory-clients", "3mb"]);
    let [mut admin, mut spared, mut small, mut big] = [(); 4].map(|()| server.connect());
    spared.ask("CLIENT NO-EVICT ON");
    for (client, bytes) in [
        (&mut spared, 5_000_000),
        (&mut big, 2_000_000),
        (&mut small, 1_500_000),
    ] {
        client.ask("MULTI");
        assert_eq!(client.call(&["ECHO", &"v".repeat(bytes)]), "QUEUED");
    }
    assert_eq!(big.read_until_closed(), "");
    assert_eq!([small.ask("DISCARD"), spared.ask("DISCARD")], ["OK", "OK"]);
    assert_eq!(admin.figure("evicted_clients"), 1);
    small.send(b"*2\r\n$4\r\nECHO\r\n$4000000\r\n");
    assert_eq!(
        (small.read_until_closed(), admin.figure("evicted_clients")),
        (String::new(), 2)
    );
}

#[test]
fn replies_past_the_clients_limit_cost_clients_and_not_keys() {
    let server = Process::reddle(&["--maxmemory-policy", "allkeys-lru"]);
    let mut admin = server.connect();
    admin.call(&["RPUSH", "list", &"v".repeat(1_000_000)]);
    let mut readers = [(); 20].map(|()| server.connect());
    for reader in &mut readers {
        reader.ask("PING");
    }
    let limit = admin.figure("used_memory") + (12 << 20);
    admin.ask(&format!(
        "CONFIG SET maxmemory {limit} maxmemory-clients 3mb"
    ));
    // The server finds all the requests in one turn.
    server.signal(libc::SIGSTOP);
    for reader in &mut readers {
        reader.send(b"LRANGE list 0 -1\r\n");
    }
    server.signal(libc::SIGCONT);
    eventually("clients are evicted", || {
        admin.figure("evicted_clients") > 0
    });
    assert_eq!(admin.figure("evicted_keys"), 0);
}

#[test]
fn a_client_that_invalidations_take_past_the_limit_goes_in_the_same_turn() {
    let server = Process::reddle(&["--maxmemory-clients", "1mb"]);
    let [mut writer, mut tracker] = [(); 2].map(|()| server.connect());
    writer.ask("CLIENT NO-EVICT ON");
    tracker.ask("HELLO 3");
    tracker.ask("CLIENT TRACKING ON BCAST");
    writer.call(&["SET", &"k".repeat(1_100_000), "v"]);
    assert_eq!(
        (
            tracker.read_until_closed(),
            writer.figure("evicted_clients")
        ),
        (String::new(), 1)
    );
}

#[test]
fn defragmentation_empties_sparse_pages_and_changes_nothing() {
    let server = Process::reddle(&[
        "--enable-debug-command",
        "yes",
        "--active-defrag-ignore-bytes",
        "1mb",
        "--list-max-listpack-size",
        "2",
        "--stream-node-max-entries",
        "2",
    ]);
    let mut client = server.connect();
    let makers = [
        "SET {name}:{} {value} EX 1000",
        "HSET {name}:hash {} {value}",
        "SADD {name}:set {}{value}",
        "ZADD {name}:zset {} {}{value}",
        "RPUSH {name}:list {}{value}",
        "XADD {name}:stream * {} {value}",
        "ARSET {name}:array {}00 {value}",
    ];
    for maker in makers {
        for start in (0..2000).step_by(4) {
            for name in ["kept", "gone", "gone"] {
                fill(
                    &mut client,
                    &maker.replace("{name}", name),
                    start..start + 4,
                );
            }
        }
    }
    let gone = client.ask("KEYS gone:*");
    client.call(
        &[
            &[&b"DEL"[..]],
            &gone
                .items()
                .iter()
                .map(|key| key.bytes())
                .collect::<Vec<_>>()[..],
        ]
        .concat(),
    );
    let digest = client.ask("DEBUG DIGEST");
    let wasted = client.figure("allocator_frag_bytes");
    assert!(wasted > 7_000_000, "{wasted}");
    client.ask(
        "CONFIG SET activedefrag yes active-defrag-cycle-min 50 active-defrag-threshold-lower 5",
    );
    eventually("the waste is gone", || {
        client.figure("allocator_frag_bytes") < wasted / 3
    });
    assert_eq!(client.ask("DEBUG DIGEST"), digest);
    assert_eq!(client.ask("ZPOPMAX kept:zset 1").items()[1], r#""1999""#);
}

#[test]
fn debug_can_give_each_item_of_a_long_list_its_own_block() {
    let mut rig = Rig::new(&["--enable-debug-command yes", "--list-max-listpack-size 50"]);
    let usage = ["1b", "0"].map(|threshold| {
        assert_eq!(
            rig.ask(&format!("DEBUG QUICKLIST-PACKED-THRESHOLD {threshold}")),
            "OK"
        );
        fill(&mut rig, &format!("RPUSH {threshold} {{}}"), 0..1000);
        rig.ask(&format!("MEMORY USAGE {threshold}")).integer()
    });
    assert!(usage[0] > 5 * usage[1], "{usage:?}");
    assert_eq!(rig.ask("LRANGE 1b 0 -1"), rig.ask("LRANGE 0 0 -1"));
}

#[test]
fn the_lrm_policies_evict_what_was_written_longest_ago_however_much_it_is_read() {
    for policy in ["allkeys-lrm", "volatile-lrm"] {
        let flags = [
            "--maxmemory-policy",
            policy,
            "--maxmemory-samples",
            "64",
            "--enable-clock-command",
            "yes",
        ];
        let server = Process::reddle(&flags);
        let mut client = server.connect();
        for key in ["read", "written"] {
            client.ask(&format!("SETRANGE {key} 20000000 x"));
            client.ask(&format!("EXPIRE {key} 100000"));
        }
        client.ask("CLOCK ADVANCE 100000");
        client.ask("SETRANGE written 0 x");
        client.ask("CLOCK ADVANCE 100000");
        client.ask("GETRANGE read 0 0");
        client.ask("TOUCH read");
        assert!(client.ask("OBJECT IDLETIME read").integer() >= 200);
        let limit = client.figure("used_memory") - 5_000_000;
        client.ask(&format!("CONFIG SET maxmemory {limit}"));
        assert_eq!(client.ask("KEYS *"), r#"["written"]"#);
    }
}
