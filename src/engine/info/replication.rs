//! INFO replication. Sentinel parses this section to find replicas and to choose one to promote, so
//! its names and formats are a protocol.

use super::Report;
use crate::engine::Context;
use crate::engine::Engine;
use crate::replication::Id;
use crate::replication::{LinkStatus, MasterLink, Replication};

pub fn write(report: &mut Report, Context { engine, .. }: &Context) {
    let Replication {
        history,
        replicas,
        master_link,
        failover,
        now,
        ..
    } = &engine.replication;
    let settings = &engine.config.replication;
    report.add(
        "role",
        if master_link.is_some() {
            "slave"
        } else {
            "master"
        },
    );
    if let Some(master_link) = master_link {
        link(report, engine, master_link);
    }
    report.add("connected_slaves", replicas.iter().len());
    if settings.requires_replicas() {
        report.add(
            "min_slaves_good_slaves",
            replicas.keeping_up(*now, settings),
        );
    }
    for (nth, replica) in replicas.iter().enumerate() {
        let address = replica.address();
        let offset = replica.acked_offset.unwrap_or(0);
        let lag = if replica.is_online() {
            now.saturating_sub(replica.active_at).as_secs()
        } else {
            0
        };
        report.add(
            format_args!("slave{nth}"),
            format_args!(
                "ip={},port={},state={},offset={offset},lag={lag}",
                address.host,
                address.port,
                replica.state()
            ),
        );
    }
    let offset = engine.replication.offset(&engine.store.journal);
    let held_after = history.held_after();
    report.add("master_failover_state", failover.name());
    report.add("master_replid", history.id());
    report.add(
        "master_replid2",
        history.parent().map_or(Id::NONE, |(id, _)| id),
    );
    report.add("master_repl_offset", offset);
    report.add(
        "second_repl_offset",
        history
            .parent()
            .map_or(-1, |(_, shared)| i128::from(shared) + 1),
    );
    report.add("repl_backlog_active", u8::from(history.is_kept()));
    report.add("repl_backlog_size", settings.repl_backlog_size);
    report.add(
        "repl_backlog_first_byte_offset",
        held_after.map_or(0, |start| start + 1),
    );
    report.add(
        "repl_backlog_histlen",
        held_after.map_or(0, |start| offset - start),
    );
}

fn link(report: &mut Report, engine: &Engine, master_link: &MasterLink) {
    let settings = &engine.config.replication;
    let offset = engine.replication.offset(&engine.store.journal);
    let is_up = master_link.status == LinkStatus::Connected;
    let seconds_since = |then| engine.replication.now.saturating_sub(then).as_secs() as i64;
    if let Some(master) = &settings.replicaof {
        report.add("master_host", master.host.escape_debug());
        report.add("master_port", master.port);
    }
    report.add("master_link_status", if is_up { "up" } else { "down" });
    report.add(
        "master_last_io_seconds_ago",
        if is_up {
            seconds_since(master_link.heard_at)
        } else {
            -1
        },
    );
    report.add(
        "master_sync_in_progress",
        u8::from(master_link.status == LinkStatus::Sync),
    );
    report.add(
        "slave_read_repl_offset",
        offset + master_link.unapplied_bytes as u64,
    );
    report.add("slave_repl_offset", offset);
    // A full sync uses one connection, so the master holds the writes meanwhile.
    report.add("replica_full_sync_buffer_size", 0);
    report.add("replica_full_sync_buffer_peak", 0);
    report.add(
        "master_current_sync_attempts",
        master_link.attempts - master_link.earlier_attempts,
    );
    report.add("master_total_sync_attempts", master_link.attempts);
    if master_link.status == LinkStatus::Sync {
        let total = master_link.snapshot_len;
        let read = master_link.snapshot_bytes_read;
        report.add("master_sync_total_bytes", total.unwrap_or(0));
        report.add("master_sync_read_bytes", read);
        if let Some(total) = total {
            report.add("master_sync_left_bytes", total - read);
            report.add(
                "master_sync_perc",
                format_args!("{:.2}", 100.0 * read as f64 / total.max(1) as f64),
            );
        }
        report.add(
            "master_sync_last_io_seconds_ago",
            seconds_since(master_link.heard_at),
        );
    }
    let mut downtime = master_link.earlier_downtime.as_secs() as i64;
    if is_up {
        report.add(
            "master_link_up_since_seconds",
            seconds_since(master_link.up_since),
        );
        report.add("master_client_io_thread", 0);
    } else {
        downtime += master_link.down_since.map_or(0, seconds_since);
        report.add(
            "master_link_down_since_seconds",
            master_link.down_since.map_or(-1, seconds_since),
        );
    }
    report.add("total_disconnect_time_sec", downtime);
    report.add("slave_priority", settings.replica_priority);
    report.add("slave_read_only", u8::from(settings.replica_read_only));
    report.add("replica_announced", u8::from(settings.replica_announced));
}
