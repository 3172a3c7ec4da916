//! Reading a cluster's state from its nodes, and making one of real servers.

use std::process::Command;
use std::sync::Arc;

use tempfile::TempDir;

use super::process::{REDDLE, eventually, free_port, scratch_folder};
use super::{Client, Link, Peer, Process, Value};

/// A key in each third of the slots: in 3300, 7365 and 15495.
pub const KEYS: [&str; 3] = ["b", "c", "a"];

/// A third of the slots, as ADDSLOTSRANGE takes it.
pub fn share_of(master: usize) -> &'static str {
    ["0 5460", "5461 10922", "10923 16383"][master]
}

/// What all nodes should say alike of one node in CLUSTER NODES.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Line {
    pub id: String,
    pub flags: String,
    pub master: Option<String>,
    pub epoch: u64,
    pub slots: Vec<String>,
}

impl Line {
    fn parse(line: &str) -> Self {
        let words: Vec<_> = line.split(' ').map(String::from).collect();
        Self {
            id: words[0].clone(),
            flags: words[2].replace("myself,", "").replace(",nofailover", ""),
            master: Some(words[3].clone()).filter(|master| master != "-"),
            epoch: words[6].parse().expect("an epoch"),
            slots: words[8..].into(),
        }
    }
}

pub fn own_line(node: &mut impl Link) -> Line {
    Line::parse(
        node.ask("CLUSTER NODES")
            .text()
            .lines()
            .find(|line| line.contains("myself"))
            .expect("its own line"),
    )
}

/// Whether all the nodes are up and see the same, which includes one owner for each slot. Masters must differ in
/// epoch, and replicas be linked. So must every pair on the bus: a node can know of another a tick before it dials it,
/// and what it publishes meanwhile does not get there.
pub fn has_settled(count: usize, mut ask: impl FnMut(usize, &str) -> Value) -> bool {
    let mut first = None;
    (0..count).all(|node| {
        let mut has = |request, text| ask(node, request).text().contains(text);
        if !has("CLUSTER INFO", "cluster_state:ok")
            || has("INFO replication", "master_link_status:down")
            || has("CLUSTER NODES", "disconnected")
        {
            return false;
        }
        let mut lines: Vec<_> = ask(node, "CLUSTER NODES")
            .text()
            .lines()
            .map(Line::parse)
            .collect();
        // Redis may show a replica with an epoch that it once had.
        lines
            .iter_mut()
            .filter(|line| line.master.is_some())
            .for_each(|line| line.epoch = u64::MAX);
        lines.sort_by_key(|line| (line.epoch, line.id.clone()));
        let is_sound = lines.len() == count
            && lines.iter().all(|line| {
                line.flags
                    == if line.master.is_some() {
                        "slave"
                    } else {
                        "master"
                    }
            })
            && lines
                .windows(2)
                .all(|pair| pair[0].epoch < pair[1].epoch || pair[0].master.is_some());
        is_sound && *first.get_or_insert_with(|| format!("{lines:?}")) == format!("{lines:?}")
    })
}

/// A real server in cluster mode: reddle, or a peer.
pub struct Node {
    pub process: Process,
    pub bus_port: u16,
}

impl Node {
    pub fn start(peer: Option<Peer>, flags: &[&str]) -> Self {
        Self::start_in(scratch_folder(), peer, flags)
    }

    /// It is on new ports each time.
    pub fn start_in(folder: Arc<TempDir>, peer: Option<Peer>, flags: &[&str]) -> Self {
        let mut log = String::new();
        // Another process may take the bus's port first.
        for bus_port in std::iter::repeat_with(free_port).take(5) {
            let own = format!(
                "--cluster-enabled yes --cluster-port {bus_port} --cluster-node-timeout 2000 --repl-diskless-sync-delay 0"
            );
            let flags: Vec<_> = own.split(' ').chain(flags.iter().copied()).collect();
            match Process::try_launch(
                || Command::new(peer.map_or(REDDLE.into(), Peer::binary)),
                &flags,
                folder.clone(),
            ) {
                Ok(process) => return Self { process, bus_port },
                Err(output) => log = output,
            }
        }
        panic!("the node did not start:\n{log}");
    }

    pub fn ask(&self, line: &str) -> Value {
        self.process.connect().ask(line)
    }

    pub fn own_line(&self) -> Line {
        own_line(&mut self.process.connect())
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.process.port)
    }

    pub fn meet(&self, other: &Self) {
        assert_eq!(
            self.ask(&format!(
                "CLUSTER MEET 127.0.0.1 {} {}",
                other.process.port, other.bus_port
            )),
            "OK"
        );
    }
}

/// Shows what each node sees and has logged, if a test fails while this lives.
struct Postmortem<'a>(&'a [Node]);

impl Drop for Postmortem<'_> {
    fn drop(&mut self) {
        for node in self.0.iter().filter(|_| std::thread::panicking()) {
            let log = node.process.log();
            let ending = &log[log.floor_char_boundary(log.len().saturating_sub(2000))..];
            let view = Client::connect(("127.0.0.1", node.process.port));
            let view = view.map(|mut client| client.ask("CLUSTER NODES").text());
            eprintln!("{}\n{}{ending}", node.address(), view.unwrap_or_default());
        }
    }
}

#[track_caller]
pub fn settle(nodes: &[Node]) {
    let _postmortem = Postmortem(nodes);
    let mut clients: Vec<_> = nodes.iter().map(|node| node.process.connect()).collect();
    eventually("the nodes agree", || {
        has_settled(nodes.len(), |node, line| clients[node].ask(line))
    });
}

/// The first three become masters, and the others their replicas in turn.
pub fn form(nodes: &[Node]) {
    for (index, node) in nodes.iter().enumerate() {
        assert_eq!(
            node.ask(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1)),
            "OK"
        );
        if index < 3 {
            assert_eq!(
                node.ask(&format!("CLUSTER ADDSLOTSRANGE {}", share_of(index))),
                "OK"
            );
        }
        nodes[..index].iter().for_each(|earlier| node.meet(earlier));
    }
    for (index, node) in nodes.iter().enumerate().skip(3) {
        let request = format!("CLUSTER REPLICATE {}", nodes[index % 3].own_line().id);
        eventually("the replica knows its master", || {
            !node.ask(&request).is_error()
        });
    }
    settle(nodes);
}

/// A field of a node's latest slot migration, or nothing if it has had none.
pub fn migration_field(node: &mut impl Link, name: &str) -> String {
    let tasks = node.ask("CLUSTER MIGRATION STATUS ALL");
    let fields = tasks.items().first().map_or(&[][..], Value::items);
    match fields.chunks(2).find(|pair| pair[0].text() == name) {
        Some([_, Value::Integer(number)]) => number.to_string(),
        Some([_, text]) => text.text(),
        _ => String::new(),
    }
}

/// How many keys a node holds, including those that DBSIZE hides.
pub fn stored_keys(node: &mut impl Link) -> u64 {
    let report = node.info();
    let count = |line: &String| line.split(['=', ',']).nth(1)?.parse().ok();
    report.get("db0").and_then(count).unwrap_or(0)
}
