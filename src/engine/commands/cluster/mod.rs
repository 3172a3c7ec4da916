//! CLUSTER, and ASKING, READONLY and READWRITE, with which a client asks to be served by a node
//! that does not own the hash slot.

mod changes;
mod migration;
mod scan;
mod slot_stats;
mod views;

use super::prelude::*;
use crate::clients::Asking;
use crate::clients::{Role, ShardCall};
use crate::cluster::ALL_SLOTS;
use crate::cluster::Cluster;
use crate::cluster::ME;
use crate::cluster::mode::DISABLED;
use crate::cluster::scatter::fingerprint;
use crate::engine::Engine;
use crate::text::parse_i64;

pub const COMMANDS: &[Command] = &[
    Command::container("cluster", CLUSTER).docs("3.0.0", "", "Describes and manages the cluster."),
    // Clients route the cursor as a key. The handler checks its slot, since `0` has none.
    Command::server("clusterscan", -2, scan::clusterscan, "readonly @keyspace")
        .key("not_key")
        .key_finder(|_| Some(Vec::new()))
        .tips("nondeterministic_output request_policy:special response_policy:special")
        .docs(
            "9.1.0",
            "cursor [MATCH pattern] [COUNT count] [TYPE type] [SLOT slot]",
            "Lists the whole cluster's keys a few at a time.",
        ),
    Command::server("asking", 1, asking, "fast @connection").docs(
        "3.0.0",
        "",
        "Lets the next command or transaction use a slot that is being imported.",
    ),
    Command::server(
        "readonly",
        1,
        |context| accept_replica(context, true),
        "loading stale fast @connection",
    )
    .docs("3.0.0", "", "Lets a replica answer this client's reads."),
    Command::server(
        "readwrite",
        1,
        |context| accept_replica(context, false),
        "loading stale fast @connection",
    )
    .docs("3.0.0", "", "Undoes READONLY."),
];

/// TRIMSLOTS, which COMMAND DOCS puts in the group `server`.
pub const TRIMSLOTS: &[Command] = &[Command::server(
    "trimslots",
    -5,
    migration::trimslots,
    "write @keyspace @dangerous",
)
.docs(
    "8.4.0",
    "RANGES numranges startslot endslot [startslot endslot ...]",
    "Deletes the keys in slots that this node does not serve.",
)];

const CHANGING: &str = "admin stale no_async_loading";
const VARIES: &str = "nondeterministic_output";
const SLOTS: &str = "slot [slot ...]";
const RANGES: &str = "start-slot end-slot [start-slot end-slot ...]";

/// Makes a row whose handler runs only in cluster mode. A standalone server then says that cluster
/// support is disabled before it looks at the arguments.
macro_rules! row {
    ($name:literal, $arity:literal, $handler:expr, $traits:expr) => {
        Command::server(
            $name,
            $arity,
            |context| in_cluster(context, $handler),
            $traits,
        )
    };
}

