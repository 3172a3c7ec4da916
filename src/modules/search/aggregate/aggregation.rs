//! A pipeline with its source, which writes its rows a page at a time.

use std::mem;
use std::ops::Range;
use std::time::Duration;

use super::documents::{Documents, Matches};
use super::layout::{Layout, Properties, Property};
use super::pipeline::{MAX_BYTES, Meter, Stop, Tally, Upstream};
use super::row::{Row, RowSource};
use super::shards::{Gathered, SentRow, Split};
use crate::command::Outcome;
use crate::command::deadline::Deadline;
use crate::modules::search::arguments::refusal;
use crate::modules::search::execution::{Profile, Step, Visibility};
use crate::modules::search::expression::{Format, Value};
use crate::modules::search::index::Index;
use crate::modules::search::results::{begin_map, end_map};
use crate::modules::search::settings::{OnTimeout, Settings};
use crate::modules::search::source::Presentation;
use crate::resp::{Mark, Reply};

/// This borrows nothing, so a cursor can keep it.
pub struct Aggregation {
    origin: Origin,
    pipeline: Pipeline,
}

enum Origin {
    /// With whether a page has been read.
    Documents(Documents, bool),
    Shards(Gathered),
}

struct Pipeline {
    layout: Layout,
    tally: Tally,
    format: Format,
}

#[derive(Clone, PartialEq, Eq)]
pub enum RowShape {
    /// A map of the properties.
    Bare,
    /// That map, which in RESP3 is within another.
    Wrapped,
    /// For the coordinator, with what these loads give.
    Sent(Range<usize>),
}

/// Rows that have been written to a reply, and still lack their heading.
pub struct Page {
    pub start: Mark,
    pub rows: usize,
    pub total: usize,
    /// Why rows are missing, if any are.
    pub warning: Option<String>,
    pub is_last: bool,
}

impl Aggregation {
    /// With `counts_exactly`, a page's total is that of all the rows that pass the filters.
    pub fn new(
        layout: Layout,
        matches: Matches,
        index: &Index,
        presentation: Presentation,
        counts_exactly: bool,
    ) -> Self {
        let total = if counts_exactly {
            matches.docs.len()
        } else {
            0
        };
        Self {
            origin: Origin::Documents(Documents::new(matches, &layout, index, presentation), false),
            pipeline: Pipeline::new(layout, total, counts_exactly, presentation.format),
        }
    }

    /// The coordinator's part of a pipeline. `total` is the sum of the shards' totals.
    pub fn of_shards(
        mut layout: Layout,
        split: Split,
        (rows, total): (Vec<SentRow>, usize),
        format: Format,
        counts_exactly: bool,
    ) -> Self {
        layout.keep_for_coordinator(split);
        // Unless the total is exact, each row is counted as it is read.
        let total = total.saturating_sub(if counts_exactly { 0 } else { rows.len() });
        Self {
            origin: Origin::Shards(Gathered::new(rows, &layout)),
            pipeline: Pipeline::new(layout, total, counts_exactly, format),
        }
    }

    /// Writes up to `max_rows` more rows.
    pub fn write_page(
        &mut self,
        max_rows: usize,
        shape: RowShape,
        (visibility, deadline, settings): (Visibility, &Deadline, &Settings),
        reply: &mut Reply,
    ) -> Outcome<Page> {
        match &mut self.origin {
            Origin::Documents(documents, has_started) => {
                let source = documents.open(visibility, deadline, mem::replace(has_started, true));
                self.pipeline
                    .write_page(source, max_rows, shape, settings, reply)
            }
            Origin::Shards(rows) => {
                self.pipeline
                    .write_page(rows.open(deadline), max_rows, shape, settings, reply)
            }
        }
    }

    /// Runs a shard's part of the pipeline, and writes a list of the rows.
    pub fn write_part(
        &mut self,
        split: Split,
        context: (Visibility, &Deadline, &Settings),
        reply: &mut Reply,
    ) -> Outcome<Page> {
        let shape = RowShape::Sent(self.pipeline.layout.keep_for_shard(split));
        self.pipeline
            .tally
            .meters
            .truncate(1 + self.pipeline.layout.stages.len());
        let page = self.write_page(usize::MAX, shape, context, reply)?;
        reply.insert(page.start, |head| head.array(page.rows));
        Ok(page)
    }

    /// Puts FT.AGGREGATE's heading and ending round a page.
    pub fn frame(&self, page: &Page, has_profile: bool, reply: &mut Reply) {
        if reply.is_resp3() {
            reply.insert(page.start, |head| {
                begin_map(
                    self.pipeline.format,
                    page.total,
                    page.rows,
                    has_profile,
                    head,
                )
            });
            return end_map(page.warning.as_deref(), has_profile, reply);
        }
        reply.insert(page.start, |head| {
            if has_profile {
                head.array(2);
            }
            head.array(1 + page.rows);
            head.integer(page.total);
        });
    }

