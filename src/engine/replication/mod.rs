//! Replication as the engine does it: changing role, and the part of each turn that moves the stream.

mod acks;
mod apply;
mod handover;
mod incoming;
mod local_keys;
mod serving;
mod uplink;

use std::collections::HashMap;
use std::time::Duration;

pub use self::acks::{AckWait, NO_LOG, Written};
use self::handover::Handover;
pub use self::handover::{Failover, SHUTDOWN_FAILED};
use self::local_keys::LocalKeys;
use self::serving::Shipping;
pub use self::uplink::{Status, Uplink};
use super::error::{Error, Outcome};
use super::session::{Role, Session, Slot, State};
use super::{Engine, Host};
use crate::config::Primary;
use crate::replication::{Greeting, History, Id, Position, Replicas};

const ROLE_CHANGED: Error = Error::Coded(
    "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
);

#[derive(Default)]
pub struct Replication {
    pub history: History,
    pub replicas: Replicas,
    /// What clients that may yet ask for a sync have said of themselves.
    pub greetings: HashMap<Slot, Greeting>,
    /// There is one just when the server is a replica.
    pub uplink: Option<Uplink>,
    /// The wires' clock, as of this turn.
    pub now: Duration,
    pub handover: Handover,
    pub acks: acks::Acks,
    pub local_keys: LocalKeys,
    shipping: Shipping,
    /// The database that the master's stream has selected.
    stream_db: usize,
}

impl Engine {
    #[inline]
    pub(super) fn is_replica(&self) -> bool {
        self.replication.uplink.is_some()
    }

    pub(super) fn role_name(&self) -> &'static str {
        if self.is_replica() {
            "replica"
        } else {
            "master"
        }
    }

    /// How far the stream has come, with what is still in the journal.
    pub(super) fn stream_offset(&self) -> u64 {
        self.replication.history.offset() + self.journal.replicas.len() as u64
    }

    /// Where in the stream a snapshot that is taken now stands. Halfway through a request, that is nowhere.
    pub(super) fn stream_position(&self) -> Option<Position> {
        let Replication {
            history, stream_db, ..
        } = &self.replication;
        let db = if self.is_replica() {
            *stream_db
        } else {
            self.journal.replicas.selected_db().unwrap_or(0)
        };
        (history.is_kept() && !self.in_transaction).then_some(Position {
            id: history.id(),
            offset: self.stream_offset(),
            db,
        })
    }

    /// Takes up the history of a snapshot that was loaded at the start.
    pub(super) fn resume_history(&mut self, Position { id, offset, db }: Position) {
        self.replication.history = History::at(id, offset);
        self.replication.stream_db = db;
        // Replicas may have had more of that history than the snapshot has.
        if !self.is_replica() {
            self.replication.history.branch(Id::random());
        }
        self.refresh_role();
    }

    /// Has everything else follow the role, and whether a history is kept.
    pub(super) fn refresh_role(&mut self) {
        self.keyspace.set_replica(self.is_replica());
        // A replica passes its master's stream on as it came.
        self.journal
            .switch_replicas(!self.is_replica() && self.replication.history.is_kept());
        self.refresh_followers();
        self.refresh_gate();
    }

    pub(super) fn extend_history(&mut self) {
        self.journal
            .replicas
            .drain(|commands| self.replication.history.append(commands));
    }

    /// Becomes a replica of `master`, or for `None`, a master.
    pub(super) fn set_master(&mut self, master: Option<Primary>, host: &mut dyn Host) {
        self.close_link(host);
        self.journal.replicas.end_unit();
        self.extend_history();
        match (&master, self.is_replica()) {
            (Some(_), false) => {
                self.replication.stream_db = self.journal.replicas.selected_db().unwrap_or(0);
                for slot in self.followers.waiters.slots() {
                    self.end_wait(slot, Err(ROLE_CHANGED));
                    self.sessions.end(slot, State::Draining);
                }
            }
            (None, true) => {
                self.replication.history.branch(Id::random());
                self.replication.local_keys = LocalKeys::default();
                self.replication.shipping.note_company(host.wires().now());
                // They must learn the new id, and can then resume.
                self.drop_replicas();
            }
            _ => {}
        }
        self.replication.uplink = master.as_ref().map(|_| Uplink::default());
        let mut config = self.config.clone();
        config.replication.replicaof = master;
        // All that can fail is the process's score for the kernel's killer, and that is logged.
        _ = host.apply(&self.config, &config);
        self.reconfigure(config);
    }

    pub(super) fn drop_replicas(&mut self) {
        for replica in std::mem::take(&mut self.replication.replicas).iter() {
            self.sessions.end(replica.slot, State::Dropped);
        }
    }

    /// Why a client may not write, if that is because of the role or the replicas.
    #[inline]
    pub(super) fn check_role_for_write(&self, session: &Session) -> Outcome {
        let Replication {
            replicas,
            uplink,
            now,
            ..
        } = &self.replication;
        let settings = &self.config.replication;
        match uplink {
            Some(_) if settings.replica_read_only && session.role != Role::Master => Err(
                Error::Coded("READONLY You can't write against a read only replica."),
            ),
            None if self.needs_replicas()
                && replicas.keeping_up(*now, settings) < settings.min_replicas_to_write =>
            {
                Err(Error::Coded(
                    "NOREPLICAS Not enough good replicas to write.",
                ))
            }
            _ => Ok(()),
        }
    }

    #[inline]
    pub(super) fn needs_replicas(&self) -> bool {
        self.config.replication.min_replicas_to_write != 0
            && self.config.replication.min_replicas_max_lag != 0
    }

    /// Whether the data may be behind the master's, and the settings say not to serve it then.
    #[inline]
    pub(super) fn is_too_stale(&self) -> bool {
        !self.config.replication.replica_serve_stale_data
            && self
                .replication
                .uplink
                .as_ref()
                .is_some_and(|uplink| uplink.status != Status::Connected)
    }

    /// Comes after the turn's changes are in the log. Says when it next needs a turn, if that is before the cron's.
    pub(super) fn tend_replication(&mut self, host: &mut dyn Host) -> Option<Duration> {
        let Replication {
            history,
            uplink,
            acks,
            ..
        } = &self.replication;
        if !history.is_kept()
            && uplink.is_none()
            && acks.is_idle()
            && self.replication.shipping.is_idle()
        {
            return None;
        }
        self.replication.now = host.wires().now();
        self.acknowledge(host);
        self.answer_ack_waits();
        self.serve_replicas(host);
        let has_changed_role = self.advance_handover(host);
        if has_changed_role {
            Some(Duration::ZERO)
        } else {
            self.until_redial()
                .into_iter()
                .chain(self.replication.shipping.until_child_is_polled())
                .min()
        }
    }

    pub(super) fn forget_in_replication(&mut self, slot: Slot) {
        self.replication.greetings.remove(&slot);
        self.replication.acks.forget(slot);
        if let Some(replica) = self.replication.replicas.remove(slot) {
            self.log.notice(format_args!(
                "Connection with replica {} lost.",
                replica.name()
            ));
        }
    }
}
