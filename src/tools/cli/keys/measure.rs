//! Asking for the types and the sizes of keys, and adding them up by type.

use super::ratio;
use crate::text::quote;
use crate::tools::cli::client::Step;
use crate::tools::cli::format::printable;
use crate::tools::cli::remote::{Pipeline, Remote, count_in};
use crate::tools::print_error;

/// The types whose length can be asked for, each with its command and its unit.
pub const LENGTHS: [(&str, &str, &str); 6] = [
    ("string", "STRLEN", "bytes"),
    ("list", "LLEN", "items"),
    ("set", "SCARD", "members"),
    ("hash", "HLEN", "fields"),
    ("zset", "ZCARD", "members"),
    ("stream", "XLEN", "entries"),
];

pub struct TypedKey {
    pub name: Vec<u8>,
    pub type_name: String,
}

/// Finds the type of each key, and leaves out those that have gone since they were listed.
pub fn with_types(remote: &mut Remote, names: Vec<Vec<u8>>) -> Step<Vec<TypedKey>> {
    let mut pipeline = Pipeline::default();
    for name in &names {
        pipeline.push(&[b"TYPE", &name[..]]);
    }
    let types = remote.require_all(&pipeline)?;
    let keys = names.into_iter().zip(types).map(|(name, reply)| TypedKey {
        name,
        type_name: printable(reply.bytes()),
    });
    Ok(keys.filter(|key| key.type_name != "none").collect())
}

#[derive(Clone, Copy)]
pub enum Measure {
    Length,
    /// MEMORY USAGE, from this many of a value's elements, or else from the server's default.
    Memory {
        samples: Option<u64>,
    },
}

impl Measure {
    /// Returns `None` if values of this type cannot be measured in this way.
    pub fn unit(self, type_name: &str) -> Option<&'static str> {
        match self {
            Self::Length => length_of(type_name).map(|(_, unit)| unit),
            Self::Memory { .. } => Some("bytes"),
        }
    }

    /// The size of each key, which is 0 for one that cannot be measured.
    pub fn sizes(self, remote: &mut Remote, keys: &[TypedKey]) -> Step<Vec<u64>> {
        let mut pipeline = Pipeline::default();
        let mut asked = Vec::new();
        for (index, key) in keys.iter().enumerate() {
            let name = &key.name[..];
            match (self, length_of(&key.type_name)) {
                (Self::Length, None) => continue,
                (Self::Length, Some((command, _))) => pipeline.push(&[command.as_bytes(), name]),
                (Self::Memory { samples: None }, _) => {
                    pipeline.push(&[b"MEMORY", &b"USAGE"[..], name])
                }
                (
                    Self::Memory {
                        samples: Some(samples),
                    },
                    _,
                ) => {
                    let samples = samples.to_string();
                    pipeline.push(&[
                        b"MEMORY",
                        &b"USAGE"[..],
                        name,
                        b"SAMPLES",
                        samples.as_bytes(),
                    ]);
                }
            }
            asked.push(index);
        }
        let mut sizes = vec![0; keys.len()];
        for (index, reply) in asked.into_iter().zip(remote.ask_all(&pipeline)?) {
            if reply.is_error() {
                let key = quote(&keys[index].name);
                let error = printable(reply.bytes());
                print_error(format_args!("Warning: cannot measure {key}: {error}"));
            }
            sizes[index] = count_in(&reply);
        }
        Ok(sizes)
    }
}

fn length_of(type_name: &str) -> Option<(&'static str, &'static str)> {
    let (_, command, unit) = LENGTHS.into_iter().find(|(name, ..)| *name == type_name)?;
    Some((command, unit))
}

/// The sizes of the keys of one type.
#[derive(Default)]
pub struct Sizes {
    pub keys: u64,
    pub total: u64,
    /// The greatest size above 0, and the first key that had it, in quotes.
    pub biggest: Option<(u64, String)>,
}

impl Sizes {
    /// Returns whether this key is the biggest so far.
    pub fn add(&mut self, name: &[u8], size: u64) -> bool {
        self.keys += 1;
        self.total = self.total.saturating_add(size);
        let is_biggest = size > self.biggest.as_ref().map_or(0, |(size, _)| *size);
        if is_biggest {
            self.biggest = Some((size, quote(name)));
        }
        is_biggest
    }

    pub fn mean(&self) -> f64 {
        ratio(self.total, self.keys)
    }
}
