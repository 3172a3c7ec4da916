//! A set of integers as a sorted array.
//!
//! The storage holds one byte, the width of a member (2, 4 or 8), and then the members, little-endian. Empty
//! storage is an empty set too. The width grows to suit the widest member ever added, as it does in Redis.

use super::buffer::Buffer;

const HEADER_BYTES: usize = 1;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("invalid intset")]
pub struct InvalidIntset;

/// A sorted set of integers in storage `B`.
#[derive(Clone, Copy, Debug, Default)]
pub struct IntSet<B>(B);

impl<B: AsRef<[u8]>> IntSet<B> {
    /// Wraps storage that is empty or that an `IntSet` filled. Other bytes may make later calls panic.
    pub fn new(storage: B) -> Self {
        Self(storage)
    }

    pub fn view(&self) -> IntSet<&[u8]> {
        IntSet(self.0.as_ref())
    }

    pub fn len(&self) -> usize {
        let (width, members) = self.view().parts();
        members.len() >> width.trailing_zeros()
    }

    /// The member at `index`, in ascending order.
    pub fn get(&self, index: usize) -> Option<i64> {
        let (width, members) = self.view().parts();
        members.chunks_exact(width).nth(index).map(read)
    }

    pub fn contains(&self, value: i64) -> bool {
        self.search(value).is_ok()
    }

    /// Binary search: the index of `value`, or else the index at which it would be inserted.
    fn search(&self, value: i64) -> Result<usize, usize> {
        fn search_as<const WIDTH: usize>(members: &[u8], value: i64) -> Result<usize, usize> {
            members
                .as_chunks::<WIDTH>()
                .0
                .binary_search_by_key(&value, |member| read(member))
        }
        match self.view().parts() {
            (2, members) => search_as::<2>(members, value),
            (4, members) => search_as::<4>(members, value),
            (_, members) => search_as::<8>(members, value),
        }
    }

    /// Appends the set as Redis's intset: a `u32` width, a `u32` count and the members.
    pub fn write_intset(&self, out: &mut Vec<u8>) {
        let (width, members) = self.view().parts();
        out.extend((width as u32).to_le_bytes());
        out.extend((self.len() as u32).to_le_bytes());
        out.extend_from_slice(members);
    }
}

impl<'a> IntSet<&'a [u8]> {
    /// The width of a member in bytes, and the bytes of all members.
    fn parts(self) -> (usize, &'a [u8]) {
        self.0
            .split_first()
            .map_or((2, &[]), |(&width, members)| (width.into(), members))
    }

    /// The members in ascending order.
    pub fn iter(self) -> Iter<'a> {
        let (width, members) = self.parts();
        Iter(members.chunks_exact(width))
    }
}

impl<B: Buffer> IntSet<B> {
    /// Adds a member, widening the others if it needs more bytes. Returns whether it was new.
    pub fn insert(&mut self, value: i64) -> bool {
        let Err(index) = self.search(value) else {
            return false;
        };
        let old_width = self.view().parts().0;
        let len = self.len();
        let width = old_width.max(width_of(value));
        if len > 0 && width == old_width {
            let offset = HEADER_BYTES + index * width;
            write(self.0.splice(offset..offset, width), value);
            return true;
        }

        let old_size = self.0.as_ref().len();
        self.0.splice(
            old_size..old_size,
            HEADER_BYTES + (len + 1) * width - old_size,
        );
        let (header, members) = self.0.bytes_mut().split_at_mut(HEADER_BYTES);
        header[0] = width as u8;
        // From the top down, so that no member is overwritten before it has moved.
        for from in (0..len).rev() {
            let member = read(&members[from * old_width..][..old_width]);
            let to = if from >= index { from + 1 } else { from };
            write(&mut members[to * width..][..width], member);
        }
        write(&mut members[index * width..][..width], value);
        true
    }

    /// Removes a member, and returns whether it was present.
    pub fn remove(&mut self, value: i64) -> bool {
        let Ok(index) = self.search(value) else {
            return false;
        };
        let width = self.view().parts().0;
        let offset = HEADER_BYTES + index * width;
        self.0.splice(offset..offset + width, 0);
        true
    }
}

