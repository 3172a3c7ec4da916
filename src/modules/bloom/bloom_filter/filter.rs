//! A scalable Bloom filter, after Almeida, Baquero, Preguiça and Hutchison (2007).
//!
//! A plain filter cannot be resized, since it does not know its items. So when one is full, a bigger
//! one is stacked on it, and new items go there. An item is present if any layer has it, so the
//! layers' error rates add up. The first layer gets half of the rate that was asked for, and each
//! further layer half of the one before, which keeps the sum below that rate.

use crate::collections::{IsSparse, relocate_slice, relocate_vec};
use bitflags::bitflags;

use super::hash::ItemHash;
use super::layer::{Header, Layer};
use crate::keyspace::values::BadEncoding;
use crate::modules::bloom::size::{Allowance, TooBig};

/// The expansion that the format stores for a filter that has none of its own.
pub const USUAL_EXPANSION: u32 = 2;

/// Each layer halves the error rate, which a double allows about 1,075 times. So only a forged filter
/// has more layers, and every look-up would walk them all.
pub const MAX_LAYERS: usize = 1100;

/// A smaller layer stays in the CPU's cache, and prefetching would only hash each item twice.
const MIN_PREFETCHED_BYTES: usize = 1 << 20;
/// With more for each item, a batch's bits would push one another out of the cache.
const MAX_PREFETCHED_BITS: usize = 24;

bitflags! {
    /// The bits are those of the format.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Options: u32 {
        /// Layers have just the bits that they need, rather than the next power of two.
        const EXACT_SIZE = 1;
        /// Items are hashed to 64 bits rather than 32.
        const WIDE_HASH = 4;
        const NEVER_GROWS = 8;
    }
}

#[derive(Clone, Copy)]
pub enum Growth {
    Never,
    /// Each layer takes this many times the items of the one before.
    By(u32),
}

/// What a user chooses for a new filter.
#[derive(Clone, Copy)]
pub struct Shape {
    pub capacity: u64,
    pub error_rate: f64,
    pub growth: Growth,
}

impl Shape {
    pub fn is_error_rate(rate: f64) -> bool {
        rate > 0.0 && rate < 1.0
    }
}

/// Why an item was not added.
#[derive(Debug, PartialEq, Eq)]
pub enum Full {
    NeverGrows,
    CannotGrow,
}

#[derive(Clone)]
pub struct Filter {
    /// The oldest comes first. There is always at least one.
    layers: Vec<Layer>,
    pub options: Options,
    pub expansion: u32,
}

impl Filter {
    /// Moves the layer at `index` out of a sparsely used page. Returns the next index, or 0 after the last.
    pub fn relocate_layer(&mut self, index: usize, is_sparse: IsSparse) -> usize {
        if index == 0 {
            relocate_vec(&mut self.layers, is_sparse);
        }
        if let Some(layer) = self.layers.get_mut(index) {
            relocate_slice(&mut layer.bytes, is_sparse);
        }
        (index + 1) % self.layers.len().max(index + 1)
    }

    pub fn new(shape: Shape, allowance: Allowance) -> Result<Self, TooBig> {
        let usual = Options::EXACT_SIZE | Options::WIDE_HASH;
        let (options, expansion, error_rate) = match shape.growth {
            Growth::Never => (
                usual | Options::NEVER_GROWS,
                USUAL_EXPANSION,
                shape.error_rate,
            ),
            Growth::By(expansion) => (usual, expansion, shape.error_rate / 2.0),
        };
        let header = Header::new(shape.capacity, error_rate, false)?;
        Ok(Self {
            layers: vec![Layer::new(header, allowance)?],
            options,
            expansion,
        })
    }

