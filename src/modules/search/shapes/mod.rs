//! GEOSHAPE fields: points and polygons, and how they lie to each other.
//!
//! All the geometry is done on a plane. A spherical shape is first drawn on the map of longitude
//! and latitude, with its edges bent to follow great circles.

mod index;
mod sphere;
#[cfg(test)]
mod tests;
mod validity;
mod wkt;

use geo::{BoundingRect, Coord, CoordsIter, LineString, MultiPolygon, Polygon, Rect};

pub use self::index::{Relation, ShapeIndex};
use self::validity::Flaw;
use self::wkt::Outline;

/// The most points in a polygon, counting those that bend the edges of a spherical one.
const MAX_POINTS: usize = 100_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Coordinates {
    Flat,
    /// Degrees of longitude and latitude.
    #[default]
    Spherical,
}

#[derive(Clone, Debug)]
pub enum Shape {
    Point(Coord),
    /// One polygon, or its pieces on either side of the 180th meridian.
    Area(MultiPolygon),
}

/// Why a text is no shape. Where RediSearch has words for it, these are they.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum BadShape {
    #[error("unknown geometry type")]
    UnknownType,
    #[error("Should start with '{keyword}'' in ({text})")]
    Misspelt { keyword: &'static str, text: String },
    #[error("{problem} at '{token}' in '{text}'")]
    Unexpected {
        problem: &'static str,
        token: String,
        text: String,
    },
    #[error("{problem} in '{text}'")]
    Unfinished { problem: &'static str, text: String },
    #[error("invalid geometry: Geometry has {0}")]
    Invalid(#[from] Flaw),
    #[error("a polygon has more than {MAX_POINTS} points")]
    TooManyPoints,
}

impl Shape {
    /// Reads a POINT or a POLYGON in well-known text. A ring may run either way, and need not
    /// repeat its first point.
    pub fn parse(text: &[u8], coordinates: Coordinates) -> Result<Self, BadShape> {
        match (wkt::parse(text)?, coordinates) {
            (Outline::Point(point), Coordinates::Flat) => Ok(Self::Point(point)),
            (Outline::Point(point), Coordinates::Spherical) => {
                Ok(Self::Point(sphere::place(point)?))
            }
            (Outline::Polygon(rings), Coordinates::Flat) => Ok(Self::Area(polygon(rings)?.into())),
            (Outline::Polygon(rings), Coordinates::Spherical) => {
                let unrolled = polygon(sphere::unroll(&rings)?)?;
                Ok(Self::Area(sphere::fold(unrolled)))
            }
        }
    }

    /// `None` for a sliver that was too thin to survive being cut at the 180th meridian.
    fn bounds(&self) -> Option<Rect> {
        match self {
            Self::Point(point) => Some(point.bounding_rect()),
            Self::Area(area) => area.bounding_rect(),
        }
    }

    fn heap_bytes(&self) -> usize {
        match self {
            Self::Point(_) => 0,
            Self::Area(area) => size_of_val(&area.0[..]) + area.coords_count() * size_of::<Coord>(),
        }
    }
}

/// Makes a valid polygon of an outer ring and its holes.
fn polygon(rings: Vec<Vec<Coord>>) -> Result<Polygon, Flaw> {
    let mut rings = rings.into_iter().map(|mut points| {
        points.extend(points.first().copied());
        points.dedup();
        points.shrink_to_fit();
        LineString(points)
    });
    let outer = rings.next().ok_or(Flaw::TooFewPoints)?;
    let polygon = Polygon::new(outer, rings.collect());
    validity::check(&polygon)?;
    Ok(polygon)
}
