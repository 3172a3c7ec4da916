//! Two sites, beside a Redis master with a replica, and beside reddle with no sites:
//! `cargo bench --bench sites [get-ns|set-ns|incr-ns|string-bytes]`. It needs Linux and two idle cores.
//!
//! The times are the CPU of the server that takes the requests, until its peer or replica has them all.

#[path = "../tests/support/mod.rs"]
pub mod support;

use support::measure::{chosen, load, measured, nanos_per_turn, start_on_core};
use support::process::eventually;
use support::{Link, Peer, Process};

const KEYS: usize = 100_000;
const SET: &str = "SET {key} {value}";

/// The measured server, on the first core, and its peer or replica on the second.
struct Setup {
    server: Process,
    other: Option<Process>,
    /// Waits for the other server, and answers 1.
    wait: &'static str,
}

impl Setup {
    fn sites() -> Self {
        let [server, other] = [(0, "1"), (1, "2")]
            .map(|(core, id)| start_on_core(core, &measured(), &["--site-id", id]));
        for (site, peer) in [(&server, &other), (&other, &server)] {
            let request = format!("CONFIG SET site-peers 127.0.0.1:{}", peer.port);
            assert_eq!(site.connect().ask(&request), "OK");
        }
        Self {
            server,
            other: Some(other),
            wait: "SITE WAIT 0",
        }
    }

    fn redis() -> Self {
        let binary = Peer::Redis82.binary();
        let server = start_on_core(0, &binary, &["--repl-diskless-sync-delay", "0"]);
        let other = start_on_core(
            1,
            &binary,
            &["--replicaof", "127.0.0.1", &server.port.to_string()],
        );
        Self {
            server,
            other: Some(other),
            wait: "WAIT 1 0",
        }
    }

    fn alone() -> Self {
        Self {
            server: start_on_core(0, &measured(), &[]),
            other: None,
            wait: "",
        }
    }

    fn all() -> [Self; 3] {
        let all = [Self::sites(), Self::alone(), Self::redis()];
        all.iter().for_each(Self::catch_up);
        all
    }

    fn catch_up(&self) {
        if self.other.is_some() {
            let requests = format!("SET last 1\r\n{}\r\n", self.wait);
            assert_eq!(
                self.server.connect().exchange(requests.as_bytes(), 2)[1],
                "1"
            );
        }
    }

    /// Waits until a site has dropped its stamps, so that the work of that is counted too.
    fn settle(&self) {
        self.catch_up();
        let mut client = self.server.connect();
        eventually("the writes have settled", || {
            std::thread::sleep(std::time::Duration::from_millis(100));
            let report = client.ask("INFO sites").text();
            !report.contains("site_unsettled_keys") || report.contains("site_unsettled_keys:0")
        });
    }
}

fn nanos_per_request(command: &str, fills: bool) -> [f64; 3] {
    const REQUESTS: usize = 400_000;
    let all = Setup::all();
    for setup in all.iter().filter(|_| fills) {
        load(&setup.server, SET, 10 * KEYS, 16, KEYS);
        setup.settle();
    }
    let turn = |nth: usize| {
        load(&all[nth].server, command, REQUESTS, 16, KEYS);
        all[nth].settle();
    };
    let servers = all.each_ref().map(|setup| &setup.server);
    nanos_per_turn(servers, turn).map(|nanos| nanos / REQUESTS as f64)
}

fn bytes_per_string() -> [f64; 3] {
    Setup::all().map(|setup| {
        let mut client = setup.server.connect();
        let before = client.figure("used_memory");
        load(&setup.server, SET, 30 * KEYS, 16, 10 * KEYS);
        setup.settle();
        (client.figure("used_memory") - before) as f64 / client.ask("DBSIZE").integer() as f64
    })
}

fn main() {
    println!("\n| Sites | Two sites | No sites | Redis 8.2 with a replica |\n|---|--:|--:|--:|");
    let row = |name, measure: &dyn Fn() -> [f64; 3]| {
        if chosen(name) {
            let [sites, alone, redis] = measure();
            println!("| `{name}` | {sites:.1} | {alone:.1} | {redis:.1} |");
        }
    };
    row("get-ns", &|| nanos_per_request("GET {key}", true));
    row("set-ns", &|| nanos_per_request(SET, true));
    row("incr-ns", &|| nanos_per_request("INCR {key}", false));
    row("string-bytes", &bytes_per_string);
}
