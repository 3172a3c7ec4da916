//! Replication, as master and as replica, in Redis's protocol.
//!
//! A master's changes form one stream of commands. A replication ID names a history of that stream
//! and an offset counts its bytes, so any two servers that agree on both hold the same data. A
//! replica that reconnects resumes from the master's backlog if it can, and otherwise takes a full
//! sync: a snapshot, and then the stream from the snapshot's offset.
//!
//! [`Replication`] is the state. [`MasterSide`] and [`ReplicaSide`] are that state together with
//! what each role is lent for a turn of the loop. A replica can have replicas, and so be both.

mod acks;
mod backlog;
mod failover;
mod handshake;
mod history;
mod incoming;
mod local_keys;
mod master_link;
mod master_side;
mod replica_side;
mod replicas;

use std::collections::HashMap;
use std::mem;
use std::time::Duration;

use self::acks::Acks;
pub use self::acks::{AckWait, Confirmations, NO_AOF};
use self::failover::Failover;
pub use self::failover::{FailoverRequest, FailoverStep};
use self::history::History;
pub use self::incoming::Arrived;
use self::local_keys::LocalKeys;
pub use self::master_link::{LinkError, LinkStatus, MasterLink, MasterStream};
use self::master_side::FullSyncs;
pub use self::master_side::MasterSide;
pub use self::replica_side::ReplicaSide;
pub use self::replicas::Greeting;
use self::replicas::{Replica, Replicas};
use crate::clients::{ClientHandle, Clients, State};
use crate::command::{Error, Outcome};
use crate::config::{Config, Replication as Settings};
use crate::log::Log;
use crate::os::disk::Disk;
use crate::rdb::Position;
pub use crate::rdb::ReplicationId as Id;
use crate::store::Journal;

/// The length of the random mark that ends a snapshot whose size is not known ahead.
const MARK_LEN: usize = 40;

#[derive(Default)]
pub struct Replication {
    pub history: History,
    pub replicas: Replicas,
    /// What clients that may yet ask for a sync have said of themselves with REPLCONF.
    pub greetings: HashMap<ClientHandle, Greeting>,
    /// This is `Some` just when the server is a replica, whether or not the master can be reached.
    pub master_link: Option<MasterLink>,
    /// The time on the clock of the wires, as of this turn of the loop.
    pub now: Duration,
    pub failover: Failover,
    pub acks: Acks,
    pub local_keys: LocalKeys,
    full_syncs: FullSyncs,
    /// On a replica, the database that the master's stream has selected.
    stream_db: usize,
}

impl Replication {
    pub fn new(settings: &Settings) -> Self {
        Self {
            master_link: settings.replicaof.is_some().then(MasterLink::default),
            ..Self::default()
        }
    }

    #[inline]
    pub fn is_replica(&self) -> bool {
        self.master_link.is_some()
    }

