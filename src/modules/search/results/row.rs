//! One result of FT.SEARCH in the reply.

use std::collections::BTreeSet;

use smallvec::SmallVec;

use super::best::{By, Hit, Order};
use super::excerpt::Excerpter;
use super::options::Options;
use crate::command::deadline::TimedOut;
use crate::command::{Error, Outcome};
use crate::modules::search::DocId;
use crate::modules::search::aggregate::{KEY, MAX_BYTES, Stop};
use crate::modules::search::arguments::refusal;
use crate::modules::search::execution::{Distances, Search, Visibility};
use crate::modules::search::expression::{Format, Value};
use crate::modules::search::index::FieldIndex;
use crate::modules::search::schema::{Field, FieldFlags, Flags, Schema};
use crate::modules::search::source::{Path, Presentation, Source, present};
use crate::resp::{Mark, Reply};
use crate::text::DoubleText;

/// A row with very many columns looks at the clock after each so many.
const COLUMNS_PER_LOOK: usize = 256;

/// Something that every row may show, under a name.
struct Column<'a> {
    name: &'a [u8],
    origin: Origin<'a>,
}

enum Origin<'a> {
    Distance(&'a Distances),
    /// What the index has for sorting, unless that is only the first of several values.
    Sorted(&'a Field, &'a FieldIndex),
    Field(&'a Field),
    Key,
    /// A field of the key that the schema lacks.
    Path(Path),
}

pub struct Rows<'a> {
    options: &'a Options<'a>,
    search: &'a Search<'a>,
    visibility: Visibility<'a>,
    how: Presentation,
    reply_start: Mark,
    /// What RETURN lists. Without it, what comes before the key's whole content.
    columns: Vec<Column<'a>>,
}

impl<'a> Rows<'a> {
    pub fn new(
        options: &'a Options<'a>,
        search: &'a Search<'a>,
        order: &Order<'a>,
        visibility: Visibility<'a>,
        reply: &Reply,
    ) -> Outcome<Self> {
        let schema = &visibility.index.schema;
        if options.excerpting.is_wanted() && !schema.flags.contains(Flags::HIGHLIGHTING) {
            return Err(Error::Coded(
                "Cannot use highlight/summarize because NOOFSETS was specified at index level",
            ));
        }
        options.excerpting.check_fields(schema)?;
        let mut rows = Self {
            options,
            search,
            visibility,
            how: options.request.presentation(schema, reply)?,
            reply_start: reply.mark(),
            columns: Vec::new(),
        };
        // The distances come first, and then the field that is sorted by.
        let distances = search.distances.iter().map(|it| &it.name[..]);
        let sorted = match order.by {
            By::Column(field, _) | By::Content(field) => Some(&field.name[..]),
            _ => None,
        };
        let leading = Vec::from_iter(distances.chain(sorted));
        let mut listed = match &options.returned {
            Some(returned) => returned.clone(),
            None => leading.iter().map(|&name| (name, name)).collect(),
        };
        listed.sort_by_key(|(_, name)| {
            leading
                .iter()
                .position(|it| it == name)
                .unwrap_or(usize::MAX)
        });
        let mut names = BTreeSet::new();
        listed.retain(|(_, name)| names.insert(*name));
        rows.columns = listed
            .into_iter()
            .map(|(path, name)| Column {
                name,
                origin: rows.origin(path),
            })
            .collect();
        Ok(rows)
    }

