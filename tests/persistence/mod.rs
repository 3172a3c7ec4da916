//! Snapshots and the append-only log: what they keep, and what they do when things fail.

mod crashes;
mod damage;
mod disk_faults;
mod fixtures;
mod flushes;
mod lifecycle;
mod round_trips;

use std::io::Read;
use std::path::{Path, PathBuf};

use crate::support::Link;
use reddle::internals::{Disk, Rig, SimulatedDisk};

const LOG: [&str; 2] = ["--appendonly", "yes"];

/// Every type, small and large, in more than one database.
pub const SAMPLE: &[&str] = &[
    "CONFIG SET hash-max-listpack-entries 3 zset-max-listpack-entries 3 set-max-listpack-entries 3",
    "CONFIG SET list-max-listpack-size 3 stream-node-max-entries 2",
    "MSET text hello number -70000 repeated aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa",
    "SET timed 1 PXAT 4102444800000",
    "RPUSH short a 1",
    "RPUSH long a b c d 5 6 7",
    "SADD numbers 1 70000",
    "SADD few a b",
    "SADD many a b c d",
    "ZADD small 1.5 a -inf b",
    "ZADD big 1 a 2 b 3.25 c 1e300 d",
    "HSET plain a 1 b x",
    "HSET wide a 1 b 2 c 3 d 4",
    "HSETEX expiring PXAT 4102444800000 FIELDS 2 a 1 b 2",
    "HSETEX wide-expiring PXAT 4102444800000 FIELDS 4 a 1 b 2 c 3 d 4",
    "HPERSIST wide-expiring FIELDS 1 c",
    "SELECT 9",
    "XADD log 1-1 f v",
    "XADD log 2-1 f w",
    "XADD log 3-1 g x h y",
    "XGROUP CREATE log workers 0",
    "XREADGROUP GROUP workers ann COUNT 2 STREAMS log >",
    "XDEL log 2-1",
    "SELECT 0",
];

fn fill(link: &mut impl Link) {
    SAMPLE
        .iter()
        .for_each(|request| assert!(!link.ask(request).is_error(), "{request}"));
}

/// Where a rig keeps a file.
fn path(name: &str) -> PathBuf {
    std::env::current_dir()
        .and_then(|dir| dir.canonicalize())
        .unwrap()
        .join(name)
}

fn read(disk: &SimulatedDisk, name: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    disk.read(&path(name))
        .unwrap()
        .0
        .read_to_end(&mut bytes)
        .unwrap();
    bytes
}

fn write(disk: &SimulatedDisk, name: impl AsRef<Path>, bytes: &[u8]) {
    disk.create(&path("").join(name))
        .unwrap()
        .write(bytes)
        .unwrap();
}

fn start(disk: &SimulatedDisk, settings: &[&str]) -> Rig {
    Rig::on(disk, settings).unwrap_or_else(|cause| panic!("it did not start: {cause}"))
}

fn refusal(disk: &SimulatedDisk, settings: &[&str]) -> String {
    Rig::on(disk, settings).err().expect("it started")
}
