//! The values of the built-in modules' types.
//!
//! A module's type implements [`ModuleValue`], which is modelled on Redis's `moduleType`. The
//! keyspace holds such a value in a box and knows nothing else of it, so a new type needs no change
//! here, in the RDB code or in the AOF.

use std::any::Any;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use ref_cast::RefCast;
use smallvec::SmallVec;

use super::View;
use crate::collections::IsSparse;
use crate::keyspace::{Db, Digest, Entry, ModuleState, WrongType};
use crate::resp::Word;

/// A type of value that a module adds. COPY clones it, and a helper thread may drop it.
pub trait ModuleValue: Clone + Send + 'static {
    /// The name that TYPE gives, and that marks the value in an RDB file.
    const NAME: TypeName;
    /// The version of the encoding that [`save`](Self::save) writes. It is below 1024.
    const ENCODING_VERSION: u16;
    /// The newest version that [`load`](Self::load) reads. A type may write an older one, so that
    /// more servers can read what it saves.
    const NEWEST_VERSION: u16 = Self::ENCODING_VERSION;
    /// Whether values never go to the tier. A type must say so if it uses `stored`, `removed`,
    /// `renaming` or `unlinked`, since none of those is called for a cold value.
    const STAYS_IN_MEMORY: bool = false;

    /// Writes the value for a snapshot or for DUMP. This may run in a forked child.
    fn save(&self, out: &mut dyn Encoder);

    /// Reads what [`save`](Self::save) wrote, in this `version` or an older one. The input is not to
    /// be trusted, so this must check all that the type's commands rely on.
    fn load(input: &mut dyn Decoder, version: u16) -> Result<Self, BadEncoding>;

    /// Emits the commands that rebuild the value at `key`, for an AOF that has no RDB preamble and for
    /// slot migration. A value that emits none is written as a RESTORE.
    fn rewrite(&self, _key: &[u8], _emit: Emit) {}

    /// Adds the value's contents to the fingerprint of DEBUG DIGEST.
    fn digest(&self, digest: &mut Digest);

    /// The memory that the value owns, beyond its own size. A big collection may estimate this from
    /// `samples` of its members, where 0 is all of them.
    fn heap_bytes(&self, samples: usize) -> usize;

    /// Roughly how many allocations dropping the value frees. A costly one is freed in the background.
    fn allocations(&self) -> usize;

    /// Moves a few of the value's allocations out of sparsely used pages, for active defragmentation.
    /// The `cursor` is 0 at first. Returns that of the next few, or 0 after the last. Commands may
    /// change the value between two calls.
    fn relocate(&mut self, cursor: usize, is_sparse: IsSparse) -> usize;

    /// The value has come to be at `key`, by a command or a load. Whatever was there before has
    /// been [`removed`](Self::removed).
    fn stored(&mut self, _key: &[u8], _state: &mut ModuleState) {}

    /// The value has left its key: it was deleted, replaced, renamed, moved, expired or evicted. A
    /// flush does not call this, since it drops the `state` too.
    fn removed(&self, _state: &mut ModuleState) {}

    /// RENAME has removed the value, and is about to store it at `key`. Values in `db` that refer
    /// to it by name can be brought up to date here.
    fn renaming(&mut self, _key: &[u8], _db: &mut Db) {}

    /// A copy without the value's references to other keys, or `None` if it has none. COPY, MOVE
    /// and DUMP take this, since they part a value from those keys.
    fn unlinked(&self) -> Option<Self> {
        None
    }

    /// Starts loading the memory that a pipelined command is about to need. `member` is the word
    /// that the command's row marks as one.
    fn prefetch(&self, _member: &[u8]) {}
}

/// A callback that writes one command to the AOF, given its name and arguments.
pub type Emit<'a> = &'a mut dyn FnMut(&[&dyn Word]);

/// Writes the fields of a module's value. Each is tagged with its kind, so that even a reader
/// without the module can skip it.
pub trait Encoder {
    fn unsigned(&mut self, number: u64);
    fn double(&mut self, number: f64);
    fn bytes(&mut self, bytes: &[u8]);
}

