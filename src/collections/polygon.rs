//! An area whose edges are straight in longitude and latitude, so that none crosses the date line.

use super::geohash::{Point, ScoreRuns, scores_between};

pub struct Polygon(pub Vec<Point>);

impl Polygon {
    /// Ray casting: a point is inside if the ray due east from it crosses an odd number of edges.
    pub fn contains(&self, point: Point) -> bool {
        let edges = self.0.iter().zip(self.0.iter().cycle().skip(1));
        let crossed = edges.filter(|(from, to)| {
            let share = (point.latitude - to.latitude) / (from.latitude - to.latitude);
            (from.latitude > point.latitude) != (to.latitude > point.latitude)
                && point.longitude < to.longitude + share * (from.longitude - to.longitude)
        });
        crossed.count() % 2 == 1
    }

    /// The mean of the polygon's corners, taken as vectors on the sphere.
    pub fn center(&self) -> Point {
        let [x, y, z] = self.0.iter().fold([0.0; 3], |[x, y, z], corner| {
            let longitude = corner.longitude.to_radians();
            let latitude = corner.latitude.to_radians();
            [
                x + latitude.cos() * longitude.cos(),
                y + latitude.cos() * longitude.sin(),
                z + latitude.sin(),
            ]
        });
        Point {
            longitude: y.atan2(x).to_degrees(),
            latitude: z.atan2(x.hypot(y)).to_degrees(),
        }
    }

    /// Score ranges that together cover the polygon's bounding box.
    pub fn covering_scores(&self) -> ScoreRuns {
        let extreme = |pick: fn(f64, f64) -> f64| {
            let further = |one: Point, other: Point| Point {
                longitude: pick(one.longitude, other.longitude),
                latitude: pick(one.latitude, other.latitude),
            };
            self.0.iter().copied().reduce(further).unwrap_or_default()
        };
        scores_between(extreme(f64::min), extreme(f64::max))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn point() -> impl Strategy<Value = Point> {
        let up_to =
            |limit: f64| prop_oneof![8 => -limit..limit, 1 => Just(limit), 1 => Just(-limit)];
        (up_to(180.0), up_to(85.051_128_78)).prop_map(|(longitude, latitude)| Point {
            longitude,
            latitude,
        })
    }

    #[test]
    fn a_wide_one_is_covered_though_its_center_is_on_the_date_line() {
        let at = |(longitude, latitude)| Point {
            longitude,
            latitude,
        };
        let polygon = Polygon(
            [(-100.0, 0.0), (100.0, 0.0), (100.0, 50.0), (-100.0, 50.0)]
                .map(at)
                .into(),
        );
        assert_eq!(polygon.center().longitude, 180.0);
        for place in [(-74.0, 40.7), (13.4, 38.0)].map(at) {
            assert!(
                polygon
                    .covering_scores()
                    .iter()
                    .any(|run| run.contains(&place.score()))
            );
        }
    }

    proptest! {
        #[test]
        fn one_run_holds_each_place_inside(
            corners in prop::collection::vec(point(), 3..6),
            places in prop::collection::vec(point(), 100),
            (anchor, halvings) in (point(), prop_oneof![Just(0), 0..24]),
        ) {
            let share = 0.5_f64.powi(halvings);
            let shrunk = |point: Point| Point {
                longitude: point.longitude * share + anchor.longitude * (1.0 - share),
                latitude: point.latitude * share + anchor.latitude * (1.0 - share),
            };
            let polygon = Polygon(corners.into_iter().map(shrunk).collect());
            let runs = polygon.covering_scores();
            let scores = places.into_iter().map(|place| shrunk(place).score());
            for score in scores.filter(|&score| polygon.contains(Point::from_score(score))) {
                prop_assert_eq!(runs.iter().filter(|run| run.contains(&score)).count(), 1);
            }
        }
    }
}