const CLUSTER: &[Command] = &[
    row!(
        "addslots",
        -3,
        |context| changes::set_slots(context, 1, true),
        CHANGING
    )
    .docs("3.0.0", SLOTS, "Gives this node slots that have no owner."),
    row!(
        "addslotsrange",
        -4,
        |context| changes::set_slots(context, 2, true),
        CHANGING
    )
    .docs(
        "7.0.0",
        RANGES,
        "Gives this node runs of slots that have no owner.",
    ),
    row!("bumpepoch", 2, changes::bumpepoch, CHANGING)
        .tips(VARIES)
        .docs(
            "3.0.0",
            "",
            "Gives this node the highest epoch, without a vote.",
        ),
    row!(
        "count-failure-reports",
        3,
        views::count_failure_reports,
        "admin loading stale"
    )
    .tips(VARIES)
    .docs(
        "3.0.0",
        "node-id",
        "Counts the masters that say that a node is failing.",
    ),
    row!("countkeysinslot", 3, views::countkeysinslot, "stale").docs(
        "3.0.0",
        "slot",
        "Counts this node's keys in a slot.",
    ),
    row!(
        "delslots",
        -3,
        |context| changes::set_slots(context, 1, false),
        CHANGING
    )
    .docs("3.0.0", SLOTS, "Has this node forget who owns slots."),
    row!(
        "delslotsrange",
        -4,
        |context| changes::set_slots(context, 2, false),
        CHANGING
    )
    .docs(
        "7.0.0",
        RANGES,
        "Has this node forget who owns runs of slots.",
    ),
    row!("failover", -2, changes::failover, CHANGING).docs(
        "3.0.0",
        "[FORCE|TAKEOVER]",
        "Has this replica replace its master. FORCE does not wait for the master, nor \
         TAKEOVER for a vote.",
    ),
    row!("flushslots", 2, changes::flushslots, CHANGING).docs(
        "3.0.0",
        "",
        "Gives up all of an empty node's slots.",
    ),
    row!("forget", 3, changes::forget, CHANGING).docs(
        "3.0.0",
        "node-id",
        "Removes a node, and bars it for a minute.",
    ),
    row!("getkeysinslot", 4, views::getkeysinslot, "stale")
        .tips(VARIES)
        .docs(
            "3.0.0",
            "slot count",
            "Lists some of this node's keys in a slot.",
        ),
    row!("help", 2, help, "loading stale").docs("5.0.0", "", "Lists these subcommands."),
    row!("info", 2, views::info, "loading stale")
        .tips(VARIES)
        .docs(
            "3.0.0",
            "",
            "Gives the cluster's state and the bus's counts.",
        ),
    row!("keyslot", 3, views::keyslot, "loading stale").docs("3.0.0", "key", "Gives a key's slot."),
    row!("links", 2, views::links, "loading stale")
        .tips(VARIES)
        .docs("7.0.0", "", "Lists the links to and from other nodes."),
    row!("meet", -4, changes::meet, CHANGING).docs(
        "3.0.0",
        "ip port [cluster-bus-port]",
        "Joins another node's cluster.",
    ),
    row!("migration", -4, migration::migration, CHANGING).docs(
        "8.4.0",
        "<IMPORT start-slot end-slot [start-slot end-slot ...]|CANCEL <ID task-id|ALL>|STATUS <ID task-id|ALL>>",
        "Brings slots and their keys here in one atomic step, or cancels or describes that.",
    ),
    row!("myid", 2, views::myid, "loading stale").docs("3.0.0", "", "Gives this node's id."),
    row!("myshardid", 2, views::myshardid, "loading stale")
        .tips(VARIES)
        .docs("7.2.0", "", "Gives the id of this node's shard."),
    row!("nodes", 2, views::nodes, "loading stale")
        .tips(VARIES)
        .docs("3.0.0", "", "Describes every node, a line each."),
    row!("replicas", 3, views::replicas, "admin loading stale")
        .tips(VARIES)
        .docs("5.0.0", "node-id", "Describes a master's replicas."),
    row!("replicate", -3, changes::replicate, CHANGING).docs(
        "3.0.0",
        "<node-id|NO ONE>",
        "Makes this node a replica of a master, or a replica an empty master.",
    ),
    row!("reset", -2, changes::reset, "admin noscript stale").docs(
        "3.0.0",
        "[HARD|SOFT]",
        "Leaves the cluster. With HARD, the node also gets a new id.",
    ),
    row!("saveconfig", 2, changes::saveconfig, CHANGING).docs(
        "3.0.0",
        "",
        "Writes the cluster's file now.",
    ),
    row!("set-config-epoch", 3, changes::set_config_epoch, CHANGING).docs(
        "3.0.0",
        "config-epoch",
        "Sets a new node's epoch.",
    ),
    row!("setslot", -4, changes::setslot, CHANGING).docs(
        "3.0.0",
        "slot <IMPORTING node-id|MIGRATING node-id|NODE node-id|STABLE> [TIMEOUT milliseconds]",
        "Begins, ends or calls off the move of a slot.",
    ),
    row!("shardcall", -5, shardcall, "admin loading stale from_peer").docs(
        "8.10.0",
        "fingerprint protocol count [glob ...]",
        "Says whom a command for every shard runs for. Only other nodes may send it.",
    ),
    row!("shards", 2, views::shards, "loading stale")
        .tips(VARIES)
        .docs("7.0.0", "", "Lists the shards, with their slots and nodes."),
    row!(
        "slaves",
        3,
        views::replicas,
        "admin loading stale deprecated"
    )
    .tips(VARIES)
    .docs("3.0.0", "node-id", "The same as REPLICAS."),
    row!("slot-stats", -4, slot_stats::slot_stats, "loading stale")
        .tips("nondeterministic_output request_policy:all_shards")
        .docs(
            "8.2.0",
            "<SLOTSRANGE start-slot end-slot|ORDERBY metric [LIMIT limit] [ASC|DESC]>",
            "Gives the keys, time and traffic of this shard's slots.",
        ),
    row!("slots", 2, views::slots, "loading stale deprecated")
        .tips(VARIES)
        .docs("3.0.0", "", "Lists the runs of slots, with their nodes."),
    row!(
        "syncslots",
        -3,
        migration::syncslots,
        "admin stale no_async_loading from_master from_peer"
    )
    .tips(VARIES)
    .docs(
        "8.4.0",
        "<SYNC task-id start-slot end-slot [start-slot end-slot ...]|RDBCHANNEL task-id|SNAPSHOT-EOF|STREAM-EOF|\
         ACK state offset|FAIL error|CONF option value [option value ...]>",
        "Carries out a slot migration. Only other nodes may send it.",
    ),
];