/// Reads the fields that an [`Encoder`] wrote, in the same order.
pub trait Decoder {
    fn unsigned(&mut self) -> Result<u64, BadEncoding>;
    fn double(&mut self) -> Result<f64, BadEncoding>;
    fn bytes(&mut self) -> Result<Vec<u8>, BadEncoding>;
}

/// Says what is wrong with a saved value.
#[derive(Debug)]
pub struct BadEncoding(pub &'static str);

/// The name of a module's type: nine letters, which an RDB file packs into six bits each.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct TypeName {
    text: &'static str,
    packed: u64,
}

impl TypeName {
    const LEN: usize = 9;
    const LETTERS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";

    /// Packs a name. It panics on another length or an unknown letter, which in a constant is a
    /// compile error.
    pub const fn new(text: &'static str) -> Self {
        assert!(text.len() == Self::LEN, "a type's name has nine letters");
        let mut packed = 0;
        let mut index = 0;
        while index < Self::LEN {
            let mut code = 0;
            while Self::LETTERS[code] != text.as_bytes()[index] {
                code += 1;
            }
            packed = packed << 6 | code as u64;
            index += 1;
        }
        Self { text, packed }
    }

    pub fn as_str(self) -> &'static str {
        self.text
    }

    /// The name in 54 bits.
    pub fn packed(self) -> u64 {
        self.packed
    }

    /// Spells out a packed name, which need not be that of any type here.
    pub fn unpack(packed: u64) -> String {
        let letter = |place: usize| Self::LETTERS[(packed >> (6 * place)) as usize % 64];
        (0..Self::LEN).rev().map(letter).map(char::from).collect()
    }
}

/// A [`ModuleValue`] whose type has been erased.
pub trait AnyValue: Any + Send {
    fn name(&self) -> TypeName;
    fn encoding_version(&self) -> u16;
    fn stays_in_memory(&self) -> bool;
    fn save(&self, out: &mut dyn Encoder);
    fn rewrite(&self, key: &[u8], emit: Emit);
    fn digest(&self, digest: &mut Digest);
    /// The value's own size, plus the memory that it owns.
    fn memory_bytes(&self, samples: usize) -> usize;
    fn allocations(&self) -> usize;
    fn relocate(&mut self, cursor: usize, is_sparse: IsSparse) -> usize;
    fn prefetch(&self, member: &[u8]);
    /// Moves the value to a new box. What it owns stays where it is.
    fn rebox(self: Box<Self>) -> Box<dyn AnyValue>;
    fn clone_box(&self) -> Box<dyn AnyValue>;
    fn stored(&mut self, key: &[u8], state: &mut ModuleState);
    fn removed(&self, state: &mut ModuleState);
    fn renaming(&mut self, key: &[u8], db: &mut Db);
    fn unlinked(&self) -> Option<Box<dyn AnyValue>>;
}

/// Keeps the methods of [`AnyValue`] off the module's own type, where their names would clash.
struct Erased<T>(T);

impl<T: ModuleValue> AnyValue for Erased<T> {
    fn name(&self) -> TypeName {
        T::NAME
    }

    fn encoding_version(&self) -> u16 {
        T::ENCODING_VERSION
    }

    fn stays_in_memory(&self) -> bool {
        T::STAYS_IN_MEMORY
    }

    fn save(&self, out: &mut dyn Encoder) {
        self.0.save(out);
    }

    fn rewrite(&self, key: &[u8], emit: Emit) {
        self.0.rewrite(key, emit);
    }

    fn digest(&self, digest: &mut Digest) {
        self.0.digest(digest);
    }

    fn memory_bytes(&self, samples: usize) -> usize {
        size_of::<T>() + self.0.heap_bytes(samples)
    }

    fn allocations(&self) -> usize {
        self.0.allocations()
    }

    fn relocate(&mut self, cursor: usize, is_sparse: IsSparse) -> usize {
        self.0.relocate(cursor, is_sparse)
    }

    fn prefetch(&self, member: &[u8]) {
        self.0.prefetch(member);
    }

    fn rebox(self: Box<Self>) -> Box<dyn AnyValue> {
        Box::new(Self(self.0))
    }

