//! Vectors with the means to find the nearest of them.
//!
//! A graph over floats is searched on quantised copies, which are a fraction of the bytes to fetch,
//! and only the few that it finds are measured exactly. Where vectors lie so close together that
//! their copies cannot tell them apart, the search is made again on the vectors themselves.

use super::graph::{Filter, Walk};
use super::kernels::{product, signed, sum_bytes};
use super::scan::scan;
use super::store::Store;
use super::{
    Deadline, Element, Format, Graph, Insertion, Metric, Neighbour, Quantized, Query, Slot,
};
use crate::collections::IsSparse;

/// Shorter vectors gain little from a copy, and lose too much.
const LEAST_COPIED_DIMENSIONS: usize = 32;
/// How many of the nearest are looked at to judge whether the copies are fine enough.
const JUDGED: usize = 10;

#[derive(Clone)]
pub struct Index {
    exact: Store,
    copies: Option<Store>,
    graph: Option<Graph>,
}

impl Index {
    /// Without a graph, every search is an exact scan.
    pub fn new(format: Format, graph: Option<Graph>) -> Self {
        let has_copies = graph.is_some()
            && format.element.is_float()
            && format.dimensions >= LEAST_COPIED_DIMENSIONS;
        let element = Element::Quantized;
        Self {
            exact: Store::new(format),
            copies: has_copies.then(|| Store::new(Format { element, ..format })),
            graph,
        }
    }

    pub fn format(&self) -> Format {
        self.exact.format
    }

    pub fn graph(&self) -> Option<&Graph> {
        self.graph.as_ref()
    }

    pub fn len(&self) -> usize {
        self.exact.rows.len()
    }

    pub fn row(&self, slot: Slot) -> &[u8] {
        self.exact.rows.row(slot)
    }

    /// Adds a vector at the next slot.
    pub fn push(&mut self, row: &[u8], insertion: Insertion) {
        self.push_unlinked(row);
        let Some(graph) = &mut self.graph else {
            return;
        };
        if let Some(copies) = &self.copies {
            let candidates = graph.candidates(copies, insertion);
            if are_distinct(copies, &candidates[0]) {
                return graph.insert(copies, candidates);
            }
        }
        graph.insert(&self.exact, graph.candidates(&self.exact, insertion));
    }

    /// Adds a vector as it is loaded. [`set_graph`](Self::set_graph) must follow the last.
    pub fn push_unlinked(&mut self, row: &[u8]) {
        self.exact.push(row);
        if let Some(copies) = &mut self.copies {
            copies.push(&copies.format.encode(&self.exact.format.decode(row)));
        }
    }

    pub fn set_graph(&mut self, graph: Graph) {
        assert_eq!(graph.len(), self.len());
        self.graph = Some(graph);
    }

    /// Removes a vector, and moves the last one to its slot.
    pub fn swap_remove(&mut self, slot: Slot) {
        if let Some(graph) = &mut self.graph {
            graph.swap_remove(&self.exact, slot);
        }
        self.exact.rows.swap_remove(slot);
        if let Some(copies) = &mut self.copies {
            copies.rows.swap_remove(slot);
        }
    }

    /// Each of `slots` with its exact distance from `row`.
    pub fn measure(&self, row: &[u8], slots: &[Slot]) -> Vec<Neighbour> {
        self.exact.neighbours(row, slots)
    }

    /// The true `count` nearest of `slots` that are within `radius`, nearest first.
    pub fn scan_exactly(
        &self,
        row: &[u8],
        slots: impl Iterator<Item = Slot>,
        count: usize,
        radius: f64,
        deadline: &mut Deadline,
    ) -> Vec<Neighbour> {
        scan(&self.exact, row, slots, count, radius, deadline)
    }

