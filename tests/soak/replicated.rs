//! A master and its replica, under every kind of write and client, with the tier, eviction, snapshots, rewrites,
//! failovers and kills.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, slice, thread};

use rand::prelude::*;
use tempfile::TempDir;

use super::indexes;
use super::workload::{REPEATABLE, UNREPEATABLE, WIDE};
use crate::support::measure::resident_bytes;
use crate::support::process::{REDDLE, eventually, scratch_folder};
use crate::support::workload::random_write;
use crate::support::{Link, Process, Value, soak};

const FLAGS: &str = "--enable-debug-command yes --repl-diskless-sync-delay 0 --activedefrag yes \
    --active-defrag-ignore-bytes 1mb --notify-keyspace-events KEA --auto-aof-rewrite-min-size 8mb \
    --appendonly yes --maxmemory-policy allkeys-lru --tier-dir tier --repl-backlog-size 1mb";

/// The longest of the workload's near deadlines.
const NEAR_DEADLINES: Duration = Duration::from_millis(1200);

/// What INFO must have counted by the end of a long run.
const COUNTS: [&str; 8] = [
    "total_commands_processed",
    "evicted_keys",
    "expired_keys",
    "tier_spilled_keys",
    "tier_reads",
    "aof_rewrites",
    "rdb_saves",
    "sync_partial_ok",
];

/// What clients send just before they vanish.
const LAST_WORDS: &[&str] = &[
    "BLPOP never 0\r\n",
    "XREAD BLOCK 0 STREAMS never $\r\n",
    "PSUBSCRIBE *\r\n",
    "MONITOR\r\n",
    "WATCH s:0\r\nMULTI\r\nINCR i:0\r\n",
    "HELLO 3\r\nCLIENT TRACKING ON BCAST\r\n",
    "WAIT 5 0\r\n",
    "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$100000\r\nhalf",
];

fn write(master: &Process, until: Instant, mut rng: StdRng) {
    let mut client = master.connect();
    let templates = [REPEATABLE, UNREPEATABLE, &WIDE.repeat(8)].concat();
    while Instant::now() < until {
        let batch: String = (0..100)
            .map(|_| random_write(&mut rng, &templates))
            .collect();
        // The indexes are in database 0.
        client.exchange((batch + "SELECT 0\r\n").as_bytes(), 101);
        assert!(!client.ask("WAIT 1 1").is_error());
    }
}

fn wait_for_work(master: &Process, until: Instant, _: StdRng) {
    let mut client = master.connect();
    while Instant::now() < until {
        for request in [
            "BLMOVE queue:jobs queue:done LEFT RIGHT 0.05",
            "BLPOP queue:done 0.01",
            "XREAD BLOCK 50 STREAMS events:all $",
            "FT.SEARCH docs w1 SORTBY n TIMEOUT 0",
        ] {
            let reply = client.ask(request);
            assert!(
                matches!(
                    reply,
                    Value::Nil | Value::NilArray | Value::Bulk(_) | Value::Items(..)
                ),
                "{reply}"
            );
        }
    }
}

fn listen(master: &Process, until: Instant, _: StdRng) {
    let mut client = master.connect();
    client.ask("PSUBSCRIBE channel __keyevent@*__:e*");
    while Instant::now() < until {
        assert!(client.socket.read(&mut [0; 1 << 16]).unwrap() > 0);
        // The last read must not wait for a writer that has stopped.
        master.connect().ask("PUBLISH channel tick");
        thread::sleep(Duration::from_millis(5));
    }
}

fn come_and_vanish(master: &Process, until: Instant, mut rng: StdRng) {
    while Instant::now() < until {
        let mut socket = TcpStream::connect(("127.0.0.1", master.port)).unwrap();
        socket
            .write_all(LAST_WORDS.choose(&mut rng).unwrap().as_bytes())
            .unwrap();
        thread::sleep(Duration::from_millis(rng.random_range(0..20)));
    }
}

fn disturb(master: &Process, until: Instant, mut rng: StdRng) {
    let mut client = master.connect();
    while Instant::now() < until {
        let disturbances = [
            "BGSAVE SCHEDULE",
            "BGREWRITEAOF",
            "CONFIG SET aof-use-rdb-preamble no",
            "CONFIG SET aof-use-rdb-preamble yes",
            "CLIENT KILL TYPE replica",
        ];
        client.ask(disturbances.choose(&mut rng).unwrap());
        let pause = until.saturating_duration_since(Instant::now());
        thread::sleep(pause.min(Duration::from_secs(2)));
    }
}

struct Pair {
    master: Process,
    replica: Process,
    flags: String,
    counts: BTreeMap<&'static str, u64>,
}

fn start(flags: &str, folder: Arc<TempDir>) -> Process {
    let flags: Vec<_> = flags.split_whitespace().collect();
    Process::launch(|| Command::new(REDDLE), &flags, folder)
}

impl Pair {
    fn new(megabytes: usize) -> Self {
        let flags = format!(
            "{FLAGS} --maxmemory {megabytes}mb --tier-max-size {}mb",
            megabytes / 2
        );
        let [master, replica] = [(); 2].map(|()| start(&flags, scratch_folder()));
        let pair = Self {
            master,
            replica,
            flags,
            counts: BTreeMap::new(),
        };
        pair.link();
        pair
    }

