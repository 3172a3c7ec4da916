//! The shapes of one field, in an R-tree of their bounding boxes.

use std::cell::OnceCell;
use std::collections::HashMap;

use foldhash::fast::RandomState;
use geo::coordinate_position::CoordPos;
use geo::{CoordinatePosition, MultiPolygon, PreparedGeometry, Relate};
use rstar::primitives::{GeomWithData, Rectangle};
use rstar::{AABB, Envelope, RTree, RTreeObject};

use super::{Coordinates, Shape};
use crate::modules::search::DocId;

/// How a document's shape lies to a query's. A shape that only touches another's boundary
/// intersects it, and is not within it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relation {
    // FT.EXPLAIN shows these numbers.
    Contains = 1,
    Within,
    Disjoint,
    Intersects,
}

/// A bounding box, with its document and the shape's place among that document's.
type Leaf = GeomWithData<Rectangle<[f64; 2]>, (DocId, u32)>;

pub struct ShapeIndex {
    coordinates: Coordinates,
    shapes: HashMap<DocId, Box<[Shape]>, RandomState>,
    tree: RTree<Leaf>,
    shape_bytes: usize,
}

impl ShapeIndex {
    pub fn new(coordinates: Coordinates) -> Self {
        Self {
            coordinates,
            shapes: HashMap::default(),
            tree: RTree::new(),
            shape_bytes: 0,
        }
    }

    /// What this field's shapes, and those of its queries, are to be parsed as.
    pub fn coordinates(&self) -> Coordinates {
        self.coordinates
    }

    /// The number of documents that have a shape.
    pub fn len(&self) -> usize {
        self.shapes.len()
    }

    /// Takes the tree's nodes to be half full.
    pub fn heap_bytes(&self) -> usize {
        let slots = self.shapes.capacity() * size_of::<(DocId, Box<[Shape]>)>();
        slots + self.shape_bytes + 2 * self.tree.size() * size_of::<Leaf>()
    }

    /// Replaces a document's shapes.
    pub fn set(&mut self, doc: DocId, shapes: Vec<Shape>) {
        self.remove(doc);
        if shapes.is_empty() {
            return;
        }
        for leaf in leaves(doc, &shapes) {
            self.tree.insert(leaf);
        }
        self.shape_bytes += bytes_of(&shapes);
        self.shapes.insert(doc, shapes.into());
    }

    pub fn remove(&mut self, doc: DocId) {
        let Some(shapes) = self.shapes.remove(&doc) else {
            return;
        };
        for leaf in leaves(doc, &shapes) {
            self.tree.remove(&leaf);
        }
        self.shape_bytes -= bytes_of(&shapes);
    }

    /// The documents with a shape that lies to `query` as `relation` says, in rising order. Once
    /// `is_late` says so, this stops and gives those that it has found.
    pub fn matching(
        &self,
        relation: Relation,
        query: &Shape,
        is_late: &mut dyn FnMut() -> bool,
    ) -> Vec<DocId> {
        let Some(bounds) = envelope(query) else {
            return Vec::new();
        };
        let candidates: Box<dyn Iterator<Item = &Leaf>> = match relation {
            Relation::Within => Box::new(self.tree.locate_in_envelope(bounds)),
            Relation::Disjoint => Box::new(self.tree.iter()),
            _ => Box::new(self.tree.locate_in_envelope_intersecting(bounds)),
        };
        let query = Query {
            shape: query,
            prepared: OnceCell::new(),
        };
        let is_match = |leaf: &&Leaf| {
            let (doc, place) = leaf.data;
            match relation {
                Relation::Contains if !leaf.envelope().contains_envelope(&bounds) => false,
                Relation::Disjoint if !leaf.envelope().intersects(&bounds) => true,
                _ => query.holds(relation, &self.shapes[&doc][place as usize]),
            }
        };
        let matches = candidates.take_while(|_| !is_late()).filter(is_match);
        let mut docs: Vec<_> = matches.map(|leaf| leaf.data.0).collect();
        docs.sort_unstable();
        docs.dedup();
        docs
    }
}

fn envelope(shape: &Shape) -> Option<AABB<[f64; 2]>> {
    let bounds = shape.bounds()?;
    Some(AABB::from_corners(bounds.min().into(), bounds.max().into()))
}

fn leaves(doc: DocId, shapes: &[Shape]) -> impl Iterator<Item = Leaf> {
    let leaf = move |(shape, place)| Some(Leaf::new(envelope(shape)?.into(), (doc, place)));
    shapes.iter().zip(0..).filter_map(leaf)
}

fn bytes_of(shapes: &[Shape]) -> usize {
    size_of_val(shapes) + shapes.iter().map(Shape::heap_bytes).sum::<usize>()
}

struct Query<'a> {
    shape: &'a Shape,
    /// An index of a polygon's edges, made when it first meets another polygon.
    prepared: OnceCell<PreparedGeometry<'a, &'a MultiPolygon>>,
}

impl Query<'_> {
    fn holds(&self, relation: Relation, shape: &Shape) -> bool {
        let (meets, is_within, contains) = match (shape, self.shape) {
            (Shape::Point(point), Shape::Point(query)) => {
                let is_same = point == query;
                (is_same, is_same, is_same)
            }
            (Shape::Point(point), Shape::Area(query)) => {
                let position = query.coordinate_position(point);
                (
                    position != CoordPos::Outside,
                    position == CoordPos::Inside,
                    false,
                )
            }
            (Shape::Area(area), Shape::Point(query)) => {
                let position = area.coordinate_position(query);
                (
                    position != CoordPos::Outside,
                    false,
                    position == CoordPos::Inside,
                )
            }
            (Shape::Area(area), Shape::Area(query)) => {
                let matrix = area.relate(self.prepared.get_or_init(|| query.into()));
                (
                    matrix.is_intersects(),
                    matrix.is_within(),
                    matrix.is_contains(),
                )
            }
        };
        match relation {
            Relation::Within => is_within,
            Relation::Contains => contains,
            Relation::Intersects => meets,
            Relation::Disjoint => !meets,
        }
    }
}
