//! The two rankings of a hybrid query, among this server's documents.

use super::fusion::{Ranking, keep_best};
use super::options::{Options, VectorClause};
use crate::command::deadline::Deadline;
use crate::command::prelude::*;
use crate::modules::search::arguments::{lossy, refusal};
use crate::modules::search::execution::{Corpus, Request, Search, Visibility};
use crate::modules::search::index::Index;
use crate::modules::search::query::{self, Node, Reach, VectorQuery};
use crate::modules::search::schema::Kind;

/// What the vector query calls its distances. Rows do not have them.
const DISTANCE: &[u8] = b"__vector_distance";

/// The text's best documents, and the vector's. Why either may be incomplete is added to `warnings`.
pub fn rank(
    options: &mut Options,
    visibility: Visibility,
    deadline: &Deadline,
    warnings: &mut Vec<String>,
) -> Outcome<[Ranking; 2]> {
    let (index, window) = (visibility.index, options.combination.window);
    let Options {
        request, vector, ..
    } = options;
    let Some(Kind::Vector(spec)) = index.field(&vector.field).map(|it| &it.0.kind) else {
        return Err(refusal!(
            "Expected a VECTOR field `{}`",
            lossy(&vector.field)
        ));
    };
    let text_query = parse_without_vectors(request, index)?;
    let vector_query = vector_query(vector, window, request, index)?;
    let serial = |doc| index.documents.get(doc).map(|it| it.serial);
    let mut rank = |query: Option<Node>, side: &str| -> Outcome<Ranking> {
        let search = Search::new(query.as_ref(), request, Corpus::Keys(visibility), deadline)?;
        let mut ranking = Ranking::new();
        let timely = search.run(search.distances.is_empty(), |docs, scores| {
            let docs = docs.iter().copied();
            match search.distances.first() {
                None => ranking.extend(docs.zip(scores.iter().copied())),
                Some(found) => {
                    ranking.extend(
                        docs.filter_map(|doc| Some((doc, spec.similarity(found.of(doc)?)))),
                    );
                }
            }
            if ranking.len() / 2 > window {
                keep_best(&mut ranking, window, serial);
            }
            Ok(())
        });
        if request.fails_on_timeout() {
            timely?;
        }
        warnings.extend(
            search
                .warning(timely)
                .map(|text| format!("{text} ({side})")),
        );
        keep_best(&mut ranking, window, serial);
        Ok(ranking)
    };
    Ok([rank(text_query, "SEARCH")?, rank(vector_query, "VSIM")?])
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
