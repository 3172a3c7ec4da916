//! Maps from byte strings that users choose, such as channels and watched keys.
//!
//! The standard `HashMap` rehashes everything at once when it grows, and never shrinks by itself. With
//! a million names that stalls the loop and then keeps the memory. These maps are built on [`Table`],
//! which does both a bucket at a time.

use std::collections::BTreeMap;

use rand::Rng;

use super::prefetch::prefetch;
use super::table::{Keyed, Position, Table};

struct Named<V> {
    name: Box<[u8]>,
    value: V,
}

impl<V> Keyed for Box<Named<V>> {
    fn key(&self) -> &[u8] {
        &self.name
    }

    fn prefetch(&self) {
        prefetch(&raw const **self);
    }
}

/// A map in no particular order.
pub struct NameMap<V>(Table<Box<Named<V>>>);

impl<V> Default for NameMap<V> {
    fn default() -> Self {
        Self(Table::default())
    }
}

impl<V> NameMap<V> {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// These maps are asked about every changed key and are usually empty, which needs no hashing.
    #[inline]
    fn find(&self, name: &[u8]) -> Option<Position> {
        if self.is_empty() {
            return None;
        }
        self.0.find(self.0.hash(name), name)
    }

    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<&V> {
        Some(&self.0.at(self.find(name)?).value)
    }

    #[inline]
    pub fn get_mut(&mut self, name: &[u8]) -> Option<&mut V> {
        let position = self.find(name)?;
        Some(&mut self.0.at_mut(position).value)
    }

    pub fn get_or_insert_with(&mut self, name: &[u8], make: impl FnOnce() -> V) -> &mut V {
        let hash = self.0.hash(name);
        let position = self.0.find(hash, name).unwrap_or_else(|| {
            let named = Named {
                name: name.into(),
                value: make(),
            };
            self.0.insert(hash, Box::new(named))
        });
        &mut self.0.at_mut(position).value
    }

    pub fn remove(&mut self, name: &[u8]) -> Option<V> {
        let position = self.find(name)?;
        Some(self.0.remove_at(position).value)
    }

    pub fn remove_random(&mut self, rng: &mut impl Rng) -> Option<(Box<[u8]>, V)> {
        let Named { name, value } = *self.0.remove_at(self.0.sample(rng)?);
        Some((name, value))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &V)> {
        self.0.iter().map(|named| (&*named.name, &named.value))
    }
}

/// A map that also finds the names which a text starts with. That takes one look-up for each length
/// of name, however many names there are.
#[derive(Default)]
pub struct PrefixMap<V> {
    map: NameMap<V>,
    /// How many names there are of each length.
    lens: BTreeMap<usize, usize>,
}

impl<V: Default> PrefixMap<V> {
    pub fn len(&self) -> usize {
        self.map.len()
    }

    pub fn get_mut(&mut self, prefix: &[u8]) -> Option<&mut V> {
        self.map.get_mut(prefix)
    }

    pub fn get_or_default(&mut self, prefix: &[u8]) -> &mut V {
        self.map.get_or_insert_with(prefix, || {
            *self.lens.entry(prefix.len()).or_default() += 1;
            V::default()
        })
    }

    pub fn remove(&mut self, prefix: &[u8]) {
        if self.map.remove(prefix).is_none() {
            return;
        }
        let count = self.lens.get_mut(&prefix.len()).expect("it was counted");
        *count -= 1;
        if *count == 0 {
            self.lens.remove(&prefix.len());
        }
    }

    /// The values under the prefixes of `text`, the shortest first.
    pub fn matching(&self, text: &[u8]) -> impl Iterator<Item = &V> {
        let lens = self.lens.range(..=text.len());
        lens.filter_map(|(&len, _)| self.map.get(&text[..len]))
    }

    /// Shows `edit` each prefix of `text` that is in the map, with its value.
    pub fn edit_matching(&mut self, text: &[u8], mut edit: impl FnMut(&[u8], &mut V)) {
        for (&len, _) in self.lens.range(..=text.len()) {
            if let Some(value) = self.map.get_mut(&text[..len]) {
                edit(&text[..len], value);
            }
        }
    }
}

#[test]
fn a_text_finds_just_its_own_prefixes() {
    let mut map = PrefixMap::default();
    for prefix in ["", "a", "b", "ab", "abc", "abcd", "ab"] {
        *map.get_or_default(prefix.as_bytes()) = prefix;
    }
    let found = |map: &PrefixMap<&'static str>| map.matching(b"abc").copied().collect::<Vec<_>>();
    assert_eq!(found(&map), ["", "a", "ab", "abc"]);
    for prefix in ["b", "ab", "zz"] {
        map.remove(prefix.as_bytes());
    }
    assert_eq!(found(&map), ["", "a", "abc"]);
    assert_eq!([map.len(), map.lens.len()], [4, 4]);
}