fn shardcall(context: &mut Context) -> Outcome {
    let slots = cluster_of(context.engine)?.slots().of(ME);
    if context.client.role != Role::Peer {
        return Err(Error::Other(
            "CLUSTER SHARDCALL is only allowed for internal clients",
        ));
    }
    let is_agreed = context.args.next_i64()? == fingerprint(slots);
    let call = ShardCall::parse(&mut context.args)?;
    context.client.shard_call = is_agreed.then(|| call.into());
    context.client.reply.ok();
    Ok(())
}

/// The cluster's state, or the refusal of a server that is not in cluster mode.
pub fn cluster_of(engine: &mut Engine) -> Outcome<&mut Cluster> {
    let mode = engine.cluster.as_mut().ok_or(DISABLED)?;
    Ok(&mut mode.state)
}

fn help(context: &mut Context) -> Outcome {
    super::help(
        &context.engine.registry,
        context.args.all(),
        &mut context.client.reply,
    )
}

fn in_cluster(context: &mut Context, handler: fn(&mut Context) -> Outcome) -> Outcome {
    if context.engine.cluster.is_some() {
        handler(context)
    } else {
        Err(DISABLED)
    }
}

fn asking(context: &mut Context) -> Outcome {
    cluster_of(context.engine)?;
    context.client.asking = Asking::Next;
    context.client.reply.ok();
    Ok(())
}

fn accept_replica(context: &mut Context, accepts: bool) -> Outcome {
    // Outside a cluster, only a client that has sent CLIENT CAPA REDIRECT is ever redirected.
    if !context.client.follows_redirects {
        cluster_of(context.engine)?;
    }
    context.client.accepts_replica = accepts;
    context.client.reply.ok();
    Ok(())
}

fn as_slot(number: i64) -> Option<u16> {
    number
        .try_into()
        .ok()
        .filter(|slot| ALL_SLOTS.contains(slot))
}

pub fn parse_slot(word: &[u8]) -> Outcome<u16> {
    parse_i64(word)
        .and_then(as_slot)
        .ok_or(Error::Other("Invalid or out of range slot"))
}

fn misused(args: &Args) -> Error {
    Error::quoting(
        "ERR unknown subcommand or wrong number of arguments for '{}'. Try CLUSTER HELP.",
        &args.all()[1..2],
    )
}
