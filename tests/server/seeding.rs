//! `seed-file`: when it runs, what it takes, and how it fails.

use std::fs;
use std::process::Command;
use std::sync::Arc;

use tempfile::TempDir;

use crate::support::process::{REDDLE, scratch_folder};
use crate::support::{Link, Process, manual};

fn start(folder: &Arc<TempDir>, seed: impl AsRef<[u8]>, flags: &[&str]) -> Result<Process, String> {
    fs::write(folder.path().join("seed.redis"), seed).unwrap();
    let flags = [&["--seed-file", "seed.redis"], flags].concat();
    Process::try_launch(|| Command::new(REDDLE), &flags, Arc::clone(folder))
}

#[test]
fn the_manuals_file_works_however_an_editor_saved_it() {
    let text = manual::fixture("text") + "  # Indented.\n\tSET tag '# é' \nSET colour #fff";
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in [text.into_bytes(), windows.into_bytes(), utf16] {
        let server = start(&scratch_folder(), file, &["--requirepass", "sesame"]).unwrap();
        let mut client = server.connect();
        client.ask("AUTH sesame");
        assert_eq!(client.ask("HGET user:1 name").text(), "Ada Lovelace");
        client.ask("SELECT 1");
        assert_eq!(client.ask("GET tag").text(), "# é");
        assert_eq!(client.ask("MGET greeting colour"), r##"["hello", "#fff"]"##);
        assert_eq!(client.figure("connected_clients"), 1);
    }
}

#[test]
fn a_bad_line_is_named_and_nothing_is_kept() {
    let folder = scratch_folder();
    let flags = ["--appendonly", "yes", "--save", "1 1"];
    for (lines, number, cause) in [
        ("SETT a 1", 3, "unknown command 'SETT'"),
        ("SET a", 3, "wrong number of arguments"),
        ("INCR jobs", 3, "WRONGTYPE"),
        ("SET a 'open", 3, "unbalanced quotes"),
        ("RPUSH jobs b # the second", 3, "a line of its own"),
        ("BLPOP nothing 0", 3, "would wait"),
        ("SAVE", 3, "'save' administers the server"),
        ("MULTI\nSET a 1", 3, "MULTI has no EXEC"),
        ("MULTI\nINCR jobs\nEXEC", 5, "WRONGTYPE"),
        ("CLIENT REPLY OFF\nINCR jobs", 4, "WRONGTYPE"),
        ("\x1b[2J", 3, r"\x1b[2J"),
    ] {
        let seed = format!("RPUSH jobs a\n\n{lines}\n");
        let log = start(&folder, seed, &flags).err().expect(lines);
        let place = format!("seed.redis, line {number}: ");
        assert!(log.contains(&place) && log.contains(cause), "{log}");
    }
    let server = start(&folder, "RPUSH jobs good", &flags).unwrap();
    assert_eq!(server.connect().ask("LRANGE jobs 0 -1"), r#"["good"]"#);
}

#[test]
fn it_runs_once_on_an_empty_server_and_reaches_the_aof() {
    let folder = scratch_folder();
    let flags = ["--appendonly", "yes"];
    // This leaves an AOF that holds no data.
    drop(start(&folder, "", &flags).unwrap());
    for visits in 2..=3 {
        let server = start(&folder, "INCR visits", &flags).unwrap();
        assert_eq!(server.connect().ask("INCR visits").integer(), visits);
        assert_eq!(server.log().contains("has data already"), visits == 3);
    }
}

#[test]
#[cfg(feature = "search")]
fn an_index_without_keys_counts_as_data() {
    let folder = scratch_folder();
    for _ in 0..2 {
        let seed = "FT.CREATE books SCHEMA title TEXT";
        let server = start(&folder, seed, &["--appendonly", "yes"]).unwrap();
        assert_eq!(server.connect().ask("FT._LIST").items().len(), 1);
    }
}

#[test]
fn a_replica_skips_it_and_a_missing_file_or_a_cluster_stops_the_start() {
    let master = Process::reddle(&[]);
    let port = master.port.to_string();
    let start = |flags| start(&scratch_folder(), "SET a 1", flags);
    let as_replica = ["--replicaof", "127.0.0.1", &port];
    let replica = start(&as_replica[..]).unwrap();
    assert!(replica.log().contains("is not run: a replica"));
    let log = start(&["--seed-file", "absent"]).err().unwrap();
    assert!(log.contains("absent: No such file"), "{log}");
    let log = start(&["--cluster-enabled", "yes"]).err().unwrap();
    assert!(log.contains("no slots"), "{log}");
}
