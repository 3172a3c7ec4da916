//! The replicated data type that every value is made of, as pure functions with no keyspace.
//!
//! A key's value is split into [`Part`]s: a string's text, a hash's fields, a list's items. Each
//! part has a [`Cell`], which holds the writes to it that no other write has seen, and the
//! increments of each writer. A cell changes by an [`Op`], or by a merge with another site's copy.
//! Both give the same result in whatever order sites get them, provided that no write arrives ahead
//! of one that its author had seen.

mod cell;
mod cells;
mod counter;
mod knowledge;
mod part;
mod position;
mod stamp;
#[cfg(test)]
mod tests;

pub use self::cell::{Author, Cell};
pub use self::cells::{Cells, Op, Parts};
pub use self::counter::{Amount, Run};
pub use self::knowledge::{Knowledge, Unmergeable};
pub use self::part::{
    Family, NEVER, Part, Segment, deadline_of, deadline_value, score_of, score_value,
};
pub use self::position::Position;
pub use self::stamp::{SiteId, Stamp, Vector, Writer};
