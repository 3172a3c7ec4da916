//! The built-in modules beside the real ones: the same replies to seeded random commands, and the
//! same data through payloads, files and replication, both ways.
//!
//! `STACK_SERVER` is the path of a server that loads the real modules. `COMMANDS` sets how many
//! commands each module gets (100,000 by default), and `SEED` where they start. A failure names its
//! round's seed, which replays that round first.

#[cfg(feature = "graph")]
mod graph;
#[cfg(feature = "json")]
mod json;
#[cfg(feature = "search")]
mod search;
#[cfg(feature = "timeseries")]
mod series;
#[cfg(feature = "bloom")]
mod sketches;
#[cfg(feature = "vectorset")]
mod vector_sets;

use std::process::Command;
use std::sync::Arc;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use reddle::internals::quote;
use tempfile::TempDir;

use crate::support::process::{REDDLE, eventually, scratch_folder};
use crate::support::{Client, Link, Process, Value, encode};

const ROUND_COMMANDS: u64 = 1000;
const FLAGS: &[&str] = &["--repl-diskless-sync-delay", "0"];

type Words = Vec<Vec<u8>>;

/// The random commands of one module, and what must agree about them.
trait Workload: Sized {
    /// Starts a round, in which the servers are empty at first.
    fn new(rng: StdRng) -> Self;

    /// The next command. The oracle may be asked about its data, to steer clear of its bugs.
    fn request(&mut self, oracle: &mut Client) -> Words;

    /// Whether the oracle is spared a command, which must then change no reply.
    fn is_only_for_reddle(_request: &Words) -> bool {
        false
    }

    /// A reply, without what may differ, such as figures of memory and an order that is left open.
    fn comparable(request: &Words, reply: Value) -> Value;

    /// All that can be read of the value at `key`, in a form that is equal for equal values.
    fn contents(server: &mut Client, key: &[u8]) -> Value;

    /// Has a server's values drop their references to other keys, as a payload does.
    fn unlink(_server: &mut Client) {}
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Make {
    Reddle,
    Real,
}

impl Make {
    fn start(self, flags: &[&str], folder: Arc<TempDir>) -> Process {
        let binary = match self {
            Self::Reddle => REDDLE.into(),
            Self::Real => std::env::var("STACK_SERVER").expect("STACK_SERVER is set"),
        };
        Process::launch(|| Command::new(&binary), &[FLAGS, flags].concat(), folder)
    }
}

fn variable(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect("a number"))
}

fn replies_agree<W: Workload>() {
    let first_seed = variable("SEED", 1);
    let rounds = variable("COMMANDS", 100_000).div_ceil(ROUND_COMMANDS);
    let start = || [Make::Reddle, Make::Real].map(|make| make.start(&[], scratch_folder()));
    let mut servers = start();
    let mut failures = Vec::new();
    for seed in first_seed..first_seed + rounds {
        if let Err(failure) = round::<W>(seed, &servers, false) {
            let failure = round::<W>(seed, &start(), true).err().unwrap_or(failure);
            failures.push(format!("SEED={seed}: {failure}"));
            // One of them may have crashed.
            servers = start();
        }
        if failures.len() == 30 {
            break;
        }
    }
    assert!(failures.is_empty(), "\n{}", failures.join("\n"));
}

/// A `careful` round compares the data after every command. That is slow, but names the write that
/// made a difference rather than the read that showed it.
fn round<W: Workload>(seed: u64, servers: &[Process; 2], careful: bool) -> Result<(), String> {
    let mut rng = StdRng::seed_from_u64(seed);
    let hello = format!("HELLO {}", rng.random_range(2..=3));
    let mut workload = W::new(rng);
    let [mut ours, mut oracle] = servers.each_ref().map(Process::connect);
    for server in [&mut ours, &mut oracle] {
        assert!(!server.ask("FLUSHALL").is_error() && !server.ask(&hello).is_error());
    }
    for _ in 0..ROUND_COMMANDS {
        let request = workload.request(&mut oracle);
        if W::is_only_for_reddle(&request) {
            ours.call(&request);
            continue;
        }
        let shown = || request.iter().map(|word| quote(word)).collect::<Vec<_>>();
        let [got, wanted] = [&mut ours, &mut oracle].map(|server| {
            server.send(&encode(&request));
            let reply = server.try_reply().map_err(|error| error.kind());
            reply.map(|reply| W::comparable(&request, reply))
        });
        if got != wanted || got.is_err() {
            let [got, wanted] = [got, wanted].map(|reply| format!("{reply:?}"));
            let request = shown().join(" ");
            return Err(format!(
                "{request:.900}\n  want {wanted:.900}\n   got {got:.900}"
            ));
        }
        if careful && let Some(difference) = difference::<W>(&servers[0], &servers[1]) {
            return Err(format!("{:.900}: {difference}", shown().join(" ")));
        }
    }
    difference::<W>(&servers[0], &servers[1]).map_or(Ok(()), Err)
}

