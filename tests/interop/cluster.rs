//! Cluster beside the peers.
