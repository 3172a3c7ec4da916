//! A master's two ways of stepping down without losing a write: FAILOVER, and shutting down.
//!
//! Both hold back writes until replicas have confirmed the whole stream, or time is up.

use std::time::Duration;

use crate::config::{Primary, ShutdownFlags};
use crate::engine::error::Error;
use crate::engine::{Engine, Host};
use crate::replication::Replica;

pub struct Failover {
    /// `None` is whichever replica catches up first.
    pub target: Option<Primary>,
    pub deadline: Option<Duration>,
    /// At the deadline it goes ahead, instead of giving up.
    pub is_forced: bool,
}

struct Shutdown {
    flags: ShutdownFlags,
    deadline: Duration,
    /// The ids of the clients that asked for it, who are answered only if it fails.
    clients: Vec<u64>,
}

#[derive(Default)]
pub struct Handover {
    /// One that waits for its target to catch up.
    failover: Option<Failover>,
    /// The roles are being exchanged.
    is_failing_over: bool,
    shutdown: Option<Shutdown>,
}

impl Handover {
    pub fn is_failing_over(&self) -> bool {
        self.is_failing_over
    }

    pub fn has_failover(&self) -> bool {
        self.is_failing_over || self.failover.is_some()
    }

    pub fn failover_state(&self) -> &'static str {
        match (&self.failover, self.is_failing_over) {
            (Some(_), _) => "waiting-for-sync",
            (None, true) => "failover-in-progress",
            (None, false) => "no-failover",
        }
    }

    pub fn shutdown_deadline(&self) -> Option<Duration> {
        self.shutdown.as_ref().map(|shutdown| shutdown.deadline)
    }

    pub fn waiting_clients(&self) -> usize {
        self.shutdown
            .as_ref()
            .map_or(0, |shutdown| shutdown.clients.len())
    }

    /// Says whether there is a shutdown to wait for.
    pub fn await_shutdown(&mut self, client: u64) -> bool {
        self.shutdown
            .as_mut()
            .map(|shutdown| shutdown.clients.push(client))
            .is_some()
    }
}

impl Engine {
    pub(in crate::engine) fn refresh_handover(&mut self) {
        let handover = &self.replication.handover;
        self.pause
            .force(handover.has_failover() || handover.shutdown.is_some() || self.is_yielding());
        self.refresh_gate();
    }

    fn is_in_sync(&self, replica: &Replica) -> bool {
        replica.is_online() && replica.acked_offset == Some(self.stream_offset())
    }

    /// Says whether anything happened that calls for another turn.
    pub(super) fn advance_handover(&mut self, host: &mut dyn Host) -> bool {
        self.advance_failover(host) | self.advance_shutdown()
    }

    pub(in crate::engine) fn begin_failover(&mut self, failover: Failover) {
        let target = failover.target.as_ref().map_or("any replica".into(), |to| {
            format!("{}:{}", to.host, to.port)
        });
        self.log
            .notice(format_args!("FAILOVER requested to {target}."));
        self.replication.handover.failover = Some(failover);
        self.refresh_handover();
    }

    fn advance_failover(&mut self, host: &mut dyn Host) -> bool {
        let Some(Failover {
            target,
            deadline,
            is_forced,
        }) = &self.replication.handover.failover
        else {
            return false;
        };
        let in_sync = self
            .replication
            .replicas
            .iter()
            .filter(|replica| self.is_in_sync(replica));
        let ready = in_sync
            .map(Replica::address)
            .find(|ready| target.as_ref().is_none_or(|target| target == ready));
        let is_late = deadline.is_some_and(|deadline| deadline <= self.replication.now);
        let (master, why) = match ready {
            Some(ready) => (Some(ready), "is synced"),
            None if is_late && *is_forced => (target.clone(), "time out exceeded"),
            None if is_late => {
                self.abort_failover("Replica never caught up before timeout", host);
                return true;
            }
            None => return false,
        };
        master.as_ref().inspect(|to| {
            self.log.notice(format_args!(
                "FAILOVER to {}:{} {why}, failing over.",
                to.host, to.port
            ))
        });
        self.replication.handover.failover = None;
        self.replication.handover.is_failing_over = true;
        self.set_master(master, host);
        true
    }

