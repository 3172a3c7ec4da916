//! Merges the two rankings of a hybrid query into one.

use foldhash::fast::RandomState;
use indexmap::IndexMap;

use crate::modules::search::DocId;

/// Documents with their scores.
pub type Ranking = Vec<(DocId, f64)>;

#[derive(Clone, Copy)]
pub enum Method {
    /// Reciprocal rank fusion: each ranking gives a document `1 / (constant + rank)`.
    Rrf { constant: f64 },
    /// The sum of the text's and the vector's scores, with these weights.
    Linear { weights: [f64; 2] },
}

#[derive(Default)]
pub struct Fused {
    pub doc: DocId,
    pub score: f64,
    /// The text's score and the vector's, from whichever rankings have the document.
    pub parts: [Option<f64>; 2],
}

/// Keeps the `count` highest scores, in order. Of two that tie, the lesser `age` comes first.
pub fn keep_best<A: Ord>(ranking: &mut Ranking, count: usize, age: impl Fn(DocId) -> A) {
    let order = |a: &(DocId, f64), b: &(DocId, f64)| {
        b.1.total_cmp(&a.1).then_with(|| age(a.0).cmp(&age(b.0)))
    };
    if count < ranking.len() {
        ranking.select_nth_unstable_by(count, order);
        ranking.truncate(count);
    }
    ranking.sort_unstable_by(order);
}

/// Fuses the text's ranking and the vector's. Each is best first, as the result is.
pub fn fuse<A: Ord>(
    method: Method,
    rankings: &[Ranking; 2],
    age: impl Fn(DocId) -> A,
) -> Vec<Fused> {
    let mut all = IndexMap::<_, Fused, RandomState>::default();
    for (side, ranking) in rankings.iter().enumerate() {
        for (place, &(doc, score)) in ranking.iter().enumerate() {
            let fused = all.entry(doc).or_default();
            fused.doc = doc;
            fused.parts[side] = Some(score);
            fused.score += match method {
                Method::Rrf { constant } => 1.0 / (constant + (place + 1) as f64),
                Method::Linear { weights } => weights[side] * score,
            };
        }
    }
    let mut all = Vec::from_iter(all.into_values());
    all.sort_by(|a, b| {
        b.score
            .total_cmp(&a.score)
            .then_with(|| age(a.doc).cmp(&age(b.doc)))
    });
    all
}

#[test]
fn a_document_in_both_rankings_gets_both_shares() {
    let rankings = [vec![(1, 8.0), (2, 4.0)], vec![(2, 0.5)]];
    let by_rank = fuse(Method::Rrf { constant: 2.0 }, &rankings, |doc| doc);
    assert_eq!(
        (by_rank[0].doc, by_rank[0].score),
        (2, 1.0 / 4.0 + 1.0 / 3.0)
    );
    let weights = [0.25, 2.0];
    let by_score = fuse(Method::Linear { weights }, &rankings, |doc| doc);
    assert_eq!(by_score[0].parts, [Some(8.0), None]);
    assert_eq!(by_score[1].score, 2.0);
}
