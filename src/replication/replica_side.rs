//! A replica's work on the link to its master: dialling, the handshake, timeouts and acknowledgements.
//!
//! Loading a snapshot and applying the stream both run commands, so they are left to the engine.

use std::os::fd::RawFd;

use super::handshake::{Handshake, Introduction, Step};
use super::master_link::{ACK_PERIOD, Connection, Stage, Syncing};
use super::{Arrived, History, LinkError, LinkStatus, MasterLink, Replication};
use crate::clients::{ClientHandle, Clients, Role};
use crate::clock::Clock;
use crate::config::Config;
use crate::log::Log;
use crate::monitoring::Stats;
use crate::os::net::Endpoints;
use crate::persistence::{Loading, Persistence};
use crate::rdb::Position;
use crate::resp::write_command;
use crate::store::Store;
use crate::wire::{Route, Wires};

/// How much of the stream is read while it cannot be applied. All of that is later applied in one turn.
const MAX_HELD_BYTES: usize = 4 << 20;

/// The replication state of a server that is a replica, with what it is lent.
pub struct ReplicaSide<'a> {
    pub replication: &'a mut Replication,
    pub store: &'a mut Store,
    pub clients: &'a mut Clients,
    pub loading: &'a mut Loading,
    pub persistence: &'a Persistence,
    pub stats: &'a mut Stats,
    pub config: &'a Config,
    pub log: &'a Log,
    pub clock: &'a Clock,
    pub wires: &'a mut dyn Wires,
}

