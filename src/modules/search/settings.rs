//! The limits and defaults of queries, and how text is indexed.

use super::NAME;
use super::execution::Scorer;
use crate::config::setting::group;
use crate::config::syntax::{Invalid, LONG_MAX, OneOf, Syntax, UINT_MAX, YesNo, choices, integer};
use crate::config::{Config, ModuleGroup};
use crate::text::parse_i64;

pub const GROUP: ModuleGroup = ModuleGroup::of::<Settings>(NAME, "Search", SETTINGS);

pub const MAX_DIALECT: u8 = 4;

const ONE_THREAD: &str = "queries and indexing run on the main thread";
const NO_GARBAGE: &str = "a document's postings are removed with it";
const OTHER_INSIDES: &str = "the indexes are built in another way";

choices! {
    pub enum OnTimeout {
        /// The results so far, with a warning.
        Return = "return",
        Fail = "fail",
    }
}

group! {
    pub struct Settings in config.modules {
        /// The milliseconds that a query may take, unless it has a TIMEOUT. With 0, there is no limit.
        search_timeout: u64 = 500, integer(0..=LONG_MAX), module_argument("TIMEOUT");
        /// Whether a query that runs out of time gives the results so far, or an error.
        search_on_timeout: OnTimeout = OnTimeout::Return, OneOf, module_argument("ON_TIMEOUT");
        /// The dialect of a query that names none.
        search_default_dialect: u8 = 1, integer(1..=MAX_DIALECT as i64), module_argument("DEFAULT_DIALECT");
        /// The scorer of a query that names none.
        search_default_scorer: Scorer = Scorer::Bm25Std, OneOf, module_argument("DEFAULT_SCORER");
        /// What the scorer BM25STD.TANH divides a score by.
        search_bm25std_tanh_factor: u32 = 4, integer(1..=10_000), module_argument("BM25STD_TANH_FACTOR");
        /// How far the LIMIT of FT.SEARCH may reach.
        search_max_search_results: usize = 1_000_000, ResultLimit, module_argument("MAXSEARCHRESULTS");
        /// How far the LIMIT of FT.AGGREGATE may reach.
        search_max_aggregate_results: usize = UNLIMITED, ResultLimit, module_argument("MAXAGGREGATERESULTS");
        /// The fewest bytes in a prefix, a suffix or an infix. A shorter one matches nothing.
        search_min_prefix: usize = 2, integer(1..=UINT_MAX), module_argument("MINPREFIX");
        /// The most terms that one prefix, suffix, infix, pattern or fuzzy word stands for.
        search_max_prefix_expansions: usize = 200, integer(1..=LONG_MAX), module_argument("MAXEXPANSIONS"), module_argument("MAXPREFIXEXPANSIONS");
        /// The fewest bytes in a word that is stemmed.
        search_min_stem_len: usize = 4, integer(2..=UINT_MAX), module_argument("MINSTEMLEN");
        /// The fewest bytes in a word whose sound is indexed.
        search_min_phonetic_term_len: usize = 3, integer(1..=LONG_MAX), module_argument("MIN_PHONETIC_TERM_LEN");
        /// How many words apart the values of one TEXT field count as being.
        search_multi_text_slop: u32 = 100, integer(0..=UINT_MAX), module_argument("MULTI_TEXT_SLOP"), immutable;
        /// The most milliseconds for which a cursor may lie unread.
        search_cursor_max_idle: u64 = 300_000, integer(1..=LONG_MAX), module_argument("CURSOR_MAX_IDLE");
        /// The most cursors that one index may have.
        search_index_cursor_limit: usize = 128, integer(0..=LONG_MAX), module_argument("INDEX_CURSOR_LIMIT");
        /// The threads that run queries.
        search_workers: u64 = 0, integer(0..=LONG_MAX), module_argument("WORKERS"), no_effect(ONE_THREAD);
        /// The threads that index vectors during a load.
        search_min_operation_workers: u64 = 4, integer(0..=LONG_MAX), module_argument("MIN_OPERATION_WORKERS"), no_effect(ONE_THREAD);
        /// The buckets in the table of documents.
        search_max_doctablesize: u64 = 1_000_000, integer(0..=LONG_MAX), module_argument("MAXDOCTABLESIZE"), immutable, no_effect(OTHER_INSIDES);
        /// How much one round of garbage collection scans.
        search_gc_scan_size: u64 = 100, integer(0..=LONG_MAX), module_argument("GCSCANSIZE"), no_effect(NO_GARBAGE);
        /// The seconds between two rounds of garbage collection.
        search_fork_gc_run_interval: u64 = 30, integer(0..=LONG_MAX), module_argument("FORK_GC_RUN_INTERVAL"), no_effect(NO_GARBAGE);
        /// The seconds before a failed round is tried again.
        search_fork_gc_retry_interval: u64 = 5, integer(0..=LONG_MAX), module_argument("FORK_GC_RETRY_INTERVAL"), no_effect(NO_GARBAGE);
        /// How many deleted documents start a round.
        search_fork_gc_clean_threshold: u64 = 100, integer(0..=LONG_MAX), module_argument("FORK_GC_CLEAN_THRESHOLD"), no_effect(NO_GARBAGE);
        /// The seconds that a round waits before it ends.
        search_fork_gc_sleep_before_exit: u64 = 0, integer(0..=LONG_MAX), module_argument("FORKGC_SLEEP_BEFORE_EXIT"), no_effect(NO_GARBAGE);
        /// The size from which a union uses a heap.
        search_union_iterator_heap: u64 = 20, integer(0..=LONG_MAX), module_argument("UNION_ITERATOR_HEAP"), no_effect(OTHER_INSIDES);
        /// The most bytes by which a vector index grows at once.
        search_vss_max_resize: u64 = 0, integer(0..=LONG_MAX), module_argument("VSS_MAX_RESIZE"), no_effect(OTHER_INSIDES);
        /// How many keys are indexed between two pauses.
        search_bg_index_sleep_gap: u64 = 100, integer(0..=LONG_MAX), module_argument("BG_INDEX_SLEEP_GAP"), immutable, no_effect(OTHER_INSIDES);
        /// Whether garbage collection is off.
        search_no_gc: bool = false, YesNo, module_argument("NOGC"), immutable, no_effect(NO_GARBAGE);
    }
}

impl Settings {
    pub fn of(config: &Config) -> &Self {
        config.modules.get()
    }
}

pub const UNLIMITED: usize = 1 << 31;

/// A count, where a negative one is no limit.
struct ResultLimit;

impl Syntax<usize> for ResultLimit {
    fn parse(&self, text: &[u8], _: &usize) -> Result<usize, Invalid> {
        let limit = parse_i64(text).ok_or("argument couldn't be parsed into an integer")?;
        Ok(usize::try_from(limit).map_or(UNLIMITED, |limit| limit.min(UNLIMITED)))
    }

    fn print(&self, limit: &usize) -> Vec<u8> {
        limit.to_string().into()
    }

    #[cfg(test)]
    fn describe(&self) -> String {
        "0 or more, or -1 for no limit".into()
    }
}
