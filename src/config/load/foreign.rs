//! What the config files of other servers hold, and that is not a setting here.
//!
//! A directive that only tunes the other server is ignored, with a warning. One that keeps clients
//! out or says where the data is stops the start, since ignoring it would let someone in or lose
//! data.

use crate::config::lossy;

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

const VALKEY_ONLY: &[&str] = &["events-per-io-thread"];

const KEYDB_ONLY: &[&str] = &[
    "active-client-balancing",
    "active-replica",
    "allow-rdb-resize-op",
    "allow-write-during-load",
    "db-s3-object",
    "delete-on-evict",
    "enable-async-commands",
    "enable-async-rehash",
    "enable-keydb-fastsync",
    "enable-motd",
    "enable-pro",
    "flash-disable-key-cache",
    "force-backlog-disk-reserve",
    "force-eviction-percent",
    "loading-process-events-interval-keys",
    "max-rand-count",
    "max-snapshot-slip",
    "maxclients-reserved",
    "maxstorage",
    "min-clients-per-thread",
    "multi-master",
    "multi-master-no-forward",
    "multithread-load-enabled",
    "overload-protect-percent",
    "prefetch-enabled",
    "repl-backlog-disk-reserve",
    "replica-quorum",
    "replica-weighting-factor",
    "scratch-file-path",
    "semi-ordered-set-bucket-size",
    "server-thread-affinity",
    "server-threads",
    "soft-shutdown",
    "storage-cache-mode",
    "storage-flush-period",
    "storage-provider",
    "storage-provider-options",
    "time-thread-priority",
    "tls-allowlist",
    "tls-rotation",
    "use-fork",
    "version-override",
];

const WINDOWS_ONLY: &[&str] = &[
    "heapdir",
    "instance-name",
    "maxheap",
    "persistence-available",
    "winlog-level",
];

/// How the names of the stock modules' settings begin.
const MODULE_PREFIXES: &[&str] = &[
    "bf-",
    "bf.",
    "cf-",
    "graph.",
    "json.",
    "redisgears_2.",
    "search-",
    "search.",
    "ts-",
];

/// Why the directive is ignored, or `None` if no server is known to have it. `name` is in lower case.
pub(super) fn reason_to_ignore(name: &str) -> Option<&'static str> {
    if MODULE_PREFIXES.iter().any(|start| name.starts_with(start)) {
        return Some("no built-in module has it");
    }
    let (_, reason) = directives().find(|&(known, _)| known == name)?;
    Some(reason)
}

/// Each directive, with the reason that it is ignored.
pub(super) fn directives() -> impl Iterator<Item = (&'static str, &'static str)> {
    let lists = [
        (RETIRED, "Redis has retired it"),
        (VALKEY_ONLY, "only Valkey has it"),
        (KEYDB_ONLY, "only KeyDB has it"),
        (WINDOWS_ONLY, "only the ports for Windows have it"),
    ];
    lists
        .into_iter()
        .flat_map(|(names, reason)| names.iter().map(move |&name| (name, reason)))
}

/// What would go wrong if the directive were ignored with these values. `name` is in lower case.
pub(super) fn danger_of_ignoring(name: &str, values: &[Vec<u8>]) -> Option<&'static str> {
    let is_off = |value: &Vec<u8>| value.is_empty() || value.eq_ignore_ascii_case(b"no");
    match name {
        "tls-allowlist" if values.iter().any(|value| !value.is_empty()) => {
            Some("clients that are not on the list would be let in")
        }
        _ if values.iter().all(is_off) => None,
        "active-replica" | "multi-master" => {
            Some("a full sync would discard the writes that only this server has")
        }
        "storage-provider" | "db-s3-object" => Some("the data that is kept there would be missing"),
        _ => None,
    }
}

/// For a value that our setting refuses but that Valkey or some Redis takes, the nearest of ours.
pub(super) fn nearest_value(setting: &str, value: &[u8]) -> Option<String> {
    let value = lossy(value).to_ascii_lowercase();
    let at_most = |limit: u64| Some(value.parse::<u64>().ok()?.min(limit).to_string());
    match (setting, value.as_str()) {
        ("io-threads", _) => at_most(256),
        ("maxmemory-samples", _) => at_most(64),
        ("maxmemory", _) => at_most(i64::MAX as u64),
        ("unixsocketperm", "") => Some("0".into()),
        ("cluster-announce-human-nodename", name) if !name.is_ascii() => Some(String::new()),
        _ => None,
    }
}
