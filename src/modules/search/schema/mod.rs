//! An index's definition: which keys it covers, and which of their fields.

mod encoding;
mod field;
mod parse;
mod words;

use std::collections::HashMap;

use bitflags::bitflags;
use foldhash::fast::RandomState;

pub use self::encoding::{NEWEST_VERSION, read_name, write_name};
pub use self::field::{Field, FieldFlags, Kind};
pub use self::parse::parse_fields;
use super::analysis::{Analyzer, Language, StopWords, Synonyms, TextOptions};
use super::arguments::{lossy, refusal};
use super::expression::Expression;
use super::index::FieldMask;
use super::settings::Settings;
use super::source::{KeyType, Path};
use crate::command::{Error, Outcome};
use crate::keyspace::Millis;

const MAX_FIELDS: usize = 1024;
const MAX_TEXT_FIELDS: usize = FieldMask::BITS as usize;
/// The real module needs another layout of postings for more TEXT fields than this.
const NARROW_TEXT_FIELDS: usize = 32;

bitflags! {
    /// These have the bits that a snapshot gives them.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Flags: u64 {
        const POSITIONS = 0x1;
        const FIELDS = 0x2;
        const FREQUENCIES = 0x10;
        const HIGHLIGHTING = 0x40;
        const MAX_TEXT_FIELDS = 0x80;
        const SKIPS_INITIAL_SCAN = 0x1000;
    }
}

/// The options of FT.CREATE that switch off a flag.
pub const OMISSIONS: [(&str, Flags); 4] = [
    ("NOFREQS", Flags::FREQUENCIES),
    ("NOFIELDS", Flags::FIELDS),
    ("NOOFFSETS", Flags::POSITIONS),
    ("NOHL", Flags::HIGHLIGHTING),
];

pub struct Schema {
    pub name: Box<[u8]>,
    pub key_type: KeyType,
    /// Never empty.
    pub prefixes: Vec<Box<[u8]>>,
    pub filter: Option<Filter>,
    pub language: Language,
    pub language_field: Option<Path>,
    pub score: f64,
    pub score_field: Option<Path>,
    pub payload_field: Option<Path>,
    pub flags: Flags,
    /// How long a temporary index lasts without being used.
    pub idle_limit: Option<Millis>,
    pub stop_words: StopWords,
    pub synonyms: Synonyms,
    fields: Vec<Field>,
    places: HashMap<Box<[u8]>, usize, RandomState>,
}

/// The condition that a key must meet to be indexed.
pub struct Filter {
    pub text: Box<[u8]>,
    pub expression: Expression,
    /// Where each of the expression's properties is found, if no field has its name.
    pub paths: Vec<Path>,
}

impl Filter {
    pub fn parse(text: &[u8], key_type: KeyType) -> Outcome<Self> {
        let expression = Expression::parse(text)?;
        let names = expression.properties().iter();
        Ok(Self {
            text: text.into(),
            paths: names.map(|name| Path::new(name, key_type)).collect(),
            expression,
        })
    }
}

impl Schema {
    fn new(name: &[u8]) -> Self {
        Self {
            name: name.into(),
            key_type: KeyType::Hash,
            prefixes: vec![Box::default()],
            filter: None,
            language: Language::default(),
            language_field: None,
            score: 1.0,
            score_field: None,
            payload_field: None,
            flags: Flags::POSITIONS | Flags::FIELDS | Flags::FREQUENCIES | Flags::HIGHLIGHTING,
            idle_limit: None,
            stop_words: StopWords::default(),
            synonyms: Synonyms::default(),
            fields: Vec::new(),
            places: HashMap::default(),
        }
    }

    pub fn fields(&self) -> &[Field] {
        &self.fields
    }

    /// The field that queries call `name`, and its place among the fields.
    #[inline]
    pub fn field(&self, name: &[u8]) -> Option<(usize, &Field)> {
        let &place = self.places.get(name)?;
        Some((place, &self.fields[place]))
    }

    /// The TEXT fields that can be searched.
    pub fn text_fields(&self) -> impl Iterator<Item = (&Field, &TextOptions)> {
        self.fields
            .iter()
            .filter_map(|field| Some((field, field.searchable_text()?)))
    }

    /// The bit of a TEXT field. Any other name has none.
    pub fn mask_of(&self, name: &[u8]) -> FieldMask {
        let options = self.field(name).and_then(|(_, it)| it.searchable_text());
        options.map_or(0, |it| 1 << it.number)
    }

    #[inline]
    pub fn covers(&self, key: &[u8]) -> bool {
        self.prefixes.iter().any(|prefix| key.starts_with(prefix))
    }

    /// Whether a hash's field says something about the document, rather than being a part of it.
    #[inline]
    pub fn is_metadata(&self, name: &[u8]) -> bool {
        let paths = [&self.language_field, &self.score_field, &self.payload_field];
        paths.into_iter().flatten().any(|path| path.text() == name)
    }

    pub fn analyzer(&self, settings: &Settings) -> Analyzer<'_> {
        Analyzer {
            language: self.language,
            stop_words: &self.stop_words,
            synonyms: &self.synonyms,
            keeps_positions: self.flags.contains(Flags::POSITIONS),
            min_stem_len: settings.search_min_stem_len,
            min_phonetic_len: settings.search_min_phonetic_term_len,
            multi_text_slop: settings.search_multi_text_slop,
        }
    }

    /// Adds all the fields, or none.
    pub fn add_fields(&mut self, fields: Vec<Field>) -> Outcome {
        let old_len = self.fields.len();
        let added = fields
            .into_iter()
            .try_for_each(|field| self.add_field(field));
        if added.is_err() {
            for field in self.fields.drain(old_len..) {
                self.places.remove(&field.name);
            }
        }
        if self.text_fields().count() > NARROW_TEXT_FIELDS {
            self.flags |= Flags::MAX_TEXT_FIELDS;
        }
        added
    }

    fn add_field(&mut self, mut field: Field) -> Result<(), Error> {
        if self.places.contains_key(&field.name) {
            return Err(refusal!(
                "Duplicate field in schema - {}",
                lossy(&field.name)
            ));
        }
        if self.fields.len() == MAX_FIELDS {
            return Err(refusal!("Schema is limited to {MAX_FIELDS} fields"));
        }
        if field.is_searchable()
            && let Kind::Text(options) = &mut field.kind
        {
            let number = self.text_fields().count();
            if number == MAX_TEXT_FIELDS {
                return Err(refusal!(
                    "Schema is limited to {MAX_TEXT_FIELDS} TEXT fields"
                ));
            }
            options.number = number as u8;
        }
        self.places.insert(field.name.clone(), self.fields.len());
        self.fields.push(field);
        Ok(())
    }
}
