//! INFO memory.

use super::Report;
use crate::engine::Context;
use crate::memory::Breakdown;
use crate::os::memory;

pub fn write(report: &mut Report, Context { engine, client, .. }: &Context) {
    let holders = engine.memory_holders();
    if let Some(memory) = Breakdown::of(holders, &engine.memory, &engine.stats, client) {
        report.add_size("used_memory", memory.used);
        report.add_size("used_memory_peak", memory.peak);
        report.add("used_memory_peak_time", engine.stats.peak_memory_at / 1000);
        report.add(
            "used_memory_peak_perc",
            format_args!("{:.2}%", memory.peak_percent()),
        );
        report.add("used_memory_overhead", memory.overhead());
        report.add("used_memory_startup", memory.startup);
        let templates = engine.store.keyspace.templates();
        report.add("used_memory_hash_templates", templates.heap_bytes());
        report.add("used_memory_dataset", memory.dataset());
        report.add(
            "used_memory_dataset_perc",
            format_args!("{:.2}%", memory.dataset_percent()),
        );
        report.add("allocator_allocated", memory.allocator.allocated_bytes);
        report.add("allocator_active", memory.allocator.active_bytes);
        report.add("allocator_resident", memory.allocator.resident_bytes);
        // The allocator keeps its default of giving pages straight back, so none is ever "muzzy".
        report.add("allocator_muzzy", 0);
        let names = [
            "allocator_frag",
            "allocator_rss",
            "rss_overhead",
            "mem_fragmentation",
        ];
        for (name, gap) in names.into_iter().zip(memory.gaps()) {
            let Some((ratio, bytes)) = gap else {
                continue;
            };
            report.add(format_args!("{name}_ratio"), format_args!("{ratio:.2}"));
            report.add(format_args!("{name}_bytes"), bytes);
        }
        report.add("mem_allocator", "jemalloc");
    }
    if let Some(bytes) = memory::resident_bytes() {
        report.add_size("used_memory_rss", bytes);
    }
    if let Some(bytes) = memory::system_bytes() {
        report.add_size("total_system_memory", bytes);
    }
    for (name, figure) in engine.scripts.figures(&engine.store.libraries) {
        match name {
            "used_memory_lua" | "used_memory_vm_total" | "used_memory_scripts" => {
                report.add_size(name, figure)
            }
            _ => report.add(name, figure),
        }
    }
    report.add_size("maxmemory", engine.config.memory.maxmemory);
    report.add_setting("maxmemory_policy", "maxmemory-policy", &engine.config);
    let buffers = holders.buffers();
    report.add("mem_not_counted_for_evict", buffers.not_counted);
    report.add("mem_replication_backlog", buffers.backlog);
    report.add(
        "mem_total_replication_buffers",
        buffers.backlog + buffers.replicas,
    );
    // A full sync uses one connection, so the master holds the writes meanwhile.
    report.add("mem_replica_full_sync_buffer", 0);
    report.add("mem_clients_slaves", buffers.replicas);
    report.add("mem_clients_normal", holders.client_bytes(client));
    let (shared, unshared) = holders.shared_reply_bytes(client);
    report.add("mem_clients_normal_shared", shared);
    report.add("mem_clients_normal_unshared", unshared);
    let links = engine
        .cluster
        .as_ref()
        .map(|cluster| cluster.state.link_bytes());
    report.add("mem_cluster_links", links.unwrap_or(0));
    let migrations = engine.cluster.as_ref().map(|cluster| &cluster.migrations);
    let migration_buffers = [
        (
            "output_buffer",
            migrations.map(|it| it.output_bytes(&engine.clients)),
        ),
        ("input_buffer", migrations.map(|it| it.input_bytes())),
        (
            "input_buffer_peak",
            migrations.map(|it| it.peak_input_bytes),
        ),
    ];
    for (name, bytes) in migration_buffers {
        report.add(
            format_args!("mem_cluster_slot_migration_{name}"),
            bytes.unwrap_or(0),
        );
    }
    report.add("mem_aof_buffer", buffers.aof);
    // Tables are resized a bucket at a time, so there is never a second one.
    report.add("mem_overhead_db_hashtable_rehashing", 0);
    report.add("active_defrag_running", engine.memory.defrag.cpu_percent());
    report.add(
        "lazyfree_pending_objects",
        engine.store.keyspace.reclaimer().pending_keys(),
    );
    report.add(
        "lazyfreed_objects",
        engine.store.keyspace.reclaimer().freed_keys(),
    );
}
