//! Other shapes of work beside Redis and Valkey: `cargo bench --bench workloads [ROW ...]`. It needs Linux and two idle cores.

#[path = "../tests/support/mod.rs"]
pub mod support;

use std::io::Read;
use std::path::Path;

use support::measure::{
    benchmark, chosen, measured, nanos_per_turn, print_heading, print_row, start_all, start_on_core,
};
use support::process::{free_port, scratch_folder};
use support::{Client, Link, Process, Value};

const MILLION_KEYS: &str = "-n 2000000 -P 100 -r 1000000 SET {key} {value}";
const EVICTING: &str = "--maxmemory 50mb --maxmemory-policy allkeys-lru";

/// A name, the server's flags, and `redis-benchmark`'s words to fill it and for one turn.
const TRAFFIC: &[(&str, &str, &str, &str)] = &[
    (
        "get-1k",
        "",
        "-n 200000 -P 16 -r 100000 -d 1024 -t set",
        "-n 40000 -P 16 -r 100000 -t get",
    ),
    ("set-1k", "", "", "-n 40000 -P 16 -r 100000 -d 1024 -t set"),
    (
        "get-1m",
        "",
        "-n 1000 -c 4 -r 100 -d 1048576 -t set",
        "-n 100 -c 4 -r 100 -t get",
    ),
    ("set-1m", "", "", "-n 100 -c 4 -r 100 -d 1048576 -t set"),
    (
        "get-1-client",
        "",
        MILLION_KEYS,
        "-n 4000 -c 1 -r 1000000 GET {key}",
    ),
    (
        "get-1000-clients",
        "",
        MILLION_KEYS,
        "-n 20000 -c 1000 -r 1000000 GET {key}",
    ),
    (
        "set-evicting",
        EVICTING,
        MILLION_KEYS,
        "-n 48000 -P 16 -r 100000000 SET {key} {value}",
    ),
];

