//! Replication with the peers on either end, under load and with links cut.

use std::process::{Command, Stdio};

use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::support::contents::{assert_same, contents};
use crate::support::process::{eventually, scratch_folder};
use crate::support::workload::random_write;
use crate::support::{Client, Link, Peer, Process, soak};

const FLAGS: &[&str] = &[
    "--repl-diskless-sync-delay",
    "0",
    "--repl-backlog-size",
    "10mb",
];

/// The workload's writes, and these, which are repeated in other words than they came in.
const REWRITTEN: &[&str] = &[
    "SPOP t:{k} {k}",
    "SETEX s:{k} 1000 {v}",
    "BLPOP l:{k} 0.001",
    "ZMPOP 2 z:{k} z:{k} MAX COUNT 2",
    "HINCRBYFLOAT c:{k} f 0.{n}",
    "XGROUP CREATE x:{k} group 0 MKSTREAM",
    "XADD x:{k} MAXLEN ~ 5 * f {v}",
    "XREADGROUP GROUP group c{k} COUNT 2 NOACK STREAMS x:{k} >",
    // The peers do not tell replicas of a consumer that a claim of nothing creates.
    "EVAL \"redis.call('xgroup', 'createconsumer', KEYS[1], 'group', 'c') return redis.call('xautoclaim', KEYS[1], 'group', 'c', 0, 0)\" 1 x:{k}",
    "SORT l:{k} ALPHA STORE l:{k}",
    "COPY h:{k} h:{k} DB {k} REPLACE",
    "GEOADD g:{k} 13.{n} 38.{n} {n}",
    "FUNCTION LOAD REPLACE \"#!lua name=lib{k}\\nredis.register_function('f{n}', function() end)\"",
];
/// Redis 7.0 has no field deadlines, and does not tell replicas how many entries a group has read.
const NEWER: &[&str] = &[
    // Nor do the peers tell of a consumer that a read of nothing creates.
    "EVAL \"redis.call('xgroup', 'createconsumer', KEYS[1], 'group', ARGV[1]) return redis.call('xreadgroup', 'group', 'group', ARGV[1], 'count', 2, 'streams', KEYS[1], '>')\" 1 x:{k} c{k}",
    "HEXPIRE h:{k} 1000 NX FIELDS 2 {n} {n}",
    "HPEXPIRE h:{k} {n} FIELDS 2 {n} {n}",
    "HPEXPIREAT h:{k} 1 FIELDS 1 {n}",
    "HPERSIST h:{k} FIELDS 1 {n}",
    "HSETEX h:{k} FNX EX 1000 FIELDS 1 {n} {v}",
    "HSETEX c:{k} FXX KEEPTTL FIELDS 1 f 1",
    "HSETEX c:{k} PX {n} FIELDS 2 f 1 {k} 1",
    "HGETEX h:{k} PX {n}000000 FIELDS 1 {n}",
    "HGETEX h:{k} PERSIST FIELDS 1 {n}",
    "HGETDEL h:{k} FIELDS 1 {n}",
];
/// What Redis has gained by 8.8.
const NEWEST: &[&str] = &[
    "SET s:{k} {v} IFNE 1 EX 1000",
    "DELEX i:{k} IFEQ {k}",
    "MSETEX 2 s:{k} 1 s:{k} {v} XX EX 1000",
    "INCREX m:{k} BYFLOAT 0.{n} UBOUND 9 SATURATE EX 1000 ENX",
    "ARSET a:{k} {n}{n} {v} {n} {n}.5",
    "ARINSERT a:{k} {v}",
    "ARSEEK a:{k} {n}",
    "ARDELRANGE a:{k} {n} {n}0",
    "ARRING r:{k} 1{k} {v} {n}",
    "XADD x:{k} IDMP p{k} {n} * f {v}",
    "XADD x:{k} IDMPAUTO p{k} * f {k}",
    "XTRIM x:{k} MAXLEN ~ 4 DELREF",
    "XCFGSET x:{k} IDMP-DURATION 1000 IDMP-MAXSIZE 2{k}",
    "EVAL \"for _, held in ipairs(redis.call('xpending', KEYS[1], 'group', '-', '+', 2)) do redis.call('xnack', KEYS[1], 'group', 'silent', 'ids', 1, held[1]) end\" 1 x:{k}",
    "EVAL \"redis.call('xgroup', 'createconsumer', KEYS[1], 'group', 'd') return redis.call('xreadgroup', 'group', 'group', 'd', 'count', 1, 'claim', 0, 'streams', KEYS[1], '>')\" 1 x:{k}",
];
const ONLY_IN_8_10: &[&str] = &[
    "LMOVEM l:{k} l:{k} LEFT RIGHT COUNT {n} OBO",
    "BLMOVEM l:{k} l:{k} RIGHT RIGHT 0.001 EXACTLY 2 BULK",
];
/// Redis passes this on as a trim up to the first entry that is left, so its replicas keep what it
/// deleted beyond that entry.
const ONLY_FROM_US: &[&str] = &["XTRIM x:{k} MINID ~ 9000000000000 ACKED"];
/// Only as its replica do we meet these.
const VALKEYS_OWN: &[&str] = &[
    "SET s:{k} {v} IFEQ 1",
    "DELIFEQ i:{k} {k}",
    "MSETEX 2 s:{k} 1 s:{k} {v} XX EX 1000",
    "HSETEX h:{k} NX EX 1000 FIELDS 1 {n} {v}",
    "HSETEX h:{k} XX FNX FIELDS 1 {n} {v}",
    "GEOSEARCHSTORE found g:{k} BYPOLYGON 3 13 38 14 38 13 39",
];

