//! Cluster mode: what joins the cluster's state machine to the rest of a server.
//!
//! It gives the state machine its turns, keeps `nodes.conf`, routes requests by their keys, and
//! reports what the server must do when slots or roles have changed.

mod config_file;
mod metering;
mod routing;

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use self::config_file::ConfigFile;
pub use self::config_file::ConfigFileError;
use self::metering::Meter;
pub use self::metering::spans_slots;
use self::routing::Shape;
pub use self::routing::{Router, is_encrypted};
use super::migration::Migrations;
use super::scatter::Scatter;
use super::{ALL_SLOTS, Cluster, Flags, Id, LocalStatus};
use crate::clients::Clients;
use crate::clock::Clock;
use crate::command::{Error, Registry};
use crate::config::{Config, Primary};
use crate::keyspace::{Keyspace, Millis, SlotSet, slot_of};
use crate::os::disk::Disk;
use crate::persistence::Loading;
use crate::replication::{LinkStatus, Replication};
use crate::resp::{Word, write_header};
use crate::store::{Mailboxes, Push, Store, Topic};
use crate::wire::Wires;

/// The reply to a cluster command on a server that is not in cluster mode.
pub const DISABLED: Error = Error::Other("This instance has cluster support disabled");

pub struct ClusterMode {
    pub state: Cluster,
    pub migrations: Migrations,
    pub scatter: Scatter,
    file: ConfigFile,
    /// Where each command's keys are, indexed by the command's ID.
    shapes: Box<[Shape]>,
    /// The slot of the running request, which its script must keep to.
    current_slot: Option<u16>,
    meter: Option<Meter>,
    /// The Unix time at the zero of the wires' clock. The cluster's time is counted from this, so
    /// that it never jumps as the system's clock can.
    epoch_of_wires: Option<Millis>,
    /// The shard whose replication stream this node last followed, and when it last heard that.
    synced: Option<(Id, Millis)>,
    /// The shard that the data in memory belongs to. A replica that has just been moved to another
    /// shard still has the data of the old one.
    data_shard: Id,
    is_holding_writes: bool,
    has_checked_data: bool,
}

/// What the cluster is lent for a turn.
pub struct Turn<'a> {
    pub store: &'a Store,
    pub clients: &'a mut Clients,
    pub replication: &'a Replication,
    pub loading: &'a Loading,
    pub config: &'a Config,
    pub clock: &'a Clock,
    /// The server is in a load or a script, and can neither change its role nor hold its writes.
    pub is_occupied: bool,
}

/// What the server must do because slots, roles or the cluster's health have changed.
pub struct Rerouting {
    /// The role that the server should have, if that is known: a replica of `Some`, or a master.
    pub master: Option<Option<Primary>>,
    /// The slots that have gone to another master, whose keys must be deleted here at once.
    pub lost_slots: SlotSet,
}

impl ClusterMode {
    /// Opens or creates `nodes.conf`. A node's role is kept there, so this sets `replicaof` to match.
    pub fn start(
        config: &mut Config,
        disk: Arc<dyn Disk>,
        registry: &Registry,
    ) -> Result<Self, ConfigFileError> {
        let (file, saved) = ConfigFile::open(disk, config)?;
        // With a file, `replicaof` is only what CONFIG REWRITE has left behind.
        if config.replication.replicaof.is_some() && saved.is_empty() {
            return Err(ConfigFileError::Replicaof);
        }
        let state = Cluster::new(config, &saved, rand::random());
        let state = state.map_err(|cause| file.corrupted(cause))?;
        config.replication.replicaof = state.master_address(config.tls.tls_replication);
        let rows = registry.rows().iter();
        let mut mode = Self {
            data_shard: state.me().shard,
            state,
            migrations: Migrations::default(),
            scatter: Scatter::default(),
            file,
            shapes: rows.map(|row| Shape::of(row.command)).collect(),
            current_slot: None,
            meter: None,
            epoch_of_wires: None,
            synced: None,
            is_holding_writes: false,
            has_checked_data: false,
        };
        mode.save_if_changed()?;
        Ok(mode)
    }

    /// Whether writes wait, because a replica is taking this node's place in a manual failover, or
    /// another master is taking over some of its slots.
    #[inline]
    pub fn is_holding_writes(&self) -> bool {
        self.is_holding_writes || self.migrations.holds_writes()
    }

    /// Gives the state machine its turn, and delivers the messages that other nodes have published.
    /// Returns the time until the next turn is due. [`flush`](Self::flush) must follow.
    pub fn advance(&mut self, turn: Turn, wires: &mut dyn Wires) -> Duration {
        let local = self.local(&turn, wires.now());
        let until_due = self.state.advance(local, wires, turn.config);
        for published in self.state.take_published() {
            let topic = match published.is_sharded {
                true => Topic::ShardChannel,
                false => Topic::Channel,
            };
            let pubsub = &turn.store.pubsub;
            pubsub.publish(topic, &published.channel, &published.message, turn.clients);
        }
        until_due
    }

