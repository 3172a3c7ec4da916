//! One field of a schema.

use bitflags::bitflags;

use crate::modules::search::analysis::TextOptions;
use crate::modules::search::shapes::Coordinates;
use crate::modules::search::source::Path;
use crate::modules::search::vector::VectorSpec;

bitflags! {
    /// These have the bits that a snapshot gives them.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct FieldFlags: u64 {
        const SORTABLE = 0x1;
        /// The value is sorted as it is, and not in lower case.
        const UNF = 0x20;
        const NOSTEM = 0x2;
        const NOINDEX = 0x4;
        const PHONETIC = 0x8;
        /// Suffixes and infixes are found by a scan of the terms, with or without this.
        const WITHSUFFIXTRIE = 0x40;
        const INDEXEMPTY = 0x100;
        const INDEXMISSING = 0x200;
    }
}

pub struct Field {
    /// What queries call it.
    pub name: Box<[u8]>,
    pub path: Path,
    pub kind: Kind,
    pub flags: FieldFlags,
}

pub enum Kind {
    Text(TextOptions),
    Tag {
        separator: Option<u8>,
        is_case_sensitive: bool,
    },
    Numeric,
    Geo,
    Shape(Coordinates),
    Vector(VectorSpec),
}

impl Kind {
    /// A TEXT field, which gets its number when it joins a schema.
    pub fn text(weight: f64, flags: FieldFlags) -> Self {
        Self::Text(TextOptions {
            number: 0,
            weight,
            is_stemmed: !flags.contains(FieldFlags::NOSTEM),
            is_phonetic: flags.contains(FieldFlags::PHONETIC),
            indexes_empty: flags.contains(FieldFlags::INDEXEMPTY),
        })
    }

    pub fn name(&self) -> &'static str {
        match self {
            Self::Text(_) => "TEXT",
            Self::Tag { .. } => "TAG",
            Self::Numeric => "NUMERIC",
            Self::Geo => "GEO",
            Self::Shape(_) => "GEOSHAPE",
            Self::Vector(_) => "VECTOR",
        }
    }
}

impl Field {
    pub fn is_searchable(&self) -> bool {
        !self.flags.contains(FieldFlags::NOINDEX)
    }

    pub fn is_sortable(&self) -> bool {
        self.flags.contains(FieldFlags::SORTABLE)
    }

    pub fn is_numeric(&self) -> bool {
        matches!(self.kind, Kind::Numeric)
    }

    pub fn searchable_text(&self) -> Option<&TextOptions> {
        match &self.kind {
            Kind::Text(options) if self.is_searchable() => Some(options),
            _ => None,
        }
    }
}
