//! The graph's invariants and recall as vectors come and go, and the distances against plain sums.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;

fn format(element: Element, dimensions: usize, metric: Metric) -> Format {
    Format {
        element,
        dimensions,
        metric,
    }
}

/// A graph of points in a cube, with the means to make more.
struct Cloud {
    index: Index,
    rng: SmallRng,
    /// Where the cube's corner is. Far from 0, quantised copies cannot tell the points apart.
    offset: f64,
}

impl Cloud {
    fn new(format: Format, m: usize, offset: f64, len: usize) -> Self {
        let index = Index::new(format, Some(Graph::new(m)));
        let rng = SmallRng::seed_from_u64(1);
        let mut cloud = Self { index, rng, offset };
        for _ in 0..len {
            cloud.add();
        }
        cloud
    }

    fn point(&mut self) -> Vec<u8> {
        let format = self.index.format();
        let free: [f64; 6] = self.rng.random();
        let components = free.iter().cycle().map(|it| it + self.offset);
        format.encode(&components.take(format.dimensions).collect::<Vec<_>>())
    }

    fn add(&mut self) {
        let row = self.point();
        self.add_row(&row);
    }

    fn add_row(&mut self, row: &[u8]) {
        let entropy = self.rng.random();
        self.index.push(
            row,
            Insertion {
                breadth: 24,
                entropy,
            },
        );
    }

    fn remove(&mut self) {
        let slot = self.rng.random_range(0..self.index.len() as Slot);
        self.index.swap_remove(slot);
    }

    /// The share of the true ten nearest that walks find.
    fn recall(&mut self) -> f64 {
        let (mut hits, deadline) = (0, &mut Deadline::default());
        for _ in 0..50 {
            let row = &self.point();
            let all = 0..self.index.len() as Slot;
            let truth = self
                .index
                .scan_exactly(row, all, 10, f64::INFINITY, deadline);
            let query = Query {
                row,
                count: 10,
                breadth: 16,
            };
            let found = self.index.walk(query, None, deadline);
            hits += found.iter().filter(|it| truth.contains(it)).count();
        }
        hits as f64 / 500.0
    }

    /// The graph as it would be after a save and a load, which checks all of its links.
    fn restored(&self) -> Graph {
        let graph = self.index.graph().unwrap();
        let nodes = 0..graph.len() as Slot;
        let mut lists = (nodes.clone())
            .flat_map(|node| (0..=graph.level(node)).map(move |level| graph.links(node, level)));
        let restored = Graph::restore(graph.m(), nodes.map(|it| graph.level(it)), |list| {
            list.extend(lists.next().unwrap());
            Ok(())
        });
        restored.unwrap()
    }

    fn reachable(&self) -> usize {
        let (row, count) = (self.index.row(0), self.index.len());
        let query = Query {
            row,
            count,
            breadth: 0,
        };
        self.index.walk(query, None, &mut Deadline::default()).len()
    }
}

#[test]
fn replacing_every_vector_ten_times_keeps_recall_and_memory() {
    let mut cloud = Cloud::new(format(Element::Float32, 6, Metric::L2), 6, 0.0, 400);
    let (recall, bytes) = (cloud.recall(), cloud.index.heap_bytes());
    for _ in 0..4000 {
        cloud.remove();
        cloud.add();
    }
    assert!(recall > 0.97 && cloud.recall() > recall - 0.02);
    assert!(cloud.index.heap_bytes() < bytes + bytes / 10);
    assert_eq!(cloud.reachable(), 400);
}

#[test]
fn a_graph_stays_whole_as_it_empties() {
    for m in [2, 4] {
        let mut cloud = Cloud::new(format(Element::Float32, 3, Metric::L2), m, 0.0, 200);
        while cloud.index.len() > 0 {
            assert_eq!(
                cloud.restored().top_level(),
                cloud.index.graph().unwrap().top_level()
            );
            assert_eq!(cloud.reachable(), cloud.index.len());
            for _ in 0..5 {
                cloud.remove();
            }
        }
    }
}

#[test]
fn copies_of_one_vector_cut_nothing_off() {
    let mut cloud = Cloud::new(format(Element::Float32, 3, Metric::L2), 4, 0.0, 0);
    let row = cloud.point();
    for _ in 0..200 {
        cloud.add_row(&row);
        cloud.add();
    }
    assert_eq!(cloud.reachable(), 400);
}

