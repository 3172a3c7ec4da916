//! Checks that a polygon has a definite inside. `geo` has such a check, but it compares every edge
//! with every other, and does not tell apart the flaws that RediSearch names.

use std::iter;

use geo::coordinate_position::{CoordPos, coord_pos_relative_to_ring};
use geo::line_intersection::{LineIntersection, line_intersection};
use geo::{Line, LineString, Polygon};
use rstar::RTree;
use rstar::primitives::GeomWithData;

/// The most pairs of edges, or of an edge and a hole, that a check compares. A real outline needs a
/// few for each edge, and one that is made of long slanting edges needs every pair.
const MAX_COMPARISONS: usize = 4_000_000;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Flaw {
    #[error("too few points")]
    TooFewPoints,
    #[error("point(s) with invalid coordinate(s)")]
    BadCoordinate,
    #[error("spikes")]
    Spike,
    #[error("invalid self-intersections")]
    SelfIntersection,
    #[error("interior rings defined outside the outer boundary")]
    HoleOutside,
    #[error("nested interior rings")]
    NestedHoles,
    #[error("too many edges that lie close together")]
    TooIntricate,
}

/// The rings must be closed, with no point twice in a row.
pub fn check(polygon: &Polygon) -> Result<(), Flaw> {
    let rings: Vec<_> = iter::once(polygon.exterior())
        .chain(polygon.interiors())
        .collect();
    for ring in &rings {
        if ring.0.len() < 4 {
            return Err(Flaw::TooFewPoints);
        }
        let next_edges = ring.lines().skip(1).chain(ring.lines().take(1));
        let overlap = |(a, b)| {
            matches!(
                line_intersection(a, b),
                Some(LineIntersection::Collinear { .. })
            )
        };
        if ring.lines().zip(next_edges).any(overlap) {
            return Err(Flaw::Spike);
        }
    }
    check_crossings(&rings)?;
    check_holes(&rings)
}

/// A ring may not touch itself. Two rings may touch at points, but not cross or share a stretch.
fn check_crossings(rings: &[&LineString]) -> Result<(), Flaw> {
    let edges = rings.iter().enumerate().flat_map(|(ring, points)| {
        let numbered = points.lines().enumerate();
        numbered.map(move |(place, edge)| GeomWithData::<Line, _>::new(edge, (ring, place)))
    });
    let edges = RTree::bulk_load(edges.collect());
    let pairs = edges.intersection_candidates_with_other_tree(&edges);
    for (compared, (a, b)) in pairs.enumerate() {
        if compared > MAX_COMPARISONS {
            return Err(Flaw::TooIntricate);
        }
        let ((ring, place), (other_ring, other_place)) = (a.data, b.data);
        let last_place = rings[ring].0.len() - 2;
        let are_adjacent = || [1, last_place].contains(&(other_place - place));
        if a.data >= b.data || ring == other_ring && are_adjacent() {
            continue;
        }
        match line_intersection(*a.geom(), *b.geom()) {
            None => {}
            Some(LineIntersection::SinglePoint {
                is_proper: false, ..
            }) if ring != other_ring => {}
            Some(_) => return Err(Flaw::SelfIntersection),
        }
    }
    Ok(())
}

fn check_holes(rings: &[&LineString]) -> Result<(), Flaw> {
    let [outer, holes @ ..] = rings else {
        return Ok(());
    };
    let mut compared = 0;
    let mut is_inside = |hole: &LineString, ring: &LineString| {
        // The rings do not cross, so any point that is not on both decides.
        for &point in &hole.0 {
            compared += ring.0.len();
            match coord_pos_relative_to_ring(point, ring) {
                _ if compared > MAX_COMPARISONS => return Err(Flaw::TooIntricate),
                CoordPos::OnBoundary => {}
                position => return Ok(position == CoordPos::Inside),
            }
        }
        Ok(true)
    };
    for (place, hole) in holes.iter().enumerate() {
        if !is_inside(hole, outer)? {
            return Err(Flaw::HoleOutside);
        }
        for other in &holes[..place] {
            if is_inside(hole, other)? || is_inside(other, hole)? {
                return Err(Flaw::NestedHoles);
            }
        }
    }
    Ok(())
}
