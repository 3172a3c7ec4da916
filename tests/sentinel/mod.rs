//! Sentinel as a real process. The simulation is in `src/sentinel/tests`.

pub mod deployment;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use crate::support::process::{REDDLE, eventually, scratch_folder};
use crate::support::{Link, Process};
use deployment::{Deployment, FILE, field, resume, sentinel};

fn ours() -> &'static Path {
    Path::new(REDDLE)
}

fn watching(master: &Process, lines: &str) -> Process {
    sentinel(
        ours(),
        &format!("sentinel monitor main 127.0.0.1 {} 2\n{lines}", master.port),
    )
    .unwrap()
}

#[test]
fn a_failover_keeps_confirmed_writes_and_runs_the_scripts() {
    let folder = scratch_folder();
    let script = folder.path().join("a script; $x");
    let calls = folder.path().join("calls");
    fs::write(
        &script,
        format!("#!/bin/sh\necho \"$# $*\" >>{}\n", calls.display()),
    )
    .unwrap();
    fs::set_permissions(&script, fs::Permissions::from_mode(0o755)).unwrap();
    let lines = format!(
        "sentinel notification-script main {script:?}\nsentinel client-reconfig-script main {script:?}"
    );
    let mut group = Deployment::start(&[ours(); 3], &[ours(); 3], 2, &lines);
    let mut listener = group.sentinels[0].connect();
    listener.ask("SUBSCRIBE +switch-master");
    group.survive_a_failover();

    let [old, new] = [0, group.master().unwrap()].map(|index| group.servers[index].port);
    let change = format!("127.0.0.1 {old} 127.0.0.1 {new}");
    assert_eq!(listener.reply().items()[2].text(), format!("main {change}"));
    for call in [
        "7 main leader start",
        "7 main observer start",
        "2 +switch-master main",
    ] {
        eventually(call, || {
            fs::read_to_string(&calls)
                .unwrap()
                .contains(&format!("{call} {change}\n"))
        });
    }
}

#[test]
fn a_masters_name_may_have_spaces_and_commas() {
    let master = Process::reddle(&[]);
    let file = format!("sentinel monitor \"a b,c\" 127.0.0.1 {} 2", master.port);
    let [mut first, _second] = [(); 2].map(|()| sentinel(ours(), &file).unwrap());
    let peers = |sentinel: &Process| {
        let group = sentinel.connect().ask("SENTINEL MASTER 'a b,c'");
        field(&group, "num-other-sentinels")
    };
    eventually("the two have met", || peers(&first) == "1");
    first.signal(libc::SIGTERM);
    first.exit_status();
    assert_eq!(peers(&resume(ours(), first.folder.clone()).unwrap()), "1");
}

#[test]
fn a_vote_and_the_settings_outlast_a_kill() {
    let master = Process::reddle(&["--requirepass", "two words"]);
    let mut first = watching(
        &master,
        "# Why.\nsentinel parallel-syncs main 2\n# The end.\n",
    );
    let vote = |sentinel: &Process, letter: &str| {
        let request = format!(
            "SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 {} 5 {}",
            master.port,
            letter.repeat(40)
        );
        sentinel.connect().ask(&request).items()[1].text()
    };
    assert!(
        !first
            .connect()
            .ask("SENTINEL SET main auth-pass 'two words' parallel-syncs 3")
            .is_error()
    );
    assert_eq!(vote(&first, "a"), "a".repeat(40));
    first.signal(libc::SIGKILL);
    first.exit_status();

    let second = resume(ours(), first.folder.clone()).unwrap();
    assert_eq!(vote(&second, "b"), "*");
    eventually("it has logged in", || {
        field(&second.connect().ask("SENTINEL MASTER main"), "flags") == "master"
    });
    let file = fs::read_to_string(second.path(FILE)).unwrap();
    assert!(
        file.contains("# Why.\nsentinel parallel-syncs main 3\n# The end.\n"),
        "{file}"
    );
    assert!(!first.log().contains("two words"));
}

#[test]
fn it_has_no_data_and_writes_none() {
    let master = Process::reddle(&[]);
    assert!(master.connect().ask("SENTINEL MYID").is_error());
    let mut sentinel = watching(&master, "appendonly yes\n");
    let mut client = sentinel.connect();
    for request in ["SET a b", "SAVE", "CONFIG GET port", "PUBLISH news hello"] {
        assert!(client.ask(request).is_error(), "{request}");
    }
    assert_eq!(client.ask("ROLE").items()[0].text(), "sentinel");
    client.send(b"SHUTDOWN SAVE\r\n");
    assert!(sentinel.exit_status().success());
    assert_eq!(
        fs::read_dir(sentinel.path("")).unwrap().count(),
        2,
        "only its file and its log"
    );
}

#[test]
fn a_bad_start_is_refused_with_the_reason() {
    for (file, reason) in [
        (
            "sentinel monitor m 127.0.0.1 1 0",
            "line 1: Quorum must be 1 or greater.",
        ),
        (
            "sentinel auth-pass nobody secret",
            "No such master with specified name.",
        ),
        ("sentinel monitor m localhost 1 1", "resolve-hostnames"),
        (
            "sentinel monitor m 127.0.0.1 1 1\nsentinel notification-script m none",
            "non executable",
        ),
        ("sentinel myid short", "Malformed Sentinel id"),
        (
            "sentinel what",
            "Unrecognized sentinel configuration statement.",
        ),
    ] {
        let log = sentinel(ours(), file).err().expect(file);
        assert!(log.contains(reason) && !log.contains("secret"), "{log}");
    }
    for (arguments, reason) in [
        (&["--sentinel"][..], "needs config file"),
        (
            &["/dev/null", "--sentinel"],
            "is not writable: Rewriting config file: it is not a regular file",
        ),
        (&["--sentinel", "myid", "x"], "not in sentinel mode"),
    ] {
        let command = || {
            let mut command = Command::new(REDDLE);
            command.args(arguments);
            command
        };
        let log = Process::try_launch(command, &[], scratch_folder())
            .err()
            .expect(reason);
        assert!(log.contains(reason), "{log}");
    }
}

#[test]
fn the_sample_starts_and_the_manual_lists_every_subcommand() {
    let master = Process::reddle(&[]);
    let sample = include_str!("../../sentinel.conf")
        .replace("127.0.0.1 6379", &format!("127.0.0.1 {}", master.port));
    let sentinel = sentinel(ours(), &sample).unwrap();
    let names = sentinel
        .connect()
        .ask("COMMAND LIST FILTERBY PATTERN sentinel|*")
        .sorted(1);
    let rows = include_str!("../../docs/sentinel.md")
        .lines()
        .filter_map(|line| line.strip_prefix("| `SENTINEL "));
    let mut listed: Vec<_> = rows
        .map(|row| {
            format!(
                "sentinel|{}",
                row.split([' ', '`']).next().unwrap().to_lowercase()
            )
        })
        .collect();
    listed.sort();
    assert_eq!(
        listed,
        names
            .items()
            .iter()
            .map(|name| name.text())
            .collect::<Vec<_>>()
    );
}
