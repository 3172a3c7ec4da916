//! Places in a list that stay the same while items come and go around them.

use smallvec::SmallVec;

use super::Stamp;
use crate::sites::codec::codec;

/// The gap between the offsets of items that are added at an end.
const STRIDE: i64 = 1 << 16;

/// A digit of a position. The stamp keeps apart the items that two sites put in the same gap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Digit {
    offset: i64,
    stamp: Stamp,
}
codec!(struct Digit { offset, stamp });

/// Positions compare digit by digit, as fractions do, so there is always room between two. One gets
/// a further digit only where a gap has been halved until nothing is left of it.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(SmallVec<[Digit; 1]>);
codec!(struct Position { 0 });

impl Position {
    /// The position of an item in a list that was written whole. With [`Stamp::SETTLED`], that is a
    /// list from before there were sites, whose positions need no storing until it changes.
    pub fn nth(index: usize, stamp: Stamp) -> Self {
        let offset = index as i64 * STRIDE;
        Self([Digit { offset, stamp }].into())
    }

    /// The inverse of [`nth`](Self::nth), for a list from before there were sites.
    pub fn implied_index(&self) -> Option<usize> {
        let index = usize::try_from(self.0.first()?.offset / STRIDE).ok()?;
        (*self == Self::nth(index, Stamp::SETTLED)).then_some(index)
    }

    /// A new position above `low` and below `high`. `None` stands for that end of the list.
    pub fn between(low: Option<&Self>, high: Option<&Self>, stamp: Stamp) -> Self {
        let mut low = low.map_or(&[][..], |it| &it.0).iter();
        let mut high = high.map_or(&[][..], |it| &it.0).iter();
        let mut digits = SmallVec::new();
        let offset = loop {
            let (below, above) = match (low.next(), high.next()) {
                (None, None) => break 0,
                (Some(below), None) => break below.offset.saturating_add(STRIDE),
                (None, Some(above)) => break above.offset.saturating_sub(STRIDE),
                (Some(below), Some(above)) => (below, above),
            };
            if below.offset.abs_diff(above.offset) > 1 {
                break below.offset.midpoint(above.offset);
            }
            digits.push(*below);
            // Whatever follows a lesser digit is below `high`.
            if below != above {
                high = [].iter();
            }
        };
        digits.push(Digit { offset, stamp });
        Self(digits)
    }
}
