//! Settings for memory limits, eviction, freeing and defragmentation.

use crate::config::setting::group;
use crate::config::syntax::*;
use crate::os::{cgroup, memory};
use crate::text::{parse_i64, parse_memory};

group! {
    /// How much memory the server uses, and how it gives memory back.
    pub struct Memory in config.memory {
        /// Whether DEL frees big values in the background, as UNLINK does.
        lazyfree_lazy_user_del: bool = false, YesNo;
        /// Whether FLUSHDB and FLUSHALL default to ASYNC.
        lazyfree_lazy_user_flush: bool = false, YesNo;
        /// Whether big values that expire are freed in the background.
        lazyfree_lazy_expire: bool = false, YesNo;
        /// Whether big values that a command replaces are freed in the background.
        lazyfree_lazy_server_del: bool = false, YesNo;
        /// Whether big values that are evicted are freed in the background.
        lazyfree_lazy_eviction: bool = false, YesNo;
        /// The memory use at which `maxmemory-policy` steps in. 0 is no limit.
        maxmemory: usize = 0, SizeOrShareOfSystem;
        /// Which keys are evicted when memory is full.
        maxmemory_policy: EvictionPolicy = EvictionPolicy::NoEviction, OneOf;
        /// How many keys are compared to choose one to evict.
        maxmemory_samples: usize = 5, integer(1..=64);
        /// How long eviction may keep clients waiting, from briefly at 0 to without limit at 100.
        maxmemory_eviction_tenacity: u32 = 10, integer(0..=100);
        /// The memory that all connections together may use. 0 is no limit.
        maxmemory_clients: MemoryShare = MemoryShare::Bytes(0), SizeOrPercent;
        /// Whether a helper thread merges full pages of the heap into huge ones, which speeds look-ups and forks but can delay a request.
        huge_pages: bool = false, YesNo;
        /// How slowly a key's LFU counter climbs.
        lfu_log_factor: u32 = 10, integer(0..=INT_MAX);
        /// Idle minutes for each step that a key's LFU counter falls. 0 means never.
        lfu_decay_time: u32 = 1, integer(0..=INT_MAX);
        /// How much CPU goes into finding expired keys.
        active_expire_effort: u32 = 1, integer(1..=10),
            no_effect("deadlines are kept in order, so nothing is searched for");
        /// Whether SCAN and RANDOMKEY delete expired keys inside transactions and scripts.
        lazyexpire_nested_arbitrary_keys: bool = true, YesNo, hidden,
            no_effect("SCAN and RANDOMKEY behave alike everywhere");
        /// Whether tables are resized in the background too.
        activerehashing: bool = true, YesNo,
            no_effect("tables are resized a bucket at a time, as they are written to");
        /// Whether data is moved out of sparsely used pages.
        activedefrag: bool = false, YesNo;
        /// The wasted memory below which defragmentation does not start.
        active_defrag_ignore_bytes: usize = 100 << 20, size(1..=LONG_MAX);
        /// The percentage of waste at which defragmentation starts.
        active_defrag_threshold_lower: u32 = 10, integer(0..=1000);
        /// The percentage of waste at which defragmentation works hardest.
        active_defrag_threshold_upper: u32 = 100, integer(0..=1000);
        /// The percentage of CPU that defragmentation starts with.
        active_defrag_cycle_min: u32 = 1, integer(1..=99);
        /// The largest percentage of CPU that defragmentation takes.
        active_defrag_cycle_max: u32 = 25, integer(1..=99);
        /// The most elements in a collection that is defragmented in one step.
        active_defrag_max_scan_fields: usize = 1000, integer(1..=LONG_MAX),
            no_effect("every collection is defragmented in steps");
        /// Whether the allocator returns memory from a thread of its own.
        jemalloc_bg_thread: bool = true, YesNo;
    }
}

