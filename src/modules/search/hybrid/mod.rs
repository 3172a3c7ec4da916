//! FT.HYBRID: a text query and a vector query, whose rankings are fused and then aggregated.

mod fusion;
mod options;

use std::time::Instant;

use self::fusion::fuse;
use self::options::{Options, VectorClause};
use super::DocId;
use super::aggregate::{
    Aggregation, KEY, Layout, Matches, Page, Plan, Property, RowShape, SCORE, Step,
};
use super::arguments::{lossy, refusal};
use super::catalog::Catalog;
use super::commands::no_such_index;
use super::deadline::TimedOut;
use super::execution::{Request, Search, Visibility};
use super::index::Index;
use super::query::{self, Node, Reach, VectorQuery};
use super::schema::Kind;
use super::settings::Settings;
use crate::command::Caller;
use crate::command::prelude::*;

const DEFAULT_ROWS: usize = 10;
/// What the vector query calls its distances. Rows do not have them.
const DISTANCE: &[u8] = b"__vector_distance";

type Ranking = Vec<(DocId, f64)>;

pub fn hybrid(call: &mut Call, caller: Caller) -> Outcome {
    let started = Instant::now();
    let name = call.args.next_bytes()?;
    let settings = Settings::of(call.config);
    let Options {
        mut request,
        text_alias,
        vector,
        combination,
        mut plan,
    } = Options::parse(&mut call.args, settings)?;
    let deadline = request.deadline();
    Catalog::open(call, |catalog, call| {
        let index = &*catalog
            .find(name, call)
            .ok_or_else(|| no_such_index(name))?;
        let Some((_, Kind::Vector(spec))) = index
            .schema
            .field(&vector.field)
            .map(|(at, it)| (at, &it.kind))
        else {
            return Err(refusal!(
                "Expected a VECTOR field `{}`",
                lossy(&vector.field)
            ));
        };
        let presentation = request.presentation(&index.schema, call.reply)?;
        let text_query = parse_without_vectors(&mut request, index)?;
        let vector_query = vector_query(&vector, combination.window, &mut request, index)?;

        let shows_score = add_defaults(&mut plan) || combination.alias.is_some();
        let score = if shows_score {
            Property::Shown
        } else {
            Property::Hidden
        };
        let aliases = [&text_alias, &vector.alias];
        let given = aliases
            .into_iter()
            .flatten()
            .map(|name| (&**name, Property::Shown));
        let given = given.chain([(combination.alias.as_deref().unwrap_or(SCORE), score)]);
        let layout = Layout::new(plan, given, &index.schema)?;

        let visibility = Visibility {
            index,
            db: &call.db,
            caller,
        };
        let mut warnings = Vec::new();
        let mut rank = |query: Option<&Node>, side: &str| -> Outcome<Ranking> {
            let search = Search::new(query, &request, visibility, &deadline)?;
            let mut ranking = Ranking::new();
            let timely = search.run(search.distances.is_empty(), |docs, scores| {
                match search.distances.first() {
                    None => ranking.extend(docs.iter().copied().zip(scores.iter().copied())),
                    Some(found) => ranking.extend(
                        docs.iter()
                            .filter_map(|&doc| Some((doc, spec.similarity(found.of(doc)?)))),
                    ),
                }
                if ranking.len() / 2 > combination.window {
                    keep_best(&mut ranking, combination.window, index);
                }
                Ok(())
            });
            if request.fails_on_timeout() {
                timely?;
            }
            let problems = [
                timely.err().map(|_| TimedOut::TEXT),
                search.is_truncated.then_some(Search::TRUNCATED),
            ];
            warnings.extend(
                problems
                    .into_iter()
                    .flatten()
                    .map(|text| format!("{text} ({side})")),
            );
            keep_best(&mut ranking, combination.window, index);
            Ok(ranking)
        };
        let rankings = [
            rank(text_query.as_ref(), "SEARCH")?,
            rank(vector_query.as_ref(), "VSIM")?,
        ];

        let fused = fuse(combination.method, rankings.each_ref().map(Vec::as_slice));
        let mut best: Ranking = fused.iter().map(|(&doc, it)| (doc, it.score)).collect();
        keep_best(&mut best, usize::MAX, index);
        let sides = (0..2).filter(|&side| aliases[side].is_some());
        let parts = sides.map(|side| best.iter().map(|(doc, _)| fused[doc].parts[side]).collect());
        let matches = Matches {
            docs: best.iter().map(|it| it.0).collect(),
            columns: parts
                .chain([best.iter().map(|it| Some(it.1)).collect()])
                .collect(),
            terms: Vec::new(),
        };
        let mut aggregation = Aggregation::new(layout, matches, index, presentation, true);
        let mut page = aggregation.write_page(
            usize::MAX,
            RowShape::Bare,
            (visibility, &deadline, settings),
            call.reply,
        )?;
        if warnings.is_empty() {
            warnings.extend(page.warning.take());
        }
        frame(&page, &warnings, started, call.reply);
        Ok(())
    })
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

fn parse_without_vectors(request: &mut Request, index: &Index) -> Outcome<Option<Node>> {
    let query = request.parse(index)?;
    let mut has_vectors = false;
    if let Some(query) = &query {
        query.walk(&mut |node| has_vectors |= matches!(node.kind, query::Kind::Vector(_)));
    }
    if has_vectors {
        return Err(Error::Coded(
            "Vector expressions are not allowed in FT.HYBRID SEARCH or FILTER",
        ));
    }
    Ok(query)
}

/// Gives `None` if the clause has a filter that asks for nothing.
fn vector_query<'a>(
    clause: &VectorClause<'a>,
    window: usize,
    request: &mut Request<'a>,
    index: &Index,
) -> Outcome<Option<Node>> {
    let parameter = clause.vector.strip_prefix(b"$");
    let blob = match parameter {
        Some(name) => request
            .parameters
            .get(name)
            .ok_or_else(|| refusal!("No such parameter `{}`", lossy(name)))?,
        None => clause.vector,
    };
    let query = VectorQuery {
        field: clause.field.to_vec(),
        parameter: parameter.unwrap_or_default().into(),
        blob: blob.to_vec(),
        reach: match clause.reach {
            Reach::Nearest(count) => Reach::Nearest(count.min(window)),
            within => within,
        },
        options: clause.tuning.clone(),
        alias: Some(DISTANCE.into()),
        filter: None,
    };
    let node = Node::from(query::Kind::Vector(query.into()));
    let Some(filter) = clause.filter else {
        return Ok(Some(node));
    };
    request.query = filter;
    Ok(parse_without_vectors(request, index)?.map(|filter| node.filtered_by(filter)))
}

/// Keeps the `count` highest scores, in order. Of two that tie, the earlier write comes first.
fn keep_best(ranking: &mut Ranking, count: usize, index: &Index) {
    let serial = |doc| index.documents.get(doc).map(|it| it.serial);
    let order = |a: &(DocId, f64), b: &(DocId, f64)| {
        b.1.total_cmp(&a.1)
            .then_with(|| serial(a.0).cmp(&serial(b.0)))
    };
    if count < ranking.len() {
        ranking.select_nth_unstable_by(count, order);
        ranking.truncate(count);
    }
    ranking.sort_unstable_by(order);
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