    pub fn role_name(&self) -> &'static str {
        if self.is_replica() {
            "replica"
        } else {
            "master"
        }
    }

    /// Whether the server's own changes make up the stream. A replica passes its master's stream on
    /// as it came, and a master that has never had a replica keeps no stream.
    #[inline]
    pub fn wants_journal(&self) -> bool {
        !self.is_replica() && self.history.is_kept()
    }

    /// Whether replication has nothing at all to do in a turn of the loop.
    #[inline]
    pub fn is_idle(&self) -> bool {
        !self.history.is_kept()
            && !self.is_replica()
            && self.acks.is_idle()
            && self.full_syncs.is_idle()
    }

    /// When replication next needs a turn, if nothing else would bring one on in time.
    pub fn until_due(&self) -> Option<Duration> {
        let link = self.master_link.as_ref();
        let until_redial = link.and_then(|link| link.until_redial(self.now));
        let until_poll = self.full_syncs.until_child_is_polled();
        until_redial.into_iter().chain(until_poll).min()
    }

    /// The replication offset, counting what is still in the journal.
    #[inline]
    pub fn offset(&self, journal: &Journal) -> u64 {
        self.history.offset() + journal.replicas.len() as u64
    }

    /// Where in the stream a snapshot stands that is taken now, between two requests.
    pub fn position(&self, journal: &Journal) -> Option<Position> {
        let db = if self.is_replica() {
            self.stream_db
        } else {
            journal.replicas.selected_db().unwrap_or(0)
        };
        self.history.is_kept().then_some(Position {
            id: self.history.id(),
            offset: self.offset(journal),
            db,
        })
    }

    /// Takes up the history of the snapshot that the server started from.
    pub fn resume_at(&mut self, position: Position) {
        self.history = History::at(position.id, position.offset);
        self.stream_db = position.db;
        // Replicas may be further along that history than the snapshot is. New writes under the same
        // ID would differ from what they hold at the same offsets.
        if !self.is_replica() {
            self.history.branch(Id::random());
        }
    }

    /// Moves what the journal holds for replicas into the backlog.
    pub fn extend_history(&mut self, journal: &mut Journal) {
        let history = &mut self.history;
        journal.replicas.drain(|commands| history.append(commands));
    }

    /// Starts anew as a replica, which has yet to dial its master. Any old link must be closed.
    pub fn become_replica(&mut self, journal: &mut Journal) {
        journal.replicas.end_unit();
        self.extend_history(journal);
        if !self.is_replica() {
            self.stream_db = journal.replicas.selected_db().unwrap_or(0);
        }
        self.master_link = Some(MasterLink::default());
    }

    /// Promotes a replica, whose link must be closed. A master stays as it is.
    pub fn become_master(&mut self, clients: &mut Clients, now: Duration) {
        if self.master_link.take().is_some() {
            self.history.branch(Id::random());
            self.local_keys = LocalKeys::default();
            self.full_syncs.restart_backlog_ttl(now);
            // The replicas must learn the new ID, and can then resume.
            self.drop_replicas(clients);
        }
    }

    /// Called when a full sync is about to replace the data. If that load fails, the empty replica
    /// has no history, and so cannot pass for one that is fit to be promoted.
    pub fn forget_data(&mut self, clients: &mut Clients) {
        self.drop_replicas(clients);
        self.history = History::default();
        self.local_keys = LocalKeys::default();
    }

    fn drop_replicas(&mut self, clients: &mut Clients) {
        for replica in mem::take(&mut self.replicas).iter() {
            clients.end(replica.handle, State::Dropped);
        }
    }

    pub fn forget_client(&mut self, handle: ClientHandle, log: &Log) {
        self.greetings.remove(&handle);
        self.acks.forget(handle);
        if let Some(replica) = self.replicas.remove(handle) {
            let name = replica.name();
            log.notice(format_args!("Connection with replica {name} lost."));
        }
    }

    /// Whether [`check_write`](Self::check_write) can fail at all.
    #[inline]
    pub fn may_refuse_writes(&self, settings: &Settings) -> bool {
        self.is_replica() || settings.requires_replicas()
    }

    /// Refuses a client's write on a read-only replica, or on a master with too few good replicas.
    #[inline]
    pub fn check_write(&self, settings: &Settings) -> Outcome {
        if self.is_replica() {
            if settings.replica_read_only {
                return Err(Error::Coded(
                    "READONLY You can't write against a read only replica.",
                ));
            }
        } else if settings.requires_replicas()
            && self.replicas.keeping_up(self.now, settings) < settings.min_replicas_to_write
        {
            return Err(Error::Coded(
                "NOREPLICAS Not enough good replicas to write.",
            ));
        }
        Ok(())
    }

    /// Whether the link to the master is down, and the settings say not to serve the data then.
    #[inline]
    pub fn is_too_stale(&self, settings: &Settings) -> bool {
        !settings.replica_serve_stale_data && self.is_link_down()
    }

    /// Whether this is a replica that is not receiving its master's stream.
    #[inline]
    pub fn is_link_down(&self) -> bool {
        let link = self.master_link.as_ref();
        link.is_some_and(|link| link.status != LinkStatus::Connected)
    }

    /// The memory of the backlog, up to `repl-backlog-size` while there are replicas.
    pub fn backlog_bytes(&self, settings: &Settings) -> usize {
        if self.replicas.is_empty() {
            self.history.heap_bytes()
        } else {
            self.history.heap_bytes().min(settings.repl_backlog_size)
        }
    }

    /// The memory that is held only because replicas are behind: the stream beyond the backlog's
    /// size, and the output that waits on their connections.
    pub fn replica_buffer_bytes(&self, clients: &Clients, settings: &Settings) -> usize {
        let replicas = self.replicas.iter();
        let output_bytes: usize = replicas
            .filter_map(|replica| clients.peek(replica.handle))
            .map(|client| client.reply.heap_bytes())
            .sum();
        self.history.heap_bytes() - self.backlog_bytes(settings) + output_bytes
    }
}

/// Honours `rdb-del-sync-files`, which is for servers that are to keep nothing on disk. Whoever has
/// the snapshot open can still read it.
fn remove_sync_file(disk: &dyn Disk, config: &Config) {
    let settings = &config.persistence;
    if settings.rdb_del_sync_files && settings.save.is_empty() && !settings.appendonly {
        _ = disk.remove(&config.path(&settings.dbfilename));
    }
}
