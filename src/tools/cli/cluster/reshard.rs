//! `reshard`: moves some slots to one master. It asks for what the flags do not say.

use super::apportion::apportion;
use super::check::{Detail, is_sound};
use super::dialogue::{ask, ask_until, confirm, say};
use super::migrate::Move;
use super::{Cluster, Context, Error, Result};
use crate::keyspace::SLOT_COUNT;

pub fn run(mut cluster: Cluster, context: &Context) -> Result {
    if !is_sound(&mut cluster, Detail::EveryNode, context)? {
        return Err(Error::Unhealthy("resharding"));
    }
    let flags = context.flags;
    let count = match &flags.slots {
        Some(text) => slot_count(text)?,
        None => {
            let question = format!("How many slots do you want to move (from 1 to {SLOT_COUNT})? ");
            ask_until(&question, slot_count)?
        }
    };
    let target = match &flags.to {
        Some(id) => cluster.find_master(id)?,
        None => ask_until("What is the receiving node ID? ", |id| {
            cluster.find_master(id)
        })?,
    };
    let mut sources = match &flags.from {
        Some(names) => {
            let named = names
                .split(',')
                .map(|name| sources_named(name, target, &cluster));
            named.collect::<Result<Vec<_>>>()?.concat()
        }
        None => ask_for_sources(target, &cluster)?,
    };
    sources.sort();
    sources.dedup();
    let moves = plan(&cluster, &sources, target, count)?;

    say(format_args!(
        "\nReady to move {} slots.\n  Source nodes:",
        moves.len()
    ))?;
    for &source in &sources {
        cluster.show(source, "    ")?;
    }
    say("  Destination node:")?;
    cluster.show(target, "    ")?;
    say("  Resharding plan:")?;
    for &Move { slot, source, .. } in &moves {
        say(format_args!(
            "    Moving slot {slot} from {}",
            cluster.nodes[source].own.id
        ))?;
    }
    confirm(
        "Do you want to proceed with the proposed reshard plan (yes/no)? ",
        flags,
    )?;
    moves
        .into_iter()
        .try_for_each(|planned| planned.run_aloud(&mut cluster, context))
}

fn slot_count(text: &str) -> Result<usize> {
    let count = text
        .parse()
        .ok()
        .filter(|count| (1..=SLOT_COUNT).contains(count));
    count.ok_or_else(|| Error::SlotCount(text.escape_debug().to_string()))
}

/// The master with this ID, or every master but the target for `all`.
fn sources_named(name: &str, target: usize, cluster: &Cluster) -> Result<Vec<usize>> {
    if name == "all" {
        let mut masters = cluster.masters();
        masters.retain(|&master| master != target);
        return Ok(masters);
    }
    match cluster.find_master(name)? {
        source if source == target => Err(Error::TargetIsSource),
        source => Ok(vec![source]),
    }
}

fn ask_for_sources(target: usize, cluster: &Cluster) -> Result<Vec<usize>> {
    say("Please enter all the source node IDs.\n  \
        Type 'all' to use all the nodes as source nodes for the hash slots.\n  \
        Type 'done' once you entered all the source nodes IDs.")?;
    let mut sources = Vec::new();
    loop {
        let name = ask(&format!("Source node #{}: ", sources.len() + 1))?;
        if name == "done" {
            return Ok(sources);
        }
        sources.extend(sources_named(&name, target, cluster)?);
        if name == "all" {
            return Ok(sources);
        }
    }
}

/// Takes `count` slots from the sources, or all that they have, in proportion to what each has.
fn plan(cluster: &Cluster, sources: &[usize], target: usize, count: usize) -> Result<Vec<Move>> {
    let owned: Vec<_> = sources
        .iter()
        .map(|&source| cluster.nodes[source].own.slot_count())
        .collect();
    let available: usize = owned.iter().sum();
    if available == 0 {
        return Err(Error::NoSources);
    }
    let weights: Vec<_> = owned.iter().map(|&slots| slots as f64).collect();
    let mut moves = Vec::new();
    for (&source, share) in sources
        .iter()
        .zip(apportion(count.min(available), &weights))
    {
        let slots = cluster.nodes[source].own.slots.iter().take(share);
        moves.extend(slots.map(|slot| Move {
            slot,
            source,
            target,
        }));
    }
    Ok(moves)
}