    fn schema(&self) -> &'a Schema {
        &self.visibility.index.schema
    }

    fn origin(&self, path: &[u8]) -> Origin<'a> {
        if let Some(distances) = self.search.distances.iter().find(|it| it.name == path) {
            return Origin::Distance(distances);
        }
        match self.visibility.index.field(path) {
            Some((field, index))
                if field.flags.contains(FieldFlags::UNF)
                    && (field.is_numeric() || !self.how.has_all_matches) =>
            {
                Origin::Sorted(field, index)
            }
            Some((field, _)) => Origin::Field(field),
            None if path == KEY => Origin::Key,
            None => Origin::Path(Path::new(path, self.schema().key_type)),
        }
    }

    /// Starts fetching the hits' keys from memory.
    pub fn prefetch(&self, hits: &[Hit]) {
        let Visibility { index, db, .. } = self.visibility;
        if self.options.with_content {
            db.prefetch_with_members(hits.iter().map(|hit| index.documents.key(hit.doc)));
        }
    }

    fn check_size(&self, reply: &Reply) -> Outcome {
        match reply.len_since(self.reply_start) > MAX_BYTES {
            true => Err(refusal!("{}", Stop::Memory)),
            false => Ok(()),
        }
    }

    pub fn write(&self, hit: &Hit, reply: &mut Reply) -> Outcome {
        let (options, documents) = (self.options, &self.visibility.index.documents);
        let is_map = reply.is_resp3();
        let part = |name, reply: &mut Reply| {
            if is_map {
                reply.status(name);
            }
        };
        if is_map {
            reply.map(options.items_per_row() + 1);
        }
        part("id", reply);
        reply.bulk(documents.key(hit.doc));
        if options.with_scores {
            part("score", reply);
            if options.explains_scores {
                reply.array(2);
            }
            reply.double(hit.score);
            if options.explains_scores {
                self.search.explain_score(hit.doc).reply(reply);
            }
        }
        if options.with_payloads {
            part("payload", reply);
            reply.bulk_or_null(documents.payload(hit.doc));
        }
        if options.with_sort_keys {
            part("sortkey", reply);
            reply.bulk_or_null(sort_key_text(&hit.sort_key));
        }
        if options.with_content {
            part("extra_attributes", reply);
            self.write_content(hit.doc, reply)?;
        }
        if is_map {
            reply.status("values");
            reply.array(0);
        }
        self.check_size(reply)
    }

    fn write_content(&self, doc: DocId, reply: &mut Reply) -> Outcome {
        let Visibility { index, db, .. } = self.visibility;
        let entry = index.entry(doc, db);
        let Some(source) = index.source(&entry, db) else {
            reply.null();
            return Ok(());
        };
        let excerpter = (self.options.excerpting.is_wanted())
            .then(|| Excerpter::new(self.options, index, source, self.search.matched_terms(doc)));
        let excerpt = |name: &[u8], text: &[u8]| excerpter.as_ref()?.excerpt(name, text);
        let is_whole = self.options.returned.is_none();
        let start = reply.mark();
        let mut written = SmallVec::<[&[u8]; 4]>::new();
        for (nth, Column { name, origin }) in (1..).zip(&self.columns) {
            self.check_size(reply)?;
            if nth % COLUMNS_PER_LOOK == 0 && self.search.deadline.is_late() {
                return Err(TimedOut.into());
            }
            let Some(value) = self.value(origin, doc, source, is_whole) else {
                continue;
            };
            let field = match origin {
                Origin::Field(field) | Origin::Sorted(field, _) => &field.name,
                _ => *name,
            };
            reply.bulk(name);
            match value
                .as_bytes()
                .filter(|_| !matches!(value, Value::Matches(_)))
                .and_then(|it| excerpt(field, it))
            {
                Some(text) => reply.bulk(text),
                None => value.reply(reply, self.how.format),
            }
            written.push(name);
        }
        let mut count = written.len();
        match source {
            _ if !is_whole => {}
            Source::Hash(hash, now) => {
                for field in hash.live_fields(now) {
                    let name = &*field.name.text();
                    if self.schema().is_metadata(name) || written.contains(&name) {
                        continue;
                    }
                    reply.bulk(name);
                    match excerpter
                        .as_ref()
                        .and_then(|_| excerpt(name, &field.value.text()))
                    {
                        Some(text) => reply.bulk(text),
                        None => reply.bulk(field.value),
                    }
                    self.check_size(reply)?;
                    count += 1;
                }
            }
            Source::Json(root) => {
                reply.bulk("$");
                match (self.how.format, self.how.has_all_matches) {
                    (Format::Expand, _) => present(&[root], self.how)
                        .unwrap_or_default()
                        .reply(reply, Format::Expand),
                    (_, true) => reply.bulk([b"[", &root.text()[..], b"]"].concat()),
                    (_, false) => reply.bulk(&*root.text()),
                }
                count += 1;
            }
        }
        reply.insert(start, |it| it.map(count));
        Ok(())
    }

    /// Among a hash's whole content, every value is as it was written.
    fn value(&self, origin: &Origin, doc: DocId, source: Source, is_whole: bool) -> Option<Value> {
        let is_raw = is_whole && matches!(source, Source::Hash(..));
        match origin {
            Origin::Distance(distances) => distances.of(doc).map(Value::from),
            Origin::Sorted(field, index) if !is_raw && !index.has_list(doc) => {
                index.sort_value(field, doc)
            }
            Origin::Sorted(field, _) | Origin::Field(field) => {
                source.value(&field.path, field.is_numeric() && !is_raw, self.how)
            }
            Origin::Key => Some(Value::string(self.search.key(doc))),
            Origin::Path(path) => source.value(path, false, self.how),
        }
    }
}

/// A sort key as WITHSORTKEYS gives it: a number after `#`, or a string after `$`.
pub fn sort_key_text(key: &Value) -> Option<Vec<u8>> {
    match key {
        Value::Null => None,
        Value::Number(number) => Some([b"#", DoubleText::new(*number).as_bytes()].concat()),
        text => Some([b"$", &text.to_bytes()[..]].concat()),
    }
}
