//! The listpack that a block of entries is in Redis, and in an RDB file.
//!
//! ```text
//! head:   live count | deleted count | field count | field ... | 0
//! entry:  flags | ms offset | seq offset | value ...                     | element count
//!     or  flags | ms offset | seq offset | field count | field value ... | element count
//! ```
//!
//! A block keeps count of the size that it would have in this form. So it ends where Redis's node does, and an
//! approximate trim removes the same entries.

use super::{StreamEntry, StreamId};
use crate::collections::packed::{EMPTY_LISTPACK_BYTES, Element, Packed, encoded_len};

pub const DELETED: u8 = 1;
pub const SHARES_FIELDS: u8 = 2;

fn count(count: usize) -> Element<'static> {
    Element::Int(count as i64)
}

#[inline]
pub fn offsets(id: StreamId, base: StreamId) -> [i64; 2] {
    [id.ms.wrapping_sub(base.ms), id.seq.wrapping_sub(base.seq)].map(|offset| offset as i64)
}

/// The number that ends an entry, by which Redis walks backwards.
#[inline]
fn element_count(flags: u8, field_count: usize) -> usize {
    match flags & SHARES_FIELDS {
        0 => 4 + 2 * field_count,
        _ => 3 + field_count,
    }
}

/// The size of a node with no entries, less its two counts.
pub fn head_bytes<'a>(fields: impl ExactSizeIterator<Item = Element<'a>>) -> usize {
    let elements = [count(fields.len()), count(0)].into_iter().chain(fields);
    EMPTY_LISTPACK_BYTES + elements.map(encoded_len).sum::<usize>()
}

/// The size of an entry, less its fields and values.
#[inline]
pub fn frame_bytes(flags: u8, [ms, seq]: [i64; 2], field_count: usize) -> usize {
    let len = |number| encoded_len(Element::Int(number));
    let own_count = match flags & SHARES_FIELDS {
        0 => len(field_count as i64),
        _ => 0,
    };
    let last = element_count(flags, field_count) as i64;
    len(flags.into()) + len(ms) + len(seq) + own_count + len(last)
}

/// `counts` are those of the live and the deleted entries, and `size` is about that of the node.
pub fn build<'a>(
    base: StreamId,
    counts: [u32; 2],
    fields: impl ExactSizeIterator<Item = Element<'a>>,
    entries: impl Iterator<Item = StreamEntry<'a>>,
    size: usize,
) -> Packed<Vec<u8>> {
    let mut node = Packed::new(Vec::with_capacity(size + 16));
    node.push(&counts.map(|entries| Element::Int(entries.into())));
    node.push(&[count(fields.len())]);
    node.extend(fields);
    node.push(&[count(0)]);
    let mut scratch = Vec::new();
    for entry in entries {
        let (flags, field_count) = (entry.flags, entry.field_count);
        let [ms, seq] = offsets(entry.id, base);
        node.push(&[flags.into(), ms, seq].map(Element::Int));
        let has_own_fields = flags & SHARES_FIELDS == 0;
        if has_own_fields {
            node.push(&[count(field_count)]);
        }
        for (field, value) in entry.fields() {
            let pair = [field, value.join(&mut scratch)];
            node.push(&pair[usize::from(!has_own_fields)..]);
        }
        node.push(&[count(element_count(flags, field_count))]);
    }
    node
}
