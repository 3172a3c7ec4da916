//! The sparse matrices in which FalkorDB has its labels and its edges. They are GraphBLAS's.
//!
//! A matrix is saved as three: its entries as of some time, those added since, and those deleted since.
//! Each of the three is a *container* of 608 bytes with its shape, and then five arrays: the values, the
//! rows that have entries, where each row's entries start, their columns, and a bitmap.
//!
//! Where parallel edges share an entry, its high bit is set, and their IDs follow the matrix in a *bundle*:
//! a serialised GraphBLAS vector, which has them as its indexes.

use std::io::{BufReader, Read};

use ruzstd::decoding::StreamingDecoder;

use super::stream::{Reader, Writer, read_text, write_text};
use super::{Checked, require};
use crate::keyspace::values::{BadEncoding, Decoder, Encoder};
use crate::modules::graph::store::{Id, MAX_ENTITIES};

const DAMAGED: BadEncoding = BadEncoding("a graph's matrix is damaged");

/// The value of an entry that has a bundle.
pub const BUNDLED: u64 = 1 << 63;

#[derive(Clone, Copy)]
pub struct Entry {
    pub row: Id,
    pub column: Id,
    pub value: u64,
}

/// Where things lie in a container.
mod container {
    pub const BYTES: usize = 608;
    pub const ROWS: usize = 0;
    pub const COLUMNS: usize = 8;
    /// Two counts, which are -1 if they are not known.
    pub const NON_EMPTY: std::ops::Range<usize> = 16..32;
    pub const ENTRIES: usize = 32;
    pub const FORMAT: usize = 128;
    pub const IS_BY_COLUMN: usize = 132;
    /// Whether one value stands for all.
    pub const IS_UNIFORM: usize = 448;

    /// The format that lists the rows that have entries.
    pub const HYPERSPARSE: u8 = 1;
    /// The one that has a start for every row.
    pub const SPARSE: u8 = 2;
}

/// Writes entries that are sorted. Unless it `has_values`, they are all true.
pub fn write(out: &mut Writer, side: u64, entries: &[Entry], has_values: bool) {
    write_one(out, side, entries, has_values);
    write_one(out, side, &[], has_values);
    write_one(out, side, &[], false);
}

fn write_one(out: &mut Writer, side: u64, entries: &[Entry], has_values: bool) {
    let mut header = [0; container::BYTES];
    for (at, number) in [
        (container::ROWS, side),
        (container::COLUMNS, side),
        (container::ENTRIES, entries.len() as u64),
    ] {
        header[at..at + 8].copy_from_slice(&number.to_le_bytes());
    }
    header[container::NON_EMPTY].fill(0xff);
    header[container::FORMAT] = container::HYPERSPARSE;
    let is_uniform = !has_values && !entries.is_empty();
    header[container::IS_UNIFORM] = is_uniform.into();
    out.bytes(&header);

    match has_values {
        true => write_array(
            out,
            "GrB_UINT64",
            entries.iter().map(|it| it.value.to_le_bytes()),
        ),
        false => write_array(out, "GrB_BOOL", is_uniform.then_some([1]).into_iter()),
    }
    let rows = entries.chunk_by(|a, b| a.row == b.row);
    write_array(
        out,
        "GrB_INT32",
        rows.clone().map(|row| row[0].row.to_le_bytes()),
    );
    let ends = rows.scan(0, |end: &mut u32, row| {
        *end += row.len() as u32;
        Some(*end)
    });
    write_array(
        out,
        "GrB_UINT32",
        [0].into_iter().chain(ends).map(u32::to_le_bytes),
    );
    write_array(
        out,
        "GrB_INT32",
        entries.iter().map(|it| it.column.to_le_bytes()),
    );
    write_array::<1>(out, "GrB_INT8", [].into_iter());
}

/// An array is its bytes, its type's name, its length, its size again and a flag about who owns it.
fn write_array<const WIDTH: usize>(
    out: &mut Writer,
    type_name: &str,
    items: impl Iterator<Item = [u8; WIDTH]>,
) {
    let bytes = Vec::from_iter(items.flatten());
    out.bytes(&bytes);
    write_text(out, type_name);
    out.unsigned((bytes.len() / WIDTH) as u64);
    out.unsigned(bytes.len() as u64);
    out.signed(0);
}

