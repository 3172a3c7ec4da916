//! The stock `redis-cli` and `redis-benchmark` against reddle.

use std::io::Write;
use std::process::{Command, Stdio};

use crate::support::{Link, Peer, Process, encode};

/// Runs a tool, which must succeed without a word on standard error, and returns its output.
fn run(tool: &str, server: &Process, flags: &str, input: Vec<u8>) -> String {
    Peer::Redis82.binary();
    let mut child = Command::new(tool)
        .args(["-p", &server.port.to_string()])
        .args(flags.split(' '))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let feeder = std::thread::spawn(move || stdin.write_all(&input));
    let output = child.wait_with_output().unwrap();
    feeder.join().unwrap().unwrap();
    assert_eq!((output.status.code(), &*String::from_utf8_lossy(&output.stderr)), (Some(0), ""));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
#[ignore = "needs the peers"]
fn redis_benchmark_runs_its_default_set_without_a_warning() {
    let server = Process::reddle(&[]);
    for pipeline in [1, 16] {
        let output = run("redis-benchmark", &server, &format!("-n 500 -P {pipeline} --csv"), vec![]);
        for test in ["PING_INLINE", "SET", "LPOP", "SPOP", "HSET", "ZPOPMIN", "LRANGE_600", "MSET"] {
            assert!(output.contains(&format!("\n\"{test}")), "{output}");
        }
    }
}

#[test]
#[ignore = "needs the peers"]
fn redis_cli_pipes_in_a_million_keys() {
    let server = Process::reddle(&[]);
    let requests =
        (0..1_000_000).flat_map(|number| encode(&["SET", &format!("key:{number}"), "value"])).collect();
    assert!(run("redis-cli", &server, "--pipe", requests).contains("errors: 0, replies: 1000000"));
    assert_eq!(server.connect().ask("DBSIZE"), "1000000");
}

#[test]
#[ignore = "needs the peers"]
fn redis_cli_builds_its_help_from_our_table() {
    let help = run("redis-cli", &Process::reddle(&[]), "--no-raw", b"help msetex\n".to_vec());
    let syntax = "numkeys key value [key value ...] [NX|XX] [EX seconds|PX milliseconds|";
    assert!(help.contains(syntax), "{help}");
}
