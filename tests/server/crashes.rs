//! What the log says of a crash or a stall, and the memory test.

use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus};

use super::lifecycle::assert_mentions;
use crate::support::process::{REDDLE, eventually};
use crate::support::{Link, Process};

fn debuggable(flags: &[&str]) -> Process {
    Process::reddle(&[&["--enable-debug-command yes"], flags].concat())
}

fn crash(flags: &[&str], requests: &str) -> (ExitStatus, String) {
    let mut server = debuggable(flags);
    let mut client = server.connect();
    client.send(format!("{requests}\r\n").as_bytes());
    (server.exit_status(), server.log())
}

#[test]
fn a_crash_is_reported_with_its_command_and_its_calls() {
    for (word, signal, cause) in [
        (
            "segfault",
            libc::SIGSEGV,
            "crashed by signal: 11, at address 0x",
        ),
        (
            "panic",
            libc::SIGABRT,
            "panicked at src/engine/commands/debug.rs",
        ),
        ("oom", libc::SIGABRT, "crashed by signal: 6"),
    ] {
        let (status, log) = crash(&[], &format!("PING\r\nMULTI\r\nDEBUG {word}\r\nEXEC"));
        assert_eq!(
            (status.signal(), log.matches("BUG REPORT START").count()),
            (Some(signal), 1),
            "{log}"
        );
        let argument = format!("argv[1]: \"{word}\"");
        assert_mentions(
            &log,
            &[
                cause,
                "argv[0]: debug",
                &argument,
                "transactions.rs:",
                "BUG REPORT END",
            ],
        );
    }
}

#[test]
fn a_fatal_signal_from_outside_is_reported() {
    for signal in [libc::SIGBUS, libc::SIGILL, libc::SIGFPE] {
        let mut server = debuggable(&[]);
        server.connect().ask("PING");
        // A trace ends at code that has no unwind tables, where a signal can catch a server that is still running.
        let stat = format!("/proc/{}/stat", server.id());
        eventually("the loop sleeps", || {
            std::fs::read_to_string(&stat).unwrap().contains(") S ")
        });
        server.signal(signal);
        assert_eq!(server.exit_status().signal(), Some(signal));
        let cause = format!(
            "crashed by signal: {signal}, sent by PID {}",
            std::process::id()
        );
        assert_mentions(&server.log(), &[&cause, "src/server/mod.rs:"]);
        assert!(!server.log().contains("argv"));
    }
}

#[test]
fn the_report_follows_the_settings() {
    let (status, log) = crash(&[], "CONFIG SET crash-log-enabled no\r\nDEBUG SEGFAULT");
    assert!(
        status.signal() == Some(libc::SIGSEGV) && !log.contains("REPORT"),
        "{log}"
    );
    let (status, log) = crash(
        &["--use-exit-on-panic yes", "--hide-user-data-from-log yes"],
        "DEBUG ASSERT",
    );
    assert_eq!(status.code(), Some(1));
    assert_mentions(
        &log,
        &["ASSERTION FAILED", "argv[0]: debug", "argv[1]: *redacted*"],
    );
}

#[test]
fn the_watchdog_says_where_a_stalled_server_is_and_keeps_secrets() {
    let server = debuggable(&[]);
    let mut client = server.connect();
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    client.ask("SET a 1");
    client.ask("CONFIG SET watchdog-period 200");
    let port = silent.local_addr().unwrap().port();
    client.send(format!("MIGRATE 127.0.0.1 {port} a 0 60000 AUTH sesame\r\n").as_bytes());
    eventually("the stall is logged", || {
        server
            .log()
            .split_once("argv[0]: migrate")
            .is_some_and(|(_, rest)| rest.contains("STACK TRACE DONE"))
    });
    drop(silent);
    assert!(client.reply().to_string().starts_with("-IOERR"));
    assert_eq!(client.ask("PING"), "PONG");
    assert_mentions(
        &server.log(),
        &[
            "WATCHDOG TIMER EXPIRED",
            "src/server/links.rs:",
            "argv[7]: *redacted*",
        ],
    );
    assert!(!server.log().contains("sesame"));
}

#[test]
fn memory_can_be_tested() {
    let run = |size| {
        Command::new(REDDLE)
            .args(["--test-memory", size])
            .output()
            .unwrap()
    };
    let passed = run("1");
    assert!(passed.status.success() && passed.stdout.ends_with(b"Your memory passed this test.\n"));
    assert_mentions(
        &String::from_utf8_lossy(&run("99999999999999").stderr),
        &["Unable to allocate"],
    );
    assert!(!run("0").status.success());
}
