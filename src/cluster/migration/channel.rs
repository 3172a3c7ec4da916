//! One of the destination's two connections to the source. It brings a few status replies, and from
//! then on commands.

use std::collections::VecDeque;
use std::mem;

use memchr::memchr;

use super::{Failure, INTERNAL_USER, Side};
use crate::cluster::Id;
use crate::keyspace::Millis;
use crate::resp::{self, Limits, MAX_BULK_BYTES, Parsed, Progress, Words, write_command};
use crate::wire::{Route, Wire};

/// Input waits in blocks of about this size, and a turn runs one block's commands.
const BLOCK_BYTES: usize = 128 * 1024;
const MAX_REPLY_BYTES: usize = 64 * 1024;

pub struct Channel {
    wire: Wire,
    blocks: VecDeque<Vec<u8>>,
    block_bytes: usize,
    /// What has left `blocks` and is not a whole reply or command yet.
    input: Vec<u8>,
    progress: Progress,
    pub heard_at: Millis,
}

impl Channel {
    /// Dials the client port of the node `source`, and logs in.
    pub fn open(source: Id, side: &mut Side) -> Result<Self, Failure> {
        let cluster = &*side.cluster;
        let node = &cluster.nodes[cluster.nodes.find(source).ok_or(Failure::OwnerChanged)?];
        let is_encrypted = side.config.tls.tls_replication;
        let route = Route {
            host: node.address.ip.as_str(),
            port: cluster.port_of(node, is_encrypted),
            is_encrypted,
        };
        let wire = side.wires.dial(route, side.config);
        let mut login = Vec::new();
        write_command(&mut login, &[b"AUTH", INTERNAL_USER, &cluster.secret.0]);
        side.wires.send(wire, &login);
        Ok(Self {
            wire,
            blocks: VecDeque::new(),
            block_bytes: 0,
            input: Vec::new(),
            progress: Progress::default(),
            heard_at: side.now(),
        })
    }

    pub fn close(self, side: &mut Side) {
        side.wires.close(self.wire);
    }

    /// Sends CLUSTER SYNCSLOTS with these arguments.
    pub fn request(&self, arguments: &[&str], side: &mut Side) {
        let words = ["CLUSTER", "SYNCSLOTS"].iter().chain(arguments);
        let mut request = Vec::new();
        write_command(
            &mut request,
            &words.map(|word| word.as_bytes()).collect::<Vec<_>>(),
        );
        side.wires.send(self.wire, &request);
    }

    pub fn buffered_bytes(&self) -> usize {
        self.block_bytes + self.input.len()
    }

    /// Whether there is input that no turn has looked at.
    pub fn is_behind(&self) -> bool {
        !self.blocks.is_empty()
    }

    /// Reads from the wire, unless more than `limit` bytes wait to be looked at.
    pub fn receive(&mut self, limit: usize, side: &mut Side) -> Result<(), Failure> {
        if self.block_bytes > limit {
            return Ok(());
        }
        let mut arrived = Vec::with_capacity(BLOCK_BYTES);
        side.wires.receive(self.wire, &mut arrived)?;
        if arrived.is_empty() {
            return Ok(());
        }
        self.heard_at = side.now();
        self.block_bytes += arrived.len();
        match self.blocks.back_mut() {
            Some(last) if last.len() + arrived.len() <= BLOCK_BYTES => last.extend(arrived),
            _ => {
                arrived.shrink_to_fit();
                self.blocks.push_back(arrived);
            }
        }
        Ok(())
    }

    fn take_block(&mut self) {
        if let Some(block) = self.blocks.pop_front() {
            self.block_bytes -= block.len();
            self.input.extend(block);
        }
    }

    /// Reads replies up to the line `wanted`, and returns whether that has come. Only OKs and the
    /// empty lines that keep a connection alive may come before it.
    pub fn has_answered(&mut self, wanted: &str) -> Result<bool, Failure> {
        self.take_block();
        while let Some(end) = memchr(b'\n', &self.input) {
            let line: Vec<u8> = self.input.drain(..=end).collect();
            match line.trim_ascii_end() {
                line if line == wanted.as_bytes() => return Ok(true),
                b"" | b"+OK" => {}
                line => return Err(Failure::Refused(line.escape_ascii().to_string())),
            }
        }
        match self.input.len() {
            ..MAX_REPLY_BYTES => Ok(false),
            _ => Err(Failure::Protocol),
        }
    }

    /// Takes the next whole commands, up to `CLUSTER SYNCSLOTS <end>`. Also returns whether that has
    /// come.
    pub fn take_commands(&mut self, end: &str) -> Result<(Vec<u8>, bool), Failure> {
        self.take_block();
        let mut len = 0;
        let mut has_ended = false;
        let mut words = Words::new();
        while len < self.input.len() && !has_ended {
            words.clear();
            let progress = mem::take(&mut self.progress);
            let limits = Limits::new(MAX_BULK_BYTES);
            match resp::parse(&self.input[len..], progress, limits, &mut words) {
                Parsed::Request(request_len) => len += request_len,
                Parsed::Incomplete(progress) => {
                    self.progress = progress;
                    break;
                }
                Parsed::Quoted(..) | Parsed::Invalid(_) => return Err(Failure::Protocol),
            }
            let is = |(word, name): (&&[u8], &str)| word.eq_ignore_ascii_case(name.as_bytes());
            has_ended = words.len() == 3 && words.iter().zip(["CLUSTER", "SYNCSLOTS", end]).all(is);
        }
        drop(words);
        if len == 0 {
            return Ok((Vec::new(), false));
        }
        let rest = self.input.split_off(len);
        Ok((mem::replace(&mut self.input, rest), has_ended))
    }
}
