//! A string under construction. It needs no dropping, and a long one counts towards Lua's memory.

use std::{fmt, ptr, slice};

use super::stack::Lua;

const INLINE_BYTES: usize = 256;

pub struct Buffer<'vm> {
    lua: Lua<'vm>,
    /// The place on the stack that keeps `block` alive.
    slot: i32,
    inline: [u8; INLINE_BYTES],
    block: *mut u8,
    len: usize,
    capacity: usize,
}

impl<'vm> Buffer<'vm> {
    /// Takes the next place on the stack.
    pub fn new(lua: Lua<'vm>) -> Self {
        lua.push_nil();
        Self {
            lua,
            slot: lua.top(),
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
        self.lua.replace(self.slot);
        self.block = block;
        self.capacity = capacity;
    }

    #[inline]
    pub fn add(&mut self, bytes: &[u8]) {
        self.reserve(bytes.len());
        // SAFETY: there is room, as was just seen to.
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
        // SAFETY: `add` changes no stack slot but the buffer's own, so the string stays where it is.
        self.add(unsafe { self.lua.check_bytes(index) });
    }

    #[inline]
    pub fn push(&mut self, byte: u8) {
        self.add(&[byte]);
    }

    /// Repeats what is there, which must not be nothing, until it is `len` long.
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

    /// Leaves the string in the buffer's place, at the top of the stack.
    pub fn finish(mut self) {
        let lua = self.lua;
        lua.push_bytes(self.bytes());
        lua.replace(self.slot);
        lua.set_top(self.slot);
    }
}

impl fmt::Write for Buffer<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.add(text.as_bytes());
        Ok(())
    }
}