/// How many times, and commands separated by `;`.
struct Fill(usize, &'static str);

const KEYS: Fill = Fill(1_000_000, "SET key:{n} value");

/// A name, the data, and the command that is timed.
const BIG_INPUTS: &[(&str, Fill, &str)] = &[
    ("keys", KEYS, "KEYS key:*77*"),
    (
        "sinter",
        Fill(200_000, "SADD a m{n}; SADD b m{n}0"),
        "SINTER a b",
    ),
    (
        "sinter-all",
        Fill(100_000, "SADD a m{n}; SADD b m{n}"),
        "SINTER a b",
    ),
    (
        "zunionstore",
        Fill(100_000, "ZADD a {r} m{n}; ZADD b {r} m{n}0"),
        "ZUNIONSTORE c 2 a b",
    ),
    ("sort", Fill(100_000, "RPUSH l {r}"), "SORT l"),
    ("sort-alpha", Fill(100_000, "SADD s m{r}"), "SORT s ALPHA"),
    (
        "bitcount",
        Fill(1_000_000, "APPEND b {r}{n}{r}"),
        "BITCOUNT b",
    ),
    (
        "pfcount",
        Fill(100_000, "PFADD a {n}; PFADD b {n}0; PFADD c {n}00"),
        "PFCOUNT a b c",
    ),
    (
        "geosearch",
        Fill(500_000, "GEOADD g 10.{r} 45.{n} m{n}"),
        "GEOSEARCH g FROMLONLAT 10.5 45.3 BYRADIUS 10 km ASC",
    ),
];

/// `{n}` counts up and `{r}` is the same numbers shuffled.
fn fill(server: &Process, &Fill(count, commands): &Fill) {
    let mut client = server.connect();
    let requests = |n: usize| {
        let line = commands
            .replace("{n}", &n.to_string())
            .replace("{r}", &(n * 7919 % count).to_string());
        line.replace(';', "\r\n") + "\r\n"
    };
    for start in (0..count).step_by(1000) {
        let batch: String = (start..start + 1000).map(requests).collect();
        assert!(
            !client
                .exchange(batch.as_bytes(), batch.lines().count())
                .iter()
                .any(Value::is_error)
        );
    }
}

/// Each turn is `repeats` calls of `work`, on a connection that stays.
fn nanos_each(
    servers: &[Process; 3],
    repeats: usize,
    mut work: impl FnMut(usize, &mut Client),
) -> [f64; 3] {
    let mut clients = servers.each_ref().map(Process::connect);
    nanos_per_turn(servers.each_ref(), |nth| {
        (0..repeats).for_each(|_| work(nth, &mut clients[nth]))
    })
    .map(|nanos| nanos / repeats as f64)
}

fn filled(data: &Fill) -> [Process; 3] {
    let servers = start_all("");
    servers.iter().for_each(|server| fill(server, data));
    servers
}

fn traffic(servers: [&Process; 3], ports: [u16; 3], fill: &str, turn: &str) -> [f64; 3] {
    ports
        .iter()
        .filter(|_| !fill.is_empty())
        .for_each(|&port| benchmark(port, fill));
    let requests: f64 = turn
        .split(' ')
        .nth(1)
        .and_then(|count| count.parse().ok())
        .expect("-n comes first");
    nanos_per_turn(servers, |nth| benchmark(ports[nth], turn)).map(|nanos| nanos / requests)
}

/// The usual peers are built without TLS, so `peers` is a folder with a `redis-server` and a `valkey-server` that have it.
fn tls(peers: &Path, turn: &str) -> [f64; 3] {
    let folder = scratch_folder();
    let signed = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    let [certificate, key] = [
        ("crt", signed.cert.pem()),
        ("key", signed.signing_key.serialize_pem()),
    ]
    .map(|(name, pem)| {
        std::fs::write(folder.path().join(name), pem).unwrap();
        folder.path().join(name).display().to_string()
    });
    let binaries = [
        measured(),
        peers.join("redis-server"),
        peers.join("valkey-server"),
    ];
    let started = binaries.map(|binary| {
        let port = free_port();
        let flags = format!(
            "--tls-port {port} --tls-auth-clients no --tls-cert-file {certificate} --tls-key-file {key}"
        );
        (start_on_core(0, &binary, &flags.split(' ').collect::<Vec<_>>()), port)
    });
    let servers = started.each_ref().map(|(server, _)| server);
    let ports = started.each_ref().map(|(_, port)| *port);
    traffic(
        servers,
        ports,
        &format!("--tls --insecure {MILLION_KEYS}"),
        turn,
    )
}

fn transactions() -> [f64; 3] {
    let servers = filled(&KEYS);
    let mut keys = std::iter::repeat_with(|| rand::random_range(0..KEYS.0));
    let nanos = nanos_each(&servers, 500, |_, client| {
        let block =
            |n| format!("MULTI\r\nGET key:{n}\r\nSET key:{n} value\r\nINCR count\r\nEXEC\r\n");
        let blocks: String = keys.by_ref().take(8).map(block).collect();
        let requests = blocks
            .lines()
            .flat_map(|line| support::encode(&line.split(' ').collect::<Vec<_>>()));
        assert_eq!(
            client.exchange(&requests.collect::<Vec<_>>(), 40)[39]
                .items()
                .len(),
            3
        );
    });
    nanos.map(|nanos| nanos / 8.0)
}

fn publishing() -> [f64; 3] {
    const MESSAGE: &[u8] = b"*3\r\n$7\r\nmessage\r\n$4\r\nnews\r\n$16\r\n0123456789abcdef\r\n";
    let servers = start_all("");
    let mut subscribers = servers.each_ref().map(|server| {
        [(); 100].map(|()| {
            let mut client = server.connect();
            client.ask("SUBSCRIBE news");
            client.socket
        })
    });
    let requests = support::encode(&["PUBLISH", "news", "0123456789abcdef"]).repeat(16);
    let nanos = nanos_each(&servers, 50, |nth, client| {
        assert_eq!(client.exchange(&requests, 16)[0], "100");
        for socket in &mut subscribers[nth] {
            socket.read_exact(&mut [0; 16 * MESSAGE.len()]).unwrap();
        }
    });
    nanos.map(|nanos| nanos / 16.0)
}

fn whole_scan() -> [f64; 3] {
    nanos_each(&filled(&KEYS), 1, |_, client| {
        let mut step =
            |cursor: &str| client.ask(&format!("SCAN {cursor} COUNT 1000")).items()[0].text();
        let mut cursor = step("0");
        while cursor != "0" {
            cursor = step(&cursor);
        }
    })
}

fn main() {
    reddle::internals::raise_descriptor_limit(4096);
    let row = |name, measure: &dyn Fn() -> [f64; 3]| {
        if chosen(name) {
            print_row(name, measure());
        }
    };
    print_heading("CPU ns per request");
    for &(name, flags, fill, turn) in TRAFFIC {
        row(name, &|| {
            let servers = start_all(flags);
            traffic(
                servers.each_ref(),
                servers.each_ref().map(|server| server.port),
                fill,
                turn,
            )
        });
    }
    match std::env::var_os("TLS_PEERS") {
        Some(peers) => {
            row("tls-get-p1", &|| {
                tls(
                    peers.as_ref(),
                    "-n 10000 --tls --insecure -r 1000000 GET {key}",
                )
            });
            row("tls-get", &|| {
                tls(
                    peers.as_ref(),
                    "-n 80000 -P 16 --tls --insecure -r 1000000 GET {key}",
                )
            });
        }
        None => eprintln!("TLS is not measured, as TLS_PEERS is not set."),
    }
    row("multi-exec", &transactions);
    row("publish-100", &publishing);
    print_heading("CPU µs per command");
    row("scan", &|| whole_scan().map(|nanos| nanos / 1e3));
    for (name, data, command) in BIG_INPUTS {
        let repeats = if *name == "pfcount" { 200 } else { 1 };
        row(name, &|| {
            let run = |_, client: &mut Client| assert!(!client.ask(command).is_error());
            nanos_each(&filled(data), repeats, run).map(|nanos| nanos / 1e3)
        });
    }
}
