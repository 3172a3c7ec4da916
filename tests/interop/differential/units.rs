//! Random commands within scripts and watched transactions, and the keyspace events that they cause.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use reddle::internals::{Flags, Rig};

use super::compare::{agree, is_comparable};
use super::generate::Generator;
use crate::support::{Client, Link, Peer, Process, Value, encode};

/// These need the special care that they get in the test of single commands.
const LEFT_OUT: [&str; 4] = ["spop", "sort", "sort_ro", "xgroup"];
/// docs/compatibility.md lists how their events, or their effect on WATCH, differ.
const DIFFERING: [&str; 6] = [
    "msetex",
    "xsetid",
    "xreadgroup",
    "pfcount",
    "bitfield",
    "xautoclaim",
];

fn ask_within(client: &mut Client, words: &[String], watched: Option<&str>) -> Value {
    let Some(key) = watched else {
        return client.call(
            &[
                &["EVAL", "return redis.pcall(unpack(ARGV))", "0"].map(String::from),
                words,
            ]
            .concat(),
        );
    };
    let block = [encode(&["MULTI"]), encode(words), encode(&["EXEC"])].concat();
    client.call(&["WATCH", key]);
    let mut replies = client.exchange(&block, 3);
    if replies[1].is_error() {
        replies.remove(1)
    } else {
        replies[2].items()[0].clone()
    }
}

/// The events since the last call, and whether a watched key has changed.
fn effects(listener: &mut Client, watcher: &mut Client) -> (Vec<Value>, Value) {
    listener.send(&encode(&["PING"]));
    let events = std::iter::repeat_with(|| listener.reply())
        .take_while(|push| push.items().len() == 4)
        .collect();
    (
        events,
        watcher
            .exchange(&[encode(&["MULTI"]), encode(&["EXEC"])].concat(), 2)
            .remove(1),
    )
}

#[test]
#[ignore = "needs the peers"]
fn scripts_transactions_and_events_are_the_oracles() {
    let flags = ["--notify-keyspace-events", "KA"];
    let table = Rig::new(&[]);
    let servers = [Process::reddle(&flags), Peer::Redis810.start(&flags)];
    let mut sides = servers
        .each_ref()
        .map(|server| [(); 3].map(|()| server.connect()));
    sides
        .iter_mut()
        .for_each(|[_, listener, _]| _ = listener.ask("PSUBSCRIBE *"));
    let mut failures = Vec::new();
    for seed in 0..20 {
        sides
            .iter_mut()
            .for_each(|[client, ..]| _ = client.ask("FLUSHALL"));
        let mut generator = Generator::new(table.registry(), StdRng::seed_from_u64(seed));
        let mut rng = StdRng::seed_from_u64(seed);
        for (row, words) in std::iter::repeat_with(|| generator.request()).take(400) {
            // The oracle stores a key whose deadline has passed, and announces its expiry later.
            let is_dated = words
                .iter()
                .any(|word| ["exat", "pxat"].contains(&&*word.to_lowercase()));
            if is_dated
                || words.len() < 2
                || words[0] == "xadd" && words.contains(&"*".into())
                || !is_comparable(&words)
                || LEFT_OUT.contains(&&*words[0])
            {
                continue;
            }
            let is_in_block = row.command.flags.contains(Flags::BLOCKING) || rng.random();
            let [ours, oracle] = sides.each_mut().map(|[client, listener, watcher]| {
                watcher.call(&["WATCH", &words[1]]);
                (
                    ask_within(client, &words, is_in_block.then_some(&words[1])),
                    effects(listener, watcher),
                )
            });
            if !agree(row, &words, ours.0.clone(), oracle.0.clone())
                || ours.1 != oracle.1 && !DIFFERING.contains(&&*words[0])
            {
                failures.push(format!(
                    "seed {seed}: {:.200}\n  want {oracle:?}\n   got {ours:?}",
                    words.join(" ")
                ));
                break;
            }
        }
    }
    assert!(failures.is_empty(), "\n{}", failures.join("\n"));
}
