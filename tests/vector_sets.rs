//! What the transcript of vector sets cannot show: the manual's example, and a replica's graph.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::support::manual::run_example;
use crate::support::process::eventually;
use crate::support::{Client, Link, Process};

#[test]
fn the_manuals_example_runs() {
    run_example(include_str!("../docs/vector-sets.md"));
}

#[test]
fn a_replica_has_its_masters_graph() {
    let mut rng = SmallRng::seed_from_u64(1);
    let mut write = |client: &mut Client| {
        for _ in 0..300 {
            let (name, [x, y, z]) = (rng.random_range(0..200), rng.random::<[i8; 3]>());
            let request = match rng.random_range(0..4) {
                0 => format!("VREM set {name}"),
                _ => format!("VADD set REDUCE 2 VALUES 3 {x} {y} {z} {name} M 4 EF 8"),
            };
            assert!(!client.ask(&request).is_error());
        }
    };
    let master = Process::reddle(&["--repl-diskless-sync-delay", "0"]);
    let mut client = master.connect();
    write(&mut client);
    let replica = Process::reddle(&["--replicaof", "127.0.0.1", &master.port.to_string()]);
    eventually("the replica has synced", || {
        replica.connect().info()["master_link_status"] == "up"
    });
    write(&mut client);
    assert_eq!(client.ask("WAIT 1 0"), "1");
    assert_eq!(replica.connect().ask("DUMP set"), client.ask("DUMP set"));
}
