//! The settings of Valkey's that tune something which reddle does not have.
//!
//! They are checked, kept and reported, so that Valkey's config files and the tools that manage it
//! go on working. Those of its settings that do work are in the groups of their subjects.

use std::net::{Ipv4Addr, Ipv6Addr};

use crate::config::setting::group;
use crate::config::syntax::*;

const ONE_THREAD: &str = "one thread does all the reading and writing";
const NO_COPIES: &str = "a long value is always sent without a copy";
const NO_RDMA: &str = "there is no RDMA";
const NO_MPTCP: &str = "there is no Multipath TCP";
const ONE_ADDRESS: &str = "clients are told the address that other nodes are told";
const REDIS_MIGRATION: &str = "slots migrate by Redis's protocol";

group! {
    /// Values that nothing reads.
    pub struct Valkey in config.valkey {
        /// Whether the server calls itself Redis.
        extended_redis_compatibility: bool = false, YesNo, hidden, no_effect("it always does");
        /// The seed of the hash function, which makes SCAN's cursors alike on several servers.
        hash_seed: Vec<u8> = vec![], Text, immutable, hidden,
            no_effect("each table has a random seed, so a cursor is good only on the server that gave it");
        /// Microseconds that one step of defragmentation takes.
        active_defrag_cycle_us: u32 = 500, integer(0..=100_000), hidden, no_effect("the steps have a fixed length");
        /// Whether a full sync uses a second connection for the snapshot.
        dual_channel_replication_enabled: bool = false, YesNo, hidden, no_effect("a full sync uses one connection");
        /// Whether a snapshot of an unknown, newer version is refused or tried.
        rdb_version_check: VersionCheck = VersionCheck::Relaxed, OneOf, hidden,
            no_effect("it is always tried, and refused at the first thing that is not known");
        /// Whether I/O threads work even when there is little to do.
        io_threads_always_active: bool = false, YesNo, hidden, no_effect(ONE_THREAD);
        /// The I/O threads from which replies refer to values instead of copying them.
        min_io_threads_avoid_copy_reply: u32 = 7, integer(0..=INT_MAX), hidden, no_effect(NO_COPIES);
        /// The length from which a reply refers to a value instead of copying it.
        min_string_size_avoid_copy_reply: u32 = 16_384, integer(0..=INT_MAX), hidden, no_effect(NO_COPIES);
        /// That length when there are I/O threads.
        min_string_size_avoid_copy_reply_threaded: u32 = 65_536, integer(0..=INT_MAX), hidden, no_effect(NO_COPIES);
        /// Whether clients can connect by Multipath TCP.
        mptcp: bool = false, YesNo, immutable, hidden, no_effect(NO_MPTCP);
        /// Whether a replica connects by Multipath TCP.
        repl_mptcp: bool = false, YesNo, immutable, hidden, no_effect(NO_MPTCP);
        /// The port for RDMA clients.
        rdma_port: u16 = 0, PORT, hidden, no_effect(NO_RDMA);
        /// The addresses for RDMA clients.
        rdma_bind: Vec<String> = vec![], super::network::Addresses, hidden, no_effect(NO_RDMA);
        /// The size of an RDMA connection's receive buffer.
        rdma_rx_size: u32 = 1 << 20, integer(64 << 10..=16 << 20), immutable, hidden, no_effect(NO_RDMA);
        /// The completion vector of RDMA connections.
        rdma_completion_vector: i32 = -1, integer(-1..=1024), immutable, hidden, no_effect(NO_RDMA);
        /// How many databases a node of a cluster has.
        cluster_databases: u32 = 1, integer(1..=INT_MAX), immutable, hidden, no_effect("a cluster has one database");
        /// The IPv4 address that clients are told for this node.
        cluster_announce_client_ipv4: Vec<u8> = vec![], Checked(Text, ipv4), hidden, no_effect(ONE_ADDRESS);
        /// The IPv6 address that clients are told for this node.
        cluster_announce_client_ipv6: Vec<u8> = vec![], Checked(Text, ipv6), hidden, no_effect(ONE_ADDRESS);
        /// The port that clients are told for this node.
        cluster_announce_client_port: u16 = 0, PORT, hidden, no_effect(ONE_ADDRESS);
        /// The TLS port that clients are told for this node.
        cluster_announce_client_tls_port: u16 = 0, PORT, hidden, no_effect(ONE_ADDRESS);
        /// Whether a node goes on when it cannot save `nodes.conf`.
        cluster_config_save_behavior: SaveBehavior = SaveBehavior::Sync, OneOf, hidden,
            no_effect("a node that cannot save its votes always stops");
        /// The percentage of the nodes that each ping tells of.
        cluster_message_gossip_perc: u32 = 10, integer(1..=100), hidden, no_effect("a ping tells of a tenth of them");
        /// How many finished migrations CLUSTER GETSLOTMIGRATIONS remembers.
        cluster_slot_migration_log_max_len: u64 = 1000, integer(0..=LONG_MAX), hidden, no_effect(REDIS_MIGRATION);
        /// How far behind the target of a migration may be when the source pauses its writes.
        slot_migration_max_failover_repl_bytes: i64 = 0, size(-1..=LONG_MAX), hidden, no_effect(REDIS_MIGRATION);
        /// A text for crash reports, for tests.
        debug_context: Vec<u8> = vec![], Text, hidden, no_effect("crash reports leave it out");
        /// Whether costly assertions are checked, for tests.
        enable_debug_assert: bool = false, YesNo, immutable, hidden, no_effect("only a debug build has them");
    }
}

choices! {
    /// What a node does when it cannot save its view of the cluster.
    pub enum SaveBehavior {
        Sync = "sync",
        BestEffort = "best-effort",
    }
}

choices! {
    /// What is done with a snapshot of an unknown, newer version.
    pub enum VersionCheck {
        Strict = "strict",
        Relaxed = "relaxed",
    }
}

fn ipv4(text: &[u8]) -> Result<(), Invalid> {
    let is_valid = text.is_empty() || parse_word::<Ipv4Addr>(text).is_some();
    require(is_valid, "Invalid IPv4 address")
}

fn ipv6(text: &[u8]) -> Result<(), Invalid> {
    let is_valid = text.is_empty() || parse_word::<Ipv6Addr>(text).is_some();
    require(is_valid, "Invalid IPv6 address")
}
