//! The search that measures every vector that it is given.

use super::store::Store;
use super::{Deadline, Neighbour, Slot};

const BATCH: usize = 128;

/// The `count` of `slots` that are nearest to `query` and within `radius` of it, nearest first.
pub fn scan(
    store: &Store,
    query: &[u8],
    mut slots: impl Iterator<Item = Slot>,
    count: usize,
    mut radius: f64,
    deadline: &mut Deadline,
) -> Vec<Neighbour> {
    let mut best = Vec::new();
    let mut batch = Vec::with_capacity(BATCH);
    let mut distances = Vec::new();
    while count > 0 && !deadline.has_passed() {
        batch.clear();
        batch.extend(slots.by_ref().take(BATCH));
        if batch.is_empty() {
            break;
        }
        store.measure(query, &batch, &mut distances);
        deadline.spend(batch.len(), query.len());
        for (&slot, &distance) in batch.iter().zip(&distances) {
            if distance <= radius {
                best.push(Neighbour { slot, distance });
            }
        }
        // Halving the list when it has doubled is cheaper than keeping a heap.
        if best.len() / 2 >= count {
            let (_, last, _) = best.select_nth_unstable_by(count - 1, Neighbour::order);
            radius = last.distance;
            best.truncate(count);
        }
    }
    best.sort_unstable_by(Neighbour::order);
    best.truncate(count);
    best
}
