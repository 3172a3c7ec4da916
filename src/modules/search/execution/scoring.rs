//! Scoring a query's matches.

use super::Request;
use super::matcher::{Context, Kind, Listing, Matcher, STEPS_PER_CALL, Timely, Union};
use super::proximity;
use super::scorer::{Evidence, Length, Origin, Scorer};
use crate::command::deadline::Deadline;
use crate::modules::search::DocId;
use crate::modules::search::index::{Document, intersect};
use crate::resp::Reply;

pub struct Scoring<'a> {
    scorer: Scorer,
    request: &'a Request<'a>,
    context: Context<'a>,
    mean_words: f64,
    /// What BM25STD.NORM divides by, once it is known.
    pub highest: f64,
}

/// A step in working out a score, and the steps that it builds on.
pub struct Explanation(String, Vec<Explanation>);

impl Explanation {
    pub fn reply(&self, reply: &mut Reply) {
        let Self(text, steps) = self;
        if steps.is_empty() {
            return reply.status(text);
        }
        reply.array(2);
        reply.status(text);
        reply.array(steps.len());
        for step in steps {
            step.reply(reply);
        }
    }
}

/// The evidence of a leaf that is no term, which is the same for all its matches.
fn fixed_evidence(matcher: &Matcher) -> Evidence<'static> {
    let (weight, frequency, origin) = match matcher.kind {
        Kind::All => (1.0, 1, Origin::Star),
        Kind::Ranges(_) => (1.0, 1, Origin::Filter),
        Kind::Not(_) => (matcher.weight, 0, Origin::Filter),
        Kind::Listed(_, Listing::Keys | Listing::Vectors) | Kind::Nearest(..) => {
            (1.0, 0, Origin::Filter)
        }
        _ => (0.0, 1, Origin::Filter),
    };
    Evidence {
        weight,
        frequency,
        origin,
    }
}

impl<'a> Scoring<'a> {
    pub fn new(request: &'a Request<'a>, context: Context<'a>) -> Self {
        Self {
            scorer: request.scorer,
            request,
            context,
            mean_words: context.documents.mean_words(),
            highest: 0.0,
        }
    }

    #[inline]
    fn document(&self, doc: DocId) -> &Document {
        self.context.documents.get(doc).expect("a match is live")
    }

    #[inline]
    fn length(&self, doc: DocId) -> Length {
        Length {
            own: self.document(doc).lengths.words,
            mean: self.mean_words,
        }
    }

    /// The scores of documents that `root` matches.
    pub fn scores(&self, root: &Matcher, docs: &[DocId]) -> Timely<Vec<f64>> {
        let mut scores = vec![0.0; docs.len()];
        if !matches!(self.scorer, Scorer::DocScore | Scorer::Hamming) {
            self.add_parts(root, docs, &mut scores)?;
        }
        for (score, &doc) in scores.iter_mut().zip(docs) {
            *score = self.finish(*score, doc);
        }
        if self.scorer.divides_by_slop() {
            for (score, slop) in scores.iter_mut().zip(self.slops(root, docs)?) {
                *score /= f64::from(slop);
            }
        }
        Ok(scores)
    }

    /// Adds a matcher's part to the sum of each of `docs`, all of which it matches.
    fn add_parts(&self, matcher: &Matcher, docs: &[DocId], sums: &mut [f64]) -> Timely {
        let mut inner = Vec::new();
        match &matcher.kind {
            Kind::Term(_) => return self.for_each_part(matcher, docs, |at, part| sums[at] += part),
            Kind::Nearest(_, filter) => return self.add_parts(filter, docs, sums),
            Kind::Optional(child) => {
                return self.for_each_part(child, docs, |at, part| sums[at] += part);
            }
            Kind::And(children, _) => {
                inner.resize(docs.len(), 0.0);
                for child in children {
                    self.add_parts(child, docs, &mut inner)?;
                }
            }
            Kind::Or(children, union) => {
                // NaN stands for a document that no child has matched yet.
                inner.resize(docs.len(), f64::NAN);
                for child in children {
                    self.for_each_part(child, docs, |at, part| {
                        inner[at] = match (inner[at], union, self.scorer) {
                            (sum, ..) if sum.is_nan() => part,
                            (first, Union::Expansion(_), _) => first,
                            (best, _, Scorer::DisMax) => best.max(part),
                            (sum, ..) => sum + part,
                        };
                    })?;
                }
            }
            _ => {
                let evidence = fixed_evidence(matcher);
                for (sum, &doc) in sums.iter_mut().zip(docs) {
                    *sum += self.scorer.part(evidence, self.length(doc));
                }
            }
        }
        for (sum, inner) in sums.iter_mut().zip(inner) {
            *sum += matcher.weight * inner;
        }
        self.context.deadline.spend(STEPS_PER_CALL + docs.len())
    }

