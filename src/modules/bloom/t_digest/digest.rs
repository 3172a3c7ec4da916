//! A digest: compressed centroids, and after them a buffer of new ones.

use std::cell::{Ref, RefCell};

use super::centroid::{self, Centroid};
use super::distribution::Distribution;
use crate::collections::{IsSparse, relocate_vec};

/// Ranks are sent as signed integers.
const MAX_OBSERVATIONS: u64 = i64::MAX as u64;

/// The digest cannot count any more observations.
#[derive(Debug, PartialEq, Eq)]
pub struct Overflow;

#[derive(Clone, Default)]
pub struct Centroids {
    pub list: Vec<Centroid>,
    /// How many at the start of the list are compressed. The rest are the buffer.
    pub merged: usize,
    pub merged_weight: u64,
    pub unmerged_weight: u64,
    pub compressions: u64,
}

impl Centroids {
    fn total_weight(&self) -> u64 {
        self.merged_weight + self.unmerged_weight
    }

    fn compress(&mut self, compression: u32) {
        if self.merged == self.list.len() {
            return;
        }
        let total = self.total_weight();
        centroid::compress(&mut self.list, total, compression);
        self.merged = self.list.len();
        self.merged_weight = total;
        self.unmerged_weight = 0;
        self.compressions = self.compressions.wrapping_add(1);
    }
}

#[derive(Clone)]
pub struct TDigest {
    /// The greater this is, the more centroids there are, and the better the estimates.
    pub compression: u32,
    /// The least and the greatest observation. In an empty digest, `min` is above `max`.
    pub min: f64,
    pub max: f64,
    /// A query compresses the buffer and keeps the result, although it only reads the key. That changes
    /// how the observations are grouped, but not which there are.
    centroids: RefCell<Centroids>,
}

impl TDigest {
    pub fn new(compression: u32) -> Self {
        Self {
            compression,
            min: f64::MAX,
            max: f64::MIN,
            centroids: RefCell::default(),
        }
    }

    /// A digest of sorted centroids, whose weights do not overflow.
    pub fn with_centroids(self, list: Vec<Centroid>, compressions: u64) -> Self {
        let centroids = RefCell::new(Centroids {
            merged: list.len(),
            merged_weight: list.iter().map(|centroid| centroid.weight).sum(),
            unmerged_weight: 0,
            compressions,
            list,
        });
        Self { centroids, ..self }
    }

    /// How many centroids there may be, with the buffer. Memory is taken only as they come.
    pub fn capacity(&self) -> usize {
        6 * self.compression as usize + 10
    }

    pub fn centroids(&self) -> Ref<'_, Centroids> {
        self.centroids.borrow()
    }

    /// The centroids, once the buffer has been compressed into them.
    pub fn compressed(&self) -> Ref<'_, Centroids> {
        self.centroids.borrow_mut().compress(self.compression);
        self.centroids()
    }

    pub fn distribution(&self) -> Distribution {
        Distribution::new(&self.compressed().list)
    }

    pub fn observations(&self) -> u64 {
        self.centroids().total_weight()
    }

    /// Adds all of the centroids, or none.
    pub fn extend(&mut self, new: &[Centroid]) -> Result<(), Overflow> {
        let weight: u64 = new.iter().map(|centroid| centroid.weight).sum();
        if weight > MAX_OBSERVATIONS.saturating_sub(self.observations()) {
            return Err(Overflow);
        }
        let capacity = self.capacity();
        let centroids = self.centroids.get_mut();
        for &centroid in new {
            if centroids.list.len() >= capacity - 1 {
                centroids.compress(self.compression);
            }
            reserve_within(&mut centroids.list, capacity);
            centroids.list.push(centroid);
            centroids.unmerged_weight += centroid.weight;
            // `f64::min` would leave it to the machine whether 0 or -0 is kept.
            if centroid.mean < self.min {
                self.min = centroid.mean;
            }
            if centroid.mean > self.max {
                self.max = centroid.mean;
            }
        }
        Ok(())
    }

    /// Adds the observations of another digest.
    pub fn absorb(&mut self, other: &Self) -> Result<(), Overflow> {
        self.centroids.get_mut().compress(self.compression);
        self.extend(&other.compressed().list)
    }

    /// About how many centroids are sorted in absorbing all of `others`: each of theirs, and this
    /// digest's own once for each of them.
    pub fn cost_of_absorbing(&self, others: &[&Self]) -> usize {
        let theirs: usize = others.iter().map(|it| it.centroids().list.len()).sum();
        theirs + theirs.min(self.capacity()) * others.len()
    }

    pub fn relocate_centroids(&mut self, is_sparse: IsSparse) {
        relocate_vec(&mut self.centroids.get_mut().list, is_sparse);
    }
}

/// Doubles a full list, as `push` would, but not beyond the `capacity` that it will ever need.
fn reserve_within(list: &mut Vec<Centroid>, capacity: usize) {
    if list.len() == list.capacity() {
        let room = capacity.saturating_sub(list.len());
        list.reserve_exact(list.len().max(4).min(room));
    }
}
