//! Running a query.
//!
//! The query's tree becomes a tree of [`Matcher`]s, which works on a *window* of documents at a time.
//! For each window it lists the matches of its rarest part, lets the other parts strike documents off
//! that list, and then scores what is left, a term at a time. Each step is a tight loop over sorted
//! numbers, and memory does not grow with the index.
//!
//! | File | Job |
//! |---|---|
//! | `request` | The options that all kinds of query share |
//! | `plan`, `terms` | Look up a query's fields and terms, and search its vectors |
//! | `matcher`, `ranges`, `proximity` | Find the matches |
//! | `scorer`, `scoring` | Score them |
//! | `profile` | Describe the matchers, for FT.PROFILE |

mod matcher;
mod plan;
mod profile;
mod proximity;
mod ranges;
mod request;
mod scorer;
mod scoring;
mod terms;

use self::matcher::{Context, Matcher};
use self::plan::Planner;
pub use self::profile::{Profile, Step};
pub use self::request::{Request, take_dialect};
pub use self::scorer::Scorer;
pub use self::scoring::Explanation;
use self::scoring::Scoring;
use super::DocId;
use super::index::Index;
use super::query::Node;
use crate::command::deadline::{Deadline, TimedOut};
use crate::command::{Caller, Outcome};
use crate::keyspace::Db;

const WINDOW: DocId = 1 << 14;

/// Which documents a client may be shown.
#[derive(Clone, Copy)]
pub struct Visibility<'a> {
    pub index: &'a Index,
    pub db: &'a Db<'a>,
    pub caller: Caller<'a>,
}

impl Visibility<'_> {
    /// Whether every document that the fields know of may be shown, as is usual.
    pub fn is_total(self) -> bool {
        self.caller.may_read_all
            && self.index.documents.retired_count() == 0
            && !self.db.has_hidden_slots()
    }

    pub fn shows(self, doc: DocId) -> bool {
        let documents = &self.index.documents;
        documents.get(doc).is_some() && {
            let key = documents.key(doc);
            (self.caller.may_read)(key) && !self.db.is_hidden(key)
        }
    }
}

/// What a query searches.
#[derive(Clone, Copy)]
pub enum Corpus<'a> {
    /// Documents that are keys.
    Keys(Visibility<'a>),
    /// Documents that are not keys, and so are all shown.
    #[cfg_attr(not(feature = "graph"), expect(dead_code))]
    Standalone(&'a Index),
}

impl<'a> Corpus<'a> {
    fn index(self) -> &'a Index {
        match self {
            Self::Keys(visibility) => visibility.index,
            Self::Standalone(index) => index,
        }
    }

    fn is_total(self) -> bool {
        match self {
            Self::Keys(visibility) => visibility.is_total(),
            Self::Standalone(_) => true,
        }
    }

    fn shows(self, doc: DocId) -> bool {
        match self {
            Self::Keys(visibility) => visibility.shows(doc),
            Self::Standalone(_) => true,
        }
    }
}

/// The distances that one vector clause has found.
pub struct Distances {
    pub name: Vec<u8>,
    /// How many were asked for, unless the clause has a radius.
    k: Option<usize>,
    /// In the order of the documents.
    found: Vec<(DocId, f64)>,
}

impl Distances {
    pub fn of(&self, doc: DocId) -> Option<f64> {
        let at = self.found.binary_search_by_key(&doc, |it| it.0).ok()?;
        Some(self.found[at].1)
    }
}

/// A query that is ready to run.
pub struct Search<'a> {
    corpus: Corpus<'a>,
    request: &'a Request<'a>,
    root: Matcher<'a>,
    pub deadline: &'a Deadline,
    pub distances: Vec<Distances>,
    /// Whether an affix, a pattern or a fuzzy word stood for more terms than it may.
    pub is_truncated: bool,
}

impl<'a> Search<'a> {
    pub const TRUNCATED: &'static str = "Max prefix expansions limit was reached";

