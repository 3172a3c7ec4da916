//! Matching a NUMERIC field against a range, or a GEO field against a circle.

use std::cell::OnceCell;
use std::ops::Range;

use super::matcher::{Context, DocSet, Timely};
use crate::collections::geohash::{Area, Point};
use crate::modules::search::DocId;
use crate::modules::search::index::{Interval, NumberIndex};

pub struct Ranges<'a> {
    numbers: &'a NumberIndex,
    pub test: Test,
    /// Where the candidates lie among the field's numbers in order.
    ranks: Vec<Range<usize>>,
    listed: OnceCell<Vec<DocId>>,
}

#[derive(Clone, Copy)]
pub enum Test {
    Interval(Interval),
    Area(Area),
}

impl<'a> Ranges<'a> {
    pub fn new(numbers: &'a NumberIndex, test: Test) -> Self {
        let of_cells = |cells: Range<f64>| Interval {
            min: cells.start,
            max: cells.end.next_down(),
        };
        let ranks = match test {
            Test::Interval(interval) => vec![numbers.ranks(interval)],
            Test::Area(area) => (area.covering_scores().into_iter())
                .map(|it| numbers.ranks(of_cells(it)))
                .collect(),
        };
        Self {
            numbers,
            test,
            ranks,
            listed: OnceCell::new(),
        }
    }

    pub fn estimate(&self) -> usize {
        self.ranks.iter().map(Range::len).sum()
    }

    #[inline]
    fn holds(&self, doc: DocId) -> bool {
        let mut numbers = self.numbers.of(doc).iter();
        match &self.test {
            Test::Interval(interval) => numbers.any(|&it| interval.contains(it)),
            Test::Area(area) => {
                numbers.any(|&it| area.distance_within(Point::from_score(it)).is_some())
            }
        }
    }

    pub fn mark(&self, docs: &[DocId], marks: &mut [bool]) {
        for (mark, &doc) in marks.iter_mut().zip(docs) {
            *mark |= self.holds(doc);
        }
    }

    /// All the matches, unless they are so many that testing every document is faster.
    pub fn listed(&self, context: Context) -> Timely<Option<&[DocId]>> {
        const BATCH: usize = 2048;
        if matches!(self.test, Test::Interval(_)) && self.estimate() > context.documents.len() / 2 {
            return Ok(None);
        }
        if self.listed.get().is_none() {
            let mut set = DocSet::new(0..context.documents.limit());
            for ranks in &self.ranks {
                for start in ranks.clone().step_by(BATCH) {
                    let docs = self.numbers.docs_at(start..ranks.end.min(start + BATCH));
                    match self.test {
                        Test::Interval(_) => set.extend(docs),
                        Test::Area(_) => set.extend(docs.filter(|&doc| self.holds(doc))),
                    }
                    context.deadline.spend(BATCH)?;
                }
            }
            self.listed.get_or_init(|| set.into_docs());
        }
        Ok(self.listed.get().map(Vec::as_slice))
    }
}
