//! Settings for Cluster mode.

use std::path::PathBuf;

use crate::config::setting::group;
use crate::config::syntax::*;

group! {
    /// How a node finds its peers, judges their health and presents itself.
    pub struct Cluster in config.cluster {
        /// Whether the server is a node of a cluster.
        cluster_enabled: bool = false, YesNo, immutable;
        /// The file in which a node keeps its view of the cluster.
        cluster_config_file: PathBuf = "nodes.conf".into(), FilePath, immutable;
        /// The port for traffic between nodes. 0 means `port` plus 10000, or with `port auto` any that is free.
        cluster_port: u16 = 0, PORT, immutable;
        /// Milliseconds of silence after which a node is suspected to be down.
        cluster_node_timeout: u64 = 15_000, integer(0..=LONG_MAX);
        /// Milliseconds between pings to a node. 0 means half the node timeout.
        cluster_ping_interval: u64 = 0, integer(0..=LONG_MAX), hidden;
        /// The unsent data at which a link to a node is dropped. 0 is no limit.
        cluster_link_sendbuf_limit: usize = 0, size(0..=LONG_MAX);
        /// Whether the whole cluster stops while any slot has no node.
        cluster_require_full_coverage: bool = true, YesNo;
        /// Whether a node serves reads while the cluster is down.
        cluster_allow_reads_when_down: bool = false, YesNo;
        /// Whether a node serves shard channels while the cluster is down.
        cluster_allow_pubsubshard_when_down: bool = true, YesNo;
        /// Whether a spare replica moves to a master that has none.
        cluster_allow_replica_migration: bool = true, YesNo;
        /// How many replicas a master keeps before another counts as spare.
        cluster_migration_barrier: usize = 1, integer(0..=INT_MAX);
        /// Whether this replica takes over only when told to.
        cluster_replica_no_failover: bool = false, YesNo, alias("cluster-slave-no-failover");
        /// How many node timeouts a replica may be behind and still take over. 0 is no limit.
        cluster_replica_validity_factor: u32 = 10, integer(0..=INT_MAX),
            alias("cluster-slave-validity-factor");
        /// The address that a node reports as its own.
        cluster_announce_ip: Vec<u8> = vec![], Checked(Text, address);
        /// The host name that a node reports as its own.
        cluster_announce_hostname: Vec<u8> = vec![], Checked(Text, hostname);
        /// A name for this node in the logs of others.
        cluster_announce_human_nodename: Vec<u8> = vec![], Checked(Text, nickname);
        /// The client port that a node reports. 0 means the real one.
        cluster_announce_port: u16 = 0, PORT;
        /// The TLS port that a node reports. 0 means the real one.
        cluster_announce_tls_port: u16 = 0, PORT;
        /// The port for other nodes that a node reports. 0 means the real one.
        cluster_announce_bus_port: u16 = 0, PORT;
        /// How redirections name a node.
        cluster_preferred_endpoint_type: EndpointType = EndpointType::Ip, OneOf;
        /// How many bytes of writes the destination of a slot migration may lack when the source pauses.
        cluster_slot_migration_handoff_max_lag_bytes: usize = 1 << 20, size(0..=LONG_MAX);
        /// Milliseconds for which the source of a slot migration pauses writes at most.
        cluster_slot_migration_write_pause_timeout: i64 = 10_000, integer(0..=LONG_MAX);
        /// Milliseconds that the destination of a slot migration has to catch up with the writes.
        cluster_slot_migration_sync_buffer_drain_timeout: i64 = 60_000, integer(0..=LONG_MAX), hidden;
        /// How many slot migrations that have ended CLUSTER MIGRATION STATUS remembers.
        cluster_slot_migration_max_archived_tasks: usize = 32, integer(1..=INT_MAX), hidden;
        /// What is counted for each slot: CPU time, traffic, or with `yes` both. `mem` has no effect.
        cluster_slot_stats_enabled: SlotMetrics = SlotMetrics::empty(), AnyOf(SlotMetrics::WORDS);
        /// Whether a node refuses to run unless `tls-cluster` authenticates the other nodes.
        cluster_bus_port_protected_mode: bool = false, YesNo;
        /// Seconds for which gossip cannot bring back a node after CLUSTER FORGET.
        cluster_blacklist_ttl: i64 = 60, integer(0..=LONG_MAX).clamped(0..=UINT_MAX), hidden;
        /// Milliseconds after which CLUSTER FAILOVER is given up.
        cluster_manual_failover_timeout: i64 = 5000, integer(1..=INT_MAX), hidden;
        /// The percentage of commands checked for whether a cluster could run them.
        cluster_compatibility_sample_ratio: u32 = 0, integer(0..=100);
    }
}

choices! {
    /// How a node is named to clients.
    pub enum EndpointType {
        Ip = "ip",
        Hostname = "hostname",
        /// By its port alone: the client keeps the host that it already uses.
        Unknown = "unknown-endpoint",
    }
}

bitflags::bitflags! {
    /// The figures that CLUSTER SLOT-STATS gives besides the number of keys.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct SlotMetrics: u8 {
        const CPU = 1;
        const NETWORK = 1 << 1;
        const MEMORY = 1 << 2;
    }
}

impl SlotMetrics {
    const WORDS: &[(&str, Self)] = &[
        ("no", Self::empty()),
        ("yes", Self::all()),
        ("cpu", Self::CPU),
        ("net", Self::NETWORK),
        ("mem", Self::MEMORY),
    ];

    /// Whether each request must be measured.
    #[inline]
    pub fn meters_requests(self) -> bool {
        self.intersects(Self::CPU.union(Self::NETWORK))
    }
}

fn hostname(name: &[u8]) -> Result<(), Invalid> {
    require(
        name.len() < 256,
        "Hostnames must be less than 256 characters",
    )?;
    require(
        name.iter()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-.".contains(byte)),
        "Hostnames may only contain alphanumeric characters, hyphens or dots",
    )
}

/// Whether `text` can be written as one field of `nodes.conf`, and be read back unchanged.
pub fn is_plain_word(text: &[u8]) -> bool {
    text.iter().all(|byte| {
        byte.is_ascii_graphic() && !matches!(byte, b',' | b'=' | b'@' | b'"' | b'\'' | b'\\')
    })
}

fn address(text: &[u8]) -> Result<(), Invalid> {
    require(
        text.len() < 46 && is_plain_word(text),
        "It must be an address, or a host name of 45 characters at most",
    )
}

fn nickname(name: &[u8]) -> Result<(), Invalid> {
    require(
        name.len() < 256,
        "Announced human node name must be less than 256 characters",
    )?;
    require(
        is_plain_word(name),
        "Announced human node name contained an invalid character",
    )
}
