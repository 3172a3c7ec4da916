//! Tests of Sentinel's rules, one at a time.

use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use super::world::{World, file_of, restore};
use crate::sentinel::Runner;
use crate::sentinel::link::MAX_REPLY_BYTES;
use crate::sentinel::options::Periods;
use crate::sentinel::scripts::Scripts;

fn fail_over(world: &mut World) -> usize {
    world.crash(0, true);
    world.run_until("there is a new master", |world| {
        world.agreed_master().is_some()
    });
    world.agreed_master().unwrap()
}

#[test]
fn a_replica_is_chosen_by_priority_then_offset_then_run_id() {
    for (replicas, chosen) in [
        ([(9, 5), (1, 0)], 2),
        ([(1, 0), (1, 5)], 2),
        ([(1, 5), (1, 5)], 1),
        ([(0, 5), (9, 0)], 2),
    ] {
        let mut world = World::new(1, 3, 2);
        for (server, traits) in world.servers[1..].iter_mut().zip(replicas) {
            (server.priority, server.offset) = traits;
        }
        assert_eq!(fail_over(&mut world), chosen, "{replicas:?}");
        world.revive(0);
        world.run_until("the old master follows", |world| {
            world.servers[0].master == Some(chosen)
        });
    }
}

#[test]
fn a_minority_never_fails_over_even_with_its_quorum() {
    let mut world = World::new(2, 5, 1);
    for node in 1..=4 {
        world.move_to_side(node, 1);
    }
    world.run(60_000);
    assert!(world.count("-failover-abort-not-elected") > 1);
    assert_eq!(
        (
            world.leaders.len(),
            world.servers[1].master,
            world.servers[2].master
        ),
        (0, Some(0), Some(0))
    );
}

#[test]
fn a_vote_that_cannot_be_saved_is_not_given() {
    let mut world = World::new(3, 3, 2);
    for watcher in world.watchers.values_mut().skip(1) {
        watcher.is_disk_full = true;
    }
    world.crash(0, true);
    world.run(40_000);
    assert!(world.count("+try-failover") > 1 && world.leaders.is_empty());
    for watcher in world.watchers.values_mut() {
        watcher.is_disk_full = false;
    }
    assert_ne!(fail_over(&mut world), 0);
}

#[test]
fn a_vote_outlasts_a_restart() {
    let first = "a".repeat(40);
    let second = "b".repeat(40);
    let mut sentinel = restore(&file_of("monitor m 10.0.0.0 1 1"), [0; 32]).unwrap();
    sentinel.consider_candidate("m", first.as_bytes(), 7);
    assert_eq!(sentinel.vote_in("m"), ("*", 0));
    let mut restarted = restore(&sentinel.directives(), [1; 32]).unwrap();
    for (sentinel, told) in [(&mut sentinel, &first[..]), (&mut restarted, "*")] {
        sentinel.consider_candidate("m", second.as_bytes(), 7);
        sentinel.note_saved();
        assert_eq!(sentinel.vote_in("m"), (told, 7));
    }
}

#[test]
fn two_names_for_one_master_have_one_vote() {
    let mut sentinel = restore(
        &file_of("monitor a 10.0.0.0 1 1\nmonitor b 10.0.0.0 1 1"),
        [0; 32],
    )
    .unwrap();
    sentinel.consider_candidate("b", "1".repeat(40).as_bytes(), 7);
    sentinel.consider_candidate("a", "2".repeat(40).as_bytes(), 7);
    sentinel.note_saved();
    assert_eq!(
        [sentinel.vote_in("a"), sentinel.vote_in("b")],
        [("*", 0), (&"1".repeat(40)[..], 7)]
    );
}

