//! Settings for keeping cold values on disk.

use std::path::PathBuf;

use crate::config::setting::group;
use crate::config::syntax::*;

group! {
    /// Where values go when memory is full, and which may go there.
    pub struct Tier in config.tier {
        /// The folder for the values that do not fit in `maxmemory`. Without one, all values stay in memory.
        tier_dir: Option<PathBuf> = None, FilePath, immutable, hidden;
        /// The most that the files in `tier-dir` may take. 0 is half of the disk space that is free at the start.
        tier_max_size: usize = 0, size(0..=LONG_MAX);
        /// A value that takes less memory than this stays in memory.
        tier_min_value_size: usize = 32, size(0..=LONG_MAX);
        /// A value that takes more memory than this stays in memory, since moving it would hold up other clients.
        tier_max_value_size: usize = 32 << 20, size(0..=512 << 20);
        /// For tests: whether every value goes to disk as soon as it can, however much memory is free.
        tier_spill_all: bool = false, YesNo;
    }
}
