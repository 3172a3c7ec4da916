//! Cluster with the stock tools, with Redis's own nodes, and with real clients.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use std::{fs, thread};

use crate::support::cluster::{Node, form, settle};
use crate::support::process::{Companion, eventually, installed_by};
use crate::support::{Client, Link, Peer, Value, encode};

/// Runs one of Redis's tools, which must succeed, and gives what it printed.
#[track_caller]
fn run(tool: &str, arguments: &str) -> String {
    // Installing the peers brings the tools.
    Peer::Redis82.binary();
    let output = Command::new(tool)
        .args(arguments.split_whitespace())
        .stdin(Stdio::null())
        .output()
        .unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{tool} {arguments}:\n{text}");
    text
}

#[track_caller]
fn manage(action: &str, node: &Node, options: &str) -> String {
    run(
        "redis-cli",
        &format!(
            "--cluster {action} {} {options} --cluster-yes",
            node.address()
        ),
    )
}

fn reshard(nodes: &[Node], from: usize, to: usize, slots: usize) {
    let [source, target] = [from, to].map(|node| nodes[node].own_line().id);
    manage(
        "reshard",
        &nodes[from],
        &format!("--cluster-from {source} --cluster-to {target} --cluster-slots {slots}"),
    );
    settle(nodes);
}

fn hand_over_to(nodes: &[Node], replica: usize) {
    assert_eq!(nodes[replica].ask("CLUSTER FAILOVER"), "OK");
    eventually("the replica is a master", || {
        nodes[replica].own_line().master.is_none()
    });
    settle(nodes);
}

fn keys_in(nodes: &[Node]) -> i64 {
    nodes
        .iter()
        .filter(|node| node.own_line().master.is_none())
        .map(|node| node.ask("DBSIZE").integer())
        .sum()
}

#[test]
#[ignore = "needs the peers"]
fn the_stock_tools_manage_a_cluster() {
    let mut nodes = Vec::from([(); 6].map(|()| Node::start(None, &[])));
    let others: Vec<_> = nodes[1..].iter().map(Node::address).collect();
    manage(
        "create",
        &nodes[0],
        &format!("{} --cluster-replicas 1", others.join(" ")),
    );
    settle(&nodes);
    let load = format!(
        "--cluster -p {} -t set,get -n 5000 -r 100000 -c 6 -P 8 --csv",
        nodes[0].process.port
    );
    assert!(run("redis-benchmark", &load).contains("\"GET\""));
    let keys = keys_in(&nodes);
    assert!(keys > 1000);

    // Emptied, it would become a replica, which `rebalance` does not expect in the middle of its work.
    nodes.push(Node::start(
        None,
        &["--cluster-allow-replica-migration", "no"],
    ));
    manage("add-node", &nodes[6], &nodes[0].address());
    settle(&nodes);
    reshard(&nodes, 0, 6, 50);
    assert_eq!(nodes[6].own_line().slots, ["0-49"]);
    manage(
        "rebalance",
        &nodes[0],
        &format!("--cluster-weight {}=0", nodes[6].own_line().id),
    );
    settle(&nodes);
    assert!(nodes[6].own_line().slots.is_empty());
    manage("del-node", &nodes[0], &nodes[6].own_line().id);
    nodes.pop();
    settle(&nodes);
    assert!(manage("check", &nodes[1], "").contains("All 16384 slots covered"));
    assert_eq!(keys_in(&nodes), keys);
}

