//! FT.AGGREGATE: on one server, as a shard of a cluster, and as the shards' coordinator.

use super::aggregation::{Aggregation, RowShape};
use super::cursors::Cursor;
use super::documents::{Matches, SCORE};
use super::layout::{Layout, Property};
use super::options::Options;
use super::paging::open_cursor;
use super::plan::Plan;
use super::shards::{SentRow, Split};
use crate::command::deadline::Deadline;
use crate::command::prelude::*;
use crate::command::{BAD_PART, Caller};
use crate::keyspace::Millis;
use crate::modules::search::catalog::Catalog;
use crate::modules::search::commands::no_such_index;
use crate::modules::search::execution::{Corpus, Profile, Search, Visibility};
use crate::modules::search::expression::Value;
use crate::modules::search::index::Index;
use crate::modules::search::results::{warning_of, write_profiles};
use crate::modules::search::settings::Settings;
use crate::resp;

/// `args` start at the query.
pub fn aggregate<'a>(
    name: &[u8],
    mut args: Args<'a>,
    profile: Option<Profile>,
    call: &mut Call<'a>,
    caller: Caller,
) -> Outcome {
    let mut options = Options::parse(&mut args, Settings::of(call.config))?;
    if options.paging.is_some() && profile.is_some() {
        return Err(Error::Coded("FT.PROFILE does not support cursor"));
    }
    let parts = caller.scope.parts()?;
    let deadline = options.request.deadline();
    Catalog::open(call, |catalog, call| {
        let index = &*catalog
            .find(name, call)
            .ok_or_else(|| no_such_index(name))?;
        let run = Run {
            visibility: Visibility {
                index,
                db: &call.db,
                caller,
            },
            deadline: &deadline,
            profile,
        };
        let unread = match parts {
            Some(parts) => run.over_parts(parts, &mut options, call.reply)?,
            None => run.over_documents(&mut options, call.reply)?,
        };
        let Some((aggregation, paging)) = unread.zip(options.paging) else {
            return Ok(());
        };
        let cursor = Cursor {
            user: caller.user.into(),
            index: index.schema.name.clone(),
            aggregation: Some(aggregation.into()),
            page_rows: paging.rows,
            timeout: options.request.timeout,
            max_idle: paging.max_idle as Millis,
            read_at: call.db.now(),
        };
        open_cursor(cursor, &deadline, catalog, call, caller)
    })
}

/// Its methods either write the whole reply, or return the aggregation for a cursor to read.
struct Run<'a> {
    visibility: Visibility<'a>,
    deadline: &'a Deadline,
    profile: Option<Profile>,
}

