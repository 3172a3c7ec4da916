//! `reddle dev-cluster`.

use std::io::{BufRead, BufReader};
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};

use super::{cli, output, run};
use crate::support::process::{Companion, REDDLE, eventually, is_free, scratch_folder};

fn dev_cluster(flags: &str) -> Command {
    let mut command = Command::new(REDDLE);
    command.arg("dev-cluster").args(flags.split_whitespace());
    command
}

/// Each test has a band of its own, whose bus ports too lie below those that the system hands out.
fn free_ports(band: u16) -> u16 {
    std::iter::repeat_with(|| 11_000 + band * 1000 + rand::random_range(0..99) * 10)
        .find(|&first| (first..first + 6).all(|port| is_free(port) && is_free(port + 10_000)))
        .unwrap()
}

/// Gives the lines before the one that says it is ready.
fn start(command: &mut Command) -> (Companion, Vec<String>) {
    let mut running = Companion(command.stdout(Stdio::piped()).spawn().unwrap());
    let lines = BufReader::new(running.0.stdout.as_mut().unwrap())
        .lines()
        .map(Result::unwrap);
    let addresses = lines.take_while(|line| !line.contains("ready")).collect();
    (running, addresses)
}

fn end(mut running: Companion, signal: libc::c_int) -> Option<i32> {
    // SAFETY: `kill` takes no pointers, and the child has not been waited for.
    unsafe { libc::kill(running.0.id() as libc::pid_t, signal) };
    running.0.wait().unwrap().code()
}

fn is_served(port: u16) -> bool {
    TcpStream::connect(("127.0.0.1", port)).is_ok()
}

#[test]
fn it_forms_stops_and_resumes_with_its_data() {
    let port = free_ports(0);
    let folder = scratch_folder();
    let (running, addresses) =
        start(dev_cluster(&format!("--port {port} --dir")).arg(folder.path()));
    let at = |nth| format!("127.0.0.1:{}", port + nth);
    let masters = (0..).zip(["0-5461", "5462-10922", "10923-16383"]);
    let expected: Vec<_> = masters
        .map(|(nth, slots)| format!("{} master, slots {slots}", at(nth)))
        .chain((0..3).map(|nth| format!("{} replica of {}", at(nth + 3), at(nth))))
        .collect();
    assert_eq!(addresses, expected);
    for node in port..port + 6 {
        assert_eq!(
            output(&mut cli(node, "CLUSTER NODES"), "")
                .matches(" connected")
                .count(),
            6
        );
    }
    for key in ["a", "b", "c"] {
        assert_eq!(
            output(&mut cli(port, &format!("-c SET {key} {key}")), ""),
            "OK\n"
        );
    }
    assert_eq!(end(running, libc::SIGINT), Some(0));
    assert!(!(port..port + 6).any(is_served));

    let (code, _, complaint) = run(dev_cluster("--masters 4 --dir").arg(folder.path()), b"");
    assert_eq!(
        (code, complaint.contains("--masters 3 --replicas 1")),
        (1, true),
        "{complaint}"
    );
    let (running, addresses) = start(dev_cluster("--dir").arg(folder.path()));
    assert_eq!(addresses, expected);
    for key in ["a", "b", "c"] {
        assert_eq!(
            output(&mut cli(port + 4, &format!("-c GET {key}")), ""),
            format!("{key}\n")
        );
    }
    assert_eq!(end(running, libc::SIGTERM), Some(0));
}

#[test]
fn without_a_folder_it_leaves_no_file() {
    let port = free_ports(1);
    let temporary = scratch_folder();
    let flags = format!("--port {port} --masters 1 --replicas 0");
    let other_files = ["PIDFILE", "UNIXSOCKET", "LOGFILE"]
        .map(|name| (format!("REDDLE_{name}"), temporary.path().join(name)));
    let mut command = dev_cluster(&flags);
    command
        .env("TMPDIR", temporary.path())
        .env("REDDLE_DIR", temporary.path())
        .envs(other_files);
    let (running, addresses) = start(&mut command);
    assert_eq!(
        addresses,
        [format!("127.0.0.1:{port} master, slots 0-16383")]
    );
    assert_eq!(temporary.path().read_dir().unwrap().count(), 1);
    assert_eq!(end(running, libc::SIGTERM), Some(0));
    assert_eq!(temporary.path().read_dir().unwrap().count(), 0);
}

#[test]
#[cfg(target_os = "linux")]
fn the_nodes_stop_when_it_is_killed() {
    let port = free_ports(2);
    let folder = scratch_folder();
    let (running, _) =
        start(dev_cluster(&format!("--port {port} --masters 1 --dir")).arg(folder.path()));
    assert!(is_served(port + 1));
    end(running, libc::SIGKILL);
    eventually("the nodes stop", || {
        !is_served(port) && !is_served(port + 1)
    });
}

#[test]
fn what_keeps_it_from_starting_is_named() {
    let port = free_ports(3);
    let folder = scratch_folder();
    let stranger = TcpListener::bind(("127.0.0.1", port + 1)).unwrap();
    std::fs::write(folder.path().join("notes"), "").unwrap();
    for (flags, cause) in [
        (format!("--port {port}"), "Address already in use"),
        ("--masters 0".into(), "1 to 100 nodes"),
        ("--masters 65535 --replicas 65535".into(), "1 to 100 nodes"),
        ("--port 55531".into(), "from 1 to 55535"),
        (format!("--dir {}", folder.path().display()), "is not empty"),
    ] {
        let (code, _, complaint) = run(&mut dev_cluster(&flags), b"");
        assert_eq!(
            (code, complaint.contains(cause)),
            (1, true),
            "{flags}: {complaint}"
        );
    }
    stranger.set_nonblocking(true).unwrap();
    assert!(stranger.accept().is_err() && !is_served(port));
}
