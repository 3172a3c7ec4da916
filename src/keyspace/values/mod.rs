//! Typed views of an entry.
//!
//! [`Str`], [`List`], [`Hash`](struct@Hash) and the rest are transparent wrappers of [`Entry`], so
//! a checked reference to an entry can be cast to one at no cost. Each type's file holds the logic
//! of its encodings: when a value is packed inside its entry, and when it moves out to a [`Large`].

pub mod array;
pub mod hash;
pub mod list;
mod module;
pub mod set;
pub mod sorted_set;
pub mod stream;
mod string;

use ref_cast::RefCast;

pub use self::array::Array;
pub use self::hash::Hash;
pub use self::list::List;
pub use self::module::{AnyValue, BadEncoding, Boxed, Decoder, Emit, Encoder};
pub use self::module::{ModuleType, ModuleTypes, ModuleValue, TypeName};
pub use self::set::Set;
pub use self::sorted_set::SortedSet;
pub use self::stream::Stream;
pub use self::string::{LongString, Source, Str};
use super::cold::Stub;
use super::deadlines::Timing;
use super::sizes::SizeBin;
use super::{Entry, Millis, WrongType};
use crate::collections::IsSparse;
use crate::collections::block_list::BlockList;
use crate::collections::delta::Pieces;
use crate::collections::field_table::FieldTable;
use crate::collections::packed::Element;
use crate::collections::record::Record;
use crate::collections::scored_set::ScoredSet;
use crate::collections::sparse_array::SparseArray;
use crate::collections::stream::StreamData;
use crate::collections::stream::StreamId;
use crate::collections::table::Table;
use crate::resp::{Word, write_joined_bulk};

/// A collection stops being packed at this size, whatever the settings allow.
const MAX_PACKED_BYTES: usize = 1 << 30;

/// The type of a value, whatever its encoding.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    String,
    List,
    Hash,
    Set,
    SortedSet,
    Stream,
    Array,
    /// Any type of any module.
    Module,
}

/// The encoding of an entry's payload. It takes four bits of the tag, so there can be sixteen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Form {
    String,
    /// A string that was changed in part, which OBJECT ENCODING calls `raw` at any length.
    EditedString,
    /// The result of INCRBYFLOAT, which OBJECT ENCODING never calls `int`.
    DecimalString,
    PackedList,
    PackedHash,
    /// A packed hash whose fields each have a deadline after their value.
    PackedTimedHash,
    /// A packed hash that has had a value too long for a listpack.
    LongPackedHash,
    IntSet,
    PackedSet,
    PackedSortedSet,
    /// The payload is the address of a shared [`Template`](super::Template), and then the packed
    /// values of a hash.
    TemplatedHash,
    /// The same, for a declared template with a value that is too long for a listpack.
    LongTemplatedHash,
    /// The payload is the address of a boxed [`Large`].
    Large,
    /// The payload is the pointer of a boxed [`AnyValue`].
    Module,
    /// The value is in the tier, and the payload is its [`Stub`].
    Cold,
}

impl Form {
    #[inline]
    pub fn has_template(self) -> bool {
        matches!(self, Self::TemplatedHash | Self::LongTemplatedHash)
    }

    /// Whether the payload starts with an address that the entry must release.
    #[inline]
    pub fn has_address(self) -> bool {
        self.has_template() || matches!(self, Self::Large | Self::Module)
    }

    #[inline]
    fn is_string(self) -> bool {
        matches!(
            self,
            Self::String | Self::EditedString | Self::DecimalString
        )
    }
}

/// A value that is stored outside its entry, because of its size or its type.
#[derive(Clone)]
pub(super) enum Large {
    String(LongString),
    List(BlockList),
    Hash(FieldTable),
    Set(Table<Record>),
    SortedSet(ScoredSet),
    Stream(Box<StreamData>),
    Array(SparseArray),
}

/// An entry that is known to be of one type.
pub trait Value: RefCast<From = Entry> + Sized {
    const KIND: Kind;

    /// An empty value for `key`, not yet in any database.
    fn empty(key: &[u8]) -> Self;

    fn into_entry(self) -> Entry;

    /// The name that OBJECT ENCODING gives.
    fn encoding(&self) -> &'static str;

    /// The memory held outside the entry, estimated from `samples` members (0 for all).
    fn outside_bytes(&self, samples: usize) -> usize;

    /// Roughly how many allocations dropping the value frees.
    fn allocations(&self) -> usize;

    /// The table in which members are looked up, if there is one, for prefetching.
    fn members(&self) -> Option<&Table<Record>> {
        None
    }

    #[inline]
    fn of(entry: &Entry) -> Result<&Self, WrongType> {
        if !entry.is_cold() && entry.kind() == Self::KIND {
            Ok(Self::ref_cast(entry))
        } else {
            Err(WrongType)
        }
    }
}

/// A type that a command can ask a database for: a core type, or a module's type in its [`Boxed`].
pub trait View: RefCast<From = Entry> {
    fn view(entry: &Entry) -> Result<&Self, WrongType>;
}