    /// Visits a matcher's part for each of `docs` that it matches, with that document's index.
    #[inline]
    fn for_each_part(
        &self,
        matcher: &Matcher,
        docs: &[DocId],
        mut visit: impl FnMut(usize, f64),
    ) -> Timely {
        if matches!(matcher.kind, Kind::Term(_)) {
            self.for_each_evidence(matcher, docs, |at, evidence| {
                visit(at, self.scorer.part(evidence, self.length(docs[at])));
            });
        } else {
            let matches = matcher.select(docs.into(), self.context)?;
            let mut parts = vec![0.0; matches.len()];
            self.add_parts(matcher, &matches, &mut parts)?;
            intersect(docs, &matches, |at, nth| visit(at, parts[nth]));
        }
        self.context.deadline.spend(STEPS_PER_CALL + docs.len())
    }

    #[inline]
    fn for_each_evidence<'m>(
        &self,
        matcher: &Matcher<'m>,
        docs: &[DocId],
        mut visit: impl FnMut(usize, Evidence<'m>),
    ) {
        if let Kind::Term(term) = &matcher.kind {
            let idf = self
                .scorer
                .idf(term.postings.len(), self.context.documents.len());
            let (weight, origin) = (matcher.weight, Origin::Term(term.text, idf));
            term.for_each_in(docs, |at, hits| {
                let frequency = term.frequency(hits);
                visit(
                    at,
                    Evidence {
                        weight,
                        frequency,
                        origin,
                    },
                );
            });
        }
    }

    /// What the two TFIDF scorers divide by.
    fn norm(&self, doc: DocId) -> u32 {
        let Document {
            lengths, vectors, ..
        } = *self.document(doc);
        match self.scorer {
            Scorer::TfIdf => lengths.max_frequency.saturating_add(vectors),
            _ => lengths.words,
        }
    }

    /// Turns the sum of a document's parts into its score, apart from the slop.
    #[inline]
    fn finish(&self, sum: f64, doc: DocId) -> f64 {
        let own = f64::from(self.document(doc).score);
        let score = match self.scorer {
            Scorer::TfIdf | Scorer::TfIdfDocNorm => own * sum / f64::from(self.norm(doc)),
            Scorer::Bm25StdNorm if self.highest > 0.0 => own * sum / self.highest,
            Scorer::Bm25 | Scorer::Bm25Std | Scorer::Bm25StdNorm => own * sum,
            Scorer::Bm25StdTanh => (own * sum / f64::from(self.request.tanh_factor)).tanh(),
            Scorer::DisMax => sum,
            Scorer::DocScore => own,
            Scorer::Hamming => self
                .differing_bits(doc)
                .map_or(0.0, |bits| 1.0 / (bits + 1) as f64),
        };
        if score.is_nan() { 0.0 } else { score }
    }

    /// In how many bits a document's payload differs from the query's, if they have one length.
    fn differing_bits(&self, doc: DocId) -> Option<u64> {
        let wanted = self.request.payload;
        let payload = self.context.documents.payload(doc);
        let pairs = payload
            .filter(|it| it.len() == wanted.len() && !it.is_empty())?
            .iter()
            .zip(wanted);
        Some(pairs.map(|(a, b)| u64::from((a ^ b).count_ones())).sum())
    }

