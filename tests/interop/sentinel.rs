//! Sentinel beside the peers.