impl<T: Value> View for T {
    #[inline]
    fn view(entry: &Entry) -> Result<&Self, WrongType> {
        T::of(entry)
    }
}

/// The facts about an entry that a database's size counts and deadline index depend on. Comparing
/// the outlines from before and after an edit shows what must be updated.
#[derive(Clone, Copy)]
pub(super) struct Outline {
    pub size: SizeBin,
    pub timing: Timing,
}

impl Outline {
    /// The outline of a key that does not exist.
    pub const MISSING: Self = Self {
        size: SizeBin::NONE,
        timing: Timing {
            key: None,
            first_field: None,
        },
    };
}

/// A view of an entry as the type that it holds, for code that handles every type.
#[derive(Clone, Copy)]
pub enum Typed<'a> {
    String(&'a Str),
    List(&'a List),
    Hash(&'a Hash),
    Set(&'a Set),
    SortedSet(&'a SortedSet),
    Stream(&'a Stream),
    Array(&'a Array),
    Module(&'a dyn AnyValue),
    /// A value of any type that is not in memory.
    Cold(Stub<'a>),
}

/// Evaluates `$body` with `$value` bound to the entry's typed view, or `$other` for a module's value.
/// A cold entry gives the default.
macro_rules! with_value {
    ($entry:expr, |$value:ident| $body:expr, |$module:pat_param| $other:expr) => {
        match $entry.typed() {
            Typed::String($value) => $body,
            Typed::List($value) => $body,
            Typed::Hash($value) => $body,
            Typed::Set($value) => $body,
            Typed::SortedSet($value) => $body,
            Typed::Stream($value) => $body,
            Typed::Array($value) => $body,
            Typed::Module($module) => $other,
            Typed::Cold(_) => Default::default(),
        }
    };
}

impl Entry {
    /// How many members are sampled to estimate a collection's memory, as by default in MEMORY
    /// USAGE.
    pub const USUAL_SAMPLES: usize = 5;

    #[inline]
    pub fn kind(&self) -> Kind {
        match self.form() {
            Form::String | Form::EditedString | Form::DecimalString => Kind::String,
            Form::PackedList => Kind::List,
            Form::PackedHash | Form::PackedTimedHash | Form::LongPackedHash => Kind::Hash,
            Form::TemplatedHash | Form::LongTemplatedHash => Kind::Hash,
            Form::IntSet | Form::PackedSet => Kind::Set,
            Form::PackedSortedSet => Kind::SortedSet,
            Form::Large => match self.large().expect("the form is large") {
                Large::String(_) => Kind::String,
                Large::List(_) => Kind::List,
                Large::Hash(_) => Kind::Hash,
                Large::Set(_) => Kind::Set,
                Large::SortedSet(_) => Kind::SortedSet,
                Large::Stream(_) => Kind::Stream,
                Large::Array(_) => Kind::Array,
            },
            Form::Module => Kind::Module,
            Form::Cold => self.stub().expect("the form is cold").kind(),
        }
    }

    #[inline]
    pub fn typed(&self) -> Typed<'_> {
        if let Some(stub) = self.stub() {
            return Typed::Cold(stub);
        }
        match self.kind() {
            Kind::String => Typed::String(Str::ref_cast(self)),
            Kind::List => Typed::List(List::ref_cast(self)),
            Kind::Hash => Typed::Hash(Hash::ref_cast(self)),
            Kind::Set => Typed::Set(Set::ref_cast(self)),
            Kind::SortedSet => Typed::SortedSet(SortedSet::ref_cast(self)),
            Kind::Stream => Typed::Stream(Stream::ref_cast(self)),
            Kind::Array => Typed::Array(Array::ref_cast(self)),
            Kind::Module => Typed::Module(self.module_value().expect("the kind is a module's")),
        }
    }

    /// The name that TYPE gives.
    pub fn type_name(&self) -> &str {
        match (self.kind(), self.typed()) {
            (Kind::String, _) => "string",
            (Kind::List, _) => "list",
            (Kind::Hash, _) => "hash",
            (Kind::Set, _) => "set",
            (Kind::SortedSet, _) => "zset",
            (Kind::Stream, _) => "stream",
            (Kind::Array, _) => "array",
            (Kind::Module, Typed::Cold(stub)) => stub.module_type_name(),
            (Kind::Module, Typed::Module(value)) => value.name().as_str(),
            (Kind::Module, _) => unreachable!("the kind is a module's"),
        }
    }

    pub fn encoding(&self) -> &'static str {
        with_value!(self, |value| value.encoding(), |_| "raw")
    }

    /// All the memory that the key and its value hold, estimated from `samples` members (0 for all).
    pub fn memory_bytes(&self, samples: usize) -> usize {
        let boxed = self.large().map_or(0, size_of_val);
        let outside = with_value!(self, |core| core.outside_bytes(samples), |module| {
            module.memory_bytes(samples)
        });
        self.allocated_bytes() + boxed + outside
    }

    /// The memory that the value alone holds, by the usual estimate.
    #[inline]
    pub(super) fn value_bytes(&self) -> usize {
        match self.form() {
            Form::Large | Form::Module => self.memory_bytes(Self::USUAL_SAMPLES) - self.key().len(),
            _ => self.payload().len(),
        }
    }

    #[inline]
    pub fn is_empty_collection(&self) -> bool {
        self.outline().size.is_empty_collection()
    }

    pub(super) fn allocations(&self) -> usize {
        with_value!(self, |core| core.allocations(), |module| {
            module.allocations()
        })
    }

    #[inline(always)]
    pub(super) fn outline(&self) -> Outline {
        let (size, first_field) = match self.form().is_string() {
            true => (SizeBin::new(Kind::String, self.payload().len()), None),
            false => self.size_and_first_field(),
        };
        Outline {
            size,
            timing: Timing {
                key: self.deadline(),
                first_field,
            },
        }
    }

    #[inline(never)]
    fn size_and_first_field(&self) -> (SizeBin, Option<Millis>) {
        match self.typed() {
            Typed::String(string) => (SizeBin::new(Kind::String, string.len()), None),
            Typed::List(list) => (SizeBin::new(Kind::List, list.len()), None),
            Typed::Hash(hash) => (SizeBin::new(Kind::Hash, hash.len()), hash.first_deadline()),
            Typed::Set(set) => (SizeBin::new(Kind::Set, set.len()), None),
            Typed::SortedSet(set) => (SizeBin::new(Kind::SortedSet, set.len()), None),
            Typed::Stream(stream) => match stream.producers.first_deadline() {
                None if stream.has_had_releases || stream.producers.is_used() => {
                    (SizeBin::EXTENDED_STREAM, None)
                }
                None => (SizeBin::NONE, None),
                deadline => (SizeBin::STREAM_WITH_DEADLINES, deadline),
            },
            Typed::Array(array) => (SizeBin::new(Kind::Array, array.count()), None),
            Typed::Module(value) => (SizeBin::of_module(value.name()), None),
            Typed::Cold(stub) => (stub.size(), None),
        }
    }

    /// Moves the box of a large value or a module's out of a sparsely used page.
    pub(super) fn relocate_box(&mut self, is_sparse: IsSparse) {
        self.relocate_module_box(is_sparse);
        if self.large_allocation().is_some_and(is_sparse)
            && let Some(large) = self.large_mut()
        {
            let placeholder = Large::String(LongString::Frozen(bytes::Bytes::new()));
            let taken = std::mem::replace(large, placeholder);
            self.set_large(taken);
        }
    }

    /// Moves the few members at the cursor out of sparsely used pages. Returns the cursor of the
    /// next few, or the default cursor after the last.
    pub(super) fn relocate_members(
        &mut self,
        DefragCursor { index, id }: DefragCursor,
        is_sparse: IsSparse,
    ) -> DefragCursor {
        let mut next = DefragCursor::default();
        if let Some(value) = self.module_value_mut() {
            next.index = value.relocate(index, is_sparse);
        }
        match self.large_mut() {
            None | Some(Large::String(_)) => {}
            Some(Large::List(list)) => next.index = list.relocate(index, is_sparse),
            Some(Large::Hash(fields)) => next.index = fields.relocate(index, is_sparse),
            Some(Large::Set(members)) => {
                next.index = members.relocate(index, is_sparse, Record::relocate)
            }
            Some(Large::SortedSet(set)) => next.index = set.relocate(index, is_sparse),
            Some(Large::Stream(stream)) => next.id = stream.entries.relocate(id, is_sparse),
            Some(Large::Array(array)) => {
                next.index = array.relocate(index as u64, is_sparse) as usize
            }
        }
        next
    }

    #[inline]
    pub(super) fn members(&self) -> Option<&Table<Record>> {
        with_value!(self, |value| value.members(), |_| None)
    }
}

/// How far the defragmentation of a collection has come: to a bucket, a block or a slice, or in a stream to
/// an ID.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct DefragCursor {
    index: usize,
    id: StreamId,
}

/// The memory of a table and its records, estimated from `samples` records (0 for all).
fn sampled_bytes(table: &Table<Record>, samples: usize) -> usize {
    let samples = if samples == 0 {
        table.len()
    } else {
        samples.min(table.len())
    };
    let sampled: usize = table
        .iter()
        .take(samples)
        .map(Record::allocated_bytes)
        .sum();
    table.heap_bytes() + sampled * table.len() / samples.max(1)
}

impl Word for Pieces<'_> {
    #[inline]
    fn write_bulk(&self, out: &mut Vec<u8>) {
        match self {
            Self::Whole(element) => element.write_bulk(out),
            Self::Split(pieces) => write_joined_bulk(out, pieces),
        }
    }
}

impl Word for Element<'_> {
    #[inline]
    fn write_bulk(&self, out: &mut Vec<u8>) {
        match self {
            Self::Bytes(bytes) => bytes.write_bulk(out),
            Self::Int(number) => number.write_bulk(out),
        }
    }
}
