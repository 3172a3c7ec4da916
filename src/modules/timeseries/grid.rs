//! The division of time into buckets.

use super::sample::{Span, Timestamp};

/// Buckets of one duration, of which one begins at `alignment`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grid {
    /// At least 1.
    pub duration: Timestamp,
    /// At least 0.
    pub alignment: Timestamp,
}

impl Grid {
    /// The bucket that holds `timestamp`. The first and the last are cut short where time ends.
    #[inline]
    pub fn bucket(self, timestamp: Timestamp) -> Span {
        let start = timestamp - (timestamp - self.alignment).rem_euclid(self.duration);
        Span::new(start.max(0), start.saturating_add(self.duration - 1))
    }
}
