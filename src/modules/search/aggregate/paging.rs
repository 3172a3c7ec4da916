//! Opening a cursor, and FT.CURSOR.

use super::aggregation::RowShape;
use super::cursors::{Cursor, CursorId, Cursors};
use crate::command::Caller;
use crate::command::deadline::Deadline;
use crate::command::prelude::*;
use crate::modules::search::arguments::Operands;
use crate::modules::search::catalog::Catalog;
use crate::modules::search::execution::Visibility;
use crate::modules::search::settings::Settings;

/// Replies with a new cursor's first page.
pub fn open_cursor(
    cursor: Cursor,
    deadline: &Deadline,
    catalog: &mut Catalog,
    call: &mut Call,
    caller: Caller,
) -> Outcome {
    catalog.cursors.expire(call.db.now());
    if catalog.cursors.count_of(&cursor.index)
        >= Settings::of(call.config).search_index_cursor_limit
    {
        return Err(Error::Coded("Too many cursors allocated for index"));
    }
    // The catalog's background work must learn when the cursor expires.
    call.db.wake_follower();
    read_page(
        catalog.cursors.unused_id(),
        cursor,
        deadline,
        catalog,
        call,
        caller,
    )
}

/// Replies with a cursor's next page, and puts it back unless that was its last.
fn read_page(
    id: CursorId,
    mut cursor: Cursor,
    deadline: &Deadline,
    catalog: &mut Catalog,
    call: &mut Call,
    caller: Caller,
) -> Outcome {
    let (Some(aggregation), Some(index)) = (&mut cursor.aggregation, catalog.named(&cursor.index))
    else {
        return Err(Error::Coded(
            "The index was dropped while the cursor was idle",
        ));
    };
    let context = (
        Visibility {
            index,
            db: &call.db,
            caller,
        },
        deadline,
        Settings::of(call.config),
    );
    call.reply.array(2);
    let page = aggregation.write_page(cursor.page_rows, RowShape::Wrapped, context, call.reply)?;
    aggregation.frame(&page, false, call.reply);
    call.reply.integer(if page.is_last { 0 } else { id });
    if !page.is_last {
        cursor.read_at = call.db.now();
        catalog.cursors.put(id, cursor);
    }
    Ok(())
}

/// As in RediSearch, the ID alone finds the cursor, and the index's name is not looked at.
pub fn cursor(call: &mut Call, caller: Caller) -> Outcome {
    let subcommand = call.args.next_keyword();
    call.args.next_bytes()?;
    let id = call
        .args
        .next_i64()
        .map_err(|_| Error::Coded("Bad cursor ID"))?;
    let now = call.db.now();
    let take = |cursors: &mut Cursors, error| {
        cursors
            .take(id, caller.user, now)
            .ok_or(Error::Coded(error))
    };
    Catalog::open(call, |catalog, call| {
        match subcommand.as_deref() {
            Some(b"READ") => {
                let rows = take_page_rows(&mut call.args)?;
                let mut cursor = take(&mut catalog.cursors, "Cursor not found")?;
                cursor.page_rows = rows.unwrap_or(cursor.page_rows);
                // This counts as a use of the index, and has it forget the keys that have expired.
                catalog.find(&cursor.index, call);
                let deadline = Deadline::after(cursor.timeout);
                return read_page(id, cursor, &deadline, catalog, call, caller);
            }
            Some(b"DEL") => {
                take(&mut catalog.cursors, "Cursor does not exist")?;
                call.reply.ok();
            }
            Some(b"GC") => call.reply.integer(catalog.cursors.expire(now)),
            _ => return Err(Error::Coded("Unknown subcommand")),
        }
        Ok(())
    })
}

/// A COUNT of 0 leaves the size of a page as it was.
fn take_page_rows(args: &mut Args) -> Outcome<Option<usize>> {
    if !args.eat("COUNT") {
        return args.finish().map(|()| None);
    }
    let rows = args
        .count_operand("COUNT")
        .map_err(|_| Error::Coded("Bad value for COUNT"))?;
    Ok(Some(rows).filter(|&rows| rows > 0))
}
