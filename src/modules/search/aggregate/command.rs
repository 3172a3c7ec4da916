//! The handlers of FT.AGGREGATE and FT.CURSOR.

use super::aggregation::{Aggregation, RowShape};
use super::cursors::{Cursor, CursorId, Cursors};
use super::documents::{Matches, SCORE};
use super::layout::{Layout, Property};
use super::plan::{Plan, unknown_argument};
use crate::command::Caller;
use crate::command::prelude::*;
use crate::keyspace::Millis;
use crate::modules::search::arguments::{Operands, lossy, refusal};
use crate::modules::search::catalog::Catalog;
use crate::modules::search::commands::no_such_index;
use crate::modules::search::deadline::{Deadline, TimedOut};
use crate::modules::search::execution::{Profile, Request, Search, Visibility};
use crate::modules::search::expression::Format;
use crate::modules::search::query::{Kind, Node, Reach};
use crate::modules::search::settings::Settings;

const DEFAULT_PAGE_ROWS: usize = 1000;

struct Options<'a> {
    request: Request<'a>,
    plan: Plan,
    adds_scores: bool,
    paging: Option<Paging>,
}

/// What follows WITHCURSOR.
#[derive(Clone, Copy)]
struct Paging {
    rows: usize,
    max_idle: u64,
}

impl<'a> Options<'a> {
    fn parse(args: &mut Args<'a>, settings: &'a Settings) -> Outcome<Self> {
        let words = args.remaining();
        let query = args
            .optional()
            .ok_or(Error::Coded("No query string provided"))?;
        let mut options = Self {
            request: Request::new(query, settings),
            plan: Plan::default(),
            adds_scores: false,
            paging: None,
        };
        while let Some(option) = args.next_keyword() {
            match &*option {
                b"ADDSCORES" => options.adds_scores = true,
                b"NOCONTENT" => options.plan.only_counts = true,
                b"WITHCURSOR" => options.paging = Some(Paging::parse(args, settings)?),
                name @ (b"RETURN" | b"SUMMARIZE" | b"HIGHLIGHT") => {
                    return Err(refusal!("{} is not supported on FT.AGGREGATE", lossy(name)));
                }
                name if options.plan.take_step(
                    name,
                    args,
                    settings.search_max_aggregate_results,
                )? => {}
                name if options.request.take_option(name, args)? => {}
                _ => {
                    return Err(unknown_argument(
                        args.previous(),
                        words - args.remaining() - 1,
                        b"<main>",
                    ));
                }
            }
        }
        // Unlike FT.SEARCH, this command takes the format to imply the dialect that it needs.
        if options.request.format == Format::Expand {
            options.request.dialect = options.request.dialect.max(3);
        }
        Ok(options)
    }
}

impl Paging {
    fn parse(args: &mut Args, settings: &Settings) -> Outcome<Self> {
        let mut paging = Self {
            rows: DEFAULT_PAGE_ROWS,
            max_idle: settings.search_cursor_max_idle,
        };
        loop {
            if args.eat("COUNT") {
                paging.rows = args.positive_operand("COUNT")?;
            } else if args.eat("MAXIDLE") {
                paging.max_idle = settings
                    .search_cursor_max_idle
                    .min(args.positive_operand("MAXIDLE")? as u64);
            } else {
                return Ok(paging);
            }
        }
    }
}

/// `args` start at the query.
pub fn aggregate<'a>(
    name: &[u8],
    mut args: Args<'a>,
    mut profile: Option<Profile>,
    call: &mut Call<'a>,
    caller: Caller,
) -> Outcome {
    let settings = Settings::of(call.config);
    let Options {
        mut request,
        plan,
        adds_scores,
        paging,
    } = Options::parse(&mut args, settings)?;
    if paging.is_some() && profile.is_some() {
        return Err(Error::Coded("FT.PROFILE does not support cursor"));
    }
    let deadline = request.deadline();
    Catalog::open(call, |catalog, call| {
        let index = &*catalog
            .find(name, call)
            .ok_or_else(|| no_such_index(name))?;
        let presentation = request.presentation(&index.schema, call.reply)?;
        let query = request.parse(index)?;
        if let Some(profile) = &mut profile {
            profile.parsing = profile.lap();
        }
        let visibility = Visibility {
            index,
            db: &call.db,
            caller,
        };
        let search = Search::new(query.as_ref(), &request, visibility, &deadline)?;
        let distances = search.distances.iter().map(|it| &it.name[..]);
        let given = distances
            .chain(adds_scores.then_some(SCORE))
            .map(|name| (name, Property::Shown));
        let layout = Layout::new(plan, given, &index.schema)?;
        if let Some(profile) = &mut profile {
            profile.planning = profile.lap();
        }

        let mut matches = Matches::default();
        let mut timely = matches.find(&search, index, adds_scores, is_nearest(query.as_ref()));
        if layout.needs_terms() {
            timely = timely.and_then(|()| matches.find_terms(&search));
        }
        // A cursor could not say later that its matches are incomplete.
        if request.fails_on_timeout() || paging.is_some() {
            timely?;
        }
        let mut aggregation = Aggregation::new(
            layout,
            matches,
            index,
            presentation,
            request.counts == Some(true),
        );
        if let Some(paging) = paging {
            let cursor = Cursor {
                user: caller.user.into(),
                index: index.schema.name.clone(),
                aggregation: Some(aggregation.into()),
                page_rows: paging.rows,
                timeout: request.timeout,
                max_idle: paging.max_idle as Millis,
                read_at: call.db.now(),
            };
            drop(search);
            return open_cursor(cursor, &deadline, catalog, call, caller);
        }

        let search_time = profile.as_mut().map(Profile::lap);
        if profile.is_some() {
            aggregation.start_meters();
        }
        let max_rows = settings.search_max_aggregate_results;
        let mut page = aggregation.write_page(
            max_rows,
            RowShape::Wrapped,
            (visibility, &deadline, settings),
            call.reply,
        )?;
        let warning = timely
            .err()
            .map(|_| TimedOut::TEXT)
            .or(search.is_truncated.then_some(Search::TRUNCATED));
        page.warning = page.warning.or(warning.map(String::from));
        aggregation.frame(&page, profile.is_some(), call.reply);
        if let Some((mut profile, search_time)) = profile.zip(search_time) {
            aggregation.report(search_time, adds_scores, &mut profile);
            profile.reply(&search, page.warning.as_deref(), call.reply);
        }
        Ok(())
    })
}

fn is_nearest(query: Option<&Node>) -> bool {
    query.is_some_and(
        |it| matches!(&it.kind, Kind::Vector(it) if matches!(it.reach, Reach::Nearest(_))),
    )
}

fn open_cursor(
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
