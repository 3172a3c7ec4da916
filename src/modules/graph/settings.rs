//! The limits of queries. The settings that FalkorDB has come first, in the order of its GRAPH.CONFIG.

use std::path::PathBuf;

use super::NAME;
use super::budget::{Budget, Limit};
use super::error::{Result, fail};
use crate::config::setting::group;
use crate::config::syntax::{FilePath, LONG_MAX, OneOf, UINT_MAX, YesNo, choices, integer, size};
use crate::config::{Config, ModuleGroup};

pub const GROUP: ModuleGroup = ModuleGroup::of::<Settings>(NAME, "Graphs", SETTINGS);

const ONE_THREAD: &str = "queries run on the main thread, one at a time";
const NO_MATRICES: &str = "a graph is not kept in matrices";
const NO_TELEMETRY: &str = "no stream of past queries is kept";
const NO_JAVASCRIPT: &str = "functions in JavaScript are not supported";

choices! {
    pub enum UnnamedEdges {
        Each = "each",
        Once = "once",
    }
}

group! {
    pub struct Settings in config.modules {
        /// The milliseconds that a reading query may take, while the next two settings are 0.
        graph_timeout: u64 = 0, integer(0..=LONG_MAX), module_argument("TIMEOUT");
        /// The milliseconds that a query may take, unless it has a TIMEOUT.
        graph_timeout_default: u64 = 0, integer(0..=LONG_MAX), module_argument("TIMEOUT_DEFAULT");
        /// The milliseconds that any query may take. With 0, `graph-time-limit` applies.
        graph_timeout_max: u64 = 0, integer(0..=LONG_MAX), module_argument("TIMEOUT_MAX");
        /// How many plans each graph keeps.
        graph_cache_size: usize = 25, integer(1..=LONG_MAX), module_argument("CACHE_SIZE"), immutable;
        /// Whether a deleted graph is freed in the background.
        graph_async_delete: bool = true, YesNo, module_argument("ASYNC_DELETE"), no_effect("GRAPH.DELETE always frees a big graph in the background");
        /// The threads of one matrix operation.
        graph_omp_thread_count: u64 = 1, integer(1..=LONG_MAX), module_argument("OMP_THREAD_COUNT"), immutable, no_effect(ONE_THREAD);
        /// The threads that run queries.
        graph_thread_count: u64 = 1, integer(1..=LONG_MAX), module_argument("THREAD_COUNT"), immutable, no_effect(ONE_THREAD);
        /// The most rows in a reply. With a negative number, there is no limit.
        graph_resultset_size: i64 = -1, integer(-LONG_MAX..=LONG_MAX).clamped(-1..=LONG_MAX), module_argument("RESULTSET_SIZE");
        /// The most nodes and edges under one key of a snapshot.
        graph_vkey_max_entity_count: u64 = 100_000, integer(0..=LONG_MAX), module_argument("VKEY_MAX_ENTITY_COUNT"), no_effect("a graph is saved under its one key");
        /// The most queries that may wait for a thread.
        graph_max_queued_queries: u64 = UINT_MAX as u64, integer(1..=LONG_MAX), module_argument("MAX_QUEUED_QUERIES"), no_effect(ONE_THREAD);
        /// The bytes that a query may allocate. With 0, `graph-memory-limit` applies.
        graph_query_mem_capacity: u64 = 0, size(0..=LONG_MAX), module_argument("QUERY_MEM_CAPACITY");
        /// How many changes wait before they are merged into a matrix.
        graph_delta_max_pending_changes: u64 = 10_000, integer(0..=LONG_MAX), module_argument("DELTA_MAX_PENDING_CHANGES"), no_effect(NO_MATRICES);
        /// How many nodes a matrix grows by.
        graph_node_creation_buffer: u64 = 16_384, integer(0..=LONG_MAX), module_argument("NODE_CREATION_BUFFER"), immutable, no_effect(NO_MATRICES);
        /// Whether queries are recorded in a stream.
        graph_cmd_info: bool = true, YesNo, module_argument("CMD_INFO"), no_effect(NO_TELEMETRY);
        /// The most queries in that stream.
        graph_max_info_queries: u64 = 1000, integer(0..=LONG_MAX), module_argument("MAX_INFO_QUERIES"), no_effect(NO_TELEMETRY);
        /// How slow a write must be for replicas to get its effects.
        graph_effects_threshold: u64 = 0, integer(0..=LONG_MAX), module_argument("EFFECTS_THRESHOLD"), no_effect("replicas always get the effects");
        /// Whether indexes are built after a load.
        graph_delay_indexing: bool = false, YesNo, module_argument("DELAY_INDEXING"), no_effect("a graph is loaded with its indexes");
        /// The folder below which LOAD CSV may read.
        graph_import_folder: PathBuf = "/var/lib/FalkorDB/import/".into(), FilePath, module_argument("IMPORT_FOLDER"), immutable;
        /// The folder for the files of GRAPH.COPY.
        graph_temp_folder: PathBuf = "/tmp".into(), FilePath, module_argument("TEMP_FOLDER"), immutable, no_effect("a graph is copied in memory");
        /// The heap of the JavaScript runtime.
        graph_js_heap_size: u64 = 256 << 20, size(0..=LONG_MAX), module_argument("JS_HEAP_SIZE"), no_effect(NO_JAVASCRIPT);
        /// The stack of the JavaScript runtime.
        graph_js_stack_size: u64 = 1 << 20, size(0..=LONG_MAX), module_argument("JS_STACK_SIZE"), no_effect(NO_JAVASCRIPT);
        /// The milliseconds that a query may take where no other setting limits it. With 0, there is no limit.
        graph_time_limit: u64 = 60_000, integer(0..=LONG_MAX);
        /// The bytes that a query may allocate where no other setting limits it. With 0, there is no limit.
        graph_memory_limit: u64 = 2 << 30, size(0..=LONG_MAX);
        /// Whether an unnamed edge in a pattern matches each edge between two nodes, as in openCypher, or once for all of them, as in FalkorDB.
        graph_unnamed_edges: UnnamedEdges = UnnamedEdges::Each, OneOf;
    }
}

