//! `math.random`, which gives the same numbers for a seed on every platform, and the same as Redis.

use std::cell::Cell;

use crate::lua::stack::{Lua, native};

/// The generator that POSIX defines for `lrand48`.
#[derive(Default)]
pub struct Random(Cell<u64>);

impl Random {
    pub fn seed(&self, seed: u32) {
        self.0.set(u64::from(seed) << 16 | 0x330e);
    }

    /// Advances the generator, and returns a number in `0.0..1.0`.
    fn fraction(&self) -> f64 {
        const RANGE: u64 = i32::MAX as u64;
        let state = self.0.get().wrapping_mul(0x5_deec_e66d).wrapping_add(11) % (1 << 48);
        self.0.set(state);
        ((state >> 17) % RANGE) as f64 / RANGE as f64
    }
}

pub fn amend(lua: Lua) {
    lua.set_natives(&[
        (c"random", native!(random)),
        (c"randomseed", native!(randomseed)),
    ]);
}

fn random(lua: Lua) -> i32 {
    let fraction = lua.shared().random.fraction();
    let bound = |argument| f64::from(lua.check_integer(argument) as i32);
    let (low, high) = match lua.top() {
        0 => {
            lua.push_number(fraction);
            return 1;
        }
        1 => (1.0, bound(1)),
        2 => (bound(1), bound(2)),
        _ => lua.fail("wrong number of arguments"),
    };
    if low > high {
        lua.bad_argument(lua.top(), "interval is empty");
    }
    lua.push_number((fraction * (high - low + 1.0)).floor() + low);
    1
}

fn randomseed(lua: Lua) -> i32 {
    lua.shared().random.seed(lua.check_integer(1) as u32);
    lua.shared().needs_reset.set(true);
    0
}
