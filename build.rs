//! Compiles Lua 5.1 from the `lua-src` crate, with the string hash of `src/lua/whole_hash.h`.

use std::env;

fn main() {
    // `lua-src` takes compiler flags only from the environment.
    let inherited = env::var("CFLAGS").unwrap_or_default();
    let flags = format!("{inherited} -Isrc/lua -DLUA_USER_H=<whole_hash.h>");
    // SAFETY: this program has no other thread yet.
    unsafe { env::set_var("CFLAGS", flags) };

    let lua = lua_src::Build::new().build(lua_src::Lua51);
    lua.print_cargo_metadata();
    println!("cargo::rerun-if-changed=src/lua/whole_hash.h");
    println!("cargo::rerun-if-env-changed=CFLAGS");
}
