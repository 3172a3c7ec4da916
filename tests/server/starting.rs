//! Starting in the surroundings that Redis starts in, and what the log then says.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tempfile::TempDir;

use super::lifecycle::assert_mentions;
use crate::support::process::{REDDLE, eventually, scratch_folder};
use crate::support::{Link, Process};

const AOF: &[&str] = &["--appendonly yes"];

fn start_in(folder: &Arc<TempDir>, flags: &[&str]) -> Result<Process, String> {
    Process::try_launch(|| Command::new(REDDLE), flags, Arc::clone(folder))
}

#[test]
fn the_log_has_the_lines_that_launchers_match() {
    let server = Process::reddle(&["--unixsocket socket"]);
    assert_mentions(
        &server.log(),
        &[
            "Redis is starting",
            &format!("pid={}, just started", server.id()),
            &format!("PID: {}", server.id()),
            "Server initialized",
            &format!("now ready to accept connections on port {}", server.port),
            "now ready to accept connections at socket",
        ],
    );
}

#[test]
fn an_empty_dbfilename_turns_snapshots_off() {
    let mut server = Process::reddle(&["--dbfilename", "", "--save 1 1"]);
    assert_eq!(server.connect().ask("SET k v"), "OK");
    server.signal(libc::SIGTERM);
    assert!(server.exit_status().success());
}

#[test]
fn placeholders_for_data_files_are_ignored_beside_an_aof() {
    let with_file = scratch_folder();
    File::create(with_file.path().join("dump.rdb")).unwrap();
    let with_folders = scratch_folder();
    for name in ["dump.rdb", "appendonly.aof"] {
        fs::create_dir(with_folders.path().join(name)).unwrap();
    }
    for folder in [with_file, with_folders] {
        assert!(start_in(&folder, &[]).is_err());
        assert_mentions(
            &start_in(&folder, AOF).unwrap().log(),
            &["dump.rdb is ignored"],
        );
    }
}

#[test]
fn a_snapshot_newer_than_the_aof_is_warned_of_unless_the_server_saved_it() {
    const WARNING: &str = "is newer than the append only file";
    let folder = scratch_folder();
    let mut server =
        start_in(&folder, &["--appendonly yes", "--rdb-key-save-delay 20000"]).unwrap();
    server.connect().send(b"SET k v\r\nSHUTDOWN SAVE\r\n");
    server.exit_status();
    assert!(!start_in(&folder, AOF).unwrap().log().contains(WARNING));
    let snapshot = File::open(server.path("dump.rdb")).unwrap();
    snapshot
        .set_modified(SystemTime::now() + Duration::from_secs(60))
        .unwrap();
    assert_mentions(&start_in(&folder, AOF).unwrap().log(), &[WARNING]);
}

#[test]
fn rules_about_commands_that_only_others_have_are_kept_but_typos_are_refused() {
    let server = Process::reddle(&[
        "--user ann on alldbs +@all -commandlog -sflush -@search -ft.dropindex",
        "--rename-command SFLUSH ''",
    ]);
    assert_mentions(
        &server.log(),
        &["have no effect", "'rename-command' is ignored"],
    );
    assert_mentions(
        &server.connect().ask("ACL LIST").items()[0].text(),
        &["-commandlog -sflush"],
    );
    for flag in [
        "--user ann -flushal",
        "--user ann db=x",
        "--rename-command FLUSHAL ''",
    ] {
        assert!(start_in(&scratch_folder(), &[flag]).is_err(), "{flag}");
    }
}

#[test]
fn the_unix_socket_gets_its_group_or_the_server_does_not_start() {
    let name = Command::new("id").arg("-gn").output().unwrap().stdout;
    let name = str::from_utf8(&name).unwrap().trim();
    let server = Process::reddle(&["--unixsocket socket", "--unixsocketgroup", name]);
    // SAFETY: the call takes no arguments and cannot fail.
    let group = unsafe { libc::getegid() };
    assert_eq!(fs::metadata(server.path("socket")).unwrap().gid(), group);
    let flags = ["--unixsocket socket", "--unixsocketgroup no-such-group"];
    assert_mentions(
        &start_in(&scratch_folder(), &flags).err().unwrap(),
        &["there is no group"],
    );
}