choices! {
    /// Which keys go first when memory is full. The volatile policies take only keys with a deadline.
    pub enum EvictionPolicy {
        VolatileLru = "volatile-lru",
        VolatileLfu = "volatile-lfu",
        VolatileRandom = "volatile-random",
        VolatileTtl = "volatile-ttl",
        VolatileLrm = "volatile-lrm",
        AllKeysLru = "allkeys-lru",
        AllKeysLfu = "allkeys-lfu",
        AllKeysRandom = "allkeys-random",
        AllKeysLrm = "allkeys-lrm",
        NoEviction = "noeviction",
    }
}

impl EvictionPolicy {
    /// Whether this is an LFU policy.
    pub fn is_lfu(self) -> bool {
        matches!(self, Self::VolatileLfu | Self::AllKeysLfu)
    }

    /// Whether this is a "least recently modified" policy, under which reading a key is no use of it.
    pub fn is_lrm(self) -> bool {
        matches!(self, Self::VolatileLrm | Self::AllKeysLrm)
    }

    /// Whether this is an LRU, LRM or LFU policy.
    pub fn goes_by_use(self) -> bool {
        self.is_lfu() || self.is_lrm() || matches!(self, Self::VolatileLru | Self::AllKeysLru)
    }

    /// Whether the policy evicts only keys that have a TTL.
    pub fn is_volatile(self) -> bool {
        matches!(
            self,
            Self::VolatileLru
                | Self::VolatileLfu
                | Self::VolatileLrm
                | Self::VolatileRandom
                | Self::VolatileTtl
        )
    }
}

/// An amount of memory, outright or relative to `maxmemory`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MemoryShare {
    Bytes(u64),
    Percent(u8),
}

struct SizeOrPercent;

impl Syntax<MemoryShare> for SizeOrPercent {
    fn parse(&self, text: &[u8], _: &MemoryShare) -> Result<MemoryShare, Invalid> {
        match text.strip_suffix(b"%").and_then(parse_i64) {
            Some(0) => Ok(MemoryShare::Bytes(0)),
            Some(percent @ 1..=100) => Ok(MemoryShare::Percent(percent as u8)),
            Some(101..) => Err("percentage argument must be less or equal to 100".into()),
            _ => Ok(MemoryShare::Bytes(
                parse_memory(text).ok_or("argument must be a memory or percent value")?,
            )),
        }
    }

    fn print(&self, share: &MemoryShare) -> Vec<u8> {
        match share {
            MemoryShare::Bytes(bytes) => bytes.to_string().into_bytes(),
            MemoryShare::Percent(percent) => format!("{percent}%").into_bytes(),
        }
    }

    #[cfg(test)]
    fn describe(&self) -> String {
        "size, or a share of `maxmemory` such as `10%`".into()
    }
}

/// A size, or a percentage of the memory that the process may use. A percentage becomes bytes as it
/// is read, since the programs that call CONFIG GET expect a number.
struct SizeOrShareOfSystem;

impl Syntax<usize> for SizeOrShareOfSystem {
    fn parse(&self, text: &[u8], current: &usize) -> Result<usize, Invalid> {
        let Some(percent) = text.strip_suffix(b"%") else {
            return size(0..=LONG_MAX).parse(text, current);
        };
        let percent = parse_i64(percent).filter(|percent| (0..=100).contains(percent));
        let percent = percent.ok_or("a percentage must be a whole number from 0 to 100")?;
        // A group without a limit of its own may state one that is far beyond the machine's memory.
        let limits = [cgroup::memory_limit(), memory::system_bytes()];
        let available = limits.into_iter().flatten().min();
        let available = available.ok_or("the size of the machine's memory is not known")?;
        Ok(available * percent as usize / 100)
    }

    fn print(&self, bytes: &usize) -> Vec<u8> {
        bytes.to_string().into_bytes()
    }

    #[cfg(test)]
    fn describe(&self) -> String {
        "size, or a share of the container's or the machine's memory such as `75%`".into()
    }
}
