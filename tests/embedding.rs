//! What embedded servers do to their process. It is one test, so that nothing else has threads or files.
#![cfg(target_os = "linux")]

#[path = "support/mod.rs"]
pub mod support;

use std::fs;

use reddle::Embedded;
use support::process::eventually;
use support::{Client, Link};

fn footprint() -> (usize, usize, String, Vec<String>) {
    let count = |folder| fs::read_dir(folder).unwrap().count();
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let signals = status
        .lines()
        .filter(|line| line.starts_with("SigIgn"))
        .map(Into::into)
        .collect();
    (
        count("/proc/self/task"),
        count("/proc/self/fd"),
        fs::read_to_string("/proc/self/limits").unwrap(),
        signals,
    )
}

#[test]
fn a_hundred_servers_run_at_once_and_leave_nothing_behind() {
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: the pointers are to a live `rlimit`, and no other thread uses the environment.
    unsafe {
        libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit);
        libc::setrlimit(
            libc::RLIMIT_NOFILE,
            &libc::rlimit {
                rlim_cur: 1024,
                ..limit
            },
        );
        std::env::set_var("REDDLE_REQUIREPASS", "not for a library");
    }
    let folder = tempfile::TempDir::new().unwrap();
    std::env::set_current_dir(&folder).unwrap();
    fs::write("dump.rdb", "not a snapshot").unwrap();
    let before = footprint();

    let servers: Vec<_> = (0..100).map(|_| Embedded::start().unwrap()).collect();
    let mut clients: Vec<_> = servers
        .iter()
        .map(|it| Client::connect(("127.0.0.1", it.port())).unwrap())
        .collect();
    for client in &mut clients {
        assert_eq!(client.ask("INCR visits").integer(), 1);
        client.ask("SETRANGE big 1000000 x");
        client.ask("FLUSHALL ASYNC");
        assert!(client.ask("CONFIG SET maxclients 5000").is_error());
        assert!(!fs::exists(client.ask("CONFIG GET dir").items()[1].text()).unwrap());
    }
    drop(servers);
    drop(clients);
    // A thread that has been joined may be listed for a moment longer.
    eventually("the threads are gone", || footprint().0 == before.0);
    assert_eq!(footprint(), before);
    assert_eq!(fs::read_dir(".").unwrap().count(), 1);

    let arguments = [
        "--port",
        "auto",
        "--bind",
        "127.0.0.1",
        "--loglevel",
        "nothing",
    ]
    .map(Into::into);
    // SAFETY: as above.
    unsafe { std::env::set_var("REDDLE_HZ", "not a number") };
    assert!(reddle::Server::from_arguments(&arguments).is_ok());
}
