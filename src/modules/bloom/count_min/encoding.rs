//! A count-min sketch as a value in the keyspace, and its RDB encoding: the width, the depth, the
//! total, and the counters as a string.

use super::sketch::{CountMin, Counters};
use crate::collections::IsSparse;
use crate::keyspace::Digest;
use crate::keyspace::values::{BadEncoding, Decoder, Encoder, ModuleValue, TypeName};
use crate::modules::bloom::size::cost_of_freeing;

impl ModuleValue for CountMin {
    const NAME: TypeName = TypeName::new("CMSk-TYPE");
    const ENCODING_VERSION: u16 = 0;

    fn save(&self, out: &mut dyn Encoder) {
        out.unsigned(self.counters.width());
        out.unsigned(self.counters.depth());
        out.unsigned(self.total.cast_unsigned());
        out.bytes(self.counters.bytes());
    }

    fn load(input: &mut dyn Decoder, _version: u16) -> Result<Self, BadEncoding> {
        let width = input.unsigned()?;
        let depth = input.unsigned()?;
        let total = input.unsigned()?.cast_signed();
        let counters = Counters::from_saved(width, depth, input.bytes()?)?;
        Ok(Self { counters, total })
    }

    fn digest(&self, digest: &mut Digest) {
        digest.append(&self.counters.width().to_le_bytes());
        digest.append(&self.total.to_le_bytes());
        digest.append(self.counters.bytes());
    }

    fn heap_bytes(&self, _samples: usize) -> usize {
        self.counters.bytes().len()
    }

    fn allocations(&self) -> usize {
        1 + cost_of_freeing(self.heap_bytes(0))
    }

    fn relocate(&mut self, _cursor: usize, is_sparse: IsSparse) -> usize {
        self.counters.relocate(is_sparse);
        0
    }
}
