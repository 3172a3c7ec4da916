//! A replica's link to its master: dialling, shaking hands, noticing that it is lost, and trying again.

use std::time::Duration;

use super::incoming::Incoming;
use crate::engine::session::{Role, Slot};
use crate::engine::{Engine, Host};
use crate::replication::{Handshake, History, Id, Introduction, Step};
use crate::resp::write_command;
use crate::wire::{Route, Wire};

const FIRST_RETRY: Duration = Duration::from_millis(50);
const LATEST_RETRY: Duration = Duration::from_secs(1);
/// A snapshot that was no good may be no better next time, and each costs the master a fork.
const RETRY_AFTER_BAD_SNAPSHOT: Duration = Duration::from_secs(5);
/// How much of the stream is taken in while it cannot be applied. It is then applied in one turn.
const MAX_HELD_BYTES: usize = 4 << 20;
const ACK_PERIOD: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Status {
    #[default]
    Connect,
    Connecting,
    Handshake,
    Sync,
    Connected,
}

impl Status {
    /// As ROLE gives it.
    pub fn name(self) -> &'static str {
        ["connect", "connecting", "handshake", "sync", "connected"][self as usize]
    }
}

#[derive(Default)]
pub struct Uplink {
    pub status: Status,
    pub heard_at: Duration,
    /// `None` if it has never been up.
    pub down_since: Option<Duration>,
    pub attempts: u64,
    /// The snapshot's length if that is known, and how much of it has come.
    pub transfer: (Option<u64>, u64),
    /// What has come of the stream and is not yet applied.
    pub unapplied_bytes: usize,
    /// The master has asked for an acknowledgement.
    pub owes_ack: bool,
    wire: Option<Wire>,
    /// Taken out while it is worked on, since that may pump the loop.
    link: Option<Link>,
    failures: u32,
    retry_at: Duration,
    spoke_at: Duration,
    told_synced: Option<u64>,
}

struct Link {
    input: Vec<u8>,
    stage: Stage,
}

#[expect(clippy::large_enum_variant, reason = "there is one")]
enum Stage {
    Greeting {
        handshake: Handshake,
        offer: Option<(Id, u64)>,
        incoming: Option<Box<Incoming>>,
    },
    /// The master's session, and how much of the input is queued in its transaction.
    Streaming { slot: Slot, queued_bytes: usize },
}

enum Failure {
    Link(String),
    Snapshot(String),
}

impl Engine {
    fn uplink(&mut self) -> &mut Uplink {
        self.replication
            .uplink
            .as_mut()
            .expect("no command changes the role while the link is worked on")
    }

    /// Takes in what the master has sent since the last turn.
    pub(in crate::engine) fn follow_master(&mut self, host: &mut dyn Host) {
        let Some(uplink) = self.replication.uplink.as_mut().filter(|_| !self.stopping) else {
            return;
        };
        self.replication.now = host.wires().now();
        let (Some(wire), Some(mut link)) = (uplink.wire, uplink.link.take()) else {
            if self.replication.now >= uplink.retry_at {
                self.dial_master(host);
            }
            return;
        };
        let outcome = self.work_on(wire, &mut link, host);
        self.uplink().link = Some(link);
        let Err(failure) = outcome else { return };
        let (Failure::Link(cause) | Failure::Snapshot(cause)) = &failure;
        self.log.warning(cause);
        self.close_link(host);
        let now = host.wires().now();
        let uplink = self.uplink();
        uplink.retry_at = now
            + match (&failure, uplink.failures) {
                (Failure::Snapshot(_), _) => RETRY_AFTER_BAD_SNAPSHOT,
                (_, 0) => Duration::ZERO,
                (_, failures) => LATEST_RETRY.min(FIRST_RETRY * (1 << failures.min(8))),
            };
        uplink.failures += 1;
        self.abort_failover_in_progress("Failover target rejected psync request", host);
    }

    pub(super) fn until_redial(&self) -> Option<Duration> {
        let uplink = self
            .replication
            .uplink
            .as_ref()
            .filter(|uplink| uplink.wire.is_none())?;
        Some(uplink.retry_at.saturating_sub(self.replication.now))
    }

