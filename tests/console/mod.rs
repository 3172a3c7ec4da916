//! `reddle cli`, `reddle inspect`, `reddle dev-cluster`, and what a user meets on installing: names, versions,
//! completions and the package.

mod cluster;
mod dev_cluster;
mod inspect;
mod installing;
mod misspelling;
mod piped;
mod reports;
mod terminal;

use std::io::Write;
use std::process::{Command, Stdio};

use crate::support::process::REDDLE;
use crate::support::{Link, Process};

/// The exit code, standard output and standard error.
type Ran = (i32, String, String);

fn run(command: &mut Command, input: &[u8]) -> Ran {
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let output = std::thread::scope(|scope| {
        scope.spawn(move || stdin.write_all(input));
        child.wait_with_output().unwrap()
    });
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    (
        output.status.code().expect("an exit, not a signal"),
        text(&output.stdout),
        text(&output.stderr),
    )
}

fn cli(port: u16, flags: &str) -> Command {
    let mut command = Command::new(REDDLE);
    command
        .args(["cli", "-p", &port.to_string()])
        .args(flags.split_whitespace())
        .env_remove("REDISCLI_AUTH");
    command
}

/// The output of a run that must succeed without a complaint.
#[track_caller]
fn output(command: &mut Command, input: &str) -> String {
    let (code, output, errors) = run(command, input.as_bytes());
    assert_eq!((code, &*errors), (0, ""), "{output}");
    output
}

#[track_caller]
fn assert_has(text: &str, phrases: &[&str]) {
    for phrase in phrases {
        assert!(text.contains(phrase), "no {phrase:?} in:\n{text}");
    }
}

/// Sends requests that must all succeed, in pipelines.
fn fill(server: &Process, requests: impl IntoIterator<Item = String>) {
    let mut client = server.connect();
    let requests: Vec<_> = requests.into_iter().collect();
    for batch in requests.chunks(1000) {
        let bytes = batch.join("\r\n") + "\r\n";
        let replies = client.exchange(bytes.as_bytes(), batch.len());
        assert_eq!(replies.iter().find(|reply| reply.is_error()), None);
    }
}
