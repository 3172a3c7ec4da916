//! The recipes of `docs/recovery.md`, run as the page has them.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::SystemTime;
use std::{env, fs};

use tempfile::TempDir;

use crate::support::process::{REDDLE, eventually, scratch_folder};
use crate::support::{Link, Process};

const AOF: [&str; 2] = ["--appendonly", "yes"];

/// Runs the `nth` block of shell commands under a heading.
fn follow(heading: &str, nth: usize, folder: &TempDir, variables: &[(&str, &str)]) {
    let page = include_str!("../docs/recovery.md");
    let (_, section) = page.split_once(&format!("## {heading}\n")).unwrap();
    let block = section.split("```sh\n").nth(1 + nth).unwrap();
    let (recipe, _) = block.split_once("```").unwrap();
    let binaries = Path::new(REDDLE).parent().unwrap().display();
    let output = Command::new("sh")
        .args(["-ec", recipe])
        .env("PATH", format!("{binaries}:{}", env::var("PATH").unwrap()))
        .envs(variables.iter().copied())
        .current_dir(folder)
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
}

/// Starts a server, sends the requests, and stops it as the page says. Returns the keys that it then
/// had, and its log.
fn serve(folder: &Arc<TempDir>, flags: &[&str], requests: &[&str]) -> (String, String) {
    let mut server = Process::launch(|| Command::new(REDDLE), flags, Arc::clone(folder));
    let mut client = server.connect();
    for request in requests {
        assert!(!client.ask(request).is_error(), "{request}");
    }
    let keys = client.ask("KEYS *").sorted(1).to_string();
    client.send(b"SHUTDOWN NOSAVE\r\n");
    assert!(server.exit_status().success());
    (keys, server.log())
}

fn unix_seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

#[test]
fn a_backup_is_restored_with_or_without_an_aof() {
    for flags in [&AOF[..], &[]] {
        let folder = scratch_folder();
        serve(&folder, flags, &["SET old 1", "SAVE"]);
        let backup = folder.path().join("my backup.rdb");
        fs::copy(folder.path().join("dump.rdb"), &backup).unwrap();
        serve(&folder, flags, &["RENAME old new", "SAVE"]);
        let variables = [("BACKUP", backup.to_str().unwrap())];
        follow("Restore a backup", 0, &folder, &variables);
        assert_eq!(serve(&folder, flags, &[]).0, r#"["old"]"#);
    }
}

#[test]
fn a_flush_is_cut_off_the_aof() {
    let folder = scratch_folder();
    let flags = [&AOF[..], &["--aof-checksum", "yes"]].concat();
    let script = r#"EVAL "redis.call('set', 'b', 2) redis.call('flushdb')" 0"#;
    let (_, log) = serve(&folder, &flags, &["SET a 1", script, "SET later 3"]);
    let line = "FLUSHDB of database 0 removed 2 keys, for a script of the client id=";
    assert!(log.contains(line), "{log}");
    follow("Undo a flush", 0, &folder, &[]);
    serve(&folder, &flags, &["SET c 4"]);
    assert_eq!(serve(&folder, &flags, &[]).0, r#"["a", "c"]"#);
}

#[test]
fn a_flush_is_traced_to_its_user_and_undone_from_the_kept_snapshot() {
    let folder = scratch_folder();
    let requests = [
        "SET a 1",
        "SAVE",
        "ACL SETUSER deploy on nopass ~* +@all",
        "HELLO 2 AUTH deploy any SETNAME billing",
        "FLUSHALL",
    ];
    let (_, log) = serve(&folder, &["--save", "3600 1"], &requests);
    let line = log.lines().find(|line| line.contains("FLUSH")).unwrap();
    assert!(line.contains("FLUSHALL removed 1 keys, for the client id=1 addr=127.0.0.1:"));
    assert!(line.ends_with(r#" name="billing" user="deploy""#), "{line}");
    assert_eq!(serve(&folder, &[], &[]).0, "[]");
    follow("Undo a flush", 1, &folder, &[]);
    assert_eq!(serve(&folder, &[], &[]).0, r#"["a"]"#);
}

#[test]
fn the_aof_goes_back_to_a_time() {
    let folder = scratch_folder();
    let flags = [&AOF[..], &["--aof-timestamp-enabled", "yes"]].concat();
    serve(&folder, &flags, &["SET early 1"]);
    let time = unix_seconds();
    eventually("that second is over", || unix_seconds() > time);
    serve(&folder, &flags, &["RENAME early late"]);
    follow(
        "Go back to a time",
        0,
        &folder,
        &[("TIME", &time.to_string())],
    );
    assert_eq!(serve(&folder, &flags, &[]).0, r#"["early"]"#);
}
