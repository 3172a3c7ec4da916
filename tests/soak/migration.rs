//! Slots move between three shards under writes, cancels, snapshots and kills. A plain server gets the same
//! writes, and says what the cluster must hold.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use rand::prelude::*;

use super::indexes;
use super::workload::REPEATABLE;
use crate::support::cluster::{Node, form, migration_field, settle, stored_keys};
use crate::support::process::eventually;
use crate::support::workload::{WRITES, fill};
use crate::support::{Client, Link, Process, Value, soak};

const FLAGS: &str = "--enable-debug-command yes --appendonly yes --auto-aof-rewrite-min-size 4mb \
    --tier-dir tier --tier-spill-all yes --cluster-replica-no-failover yes \
    --cluster-allow-replica-migration no --repl-backlog-size 1mb";
const SHARDS: usize = 3;
/// The keys are in this many slots, each that of a hash tag.
const TAGS: usize = 9;

struct Soak {
    nodes: Vec<Node>,
    masters: Vec<Client>,
    mirror: Client,
    templates: Vec<&'static str>,
    rng: StdRng,
    writes: u64,
}

fn flags() -> Vec<&'static str> {
    FLAGS.split_whitespace().collect()
}

/// Puts a hash tag at the end of every key's name.
fn tagged(request: &str, tag: usize) -> String {
    let is_key = |word: &str| {
        let prefix = word.split_once(':').map_or("", |(prefix, _)| prefix);
        !prefix.is_empty() && prefix.bytes().all(|byte| byte.is_ascii_lowercase())
    };
    let words = request.split_whitespace().map(|word| match is_key(word) {
        true => format!("{word}{{{tag}}}"),
        false => word.into(),
    });
    words.collect::<Vec<_>>().join(" ")
}

fn digests(server: &mut Client) -> BTreeMap<String, String> {
    let keys = server.ask("KEYS *");
    let keys = keys.items().iter().map(Value::text);
    let with_digest = |key: String| {
        let digest = server.ask(&format!("DEBUG DIGEST-VALUE {key}"));
        (key, digest.to_string())
    };
    keys.filter(|key| !key.starts_with("brief:"))
        .map(with_digest)
        .collect()
}

impl Soak {
    /// Tries each master until one serves the request, and returns that one with its reply.
    fn ask_owner(&mut self, request: &str) -> (usize, Value) {
        let mut served = None;
        let mut shards = (0..SHARDS).cycle();
        eventually("a master serves the key", || {
            let shard = shards.next().unwrap();
            let reply = self.masters[shard].ask(request);
            let codes = ["-MOVED", "-CLUSTERDOWN", "-TRYAGAIN"];
            let is_sent_on = codes.iter().any(|code| reply.to_string().starts_with(code));
            served = (!is_sent_on).then_some((shard, reply));
            served.is_some()
        });
        served.unwrap()
    }

    fn write(&mut self, tag: usize) {
        let template = self.templates.choose(&mut self.rng).unwrap();
        let request = tagged(&fill(template, &mut self.rng), tag);
        let (_, reply) = self.ask_owner(&request);
        let wanted = self.mirror.ask(&request);
        assert_eq!(
            reply.is_error(),
            wanted.is_error(),
            "{request}: {reply}, {wanted}"
        );
        self.writes += 1;
    }

    fn restart(&mut self, index: usize) {
        let folder = self.nodes.remove(index).process.folder.clone();
        self.nodes
            .insert(index, Node::start_in(folder, None, &flags()));
        if let Some(master) = self.masters.get_mut(index) {
            *master = self.nodes[index].process.connect();
        }
    }