    fn clone_box(&self) -> Box<dyn AnyValue> {
        Box::new(Self(self.0.clone()))
    }

    fn stored(&mut self, key: &[u8], state: &mut ModuleState) {
        self.0.stored(key, state);
    }

    fn removed(&self, state: &mut ModuleState) {
        self.0.removed(state);
    }

    fn renaming(&mut self, key: &[u8], db: &mut Db) {
        self.0.renaming(key, db);
    }

    fn unlinked(&self) -> Option<Box<dyn AnyValue>> {
        Some(Box::new(Self(self.0.unlinked()?)))
    }
}

/// What is needed to load a value of a type, when all that is known is the name in a file.
#[derive(Clone, Copy)]
pub struct ModuleType {
    pub name: TypeName,
    pub newest_version: u16,
    pub load: fn(key: &[u8], &mut dyn Decoder, version: u16) -> Result<Entry, BadEncoding>,
}

impl ModuleType {
    pub const fn of<T: ModuleValue>() -> Self {
        assert!(T::ENCODING_VERSION < 1024, "the version has ten bits");
        Self {
            name: T::NAME,
            newest_version: T::NEWEST_VERSION,
            load: |key, input, version| Ok(Boxed::entry(key, T::load(input, version)?)),
        }
    }
}

/// The types of all the modules that a server has.
pub type ModuleTypes = Arc<[ModuleType]>;

/// An entry that is known to hold a module's `T`. Commands ask a database for one, as in
/// `db.get::<Boxed<Filter>>(key)`, and use it as a `T`.
#[derive(RefCast)]
#[repr(transparent)]
pub struct Boxed<T>(Entry, PhantomData<T>);

impl<T: ModuleValue> Boxed<T> {
    /// An entry for a database's `put`.
    pub fn entry(key: &[u8], value: T) -> Entry {
        Entry::new_module(key, Box::new(Erased(value)), None)
    }
}

fn downcast<T: ModuleValue>(entry: &Entry) -> Option<&T> {
    let value: &dyn Any = entry.module_value()?;
    value.downcast_ref().map(|Erased(value)| value)
}

impl<T: ModuleValue> View for Boxed<T> {
    #[inline]
    fn view(entry: &Entry) -> Result<&Self, WrongType> {
        downcast::<T>(entry).ok_or(WrongType)?;
        Ok(Self::ref_cast(entry))
    }
}

impl<T: ModuleValue> Deref for Boxed<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        downcast(&self.0).expect("the type was checked")
    }
}

impl<T: ModuleValue> DerefMut for Boxed<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        let value: &mut dyn Any = self.0.module_value_mut().expect("the type was checked");
        let Erased(value) = value.downcast_mut().expect("the type was checked");
        value
    }
}

impl Entry {
    #[inline]
    pub(in crate::keyspace) fn tell_stored(&mut self, state: &mut ModuleState) {
        if self.module_value().is_some() {
            let key = SmallVec::<[u8; 64]>::from_slice(self.key());
            let value = self.module_value_mut().expect("the type was checked");
            value.stored(&key, state);
        }
    }

    #[inline]
    pub(in crate::keyspace) fn tell_removed(&self, state: &mut ModuleState) {
        if let Some(value) = self.module_value() {
            value.removed(state);
        }
    }

    /// Gives an entry that was taken from `db` the key under which it is to go back.
    pub fn rename(&mut self, key: &[u8], db: &mut Db) {
        if let Some(value) = self.module_value_mut() {
            value.renaming(key, db);
        }
        self.set_key(key);
    }

    /// A copy without the value's references to other keys, or `None` if it has none.
    pub fn unlinked(&self) -> Option<Self> {
        let value = self.module_value()?.unlinked()?;
        Some(Self::new_module(self.key(), value, self.deadline()))
    }
}

#[test]
fn a_name_packs_as_redis_packs_it() {
    // The ID that Redis writes for version 3 of RedisJSON's type.
    let id: u64 = 0x45e2_5238_df91_2c03;
    assert_eq!(TypeName::new("ReJSON-RL").packed(), id >> 10);
    assert_eq!(TypeName::unpack(id >> 10), "ReJSON-RL");
}
