//! FT.SEARCH: the best matches of a query, with their content.

mod best;
mod excerpt;
mod options;
mod row;
mod shards;

use self::best::{Best, Hit, Order};
use self::options::Options;
use self::row::Rows;
pub use self::shards::{warning_of, write_profiles};
use super::catalog::Catalog;
use super::commands::no_such_index;
use super::execution::{Corpus, Profile, Search, Step, Visibility};
use super::expression::Format;
use super::settings::Settings;
use crate::collections::table::PREFETCH_WINDOW;
use crate::command::deadline::TimedOut;
use crate::command::{Args, BAD_PART, Call, Caller, Outcome};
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
    if let Some(parts) = caller.scope.parts()? {
        return shards::merge(parts, &options, profile.is_some(), call.reply).ok_or(BAD_PART);
    }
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
        let search = Search::new(
            query.as_ref(),
            &options.request,
            Corpus::Keys(visibility),
            &deadline,
        )?;
        let order = Order::new(&options, &search, visibility)?;
        let rows = Rows::new(&options, &search, &order, visibility, call.reply)?;
        if let Some(profile) = &mut profile {
            profile.planning = profile.lap();
        }
        let mut answer = Answer {
            options: &options,
            search: &search,
            profile,
            total: 0,
            timely: Ok(()),
        };
        match caller.scope.is_shard() {
            true => shards::write_part(answer, &order, &rows, call.reply),
            false => answer.write(&order, &rows, call.reply),
        }
    })
}

/// A search under way.
struct Answer<'a> {
    options: &'a Options<'a>,
    search: &'a Search<'a>,
    profile: Option<Profile>,
    total: usize,
    timely: Result<(), TimedOut>,
}

impl Answer<'_> {
    /// Notes in the profile that a step has ended.
    fn lap(&mut self, name: &'static str, count: usize) {
        if let Some(profile) = &mut self.profile {
            let time = profile.lap();
            profile.add(Step { name, count, time });
        }
    }

    /// Counts the matches, and returns the best `wanted` of them in order.
    fn best(&mut self, order: &Order, wanted: usize) -> Vec<Hit> {
        let with_scores = wanted > 0 && (self.options.with_scores || order.is_by_score());
        let mut best = Best::new(order, wanted);
        self.timely = self.search.run(with_scores, |docs, scores| {
            self.total += docs.len();
            best.offer(docs, scores, self.search.deadline)
        });
        // Scoring is done window by window, so its time is a part of the index's.
        self.lap("Index", self.total);
        if with_scores {
            self.lap("Scorer", self.total);
        }
        let hits = best.into_sorted();
        match wanted {
            0 => self.lap("Counter", 1),
            _ => self.lap("Sorter", hits.len()),
        }
        hits
    }

    /// Gives `write` each of the hits while there is time, and returns how many that was.
    fn load(
        &mut self,
        hits: &[Hit],
        rows: &Rows,
        mut write: impl FnMut(&Hit) -> Outcome,
    ) -> Outcome<usize> {
        let mut written = 0;
        for batch in hits.chunks(PREFETCH_WINDOW) {
            if written >= ROWS_WHEN_LATE && self.search.deadline.is_late() {
                self.timely = Err(TimedOut);
                break;
            }
            rows.prefetch(batch);
            batch.iter().try_for_each(&mut write)?;
            written += batch.len();
        }
        if self.options.with_content && self.options.count > 0 {
            self.lap("Loader", written);
        }
        if self.options.request.fails_on_timeout() {
            self.timely?;
        }
        Ok(written)
    }

    fn warning(&self) -> Option<&'static str> {
        self.search.warning(self.timely)
    }

    fn write(&mut self, order: &Order, rows: &Rows, reply: &mut Reply) -> Outcome {
        let hits = self.best(order, self.options.wanted());
        // RESP2 has no place for a warning, and would only say that nothing matches.
        if self.total == 0 && !reply.is_resp3() && self.profile.is_none() {
            self.timely?;
        }
        let start = reply.mark();
        let page = hits.get(self.options.offset..).unwrap_or_default();
        let written = self.load(page, rows, |hit| rows.write(hit, reply))?;
        let has_profile = self.profile.is_some();
        reply.insert(start, |head| {
            begin(self.options, self.total, written, has_profile, head)
        });
        if reply.is_resp3() {
            end_map(self.warning(), has_profile, reply);
        }
        if let Some(profile) = &self.profile {
            profile.reply(self.search, self.warning(), reply);
        }
        Ok(())
    }
}

/// Writes what comes before the rows.
fn begin(options: &Options, matches: usize, rows: usize, has_profile: bool, reply: &mut Reply) {
    let total = match options.request.counts_all() || options.count == 0 {
        true => matches,
        false => matches.min(options.wanted()),
    };
    if reply.is_resp3() {
        return begin_map(options.request.format, total, rows, has_profile, reply);
    }
    if has_profile {
        reply.array(2);
    }
    reply.array(1 + rows * options.items_per_row());
    reply.integer(total);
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