struct Array {
    bytes: Vec<u8>,
    width: usize,
    len: usize,
}

impl Array {
    fn read(input: &mut Reader) -> Checked<Self> {
        let bytes = input.bytes()?;
        let width = match &*read_text(input)? {
            "GrB_BOOL" | "GrB_INT8" | "GrB_UINT8" => 1,
            "GrB_INT16" | "GrB_UINT16" => 2,
            "GrB_INT32" | "GrB_UINT32" => 4,
            "GrB_INT64" | "GrB_UINT64" => 8,
            _ => return Err(DAMAGED),
        };
        let len = input.unsigned()? as usize;
        input.unsigned()?;
        input.signed()?;
        Ok(Self { bytes, width, len })
    }

    fn get(&self, index: usize) -> Checked<u64> {
        let item = self
            .bytes
            .chunks_exact(self.width)
            .nth(index)
            .filter(|_| index < self.len);
        item.map(little_endian).ok_or(DAMAGED)
    }
}

fn little_endian(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .rev()
        .fold(0, |high, &byte| high << 8 | u64::from(byte))
}

pub fn id(number: u64) -> Checked<Id> {
    number
        .try_into()
        .ok()
        .filter(|&it| it < MAX_ENTITIES)
        .ok_or(BadEncoding("a graph has an ID that is too high"))
}

pub fn read(input: &mut Reader) -> Checked<Vec<Entry>> {
    let (mut entries, added, deleted) = (read_one(input)?, read_one(input)?, read_one(input)?);
    let mut outdated = Vec::from_iter(added.iter().chain(&deleted).map(|it| (it.row, it.column)));
    outdated.sort_unstable();
    entries.retain(|it| outdated.binary_search(&(it.row, it.column)).is_err());
    entries.extend(added);
    Ok(entries)
}

fn read_one(input: &mut Reader) -> Checked<Vec<Entry>> {
    let header: [u8; container::BYTES] = input.bytes()?.try_into().map_err(|_| DAMAGED)?;
    let mut array = || Array::read(input);
    let (values, rows, starts, columns, _bitmap) =
        (array()?, array()?, array()?, array()?, array()?);
    let format = header[container::FORMAT];
    let is_known = [container::HYPERSPARSE, container::SPARSE].contains(&format)
        && header[container::IS_BY_COLUMN] == 0;
    require(is_known, "a graph's matrix is of an unknown format")?;
    let mut entries = Vec::new();
    for nth in 0..starts.len.saturating_sub(1) {
        let row = if format == container::SPARSE {
            nth as u64
        } else {
            rows.get(nth)?
        };
        require(starts.get(nth)? == entries.len() as u64, DAMAGED.0)?;
        for at in entries.len()..starts.get(nth + 1)? as usize {
            let value = values.get(if header[container::IS_UNIFORM] == 0 {
                at
            } else {
                0
            })?;
            entries.push(Entry {
                row: id(row)?,
                column: id(columns.get(at)?)?,
                value,
            });
        }
    }
    Ok(entries)
}

/// A bundle has five arrays, each in blocks that may be compressed. After a header come the ends of all
/// the blocks, each counted from its array's start, and then the arrays.
mod bundle {
    pub const HEADER_BYTES: usize = 160;
    pub const ENTRIES: usize = 48;
    /// The arrays' sizes before compression, in 64 bits each.
    pub const SIZES: usize = 64;
    /// For each array its number of blocks and their compression, in 32 bits each.
    pub const BLOCKS: usize = 120;
    /// The array that has the IDs.
    pub const INDEXES: usize = 3;
    pub const UNCOMPRESSED: i32 = -1;
    pub const ZSTD: std::ops::Range<i32> = 3000..4000;
}

