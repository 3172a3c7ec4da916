//! A series as a value in the keyspace, and its RDB encoding.
//!
//! | Fields | Since version |
//! |---|---|
//! | The key, the retention and the chunk size, which was in samples before version 2 | 0 |
//! | The encoding | 1 |
//! | The last sample, and the count of samples | 2 |
//! | The duplicate policy | 3 |
//! | Whether there is a source, and its key | 2 |
//! | The two limits of IGNORE | 8 |
//! | The count of labels, and each name and value | 0 |
//! | The count of rules, and each rule | 0 |
//! | The count of chunks and each chunk or, before version 2, the same for samples | 0 |
//!
//! Version 8 is written. Version 9 adds only a flag to each rule, and Redis Stack cannot read it.

mod rules;

use super::compaction;
use super::gorilla::{self, DAMAGED};
use super::index::LabelIndex;
use super::labels::Labels;
use super::rule::Rule;
use super::sample::{Direction, Sample, Timestamp};
use super::samples::within;
use super::scan::Selection;
use super::series::{DuplicatePolicy, Encoding, Ignore, Options, Series};
use crate::collections::{IsSparse, relocate_vec};
use crate::keyspace::values::{BadEncoding, Decoder, Encoder, ModuleValue, TypeName};
use crate::keyspace::{Db, Digest, ModuleState};

const UNCOMPRESSED: u64 = 1;
const COMPRESSED: u64 = 2;
const SAMPLE_BYTES: usize = 16;

/// Each at the index that stands for it in a file.
const POLICIES: [Option<DuplicatePolicy>; 7] = [
    None,
    Some(DuplicatePolicy::Block),
    Some(DuplicatePolicy::Last),
    Some(DuplicatePolicy::First),
    Some(DuplicatePolicy::Min),
    Some(DuplicatePolicy::Max),
    Some(DuplicatePolicy::Sum),
];

const OUT_OF_RANGE: BadEncoding = BadEncoding("a time series has a number out of range");

impl ModuleValue for Series {
    const NAME: TypeName = TypeName::new("TSDB-TYPE");
    const ENCODING_VERSION: u16 = 8;
    const NEWEST_VERSION: u16 = 9;
    const STAYS_IN_MEMORY: bool = true;

    fn save(&self, out: &mut dyn Encoder) {
        let options = &self.options;
        out.bytes(&self.name);
        out.unsigned(options.retention as u64);
        out.unsigned(options.chunk_size as u64);
        out.unsigned(match options.encoding {
            Encoding::Compressed => COMPRESSED,
            Encoding::Uncompressed => UNCOMPRESSED,
        });
        let last = self.samples.last().unwrap_or_default();
        out.unsigned(last.timestamp as u64);
        out.double(last.value);
        out.unsigned(self.samples.count(self.retained()) as u64);
        out.unsigned(code_of(options.duplicate_policy, &POLICIES));
        out.unsigned(self.source.is_some().into());
        if let Some(source) = &self.source {
            out.bytes(source);
        }
        out.unsigned(options.ignore.max_time_diff as u64);
        out.double(options.ignore.max_value_diff);
        out.unsigned(self.labels.iter().count() as u64);
        for (name, value) in self.labels.iter() {
            out.bytes(name);
            out.bytes(value);
        }
        out.unsigned(self.rules.len() as u64);
        for rule in &self.rules {
            rules::save(rule, out);
        }
        save_chunks(self, out);
    }

    fn load(input: &mut dyn Decoder, version: u16) -> Result<Self, BadEncoding> {
        let name = input.bytes()?;
        let retention = load_timestamp(input)?;
        let unit = if version < 2 { SAMPLE_BYTES as u64 } else { 1 };
        // Old versions took any size. It only says when a chunk is full, so a near one will do.
        let chunk_size = input.unsigned()?.saturating_mul(unit);
        let chunk_size = chunk_size.clamp(48, 1 << 20).next_multiple_of(8) as usize;
        let encoding = match version == 0 || input.unsigned()? & UNCOMPRESSED != 0 {
            true => Encoding::Uncompressed,
            false => Encoding::Compressed,
        };
        if version >= 2 {
            // The last sample and the count are taken from the chunks instead.
            input.unsigned()?;
            input.double()?;
            input.unsigned()?;
        }
        let duplicate_policy = match version {
            3.. => load_choice(input, &POLICIES)?,
            _ => None,
        };
        let has_source = version >= 2 && input.unsigned()? != 0;
        let source = has_source.then(|| input.bytes()).transpose()?;
        let ignore = match version {
            8.. => load_ignore(input)?,
            _ => Ignore::default(),
        };
        let options = Options {
            retention,
            chunk_size,
            encoding,
            duplicate_policy,
            ignore,
        };
        let mut series = Self::new(&name, options, load_labels(input)?);
        series.source = source.map(Into::into);
        for _ in 0..input.unsigned()? {
            series.rules.push(rules::load(input, version)?);
        }
        series.rules.shrink_to_fit();
        load_samples(&mut series, input, version)?;
        Ok(series)
    }

    /// Links are left out, since servers with the same data may have different halves left over.
    fn digest(&self, digest: &mut Digest) {
        digest.append(format!("{:?}", self.options).as_bytes());
        for (name, value) in self.labels.iter() {
            digest.append(name);
            digest.append(value);
        }
        for sample in Selection::all(self).scan(self.retained(), Direction::Forward) {
            digest.append(&sample_to_bytes(&sample));
        }
    }

    fn heap_bytes(&self, samples: usize) -> usize {
        let rules = self.rules.capacity() * size_of::<Rule>();
        self.name.len() + self.labels.heap_bytes() + rules + self.samples.heap_bytes(samples)
    }

