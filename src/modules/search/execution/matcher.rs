//! Finding the documents that match. Every list of documents here is ascending.

use std::ops::Range;

use super::proximity::Proximity;
use super::ranges::Ranges;
use super::terms::Term;
use crate::command::deadline::{Deadline, TimedOut};
use crate::modules::search::DocId;
use crate::modules::search::index::{Column, Documents, TextIndex, intersect, ones, span};

pub type Timely<T = ()> = Result<T, TimedOut>;

#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub documents: &'a Documents,
    pub text: &'a TextIndex,
    pub deadline: &'a Deadline,
}

pub struct Matcher<'a> {
    pub kind: Kind<'a>,
    pub weight: f64,
    /// It matches no more documents than this.
    pub estimate: usize,
}

pub enum Kind<'a> {
    Nothing,
    All,
    Term(Term<'a>),
    Ranges(Ranges<'a>),
    Missing(&'a Column<()>),
    /// Documents that were found while the query was planned.
    Listed(Vec<DocId>, Listing),
    /// The nearest vectors among the matches of a filter, which is kept for its scores.
    Nearest(Vec<DocId>, Box<Matcher<'a>>),
    /// The rarest child comes first, unless the order of the words matters.
    And(Vec<Matcher<'a>>, Option<Proximity>),
    Or(Vec<Matcher<'a>>, Union),
    Not(Box<Matcher<'a>>),
    Optional(Box<Matcher<'a>>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Listing {
    Keys,
    Shapes,
    Vectors,
}

pub enum Union {
    Typed,
    /// The terms of an affix, a pattern or a fuzzy word, which the text describes. Only a document's
    /// first counts for its score.
    Expansion(Box<str>),
}

impl<'a> Matcher<'a> {
    pub fn new(kind: Kind<'a>, weight: f64, documents: &Documents) -> Self {
        let estimates = |children: &[Self]| Vec::from_iter(children.iter().map(|it| it.estimate));
        let estimate = match &kind {
            Kind::Nothing => 0,
            Kind::All | Kind::Not(_) | Kind::Optional(_) => documents.len(),
            Kind::Term(term) => term.postings.len(),
            Kind::Ranges(ranges) => ranges.estimate(),
            Kind::Missing(docs) => docs.len(),
            Kind::Listed(docs, _) | Kind::Nearest(docs, _) => docs.len(),
            Kind::And(children, _) => estimates(children).into_iter().min().unwrap_or(0),
            Kind::Or(children, _) => estimates(children).into_iter().sum(),
        };
        Self {
            kind,
            weight,
            estimate,
        }
    }

    pub fn children(&self) -> &[Self] {
        match &self.kind {
            Kind::And(children, _) | Kind::Or(children, _) => children,
            Kind::Nearest(_, child) | Kind::Not(child) | Kind::Optional(child) => {
                std::slice::from_ref(child)
            }
            _ => &[],
        }
    }

    /// Visits the terms that a match may have, which leaves out the negated ones.
    pub fn for_each_term(&self, visit: &mut impl FnMut(&Term<'a>)) {
        match &self.kind {
            Kind::Term(term) => visit(term),
            Kind::Not(_) => {}
            _ => self
                .children()
                .iter()
                .for_each(|it| it.for_each_term(visit)),
        }
    }

    /// The matches within a window, whose ends are multiples of 64.
    pub fn collect(&self, window: &Range<DocId>, context: Context) -> Timely<Vec<DocId>> {
        let all = || Vec::from_iter(context.documents.within(window.clone()));
        let docs = match &self.kind {
            Kind::Nothing => Vec::new(),
            Kind::All | Kind::Optional(_) => all(),
            Kind::Term(term) => term.collect(window),
            Kind::Missing(docs) => docs.ids_in(window.clone()).collect(),
            Kind::Listed(docs, _) | Kind::Nearest(docs, _) => docs[span(docs, window)].into(),
            Kind::Ranges(ranges) => match ranges.listed(context)? {
                Some(docs) => docs[span(docs, window)].into(),
                None => self.select(all(), context)?,
            },
            Kind::Not(_) => self.select(all(), context)?,
            Kind::And(children, proximity) => {
                let rarest = (0..children.len()).min_by_key(|&it| children[it].estimate);
                let docs =
                    children[rarest.expect("there are children")].collect(window, context)?;
                select_all(children, rarest, *proximity, docs, context)?
            }
            Kind::Or(children, _) => {
                let mut set = DocSet::new(window.clone());
                for child in children {
                    set.extend(child.collect(window, context)?);
                }
                set.into_docs()
            }
        };
        context.deadline.spend(STEPS_PER_CALL + docs.len())?;
        Ok(docs)
    }

    /// Those of `docs` that match.
    pub fn select(&self, mut docs: Vec<DocId>, context: Context) -> Timely<Vec<DocId>> {
        if let Kind::And(children, proximity) = &self.kind {
            return select_all(children, None, *proximity, docs, context);
        }
        let mut marks = vec![false; docs.len()];
        self.mark(&docs, &mut marks, context)?;
        let mut kept = 0;
        for (at, is_marked) in marks.into_iter().enumerate() {
            docs[kept] = docs[at];
            kept += usize::from(is_marked);
        }
        docs.truncate(kept);
        Ok(docs)
    }

    /// Sets the mark of each of `docs` that matches, and leaves the other marks alone.
    pub fn mark(&self, docs: &[DocId], marks: &mut [bool], context: Context) -> Timely {
        let mut mark_where = |holds: &dyn Fn(usize) -> bool| {
            for (at, mark) in marks.iter_mut().enumerate() {
                *mark |= holds(at);
            }
        };
        match &self.kind {
            Kind::Nothing => {}
            Kind::All | Kind::Optional(_) => marks.fill(true),
            Kind::Term(term) => term.mark(docs, marks),
            Kind::Ranges(ranges) => ranges.mark(docs, marks),
            Kind::Missing(missing) => mark_where(&|at| missing.get(docs[at]).is_some()),
            Kind::Listed(listed, _) | Kind::Nearest(listed, _) => {
                intersect(docs, listed, |at, _| marks[at] = true)
            }
            Kind::And(..) => intersect(docs, &self.select(docs.into(), context)?, |at, _| {
                marks[at] = true
            }),
            Kind::Or(children, _) => {
                for child in children {
                    child.mark(docs, marks, context)?;
                }
            }
            Kind::Not(child) => {
                let mut excluded = vec![false; docs.len()];
                child.mark(docs, &mut excluded, context)?;
                mark_where(&|at| !excluded[at]);
            }
        }
        context.deadline.spend(STEPS_PER_CALL + docs.len())
    }
}

/// What a matcher's call costs by itself, in the steps that a deadline counts.
pub const STEPS_PER_CALL: usize = 32;

/// Those of `docs` that all the children match. They are known to match the child at `known`.
fn select_all(
    children: &[Matcher],
    known: Option<usize>,
    proximity: Option<Proximity>,
    mut docs: Vec<DocId>,
    context: Context,
) -> Timely<Vec<DocId>> {
    for (nth, child) in children.iter().enumerate() {
        if Some(nth) != known && !docs.is_empty() {
            docs = child.select(docs, context)?;
        }
    }
    match proximity {
        Some(proximity) => proximity.select(children, &docs, context),
        None => Ok(docs),
    }
}

/// Puts documents in order, and drops repeated ones.
pub struct DocSet {
    range: Range<DocId>,
    /// The documents, while sorting them is cheaper than a walk over the bits.
    few: Vec<DocId>,
    bits: Vec<u64>,
}

impl DocSet {
    pub fn new(range: Range<DocId>) -> Self {
        Self {
            range,
            few: Vec::new(),
            bits: Vec::new(),
        }
    }

    pub fn extend(&mut self, docs: impl IntoIterator<Item = DocId>) {
        self.few.extend(docs);
        let words = self.range.len().div_ceil(64);
        if self.few.len() > words / 8 {
            self.bits.resize(words, 0);
            self.set_bits();
        }
    }

    fn set_bits(&mut self) {
        for offset in self.few.drain(..).map(|doc| doc - self.range.start) {
            if let Some(word) = self.bits.get_mut(offset as usize / 64) {
                *word |= 1 << (offset % 64);
            }
        }
    }

    pub fn into_docs(mut self) -> Vec<DocId> {
        if self.bits.is_empty() {
            self.few.sort_unstable();
            self.few.dedup();
            return self.few;
        }
        self.set_bits();
        for (word, first) in self.bits.into_iter().zip(self.range.step_by(64)) {
            self.few.extend(ones(word).map(|bit| first + bit));
        }
        self.few
    }
}
