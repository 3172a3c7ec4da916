//! A cuckoo filter as a value in the keyspace, and its RDB encoding.
//!
//! | Fields | Since version |
//! |---|---|
//! | The counts of tables, of buckets in the first table, and of items | 0 |
//! | The count of deletions, the bucket size, the most kicks and the expansion | 4 |
//! | For each table: its count of buckets | 4 |
//! | ... its slots as a string | 0 |

use super::filter::{Filter, Header};
use super::table::Table;
use crate::collections::IsSparse;
use crate::keyspace::Digest;
use crate::keyspace::values::{BadEncoding, Decoder, Emit, Encoder, ModuleValue, TypeName};
use crate::modules::bloom::chunks;
use crate::modules::bloom::size::cost_of_freeing;

impl ModuleValue for Filter {
    const NAME: TypeName = TypeName::new("MBbloomCF");
    const ENCODING_VERSION: u16 = 4;

    fn save(&self, out: &mut dyn Encoder) {
        let header = self.header();
        out.unsigned(header.tables);
        out.unsigned(header.buckets);
        out.unsigned(header.items);
        out.unsigned(header.deletes);
        out.unsigned(header.bucket_size);
        out.unsigned(header.max_iterations);
        out.unsigned(header.expansion);
        for table in self.tables() {
            out.unsigned(table.buckets());
            out.bytes(&table.slots);
        }
    }

    fn load(input: &mut dyn Decoder, version: u16) -> Result<Self, BadEncoding> {
        let has_options = version >= 4;
        let tables = input.unsigned()?;
        let buckets = input.unsigned()?;
        let items = input.unsigned()?;
        let mut read_or = |older: u64| match has_options {
            true => input.unsigned(),
            false => Ok(older),
        };
        let header = Header {
            tables,
            buckets,
            items,
            deletes: read_or(0)?,
            bucket_size: read_or(2)?,
            max_iterations: read_or(20)?,
            expansion: read_or(1)?,
        };
        Self::from_header(header, |slot_count| {
            if has_options && input.unsigned()? != slot_count / header.bucket_size {
                return Err(BadEncoding("a cuckoo filter's count of buckets is wrong"));
            }
            Ok(input.bytes()?.into())
        })
    }

    fn rewrite(&self, key: &[u8], emit: Emit) {
        chunks::rewrite(self, "CF.LOADCHUNK", key, emit);
    }

    fn digest(&self, digest: &mut Digest) {
        chunks::digest(self, digest);
    }

    fn heap_bytes(&self, _samples: usize) -> usize {
        let tables = self.tables().iter();
        tables.map(|it| size_of::<Table>() + it.slots.len()).sum()
    }

    fn allocations(&self) -> usize {
        self.tables().len() + cost_of_freeing(self.heap_bytes(0))
    }

    fn relocate(&mut self, cursor: usize, is_sparse: IsSparse) -> usize {
        self.relocate_table(cursor, is_sparse)
    }
}
