//! Active-active replication: every site takes writes, and all come to hold the same data.
//!
//! A command runs on the ordinary keyspace and is answered at once. What it changed is recorded as
//! operations on conflict-free replicated cells. The operations of one turn of the loop make an *effect*,
//! which has a stamp and names the effects that its site had seen. Sites apply each other's effects in
//! causal order, and pass them on. A site that lacks effects which nobody has kept merges a snapshot.
//!
//! Once every site has an effect, and all that were made without seeing it have arrived, it has
//! *settled*. Its stamps are then dropped, and the key is an ordinary key again.
//!
//! | Folder or file | Job |
//! |---|---|
//! | `crdt` | Stamps, cells and counters, and how they merge. Pure functions |
//! | `values` | Reading a value as parts, and putting parts back into the keyspace |
//! | `rules` | What each command writes, or why it is refused |
//! | `definitions` | Function libraries and index definitions |
//! | `ledger` | The cells of all keys, the version vector and the backlog. It is saved with the data |
//! | `links` | Connections to peers, and what is known of each site. None of it is saved |
//! | `codec` | The binary encoding |

mod codec;
mod crdt;
pub mod definitions;
mod ledger;
mod links;
pub mod rules;
mod values;

pub use self::crdt::SiteId;
pub use self::ledger::{AUX_TYPE, Aftermath, Data, Ledger, Message};
pub use self::links::{Durability, Side, Sites};
