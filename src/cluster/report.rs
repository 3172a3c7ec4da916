//! The cluster as text: CLUSTER NODES and CLUSTER INFO.

use std::fmt::Write;
use std::ops::RangeInclusive;

use super::Cluster;
use super::node::{Flags, ME, Node, NodeIndex};
use super::packet::KINDS;
use super::slots::Migration;

pub const FLAG_NAMES: [(Flags, &str); 8] = [
    (Flags::MYSELF, "myself"),
    (Flags::MASTER, "master"),
    (Flags::REPLICA, "slave"),
    (Flags::PFAIL, "fail?"),
    (Flags::FAIL, "fail"),
    (Flags::HANDSHAKE, "handshake"),
    (Flags::NO_ADDRESS, "noaddr"),
    (Flags::NO_FAILOVER, "nofailover"),
];

impl Cluster {
    /// The CLUSTER NODES line of each node that is `wanted`, without its newline. The lines give
    /// TLS ports if the client `is_encrypted`.
    pub fn describe_nodes(
        &self,
        is_encrypted: bool,
        wanted: impl Fn(&Node) -> bool,
    ) -> Vec<String> {
        self.lines(wanted, |node| {
            let ip = node.address.ip.as_str();
            let separator = if node.hostname.is_empty() { "" } else { "," };
            format!(
                "{ip}:{}@{}{separator}{}",
                self.port_of(node, is_encrypted),
                node.address.bus_port,
                node.hostname
            )
        })
    }

    pub(super) fn lines(
        &self,
        wanted: impl Fn(&Node) -> bool,
        address: impl Fn(&Node) -> String,
    ) -> Vec<String> {
        let runs = self.slots.runs_by_owner();
        let nodes = self.nodes.iter().filter(|(_, node)| wanted(node));
        nodes
            .map(|(member, node)| {
                self.line(
                    member,
                    &address(node),
                    runs.get(&member).map_or(&[], Vec::as_slice),
                )
            })
            .collect()
    }

    fn line(&self, member: NodeIndex, address: &str, runs: &[RangeInclusive<u16>]) -> String {
        let node = &self.nodes[member];
        let flags: Vec<_> = FLAG_NAMES
            .iter()
            .filter(|(flag, _)| node.is(*flag))
            .map(|(_, name)| *name)
            .collect();
        let master = node.master.map(|master| &self.nodes[master]);
        let flags = if flags.is_empty() {
            "noflags".into()
        } else {
            flags.join(",")
        };
        let is_connected = member == ME || node.outbound.is_some();
        let link_state = if is_connected {
            "connected"
        } else {
            "disconnected"
        };
        let mut line = format!(
            "{} {address} {flags} {} {} {} {} {link_state}",
            node.id,
            master.map_or("-", |master| master.id.as_str()),
            node.pinged_at.unwrap_or(0),
            node.answered_at,
            master.unwrap_or(node).epoch
        );
        for run in runs {
            _ = if run.len() == 1 {
                write!(line, " {}", run.start())
            } else {
                write!(line, " {}-{}", run.start(), run.end())
            };
        }
        for (slot, kind) in self.slots.migrations.iter().filter(|_| member == ME) {
            _ = match *kind {
                Migration::To(target) => write!(line, " [{slot}->-{}]", self.nodes[target].id),
                Migration::From(source) => write!(line, " [{slot}-<-{}]", self.nodes[source].id),
            };
        }
        line
    }

    pub fn info(&self) -> String {
        let slots_where = |test: &dyn Fn(&Node) -> bool| -> usize {
            self.nodes
                .iter()
                .filter(|(_, node)| test(node))
                .map(|(member, _)| self.slots.count_of(member))
                .sum()
        };
        let mut text = format!(
            "cluster_state:{}\r\n",
            if self.is_up() { "ok" } else { "fail" }
        );
        let mut add = |name: &str, value: u64| _ = write!(text, "{name}:{value}\r\n");
        add("cluster_slots_assigned", slots_where(&|_| true) as u64);
        add(
            "cluster_slots_ok",
            slots_where(&|node| !node.is(Flags::FAILING)) as u64,
        );
        add(
            "cluster_slots_pfail",
            slots_where(&|node| node.is(Flags::PFAIL)) as u64,
        );
        add(
            "cluster_slots_fail",
            slots_where(&|node| node.is(Flags::FAIL)) as u64,
        );
        add("cluster_known_nodes", self.nodes.len() as u64);
        add("cluster_size", self.voters().count() as u64);
        add("cluster_current_epoch", self.current_epoch);
        add("cluster_my_epoch", self.nodes[self.shard_master()].epoch);
        for (direction, counts) in [("sent", self.links.sent), ("received", self.links.received)] {
            for (kind, count) in KINDS
                .into_iter()
                .zip(counts)
                .filter(|&(_, count)| count > 0)
            {
                add(&format!("cluster_stats_messages_{kind}_{direction}"), count);
            }
            add(
                &format!("cluster_stats_messages_{direction}"),
                counts.iter().sum(),
            );
        }
        add(
            "total_cluster_links_buffer_limit_exceeded",
            self.links.overflows,
        );
        text
    }
}
