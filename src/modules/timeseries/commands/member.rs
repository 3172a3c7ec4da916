//! One series of a GROUPBY. In a cluster, each shard sends its own to the coordinator, which reduces them.

use super::super::rows::Rows;
use super::super::sample::{Sample, Timestamp};
use crate::resp::{Reply, Value};

pub struct Member<'a> {
    /// The series' value of the label that is grouped by.
    pub group: &'a [u8],
    pub name: &'a [u8],
    pub rows: Rows,
}

impl<'a> Member<'a> {
    /// The rows go as one string, in which each timestamp and each value has eight bytes.
    pub fn write_part(&self, reply: &mut Reply) {
        let rows = self
            .rows
            .iter()
            .flat_map(|(at, values)| [at.to_le_bytes(), values[0].to_le_bytes()]);
        reply.bulks([self.group, self.name, Vec::from_iter(rows).as_flattened()]);
    }

    pub fn from_part(part: &'a Value) -> Option<Self> {
        let [group, name, rows] = part.items() else {
            return None;
        };
        let pairs = rows.bytes().as_chunks().0.as_chunks().0.iter();
        let samples = pairs.map(|&[at, value]| Sample {
            timestamp: Timestamp::from_le_bytes(at),
            value: f64::from_le_bytes(value),
        });
        Some(Self {
            group: group.bytes(),
            name: name.bytes(),
            rows: samples.collect(),
        })
    }
}
