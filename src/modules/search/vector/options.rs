//! The attributes of a KNN or VECTOR_RANGE clause.

use super::VectorSpec;
use super::spec::Algorithm;
use crate::command::{Error, Keyword, Outcome};
use crate::text::{parse_f64, parse_i64};

#[derive(Clone, Debug, Default)]
pub struct QueryOptions {
    /// EF_RUNTIME, or SEARCH_WINDOW_SIZE.
    pub(super) ef_runtime: Option<usize>,
    pub(super) epsilon: Option<f64>,
    pub(super) policy: Option<Policy>,
    // These tune steps that our search does not have. They are checked, and then not used.
    batch_size: Option<usize>,
    buffer_capacity: Option<usize>,
    search_history: Option<()>,
}

/// How the nearest are found among the documents that pass a filter.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Policy {
    /// ADHOC_BF: each of them is measured.
    Scan,
    /// BATCHES: the graph is searched.
    Walk,
}

#[derive(Debug, thiserror::Error)]
enum BadOption {
    #[error("Invalid option")]
    Unknown,
    #[error("Invalid value was given")]
    Value,
    #[error("Parameter was specified twice")]
    Repeated,
    #[error("range query attributes were sent for a non-range query")]
    NotRange,
    #[error("hybrid query attributes were sent for a non-hybrid query")]
    NotFiltered,
    #[error("invalid hybrid policy was given")]
    Policy,
    #[error("'{0}' is irrelevant for 'ADHOC_BF' policy")]
    NotForScan(&'static str),
}

impl QueryOptions {
    /// `is_filtered` says that a KNN clause follows a query other than `*`.
    pub fn set(
        &mut self,
        spec: &VectorSpec,
        name: &[u8],
        value: &[u8],
        is_range: bool,
        is_filtered: bool,
    ) -> Outcome {
        use Algorithm::{Hnsw, Vamana};
        let result = match (spec.algorithm, &*Keyword::new(name)) {
            (Hnsw, b"EF_RUNTIME") if !is_range => once(&mut self.ef_runtime, count(value)),
            (Hnsw | Vamana, b"EPSILON") if !is_range => Err(BadOption::NotRange),
            (Hnsw | Vamana, b"EPSILON") => once(&mut self.epsilon, share(value)),
            (Vamana, b"SEARCH_WINDOW_SIZE") => once(&mut self.ef_runtime, count(value)),
            (Vamana, b"SEARCH_BUFFER_CAPACITY") => once(&mut self.buffer_capacity, count(value)),
            (Vamana, b"USE_SEARCH_HISTORY") => once(&mut self.search_history, switch(value)),
            (_, b"BATCH_SIZE" | b"HYBRID_POLICY") if is_range || !is_filtered => {
                Err(BadOption::NotFiltered)
            }
            (_, b"BATCH_SIZE") => once(&mut self.batch_size, count(value)),
            (_, b"HYBRID_POLICY") => once(&mut self.policy, policy(value)),
            _ => Err(BadOption::Unknown),
        };
        result
            .and_then(|()| self.check_policy(spec))
            .map_err(|bad| {
                Error::Quoting(format!("Error parsing vector similarity parameters: {bad}").into())
            })
    }

    fn check_policy(&self, spec: &VectorSpec) -> Result<(), BadOption> {
        match self.policy {
            Some(Policy::Scan) if self.batch_size.is_some() => {
                Err(BadOption::NotForScan("batch size"))
            }
            Some(Policy::Scan)
                if self.ef_runtime.is_some() && spec.algorithm == Algorithm::Hnsw =>
            {
                Err(BadOption::NotForScan("EF_RUNTIME"))
            }
            _ => Ok(()),
        }
    }
}

fn once<T>(option: &mut Option<T>, value: Result<T, BadOption>) -> Result<(), BadOption> {
    if option.is_some() {
        return Err(BadOption::Repeated);
    }
    *option = Some(value?);
    Ok(())
}

fn count(word: &[u8]) -> Result<usize, BadOption> {
    let count = parse_i64(word).and_then(|it| usize::try_from(it).ok());
    count.filter(|&it| it > 0).ok_or(BadOption::Value)
}

fn share(word: &[u8]) -> Result<f64, BadOption> {
    parse_f64(word)
        .filter(|&it| it > 0.0)
        .ok_or(BadOption::Value)
}

fn switch(word: &[u8]) -> Result<(), BadOption> {
    match &*Keyword::new(word) {
        b"ON" | b"OFF" | b"AUTO" => Ok(()),
        _ => Err(BadOption::Value),
    }
}

fn policy(word: &[u8]) -> Result<Policy, BadOption> {
    match &*Keyword::new(word) {
        b"ADHOC_BF" => Ok(Policy::Scan),
        b"BATCHES" => Ok(Policy::Walk),
        _ => Err(BadOption::Policy),
    }
}
