//! The table that maps INFO's fields to Prometheus metrics, under the names that redis_exporter
//! uses.
//!
//! Only what is listed here is exposed, and a row whose figure INFO lacks shows nothing.

/// Pairs of a label's name and the INFO field that gives its value.
pub type Labels = &'static [(&'static str, &'static str)];

pub struct Metric {
    /// The metric's name, without the prefix `redis_`.
    pub name: &'static str,
    pub kind: &'static str,
    pub field: &'static str,
    /// The kind of INFO line that holds the field, or `None` if the field is a line of its own.
    pub family: Option<Family>,
    pub labels: Labels,
    /// How many of INFO's units make one of the metric's.
    pub divisor: f64,
}

/// Lines such as `db0:keys=1,expires=0`, each of which gives a sample.
#[derive(Clone, Copy)]
pub enum Family {
    Commands,
    Errors,
    Databases,
    Replicas,
    SitePeers,
    SiteMembers,
}

const fn gauge(field: &'static str) -> Metric {
    Metric {
        name: field,
        kind: "gauge",
        field,
        family: None,
        labels: &[],
        divisor: 1.0,
    }
}

const fn counter(field: &'static str) -> Metric {
    Metric {
        kind: "counter",
        ..gauge(field)
    }
}

impl Metric {
    const fn named(self, name: &'static str) -> Self {
        Self { name, ..self }
    }

    const fn of(self, family: Family) -> Self {
        Self {
            family: Some(family),
            ..self
        }
    }

    const fn labelled(self, labels: Labels) -> Self {
        Self { labels, ..self }
    }

    const fn per(self, divisor: f64) -> Self {
        Self { divisor, ..self }
    }
}

/// The labels of `redis_instance_info`, which are named as their fields are.
pub const INSTANCE: [&str; 8] = [
    "maxmemory_policy",
    "os",
    "process_id",
    "redis_mode",
    "redis_version",
    "role",
    "run_id",
    "tcp_port",
];

const MASTER: Labels = &[
    ("master_host", "master_host"),
    ("master_port", "master_port"),
];
const REPLICA: Labels = &[
    ("slave_ip", "ip"),
    ("slave_port", "port"),
    ("slave_state", "state"),
];

