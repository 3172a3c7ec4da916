//! INFO's section on the tier.

use super::Report;
use crate::engine::Context;

pub(super) fn write(report: &mut Report, Context { engine, .. }: &Context) {
    let keyspace = &engine.store.keyspace;
    report.add("tier_enabled", u8::from(keyspace.tier().is_some()));
    let Some(tier) = keyspace.tier() else {
        return;
    };
    let (totals, stats, lookups) = (tier.totals(), tier.stats(), keyspace.stats());
    report.add("tier_keys", totals.records);
    report.add_size("tier_live_bytes", totals.live_bytes);
    report.add_size("tier_file_bytes", totals.file_bytes);
    report.add_size("tier_max_bytes", tier.max_bytes());
    report.add("tier_unwritten_bytes", totals.unwritten_bytes);
    report.add("tier_hits", lookups.hits - lookups.cold_hits);
    report.add("tier_misses", lookups.cold_hits);
    report.add("tier_waiting_clients", engine.tiering.held_count());
    report.add("tier_reads", stats.reads);
    report.add("tier_reads_in_place", stats.reads_in_place);
    report.add("tier_read_usec", stats.read_time.as_micros());
    if stats.reads > 0 {
        let mean = stats.read_time.as_secs_f64() * 1e6 / stats.reads as f64;
        report.add("tier_read_usec_mean", format_args!("{mean:.2}"));
    }
    report.add("tier_spilled_keys", stats.appended_records);
    report.add("tier_spilled_bytes", stats.appended_bytes);
    report.add("tier_compacted_bytes", stats.copied_bytes);
    if stats.appended_bytes > 0 {
        let factor = 1.0 + stats.copied_bytes as f64 / stats.appended_bytes as f64;
        report.add("tier_write_amplification", format_args!("{factor:.2}"));
    }
    report.add(
        "tier_compaction_in_progress",
        u8::from(tier.is_compacting()),
    );
    report.add("tier_read_errors", stats.read_errors);
    report.add("tier_write_errors", stats.write_errors);
    let status = tier.write_failure().map_or("ok", |_| "err");
    report.add("tier_last_write_status", status);
}