    fn dial_master(&mut self, host: &mut dyn Host) {
        let config = &self.config;
        let settings = &self.config.replication;
        let history = &self.replication.history;
        let Some(master) = &settings.replicaof else {
            return;
        };
        self.log.notice(format_args!(
            "Connecting to MASTER {}:{}",
            master.host, master.port
        ));
        let is_encrypted = config.tls.tls_replication;
        let ports = [
            settings.replica_announce_port,
            if is_encrypted { config.tls.tls_port } else { 0 },
            config.network.port.number,
        ];
        let handshake = Handshake::new(Introduction {
            user: settings.masteruser.clone(),
            password: settings.masterauth.clone(),
            address: settings.replica_announce_ip.clone(),
            port: ports.into_iter().find(|&port| port != 0).unwrap_or(0),
            resume: history.is_kept().then(|| (history.id(), history.offset())),
            is_failover: self.replication.handover.is_failing_over(),
        });
        let wire = host.wires().dial(
            Route {
                host: &master.host,
                port: master.port,
                is_encrypted,
            },
            config,
        );
        let now = self.replication.now;
        let uplink = self.uplink();
        uplink.link = Some(Link {
            input: Vec::new(),
            stage: Stage::Greeting {
                handshake,
                offer: None,
                incoming: None,
            },
        });
        uplink.wire = Some(wire);
        uplink.status = Status::Connecting;
        uplink.heard_at = now;
        uplink.attempts += 1;
    }

    /// The data stays as it was after the last whole request, and a part of a snapshot is thrown away.
    pub(in crate::engine) fn close_link(&mut self, host: &mut dyn Host) {
        let Some(uplink) = &mut self.replication.uplink else {
            return;
        };
        uplink.wire.take().inspect(|&wire| host.wires().close(wire));
        uplink.status = Status::Connect;
        uplink.unapplied_bytes = 0;
        match uplink.link.take().map(|link| link.stage) {
            Some(Stage::Streaming { slot, .. }) => {
                uplink.down_since = Some(host.wires().now());
                self.close_session(slot);
            }
            Some(Stage::Greeting {
                incoming: Some(incoming),
                ..
            }) => self.discard_incoming(*incoming),
            _ => {}
        }
        self.refresh_gate();
    }

    fn work_on(&mut self, wire: Wire, link: &mut Link, host: &mut dyn Host) -> Result<(), Failure> {
        let now = self.replication.now;
        let before = link.input.len();
        if let Stage::Streaming { slot, .. } = link.stage
            && !self
                .sessions
                .get(slot)
                .is_some_and(|session| session.is_open())
        {
            return Err(Failure::Link("Connection with master lost.".into()));
        }
        let is_log_failing = self.persistence.log.failure().is_some()
            && !self.config.replication.replica_ignore_disk_write_errors;
        let is_held = self.pause.is_on() || is_log_failing;
        // The rest waits in the socket, and that silence is not the master's.
        if is_held && link.input.len() > MAX_HELD_BYTES {
            self.uplink().heard_at = now;
            return Ok(());
        }
        let status = self.uplink().status;
        let timeout = self.config.replication.repl_timeout;
        host.wires()
            .receive(wire, &mut link.input)
            .map_err(|error| {
                Failure::Link(match status {
                    Status::Connected => format!("Connection with master lost: {error}"),
                    Status::Sync => format!("I/O error trying to sync with MASTER: {error}"),
                    _ => format!("Error condition on socket for SYNC: {error}"),
                })
            })?;
        let arrived = link.input.len() - before;
        self.stats.replication.bytes_in += arrived as u64;
        if arrived > 0 {
            self.uplink().heard_at = now;
        } else if (now - self.uplink().heard_at).as_secs() > timeout {
            return Err(Failure::Link(match status {
                Status::Connected => "MASTER timeout: no data nor PING received...".into(),
                Status::Sync => {
                    "Timeout receiving bulk data from MASTER... Consider a longer 'repl-timeout'."
                        .into()
                }
                _ => "Timeout connecting to the MASTER...".into(),
            }));
        }
        self.greet(wire, link, host)?;
        if let Stage::Streaming { slot, queued_bytes } = &mut link.stage {
            // A failover's pause ends with the handshake.
            if link.input.len() > *queued_bytes && !self.pause.is_on() && !is_log_failing {
                self.apply_stream(*slot, &mut link.input, queued_bytes, host)
                    .map_err(Failure::Link)?;
            }
            self.uplink().unapplied_bytes = link.input.len();
        }
        Ok(())
    }

