//! The subcommands that change the cluster.

use std::net::IpAddr;

use super::{cluster_of, misused, parse_slot};
use crate::cluster::mode::DISABLED;
use crate::cluster::{AdminError, BUS_PORT_OFFSET, Cluster, Failover, Flags, ME, SlotChange};
use crate::commands::blocking::timeout_in_millis;
use crate::engine::commands::prelude::*;
use crate::keyspace::{Freeing, SlotSet};
use crate::text::parse_i64;

/// Runs `work` on the cluster's state, and then finishes as [`apply_and_reply`] does.
fn change(
    context: &mut Context,
    work: impl FnOnce(&mut Cluster) -> Result<(), AdminError>,
) -> Outcome {
    work(cluster_of(context.engine)?).map_err(Error::failed)?;
    apply_and_reply(context)
}

/// Brings the server's role, keys and clients into line with the cluster's state, so that the
/// client's next command sees the change, and replies OK.
fn apply_and_reply(context: &mut Context) -> Outcome {
    let Context {
        client,
        engine,
        host,
        ..
    } = context;
    // A transaction must reach the replicas as one unit, so within one this is left to the end of
    // the turn.
    if !engine.in_transaction {
        engine.obey_cluster(*host);
    }
    client.reply.ok();
    Ok(())
}

/// Refuses a slot that an atomic migration is moving or has left keys in.
fn check_at_rest(context: &Context, slot: u16) -> Outcome {
    let cluster = context.engine.cluster.as_ref().ok_or(DISABLED)?;
    let keyspace = &context.engine.store.keyspace;
    (cluster.migrations.check_at_rest(slot, keyspace)).map_err(Error::failed)
}

fn has_keys(context: &mut Context) -> bool {
    context.engine.store.keyspace.db(0).len() > 0
}

/// ADDSLOTS, DELSLOTS and their RANGE forms. `width` is the number of words for each range of
/// slots: 1 for single slots, and 2 for a first and a last. Either all the slots change, or none.
pub fn set_slots(context: &mut Context, width: usize, is_adding: bool) -> Outcome {
    let name = format!(
        "cluster|{}",
        String::from_utf8_lossy(context.args.previous()).to_lowercase()
    );
    let words = context
        .args
        .rest_in_groups(width)
        .map_err(|_| Error::Arity(name))?;
    let numbers = words
        .iter()
        .map(|word| parse_slot(word))
        .collect::<Outcome<Vec<_>>>()?;
    let runs = numbers.chunks(width).map(|run| (run[0], run[width - 1]));
    let hidden = context.engine.store.keyspace.hidden_slots();
    let is_named = |slot: &u16| {
        runs.clone()
            .any(|(first, last)| (first..=last).contains(slot))
    };
    if is_adding && let Some(slot) = hidden.iter().find(is_named) {
        check_at_rest(context, slot)?;
    }
    change(context, |cluster| {
        let mut slots = SlotSet::EMPTY;
        for (first, last) in runs {
            if first > last {
                return Err(AdminError::BackwardRange(first, last));
            }
            for slot in first..=last {
                match cluster.slots().owner(slot) {
                    Some(_) if is_adding => return Err(AdminError::SlotBusy(slot)),
                    None if !is_adding => return Err(AdminError::SlotUnassigned(slot)),
                    _ if slots.contains(slot) => {
                        return Err(AdminError::SlotRepeated(slot));
                    }
                    _ => slots.set(slot, true),
                }
            }
        }
        if is_adding && cluster.me().is(Flags::REPLICA) {
            return Err(AdminError::SlotsForReplica);
        }
        cluster.set_slots(&slots, is_adding);
        Ok(())
    })
}

pub fn flushslots(context: &mut Context) -> Outcome {
    if has_keys(context) {
        return Err(Error::Other(
            "DB must be empty to perform CLUSTER FLUSHSLOTS.",
        ));
    }
    let cluster = cluster_of(context.engine)?;
    let own = cluster.slots().of(ME).clone();
    cluster.set_slots(&own, false);
    apply_and_reply(context)
}

pub fn setslot(context: &mut Context) -> Outcome {
    if cluster_of(context.engine)?.me().is(Flags::REPLICA) {
        return Err(Error::Other("Please use SETSLOT only with masters."));
    }
    let slot = parse_slot(context.args.next_bytes()?)?;
    check_at_rest(context, slot)?;
    let action = context.args.next_keyword();
    let mut words = context.args.rest();
    // In Valkey, TIMEOUT bounds a wait for replicas to learn of the change. Nothing waits here.
    if let [rest @ .., option, millis] = words
        && option.eq_ignore_ascii_case(b"timeout")
    {
        timeout_in_millis(millis, context.engine.store.keyspace.now())?;
        words = rest;
    }
    let action = match (action.as_deref(), words) {
        (Some(b"MIGRATING"), [node]) => SlotChange::Migrating(node),
        (Some(b"IMPORTING"), [node]) => SlotChange::Importing(node),
        (Some(b"NODE"), [node]) => SlotChange::Node(node),
        (Some(b"STABLE"), []) => SlotChange::Stable,
        _ => {
            return Err(Error::Other(
                "Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP",
            ));
        }
    };
    let has_keys = context.engine.store.keyspace.db(0).count_in_slot(slot) > 0;
    change(context, |cluster| {
        cluster.change_slot(slot, action, has_keys)
    })
}

