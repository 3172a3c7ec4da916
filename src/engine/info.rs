//! INFO. Names and formats are Redis's, and a figure that is not known is left out.

use std::fmt::{Display, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::call::Context;
use super::followers::Followers;
use super::session::Session;
use super::waiting::wakes_on_deletion;
use crate::os::memory;
use crate::os::process::{self, CpuTime};
use crate::persistence::Persistence;
use crate::pubsub::Topic;
use crate::resp::REDIS_VERSION;
use crate::text::human_bytes;

/// What tells this run of the server from any other.
pub struct Identity {
    run_id: String,
    config_file: Option<PathBuf>,
}

impl Identity {
    pub fn new(config_file: Option<PathBuf>) -> Self {
        let run_id = rand::random::<[u8; 20]>().map(|byte| format!("{byte:02x}")).concat();
        Self { run_id, config_file }
    }
}

struct Section {
    title: &'static str,
    by_default: bool,
    write: fn(&mut Report, &Context),
}

const SECTIONS: &[Section] = &[
    Section { title: "Server", by_default: true, write: server },
    Section { title: "Clients", by_default: true, write: clients },
    Section { title: "Memory", by_default: true, write: memory },
    Section { title: "Persistence", by_default: true, write: persistence },
    Section { title: "Stats", by_default: true, write: stats },
    Section { title: "Replication", by_default: true, write: replication },
    Section { title: "CPU", by_default: true, write: cpu },
    Section { title: "Modules", by_default: true, write: |_, _| {} },
    Section { title: "Commandstats", by_default: false, write: command_stats },
    Section { title: "Errorstats", by_default: true, write: error_stats },
    Section { title: "Cluster", by_default: true, write: |report, _| report.add("cluster_enabled", 0) },
    Section { title: "Keyspace", by_default: true, write: keyspace },
];

/// The sections that the arguments ask for, or the default ones.
pub fn report(context: &mut Context) -> String {
    let names = context.args.rest();
    let asked = |wanted: &str| names.iter().any(|name| name.eq_ignore_ascii_case(wanted.as_bytes()));
    let (all, defaults) = (asked("all") || asked("everything"), names.is_empty() || asked("default"));
    context.engine.note_peak_memory();
    let mut report = Report(String::new());
    for section in
        SECTIONS.iter().filter(|section| all || defaults && section.by_default || asked(section.title))
    {
        let gap = if report.0.is_empty() { "" } else { "\r\n" };
        report.0 += &format!("{gap}# {}\r\n", section.title);
        (section.write)(&mut report, context);
    }
    report.0
}

struct Report(String);

impl Report {
    fn add(&mut self, name: impl Display, value: impl Display) {
        _ = write!(self.0, "{name}:{value}\r\n");
    }

    fn add_size(&mut self, name: &str, bytes: usize) {
        self.add(name, bytes);
        self.add(format_args!("{name}_human"), human_bytes(bytes as u64));
    }

    fn add_path(&mut self, name: &str, path: Option<&Path>) {
        self.add(name, path.unwrap_or(Path::new("")).to_string_lossy().replace(['\r', '\n'], " "));
    }
}

fn server(report: &mut Report, Context { engine, .. }: &Context) {
    let uptime = engine.ticker.uptime().as_secs();
    report.add("redis_version", REDIS_VERSION);
    report.add("server_name", "reddle");
    report.add("reddle_version", env!("CARGO_PKG_VERSION"));
    report.add("redis_mode", "standalone");
    report.add("os", process::system_name());
    report.add("arch_bits", usize::BITS);
    report.add("multiplexing_api", if cfg!(target_os = "linux") { "epoll" } else { "kqueue" });
    report.add("process_id", std::process::id());
    report.add("process_supervised", "no");
    report.add("run_id", &engine.identity.run_id);
    report.add("tcp_port", engine.config.network.port);
    report.add("server_time_usec", engine.clock.micros());
    report.add("uptime_in_seconds", uptime);
    report.add("uptime_in_days", uptime / (24 * 3600));
    report.add("hz", engine.config.general.hz);
    report.add("configured_hz", engine.config.general.hz);
    report.add_path("executable", std::env::current_exe().ok().as_deref());
    report.add_path("config_file", engine.identity.config_file.as_deref());
    report.add("io_threads_active", 0);
}

fn clients(report: &mut Report, Context { engine, .. }: &Context) {
    report.add("connected_clients", engine.sessions.len());
    report.add("maxclients", engine.config.network.maxclients);
    let Followers { watches, waiters, tracking, pubsub } = &engine.followers;
    report.add("blocked_clients", waiters.client_count() + engine.pause.held_count());
    report.add("tracking_clients", tracking.client_count());
    report.add("pubsub_clients", pubsub.subscriber_count());
    report.add("watching_clients", watches.client_count());
    report.add("clients_in_timeout_table", waiters.count_with_timeout());
    report.add("total_watched_keys", watches.key_count());
    report.add("total_blocking_keys", waiters.key_count());
    let on_deletion =
        waiters.key_count_where(|request| wakes_on_deletion(engine.registry[request.id].command));
    report.add("total_blocking_keys_on_nokey", on_deletion);
}

fn memory(report: &mut Report, Context { engine, session, .. }: &Context) {
    let resident_bytes = memory::resident_bytes();
    if let Some(usage) = memory::allocator_usage() {
        report.add_size("used_memory", usage.allocated_bytes);
        report.add_size("used_memory_peak", engine.stats.peak_memory_bytes.max(usage.allocated_bytes));
        report.add("allocator_allocated", usage.allocated_bytes);
        report.add("allocator_active", usage.active_bytes);
        report.add("allocator_resident", usage.resident_bytes);
        report.add("mem_allocator", "jemalloc");
        if let Some(resident_bytes) = resident_bytes {
            let ratio = resident_bytes as f64 / usage.allocated_bytes as f64;
            report.add("mem_fragmentation_ratio", format_args!("{ratio:.2}"));
        }
    }
    resident_bytes.inspect(|&bytes| report.add_size("used_memory_rss", bytes));
    memory::system_bytes().inspect(|&bytes| report.add_size("total_system_memory", bytes));
    engine.script_figures().into_iter().for_each(|(name, figure)| report.add(name, figure));
    // No limit is enforced, whatever the settings say, and job queues check that nothing is evicted.
    report.add_size("maxmemory", 0);
    report.add("maxmemory_policy", "noeviction");
    report.add(
        "mem_clients_normal",
        engine.sessions.iter().chain([&**session]).map(Session::memory_bytes).sum::<usize>(),
    );
    report.add("lazyfree_pending_objects", engine.keyspace.reclaimer().pending_keys());
    report.add("lazyfreed_objects", engine.keyspace.reclaimer().freed_keys());
}

fn persistence(report: &mut Report, Context { engine, .. }: &Context) {
    let (loading, Persistence { snapshots, log, .. }) = (&engine.loading, &engine.persistence);
    let seconds = |time: Option<Duration>| time.map_or(-1, |time| time.as_secs() as i64);
    let status = |is_ok| if is_ok { "ok" } else { "err" };
    report.add("loading", u8::from(loading.started.is_some()));
    report.add("async_loading", 0);
    report.add("rdb_changes_since_last_save", engine.keyspace.change_count() - snapshots.saved_changes);
    report.add("rdb_bgsave_in_progress", u8::from(snapshots.running_for().is_some()));
    report.add("rdb_last_save_time", snapshots.saved_at);
    report.add("rdb_last_bgsave_status", status(snapshots.attempts.failures_in_a_row == 0));
    report.add("rdb_last_bgsave_time_sec", seconds(snapshots.attempts.last_duration));
    report.add("rdb_current_bgsave_time_sec", seconds(snapshots.running_for()));
    report.add("rdb_saves", snapshots.attempts.count);
    report.add("rdb_last_load_keys_expired", loading.keys_expired);
    report.add("rdb_last_load_keys_loaded", loading.keys_loaded);
    report.add("aof_enabled", u8::from(log.is_on()));
    report.add("aof_rewrite_in_progress", u8::from(log.rewriting_for().is_some()));
    report.add("aof_rewrite_scheduled", u8::from(log.is_rewrite_waiting()));
    report.add("aof_last_rewrite_time_sec", seconds(log.attempts.last_duration));
    report.add("aof_current_rewrite_time_sec", seconds(log.rewriting_for()));
    report.add("aof_last_bgrewrite_status", status(log.attempts.failures_in_a_row == 0));
    report.add("aof_rewrites", log.attempts.count);
    report.add("aof_rewrites_consecutive_failures", log.attempts.failures_in_a_row);
    report.add("aof_last_write_status", status(log.failure().is_none()));
    if let Some(appender) = log.appender() {
        report.add("aof_current_size", log.sizes().1);
        report.add("aof_base_size", log.sizes().0);
        report.add("aof_buffer_length", appender.unwritten_len());
        report.add("aof_pending_bio_fsync", u8::from(appender.is_syncing()));
    }
    if let Some(elapsed) = loading.started.map(|started| started.elapsed()) {
        let share = loading.loaded_bytes.max(1) as f64 / loading.total_bytes.max(1) as f64;
        report.add("loading_start_time", engine.keyspace.now() / 1000 - elapsed.as_secs() as i64);
        report.add("loading_total_bytes", loading.total_bytes);
        report.add("loading_loaded_bytes", loading.loaded_bytes);
        report.add("loading_loaded_perc", format_args!("{:.2}", 100.0 * share));
        report.add("loading_eta_seconds", (elapsed.as_secs_f64() * (1.0 - share) / share).round());
    }
}

fn stats(report: &mut Report, Context { engine, host, .. }: &Context) {
    let (traffic, rates, keyspace) = (&engine.stats.traffic, engine.stats.rates(), engine.keyspace.stats());
    report.add("total_connections_received", traffic.connections);
    report.add("total_commands_processed", engine.stats.total_commands());
    report.add("instantaneous_ops_per_sec", rates.commands.round());
    report.add("total_net_input_bytes", traffic.bytes_in);
    report.add("total_net_output_bytes", traffic.bytes_out);
    report.add("instantaneous_input_kbps", format_args!("{:.2}", rates.bytes_in / 1024.0));
    report.add("instantaneous_output_kbps", format_args!("{:.2}", rates.bytes_out / 1024.0));
    report.add("rejected_connections", traffic.rejected_connections);
    report.add("expired_subkeys", keyspace.expired_fields);
    report.add("expired_keys", keyspace.expired_keys);
    report.add("evicted_keys", 0);
    for (name, topic) in
        ["pubsub_channels", "pubsub_patterns", "pubsubshard_channels"].into_iter().zip(Topic::ALL)
    {
        report.add(name, engine.followers.pubsub.names(topic).len());
    }
    for (name, size) in ["keys", "items", "prefixes"].into_iter().zip(engine.followers.tracking.sizes()) {
        report.add(format_args!("tracking_total_{name}"), size);
    }
    report.add("latest_fork_usec", engine.persistence.tools.last_fork_time.as_micros());
    report.add("total_forks", engine.persistence.tools.forks);
    report.add("migrate_cached_sockets", host.link_count());
    report.add("keyspace_hits", keyspace.hits);
    report.add("keyspace_misses", keyspace.misses);
    report.add("evicted_scripts", engine.stats.evicted_scripts);
    report.add("total_error_replies", engine.stats.total_errors());
    report.add("total_reads_processed", traffic.reads);
    report.add("total_writes_processed", traffic.writes);
    report.add("client_query_buffer_limit_disconnections", traffic.input_limit_drops);
    report.add("client_output_buffer_limit_disconnections", traffic.output_limit_drops);
    report.add("eventloop_cycles", traffic.loop_turns);
}

fn replication(report: &mut Report, _: &Context) {
    report.add("role", "master");
    report.add("connected_slaves", 0);
}

fn cpu(report: &mut Report, _: &Context) {
    for (suffix, time) in [("", CpuTime::of_process()), ("_children", CpuTime::of_children())] {
        report.add(format_args!("used_cpu_sys{suffix}"), format_args!("{:.6}", time.system.as_secs_f64()));
        report.add(format_args!("used_cpu_user{suffix}"), format_args!("{:.6}", time.user.as_secs_f64()));
    }
}

fn command_stats(report: &mut Report, Context { engine, .. }: &Context) {
    let micros_per_tick = engine.ticker.micros_per_tick();
    for (row, stats) in engine.registry.rows().iter().zip(&engine.stats.commands) {
        let (calls, rejected, failed) = (stats.calls, stats.rejected, stats.failed);
        if calls + rejected > 0 {
            let micros = (stats.ticks as f64 * micros_per_tick).round();
            let each = micros / calls.max(1) as f64;
            report.add(
                format_args!("cmdstat_{}", row.full_name()),
                format_args!("calls={calls},usec={micros},usec_per_call={each:.2},rejected_calls={rejected},failed_calls={failed}"),
            );
        }
    }
}

fn error_stats(report: &mut Report, Context { engine, .. }: &Context) {
    for (code, count) in engine.stats.errors_by_code() {
        report.add(
            format_args!("errorstat_{}", code.replace(['#', ':', '\r', '\n'], "_")),
            format_args!("count={count}"),
        );
    }
}

fn keyspace(report: &mut Report, Context { engine, .. }: &Context) {
    for (index, db) in engine.keyspace.summaries().enumerate().filter(|(_, db)| db.keys > 0) {
        let (keys, expires, subexpiry) = (db.keys, db.keys_with_deadline, db.keys_with_field_deadlines);
        report.add(
            format_args!("db{index}"),
            format_args!("keys={keys},expires={expires},avg_ttl={},subexpiry={subexpiry}", db.mean_ttl),
        );
    }
}
