//! `fix`: gives every slot one owner, which holds all of the slot's keys.
//!
//! Uncovered slots come first, because a cluster that lacks a slot is down and refuses MIGRATE. No
//! step deletes a key: a node gives up a slot only after its keys have moved to the owner.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::check::{Detail, info, is_sound, require_sound, shared_slots};
use super::dialogue::{confirm, say};
use super::listing::bracketed;
use super::migrate::{Move, announce_owner};
use super::topology::all_slots;
use super::{Cluster, Context, Error, Result};
use crate::keyspace::SlotSet;
use crate::tools::cli::remote::Pipeline;

pub fn run(mut cluster: Cluster, context: &Context) -> Result {
    info(&mut cluster)?;
    if is_sound(&mut cluster, Detail::EveryNode, context)? {
        return Ok(());
    }
    let silent_owners = cluster
        .unreachable
        .iter()
        .filter(|node| !node.slots.is_empty())
        .count();
    if silent_owners > 0 && !context.flags.fixes_with_unreachable_masters {
        return Err(Error::UnreachableMasters(silent_owners));
    }

    let mut unsettled = cluster.open_slots();
    if !cluster.uncovered_slots().is_empty() {
        unsettled = &unsettled | &cover(&mut cluster, context)?;
    }
    let contested = all_slots().filter(|&slot| cluster.owners_of(slot).len() > 1);
    unsettled = &unsettled | &contested.collect();
    if context.flags.searches_multiple_owners {
        unsettled = &unsettled | &shared_slots(&mut cluster)?.into_keys().collect();
    }
    for slot in unsettled.iter() {
        say(format_args!(">>> Fixing open slot {slot}"))?;
        match interrupted_move(&cluster, slot) {
            Some(interrupted) => interrupted.run_aloud(&mut cluster, context)?,
            None => close(&mut cluster, slot, context)?,
        }
        gather_keys(&mut cluster, slot, context)?;
    }

    say("Waiting for the nodes to agree")?;
    cluster.wait_until(context, Cluster::agrees)?;
    require_sound(&mut cluster, Detail::FindingsOnly, context)
}

/// Gives each uncovered slot to the master with the most of its keys, and a run of empty ones to
/// the master with the fewest slots. Returns those that have keys, which may be on several masters.
fn cover(cluster: &mut Cluster, context: &Context) -> Result<SlotSet> {
    say(">>> Fixing slots coverage...")?;
    let uncovered = cluster.uncovered_slots();
    let masters = cluster.masters();
    let mut fullest = BTreeMap::new();
    for &master in &masters {
        let counts = cluster.nodes[master].keys_in(uncovered.iter())?;
        for (slot, keys) in uncovered.iter().zip(counts) {
            if keys > fullest.get(&slot).map_or(0, |&(most, _)| most) {
                fullest.insert(slot, (keys, master));
            }
        }
    }
    let with_keys: SlotSet = fullest.keys().copied().collect();
    let empty = &uncovered - &with_keys;
    for (slots, have) in [(&empty, "no keys across the cluster"), (&with_keys, "keys")] {
        if !slots.is_empty() {
            say(format_args!(
                "The following uncovered slots have {have}:\n{}",
                bracketed(slots)
            ))?;
        }
    }
    confirm(
        "Fix these slots by covering them? (type 'yes' to accept): ",
        context.flags,
    )?;

    for (slot, (_, master)) in fullest {
        assign(cluster, &[slot], master)?;
    }
    for run in empty.runs() {
        let slot_count = |&master: &usize| cluster.nodes[master].own.slot_count();
        let master = masters
            .iter()
            .copied()
            .min_by_key(slot_count)
            .ok_or(Error::NoMaster)?;
        assign(cluster, &run.collect::<Vec<_>>(), master)?;
    }
    cluster.refresh()?;
    Ok(with_keys)
}

/// Makes `owner` the owner of slots that no reachable master claims.
fn assign(cluster: &mut Cluster, slots: &[u16], owner: usize) -> Result {
    let node = &mut cluster.nodes[owner];
    let mut pipeline = Pipeline::default();
    for &slot in slots {
        say(format_args!(
            ">>> Covering slot {slot} with {}",
            node.endpoint
        ))?;
        pipeline.push(&[
            "CLUSTER",
            "SETSLOT",
            &slot.to_string(),
            "NODE",
            &node.own.id,
        ]);
        node.own.slots.set(slot, true);
    }
    node.require_all(&pipeline)?;
    // The replicas, and a former owner that comes back, accept the claim only with a newer epoch.
    node.require(&["CLUSTER", "BUMPEPOCH"])?;
    for master in cluster
        .masters()
        .into_iter()
        .filter(|&master| master != owner)
    {
        cluster.nodes[master].require_all(&pipeline)?;
    }
    Ok(())
}

/// The move of `slot` that its only owner and one other master are both in the middle of.
fn interrupted_move(cluster: &Cluster, slot: u16) -> Option<Move> {
    let [source] = cluster.owners_of(slot)[..] else {
        return None;
    };
    let owner = &cluster.nodes[source].own;
    let (_, target_id) = owner.migrating.iter().find(|(open, _)| *open == slot)?;
    let target = cluster.find(target_id)?;
    let is_mutual = cluster.nodes[target]
        .own
        .importing
        .contains(&(slot, owner.id.clone()));
    is_mutual.then_some(Move {
        slot,
        source,
        target,
    })
}

/// Ends any migration of `slot`. Of several masters that claim it, the one with the newest epoch
/// keeps it, as the cluster itself would decide, and takes the keys of the others.
fn close(cluster: &mut Cluster, slot: u16, context: &Context) -> Result {
    for master in cluster.masters() {
        cluster.nodes[master].set_slot(slot, &["STABLE"])?;
    }
    let mut owners = cluster.owners_of(slot);
    owners.sort_by_key(|&owner| Reverse(cluster.nodes[owner].own.epoch));
    let (&target, rivals) = owners.split_first().ok_or(Error::NoMaster)?;
    let id = cluster.nodes[target].own.id.clone();
    for &source in rivals {
        cluster.nodes[source].set_slot(slot, &["MIGRATING", &id])?;
        Move {
            slot,
            source,
            target,
        }
        .move_keys(cluster, context)?;
    }
    announce_owner(cluster, slot, target)
}

/// Moves the keys of `slot` that lie on other masters to its owner.
fn gather_keys(cluster: &mut Cluster, slot: u16, context: &Context) -> Result {
    let target = *cluster.owners_of(slot).first().ok_or(Error::NoMaster)?;
    let id = cluster.nodes[target].own.id.clone();
    let endpoint = cluster.nodes[target].endpoint.clone();
    for source in cluster
        .masters()
        .into_iter()
        .filter(|&master| master != target)
    {
        let node = &mut cluster.nodes[source];
        node.refresh()?;
        if !node.own.is_master() {
            continue;
        }
        if node.keys_in([slot])? != [0] {
            say(format_args!(
                ">>> Moving the keys of slot {slot} from {} to {endpoint}",
                node.endpoint
            ))?;
            // A node runs MIGRATE for a slot that is not its own only while it imports that slot.
            node.set_slot(slot, &["IMPORTING", &id])?;
            Move {
                slot,
                source,
                target,
            }
            .move_keys(cluster, context)?;
        }
        cluster.nodes[source].set_slot(slot, &["STABLE"])?;
    }
    Ok(())
}
