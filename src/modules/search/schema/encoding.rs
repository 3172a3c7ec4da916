//! A schema in a snapshot, as RediSearch saves it. Only the definition is saved: the index is built
//! again as the keys are loaded.
//!
//! | Part | Fields |
//! |---|---|
//! | Head | Name, flags, the number of fields |
//! | Each field | Name, optional path, type, flags, place among the sortable fields, and its type's options |
//! | Keys | Type, prefixes, and the optional filter, language field, score field and payload field; default score and language |
//! | Tail | Stop words and synonyms, each if a flag says so; the idle limit in milliseconds |
//!
//! A name ends in a NUL. An optional one follows a 1, or is only a 0.

use super::{Field, FieldFlags, Filter, Flags, Kind, MAX_FIELDS, Schema};
use crate::keyspace::values::{BadEncoding, Decoder, Encoder};
use crate::modules::search::analysis::{Language, StopWords};
use crate::modules::search::shapes::Coordinates;
use crate::modules::search::source::{KeyType, Path};
use crate::modules::search::vector::VectorSpec;

/// The versions that brought a change: RediSearch 2.0, paths, shapes, INDEXALL and SVS-VAMANA.
const OLDEST_VERSION: u16 = 17;
const PATHS: u16 = 18;
const SHAPES: u16 = 23;
const INDEX_ALL: u16 = 24;
pub const NEWEST_VERSION: u16 = 25;

/// The flags of a saved index that only repeat what its other parts say.
mod has {
    pub const STOP_WORDS: u64 = 0x8;
    pub const SYNONYMS: u64 = 0x100;
    pub const IDLE_LIMIT: u64 = 0x200;
    pub const PHONETICS: u64 = 0x400;
    pub const ALIASED_FIELD: u64 = 0x4000;
    pub const VECTORS: u64 = 0x8000;
    pub const SUFFIX_TRIE: u64 = 0x1_0000;
    pub const SHAPES: u64 = 0x4_0000;
    pub const FIELD_WITHOUT_EMPTY: u64 = 0x8_0000;
}

mod kind {
    pub const TEXT: u64 = 0x1;
    pub const NUMERIC: u64 = 0x2;
    pub const GEO: u64 = 0x4;
    pub const TAG: u64 = 0x8;
    pub const VECTOR: u64 = 0x10;
    pub const SHAPE: u64 = 0x20;
}

const CASE_SENSITIVE_TAGS: u64 = 0x1;
const TRIMMED_TAGS: u64 = 0x2;
const ACCENT_FREE_TAGS: u64 = 0x4;
/// Stands for -1, in a place that a field does not have.
const NOWHERE: u64 = u64::MAX;

pub fn write_name(out: &mut dyn Encoder, name: &[u8]) {
    out.bytes(&[name, b"\0"].concat());
}

pub fn read_name(input: &mut dyn Decoder) -> Result<Box<[u8]>, BadEncoding> {
    let mut name = input.bytes()?;
    name.pop_if(|last| *last == 0);
    Ok(name.into())
}

fn write_optional(out: &mut dyn Encoder, name: Option<&[u8]>) {
    out.unsigned(name.is_some().into());
    if let Some(name) = name {
        write_name(out, name);
    }
}

fn read_optional(input: &mut dyn Decoder) -> Result<Option<Box<[u8]>>, BadEncoding> {
    (input.unsigned()? != 0)
        .then(|| read_name(input))
        .transpose()
}

impl Schema {
    /// The oldest version that holds the schema, so that as many servers as possible can load it.
    pub fn encoding_version(&self) -> u16 {
        let is_new =
            |it: &Field| matches!(&it.kind, Kind::Vector(spec) if !spec.is_loadable_by_stack());
        if self.fields.iter().any(is_new) {
            NEWEST_VERSION
        } else {
            SHAPES
        }
    }

