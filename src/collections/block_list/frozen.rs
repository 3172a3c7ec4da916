//! A full block in the middle of a long list, with each element written as its difference from the first.

use std::ops::{ControlFlow, Range};

use super::End;
use crate::collections::delta::{self, NO_SAMPLE};
use crate::collections::packed::{Element, Packed};

/// The sample, and then every element.
#[derive(Clone)]
pub struct Frozen(pub Box<[u8]>);

impl Frozen {
    pub fn new(elements: Packed<&[u8]>) -> Self {
        let mut bytes = Vec::with_capacity(elements.as_bytes().len());
        let sample = elements.iter().next().unwrap_or(NO_SAMPLE);
        delta::write(sample, NO_SAMPLE, &mut bytes);
        for element in elements.iter() {
            delta::write(element, sample, &mut bytes);
        }
        Self(bytes.into())
    }

    /// Shows `visitor` the elements at `indexes`, which must exist, starting from one end, until it breaks.
    pub fn visit<R>(
        &self,
        indexes: Range<usize>,
        from: End,
        mut visitor: impl FnMut(Element) -> ControlFlow<R>,
    ) -> ControlFlow<R> {
        let mut input = &self.0[..];
        let sample = delta::read_whole(&mut input);
        for _ in 0..indexes.start {
            delta::skip(&mut input);
        }
        let mut elements = indexes.map(|_| delta::read(&mut input, sample));
        let mut scratch = Vec::new();
        let show = |pieces: delta::Pieces| visitor(pieces.join(&mut scratch));
        match from {
            End::Front => elements.try_for_each(show),
            End::Back => Vec::from_iter(elements)
                .into_iter()
                .rev()
                .try_for_each(show),
        }
    }

    /// Writes all `len` elements over `out`, as a packed sequence.
    pub fn thaw(&self, len: usize, out: &mut Vec<u8>) {
        out.clear();
        let mut elements = Packed::new(std::mem::take(out));
        let _: ControlFlow<()> = self.visit(0..len, End::Front, |element| {
            elements.push(&[element]);
            ControlFlow::Continue(())
        });
        *out = elements.into_storage();
    }
}
