//! Sentinel, without I/O.
