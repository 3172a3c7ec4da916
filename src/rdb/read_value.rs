//! Reads one value in any RDB encoding, and checks every invariant that commands rely on.
//!
//! The value is rebuilt under this server's own limits, so its encoding in memory need not be the
//! one that it was saved in.

use foldhash::HashSet;

use super::format::{VALKEY, kind, node};
use super::input::{Checked, Damage, Input, require};
use super::{array, legacy, module, read_stream, template};
use crate::collections::block_list::{BlockList, End};
use crate::collections::intset::IntSet;
use crate::collections::packed::{Element, Packed};
use crate::config::Config;
use crate::keyspace::values::hash::LAST_FIELD_DEADLINE;
use crate::keyspace::values::{Hash, List, ModuleType, Set, SortedSet, Str, Value};
use crate::keyspace::{Entry, Millis, NewDeadline};
use crate::text::parse_f64;

const REPEATED: &str = "a member is there twice";
const BAD_SCORE: Damage = Damage::Format("a score is not a number");

pub struct ValueReader<'a> {
    pub input: Input<'a>,
    pub templates: template::Defined,
    version: u16,
    config: &'a Config,
    module_types: &'a [ModuleType],
    /// Scratch buffers for a member and its value, which are kept to be reused.
    name: Vec<u8>,
    value: Vec<u8>,
}

impl<'a> ValueReader<'a> {
    pub fn new(
        input: Input<'a>,
        version: u16,
        config: &'a Config,
        module_types: &'a [ModuleType],
    ) -> Self {
        Self {
            input,
            templates: template::Defined::default(),
            version,
            config,
            module_types,
            name: Vec::new(),
            value: Vec::new(),
        }
    }

    /// Reads a value whose type byte is `kind`. The result may be an empty collection, which old
    /// servers could save, and which the caller must not store.
    #[inline]
    pub fn read(&mut self, kind: u8, key: &[u8], deadline: Option<Millis>) -> Checked<Entry> {
        if kind == kind::STRING {
            return Ok(Str::entry(
                key,
                self.input.string(&mut self.value)?.into(),
                deadline,
            ));
        }
        let mut entry = self.collection(kind, key)?;
        entry.set_deadline(deadline);
        Ok(entry)
    }

    fn collection(&mut self, kind: u8, key: &[u8]) -> Checked<Entry> {
        use kind::*;
        Ok(match kind {
            _ if kind > HASH_TIMED_22 && self.version == VALKEY => return Err(Damage::Kind(kind)),
            LIST | LIST_ZIPLIST | LIST_OF_ZIPLISTS | LIST_OF_LISTPACKS => {
                self.list(kind, key)?.into_entry()
            }
            SET => self.set(key)?.into_entry(),
            SET_INTSET | SET_LISTPACK => self.packed_set(kind, key)?.into_entry(),
            ZSET | ZSET_TEXT_SCORES => self.sorted_set(kind, key)?.into_entry(),
            ZSET_ZIPLIST | ZSET_LISTPACK => self.packed_sorted_set(kind, key)?.into_entry(),
            HASH | HASH_TIMED | HASH_TIMED_22 => self.hash(kind, key)?.into_entry(),
            HASH_ZIPMAP
            | HASH_ZIPLIST
            | HASH_LISTPACK
            | HASH_TIMED_LISTPACK
            | HASH_TIMED_LISTPACK_EARLY => self.packed_hash(kind, key)?.into_entry(),
            STREAM_1 | STREAM_2 | STREAM_3 | STREAM_4 | STREAM_5 => {
                read_stream::read(&mut self.input, kind, key, self.config)?.into_entry()
            }
            ARRAY => array::read(&mut self.input, key)?.into_entry(),
            HASH_TEMPLATE_LISTPACK..=HASH_TEMPLATE_ARRAY_REF => {
                let limits = &self.config.encodings;
                let hash = self
                    .templates
                    .read_hash(&mut self.input, kind, key, limits)?;
                hash.into_entry()
            }
            MODULE => module::read(&mut self.input, key, self.module_types)?,
            MODULE_EARLY => return Err(module::refusal(&mut self.input)),
            _ => return Err(Damage::Kind(kind)),
        })
    }

