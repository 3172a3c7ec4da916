//! One index: the structures that answer queries, and how they are kept in step with the keys.
//!
//! | File | Job |
//! |---|---|
//! | `documents` | Number the keys |
//! | `content` | Read a key's fields |
//! | `field`, `text`, `tags`, `numbers` | Index each type of field |
//! | `lexicon`, `postings`, `block`, `hits` | The inverted index behind TEXT and TAG |
//! | `column`, `values`, `interner` | Look things up by number, and numbers by name |

mod block;
mod column;
mod content;
mod documents;
mod field;
mod hits;
mod interner;
mod lexicon;
mod numbers;
mod postings;
mod tags;
mod text;
mod values;

use std::borrow::Cow;
use std::cell::Cell;
use std::time::Duration;

use smallvec::SmallVec;

pub use self::column::{Column, ones};
use self::content::{Content, Misfit};
pub use self::documents::{Document, Documents};
pub use self::field::{FieldIndex, Structure};
pub use self::hits::{CODED_FIELDS, FieldMask, Hits};
pub use self::lexicon::{Lexicon, TermId};
pub use self::numbers::{Interval, NumberIndex};
pub use self::postings::{Postings, intersect, span};
pub use self::text::{Passage, TextIndex};
use super::DocId;
use super::analysis::Language;
use super::expression::{ExpressionError, Value};
use super::schema::{Field, Filter, Schema};
use super::settings::{MAX_DIALECT, Settings};
use super::source::{Presentation, Source};
use crate::command::Outcome;
use crate::keyspace::{Db, Entry, Millis};
use crate::text::parse_f64;

pub struct Index {
    pub schema: Schema,
    pub documents: Documents,
    pub text: TextIndex,
    /// In the order of the schema's fields.
    pub fields: Vec<FieldIndex>,
    pub failures: Failures,
    /// Where the walk over the keys that were there before the index has come to.
    pub scan: Option<Scan>,
    pub indexing_time: Duration,
    pub usage: Usage,
}

#[derive(Clone, Copy, Default)]
pub struct Scan {
    cursor: u32,
    pub keys_seen: usize,
}

/// The keys that did not fit the schema.
#[derive(Default)]
pub struct Failures {
    pub count: u64,
    /// The cause and the key.
    pub last: Option<(String, Box<[u8]>)>,
}

impl Failures {
    fn note(&mut self, misfit: &Misfit, key: &[u8]) {
        const SHOWN_BYTES: usize = 256;
        let mut cause = misfit.to_string();
        cause.truncate(cause.floor_char_boundary(SHOWN_BYTES));
        self.count += 1;
        self.last = Some((cause, key.into()));
    }
}

/// What queries note of an index that they otherwise only read.
#[derive(Default)]
pub struct Usage {
    pub count: Cell<u64>,
    pub last_at: Cell<Millis>,
    /// Whether each dialect has been used.
    pub dialects: [Cell<bool>; MAX_DIALECT as usize],
}

impl Index {
    pub fn new(schema: Schema, now: Millis) -> Self {
        Self {
            fields: schema.fields().iter().map(FieldIndex::new).collect(),
            schema,
            documents: Documents::default(),
            text: TextIndex::default(),
            failures: Failures::default(),
            scan: None,
            indexing_time: Duration::ZERO,
            usage: Usage {
                last_at: now.into(),
                ..Usage::default()
            },
        }
    }

    pub fn add_fields(&mut self, fields: Vec<Field>) -> Outcome {
        self.schema.add_fields(fields)?;
        let added = &self.schema.fields()[self.fields.len()..];
        self.fields.extend(added.iter().map(FieldIndex::new));
        Ok(())
    }

    /// The field that queries call `name`.
    #[inline]
    pub fn field(&self, name: &[u8]) -> Option<(&Field, &FieldIndex)> {
        let (place, field) = self.schema.field(name)?;
        Some((field, &self.fields[place]))
    }

