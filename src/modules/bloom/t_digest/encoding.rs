//! A t-digest as a value in the keyspace, and its RDB encoding.
//!
//! | Fields | Kind |
//! |---|---|
//! | The compression, the minimum and the maximum | Doubles |
//! | The capacity, and the counts of compressed centroids, of buffered ones and of compressions | Integers |
//! | The weights of the compressed centroids and of the buffered ones | Doubles |
//! | The mean of each compressed centroid, and then the weight of each | Doubles |
//!
//! The buffered centroids themselves have no place, so a digest is saved as it would be once compressed.

use super::centroid::Centroid;
use super::digest::TDigest;
use crate::collections::IsSparse;
use crate::keyspace::Digest;
use crate::keyspace::values::{BadEncoding, Decoder, Encoder, ModuleValue, TypeName};
use crate::modules::bloom::size::cost_of_freeing;

/// Weights are saved as doubles, so the biggest are rounded, and their sum may pass `i64::MAX` a little.
const ROUNDING: f64 = 1e-9;

impl ModuleValue for TDigest {
    const NAME: TypeName = TypeName::new("TDIS-TYPE");
    const ENCODING_VERSION: u16 = 0;
    /// Saving merges the samples, so a value that came back would give other estimates.
    const STAYS_IN_MEMORY: bool = true;

    fn save(&self, out: &mut dyn Encoder) {
        // A copy is compressed, so that taking a snapshot changes no later estimate.
        let copy = self.clone();
        let centroids = copy.compressed();
        out.double(self.compression.into());
        out.double(self.min);
        out.double(self.max);
        out.unsigned(self.capacity() as u64);
        out.unsigned(centroids.list.len() as u64);
        out.unsigned(0);
        out.unsigned(centroids.compressions);
        out.double(centroids.merged_weight as f64);
        out.double(0.0);
        for centroid in &centroids.list {
            out.double(centroid.mean);
        }
        for centroid in &centroids.list {
            out.double(centroid.weight as f64);
        }
    }

    fn load(input: &mut dyn Decoder, _version: u16) -> Result<Self, BadEncoding> {
        let compression = input.double()?;
        let mut digest = Self::new(compression as u32);
        let min = input.double()?;
        let max = input.double()?;
        let capacity = input.unsigned()?;
        let merged = input.unsigned()?;
        let unmerged = input.unsigned()?;
        let compressions = input.unsigned()?;
        let weight = input.double()? + input.double()?;
        let is_whole = digest.compression > 0 && f64::from(digest.compression) == compression;
        if !is_whole || capacity != digest.capacity() as u64 {
            return Err(BadEncoding("a t-digest's compression is wrong"));
        }
        let centroids = match (merged, unmerged) {
            (_, 0) => load_centroids(input, merged)?,
            // RedisBloom 2 leaves a lone observation in the buffer. It is also the minimum.
            (0, 1) => vec![Centroid::single(min)],
            _ => return Err(BadEncoding("a t-digest was saved with a buffer")),
        };
        check(&centroids, weight)?;
        if let (Some(first), Some(last)) = (centroids.first(), centroids.last()) {
            if !(min.is_finite() && max.is_finite() && min <= first.mean && last.mean <= max) {
                return Err(BadEncoding("a t-digest's minimum or maximum is wrong"));
            }
            digest.min = min;
            digest.max = max;
        }
        Ok(digest.with_centroids(centroids, compressions))
    }

    /// The centroids are left out. They depend on when queries came, which a replica does not know.
    fn digest(&self, digest: &mut Digest) {
        digest.append(&self.compression.to_le_bytes());
        digest.append(&self.min.to_le_bytes());
        digest.append(&self.max.to_le_bytes());
        // A count beyond the whole numbers of a double may be rounded by a save.
        let observations = self.observations().min(1 << f64::MANTISSA_DIGITS);
        digest.append(&observations.to_le_bytes());
    }

    fn heap_bytes(&self, _samples: usize) -> usize {
        self.centroids().list.capacity() * size_of::<Centroid>()
    }

    fn allocations(&self) -> usize {
        1 + cost_of_freeing(self.heap_bytes(0))
    }

    fn relocate(&mut self, _cursor: usize, is_sparse: IsSparse) -> usize {
        self.relocate_centroids(is_sparse);
        0
    }
}

fn load_centroids(input: &mut dyn Decoder, count: u64) -> Result<Vec<Centroid>, BadEncoding> {
    let mut centroids = Vec::new();
    for _ in 0..count {
        centroids.push(Centroid::single(input.double()?));
    }
    for centroid in &mut centroids {
        let weight = input.double()?;
        centroid.weight = weight as u64;
        if centroid.weight as f64 != weight {
            return Err(BadEncoding("a t-digest's weight is not a whole number"));
        }
    }
    // When RedisBloom 2 loads a digest of one observation, it makes a centroid without weight of it.
    centroids.retain(|centroid| centroid.weight > 0);
    centroids.shrink_to_fit();
    Ok(centroids)
}

fn check(centroids: &[Centroid], stated_weight: f64) -> Result<(), BadEncoding> {
    let means = || centroids.iter().map(|centroid| centroid.mean);
    if !means().all(f64::is_finite) || !means().is_sorted() {
        return Err(BadEncoding("a t-digest's means are not in order"));
    }
    let weight: f64 = centroids.iter().map(|it| it.weight as f64).sum();
    // The stated weight still counts an observation that RedisBloom 2 has lost.
    let is_as_stated = (stated_weight - weight).abs() <= 1.0 + weight * ROUNDING;
    if !is_as_stated || weight > i64::MAX as f64 * (1.0 + ROUNDING) {
        return Err(BadEncoding("a t-digest's weights do not add up"));
    }
    Ok(())
}
