//! Builds a Lua string piece by piece.
//!
//! A `Vec` would leak when Lua raises an error, since `longjmp` runs no destructor. A [`Buffer`]
//! keeps a short string inline and a long one in a Lua userdata, which the collector frees and
//! which counts towards Lua's memory limit.

use std::{fmt, ptr, slice};

use super::stack::Lua;

const INLINE_BYTES: usize = 256;

/// A string under construction. It occupies one position on the Lua stack from `new` to `finish`,
/// and its user must not pop or replace that position in between.
pub struct Buffer<'vm> {
    lua: Lua<'vm>,
    /// The position on the stack that holds `block`, and so keeps the collector from freeing it.
    stack_index: i32,
    inline: [u8; INLINE_BYTES],
    /// Null until the string outgrows `inline`.
    block: *mut u8,
    len: usize,
    capacity: usize,
}

impl<'vm> Buffer<'vm> {
    /// Starts an empty string, and pushes a placeholder on the stack for it.
    pub fn new(lua: Lua<'vm>) -> Self {
        lua.push_nil();
        Self {
            lua,
            stack_index: lua.top(),
            inline: [0; _],
            block: ptr::null_mut(),
            len: 0,
            capacity: INLINE_BYTES,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    fn start(&mut self) -> *mut u8 {
        if self.block.is_null() {
            self.inline.as_mut_ptr()
        } else {
            self.block
        }
    }

    pub fn bytes(&mut self) -> &[u8] {
        // SAFETY: the first `len` bytes have been written.
        unsafe { slice::from_raw_parts(self.start(), self.len) }
    }

    #[inline]
    pub fn reserve(&mut self, more: usize) {
        if more > self.capacity - self.len {
            self.grow(more);
        }
    }

    #[cold]
    fn grow(&mut self, more: usize) {
        let capacity = self
            .len
            .saturating_add(more)
            .max(2 * self.capacity)
            .min(isize::MAX as usize / 2);
        let block = self.lua.push_block(capacity);
        // SAFETY: the new block is the larger, and the old one is alive until it is replaced.
        unsafe { block.copy_from_nonoverlapping(self.start(), self.len) };
        self.lua.replace(self.stack_index);
        self.block = block;
        self.capacity = capacity;
    }

    #[inline]
    pub fn add(&mut self, bytes: &[u8]) {
        self.reserve(bytes.len());
        // SAFETY: `reserve` has just made room for the bytes.
        unsafe {
            self.start()
                .add(self.len)
                .copy_from_nonoverlapping(bytes.as_ptr(), bytes.len())
        };
        self.len += bytes.len();
    }

    /// Appends the string or number at `index`, and raises an error for a value of another type.
    #[inline]
    pub fn add_value(&mut self, index: i32) {
        // SAFETY: `add` changes no stack position but the buffer's own, so the string stays where it is.
        self.add(unsafe { self.lua.check_bytes(index) });
    }

    #[inline]
    pub fn push(&mut self, byte: u8) {
        self.add(&[byte]);
    }

    /// Repeats the contents until they are `len` bytes long. The buffer must not be empty, unless
    /// `len` is zero.
    pub fn repeat_to(&mut self, len: usize) {
        self.reserve(len - self.len);
        while self.len < len {
            let start = self.start();
            let more = self.len.min(len - self.len);
            // SAFETY: there is room, and the copy starts where its source ends at the latest.
            unsafe { start.add(self.len).copy_from_nonoverlapping(start, more) };
            self.len += more;
        }
    }

    /// Replaces the placeholder with the finished string, and pops everything above it.
    pub fn finish(mut self) {
        let lua = self.lua;
        lua.push_bytes(self.bytes());
        lua.replace(self.stack_index);
        lua.set_top(self.stack_index);
    }
}

impl fmt::Write for Buffer<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.add(text.as_bytes());
        Ok(())
    }
}
