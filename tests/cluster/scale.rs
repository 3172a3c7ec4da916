//! Large clusters of bare state machines, for the figures in docs/cluster.md. Half the nodes are replicas.

use std::fmt::Write;
use std::time::Duration;

use reddle::internals::{Network, SimulatedMember, address_of};

const STEP: Duration = Duration::from_millis(20);
const WARM_UP: Duration = Duration::from_secs(15);
const WINDOW: Duration = Duration::from_secs(15);

fn id(node: usize) -> String {
    format!("{node:040x}")
}

fn file_of(me: usize, nodes: usize) -> String {
    let mut text = String::new();
    let masters = nodes / 2;
    for node in 0..nodes {
        let shard = node % masters;
        let own = if node == me { "myself," } else { "" };
        _ = write!(
            text,
            "{} {}:6379@16379,,shard-id={} {own}",
            id(node),
            address_of(node),
            id(shard)
        );
        let first = 16_384 * shard / masters;
        let next = 16_384 * (shard + 1) / masters;
        _ = match node < masters {
            true => writeln!(
                text,
                "master - 0 0 {} connected {first}-{}",
                shard + 1,
                next - 1
            ),
            false => writeln!(text, "slave {} 0 0 {} connected", id(shard), shard + 1),
        };
    }
    text + &format!("vars currentEpoch {masters} lastVoteEpoch 0\n")
}

/// Runs until `is_done`, and says how long that took.
fn run(
    network: &mut Network,
    members: &mut [SimulatedMember],
    is_done: impl Fn(Duration, &[SimulatedMember]) -> bool,
) -> Duration {
    let mut taken = Duration::ZERO;
    while !is_done(taken, members) {
        assert!(taken < Duration::from_secs(120), "it did not come about");
        network.advance(STEP);
        members.iter_mut().for_each(|member| member.turn(network));
        taken += STEP;
    }
    taken
}

/// The bytes that a node sends in a second, and the time from a master's power cut until all use its replica.
fn measure(nodes: usize) -> (u64, Duration) {
    let network = &mut Network::new(0);
    let start = |node| SimulatedMember::start(network, node, &file_of(node, nodes)).unwrap();
    let mut members: Vec<_> = (0..nodes).map(start).collect();
    let sent = |network: &Network| {
        (0..nodes)
            .map(|node| network.bytes_sent_by(node))
            .sum::<u64>()
    };
    run(network, &mut members, |taken, _| taken >= WARM_UP);
    assert!(
        members
            .iter()
            .all(|member| member.server_of(0) == Some(id(0)))
    );
    let before = sent(network);
    run(network, &mut members, |taken, _| taken >= WINDOW);
    let traffic = (sent(network) - before) / nodes as u64 / WINDOW.as_secs();

    network.crash(0, false);
    network.move_to_side(0, 1);
    let successor = Some(id(nodes / 2));
    (
        traffic,
        run(network, &mut members[1..], |_, members| {
            members
                .iter()
                .all(|member| member.server_of(0) == successor)
        }),
    )
}

#[test]
fn twenty_nodes_fail_over_within_two_node_timeouts() {
    assert!(measure(20).1 < Duration::from_secs(30));
}

#[test]
#[ignore = "takes minutes and gigabytes; run it with --release"]
fn a_hundred_and_a_thousand_nodes_fail_over() {
    for nodes in [100, 1000] {
        let (traffic, time) = measure(nodes);
        println!(
            "{nodes} nodes: each sends {} kB/s; a failover takes {time:.1?}",
            traffic / 1000
        );
        assert!(time < Duration::from_secs(45));
    }
}
