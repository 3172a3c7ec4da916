//! How many values of each type a database has: the core types by their size, for INFO keysizes, and
//! the modules' types in all.

use super::values::{Kind, TypeName};

/// The bins of one kind: one for each number of bits that a length can have, zero included.
const BINS_PER_KIND: u64 = usize::BITS as u64 + 1;

/// What a value is counted under: a core type and the power of two that its length reaches, or a
/// module's type. It is one number, so that an edit which stays in its bin costs one comparison.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct SizeBin(u64);

impl SizeBin {
    /// For a key that is missing, or a value that is not counted.
    pub const NONE: Self = Self(0);
    /// For a stream that has idempotent IDs to forget. These are counted because they share the
    /// timeline of hashes with field deadlines, and INFO must tell the two apart.
    pub const STREAM_WITH_DEADLINES: Self = Self::new(Kind::Stream, 1);
    /// For any other stream that has used idempotent messages or XNACK. These are counted so that a
    /// snapshot can tell, without a search, that it does not need a newer RDB version for them.
    pub const EXTENDED_STREAM: Self = Self::new(Kind::Stream, 2);
    /// Marks a bin whose other bits are the packed name of a module's type.
    const MODULE: u64 = 1 << 63;

    #[inline]
    pub const fn new(kind: Kind, len: usize) -> Self {
        let bits = (usize::BITS - len.leading_zeros()) as u64;
        Self(1 + kind as u64 * BINS_PER_KIND + bits)
    }

    pub fn of_module(name: TypeName) -> Self {
        Self(Self::MODULE | name.packed())
    }

    pub fn bits(self) -> u64 {
        self.0
    }

    pub fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    /// The type of an existing value in this bin. Only a stream can be in [`NONE`](Self::NONE).
    pub fn kind(self) -> Kind {
        use Kind::*;
        const CORE: [Kind; 7] = [String, List, Hash, Set, SortedSet, Stream, Array];
        match self.0 {
            0 => Stream,
            Self::MODULE.. => Module,
            bits => CORE[((bits - 1) / BINS_PER_KIND) as usize],
        }
    }

    /// Whether this is the bin of an empty list, hash, set, sorted set or array, which no key may hold.
    /// Strings and streams may be empty.
    #[inline]
    pub fn is_empty_collection(self) -> bool {
        [
            Kind::List,
            Kind::Hash,
            Kind::Set,
            Kind::SortedSet,
            Kind::Array,
        ]
        .iter()
        .any(|&kind| self == Self::new(kind, 0))
    }
}

#[derive(Default)]
pub(super) struct Sizes {
    /// The counts for the core types, indexed by bin. It grows to the highest bin that has been
    /// used.
    core: Vec<usize>,
    modules: Vec<(SizeBin, usize)>,
}

impl Sizes {
    /// Moves a value from one bin to another.
    #[inline]
    pub fn update(&mut self, before: SizeBin, after: SizeBin) {
        if before != after {
            // The count of `NONE` means nothing, and so may wrap.
            let count = self.count_mut(before);
            *count = count.wrapping_sub(1);
            let count = self.count_mut(after);
            *count = count.wrapping_add(1);
        }
    }

    #[inline]
    fn count_mut(&mut self, bin: SizeBin) -> &mut usize {
        if bin.0 < self.core.len() as u64 {
            &mut self.core[bin.0 as usize]
        } else {
            self.count_of_rare_bin(bin)
        }
    }

    /// The counter of a module's type, or of a core bin that is higher than any used so far.
    #[inline(never)]
    fn count_of_rare_bin(&mut self, bin: SizeBin) -> &mut usize {
        if bin.0 & SizeBin::MODULE == 0 {
            self.core.resize(bin.0 as usize + 1, 0);
            return &mut self.core[bin.0 as usize];
        }
        match self.modules.iter().position(|&(other, _)| other == bin) {
            Some(index) => &mut self.modules[index].1,
            None => &mut self.modules.push_mut((bin, 0)).1,
        }
    }

    /// For each bin of a core type that holds any values: its least length, and how many it holds.
    pub fn of(&self, kind: Kind) -> impl Iterator<Item = (usize, usize)> {
        let first = SizeBin::new(kind, 0).0 as usize;
        let counts = self.core.iter().skip(first).take(BINS_PER_KIND as usize);
        let used = counts.enumerate().filter(|(_, count)| **count > 0);
        used.map(|(bits, count)| (1 << bits >> 1, *count))
    }

    pub fn streams_with_deadlines(&self) -> usize {
        let bin = SizeBin::STREAM_WITH_DEADLINES.0 as usize;
        self.core.get(bin).copied().unwrap_or(0)
    }

    pub fn count_of_module_type(&self, name: TypeName) -> usize {
        let bin = SizeBin::of_module(name);
        let found = self.modules.iter().find(|&&(other, _)| other == bin);
        found.map_or(0, |&(_, count)| count)
    }
}
