//! FT.AGGREGATE and FT.CURSOR: a query's matches become rows, which pass through a pipeline.
//!
//! | File | Job |
//! |---|---|
//! | `command`, `plan` | Parse a request |
//! | `layout` | Check its steps, and turn names into slots |
//! | `row`, `documents` | Make rows of the matches |
//! | `pipeline`, `group`, `reducer`, `sketch`, `sort` | Pass them through the steps |
//! | `aggregation`, `cursors` | Reply with a page of rows, and keep the rest for later |

mod aggregation;
mod command;
mod cursors;
mod documents;
mod group;
mod layout;
mod pipeline;
mod plan;
mod reducer;
mod row;
mod sketch;
mod sort;

pub use self::aggregation::{Aggregation, Page, RowShape};
pub use self::command::{aggregate, cursor};
pub use self::cursors::Cursors;
pub use self::documents::{KEY, Matches, SCORE};
pub use self::layout::{Layout, Property};
pub use self::plan::{Name, Plan, Step, property, unknown_argument};