    /// If the deadline passes here, the error comes from [`run`](Self::run).
    pub fn new(
        query: Option<&Node>,
        request: &'a Request<'a>,
        corpus: Corpus<'a>,
        deadline: &'a Deadline,
    ) -> Outcome<Self> {
        let mut planner = Planner::new(request, corpus, deadline);
        let root = planner.root(query)?;
        Ok(Self {
            corpus,
            request,
            root,
            deadline,
            distances: planner.distances,
            is_truncated: planner.is_truncated,
        })
    }

    fn context(&self) -> Context<'a> {
        Context {
            documents: &self.corpus.index().documents,
            text: &self.corpus.index().text,
            deadline: self.deadline,
        }
    }

    fn scoring(&self) -> Scoring<'a> {
        Scoring::new(self.request, self.context())
    }

    /// Gives `take` the matches a window at a time, ascending. Their scores come with them if they
    /// are asked for, and are otherwise empty.
    pub fn run(
        &self,
        with_scores: bool,
        mut take: impl FnMut(&[DocId], &[f64]) -> Result<(), TimedOut>,
    ) -> Result<(), TimedOut> {
        let mut scoring = self.scoring();
        if with_scores && self.request.scorer == Scorer::Bm25StdNorm {
            let mut highest = 0.0;
            for_each_window(&self.root, self.corpus, self.deadline, |docs| {
                highest = scoring
                    .scores(&self.root, docs)?
                    .into_iter()
                    .fold(highest, f64::max);
                Ok(())
            })?;
            scoring.highest = highest;
        }
        for_each_window(
            &self.root,
            self.corpus,
            self.deadline,
            |docs| match with_scores {
                true => take(docs, &scoring.scores(&self.root, docs)?),
                false => take(docs, &[]),
            },
        )
    }

    pub fn key(&self, doc: DocId) -> &'a [u8] {
        self.corpus.index().documents.key(doc)
    }

    /// How many of the nearest vectors the query asks for, if it does, and their distances.
    pub fn nearest(&self) -> Option<(usize, &Distances)> {
        self.distances.iter().find_map(|it| Some((it.k?, it)))
    }

    /// Why the matches may be incomplete, given how [`run`](Self::run) has ended.
    pub fn warning(&self, timely: Result<(), TimedOut>) -> Option<&'static str> {
        let truncated = self.is_truncated.then_some(Self::TRUNCATED);
        timely.err().map(|_| TimedOut::TEXT).or(truncated)
    }

    /// How a match has come by its score.
    pub fn explain_score(&self, doc: DocId) -> Explanation {
        self.scoring().explain(&self.root, doc)
    }

    /// The query's terms that a match has in its TEXT fields, each with a measure of its rarity.
    pub fn matched_terms(&self, doc: DocId) -> Vec<(&'a [u8], f64)> {
        let mut terms = Vec::new();
        let count = self.corpus.index().documents.len();
        self.root.for_each_term(&mut |term| {
            if term.is_text() && term.has(doc) && terms.iter().all(|(text, _)| *text != term.text) {
                terms.push((term.text, Scorer::TfIdf.idf(term.postings.len(), count)));
            }
        });
        terms
    }
}

/// Visits the matches that may be shown.
fn for_each_window(
    root: &Matcher,
    corpus: Corpus,
    deadline: &Deadline,
    mut visit: impl FnMut(&[DocId]) -> Result<(), TimedOut>,
) -> Result<(), TimedOut> {
    let documents = &corpus.index().documents;
    let context = Context {
        documents,
        text: &corpus.index().text,
        deadline,
    };
    let is_total = corpus.is_total();
    deadline.spend(0)?;
    for start in (0..documents.limit()).step_by(WINDOW as usize) {
        let mut docs = root.collect(&(start..start + WINDOW), context)?;
        if !is_total {
            docs.retain(|&doc| corpus.shows(doc));
        }
        if !docs.is_empty() {
            visit(&docs)?;
        }
    }
    Ok(())
}
