//! One connection to a monitored instance. Requests are pipelined, and a queue remembers what each
//! outstanding reply will answer.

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

/// An instance with this many replies outstanding is sent no more requests until it catches up.
const MAX_AWAITED: usize = 100;

/// The kind of request that a reply answers, which decides how the reply is handled.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum RequestKind {
    Ping,
    Info,
    /// SENTINEL IS-MASTER-DOWN-BY-ADDR.
    Opinion,
    Subscription,
    /// The named command, whose reply matters only if it is an error to log.
    Command(&'static str),
    /// The reply is discarded.
    Nothing,
}

/// Replies, each with the request that it answers, or `None` if no request was outstanding.
type Replies = Vec<(Option<RequestKind>, Value)>;

#[derive(Default)]
pub(super) struct Link {
    wire: Option<Wire>,
    /// This end's IP address, once connected. Hello messages announce it by default.
    local_ip: Option<IpAddr>,
    dialled_at: Option<Millis>,
    heard_at: Millis,
    input: Vec<u8>,
    output: Vec<u8>,
    awaited: VecDeque<RequestKind>,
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

    pub fn awaits(&self, request: RequestKind) -> bool {
        self.awaited.contains(&request)
    }

    /// Discards the replies to the outstanding requests of this kind when they arrive.
    pub fn disregard(&mut self, request: RequestKind) {
        for awaited in &mut self.awaited {
            if *awaited == request {
                *awaited = RequestKind::Nothing;
            }
        }
    }

    /// Drops the connection. The time of the last dial is kept, to pace reconnection.
    pub fn hang_up(&mut self) {
        *self = Self {
            dialled_at: self.dialled_at,
            ..Self::default()
        };
    }

    pub fn send(&mut self, request: RequestKind, words: &[&[u8]]) {
        write_command(&mut self.output, words);
        self.awaited.push_back(request);
    }

    pub fn transmit(&mut self, wires: &mut dyn Wires) {
        if let Some(wire) = self.wire
            && !self.output.is_empty()
        {
            wires.send(wire, &self.output);
            self.output.clear();
            // A server that sends replies without reading requests would make this grow for ever.
            if wires.unsent_bytes(wire) > MAX_REPLY_BYTES {
                self.hang_up();
            }
        }
    }

    /// Returns the complete replies that have arrived. Hangs up if the connection has ended, or if
    /// a reply is malformed, in which case the error says how.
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
