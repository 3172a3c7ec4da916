//! Memory under a limit, beside Redis and Valkey: `cargo bench --bench eviction [resident|hits|idle]`. It needs Linux.

#[path = "../tests/support/mod.rs"]
pub mod support;

use std::ops::Range;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use support::measure::{beside_peers, chosen, cpu_nanos, resident_bytes};
use support::{Link, Process, Value, encode};

const LIMIT: usize = 200 << 20;
const DEFRAG: &str =
    "--activedefrag yes --active-defrag-ignore-bytes 10mb --active-defrag-cycle-min 25";

/// Writes ten times the limit: half in sizes from the first range, then half from the second.
/// Gives the most that was ever resident, as a multiple of the limit.
fn peak_resident(server: &Process, sizes: &[Range<usize>; 2]) -> f64 {
    let mut client = server.connect();
    let mut rng = StdRng::seed_from_u64(1);
    let mut peak = 0f64;
    let mut keys = 0u64..;
    let value = vec![b'v'; 1 << 16];
    for sizes in sizes {
        let mut written = 0;
        while written < 5 * LIMIT {
            let set = |key: u64| {
                encode(&[
                    b"SET",
                    key.to_string().as_bytes(),
                    &value[..rng.random_range(sizes.clone())],
                ])
            };
            let requests = keys
                .by_ref()
                .take(200)
                .map(set)
                .collect::<Vec<_>>()
                .concat();
            assert!(!client.exchange(&requests, 200).iter().any(Value::is_error));
            written += requests.len();
            peak = peak.max(resident_bytes(server));
        }
    }
    peak / LIMIT as f64
}

/// A cache in front of a million keys whose popularity falls as 1/rank. It is paced, since the peers' LRU clock
/// counts seconds and a faster server would otherwise see fewer of them. Gives the hits in the second half, in percent.
fn hit_rate(server: &Process) -> f64 {
    const BATCHES: u32 = 4000;
    let mut client = server.connect();
    let mut rng = StdRng::seed_from_u64(1);
    let mut hits = 0;
    let started = std::time::Instant::now();
    for batch in 0..BATCHES {
        let keys: Vec<_> = (0..500)
            .map(|_| format!("key:{}", 1e6f64.powf(rng.random()) as u64))
            .collect();
        let replies = client.exchange(
            &keys
                .iter()
                .flat_map(|key| encode(&["GET", key]))
                .collect::<Vec<_>>(),
            keys.len(),
        );
        let missed: Vec<_> = keys
            .iter()
            .zip(replies)
            .filter(|(_, reply)| *reply == Value::Nil)
            .map(|(key, _)| encode(&["SET", key, &"v".repeat(100 + key.len() * 37 % 200)]))
            .collect();
        client.exchange(&missed.concat(), missed.len());
        hits += (keys.len() - missed.len()) * usize::from(batch >= BATCHES / 2);
        client.wait((Duration::from_millis(3) * batch).saturating_sub(started.elapsed()));
    }
    100.0 * hits as f64 / f64::from(500 * BATCHES / 2)
}

/// The bytes that each of 15,000 idle connections costs, and how much slower they make an active one.
fn idle_cost(server: &Process) -> [f64; 2] {
    const IDLE: usize = 15_000;
    let mut active = server.connect();
    let mut cost_of_pings = || {
        let before = cpu_nanos(server);
        (0..50_000).for_each(|_| _ = active.ask("PING"));
        cpu_nanos(server) - before
    };
    let alone = cost_of_pings();
    let empty = resident_bytes(server);
    let greeted = |_| {
        let mut client = server.connect();
        assert_eq!(client.ask("PING"), "PONG");
        client.socket
    };
    let _idle: Vec<_> = (0..IDLE).map(greeted).collect();
    // The peers shrink an idle connection's buffers, and their allocator gives pages back, within this time.
    std::thread::sleep(Duration::from_secs(15));
    [
        (resident_bytes(server) - empty) / IDLE as f64,
        cost_of_pings() / alone,
    ]
}

fn main() {
    let print = |name: &str, [ours, redis, valkey]: [f64; 3]| {
        println!("| {name} | {ours:.2} | {redis:.2} | {valkey:.2} |")
    };
    println!("| | reddle | Redis 8.2 | Valkey 9.1 |\n|---|--:|--:|--:|");
    if chosen("resident") {
        let flags = "--maxmemory 200mb --maxmemory-policy allkeys-lru";
        let mixed = [10..5000, 10..5000];
        let shifting = [100..900, 2000..8000];
        print(
            "Peak resident over the limit, mixed sizes",
            beside_peers(flags, |server| peak_resident(server, &mixed)),
        );
        print(
            "The same, sizes shifting",
            beside_peers(flags, |server| peak_resident(server, &shifting)),
        );
        let defragmenting = |server: &Process| {
            // A build of a peer without its own jemalloc refuses.
            let settings = DEFRAG.replace("--", "");
            if server
                .connect()
                .ask(&format!("CONFIG SET {settings}"))
                .is_error()
            {
                f64::NAN
            } else {
                peak_resident(server, &shifting)
            }
        };
        print(
            "The same, with `activedefrag`",
            beside_peers(flags, defragmenting),
        );
    }
    for policy in ["lru", "lfu"].into_iter().filter(|_| chosen("hits")) {
        let flags = format!("--maxmemory 20mb --maxmemory-policy allkeys-{policy}");
        print(
            &format!("Hits under `allkeys-{policy}` (%)"),
            beside_peers(&flags, hit_rate),
        );
    }
    if chosen("idle") {
        reddle::internals::raise_descriptor_limit(16_000);
        let costs = beside_peers("--maxclients 16000", idle_cost);
        print("Bytes for an idle connection", costs.map(|cost| cost[0]));
        print(
            "An active one's CPU with 15,000 idle, over without",
            costs.map(|cost| cost[1]),
        );
    }
}