pub const TABLE: &[Metric] = &[
    // The server and its clients
    gauge("uptime_in_seconds"),
    gauge("process_id"),
    gauge("io_threads_active"),
    gauge("connected_clients"),
    gauge("blocked_clients"),
    gauge("tracking_clients"),
    gauge("clients_in_timeout_table"),
    gauge("maxclients").named("config_maxclients"),
    gauge("client_recent_max_input_buffer").named("client_recent_max_input_buffer_bytes"),
    gauge("client_recent_max_output_buffer").named("client_recent_max_output_buffer_bytes"),
    // Memory
    gauge("used_memory").named("memory_used_bytes"),
    gauge("used_memory_rss").named("memory_used_rss_bytes"),
    gauge("used_memory_peak").named("memory_used_peak_bytes"),
    gauge("used_memory_lua").named("memory_used_lua_bytes"),
    gauge("used_memory_overhead").named("memory_used_overhead_bytes"),
    gauge("used_memory_startup").named("memory_used_startup_bytes"),
    gauge("used_memory_dataset").named("memory_used_dataset_bytes"),
    gauge("used_memory_scripts").named("memory_used_scripts_bytes"),
    gauge("number_of_cached_scripts"),
    gauge("maxmemory").named("memory_max_bytes"),
    gauge("maxmemory").named("config_maxmemory"),
    gauge("allocator_allocated").named("allocator_allocated_bytes"),
    gauge("allocator_active").named("allocator_active_bytes"),
    gauge("allocator_resident").named("allocator_resident_bytes"),
    gauge("allocator_frag_ratio"),
    gauge("allocator_frag_bytes"),
    gauge("allocator_rss_ratio"),
    gauge("allocator_rss_bytes"),
    gauge("mem_fragmentation_ratio"),
    gauge("mem_fragmentation_bytes"),
    gauge("mem_clients_normal"),
    gauge("mem_clients_slaves"),
    gauge("mem_not_counted_for_evict").named("mem_not_counted_for_eviction_bytes"),
    gauge("lazyfree_pending_objects"),
    gauge("active_defrag_running"),
    gauge("active_defrag_hits").named("defrag_hits"),
    gauge("active_defrag_misses").named("defrag_misses"),
    gauge("active_defrag_key_hits").named("defrag_key_hits"),
    gauge("active_defrag_key_misses").named("defrag_key_misses"),
    // The tier
    gauge("tier_keys"),
    gauge("tier_live_bytes"),
    gauge("tier_file_bytes"),
    gauge("tier_max_bytes"),
    gauge("tier_waiting_clients"),
    gauge("tier_write_amplification"),
    gauge("tier_last_write_status"),
    counter("tier_hits").named("tier_hits_total"),
    counter("tier_misses").named("tier_misses_total"),
    counter("tier_reads").named("tier_reads_total"),
    counter("tier_reads_in_place").named("tier_reads_in_place_total"),
    counter("tier_read_usec")
        .named("tier_read_seconds_total")
        .per(1e6),
    counter("tier_spilled_bytes").named("tier_spilled_bytes_total"),
    counter("tier_compacted_bytes").named("tier_compacted_bytes_total"),
    counter("tier_read_errors").named("tier_read_errors_total"),
    counter("tier_write_errors").named("tier_write_errors_total"),
    // Persistence
    gauge("loading").named("loading_dump_file"),
    gauge("rdb_changes_since_last_save"),
    gauge("rdb_bgsave_in_progress"),
    gauge("rdb_last_save_time").named("rdb_last_save_timestamp_seconds"),
    gauge("rdb_last_bgsave_status"),
    gauge("rdb_last_bgsave_time_sec").named("rdb_last_bgsave_duration_sec"),
    gauge("rdb_current_bgsave_time_sec").named("rdb_current_bgsave_duration_sec"),
    gauge("rdb_last_cow_size").named("rdb_last_cow_size_bytes"),
    gauge("aof_enabled"),
    gauge("aof_rewrite_in_progress"),
    gauge("aof_rewrite_scheduled"),
    gauge("aof_last_rewrite_time_sec").named("aof_last_rewrite_duration_sec"),
    gauge("aof_current_rewrite_time_sec").named("aof_current_rewrite_duration_sec"),
    gauge("aof_last_cow_size").named("aof_last_cow_size_bytes"),
    gauge("aof_last_bgrewrite_status"),
    gauge("aof_last_write_status"),
    gauge("aof_current_size").named("aof_current_size_bytes"),
    gauge("aof_base_size").named("aof_base_size_bytes"),
    gauge("aof_buffer_length"),
    gauge("aof_pending_bio_fsync"),
    gauge("latest_fork_usec")
        .named("latest_fork_seconds")
        .per(1e6),
    // Statistics
    counter("total_connections_received").named("connections_received_total"),
    counter("rejected_connections").named("rejected_connections_total"),
    counter("total_commands_processed").named("commands_processed_total"),
    counter("total_net_input_bytes").named("net_input_bytes_total"),
    counter("total_net_output_bytes").named("net_output_bytes_total"),
    counter("expired_keys").named("expired_keys_total"),
    gauge("expired_time_cap_reached_count").named("expired_time_cap_reached_total"),
    counter("evicted_keys").named("evicted_keys_total"),
    counter("keyspace_hits").named("keyspace_hits_total"),
    counter("keyspace_misses").named("keyspace_misses_total"),
    counter("total_error_replies"),
    counter("unexpected_error_replies"),
    counter("total_reads_processed"),
    counter("total_writes_processed"),
    gauge("pubsub_channels"),
    gauge("pubsub_patterns"),
    gauge("tracking_total_keys"),
    gauge("tracking_total_items"),
    gauge("tracking_total_prefixes"),
    gauge("migrate_cached_sockets").named("migrate_cached_sockets_total"),
    // Replication and Cluster
    gauge("connected_slaves"),
    gauge("master_repl_offset"),
    gauge("second_repl_offset"),
    gauge("slave_priority"),
    gauge("slave_expires_tracked_keys"),
    gauge("repl_backlog_active").named("repl_backlog_is_active"),
    gauge("repl_backlog_size").named("replication_backlog_bytes"),
    gauge("repl_backlog_first_byte_offset"),
    gauge("repl_backlog_histlen").named("repl_backlog_history_bytes"),
    gauge("sync_full").named("replica_resyncs_full"),
    gauge("sync_partial_ok").named("replica_partial_resync_accepted"),
    gauge("sync_partial_err").named("replica_partial_resync_denied"),
    gauge("master_link_status")
        .named("master_link_up")
        .labelled(MASTER),
    gauge("master_last_io_seconds_ago").labelled(MASTER),
    gauge("master_sync_in_progress").labelled(MASTER),
    gauge("slave_repl_offset").labelled(MASTER),
    gauge("cluster_enabled"),
    gauge("cluster_connections"),
    // CPU
    counter("used_cpu_sys").named("cpu_sys_seconds_total"),
    counter("used_cpu_user").named("cpu_user_seconds_total"),
    counter("used_cpu_sys_children").named("cpu_sys_children_seconds_total"),
    counter("used_cpu_user_children").named("cpu_user_children_seconds_total"),
    counter("used_cpu_sys_main_thread").named("cpu_sys_main_thread_seconds_total"),
    counter("used_cpu_user_main_thread").named("cpu_user_main_thread_seconds_total"),
    // One sample for each line of a family
    counter("calls")
        .of(Family::Commands)
        .named("commands_total"),
    counter("usec")
        .of(Family::Commands)
        .named("commands_duration_seconds_total")
        .per(1e6),
    counter("rejected_calls")
        .of(Family::Commands)
        .named("commands_rejected_calls_total"),
    counter("failed_calls")
        .of(Family::Commands)
        .named("commands_failed_calls_total"),
    counter("count").of(Family::Errors).named("errors_total"),
    gauge("keys").of(Family::Databases).named("db_keys"),
    gauge("expires")
        .of(Family::Databases)
        .named("db_keys_expiring"),
    gauge("avg_ttl")
        .of(Family::Databases)
        .named("db_avg_ttl_seconds")
        .per(1e3),
    gauge("offset")
        .of(Family::Replicas)
        .named("connected_slave_offset_bytes")
        .labelled(REPLICA),
    gauge("lag")
        .of(Family::Replicas)
        .named("connected_slave_lag_seconds")
        .labelled(REPLICA),
    // Sites
    gauge("site_unsettled_keys"),
    gauge("site_lasting_keys"),
    gauge("site_writers"),
    gauge("site_backlog_bytes"),
    counter("site_merges_sent").named("site_merges_sent_total"),
    counter("site_merges_received").named("site_merges_received_total"),
    gauge("up")
        .of(Family::SitePeers)
        .named("site_peer_up")
        .labelled(&[("host", "host"), ("port", "port"), ("state", "state")]),
    gauge("lag_ms")
        .of(Family::SiteMembers)
        .named("site_lag_seconds")
        .labelled(&[("site", "id")])
        .per(1e3),
];
