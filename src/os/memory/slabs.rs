//! Asks jemalloc how full its slabs are, for active defragmentation. A slab is a run of pages that
//! holds allocations of one small size class.

use std::ptr;

use tikv_jemalloc_sys::{mallctl, mallctlbymib, mallctlnametomib};

use super::allocation::{Allocation, Origin};
use super::occupancy::Occupancy;
use super::{allocator_usage, cells, read};

struct SizeClass {
    bytes: usize,
    occupancy: Occupancy,
}

/// A snapshot of the utilisation of jemalloc's size classes.
pub struct Slabs {
    pub allocated_bytes: usize,
    classes: Vec<SizeClass>,
    /// The pre-parsed name of jemalloc's utilisation query.
    query: [usize; 3],
}

impl Slabs {
    pub fn survey() -> Option<Self> {
        let allocated_bytes = allocator_usage()?.allocated_bytes;
        let class = |nth| {
            Some(SizeClass {
                bytes: read(&format!("arenas.bin.{nth}.size"))?,
                occupancy: Occupancy {
                    per_slab: read::<u32>(&format!("arenas.bin.{nth}.nregs"))? as usize,
                    used: read(&format!("stats.arenas.4096.bins.{nth}.curregs"))?,
                    slabs: read(&format!("stats.arenas.4096.bins.{nth}.curslabs"))?,
                },
            })
        };
        let classes = (0..read::<u32>("arenas.nbins")?)
            .map(class)
            .collect::<Option<_>>()?;
        let mut query = [0; 3];
        let mut len = 3;
        // SAFETY: at most `len` numbers are written.
        let status = unsafe {
            mallctlnametomib(
                c"experimental.utilization.batch_query".as_ptr(),
                query.as_mut_ptr(),
                &mut len,
            )
        };
        (status == 0).then_some(Self {
            allocated_bytes,
            classes,
            query,
        })
    }

    /// The free room in slabs, which only allocations of the same size class can use.
    pub fn wasted_bytes(&self) -> usize {
        let spare = |class: &SizeClass| class.occupancy.free() * class.bytes;
        self.classes.iter().map(spare).sum::<usize>() + cells::spare_bytes()
    }

    /// Whether defragmentation should move an allocation, by the rule of [`Occupancy::is_sparse`].
    pub fn is_sparse(&self, allocation: Allocation) -> bool {
        let mut pointer = match allocation.origin() {
            Origin::Nowhere => return false,
            // SAFETY: an `Allocation` is live.
            Origin::Cell(cell) => return unsafe { cells::is_sparse(cell) },
            Origin::Global(start) => start,
        };
        let mut found = [0usize; 3];
        let mut found_len = size_of_val(&found);
        let pointer_len = size_of_val(&pointer);
        // SAFETY: three numbers are written for the one pointer. That is to a live allocation, and is jemalloc's,
        // since there is no survey under another global allocator.
        let is_known = unsafe {
            mallctlbymib(
                self.query.as_ptr(),
                3,
                found.as_mut_ptr().cast(),
                &mut found_len,
                (&raw mut pointer).cast(),
                pointer_len,
            )
        } == 0;
        let [free, regions, slab_bytes] = found;
        if !is_known || free == 0 {
            return false;
        }
        let region_bytes = slab_bytes / regions;
        let classes_up_to = self
            .classes
            .partition_point(|class| class.bytes <= region_bytes);
        let class = &self.classes[classes_up_to.saturating_sub(1)];
        class.occupancy.is_sparse(free)
    }

    /// Runs `work` with jemalloc's thread cache off. With the cache on, memory that defragmentation
    /// frees would be handed straight back to it.
    pub fn uncached<R>(work: impl FnOnce() -> R) -> R {
        let switch = |mut on: bool| {
            // SAFETY: the control takes one `bool`.
            unsafe {
                mallctl(
                    c"thread.tcache.enabled".as_ptr(),
                    ptr::null_mut(),
                    ptr::null_mut(),
                    (&raw mut on).cast(),
                    1,
                )
            }
        };
        switch(false);
        let result = work();
        switch(true);
        result
    }
}
