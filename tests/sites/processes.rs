//! Sites as real processes on loopback. `SOAK_SECONDS=3600` makes the soak an hour long.

use std::process::Command;
use std::time::{Duration, Instant};

use rand::prelude::*;

use super::group::{held, info, is_quiet};
use super::workload::Model;
use crate::sentinel::deployment::{field, sentinel};
use crate::support::contents::assert_same;
use crate::support::process::{REDDLE, eventually, free_port, scratch_folder};
use crate::support::{Client, Link, Process, http, soak};

struct Site {
    process: Process,
    client: Client,
}

impl Site {
    fn start(node: usize, folder: std::sync::Arc<tempfile::TempDir>) -> Self {
        let flags = format!(
            "--site-id {} --appendonly yes --site-backlog-size 64kb --enable-debug-command yes \
             --auto-aof-rewrite-min-size 4mb --repl-diskless-sync-delay 0 --repl-backlog-size 1mb",
            node + 1
        );
        let flags: Vec<_> = flags.split(' ').collect();
        let process = Process::launch(|| Command::new(REDDLE), &flags, folder);
        let client = process.connect();
        Self { process, client }
    }

    fn follow(&mut self, master: &Self) {
        let request = format!("REPLICAOF 127.0.0.1 {}", master.process.port);
        eventually("the replica is told", || {
            !self.client.ask(&request).is_error()
        });
    }

    fn set_peers(&mut self, ports: impl Iterator<Item = u16>) {
        let peers: String = ports.map(|port| format!("127.0.0.1:{port} ")).collect();
        assert_eq!(
            self.client.ask(&format!("CONFIG SET site-peers '{peers}'")),
            "OK"
        );
    }
}

/// Each site dials each other one, unless `is_cut` says otherwise.
fn link(sites: &mut [Site], mut is_cut: impl FnMut() -> bool) {
    let ports: Vec<_> = sites.iter().map(|site| site.process.port).collect();
    for site in sites {
        let own = site.process.port;
        site.set_peers(
            ports
                .iter()
                .copied()
                .filter(|&port| port != own && !is_cut()),
        );
    }
}

fn sync(sites: &mut [Site]) {
    link(sites, || false);
    for site in sites {
        eventually("the others have it all", || {
            site.client.ask("SITE WAIT 1000") == "2"
        });
    }
}

/// The index follows whichever of the workload's keys are hashes at the moment.
#[cfg(feature = "search")]
fn assert_index_agrees_with_a_scan(client: &mut Client) {
    let mut hashes = client.ask("KEYS *").sorted(1).items().to_vec();
    hashes.retain(|key| client.call(&[b"TYPE", key.bytes()]) == "hash");
    eventually("the index has every hash", || {
        let found = client.ask("FT.SEARCH hashes * NOCONTENT LIMIT 0 100");
        let mut found = found.items()[1..].to_vec();
        found.sort_by_key(|key| key.text());
        found == hashes
    });
}

#[cfg(not(feature = "search"))]
fn assert_index_agrees_with_a_scan(_: &mut Client) {}

#[test]
fn three_processes_converge_after_random_writes_cuts_and_kills() {
    let seconds = soak::seconds();
    let rng = &mut StdRng::seed_from_u64(seconds);
    let mut sites: Vec<_> = (0..3)
        .map(|node| Site::start(node, scratch_folder()))
        .collect();
    let memory_at_start = sites[0].client.figure("used_memory");
    let mut replica = Site::start(0, scratch_folder());
    replica.follow(&sites[0]);
    sync(&mut sites);
    sites[1].client.ask("FT.CREATE hashes SCHEMA a TEXT b TAG");
    let mut model = Model::default();
    let (started, mut writes, mut kills, mut failovers) = (Instant::now(), 0, 0, 0);
    while started.elapsed() < Duration::from_secs(seconds) {
        // A short run has a fault in every round, and a long one in every tenth.
        if rng.random_ratio(1, seconds.div_ceil(5).min(10) as u32) {
            let node = rng.random_range(0..3);
            match rng.random_range(0..4) {
                0 => _ = sites[node].client.ask("BGSAVE SCHEDULE"),
                1 => {
                    soak::fail_over(&sites[0].process);
                    std::mem::swap(&mut sites[0], &mut replica);
                    failovers += 1;
                }
                _ => {
                    let folder = sites.remove(node).process.folder.clone();
                    sites.insert(node, Site::start(node, folder));
                    replica.follow(&sites[0]);
                    kills += 1;
                }
            }
        }
        let cuts_in_four = rng.random_range(0..4);
        link(&mut sites, || rng.random_ratio(cuts_in_four, 4));
        let round = Instant::now();
        while round.elapsed() < Duration::from_millis(800) {
            model.write(&mut sites[rng.random_range(0..3)].client, rng);
            writes += 1;
        }
    }

    sync(&mut sites);
    // The workload's near deadlines pass within a second.
    std::thread::sleep(Duration::from_secs(1));
    eventually("the sites are quiet and alike", || {
        let first = sites[0].client.ask("DEBUG DIGEST");
        let mut clients = sites.iter_mut().map(|site| &mut site.client);
        clients.all(|client| is_quiet(client) && client.ask("DEBUG DIGEST") == first)
    });
    soak::await_same_digest(&sites[0].process, &replica.process);
    let first = held(&mut sites[0].client);
    for site in &mut sites {
        assert_same(&first, &held(&mut site.client), "in the end");
        model.check(&mut site.client);
        let lasting: usize = info(&mut site.client, "site_lasting_keys").parse().unwrap();
        assert!(lasting <= model.most_lasting_keys());
        assert_index_agrees_with_a_scan(&mut site.client);
    }
    println!(
        "{writes} writes, {kills} kills, {failovers} failovers\n{}",
        sites[0].client.ask("INFO sites").text()
    );

    let flags = ["--site-id", "1"];
    soak::assert_files_agree(&sites[0].process, &flags, assert_index_agrees_with_a_scan);
    soak::delete_every_key(&mut sites[0].client);
    for site in sites.iter().chain([&replica]) {
        soak::await_memory_back_at(memory_at_start, &site.process);
    }
}

