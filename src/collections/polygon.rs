//! An area whose edges are straight in longitude and latitude, so that none crosses the date line.

use super::geohash::{Area, EARTH_RADIUS_METERS, Point, Shape};

pub struct Polygon(pub Vec<Point>);

impl Polygon {
    /// A point is inside if the way east from it crosses an odd number of edges.
    pub fn contains(&self, point: Point) -> bool {
        let edges = self.0.iter().zip(self.0.iter().cycle().skip(1));
        let crossed = edges.filter(|(from, to)| {
            let share = (point.latitude - to.latitude) / (from.latitude - to.latitude);
            (from.latitude > point.latitude) != (to.latitude > point.latitude)
                && point.longitude < to.longitude + share * (from.longitude - to.longitude)
        });
        crossed.count() % 2 == 1
    }

    /// A circle that holds it, around the mean of its corners on the sphere.
    pub fn surroundings(&self) -> Area {
        let [x, y, z] = self.0.iter().fold([0.0; 3], |[x, y, z], corner| {
            let (longitude, latitude) = (corner.longitude.to_radians(), corner.latitude.to_radians());
            [x + latitude.cos() * longitude.cos(), y + latitude.cos() * longitude.sin(), z + latitude.sin()]
        });
        let center = Point { longitude: y.atan2(x).to_degrees(), latitude: z.atan2(x.hypot(y)).to_degrees() };
        // No way is longer than one along a meridian and then a parallel.
        let detour = |corner: &Point| {
            (corner.longitude - center.longitude).abs() + (corner.latitude - center.latitude).abs()
        };
        let degrees = self.0.iter().map(detour).fold(0.0, f64::max);
        Area { center, shape: Shape::Circle { radius: degrees.to_radians() * EARTH_RADIUS_METERS } }
    }
}