    /// Reads a listpack, ziplist or zipmap, whichever `kind` uses. Each member takes `stride`
    /// elements.
    fn packed(&mut self, kind: u8, stride: usize) -> Checked<Packed<Vec<u8>>> {
        use kind::*;
        let bytes = self.input.string(&mut self.value)?;
        let packed = match kind {
            HASH_ZIPMAP => legacy::from_zipmap(bytes).ok_or(Damage::Format("invalid zipmap")),
            LIST_ZIPLIST | LIST_OF_ZIPLISTS | ZSET_ZIPLIST | HASH_ZIPLIST => {
                legacy::from_ziplist(bytes).ok_or(Damage::Format("invalid ziplist"))
            }
            _ => Packed::from_listpack(bytes).map_err(|_| Damage::Format("invalid listpack")),
        }?;
        require(
            packed.len().is_multiple_of(stride),
            "a packed value ends within a member",
        )?;
        Ok(packed)
    }

    fn list(&mut self, kind: u8, key: &[u8]) -> Checked<List> {
        let mut blocks = BlockList::new();
        let limits = List::limits(self.config);
        let node_count = match kind {
            kind::LIST_ZIPLIST => 1,
            _ => self.input.count()?,
        };
        for _ in 0..node_count {
            let holds = match kind {
                kind::LIST => node::PLAIN,
                kind::LIST_OF_LISTPACKS => self.input.length()?,
                _ => node::PACKED,
            };
            match holds {
                node::PLAIN => blocks.push(
                    End::Back,
                    Element::new(self.input.string(&mut self.value)?),
                    limits,
                ),
                node::PACKED => {
                    let packed = self.packed(kind, 1)?;
                    if limits.fits(packed.listpack_bytes(), packed.len()) {
                        blocks.push_block(packed, limits);
                    } else {
                        for element in packed.view().iter() {
                            blocks.push(End::Back, element, limits);
                        }
                    }
                }
                _ => return Err(Damage::Format("a list's node is of an unknown kind")),
            }
        }
        Ok(List::from_blocks(key, blocks, limits))
    }

    fn set(&mut self, key: &[u8]) -> Checked<Set> {
        let mut set = Set::empty(key);
        let count = self.input.count()?;
        let limits = &self.config.encodings;
        let expected = self.input.expected(count);
        for nth in 0..count {
            let member = self.input.string(&mut self.name)?;
            if nth == 0 {
                set.expect(expected, member, limits);
            }
            require(set.insert(member, limits), REPEATED)?;
        }
        Ok(set)
    }

    fn packed_set(&mut self, kind: u8, key: &[u8]) -> Checked<Set> {
        if kind == kind::SET_INTSET {
            let numbers = IntSet::from_intset(self.input.string(&mut self.value)?)
                .map_err(|_| Damage::Format("invalid intset"))?;
            let members: Vec<_> = numbers.view().iter().map(Element::Int).collect();
            return Ok(Set::from_members(key, &members, &self.config.encodings));
        }
        let packed = self.packed(kind, 1)?;
        require_distinct(&packed, 1)?;
        Ok(Set::from_members(
            key,
            &packed.view().iter().collect::<Vec<_>>(),
            &self.config.encodings,
        ))
    }

    fn sorted_set(&mut self, kind: u8, key: &[u8]) -> Checked<SortedSet> {
        let mut set = SortedSet::empty(key);
        let count = self.input.count()?;
        let limits = &self.config.encodings;
        set.expect(self.input.expected(count), limits);
        for _ in 0..count {
            let member = self.input.string(&mut self.name)?;
            let score = match kind {
                kind::ZSET => {
                    Some(f64::from_le_bytes(self.input.array()?)).filter(|score| !score.is_nan())
                }
                // A score in text follows its length. Three lengths stand for NaN and the
                // infinities.
                _ => match self.input.byte()? {
                    253 => None,
                    254 => Some(f64::INFINITY),
                    255 => Some(f64::NEG_INFINITY),
                    len => parse_f64(self.input.take(len.into())?),
                },
            };
            let score = score.ok_or(BAD_SCORE)?;
            set.insert_with(member, limits, |_| Some(score));
        }
        require(set.len() == count, REPEATED)?;
        Ok(set)
    }