#[test]
fn recall_does_not_depend_on_quantised_copies_being_fine_enough() {
    for offset in [0.0, 1000.0] {
        let mut cloud = Cloud::new(format(Element::Float32, 32, Metric::L2), 6, offset, 200);
        assert!(cloud.recall() > 0.97, "{offset}");
    }
}

#[test]
fn a_restored_graph_goes_on_as_the_original_does() {
    let mut original = Cloud::new(format(Element::Float32, 3, Metric::L2), 2, 0.0, 150);
    for _ in 0..50 {
        original.remove();
    }
    let mut copy = Cloud {
        index: original.index.clone(),
        rng: original.rng.clone(),
        offset: 0.0,
    };
    copy.index.set_graph(original.restored());
    for cloud in [&mut original, &mut copy] {
        for _ in 0..200 {
            cloud.remove();
            cloud.add();
        }
    }
    let [original, copy] = [&original, &copy].map(|it| it.index.graph().unwrap());
    assert!((0..100).all(|node| original.links(node, 0) == copy.links(node, 0)));
}

#[test]
fn saved_links_are_checked_and_a_surplus_is_dropped() {
    let restore = |lists: &[&[Slot]]| {
        let mut rest = lists.iter();
        Graph::restore(2, lists.iter().map(|_| 0), |list| {
            list.extend(*rest.next().unwrap());
            Ok(())
        })
    };
    let damaged: [&[&[Slot]]; 4] = [&[&[0]], &[&[1]], &[&[1], &[]], &[&[1, 1], &[0]]];
    assert!(damaged.iter().all(|lists| restore(lists).is_err()));
    let star = restore(&[&[1, 2, 3, 4, 5], &[0], &[0], &[0], &[0, 5], &[0, 4]]).unwrap();
    assert_eq!(
        (star.links(0, 0), star.links(5, 0)),
        (&[1, 2, 3, 4][..], &[4][..])
    );
}

#[test]
fn distances_agree_with_plain_sums_at_every_length() {
    use Element::*;
    let mut rng = SmallRng::seed_from_u64(1);
    for element in [
        Float32, Float64, BFloat16, Float16, Int8, Uint8, Quantized, Sign,
    ] {
        for dimensions in [1, 31, 32, 33, 64, 100] {
            for metric in [Metric::L2, Metric::InnerProduct] {
                let format = format(element, dimensions, metric);
                let rows = [(); 2].map(|()| {
                    let vector = (0..dimensions).map(|_| rng.random_range(-200.0..300.0));
                    format.encode(&vector.collect::<Vec<_>>())
                });
                let pairs = format
                    .decode(&rows[0])
                    .into_iter()
                    .zip(format.decode(&rows[1]));
                let expected = match (element, metric) {
                    (Sign, _) => pairs.map(|(a, b)| (a - b).abs()).sum::<f64>() / dimensions as f64,
                    (_, Metric::L2) => pairs.map(|(a, b)| (a - b).powi(2)).sum(),
                    _ => 1.0 - pairs.map(|(a, b)| a * b).sum::<f64>(),
                };
                let mut index = Index::new(format, None);
                index.push_unlinked(&rows[0]);
                let error = index.measure(&rows[1], &[0])[0].distance - expected;
                let tolerance = if element == Sign {
                    1e-6
                } else {
                    0.05 * dimensions as f64
                };
                assert!(error.abs() < tolerance, "{format:?}: {error}");
            }
        }
    }
}

#[test]
fn pages_behave_like_a_vector_of_rows() {
    let mut rng = SmallRng::seed_from_u64(1);
    let (mut paged, mut model) = (Paged::new(2000), Vec::new());
    for item in 0..600_u64 {
        if model.is_empty() || rng.random_bool(if item < 200 { 0.7 } else { 0.2 }) {
            paged.push(item);
            model.push(item);
        } else {
            let index = rng.random_range(0..model.len());
            paged.swap_remove(index as u32);
            model.swap_remove(index);
        }
        let lasts = (0..paged.len() as u32).map(|index| paged.row(index)[1999]);
        assert!(lasts.eq(model.iter().copied()));
        assert!(paged.heap_bytes() < (model.len() + 5) * 16_000);
    }
}
