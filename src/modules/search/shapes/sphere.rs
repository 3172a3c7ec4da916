//! Draws shapes from the sphere on the map of longitude and latitude.

use geo::{BooleanOps, BoundingRect, Coord, MultiPolygon, Polygon, Rect, Translate};

use super::validity::Flaw;
use super::{BadShape, MAX_POINTS};

/// An edge gets a point at each meridian that is a multiple of a tenth of a degree. Unless it is
/// steep, that keeps it within about a meter of its great circle. Edges that overlap get the same
/// points.
const MERIDIANS_IN_A_DEGREE: f64 = 10.0;

/// Brings a longitude into the range -180 to 180.
pub fn place(point: Coord) -> Result<Coord, Flaw> {
    if point.y.abs() > 90.0 || point.x.abs() > 360.0 {
        return Err(Flaw::BadCoordinate);
    }
    Ok(Coord {
        x: nearest_turn(point.x, 0.0),
        ..point
    })
}

/// The same longitude, give or take whole turns, within half a turn of `near`.
fn nearest_turn(longitude: f64, near: f64) -> f64 {
    if (longitude - near).abs() <= 180.0 {
        return longitude;
    }
    longitude - 360.0 * ((longitude - near) / 360.0).round()
}

/// Bends the edges of rings, on a map that goes on past the 180th meridian so that no ring breaks.
pub fn unroll(rings: &[Vec<Coord>]) -> Result<Vec<Vec<Coord>>, BadShape> {
    let mut room = MAX_POINTS;
    let mut middle = None;
    let mut unrolled = Vec::new();
    for ring in rings {
        let points = unroll_ring(ring, middle.unwrap_or(0.0), room)?;
        room = room.saturating_sub(points.len());
        middle.get_or_insert_with(|| {
            let longitudes = || points.iter().map(|point| point.x);
            longitudes()
                .fold(f64::MAX, f64::min)
                .midpoint(longitudes().fold(f64::MIN, f64::max))
        });
        unrolled.push(points);
    }
    Ok(unrolled)
}

fn unroll_ring(ring: &[Coord], near: f64, room: usize) -> Result<Vec<Coord>, BadShape> {
    let mut points: Vec<Coord> = Vec::new();
    for &corner in ring.iter().chain(ring.first()) {
        let from = points.last().copied();
        let x = nearest_turn(place(corner)?.x, from.map_or(near, |from| from.x));
        let to = Coord { x, ..corner };
        if let Some(from) = from {
            bend(from, to, &mut points);
        }
        points.push(to);
        if points.len() > room {
            return Err(BadShape::TooManyPoints);
        }
    }
    // A ring that ends a whole turn from its start goes round a pole, and encloses the nearer one.
    if let [first, .., last] = points[..]
        && (last.x - first.x).abs() > 180.0
    {
        let y = 90_f64.copysign(points.iter().map(|point| point.y).sum());
        points.extend([Coord { y, ..last }, Coord { y, ..first }]);
    }
    Ok(points)
}

/// Adds the points that lie between two corners on their great circle.
fn bend(from: Coord, to: Coord, points: &mut Vec<Coord>) {
    // An edge to a pole, or between opposite meridians, runs along meridians. On the map a pole is
    // a line, which the edge follows from one meridian to the other.
    let pole = [from.y, to.y].into_iter().find(|y| y.abs() == 90.0);
    let is_opposite = (to.x - from.x).abs() == 180.0 && from.y + to.y != 0.0;
    if let Some(y) = pole.or(is_opposite.then_some(90_f64.copysign(from.y + to.y))) {
        points.extend([Coord { y, ..from }, Coord { y, ..to }]);
        return;
    }
    let (west, east) = if from.x < to.x {
        (from, to)
    } else {
        (to, from)
    };
    let sine = |degrees: f64| degrees.to_radians().sin();
    let slope = |point: Coord| point.y.to_radians().tan();
    let meridian = |x: f64| (x * MERIDIANS_IN_A_DEGREE) as i32;
    let longitudes = (meridian(west.x)..=meridian(east.x))
        .map(|meridian| f64::from(meridian) / MERIDIANS_IN_A_DEGREE)
        .filter(|&x| west.x < x && x < east.x);
    let start = points.len();
    points.extend(longitudes.map(|x| {
        let weighted = slope(west) * sine(east.x - x) + slope(east) * sine(x - west.x);
        let y = (weighted / sine(east.x - west.x)).atan().to_degrees() + 0.0;
        Coord { x, y }
    }));
    if from.x > to.x {
        points[start..].reverse();
    }
}

/// Cuts off whatever lies past the 180th meridian, and moves it to the other side of the map.
pub fn fold(polygon: Polygon) -> MultiPolygon {
    let is_on_map = |bounds: Rect| bounds.min().x >= -180.0 && bounds.max().x <= 180.0;
    if polygon.bounding_rect().is_none_or(is_on_map) {
        return polygon.into();
    }
    let map = Rect::new((-180.0, -90.0), (180.0, 90.0)).to_polygon();
    let copies = [-360.0, 0.0, 360.0].map(|turn| polygon.translate(turn, 0.0));
    let [west, middle, east] = &copies;
    west.union(middle).union(east).intersection(&map)
}
