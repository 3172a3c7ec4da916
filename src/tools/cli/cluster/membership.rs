//! `add-node` and `del-node`.

use super::check::{Detail, require_sound};
use super::dialogue::say;
use super::node::Node;
use super::{Cluster, Context, Endpoint, Error, Result};

pub fn add(new: &Endpoint, existing: &Endpoint, context: &Context) -> Result {
    say(format_args!(">>> Adding node {new} to cluster {existing}"))?;
    let mut cluster = Cluster::load(existing, context)?;
    require_sound(&mut cluster, Detail::EveryNode, context)?;
    let master = match &context.flags.master_id {
        _ if !context.flags.adds_replica => None,
        Some(id) => Some(cluster.find_master(id)?),
        None => {
            let master = master_with_fewest_replicas(&cluster, None)?;
            say(format_args!(
                "Automatically selected master {}",
                cluster.nodes[master].endpoint
            ))?;
            Some(master)
        }
    };
    let mut node = Node::connect(new, &context.access)?;
    node.require_empty()?;
    // A replica gets the functions from its master.
    if master.is_none() {
        copy_functions(&mut cluster.nodes[0], &mut node)?;
    }

    say(format_args!(
        ">>> Send CLUSTER MEET to node {new} to make it join the cluster."
    ))?;
    node.require(&cluster.nodes[0].invitation())?;
    let added = cluster.nodes.len();
    cluster.nodes.push(node);
    say("Waiting for the cluster to join")?;
    cluster.wait_until(context, |cluster| {
        cluster.is_fully_connected() && cluster.agrees()
    })?;
    if let Some(master) = master {
        say(format_args!(
            ">>> Configure node as replica of {}.",
            cluster.nodes[master].endpoint
        ))?;
        let id = cluster.nodes[master].own.id.clone();
        cluster.nodes[added].require(&["CLUSTER", "REPLICATE", &id])?;
    }
    say("[OK] New node added correctly.")
}

fn copy_functions(member: &mut Node, new: &mut Node) -> Result {
    say(">>> Getting functions from cluster")?;
    let payload = member.ask(&["FUNCTION", "DUMP"])?;
    if payload.is_error() {
        return say("[WARNING] The cluster refused FUNCTION DUMP, so no functions are copied.");
    }
    let endpoint = new.endpoint.clone();
    say(format_args!(
        ">>> Send FUNCTION LIST to {endpoint} to verify there is no functions in it"
    ))?;
    if !new.require(&["FUNCTION", "LIST"])?.items().is_empty() {
        return Err(Error::HasFunctions);
    }
    say(format_args!(">>> Send FUNCTION RESTORE to {endpoint}"))?;
    new.require(&[b"FUNCTION", &b"RESTORE"[..], payload.bytes()])
        .map(drop)
}

fn master_with_fewest_replicas(cluster: &Cluster, except: Option<usize>) -> Result<usize> {
    let candidates = cluster
        .masters()
        .into_iter()
        .filter(|&master| Some(master) != except);
    let replica_count = |&master: &usize| cluster.replicas_of(&cluster.nodes[master].own.id).len();
    candidates.min_by_key(replica_count).ok_or(Error::NoMaster)
}

/// Removes a node that owns no slots. It need not be running.
pub fn remove(entry: &Endpoint, id: &str, context: &Context) -> Result {
    let id = id.to_ascii_lowercase().escape_debug().to_string();
    say(format_args!(">>> Removing node {id} from cluster {entry}"))?;
    let mut cluster = Cluster::load(entry, context)?;
    let removed = cluster.find(&id);
    let (listing, endpoint) = match removed.map(|index| &cluster.nodes[index]) {
        Some(node) => (&node.own, &node.endpoint),
        None => {
            let listing = cluster.unreachable.iter().find(|listing| listing.id == id);
            let listing = listing.ok_or_else(|| Error::NoSuchNode(id.clone()))?;
            (listing, &listing.endpoint)
        }
    };
    if !listing.slots.is_empty() {
        return Err(Error::OwnsSlots(endpoint.clone()));
    }

    // A replica cannot forget its own master.
    for orphan in cluster.replicas_of(&id) {
        let master = &cluster.nodes[master_with_fewest_replicas(&cluster, removed)?];
        let master_id = master.own.id.clone();
        say(format_args!(
            ">>> {} as replica of {}",
            cluster.nodes[orphan].endpoint, master.endpoint
        ))?;
        cluster.nodes[orphan].require(&["CLUSTER", "REPLICATE", &master_id])?;
        cluster.nodes[orphan].refresh()?;
    }
    say(">>> Sending CLUSTER FORGET messages to the cluster...")?;
    for node in cluster.nodes.iter_mut().filter(|node| node.own.id != id) {
        match node.require(&["CLUSTER", "FORGET", &id]) {
            // Nodes pass the news on, so this one may have heard it already.
            Err(Error::Refused { reply, .. }) if reply.starts_with("ERR Unknown node") => {}
            other => _ = other?,
        }
    }
    if let Some(removed) = removed {
        say(">>> Sending CLUSTER RESET SOFT to the deleted node.")?;
        cluster.nodes[removed].require(&["CLUSTER", "RESET", "SOFT"])?;
    }
    Ok(())
}
