//! What the benchmarks share. It needs Linux.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use super::process::{REDDLE, free_port, scratch_folder};
use super::{Peer, Process};

pub const TURNS: usize = 20;

/// Whether the command line names this row, or none.
pub fn chosen(row: &str) -> bool {
    let names: Vec<_> = std::env::args()
        .skip(1)
        .filter(|word| !word.starts_with('-'))
        .collect();
    names.is_empty() || names.iter().any(|name| name == row)
}

/// The binary that `MEASURED_SERVER` names, such as a package's, or else this build's.
pub fn measured() -> PathBuf {
    std::env::var_os("MEASURED_SERVER").map_or(REDDLE.into(), PathBuf::from)
}

/// reddle, Redis 8.2 and Valkey 9.1.
pub fn binaries() -> [PathBuf; 3] {
    [measured(), Peer::Redis82.binary(), Peer::Valkey91.binary()]
}

pub fn start_on_core(core: usize, binary: &PathBuf, flags: &[&str]) -> Process {
    let pinned = || {
        let mut command = Command::new("taskset");
        command.args(["-c", &core.to_string()]).arg(binary);
        command
    };
    Process::launch(pinned, flags, scratch_folder())
}

/// On the first core. `{free}` stands for a free port.
fn start(binary: &PathBuf, flags: &str) -> Process {
    let flags = flags.replace("{free}", &free_port().to_string());
    start_on_core(0, binary, &flags.split_whitespace().collect::<Vec<_>>())
}

pub fn start_all(flags: &str) -> [Process; 3] {
    binaries().map(|binary| start(&binary, flags))
}

/// Measures each of the three in turn, on a fresh server.
pub fn beside_peers<T>(flags: &str, measure: impl Fn(&Process) -> T) -> [T; 3] {
    binaries().map(|binary| measure(&start(&binary, flags)))
}

/// Runs `redis-benchmark` on the second core, with 50 clients unless the words say otherwise.
pub fn benchmark(port: u16, words: &str) {
    let words = format!("-c 1 redis-benchmark -q -c 50 -p {port} {words}")
        .replace("{key}", "key:__rand_int__")
        .replace("{value}", &"v".repeat(16))
        .replace("{16k}", &"v".repeat(16_384));
    let output = Command::new("taskset")
        .args(words.split(' '))
        .output()
        .expect("taskset runs");
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
}

pub fn load(server: &Process, command: &str, requests: usize, pipeline: usize, keys: usize) {
    benchmark(
        server.port,
        &format!("-n {requests} -P {pipeline} -r {keys} {command}"),
    );
}

/// The CPU time of each server for one `turn`, which is given its index. The load comes in short turns, so that
/// a drift in the machine's speed hits every server alike.
pub fn nanos_per_turn(servers: [&Process; 3], mut turn: impl FnMut(usize)) -> [f64; 3] {
    let before = servers.map(cpu_nanos);
    (0..TURNS).for_each(|round| (0..3).for_each(|nth| turn((round + nth) % 3)));
    [0, 1, 2].map(|nth| (cpu_nanos(servers[nth]) - before[nth]) / TURNS as f64)
}

pub fn print_heading(unit: &str) {
    println!("\n| {unit} | reddle | Redis 8.2 | Valkey 9.1 | Lead |\n|---|--:|--:|--:|--:|");
}

pub fn print_row(name: &str, [ours, redis, valkey]: [f64; 3]) {
    let decimals = usize::from(ours < 200.0);
    let lead = redis.min(valkey) / ours;
    println!(
        "| `{name}` | {ours:.decimals$} | {redis:.decimals$} | {valkey:.decimals$} | {lead:.2} |"
    );
}

fn number_in(path: PathBuf, nth: usize) -> f64 {
    fs::read_to_string(path)
        .expect("Linux's /proc")
        .split(' ')
        .nth(nth)
        .and_then(|word| word.parse().ok())
        .expect("a number")
}

/// User and kernel time of all its threads, with those that have ended.
#[cfg(target_os = "linux")]
pub fn cpu_nanos(server: &Process) -> f64 {
    let mut clock = 0;
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: both pointers are to live values of the right types.
    unsafe {
        assert_eq!(libc::clock_getcpuclockid(server.id() as _, &mut clock), 0);
        assert_eq!(libc::clock_gettime(clock, &mut time), 0);
    }
    time.tv_sec as f64 * 1e9 + time.tv_nsec as f64
}

#[cfg(not(target_os = "linux"))]
pub fn cpu_nanos(_: &Process) -> f64 {
    panic!("measuring another process's time needs Linux");
}

pub fn resident_bytes(server: &Process) -> f64 {
    // SAFETY: `sysconf` takes no pointers.
    number_in(format!("/proc/{}/statm", server.id()).into(), 1)
        * unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as f64
}
