//! The real server's files through saves, restarts and shutdowns.

use std::process::Command;
use std::sync::Arc;
use std::{fs, thread};

use reddle::internals::{Rig, SimulatedDisk};

use super::{LOG, fill};
use crate::support::contents::{assert_same, contents};
use crate::support::process::{REDDLE, eventually, free_port};
use crate::support::{Client, Link, Process};

fn try_beside(server: &Process, flags: &[&str]) -> Result<Process, String> {
    Process::try_launch(|| Command::new(REDDLE), flags, Arc::clone(&server.folder))
}

fn kill_and_restart(mut server: Process, flags: &[&str]) -> Process {
    server.signal(libc::SIGKILL);
    server.exit_status();
    try_beside(&server, flags).unwrap()
}

fn until_no_child(client: &mut Client) {
    let busy = [
        "rdb_bgsave_in_progress",
        "aof_rewrite_in_progress",
        "aof_rewrite_scheduled",
    ];
    eventually("the child ends", || {
        busy.iter().all(|name| client.figure(name) == 0)
    });
}

#[test]
fn a_background_save_holds_the_data_as_it_was_at_the_fork() {
    let server = Process::reddle(&["--rdb-key-save-delay", "5000"]);
    let mut client = server.connect();
    fill(&mut client);
    let before = contents(&mut client);
    let replies = client.exchange(b"BGSAVE\r\nBGSAVE\r\nDEL text\r\n", 3);
    assert_eq!(
        replies,
        [
            "Background saving started",
            "-ERR Background save already in progress",
            "1"
        ]
    );
    until_no_child(&mut client);
    assert_eq!(client.figure("rdb_changes_since_last_save"), 1);
    assert_same(
        &before,
        &contents(&mut kill_and_restart(server, &[]).connect()),
        "restarted",
    );
}

#[test]
fn a_save_point_starts_a_save() {
    let server = Process::reddle(&["--save", "1", "2"]);
    server.connect().ask("MSET a 1 b 2");
    eventually("it has saved", || {
        server
            .log()
            .contains("Background saving terminated with success")
    });
    assert_eq!(kill_and_restart(server, &[]).connect().ask("DBSIZE"), "2");
}

#[test]
fn a_shutdown_saves_and_is_called_off_if_it_cannot() {
    let mut server = Process::reddle(&["--save", "3600", "1"]);
    let mut client = server.connect();
    client.ask("SET a 1");
    fs::create_dir(server.path("dump.rdb")).unwrap();
    assert_eq!(
        client.ask("SHUTDOWN"),
        "-ERR Errors trying to SHUTDOWN. Check logs."
    );
    fs::remove_dir(server.path("dump.rdb")).unwrap();
    server.signal(libc::SIGTERM);
    assert!(server.exit_status().success());
    let names: Vec<_> = fs::read_dir(server.path(""))
        .unwrap()
        .map(|file| file.unwrap().file_name())
        .collect();
    assert!(
        !names
            .iter()
            .any(|name| name.to_string_lossy().starts_with("temp-")),
        "{names:?}"
    );
    assert_eq!(
        try_beside(&server, &[]).unwrap().connect().ask("GET a"),
        "\"1\""
    );
}

#[test]
fn a_shutdown_keeps_a_snapshot_that_has_just_been_finished() {
    // A simulated child ends at once, and only the cron would otherwise notice.
    let disk = SimulatedDisk::default();
    Rig::on(&disk, &[])
        .unwrap()
        .feed(b"SET a 1\r\nBGSAVE\r\nSHUTDOWN\r\n", &mut Vec::new());
    assert_eq!(Rig::on(&disk, &[]).unwrap().ask("GET a"), "\"1\"");
}

#[test]
fn a_second_interrupt_gives_up_the_final_snapshot() {
    let mut server = Process::reddle(&[
        "--save",
        "3600",
        "1",
        "--rdb-key-save-delay",
        "100000",
        "--enable-debug-command",
        "yes",
    ]);
    server.connect().ask("DEBUG POPULATE 1000");
    let folder = server.path("");
    let has_temporary = || {
        let mut entries = std::fs::read_dir(&folder).unwrap().flatten();
        entries.any(|entry| entry.file_name().to_string_lossy().starts_with("temp-"))
    };
    server.signal(libc::SIGINT);
    eventually("it is saving", has_temporary);
    server.signal(libc::SIGINT);
    server.exit_status();
    assert!(!has_temporary() && !server.path("dump.rdb").exists());
}

