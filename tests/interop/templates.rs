//! Hashes with templates, on their way from Redis 8.10 to reddle and back.

use std::fs;
use std::process::Command;

use crate::support::contents::{assert_same, contents};
use crate::support::process::{REDDLE, scratch_folder};
use crate::support::{Link, Peer, Process};

const KEYS: [&str; 4] = ["short", "long", "other", "plain"];

fn encodings(link: &mut impl Link) -> [String; 4] {
    KEYS.map(|key| link.call(&["OBJECT", "ENCODING", key]).text())
}

/// Starts `program` on the snapshot that `from` saves.
fn start_on_snapshot_of(from: &Process, program: &std::path::Path, flags: &[&str]) -> Process {
    assert_eq!(from.connect().ask("SAVE"), "OK");
    let folder = scratch_folder();
    fs::copy(from.path("dump.rdb"), folder.path().join("dump.rdb")).unwrap();
    Process::launch(|| Command::new(program), flags, folder)
}

#[test]
#[ignore = "needs the peers"]
fn templates_survive_snapshots_and_payloads_in_both_directions() {
    let first = Peer::Redis810.start(&[]);
    let mut client = first.connect();
    for request in [
        "HIMPORT PREPARE row name 7 city",
        "HIMPORT PREPARE pair a b",
        "HIMPORT SET short row Ada 1 London",
        &format!("HIMPORT SET long row {} 2 Paris", "x".repeat(500)),
        "HIMPORT SET other pair -5 text",
        "EXPIRE other 5000",
        "HSET plain name Grace",
    ] {
        assert!(!client.ask(request).is_error(), "{request}");
    }
    let wanted = (contents(&mut client), encodings(&mut client));
    assert_eq!(wanted.1[..2], ["template-listpack", "template-array"]);

    let ours = start_on_snapshot_of(&first, REDDLE.as_ref(), &["--rdb-version", "15"]);
    let last = start_on_snapshot_of(&ours, &Peer::Redis810.binary(), &[]);
    for (from, to) in [(&first, &ours), (&ours, &last)] {
        let [mut from, mut to] = [from, to].map(Process::connect);
        assert_same(&wanted.0, &contents(&mut to), "after a load");
        assert_eq!(encodings(&mut to), wanted.1);
        for key in KEYS {
            let deadline = from
                .call(&["PEXPIRETIME", key])
                .integer()
                .max(0)
                .to_string();
            let payload = from.call(&["DUMP", key]);
            let [restore, key, deadline] = ["RESTORE", key, &deadline].map(str::as_bytes);
            let request = [
                restore,
                key,
                deadline,
                payload.bytes(),
                b"REPLACE",
                b"ABSTTL",
            ];
            assert_eq!(to.call(&request), "OK");
        }
        assert_same(&wanted.0, &contents(&mut to), "after RESTORE");
        assert_eq!(encodings(&mut to), wanted.1);
    }
}
