//! What the benchmarks share. It needs Linux.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use super::process::{REDDLE, scratch_folder};
use super::{Peer, Process};

/// Whether the command line names this row, or none.
pub fn chosen(row: &str) -> bool {
    let names: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    names.is_empty() || names.iter().any(|name| name == row)
}

/// reddle, Redis 8.2 and Valkey 9.1.
pub fn binaries() -> [PathBuf; 3] {
    [PathBuf::from(REDDLE), Peer::Redis82.binary(), Peer::Valkey91.binary()]
}

pub fn start_on_core(core: usize, binary: &PathBuf, flags: &[&str]) -> Process {
    let pinned = || {
        let mut command = Command::new("taskset");
        command.args(["-c", &core.to_string()]).arg(binary);
        command
    };
    Process::launch(pinned, flags, scratch_folder())
}

/// Measures each of the three in turn, on a fresh server.
pub fn beside_peers<T>(flags: &str, measure: impl Fn(&Process) -> T) -> [T; 3] {
    binaries()
        .map(|binary| measure(&start_on_core(0, &binary, &flags.split_whitespace().collect::<Vec<_>>())))
}

/// Runs `redis-benchmark` on the second core.
pub fn load(server: &Process, command: &str, requests: usize, pipeline: usize, keys: usize) {
    let flags =
        format!("-c 1 redis-benchmark -p {} -c 50 -n {requests} -P {pipeline} -r {keys} -q", server.port);
    let command = command
        .replace("{key}", "key:__rand_int__")
        .replace("{value}", &"v".repeat(16))
        .replace("{16k}", &"v".repeat(16_384));
    let output = Command::new("taskset")
        .args(flags.split(' '))
        .args(command.split(' '))
        .output()
        .expect("taskset runs");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

fn number_in(path: PathBuf, nth: usize) -> f64 {
    fs::read_to_string(path)
        .expect("Linux's /proc")
        .split(' ')
        .nth(nth)
        .and_then(|word| word.parse().ok())
        .expect("a number")
}

/// User and kernel time of all its threads.
pub fn cpu_nanos(server: &Process) -> f64 {
    let threads = fs::read_dir(format!("/proc/{}/task", server.id())).expect("Linux's /proc");
    threads.flatten().map(|thread| number_in(thread.path().join("schedstat"), 0)).sum()
}

pub fn resident_bytes(server: &Process) -> f64 {
    // SAFETY: `sysconf` takes no pointers.
    number_in(format!("/proc/{}/statm", server.id()).into(), 1)
        * unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as f64
}