fn reddle_for(peer: Peer) -> Process {
    let version = match peer {
        Peer::Redis70 => "10",
        Peer::Redis82 => "12",
        Peer::Redis88 | Peer::Redis810 => "auto",
        Peer::Valkey91 => "80",
    };
    Process::reddle(&[FLAGS, &["--rdb-version", version]].concat())
}

fn follow(replica: &Process, master: &Process) {
    assert_eq!(
        replica
            .connect()
            .ask(&format!("REPLICAOF 127.0.0.1 {}", master.port)),
        "OK"
    );
}

fn catch_up(chain: &[&Process]) {
    let mut clients: Vec<_> = chain.iter().map(|server| server.connect()).collect();
    eventually("all have the whole stream", || {
        let reports: Vec<_> = clients.iter_mut().map(Client::info).collect();
        reports[1..].iter().all(|report| {
            report["master_link_status"] == "up"
                && ["master_replid", "master_repl_offset"]
                    .iter()
                    .all(|name| report[*name] == reports[0][*name])
        })
    });
}

fn write(master: &Process, rng: &mut StdRng, more: &[&str]) {
    let writes: String = (0..400)
        .map(|nth| match nth % 50 {
            10 => "MULTI\r\n".into(),
            15 => "EXEC\r\n".into(),
            _ => random_write(rng, more),
        })
        .collect();
    master.connect().exchange(writes.as_bytes(), 400);
}

/// Each replicates the one before it. They sync while the first is written to, and then each link is cut in turn.
fn assert_chain_holds(chain: &[&Process], more: &[&str], is_attached: bool) {
    let mut rng = StdRng::seed_from_u64(1);
    let more = [REWRITTEN, more].concat();
    for pair in chain.windows(2).filter(|_| !is_attached) {
        write(chain[0], &mut rng, &more);
        follow(pair[1], pair[0]);
    }
    write(chain[0], &mut rng, &more);
    catch_up(chain);
    let counts = |name| {
        chain
            .iter()
            .map(|server| server.connect().figure(name))
            .sum::<u64>()
    };
    let full_syncs = counts("sync_full");
    let partial_syncs = counts("sync_partial_ok");
    for pair in chain.windows(2) {
        for (server, kind) in [(pair[0], "replica"), (pair[1], "master")] {
            write(chain[0], &mut rng, &more);
            assert_eq!(
                server.connect().ask(&format!("CLIENT KILL TYPE {kind}")),
                "1"
            );
            write(chain[0], &mut rng, &more);
            catch_up(chain);
        }
    }
    // The workload's short deadlines pass, and reading the master has it expire them.
    std::thread::sleep(std::time::Duration::from_millis(1300));
    let wanted = contents(&mut chain[0].connect());
    catch_up(chain);
    for replica in &chain[1..] {
        assert_same(&wanted, &contents(&mut replica.connect()), &replica.log());
        let libraries = |server: &Process| server.connect().ask("FUNCTION LIST WITHCODE").sorted(1);
        assert_eq!(libraries(replica), libraries(chain[0]));
    }
    assert_eq!(counts("unexpected_error_replies"), 0, "{}", chain[1].log());
    assert_eq!(counts("sync_full"), full_syncs);
    assert!(counts("sync_partial_ok") >= partial_syncs + 2 * (chain.len() as u64 - 1));
}

