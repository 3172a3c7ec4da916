//! A dictionary as a value in the keyspace, and its RDB encoding: the number of suggestions, and
//! then the text, score and payload of each. Texts and payloads end in a zero byte. Version 0 has
//! no payloads.

use super::dictionary::Dictionary;
use crate::collections::IsSparse;
use crate::keyspace::Digest;
use crate::keyspace::values::{BadEncoding, Decoder, Encoder, ModuleValue, TypeName};

impl ModuleValue for Dictionary {
    const NAME: TypeName = TypeName::new("trietype0");
    const ENCODING_VERSION: u16 = 1;

    fn save(&self, out: &mut dyn Encoder) {
        out.unsigned(self.len() as u64);
        for suggestion in self.suggestions() {
            out.bytes(&[&*suggestion.text, b"\0"].concat());
            out.double(suggestion.score.into());
            out.bytes(&[&*suggestion.payload, b"\0"].concat());
        }
    }

    fn load(input: &mut dyn Decoder, version: u16) -> Result<Self, BadEncoding> {
        let terminated = |input: &mut dyn Decoder| {
            let mut bytes = input.bytes()?;
            bytes.pop();
            Ok(bytes)
        };
        let mut dictionary = Self::default();
        for _ in 0..input.unsigned()? {
            let text = terminated(input)?;
            let score = input.double()? as f32;
            let payload = if version > 0 {
                terminated(input)?
            } else {
                Vec::new()
            };
            if score.is_nan() {
                return Err(BadEncoding("a suggestion's score is not a number"));
            }
            dictionary.set(&text, score, &payload);
        }
        Ok(dictionary)
    }

    fn digest(&self, digest: &mut Digest) {
        for suggestion in self.suggestions() {
            digest.append(&suggestion.text);
            digest.append(&suggestion.score.to_le_bytes());
            digest.append(&suggestion.payload);
        }
    }

    fn heap_bytes(&self, _samples: usize) -> usize {
        self.estimated_bytes()
    }

    fn allocations(&self) -> usize {
        1 + 3 * self.len()
    }

    fn relocate(&mut self, cursor: usize, is_sparse: IsSparse) -> usize {
        self.root.relocate(cursor, is_sparse);
        if cursor + 1 < self.len() {
            cursor + 1
        } else {
            0
        }
    }
}