    /// Has each stage count its rows and its time from now on.
    pub fn start_meters(&mut self) {
        self.pipeline.tally.meters = vec![Meter::default(); 1 + self.pipeline.layout.stages.len()];
    }

    /// Adds the stages to a profile. `search_time` is what it took to find the matches.
    pub fn report(&self, search_time: Duration, with_scores: bool, profile: &mut Profile) {
        let Meter { rows: count, time } = self.pipeline.tally.meters[0];
        profile.add(Step {
            name: "Index",
            count,
            time: search_time + time,
        });
        if with_scores {
            profile.add(Step {
                name: "Scorer",
                count,
                time: Duration::ZERO,
            });
        }
        for (stage, [before, own]) in self
            .pipeline
            .layout
            .stages
            .iter()
            .zip(self.pipeline.tally.meters.array_windows())
        {
            profile.add(Step {
                name: stage.name(),
                count: own.rows,
                time: own.time.saturating_sub(before.time),
            });
        }
        if self.pipeline.layout.only_counts {
            profile.add(Step {
                name: "Counter",
                count: 1,
                time: Duration::ZERO,
            });
        }
    }
}

impl Pipeline {
    fn new(layout: Layout, total: usize, is_exact: bool, format: Format) -> Self {
        let tally = Tally {
            total,
            is_exact,
            ..Tally::default()
        };
        Self {
            layout,
            tally,
            format,
        }
    }

    fn write_page(
        &mut self,
        mut source: impl RowSource,
        max_rows: usize,
        shape: RowShape,
        settings: &Settings,
        reply: &mut Reply,
    ) -> Outcome<Page> {
        let Layout {
            stages,
            properties,
            only_counts,
            ..
        } = &mut self.layout;
        let mut pipeline = Upstream {
            source: &mut source,
            stages,
            tally: &mut self.tally,
        };
        let mut page = Page {
            start: reply.mark(),
            rows: 0,
            total: 0,
            warning: None,
            is_last: false,
        };
        let mut total_at_first_row = None;
        let mut row = Row::default();
        while page.rows < max_rows && !page.is_last && page.warning.is_none() {
            match pipeline.pull(&mut row) {
                Ok(false) => page.is_last = true,
                Ok(true) if *only_counts => {}
                Ok(true) => {
                    if reply.len_since(page.start) + row.heap_bytes() > MAX_BYTES {
                        return Err(refusal!("{}", Stop::Memory));
                    }
                    if let RowShape::Sent(loads) = &shape {
                        SentRow::write(&row, loads.clone(), pipeline.source, reply);
                    } else {
                        total_at_first_row.get_or_insert(pipeline.tally.total);
                        write_row(shown(properties, &row), &shape, self.format, reply);
                    }
                    page.rows += 1;
                }
                Err(stop) => {
                    let is_timeout = matches!(stop, Stop::Timeout);
                    let is_tolerable =
                        is_timeout || matches!(stop, Stop::Expression(_)) && page.rows > 0;
                    if !is_tolerable || settings.search_on_timeout == OnTimeout::Fail {
                        return Err(refusal!("{stop}"));
                    }
                    page.is_last = !is_timeout;
                    page.warning = Some(stop.to_string());
                }
            }
        }
        page.total = self.tally.total;
        if !self.tally.is_exact {
            page.total = total_at_first_row.unwrap_or(page.total);
            self.tally.total = 0;
        }
        Ok(page)
    }
}

/// A row's properties, and then the other fields that `LOAD *` has read.
fn shown<'a>(
    properties: &'a Properties,
    row: &'a Row,
) -> impl Iterator<Item = (&'a [u8], &'a Value)> + Clone {
    let fields = row
        .fields()
        .iter()
        .filter_map(|(name, value)| Some((name.as_bytes()?, value)));
    let verbatim = fields.clone();
    let named = properties
        .iter()
        .enumerate()
        .filter_map(move |(slot, (name, property))| {
            let field = || verbatim.clone().find(|it| *it.0 == **name);
            match property {
                Property::Hidden => None,
                Property::Verbatim if field().is_some() => field(),
                _ => Some((&**name, row.get(slot)?)),
            }
        });
    let is_named = |name| {
        properties
            .get_index_of(name)
            .is_some_and(|slot| row.get(slot).is_some())
    };
    named.chain(fields.filter(move |it| !is_named(it.0)))
}

fn write_row<'a>(
    properties: impl Iterator<Item = (&'a [u8], &'a Value)> + Clone,
    shape: &RowShape,
    format: Format,
    reply: &mut Reply,
) {
    let is_wrapped = *shape == RowShape::Wrapped && reply.is_resp3();
    if is_wrapped {
        reply.map(2);
        reply.status("extra_attributes");
    }
    reply.map(properties.clone().count());
    for (name, value) in properties {
        reply.bulk(name);
        value.reply(reply, format);
    }
    if is_wrapped {
        reply.status("values");
        reply.array(0);
    }
}
