//! Where and how often a term occurs in one document.
//!
//! Most terms occur once, early, and in one of the first fields. That fits in a 16-bit *code*. Any
//! other case has the code [`RECORDED`], and a *record* of varints: its own length, the frequency,
//! the fields, and the steps between the positions.

use crate::collections::varint;

/// A bit for each TEXT field, by its number among them.
pub type FieldMask = u128;

pub const RECORDED: u16 = u16::MAX;
const POSITION_BITS: u32 = 12;
/// How many fields a code can name.
pub const CODED_FIELDS: usize = 15;

/// One occurrence of a term. Positions count the document's words from 1, and 0 is an unknown one.
#[derive(Clone, Copy)]
pub struct Hit {
    pub field: u8,
    pub position: u32,
    /// What the occurrence adds to the term's frequency, which follows from the field's weight.
    pub weight: u32,
}

/// Returns the code for `hits`, which are in order, and writes their record if they need one.
pub fn encode(hits: impl ExactSizeIterator<Item = Hit> + Clone, record: &mut Vec<u8>) -> u16 {
    record.clear();
    if hits.len() == 1
        && let Some(hit) = hits.clone().next()
        && usize::from(hit.field) < CODED_FIELDS
        && hit.position < 1 << POSITION_BITS
    {
        return u16::from(hit.field) << POSITION_BITS | hit.position as u16;
    }
    let weights = hits.clone().map(|hit| hit.weight);
    varint::write(weights.fold(0, u32::saturating_add), record);
    let fields = hits.clone().map(|hit| 1 << hit.field);
    varint::write(fields.fold(0, |all: FieldMask, field| all | field), record);
    varint::write_steps(hits.map(|hit| hit.position).filter(|&at| at > 0), record);
    let len = record.len();
    varint::write(len as u64, record);
    record.rotate_left(len);
    RECORDED
}

/// Takes a record off the front of `records`, and returns it without its length.
#[inline]
pub fn next_record<'a>(records: &mut &'a [u8]) -> &'a [u8] {
    let len = match records.first() {
        Some(&len @ ..0x80) => {
            *records = &records[1..];
            len.into()
        }
        _ => varint::read(records) as usize,
    };
    records.split_off(..len).expect("a record is whole")
}

#[derive(Clone, Copy)]
pub enum Hits<'a> {
    Coded(u16),
    Recorded(&'a [u8]),
}

impl<'a> Hits<'a> {
    /// The sum of the hits' weights. `weights` has that of one hit in each of the first fields.
    #[inline]
    pub fn frequency(self, weights: &[u32; CODED_FIELDS]) -> u32 {
        match self {
            Self::Coded(code) => weights[usize::from(code >> POSITION_BITS)],
            Self::Recorded(mut record) => varint::read(&mut record) as u32,
        }
    }

    #[inline]
    pub fn fields(self) -> FieldMask {
        match self {
            Self::Coded(code) => 1 << (code >> POSITION_BITS),
            Self::Recorded(mut record) => {
                varint::read(&mut record);
                varint::read(&mut record)
            }
        }
    }

    pub fn positions(self) -> impl Iterator<Item = u32> + 'a {
        let (coded, steps) = match self {
            Self::Coded(code) => (u32::from(code) % (1 << POSITION_BITS), &[][..]),
            Self::Recorded(mut record) => {
                varint::read(&mut record);
                varint::read(&mut record);
                (0, record)
            }
        };
        let coded = (coded > 0).then_some(coded);
        coded.into_iter().chain(varint::read_steps(steps))
    }
}
