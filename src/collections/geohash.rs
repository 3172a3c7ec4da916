//! Encodes positions on Earth as the scores of a sorted set, for the GEO commands.
//!
//! The map is a grid of 2^26 by 2^26 cells, and a score is a cell's column and row with their bits
//! interleaved. Each cell of a coarser grid is then one run of scores, so a search reads a few runs.
//!
//! Clients compare scores and distances to the last digit, so the order of the arithmetic matters.

use std::ops::Range;

use smallvec::SmallVec;

/// A grid at level `n` has 2^n cells each way.
const FINEST_LEVEL: u32 = 26;
const EARTH_RADIUS_METERS: f64 = 6_372_797.560_856;
const HALF_EQUATOR_METERS: f64 = 20_037_726.37;

/// One axis of the grid, which spans this many degrees on either side of zero.
#[derive(Clone, Copy)]
struct Axis(f64);

const LONGITUDES: Axis = Axis(180.0);
/// The latitudes that a square Mercator map covers, which are those that GEOADD accepts.
const LATITUDES: Axis = Axis(85.051_128_78);
const POLE_TO_POLE: Axis = Axis(90.0);

impl Axis {
    /// The index of the cell that holds `degrees`. The axis's upper limit itself falls one past the
    /// last cell.
    fn index_of(self, degrees: f64, level: u32) -> u32 {
        ((degrees + self.0) / (2.0 * self.0) * f64::from(1 << level)) as u32
    }

    fn span_of(self, index: u32, level: u32) -> Range<f64> {
        let edge = |index: f64| index / f64::from(1 << level) * (2.0 * self.0) - self.0;
        edge(index.into())..edge(f64::from(index) + 1.0)
    }

    fn middle_of(self, index: u32) -> f64 {
        let span = self.span_of(index, FINEST_LEVEL);
        ((span.start + span.end) / 2.0).clamp(-self.0, self.0)
    }
}

/// The masks for spreading 32 bits over the even bits of a word. Each step halves the width of the
/// groups.
const SPREAD_MASKS: [u64; 6] = [
    0x0000_0000_ffff_ffff,
    0x0000_ffff_0000_ffff,
    0x00ff_00ff_00ff_00ff,
    0x0f0f_0f0f_0f0f_0f0f,
    0x3333_3333_3333_3333,
    0x5555_5555_5555_5555,
];

fn interleave(column: u32, row: u32) -> u64 {
    let spread = |index: u32| {
        let mut bits = u64::from(index);
        for (step, mask) in SPREAD_MASKS.into_iter().enumerate().skip(1) {
            bits = (bits | bits << (32 >> step)) & mask;
        }
        bits
    };
    spread(column) << 1 | spread(row)
}

fn even_bits(bits: u64) -> u32 {
    let mut bits = bits & SPREAD_MASKS[5];
    for step in (0..5).rev() {
        bits = (bits | bits >> (16 >> step)) & SPREAD_MASKS[step];
    }
    bits as u32
}

fn scores_in_cell(column: u32, row: u32, level: u32) -> Range<f64> {
    let cell = interleave(column, row);
    let shift = 2 * (FINEST_LEVEL - level);
    (cell << shift) as f64..((cell + 1) << shift) as f64
}

/// The score ranges of a block of at most three by three cells.
pub type ScoreRuns = SmallVec<[Range<f64>; 9]>;

