//! The FAILOVER command, by which a master swaps roles with a replica without losing a write.
//!
//! The master holds back writes until the target has acknowledged the whole stream. It then becomes
//! the target's replica, and its `PSYNC ... FAILOVER` tells the target to become the master.

use std::time::Duration;

use super::{Replica, Replication};
use crate::config::Primary;
use crate::log::Log;
use crate::store::Journal;

pub struct FailoverRequest {
    /// `None` is whichever replica catches up first.
    pub target: Option<Primary>,
    pub deadline: Option<Duration>,
    /// At the deadline the failover goes ahead, instead of being given up.
    pub is_forced: bool,
}

#[derive(Default)]
pub enum Failover {
    #[default]
    None,
    WaitingForSync(FailoverRequest),
    /// The server has become a replica, and the target has yet to accept its PSYNC.
    InProgress,
}

/// What the server must do for a failover to go on.
pub enum FailoverStep {
    BecomeReplicaOf(Primary),
    Abort(&'static str),
}

impl Failover {
    #[inline]
    pub fn is_under_way(&self) -> bool {
        !matches!(self, Self::None)
    }

    pub fn is_in_progress(&self) -> bool {
        matches!(self, Self::InProgress)
    }

    /// As INFO gives it.
    pub fn name(&self) -> &'static str {
        match self {
            Self::None => "no-failover",
            Self::WaitingForSync(_) => "waiting-for-sync",
            Self::InProgress => "failover-in-progress",
        }
    }

    pub fn begin(&mut self, request: FailoverRequest, log: &Log) {
        let target = match &request.target {
            Some(Primary { host, port }) => format!("{host}:{port}"),
            None => "any replica".into(),
        };
        log.notice(format_args!("FAILOVER requested to {target}."));
        *self = Self::WaitingForSync(request);
    }

    pub fn end(&mut self) {
        *self = Self::None;
    }
}

impl Replication {
    /// Looks whether a failover's target has caught up, or its time has run out.
    pub fn advance_failover(&mut self, journal: &Journal, log: &Log) -> Option<FailoverStep> {
        let Failover::WaitingForSync(request) = &self.failover else {
            return None;
        };
        let offset = self.offset(journal);
        let ready = (self.replicas.iter())
            .filter(|replica| replica.is_in_sync_at(offset))
            .map(Replica::address)
            .find(|address| request.target.as_ref().is_none_or(|it| it == address));
        let is_late = request.deadline.is_some_and(|it| it <= self.now);
        let (master, why) = match (ready, &request.target) {
            (Some(ready), _) => (ready, "is synced"),
            _ if !is_late => return None,
            (None, Some(target)) if request.is_forced => (target.clone(), "time out exceeded"),
            _ => {
                return Some(FailoverStep::Abort(
                    "Replica never caught up before timeout",
                ));
            }
        };
        let Primary { host, port } = &master;
        log.notice(format_args!(
            "FAILOVER to {host}:{port} {why}, failing over."
        ));
        self.failover = Failover::InProgress;
        Some(FailoverStep::BecomeReplicaOf(master))
    }
}
