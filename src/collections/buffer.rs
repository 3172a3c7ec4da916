//! Resizable bytes, wherever they live. Compact structures edit themselves through this trait, so that they
//! can sit inside another allocation.

use std::ops::Range;

/// Bytes that can be changed, and can grow or shrink at any point.
pub trait Buffer: AsRef<[u8]> {
    fn bytes_mut(&mut self) -> &mut [u8];

    /// Replaces `range` with `new_len` bytes of unspecified value, and returns them for the caller to fill.
    fn splice(&mut self, range: Range<usize>, new_len: usize) -> &mut [u8];
}

impl Buffer for Vec<u8> {
    fn bytes_mut(&mut self) -> &mut [u8] {
        self
    }

    fn splice(&mut self, range: Range<usize>, new_len: usize) -> &mut [u8] {
        let new_end = range.start + new_len;
        if new_end > range.end {
            let old_len = self.len();
            self.resize(old_len + (new_end - range.end), 0);
            self.copy_within(range.end..old_len, new_end);
        } else {
            self.drain(new_end..range.end);
        }
        &mut self[range.start..new_end]
    }
}

impl<B: Buffer + ?Sized> Buffer for &mut B {
    fn bytes_mut(&mut self) -> &mut [u8] {
        B::bytes_mut(self)
    }

    fn splice(&mut self, range: Range<usize>, new_len: usize) -> &mut [u8] {
        B::splice(self, range, new_len)
    }
}

/// A buffer that fills what it hands out with junk, to catch callers that count on zeros or on old contents.
#[cfg(test)]
#[derive(Default)]
pub struct Scribbling(pub Vec<u8>);

#[cfg(test)]
impl AsRef<[u8]> for Scribbling {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

#[cfg(test)]
impl Buffer for Scribbling {
    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }

    fn splice(&mut self, range: Range<usize>, new_len: usize) -> &mut [u8] {
        let gap = Buffer::splice(&mut self.0, range, new_len);
        gap.fill(0xa5);
        gap
    }
}
