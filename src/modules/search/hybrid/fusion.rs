//! Merges the two rankings of a hybrid query into one.

use foldhash::fast::RandomState;
use indexmap::IndexMap;

use crate::modules::search::DocId;

#[derive(Clone, Copy)]
pub enum Method {
    /// Reciprocal rank fusion: each ranking gives a document `1 / (constant + rank)`.
    Rrf { constant: f64 },
    /// The sum of the text's and the vector's scores, with these weights.
    Linear { weights: [f64; 2] },
}

#[derive(Debug, Default, PartialEq)]
pub struct Fused {
    pub score: f64,
    /// The text's score and the vector's, from whichever rankings have the document.
    pub parts: [Option<f64>; 2],
}

/// Fuses the text's ranking and the vector's, each of which is best first.
pub fn fuse(method: Method, rankings: [&[(DocId, f64)]; 2]) -> IndexMap<DocId, Fused, RandomState> {
    let mut all = IndexMap::<_, Fused, _>::default();
    for (side, ranking) in rankings.into_iter().enumerate() {
        for (place, &(doc, score)) in ranking.iter().enumerate() {
            let fused = all.entry(doc).or_default();
            fused.parts[side] = Some(score);
            fused.score += match method {
                Method::Rrf { constant } => 1.0 / (constant + (place + 1) as f64),
                Method::Linear { weights } => weights[side] * score,
            };
        }
    }
    all
}

#[test]
fn a_document_in_both_rankings_gets_both_shares() {
    let rankings = [&[(1, 8.0), (2, 4.0)][..], &[(2, 0.5)]];
    let by_rank = fuse(Method::Rrf { constant: 2.0 }, rankings);
    assert_eq!(by_rank[&2].score, 1.0 / 4.0 + 1.0 / 3.0);
    let by_score = fuse(
        Method::Linear {
            weights: [0.25, 2.0],
        },
        rankings,
    );
    assert_eq!(by_score[&2].score, 2.0);
    assert_eq!(by_score[&1].parts, [Some(8.0), None]);
}
