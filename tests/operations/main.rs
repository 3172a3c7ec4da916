//! What an operator relies on: access control, limits on memory, and seeing into the server.

#[path = "../support/mod.rs"]
pub mod support;

mod access;
mod insight;
mod memory;

/// As in the binary, so that an engine in this process can count its memory.
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;