    fn packed_sorted_set(&mut self, kind: u8, key: &[u8]) -> Checked<SortedSet> {
        let packed = self.packed(kind, 2)?;
        require_distinct(&packed, 2)?;
        let members = packed.view().pairs().map(|(member, score)| match score {
            Element::Int(score) => Some((member, score as f64)),
            Element::Bytes(text) => Some((member, parse_f64(text)?)),
        });
        Ok(SortedSet::from_members(
            key,
            members.collect::<Option<_>>().ok_or(BAD_SCORE)?,
            &self.config.encodings,
        ))
    }

    fn hash(&mut self, kind: u8, key: &[u8]) -> Checked<Hash> {
        let is_valkeys = kind == kind::HASH_TIMED_22 && self.version == VALKEY;
        // Redis stores each deadline ahead of its field, as one more than its distance from the
        // hash's earliest deadline, or as 0 for none. Valkey stores it after the value, or -1 for
        // none.
        let first = if kind == kind::HASH_TIMED {
            self.input.millis()?
        } else {
            1
        };
        let mut hash = Hash::empty(key);
        let count = self.input.count()?;
        let limits = &self.config.encodings;
        if count > limits.hash_max_listpack_entries {
            hash.unpack();
        }
        for _ in 0..count {
            let distance = if kind == kind::HASH || is_valkeys {
                0
            } else {
                self.input.length()?
            };
            let name = self.input.string(&mut self.name)?;
            let value = self.input.string(&mut self.value)?;
            let deadline = match is_valkeys {
                // Valkey allows deadlines beyond the year 4199, which is the last that Redis does.
                true => Some(self.input.millis()?)
                    .filter(|&at| at != -1)
                    .map(|at| at.clamp(1, LAST_FIELD_DEADLINE)),
                false => distance
                    .checked_sub(1)
                    .map(|distance| first.saturating_add_unsigned(distance).max(1)),
            };
            require(
                deadline <= Some(LAST_FIELD_DEADLINE),
                "a field's deadline is out of range",
            )?;
            let deadline = deadline.map_or(NewDeadline::None, NewDeadline::At);
            let is_new = hash.insert(name, value, deadline, limits);
            require(is_new, REPEATED)?;
        }
        Ok(hash)
    }

    fn packed_hash(&mut self, kind: u8, key: &[u8]) -> Checked<Hash> {
        if kind == kind::HASH_TIMED_LISTPACK {
            // Skip the earliest deadline, which the listpack repeats.
            self.input.millis()?;
        }
        let is_timed = matches!(
            kind,
            kind::HASH_TIMED_LISTPACK | kind::HASH_TIMED_LISTPACK_EARLY
        );
        let stride = if is_timed { 3 } else { 2 };
        let packed = self.packed(kind, stride)?;
        require_distinct(&packed, stride)?;
        let hash = Hash::from_packed(key, packed.view(), is_timed, &self.config.encodings);
        hash.ok_or(Damage::Format(
            "a hash's deadlines are out of range or order",
        ))
    }
}

/// Checks that no member is repeated. A few members are compared pairwise, to spare a hash set.
fn require_distinct(packed: &Packed<Vec<u8>>, stride: usize) -> Checked<()> {
    const FEW: usize = 8;
    let members = || packed.view().iter().step_by(stride);
    let count = packed.len() / stride;
    let are_distinct = match count {
        ..=FEW => members()
            .enumerate()
            .all(|(nth, member)| members().take(nth).all(|earlier| earlier != member)),
        _ => members().collect::<HashSet<_>>().len() == count,
    };
    require(are_distinct, REPEATED)
}
