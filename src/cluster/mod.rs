//! Cluster membership and failover, without I/O.
