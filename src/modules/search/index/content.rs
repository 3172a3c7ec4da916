//! Reading a field's values from a key, and checking that they fit its type.

use std::borrow::Cow;

use smallvec::{SmallVec, smallvec};

use crate::collections::geohash::Point;
use crate::collections::packed::Element;
use crate::modules::json;
use crate::modules::search::analysis::lower_case;
use crate::modules::search::arguments::lossy;
use crate::modules::search::schema::{Field, FieldFlags, Kind};
use crate::modules::search::shapes::{BadShape, Shape};
use crate::modules::search::source::{Source, text_of};
use crate::modules::search::vector::{BadVector, VectorSpec};
use crate::text::parse_f64;

type Strings<'a> = SmallVec<[Cow<'a, [u8]>; 1]>;

/// What a key has in one field. Only the parts that go with the field's type are filled.
#[derive(Default)]
pub struct Content<'a> {
    pub is_present: bool,
    /// Whether it is a JSON array, or several matches of a path.
    pub is_list: bool,
    /// Texts, tags before they are split, positions as they were written, or vectors.
    pub strings: Strings<'a>,
    /// Numbers, or the geohashes of positions.
    pub numbers: SmallVec<[f64; 1]>,
    pub shapes: Vec<Shape>,
}

/// Why a key is left out of an index.
#[derive(Debug, thiserror::Error)]
pub enum Misfit {
    #[error("Invalid numeric value: '{0}'")]
    Number(String),
    #[error("Invalid geo string")]
    GeoText,
    #[error("Geo string cannot be longer than {MAX_GEO_BYTES} bytes")]
    LongGeoText,
    #[error("Invalid geo coordinates: {0:.6}, {1:.6}")]
    OffTheMap(f64, f64),
    #[error("Error indexing geoshape: {0}")]
    Shape(#[from] BadShape),
    #[error(transparent)]
    Vector(#[from] BadVector),
    #[error("Invalid JSON type: {0}")]
    JsonType(&'static str),
    #[error("{0}")]
    Other(&'static str),
}

const MAX_GEO_BYTES: usize = 128;

impl<'a> Content<'a> {
    pub fn read(source: Source<'a>, field: &'a Field) -> Result<Self, Misfit> {
        let mut content = match source {
            Source::Hash(hash, now) => match hash.get_live(field.path.text(), now) {
                Some(found) => Self::of_hash(found.value, &field.kind)?,
                None => return Ok(Self::default()),
            },
            Source::Json(root) => Self::of_json(&field.path.select(root), field)?,
        };
        for text in &content.strings {
            match &field.kind {
                Kind::Geo => content.numbers.push(parse_position(text)?.score()),
                Kind::Shape(coordinates) => content.shapes.push(Shape::parse(text, *coordinates)?),
                Kind::Vector(spec) => spec.check(text)?,
                _ => {}
            }
        }
        Ok(content)
    }

    fn of_hash(value: Element<'a>, kind: &Kind) -> Result<Self, Misfit> {
        let mut content = Self {
            is_present: true,
            ..Self::default()
        };
        match (kind, value) {
            (Kind::Numeric, Element::Int(integer)) => content.numbers.push(integer as f64),
            (Kind::Numeric, Element::Bytes(text)) => {
                let number = parse_f64(text).ok_or_else(|| Misfit::Number(lossy(text).into()));
                content.numbers.push(number?);
            }
            _ => content.strings.push(text_of(value)),
        }
        Ok(content)
    }

    fn of_json(matches: &[json::Value<'a>], field: &Field) -> Result<Self, Misfit> {
        let kind = &field.kind;
        let mut content = Self {
            is_present: !matches.is_empty(),
            is_list: matches.len() > 1 || matches.iter().any(|it| it.kind() == json::Kind::Array),
            ..Self::default()
        };
        match (matches, kind) {
            ([], _) => {}
            ([only], _) if only.kind() != json::Kind::Array => content.add_alone(*only, kind)?,
            (_, Kind::Vector(spec)) => content.strings = vectors(matches, spec, field)?,
            (_, Kind::Shape(_)) => {
                return Err(Misfit::JsonType(
                    "Array type cannot represent GEOMETRY field",
                ));
            }
            ([array], _) => content.add_several(array.elements_from(0), kind)?,
            _ => content.add_several(matches.iter().copied(), kind)?,
        }
        Ok(content)
    }

    /// Takes a JSON value that is no array, and is the field's only one.
    fn add_alone(&mut self, value: json::Value<'a>, kind: &Kind) -> Result<(), Misfit> {
        let problem = match (value.kind(), kind) {
            (json::Kind::Null, _) => return Ok(()),
            (json::Kind::String, Kind::Numeric | Kind::Vector(_)) => {
                "String type can represent only TEXT, TAG, GEO or GEOMETRY field"
            }
            (json::Kind::String, _)
            | (json::Kind::Number, Kind::Numeric)
            | (json::Kind::Boolean, Kind::Tag { .. }) => {
                return self.add_several([value].into_iter(), kind);
            }
            (json::Kind::Number, _) => "Numeric type can represent only NUMERIC field",
            (json::Kind::Boolean, _) => "Boolean type can be represent only TAG field",
            _ => "Object type can represent only GEOMETRY fields",
        };
        Err(Misfit::JsonType(problem))
    }

    fn add_several(
        &mut self,
        values: impl Iterator<Item = json::Value<'a>>,
        kind: &Kind,
    ) -> Result<(), Misfit> {
        for value in values.filter(|it| it.kind() != json::Kind::Null) {
            match (kind, value.kind()) {
                (Kind::Numeric, _) => {
                    let misfit = Misfit::Other("NUMERIC fields can only contain numeric or nulls");
                    self.numbers.push(value.number().ok_or(misfit)?.as_f64());
                }
                (Kind::Tag { .. }, json::Kind::Boolean) => self.strings.push(value.text()),
                _ => {
                    let misfit = Misfit::Other("TEXT/TAG fields can only contain strings or nulls");
                    self.strings.push(value.string().ok_or(misfit)?);
                }
            }
        }
        Ok(())
    }

    /// The tags of a TAG field.
    pub fn tags(&self, field: &Field) -> SmallVec<[Cow<'_, [u8]>; 4]> {
        let Kind::Tag {
            separator,
            is_case_sensitive,
        } = field.kind
        else {
            return SmallVec::new();
        };
        let keeps_empty = field.flags.contains(FieldFlags::INDEXEMPTY);
        let tags = self
            .strings
            .iter()
            .flat_map(|text| text.split(|&it| Some(it) == separator));
        let tags = tags.map(|tag| {
            if separator.is_some() {
                tag.trim_ascii()
            } else {
                tag
            }
        });
        let tags = tags.filter(|tag| keeps_empty || !tag.is_empty());
        tags.map(|tag| {
            if is_case_sensitive {
                tag.into()
            } else {
                lower_case(tag)
            }
        })
        .collect()
    }
}

/// Reads what a JSON path has matched as one vector, or as several if the path may match several.
fn vectors<'a>(
    matches: &[json::Value],
    spec: &VectorSpec,
    field: &Field,
) -> Result<Strings<'a>, Misfit> {
    let vector = |values: &[json::Value]| -> Result<Cow<'a, [u8]>, Misfit> {
        let numbers = values
            .iter()
            .map(|it| it.number().map_or(f64::NAN, json::Number::as_f64));
        Ok(spec.blob_from_numbers(numbers)?.into())
    };
    let of_array = |array: &json::Value| match array.kind() {
        json::Kind::Array => vector(&Vec::from_iter(array.elements_from(0))),
        _ => Err(Misfit::JsonType(
            "VECTOR fields can only contain arrays or nulls",
        )),
    };
    let (is_several, first) = (field.path.may_match_several(), matches[0]);
    match first.kind() {
        json::Kind::Number => Ok(smallvec![vector(matches)?]),
        _ if !is_several => Ok(smallvec![of_array(&first)?]),
        _ => matches
            .iter()
            .filter(|it| it.kind() != json::Kind::Null)
            .map(of_array)
            .collect(),
    }
}

/// Reads a longitude and a latitude, with a comma or a space between them.
fn parse_position(text: &[u8]) -> Result<Point, Misfit> {
    if text.len() > MAX_GEO_BYTES {
        return Err(Misfit::LongGeoText);
    }
    let mut parts = text.splitn(2, |it| b", ".contains(it));
    let mut next = || parse_f64(parts.next()?.trim_ascii_start());
    let (longitude, latitude) = next().zip(next()).ok_or(Misfit::GeoText)?;
    let point = Point {
        longitude,
        latitude,
    };
    point
        .is_on_map()
        .then_some(point)
        .ok_or(Misfit::OffTheMap(longitude, latitude))
}