impl Settings {
    pub fn of(config: &Config) -> &Self {
        config.modules.get()
    }

    /// The budget of a query that has asked for a `timeout`, or for none with 0.
    pub fn budget(&self, timeout: u64, writes: bool) -> Result<Budget> {
        let memory = Limit::new(self.graph_query_mem_capacity, "graph-query-mem-capacity")
            .or(Limit::new(self.graph_memory_limit, "graph-memory-limit"));
        Ok(Budget::new(self.time_limit(timeout, writes)?, memory))
    }

    pub fn time_limit(&self, timeout: u64, writes: bool) -> Result<Option<Limit>> {
        let max = Limit::new(self.graph_timeout_max, "graph-timeout-max");
        if max.is_some_and(|max| timeout > max.amount) {
            fail!(
                "The query TIMEOUT parameter value cannot exceed the TIMEOUT_MAX configuration parameter value"
            );
        }
        let default = Limit::new(self.graph_timeout_default, "graph-timeout-default");
        let backstop = Limit::new(self.graph_time_limit, "graph-time-limit");
        // Until one of its two newer settings is used, FalkorDB times out only queries that read.
        let configured = match default
            .filter(|it| max.is_none_or(|max| it.amount <= max.amount))
            .or(max)
        {
            Some(limit) => Some(limit),
            None if writes => return Ok(backstop),
            None => Limit::new(self.graph_timeout, "graph-timeout"),
        };
        let ceiling = max.or(backstop);
        Ok(match Limit::new(timeout, "its TIMEOUT") {
            Some(asked) => ceiling
                .filter(|it| it.amount < asked.amount)
                .or(Some(asked)),
            None => configured.or(ceiling),
        })
    }
}