/// The live migration of docs/replication.md: attach, promote, and have the old master follow without a snapshot.
#[test]
#[ignore = "needs the peers"]
fn we_take_over_from_each_peer_and_hand_back() {
    for (peer, common, its_own) in [
        (Peer::Redis70, &[][..], &[][..]),
        (Peer::Redis82, NEWER, &[]),
        (Peer::Redis88, &[NEWER, NEWEST].concat(), &[]),
        (Peer::Redis810, &[NEWER, NEWEST, ONLY_IN_8_10].concat(), &[]),
        (Peer::Valkey91, NEWER, VALKEYS_OWN),
    ] {
        let theirs = peer.start(FLAGS);
        let ours = reddle_for(peer);
        assert_chain_holds(&[&theirs, &ours], &[common, its_own].concat(), false);
        for (old, new) in [(&theirs, &ours), (&ours, &theirs)] {
            let full_syncs = new.connect().figure("sync_full");
            assert_eq!(old.connect().ask("FAILOVER"), "OK");
            eventually("the roles are exchanged", || {
                new.connect().info()["role"] == "master"
            });
            assert_chain_holds(&[new, old], common, true);
            assert_eq!(new.connect().figure("sync_full"), full_syncs);
        }
    }
}

/// An upgrade without downtime, and its undoing.
#[test]
#[ignore = "needs RELEASED_SERVER"]
fn a_released_version_and_this_one_follow_each_other() {
    let binary = std::env::var_os("RELEASED_SERVER").expect("the path of a released reddle");
    let start_released = || Process::launch(|| Command::new(&binary), FLAGS, scratch_folder());
    for [master, replica] in [
        [start_released(), Process::reddle(FLAGS)],
        [Process::reddle(FLAGS), start_released()],
    ] {
        assert_chain_holds(&[&master, &replica], NEWER, false);
        soak::fail_over(&master);
        assert_chain_holds(&[&replica, &master], NEWER, true);
        assert_eq!(replica.connect().figure("sync_full"), 0);
    }
}

#[test]
#[ignore = "needs the peers"]
fn each_peer_takes_our_snapshot_either_way() {
    for (peer, more) in [
        (Peer::Redis70, &[][..]),
        (Peer::Redis82, NEWER),
        (Peer::Redis88, &[NEWER, NEWEST, ONLY_FROM_US].concat()),
        (
            Peer::Redis810,
            &[NEWER, NEWEST, ONLY_IN_8_10, ONLY_FROM_US].concat(),
        ),
        (Peer::Valkey91, NEWER),
    ] {
        for diskless in ["yes", "no"] {
            let ours = reddle_for(peer);
            let theirs = peer.start(FLAGS);
            ours.connect()
                .ask(&format!("CONFIG SET repl-diskless-sync {diskless}"));
            assert_chain_holds(&[&ours, &theirs], more, false);
        }
    }
}

#[test]
#[ignore = "needs the peers"]
fn a_mixed_chain_ends_equal() {
    let chain = [
        Peer::Redis70.start(FLAGS),
        reddle_for(Peer::Valkey91),
        Peer::Valkey91.start(FLAGS),
        reddle_for(Peer::Redis82),
        Peer::Redis82.start(FLAGS),
    ];
    assert_chain_holds(&chain.each_ref(), &[], false);
}

#[test]
#[ignore = "needs the peers"]
fn redis_cli_fetches_a_snapshot_and_follows_the_stream() {
    Peer::Redis82.binary();
    let ours = Process::reddle(FLAGS);
    let mut client = ours.connect();
    let cli = || {
        let mut command = Command::new("redis-cli");
        command
            .args(["-p", &ours.port.to_string()])
            .current_dir(ours.folder.path())
            .stderr(Stdio::null());
        command
    };
    client.ask("SET key value");
    client.ask("FUNCTION LOAD \"#!lua name=lib\\nredis.register_function('f', function() end)\"");
    for (flag, has_keys) in [("--rdb", true), ("--functions-rdb", false)] {
        assert!(
            cli()
                .args([flag, "fetched.rdb"])
                .status()
                .unwrap()
                .success()
        );
        let copy = Process::reddle(&[
            "--dir",
            ours.folder.path().to_str().unwrap(),
            "--dbfilename",
            "fetched.rdb",
        ]);
        assert_eq!(copy.connect().ask("DBSIZE").integer(), i64::from(has_keys));
        assert_eq!(copy.connect().figure("number_of_functions"), 1);
    }
    let follower = cli()
        .arg("--replica")
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    eventually("it has the snapshot", || client.ask("WAIT 1 10") == "1");
    client.ask("RPUSH list item");
    client.ask("PING");
    client.ask("CLIENT KILL TYPE replica");
    assert!(
        String::from_utf8(follower.wait_with_output().unwrap().stdout)
            .unwrap()
            .contains(r#""RPUSH","list","item""#)
    );
}
