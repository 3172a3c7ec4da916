//! The ID of a stream's entry.

/// A time in milliseconds, and a sequence number among the entries of that time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct StreamId {
    pub ms: u64,
    pub seq: u64,
}

impl StreamId {
    /// No entry has this ID, so it also stands for none.
    pub const ZERO: Self = Self { ms: 0, seq: 0 };
    pub const MAX: Self = Self {
        ms: u64::MAX,
        seq: u64::MAX,
    };

    #[inline]
    pub fn next(self) -> Option<Self> {
        self.offset_by(1)
    }

    /// The least ID from this one up whose low 32 bits are `tag`.
    pub fn next_with_tag(self, tag: u32) -> Option<Self> {
        self.offset_by(tag.wrapping_sub(self.seq as u32).into())
    }

    pub fn previous(self) -> Option<Self> {
        self.offset_by(-1)
    }

    #[inline]
    fn offset_by(self, steps: i128) -> Option<Self> {
        let number =
            (u128::from(self.ms) << 64 | u128::from(self.seq)).checked_add_signed(steps)?;
        Some(Self {
            ms: (number >> 64) as u64,
            seq: number as u64,
        })
    }
}
