//! Reading a VECTOR field's definition, with RediSearch's errors.

use std::ops::RangeInclusive;

use super::spec::{
    Algorithm, COMPRESSIONS, ELEMENTS, MAX_DIMENSIONS, MAX_M, METRICS, Tuning, VectorSpec,
};
use crate::collections::vectors::{Element, Format, Metric};
use crate::command::{Args, Error, Keyword, Outcome};
use crate::text::{parse_f64, parse_i64};

const ANY: RangeInclusive<usize> = 0..=usize::MAX;
const POSITIVE: RangeInclusive<usize> = 1..=usize::MAX;

const LEAST_TRAINING_THRESHOLD: usize = 1024;
const DEFAULT_TRAINING_THRESHOLD: usize = 10 * LEAST_TRAINING_THRESHOLD;

#[derive(Debug, thiserror::Error)]
enum BadValue {
    #[error("Expected an argument, but none provided")]
    Missing,
    #[error("Unknown argument")]
    Unknown,
    #[error("Could not convert argument to expected type")]
    Malformed,
    #[error("Value is outside acceptable bounds")]
    OutOfBounds,
}

impl BadValue {
    fn of(self, subject: &str) -> Error {
        refusal(format!(
            "Bad arguments for vector similarity {subject}: {self}"
        ))
    }
}

fn refusal(text: String) -> Error {
    Error::Quoting(text.into())
}

fn choice<T: Copy>(word: Option<&[u8]>, table: &[(&str, T)]) -> Result<T, BadValue> {
    let word = word.ok_or(BadValue::Missing)?;
    let found = (table.iter()).find(|(name, _)| word.eq_ignore_ascii_case(name.as_bytes()));
    found.map(|&(_, it)| it).ok_or(BadValue::Unknown)
}

fn size(word: Option<&[u8]>, range: RangeInclusive<usize>) -> Result<usize, BadValue> {
    let number = parse_i64(word.ok_or(BadValue::Missing)?).ok_or(BadValue::Malformed)?;
    let size = usize::try_from(number).ok().filter(|it| range.contains(it));
    size.ok_or(BadValue::OutOfBounds)
}

fn share(word: Option<&[u8]>) -> Result<f64, BadValue> {
    let number = parse_f64(word.ok_or(BadValue::Missing)?).ok_or(BadValue::Malformed)?;
    (number >= 0.0)
        .then_some(number)
        .ok_or(BadValue::OutOfBounds)
}

impl VectorSpec {
    /// Reads `algorithm count [attribute value ...]`.
    pub fn parse(args: &mut Args) -> Outcome<Self> {
        let algorithm =
            choice(args.optional(), &Algorithm::ALL).map_err(|it| it.of("algorithm"))?;
        let count = size(args.optional(), ANY).map_err(|it| it.of("number of parameters"))?;
        if count % 2 == 1 {
            return Err(refusal(format!(
                "Bad number of arguments for vector similarity index: got {count} but expected even \
                 number as algorithm parameters (should be submitted as named arguments)"
            )));
        }
        let mut draft = Draft {
            algorithm,
            element: None,
            dimensions: None,
            metric: None,
            tuning: Tuning::of(algorithm),
        };
        for taken in (0..count).step_by(2) {
            let Some(name) = args.optional() else {
                return Err(refusal(format!(
                    "Expected {count} parameters but got {taken}"
                )));
            };
            draft.set(name, args.optional())?;
        }
        draft.finish()
    }
}

/// A definition whose mandatory attributes may be still to come.
struct Draft {
    algorithm: Algorithm,
    element: Option<Element>,
    dimensions: Option<usize>,
    metric: Option<Metric>,
    tuning: Tuning,
}

