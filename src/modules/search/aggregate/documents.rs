//! The rows of a query's matches on this server.

use std::cell::LazyCell;
use std::ops::Range;

use super::layout::{Layout, Load};
use super::row::{Row, RowSource, Slot};
use crate::command::deadline::{Deadline, TimedOut};
use crate::modules::search::DocId;
use crate::modules::search::execution::{Search, Visibility};
use crate::modules::search::expression::Value;
use crate::modules::search::index::Index;
use crate::modules::search::schema::FieldFlags;
use crate::modules::search::source::{KeyType, Path, Presentation, Source, present};

pub const KEY: &[u8] = b"__key";
pub const SCORE: &[u8] = b"__score";

/// How many keys are prefetched at once.
const BATCH: usize = 32;
/// Up to this many matches come in the order of their writes or their distances, as in RediSearch.
/// Sorting more could not be stopped in time, so they stay in the order of their numbers.
const MAX_ORDERED: usize = 1 << 16;
/// Copying this many bytes counts as one step towards the deadline.
const BYTES_IN_A_STEP: usize = 32;

/// What a query has matched. Only the numbers of the documents are kept, and each is read later.
#[derive(Default)]
pub struct Matches {
    pub docs: Vec<DocId>,
    /// For each of a row's first slots, such as a score or a distance, the number of each document.
    pub columns: Vec<Vec<Option<f64>>>,
    /// The query's terms in each document, if an expression asks for them.
    pub terms: Vec<Value>,
}

impl Matches {
    /// Runs a search. The columns are its distances, and then its scores. If the deadline passes,
    /// the matches so far are kept.
    pub fn find(
        &mut self,
        search: &Search,
        index: &Index,
        with_scores: bool,
    ) -> Result<(), TimedOut> {
        let mut scores = Vec::new();
        let outcome = search.run(with_scores, |docs, more| {
            self.docs.extend(docs);
            scores.extend(more.iter().copied().map(Some));
            Ok(())
        });
        let nearest = search.nearest().map(|it| it.1);
        let rank = |&doc: &DocId| match nearest {
            Some(distances) => distances.of(doc).unwrap_or_default(),
            None => index.documents.get(doc).map_or(0, |it| it.serial) as f64,
        };
        if self.docs.len() <= MAX_ORDERED && !self.docs.is_sorted_by_key(rank) {
            let mut order: Vec<_> = self.docs.iter().map(rank).zip(0_usize..).collect();
            order.sort_by(|a, b| a.0.total_cmp(&b.0));
            self.docs = order.iter().map(|it| self.docs[it.1]).collect();
            scores = order
                .iter()
                .filter_map(|it| scores.get(it.1).copied())
                .collect();
        }
        for distances in &search.distances {
            self.columns
                .push(self.docs.iter().map(|&doc| distances.of(doc)).collect());
        }
        self.columns.extend(with_scores.then_some(scores));
        outcome
    }

    pub fn find_terms(&mut self, search: &Search) -> Result<(), TimedOut> {
        for &doc in &self.docs {
            search.deadline.spend(BATCH)?;
            let terms = search.matched_terms(doc);
            let values = terms.iter().map(|(term, _)| Value::string(term));
            self.terms.push(if terms.is_empty() {
                Value::Null
            } else {
                Value::Array(values.collect())
            });
        }
        Ok(())
    }
}

/// Where a load finds its value.
enum Reader {
    /// The index's own copy of the field at this place in the schema.
    Copy(usize),
    /// A TAG field of a hash, which the index has as it was written if that is one tag in lower case.
    Tag(usize),
    Field(usize),
    Path(Path),
    Key,
    Column(usize),
    Terms,
    All,
}

impl Reader {
    fn new(load: &Load, index: &Index) -> (Self, Slot) {
        let schema = &index.schema;
        let (name, slot) = match load {
            Load::All => return (Self::All, 0),
            Load::Given(column, slot) => return (Self::Column(*column), *slot),
            Load::MatchedTerms(slot) => return (Self::Terms, *slot),
            Load::Stored(name, slot) | Load::Sortable(name, slot) => (name, *slot),
        };
        let Some((place, field)) = schema.field(name) else {
            let path = || Self::Path(Path::new(name, schema.key_type));
            return (if **name == *KEY { Self::Key } else { path() }, slot);
        };
        let is_exact_copy = match field.is_numeric() {
            true => schema.key_type == KeyType::Hash,
            false => field.flags.contains(FieldFlags::SORTABLE | FieldFlags::UNF),
        };
        let tags = index.fields[place]
            .tags()
            .filter(|_| schema.key_type == KeyType::Hash);
        if is_exact_copy || matches!(load, Load::Sortable(..)) {
            (Self::Copy(place), slot)
        } else if tags.is_some_and(|it| it.verbatim_count() > index.documents.len() / 2) {
            (Self::Tag(place), slot)
        } else {
            (Self::Field(place), slot)
        }
    }

    fn needs_key(&self) -> bool {
        matches!(self, Self::Field(_) | Self::Path(_) | Self::All)
    }
}

/// A walk over matches, which a cursor keeps between commands.
pub struct Documents {
    matches: Matches,
    next: usize,
    /// The index's last write before the query. A document that is newer has been rewritten, or has
    /// taken the number of a deleted one, and may not match.
    last_serial: u64,
    readers: Vec<(Reader, Slot)>,
    prefetches: bool,
    presentation: Presentation,
    row_cost: usize,
}

