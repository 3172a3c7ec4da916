//! Cold values at scale: `cargo bench --bench tier [cold] [overwrites]`. It needs Linux, two idle cores, and
//! 20 GB of disk in the folder for temporary files. The values are 1 KB that cannot be compressed.

#[path = "../tests/support/mod.rs"]
pub mod support;

use std::fs::{self, File};
use std::process::Command;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use support::measure::{chosen, measured, resident_bytes};
use support::process::{eventually, scratch_folder};
use support::{Client, Link, Process, encode};

const VALUE_BYTES: usize = 1024;
const KEYS: usize = 10_000_000;
const HOT_KEYS: usize = 20_000;
const COLD_READERS: usize = 4;

fn main() {
    if chosen("cold") {
        cold();
    }
    if chosen("overwrites") {
        overwrites();
    }
}

fn start(flags: &[&str]) -> Process {
    Process::launch(|| Command::new(measured()), flags, scratch_folder())
}

fn key(nth: usize) -> String {
    format!("key:{nth:012}")
}

fn write(client: &mut Client, keys: &[usize]) {
    let mut rng = SmallRng::seed_from_u64(1);
    let mut value = [0; VALUE_BYTES];
    for pipeline in keys.chunks(200) {
        let mut requests = Vec::new();
        for &nth in pipeline {
            rng.fill(&mut value[..]);
            requests.extend(encode(&[b"SET", key(nth).as_bytes(), &value]));
        }
        let replies = client.exchange(&requests, pipeline.len());
        assert!(replies.iter().all(|reply| *reply == "OK"));
    }
}

fn read(client: &mut Client, nth: usize) {
    assert_eq!(client.call(&["GET", &key(nth)]).bytes().len(), VALUE_BYTES);
}

fn tier_files(server: &Process) -> impl Iterator<Item = File> {
    let folder = fs::read_dir(server.path("tier")).unwrap();
    folder.filter_map(|file| File::open(file.ok()?.path()).ok())
}

#[cfg(target_os = "linux")]
fn drop_page_cache(server: &Process) {
    for file in tier_files(server) {
        file.sync_data().unwrap();
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    }
}

#[cfg(not(target_os = "linux"))]
fn drop_page_cache(_: &Process) {
    panic!("this benchmark needs Linux");
}

/// The memory that a cold key takes, and how long reads of hot keys take while the disk is busy.
fn cold() {
    let flags = "--maxmemory 1280mb --tier-dir tier --tier-spill-all yes";
    let server = start(&Vec::from_iter(flags.split(' ')));
    let mut client = server.connect();
    let empty = resident_bytes(&server);
    write(&mut client, &Vec::from_iter(0..KEYS));
    eventually("every value is on disk", || {
        client.figure("tier_keys") == KEYS as u64 && client.figure("tier_unwritten_bytes") == 0
    });
    client.ask("MEMORY PURGE");
    let bytes = (resident_bytes(&server) - empty) / KEYS as f64;
    println!(
        "Resident bytes for a cold key of {}: {bytes:.1}\n",
        key(0).len()
    );

    client.ask("CONFIG SET tier-spill-all no");
    for nth in 0..HOT_KEYS {
        read(&mut client, nth);
        read(&mut client, nth);
    }
    println!(
        "| Hot reads | p50, µs | p99, µs | Slowest, µs | Cold reads a second |\n|---|--:|--:|--:|--:|"
    );
    drop_page_cache(&server);
    time_hot_reads("Alone", &server, 0);
    time_hot_reads("Beside cold reads", &server, COLD_READERS);
    drop_page_cache(&server);
    client.ask("BGSAVE");
    time_hot_reads("Beside cold reads and a snapshot", &server, COLD_READERS);
    assert_eq!(client.figure("rdb_bgsave_in_progress"), 1);
    assert_eq!(client.figure("tier_reads_in_place"), 0);
}

fn time_hot_reads(name: &str, server: &Process, cold_readers: usize) {
    const TIME: Duration = Duration::from_secs(8);
    let is_over = AtomicBool::new(false);
    let read_cold = |mut client: Client| {
        let reads = (0..).take_while(|_| !is_over.load(Relaxed));
        (reads.map(|_| read(&mut client, rand::random_range(HOT_KEYS..KEYS)))).count()
    };
    let mut waits = Vec::new();
    let cold_reads: usize = thread::scope(|scope| {
        let clients = (0..cold_readers).map(|_| server.connect());
        let readers = Vec::from_iter(clients.map(|client| scope.spawn(|| read_cold(client))));
        let (mut client, started) = (server.connect(), Instant::now());
        while started.elapsed() < TIME {
            let sent = Instant::now();
            read(&mut client, rand::random_range(0..HOT_KEYS));
            waits.push(sent.elapsed().as_micros());
            thread::sleep(Duration::from_micros(200));
        }
        is_over.store(true, Relaxed);
        readers.into_iter().map(|it| it.join().unwrap()).sum()
    });
    waits.sort_unstable();
    let [p50, p99, slowest] = [50, 99, 100].map(|percent| waits[(waits.len() - 1) * percent / 100]);
    let rate = cold_reads / TIME.as_secs() as usize;
    println!("| {name} | {p50} | {p99} | {slowest} | {rate} |");
}

/// The size of the folder while every value is overwritten ten times, in random order.
fn overwrites() {
    const KEYS: usize = 200_000;
    let server = start(&["--maxmemory", "32mb", "--tier-dir", "tier"]);
    let mut client = server.connect();
    let mut keys = Vec::from_iter(0..KEYS);
    let mut rng = SmallRng::seed_from_u64(1);
    write(&mut client, &keys);
    let mut shares = Vec::new();
    for _ in 0..10 {
        keys.shuffle(&mut rng);
        for part in keys.chunks(KEYS / 20) {
            write(&mut client, part);
            let bytes: u64 = tier_files(&server)
                .map(|it| it.metadata().unwrap().len())
                .sum();
            shares.push(bytes as f64 / client.figure("tier_live_bytes") as f64);
        }
    }
    println!(
        "\nThe folder over the live data: {:.2} at the end, {:.2} at most. Write amplification: {}",
        shares[shares.len() - 1],
        shares.iter().copied().fold(0.0, f64::max),
        client.info()["tier_write_amplification"]
    );
}
