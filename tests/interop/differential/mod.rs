//! Seeded random commands, well-formed and not, sent to reddle and to the oracle.
//!
//! `COMMANDS` sets how many and `SEED` where they start. A failure names its
//! round's seed, which replays that round first.

mod compare;
mod generate;
mod units;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use reddle::internals::{Flags, Rig, quote};

use self::compare::{agree, is_comparable, is_in_the_future};
use self::generate::Generator;
use crate::support::contents::contents;
use crate::support::{Client, Link, Peer, Process, Value, encode};

const ROUND_COMMANDS: u64 = 2000;

/// Each round draws from these, so that collections cross every threshold. Settings that share a
/// row get values in falling order.
const THRESHOLDS: &[(&[&str], &[i32])] = &[
    (&["hash-max-listpack-entries"], &[0, 4, 12, 512]),
    (&["hash-max-listpack-value"], &[4, 64]),
    // Were the first limit the lower, the oracle's encoding of a union would hang on the order of its members.
    (
        &["set-max-intset-entries", "set-max-listpack-entries"],
        &[0, 4, 12, 128],
    ),
    (&["set-max-listpack-value"], &[4, 64]),
    (&["zset-max-listpack-entries"], &[0, 4, 12, 128]),
    (&["zset-max-listpack-value"], &[4, 64]),
    (&["list-max-listpack-size"], &[1, 4, -1, -2]),
    (&["list-compress-depth"], &[0, 1]),
    (&["stream-node-max-entries"], &[1, 3, 100]),
    (&["stream-node-max-bytes"], &[100, 4096]),
    (&["hll-sparse-max-bytes"], &[40, 3000]),
];

#[test]
#[ignore = "needs the peers"]
fn random_commands_get_the_oracles_replies_and_leave_its_contents() {
    compare_with_oracle(&[], 100_000);
}

#[test]
#[ignore = "needs the peers"]
fn so_they_do_when_every_value_is_cold() {
    compare_with_oracle(&["--tier-dir", "tier", "--tier-spill-all", "yes"], 40_000);
}

fn compare_with_oracle(flags: &[&str], commands: u64) {
    let setting = |name, default: u64| {
        std::env::var(name).map_or(default, |text| text.parse().expect("a number"))
    };
    let first_seed = setting("SEED", 1);
    let rounds = setting("COMMANDS", commands).div_ceil(ROUND_COMMANDS);
    let table = Rig::new(&[]);
    let servers = [Process::reddle(flags), Peer::Redis810.start(&[])];
    let failures: Vec<_> = (first_seed..first_seed + rounds)
        .filter_map(|seed| {
            Some(format!(
                "SEED={seed}: {}",
                round(seed, &table, &servers).err()?
            ))
        })
        .take(30)
        .collect();
    assert!(failures.is_empty(), "\n{}", failures.join("\n"));
}