/// A position, in degrees.
#[derive(Clone, Copy, Debug, Default)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    pub fn is_on_map(self) -> bool {
        self.longitude.abs() <= LONGITUDES.0 && self.latitude.abs() <= LATITUDES.0
    }

    /// The centre of the cell that a score encodes. Every score decodes to some position on the
    /// map.
    pub fn from_score(score: f64) -> Self {
        // ZADD can store scores that no place has. They convert as they do in Redis on x86-64.
        let bits = match score {
            ..0.0 => score as i64 as u64,
            _ if score < u64::MAX as f64 => score as u64,
            _ => 0,
        };
        Self {
            longitude: LONGITUDES.middle_of(even_bits(bits >> 1)),
            latitude: LATITUDES.middle_of(even_bits(bits)),
        }
    }

    pub fn score(self) -> f64 {
        self.bits(LATITUDES) as f64
    }

    /// The standard geohash. Its last character would need more bits than a score has, and is zero.
    pub fn geohash(self) -> [u8; 11] {
        const ALPHABET: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let bits = self.bits(POLE_TO_POLE);
        std::array::from_fn(|nth| {
            let shift = (2 * FINEST_LEVEL as usize).checked_sub(5 * (nth + 1));
            ALPHABET[shift.map_or(0, |shift| (bits >> shift) as usize % 32)]
        })
    }

    fn bits(self, latitudes: Axis) -> u64 {
        interleave(
            LONGITUDES.index_of(self.longitude, FINEST_LEVEL),
            latitudes.index_of(self.latitude, FINEST_LEVEL),
        )
    }

    /// The great-circle distance in meters, by the haversine formula.
    pub fn meters_to(self, other: Self) -> f64 {
        let half_sine = |from: f64, to: f64| ((to.to_radians() - from.to_radians()) / 2.0).sin();
        let across = half_sine(self.longitude, other.longitude);
        if across == 0.0 {
            return self.meters_to_parallel(other.latitude);
        }
        let along = half_sine(self.latitude, other.latitude);
        let narrowing = self.latitude.to_radians().cos() * other.latitude.to_radians().cos();
        let haversine = along * along + narrowing * across * across;
        // Rounding can take opposite points just past 1, where there is no arcsine.
        2.0 * EARTH_RADIUS_METERS * haversine.sqrt().min(1.0).asin()
    }

    fn meters_to_parallel(self, latitude: f64) -> f64 {
        EARTH_RADIUS_METERS * (latitude.to_radians() - self.latitude.to_radians()).abs()
    }
}

/// Score ranges that together cover a rectangle of longitudes and latitudes.
pub(super) fn scores_between(south_west: Point, north_east: Point) -> ScoreRuns {
    let lanes_at = |level| {
        let lanes = |axis: Axis, from, to| axis.index_of(from, level)..axis.index_of(to, level) + 1;
        [
            lanes(LONGITUDES, south_west.longitude, north_east.longitude),
            lanes(LATITUDES, south_west.latitude, north_east.latitude),
        ]
    };
    let level = (1..=FINEST_LEVEL)
        .rfind(|&level| lanes_at(level).iter().all(|lanes| lanes.len() <= 3))
        .unwrap_or(1);
    let [columns, rows] = lanes_at(level);
    columns
        .flat_map(|column| {
            rows.clone()
                .map(move |row| scores_in_cell(column, row, level))
        })
        .collect()
}

/// The shape of a search area, with its sizes in meters.
#[derive(Clone, Copy, Debug)]
pub enum Shape {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
}

#[derive(Clone, Copy, Debug)]
pub struct Area {
    pub center: Point,
    pub shape: Shape,
}

impl Area {
    /// How many meters `point` is from the center, if it is inside.
    pub fn distance_within(&self, point: Point) -> Option<f64> {
        match self.shape {
            Shape::Circle { radius } => {
                Some(self.center.meters_to(point)).filter(|&meters| meters <= radius)
            }
            Shape::Box { width, height } => {
                let abreast = Point {
                    latitude: point.latitude,
                    ..self.center
                };
                let is_inside = self.center.meters_to_parallel(point.latitude) <= height / 2.0
                    && point.meters_to(abreast) <= width / 2.0;
                is_inside.then(|| self.center.meters_to(point))
            }
        }
    }

    /// Score ranges that together cover the area: the centre's cell, and those of its eight
    /// neighbours that the area reaches. The size and order of the cells decide what an unsorted
    /// search lists first, so they match Redis's.
    pub fn covering_scores(&self) -> ScoreRuns {
        const EAST_AND_NORTH: [(i32, i32); 9] = [
            (0, 0),
            (0, 1),
            (0, -1),
            (1, 0),
            (-1, 0),
            (1, 1),
            (-1, 1),
            (1, -1),
            (-1, -1),
        ];
        let lanes_at = |level| self.reach().map(|reach| Lane::new(reach, level));
        let mut level = self.rough_level();
        if level > 1 && !lanes_at(level).iter().all(Lane::suffices) {
            level -= 1;
        }
        let [columns, rows] = lanes_at(level);
        let mut runs = SmallVec::new();
        for (east, north) in EAST_AND_NORTH {
            let (Some(column), Some(row)) = (columns.needed(east), rows.needed(north)) else {
                continue;
            };
            let run = scores_in_cell(column, row, level);
            // The coarsest grid has two cells each way, so the neighbours on both sides are the
            // same cell.
            if !runs.contains(&run) {
                runs.push(run);
            }
        }
        runs
    }