impl Documents {
    pub fn new(
        matches: Matches,
        layout: &Layout,
        index: &Index,
        presentation: Presentation,
    ) -> Self {
        let readers: Vec<_> = layout
            .loads
            .iter()
            .map(|it| Reader::new(it, index))
            .collect();
        let first_loads = layout.loads_of_every_row();
        Self {
            matches,
            next: 0,
            last_serial: index.documents.last_serial(),
            prefetches: readers[..first_loads].iter().any(|it| it.0.needs_key()),
            readers,
            presentation,
            row_cost: layout.row_cost,
        }
    }

    /// Opens the walk for one command. Unless it `is_resumed`, every match is known to be readable.
    pub fn open<'a>(
        &'a mut self,
        visibility: Visibility<'a>,
        deadline: &'a Deadline,
        is_resumed: bool,
    ) -> Reading<'a> {
        Reading {
            walk: self,
            visibility,
            deadline,
            is_resumed,
        }
    }
}

pub struct Reading<'a> {
    walk: &'a mut Documents,
    visibility: Visibility<'a>,
    deadline: &'a Deadline,
    is_resumed: bool,
}

impl Reading<'_> {
    #[inline]
    fn shows(&self, doc: DocId) -> bool {
        !self.is_resumed || {
            let document = self.visibility.index.documents.get(doc);
            document.is_some_and(|it| it.serial <= self.walk.last_serial)
                && self.visibility.shows(doc)
        }
    }

    fn prefetch(&self, start: usize) {
        let docs = self.walk.matches.docs[start..].iter().take(BATCH);
        let Visibility { index, db, .. } = self.visibility;
        db.prefetch_with_members(
            docs.filter(|&&doc| self.shows(doc))
                .map(|&doc| index.documents.key(doc)),
        );
    }

    fn load_all(&self, source: Source, row: &mut Row) {
        match source {
            Source::Hash(hash, now) => {
                let schema = &self.visibility.index.schema;
                for field in hash.live_fields(now) {
                    let name = field.name.text();
                    if !schema.is_metadata(&name) {
                        row.add_field(Value::string(&name), Value::string(&field.value.text()));
                    }
                }
            }
            Source::Json(root) => {
                let value = present(&[root], self.walk.presentation).unwrap_or_default();
                row.add_field(Value::string(b"$"), value);
            }
        }
    }
}

impl RowSource for Reading<'_> {
    #[inline]
    fn next(&mut self, row: &mut Row) -> bool {
        while let Some(&doc) = self.walk.matches.docs.get(self.walk.next) {
            let place = self.walk.next;
            self.walk.next += 1;
            if self.walk.prefetches && place.is_multiple_of(BATCH) {
                self.prefetch(place);
            }
            if self.shows(doc) {
                row.start(Some(place));
                for (slot, column) in self.walk.matches.columns.iter().enumerate() {
                    row.set(slot, column[place].map(Value::Number));
                }
                return true;
            }
        }
        false
    }

    fn load(&mut self, loads: Range<usize>, row: &mut Row) {
        let place = row.origin.expect("nothing is loaded after a GROUPBY");
        let Documents {
            matches,
            readers,
            presentation,
            ..
        } = &*self.walk;
        let Visibility { index, db, .. } = self.visibility;
        let (doc, fields) = (matches.docs[place], index.schema.fields());
        let readers = &readers[loads];
        let entry = LazyCell::new(|| index.entry(doc, db));
        let source = LazyCell::new(|| index.source(&entry, db));
        let read = |path, is_numeric| (*source)?.value(path, is_numeric, *presentation);
        for (reader, slot) in readers {
            if row.is_too_big() {
                break;
            }
            let value = match reader {
                &Reader::Copy(field) if !index.fields[field].has_list(doc) => {
                    index.fields[field].sort_value(&fields[field], doc)
                }
                &Reader::Tag(field)
                    if let Some(tag) =
                        index.fields[field].tags().and_then(|it| it.verbatim(doc)) =>
                {
                    Some(Value::string(tag))
                }
                &Reader::Copy(field) | &Reader::Tag(field) | &Reader::Field(field) => {
                    read(&fields[field].path, fields[field].is_numeric())
                }
                Reader::Path(path) => read(path, false),
                Reader::Key => Some(Value::string(index.documents.key(doc))),
                &Reader::Column(column) => matches.columns[column][place].map(Value::Number),
                Reader::Terms => matches.terms.get(place).cloned(),
                Reader::All => {
                    if let Some(source) = *source {
                        self.load_all(source, row);
                    }
                    continue;
                }
            };
            row.set(*slot, value);
        }
        // A deadline that passes here stops the pipeline before its next row.
        _ = self.deadline.spend(row.heap_bytes() / BYTES_IN_A_STEP);
    }

    fn is_readable(&self, row: &Row) -> bool {
        row.origin
            .is_none_or(|place| self.shows(self.walk.matches.docs[place]))
    }

    #[inline]
    fn is_late(&mut self) -> bool {
        self.deadline.spend(self.walk.row_cost).is_err()
    }
}
