//! The names of labels, types and properties. Compact replies give their numbers, which clients
//! remember, so a name keeps its number for as long as the graph lasts.

use smol_str::SmolStr;
use xxhash_rust::xxh3::xxh3_64;

use crate::modules::graph::IndexSet;
use crate::modules::graph::error::{Result, fail};

pub type NameId = u32;

const MAX_NAME_BYTES: usize = 512;
/// FalkorDB numbers properties in 16 bits, and keeps the two highest numbers for itself.
const MAX_KEYS: usize = u16::MAX as usize - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Namespace {
    Labels,
    Types,
    Keys,
}

impl Namespace {
    pub const ALL: [Self; 3] = [Self::Labels, Self::Types, Self::Keys];

    /// Checks a name that is to get the number `id`.
    pub fn admit(self, name: &str, id: usize) -> Result {
        if self == Self::Keys && id >= MAX_KEYS {
            fail!(
                "Max number of attributes exceeded, graph does not support more than {MAX_KEYS} unique attribute names"
            );
        }
        check_name(name)
    }
}

pub fn check_name(name: &str) -> Result {
    if name.len() > MAX_NAME_BYTES {
        fail!("Identifier exceeds maximum length of {MAX_NAME_BYTES} characters");
    }
    Ok(())
}

#[derive(Clone, Default)]
pub struct Names {
    names: IndexSet<SmolStr>,
    checksum: u32,
}

impl Names {
    pub fn len(&self) -> usize {
        self.names.len()
    }

    #[inline]
    pub fn find(&self, name: &str) -> Option<NameId> {
        self.names.get_index_of(name).map(|id| id as NameId)
    }

    pub fn name(&self, id: NameId) -> &SmolStr {
        &self.names[id as usize]
    }

    /// The number that some untrusted input has, if a name has it too.
    pub fn checked(&self, id: u64) -> Option<NameId> {
        (id < self.len() as u64).then_some(id as NameId)
    }

    pub fn iter(&self) -> impl Iterator<Item = (NameId, &SmolStr)> {
        (0..).zip(&self.names)
    }

    /// Returns whether the name is new.
    pub fn push(&mut self, name: &str) -> bool {
        let is_new = self.names.insert(name.into());
        if is_new {
            self.checksum ^= xxh3_64(name.as_bytes()) as u32;
        }
        is_new
    }

    pub(super) fn pop(&mut self) {
        let name = self.names.pop().expect("a name was pushed");
        self.checksum ^= xxh3_64(name.as_bytes()) as u32;
    }

    pub(super) fn checksum(&self) -> u32 {
        self.checksum
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.names.capacity() * (size_of::<SmolStr>() + 2 * size_of::<usize>())
    }
}
