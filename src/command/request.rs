//! A request that outlives the input buffer that it came in.

use smallvec::SmallVec;

use super::CommandId;

/// A copy of a request that runs later: queued by MULTI, blocked on keys, or held by a pause.
#[derive(Clone)]
pub struct OwnedRequest {
    pub id: CommandId,
    pub words: Vec<Vec<u8>>,
}

impl OwnedRequest {
    pub fn new(id: CommandId, words: &[&[u8]]) -> Self {
        Self {
            id,
            words: words.iter().map(|word| word.to_vec()).collect(),
        }
    }

    pub fn borrowed(&self) -> SmallVec<[&[u8]; 8]> {
        self.words.iter().map(Vec::as_slice).collect()
    }
}