#[test]
fn a_snapshot_becomes_the_base_of_a_new_log() {
    let server = Process::reddle(&[]);
    server.connect().exchange(b"SET a 1\r\nSAVE\r\n", 2);
    let server = kill_and_restart(server, &LOG);
    assert!(server.log().contains("the snapshot was loaded"));
    fs::remove_file(server.path("dump.rdb")).unwrap();
    assert_eq!(
        kill_and_restart(server, &LOG).connect().ask("GET a"),
        "\"1\""
    );
}

#[test]
fn the_log_can_be_switched_on_and_off_under_writes() {
    let server = Process::reddle(&[]);
    let mut client = server.connect();
    for _ in 0..2 {
        let requests =
            b"CONFIG SET appendonly no\r\nSELECT 3\r\nINCR n\r\nCONFIG SET appendonly yes\r\nINCR n\r\n";
        assert!(
            !client
                .exchange(requests, 5)
                .iter()
                .any(|reply| reply.is_error())
        );
        until_no_child(&mut client);
    }
    client.exchange(b"INCR n\r\nBGREWRITEAOF\r\nINCR n\r\n", 3);
    until_no_child(&mut client);
    assert_eq!(
        fs::read_dir(server.path("appendonlydir")).unwrap().count(),
        4,
        "with the lock"
    );
    let server = kill_and_restart(server, &LOG);
    assert_eq!(
        server.connect().exchange(b"SELECT 3\r\nGET n\r\n", 2)[1],
        "\"6\""
    );
}

#[test]
fn a_log_that_has_grown_is_rewritten() {
    let server = Process::reddle(&["--appendonly", "yes", "--auto-aof-rewrite-min-size", "10kb"]);
    let mut client = server.connect();
    client.exchange(&b"INCR n\r\n".repeat(1000), 1000);
    eventually("it has shrunk", || {
        client.figure("aof_rewrites") > 0 && client.figure("aof_current_size") < 11_000
    });
    assert_eq!(
        kill_and_restart(server, &LOG).connect().ask("GET n"),
        "\"1000\""
    );
}

#[test]
fn a_second_server_is_refused_the_log_but_a_successor_is_not_kept_out_by_a_child() {
    let server = Process::reddle(&["--appendonly", "yes", "--rdb-key-save-delay", "5000000"]);
    assert!(
        try_beside(&server, &LOG)
            .err()
            .unwrap()
            .contains("Another server is using")
    );
    assert!(
        try_beside(&server, &[])
            .unwrap()
            .connect()
            .ask("CONFIG SET appendonly yes")
            .is_error()
    );
    server.connect().exchange(b"SET a 1\r\nBGREWRITEAOF\r\n", 2);
    assert_eq!(
        kill_and_restart(server, &LOG).connect().ask("GET a"),
        "\"1\""
    );
}

#[test]
fn logs_of_different_names_share_a_folder() {
    let other_log = ["--appendonly", "yes", "--appendfilename", "other.aof"];
    let first = Process::reddle(&LOG);
    let second = try_beside(&first, &other_log).unwrap();
    for (server, value) in [(&first, 1), (&second, 2)] {
        let mut client = server.connect();
        client.exchange(format!("SET a {value}\r\nBGREWRITEAOF\r\n").as_bytes(), 2);
        until_no_child(&mut client);
    }
    assert_eq!(
        kill_and_restart(first, &LOG).connect().ask("GET a"),
        "\"1\""
    );
    assert_eq!(
        kill_and_restart(second, &other_log).connect().ask("GET a"),
        "\"2\""
    );
}

#[test]
fn while_loading_clients_are_told_so_and_a_shutdown_saves_nothing() {
    let mut server = Process::reddle(&[
        "--enable-debug-command",
        "yes",
        "--loading-process-events-interval-bytes",
        "1024",
    ]);
    let mut loader = server.connect();
    let mut other = server.connect();
    loader.exchange(
        b"DEBUG POPULATE 20000\r\nSAVE\r\nCONFIG SET key-load-delay 1000 save '1 1'\r\n",
        3,
    );
    let snapshot = fs::read(server.path("dump.rdb")).unwrap();
    loader.send(b"DEBUG RELOAD NOSAVE\r\n");
    eventually("it is loading", || {
        other.ask("GET key:1") == "-LOADING Redis is loading the dataset in memory"
    });
    assert_eq!(other.figure("loading_total_bytes"), snapshot.len() as u64);
    assert!(other.figure("loading_loaded_bytes") < snapshot.len() as u64);
    server.signal(libc::SIGTERM);
    assert!(server.exit_status().success());
    assert!(fs::read(server.path("dump.rdb")).unwrap() == snapshot);
}

