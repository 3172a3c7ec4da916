//! What an index keeps for one field, apart from the terms of TEXT fields, which all share.

use super::Failures;
use super::column::Column;
use super::content::Content;
use super::numbers::NumberIndex;
use super::tags::TagIndex;
use crate::modules::search::DocId;
use crate::modules::search::analysis::lower_case;
use crate::modules::search::expression::Value;
use crate::modules::search::schema::{Field, FieldFlags, Kind};
use crate::modules::search::shapes::ShapeIndex;
use crate::modules::search::vector::VectorIndex;

pub enum Structure {
    Text,
    Tags(Box<TagIndex>),
    Numbers(Box<NumberIndex>),
    Shapes(Box<ShapeIndex>),
    Vectors(Box<VectorIndex>),
}

pub struct FieldIndex {
    pub structure: Structure,
    /// The documents that lack the field, if it has INDEXMISSING.
    pub missing: Column<()>,
    /// What each document sorts by, if the field is SORTABLE and not NUMERIC.
    sort_values: Column<Value>,
    sort_value_bytes: usize,
    /// The documents that have a list in a SORTABLE field, and so sort by only a part of it.
    lists: Column<()>,
    pub failures: Failures,
}

impl FieldIndex {
    pub fn new(field: &Field) -> Self {
        Self {
            structure: match &field.kind {
                Kind::Text(_) => Structure::Text,
                Kind::Tag { .. } => Structure::Tags(Box::default()),
                Kind::Numeric | Kind::Geo => Structure::Numbers(Box::default()),
                Kind::Shape(coordinates) => Structure::Shapes(ShapeIndex::new(*coordinates).into()),
                Kind::Vector(spec) => Structure::Vectors(VectorIndex::new(spec).into()),
            },
            missing: Column::default(),
            sort_values: Column::default(),
            sort_value_bytes: 0,
            lists: Column::default(),
            failures: Failures::default(),
        }
    }

    pub fn tags(&self) -> Option<&TagIndex> {
        match &self.structure {
            Structure::Tags(tags) => Some(tags),
            _ => None,
        }
    }

    #[inline]
    pub fn numbers(&self) -> Option<&NumberIndex> {
        match &self.structure {
            Structure::Numbers(numbers) => Some(numbers),
            _ => None,
        }
    }

    pub fn vectors(&self) -> Option<&VectorIndex> {
        match &self.structure {
            Structure::Vectors(vectors) => Some(vectors),
            _ => None,
        }
    }

    /// The first value of a field that is SORTABLE or NUMERIC, which needs no look at the key.
    #[inline]
    pub fn sort_value(&self, field: &Field, doc: DocId) -> Option<Value> {
        match self.numbers().filter(|_| field.is_numeric()) {
            Some(numbers) => numbers.of(doc).first().map(|&it| it.into()),
            None => self.sort_values.get(doc).cloned(),
        }
    }

    /// Whether a document's [`sort_value`](Self::sort_value) is only the first of its values.
    #[inline]
    pub fn has_list(&self, doc: DocId) -> bool {
        self.lists.get(doc).is_some()
    }

    pub fn sort_bytes(&self) -> usize {
        self.sort_values.heap_bytes() + self.lists.heap_bytes() + self.sort_value_bytes
    }

    /// Gives a document this content, in place of what it had.
    pub fn set(&mut self, field: &Field, doc: DocId, content: &mut Content) {
        match &mut self.structure {
            Structure::Numbers(numbers) => {
                numbers.set(doc, &content.numbers, field.is_searchable())
            }
            _ if !field.is_searchable() => {}
            Structure::Text => {}
            Structure::Tags(tags) => tags.set(doc, &content.tags(field), &content.strings),
            Structure::Shapes(shapes) => shapes.set(doc, std::mem::take(&mut content.shapes)),
            Structure::Vectors(vectors) => {
                vectors.set(doc, &Vec::from_iter(content.strings.iter().map(|it| &**it)));
            }
        }
        if field.flags.contains(FieldFlags::INDEXMISSING) {
            self.missing.set(doc, (!content.is_present).then_some(()));
        }
        if field.is_sortable() {
            self.lists.set(doc, content.is_list.then_some(()));
            let value =
                content
                    .strings
                    .first()
                    .map(|text| match field.flags.contains(FieldFlags::UNF) {
                        true => Value::string(text),
                        false => Value::string(&lower_case(text)),
                    });
            self.sort_value_bytes += value.as_ref().map_or(0, Value::heap_bytes);
            self.sort_value_bytes -= self
                .sort_values
                .set(doc, value)
                .map_or(0, |it| it.heap_bytes());
        }
    }

    pub fn remove(&mut self, field: &Field, doc: DocId) {
        self.set(field, doc, &mut Content::default());
        self.missing.remove(doc);
    }
}
