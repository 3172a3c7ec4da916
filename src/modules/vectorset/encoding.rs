//! A vector set as a value in the keyspace, and its RDB encoding.
//!
//! | Part | Fields |
//! |---|---|
//! | Header | The dimensions; the count of elements; M above eight bits of quantisation; flags |
//! | Projection, if flagged | The count of inputs; the matrix as a string |
//! | Each element | Its name; its attributes, if flagged; its direction as a string; a count of numbers; those numbers |
//!
//! An element's numbers are its node's ID, and the node's level under a version in bits 24 to 31. For
//! each layer from 0 up come the count of links, the room for links, and the IDs that they lead to.
//! Version 1 then has a note of the longest link, which Redis works out by itself for version 0. The
//! last number has the bits of two floats: the range of the codes above the vector's length.
//!
//! Elements are saved and loaded in the order of their slots, with their links in order too. A loaded
//! set therefore answers, and changes, exactly as the saved one does.

use foldhash::{HashMap, HashMapExt};

use super::embedding::{Embedding, MAX_DIMENSIONS, Quantization};
use super::projection::Projection;
use super::set::{DEFAULT_M, M_RANGE, VectorSet};
use crate::collections::IsSparse;
use crate::collections::vectors::{BadLinks, Graph, Quantized, Slot};
use crate::keyspace::values::{BadEncoding, Decoder, Encoder, ModuleValue, TypeName};
use crate::keyspace::{Digest, ModuleState};

const HAS_PROJECTION: u64 = 1;
const HAS_ATTRIBUTES: u64 = 2;

const BAD_HEADER: BadEncoding = BadEncoding("a vector set's header is invalid");
const BAD_ELEMENT: BadEncoding = BadEncoding("a vector set's element is invalid");
const BAD_LINKS: BadEncoding = BadEncoding("a vector set's links are invalid");

/// The `uid` of the next set to be stored in a database.
#[derive(Default)]
struct NextUid(u64);

impl ModuleValue for VectorSet {
    const NAME: TypeName = TypeName::new("vectorset");
    const ENCODING_VERSION: u16 = 0;
    /// A search visits a few elements, but would have to read them all.
    const STAYS_IN_MEMORY: bool = true;

    fn save(&self, out: &mut dyn Encoder) {
        let has_attributes = self.with_attributes() > 0;
        let flag = |is_set, flag| if is_set { flag } else { 0 };
        out.unsigned(self.dimensions() as u64);
        out.unsigned(self.len() as u64);
        out.unsigned((self.graph().m() as u64) << 8 | self.quantization as u64);
        out.unsigned(
            flag(self.projection.is_some(), HAS_PROJECTION) | flag(has_attributes, HAS_ATTRIBUTES),
        );
        if let Some(projection) = &self.projection {
            out.unsigned(projection.inputs() as u64);
            out.bytes(projection.matrix());
        }
        let mut numbers = Vec::new();
        for slot in self.slots() {
            out.bytes(self.name(slot));
            if has_attributes {
                out.bytes(self.attributes(slot).unwrap_or_default());
            }
            out.bytes(self.raw(slot).0);
            list_numbers(self, slot, &mut numbers);
            out.unsigned(numbers.len() as u64);
            for number in numbers.drain(..) {
                out.unsigned(number);
            }
        }
    }

    fn load(input: &mut dyn Decoder, _version: u16) -> Result<Self, BadEncoding> {
        let dimensions = load_dimensions(input)?;
        let len = Slot::try_from(input.unsigned()?).or(Err(BAD_HEADER))?;
        let (shape, flags) = (input.unsigned()?, input.unsigned()?);
        let quantization = *Quantization::ALL
            .get(shape as u8 as usize)
            .ok_or(BAD_HEADER)?;
        let m = match (shape >> 8) as usize {
            0 => DEFAULT_M,
            m => m,
        };
        if len == 0 || !M_RANGE.contains(&m) {
            return Err(BAD_HEADER);
        }
        let mut set = Self::new(quantization, dimensions, m, None);
        if flags & HAS_PROJECTION != 0 {
            let projection =
                Projection::from_saved(load_dimensions(input)?, dimensions, input.bytes()?);
            set.projection = Some(projection.ok_or(BAD_HEADER)?);
        }
        let mut nodes = SavedNodes::new();
        for _ in 0..len {
            load_element(input, &mut set, &mut nodes, flags & HAS_ATTRIBUTES != 0)?;
        }
        set.additions = nodes.slots.keys().copied().fold(len.into(), u64::max);
        set.vectors
            .set_graph(nodes.into_graph(m).or(Err(BAD_LINKS))?);
        Ok(set)
    }

