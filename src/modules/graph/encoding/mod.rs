//! A graph in a snapshot, in FalkorDB's encoding. Versions 19 and 20 are read, and 19 is written.
//!
//! All of it is *fields* in a [`stream`]. In order, they are:
//!
//! 1. The graph's name, and the numbers of its nodes, edges, free node IDs, free edge IDs, labels and types.
//! 2. For each type, whether it has parallel edges. Then how many keys the graph is spread over.
//! 3. The [`schema`].
//! 4. The number of sections, and each one's kind and count. Then the sections.
//!
//! Nodes and edges come with their IDs and properties alone. Which labels a node has, and which nodes an
//! edge joins, is in [`matrix`] sections. FalkorDB spreads a big graph over several keys, whose
//! [`fragments`] are put together when a load ends.

mod fragments;
mod load;
mod matrix;
mod property;
mod save;
pub mod schema;
mod stream;

pub use self::fragments::{ASSEMBLY, Fragment};
pub use self::load::{Loaded, load};
pub use self::save::save;
use crate::keyspace::values::{BadEncoding, TypeName};

pub const TYPE_NAME: TypeName = TypeName::new("graphdata");
pub const WRITTEN_VERSION: u16 = 19;
pub const NEWEST_VERSION: u16 = 20;

type Checked<T = ()> = Result<T, BadEncoding>;

/// The kinds of section.
mod section {
    pub const NODES: u64 = 1;
    pub const FREE_NODES: u64 = 2;
    pub const EDGES: u64 = 3;
    pub const FREE_EDGES: u64 = 4;
    /// For each label, a matrix with its nodes on the diagonal.
    pub const LABELS: u64 = 6;
    /// For each type, a matrix of edge IDs by source and target.
    pub const TYPES: u64 = 7;
    /// Which nodes any edge joins. This follows from the types.
    pub const ADJACENCY: u64 = 8;
    /// The labels by node. This follows from the labels.
    pub const NODE_LABELS: u64 = 9;
}

fn require(condition: bool, otherwise: &'static str) -> Checked {
    if condition {
        Ok(())
    } else {
        Err(BadEncoding(otherwise))
    }
}