    /// Puts together a filter from a file or a client, whose layers have been checked. `items` is the
    /// stored total, which must agree with the layers' own counts.
    pub fn from_parts(
        mut layers: Vec<Layer>,
        items: u64,
        options: u64,
        expansion: u64,
    ) -> Result<Self, BadEncoding> {
        let sum: u128 = layers.iter().map(|it| u128::from(it.header.items)).sum();
        if !(1..=MAX_LAYERS).contains(&layers.len()) {
            return Err(BadEncoding("a Bloom filter has a wrong number of layers"));
        }
        if sum != items.into() {
            return Err(BadEncoding("a Bloom filter's count of items is wrong"));
        }
        let options = options.try_into().ok().and_then(Options::from_bits);
        let (Some(options), Ok(expansion)) = (options, expansion.try_into()) else {
            return Err(BadEncoding("a Bloom filter has unknown options"));
        };
        layers.shrink_to_fit();
        Ok(Self {
            layers,
            options,
            expansion,
        })
    }

    pub fn layers(&self) -> &[Layer] {
        &self.layers
    }

    /// The bits of each layer. Any pattern of them is a valid filter.
    pub fn bits_mut(&mut self) -> impl Iterator<Item = &mut [u8]> {
        self.layers.iter_mut().map(|layer| &mut *layer.bytes)
    }

    /// How many of the added items seemed new. A false positive is not counted.
    pub fn items(&self) -> u64 {
        self.layers.iter().map(|layer| layer.header.items).sum()
    }

    pub fn capacity(&self) -> u64 {
        let capacities = self.layers.iter().map(|layer| layer.header.capacity);
        capacities.fold(0, u64::saturating_add)
    }

    pub fn growth(&self) -> Growth {
        match self.options.contains(Options::NEVER_GROWS) {
            true => Growth::Never,
            false => Growth::By(self.expansion),
        }
    }

    #[inline]
    fn hash(&self, item: &[u8]) -> ItemHash {
        match self.options.contains(Options::WIDE_HASH) {
            true => ItemHash::wide(item),
            false => ItemHash::narrow(item),
        }
    }

    pub fn contains(&self, item: &[u8]) -> bool {
        let hash = self.hash(item);
        // The newest layer is the biggest, and so the likeliest to have the item.
        self.layers.iter().rev().any(|layer| layer.contains(hash))
    }

    /// Starts loading the bits that adding or seeking the item will read.
    pub fn prefetch_item(&self, item: &[u8]) {
        let is_big = |layer: &&Layer| layer.bytes.len() >= MIN_PREFETCHED_BYTES;
        let mut big_layers = self.layers.iter().rev().take_while(is_big);
        let Some(newest) = big_layers.next() else {
            return;
        };
        let hash = self.hash(item);
        newest.prefetch(hash, MAX_PREFETCHED_BITS);
        // Half of a full layer's bits are clear, so two are usually enough to rule an item out.
        big_layers.for_each(|older| older.prefetch(hash, 2));
    }

    /// Returns whether the item is new, as far as the filter can tell.
    pub fn insert(&mut self, item: &[u8]) -> Result<bool, Full> {
        let hash = self.hash(item);
        let (newest, older) = self.layers.split_last_mut().expect("there is a layer");
        if older.iter().rev().any(|layer| layer.contains(hash)) {
            return Ok(false);
        }
        if !newest.is_full() {
            return Ok(newest.insert(hash));
        }
        if newest.contains(hash) {
            return Ok(false);
        }
        Ok(self.grow()?.insert(hash))
    }

    #[cold]
    fn grow(&mut self) -> Result<&mut Layer, Full> {
        let Growth::By(expansion) = self.growth() else {
            return Err(Full::NeverGrows);
        };
        let newest = self.layers.last().expect("there is a layer").header;
        let capacity = newest.capacity.saturating_mul(expansion.into());
        if capacity == 0 || self.layers.len() == MAX_LAYERS {
            return Err(Full::CannotGrow);
        }
        let is_power_of_two = !self.options.contains(Options::EXACT_SIZE);
        // Growth has no allowance, since a replica must grow just as its master does.
        let layer = Header::new(capacity, newest.error_rate / 2.0, is_power_of_two)
            .and_then(|header| Layer::new(header, Allowance::UNLIMITED))
            .map_err(|TooBig| Full::CannotGrow)?;
        self.layers.reserve_exact(1);
        Ok(self.layers.push_mut(layer))
    }
}
