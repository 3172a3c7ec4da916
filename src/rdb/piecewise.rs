//! Reads a snapshot as it arrives, never waiting for more.
//!
//! An item that is cut short is read again from its start. That is tried only once twice as many of
//! its bytes have arrived, so the work for even a huge value stays linear in its length.

use std::mem;

use crc_fast::Digest;

use super::format::{Version, checksum};
use super::input::{Damage, Fault, Input};
use super::reader::{Item, Reader};
use super::template;
use crate::config::Config;
use crate::keyspace::values::ModuleType;

/// An incremental RDB reader, for a replica that loads a full sync straight from the socket.
pub struct Piecewise {
    /// The bytes that have arrived since the last whole item.
    unread: Vec<u8>,
    /// How many bytes came before `unread`, and their checksum.
    passed: u64,
    digest: Digest,
    version: Option<Version>,
    templates: template::Defined,
    /// How long `unread` must be before reading is tried again.
    wanted_bytes: usize,
    has_ended: bool,
}

impl Default for Piecewise {
    fn default() -> Self {
        Self {
            unread: Vec::new(),
            passed: 0,
            digest: checksum(),
            version: None,
            templates: template::Defined::default(),
            wanted_bytes: 0,
            has_ended: false,
        }
    }
}

impl Piecewise {
    /// The snapshot's version, once its header has arrived.
    pub fn version(&self) -> Option<Version> {
        self.version
    }

    /// Takes the next `piece` of the snapshot, and returns the items that it completes. The
    /// checksum comes at the end, so no item is verified until the piece that `is_last` has been
    /// read.
    pub fn read(
        &mut self,
        piece: &[u8],
        is_last: bool,
        config: &Config,
        module_types: &[ModuleType],
    ) -> Result<Vec<Item>, Fault> {
        let mut items = Vec::new();
        if self.has_ended {
            return Ok(items);
        }
        self.unread.extend_from_slice(piece);
        if self.unread.len() < self.wanted_bytes && !is_last {
            return Ok(items);
        }
        let input = Input::after(self.passed, self.digest, &self.unread);
        let mut used = self.passed;
        let reader = Reader::resuming(input, self.version, config, module_types);
        let outcome = reader.and_then(|mut reader| {
            self.version = Some(reader.version());
            *reader.templates() = mem::take(&mut self.templates);
            let outcome = loop {
                used = reader.offset();
                match reader.next_item() {
                    Ok(Some(item)) => items.push(item),
                    end => break end.map(drop),
                }
            };
            self.templates = mem::take(reader.templates());
            outcome
        });
        match outcome {
            Ok(()) => self.has_ended = true,
            Err(Fault {
                damage: Damage::Truncated,
                ..
            }) if !is_last => {}
            Err(fault) => return Err(fault),
        }
        let used_len = (used - self.passed) as usize;
        self.passed = used;
        self.digest.update(&self.unread[..used_len]);
        self.unread.drain(..used_len);
        self.wanted_bytes = 2 * self.unread.len();
        Ok(items)
    }
}