pub fn meet(context: &mut Context) -> Outcome {
    let (ip, port, bus_port) = match *context.args.rest() {
        [ip, port] => (ip, port, None),
        [ip, port, bus_port] => (ip, port, Some(bus_port)),
        _ => return Err(misused(&context.args)),
    };
    let number = |word, template| parse_i64(word).ok_or_else(|| Error::quoting(template, &[word]));
    let base = number(port, "ERR Invalid base port specified: {}")?;
    let bus = match bus_port {
        Some(word) => number(word, "ERR Invalid bus port specified: {}")?,
        None => base.saturating_add(BUS_PORT_OFFSET.into()),
    };
    let address = String::from_utf8_lossy(ip).parse::<IpAddr>();
    let (Ok(address), Ok(base @ 1..), Ok(bus @ 1..)) =
        (address, u16::try_from(base), u16::try_from(bus))
    else {
        return Err(Error::quoting(
            "ERR Invalid node address specified: {}:{}",
            &[ip, port],
        ));
    };
    cluster_of(context.engine)?.meet(address, base, bus);
    apply_and_reply(context)
}

pub fn forget(context: &mut Context) -> Outcome {
    let name = context.args.next_bytes()?;
    change(context, |cluster| cluster.forget(name))
}

pub fn replicate(context: &mut Context) -> Outcome {
    match *context.args.rest() {
        [name] => {
            let has_keys = has_keys(context);
            change(context, |cluster| cluster.replicate(name, has_keys))
        }
        [no, one] if no.eq_ignore_ascii_case(b"no") && one.eq_ignore_ascii_case(b"one") => {
            if cluster_of(context.engine)?.me().is(Flags::REPLICA) {
                cluster_of(context.engine)?.leave_shard();
                drop_masters_data(context);
            }
            apply_and_reply(context)
        }
        _ => Err(Error::Arity("cluster|replicate".into())),
    }
}

/// Ends the replication of a node that has just ceased to be a replica, and deletes its copies.
fn drop_masters_data(context: &mut Context) {
    let Context { engine, host, .. } = context;
    engine.obey_cluster(*host);
    let freeing = Freeing::background_if(engine.config.memory.lazyfree_lazy_user_flush);
    engine.store.keyspace.flush(0, freeing);
    // Otherwise the AOF would bring the keys back.
    engine.store.journal.add_command(0, &[b"FLUSHALL"], true);
}

pub fn failover(context: &mut Context) -> Outcome {
    let kind = match (
        context.args.next_keyword().as_deref(),
        context.args.is_done(),
    ) {
        (None, _) => Failover::Plain,
        (_, false) => return Err(misused(&context.args)),
        (Some(b"FORCE"), _) => Failover::Force,
        (Some(b"TAKEOVER"), _) => Failover::Takeover,
        _ => return Err(Error::Syntax),
    };
    change(context, |cluster| cluster.fail_over(kind))
}

pub fn reset(context: &mut Context) -> Outcome {
    let is_hard = match (
        context.args.next_keyword().as_deref(),
        context.args.is_done(),
    ) {
        (_, false) => return Err(misused(&context.args)),
        (None | Some(b"SOFT"), _) => false,
        (Some(b"HARD"), _) => true,
        _ => return Err(Error::Syntax),
    };
    if context.engine.loading.is_running() {
        return Err(Error::Loading);
    }
    let was_replica = cluster_of(context.engine)?.me().is(Flags::REPLICA);
    if !was_replica && has_keys(context) {
        return Err(Error::Other(
            "CLUSTER RESET can't be called with master nodes containing keys",
        ));
    }
    cluster_of(context.engine)?.reset(is_hard);
    if was_replica {
        drop_masters_data(context);
    }
    apply_and_reply(context)
}

pub fn bumpepoch(context: &mut Context) -> Outcome {
    let cluster = cluster_of(context.engine)?;
    let outcome = if cluster.bump_epoch() {
        "BUMPED"
    } else {
        "STILL"
    };
    context
        .client
        .reply
        .status(&format!("{outcome} {}", cluster.me().epoch));
    Ok(())
}

pub fn set_config_epoch(context: &mut Context) -> Outcome {
    let epoch = context.args.next_i64()?;
    change(context, |cluster| {
        let epoch = u64::try_from(epoch).map_err(|_| AdminError::NegativeEpoch(epoch))?;
        cluster.set_epoch(epoch)
    })
}

pub fn saveconfig(context: &mut Context) -> Outcome {
    let cluster = context.engine.cluster.as_ref().ok_or(DISABLED)?;
    cluster.save().map_err(Error::failed)?;
    apply_and_reply(context)
}
