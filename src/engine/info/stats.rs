//! The sections of INFO that CONFIG RESETSTAT sets back.

use super::Report;
use crate::engine::Context;
use crate::engine::Engine;
use crate::monitoring::{SlowCalls, Stats};
use crate::store::Topic;

pub fn totals(report: &mut Report, Context { engine, host, .. }: &Context) {
    let Stats {
        traffic,
        turns,
        replication,
        defrag,
        over_limit,
        denials,
        ..
    } = &engine.stats;
    let rates = engine.stats.rates();
    let keyspace = engine.store.keyspace.stats();
    report.add("total_connections_received", traffic.connections);
    report.add("total_commands_processed", engine.stats.total_commands());
    report.add("instantaneous_ops_per_sec", rates.commands.round());
    report.add(
        "total_net_input_bytes",
        traffic.bytes_in + replication.bytes_in,
    );
    report.add("total_net_output_bytes", traffic.bytes_out);
    report.add(
        "instantaneous_input_kbps",
        format_args!("{:.2}", rates.bytes_in / 1024.0),
    );
    report.add(
        "instantaneous_output_kbps",
        format_args!("{:.2}", rates.bytes_out / 1024.0),
    );
    report.add("total_net_repl_input_bytes", replication.bytes_in);
    report.add("total_net_repl_output_bytes", replication.bytes_out);
    report.add(
        "instantaneous_input_repl_kbps",
        format_args!("{:.2}", rates.replication_bytes_in / 1024.0),
    );
    report.add(
        "instantaneous_output_repl_kbps",
        format_args!("{:.2}", rates.replication_bytes_out / 1024.0),
    );
    report.add("sync_full", replication.full_syncs);
    report.add("sync_partial_ok", replication.partial_syncs);
    report.add("sync_partial_err", replication.refused_partial_syncs);
    if engine.cluster.is_none() && engine.config.cluster.cluster_compatibility_sample_ratio != 0 {
        report.add(
            "cluster_incompatible_ops",
            engine.stats.cluster_incompatible_ops,
        );
    }
    report.add("unexpected_error_replies", replication.unexpected_errors);
    report.add(
        "slave_expires_tracked_keys",
        engine.replication.local_keys.len(),
    );
    report.add("rejected_connections", traffic.rejected_connections);
    report.add("expired_subkeys", keyspace.expired_fields);
    report.add("expired_subkeys_active", turns.expired_fields);
    report.add("expired_keys", keyspace.expired_keys);
    report.add("expired_keys_active", turns.expired_keys);
    report.add(
        "expired_stale_perc",
        format_args!("{:.2}", stale_percent(engine)),
    );
    report.add("expired_time_cap_reached_count", turns.expiry_cut_short);
    report.add("expire_cycle_cpu_milliseconds", turns.expiring.as_millis());
    report.add("evicted_keys", keyspace.evicted_keys);
    let templates = engine.store.keyspace.templates();
    report.add("hash_templates", templates.count());
    report.add("hash_template_keys", templates.key_count());
    report.add("evicted_clients", traffic.evicted_clients);
    report.add("evicted_scripts", engine.stats.evicted_scripts);
    report.add(
        "total_eviction_exceeded_time",
        over_limit.total().as_millis(),
    );
    report.add(
        "current_eviction_exceeded_time",
        over_limit.current().as_millis(),
    );
    report.add("active_defrag_hits", defrag.hits);
    report.add("active_defrag_misses", defrag.misses);
    report.add("active_defrag_key_hits", defrag.key_hits);
    report.add("active_defrag_key_misses", defrag.key_misses);
    report.add(
        "total_active_defrag_time",
        defrag.running.total().as_millis(),
    );
    report.add(
        "current_active_defrag_time",
        defrag.running.current().as_millis(),
    );
    for (name, topic) in ["pubsub_channels", "pubsub_patterns", "pubsubshard_channels"]
        .into_iter()
        .zip(Topic::ALL)
    {
        report.add(name, engine.store.pubsub.name_count(topic));
    }
    let tracking = &engine.store.tracking;
    report.add("tracking_total_keys", tracking.key_count());
    report.add("tracking_total_items", tracking.item_count());
    report.add("tracking_total_prefixes", tracking.prefix_count());
    report.add(
        "latest_fork_usec",
        engine.persistence.last_fork_time().as_micros(),
    );
    report.add("total_forks", engine.persistence.fork_count());
    report.add("migrate_cached_sockets", host.link_count());
    report.add("keyspace_hits", keyspace.hits);
    report.add("keyspace_misses", keyspace.misses);
    report.add("total_error_replies", engine.stats.total_errors());
    report.add("dump_payload_sanitizations", restored_payloads(engine));
    report.add("total_reads_processed", traffic.reads);
    report.add("total_writes_processed", traffic.writes);
    // There are no I/O threads, but monitoring tools expect these fields.
    report.add("io_threaded_reads_processed", 0);
    report.add("io_threaded_writes_processed", 0);
    report.add("io_threaded_total_prefetch_batches", 0);
    report.add("io_threaded_total_prefetch_entries", 0);
    // Reply buffers come from a pool, and no client has one of its own to be resized.
    report.add("reply_buffer_shrinks", 0);
    report.add("reply_buffer_expands", 0);
    report.add(
        "client_query_buffer_limit_disconnections",
        traffic.input_limit_drops,
    );
    report.add(
        "client_output_buffer_limit_disconnections",
        traffic.output_limit_drops,
    );
    let command_ticks: u64 = engine
        .stats
        .commands
        .iter()
        .map(|command| command.ticks)
        .sum();
    report.add("eventloop_cycles", turns.count);
    report.add("eventloop_duration_sum", turns.busy.as_micros());
    report.add(
        "eventloop_duration_cmd_sum",
        (command_ticks as f64 * engine.clock.micros_per_tick()).round(),
    );
    report.add(
        "instantaneous_eventloop_cycles_per_sec",
        rates.turns.round(),
    );
    report.add(
        "instantaneous_eventloop_duration_usec",
        (rates.busy_micros / rates.turns.max(1.0)).round(),
    );
    let pipelines = traffic.pipelines;
    let mean_length = pipelines.requests as f64 / pipelines.count.max(1) as f64;
    report.add("eventloop_cycles_with_clients_processing", turns.with_reads);
    report.add("total_client_processing_events", traffic.reads);
    report.add("avg_pipeline_length_sum", pipelines.requests);
    report.add("avg_pipeline_length_cnt", pipelines.count);
    report.add("avg_pipeline_length", format_args!("{mean_length:.2}"));
    let slow = || engine.stats.slow_calls.values();
    let most_micros = slow().map(|calls| calls.most_micros).max().unwrap_or(0);
    report.add(
        "slowlog_commands_count",
        slow().map(|calls| calls.count).sum::<u64>(),
    );
    report.add("slowlog_commands_time_ms_max", as_millis(most_micros));
    report.add(
        "slowlog_commands_time_ms_sum",
        as_millis(slow().map(|calls| calls.micros).sum()),
    );
    let reasons = ["auth", "tls_cert", "db", "cmd", "key", "channel"];
    for (reason, count) in reasons.into_iter().zip(denials) {
        report.add(format_args!("acl_access_denied_{reason}"), count);
    }
}

