//! Sentinel beside the peers, and under real clients.

#[path = "../sentinel/deployment.rs"]
mod deployment;

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use self::deployment::{Deployment, field, resume, sentinel};
use crate::support::process::{Companion, REDDLE, installed_by};
use crate::support::{Link, Peer, Process};

#[test]
#[ignore = "needs the peers"]
fn stock_sentinels_fail_over_our_servers() {
    Deployment::start(
        &[REDDLE.as_ref(); 3],
        &[&*Peer::Redis810.binary(); 3],
        2,
        "",
    )
    .survive_a_failover();
}

#[test]
#[ignore = "needs the peers"]
fn our_sentinels_fail_over_stock_servers() {
    Deployment::start(
        &[&*Peer::Redis810.binary(); 3],
        &[REDDLE.as_ref(); 3],
        2,
        "",
    )
    .survive_a_failover();
}

/// Two of each kind, where three are needed.
#[test]
#[ignore = "needs the peers"]
fn a_mixed_quorum_fails_over_a_mixed_group() {
    let ours = Path::new(REDDLE);
    let [newest, older] = [Peer::Redis810, Peer::Redis88].map(Peer::binary);
    Deployment::start(
        &[&newest, ours, &older],
        &[ours, &newest, ours, &older],
        3,
        "",
    )
    .survive_a_failover();
}

#[test]
#[ignore = "needs the peers"]
fn each_kind_starts_from_the_file_of_the_other() {
    let ours = Path::new(REDDLE);
    let stock = &*Peer::Redis810.binary();
    let master = Process::reddle(&[]);
    let file = format!(
        "sentinel monitor main 127.0.0.1 {} 2\nsentinel config-epoch main 4\n",
        master.port
    );
    let state = |sentinel: &Process| {
        let mut client = sentinel.connect();
        let group = client.ask("SENTINEL MASTER main");
        let names: Vec<_> = group
            .items()
            .iter()
            .step_by(2)
            .map(|name| name.text())
            .collect();
        let values =
            ["port", "quorum", "config-epoch", "parallel-syncs"].map(|name| field(&group, name));
        (
            names,
            values,
            ["SENTINEL MYID", "SENTINEL CONFIG GET *"]
                .map(|request| client.ask(request).to_string()),
        )
    };
    for (writer, reader) in [(ours, stock), (stock, ours)] {
        let first = sentinel(writer, &file).unwrap();
        for change in [
            "SET main quorum 3 parallel-syncs 4 rename-command A B",
            "CONFIG SET resolve-hostnames yes",
        ] {
            assert!(
                !first
                    .connect()
                    .ask(&format!("SENTINEL {change}"))
                    .is_error()
            );
        }
        let before = state(&first);
        let folder = first.folder.clone();
        drop(first);
        assert_eq!(state(&resume(reader, folder).unwrap()), before);
    }
}

/// The program prints the master's port after a first write, and again once it has written to another.
fn follow_a_failover(interpreter: &Path, program: &str) {
    let group = Deployment::start(&[REDDLE.as_ref(); 3], &[REDDLE.as_ref(); 3], 2, "");
    let child = Command::new(interpreter)
        .arg(format!(
            "{}/tests/clients/{program}",
            env!("CARGO_MANIFEST_DIR")
        ))
        .args(
            group
                .sentinels
                .iter()
                .map(|sentinel| sentinel.port.to_string()),
        )
        .env("NODE_PATH", installed_by("clients").join("node_modules"))
        .stdout(Stdio::piped())
        .spawn();
    let mut client = Companion(child.unwrap());
    let mut ports = BufReader::new(client.0.stdout.take().unwrap())
        .lines()
        .map(|line| line.unwrap().parse::<u16>().unwrap());
    assert_eq!(ports.next(), Some(group.servers[0].port));
    group.servers[0].signal(libc::SIGKILL);
    let port = ports.next().expect("the client finds the new master");
    assert!(group.servers[1..].iter().any(|server| server.port == port));
    assert!(client.0.wait().unwrap().success());
}

#[test]
#[ignore = "needs PyPI"]
fn redis_py_follows_a_failover() {
    follow_a_failover(
        &installed_by("clients").join("venv/bin/python"),
        "redis_py_sentinel.py",
    );
}

#[test]
#[ignore = "needs npm"]
fn ioredis_follows_a_failover() {
    follow_a_failover("node".as_ref(), "ioredis_sentinel.cjs");
}
