//! A connection to one node of a cluster, with what the node last said about the cluster.

use std::time::Duration;

use super::listing::Listing;
use super::{Endpoint, Error, Result};
use crate::resp::Value;
use crate::tools::cli::client::{Failure, Step};
use crate::tools::cli::remote::{Pipeline, Remote, count_in};
use crate::tools::cli::target::{Address, Target};

/// How long a node may take over its first answer, unless `-t` says otherwise. A cluster often has
/// a node that is down, and it must not hang the tool that is meant to find it.
const DEFAULT_PATIENCE: Duration = Duration::from_secs(10);

pub struct Node {
    /// Where we reached it.
    pub endpoint: Endpoint,
    /// Its line about itself.
    pub own: Listing,
    /// Its lines about the other nodes.
    pub peers: Vec<Listing>,
    remote: Remote,
}

/// How to connect to the server at `endpoint`, with the login and the TLS settings of `access`.
pub fn target_at(endpoint: &Endpoint, access: &Target) -> Target {
    Target {
        address: Address::Tcp {
            host: endpoint.host.clone(),
            port: endpoint.port,
        },
        db: 0,
        ..access.clone()
    }
}

impl Node {
    pub fn connect(endpoint: &Endpoint, access: &Target) -> Result<Self> {
        let mut target = target_at(endpoint, access);
        if target.timeout.is_zero() {
            target.timeout = DEFAULT_PATIENCE;
        }
        let mut remote = Remote::open(&target)?;
        remote.connection.set_idle_timeout(target.timeout);
        let (own, peers) = read_listings(&mut remote, endpoint)?;
        remote.connection.set_idle_timeout(Duration::ZERO);
        Ok(Self {
            endpoint: endpoint.clone(),
            own,
            peers,
            remote,
        })
    }

    /// Asks again what the node believes about the cluster.
    pub fn refresh(&mut self) -> Result {
        (self.own, self.peers) = read_listings(&mut self.remote, &self.endpoint)?;
        Ok(())
    }

    /// Returns the reply, which may be an error.
    pub fn ask(&mut self, words: &[impl AsRef<[u8]>]) -> Result<Value> {
        blame(&self.endpoint, self.remote.ask(words))
    }

    /// Like [`ask`](Self::ask), but an error reply is a failure.
    pub fn require(&mut self, words: &[impl AsRef<[u8]>]) -> Result<Value> {
        blame(&self.endpoint, self.remote.require(words))
    }

    pub fn require_all(&mut self, pipeline: &Pipeline) -> Result<Vec<Value>> {
        blame(&self.endpoint, self.remote.require_all(pipeline))
    }

    /// Runs CLUSTER SETSLOT. `change` is what follows the slot's number.
    pub fn set_slot(&mut self, slot: u16, change: &[&str]) -> Result {
        let slot = slot.to_string();
        self.require(&[&["CLUSTER", "SETSLOT", &slot], change].concat())
            .map(drop)
    }

    /// How many keys the node has in each of these slots.
    pub fn keys_in(&mut self, slots: impl IntoIterator<Item = u16>) -> Result<Vec<u64>> {
        let mut pipeline = Pipeline::default();
        for slot in slots {
            pipeline.push(&["CLUSTER", "COUNTKEYSINSLOT", &slot.to_string()]);
        }
        Ok(self.require_all(&pipeline)?.iter().map(count_in).collect())
    }

    pub fn key_count(&mut self) -> Result<u64> {
        Ok(count_in(&self.require(&["DBSIZE"])?))
    }

    /// Fails unless the node is fit to join a cluster.
    pub fn require_empty(&mut self) -> Result {
        if !self.peers.is_empty() || self.key_count()? > 0 {
            return Err(Error::NotEmpty(self.endpoint.clone()));
        }
        Ok(())
    }

    /// This node's line about the one with this ID, once their handshake is over.
    pub fn peer(&self, id: &str) -> Option<&Listing> {
        self.peers
            .iter()
            .find(|peer| peer.id == id && !peer.has_flag("handshake"))
    }

    /// The request that makes another node meet this one. CLUSTER MEET takes no host names.
    pub fn invitation(&self) -> Vec<String> {
        let ip = self.remote.connection.server_ip();
        let host = ip.map_or_else(|| self.endpoint.host.clone(), |ip| ip.to_string());
        let mut words = vec![
            "CLUSTER".into(),
            "MEET".into(),
            host,
            self.endpoint.port.to_string(),
        ];
        words.extend(self.own.bus_port.map(|port| port.to_string()));
        words
    }
}

fn read_listings(remote: &mut Remote, endpoint: &Endpoint) -> Result<(Listing, Vec<Listing>)> {
    let reply = match remote.require(&["CLUSTER", "NODES"]) {
        Err(Failure::ErrorReply(error)) if error.contains("cluster support disabled") => {
            return Err(Error::NotClustered(endpoint.clone()));
        }
        other => blame(endpoint, other)?,
    };
    let unreadable = || Error::BadListing(endpoint.clone());
    let text = String::from_utf8_lossy(reply.bytes());
    let listings: Option<Vec<_>> = text.lines().map(Listing::parse).collect();
    let mut listings = listings.ok_or_else(unreadable)?;
    let own = listings
        .iter()
        .position(|listing| listing.has_flag("myself"));
    Ok((listings.remove(own.ok_or_else(unreadable)?), listings))
}

/// Names the node in a failure to talk to it.
pub fn blame<T>(endpoint: &Endpoint, outcome: Step<T>) -> Result<T> {
    outcome.map_err(|failure| {
        let node = endpoint.clone();
        match failure {
            Failure::ErrorReply(reply) => Error::Refused { node, reply },
            cause => Error::Lost { node, cause },
        }
    })
}
