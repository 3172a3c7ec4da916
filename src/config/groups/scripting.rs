//! Settings for Lua scripts and functions.

use crate::config::setting::group;
use crate::config::syntax::*;

group! {
    /// What scripts may do, and for how long.
    pub struct Scripting in config.scripting {
        /// Milliseconds that a script runs before other clients get `-BUSY`. 0 means never.
        busy_reply_threshold: u64 = 5000, integer(0..=LONG_MAX), alias("lua-time-limit");
        /// Whether scripts see the Lua functions that were withdrawn as unsafe. A change empties the cache of scripts.
        lua_enable_deprecated_api: bool = false, YesNo, protected, hidden,
            valkey_alias("lua-enable-insecure-api");
    }
}