#[test]
fn nothing_is_decided_in_tilt() {
    for (jump, stall) in [(60_000, 0), (-500, 0), (0, 2500)] {
        let mut world = World::new(4, 1, 1);
        let watcher = world.watchers.get_mut(&3).unwrap();
        watcher.clock_error = jump;
        watcher.stalled_until = world.now + stall;
        world.crash(0, true);
        world.run_until("TILT ends", |world| world.count("-tilt") == 1);
        let place = |event| {
            world
                .log
                .iter()
                .position(|line| line.contains(event))
                .unwrap_or(usize::MAX)
        };
        assert!(place("-tilt") < place("+sdown"));
        assert_ne!(fail_over(&mut world), 0);
    }
}

#[test]
fn nonsense_is_logged_and_ignored() {
    let replies = [
        (b"HTTP/1.1 400\r\n".to_vec(), "is not RESP2"),
        (b"*1\r\n".repeat(100), "nested too deep"),
        (b"$99999999999\r\n".to_vec(), "too long"),
        (vec![b'+'; MAX_REPLY_BYTES], "too long"),
        (b"$2\r\nhi\r\n".to_vec(), "INFO makes no sense"),
        (b"+PONG\r\n".repeat(9), "answers nothing"),
    ];
    for (reply, complaint) in replies {
        let mut world = World::new(5, 1, 1);
        world.servers[2].babble = Some(reply);
        world.run_until(complaint, |world| world.count(complaint) > 0);
        assert_eq!(world.agreed_master(), Some(0));
    }
    let mut sentinel = restore(&file_of("monitor m 10.0.0.0 1 1"), [0; 32]).unwrap();
    let good = format!("10.0.0.9,2,{},5,m,10.0.0.1,3,4", "a".repeat(40));
    let before = sentinel.directives();
    for (old, new) in [
        (",2,", ",70000,"),
        (",5,", ",-5,"),
        ("aa,", ","),
        (",3,4", ",3"),
        (".9", " 9"),
        ("10.0.0.9", "name"),
    ] {
        sentinel.take_notes();
        sentinel.hear_hello(good.replacen(old, new, 1).as_bytes());
        assert!(
            sentinel.take_notes()[0].text.starts_with("Ignoring")
                && sentinel.directives() == before,
            "{new}"
        );
    }
    sentinel.hear_hello(good.as_bytes());
    assert_eq!(sentinel.master_address(b"m"), Some(("10.0.0.1".into(), 3)));
}

/// Every program ends at once with this wait status, or for `None`, only when it is killed.
#[derive(Default)]
struct Programs {
    status: Option<i32>,
    started: u32,
    killed: Vec<u32>,
}

impl Runner for Programs {
    fn start(&mut self, _: &[u8], _: &[String]) -> io::Result<u32> {
        self.started += 1;
        Ok(self.started)
    }

    fn poll(&mut self, id: u32) -> Option<ExitStatus> {
        self.status
            .or(self.killed.contains(&id).then_some(9))
            .map(ExitStatus::from_raw)
    }

    fn kill(&mut self, id: u32) {
        self.killed.push(id);
    }
}

#[test]
fn scripts_are_bounded_in_number_time_and_tries() {
    let mut scripts = Scripts::default();
    let mut programs = Programs::default();
    let periods = Periods::default();
    for _ in 0..300 {
        scripts.schedule(b"p", Vec::new());
    }
    scripts.run(&mut programs, 0, &periods);
    assert_eq!((scripts.jobs().len(), programs.started), (256, 16));
    assert_eq!(
        scripts.run(&mut programs, 60_001, &periods)[0],
        ("-script-timeout", "p 1".into())
    );
    assert_eq!(programs.killed.len(), 16);

    for (code, runs, error) in [(0, 1, None), (1, 10, Some("p 0 1")), (2, 1, Some("p 0 2"))] {
        let mut scripts = Scripts::default();
        let mut programs = Programs {
            status: Some(code << 8),
            ..Programs::default()
        };
        scripts.schedule(b"p", Vec::new());
        let events: Vec<_> = (0..30)
            .flat_map(|day| scripts.run(&mut programs, day * 86_400_000, &periods))
            .collect();
        assert_eq!(
            (programs.started, events.first().map(|(_, text)| &text[..])),
            (runs, error)
        );
    }
}