    /// How far apart each of `docs` has the words of the root's children. Failing a distance, that is
    /// one less than the number of those children that match.
    fn slops(&self, root: &Matcher, docs: &[DocId]) -> Timely<Vec<u32>> {
        let mut matching = vec![0; docs.len()];
        match &root.kind {
            Kind::And(children, _) => matching.fill(children.len() as u32),
            Kind::Or(children, Union::Typed) => {
                for child in children {
                    intersect(docs, &child.select(docs.into(), self.context)?, |at, _| {
                        matching[at] += 1
                    });
                }
            }
            Kind::Optional(child) => {
                let matches = child.select(docs.into(), self.context)?;
                let (inner, mut slops) = (self.slops(child, &matches)?, vec![1; docs.len()]);
                intersect(docs, &matches, |at, nth| slops[at] = inner[nth]);
                return Ok(slops);
            }
            _ => return Ok(vec![1; docs.len()]),
        }
        proximity::for_each_doc(root.children(), docs, self.context, |at, runs| {
            matching[at] = match proximity::spread(runs) {
                0 => matching[at].max(2) - 1,
                spread => spread,
            };
        })?;
        Ok(matching)
    }

    /// Explains the score of a document that `root` matches. That is too little work to time.
    pub fn explain(&self, root: &Matcher, doc: DocId) -> Explanation {
        let context = Context {
            deadline: &Deadline::after(0),
            ..self.context
        };
        let untimed = Scoring { context, ..*self };
        untimed
            .explain_whole(root, doc)
            .expect("there is no deadline")
    }

    fn explain_whole(&self, root: &Matcher, doc: DocId) -> Timely<Explanation> {
        let (own, norm) = (self.document(doc).score, self.norm(doc));
        let (sum, steps) = self.explain_part(root, doc)?;
        // Positions can take long to read, so they are read only if the timed scoring has done so too.
        let slop = match self.scorer.divides_by_slop() {
            true => self.slops(root, &[doc])?[0],
            false => 1,
        };
        let alone = |text: String| Ok(Explanation(text, Vec::new()));
        let text = match (self.scorer, self.differing_bits(doc)) {
            (Scorer::DisMax, _) => return Ok(steps),
            (Scorer::DocScore, _) => return alone(format!("Document's score is {own:.2}")),
            (Scorer::Hamming, None) => {
                return alone("Payloads provided to scorer vary in length".into());
            }
            (Scorer::Hamming, Some(bits)) => {
                let (len, score) = (self.request.payload.len(), self.finish(sum, doc));
                return alone(format!(
                    "String length is {len}. Bit count is {bits}. Result is (1 / count + 1) = {score:.2}"
                ));
            }
            (Scorer::TfIdf | Scorer::TfIdfDocNorm, _) if own == 0.0 => {
                return alone("Document score is 0".into());
            }
            (Scorer::TfIdf | Scorer::TfIdfDocNorm, _) => {
                format!(
                    "Final TFIDF : words TFIDF {sum:.2} * document score {own:.2} / norm {norm} / slop {slop}"
                )
            }
            (Scorer::Bm25, _) => {
                format!("Final BM25 : words BM25 {sum:.2} * document score {own:.2} / slop {slop}")
            }
            _ => format!("Final BM25 : words BM25 {sum:.2} * document score {own:.2}"),
        };
        Ok(Explanation(text, vec![steps]))
    }

    fn explain_part(&self, matcher: &Matcher, doc: DocId) -> Timely<(f64, Explanation)> {
        let mut part = [0.0];
        self.add_parts(matcher, &[doc], &mut part)?;
        let mut steps = Vec::new();
        for child in matcher.children() {
            let is_spent =
                matches!(matcher.kind, Kind::Or(_, Union::Expansion(_))) && !steps.is_empty();
            if !is_spent && !child.select(vec![doc], self.context)?.is_empty() {
                steps.push(self.explain_part(child, doc)?.1);
            }
        }
        let mut evidence = fixed_evidence(matcher);
        self.for_each_evidence(matcher, &[doc], |_, of_term| evidence = of_term);
        let leaf = Explanation(
            self.scorer.describe_part(evidence, self.length(doc)),
            Vec::new(),
        );
        let explanation = match matcher.kind {
            Kind::Optional(_) => steps.pop().unwrap_or(leaf),
            _ if steps.is_empty() => leaf,
            _ => {
                if matches!(matcher.kind, Kind::Nearest(..)) {
                    steps.insert(0, leaf);
                }
                let sum = if matcher.weight > 0.0 {
                    part[0] / matcher.weight
                } else {
                    0.0
                };
                Explanation(self.scorer.describe_sum(matcher.weight, sum), steps)
            }
        };
        Ok((part[0], explanation))
    }
}
