//! Directives that real config files hold, but that are not settings here. They are ignored, with a warning.

const RETIRED: &[&str] = &[
    "glueoutputbuf",
    "gopher-enabled",
    "hash-max-zipmap-entries",
    "hash-max-zipmap-value",
    "io-threads-do-reads",
    "list-max-ziplist-entries",
    "list-max-ziplist-value",
    "lua-replicate-commands",
    "shareobjects",
    "shareobjectspoolsize",
    "vm-enabled",
    "vm-max-memory",
    "vm-max-threads",
    "vm-page-size",
    "vm-pages",
    "vm-swap-file",
];

const VALKEY_ONLY: &[&str] = &[
    "active-defrag-cycle-us",
    "availability-zone",
    "cluster-announce-client-ipv4",
    "cluster-announce-client-ipv6",
    "cluster-announce-client-port",
    "cluster-announce-client-tls-port",
    "cluster-blacklist-ttl",
    "cluster-config-save-behavior",
    "cluster-databases",
    "cluster-manual-failover-timeout",
    "cluster-slot-migration-log-max-len",
    "commandlog-execution-slower-than",
    "commandlog-large-reply-max-len",
    "commandlog-large-request-max-len",
    "commandlog-reply-larger-than",
    "commandlog-request-larger-than",
    "commandlog-slow-execution-max-len",
    "dual-channel-replication-enabled",
    "events-per-io-thread",
    "extended-redis-compatibility",
    "hash-seed",
    "import-mode",
    "log-format",
    "log-timestamp-format",
    "mptcp",
    "rdb-version-check",
    "rdma-bind",
    "rdma-completion-vector",
    "rdma-port",
    "rdma-rx-size",
    "repl-mptcp",
    "slot-migration-max-failover-repl-bytes",
    "tls-auto-reload-interval",
    "unixsocketgroup",
];

/// The directive's own spelling, and why it is ignored.
pub(super) fn find(name: &[u8]) -> Option<(&'static str, &'static str)> {
    directives().find(|(known, _)| name.eq_ignore_ascii_case(known.as_bytes()))
}

pub(super) fn directives() -> impl Iterator<Item = (&'static str, &'static str)> {
    let retired = RETIRED.iter().map(|&name| (name, "Redis has retired it"));
    let valkey = VALKEY_ONLY.iter().map(|&name| (name, "only Valkey has it"));
    retired.chain(valkey)
}
