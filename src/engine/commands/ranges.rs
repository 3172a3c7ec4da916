//! Ranges of indexes as lists and sorted sets take them.

use std::ops::Range;

/// From `start` to `stop` inclusive, each negative from the end, cut down to what exists.
pub fn index_range(start: i64, stop: i64, len: usize) -> Range<usize> {
    let from_start = |index: i64| if index < 0 { index + len as i64 } else { index };
    let end = from_start(stop).saturating_add(1).clamp(0, len as i64) as usize;
    (from_start(start).max(0) as usize).min(end)..end
}
