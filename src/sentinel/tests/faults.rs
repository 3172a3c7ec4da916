//! Random partitions, crashes, stalls, full disks and clock jumps. `SEEDS=1000` runs more, and
//! `SEED=n SEEDS=1` replays one.

use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::world::{SERVERS, World};

fn disturb(world: &mut World, rng: &mut StdRng) {
    let nodes = 0..world.is_running.len();
    let node = rng.random_range(nodes.clone());
    let sentinel = rng.random_range(SERVERS.end..nodes.end);
    let watcher = world.watchers.get_mut(&sentinel).unwrap();
    match rng.random_range(0..14) {
        0 => {
            for node in nodes {
                world.move_to_side(node, rng.random_range(0..2));
            }
        }
        1 => {
            for node in nodes {
                world.move_to_side(node, 0);
            }
        }
        2 => world.crash(node, rng.random()),
        3..=5 => {
            let master = SERVERS
                .into_iter()
                .find(|&node| world.is_running[node] && world.servers[node].master.is_none());
            if let Some(master) = master {
                world.crash(master, rng.random());
            }
        }
        6 | 7 => {
            for node in nodes {
                world.revive(node);
            }
        }
        8 => watcher.clock_error += rng.random_range(-60_000..60_000),
        9 => watcher.stalled_until = world.now + rng.random_range(0..4000),
        10 => watcher.is_disk_full ^= true,
        11 => world.network.cut_any(rng.random()),
        12 => {
            world.network.latency = Duration::ZERO..Duration::from_millis(rng.random_range(1..700))
        }
        _ => {}
    }
}

/// Runs the world for a while, sometimes restarting a Sentinel just after it votes, when it is most
/// likely to vote twice.
fn run_crashing_voters(world: &mut World, rng: &mut StdRng) {
    for _ in 0..rng.random_range(0..40) {
        let seen = world.log.len();
        world.run(100);
        let voter = world.log[seen..]
            .iter()
            .find(|line| line.contains("+vote-for-leader"));
        if let Some(voter) = voter.filter(|_| rng.random_ratio(1, 4)) {
            let voter = voter.split(' ').nth(1).unwrap().parse().unwrap();
            world.crash(voter, true);
            world.revive(voter);
        }
    }
}

/// The world itself checks that no epoch has two leaders, and that no Sentinel votes twice in one.
#[test]
fn all_agree_on_one_master_whatever_happens() {
    let number =
        |name, default| std::env::var(name).map_or(default, |text| text.parse().expect("a number"));
    let seeds = number("SEEDS", 25);
    let mut elections = 0;
    let mut tilts = 0;
    for seed in (number("SEED", 0)..).take(seeds as usize) {
        println!("SEED={seed}");
        let mut rng = StdRng::seed_from_u64(seed);
        let sentinels = rng.random_range(3..=5);
        let mut world = World::new(seed, sentinels, rng.random_range(1..=3));
        for _ in 0..16 {
            disturb(&mut world, &mut rng);
            run_crashing_voters(&mut world, &mut rng);
        }
        world.network.latency = Duration::ZERO..Duration::from_millis(5);
        for node in 0..world.is_running.len() {
            world.move_to_side(node, 0);
            world.revive(node);
        }
        for watcher in world.watchers.values_mut() {
            watcher.is_disk_full = false;
        }
        // Orders that a partition held up can still arrive, so the agreement has to last.
        let deadline = world.now + 300_000;
        loop {
            world.run_until("all agree", |world| world.agreed_master().is_some());
            let master = world.agreed_master();
            world.run(4000);
            if world.agreed_master() == master {
                break;
            }
            assert!(world.now < deadline, "no agreement lasts");
        }
        elections += world.leaders.len();
        tilts += world.count("+tilt");
    }
    println!("{elections} leaders were elected, and TILT was entered {tilts} times");
    assert!(
        seeds < 25 || elections.min(tilts) as u64 > seeds / 4,
        "the faults are too mild"
    );
}
