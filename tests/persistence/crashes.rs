//! `kill -9` under load.

use std::io::Write;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use crate::support::process::{REDDLE, eventually, scratch_folder};
use crate::support::{Client, Link, Process, Value};

const WRITERS: usize = 3;
const PIPELINE: i64 = 4;

/// Counts up until the server dies, and returns the last count that was acknowledged.
fn count_until_killed(mut client: Client, writer: usize, mut count: i64) -> i64 {
    let requests = format!("INCR count:{writer}\r\n").repeat(PIPELINE as usize);
    while client.socket.write_all(requests.as_bytes()).is_ok() {
        for _ in 0..PIPELINE {
            let Ok(reply) = client.try_reply() else {
                return count;
            };
            assert_eq!(reply, Value::Integer(count + 1));
            count += 1;
        }
    }
    count
}

#[test]
fn two_hundred_kills_lose_no_acknowledged_write() {
    let flags = [
        "--appendonly",
        "yes",
        "--appendfsync",
        "always",
        "--hz",
        "500",
        "--rdb-key-save-delay",
        "1500",
    ];
    let folder = scratch_folder();
    let mut acknowledged = [0; WRITERS];
    let mut in_rewrite = 0;
    let mut rewritten = 0;
    for round in 0..=200 {
        let server = Process::launch(|| Command::new(REDDLE), &flags, Arc::clone(&folder));
        let mut admin = server.connect();
        let found: [i64; WRITERS] =
            std::array::from_fn(|writer| admin.ask(&format!("INCRBY count:{writer} 0")).integer());
        for (found, acknowledged) in found.into_iter().zip(acknowledged) {
            assert!(
                (acknowledged..=acknowledged + PIPELINE).contains(&found),
                "round {round}: {found} for {acknowledged}"
            );
        }
        acknowledged = std::thread::scope(|scope| {
            let writers: [_; WRITERS] = std::array::from_fn(|writer| {
                let client = server.connect();
                scope.spawn(move || count_until_killed(client, writer, found[writer]))
            });
            if round % 2 == 0 {
                admin.ask("BGREWRITEAOF");
            }
            if round % 20 == 0 {
                eventually("the rewrite ends", || {
                    admin.figure("aof_rewrite_in_progress") == 0
                });
            }
            admin.wait(Duration::from_millis(round % 13));
            if round % 2 == 0 {
                *if admin.figure("aof_rewrite_in_progress") == 1 {
                    &mut in_rewrite
                } else {
                    &mut rewritten
                } += 1;
            }
            server.signal(libc::SIGKILL);
            writers.map(|writer| writer.join().unwrap())
        });
    }
    assert!(in_rewrite > 0 && rewritten > 0 && acknowledged.iter().all(|&count| count > 0));
}
