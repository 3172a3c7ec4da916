//! All the nodes of a cluster that can be reached.

use std::collections::BTreeMap;
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::dialogue::say;
use super::listing::{Listing, bracketed};
use super::node::Node;
use super::{Context, Endpoint, Error, Result};
use crate::keyspace::{SLOT_COUNT, SlotSet};
use crate::tools::cli::client::print;

pub const BETWEEN_POLLS: Duration = Duration::from_millis(100);
const POLLS_PER_DOT: u32 = 10;

/// A node is referred to by its index in `nodes`. The first is the one that the user named.
pub struct Cluster {
    pub nodes: Vec<Node>,
    /// The first node's lines about the nodes that did not answer.
    pub unreachable: Vec<Listing>,
}

pub fn all_slots() -> impl Iterator<Item = u16> {
    0..SLOT_COUNT as u16
}

impl Cluster {
    /// Connects to the node at `entry`, and to every node that it knows.
    pub fn load(entry: &Endpoint, context: &Context) -> Result<Self> {
        let first = Node::connect(entry, &context.access)?;
        let mut peers = first.peers.clone();
        peers.retain(|peer| !peer.has_flag("handshake"));
        peers.sort_by_key(|peer| (peer.endpoint.host.clone(), peer.endpoint.port));
        let mut cluster = Self {
            nodes: vec![first],
            unreachable: Vec::new(),
        };
        for peer in peers {
            let reason = if peer.has_flag("noaddr") {
                "It has no address".into()
            } else {
                match Node::connect(&peer.endpoint, &context.access) {
                    Ok(node) if node.own.id == peer.id => {
                        cluster.nodes.push(node);
                        continue;
                    }
                    Ok(_) => format!("Another node answers at {}", peer.endpoint),
                    Err(error) => error.to_string(),
                }
            };
            say(format_args!(
                "[WARNING] Node {} is left out. {reason}",
                peer.id
            ))?;
            cluster.unreachable.push(peer);
        }
        Ok(cluster)
    }

    pub fn refresh(&mut self) -> Result {
        self.nodes.iter_mut().try_for_each(Node::refresh)
    }

    pub fn masters(&self) -> Vec<usize> {
        let indexes = 0..self.nodes.len();
        indexes
            .filter(|&index| self.nodes[index].own.is_master())
            .collect()
    }

    pub fn find(&self, id: &str) -> Option<usize> {
        self.nodes
            .iter()
            .position(|node| node.own.id.eq_ignore_ascii_case(id))
    }

    pub fn find_master(&self, id: &str) -> Result<usize> {
        let found = self
            .find(id)
            .filter(|&index| self.nodes[index].own.is_master());
        found.ok_or_else(|| Error::NoSuchMaster(id.escape_debug().to_string()))
    }

    pub fn replicas_of(&self, id: &str) -> Vec<usize> {
        let indexes = 0..self.nodes.len();
        indexes
            .filter(|&index| self.nodes[index].own.master.as_deref() == Some(id))
            .collect()
    }

    /// The masters that claim `slot`. In a sound cluster there is one.
    pub fn owners_of(&self, slot: u16) -> Vec<usize> {
        let mut masters = self.masters();
        masters.retain(|&index| self.nodes[index].own.slots.contains(slot));
        masters
    }

    /// The slots that no reachable node claims.
    pub fn uncovered_slots(&self) -> SlotSet {
        let mut uncovered: SlotSet = all_slots().collect();
        for node in &self.nodes {
            uncovered = &uncovered - &node.own.slots;
        }
        uncovered
    }

    /// The slots that some node is migrating or importing.
    pub fn open_slots(&self) -> SlotSet {
        self.nodes
            .iter()
            .flat_map(|node| node.own.open_slots())
            .collect()
    }

    /// Whether every node has the same idea of who owns which slot.
    pub fn agrees(&self) -> bool {
        fn ownership(node: &Node) -> BTreeMap<&str, &SlotSet> {
            let listings = node.peers.iter().chain([&node.own]);
            let owners = listings.filter(|listing| !listing.slots.is_empty());
            owners.map(|owner| (&*owner.id, &owner.slots)).collect()
        }
        let first = ownership(&self.nodes[0]);
        self.nodes.iter().all(|node| ownership(node) == first)
    }

    /// Whether every node has finished its handshake with every other.
    pub fn is_fully_connected(&self) -> bool {
        let knows = |node: &Node, other: &Node| {
            node.own.id == other.own.id || node.peer(&other.own.id).is_some()
        };
        self.nodes
            .iter()
            .all(|node| self.nodes.iter().all(|other| knows(node, other)))
    }

    /// Polls the nodes until `is_done`, and prints a line with a dot for each second.
    pub fn wait_until(&mut self, context: &Context, is_done: impl Fn(&Self) -> bool) -> Result {
        let millis = context.flags.timeout_millis;
        let deadline = Instant::now() + Duration::from_millis(millis.into());
        let mut polls = 0;
        self.refresh()?;
        while !is_done(self) && Instant::now() < deadline {
            polls += 1;
            if polls % POLLS_PER_DOT == 0 {
                print(".")?;
            }
            sleep(BETWEEN_POLLS);
            self.refresh()?;
        }
        say("")?;
        if is_done(self) {
            Ok(())
        } else {
            Err(Error::NoAgreement(millis))
        }
    }

    /// Prints a node's role, its slots and its replicas.
    pub fn show(&self, index: usize, indent: &str) -> Result {
        let Node { own, endpoint, .. } = &self.nodes[index];
        let (letter, role) = if own.is_master() {
            ('M', "master")
        } else {
            ('S', "slave")
        };
        say(format_args!("{indent}{letter}: {} {endpoint}", own.id))?;
        // A replica that is only planned is still flagged as a master, and has no slots to show.
        if own.has_flag(role) {
            let slots = bracketed(&own.slots);
            say(format_args!(
                "{indent}   slots:{slots} ({} slots) {role}",
                own.slot_count()
            ))?;
        }
        match (&own.master, self.replicas_of(&own.id).len()) {
            (Some(master), _) => say(format_args!("{indent}   replicates {master}")),
            (None, 0) => Ok(()),
            (None, replicas) => say(format_args!("{indent}   {replicas} additional replica(s)")),
        }
    }

    pub fn show_all(&self) -> Result {
        (0..self.nodes.len()).try_for_each(|index| self.show(index, ""))
    }
}
