//! Settings for Cluster mode.

use std::path::PathBuf;

use crate::config::setting::group;
use crate::config::syntax::*;

group! {
    /// How a node finds its peers, judges their health and presents itself.
    pub struct Cluster in config.cluster {
        /// Whether the server is a node of a cluster.
        cluster_enabled: bool = false, YesNo, immutable, refused("reddle has no Cluster mode yet");
        /// The file in which a node keeps its view of the cluster.
        cluster_config_file: PathBuf = "nodes.conf".into(), FilePath, immutable, pending;
        /// The port for traffic between nodes. 0 means `port` plus 10000.
        cluster_port: u16 = 0, PORT, immutable, pending;
        /// Milliseconds of silence after which a node is suspected to be down.
        cluster_node_timeout: u64 = 15_000, integer(0..=LONG_MAX), pending;
        /// Milliseconds between pings to a node. 0 means half the node timeout.
        cluster_ping_interval: u64 = 0, integer(0..=LONG_MAX), hidden, pending;
        /// The unsent data at which a link to a node is dropped. 0 is no limit.
        cluster_link_sendbuf_limit: usize = 0, size(0..=LONG_MAX), pending;
        /// Whether the whole cluster stops while any slot has no node.
        cluster_require_full_coverage: bool = true, YesNo, pending;
        /// Whether a node serves reads while the cluster is down.
        cluster_allow_reads_when_down: bool = false, YesNo, pending;
        /// Whether a node serves shard channels while the cluster is down.
        cluster_allow_pubsubshard_when_down: bool = true, YesNo, pending;
        /// Whether a spare replica moves to a primary that has none.
        cluster_allow_replica_migration: bool = true, YesNo, pending;
        /// How many replicas a primary keeps before another counts as spare.
        cluster_migration_barrier: usize = 1, integer(0..=INT_MAX), pending;
        /// Whether this replica takes over only when told to.
        cluster_replica_no_failover: bool = false, YesNo, alias("cluster-slave-no-failover"), pending;
        /// How many node timeouts a replica may be behind and still take over. 0 is no limit.
        cluster_replica_validity_factor: u32 = 10, integer(0..=INT_MAX),
            alias("cluster-slave-validity-factor"), pending;
        /// The address that a node reports as its own.
        cluster_announce_ip: Vec<u8> = vec![], Text, pending;
        /// The host name that a node reports as its own.
        cluster_announce_hostname: Vec<u8> = vec![], Checked(Text, hostname), pending;
        /// A name for this node in the logs of others.
        cluster_announce_human_nodename: Vec<u8> = vec![], Text, pending;
        /// The client port that a node reports. 0 means the real one.
        cluster_announce_port: u16 = 0, PORT, pending;
        /// The TLS port that a node reports. 0 means the real one.
        cluster_announce_tls_port: u16 = 0, PORT, pending;
        /// The port for other nodes that a node reports. 0 means the real one.
        cluster_announce_bus_port: u16 = 0, PORT, pending;
        /// How redirections name a node.
        cluster_preferred_endpoint_type: EndpointType = EndpointType::Ip, OneOf, pending;
        /// Whether CPU time and traffic are counted for each slot.
        cluster_slot_stats_enabled: bool = false, YesNo, pending;
        /// The percentage of commands checked for whether a cluster could run them.
        cluster_compatibility_sample_ratio: u32 = 0, integer(0..=100), pending;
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

fn hostname(name: &[u8]) -> Result<(), Invalid> {
    require(name.len() < 256, "Hostnames must be less than 256 characters")?;
    require(
        name.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-.".contains(byte)),
        "Hostnames may only contain alphanumeric characters, hyphens or dots",
    )
}