#[test]
#[ignore = "needs the peers"]
fn fix_mends_a_migration_that_a_crash_of_either_end_cut_short() {
    // `fix` compares the two copies of a key with DEBUG.
    const DURABLE: &[&str] = &[
        "--appendonly yes",
        "--appendfsync always",
        "--enable-debug-command local",
    ];
    for crashing in [0, 1] {
        let mut nodes = Vec::from([(); 3].map(|()| Node::start(None, DURABLE)));
        form(&nodes);
        let [source, target] = [0, 1].map(|node| nodes[node].own_line().id);
        assert_eq!(nodes[0].ask("MSET {b}1 1 {b}2 2 {b}3 3"), "OK");
        assert_eq!(
            nodes[1].ask(&format!("CLUSTER SETSLOT 3300 IMPORTING {source}")),
            "OK"
        );
        assert_eq!(
            nodes[0].ask(&format!("CLUSTER SETSLOT 3300 MIGRATING {target}")),
            "OK"
        );
        let migrate = format!("MIGRATE 127.0.0.1 {}", nodes[1].process.port);
        assert_eq!(nodes[0].ask(&format!("{migrate} {{b}}1 0 10000")), "OK");
        // As if the crash came between a key's arrival and its deletion.
        assert_eq!(
            nodes[0].ask(&format!("{migrate} {{b}}2 0 10000 COPY")),
            "OK"
        );
        let folder = nodes.remove(crashing).process.folder.clone();
        nodes.insert(crashing, Node::start_in(folder, None, DURABLE));
        eventually("the restarted node is back", || {
            nodes.iter().all(|node| {
                let view = node.ask("CLUSTER NODES").text();
                node.ask("CLUSTER INFO").text().contains("state:ok")
                    && view.contains(&nodes[crashing].address())
            })
        });
        manage("fix", &nodes[2], "");
        settle(&nodes);
        let (values, _) = Roamer::new(&nodes)
            .ask(&["MGET", "{b}1", "{b}2", "{b}3"])
            .unwrap();
        assert_eq!(values, r#"["1", "2", "3"]"#);
    }
}

/// A client that follows redirections. It gives up on a request, and not on the cluster.
pub struct Roamer {
    addresses: Vec<String>,
    links: HashMap<String, Client>,
    attempts: usize,
}

impl Roamer {
    pub fn new(nodes: &[Node]) -> Self {
        Self {
            addresses: nodes.iter().map(Node::address).collect(),
            links: HashMap::new(),
            attempts: 0,
        }
    }

    fn ask_at(&mut self, address: &str, words: &[&str]) -> Option<Value> {
        let mut link = self
            .links
            .remove(address)
            .or_else(|| Client::connect(address).ok())?;
        link.socket.write_all(&encode(words)).ok()?;
        let reply = link.try_reply().ok()?;
        self.links.insert(address.into(), link);
        Some(reply)
    }

    /// The reply, and who gave it.
    pub fn ask(&mut self, words: &[&str]) -> Option<(Value, String)> {
        self.attempts += 1;
        let mut address = self.addresses[self.attempts % self.addresses.len()].clone();
        for _ in 0..5 {
            let reply = self.ask_at(&address, words)?;
            let Value::Line('-', error) = &reply else {
                return Some((reply, address));
            };
            let [kind @ ("MOVED" | "ASK"), _, next] = error.split(' ').collect::<Vec<_>>()[..]
            else {
                break;
            };
            address = next.into();
            if kind == "ASK" {
                self.ask_at(&address, &["ASKING"])?;
            }
        }
        None
    }

    fn write_confirmed(&mut self, key: &str) -> bool {
        let Some((_, address)) = self.ask(&["SET", key, key]) else {
            return false;
        };
        self.ask_at(&address, &["WAIT", "1", "100"]) == Some(Value::Integer(1))
    }
}

/// Sets the flag when it goes, so that a failure ends the writer too.
pub struct Stop<'a>(pub &'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

/// The logs of every process that has run in the nodes' folders.
pub fn history(nodes: &[Node]) -> String {
    let files = nodes
        .iter()
        .flat_map(|node| fs::read_dir(node.process.folder.path()).unwrap());
    let logs = files
        .map(|file| file.unwrap().path())
        .filter(|path| path.extension() == Some("log".as_ref()));
    logs.map(|path| {
        format!(
            "{}:\n{}",
            path.display(),
            fs::read_to_string(&path).unwrap()
        )
    })
    .collect()
}

#[test]
#[ignore = "needs the peers"]
fn reddle_and_redis_share_a_cluster_and_keep_every_confirmed_write() {
    // Each master's replica is of the other kind.
    let versions = [Peer::Redis810, Peer::Redis88, Peer::Redis82];
    let kind = |node: usize| (node % 2 == 1).then_some(versions[node / 2]);
    let flags = [
        "--cluster-announce-hostname",
        "node.test",
        "--cluster-allow-replica-migration",
        "no",
    ];
    let mut nodes: Vec<_> = (0..6).map(|node| Node::start(kind(node), &flags)).collect();
    form(&nodes);
    for (speaker, hearer) in [(0, 3), (1, 4)] {
        let mut listener = nodes[hearer].process.connect();
        let channel = ["b", "c"][speaker];
        for (listen, publish) in [("SUBSCRIBE", "PUBLISH"), ("SSUBSCRIBE", "SPUBLISH")] {
            listener.ask(&format!("{listen} {channel}"));
            nodes[speaker].ask(&format!("{publish} {channel} hello"));
            assert_eq!(listener.reply().items()[2].text(), "hello");
        }
        assert_eq!(
            nodes[hearer]
                .ask("CLUSTER NODES")
                .text()
                .matches(",node.test ")
                .count(),
            6
        );
        assert_eq!(
            nodes[hearer].ask("CLUSTER MYSHARDID").text(),
            nodes[speaker].ask("CLUSTER MYSHARDID").text()
        );
    }

    let is_over = AtomicBool::new(false);
    let confirmed = Mutex::new(Vec::new());
    let mut writer = Roamer::new(&nodes);
    let write_more = || {
        let wanted = confirmed.lock().unwrap().len() + 200;
        eventually("more writes are confirmed", || {
            confirmed.lock().unwrap().len() >= wanted
        });
    };
    thread::scope(|scope| {
        let _stop = Stop(&is_over);
        scope.spawn(|| {
            for key in (0..)
                .map(|number| format!("key:{number}"))
                .take_while(|_| !is_over.load(SeqCst))
            {
                match writer.write_confirmed(&key) {
                    true => confirmed.lock().unwrap().push(key),
                    false => thread::sleep(Duration::from_millis(1)),
                }
            }
        });
        for (from, to) in [(0, 1), (1, 2)] {
            write_more();
            reshard(&nodes, from, to, 300);
        }
        // Not in a shard whose master is then killed. A Redis node that won an election moments ago counts those
        // votes again and keeps its old epoch, so the master would come back empty and still own the slots.
        for replica in [5, 2] {
            write_more();
            hand_over_to(&nodes, replica);
        }
        // One master of each kind is killed, and comes back as the other kind, with the same files.
        for master in [0, 1] {
            write_more();
            let folder = nodes.remove(master).process.folder.clone();
            eventually("its replica takes over", || {
                nodes[master + 2].own_line().master.is_none()
            });
            nodes.insert(master, Node::start_in(folder, kind(master + 1), &flags));
            settle(&nodes);
        }
        write_more();
    });
    let mut reader = Roamer::new(&nodes);
    let mut lost = confirmed.into_inner().unwrap();
    lost.retain(|key| {
        reader
            .ask(&["GET", key])
            .is_none_or(|(value, _)| value != &*format!("{key:?}"))
    });
    assert!(
        lost.is_empty(),
        "{} are lost, from {} on:\n{}",
        lost.len(),
        lost[0],
        history(&nodes)
    );
    manage("check", &nodes[0], "");
}

/// `{}` in `interpreter` stands for the folder that the libraries are installed in.
fn counts_through_a_reshard_and_a_failover(interpreter: &str, program: &str) {
    let folder = installed_by("clients");
    let nodes = [(); 6].map(|()| Node::start(None, &[]));
    form(&nodes);
    let mut client = Command::new(interpreter.replace("{}", folder.to_str().unwrap()));
    client.arg(format!(
        "{}/tests/clients/{program}",
        env!("CARGO_MANIFEST_DIR")
    ));
    client
        .env("PORT", nodes[2].process.port.to_string())
        .env("NODE_PATH", folder.join("node_modules"));
    let mut client = Companion(
        client
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap(),
    );
    let output = BufReader::new(client.0.stdout.take().unwrap());
    let rounds = AtomicUsize::new(0);
    thread::scope(|scope| {
        let _input = client.0.stdin.take();
        let counter = scope.spawn(|| output.lines().for_each(|_| _ = rounds.fetch_add(1, SeqCst)));
        let count_more = || {
            let wanted = rounds.load(SeqCst) + 2;
            eventually("the client goes on", || {
                rounds.load(SeqCst) >= wanted || counter.is_finished()
            });
        };
        count_more();
        reshard(&nodes, 0, 1, 400);
        count_more();
        hand_over_to(&nodes, 4);
        count_more();
    });
    assert!(client.0.wait().unwrap().success(), "{program} failed");
    assert!(rounds.into_inner() >= 6);
}

#[test]
#[ignore = "needs PyPI"]
fn redis_py_follows_the_slots() {
    counts_through_a_reshard_and_a_failover("{}/venv/bin/python", "redis_py_cluster.py");
}

#[test]
#[ignore = "needs npm"]
fn ioredis_follows_the_slots() {
    counts_through_a_reshard_and_a_failover("node", "ioredis_cluster.cjs");
}
