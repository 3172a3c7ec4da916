//! Living in a Linux system: as a daemon, under a service manager, in `ps`, and with rewritten files.

use std::fs::{self, File};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::lifecycle::assert_mentions;
use crate::support::process::{REDDLE, eventually, free_port, scratch_folder};
use crate::support::{Client, Link, Process};

fn about(id: impl std::fmt::Display, file: &str) -> String {
    fs::read_to_string(format!("/proc/{id}/{file}"))
        .unwrap()
        .trim_matches(['\0', '\n'])
        .into()
}

fn cpus_of(id: impl std::fmt::Display) -> String {
    about(id, "status")
        .lines()
        .find_map(|line| line.strip_prefix("Cpus_allowed_list:\t"))
        .unwrap()
        .into()
}

fn with_variable(name: &str, value: &str, flags: &[&str]) -> Process {
    let command = || {
        let mut command = Command::new(REDDLE);
        command
            .env_remove("UPSTART_JOB")
            .env_remove("NOTIFY_SOCKET")
            .env(name, value);
        command
    };
    Process::launch(command, flags, scratch_folder())
}

#[test]
fn a_daemon_is_listening_or_has_said_why_not_when_its_starter_returns() {
    let folder = scratch_folder();
    let port = free_port();
    let start = || {
        let flags = [
            "--daemonize yes",
            "--pidfile pid",
            "--bind 127.0.0.1",
            &format!("--port {port}"),
        ];
        Command::new(REDDLE)
            .args(flags)
            .current_dir(folder.path())
            .output()
            .unwrap()
    };
    assert!(start().status.success());
    let mut client = Client::connect(("127.0.0.1", port)).unwrap();
    let second = start();
    let written = fs::read_to_string(folder.path().join("pid"));
    let id = client.figure("process_id");
    let session = about(id, "stat").split(' ').nth(5).map(String::from);
    client.send(b"SHUTDOWN NOSAVE\r\n");
    assert_eq!(
        (written.unwrap(), session),
        (format!("{id}\n"), Some(id.to_string()))
    );
    assert_eq!(second.status.code(), Some(1));
    assert_mentions(
        &String::from_utf8_lossy(&second.stderr),
        &["Failed listening on port"],
    );
    eventually("the pid file goes", || !folder.path().join("pid").exists());
}

#[test]
fn systemd_is_told_before_the_final_save_and_again_if_that_fails() {
    let name = format!("reddle-test-failing-{}", std::process::id());
    let systemd = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    systemd
        .set_read_timeout(Some(Duration::from_secs(60)))
        .unwrap();
    let server = with_variable("NOTIFY_SOCKET", &format!("@{name}"), &["--supervised auto"]);
    fs::create_dir(server.path("dump.rdb")).unwrap();
    assert!(server.connect().ask("SHUTDOWN SAVE").is_error());
    for ending in ["data\n", "READY=1\n", "STOPPING=1\n", "READY=1\n"] {
        let mut message = [0; 99];
        let len = systemd.recv(&mut message).unwrap();
        assert!(message[..len].ends_with(ending.as_bytes()), "{ending}");
    }
}

#[test]
fn systemd_is_told_of_each_stage() {
    let name = format!("reddle-test-{}", std::process::id());
    let systemd = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    systemd
        .set_read_timeout(Some(Duration::from_secs(60)))
        .unwrap();
    let server = with_variable("NOTIFY_SOCKET", &format!("@{name}"), &["--supervised auto"]);
    server.connect().send(b"SHUTDOWN\r\n");
    for expected in [
        "STATUS=Loading the data\n",
        "STATUS=Ready to accept connections\nREADY=1\n",
        "STOPPING=1\n",
    ] {
        let mut message = [0; 99];
        let len = systemd.recv(&mut message).unwrap();
        assert_eq!(&message[..len], expected.as_bytes());
    }
}

#[test]
fn upstart_is_told_by_a_stop() {
    let server = with_variable("UPSTART_JOB", "reddle", &["--supervised upstart"]);
    eventually("the server stops itself", || {
        about(server.id(), "stat").contains(") T ")
    });
    server.signal(libc::SIGCONT);
    assert_eq!(server.connect().ask("PING"), "PONG");
    assert_mentions(
        &with_variable("A", "", &["--supervised systemd"]).log(),
        &["NOTIFY_SOCKET not found"],
    );
}

#[test]
fn the_server_and_its_child_take_their_titles_scores_and_cpus() {
    let allowed = cpus_of("self");
    let first = allowed.split([',', '-']).next().unwrap();
    let last = allowed.rsplit([',', '-']).next().unwrap();
    let flags = [
        "--server-cpulist",
        first,
        "--bgsave-cpulist",
        last,
        "--bio-cpulist",
        last,
        "--masterauth sesame",
    ];
    let server = Process::reddle(&flags);
    let base = about("self", "oom_score_adj").parse::<i32>().unwrap();
    let mut client = server.connect();
    let id = server.id();
    assert_eq!(
        about(id, "cmdline"),
        format!("{REDDLE} 127.0.0.1:{}", server.port)
    );
    client.ask("SAVE");
    eventually("the thread that closes files has its CPU", || {
        let threads = fs::read_dir(format!("/proc/{id}/task")).unwrap();
        let mut threads = threads.map(|thread| thread.unwrap().file_name().into_string().unwrap());
        threads.any(|thread| about(&thread, "comm") == "closer" && cpus_of(&thread) == last)
    });
    client.ask("SET a 1");
    let settings =
        "oom-score-adj yes oom-score-adj-values '1 2 3' proc-title-template '{{{title} {tls-port}'";
    assert_eq!(
        client.ask(&format!(
            "CONFIG SET {settings} rdb-key-save-delay 60000000"
        )),
        "OK"
    );
    client.ask("BGSAVE");

    let child = server
        .log()
        .split("started by pid ")
        .nth(1)
        .unwrap()
        .trim()
        .to_owned();
    let score = |step: i32| (base + step).min(1000).to_string();
    eventually("the child has its score", || {
        about(&child, "oom_score_adj") == score(3)
    });
    eventually("the child has its CPU", || cpus_of(&child) == last);
    assert_eq!(about(&child, "cmdline"), "{redis-rdb-bgsave 0");
    assert_eq!(
        (about(id, "oom_score_adj"), cpus_of(id)),
        (score(1), first.into())
    );
    client.ask("CONFIG SET oom-score-adj no");
    assert_eq!(about(id, "oom_score_adj"), score(0));
}

