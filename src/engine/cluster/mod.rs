//! Cluster mode, as the engine runs it: gives the state machine its turns, and does what it decides.

mod metering;
mod routing;
mod store;

use std::mem;
use std::time::Duration;

use self::metering::Meter;
pub use self::metering::SlotUse;
pub use self::routing::Asking;
use self::routing::Shape;
use self::store::Store;
use super::error::{Error, Outcome};
use super::followers::messages;
use super::replication::{Status, Uplink};
use super::session::Session;
use super::sessions::Push;
use super::table::Flags;
use super::{Engine, Host};
use crate::cluster::{self, ALL_SLOTS, Cluster, Id, Published, Situation};
use crate::keyspace::{Keyspace, Millis, slot_of};
use crate::os::net::Endpoints;
use crate::pubsub::Topic;
use crate::resp::{Word, write_header};

pub const DISABLED: Error = Error::Other("This instance has cluster support disabled");

pub struct Clustering {
    pub state: Cluster,
    store: Store,
    /// Where each command's keys are, by its id.
    shapes: Box<[Shape]>,
    /// What `Engine::gated` would be outside a cluster.
    gated: Flags,
    /// The slot of the request that is running, which its script must keep to.
    current_slot: Option<u16>,
    meter: Option<Meter>,
    /// Unix time at the zero of the wires' clock, which unlike it never jumps.
    origin: Option<Millis>,
    /// The shard whose stream this node last followed, and when it last heard that.
    synced: Option<(Id, Millis)>,
    /// The shard that the data is of.
    data_shard: Id,
    is_holding_writes: bool,
    has_checked_data: bool,
}

impl Engine {
    pub(super) fn start_cluster(&mut self) -> Result<(), String> {
        if !self.config.cluster.cluster_enabled {
            return Ok(());
        }
        if mem::replace(&mut self.config.general.databases, 1) != 1 {
            self.keyspace = Keyspace::new(&self.config);
            self.read_clock();
        }
        let (store, saved) = Store::open(self.persistence.disk().clone(), &self.config)?;
        // CONFIG REWRITE may have left it there, but a member's role is in its own file.
        if self.config.replication.replicaof.is_some() && saved.is_empty() {
            return Err("replicaof directive not allowed in cluster mode".into());
        }
        let mut state = Cluster::new(&self.config, &saved, rand::random())
            .map_err(|cause| store.damaged(&cause))?;
        state
            .take_unsaved()
            .iter()
            .try_for_each(|text| store.save(text))?;
        let mut config = self.config.clone();
        config.replication.replicaof = state.master_address(config.tls.tls_replication);
        self.replication.uplink = config
            .replication
            .replicaof
            .as_ref()
            .map(|_| Uplink::default());
        self.cluster = Some(Box::new(Clustering {
            data_shard: state.me().shard,
            state,
            store,
            shapes: self
                .registry
                .rows()
                .iter()
                .map(|row| Shape::of(row.command))
                .collect(),
            gated: Flags::ANY,
            current_slot: None,
            meter: None,
            origin: None,
            synced: None,
            is_holding_writes: false,
            has_checked_data: false,
        }));
        self.reconfigure(config);
        Ok(())
    }

    pub(super) fn cluster(&mut self) -> Outcome<&mut Cluster> {
        self.cluster
            .as_mut()
            .map(|clustering| &mut clustering.state)
            .ok_or(DISABLED)
    }

    #[cfg(feature = "internals")]
    pub fn reseed_cluster(&mut self, seed: u64) {
        self.cluster
            .iter_mut()
            .for_each(|clustering| clustering.state.reseed(seed));
    }

    pub(super) fn reconfigure_cluster(&mut self) {
        self.cluster
            .iter_mut()
            .for_each(|clustering| clustering.state.configure(&self.config));
    }

    /// Whether writes wait for a replica to take this node's place.
    pub(super) fn is_yielding(&self) -> bool {
        self.cluster
            .as_ref()
            .is_some_and(|clustering| clustering.is_holding_writes)
    }

    /// Clients are given the ports of the kind that they came by.
    pub(super) fn is_encrypted(&self, session: &Session) -> bool {
        match session.endpoints {
            Endpoints::Tcp { local, .. } => local.port() == self.config.tls.tls_port,
            Endpoints::Unix(_) => self.config.tls.tls_cluster,
        }
    }

    fn is_occupied(&self) -> bool {
        self.loading.started.is_some() || self.scripts.is_running()
    }

    /// The bus's share of a turn, which it has during a load or a slow script too. Says when the next is due.
    #[inline]
    pub fn tend_cluster(&mut self, host: &mut dyn Host) -> Option<Duration> {
        if self.cluster.is_none() {
            None
        } else {
            self.take_bus_turn(host)
        }
    }

    #[inline(never)]
    fn take_bus_turn(&mut self, host: &mut dyn Host) -> Option<Duration> {
        // What had to wait comes first, so that the situation is that of the right role.
        self.obey_cluster(host);
        let situation = self.situation(host)?;
        let state = &mut self.cluster.as_mut()?.state;
        let until_due = state.advance(situation, host.wires(), &self.config);
        for Published {
            is_sharded,
            channel,
            message,
        } in state.take_published()
        {
            let topic = if is_sharded {
                Topic::ShardChannel
            } else {
                Topic::Channel
            };
            messages::publish(
                topic,
                &channel,
                &message,
                &self.followers.pubsub,
                &mut self.sessions,
            );
        }
        self.obey_cluster(host);
        self.flush_bus(host);
        Some(until_due)
    }

