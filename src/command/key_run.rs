//! Finding a request's keys quickly, so that they can be prefetched. A key that is missed only costs time.

use super::{Extent, Keys, Start};

/// Keys that lie at even steps from a fixed index.
#[derive(Clone, Copy)]
pub struct KeyRun {
    pub start: usize,
    step: usize,
    end: End,
}

#[derive(Clone, Copy)]
enum End {
    Before(usize),
    OfRequest,
    /// The word at this index counts the keys that follow it.
    CountedAt(usize),
}

impl KeyRun {
    pub fn of(keys: &Keys) -> Option<Self> {
        let Start::Index(index) = keys.start else {
            return None;
        };
        let (start, step, end) = match keys.extent {
            Extent::Counted { step } => (index + 1, step, End::CountedAt(index)),
            Extent::Range { last: -1, step, .. } => (index, step, End::OfRequest),
            Extent::Range { last, step, .. } => {
                (index, step, End::Before(index + 1 + last.max(0) as usize))
            }
            Extent::Unknown => (index, 1, End::Before(index + 1)),
        };
        Some(Self { start, step, end })
    }

    /// `None` if the run has only one key.
    pub fn without_first(self) -> Option<Self> {
        let start = self.start + self.step;
        let has_more = !matches!(self.end, End::Before(end) if end <= start);
        has_more.then_some(Self { start, ..self })
    }

    #[inline]
    pub fn keys_in<'a>(&self, words: &[&'a [u8]]) -> Option<impl Iterator<Item = &'a [u8]>> {
        let end = match self.end {
            End::Before(end) => end,
            End::OfRequest => words.len(),
            End::CountedAt(index) => match **words.get(index)? {
                [digit @ b'0'..=b'9'] => index + 1 + usize::from(digit - b'0') * self.step,
                _ => return None,
            },
        };
        let words = words
            .get(self.start..end)
            .filter(|words| !words.is_empty())?;
        Some(words.iter().step_by(self.step).copied())
    }
}