    /// Moves one tag's slot to another shard, perhaps with a fault on the way. Returns whether it has moved.
    fn migrate(&mut self) -> bool {
        let tag = self.rng.random_range(0..TAGS);
        let probe = format!("EXISTS {{{tag}}}");
        let (source, _) = self.ask_owner(&probe);
        let destination = (source + self.rng.random_range(1..SHARDS)) % SHARDS;
        let slot = self.masters[0].ask(&format!("CLUSTER KEYSLOT {{{tag}}}"));
        let import = format!("CLUSTER MIGRATION IMPORT {slot} {slot}");
        eventually("the import starts", || {
            !self.masters[destination].ask(&import).is_error()
        });

        for _ in 0..self.rng.random_range(0..100) {
            self.write(tag);
        }
        let end = *[source, destination].choose(&mut self.rng).unwrap();
        match self.rng.random_range(0..8) {
            0 => _ = self.masters[end].ask("CLUSTER MIGRATION CANCEL ALL"),
            1 => _ = self.masters[end].ask("BGREWRITEAOF"),
            2 => _ = self.masters[end].ask("BGSAVE SCHEDULE"),
            3 => self.restart(end),
            4 => self.restart(end + SHARDS),
            _ => {}
        }
        eventually("the import ends", || {
            self.write(tag);
            let state = migration_field(&mut self.masters[destination], "state");
            ["completed", "canceled", ""].contains(&&*state)
        });
        settle(&self.nodes);
        self.ask_owner(&probe).0 == destination
    }

    fn check(&mut self) {
        let mut held = BTreeMap::new();
        for (shard, master) in self.masters.iter_mut().enumerate() {
            eventually("the keys of other shards' slots are gone", || {
                stored_keys(master) == master.ask("DBSIZE").integer() as u64
            });
            soak::await_same_digest(
                &self.nodes[shard].process,
                &self.nodes[shard + SHARDS].process,
            );
            for (key, digest) in digests(master) {
                assert_eq!(held.insert(key, digest), None, "a key is on two shards");
            }
        }
        let wanted = digests(&mut self.mirror);
        let keys = wanted.keys().chain(held.keys());
        let differing: BTreeSet<_> = keys.filter(|&it| held.get(it) != wanted.get(it)).collect();
        assert!(
            differing.is_empty(),
            "after {} writes, these differ: {differing:?}",
            self.writes
        );
        indexes::assert_agree_with_a_scan(&mut self.masters);
    }
}

#[test]
fn slots_keep_all_their_data_however_they_move() {
    let seconds = soak::seconds();
    let nodes: Vec<_> = (0..2 * SHARDS)
        .map(|_| Node::start(None, &flags()))
        .collect();
    form(&nodes);
    let mirror = Process::reddle(&["--enable-debug-command", "yes"]);
    let mut templates = [WRITES, REPEATABLE].concat();
    let is_unrepeatable = |it: &str| {
        [" PX ", " EX ", "PEXPIRE", " * "]
            .iter()
            .any(|word| it.contains(word))
    };
    templates
        .retain(|it| !is_unrepeatable(it) && !it.starts_with("SELECT") && !it.starts_with("MOVE"));
    templates.push("SET brief:{n} {v} PX {n}");
    let mut soak = Soak {
        masters: nodes[..SHARDS]
            .iter()
            .map(|it| it.process.connect())
            .collect(),
        nodes,
        mirror: mirror.connect(),
        templates,
        rng: StdRng::seed_from_u64(seconds),
        writes: 0,
    };
    let memory_at_start = soak.masters[0].figure("used_memory");
    for request in indexes::CREATE {
        assert_eq!(soak.masters[0].ask(request), "OK");
    }

    let (started, mut moves) = (Instant::now(), Vec::new());
    while started.elapsed() < Duration::from_secs(seconds) || !moves.contains(&true) {
        for nth in 0..30 * TAGS {
            soak.write(nth % TAGS);
        }
        moves.push(soak.migrate());
        if moves.len() % 10 == 0 {
            soak.check();
        }
    }
    soak.check();
    let completed = moves.iter().filter(|&&has_moved| has_moved).count();
    println!(
        "{} writes, {completed} of {} migrations completed",
        soak.writes,
        moves.len()
    );

    for (node, master) in soak.nodes.iter().zip(&mut soak.masters) {
        soak::assert_files_agree(&node.process, &[], |_| {});
        soak::delete_every_key(master);
    }
    for node in &soak.nodes {
        soak::await_memory_back_at(memory_at_start, &node.process);
    }
}
