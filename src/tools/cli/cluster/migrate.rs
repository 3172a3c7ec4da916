//! Moving a slot and its keys from one master to another, while clients go on using them.

use std::thread::sleep;
use std::time::{Duration, Instant};

use super::dialogue::say;
use super::topology::BETWEEN_POLLS;
use super::{Cluster, Context, Endpoint, Error, Result};
use crate::resp::Value;
use crate::tools::cli::client::print;

/// `source` and `target` are indexes of the cluster's nodes.
#[derive(Clone, Copy)]
pub struct Move {
    pub slot: u16,
    pub source: usize,
    pub target: usize,
}

impl Move {
    /// Like [`run`](Self::run), and prints a line with a dot for each key.
    pub fn run_aloud(self, cluster: &mut Cluster, context: &Context) -> Result {
        let source = &cluster.nodes[self.source].endpoint;
        let target = &cluster.nodes[self.target].endpoint;
        print(format!(
            "Moving slot {} from {source} to {target}: ",
            self.slot
        ))?;
        let keys = self.run(cluster, context)?;
        say(".".repeat(keys))
    }

    /// Moves the slot, and returns how many keys went with it.
    ///
    /// The target hears of each step first. Otherwise the source would redirect clients to a node
    /// that sends them back, and a crash between the last steps could leave the slot with no owner.
    pub fn run(self, cluster: &mut Cluster, context: &Context) -> Result<usize> {
        let Self {
            slot,
            source,
            target,
        } = self;
        let source_id = cluster.nodes[source].own.id.clone();
        let target_id = cluster.nodes[target].own.id.clone();
        cluster.nodes[target].set_slot(slot, &["IMPORTING", &source_id])?;
        cluster.nodes[source].set_slot(slot, &["MIGRATING", &target_id])?;
        let keys = self.move_keys(cluster, context)?;
        cluster.nodes[target].set_slot(slot, &["NODE", &target_id])?;
        cluster.nodes[target].own.slots.set(slot, true);
        announce_owner(cluster, slot, target)?;
        Ok(keys)
    }

    /// Moves all of the slot's keys, and returns how many there were. The slot must be open on the
    /// source, and owned or being imported by the target.
    pub fn move_keys(self, cluster: &mut Cluster, context: &Context) -> Result<usize> {
        let target = &cluster.nodes[self.target];
        // The address at which we reach the target, such as localhost, may mean nothing to the source.
        let listed = cluster.nodes[self.source].peer(&target.own.id);
        let to = listed
            .map_or(&target.endpoint, |peer| &peer.endpoint)
            .clone();
        let source = &mut cluster.nodes[self.source];
        let slot = self.slot.to_string();
        let batch = context.flags.pipeline.to_string();
        let patience = Duration::from_millis(context.flags.timeout_millis.into());
        let mut last_moved = Instant::now();
        let mut moved = 0;
        loop {
            let keys = source.require(&["CLUSTER", "GETKEYSINSLOT", &slot, &batch])?;
            if keys.items().is_empty() {
                return Ok(moved);
            }
            let names = keys.items().iter().map(Value::bytes);
            match source.require(&migrate_request(&to, &[], names, context)) {
                Ok(_) => {
                    moved += keys.items().len();
                    last_moved = Instant::now();
                }
                // A node takes a moment to notice that a repair has brought the cluster up again.
                Err(Error::Refused { reply, .. })
                    if reply.contains("CLUSTERDOWN") && last_moved.elapsed() < patience =>
                {
                    sleep(BETWEEN_POLLS);
                }
                Err(Error::Refused { reply, node }) if reply.contains("BUSYKEY") => {
                    return Err(Error::KeyExists {
                        slot: self.slot,
                        from: node,
                        to,
                    });
                }
                Err(other) => return Err(other),
            }
        }
    }
}

/// Tells the other masters that `owner` has the slot, which is quicker than waiting for gossip.
pub fn announce_owner(cluster: &mut Cluster, slot: u16, owner: usize) -> Result {
    let id = cluster.nodes[owner].own.id.clone();
    for master in cluster
        .masters()
        .into_iter()
        .filter(|&master| master != owner)
    {
        let node = &mut cluster.nodes[master];
        match node.set_slot(slot, &["NODE", &id]) {
            // A master that has lost its last slot may have become a replica since we looked.
            Err(Error::Refused { reply, .. }) if reply.contains("SETSLOT only with") => {}
            other => other?,
        }
        node.own.slots.set(slot, false);
    }
    Ok(())
}

/// A MIGRATE of `keys` to a node of the cluster, with the user's login and any further `options`.
pub fn migrate_request<'k>(
    to: &Endpoint,
    options: &[&str],
    keys: impl IntoIterator<Item = &'k [u8]>,
    context: &Context,
) -> Vec<Vec<u8>> {
    let port = to.port.to_string();
    let timeout = context.flags.timeout_millis.to_string();
    let mut start = vec!["MIGRATE", &to.host, &port, "", "0", &timeout];
    start.extend(options);
    if context.flags.replaces {
        start.push("REPLACE");
    }
    let mut words: Vec<Vec<u8>> = start.into_iter().map(Vec::from).collect();
    match (context.access.user.clone(), context.access.password.clone()) {
        (Some(user), Some(password)) => words.extend(["AUTH2".into(), user, password]),
        (None, Some(password)) => words.extend(["AUTH".into(), password]),
        (_, None) => {}
    }
    words.push("KEYS".into());
    words.extend(keys.into_iter().map(Vec::from));
    words
}
