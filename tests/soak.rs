//! Everything at once, on a master and its replica. `SOAK_SECONDS=1800` makes it a soak; it needs Linux.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use crate::support::measure::resident_bytes;
use crate::support::process::{REDDLE, eventually};
use crate::support::workload::random_write;
use crate::support::{Link, Process};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

const FLAGS: &str = "--enable-debug-command yes --repl-diskless-sync-delay 0 --activedefrag yes \
    --active-defrag-ignore-bytes 1mb --notify-keyspace-events KEA --auto-aof-rewrite-min-size 8mb --shutdown-timeout 0";

/// With a million names of each kind, these are what fills the memory.
const WIDE_WRITES: &[&str] = &[
    "SET w:{n}:{n}:{n} {v}{v}{v}{v}{v}{v}",
    "SET x:{n}:{n}:{n} {v} PX {n}0",
    "HSET y:{n}:{n}:{n} {n} {v} {v} {v}",
    "ZADD big:{n} {n} {v}{n}",
    "HSETEX timed:{k} PX {n}0 FIELDS 1 {n}{n} {v}",
    "LPUSH jobs {v}",
    "LTRIM jobs 0 {n}",
    "XADD events MAXLEN 100 * f {v}",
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

fn write(master: &Process, until: Instant) {
    let mut client = master.connect();
    let mut rng = StdRng::seed_from_u64(1);
    while Instant::now() < until {
        let batch: String = (0..100)
            .map(|_| random_write(&mut rng, WIDE_WRITES))
            .collect();
        client.exchange(batch.as_bytes(), 100);
        assert!(!client.ask("WAIT 1 1").is_error());
    }
}

fn wait_for_work(master: &Process, until: Instant) {
    let mut client = master.connect();
    let mut served = 0;
    while Instant::now() < until {
        for request in [
            "BLMOVE jobs done LEFT RIGHT 0.05",
            "BLPOP done 0.01",
            "XREAD BLOCK 50 STREAMS events $",
        ] {
            served += usize::from(client.ask(request) != crate::support::Value::Nil);
        }
    }
    assert!(served > 0);
}

fn listen(master: &Process, until: Instant) {
    let mut client = master.connect();
    client.ask("PSUBSCRIBE channel __keyevent@*__:e*");
    while Instant::now() < until {
        assert!(client.socket.read(&mut [0; 1 << 16]).unwrap() > 0);
        // The last read must not wait for a writer that has stopped.
        master.connect().ask("PUBLISH channel tick");
        thread::sleep(Duration::from_millis(5));
    }
}

fn come_and_vanish(master: &Process, until: Instant) {
    let mut rng = StdRng::seed_from_u64(2);
    while Instant::now() < until {
        let mut socket = TcpStream::connect(("127.0.0.1", master.port)).unwrap();
        socket
            .write_all(LAST_WORDS.choose(&mut rng).unwrap().as_bytes())
            .unwrap();
        thread::sleep(Duration::from_millis(rng.random_range(0..20)));
    }
}

fn descriptors(server: &Process) -> f64 {
    fs::read_dir(format!("/proc/{}/fd", server.id()))
        .unwrap()
        .count() as f64
}

/// Snapshots, rewrites and broken links come in turn. Gives each server's memory and descriptors, over time.
fn disturb_and_watch(servers: [&Process; 2], until: Instant) -> Vec<[f64; 4]> {
    let mut client = servers[0].connect();
    let mut samples = Vec::new();
    let disturbances = [
        "BGSAVE SCHEDULE",
        "PING",
        "BGREWRITEAOF",
        "PING",
        "CLIENT KILL TYPE replica",
        "PING",
    ];
    for request in disturbances
        .iter()
        .cycle()
        .take_while(|_| Instant::now() < until)
    {
        client.ask(request);
        thread::sleep(Duration::from_millis(500));
        let [[first, second], [third, fourth]] =
            servers.map(|it| [resident_bytes(it) / 1e6, descriptors(it)]);
        samples.push([first, second, third, fourth]);
    }
    samples
}

fn digest(server: &Process) -> String {
    server.connect().ask("DEBUG DIGEST").text()
}

#[test]
fn memory_and_descriptors_stay_flat_and_all_copies_agree() {
    let seconds = env::var("SOAK_SECONDS").map_or(4, |text| text.parse().expect("a number"));
    let flags = |more: &str| format!("{FLAGS} {more}");
    let limit = if seconds < 60 { "4mb" } else { "48mb" };
    let master = flags(&format!(
        "--appendonly yes --maxmemory {limit} --maxmemory-policy allkeys-lru"
    ));
    let mut master = Process::reddle(&master.split_whitespace().collect::<Vec<_>>());
    let replica = flags(&format!("--replicaof 127.0.0.1 {}", master.port));
    let replica = Process::reddle(&replica.split_whitespace().collect::<Vec<_>>());

    let until = Instant::now() + Duration::from_secs(seconds);
    let samples = thread::scope(|scope| {
        for client in [write, wait_for_work, listen, come_and_vanish] {
            let master = &master;
            scope.spawn(move || client(master, until));
        }
        disturb_and_watch([&master, &replica], until)
    });
    let mut client = master.connect();
    for name in [
        "total_commands_processed",
        "evicted_keys",
        "expired_keys",
        "aof_rewrites",
        "rdb_saves",
        "sync_full",
        "sync_partial_ok",
    ] {
        println!("{name}: {}", client.figure(name));
    }
    eventually("the clients that left are gone", || {
        client.figure("connected_clients") == 1
    });
    // Memory takes a while to fill, so the second quarter is the measure of the last.
    let quarters: Vec<_> = samples.chunks(samples.len().div_ceil(4)).collect();
    for (nth, name) in [
        "master's MB",
        "master's descriptors",
        "replica's MB",
        "replica's descriptors",
    ]
    .iter()
    .enumerate()
    {
        let mean = |quarter: &&[[f64; 4]]| {
            quarter.iter().map(|sample| sample[nth]).sum::<f64>() / quarter.len() as f64
        };
        let means: Vec<_> = quarters.iter().map(mean).collect();
        println!("{name}: {means:.1?}");
        assert!(seconds < 60 || means[3] < 1.1 * means[1], "{name}");
    }

    // Short deadlines pass, and nothing more is evicted.
    client.ask("CONFIG SET maxmemory 0");
    thread::sleep(Duration::from_millis(1200));
    let wanted = digest(&master);
    eventually("the replica agrees", || digest(&replica) == wanted);
    assert_eq!(client.ask("CONFIG SET save \"3600 1\""), "OK");
    master.signal(libc::SIGTERM);
    assert!(master.exit_status().success());
    for source in ["yes", "no"] {
        let flags = ["--enable-debug-command", "yes", "--appendonly", source];
        let heir = Process::launch(|| Command::new(REDDLE), &flags, master.folder.clone());
        assert_eq!(digest(&heir), wanted, "with appendonly {source}");
    }
}
