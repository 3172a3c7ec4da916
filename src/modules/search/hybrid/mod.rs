//! FT.HYBRID: a text query and a vector query, whose rankings are fused and then aggregated.
//!
//! In a cluster, each shard sends the documents of both its rankings, with their two scores. The
//! coordinator ranks them again, and fuses those rankings.

mod fusion;
mod options;
mod ranking;

use std::time::Instant;

use self::fusion::{Fused, Ranking, fuse, keep_best};
use self::options::Options;
use super::DocId;
use super::aggregate::{
    Aggregation, KEY, Layout, Matches, Page, Plan, Property, RowShape, SCORE, SentRow, Split, Step,
};
use super::catalog::Catalog;
use super::commands::no_such_index;
use super::execution::Visibility;
use super::expression::Value;
use super::query::Reach;
use super::results::warning_of;
use super::schema::Schema;
use super::settings::Settings;
use crate::command::prelude::*;
use crate::command::{BAD_PART, Caller};
use crate::resp;

const DEFAULT_ROWS: usize = 10;

pub fn hybrid(call: &mut Call, caller: Caller) -> Outcome {
    let started = Instant::now();
    let name = call.args.next_bytes()?;
    let settings = Settings::of(call.config);
    let mut options = Options::parse(&mut call.args, settings)?;
    let parts = caller.scope.parts()?;
    let deadline = options.request.deadline();
    Catalog::open(call, |catalog, call| {
        let index = &*catalog
            .find(name, call)
            .ok_or_else(|| no_such_index(name))?;
        let presentation = options.request.presentation(&index.schema, call.reply)?;
        let visibility = Visibility {
            index,
            db: &call.db,
            caller,
        };
        let context = (visibility, &deadline, settings);
        let mut warnings = Vec::new();
        let mut aggregation = if let Some(parts) = parts {
            let rows = merge(parts, &options, &mut warnings).ok_or(BAD_PART)?;
            let (layout, total) = (lay_out(&mut options, &index.schema)?, rows.len());
            Aggregation::of_shards(
                layout,
                Split::AtTheSource,
                (rows, total),
                presentation.format,
                true,
            )
        } else {
            let rankings = ranking::rank(&mut options, visibility, &deadline, &mut warnings)?;
            let serial = |doc| index.documents.get(doc).map(|it| it.serial);
            let fused = fuse(options.combination.method, &rankings, serial);
            let columns = (0..given_count(&options)).map(|nth| {
                Vec::from_iter(
                    fused
                        .iter()
                        .map(|it| given(it, &options).nth(nth).flatten()),
                )
            });
            let matches = Matches {
                docs: fused.iter().map(|it| it.doc).collect(),
                columns: columns.collect(),
                terms: Vec::new(),
            };
            let layout = lay_out(&mut options, &index.schema)?;
            let mut aggregation = Aggregation::new(layout, matches, index, presentation, true);
            if caller.scope.is_shard() {
                call.reply.array(3);
                let page = aggregation.write_part(Split::AtTheSource, context, call.reply)?;
                write_scores(&fused, call.reply);
                call.reply
                    .bulks(Vec::from_iter(warnings.iter().chain(&page.warning)));
                return Ok(());
            }
            aggregation
        };
        let mut page = aggregation.write_page(usize::MAX, RowShape::Bare, context, call.reply)?;
        if warnings.is_empty() {
            warnings.extend(page.warning.take());
        }
        frame(&page, &warnings, started, call.reply);
        Ok(())
    })
}

/// The values of a row's first slots: the score of each side that has an alias, and the fused score.
fn given(fused: &Fused, options: &Options) -> impl Iterator<Item = Option<f64>> {
    let is_named = [options.text_alias.is_some(), options.vector.alias.is_some()];
    let named = fused.parts.into_iter().zip(is_named).filter(|it| it.1);
    named.map(|it| it.0).chain([Some(fused.score)])
}

fn given_count(options: &Options) -> usize {
    given(&Fused::default(), options).count()
}

fn lay_out(options: &mut Options, schema: &Schema) -> Outcome<Layout> {
    let alias = options.combination.alias.as_deref();
    let score = match add_defaults(&mut options.plan) || alias.is_some() {
        true => Property::Shown,
        false => Property::Hidden,
    };
    let sides = [&options.text_alias, &options.vector.alias]
        .into_iter()
        .flatten();
    let given = sides.map(|name| (&**name, Property::Shown));
    let given = given.chain([(alias.unwrap_or(SCORE), score)]);
    Layout::new(std::mem::take(&mut options.plan), given, schema)
}

/// After a shard's rows come the two scores of each, and then its warnings.
fn write_scores(fused: &[Fused], reply: &mut Reply) {
    reply.array(2 * fused.len());
    for score in fused.iter().flat_map(|it| it.parts) {
        score.map(Value::from).unwrap_or_default().send(reply);
    }
}

/// The fused rows of all the shards, best first.
fn merge(
    parts: &[resp::Value],
    options: &Options,
    warnings: &mut Vec<String>,
) -> Option<Vec<SentRow>> {
    let (mut rows, mut rankings) = (Vec::new(), [Ranking::new(), Ranking::new()]);
    for part in parts {
        let [own_rows, scores, own_warnings] = part.items() else {
            return None;
        };
        for (row, scores) in own_rows.items().iter().zip(scores.items().chunks(2)) {
            for (ranking, score) in rankings.iter_mut().zip(scores) {
                let score = Value::receive(score)?.to_number();
                ranking.extend(score.map(|score| (rows.len() as DocId, score)));
            }
            rows.push(Some(SentRow::read(row)?));
        }
        warnings.extend(
            own_warnings
                .items()
                .iter()
                .filter_map(warning_of)
                .map(String::from),
        );
    }
    warnings.sort();
    warnings.dedup();
    let Options {
        combination,
        vector,
        ..
    } = options;
    let nearest = match vector.reach {
        Reach::Nearest(k) => k.min(combination.window),
        Reach::Within(_) => combination.window,
    };
    keep_best(&mut rankings[0], combination.window, |place| place);
    keep_best(&mut rankings[1], nearest, |place| place);
    let fused = fuse(combination.method, &rankings, |place| place);
    let rescored = fused.iter().map(|fused| {
        let mut sent = rows[fused.doc as usize].take()?;
        for (slot, score) in given(fused, options).enumerate() {
            sent.row.set(slot, score.map(Value::from));
        }
        Some(sent)
    });
    rescored.collect()
}

/// Adds the LIMIT and the LOAD that a request may leave out. Returns whether it had no LOAD.
fn add_defaults(plan: &mut Plan) -> bool {
    if !plan.only_counts {
        plan.arrangement().count.get_or_insert(DEFAULT_ROWS);
    }
    let has_no_load = !plan
        .steps
        .iter()
        .any(|it| matches!(it, Step::Load(_) | Step::LoadAll));
    if has_no_load {
        plan.steps
            .insert(0, Step::Load(vec![(KEY.into(), KEY.into())]));
    }
    has_no_load
}

fn frame(page: &Page, warnings: &[String], started: Instant, reply: &mut Reply) {
    reply.insert(page.start, |head| {
        head.map(4);
        head.status("total_results");
        head.integer(page.total);
        head.status("results");
        head.array(page.rows);
    });
    reply.status("warnings");
    reply.array(warnings.len());
    for warning in warnings {
        reply.status(warning);
    }
    reply.status("execution_time");
    reply.double(started.elapsed().as_secs_f64() * 1000.0);
}
