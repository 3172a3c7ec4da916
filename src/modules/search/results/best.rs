//! Keeping the best few of many matches.

use std::cmp::Ordering;

use super::options::Options;
use crate::command::Outcome;
use crate::command::deadline::{Deadline, TimedOut};
use crate::modules::search::DocId;
use crate::modules::search::arguments::{lossy, refusal};
use crate::modules::search::execution::{Distances, Search, Visibility};
use crate::modules::search::expression::Value;
use crate::modules::search::index::FieldIndex;
use crate::modules::search::schema::Field;
use crate::modules::search::source::Presentation;

pub struct Hit {
    pub doc: DocId,
    pub score: f64,
    /// What it is sorted by, under SORTBY. Null if it lacks that.
    pub sort_key: Value,
    pub serial: u64,
}

pub struct Order<'a> {
    pub by: By<'a>,
    /// `None` if the order is by score.
    is_descending: Option<bool>,
    visibility: Visibility<'a>,
}

pub enum By<'a> {
    Score,
    Distance(&'a Distances),
    /// A field whose values the index has.
    Column(&'a Field, &'a FieldIndex),
    /// A field that must be read from each key.
    Content(&'a Field),
}

impl<'a> Order<'a> {
    pub fn new(options: &Options, search: &'a Search, visibility: Visibility<'a>) -> Outcome<Self> {
        let (name, is_descending) = options.sort.unzip();
        let by = match name {
            None => By::Score,
            Some(name) => match (
                search.distances.iter().find(|it| it.name == name),
                visibility.index.field(name),
            ) {
                (Some(distances), _) => By::Distance(distances),
                (_, Some((field, index))) if field.is_sortable() || field.is_numeric() => {
                    By::Column(field, index)
                }
                (_, Some((field, _))) => By::Content(field),
                _ => {
                    return Err(refusal!(
                        "Property `{}` not loaded nor in schema",
                        lossy(name)
                    ));
                }
            },
        };
        Ok(Self {
            by,
            is_descending,
            visibility,
        })
    }

    pub fn is_by_score(&self) -> bool {
        matches!(self.by, By::Score)
    }

    #[inline]
    fn sort_key(&self, doc: DocId) -> Option<Value> {
        let Visibility { index, db, .. } = self.visibility;
        match self.by {
            By::Score => None,
            By::Distance(distances) => distances.of(doc).map(Value::from),
            By::Column(field, column) => column.sort_value(field, doc),
            By::Content(field) => {
                let how = Presentation {
                    has_all_matches: true,
                    ..Presentation::FIRST_MATCH
                };
                Some(
                    index
                        .source(&index.entry(doc, db), db)?
                        .value(&field.path, false, how)?
                        .plain()
                        .clone(),
                )
            }
        }
    }

    #[inline]
    fn compare(&self, left: &Hit, right: &Hit) -> Ordering {
        left.compare(right, self.is_descending)
    }
}

impl Hit {
    /// The better hit is the lesser: by score, or by sort key if there is a direction. One that lacks
    /// the key comes last either way, and equal ones come in the order in which they were written.
    #[inline]
    pub fn compare(&self, other: &Self, is_descending: Option<bool>) -> Ordering {
        let by_serial = self.serial.cmp(&other.serial);
        let Some(is_descending) = is_descending else {
            return other.score.total_cmp(&self.score).then(by_serial);
        };
        let ascending = match (&self.sort_key, &other.sort_key) {
            (Value::Null, Value::Null) => by_serial,
            (Value::Null, _) => return Ordering::Greater,
            (_, Value::Null) => return Ordering::Less,
            (Value::Number(left), Value::Number(right)) => left.total_cmp(right).then(by_serial),
            (left, right) => left.sort_order(right).then(by_serial),
        };
        if is_descending {
            ascending.reverse()
        } else {
            ascending
        }
    }
}

/// Hits are gathered until there are twice as many as are wanted, and the worse half is then dropped.
/// Most matches are worse than the last one that was kept, and cost one comparison.
pub struct Best<'a> {
    order: &'a Order<'a>,
    wanted: usize,
    hits: Vec<Hit>,
    /// Whether the hit at `wanted - 1` is the worst of that many.
    has_bar: bool,
}

impl<'a> Best<'a> {
    pub fn new(order: &'a Order<'a>, wanted: usize) -> Self {
        Self {
            order,
            wanted,
            hits: Vec::new(),
            has_bar: false,
        }
    }

    pub fn offer(
        &mut self,
        docs: &[DocId],
        scores: &[f64],
        deadline: &Deadline,
    ) -> Result<(), TimedOut> {
        if self.wanted == 0 {
            return Ok(());
        }
        let documents = &self.order.visibility.index.documents;
        let steps = if matches!(self.order.by, By::Content(_)) {
            64
        } else {
            2
        };
        for (at, &doc) in docs.iter().enumerate() {
            let hit = Hit {
                doc,
                score: scores.get(at).copied().unwrap_or_default(),
                sort_key: self.order.sort_key(doc).unwrap_or_default(),
                serial: documents.get(doc).map_or(0, |it| it.serial),
            };
            if !self.has_bar
                || self
                    .order
                    .compare(&hit, &self.hits[self.wanted - 1])
                    .is_lt()
            {
                self.hits.push(hit);
                if self.hits.len() == 2 * self.wanted {
                    self.trim();
                }
            }
            deadline.spend(steps)?;
        }
        Ok(())
    }

    fn trim(&mut self) {
        (self.hits).select_nth_unstable_by(self.wanted - 1, |a, b| self.order.compare(a, b));
        self.hits.truncate(self.wanted);
        self.has_bar = true;
    }

    pub fn into_sorted(mut self) -> Vec<Hit> {
        if self.hits.len() > self.wanted {
            self.trim();
        }
        self.hits.sort_unstable_by(|a, b| self.order.compare(a, b));
        self.hits
    }
}
