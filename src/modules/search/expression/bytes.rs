//! The bytes of a string value.

use std::ops::Deref;
use std::sync::Arc;

/// As many bytes as fit beside a tag and a length in three words.
const INLINE_BYTES: usize = 22;

/// A string that is cheap to clone. Most tags, names and numbers are short enough to need no
/// allocation, and a value owns its bytes so that a cursor can keep it between commands.
#[derive(Clone, Debug)]
pub enum Bytes {
    Inline(u8, [u8; INLINE_BYTES]),
    Shared(Arc<[u8]>),
}

impl Bytes {
    #[inline]
    pub fn new(bytes: &[u8]) -> Self {
        let mut inline = [0; INLINE_BYTES];
        match inline.get_mut(..bytes.len()) {
            Some(start) => {
                start.copy_from_slice(bytes);
                Self::Inline(bytes.len() as u8, inline)
            }
            None => Self::Shared(bytes.into()),
        }
    }

    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Inline(..) => 0,
            Self::Shared(bytes) => bytes.len(),
        }
    }
}

impl Deref for Bytes {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Inline(len, bytes) => &bytes[..usize::from(*len)],
            Self::Shared(bytes) => bytes,
        }
    }
}