    fn local(&mut self, turn: &Turn, uptime: Duration) -> LocalStatus {
        let epoch = *(self.epoch_of_wires)
            .get_or_insert_with(|| turn.clock.real_micros() / 1000 - uptime.as_millis() as Millis);
        let unix_time = |uptime: Duration| epoch + uptime.as_millis() as Millis;
        let offset = self.shard_offset(turn.replication, turn.store, turn.loading);
        let shard = self.state.me().shard;
        match &turn.replication.master_link {
            // Until the role can change, the link may still be to the former master.
            _ if turn.is_occupied => {}
            Some(link) if link.status == LinkStatus::Connected => {
                self.synced = Some((shard, unix_time(link.heard_at)));
                self.data_shard = shard;
            }
            Some(_) => {}
            None => {
                self.synced = None;
                self.data_shard = shard;
            }
        }
        let synced = self.synced.filter(|&(synced, _)| synced == shard);
        LocalStatus {
            now: unix_time(uptime),
            offset,
            synced_at: synced.map(|(_, at)| at),
            is_occupied: turn.is_occupied,
        }
    }

    /// How much of its shard's stream this node has. Peers take a replica at zero to be loading.
    pub fn shard_offset(&self, replication: &Replication, store: &Store, loading: &Loading) -> u64 {
        if self.data_shard != self.state.me().shard || loading.hides_data() {
            0
        } else {
            replication.offset(&store.journal)
        }
    }

    /// Called when a full sync is about to replace the data. Until that has succeeded, this node must
    /// not stand for election.
    pub fn forget_data(&mut self) {
        self.synced = None;
    }

    /// Saves the state, and only then sends packets, so that no vote is told before it is on disk. A
    /// node that cannot save cannot keep its word, and must stop.
    pub fn flush(&mut self, wires: &mut dyn Wires) -> Result<(), ConfigFileError> {
        self.save_if_changed()?;
        self.state.flush(wires);
        Ok(())
    }

    fn save_if_changed(&mut self) -> Result<(), ConfigFileError> {
        match self.state.take_unsaved() {
            Some(text) => self.file.save(&text),
            None => Ok(()),
        }
    }

    pub fn save(&self) -> Result<(), ConfigFileError> {
        self.file.save(&self.state.to_file())
    }

    /// Takes up what the state machine has decided. It must not be called while the server is occupied.
    pub fn take_decisions(
        &mut self,
        keyspace: &mut Keyspace,
        config: &Config,
    ) -> Option<Rerouting> {
        if !mem::replace(&mut self.has_checked_data, true) {
            let db = keyspace.db(0);
            for slot in ALL_SLOTS.filter(|&slot| db.count_in_slot(slot) > 0) {
                self.state.account_for_keys_in(slot);
            }
            keyspace.hide_slots(self.state.slots.disposable.clone());
        }
        self.is_holding_writes = self.state.holds_writes();
        if !self.state.take_rerouted() {
            return None;
        }
        let master = self.state.master_address(config.tls.tls_replication);
        // A replica whose master has no known address keeps following the last one that it had.
        let is_role_known = master.is_some() || self.state.me().is(Flags::MASTER);
        Some(Rerouting {
            master: is_role_known.then_some(master),
            lost_slots: self.migrations.follow_owners(&mut self.state, keyspace),
        })
    }

    /// Unsubscribes clients from the shard channels whose slots have left this shard, and tells them.
    pub fn close_foreign_channels(&self, store: &mut Store, clients: &mut Clients) {
        const TOPIC: Topic = Topic::ShardChannel;
        let pubsub = &mut store.pubsub;
        let is_foreign = |slot| {
            !self.state.shard_slots().contains(slot) && !self.state.slots().is_importing(slot)
        };
        let foreign = pubsub.names(TOPIC).filter(|name| is_foreign(slot_of(name)));
        for name in foreign.map(<[u8]>::to_vec).collect::<Vec<_>>() {
            let subscribers = pubsub.subscribers(TOPIC, &name).cloned();
            for subscriber in subscribers.unwrap_or_default() {
                pubsub.unsubscribe(subscriber, TOPIC, &name);
                let push = Push::new(3, |out| {
                    "sunsubscribe".write_bulk(out);
                    name.write_bulk(out);
                    write_header(out, b':', pubsub.count_of(subscriber, TOPIC));
                });
                clients.push(subscriber, &push);
                if let Some(client) = clients.get(subscriber) {
                    client.is_subscribed = pubsub.is_subscribed(subscriber);
                }
            }
        }
    }
}