#[test]
fn a_sentinel_reads_numbers_as_loosely_as_redis_does() {
    let folder = scratch_folder();
    let file = folder.path().join("sentinel.conf");
    let master = Process::reddle(&[]);
    let text = format!(
        "cluster-enabled yes\nsentinel monitor m 127.0.0.1 {} 2\n\
         sentinel down-after-milliseconds m 5000ms\nsentinel parallel-syncs m 0\n",
        master.port
    );
    fs::write(&file, text).unwrap();
    let command = || {
        let mut command = Command::new(REDDLE);
        command.arg(&file).arg("--sentinel");
        command
    };
    let sentinel = Process::launch(command, &[], folder);
    eventually("it warns", || {
        sentinel
            .log()
            .contains("'sentinel parallel-syncs' is ignored")
    });
    assert_mentions(
        &fs::read_to_string(&file).unwrap(),
        &["down-after-milliseconds m 5000\n"],
    );
}

#[test]
fn clients_are_answered_in_the_middle_of_loading_one_big_value() {
    let server = Process::reddle(&["--enable-debug-command yes", "--rdbcompression no"]);
    let mut client = server.connect();
    let fill = "for n = 1, 2000 do redis.call('hset', 'h', n, string.rep('v', 1000)) end";
    client.call(&["EVAL", fill, "0"]);
    client.ask("SAVE");
    // The pause after each item lets the request below arrive before the hash is read.
    client.ask("CONFIG SET key-load-delay 50000");
    let mut other = server.connect();
    other.ask("PING");
    client.send(b"DEBUG RELOAD NOSAVE\r\n");
    eventually("it is loading", || server.log().contains("Loading RDB"));
    let info = other.info();
    assert_eq!(info["loading"], "1");
    assert!(info["loading_loaded_bytes"].parse::<u64>().unwrap() < 1_500_000);
}

#[test]
fn an_acl_file_may_have_an_empty_name_and_a_tab_in_a_password() {
    let folder = scratch_folder();
    let lines = "user  on >none +ping\nuser ann on >a\tb +ping\nuser  bob\ton\t>c +ping\n";
    fs::write(folder.path().join("users.acl"), lines).unwrap();
    let server = start_in(&folder, &["--aclfile users.acl"]).unwrap();
    let mut admin = server.connect();
    for _ in 0..2 {
        for [name, password] in [["", "none"], ["ann", "a\tb"], ["bob", "c"]] {
            assert_eq!(server.connect().call(&["AUTH", name, password]), "OK");
        }
        assert_eq!(admin.ask("ACL SAVE"), "OK");
        assert_eq!(admin.ask("ACL LOAD"), "OK");
    }
}

#[test]
fn a_user_with_an_empty_name_survives_a_rewrite_of_the_config_file() {
    let folder = scratch_folder();
    fs::write(
        folder.path().join("redis.conf"),
        "user \"\" on >none +ping\n",
    )
    .unwrap();
    let command = || {
        let mut command = Command::new(REDDLE);
        command.arg("redis.conf");
        command
    };
    for _ in 0..2 {
        let server = Process::launch(command, &[], Arc::clone(&folder));
        assert_eq!(server.connect().call(&["AUTH", "", "none"]), "OK");
        assert_eq!(server.connect().ask("CONFIG REWRITE"), "OK");
    }
}

#[test]
fn an_aof_loads_if_only_its_headers_end_in_a_bare_lf() {
    let folder = scratch_folder();
    let commands = "*3\n$3\nSET\r\n$1\nk\r\n$2\r\nv\n\r\n*2\r\n$4\nINCR\r\n$1\nn\r\n";
    fs::write(folder.path().join("appendonly.aof"), commands).unwrap();
    let server = start_in(&folder, AOF).unwrap();
    assert_eq!(server.connect().ask("MGET k n"), r#"["v\n", "1"]"#);
}

#[test]
fn maxmemory_may_be_a_share_which_a_rewrite_leaves_in_the_file() {
    let folder = scratch_folder();
    let file = folder.path().join("redis.conf");
    fs::write(&file, "maxmemory 75%\n").unwrap();
    let command = || {
        let mut command = Command::new(REDDLE);
        command.arg(&file);
        command
    };
    let server = Process::launch(command, &[], folder.clone());
    let mut client = server.connect();
    let share = client.figure("maxmemory");
    assert_eq!(
        client.ask("CONFIG GET maxmemory").items()[1].text(),
        share.to_string()
    );
    assert_eq!(client.ask("CONFIG REWRITE"), "OK");
    assert!(
        fs::read_to_string(&file)
            .unwrap()
            .starts_with("maxmemory 75%\n")
    );

    assert_eq!(client.ask("CONFIG SET maxmemory 100%"), "OK");
    let whole = client.figure("maxmemory");
    assert!(0 < whole && whole <= client.figure("total_system_memory"));
    assert_eq!(share, whole * 75 / 100);
    for bad in ["101%", "-1%", "7.5%", "%"] {
        let reply = client.call(&["CONFIG", "SET", "maxmemory", bad]);
        assert!(reply.to_string().contains("from 0 to 100"), "{reply}");
    }
}
