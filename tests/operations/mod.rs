//! What an operator relies on: access control, limits on memory, and seeing into the server.

mod access;
mod backups;
mod bounds;
mod importing;
mod insight;
mod memory;
mod notifications;
