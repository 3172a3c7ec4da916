use rand::prelude::*;

use super::Coordinates::{Flat, Spherical};
use super::Relation::{Contains, Disjoint, Intersects, Within};
use super::*;

fn shape(text: &str, coordinates: Coordinates) -> Shape {
    Shape::parse(text.as_bytes(), coordinates).unwrap()
}

fn holds(coordinates: Coordinates, stored: &str, relation: Relation, query: &str) -> bool {
    let mut index = ShapeIndex::new(coordinates);
    index.set(7, vec![shape(stored, coordinates)]);
    index.matching(relation, &shape(query, index.coordinates()), &mut || false) == [7]
}

#[test]
fn each_flaw_is_named() {
    for (text, words) in [
        ("LINESTRING(0 0,1 1)", "unknown geometry type"),
        ("POLY((0 0))", "Should start with 'POLYGON'"),
        ("POLYGON", "Expected '(' in 'POLYGON'"),
        ("POINT(1 2 3)", "Expected ')' at '3'"),
        ("POINT(1 2) x", "Too many tokens at 'x'"),
        ("POINT(1 x)", "bad lexical cast"),
        ("POINT(1 inf)", "invalid coordinate"),
        ("POLYGON((0 0,0 9,0 0))", "too few points"),
        ("POLYGON((0 0,0 9,0 5,5 0))", "spikes"),
        ("POLYGON((0 0,9 9,0 9,9 0))", "self-intersections"),
        ("POLYGON((0 0,0 9,9 0),(7 7,7 8,8 7))", "outside the outer"),
        (
            "POLYGON((0 0,0 99,99 0),(1 1,1 9,9 1),(2 2,2 3,3 2))",
            "nested",
        ),
    ] {
        let error = Shape::parse(text.as_bytes(), Flat).unwrap_err().to_string();
        assert!(error.contains(words), "{text}: {error}");
    }
}

#[test]
fn a_boundary_intersects_and_a_hole_is_outside() {
    let frame = "POLYGON((0 0,0 9,9 9,9 0),(3 3,6 3,6 6,3 6))";
    assert!(holds(Flat, "POINT(0 5)", Intersects, frame));
    assert!(!holds(Flat, "POINT(0 5)", Within, frame));
    assert!(holds(Flat, frame, Contains, "POINT(1 1)"));
    assert!(holds(Flat, frame, Disjoint, "POLYGON((4 4,4 5,5 4))"));
    assert!(holds(Flat, frame, Within, frame));
}

#[test]
fn spherical_edges_follow_great_circles() {
    // The northern edge reaches 10.037 degrees at its middle.
    let square = "POLYGON((0 0,0 10,10 10,10 0,0 0))";
    assert!(holds(Spherical, "POINT(5 10.03)", Within, square));
    assert!(holds(Spherical, "POINT(5 10.04)", Disjoint, square));
    assert!(holds(Spherical, "POLYGON((0 0,0 5,5 0))", Within, square));
}

#[test]
fn a_polygon_may_cross_the_180th_meridian_or_enclose_a_pole() {
    let across = "POLYGON((170 0,170 10,-170 10,-170 0))";
    assert!(holds(Spherical, "POINT(-179 5)", Within, across));
    assert!(holds(Spherical, "POINT(0 5)", Disjoint, across));
    assert!(holds(
        Spherical,
        "POLYGON((-175 2,175 2,175 4))",
        Within,
        across
    ));
    let cap = "POLYGON((10 80,100 80,-170 80,-80 80))";
    assert!(holds(Spherical, cap, Contains, "POINT(10 88)"));
    assert!(holds(
        Spherical,
        cap,
        Contains,
        "POLYGON((0 85,20 85,10 87))"
    ));
    assert!(holds(Spherical, cap, Disjoint, "POINT(10 70)"));
}

#[test]
fn queries_agree_with_a_scan_of_rectangles() {
    let mut rng = StdRng::seed_from_u64(1);
    let rectangle = |rng: &mut StdRng| {
        let [x, y] = [(); 2].map(|()| rng.random_range(0..20));
        let [right, top] = [x, y].map(|start| start + rng.random_range(1..12));
        let text = format!("POLYGON(({x} {y},{x} {top},{right} {top},{right} {y}))");
        ([(x, right), (y, top)], shape(&text, Flat))
    };
    let mut index = ShapeIndex::new(Flat);
    let mut model = std::collections::BTreeMap::new();
    for _ in 0..200 {
        let doc = rng.random_range(0..30);
        let (spans, shape) = rectangle(&mut rng);
        if rng.random_bool(0.3) {
            index.remove(doc);
            model.remove(&doc);
        } else {
            index.set(doc, vec![shape]);
            model.insert(doc, spans);
        }
        let (query_spans, query) = rectangle(&mut rng);
        let relation = *[Within, Contains, Intersects, Disjoint]
            .choose(&mut rng)
            .unwrap();
        let is_match = |spans: &[(i32, i32); 2]| {
            let mut axes = spans.iter().zip(query_spans);
            match relation {
                Within => axes.all(|(a, b)| a.0 >= b.0 && a.1 <= b.1),
                Contains => axes.all(|(a, b)| a.0 <= b.0 && a.1 >= b.1),
                Intersects => axes.all(|(a, b)| a.0 <= b.1 && a.1 >= b.0),
                Disjoint => axes.any(|(a, b)| a.0 > b.1 || a.1 < b.0),
            }
        };
        let expected: Vec<_> = model
            .iter()
            .filter(|it| is_match(it.1))
            .map(|it| *it.0)
            .collect();
        assert_eq!(index.matching(relation, &query, &mut || false), expected);
        assert!(index.matching(relation, &query, &mut || true).is_empty());
        assert_eq!(index.len(), model.len());
    }
}
