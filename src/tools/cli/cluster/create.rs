//! `create`: makes a cluster out of empty nodes.

use super::check::{Detail, require_sound};
use super::dialogue::{confirm, say};
use super::node::Node;
use super::placement::Placement;
use super::{Cluster, Context, Endpoint, Error, Result};
use crate::keyspace::SLOT_COUNT;

/// With fewer masters, those that survive a failure are no majority, and cannot elect a replica.
const MIN_MASTERS: usize = 3;

pub fn run(endpoints: &[Endpoint], context: &Context) -> Result {
    let mut cluster = connect_to_empty_nodes(endpoints, context)?;
    let nodes = endpoints.len();
    let replicas = usize::from(context.flags.replicas);
    let master_count = (nodes / (replicas + 1)).min(SLOT_COUNT);
    if master_count < MIN_MASTERS {
        return Err(Error::TooFewNodes { nodes, replicas });
    }
    say(format_args!(
        ">>> Performing hash slots allocation on {nodes} nodes..."
    ))?;
    plan(&mut cluster, endpoints, master_count)?;
    cluster.show_all()?;
    confirm(
        "Can I set the above configuration? (type 'yes' to accept): ",
        context.flags,
    )?;
    apply_plan(&mut cluster, context)?;
    require_sound(&mut cluster, Detail::EveryNode, context)
}

fn connect_to_empty_nodes(endpoints: &[Endpoint], context: &Context) -> Result<Cluster> {
    let mut cluster = Cluster {
        nodes: Vec::new(),
        unreachable: Vec::new(),
    };
    for endpoint in endpoints {
        let mut node = Node::connect(endpoint, &context.access)?;
        node.require_empty()?;
        if !node.own.slots.is_empty() {
            return Err(Error::NotEmpty(node.endpoint));
        }
        if let Some(earlier) = cluster.find(&node.own.id) {
            return Err(Error::NamedTwice(endpoints[earlier].clone(), node.endpoint));
        }
        cluster.nodes.push(node);
    }
    Ok(cluster)
}

/// Writes the slots and the masters that the nodes are to have into our copies of their own lines.
fn plan(cluster: &mut Cluster, endpoints: &[Endpoint], master_count: usize) -> Result {
    let hosts: Vec<_> = endpoints.iter().map(|endpoint| &*endpoint.host).collect();
    let placement = Placement::new(&hosts, master_count);
    let first_slot = |nth: usize| ((nth * SLOT_COUNT + master_count / 2) / master_count) as u16;
    for (nth, &master) in placement.masters.iter().enumerate() {
        let first = first_slot(nth);
        let last = first_slot(nth + 1) - 1;
        say(format_args!("Master[{nth}] -> Slots {first} - {last}"))?;
        cluster.nodes[master].own.slots = (first..=last).collect();
    }
    for &(replica, master) in &placement.replicas {
        say(format_args!(
            "Adding replica {} to {}",
            endpoints[replica], endpoints[master]
        ))?;
        cluster.nodes[replica].own.master = Some(cluster.nodes[master].own.id.clone());
    }
    match placement.warning(&hosts) {
        Some(warning) => say(format_args!("[WARNING] {warning}")),
        None => Ok(()),
    }
}

fn apply_plan(cluster: &mut Cluster, context: &Context) -> Result {
    let planned_masters: Vec<_> = cluster
        .nodes
        .iter()
        .map(|node| node.own.master.clone())
        .collect();
    for master in cluster.masters() {
        let node = &mut cluster.nodes[master];
        let mut request = vec!["CLUSTER".to_owned(), "ADDSLOTS".to_owned()];
        request.extend(node.own.slots.iter().map(|slot| slot.to_string()));
        node.require(&request)?;
    }
    say(">>> Nodes configuration updated")?;

    say(">>> Assign a different config epoch to each node")?;
    for (epoch, node) in (1u64..).zip(&mut cluster.nodes) {
        // A node that was in a cluster before keeps its epoch and refuses. The nodes then settle
        // any collision among themselves.
        node.ask(&["CLUSTER", "SET-CONFIG-EPOCH", &epoch.to_string()])?;
    }

    say(">>> Sending CLUSTER MEET messages to join the cluster")?;
    let invitation = cluster.nodes[0].invitation();
    for node in &mut cluster.nodes[1..] {
        node.require(&invitation)?;
    }
    say("Waiting for the cluster to join")?;
    cluster.wait_until(context, |cluster| {
        cluster.is_fully_connected() && cluster.agrees()
    })?;

    for (node, master) in cluster.nodes.iter_mut().zip(planned_masters) {
        if let Some(master) = master {
            node.require(&["CLUSTER", "REPLICATE", &master])?;
        }
    }
    cluster.refresh()
}
