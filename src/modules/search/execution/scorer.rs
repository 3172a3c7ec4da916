//! The formulas of the scorers, and the words in which EXPLAINSCORE gives them.
//!
//! Each term or filter that a document matches gives it a *part* of its score. Intersections and
//! unions add their children's parts up, and multiply them by their own weight.

use crate::config::syntax::choices;
use crate::modules::search::arguments::lossy;

choices! {
    pub enum Scorer {
        Bm25Std = "BM25STD",
        Bm25StdNorm = "BM25STD.NORM",
        Bm25StdTanh = "BM25STD.TANH",
        TfIdf = "TFIDF",
        TfIdfDocNorm = "TFIDF.DOCNORM",
        Bm25 = "BM25",
        DisMax = "DISMAX",
        DocScore = "DOCSCORE",
        Hamming = "HAMMING",
    }
}

/// BM25's two constants. RediSearch has them in single precision, which shows in a score's digits.
const K1: f32 = 1.2;
const B: f64 = 0.5;

/// What one leaf of a query knows of one document.
#[derive(Clone, Copy)]
pub struct Evidence<'a> {
    pub weight: f64,
    pub frequency: u32,
    pub origin: Origin<'a>,
}

#[derive(Clone, Copy)]
pub enum Origin<'a> {
    /// A term, with its inverse document frequency.
    Term(&'a [u8], f64),
    /// A star, or another leaf that needs no look at a field.
    Star,
    Filter,
}

/// A document's weighted number of words, and the mean of all the documents'.
#[derive(Clone, Copy)]
pub struct Length {
    pub own: u32,
    pub mean: f64,
}

impl Scorer {
    pub fn is_standard_bm25(self) -> bool {
        matches!(self, Self::Bm25Std | Self::Bm25StdNorm | Self::Bm25StdTanh)
    }

    /// Whether a score is divided by how far apart the document has the query's words.
    pub fn divides_by_slop(self) -> bool {
        matches!(self, Self::TfIdf | Self::TfIdfDocNorm | Self::Bm25)
    }

    /// How rare a term is that `having` of all the `documents` have.
    pub fn idf(self, having: usize, documents: usize) -> f64 {
        if self.is_standard_bm25() {
            let odds = (documents.saturating_sub(having) as f32 + 0.5) / (having as f32 + 0.5);
            f64::from(1.0 + odds).ln()
        } else {
            (1 + (documents + 1) / having.max(1)).ilog2().into()
        }
    }

    #[inline]
    pub fn part(self, evidence: Evidence, length: Length) -> f64 {
        let Evidence { weight, origin, .. } = evidence;
        let (frequency, k1) = (f64::from(evidence.frequency), f64::from(K1));
        let saturated = |factor: f64, length: f64| factor / (frequency + k1 * (1.0 - B + length));
        match (self, origin) {
            (Self::TfIdf | Self::TfIdfDocNorm, Origin::Term(_, idf)) => weight * frequency * idf,
            (Self::TfIdf | Self::TfIdfDocNorm | Self::DisMax, _) => weight * frequency,
            (Self::Bm25, Origin::Term(_, idf)) => saturated(idf * frequency, B * length.mean),
            (Self::Bm25, _) => saturated(weight * frequency, B * length.mean),
            (_, Origin::Filter) => 0.0,
            _ => {
                let idf = if let Origin::Term(_, idf) = origin {
                    idf
                } else {
                    1.0
                };
                let relative = if length.mean > 0.0 {
                    B * f64::from(length.own) / length.mean
                } else {
                    B
                };
                weight * saturated(idf * frequency * f64::from(K1 + 1.0), relative)
            }
        }
    }

    pub fn describe_part(self, evidence: Evidence, length: Length) -> String {
        let Evidence {
            weight,
            frequency,
            origin,
        } = evidence;
        let (part, Length { own, mean }) = (self.part(evidence, length), length);
        let bm25 = |name, factor: f64| {
            format!(
                "({part:.2} = {name} {factor:.2} * F {frequency} / (F {frequency} + k1 1.2 * \
                 (1 - b 0.5 + b 0.5 * Average Len {mean:.2})))"
            )
        };
        let standard = |term: &[u8], idf: f64| {
            format!(
                "{}: ({part:.2} = IDF {idf:.2} * (F {frequency}.00 * (k1 1.2 + 1)) / (F {frequency}.00 + \
                 k1 1.2 * (1 - b 0.5 + b 0.5 * Doc Len {own} / Average Doc Len {mean:.2})))",
                lossy(term)
            )
        };
        match (self, origin) {
            (Self::TfIdf | Self::TfIdfDocNorm, Origin::Term(_, idf)) => {
                format!("(TFIDF {part:.2} = Weight {weight:.2} * TF {frequency} * IDF {idf:.2})")
            }
            (Self::TfIdf | Self::TfIdfDocNorm, _) => {
                format!("(TFIDF {part:.2} = Weight {weight:.2} * Frequency {frequency})")
            }
            (Self::DisMax, _) => {
                format!("DISMAX {part:.2} = Weight {weight:.2} * Frequency {frequency}")
            }
            (Self::Bm25, Origin::Term(_, idf)) => bm25("IDF", idf),
            (Self::Bm25, _) if frequency == 0 => "Frequency 0 -> value 0".into(),
            (Self::Bm25, _) => bm25("Weight", weight),
            (_, Origin::Term(term, idf)) => standard(term, idf),
            (_, Origin::Star) if part > 0.0 => standard(b"*", 1.0),
            _ => "Irrelevant token -> score is 0".into(),
        }
    }

    pub fn describe_sum(self, weight: f64, sum: f64) -> String {
        match self {
            Self::TfIdf | Self::TfIdfDocNorm => {
                format!("(Weight {weight:.2} * total children TFIDF {sum:.2})")
            }
            Self::DisMax => format!(
                "{:.2} = Weight {weight:.2} * children DISMAX {sum:.2}",
                weight * sum
            ),
            _ => format!("(Weight {weight:.2} * children BM25 {sum:.2})"),
        }
    }
}