fn as_millis(micros: u64) -> String {
    format!("{:.2}", micros as f64 / 1000.0)
}

/// The share of the keys with a deadline that have expired and are not removed yet.
fn stale_percent(engine: &Engine) -> f64 {
    let mut stale = 0;
    let mut volatile = 0;
    for db in engine.store.keyspace.summaries() {
        stale += db.stale_keys;
        volatile += db.keys_with_deadline;
    }
    100.0 * stale as f64 / volatile.max(1) as f64
}

/// How many payloads RESTORE has taken. Each one is checked in depth.
fn restored_payloads(engine: &Engine) -> u64 {
    let names: [&[u8]; 2] = [b"restore", b"restore-asking"];
    let ids = names
        .into_iter()
        .filter_map(|name| engine.registry.find_by_full_name(name));
    let stats = ids.map(|id| &engine.stats.commands[id.index()]);
    stats
        .map(|stats| stats.calls.saturating_sub(stats.failed))
        .sum()
}

pub fn commands(report: &mut Report, Context { engine, .. }: &Context) {
    let micros_per_tick = engine.clock.micros_per_tick();
    for (index, row) in engine.registry.rows().iter().enumerate() {
        let stats = &engine.stats.commands[index];
        let calls = stats.calls;
        let rejected = stats.rejected;
        let failed = stats.failed;
        if calls + rejected + failed > 0 {
            let micros = (stats.ticks as f64 * micros_per_tick).round();
            let each = micros / calls.max(1) as f64;
            let slow = engine.stats.slow_calls.get(&index).map(describe_slow_calls);
            let slow = slow.unwrap_or_default();
            report.add(
                format_args!("cmdstat_{}", row.full_name()),
                format_args!(
                    "calls={calls},usec={micros},usec_per_call={each:.2},\
                     rejected_calls={rejected},failed_calls={failed}{slow}"
                ),
            );
        }
    }
}

fn describe_slow_calls(calls: &SlowCalls) -> String {
    format!(
        ",slowlog_count={},slowlog_time_ms_sum={},slowlog_time_ms_max={}",
        calls.count,
        as_millis(calls.micros),
        as_millis(calls.most_micros)
    )
}

pub fn errors(report: &mut Report, Context { engine, .. }: &Context) {
    for (code, count) in engine.stats.errors_by_code() {
        report.add(
            format_args!("errorstat_{}", code.replace(['#', ':', '\r', '\n'], "_")),
            format_args!("count={count}"),
        );
    }
}

pub fn latencies(report: &mut Report, Context { engine, .. }: &Context) {
    let settings = &engine.config.insight;
    let micros_per_tick = engine.clock.micros_per_tick();
    let percents = &settings.latency_tracking_info_percentiles;
    for (row, stats) in engine.registry.rows().iter().zip(&engine.stats.commands) {
        if settings.latency_tracking && !percents.is_empty() && stats.times.total() > 0 {
            let figure = |&percent| {
                format!(
                    "p{percent}={:.3}",
                    stats.times.percentile(percent) as f64 * micros_per_tick
                )
            };
            let figures: Vec<_> = percents.iter().map(figure).collect();
            report.add(
                format_args!("latency_percentiles_usec_{}", row.full_name()),
                figures.join(","),
            );
        }
    }
}