    fn allocations(&self) -> usize {
        self.samples.chunks(self.retained()).len() + self.rules.len()
    }

    fn relocate(&mut self, cursor: usize, is_sparse: IsSparse) -> usize {
        if cursor == 0 {
            self.labels.relocate(is_sparse);
            relocate_vec(&mut self.rules, is_sparse);
        }
        self.samples.relocate(cursor, is_sparse)
    }

    fn stored(&mut self, key: &[u8], state: &mut ModuleState) {
        if *self.name != *key {
            self.name = key.into();
        }
        state.get_or_default::<LabelIndex>().insert(self);
    }

    fn removed(&self, state: &mut ModuleState) {
        state.get_or_default::<LabelIndex>().remove(self);
    }

    fn renaming(&mut self, key: &[u8], db: &mut Db) {
        compaction::rename(db, self, key);
    }

    fn unlinked(&self) -> Option<Self> {
        let is_linked = self.source.is_some() || !self.rules.is_empty();
        is_linked.then(|| Self {
            source: None,
            rules: Vec::new(),
            ..self.clone()
        })
    }
}

fn code_of<T: PartialEq>(choice: T, choices: &[T]) -> u64 {
    let index = choices.iter().position(|it| *it == choice);
    index.expect("every choice is listed") as u64
}

fn load_choice<T: Copy>(input: &mut dyn Decoder, choices: &[T]) -> Result<T, BadEncoding> {
    let index = usize::try_from(input.unsigned()?).or(Err(OUT_OF_RANGE))?;
    choices.get(index).copied().ok_or(OUT_OF_RANGE)
}

fn load_timestamp(input: &mut dyn Decoder) -> Result<Timestamp, BadEncoding> {
    input.unsigned()?.try_into().or(Err(OUT_OF_RANGE))
}

fn load_ignore(input: &mut dyn Decoder) -> Result<Ignore, BadEncoding> {
    Ok(Ignore {
        max_time_diff: load_timestamp(input)?,
        max_value_diff: input.double()?,
    })
}

fn load_labels(input: &mut dyn Decoder) -> Result<Labels, BadEncoding> {
    let mut labels = Vec::new();
    for _ in 0..input.unsigned()? {
        labels.push((input.bytes()?, input.bytes()?));
    }
    Ok(labels.iter().map(|it| (&it.0[..], &it.1[..])).collect())
}

fn save_chunks(series: &Series, out: &mut dyn Encoder) {
    let save = match series.options.encoding {
        Encoding::Compressed => gorilla::save,
        Encoding::Uncompressed => save_uncompressed,
    };
    let retained = series.retained();
    let chunks = series.samples.chunks(retained);
    // The real module needs a chunk to append to, even in an empty series.
    out.unsigned(chunks.len().max(1) as u64);
    if chunks.len() == 0 {
        save(&[], out);
    }
    for chunk in chunks {
        let samples = chunk.to_vec();
        save(&samples[within(&samples, retained)], out);
    }
}

/// An uncompressed chunk is its first timestamp, its count of samples, its size, and an array.
fn save_uncompressed(samples: &[Sample], out: &mut dyn Encoder) {
    let mut bytes: Vec<_> = samples.iter().flat_map(sample_to_bytes).collect();
    bytes.resize(bytes.len().max(gorilla::MIN_BYTES), 0);
    out.unsigned(samples.first().map_or(0, |it| it.timestamp as u64));
    out.unsigned(samples.len() as u64);
    out.unsigned(bytes.len() as u64);
    out.bytes(&bytes);
}

fn sample_to_bytes(sample: &Sample) -> [u8; SAMPLE_BYTES] {
    let bits = u128::from(sample.value.to_bits()) << 64 | sample.timestamp as u128;
    bits.to_le_bytes()
}

fn load_uncompressed(
    input: &mut dyn Decoder,
    take: impl FnMut(Sample) -> Result<(), BadEncoding>,
) -> Result<(), BadEncoding> {
    let _first_timestamp = input.unsigned()?;
    let count = usize::try_from(input.unsigned()?).or(Err(DAMAGED))?;
    let _size = input.unsigned()?;
    let bytes = input.bytes()?;
    let array = bytes.as_chunks().0.get(..count).ok_or(DAMAGED)?;
    (array.iter().map(|&bytes| u128::from_le_bytes(bytes)))
        .map(|bits| Sample::new(bits as Timestamp, f64::from_bits((bits >> 64) as u64)))
        .try_for_each(take)
}

fn load_samples(
    series: &mut Series,
    input: &mut dyn Decoder,
    version: u16,
) -> Result<(), BadEncoding> {
    let options = series.options;
    let samples = &mut series.samples;
    for _ in 0..input.unsigned()? {
        // Chunks are cut where they were, so that a loaded series saves to the same bytes.
        let mut starts_chunk = version >= 2;
        let mut take = |sample: Sample| {
            if sample.timestamp <= samples.last().map_or(-1, |last| last.timestamp) {
                return Err(BadEncoding("a time series has samples out of order"));
            }
            match std::mem::take(&mut starts_chunk) {
                true => samples.push_in_new_chunk(sample),
                false => samples.push(sample, options.capacity()),
            }
            Ok(())
        };
        match options.encoding {
            _ if version < 2 => take(Sample::new(load_timestamp(input)?, input.double()?))?,
            Encoding::Compressed => gorilla::load(input, take)?,
            Encoding::Uncompressed => load_uncompressed(input, take)?,
        }
    }
    let retained = series.retained();
    series.samples.drop_chunks_before(retained.from);
    Ok(())
}
