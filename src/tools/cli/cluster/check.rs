//! `info` and `check`.

use std::collections::BTreeMap;

use super::dialogue::say;
use super::topology::all_slots;
use super::{Cluster, Context, Error, Result};
use crate::keyspace::SLOT_COUNT;

#[derive(Clone, Copy, PartialEq)]
pub enum Detail {
    EveryNode,
    FindingsOnly,
}

pub fn info(cluster: &mut Cluster) -> Result {
    let masters = cluster.masters();
    let mut total = 0u64;
    for &master in &masters {
        let keys = cluster.nodes[master].key_count()?;
        total = total.saturating_add(keys);
        let node = &cluster.nodes[master];
        let slots = node.own.slot_count();
        let replicas = cluster.replicas_of(&node.own.id).len();
        say(format_args!(
            "{} ({:.8}...) -> {keys} keys | {slots} slots | {replicas} slaves.",
            node.endpoint, node.own.id
        ))?;
    }
    say(format_args!(
        "[OK] {total} keys in {} masters.",
        masters.len()
    ))?;
    say(format_args!(
        "{:.2} keys per slot on average.",
        total as f64 / SLOT_COUNT as f64
    ))
}

pub fn run(mut cluster: Cluster, context: &Context) -> Result {
    info(&mut cluster)?;
    require_sound(&mut cluster, Detail::EveryNode, context)
}

/// Prints a check of the cluster, and fails if that finds a fault.
pub fn require_sound(cluster: &mut Cluster, detail: Detail, context: &Context) -> Result {
    match is_sound(cluster, detail, context)? {
        true => Ok(()),
        false => Err(Error::Reported),
    }
}

/// Prints a check of the cluster, and returns whether that found no fault.
pub fn is_sound(cluster: &mut Cluster, detail: Detail, context: &Context) -> Result<bool> {
    let entry = &cluster.nodes[0].endpoint;
    say(format_args!(
        ">>> Performing Cluster Check (using node {entry})"
    ))?;
    if detail == Detail::EveryNode {
        cluster.show_all()?;
    }
    let mut is_sound = check_agreement(cluster)?;
    is_sound &= check_open_slots(cluster)?;
    is_sound &= check_coverage(cluster)?;
    if context.flags.searches_multiple_owners {
        is_sound &= check_owners(cluster)?;
    }
    Ok(is_sound)
}

fn check_agreement(cluster: &Cluster) -> Result<bool> {
    let agrees = cluster.agrees();
    say(match agrees {
        true => "[OK] All nodes agree about slots configuration.",
        false => "[ERR] Nodes don't agree about configuration!",
    })?;
    Ok(agrees)
}

fn check_open_slots(cluster: &Cluster) -> Result<bool> {
    say(">>> Check for open slots...")?;
    for node in &cluster.nodes {
        for (state, open) in [
            ("migrating", &node.own.migrating),
            ("importing", &node.own.importing),
        ] {
            if !open.is_empty() {
                let slots = with_commas(open.iter().map(|(slot, _)| *slot));
                say(format_args!(
                    "[WARNING] Node {} has slots in {state} state {slots}.",
                    node.endpoint
                ))?;
            }
        }
    }
    let open = cluster.open_slots();
    if !open.is_empty() {
        say(format_args!(
            "[WARNING] The following slots are open: {}.",
            with_commas(open.iter())
        ))?;
    }
    Ok(open.is_empty())
}

fn with_commas(slots: impl Iterator<Item = u16>) -> String {
    slots
        .map(|slot| slot.to_string())
        .collect::<Vec<_>>()
        .join(",")
}

fn check_coverage(cluster: &Cluster) -> Result<bool> {
    say(">>> Check slots coverage...")?;
    let is_covered = cluster.uncovered_slots().is_empty();
    say(match is_covered {
        true => format!("[OK] All {SLOT_COUNT} slots covered."),
        false => format!("[ERR] Not all {SLOT_COUNT} slots are covered by nodes.\n"),
    })?;
    Ok(is_covered)
}

fn check_owners(cluster: &mut Cluster) -> Result<bool> {
    say(">>> Check for multiple slot owners...")?;
    let shared = shared_slots(cluster)?;
    for (slot, holders) in &shared {
        say(format_args!(
            "[WARNING] Slot {slot} has {} owners:",
            holders.len()
        ))?;
        for &holder in holders {
            say(format_args!("    {}", cluster.nodes[holder].endpoint))?;
        }
    }
    if shared.is_empty() {
        say("[OK] No multiple owners found.")?;
    }
    Ok(shared.is_empty())
}

/// The slots that several masters claim or have keys of, each with those masters.
pub fn shared_slots(cluster: &mut Cluster) -> Result<BTreeMap<u16, Vec<usize>>> {
    let mut holders = BTreeMap::<_, Vec<_>>::new();
    for master in cluster.masters() {
        let node = &mut cluster.nodes[master];
        for (slot, keys) in all_slots().zip(node.keys_in(all_slots())?) {
            if keys > 0 || node.own.slots.contains(slot) {
                holders.entry(slot).or_default().push(master);
            }
        }
    }
    holders.retain(|_, masters| masters.len() > 1);
    Ok(holders)
}