    /// A first guess at the grid level: one whose cells are at least as wide as the distance from
    /// the centre to the area's farthest point.
    fn rough_level(&self) -> u32 {
        let farthest = match self.shape {
            Shape::Circle { radius } => radius,
            Shape::Box { width, height } => (width / 2.0).hypot(height / 2.0),
        };
        if farthest == 0.0 {
            return FINEST_LEVEL;
        }
        let doublings = (0..32)
            .take_while(|&times| farthest * 2_f64.powi(times) < HALF_EQUATOR_METERS)
            .count();
        // Cells narrow towards the poles.
        let polar = [66.0, 80.0]
            .iter()
            .filter(|&&latitude| self.center.latitude.abs() > latitude)
            .count();
        (doublings.saturating_sub(1 + polar) as u32).clamp(1, FINEST_LEVEL)
    }

    /// How far the area extends in longitude and in latitude.
    fn reach(&self) -> [Reach; 2] {
        let (sideways, upwards) = match self.shape {
            Shape::Circle { radius } => (radius, radius),
            Shape::Box { width, height } => (width / 2.0, height / 2.0),
        };
        let Point {
            longitude,
            latitude,
        } = self.center;
        let up = (upwards / EARTH_RADIUS_METERS).to_degrees();
        // A meter spans the most longitude along the edge that is nearer to a pole.
        let across = (sideways / EARTH_RADIUS_METERS / (latitude.abs() + up).to_radians().cos())
            .to_degrees();
        [
            Reach {
                axis: LONGITUDES,
                center: longitude,
                degrees: across,
            },
            Reach {
                axis: LATITUDES,
                center: latitude,
                degrees: up,
            },
        ]
    }
}

/// An area along one axis: `degrees` to either side of `center`.
struct Reach {
    axis: Axis,
    center: f64,
    degrees: f64,
}

/// The column or row of an area's center, and the ones on either side of it.
struct Lane {
    reach: Reach,
    level: u32,
    index: u32,
}

impl Lane {
    fn new(reach: Reach, level: u32) -> Self {
        Self {
            index: reach.axis.index_of(reach.center, level),
            reach,
            level,
        }
    }

    fn beside(&self, step: i32) -> u32 {
        if step == 0 {
            self.index
        } else {
            self.index.wrapping_add_signed(step) % (1 << self.level)
        }
    }

    /// How many degrees the area extends beyond the cell that is `step` cells from the centre's, in
    /// the direction of the sign of `side`.
    fn overhang(&self, step: i32, side: i32) -> f64 {
        let Reach {
            axis,
            center,
            degrees,
        } = self.reach;
        let span = axis.span_of(self.beside(step), self.level);
        if side > 0 {
            center + degrees - span.end
        } else {
            span.start - (center - degrees)
        }
    }

    /// Whether the three cells cover the area along this axis.
    fn suffices(&self) -> bool {
        ![-1, 1]
            .into_iter()
            .any(|side| self.overhang(side, side) > 0.0)
    }

    /// The index of the cell that is `step` cells from the centre's, or `None` if the area does not
    /// reach it.
    fn needed(&self, step: i32) -> Option<u32> {
        let stops_short = step != 0 && self.level > 1 && self.overhang(0, step) < 0.0;
        (!stops_short).then(|| self.beside(step))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn point() -> impl Strategy<Value = Point> {
        (-180.0..180.0, -70.0..70.0).prop_map(|(longitude, latitude)| Point {
            longitude,
            latitude,
        })
    }

    proptest! {
        #[test]
        fn a_score_is_within_a_meter_of_its_point(point in point()) {
            let stored = Point::from_score(point.score());
            prop_assert!(point.meters_to(stored) < 1.0);
            prop_assert_eq!(stored.score(), point.score());
        }

        #[test]
        fn one_run_holds_a_point_at_the_edge_of_a_circle(
            center in point(),
            (east, north, scale) in (-5.0..5.0, -5.0..5.0, 0..16),
        ) {
            let [east, north] = [east, north].map(|degrees: f64| degrees / f64::from(1 << scale));
            let longitude = (center.longitude + east + 540.0) % 360.0 - 180.0;
            let point = Point { longitude, latitude: center.latitude + north };
            let area = Area { center, shape: Shape::Circle { radius: center.meters_to(point) } };
            prop_assert_eq!(area.covering_scores().iter().filter(|run| run.contains(&point.score())).count(), 1);
        }
    }
}