    fn greet(&mut self, wire: Wire, link: &mut Link, host: &mut dyn Host) -> Result<(), Failure> {
        let Stage::Greeting {
            handshake,
            offer,
            incoming,
        } = &mut link.stage
        else {
            return Ok(());
        };
        let Some((endpoints, descriptor)) = host.wires().ends(wire) else {
            return Ok(());
        };
        let mut unread = &link.input[..];
        let mut is_synced = false;
        while !is_synced
            && let Some(step) = handshake.advance(&mut unread).map_err(Failure::Link)?
        {
            is_synced = matches!(step, Step::Resumed(_) | Step::SnapshotEnds);
            self.take_step(step, offer, incoming, host)
                .map_err(Failure::Snapshot)?;
        }
        link.input.drain(..link.input.len() - unread.len());
        host.wires().send(wire, &handshake.take_output());
        if !is_synced {
            self.uplink().status = if handshake.is_transferring() {
                Status::Sync
            } else {
                Status::Handshake
            };
            return Ok(());
        }
        let session = self
            .sessions
            .open(descriptor, endpoints, self.clock.real_now());
        session.role = Role::Master;
        session.db = self.replication.stream_db;
        link.stage = Stage::Streaming {
            slot: session.slot,
            queued_bytes: 0,
        };
        // Loading may have taken long.
        self.replication.now = host.wires().now();
        let now = self.replication.now;
        let uplink = self.uplink();
        uplink.status = Status::Connected;
        uplink.failures = 0;
        uplink.owes_ack = true;
        uplink.heard_at = now;
        self.refresh_role();
        Ok(())
    }

    fn take_step(
        &mut self,
        step: Step,
        offer: &mut Option<(Id, u64)>,
        incoming: &mut Option<Box<Incoming>>,
        host: &mut dyn Host,
    ) -> Result<(), String> {
        match (step, *offer) {
            (Step::Resumed(id), _) => {
                self.log
                    .notice("Successful partial resynchronization with master.");
                if let Some(id) = id.filter(|&id| id != self.replication.history.id()) {
                    self.replication.history.branch(id);
                    self.drop_replicas();
                }
                self.end_failover();
                self.log.notice(
                    "MASTER <-> REPLICA sync: Master accepted a Partial Resynchronization.",
                );
            }
            (Step::FullSync(id, offset), _) => {
                self.log
                    .notice(format_args!("Full resync from master: {id}:{offset}"));
                self.end_failover();
                *offer = Some((id, offset));
                self.uplink().transfer = (None, 0);
            }
            (Step::SnapshotBegins(len), Some((id, _))) => {
                self.uplink().transfer = (len, 0);
                *incoming = Some(Box::new(self.expect_snapshot(id, len)?));
            }
            (Step::SnapshotPart(bytes), _) => {
                self.uplink().transfer.1 += bytes.len() as u64;
                incoming
                    .iter_mut()
                    .try_for_each(|incoming| self.take_part(incoming, bytes))?;
            }
            (Step::SnapshotEnds, Some((id, offset))) => {
                let position = incoming
                    .take()
                    .map(|incoming| self.install_snapshot(*incoming, host))
                    .transpose()?
                    .flatten();
                self.replication.history = History::at(id, offset);
                self.replication.stream_db = position.map_or(0, |position| position.db);
                self.replication.acks.forget_synced();
                self.log
                    .notice("MASTER <-> REPLICA sync: Finished with success");
            }
            (_, None) => unreachable!("a snapshot comes only after its offer"),
        }
        Ok(())
    }

    /// Tells the master how much is applied, and how much of that is safe in the log.
    pub(super) fn acknowledge(&mut self, host: &mut dyn Host) {
        let offset = self.replication.history.offset();
        let now = self.replication.now;
        let Some(uplink) = self
            .replication
            .uplink
            .as_mut()
            .filter(|uplink| uplink.status == Status::Connected)
        else {
            return;
        };
        let synced = self
            .replication
            .acks
            .synced_offset(&self.persistence.log, offset);
        if let Some(wire) = uplink.wire.filter(|_| {
            uplink.owes_ack || now - uplink.spoke_at >= ACK_PERIOD || synced != uplink.told_synced
        }) {
            uplink.owes_ack = false;
            uplink.spoke_at = now;
            uplink.told_synced = synced;
            let offset = offset.to_string();
            let synced_text = synced.unwrap_or(0).to_string();
            let mut request = Vec::new();
            let words: [&[u8]; 5] = [
                b"REPLCONF",
                b"ACK",
                offset.as_bytes(),
                b"FACK",
                synced_text.as_bytes(),
            ];
            write_command(&mut request, &words[..if synced.is_some() { 5 } else { 3 }]);
            host.wires().send(wire, &request);
        }
    }

    /// Keeps the master from timing this replica out while it loads.
    pub(in crate::engine) fn reassure_master(&mut self, host: &mut dyn Host) {
        if let Some(Uplink {
            wire: Some(wire),
            spoke_at,
            status: Status::Sync | Status::Handshake,
            ..
        }) = &mut self.replication.uplink
            && host.wires().now() - *spoke_at >= ACK_PERIOD
        {
            *spoke_at = host.wires().now();
            host.wires().send(*wire, b"\n");
        }
    }
}