    /// The nearest of `slots`, nearest first. With copies, it may rarely miss one of them.
    pub fn scan(
        &self,
        query: Query,
        slots: impl Iterator<Item = Slot> + Clone,
        deadline: &mut Deadline,
    ) -> Vec<Neighbour> {
        let (Query { row, count, .. }, shortlist) = (query, shortlist(query.count));
        let most = slots.size_hint().1.unwrap_or(self.len());
        // Copies save nothing if many of the vectors would be measured again.
        if most / 8 <= shortlist {
            return self.scan_exactly(row, slots, count, f64::INFINITY, deadline);
        }
        self.search(query, |store, row| {
            scan(
                store,
                row,
                slots.clone(),
                shortlist,
                f64::INFINITY,
                deadline,
            )
        })
    }

    /// Whether [`scan`](Self::scan) of the `eligible` vectors is cheaper than [`walk`](Self::walk).
    /// A walk measures some `2m` vectors for each that it keeps, and more as fewer are eligible.
    pub fn prefers_scan(&self, query: Query, eligible: usize) -> bool {
        self.graph.as_ref().is_none_or(|graph| {
            let unfiltered = query.breadth.max(query.count) as f64 * graph.capacity(0) as f64;
            (eligible as f64).powi(2) <= unfiltered * self.len() as f64
        })
    }

    /// The nearest that a search of the graph finds, nearest first. Without a graph, it finds none.
    pub fn walk(
        &self,
        query: Query,
        filter: Option<Filter>,
        deadline: &mut Deadline,
    ) -> Vec<Neighbour> {
        let Some(graph) = self.graph.as_ref().filter(|it| it.len() > 0) else {
            return Vec::new();
        };
        let spare = if self.copies.is_some() { JUDGED / 2 } else { 0 };
        let breadth = query.breadth.max(query.count.saturating_add(spare));
        self.search(query, |store, row| {
            let walk = Walk {
                graph,
                store,
                query: row,
            };
            walk.nearest(breadth, filter, deadline)
        })
    }

    /// Has `find` search the copies or else the vectors, and ranks the best that it finds exactly.
    fn search(
        &self,
        query: Query,
        mut find: impl FnMut(&Store, &[u8]) -> Vec<Neighbour>,
    ) -> Vec<Neighbour> {
        let among_copies = self.copies.as_ref().and_then(|copies| {
            let row = copies.format.encode(&self.format().decode(query.row));
            Some(find(copies, &row)).filter(|found| are_distinct(copies, found))
        });
        let found = among_copies.unwrap_or_else(|| find(&self.exact, query.row));
        let best = found.iter().take(shortlist(query.count));
        let slots: Vec<_> = best.map(|it| it.slot).collect();
        let mut ranked = self.measure(query.row, &slots);
        ranked.sort_unstable_by(Neighbour::order);
        ranked.truncate(query.count);
        ranked
    }

    pub fn heap_bytes(&self) -> usize {
        self.exact.rows.heap_bytes()
            + self.copies.as_ref().map_or(0, |it| it.rows.heap_bytes())
            + self.graph.as_ref().map_or(0, Graph::heap_bytes)
    }

    pub fn relocate(&mut self, is_sparse: IsSparse) {
        self.exact.rows.relocate(is_sparse);
        if let Some(copies) = &mut self.copies {
            copies.rows.relocate(is_sparse);
        }
        if let Some(graph) = &mut self.graph {
            graph.relocate(is_sparse);
        }
    }
}

/// How many are ranked exactly, so that the true `count` nearest are among them.
fn shortlist(count: usize) -> usize {
    count.saturating_add(count / 2).saturating_add(JUDGED)
}

/// Whether the nearest few of `found` lie far apart, next to the error of quantising them.
fn are_distinct(copies: &Store, found: &[Neighbour]) -> bool {
    let [first, .., last] = &found[..found.len().min(JUDGED)] else {
        return true;
    };
    let [a, b] = [first, last].map(|it| Quantized::of(copies.rows.row(it.slot)));
    let dot = sum_bytes(a.codes, b.codes, signed, product);
    // Rounding moves a vector by `step * sqrt(dimensions / 12)`. The gap must be four times that, and
    // 32 steps besides, which keeps the error of a squared distance to a few percent.
    let least_squared_steps = 1024.0 + a.codes.len() as f32 * 16.0 / 12.0;
    a.distance(b, Metric::L2, dot) > least_squared_steps * a.step.max(b.step).powi(2)
}
