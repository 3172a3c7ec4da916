//! INFO persistence.

use std::time::Duration;

use super::Report;
use crate::engine::Context;
use crate::persistence::Persistence;

pub fn write(report: &mut Report, Context { engine, .. }: &Context) {
    let loading = &engine.loading;
    let Persistence {
        snapshots,
        aof,
        backup,
        ..
    } = &engine.persistence;
    let seconds = |time: Option<Duration>| time.map_or(-1, |time| time.as_secs() as i64);
    let status = |is_ok| if is_ok { "ok" } else { "err" };
    report.add("loading", u8::from(loading.hides_data()));
    report.add("async_loading", u8::from(loading.is_async()));
    let child = engine.persistence.child_progress();
    report.add("current_cow_peak", child.cow_peak_bytes);
    report.add("current_cow_size", child.cow_bytes);
    report.add("current_cow_size_age", child.cow_age.as_secs());
    report.add("current_fork_perc", format_args!("{:.2}", child.percent()));
    report.add("current_save_keys_processed", child.keys_done);
    report.add("current_save_keys_total", child.keys_total);
    report.add(
        "rdb_changes_since_last_save",
        engine.store.keyspace.change_count() - snapshots.saved_changes,
    );
    report.add(
        "rdb_bgsave_in_progress",
        u8::from(snapshots.running_for().is_some()),
    );
    report.add("rdb_last_save_time", snapshots.saved_at);
    report.add(
        "rdb_last_bgsave_status",
        status(snapshots.stats.failures_in_a_row == 0),
    );
    report.add(
        "rdb_last_bgsave_time_sec",
        seconds(snapshots.stats.last_duration),
    );
    report.add(
        "rdb_current_bgsave_time_sec",
        seconds(snapshots.running_for()),
    );
    report.add("rdb_saves", snapshots.stats.count);
    report.add(
        "rdb_saves_consecutive_failures",
        snapshots.stats.failures_in_a_row,
    );
    report.add("rdb_last_cow_size", snapshots.stats.last_cow_bytes);
    report.add("rdb_last_load_keys_expired", loading.keys_expired);
    report.add("rdb_last_load_keys_loaded", loading.keys_loaded);
    report.add("aof_enabled", u8::from(aof.is_on()));
    report.add(
        "aof_rewrite_in_progress",
        u8::from(aof.rewriting_for().is_some()),
    );
    let is_about_to_switch_on =
        engine.config.persistence.appendonly && !aof.is_on() && !loading.is_running();
    report.add(
        "aof_rewrite_scheduled",
        u8::from(aof.is_rewrite_waiting() || is_about_to_switch_on),
    );
    report.add(
        "aof_last_rewrite_time_sec",
        seconds(aof.stats.last_duration),
    );
    report.add("aof_current_rewrite_time_sec", seconds(aof.rewriting_for()));
    report.add("aof_last_cow_size", aof.stats.last_cow_bytes);
    report.add(
        "aof_last_bgrewrite_status",
        status(aof.stats.failures_in_a_row == 0),
    );
    report.add("aof_rewrites", aof.stats.count);
    report.add(
        "aof_rewrites_consecutive_failures",
        aof.stats.failures_in_a_row,
    );
    report.add("aof_last_write_status", status(aof.failure().is_none()));
    report.add("backup_in_progress", u8::from(backup.is_in_progress()));
    // No built-in module forks.
    report.add("module_fork_in_progress", 0);
    report.add("module_fork_last_cow_size", 0);
    if let Some(appender) = aof.appender() {
        let (base_size, current_size) = aof.sizes();
        report.add("aof_current_size", current_size);
        report.add("aof_base_size", base_size);
        report.add("aof_pending_rewrite", u8::from(aof.is_rewrite_waiting()));
        report.add("aof_buffer_length", appender.unwritten_len());
        report.add("aof_pending_bio_fsync", u8::from(appender.is_syncing()));
        // A write is never put off for an fsync that is still running.
        report.add("aof_delayed_fsync", 0);
    }
    if let Some(elapsed) = loading.elapsed() {
        let share = loading.loaded_bytes.max(1) as f64
            / loading.total_bytes.max(loading.loaded_bytes).max(1) as f64;
        report.add(
            "loading_start_time",
            engine.clock.real_now() / 1000 - elapsed.as_secs() as i64,
        );
        report.add("loading_total_bytes", loading.total_bytes);
        report.add("loading_loaded_bytes", loading.loaded_bytes);
        report.add("loading_loaded_perc", format_args!("{:.2}", 100.0 * share));
        report.add(
            "loading_eta_seconds",
            (elapsed.as_secs_f64() * (1.0 - share) / share).round(),
        );
    }
}
