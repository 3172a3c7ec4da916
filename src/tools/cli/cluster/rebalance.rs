//! `rebalance`: moves slots until each master has its share of them.

use std::cmp::Reverse;

use super::apportion::apportion;
use super::check::{Detail, is_sound};
use super::dialogue::say;
use super::migrate::Move;
use super::{Cluster, ClusterFlags, Context, Error, Result};
use crate::keyspace::SLOT_COUNT;
use crate::tools::cli::client::print;

/// A master's slots now, and how many it should have.
struct Balance {
    node: usize,
    owned: usize,
    share: usize,
}

impl Balance {
    fn is_off_by_more_than(&self, percent: f64) -> bool {
        100.0 * self.owned.abs_diff(self.share) as f64 > percent * self.owned as f64
    }
}

pub fn run(mut cluster: Cluster, context: &Context) -> Result {
    let flags = context.flags;
    let weight_of_node = weights(&cluster, flags)?;
    if !is_sound(&mut cluster, Detail::FindingsOnly, context)? {
        return Err(Error::Unhealthy("rebalancing"));
    }
    let owned = |node: usize| cluster.nodes[node].own.slot_count();
    let mut masters = cluster.masters();
    masters.retain(|&master| flags.uses_empty_masters || owned(master) > 0);
    // The slots that rounding leaves over then stay where they are.
    masters.sort_by_key(|&master| Reverse(owned(master)));
    let weights: Vec<_> = masters
        .iter()
        .map(|&master| weight_of_node[master])
        .collect();
    let total_weight: f64 = weights.iter().sum();
    if total_weight <= 0.0 {
        return Err(Error::NoWeight);
    }
    let shares = masters.iter().zip(apportion(SLOT_COUNT, &weights));
    let mut balances: Vec<_> = shares
        .map(|(&node, share)| Balance {
            node,
            owned: owned(node),
            share,
        })
        .collect();

    let threshold = flags.threshold;
    if !balances
        .iter()
        .any(|balance| balance.is_off_by_more_than(threshold))
    {
        return say(format_args!(
            "*** No rebalancing needed! All nodes are within the {threshold:.2}% threshold."
        ));
    }
    say(format_args!(
        ">>> Rebalancing across {} nodes. Total weight = {total_weight:.2}",
        masters.len()
    ))?;
    while let Some(giver) = balances.iter().position(|it| it.owned > it.share)
        && let Some(taker) = balances.iter().position(|it| it.owned < it.share)
    {
        let surplus = balances[giver].owned - balances[giver].share;
        let count = surplus.min(balances[taker].share - balances[taker].owned);
        transfer(
            &mut cluster,
            balances[giver].node,
            balances[taker].node,
            count,
            context,
        )?;
        balances[giver].owned -= count;
        balances[taker].owned += count;
    }
    Ok(())
}

/// The weight of each node, from the values of `--cluster-weight`.
fn weights(cluster: &Cluster, flags: &ClusterFlags) -> Result<Vec<f64>> {
    let mut weights = vec![1.0; cluster.nodes.len()];
    for (prefix, text) in flags.weights() {
        let invalid = || Error::Weight(text.escape_debug().to_string());
        // Single precision bounds the weights, so that their sum stays finite.
        let weight = text
            .parse()
            .ok()
            .filter(|weight: &f32| weight.is_finite() && *weight >= 0.0);
        let mut named: Vec<_> = (0..cluster.nodes.len()).collect();
        named.retain(|&node| cluster.nodes[node].own.id.starts_with(prefix));
        let [node] = named[..] else {
            return Err(Error::WeightOwner(prefix.escape_debug().to_string()));
        };
        weights[node] = weight.ok_or_else(invalid)?.into();
        // This is no error, because a master that an earlier run emptied has become a replica.
        if !cluster.nodes[node].own.is_master() {
            let endpoint = &cluster.nodes[node].endpoint;
            say(format_args!(
                "[WARNING] Node {endpoint} is a replica, so its weight is ignored."
            ))?;
        }
    }
    Ok(weights)
}

fn transfer(
    cluster: &mut Cluster,
    source: usize,
    target: usize,
    count: usize,
    context: &Context,
) -> Result {
    let from = &cluster.nodes[source];
    let to = &cluster.nodes[target];
    say(format_args!(
        "Moving {count} slots from {} to {}",
        from.endpoint, to.endpoint
    ))?;
    let slots: Vec<_> = from.own.slots.iter().take(count).collect();
    for slot in slots {
        if !context.flags.simulates {
            Move {
                slot,
                source,
                target,
            }
            .run(cluster, context)?;
        }
        print("#")?;
    }
    say("")
}
