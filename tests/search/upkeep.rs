//! Indexes in the background, in files and on replicas.

use std::process::Command;
use std::time::Duration;

use reddle::internals::Rig;

use super::{found, info, run};
use crate::support::process::{REDDLE, eventually};
use crate::support::{Link, Process};

/// An index with an alias, synonyms and a dictionary, and another of the same name in database 3.
const SETUP: &str = "FT.CREATE i PREFIX 1 k STOPWORDS 1 tea SCHEMA t TEXT; FT.ALIASADD other i; \
    FT.ALTER i SCHEMA ADD n NUMERIC; FT.SYNUPDATE i 1 cake pie; FT.DICTADD words bun; \
    HSET k1 t \"the cake\" n 1; HSET k2 t tea; SELECT 3; FT.CREATE i SCHEMA g TAG; HSET k3 g x; SELECT 0";

fn assert_is_set_up(server: &mut impl Link) {
    eventually("the keys are indexed", || info(server, "indexing") == "0");
    assert_eq!(found(server, "the pie @n:[1 1]"), "k1");
    assert_eq!(found(server, "tea"), "");
    assert_eq!(server.ask("FT.SEARCH other * LIMIT 0 0"), "[2]");
    assert_eq!(server.ask("FT.DICTDUMP words"), r#"["bun"]"#);
    run(server, "SELECT 3");
    eventually("the keys are indexed", || info(server, "indexing") == "0");
    assert_eq!(found(server, "@g:{x}"), "k3");
}

#[test]
fn indexes_come_back_from_a_snapshot_and_from_either_kind_of_aof() {
    for (flags, save) in [
        ("--appendonly no", "SAVE"),
        ("--appendonly yes", "PING"),
        ("--appendonly yes", "BGREWRITEAOF"),
        ("--appendonly yes --aof-use-rdb-preamble no", "BGREWRITEAOF"),
    ] {
        let flags = Vec::from_iter(flags.split(' '));
        let server = Process::reddle(&flags);
        let mut client = server.connect();
        run(&mut client, &format!("{SETUP}; {save}"));
        eventually("it is saved", || {
            client.figure("aof_rewrite_in_progress") + client.figure("aof_rewrite_scheduled") == 0
        });
        let folder = server.folder.clone();
        drop(server);
        let restarted = Process::launch(|| Command::new(REDDLE), &flags, folder);
        assert_is_set_up(&mut restarted.connect());
    }
}

#[test]
fn a_replica_gets_indexes_in_a_full_sync_and_in_the_stream() {
    let master = Process::reddle(&["--repl-diskless-sync-delay", "0"]);
    let mut client = master.connect();
    let replica = || {
        let replica = Process::reddle(&["--replicaof", "127.0.0.1", &master.port.to_string()]);
        eventually("it has synced", || {
            replica.connect().info()["master_link_status"] == "up"
        });
        replica
    };
    let early = replica();
    run(&mut client, SETUP);
    for replica in [early, replica()] {
        run(&mut client, "SET mark 1");
        assert_eq!(client.ask("WAIT 1 0").integer().min(1), 1);
        eventually("it has caught up", || {
            replica.connect().ask("GET mark") == r#""1""#
        });
        assert_is_set_up(&mut replica.connect());
    }
}

#[test]
fn existing_keys_are_indexed_in_slices_while_writes_go_on() {
    let mut rig = Rig::new(&[]);
    let fill =
        "for n = 1, 5000 do redis.call('HSET', 'k' .. n, 'n', n % 1000 == 0 and 'bad' or n) end";
    rig.call(&["EVAL", fill, "0"]);
    run(&mut rig, "FT.CREATE i SCHEMA n NUMERIC");
    assert_eq!(info(&mut rig, "indexing"), "1");
    assert_ne!(info(&mut rig, "percent_indexed"), r#""1""#);
    run(&mut rig, "HSET k1 n -1; DEL k2");
    assert_eq!(found(&mut rig, "@n:[-1 2]"), "k1");
    while info(&mut rig, "indexing") == "1" {
        rig.advance(Duration::ZERO);
    }
    assert_eq!(info(&mut rig, "num_docs"), "4994");
    assert_eq!(info(&mut rig, "hash_indexing_failures"), "5");
}

#[test]
fn a_script_sees_its_own_writes() {
    let mut rig = Rig::new(&[]);
    run(&mut rig, "FT.CREATE i SCHEMA t TEXT");
    let script = "redis.call('HSET', 'k', 't', 'tea') return redis.call('FT.SEARCH', 'i', 'tea', 'NOCONTENT')";
    assert_eq!(rig.call(&["EVAL", script, "0"]), r#"[1, "k"]"#);
}

#[test]
fn a_temporary_index_goes_with_its_keys_once_it_is_idle() {
    let mut rig = Rig::new(&[]);
    run(
        &mut rig,
        "FT.CREATE i PREFIX 1 k TEMPORARY 10 SCHEMA t TEXT; HSET k t tea; HSET other t tea",
    );
    for _ in 0..2 {
        rig.advance(Duration::from_secs(9));
        assert_eq!(found(&mut rig, "tea"), "k");
    }
    rig.advance(Duration::from_secs(11));
    rig.advance(Duration::from_secs(1));
    assert_eq!(rig.ask("FT._LIST"), "[]");
    assert_eq!(rig.ask("KEYS *"), r#"["other"]"#);
}