    /// The key of a live document. This is no access to it, as far as eviction and the tier go.
    #[inline]
    pub fn entry<'a>(&self, doc: DocId, db: &'a Db) -> Option<Cow<'a, Entry>> {
        db.peek_value(self.documents.key(doc))
    }

    /// What [`entry`](Self::entry) gave, if it has the index's type.
    #[inline]
    pub fn source<'a>(&self, entry: &'a Option<Cow<Entry>>, db: &Db) -> Option<Source<'a>> {
        Source::of(entry.as_ref()?, db, self.schema.key_type)
    }

    /// When a temporary index is to be dropped, unless it is used before.
    pub fn expiry(&self) -> Option<Millis> {
        Some(
            self.usage
                .last_at
                .get()
                .saturating_add(self.schema.idle_limit?),
        )
    }

    /// Brings the index in step with one key, whose `entry` is `None` if it is gone. Unless the key
    /// `is_written`, only its deadline has changed.
    pub fn refresh(
        &mut self,
        key: &[u8],
        entry: Option<&Entry>,
        is_written: bool,
        db: &Db,
        settings: &Settings,
    ) {
        if !self.schema.covers(key) {
            return;
        }
        let old = self.documents.find(key);
        let whole = entry.and_then(|entry| db.with_value(entry));
        let source = self.source(&whole, db);
        let doc = match source {
            Some(_) if old.is_some() && !is_written => old,
            Some(source) if self.admits(key, source) => self.store(key, old, source, settings),
            _ => None,
        };
        match (doc.zip(entry).zip(source), old) {
            (Some(((doc, entry), source)), _) => {
                self.documents
                    .set_deadline(doc, next_deadline(entry, source));
                self.usage.last_at.set(db.now());
            }
            (None, Some(old)) => self.documents.retire(old),
            (None, None) => {}
        }
    }

    fn admits(&self, key: &[u8], source: Source) -> bool {
        let Some(filter) = &self.schema.filter else {
            return true;
        };
        self.holds(filter, key, source).unwrap_or(false)
    }

    /// Evaluates a condition on a key.
    pub fn holds(
        &self,
        filter: &Filter,
        key: &[u8],
        source: Source,
    ) -> Result<bool, ExpressionError> {
        let value = filter.expression.evaluate(|nth| {
            let path = &filter.paths[nth];
            match self.schema.field(path.text()) {
                _ if path.text() == b"__key" => Some(Value::string(key)),
                Some((_, field)) => {
                    source.value(&field.path, field.is_numeric(), Presentation::FIRST_MATCH)
                }
                None => source.value(path, false, Presentation::FIRST_MATCH),
            }
        });
        Ok(value?.is_true())
    }

    /// Indexes a key, and returns its document. If it does not fit, this changes no document.
    fn store(
        &mut self,
        key: &[u8],
        old: Option<DocId>,
        source: Source,
        settings: &Settings,
    ) -> Option<DocId> {
        let schema = &self.schema;
        let mut contents = SmallVec::<[Content; 8]>::new();
        for (field, index) in schema.fields().iter().zip(&mut self.fields) {
            match Content::read(source, field) {
                Ok(content) => contents.push(content),
                Err(misfit) => {
                    index.failures.note(&misfit, key);
                    self.failures.note(&misfit, key);
                    return None;
                }
            }
        }
        let doc = old.unwrap_or_else(|| self.documents.add(key));
        let mut vectors = 0;
        let mut passages = SmallVec::<[Passage<_>; 8]>::new();
        for ((field, index), content) in schema
            .fields()
            .iter()
            .zip(&mut self.fields)
            .zip(&mut contents)
        {
            index.set(field, doc, content);
            vectors += u32::from(index.vectors().is_some() && !content.strings.is_empty());
            if let Some(options) = field.searchable_text() {
                passages.push(Passage {
                    options,
                    values: &content.strings[..],
                });
            }
        }
        let language = self.language_of(source);
        let lengths = (self.text).set(doc, &passages, language, &schema.analyzer(settings));
        let score = schema
            .score_field
            .as_ref()
            .and_then(|it| parse_f64(&source.text(it)?));
        let payload = schema.payload_field.as_ref().and_then(|it| source.text(it));
        let document = Document {
            serial: 0,
            score: score.unwrap_or(schema.score) as f32,
            lengths: lengths
                .or_else(|| Some(self.documents.get(doc)?.lengths))
                .unwrap_or_default(),
            vectors,
        };
        self.documents.update(doc, document, payload.as_deref());
        Some(doc)
    }

    pub fn language_of(&self, source: Source) -> Language {
        let own = self.schema.language_field.as_ref();
        let own = own.and_then(|path| Language::named(&source.text(path)?));
        own.unwrap_or(self.schema.language)
    }

    /// Reads again the keys that have expired, or have fields that have, but are not removed yet.
    pub fn forget_expired(&mut self, db: &Db, settings: &Settings) {
        while !db.is_replaying()
            && let Some(doc) = self.documents.first_expired(db.now())
        {
            let key = SmallVec::<[u8; 64]>::from_slice(self.documents.key(doc));
            self.refresh(&key, db.peek(&key), true, db, settings);
        }
    }

    /// Takes one retired document out of the fields. Returns whether there was one.
    pub fn purge_one(&mut self) -> bool {
        let Some(doc) = self.documents.take_retired() else {
            return false;
        };
        self.text.remove(doc);
        for (field, index) in self.schema.fields().iter().zip(&mut self.fields) {
            index.remove(field, doc);
        }
        true
    }

    /// Indexes a few of the keys that were there before. Returns whether a scan was under way.
    pub fn scan_some(&mut self, db: &Db, settings: &Settings) -> bool {
        let Some(mut scan) = self.scan else {
            return false;
        };
        scan.cursor = db.scan(scan.cursor, |entry| {
            scan.keys_seen += 1;
            self.refresh(entry.key(), Some(entry), true, db, settings);
        });
        self.scan = (scan.cursor != 0).then_some(scan);
        true
    }

    pub fn sizes(&self) -> Sizes {
        let mut sizes = Sizes {
            postings: self.text.lexicon.posting_bytes(),
            text: self.text.lexicon.term_bytes(),
            documents: self.documents.table_bytes() + self.text.document_bytes(),
            keys: self.documents.key_bytes(),
            ..Sizes::default()
        };
        for field in &self.fields {
            sizes.sort_values += field.sort_bytes();
            sizes.postings += field.missing.heap_bytes();
            match &field.structure {
                Structure::Text => {}
                Structure::Tags(tags) => {
                    sizes.postings += tags.lexicon.posting_bytes();
                    sizes.tags += tags.overhead_bytes();
                }
                Structure::Numbers(numbers) => sizes.postings += numbers.heap_bytes(),
                Structure::Shapes(shapes) => sizes.shapes += shapes.heap_bytes(),
                Structure::Vectors(vectors) => sizes.vectors += vectors.heap_bytes(),
            }
        }
        sizes
    }
}

/// When the key or one of its remaining fields is next due to expire.
fn next_deadline(entry: &Entry, source: Source) -> Option<Millis> {
    let of_fields = match source {
        Source::Hash(hash, now) => match hash.first_deadline() {
            Some(first) if first < now => hash.live_fields(now).filter_map(|it| it.deadline).min(),
            first => first,
        },
        Source::Json(_) => None,
    };
    entry.deadline().into_iter().chain(of_fields).min()
}

/// An index's memory, in bytes.
#[derive(Default)]
pub struct Sizes {
    pub postings: usize,
    pub vectors: usize,
    pub documents: usize,
    pub sort_values: usize,
    pub keys: usize,
    pub tags: usize,
    pub text: usize,
    pub shapes: usize,
}

impl Sizes {
    pub fn total(&self) -> usize {
        let of_fields =
            self.postings + self.vectors + self.sort_values + self.tags + self.text + self.shapes;
        of_fields + self.documents + self.keys
    }
}