#[test]
fn an_embedded_server_leaves_the_process_alone() {
    let state = || {
        (
            std::process::id(),
            about("self", "cmdline"),
            about("self", "oom_score_adj"),
        )
    };
    let before = state();
    let folder = scratch_folder();
    let flags = [
        "--oom-score-adj yes",
        "--oom-score-adj-values 9 9 9",
        "--port 0",
        "--unixsocket s",
        "--logfile log",
    ];
    let arguments: Vec<_> = flags
        .iter()
        .map(Into::into)
        .chain(["--dir".into(), folder.path().into()])
        .collect();
    let _server = reddle::Server::from_arguments(&arguments).unwrap();
    assert_eq!(state(), before);
}

#[test]
fn a_childs_progress_and_copying_are_reported() {
    let server = Process::reddle(&["--enable-debug-command yes", "--rdb-key-save-delay 20000"]);
    let mut client = server.connect();
    client.ask("DEBUG POPULATE 3000");
    client.ask("BGSAVE");
    eventually("the child reports", || {
        client.figure("current_save_keys_processed") > 1
    });
    assert_eq!(client.figure("current_save_keys_total"), 3000);
    assert!((1..=client.figure("current_cow_peak")).contains(&client.figure("current_cow_size")));
    for request in ["FLUSHALL", "SET a 1", "BGREWRITEAOF"] {
        client.ask(request);
    }
    eventually("the rewrite ends", || {
        client.figure("aof_last_cow_size") > 0
    });
    assert_eq!(client.figure("current_save_keys_total"), 0);
}

#[test]
fn only_old_temporary_snapshots_of_dead_processes_are_removed() {
    let folder = scratch_folder();
    let living = format!("temp-{}.rdb", std::process::id());
    let files = [
        ("temp-2000000001.rdb", 0),
        (&*living, 2),
        ("temp-mine.rdb", 2),
        ("temp-2000000002.rdb", 2),
        ("temp-1-00000000000000ab.rdb", 2),
        ("temp-sync-1-00000000000000ab.rdb", 2),
        ("temp-sync-2000000003.rdb", 0),
        ("temp-1700000000.2000000004.rdb", 0),
    ];
    for (name, hours) in files {
        let written = SystemTime::now() - Duration::from_secs(hours * 3600);
        File::create(folder.path().join(name))
            .unwrap()
            .set_modified(written)
            .unwrap();
    }
    let mut server = Process::launch(|| Command::new(REDDLE), &[], folder);
    eventually("they are removed", || {
        files[3..]
            .iter()
            .all(|(name, _)| !server.path(name).exists())
    });
    server.connect().send(b"SHUTDOWN\r\n");
    server.exit_status();
    assert!(
        files[..3]
            .iter()
            .all(|(name, _)| server.path(name).exists())
    );
}

#[test]
fn a_log_that_is_moved_away_starts_anew() {
    let folder = scratch_folder();
    let port = free_port();
    let path = |name| folder.path().join(name);
    let flags = [
        "--enable-debug-command yes",
        "--logfile log",
        "--bind 127.0.0.1",
        &format!("--port {port}"),
    ];
    let mut logging = Command::new(REDDLE)
        .args(flags)
        .current_dir(folder.path())
        .spawn()
        .unwrap();
    eventually("it is ready", || {
        fs::read_to_string(path("log")).is_ok_and(|log| log.contains("Ready"))
    });
    fs::rename(path("log"), path("log.1")).unwrap();
    Client::connect(("127.0.0.1", port))
        .unwrap()
        .send(b"DEBUG LOG later\r\nSHUTDOWN NOSAVE\r\n");
    logging.wait().unwrap();
    let log = fs::read_to_string(path("log")).unwrap();
    assert!(
        log.contains("DEBUG LOG: later") && !log.contains("Ready"),
        "{log}"
    );
}

#[test]
fn rewritten_settings_survive_a_restart() {
    assert_eq!(
        Process::reddle(&[]).connect().ask("CONFIG REWRITE"),
        "-ERR The server is running without a config file"
    );
    let folder = scratch_folder();
    fs::copy("redis.conf", folder.path().join("a.conf")).unwrap();
    let command = || {
        let mut command = Command::new(REDDLE);
        command.arg("a.conf");
        command
    };
    let first = Process::launch(command, &[], Arc::clone(&folder));
    let password = b"a\r\nport 1 \"\xff";
    let mut client = first.connect();
    client.call(&[&b"CONFIG"[..], b"SET", b"requirepass", password]);
    assert_eq!(client.ask("CONFIG REWRITE"), "OK");
    assert_eq!(
        Process::launch(command, &[], folder)
            .connect()
            .call(&[&b"AUTH"[..], password]),
        "OK"
    );
}
