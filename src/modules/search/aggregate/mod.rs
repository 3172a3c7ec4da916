//! FT.AGGREGATE and FT.CURSOR: a query's matches become rows, which pass through a pipeline.
//!
//! | File | Job |
//! |---|---|
//! | `command`, `options`, `plan` | Parse a request, and run it |
//! | `layout` | Check its steps, and turn names into slots |
//! | `row`, `documents` | Make rows of the matches |
//! | `pipeline`, `group`, `reducer`, `sketch`, `sort` | Pass them through the steps |
//! | `aggregation`, `paging`, `cursors` | Reply with a page of rows, and keep the rest for later |
//! | `shards`, `partial` | Share a pipeline between a cluster's shards and its coordinator |

mod aggregation;
mod command;
mod cursors;
mod documents;
mod group;
mod layout;
mod options;
mod paging;
mod partial;
mod pipeline;
mod plan;
mod reducer;
mod row;
mod shards;
mod sketch;
mod sort;

pub use self::aggregation::{Aggregation, Page, RowShape};
pub use self::command::aggregate;
pub use self::cursors::Cursors;
pub use self::documents::{KEY, Matches, SCORE};
pub use self::layout::{Layout, Property};
pub use self::paging::cursor;
pub use self::pipeline::{MAX_BYTES, Stop};
pub use self::plan::{Name, Plan, Step, property, unknown_argument};
pub use self::shards::{SentRow, Split};
