//! The state of a replica's link to its master, and when to dial again after losing it.

use std::io;
use std::mem;
use std::os::fd::RawFd;
use std::path::PathBuf;
use std::time::Duration;

use super::handshake::{Handshake, HandshakeError};
use super::incoming::Incoming;
use super::{Id, Replication};
use crate::clients::ClientHandle;
use crate::os::net::Endpoints;
use crate::wire::{Wire, Wires};

const FIRST_RETRY: Duration = Duration::from_millis(50);
const LATEST_RETRY: Duration = Duration::from_secs(1);
/// A snapshot that was no good may be no better next time, and each one costs the master a fork.
const RETRY_AFTER_BAD_SNAPSHOT: Duration = Duration::from_secs(5);
/// How often the master hears from a replica that has nothing new to say.
pub(super) const ACK_PERIOD: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum LinkStatus {
    /// There is no connection, and one is to be dialled.
    #[default]
    Connect,
    Connecting,
    Handshake,
    /// The master's snapshot is arriving or being loaded.
    Sync,
    Connected,
}

impl LinkStatus {
    /// As ROLE gives it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Connect => "connect",
            Self::Connecting => "connecting",
            Self::Handshake => "handshake",
            Self::Sync => "sync",
            Self::Connected => "connected",
        }
    }
}

/// Why the link was given up. The text is the line for the log.
#[derive(Debug, thiserror::Error)]
pub enum LinkError {
    /// The connection failed or timed out, or the master broke the protocol.
    #[error("{0}")]
    Connection(String),
    #[error(transparent)]
    Handshake(#[from] HandshakeError),
    #[error(
        "Write error on {}, the file for MASTER <-> REPLICA synchronization: {cause}",
        path.display()
    )]
    SnapshotUnwritable { path: PathBuf, cause: io::Error },
    #[error("Internal error in RDB reading of the MASTER synchronization DB: {0}")]
    SnapshotUnloadable(Box<dyn std::error::Error>),
}

impl LinkError {
    pub fn unloadable(cause: impl Into<Box<dyn std::error::Error>>) -> Self {
        Self::SnapshotUnloadable(cause.into())
    }
}

#[derive(Default)]
pub struct MasterLink {
    pub status: LinkStatus,
    /// When anything last came from the master.
    pub heard_at: Duration,
    /// `None` if the link has never been up.
    pub down_since: Option<Duration>,
    pub up_since: Duration,
    /// How long the link was down in all, before it last came up.
    pub earlier_downtime: Duration,
    pub attempts: u64,
    /// How many of the attempts were made before the link last went down.
    pub earlier_attempts: u64,
    /// The length of the snapshot that is arriving, if the master has told it.
    pub snapshot_len: Option<u64>,
    pub snapshot_bytes_read: u64,
    /// How much of the stream has arrived and is not yet applied.
    pub unapplied_bytes: usize,
    /// The master has asked for an acknowledgement.
    pub owes_ack: bool,
    pub(super) connection: Option<Connection>,
    pub(super) failures_in_a_row: u32,
    pub(super) retry_at: Duration,
    /// When the master was last sent an acknowledgement or a keepalive.
    pub(super) spoke_at: Duration,
    /// The offset that the master was last told is synced to this replica's AOF.
    pub(super) reported_synced: Option<u64>,
}

pub(super) struct Connection {
    pub wire: Wire,
    pub input: Vec<u8>,
    pub stage: Stage,
}

pub(super) enum Stage {
    Syncing(Syncing),
    /// The snapshot of this history and offset has arrived whole, and the engine is loading it.
    Loading {
        id: Id,
        offset: u64,
        socket: (Endpoints, RawFd),
    },
    Streaming {
        /// The client that the master's commands run as.
        client: ClientHandle,
        queued_bytes: usize,
    },
}

/// The handshake, and the transfer of a snapshot that may follow it.
pub(super) struct Syncing {
    pub handshake: Handshake,
    /// The history and offset that the master's `+FULLRESYNC` named.
    pub offer: Option<(Id, u64)>,
    pub incoming: Option<Box<Incoming>>,
}

/// Commands from the master, lent to the engine to be applied.
///
/// Only whole transactions count as applied. The commands of an open one stay at the start of the
/// input, so that they are asked for again if the link breaks before their EXEC.
pub struct MasterStream {
    pub client: ClientHandle,
    pub input: Vec<u8>,
    /// How much of the input has been run, or queued in the client's transaction.
    pub parsed_bytes: usize,
    /// How much of that has been run.
    pub applied_bytes: usize,
}

impl MasterLink {
    pub(super) fn until_redial(&self, now: Duration) -> Option<Duration> {
        let is_down = self.connection.is_none();
        is_down.then(|| self.retry_at.saturating_sub(now))
    }

    /// The first retry comes at once, and the next ones ever more slowly.
    pub fn schedule_retry(&mut self, error: &LinkError, now: Duration) {
        let delay = match (error, self.failures_in_a_row) {
            (LinkError::Connection(_) | LinkError::Handshake(_), 0) => Duration::ZERO,
            (LinkError::Connection(_) | LinkError::Handshake(_), count) => {
                LATEST_RETRY.min(FIRST_RETRY * (1 << count.min(8)))
            }
            _ => RETRY_AFTER_BAD_SNAPSHOT,
        };
        self.retry_at = now + delay;
        self.failures_in_a_row += 1;
    }

    /// Sends an empty line now and then, which keeps the master from timing out a replica that is
    /// busy loading.
    pub fn keep_alive(&mut self, wires: &mut dyn Wires) {
        if let Some(connection) = &self.connection
            && matches!(self.status, LinkStatus::Sync | LinkStatus::Handshake)
            && wires.now() - self.spoke_at >= ACK_PERIOD
        {
            self.spoke_at = wires.now();
            wires.send(connection.wire, b"\n");
        }
    }
}

impl Replication {
    /// Lends the master's stream, if more of it has arrived. The loan ends with
    /// [`return_stream`](Self::return_stream).
    pub fn lend_stream(&mut self) -> Option<MasterStream> {
        let connection = self.master_link.as_mut()?.connection.as_mut()?;
        match connection.stage {
            Stage::Streaming {
                client,
                queued_bytes,
            } if connection.input.len() > queued_bytes => Some(MasterStream {
                client,
                input: mem::take(&mut connection.input),
                parsed_bytes: queued_bytes,
                applied_bytes: 0,
            }),
            _ => None,
        }
    }

    /// Moves what was applied to the backlog. `db` is the database that the stream now has selected.
    pub fn return_stream(&mut self, mut stream: MasterStream, db: usize) {
        const KEPT_INPUT_BYTES: usize = 1 << 20;
        self.history.append(&stream.input[..stream.applied_bytes]);
        self.stream_db = db;
        stream.input.drain(..stream.applied_bytes);
        let kept = KEPT_INPUT_BYTES.max(2 * stream.input.len());
        stream.input.shrink_to(kept);

        let stays = "no command from the master closes the link";
        let link = self.master_link.as_mut().expect(stays);
        link.unapplied_bytes = stream.input.len();
        let connection = link.connection.as_mut().expect(stays);
        connection.input = stream.input;
        connection.stage = Stage::Streaming {
            client: stream.client,
            queued_bytes: stream.parsed_bytes - stream.applied_bytes,
        };
    }
}
