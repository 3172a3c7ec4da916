//! The rule by which defragmentation picks the slabs to empty, both jemalloc's and those of cells.

/// How full the slabs of one size class are, counted in allocations.
#[derive(Clone, Copy)]
pub struct Occupancy {
    pub used: usize,
    pub slabs: usize,
    pub per_slab: usize,
}

impl Occupancy {
    /// How many more allocations the class's slabs have room for.
    pub fn free(self) -> usize {
        (self.slabs * self.per_slab).saturating_sub(self.used)
    }

    /// Whether to empty a slab that has room for `free` more allocations.
    ///
    /// The class must have enough room to be worth compacting, and the slab nearly its share of that
    /// room, or more. A whole share would be too much to ask: when the holes are spread evenly, one
    /// emptier slab leaves all the others just short of the average.
    pub fn is_sparse(self, free: usize) -> bool {
        let is_worth_compacting = self.free() > self.slabs * self.per_slab / 32 + self.per_slab;
        let has_its_share = 8 * free * self.slabs >= 7 * self.free();
        is_worth_compacting && has_its_share
    }
}

#[test]
fn evenly_sparse_slabs_are_emptied_and_fuller_ones_are_not() {
    let class = |used| Occupancy {
        used,
        slabs: 1000,
        per_slab: 100,
    };
    assert!(class(9_991).is_sparse(90) && !class(9_991).is_sparse(50));
    assert!(class(89_911).is_sparse(10) && !class(89_911).is_sparse(0));
    assert!(!class(99_000).is_sparse(90));
}