/// Without the streams in which FalkorDB records its queries.
fn keys(server: &mut Client) -> Vec<Value> {
    let mut keys = server.ask("KEYS *").sorted(1).items().to_vec();
    keys.retain(|key| !key.bytes().starts_with(b"telemetry{"));
    keys
}

/// The first difference between the data of two servers.
fn difference<W: Workload>(copy: &Process, original: &Process) -> Option<String> {
    let mut servers = [copy.connect(), original.connect()];
    let [got, wanted] = servers.each_mut().map(keys);
    if got != wanted {
        return Some(format!("the keys\n  want {wanted:?}\n   got {got:?}"));
    }
    wanted.iter().find_map(|key| {
        let [got, wanted] = (servers.each_mut()).map(|server| W::contents(server, key.bytes()));
        (got != wanted).then(|| format!("key {key}\n  want {wanted}\n   got {got}"))
    })
}

/// Each make of server writes data that the other then takes in every way there is.
fn data_goes_both_ways<W: Workload>() {
    for (writer, reader) in [(Make::Reddle, Make::Real), (Make::Real, Make::Reddle)] {
        let assert_same = |way: &str, copy: &Process, original: &Process| {
            if let Some(difference) = difference::<W>(copy, original) {
                panic!("{way} from {writer:?}: {difference}");
            }
        };
        let mut workload = W::new(StdRng::seed_from_u64(variable("SEED", 1)));
        let master = writer.start(&["--appendonly", "yes"], scratch_folder());
        let mut client = master.connect();
        // A third server is always there to be asked, whichever make the master is.
        let oracle = Make::Real.start(&[], scratch_folder());
        let mut oracle = oracle.connect();
        let mut write = |client: &mut Client| {
            for _ in 0..100 {
                let request = workload.request(&mut oracle);
                oracle.call(&request);
                client.call(&request);
            }
        };
        let load_files = |flags: &[&str]| reader.start(flags, copy_of(&master.folder));

        (0..10).for_each(|_| write(&mut client));
        let port = master.port.to_string();
        let replica = reader.start(&["--replicaof", "127.0.0.1", &port], scratch_folder());
        eventually("the replica has synced", || {
            replica.connect().info()["master_link_status"] == "up"
        });
        assert_same("a full sync", &replica, &master);
        // A difference must be seen before a later write replaces the value.
        for _ in 0..30 {
            write(&mut client);
            assert_eq!(client.ask("WAIT 1 0"), "1");
            assert_same("the stream", &replica, &master);
        }
        assert!(!keys(&mut client).is_empty());

        assert_same("the AOF", &load_files(&["--appendonly", "yes"]), &master);
        assert_eq!(client.ask("SAVE"), "OK");
        assert_same("a snapshot", &load_files(&[]), &master);

        // Not every real module can write its values as commands.
        if writer == Make::Reddle {
            client.ask("CONFIG SET aof-use-rdb-preamble no");
            client.ask("BGREWRITEAOF");
            eventually("the AOF is rewritten", || {
                let info = client.info();
                info["aof_rewrite_in_progress"] == "0" && info["aof_rewrite_scheduled"] == "0"
            });
            let copy = load_files(&["--appendonly", "yes"]);
            assert_same("an AOF of commands", &copy, &master);
        }

        let restored = reader.start(&[], scratch_folder());
        for key in keys(&mut client) {
            let payload = client.call(&[b"DUMP", key.bytes()]);
            let restore = [b"RESTORE", key.bytes(), b"0", payload.bytes()];
            assert_eq!(restored.connect().call(&restore), "OK", "{key}");
        }
        W::unlink(&mut client);
        assert_same("payloads", &restored, &master);
    }
}

fn copy_of(folder: &TempDir) -> Arc<TempDir> {
    let copy = scratch_folder();
    let mut command = Command::new("cp");
    command.arg("-R").arg(folder.path().join("."));
    assert!(command.arg(copy.path()).status().unwrap().success());
    copy
}