    fn saved_flags(&self) -> u64 {
        let any = |holds: fn(&Field) -> bool| self.fields.iter().any(holds);
        let has_terms = |it: &&Field| matches!(it.kind, Kind::Text(_) | Kind::Tag { .. });
        let lacks_empty = |it: &Field| !it.flags.contains(FieldFlags::INDEXEMPTY);
        let derived = [
            (has::STOP_WORDS, self.stop_words.custom().is_some()),
            (has::SYNONYMS, self.synonyms.iter().len() > 0),
            (has::IDLE_LIMIT, self.idle_limit.is_some()),
            (
                has::PHONETICS,
                any(|it| it.flags.contains(FieldFlags::PHONETIC)),
            ),
            (has::ALIASED_FIELD, any(|it| *it.name != *it.path.text())),
            (has::VECTORS, any(|it| matches!(it.kind, Kind::Vector(_)))),
            (
                has::SUFFIX_TRIE,
                any(|it| it.flags.contains(FieldFlags::WITHSUFFIXTRIE)),
            ),
            (has::SHAPES, any(|it| matches!(it.kind, Kind::Shape(_)))),
            (
                has::FIELD_WITHOUT_EMPTY,
                self.fields.iter().filter(has_terms).any(lacks_empty),
            ),
        ];
        let bits = derived.into_iter().filter(|it| it.1).map(|it| it.0);
        self.flags.bits() | bits.sum::<u64>()
    }

    pub fn save(&self, out: &mut dyn Encoder, version: u16) {
        write_name(out, &self.name);
        out.unsigned(self.saved_flags());
        out.unsigned(self.fields.len() as u64);
        let mut sort_places = 0..;
        for field in &self.fields {
            let sort_place = field.is_sortable().then(|| sort_places.next()).flatten();
            field.save(out, sort_place.unwrap_or(NOWHERE), version);
        }

        write_name(out, self.key_type.name().as_bytes());
        out.unsigned(self.prefixes.len() as u64);
        for prefix in &self.prefixes {
            write_name(out, prefix);
        }
        write_optional(out, self.filter.as_ref().map(|it| &*it.text));
        for path in [&self.language_field, &self.score_field, &self.payload_field] {
            write_optional(out, path.as_ref().map(Path::text));
        }
        out.double(self.score);
        out.unsigned(self.language.number());
        if version >= INDEX_ALL {
            out.unsigned(0);
        }

        if let Some(words) = self.stop_words.custom() {
            out.unsigned(words.len() as u64);
            for word in words {
                out.bytes(word);
            }
        }
        if let len @ 1.. = self.synonyms.iter().len() {
            out.unsigned(len as u64);
        }
        for (word, groups) in self.synonyms.iter() {
            write_name(out, word);
            out.unsigned(groups.len() as u64);
            for group in groups {
                write_name(out, group);
            }
        }
        out.unsigned(self.idle_limit.unwrap_or(0) as u64);
    }

    pub fn load(input: &mut dyn Decoder, version: u16) -> Result<Self, BadEncoding> {
        if version < OLDEST_VERSION {
            return Err(BadEncoding("it is from before RediSearch 2.0"));
        }
        let mut schema = Self::new(&read_name(input)?);
        let flags = input.unsigned()?;
        schema.flags = Flags::from_bits_truncate(flags);
        let count = input.unsigned()?.min(MAX_FIELDS as u64 + 1);
        let fields = (0..count).map(|_| Field::load(input, version));
        let mut fields: Vec<_> = fields.collect::<Result<_, _>>()?;

        let key_type = KeyType::named(&read_name(input)?);
        let key_type = key_type.ok_or(BadEncoding("an index is on an unknown type"))?;
        schema.key_type = key_type;
        for field in &mut fields {
            field.path = Path::new(field.path.text(), key_type);
        }
        (schema.add_fields(fields))
            .map_err(|_| BadEncoding("an index has too many fields, or one twice"))?;
        if let count @ 1.. = input.unsigned()? {
            schema.prefixes = (0..count)
                .map(|_| read_name(input))
                .collect::<Result<_, _>>()?;
        }
        let filter = read_optional(input)?.map(|text| Filter::parse(&text, key_type));
        schema.filter = filter
            .transpose()
            .map_err(|_| BadEncoding("an index's filter is invalid"))?;
        for path in [
            &mut schema.language_field,
            &mut schema.score_field,
            &mut schema.payload_field,
        ] {
            *path = read_optional(input)?.map(|text| Path::new(&text, key_type));
        }
        schema.score = input.double()?;
        let language = Language::numbered(input.unsigned()?);
        schema.language = language.ok_or(BadEncoding("an index has an unknown language"))?;
        if version >= INDEX_ALL {
            input.unsigned()?;
        }

        if flags & has::STOP_WORDS != 0 {
            let words = (0..input.unsigned()?).map(|_| input.bytes());
            let words: Vec<_> = words.collect::<Result<_, _>>()?;
            schema.stop_words = StopWords::new(words.iter().map(Vec::as_slice));
        }
        if flags & has::SYNONYMS != 0 {
            for _ in 0..input.unsigned()? {
                let word = read_name(input)?;
                for _ in 0..input.unsigned()? {
                    schema.synonyms.add(&read_name(input)?, &word);
                }
            }
        }
        let idle_limit = (input.unsigned()? as i64).max(0);
        schema.idle_limit = (flags & has::IDLE_LIMIT != 0).then_some(idle_limit);
        Ok(schema)
    }
}

