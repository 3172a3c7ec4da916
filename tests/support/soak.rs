//! What the soaks share: their length, and the checks at their end.

use std::process::Command;
use std::time::Duration;

use super::process::{REDDLE, eventually};
use super::{Client, Link, Process};

/// What may stay when all the data has gone: a megabyte each for the replication backlog and the journal's two
/// buffers, and one more for links, replies and Lua.
const SLACK_BYTES: u64 = 4 << 20;

/// `SOAK_SECONDS`, or a few seconds. It is also the seed.
pub fn seconds() -> u64 {
    std::env::var("SOAK_SECONDS").map_or(4, |text| text.parse().expect("a number"))
}

pub fn digest(server: &Process) -> String {
    server.connect().ask("DEBUG DIGEST").text()
}

#[track_caller]
pub fn await_same_digest(master: &Process, replica: &Process) {
    eventually("the replica has its master's digest", || {
        std::thread::sleep(Duration::from_millis(50));
        let [wanted, found] = [master, replica].map(|it| it.connect().ask("DEBUG DIGEST"));
        !wanted.is_error() && wanted == found
    });
}

/// Has a master hand over to its replica, with no write lost.
pub fn fail_over(master: &Process) {
    let mut client = master.connect();
    eventually("the failover starts", || client.ask("FAILOVER") == "OK");
    eventually("the failover ends", || {
        let info = client.info();
        info["role"] == "slave" && info["master_failover_state"] == "no-failover"
    });
}

/// Loads a copy of the server's snapshot, and then of its AOF, each of which must give its digest and pass
/// the `check`. Nothing may be writing or expiring.
pub fn assert_files_agree(server: &Process, flags: &[&str], check: impl Fn(&mut Client)) {
    let mut client = server.connect();
    client.ask("CONFIG SET auto-aof-rewrite-percentage 0");
    eventually("no child is writing", || {
        let info = client.info();
        let flags = ["aof_rewrite_in_progress", "aof_rewrite_scheduled"];
        flags.iter().all(|flag| info[*flag] == "0") && client.ask("SAVE") == "OK"
    });
    let folder = super::process::scratch_folder();
    let mut copy = Command::new("cp");
    copy.arg("-R");
    copy.args(["dump.rdb", "appendonlydir"].map(|name| server.path(name)));
    assert!(copy.arg(folder.path()).status().unwrap().success());
    for source in ["no", "yes"] {
        let own = ["--enable-debug-command", "yes", "--appendonly", source];
        let flags = [&own, flags].concat();
        let heir = Process::launch(|| Command::new(REDDLE), &flags, folder.clone());
        assert_eq!(digest(&heir), digest(server), "with appendonly {source}");
        check(&mut heir.connect());
    }
}

/// Deletes key by key, since a flush would free whole tables and so hide what a deletion leaves in them.
pub fn delete_every_key(client: &mut Client) {
    for db in (0..16).rev() {
        if client.ask(&format!("SELECT {db}")).is_error() {
            continue;
        }
        for key in client.ask("KEYS *").items() {
            assert!(!client.call(&[b"DEL", key.bytes()]).is_error());
        }
    }
}

#[track_caller]
pub fn await_memory_back_at(start: u64, server: &Process) {
    let mut client = server.connect();
    let limit = start + SLACK_BYTES;
    for _ in 0..200 {
        if client.figure("used_memory") >= limit {
            std::thread::sleep(Duration::from_millis(100));
        }
    }
    let end = client.figure("used_memory");
    assert!(end < limit, "{}", client.ask("INFO everything").text());
    println!("used_memory: {start} at the start, {end} once all is deleted");
}