    fn digest(&self, digest: &mut Digest) {
        digest.append(self.quantization.name().as_bytes());
        digest.append(&(self.graph().m() as u64).to_le_bytes());
        digest.append(self.projection.as_ref().map_or(&[], Projection::matrix));
        for slot in self.slots_by_name() {
            digest.append(self.name(slot));
            digest.append(self.vectors.row(slot));
            digest.append(&self.length(slot).to_le_bytes());
            digest.append(self.attributes(slot).unwrap_or_default());
        }
    }

    fn heap_bytes(&self, _samples: usize) -> usize {
        self.heap_bytes()
    }

    fn allocations(&self) -> usize {
        self.len()
    }

    fn relocate(&mut self, cursor: usize, is_sparse: IsSparse) -> usize {
        self.relocate(cursor, is_sparse)
    }

    fn stored(&mut self, _key: &[u8], state: &mut ModuleState) {
        let NextUid(next) = state.get_or_default();
        self.uid = *next;
        *next += 1;
    }
}

fn list_numbers(set: &VectorSet, slot: Slot, numbers: &mut Vec<u64>) {
    // The greatest ID is the count of additions, which thus needs no field of its own.
    let id = |slot| set.additions - set.len() as u64 + 1 + u64::from(slot);
    let (graph, level) = (set.graph(), set.graph().level(slot));
    numbers.extend([id(slot), level as u64]);
    for level in 0..=level {
        let links = graph.links(slot, level);
        numbers.extend([links.len() as u64, graph.capacity(level) as u64]);
        numbers.extend(links.iter().copied().map(id));
    }
    let range = set.raw(slot).1.unwrap_or_default();
    numbers.push(u64::from(range.to_bits()) << 32 | u64::from(set.length(slot).to_bits()));
}

fn load_dimensions(input: &mut dyn Decoder) -> Result<usize, BadEncoding> {
    let dimensions = usize::try_from(input.unsigned()?).ok();
    dimensions
        .filter(|it| (1..=MAX_DIMENSIONS).contains(it))
        .ok_or(BAD_HEADER)
}

fn load_element(
    input: &mut dyn Decoder,
    set: &mut VectorSet,
    nodes: &mut SavedNodes,
    has_attributes: bool,
) -> Result<(), BadEncoding> {
    let name = input.bytes()?;
    let attributes = has_attributes.then(|| input.bytes()).transpose()?;
    let mut row = input.bytes()?;
    let floats = nodes.load(input)?;
    let [length, range] = [floats as u32, (floats >> 32) as u32].map(f32::from_bits);
    if set.quantization == Quantization::Int8 && row.len() == set.dimensions() {
        row = Quantized::row(row, range);
    } else if set.quantization == Quantization::Int8 {
        return Err(BAD_ELEMENT);
    }
    if row.len() != set.vectors.format().row_bytes() || set.find(&name).is_some() {
        return Err(BAD_ELEMENT);
    }
    set.push_unlinked(
        &name,
        &Embedding { row, length },
        &attributes.unwrap_or_default(),
    );
    Ok(())
}

/// The graph as it is read. A link can name a node that is still to come.
struct SavedNodes {
    /// By ID.
    slots: HashMap<u64, Slot>,
    levels: Vec<u8>,
    /// For each layer of each node, a count of links and then their IDs.
    links: Vec<u64>,
}

impl SavedNodes {
    fn new() -> Self {
        Self {
            slots: HashMap::new(),
            levels: Vec::new(),
            links: Vec::new(),
        }
    }

    /// Reads the numbers of an element, and returns the last.
    fn load(&mut self, input: &mut dyn Decoder) -> Result<u64, BadEncoding> {
        let mut left = input.unsigned()?;
        let mut next = || {
            left = left.checked_sub(1).ok_or(BAD_ELEMENT)?;
            input.unsigned()
        };
        let (id, form) = (next()?, next()?);
        let (level, version) = (form as u8, form >> 24);
        let is_new = self.slots.insert(id, self.levels.len() as Slot).is_none();
        if !is_new || version > 1 || i64::try_from(id).is_err() {
            return Err(BAD_ELEMENT);
        }
        self.levels.push(level);
        for _ in 0..=level {
            let (count, _room) = (next()?, next()?);
            self.links.push(count);
            for _ in 0..count {
                self.links.push(next()?);
            }
            if version == 1 {
                let _longest = next()?;
            }
        }
        let floats = next()?;
        if left > 0 {
            Err(BAD_ELEMENT)
        } else {
            Ok(floats)
        }
    }

    fn into_graph(self, m: usize) -> Result<Graph, BadLinks> {
        let mut numbers = self.links.iter();
        Graph::restore(m, self.levels.into_iter().map(usize::from), |links| {
            let count = *numbers.next().ok_or(BadLinks)?;
            for id in numbers.by_ref().take(count as usize) {
                links.push(*self.slots.get(id).ok_or(BadLinks)?);
            }
            Ok(())
        })
    }
}
