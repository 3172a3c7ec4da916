//! Settings for masters and their replicas.

use crate::config::lossy;
use crate::config::setting::group;
use crate::config::syntax::*;

group! {
    /// How data is copied between servers.
    pub struct Replication in config.replication {
        /// The master that this server copies.
        replicaof: Option<Primary> = None, HostAndPort, alias("slaveof"), immutable;
        /// The user that a replica logs in to its master as.
        masteruser: Vec<u8> = vec![], Text, valkey_alias("primaryuser"), secret;
        /// The password that a replica gives its master.
        masterauth: Vec<u8> = vec![], Text, valkey_alias("primaryauth"), secret;
        /// Writes are refused unless this many replicas keep up.
        min_replicas_to_write: usize = 0, integer(0..=INT_MAX), alias("min-slaves-to-write");
        /// Seconds of silence after which a replica no longer counts as keeping up.
        min_replicas_max_lag: u64 = 10, integer(0..=INT_MAX), alias("min-slaves-max-lag");
        /// Whether a replica refuses writes from clients.
        replica_read_only: bool = true, YesNo, alias("slave-read-only");
        /// Whether a replica answers while it is cut off from its master.
        replica_serve_stale_data: bool = true, YesNo, alias("slave-serve-stale-data");
        /// Sentinel promotes the replica with the lowest number, but never one with 0.
        replica_priority: u32 = 100, integer(0..=INT_MAX), alias("slave-priority");
        /// Whether Sentinel tells clients about this replica.
        replica_announced: bool = true, YesNo;
        /// The address that a replica reports as its own.
        replica_announce_ip: Vec<u8> = vec![], Text, alias("slave-announce-ip");
        /// The port that a replica reports as its own. 0 means the real one.
        replica_announce_port: u16 = 0, PORT, alias("slave-announce-port");
        /// Whether a replica leaves eviction to its master.
        replica_ignore_maxmemory: bool = true, YesNo, alias("slave-ignore-maxmemory");
        /// Whether a replica carries on when it cannot write to disk.
        replica_ignore_disk_write_errors: bool = false, YesNo;
        /// Whether a full sync frees the old data in the background.
        replica_lazy_flush: bool = false, YesNo, alias("slave-lazy-flush");
        /// The writes that a replica may hold during a full sync. 0 means the replicas' hard output limit.
        replica_full_sync_buffer_limit: usize = 0, size(0..=LONG_MAX),
            no_effect("a full sync uses one connection, so the master holds the writes meanwhile");
        /// The size of the backlog of recent writes, from which a replica can resume after a break.
        repl_backlog_size: usize = 1 << 20, size(1..=LONG_MAX).clamped(16 << 10..=LONG_MAX);
        /// Seconds without replicas after which the backlog is freed. 0 means never.
        repl_backlog_ttl: u64 = 3600, integer(0..=LONG_MAX);
        /// Seconds of silence after which a replication link is dropped.
        repl_timeout: u64 = 60, integer(1..=INT_MAX);
        /// Seconds between a master's pings to its replicas.
        repl_ping_replica_period: u64 = 10, integer(1..=INT_MAX), alias("repl-ping-slave-period");
        /// Whether replication trades delay for fewer packets.
        repl_disable_tcp_nodelay: bool = false, YesNo,
            no_effect("the writes of one turn already go out together");
        /// Whether a full sync goes straight to the socket rather than through a file.
        repl_diskless_sync: bool = true, YesNo;
        /// Seconds to wait for more replicas to share a diskless sync.
        repl_diskless_sync_delay: u64 = 5, integer(0..=INT_MAX);
        /// How many waiting replicas start a diskless sync before its delay is over. 0 always waits.
        repl_diskless_sync_max_replicas: usize = 0, integer(0..=INT_MAX);
        /// When a replica loads a full sync straight from the socket.
        repl_diskless_load: DisklessLoad = DisklessLoad::Disabled, OneOf;
        /// Whether a full sync uses a second connection for the snapshot.
        repl_rdb_channel: bool = true, YesNo, hidden, no_effect("a full sync uses one connection");
        /// Whether a master neither expires nor evicts keys, while a tool copies another server into it.
        import_mode: bool = false, YesNo, hidden;
        /// Whether a read-only replica stops when a command from its master fails. A writable one never does.
        propagation_error_behavior: OnPropagationError = OnPropagationError::Ignore, OneOf;
    }
}

choices! {
    /// When a replica loads a snapshot without saving it first.
    pub enum DisklessLoad {
        Disabled = "disabled",
        OnEmptyDb = "on-empty-db",
        /// Always, keeping the old data until the new is complete.
        SwapDb = "swapdb",
        /// Always, and without serving the old data meanwhile.
        FlushDb = "flushdb" | "flush-before-load",
    }
}

choices! {
    /// Whether the server stops when a replayed command fails.
    pub enum OnPropagationError {
        Ignore = "ignore",
        Panic = "panic",
        PanicOnReplicas = "panic-on-replicas",
    }
}

/// The server that a replica copies.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Primary {
    pub host: String,
    pub port: u16,
}

struct HostAndPort;

impl Syntax<Option<Primary>> for HostAndPort {
    const MANY_WORDS: bool = true;

    fn parse(&self, text: &[u8], _: &Option<Primary>) -> Result<Option<Primary>, Invalid> {
        if text.eq_ignore_ascii_case(b"no one") {
            return Ok(None);
        }
        let [host, port] = words(text)[..] else {
            return Err(WRONG_ARGUMENT_COUNT.into());
        };
        Ok(Some(Primary {
            host: lossy(host),
            port: parse_word(port).ok_or("Invalid master port")?,
        }))
    }

    fn print(&self, primary: &Option<Primary>) -> Vec<u8> {
        join_words(
            primary
                .iter()
                .map(|Primary { host, port }| format!("{host} {port}")),
        )
    }

    fn write(&self, primary: &Option<Primary>) -> Vec<u8> {
        if primary.is_some() {
            self.print(primary)
        } else {
            "no one".into()
        }
    }

    #[cfg(test)]
    fn describe(&self) -> String {
        "`host port`, or `no one`".into()
    }
}

impl Replication {
    /// Whether `min-replicas-to-write` is in force. A zero in either of its two settings turns it off.
    #[inline]
    pub fn requires_replicas(&self) -> bool {
        self.min_replicas_to_write != 0 && self.min_replicas_max_lag != 0
    }
}
