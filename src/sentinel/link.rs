//! One connection to a watched server, and the replies that are owed on it.

use std::collections::VecDeque;
use std::net::IpAddr;

use super::Millis;
use crate::os::net::Endpoints;
use crate::resp::{Malformed, Value, ValueLimits, write_command};
use crate::wire::{Wire, Wires};

pub(super) const MAX_REPLY_BYTES: usize = 1 << 20;
/// Sentinel asks only for short RESP2 replies, so anything bigger comes from a broken server.
pub(super) const REPLY_LIMITS: ValueLimits = ValueLimits {
    allows_resp3: false,
    max_depth: 4,
    max_items: 64,
    max_bytes: MAX_REPLY_BYTES,
};

/// A server that owes this many replies is sent no more routine requests.
const MAX_AWAITED: usize = 100;

/// What a reply is the answer to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ask {
    Ping,
    Info,
    Opinion,
    Subscription,
    /// Only a refusal is of interest, and only to the log.
    Order(&'static str),
    Nothing,
}

/// Replies with what they answer. Those that were not asked for have `None`.
type Replies = Vec<(Option<Ask>, Value)>;

#[derive(Default)]
pub(super) struct Link {
    wire: Option<Wire>,
    /// Our own address on it, once it is connected.
    local_ip: Option<IpAddr>,
    dialled_at: Option<Millis>,
    heard_at: Millis,
    input: Vec<u8>,
    output: Vec<u8>,
    awaited: VecDeque<Ask>,
}

impl Link {
    pub fn over(wire: Wire, now: Millis) -> Self {
        Self {
            wire: Some(wire),
            dialled_at: Some(now),
            heard_at: now,
            ..Self::default()
        }
    }

    pub fn wire(&self) -> Option<Wire> {
        self.wire
    }

    pub fn local_ip(&self) -> Option<IpAddr> {
        self.local_ip
    }

    pub fn is_up(&self) -> bool {
        self.local_ip.is_some()
    }

    pub fn has_room(&self) -> bool {
        self.is_up() && self.awaited.len() < MAX_AWAITED
    }

    pub fn dialled_at(&self) -> Option<Millis> {
        self.dialled_at
    }

    pub fn heard_at(&self) -> Millis {
        self.heard_at
    }

    pub fn awaited_count(&self) -> usize {
        self.awaited.len()
    }

    pub fn awaits(&self, ask: Ask) -> bool {
        self.awaited.contains(&ask)
    }

    /// The answers to these, when they come, no longer mean anything.
    pub fn disregard(&mut self, ask: Ask) {
        self.awaited
            .iter_mut()
            .filter(|awaited| **awaited == ask)
            .for_each(|awaited| *awaited = Ask::Nothing);
    }

    pub fn hang_up(&mut self) {
        *self = Self {
            dialled_at: self.dialled_at,
            ..Self::default()
        };
    }

    pub fn send(&mut self, ask: Ask, words: &[&[u8]]) {
        write_command(&mut self.output, words);
        self.awaited.push_back(ask);
    }

    pub fn transmit(&mut self, wires: &mut dyn Wires) {
        if let Some(wire) = self.wire.filter(|_| !self.output.is_empty()) {
            wires.send(wire, &self.output);
            self.output.clear();
            // A server could answer without ever reading.
            if wires.unsent_bytes(wire) > MAX_REPLY_BYTES {
                self.hang_up();
            }
        }
    }

    /// Hangs up if the wire has ended, or on nonsense, which it then describes.
    pub fn receive(&mut self, wires: &mut dyn Wires, now: Millis) -> Result<Replies, &'static str> {
        let mut replies = Vec::new();
        let before = self.input.len();
        let Some(wire) = self.wire else {
            return Ok(replies);
        };
        if wires.receive(wire, &mut self.input).is_err() {
            self.hang_up();
            return Ok(replies);
        }
        if self.local_ip.is_none()
            && let Some((Endpoints::Tcp { local, .. }, _)) = wires.ends(wire)
        {
            self.local_ip = Some(local.ip().to_canonical());
        }
        if self.input.len() == before {
            return Ok(replies);
        }
        let mut taken = 0;
        loop {
            match Value::parse(&self.input[taken..], REPLY_LIMITS) {
                Ok(Some((reply, len))) => {
                    replies.push((self.awaited.pop_front(), reply));
                    taken += len;
                    self.heard_at = now;
                }
                Ok(None) => break,
                Err(cause) => {
                    self.hang_up();
                    return Err(describe(cause));
                }
            }
        }
        self.input.drain(..taken);
        Ok(replies)
    }
}

/// Words a parser's error for Sentinel's log.
fn describe(cause: Malformed) -> &'static str {
    match cause {
        Malformed::TypeByte(_) | Malformed::LineEnd | Malformed::Value => "a reply is not RESP2",
        Malformed::TooDeep => "a reply is nested too deep",
        Malformed::TooLong => "a reply is too long",
        Malformed::Length | Malformed::Integer => "a reply has a bad number",
        Malformed::BulkEnd => "a string overruns its length",
    }
}