impl ReplicaSide<'_> {
    fn link(&mut self) -> &mut MasterLink {
        let link = self.replication.master_link.as_mut();
        link.expect("the server is a replica")
    }

    /// Reads what the master has sent since the last turn, or dials it if that is due. `is_held` says
    /// that the stream cannot be applied for now.
    ///
    /// If this returns a snapshot, the caller loads it and calls [`Self::finish_full_sync`].
    pub fn poll(&mut self, is_held: bool) -> Result<Option<Arrived>, LinkError> {
        self.replication.now = self.wires.now();
        let Some(mut connection) = self.link().connection.take() else {
            let now = self.replication.now;
            if now >= self.link().retry_at {
                self.dial();
            }
            return Ok(None);
        };
        let received = self.receive(&mut connection, is_held);
        let outcome = received.and_then(|()| self.advance_sync(&mut connection));
        if let Stage::Streaming { .. } = connection.stage {
            self.link().unapplied_bytes = connection.input.len();
        }
        self.link().connection = Some(connection);
        outcome
    }

    fn dial(&mut self) {
        let config = self.config;
        let settings = &config.replication;
        let Some(master) = &settings.replicaof else {
            return;
        };
        let host = &master.host;
        let port = master.port;
        self.log
            .notice(format_args!("Connecting to MASTER {host}:{port}"));
        let is_encrypted = config.tls.tls_replication;
        let own_port = match (settings.replica_announce_port, config.tls.tls_port) {
            (announced @ 1.., _) => announced,
            (0, tls_port @ 1..) if is_encrypted => tls_port,
            _ => config.network.port.number,
        };
        let history = &self.replication.history;
        let handshake = Handshake::new(Introduction {
            user: settings.masteruser.clone(),
            password: settings.masterauth.clone(),
            address: settings.replica_announce_ip.clone(),
            port: own_port,
            resume: history.is_kept().then(|| (history.id(), history.offset())),
            is_failover: self.replication.failover.is_in_progress(),
        });
        let route = Route {
            host,
            port,
            is_encrypted,
        };
        let connection = Connection {
            wire: self.wires.dial(route, config),
            input: Vec::new(),
            stage: Stage::Syncing(Syncing {
                handshake,
                offer: None,
                incoming: None,
            }),
        };
        let now = self.replication.now;
        let link = self.link();
        link.connection = Some(connection);
        link.status = LinkStatus::Connecting;
        link.heard_at = now;
        link.attempts += 1;
    }

    fn receive(&mut self, connection: &mut Connection, is_held: bool) -> Result<(), LinkError> {
        let now = self.replication.now;
        if let Stage::Streaming { client, .. } = connection.stage
            && !self.clients.peek(client).is_some_and(|it| it.is_open())
        {
            return Err(LinkError::Connection("Connection with master lost.".into()));
        }
        if is_held && connection.input.len() > MAX_HELD_BYTES {
            // The rest waits in the socket. That silence is not the master's, so it is no timeout.
            self.link().heard_at = now;
            return Ok(());
        }
        let status = self.link().status;
        let before = connection.input.len();
        if let Err(error) = self.wires.receive(connection.wire, &mut connection.input) {
            let context = match status {
                LinkStatus::Connected => "Connection with master lost",
                LinkStatus::Sync => "I/O error trying to sync with MASTER",
                _ => "Error condition on socket for SYNC",
            };
            return Err(LinkError::Connection(format!("{context}: {error}")));
        }
        let arrived = connection.input.len() - before;
        self.stats.replication.bytes_in += arrived as u64;
        if arrived > 0 {
            self.link().heard_at = now;
        }
        if (now - self.link().heard_at).as_secs() > self.config.replication.repl_timeout {
            let text = match status {
                LinkStatus::Connected => "MASTER timeout: no data nor PING received...",
                LinkStatus::Sync => {
                    "Timeout receiving bulk data from MASTER... Consider a longer 'repl-timeout'."
                }
                _ => "Timeout connecting to the MASTER...",
            };
            return Err(LinkError::Connection(text.into()));
        }
        Ok(())
    }

    /// Takes the handshake and the snapshot's transfer as far as the input allows.
    fn advance_sync(&mut self, connection: &mut Connection) -> Result<Option<Arrived>, LinkError> {
        let Stage::Syncing(syncing) = &mut connection.stage else {
            return Ok(None);
        };
        let Some(socket) = self.wires.ends(connection.wire) else {
            return Ok(None);
        };
        let mut unread = &connection.input[..];
        let mut is_over = false;
        while !is_over {
            let step = syncing.handshake.advance(&mut unread);
            let Some(step) = step? else {
                break;
            };
            is_over = matches!(step, Step::Resumed(_) | Step::SnapshotEnds);
            self.take_step(step, syncing)?;
        }
        let consumed = connection.input.len() - unread.len();
        connection.input.drain(..consumed);
        let output = syncing.handshake.take_output();
        self.wires.send(connection.wire, &output);

        if !is_over {
            self.link().status = if syncing.handshake.is_transferring() {
                LinkStatus::Sync
            } else {
                LinkStatus::Handshake
            };
            return Ok(None);
        }
        let (Some((id, offset)), Some(incoming)) = (syncing.offer, syncing.incoming.take()) else {
            connection.stage = self.start_streaming(socket);
            return Ok(None);
        };
        connection.stage = Stage::Loading { id, offset, socket };
        self.link().status = LinkStatus::Sync;
        self.finish_incoming(*incoming).map(Some)
    }

    fn take_step(&mut self, step: Step, syncing: &mut Syncing) -> Result<(), LinkError> {
        let log = self.log;
        match step {
            Step::Resumed(id) => {
                log.notice("Successful partial resynchronization with master.");
                if let Some(id) = id.filter(|&id| id != self.replication.history.id()) {
                    self.replication.history.branch(id);
                    self.replication.drop_replicas(self.clients);
                }
                self.replication.failover.end();
                log.notice("MASTER <-> REPLICA sync: Master accepted a Partial Resynchronization.");
            }
            Step::FullSync(id, offset) => {
                log.notice(format_args!("Full resync from master: {id}:{offset}"));
                self.replication.failover.end();
                syncing.offer = Some((id, offset));
                self.link().snapshot_len = None;
                self.link().snapshot_bytes_read = 0;
            }
            Step::SnapshotBegins(len) => {
                let (id, _) = syncing.offer.expect("a snapshot follows its offer");
                self.link().snapshot_len = len;
                syncing.incoming = Some(Box::new(self.expect_snapshot(id, len)?));
            }
            Step::SnapshotPart(bytes) => {
                self.link().snapshot_bytes_read += bytes.len() as u64;
                let incoming = syncing.incoming.as_mut().expect("a snapshot has begun");
                self.take_part(incoming, bytes)?;
            }
            Step::SnapshotEnds => {}
        }
        Ok(())
    }

    /// Called after the load of the master's snapshot, which recorded `position`.
    pub fn finish_full_sync(&mut self, position: Option<Position>) {
        let stays = "no command that runs during a load closes the link";
        let mut connection = self.link().connection.take().expect(stays);
        let Stage::Loading { id, offset, socket } = connection.stage else {
            unreachable!("{stays}");
        };
        self.replication.history = History::at(id, offset);
        self.replication.stream_db = position.map_or(0, |position| position.db);
        self.replication.acks.forget_synced();
        self.log
            .notice("MASTER <-> REPLICA sync: Finished with success");
        connection.stage = self.start_streaming(socket);
        self.link().unapplied_bytes = connection.input.len();
        self.link().connection = Some(connection);
    }

    fn start_streaming(&mut self, (endpoints, descriptor): (Endpoints, RawFd)) -> Stage {
        // The load may have taken long.
        let now = self.wires.now();
        self.replication.now = now;
        let link = self.link();
        link.status = LinkStatus::Connected;
        link.up_since = now;
        link.earlier_downtime += now.saturating_sub(link.down_since.unwrap_or(now));
        link.failures_in_a_row = 0;
        link.owes_ack = true;
        link.heard_at = now;
        let real_now = self.clock.real_now();
        let client = self.clients.open(descriptor, endpoints, real_now);
        client.role = Role::Master;
        client.db = self.replication.stream_db;
        Stage::Streaming {
            client: client.handle,
            queued_bytes: 0,
        }
    }

    /// Closes the connection, and throws away any part of a snapshot. The data stays as the last
    /// whole request left it. Returns the master's client, if it had one, for the caller to close.
    pub fn disconnect(&mut self) -> Option<ClientHandle> {
        let now = self.wires.now();
        let link = self.link();
        link.status = LinkStatus::Connect;
        link.unapplied_bytes = 0;
        let connection = link.connection.take()?;
        self.wires.close(connection.wire);
        match connection.stage {
            Stage::Streaming { client, .. } => {
                let link = self.link();
                link.down_since = Some(now);
                link.earlier_attempts = link.attempts;
                return Some(client);
            }
            Stage::Syncing(Syncing {
                incoming: Some(incoming),
                ..
            }) => self.discard_incoming(*incoming),
            Stage::Syncing(_) | Stage::Loading { .. } => {}
        }
        None
    }

    /// Tells the master how much of the stream is applied, and how much of that the AOF has synced.
    pub fn acknowledge(&mut self) {
        if self.link().status != LinkStatus::Connected {
            return;
        }
        let offset = self.replication.history.offset();
        let now = self.replication.now;
        let aof = &self.persistence.aof;
        let synced = self.replication.acks.synced_offset(aof, offset);
        let link = self.link();
        let is_due =
            link.owes_ack || now - link.spoke_at >= ACK_PERIOD || synced != link.reported_synced;
        let Some(wire) = link.connection.as_ref().map(|it| it.wire) else {
            return;
        };
        if !is_due {
            return;
        }
        link.owes_ack = false;
        link.spoke_at = now;
        link.reported_synced = synced;

        let offset = offset.to_string();
        let synced = synced.map(|synced| synced.to_string());
        let mut words = vec![&b"REPLCONF"[..], b"ACK", offset.as_bytes()];
        if let Some(synced) = &synced {
            words.extend([b"FACK", synced.as_bytes()]);
        }
        let mut request = Vec::new();
        write_command(&mut request, &words);
        self.wires.send(wire, &request);
    }
}
