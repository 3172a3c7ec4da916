//! What an operator relies on: access control, limits on memory, and seeing into the server.

mod access;
mod bounds;
mod insight;
mod memory;
