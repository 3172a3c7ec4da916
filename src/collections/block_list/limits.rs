//! The settings that shape a list's blocks.

/// The size limit of a block when the setting is a count. Without it, large elements would make
/// edits slow.
const COUNTED_BLOCK_BYTES: usize = 8192;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    max_bytes: usize,
    max_len: usize,
    /// The size limit of one block of a long list. It equals `max_bytes` unless `with_blocks_up_to`
    /// lowered it.
    max_block_bytes: usize,
    /// How many blocks at each end stay uncompressed; zero for all of them.
    pub(super) compress_depth: usize,
}

impl Limits {
    /// From `list-max-listpack-size` (a count, or -1 to -5 for 4 to 64 KB) and `list-compress-depth`.
    pub fn new(max_listpack_size: i64, compress_depth: usize) -> Self {
        let (max_bytes, max_len) = match usize::try_from(max_listpack_size) {
            Ok(count) => (COUNTED_BLOCK_BYTES, count.max(1)),
            Err(_) => (2048 << max_listpack_size.unsigned_abs().min(5), usize::MAX),
        };
        Self {
            max_bytes,
            max_len,
            max_block_bytes: max_bytes,
            compress_depth,
        }
    }

    /// Lowers the size limit of blocks, so that tests can reach the code for oversized elements
    /// with short ones.
    #[inline]
    pub fn with_blocks_up_to(self, bytes: Option<usize>) -> Self {
        Self {
            max_block_bytes: bytes.map_or(self.max_bytes, |bytes| bytes.min(self.max_bytes)),
            ..self
        }
    }

    #[inline]
    pub(super) fn fits_block(self, listpack_bytes: usize, len: usize) -> bool {
        listpack_bytes <= self.max_block_bytes && len <= self.max_len
    }

    /// Whether `len` elements that make a listpack of this size may be packed together.
    #[inline]
    pub fn fits(self, listpack_bytes: usize, len: usize) -> bool {
        listpack_bytes <= self.max_bytes && len <= self.max_len
    }

    /// Whether the elements would fill at most half a block, by size or by count, whichever the
    /// setting limits.
    #[inline]
    pub fn fits_twice(self, listpack_bytes: usize, len: usize) -> bool {
        match self.max_len {
            usize::MAX => self.fits(2 * listpack_bytes, len),
            _ => self.fits(listpack_bytes, 2 * len),
        }
    }
}