    /// Saves, and only then sends. A node that cannot save cannot keep its word, so it stops.
    #[inline]
    pub(super) fn flush_bus(&mut self, host: &mut dyn Host) {
        let Some(clustering) = self.cluster.as_mut().filter(|_| self.fatal.is_none()) else {
            return;
        };
        match clustering
            .state
            .take_unsaved()
            .map_or(Ok(()), |text| clustering.store.save(&text))
        {
            Ok(()) => clustering.state.flush(host.wires()),
            Err(cause) => (self.fatal, self.stopping) = (Some(cause), true),
        }
    }

    pub(super) fn save_cluster(&mut self) -> Outcome {
        let clustering = self.cluster.as_ref().ok_or(DISABLED)?;
        clustering
            .store
            .save(&clustering.state.to_file())
            .map_err(Error::failed)
    }

    /// How much of its shard's stream this node has. Peers take a replica with none for one that is loading.
    pub(super) fn shard_offset(&self) -> u64 {
        let is_foreign = self
            .cluster
            .as_ref()
            .is_some_and(|it| it.data_shard != it.state.me().shard);
        let is_emptied = self.loading.started.is_some() && !self.loading.is_async;
        if is_foreign || is_emptied {
            0
        } else {
            self.stream_offset()
        }
    }

    pub(super) fn forget_shard_sync(&mut self) {
        self.cluster
            .iter_mut()
            .for_each(|clustering| clustering.synced = None);
    }

    fn situation(&mut self, host: &mut dyn Host) -> Option<Situation> {
        let is_occupied = self.is_occupied();
        let offset = self.shard_offset();
        let uptime = host.wires().now();
        let clustering = self.cluster.as_mut()?;
        let origin = *clustering
            .origin
            .get_or_insert_with(|| self.clock.real_micros() / 1000 - uptime.as_millis() as Millis);
        let at = |uptime: Duration| origin + uptime.as_millis() as Millis;
        let shard = clustering.state.me().shard;
        match &self.replication.uplink {
            // The link is to the former master until the role can change.
            _ if is_occupied => {}
            Some(uplink) if uplink.status == Status::Connected => {
                clustering.synced = Some((shard, at(uplink.heard_at)));
                clustering.data_shard = shard;
            }
            Some(_) => {}
            None => (clustering.synced, clustering.data_shard) = (None, shard),
        }
        Some(Situation {
            now: at(uptime),
            offset,
            synced_at: clustering
                .synced
                .filter(|&(synced, _)| synced == shard)
                .map(|(_, at)| at),
            is_occupied,
        })
    }

    /// Brings the role, the pause, the keys and the clients into line with the cluster, as soon as that is safe.
    pub(super) fn obey_cluster(&mut self, host: &mut dyn Host) {
        let is_occupied = self.is_occupied();
        let Some(clustering) = self.cluster.as_mut().filter(|_| !is_occupied) else {
            return;
        };
        let state = &mut clustering.state;
        if !mem::replace(&mut clustering.has_checked_data, true) {
            let db = self.keyspace.db(0);
            ALL_SLOTS
                .filter(|&slot| db.count_in_slot(slot) > 0)
                .for_each(|slot| state.account_for_keys_in(slot));
        }
        let is_hold_changed = mem::replace(&mut clustering.is_holding_writes, state.holds_writes())
            != state.holds_writes();
        if state.take_rerouted() {
            let lost = state.take_lost_slots();
            let master = state.master_address(self.config.tls.tls_replication);
            // A replica whose master has no address keeps the last that it had.
            let is_role_known = master.is_some() || state.me().is(cluster::Flags::MASTER);
            self.redirect_waiters();
            self.close_foreign_channels();
            if is_role_known && master != self.config.replication.replicaof {
                self.set_master(master, host);
            }
            lost.into_iter().for_each(|slot| self.empty_slot(slot));
        }
        if is_hold_changed {
            self.refresh_handover();
        }
    }

    fn empty_slot(&mut self, slot: u16) {
        let keys: Vec<_> = self
            .keyspace
            .db(0)
            .keys_in_slot(slot)
            .map(<[u8]>::to_vec)
            .collect();
        for key in keys {
            let was_there = self.keyspace.db(0).delete(&key);
            self.publish_changes(None);
            self.journal.command(0, &[b"DEL", &key], was_there);
            self.journal.end_independent();
        }
    }

    /// Tells those who listen to the channels of slots that have left the shard that they no longer do.
    fn close_foreign_channels(&mut self) {
        let (Some(clustering), pubsub) = (&self.cluster, &mut self.followers.pubsub) else {
            return;
        };
        let slots = clustering.state.slots();
        let is_foreign =
            |slot| !clustering.state.shard_slots().contains(slot) && !slots.is_importing(slot);
        let foreign = pubsub
            .names(Topic::ShardChannel)
            .filter(|name| is_foreign(slot_of(name)));
        for name in foreign.map(<[u8]>::to_vec).collect::<Vec<_>>() {
            for listener in pubsub
                .subscribers(Topic::ShardChannel, &name)
                .cloned()
                .unwrap_or_default()
            {
                pubsub.unsubscribe(listener, Topic::ShardChannel, &name);
                let push = Push::new(3, |out| {
                    "sunsubscribe".write_bulk(out);
                    name.write_bulk(out);
                    write_header(out, b':', pubsub.count_of(listener, Topic::ShardChannel));
                });
                self.sessions.push(listener, &push);
                if let Some(session) = self.sessions.get(listener) {
                    session.is_subscribed = pubsub.is_subscribed(listener);
                }
            }
        }
    }
}
