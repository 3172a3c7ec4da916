//! The hash of Lua's long strings. `whole_hash.h` says why Lua's own will not do, and calls this.

use std::hash::{BuildHasher, Hasher};
use std::slice;

use foldhash::quality::FixedState;

/// The seed is fixed, so that a script visits a table's keys in the same order on every run.
///
/// # Safety
/// `text` points to `len` bytes.
#[unsafe(no_mangle)]
unsafe extern "C" fn reddle_hash_lua_string(text: *const u8, len: usize) -> u32 {
    let mut hasher = FixedState::default().build_hasher();
    // SAFETY: as the caller promised.
    hasher.write(unsafe { slice::from_raw_parts(text, len) });
    hasher.finish() as u32
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::ffi::c_void;

    use mlua_sys as ffi;

    /// The header that Lua 5.1 puts before the bytes of a string.
    #[repr(C)]
    struct Header {
        next: *const c_void,
        tags: [u8; 3],
        hash: u32,
        len: usize,
    }

    fn hash_in_lua(text: &[u8]) -> u32 {
        // SAFETY: the string is on the stack of a live state while its header is read.
        unsafe {
            let state = ffi::luaL_newstate();
            ffi::lua_pushlstring_(state, text.as_ptr().cast(), text.len());
            let header = ffi::lua_tostring(state, -1).cast::<Header>().sub(1).read();
            ffi::lua_close(state);
            assert_eq!(header.len, text.len());
            header.hash
        }
    }

    #[test]
    fn every_byte_of_a_string_changes_its_hash() {
        for len in [1, 31, 32, 64, 65, 500] {
            let with_one_changed = |at: usize| {
                let mut text = vec![b'x'; len];
                text[at] = b'y';
                hash_in_lua(&text)
            };
            let hashes: HashSet<_> = (0..len).map(with_one_changed).collect();
            assert_eq!(hashes.len(), len);
        }
    }
}
