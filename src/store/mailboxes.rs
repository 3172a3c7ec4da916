//! The store's view of clients: numbers to know them by, and a way to send them messages.

use bytes::Bytes;

use crate::resp::{Protocol, Reply, Word};

/// A client's index among the connected clients. Like a file descriptor, it is reused after a close.
pub type ClientHandle = usize;

/// The number that CLIENT ID gives. It is never reused, so it may safely outlive its client.
pub type ClientId = u64;

pub trait Mailboxes {
    /// Queues a message for a client. It never lands in the middle of one of the client's replies.
    fn push(&mut self, client: ClientHandle, push: &Push);

    /// Finds a client by its ID, if it is still connected.
    fn address_of(&self, client: ClientId) -> Option<Address>;
}

/// Where a client is, and what kind of message it can understand.
#[derive(Clone, Copy)]
pub struct Address {
    pub handle: ClientHandle,
    pub protocol: Protocol,
    pub is_subscribed: bool,
}

/// A message that is not the reply to a request. It is encoded once however many clients get it,
/// since only its header differs between RESP2 and RESP3.
#[derive(Clone)]
pub struct Push {
    /// The number of items, or `None` for a status line, which has no header.
    len: Option<usize>,
    items: Bytes,
}

impl Push {
    /// Makes a message of the `len` items that `encode` writes.
    pub fn new(len: usize, encode: impl FnOnce(&mut Vec<u8>)) -> Self {
        let mut items = Vec::with_capacity(128);
        encode(&mut items);
        Self {
            len: Some(len),
            items: items.into(),
        }
    }

    /// Makes a status line, as MONITOR sends. `text` must have no line breaks.
    pub fn status(text: &str) -> Self {
        Self {
            len: None,
            items: format!("+{text}\r\n").into(),
        }
    }

    pub fn of_bulks(words: &[&[u8]]) -> Self {
        Self::new(words.len(), |out| {
            for word in words {
                word.write_bulk(out);
            }
        })
    }

    pub fn write(&self, reply: &mut Reply) {
        if let Some(len) = self.len {
            reply.push(len);
        }
        reply.encoded(&self.items);
    }
}