impl Field {
    fn save(&self, out: &mut dyn Encoder, sort_place: u64, version: u16) {
        write_name(out, &self.name);
        write_optional(
            out,
            Some(self.path.text()).filter(|path| **path != *self.name),
        );
        out.unsigned(match self.kind {
            Kind::Text(_) => kind::TEXT,
            Kind::Tag { .. } => kind::TAG,
            Kind::Numeric => kind::NUMERIC,
            Kind::Geo => kind::GEO,
            Kind::Shape(_) => kind::SHAPE,
            Kind::Vector(_) => kind::VECTOR,
        });
        out.unsigned(self.flags.bits());
        out.unsigned(sort_place);
        match &self.kind {
            Kind::Text(options) => {
                out.unsigned(
                    self.searchable_text()
                        .map_or(u16::MAX, |it| it.number.into())
                        .into(),
                );
                out.double(options.weight);
            }
            Kind::Tag {
                separator,
                is_case_sensitive,
            } => {
                let case = if *is_case_sensitive {
                    CASE_SENSITIVE_TAGS
                } else {
                    0
                };
                out.unsigned(case | TRIMMED_TAGS | ACCENT_FREE_TAGS);
                out.bytes(&[separator.unwrap_or(0)]);
            }
            Kind::Numeric | Kind::Geo => {}
            Kind::Shape(coordinates) => {
                out.unsigned((*coordinates == Coordinates::Spherical).into())
            }
            Kind::Vector(spec) => spec.save(out, version),
        }
    }

    /// The path is taken for a hash's field, since the type of the keys comes later.
    fn load(input: &mut dyn Decoder, version: u16) -> Result<Self, BadEncoding> {
        let name = read_name(input)?;
        let path = if version >= PATHS {
            read_optional(input)?
        } else {
            None
        };
        let kind = input.unsigned()?;
        let flags = FieldFlags::from_bits_truncate(input.unsigned()?);
        let _sort_place = input.unsigned()?;
        let kind = match kind {
            kind::TEXT => {
                let _number = input.unsigned()?;
                Kind::text(input.double()?, flags)
            }
            kind::TAG => Kind::Tag {
                is_case_sensitive: input.unsigned()? & CASE_SENSITIVE_TAGS != 0,
                separator: input.bytes()?.first().copied().filter(|&it| it != 0),
            },
            kind::NUMERIC => Kind::Numeric,
            kind::GEO => Kind::Geo,
            kind::SHAPE if version >= SHAPES && input.unsigned()? == 1 => {
                Kind::Shape(Coordinates::Spherical)
            }
            kind::SHAPE => Kind::Shape(Coordinates::Flat),
            kind::VECTOR => Kind::Vector(VectorSpec::load(input, version)?),
            _ => return Err(BadEncoding("an index has a field of an unknown type")),
        };
        Ok(Self {
            path: Path::new(path.as_ref().unwrap_or(&name), KeyType::Hash),
            name,
            kind,
            flags,
        })
    }
}
