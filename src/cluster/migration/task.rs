//! The record of one migration, as CLUSTER MIGRATION STATUS shows it and as replicas are told of it.

use std::time::Duration;
use std::{fmt, io};

use crate::cluster::{Cluster, Id, ME, NodeIndex};
use crate::keyspace::{Millis, SlotSet};
use crate::persistence::SaveError;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Import,
    Export,
}

impl Operation {
    pub fn name(self) -> &'static str {
        match self {
            Self::Import => "import",
            Self::Export => "migrate",
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    // The destination's states, in order.
    NotStarted,
    Connecting,
    OpeningSnapshotChannel,
    RequestingSnapshot,
    LoadingSnapshot,
    CatchingUp,
    AwaitingStreamEof,
    TakingOver,

    // The source's states, in order.
    AwaitingSnapshotChannel,
    AwaitingFork,
    SendingSnapshot,
    SendingStream,
    StreamEof,

    Completed,
    Failed,
    Cancelled,
}

impl State {
    /// Redis's name for the state.
    pub fn name(self) -> &'static str {
        match self {
            Self::NotStarted => "none",
            Self::Connecting => "connecting",
            Self::OpeningSnapshotChannel | Self::RequestingSnapshot => "init-rdbchannel",
            Self::LoadingSnapshot => "accumulate-buffer",
            Self::CatchingUp => "streaming-buffer",
            Self::AwaitingStreamEof => "wait-stream-eof",
            Self::TakingOver => "takeover",
            Self::AwaitingSnapshotChannel => "wait-rdbchannel",
            Self::AwaitingFork => "wait-bgsave-start",
            Self::SendingSnapshot => "send-bulk-and-stream",
            Self::SendingStream => "send-stream",
            Self::StreamEof => "stream-eof",
            Self::Completed => "completed",
            Self::Failed => "failed",
            Self::Cancelled => "canceled",
        }
    }
}

/// What a task's turn has come to.
pub enum Progress {
    /// It waits for input or for a timer that the cluster's tick is often enough for.
    Waiting,
    Due(Duration),
    Completed,
}

/// Why an attempt at a migration ended.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("Cancelled due to {0}")]
    Cancelled(&'static str),
    #[error("The connection to the source failed: {0}")]
    Connection(#[from] io::Error),
    #[error("The source answered: {0}")]
    Refused(String),
    #[error("The source sent something other than commands")]
    Protocol,
    #[error("A command from the source could not be run: {0}")]
    Command(String),
    #[error("The keys do not fit in 'maxmemory'")]
    OutOfMemory,
    #[error("The append only file could not be synced")]
    Aof,
    #[error("The data was flushed or reloaded")]
    DataReplaced,
    #[error("The slots have changed their owner")]
    OwnerChanged,
    #[error("Timed out waiting for {0}")]
    Timeout(&'static str),
    #[error("The destination has closed its connection")]
    Disconnected,
    #[error("The destination has given up: {0}")]
    GivenUp(String),
    #[error("The destination is further behind than the output limit for replicas allows")]
    OutputLimit,
    #[error(transparent)]
    Fork(#[from] SaveError),
}

pub struct Task {
    pub id: Id,
    pub slots: SlotSet,
    pub source: Id,
    pub destination: Id,
    pub operation: Operation,
    pub state: State,
    pub last_error: String,
    pub retries: u32,
    pub created_at: Millis,
    /// When the latest attempt began.
    pub started_at: Option<Millis>,
    pub ended_at: Option<Millis>,
    /// For how long the source paused writes.
    pub write_pause: Millis,
    /// The keyspace's count of flushes and loads when the latest attempt began.
    pub(super) replacements: u64,
}

impl Task {
    pub(super) fn new(
        id: Id,
        slots: SlotSet,
        source: NodeIndex,
        destination: NodeIndex,
        cluster: &Cluster,
    ) -> Self {
        Self {
            id,
            slots,
            source: cluster.nodes[source].id,
            destination: cluster.nodes[destination].id,
            operation: match source {
                ME => Operation::Export,
                _ => Operation::Import,
            },
            state: State::NotStarted,
            last_error: String::new(),
            retries: 0,
            created_at: cluster.now(),
            started_at: None,
            ended_at: None,
            write_pause: 0,
            replacements: 0,
        }
    }

    /// The argument of `CLUSTER SYNCSLOTS CONF ASM-TASK`.
    pub(super) fn describe_for_replicas(&self) -> String {
        format!(
            "{}:{}:{}:{}:{}:{}",
            self.id,
            self.source,
            self.destination,
            self.operation.name(),
            self.state.name(),
            self.slots.describe(" ")
        )
    }
}

impl fmt::Display for Task {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self.operation {
            Operation::Import => write!(out, "Import task {}", self.id),
            Operation::Export => write!(out, "Migrate task {}", self.id),
        }
    }
}