impl Draft {
    fn set(&mut self, name: &[u8], value: Option<&[u8]>) -> Outcome {
        use Algorithm::{Flat, Hnsw, Vamana};
        let (algorithm, tuning) = (self.algorithm, &mut self.tuning);
        // An error names the attribute by RediSearch 2.10's title for it, if it has one.
        let bad = |title: &'static str| {
            move |bad: BadValue| match algorithm {
                Vamana => {
                    let name = String::from_utf8_lossy(name).to_ascii_uppercase();
                    bad.of(&format!("SVS-VAMANA index `{name}`"))
                }
                _ => bad.of(&format!("{} index {title}", algorithm.name())),
            }
        };
        match (algorithm, &*Keyword::new(name)) {
            (_, b"TYPE") => self.element = Some(choice(value, &ELEMENTS).map_err(bad("type"))?),
            (_, b"DIM") => {
                self.dimensions = Some(size(value, 1..=MAX_DIMENSIONS).map_err(bad("dim"))?);
            }
            (_, b"DISTANCE_METRIC") => {
                self.metric = Some(choice(value, &METRICS).map_err(bad("metric"))?);
            }
            // Memory is taken a page at a time as vectors come, so these two have no use.
            (Flat | Hnsw, b"INITIAL_CAP") => _ = size(value, ANY).map_err(bad("initial cap"))?,
            (Flat, b"BLOCK_SIZE") => _ = size(value, POSITIVE).map_err(bad("blocksize"))?,
            (Hnsw, b"M") | (Vamana, b"GRAPH_MAX_DEGREE") => {
                tuning.degree = size(value, 1..=MAX_M).map_err(bad("m"))?;
            }
            (Hnsw, b"EF_CONSTRUCTION") | (Vamana, b"CONSTRUCTION_WINDOW_SIZE") => {
                tuning.ef_construction = size(value, POSITIVE).map_err(bad("efConstruction"))?;
            }
            (Hnsw, b"EF_RUNTIME") | (Vamana, b"SEARCH_WINDOW_SIZE") => {
                tuning.ef_runtime = size(value, POSITIVE).map_err(bad("efRuntime"))?;
            }
            (Hnsw | Vamana, b"EPSILON") => tuning.epsilon = share(value).map_err(bad("epsilon"))?,
            (Vamana, b"COMPRESSION") => {
                tuning.compression = choice(value, &COMPRESSIONS).map_err(bad("compression"))?;
            }
            (Vamana, b"TRAINING_THRESHOLD") => {
                tuning.training_threshold = size(value, POSITIVE).map_err(bad("threshold"))?;
            }
            (Vamana, b"REDUCE") => {
                tuning.reduced_dimensions = size(value, POSITIVE).map_err(bad("reduce"))?;
            }
            _ => {
                let words = [algorithm.name().as_bytes(), name];
                return Err(Error::quoting("Bad arguments for algorithm {}: {}", &words));
            }
        }
        Ok(())
    }

    fn finish(mut self) -> Outcome<VectorSpec> {
        let missing = |attribute| {
            refusal(format!(
                "Missing mandatory parameter: cannot create {} index without specifying \
                 {attribute} argument",
                self.algorithm.name()
            ))
        };
        let format = Format {
            element: self.element.ok_or_else(|| missing("TYPE"))?,
            dimensions: self.dimensions.ok_or_else(|| missing("DIM"))?,
            metric: self.metric.ok_or_else(|| missing("DISTANCE_METRIC"))?,
        };
        if self.algorithm == Algorithm::Vamana {
            complete_vamana(&mut self.tuning, format).map_err(Error::Coded)?;
        }
        Ok(VectorSpec {
            format,
            algorithm: self.algorithm,
            is_multi_valued: false,
            tuning: self.tuning,
        })
    }
}

/// Checks the attributes of SVS-VAMANA against each other, and fills in those that follow from others.
fn complete_vamana(tuning: &mut Tuning, format: Format) -> Result<(), &'static str> {
    if !matches!(format.element, Element::Float16 | Element::Float32) {
        return Err("Not supported data type is given. Expected: FLOAT16, FLOAT32");
    }
    match (tuning.compression, tuning.training_threshold) {
        (0, 0) => {}
        (_, 1..LEAST_TRAINING_THRESHOLD) => {
            return Err(
                "Invalid TRAINING_THRESHOLD: cannot be lower than DEFAULT_BLOCK_SIZE (1024)",
            );
        }
        (0, _) => {
            return Err("TRAINING_THRESHOLD is irrelevant when compression was not requested");
        }
        (_, 0) => tuning.training_threshold = DEFAULT_TRAINING_THRESHOLD,
        _ => {}
    }
    match (tuning.is_lean_vec(), tuning.reduced_dimensions) {
        (true, 0) => tuning.reduced_dimensions = format.dimensions / 2,
        (false, 1..) => return Err("REDUCE is irrelevant when compression is not of type LeanVec"),
        _ => {}
    }
    Ok(())
}
