//! Decides whether this node serves a request for a hash slot, and if not, which redirection or
//! error the client gets.

use super::Cluster;
use super::node::{ME, Node, NodeIndex};
use super::slots::Migration;
use crate::config::EndpointType;

/// Why a request is not served here. [`Cluster::explain`] gives the error reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RouteError {
    Moved(u16, NodeIndex),
    Ask(u16, NodeIndex),
    /// The slot is being migrated, and the request's keys are split between the two nodes.
    TryAgain,
    CrossSlot,
    /// No node owns the slot.
    Unserved,
    Down,
    DownForWrites,
}

/// The properties of a request and of its client that affect routing.
#[derive(Clone, Copy, Default)]
pub struct Access {
    pub writes: bool,
    /// The request names shard channels. Unlike keys, they are never missing during a migration.
    pub is_pubsub: bool,
    /// The request is MIGRATE, which is never redirected while its slot is being migrated.
    pub moves_keys: bool,
    /// The client sent ASKING just before.
    pub is_asking: bool,
    /// The client has sent READONLY.
    pub accepts_replica: bool,
}

impl Cluster {
    /// The fast path: whether this node owns the slot and serves every request for it. After
    /// `false`, [`route`](Self::route) decides.
    #[inline]
    pub fn serves_plainly(&self, slot: u16) -> bool {
        self.health.is_serving
            && self.slots.of(ME).contains(slot)
            && self.slots.migration_of(slot).is_none()
    }

    /// Routes a request for `slot`. `count_keys` returns how many of the request's distinct keys
    /// exist here and how many do not. It is called only while the slot is being migrated.
    pub fn route(
        &self,
        slot: u16,
        access: Access,
        count_keys: impl FnOnce() -> (usize, usize),
    ) -> Result<(), RouteError> {
        let owner = self.slots.owner(slot).ok_or(RouteError::Unserved)?;
        match (self.is_up(), access.is_pubsub) {
            (false, true) if !self.settings.cluster_allow_pubsubshard_when_down => {
                return Err(RouteError::Down);
            }
            (false, false) if !self.settings.cluster_allow_reads_when_down => {
                return Err(RouteError::Down);
            }
            (false, _) if access.writes => return Err(RouteError::DownForWrites),
            _ => {}
        }
        let count_keys = || {
            if access.is_pubsub {
                (1, 0)
            } else {
                count_keys()
            }
        };
        match self.slots.migration_of(slot) {
            Some(_) if access.moves_keys => Ok(()),
            Some(Migration::To(target)) if owner == ME => match count_keys() {
                (_, 0) => Ok(()),
                (0, _) => Err(RouteError::Ask(slot, target)),
                _ => Err(RouteError::TryAgain),
            },
            Some(Migration::From(_)) if access.is_asking => match count_keys() {
                (_, 0) | (0, 1) => Ok(()),
                _ => Err(RouteError::TryAgain),
            },
            _ if owner == ME => Ok(()),
            _ if owner == self.shard_master()
                && !access.writes
                && (access.accepts_replica || access.is_pubsub) =>
            {
                Ok(())
            }
            _ => Err(RouteError::Moved(slot, owner)),
        }
    }

    /// The error reply for `route_error`. A redirection names the TLS port if the client
    /// `is_encrypted`.
    pub fn explain(&self, route_error: RouteError, is_encrypted: bool) -> String {
        let redirection = |code, slot, member| {
            let node = &self.nodes[member];
            format!(
                "{code} {slot} {}:{}",
                self.endpoint_of(node),
                self.port_of(node, is_encrypted)
            )
        };
        match route_error {
            RouteError::Moved(slot, member) => redirection("MOVED", slot, member),
            RouteError::Ask(slot, member) => redirection("ASK", slot, member),
            RouteError::TryAgain => {
                "TRYAGAIN Multiple keys request during rehashing of slot".into()
            }
            RouteError::CrossSlot => "CROSSSLOT Keys in request don't hash to the same slot".into(),
            RouteError::Unserved => "CLUSTERDOWN Hash slot not served".into(),
            RouteError::Down => "CLUSTERDOWN The cluster is down".into(),
            RouteError::DownForWrites => {
                "CLUSTERDOWN The cluster is down and only accepts read commands".into()
            }
        }
    }

    /// The host that clients are given for `node`, as `cluster-preferred-endpoint-type` chooses.
    pub fn endpoint_of<'a>(&self, node: &'a Node) -> &'a str {
        match self.settings.cluster_preferred_endpoint_type {
            EndpointType::Ip => node.address.ip.as_str(),
            EndpointType::Hostname if node.hostname.is_empty() => "?",
            EndpointType::Hostname => &node.hostname,
            EndpointType::Unknown => "",
        }
    }

    /// The node's TLS or plain client port, or 0 if it has no port of that kind.
    pub fn port_of(&self, node: &Node, is_encrypted: bool) -> u16 {
        if is_encrypted == self.is_encrypted {
            node.address.port
        } else {
            node.address.other_port
        }
    }
}