#[test]
fn a_log_that_is_switched_on_while_a_snapshot_loads_does_not_go_on_from_old_files() {
    let server = Process::reddle(&["--appendonly", "yes", "--enable-debug-command", "yes"]);
    server.connect().exchange(
        b"SET old 1\r\nCONFIG SET appendonly no\r\nDEL old\r\nDEBUG POPULATE 2000\r\nSAVE\r\n",
        5,
    );
    let folder = Arc::clone(&server.folder);
    let port = free_port();
    drop(server);
    let slowly = format!(
        "--port {port} --key-load-delay 10000 --loading-process-events-interval-bytes 1024"
    );
    let server = thread::scope(|scope| {
        scope.spawn(|| {
            eventually("it listens", || {
                Client::connect(("127.0.0.1", port)).is_ok()
            });
            let replies = Client::connect(("127.0.0.1", port)).unwrap().exchange(
                b"GET a\r\nCONFIG SET appendonly yes key-load-delay 0\r\n",
                2,
            );
            assert_eq!(
                replies,
                ["-LOADING Redis is loading the dataset in memory", "OK"]
            );
        });
        Process::launch(
            || Command::new(REDDLE),
            &slowly.split(' ').collect::<Vec<_>>(),
            folder,
        )
    });
    until_no_child(&mut Client::connect(("127.0.0.1", port)).unwrap());
    assert_eq!(
        kill_and_restart(server, &["--appendonly", "yes"])
            .connect()
            .ask("DBSIZE"),
        "2000"
    );
}

#[test]
fn a_log_that_a_transaction_switches_on_counts_as_scheduled() {
    let mut rig = Rig::on(&SimulatedDisk::default(), &[]).unwrap();
    let replies = rig.exchange(
        b"MULTI\r\nCONFIG SET appendonly yes\r\nINFO persistence\r\nEXEC\r\n",
        4,
    );
    assert!(
        replies[3].items()[1]
            .text()
            .contains("aof_rewrite_scheduled:1")
    );
}

#[test]
fn a_write_that_a_pause_held_does_not_run_after_the_final_snapshot() {
    let mut server = Process::reddle(&[]);
    let mut admin = server.connect();
    let mut writer = server.connect();
    admin.ask("CLIENT PAUSE 100000 WRITE");
    writer.send(b"SET a 1\r\n");
    eventually("it is held", || admin.figure("blocked_clients") == 1);
    admin.send(b"CLIENT UNPAUSE\r\nSHUTDOWN SAVE\r\n");
    assert!(server.exit_status().success());
    assert_eq!(writer.read_until_closed(), "");
}

#[test]
fn migrate_moves_what_the_target_takes_and_logs_only_that() {
    let source = Process::reddle(&LOG);
    let target = Process::reddle(&["--requirepass", "sesame"]);
    let mut from = source.connect();
    let mut to = target.connect();
    from.exchange(b"SET a 1 EX 1000\r\nRPUSH b x\r\nSET taken 1\r\n", 3);
    to.exchange(b"AUTH sesame\r\nSELECT 2\r\nSET taken 2\r\n", 3);
    let mut migrate = |rest: &str| {
        from.ask(&format!("MIGRATE 127.0.0.1 {} {rest}", target.port))
            .to_string()
    };
    assert!(migrate("a 2 5000").contains("NOAUTH"));
    assert!(migrate("a 99 5000 AUTH sesame").contains("out of range"));
    assert_eq!(migrate("b 2 5000 COPY AUTH2 default sesame"), "OK");
    assert!(migrate("'' 2 5000 AUTH sesame KEYS a missing taken").contains("BUSYKEY"));
    assert_eq!(
        [to.ask("MGET a taken"), to.ask("LRANGE b 0 -1")],
        [r#"["1", "2"]"#, r#"["x"]"#]
    );
    assert!(to.ask("TTL a").integer() > 900);
    assert_eq!(
        kill_and_restart(source, &LOG)
            .connect()
            .ask("KEYS *")
            .sorted(1),
        r#"["b", "taken"]"#
    );
}