pub fn write_bundle(out: &mut Writer, edges: impl ExactSizeIterator<Item = Id>) {
    /// A vector of booleans whose starts have 32 bits, and the version of GraphBLAS that writes it so.
    const KIND: [u32; 2] = [0x1101, 10_004_000];
    /// The formats that it may take, and the flags of one that is sparse, by column and of one value.
    const FORMAT: [u32; 2] = [15, 11];
    const TYPE_NAMES: &[u8] = b"\0GrB_BOOL\0";
    let count = edges.len() as u64;
    let sizes = [8, 0, 0, 8 * count, 1];
    let mut bytes = vec![0; 8];
    bytes.extend(KIND.map(u32::to_le_bytes).as_flattened());
    // Its length, its width, its columns, those with entries, its entries and the size of a value.
    bytes.extend(
        [(1 << 60) - 1, 1, 1, 1, count, 1]
            .into_iter()
            .chain(sizes)
            .flat_map(u64::to_le_bytes),
    );
    // The densities at which it changes its format.
    bytes.extend([0.0625, 0.04].map(f32::to_le_bytes).as_flattened());
    bytes.extend(FORMAT.map(u32::to_le_bytes).as_flattened());
    bytes.extend(
        sizes
            .iter()
            .flat_map(|&size| [i32::from(size > 0), bundle::UNCOMPRESSED])
            .flat_map(i32::to_le_bytes),
    );
    bytes.extend(
        sizes
            .into_iter()
            .filter(|&size| size > 0)
            .flat_map(u64::to_le_bytes),
    );
    bytes.extend([0, count as u32].map(u32::to_le_bytes).as_flattened());
    bytes.extend(edges.flat_map(|edge| u64::from(edge).to_le_bytes()));
    bytes.push(1);
    bytes.extend(TYPE_NAMES);
    let len = bytes.len() as u64;
    bytes[..8].copy_from_slice(&len.to_le_bytes());
    out.bytes(&bytes);
}

pub fn read_bundle(input: &mut Reader) -> Checked<Vec<Id>> {
    let bytes = input.bytes()?;
    let (header, mut rest) = bytes
        .split_at_checked(bundle::HEADER_BYTES)
        .ok_or(DAMAGED)?;
    let number = |at: usize, width: usize| little_endian(&header[at..at + width]) as usize;
    let mut ends_of = |array: usize| {
        let ends = rest
            .split_off(..8 * number(bundle::BLOCKS + 8 * array, 4))
            .ok_or(DAMAGED)?;
        Ok(Vec::from_iter(
            ends.chunks(8).map(|end| little_endian(end) as usize),
        ))
    };
    let ends = (0..5).map(&mut ends_of).collect::<Checked<Vec<_>>>()?;
    for earlier in &ends[..bundle::INDEXES] {
        rest.split_off(..earlier.last().copied().unwrap_or(0))
            .ok_or(DAMAGED)?;
    }
    let compression = number(bundle::BLOCKS + 8 * bundle::INDEXES + 4, 4) as i32;
    let (count, size) = (
        number(bundle::ENTRIES, 8),
        number(bundle::SIZES + 8 * bundle::INDEXES, 8),
    );
    let width = size
        .checked_div(count)
        .filter(|width| [4, 8].contains(width))
        .ok_or(DAMAGED)?;

    let (mut ids, mut item, mut start) = (Vec::new(), Vec::new(), 0);
    for &end in &ends[bundle::INDEXES] {
        let block = rest
            .get(std::mem::replace(&mut start, end)..end)
            .ok_or(DAMAGED)?;
        let plain: Box<dyn Read> = match compression {
            bundle::UNCOMPRESSED => Box::new(block),
            _ if bundle::ZSTD.contains(&compression) => {
                Box::new(StreamingDecoder::new(block).map_err(|_| DAMAGED)?)
            }
            _ => {
                return Err(BadEncoding(
                    "a graph's matrix is compressed in an unknown way",
                ));
            }
        };
        // IDs rise, and so compress only so far. Checking each as it comes bounds what a block can make.
        for byte in BufReader::new(plain).bytes() {
            item.push(byte.map_err(|_| DAMAGED)?);
            if item.len() == width {
                let id = id(little_endian(&item))?;
                require(ids.last() < Some(&id), DAMAGED.0)?;
                ids.push(id);
                item.clear();
            }
        }
    }
    require(ids.len() == count, DAMAGED.0).map(|()| ids)
}
