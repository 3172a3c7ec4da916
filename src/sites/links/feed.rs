//! A connection that a peer has dialled, over which it is sent the effects that it lacks.

use std::time::Duration;

use bytes::{Buf, Bytes};

use super::protocol::{Hello, tag};
use super::{LIVELY, Side};
use crate::clients::{ClientHandle, Clients};
use crate::resp::write_header;
use crate::sites::crdt::{Stamp, Vector, Writer};

/// No more is written while this much waits in the connection's buffer, so a slow peer holds no more
/// memory than the backlog does.
const WINDOW_BYTES: usize = 1 << 20;

pub struct Feed {
    pub peer: Writer,
    /// What the peer has said that it has applied.
    pub acked: Vector,
    pub heard_at: Duration,
    /// What it has, or will have once it has read all that it was sent.
    expected: Vector,
    /// The number of the next effect to look at in the backlog.
    cursor: u64,
    /// The rest of a frame that is bigger than the window.
    unsent: Bytes,
    /// Gossip that waits for the effects which it speaks of.
    pub gossip: Option<Bytes>,
}

/// What a turn of a feed has done.
#[derive(Default)]
pub struct Progress {
    pub has_sent_snapshot: bool,
    pub has_more: bool,
}

impl Feed {
    pub fn new(hello: Hello, now: Duration) -> Self {
        let mut expected = hello.knows.applied;
        // A writer has all of its own effects, including those that it has yet to make.
        expected.add(Stamp {
            time: u64::MAX,
            writer: hello.writer,
        });
        Self {
            peer: hello.writer,
            acked: expected.clone(),
            heard_at: now,
            expected,
            cursor: 0,
            unsent: Bytes::new(),
            gossip: None,
        }
    }

    pub fn is_lively(&self, now: Duration) -> bool {
        now < self.heard_at + LIVELY
    }

    pub fn note_applied(&mut self, applied: &Vector) {
        self.expected.add_all(applied);
        self.acked.add_all(applied);
    }

    /// Sends as much as the connection has room for.
    pub fn send(&mut self, handle: ClientHandle, side: &mut Side) -> Progress {
        let mut progress = Progress {
            has_more: true,
            ..Progress::default()
        };
        let backlog = side.ledger.backlog();
        if !self.flush(handle, side.clients) {
            return progress;
        }
        if !backlog.can_serve(&self.expected) {
            let mut snapshot = vec![tag::SNAPSHOT];
            side.ledger.snapshot(side.keyspace, &mut snapshot);
            self.expected.add_all(side.ledger.applied());
            progress.has_sent_snapshot = true;
            if !self.begin_frame(snapshot.into(), handle, side.clients) {
                return progress;
            }
        }
        for (number, (stamp, effect)) in backlog.since(self.cursor) {
            self.cursor = number + 1;
            if !self.expected.covers(*stamp) {
                self.expected.add(*stamp);
                if !self.begin_frame(effect.clone(), handle, side.clients) {
                    return progress;
                }
            }
        }
        let gossip = self.gossip.take();
        progress.has_more = gossip.is_some_and(|it| !self.begin_frame(it, handle, side.clients));
        progress
    }

    /// Returns whether there is room for another frame.
    fn begin_frame(&mut self, frame: Bytes, handle: ClientHandle, clients: &mut Clients) -> bool {
        let mut header = Vec::new();
        write_header(&mut header, b'$', frame.len());
        clients.write(handle, &header);
        self.unsent = frame;
        self.flush(handle, clients)
    }

    /// Writes more of the present frame. Returns whether there is room for another.
    fn flush(&mut self, handle: ClientHandle, clients: &mut Clients) -> bool {
        let waiting = clients
            .peek(handle)
            .map_or(WINDOW_BYTES, |it| it.reply.len());
        let room = WINDOW_BYTES.saturating_sub(waiting);
        let len = self.unsent.len().min(room);
        if len > 0 {
            clients.write(handle, &self.unsent[..len]);
            self.unsent.advance(len);
            if self.unsent.is_empty() {
                // An empty remainder would still hold on to the frame's memory.
                self.unsent = Bytes::new();
                clients.write(handle, b"\r\n");
            }
        }
        len < room
    }
}