impl Run<'_> {
    fn over_documents(
        mut self,
        options: &mut Options,
        reply: &mut Reply,
    ) -> Outcome<Option<Aggregation>> {
        let Visibility { index, caller, .. } = self.visibility;
        let request = &mut options.request;
        let presentation = request.presentation(&index.schema, reply)?;
        let query = request.parse(index)?;
        if let Some(profile) = &mut self.profile {
            profile.parsing = profile.lap();
        }
        let search = Search::new(
            query.as_ref(),
            request,
            Corpus::Keys(self.visibility),
            self.deadline,
        )?;
        let distances = Vec::from_iter(search.distances.iter().map(|it| &it.name[..]));
        let layout = lay_out(&mut options.plan, &distances, options.adds_scores, index)?;
        if let Some(profile) = &mut self.profile {
            profile.planning = profile.lap();
        }

        let mut matches = Matches::default();
        let mut timely = matches.find(&search, index, options.adds_scores);
        if layout.needs_terms() {
            timely = timely.and_then(|()| matches.find_terms(&search));
        }
        // A cursor could not say later that its matches are incomplete.
        if request.fails_on_timeout() || options.paging.is_some() {
            timely?;
        }
        let counts_exactly = request.counts == Some(true);
        let mut aggregation =
            Aggregation::new(layout, matches, index, presentation, counts_exactly);
        let is_shard = caller.scope.is_shard();
        if options.paging.is_some() && !is_shard {
            return Ok(Some(aggregation));
        }

        let search_time = self.profile.as_mut().map(Profile::lap);
        if self.profile.is_some() {
            aggregation.start_meters();
        }
        let context = (self.visibility, self.deadline, request.settings);
        let k = search.nearest().map(|it| it.0);
        let mut page = if is_shard {
            reply.array(Part::ITEMS);
            aggregation.write_part(split_for(k), context, reply)?
        } else {
            let max_rows = request.settings.search_max_aggregate_results;
            aggregation.write_page(max_rows, RowShape::Wrapped, context, reply)?
        };
        page.warning = page.warning.or(search.warning(timely).map(String::from));
        if is_shard {
            reply.integer(page.total);
            reply.bulks(distances);
            reply.bulk_or_null(k.map(|k| k.to_string()));
            reply.bulk_or_null(page.warning.as_deref());
        } else {
            aggregation.frame(&page, self.profile.is_some(), reply);
        }
        match self.profile.zip(search_time) {
            Some((mut profile, search_time)) => {
                aggregation.report(search_time, options.adds_scores, &mut profile);
                profile.reply(&search, page.warning.as_deref(), reply);
            }
            None if is_shard => reply.null(),
            None => {}
        }
        Ok(None)
    }

    fn over_parts(
        self,
        parts: &[resp::Value],
        options: &mut Options,
        reply: &mut Reply,
    ) -> Outcome<Option<Aggregation>> {
        let (index, request) = (self.visibility.index, &options.request);
        let mut all = Part::merge(parts).ok_or(BAD_PART)?;
        if let Some(k) = all.k {
            // KNN is outermost in a query, so its distance comes after those of any ranges.
            let slot = all.distances.len().saturating_sub(1);
            let distance = |it: &SentRow| {
                it.row
                    .get(slot)
                    .and_then(Value::to_number)
                    .unwrap_or(f64::NAN)
            };
            all.rows.sort_by(|a, b| distance(a).total_cmp(&distance(b)));
            all.rows.truncate(k);
            all.total = all.rows.len();
        }
        let mut aggregation = Aggregation::of_shards(
            lay_out(
                &mut options.plan,
                &all.distances,
                options.adds_scores,
                index,
            )?,
            split_for(all.k),
            (all.rows, all.total),
            request.format,
            request.counts == Some(true),
        );
        if options.paging.is_some() {
            // A cursor could not say later that rows are missing.
            return match all.warning.filter(|&it| it != Search::TRUNCATED) {
                Some(warning) => Err(Error::Quoting(warning.into())),
                None => Ok(Some(aggregation)),
            };
        }
        let max_rows = request.settings.search_max_aggregate_results;
        let context = (self.visibility, self.deadline, request.settings);
        let mut page = aggregation.write_page(max_rows, RowShape::Wrapped, context, reply)?;
        page.warning = page.warning.or(all.warning.map(String::from));
        aggregation.frame(&page, self.profile.is_some(), reply);
        if self.profile.is_some() {
            write_profiles(&all.profiles, reply);
        }
        Ok(None)
    }
}

/// Each row starts with its distances, and then its score if that is asked for.
fn lay_out(
    plan: &mut Plan,
    distances: &[&[u8]],
    adds_scores: bool,
    index: &Index,
) -> Outcome<Layout> {
    let given = distances
        .iter()
        .copied()
        .chain(adds_scores.then_some(SCORE));
    let given = given.map(|name| (name, Property::Shown));
    Layout::new(std::mem::take(plan), given, &index.schema)
}

/// A shard cannot know which of its `k` nearest vectors are among the cluster's nearest.
fn split_for(k: Option<usize>) -> Split {
    k.map_or(Split::AsLateAsPossible, |_| Split::AtTheSource)
}

/// What a shard sends its coordinator, in this order, or what all the shards have sent.
#[derive(Default)]
struct Part<'a> {
    rows: Vec<SentRow>,
    total: usize,
    distances: Vec<&'a [u8]>,
    k: Option<usize>,
    warning: Option<&'a str>,
    profiles: Vec<&'a resp::Value>,
}

impl<'a> Part<'a> {
    const ITEMS: usize = 6;

    fn merge(parts: &'a [resp::Value]) -> Option<Self> {
        let mut all = Self::default();
        for part in parts {
            let [rows, total, distances, k, warning, profile] = part.items() else {
                return None;
            };
            for row in rows.items() {
                all.rows.push(SentRow::read(row)?);
            }
            all.total += total.count()?;
            all.distances = distances.items().iter().map(resp::Value::bytes).collect();
            all.k = str::from_utf8(k.bytes()).ok()?.parse().ok();
            all.warning = all.warning.or(warning_of(warning));
            all.profiles.push(profile);
        }
        Some(all)
    }
}