impl IntSet<Vec<u8>> {
    /// Checks an untrusted intset, which must have at least one member.
    pub fn from_intset(intset: &[u8]) -> Result<Self, InvalidIntset> {
        let (&width, rest) = intset.split_first_chunk().ok_or(InvalidIntset)?;
        let (&count, members) = rest.split_first_chunk().ok_or(InvalidIntset)?;
        let width = u32::from_le_bytes(width);
        let count = u32::from_le_bytes(count);
        let is_valid = matches!(width, 2 | 4 | 8)
            && count > 0
            && u64::from(width) * u64::from(count) == members.len() as u64
            && members
                .chunks_exact(width as usize)
                .map(read)
                .is_sorted_by(|low, high| low < high);
        is_valid
            .then(|| Self([&[width as u8], members].concat()))
            .ok_or(InvalidIntset)
    }
}

/// Walks a set's members from either end.
#[derive(Clone)]
pub struct Iter<'a>(std::slice::ChunksExact<'a, u8>);

impl Iterator for Iter<'_> {
    type Item = i64;

    fn next(&mut self) -> Option<i64> {
        self.0.next().map(read)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl DoubleEndedIterator for Iter<'_> {
    fn next_back(&mut self) -> Option<i64> {
        self.0.next_back().map(read)
    }
}

impl ExactSizeIterator for Iter<'_> {}

fn width_of(value: i64) -> usize {
    match value {
        -0x8000..0x8000 => 2,
        -0x8000_0000..0x8000_0000 => 4,
        _ => 8,
    }
}

#[inline]
fn read(member: &[u8]) -> i64 {
    match *member {
        [a, b] => i16::from_le_bytes([a, b]).into(),
        [a, b, c, d] => i32::from_le_bytes([a, b, c, d]).into(),
        _ => i64::from_le_bytes(member.try_into().expect("members are 2, 4 or 8 bytes wide")),
    }
}

fn write(member: &mut [u8], value: i64) {
    member.copy_from_slice(&value.to_le_bytes()[..member.len()]);
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;
    use crate::collections::buffer::Scribbling;

    /// What Redis stores for the members 1, -2 and 70000.
    const FROM_REDIS: &[u8] = b"\x04\0\0\0\x03\0\0\0\xfe\xff\xff\xff\x01\0\0\0\x70\x11\x01\0";

    fn value() -> impl Strategy<Value = i64> {
        prop_oneof![12 => -8..8i64, 1 => (any::<i64>(), 0..64u32).prop_map(|(value, shift)| value >> shift)]
    }

    proptest! {
        #[test]
        fn behaves_like_a_sorted_set(steps in prop::collection::vec((any::<bool>(), value()), 0..60)) {
            let mut set = IntSet::new(Scribbling::default());
            let mut model = BTreeSet::new();
            for (index, (add, value)) in steps.into_iter().enumerate() {
                prop_assert_eq!(set.contains(value), model.contains(&value));
                if add {
                    prop_assert_eq!(set.insert(value), model.insert(value));
                } else {
                    prop_assert_eq!(set.remove(value), model.remove(&value));
                }
                prop_assert_eq!((set.len(), set.get(index % 8)), (model.len(), model.iter().nth(index % 8).copied()));
                prop_assert!(set.view().iter().eq(model.iter().copied()));
            }
        }
    }

    #[test]
    fn converts_to_and_from_redis_bytes() {
        let mut set = IntSet::new(Vec::new());
        let mut bytes = Vec::new();
        assert!([1, -2, 70_000].into_iter().all(|value| set.insert(value)));
        set.write_intset(&mut bytes);
        assert_eq!(bytes, FROM_REDIS);
        assert_eq!(IntSet::from_intset(FROM_REDIS).unwrap().0, set.0);
    }

    #[test]
    fn refuses_bad_widths_counts_and_order() {
        for (offset, byte) in [(0, 0), (0, 3), (4, 2), (7, 0xff), (11, 0x7f)] {
            let mut damaged = FROM_REDIS.to_vec();
            damaged[offset] = byte;
            assert!(IntSet::from_intset(&damaged).is_err());
        }
        assert!(IntSet::from_intset(b"\x02\0\0\0\x02\0\0\0\x07\0\x07\0").is_err());
        assert!((0..FROM_REDIS.len()).all(|len| IntSet::from_intset(&FROM_REDIS[..len]).is_err()));
    }
}
