//! FT.SEARCH: the best matches of a query, with their content.

mod best;
mod excerpt;
mod options;
mod row;

use std::time::Duration;

use self::best::{Best, Order};
use self::options::Options;
use self::row::Rows;
use super::catalog::Catalog;
use super::commands::no_such_index;
use super::deadline::TimedOut;
use super::execution::{Profile, Search, Step, Visibility};
use super::expression::Format;
use super::settings::Settings;
use crate::command::{Args, Call, Caller, Outcome};
use crate::resp::Reply;

/// How many rows are still written once the deadline has passed, so that a query which has run out
/// of time can give its first page.
const ROWS_WHEN_LATE: usize = 256;

/// `args` start at the query.
pub fn search<'a>(
    name: &[u8],
    mut args: Args<'a>,
    mut profile: Option<Profile>,
    call: &mut Call<'a>,
    caller: Caller,
) -> Outcome {
    let mut options = Options::parse(&mut args, Settings::of(call.config))?;
    let deadline = options.request.deadline();
    Catalog::open(call, |catalog, call| {
        let index = &*catalog
            .find(name, call)
            .ok_or_else(|| no_such_index(name))?;
        let query = options.request.parse(index)?;
        if let Some(profile) = &mut profile {
            profile.parsing = profile.lap();
        }
        let visibility = Visibility {
            index,
            db: &call.db,
            caller,
        };
        let search = Search::new(query.as_ref(), &options.request, visibility, &deadline)?;
        let order = Order::new(&options, &search, visibility)?;
        let rows = Rows::new(&options, &search, &order, visibility, call.reply)?;
        if let Some(profile) = &mut profile {
            profile.planning = profile.lap();
        }
        answer(&options, &search, &order, &rows, profile, call.reply)
    })
}

fn answer(
    options: &Options,
    search: &Search,
    order: &Order,
    rows: &Rows,
    mut profile: Option<Profile>,
    reply: &mut Reply,
) -> Outcome {
    let wanted = if options.count == 0 {
        0
    } else {
        options.offset + options.count
    };
    let with_scores = wanted > 0 && (options.with_scores || order.is_by_score());
    let mut best = Best::new(order, wanted);
    let mut total = 0;
    let mut timely = search.run(with_scores, |docs, scores| {
        total += docs.len();
        best.offer(docs, scores, search.deadline)
    });
    if let Some(profile) = &mut profile {
        let (name, count, time) = ("Index", total, profile.lap());
        profile.add(Step { name, count, time });
        if with_scores {
            // Scoring is done window by window, so its time is a part of the index's.
            let (name, time) = ("Scorer", Duration::ZERO);
            profile.add(Step { name, count, time });
        }
    }
    let hits = best.into_sorted();
    if !options.request.counts_all() && wanted > 0 {
        total = hits.len();
    }
    let hits = hits.get(options.offset..).unwrap_or_default();
    let mut lap = |name, count| {
        if let Some(profile) = &mut profile {
            let time = profile.lap();
            profile.add(Step { name, count, time });
        }
    };
    lap(
        if wanted == 0 { "Counter" } else { "Sorter" },
        if wanted == 0 { 1 } else { hits.len() },
    );

    let start = reply.mark();
    let mut written = 0;
    for batch in hits.chunks(Rows::BATCH) {
        if written >= ROWS_WHEN_LATE && search.deadline.is_late() {
            timely = Err(TimedOut);
            break;
        }
        rows.write(batch, reply);
        written += batch.len();
    }
    if options.with_content && wanted > 0 {
        lap("Loader", written);
    }
    if options.request.fails_on_timeout() {
        timely?;
    }

    let warning = timely.err().map(|_| TimedOut::TEXT);
    let warning = warning.or(search.is_truncated.then_some(Search::TRUNCATED));
    let is_resp3 = reply.is_resp3();
    reply.insert(start, |head| match is_resp3 {
        true => begin_map(
            options.request.format,
            total,
            written,
            profile.is_some(),
            head,
        ),
        false => {
            if profile.is_some() {
                head.array(2);
            }
            head.array(1 + written * rows.items_per_row());
            head.integer(total);
        }
    });
    if is_resp3 {
        end_map(warning, profile.is_some(), reply);
    }
    if let Some(profile) = profile {
        profile.reply(search, warning, reply);
    }
    Ok(())
}

/// Writes what comes before the rows in RESP3.
pub fn begin_map(format: Format, total: usize, rows: usize, has_profile: bool, reply: &mut Reply) {
    reply.map(5 + usize::from(has_profile));
    reply.status("attributes");
    reply.array(0);
    reply.status("total_results");
    reply.integer(total);
    reply.status("format");
    reply.status(if format == Format::Expand {
        "EXPAND"
    } else {
        "STRING"
    });
    reply.status("results");
    reply.array(rows);
}

/// Writes what comes after the rows in RESP3, up to the profile if there is one.
pub fn end_map(warning: Option<&str>, has_profile: bool, reply: &mut Reply) {
    reply.status("warning");
    reply.array(warning.is_some().into());
    if let Some(warning) = warning {
        reply.status(warning);
    }
    if has_profile {
        reply.status("profile");
    }
}
