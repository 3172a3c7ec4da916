//! A cluster's state machine without a server around it, so that a thousand fit in one process.

use rand::RngExt;

use crate::cluster::{Cluster, LocalStatus, bus_port};
use crate::config::Config;
use crate::keyspace::Millis;
use crate::wire::Wires;
use crate::wire::simulated::{Network, Node};

/// Unix time at the zero of the network's clock.
const ORIGIN: Millis = 1_800_000_000_000;

/// One node of a simulated cluster, with the default settings and no data. As a replica, it always
/// claims to be in sync.
pub struct SimulatedMember {
    cluster: Cluster,
    config: Config,
    node: Node,
}

impl SimulatedMember {
    /// Starts a node from `saved`, the text of its `nodes.conf`.
    pub fn start(network: &mut Network, node: Node, saved: &str) -> Result<Self, String> {
        let mut config = Config::default();
        config.general.loglevel = crate::config::LogLevel::Nothing;
        if let Some(port) = bus_port(&config) {
            network.at(node).listen(port);
        }
        let cluster = Cluster::new(&config, saved.as_bytes(), network.rng.random());
        Ok(Self {
            cluster: cluster.map_err(|error| error.to_string())?,
            config,
            node,
        })
    }

    pub fn turn(&mut self, network: &mut Network) {
        let wires = &mut network.at(self.node);
        let now = ORIGIN + wires.now().as_millis() as Millis;
        let local = LocalStatus {
            now,
            offset: 1,
            synced_at: Some(now),
            is_occupied: false,
        };
        self.cluster.advance(local, wires, &self.config);
        self.cluster.flush(wires);
    }

    /// The id of the node that has the slot, while the cluster is up.
    pub fn server_of(&self, slot: u16) -> Option<String> {
        let owner = self
            .cluster
            .slots()
            .owner(slot)
            .filter(|_| self.cluster.is_up())?;
        Some(self.cluster.nodes()[owner].id.to_string())
    }
}
