//! Vectors, and the search for the nearest of them. Vector sets and search's VECTOR fields share this.
//!
//! An [`Index`] numbers its vectors from 0 without gaps, as a `Vec` does, and its owner keeps what
//! each [`Slot`] stands for. All that it does is a function of the calls made to it, on any CPU, so a
//! replica builds the same graph as its master.
//!
//! | File | Job |
//! |---|---|
//! | `format` | How a vector is laid out in a row of bytes |
//! | `kernels`, `avx2`, `float16` | The arithmetic of distances |
//! | `paged`, `store` | Rows in pages, and the distances to many of them at once |
//! | `graph` | The HNSW graph |
//! | `scan` | The search that looks at every vector |
//! | `index` | Chooses between graph and scan, and between exact rows and quantised copies |

#[cfg(target_arch = "x86_64")]
mod avx2;
mod float16;
mod format;
mod graph;
mod index;
mod kernels;
mod paged;
mod query;
mod scan;
mod store;
#[cfg(test)]
mod tests;

pub use self::format::{Element, Format, Metric, Quantized};
pub use self::graph::{BadLinks, Filter, Graph, Insertion};
pub use self::index::Index;
pub use self::kernels::dot_of_singles;
pub use self::paged::Paged;
pub use self::query::{Deadline, Neighbour, Query};

/// A vector's place in its index.
pub type Slot = u32;
