//! A VECTOR field's definition in an RDB file. All fields are unsigned integers, except epsilon.
//!
//! | Fields | In which versions of the index's encoding |
//! |---|---|
//! | The size of a blob | From 20 |
//! | The mark `TIERED`, for a graph | From 22 |
//! | The algorithm | All |
//! | A threshold, for a graph | From 22 |
//! | Type, dimensions and metric | All |
//! | Whether a document may have several vectors | From 21 |
//! | An initial capacity, and for FLAT a block size | Before 25 |
//! | HNSW: M, EF_CONSTRUCTION and EF_RUNTIME | All |
//! | SVS-VAMANA: compression, degree, construction window, reduced dimensions, search window | From 25 |
//! | Epsilon, for a graph | From 25 |

use super::spec::{
    Algorithm, COMPRESSIONS, ELEMENTS, MAX_DIMENSIONS, MAX_M, METRICS, Tuning, VectorSpec,
    position_of,
};
use crate::collections::vectors::Format;
use crate::keyspace::values::{BadEncoding, Decoder, Encoder};

mod since {
    pub const BLOB_SIZE: u16 = 20;
    pub const MULTI_VALUED: u16 = 21;
    pub const TIERS: u16 = 22;
    pub const VAMANA: u16 = 25;
}

const FLAT: u64 = 0;
const HNSW: u64 = 1;
const TIERED: u64 = 2;
const VAMANA: u64 = 3;

/// RediSearch's default for the initial capacity and the block size.
const BLOCK_SIZE: usize = 1024;

const BAD: BadEncoding = BadEncoding("a vector field's definition is invalid");

impl VectorSpec {
    /// Writes the encoding's `version`, which is at least 22. It must be at least 25, which is Redis
    /// 8.2's, unless the field [`is_loadable_by_stack`](Self::is_loadable_by_stack).
    pub fn save(&self, out: &mut dyn Encoder, version: u16) {
        let (format, tuning) = (self.format, &self.tuning);
        let is_old = version < since::VAMANA;
        out.unsigned(self.blob_len() as u64);
        let header: &[u64] = match self.algorithm {
            Algorithm::Flat => &[FLAT],
            Algorithm::Hnsw => &[TIERED, HNSW, 0],
            Algorithm::Vamana => &[TIERED, VAMANA, tuning.training_threshold as u64],
        };
        for &field in header {
            out.unsigned(field);
        }
        let mut fields = vec![
            position_of(&ELEMENTS, format.element),
            format.dimensions,
            position_of(&METRICS, format.metric),
            self.is_multi_valued.into(),
        ];
        match self.algorithm {
            Algorithm::Flat if is_old => fields.extend([BLOCK_SIZE; 2]),
            Algorithm::Flat => {}
            Algorithm::Hnsw => {
                fields.extend(is_old.then_some(BLOCK_SIZE));
                fields.extend([tuning.degree, tuning.ef_construction, tuning.ef_runtime]);
            }
            Algorithm::Vamana => fields.extend([
                tuning.compression as usize,
                tuning.degree,
                tuning.ef_construction,
                tuning.reduced_dimensions,
                tuning.ef_runtime,
            ]),
        }
        for field in fields {
            out.unsigned(field as u64);
        }
        if !is_old && !self.is_flat() {
            out.double(tuning.epsilon);
        }
    }

    pub fn load(input: &mut dyn Decoder, version: u16) -> Result<Self, BadEncoding> {
        if version >= since::BLOB_SIZE {
            input.unsigned()?;
        }
        let (algorithm, threshold) = load_algorithm(input, version)?;
        let format = Format {
            element: ELEMENTS.get(size(input)?).ok_or(BAD)?.1,
            dimensions: size(input)?,
            metric: METRICS.get(size(input)?).ok_or(BAD)?.1,
        };
        let is_multi_valued = version >= since::MULTI_VALUED && input.unsigned()? != 0;
        let mut tuning = load_tuning(input, algorithm, version)?;
        if algorithm == Algorithm::Vamana {
            tuning.training_threshold = threshold;
        }
        let is_valid = (1..=MAX_DIMENSIONS).contains(&format.dimensions)
            && tuning.degree <= MAX_M
            && tuning.epsilon >= 0.0
            && COMPRESSIONS.iter().any(|it| it.1 == tuning.compression);
        is_valid
            .then_some(Self {
                format,
                algorithm,
                is_multi_valued,
                tuning,
            })
            .ok_or(BAD)
    }
}

fn size(input: &mut dyn Decoder) -> Result<usize, BadEncoding> {
    usize::try_from(input.unsigned()?).or(Err(BAD))
}

fn load_algorithm(
    input: &mut dyn Decoder,
    version: u16,
) -> Result<(Algorithm, usize), BadEncoding> {
    match input.unsigned()? {
        FLAT => Ok((Algorithm::Flat, 0)),
        HNSW if version < since::TIERS => Ok((Algorithm::Hnsw, 0)),
        TIERED if version >= since::TIERS => match input.unsigned()? {
            HNSW => Ok((Algorithm::Hnsw, size(input)?)),
            VAMANA if version >= since::VAMANA => Ok((Algorithm::Vamana, size(input)?)),
            _ => Err(BAD),
        },
        _ => Err(BAD),
    }
}

fn load_tuning(
    input: &mut dyn Decoder,
    algorithm: Algorithm,
    version: u16,
) -> Result<Tuning, BadEncoding> {
    let mut tuning = Tuning::of(algorithm);
    let is_old = version < since::VAMANA;
    if is_old {
        let _initial_capacity = input.unsigned()?;
    }
    if algorithm == Algorithm::Flat {
        if is_old {
            let _block_size = input.unsigned()?;
        }
        return Ok(tuning);
    }
    if algorithm == Algorithm::Vamana {
        tuning.compression = input.unsigned()?;
    }
    tuning.degree = size(input)?;
    tuning.ef_construction = size(input)?;
    if algorithm == Algorithm::Vamana {
        tuning.reduced_dimensions = size(input)?;
    }
    tuning.ef_runtime = size(input)?;
    if !is_old {
        tuning.epsilon = input.double()?;
    }
    Ok(tuning)
}