    fn link(&self) {
        let request = format!("REPLICAOF 127.0.0.1 {}", self.master.port);
        assert_eq!(self.replica.connect().ask(&request), "OK");
    }

    fn work(&mut self, time: Duration, rng: &mut StdRng) {
        let mut client = self.master.connect();
        let before = client.info();
        let (master, until) = (&self.master, Instant::now() + time);
        thread::scope(|scope| {
            for client in [write, wait_for_work, listen, come_and_vanish, disturb] {
                let rng = StdRng::from_rng(rng);
                scope.spawn(move || client(master, until, rng));
            }
        });
        let after = client.info();
        for name in COUNTS {
            let [before, after] = [&before, &after].map(|it| it[name].parse::<u64>().unwrap());
            *self.counts.entry(name).or_default() += after - before;
        }
    }

    fn check(&self) {
        thread::sleep(NEAR_DEADLINES);
        soak::await_same_digest(&self.master, &self.replica);
        for server in [&self.master, &self.replica] {
            // Reading brings values back into memory, which must not evict a key in the middle of the check.
            let mut client = server.connect();
            client.ask("CONFIG SET maxmemory-policy noeviction");
            indexes::assert_agree_with_a_scan(slice::from_mut(&mut client));
            client.ask("CONFIG SET maxmemory-policy allkeys-lru");
        }
    }

    fn fail_over(&mut self) {
        soak::fail_over(&self.master);
        std::mem::swap(&mut self.master, &mut self.replica);
    }

    /// Kills one of the two, and starts it again from its files.
    fn kill(&mut self, rng: &mut StdRng) {
        let (is_master, is_promoted) = (rng.random(), rng.random());
        let victim = if is_master {
            &mut self.master
        } else {
            &mut self.replica
        };
        victim.signal(libc::SIGKILL);
        victim.exit_status();
        *victim = start(&self.flags, victim.folder.clone());
        if is_master && is_promoted {
            eventually("the replica is promoted", || {
                self.replica.connect().ask("REPLICAOF NO ONE") == "OK"
            });
            std::mem::swap(&mut self.master, &mut self.replica);
        }
        self.link();
    }

    /// The resident megabytes and the descriptors of both together.
    fn footprint(&self) -> [f64; 2] {
        let servers = [&self.master, &self.replica];
        let descriptors = |it: &Process| {
            fs::read_dir(format!("/proc/{}/fd", it.id()))
                .unwrap()
                .count()
        };
        [
            servers.map(resident_bytes).iter().sum::<f64>() / 1e6,
            servers.map(descriptors).iter().sum::<usize>() as f64,
        ]
    }
}

#[test]
fn memory_and_descriptors_stay_flat_and_all_copies_agree() {
    let seconds = soak::seconds();

    let rng = &mut StdRng::seed_from_u64(seconds);
    let mut pair = Pair::new(if seconds < 300 { 8 } else { 32 });
    let memory_at_start = pair.master.connect().figure("used_memory");
    for request in indexes::CREATE {
        assert_eq!(pair.master.connect().ask(request), "OK");
    }
    pair.check();

    // A kill hides what has leaked, so the second half has only failovers.
    let half = Duration::from_secs(seconds) / 2;
    let round = (half / 2).min(Duration::from_secs(10));
    let mut footprints = Vec::new();
    for has_kills in [true, false] {
        let started = Instant::now();
        while started.elapsed() < half {
            pair.work(round, rng);
            if has_kills {
                // Half of the kills come before the replica has caught up.
                if rng.random() {
                    pair.check();
                }
                pair.kill(rng);
            } else {
                footprints.push(pair.footprint());
                pair.fail_over();
            }
            pair.check();
        }
    }

    println!("{:#?}", pair.counts);
    assert!(seconds < 300 || pair.counts.values().all(|&count| count > 0));
    for (nth, name) in ["megabytes", "descriptors"].iter().enumerate() {
        let mean =
            |part: &[[f64; 2]]| part.iter().map(|it| it[nth]).sum::<f64>() / part.len() as f64;
        let thirds = footprints.chunks(footprints.len().div_ceil(3));
        let means: Vec<_> = thirds.map(mean).collect();
        println!("{name}: {means:.1?}");
        // Memory takes a while to fill, so the second third is the measure of the last.
        assert!(seconds < 300 || means[2] < 1.1 * means[1], "{name}");
    }

    let mut client = pair.master.connect();
    eventually("the clients that left are gone", || {
        client.figure("connected_clients") == 1
    });
    client.ask("CONFIG SET maxmemory-policy noeviction");
    soak::assert_files_agree(&pair.master, &[], |heir| {
        indexes::assert_agree_with_a_scan(slice::from_mut(heir));
    });
    soak::delete_every_key(&mut client);
    for server in [&pair.master, &pair.replica] {
        soak::await_memory_back_at(memory_at_start, server);
        eventually("the tier is empty", || {
            server.connect().figure("tier_live_bytes") == 0
        });
    }
}
