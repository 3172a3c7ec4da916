//! Reads a snapshot as it arrives, never waiting for more.
//!
//! The ordinary [`Reader`] runs as a coroutine, on the calling thread but on a stack of its own. It is
//! suspended wherever it runs out of bytes, even in the middle of a value. So each piece costs in
//! proportion to its length, and a big value's bytes are never all held at once.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::{self, Read};
use std::mem;
use std::rc::Rc;

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};

use super::format::Version;
use super::input::{Fault, UNKNOWN_LEN};
use super::reader::{Item, Reader};
use crate::config::Config;
use crate::keyspace::values::ModuleTypes;

/// As much as a main thread has, since a module may read a nested value by recursion. Only the pages
/// that are used take memory.
const STACK_BYTES: usize = 8 << 20;

/// An incremental RDB reader, for a replica that loads a full sync straight from the socket.
pub struct Piecewise {
    reading: Coroutine<(), (), Result<(), Fault>>,
    exchange: Rc<RefCell<Exchange>>,
}

/// What the caller and the coroutine hand to each other.
#[derive(Default)]
struct Exchange {
    unread: VecDeque<u8>,
    has_all_arrived: bool,
    version: Option<Version>,
    items: Vec<Item>,
}

/// The coroutine's view of the snapshot: a file whose reads wait for the next piece.
struct Source<'a> {
    exchange: &'a RefCell<Exchange>,
    caller: &'a Yielder<(), ()>,
}

impl Read for Source<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        loop {
            let mut exchange = self.exchange.borrow_mut();
            if !exchange.unread.is_empty() || exchange.has_all_arrived {
                return exchange.unread.read(out);
            }
            drop(exchange);
            self.caller.suspend(());
        }
    }
}

impl Piecewise {
    /// Values get the encodings that the limits in `config` call for.
    pub fn new(config: &Config, module_types: ModuleTypes) -> io::Result<Self> {
        // A coroutine can capture only 1 KB.
        let config = Box::new(config.clone());
        let exchange = Rc::<RefCell<Exchange>>::default();
        let shared = Rc::clone(&exchange);
        let reading = Coroutine::with_stack(DefaultStack::new(STACK_BYTES)?, move |caller, ()| {
            let exchange = &*shared;
            let source = Source { exchange, caller };
            let mut reader = Reader::new(source, UNKNOWN_LEN, &config, &module_types)?;
            exchange.borrow_mut().version = Some(reader.version());
            while let Some(item) = reader.next_item()? {
                exchange.borrow_mut().items.push(item);
            }
            Ok(())
        });
        Ok(Self { reading, exchange })
    }

    /// The snapshot's version, once its header has been read.
    pub fn version(&self) -> Option<Version> {
        self.exchange.borrow().version
    }

    /// Takes the next `piece` of the snapshot, and returns the items that have been completed. The
    /// checksum comes at the end, so no item is verified until the piece that `is_last` has been
    /// read.
    pub fn read(&mut self, piece: &[u8], is_last: bool) -> Result<Vec<Item>, Fault> {
        if self.reading.done() {
            return Ok(Vec::new());
        }
        self.exchange.borrow_mut().unread.extend(piece);
        self.exchange.borrow_mut().has_all_arrived = is_last;
        if let CoroutineResult::Return(outcome) = self.reading.resume(()) {
            outcome?;
        }
        Ok(mem::take(&mut self.exchange.borrow_mut().items))
    }
}

impl Drop for Piecewise {
    /// Lets a suspended reader meet the end of its input and return, so that its stack need not be unwound.
    fn drop(&mut self) {
        _ = self.read(&[], true);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rdb::input::Damage;

    const MEMBERS: u32 = 200_000;

    /// A snapshot of one set, which claims to have `count` members.
    fn snapshot(count: u64) -> Vec<u8> {
        let mut file = [b"REDIS0004\x02\x01k\x81", &count.to_be_bytes()[..]].concat();
        for member in 0..MEMBERS {
            file.extend(format!("\x07m{member:06}").bytes());
        }
        file.push(0xff);
        file
    }

    fn reader() -> Piecewise {
        Piecewise::new(&Config::default(), ModuleTypes::default()).unwrap()
    }

    #[test]
    fn a_big_value_is_read_as_it_arrives() {
        let mut file = snapshot(MEMBERS.into());
        let mut reader = reader();
        let mut items = Vec::new();
        for piece in file.chunks(9999).chain([&[][..]]) {
            items.extend(reader.read(piece, piece.is_empty()).unwrap());
        }
        assert!(matches!(items[..], [Item::Entry(..)]));

        // The second member now repeats the first, which is noticed long before the value ends.
        file[36] = b'0';
        let mut reader = self::reader();
        let mut pieces = file.chunks(9999);
        let failed_at = pieces.position(|piece| reader.read(piece, false).is_err());
        assert!(failed_at.is_some_and(|nth| nth < pieces.len() / 100));
    }

    #[test]
    fn a_forged_count_is_a_truncated_snapshot() {
        let file = snapshot(1 << 50);
        let fault = reader().read(&file[..file.len() - 1], true).err().unwrap();
        assert!(matches!(fault.damage, Damage::Truncated));
    }
}