    pub(super) fn end_failover(&mut self) {
        self.replication.handover.failover = None;
        self.replication.handover.is_failing_over = false;
        self.refresh_handover();
    }

    pub(in crate::engine) fn abort_failover(&mut self, cause: &str, host: &mut dyn Host) {
        self.log.notice(format_args!("FAILOVER aborted: {cause}"));
        if self.replication.handover.is_failing_over {
            self.set_master(None, host);
        }
        self.end_failover();
    }

    pub(super) fn abort_failover_in_progress(&mut self, cause: &str, host: &mut dyn Host) {
        if self.replication.handover.is_failing_over {
            self.abort_failover(cause, host);
        }
    }

    fn lagging_replicas(&self) -> impl Iterator<Item = &Replica> {
        let confirm = |replica: &&Replica| {
            !replica.greeting.is_legacy && !replica.greeting.wants_only_snapshot
        };
        self.replication
            .replicas
            .iter()
            .filter(confirm)
            .filter(|replica| !self.is_in_sync(replica))
    }

    /// Says whether a shutdown is to wait for replicas. From within something that pumps the loop, it cannot.
    pub(in crate::engine) fn waits_for_replicas(&mut self, flags: ShutdownFlags) -> bool {
        let timeout = Duration::from_secs(self.config.general.shutdown_timeout);
        let can_wait =
            self.loading.started.is_none() && self.scripts.busy().is_none() && !timeout.is_zero();
        if flags.contains(ShutdownFlags::NOW)
            || !can_wait
            || self.lagging_replicas().next().is_none()
        {
            return false;
        }
        if self.replication.handover.shutdown.is_none() {
            self.log
                .notice("Waiting for replicas before shutting down.");
            let deadline = self.replication.now + timeout;
            self.replication.handover.shutdown = Some(Shutdown {
                flags,
                deadline,
                clients: Vec::new(),
            });
            self.refresh_handover();
            self.ask_for_acks();
        }
        true
    }

    fn advance_shutdown(&mut self) -> bool {
        let Some(Shutdown {
            flags, deadline, ..
        }) = self.replication.handover.shutdown
        else {
            return false;
        };
        if self.stopping
            || deadline > self.replication.now && self.lagging_replicas().next().is_some()
        {
            return false;
        }
        if !self.finish_shutdown(flags, &|| false) {
            self.call_off_shutdown();
        }
        true
    }

    pub(in crate::engine) fn report_lagging_replicas(&self) {
        for replica in self.lagging_replicas() {
            let name = replica.name();
            let offset = replica.acked_offset.unwrap_or(0);
            let behind = self.stream_offset().saturating_sub(offset);
            self.log.warning(format_args!(
                "Lagging replica {name} reported offset {behind} behind master, state={}.",
                replica.state()
            ));
        }
        if let count @ 1.. = self.replication.replicas.iter().len() {
            self.log.notice(format_args!(
                "{} of {count} replicas are in sync when shutting down.",
                count - self.lagging_replicas().count()
            ));
        }
    }

    /// Says whether one was waiting.
    pub(in crate::engine) fn call_off_shutdown(&mut self) -> bool {
        let Some(shutdown) = self.replication.handover.shutdown.take() else {
            return false;
        };
        self.refresh_handover();
        for address in shutdown
            .clients
            .into_iter()
            .filter_map(|id| self.sessions.address_of(id))
            .collect::<Vec<_>>()
        {
            self.answer_waiter(address.slot, |engine, session| {
                engine.fail(session, &SHUTDOWN_FAILED)
            });
        }
        true
    }
}

pub const SHUTDOWN_FAILED: Error = Error::Other("Errors trying to SHUTDOWN. Check logs.");