fn round(seed: u64, table: &Rig, servers: &[Process; 2]) -> Result<(), String> {
    let mut rng = StdRng::seed_from_u64(seed);
    let mut setup = vec![
        "FLUSHALL".to_owned(),
        format!("HELLO {}", rng.random_range(2..=3)),
    ];
    for (names, values) in THRESHOLDS {
        let mut drawn: Vec<_> = names
            .iter()
            .map(|_| values.choose(&mut rng).unwrap())
            .collect();
        drawn.sort();
        setup.extend(
            names
                .iter()
                .zip(drawn.iter().rev())
                .map(|(name, value)| format!("CONFIG SET {name} {value}")),
        );
    }
    let [mut ours, mut oracle] = servers.each_ref().map(Process::connect);
    assert!(
        setup
            .iter()
            .all(|line| !ours.ask(line).is_error() && !oracle.ask(line).is_error())
    );

    let mut generator = Generator::new(table.registry(), rng);
    let requests =
        std::iter::repeat_with(|| generator.request()).filter(|(_, words)| is_comparable(words));
    let mut encoded_otherwise = Vec::new();
    for (row, words) in requests.take(ROUND_COMMANDS as usize) {
        match &words[..] {
            [name, key, index, _]
                if name == "lset" && may_fill_a_block(&mut oracle, key, index) =>
            {
                encoded_otherwise.push(key.clone());
            }
            // Popping most of a set packs the rest. The SREMs that stand in for that on the oracle do not.
            [name, key, _count] if name == "spop" => encoded_otherwise.push(key.clone()),
            [name, key, ..] if name == "xadd" && reads_the_clock(&mut oracle, key, &words) => {
                continue;
            }
            [name, _, ..] if name.starts_with("sort") && refuses_a_weight(&mut oracle, &words) => {
                continue;
            }
            [name, _, key] if name == "object" && encoded_otherwise.contains(key) => continue,
            _ => {}
        }
        let shown = || {
            words
                .iter()
                .map(|word| quote(&word.as_bytes()[..word.len().min(70)]))
                .collect::<Vec<_>>()
                .join(" ")
        };
        let failed = |server: &str, error| format!("{}\n  {server} failed: {error}", shown());
        let may_wait = row.command.flags.contains(Flags::BLOCKING);
        let got = match may_wait {
            true => without_waiting(&mut ours, &words),
            false => {
                ours.send(&encode(&words));
                ours.try_reply().map_err(|error| failed("reddle", error))?
            }
        };
        let wanted = match (words[0].as_str(), &got) {
            ("spop", Value::Bulk(_) | Value::Items(..)) => pop_the_same(&mut oracle, &words, &got),
            ("sort" | "sort_ro", _) if words.len() > 1 => sort_a_copy(&mut oracle, &words),
            _ if may_wait => without_waiting(&mut oracle, &words),
            _ => {
                oracle.send(&encode(&words));
                oracle
                    .try_reply()
                    .map_err(|error| failed("the oracle", error))?
            }
        };
        if !agree(row, &words, got.clone(), wanted.clone()) {
            return Err(format!(
                "{}\n  want {:.600}\n   got {:.600}",
                shown(),
                wanted.to_string(),
                got.to_string()
            ));
        }
    }

    let [ours, oracle] = servers
        .each_ref()
        .map(|server| contents(&mut server.connect()));
    match ours
        .keys()
        .chain(oracle.keys())
        .find(|&key| !compare::same_parts(ours.get(key), oracle.get(key)))
    {
        Some(key) => Err(format!(
            "key {key}\n  want {:?}\n   got {:?}",
            oracle.get(key),
            ours.get(key)
        )),
        None => Ok(()),
    }
}

/// When such an item is replaced, the oracle puts the new one in the next block, and so packs the list sooner.
fn may_fill_a_block(oracle: &mut Client, key: &str, index: &str) -> bool {
    matches!(oracle.call(&["LINDEX", key, index]), Value::Bulk(item) if item.len() > 4096)
}

/// An automatic ID comes from the clock, unless the stream's last ID is in the future.
fn reads_the_clock(oracle: &mut Client, key: &str, xadd: &[String]) -> bool {
    xadd.iter().any(|word| word == "*")
        && match oracle.call(&["XINFO", "STREAM", key]) {
            Value::Items(_, fields) => !is_in_the_future(&fields[7].text()),
            _ => true,
        }
}

/// In a transaction, a blocking command answers at once.
fn without_waiting(server: &mut Client, words: &[String]) -> Value {
    let replies = server.exchange(
        &[encode(&["MULTI"]), encode(words), encode(&["EXEC"])].concat(),
        3,
    );
    if replies[1].is_error() {
        replies[1].clone()
    } else {
        replies[2].items()[0].clone()
    }
}

/// SORT unpacks a sorted set in the oracle for good, so it is given a copy to spoil.
fn sort_a_copy(oracle: &mut Client, words: &[String]) -> Value {
    let mut words = words.to_vec();
    if oracle.call(&["TYPE", &words[1]]) == "zset" {
        oracle.call(&[
            "COPY",
            &std::mem::replace(&mut words[1], "copy".into()),
            "copy",
        ]);
    }
    let reply = oracle.call(&words);
    oracle.ask("DEL copy");
    reply
}

/// The oracle no longer sorts by an empty weight, or by one beyond a double's range, but reddle does.
fn refuses_a_weight(oracle: &mut Client, words: &[String]) -> bool {
    let mut trial = words.to_vec();
    for at in (3..words.len()).filter(|&at| words[at - 1].eq_ignore_ascii_case("STORE")) {
        trial[at] = "copy".into();
    }
    sort_a_copy(oracle, &trial) == "-ERR One or more scores can't be converted into double"
}

/// Removes from the oracle's set what reddle popped, and returns a reply of the size that SPOP had there.
fn pop_the_same(oracle: &mut Client, words: &[String], popped: &Value) -> Value {
    let drawn = oracle.call(&[&["SRANDMEMBER".to_owned()], &words[1..]].concat());
    let members = if let Value::Items(_, members) = popped {
        &members[..]
    } else {
        std::slice::from_ref(popped)
    };
    if members
        .iter()
        .any(|member| oracle.call(&[b"SREM", words[1].as_bytes(), member.bytes()]) != "1")
    {
        return Value::Line('-', "a popped member was not in the set".into());
    }
    drawn
}