#[test]
fn a_sentinel_promotes_a_sites_replica_which_carries_on() {
    let [mut master, mut replica, mut other] =
        [0, 0, 1].map(|node| Site::start(node, scratch_folder()));
    let ports = [&master, &replica, &other].map(|site| site.process.port);
    replica.follow(&master);
    master.set_peers(ports[2..].iter().copied());
    replica.set_peers(ports[2..].iter().copied());
    other.set_peers(ports[..2].iter().copied());
    master.client.ask("INCRBY n 5");
    eventually("the replica and the other site have it", || {
        master.client.ask("WAIT 1 100") == "1" && master.client.ask("SITE WAIT 100") == "1"
    });
    let file = format!(
        "sentinel monitor one 127.0.0.1 {} 1\nsentinel down-after-milliseconds one 500\n\
         sentinel failover-timeout one 2000",
        ports[0]
    );
    let sentinel = sentinel(REDDLE.as_ref(), &file).unwrap();
    eventually("the Sentinel has heard from the replica", || {
        let replicas = sentinel.connect().ask("SENTINEL REPLICAS one");
        (replicas.items().first()).is_some_and(|it| field(it, "master-link-status") == "ok")
    });

    drop(master);
    other.client.ask("INCRBY n 2");
    // A promotion ends the connections of ordinary clients, so each request gets a new one.
    let ask = |request| {
        let mut client = replica.process.connect();
        client.send(format!("{request}\r\n").as_bytes());
        client
            .try_reply()
            .map_or(String::new(), |reply| reply.to_string())
    };
    eventually("the replica has the other site's write", || {
        ask("GET n") == r#""7""#
    });
    assert_eq!(ask("INCRBY n 10"), "17");
    eventually("the other site has its write", || {
        other.client.ask("GET n") == r#""17""#
    });
}

#[test]
fn a_snapshot_bigger_than_a_connections_window_is_merged_and_shows_in_the_metrics() {
    let metrics = free_port();
    let first = Process::reddle(&["--site-id", "1", "--site-backlog-size", "0"]);
    let mut client = first.connect();
    for nth in 0..40 {
        client.ask(&format!("SETRANGE k{nth} 200000 x"));
    }
    let peer = format!("127.0.0.1:{}", first.port);
    let flags = [
        "--site-id",
        "2",
        "--site-peers",
        &peer,
        "--metrics-port",
        &metrics.to_string(),
    ];
    let second = Process::reddle(&flags);
    eventually("the second site has it all", || {
        client.ask("SITE WAIT 1000") == "1"
    });
    assert_same(&held(&mut client), &held(&mut second.connect()), "merged");

    let (_, page) = http::get(metrics, "/metrics").unwrap();
    let up = format!(
        "redis_site_peer_up{{host=\"127.0.0.1\",port=\"{}\",state=\"up\"}} 1",
        first.port
    );
    for line in [
        &*up,
        "redis_site_merges_received_total 1",
        "redis_site_lag_seconds{site=\"1\"}",
    ] {
        assert!(page.contains(line), "{line} is not in {page}");
    }
}
