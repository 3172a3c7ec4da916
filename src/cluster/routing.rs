//! Whether this node serves a request, and if not, where its client should go.

use super::Cluster;
use super::node::{ME, Member, Node};
use super::slots::Move;
use crate::config::EndpointType;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detour {
    Moved(u16, Member),
    Ask(u16, Member),
    /// Some of its keys have moved, and some not yet.
    TryAgain,
    CrossSlot,
    Unserved,
    Down,
    DownForWrites,
}

/// What a request does to its slot, and what its client has said.
#[derive(Clone, Copy, Default)]
pub struct Access {
    pub writes: bool,
    /// It names shard channels, which exist wherever they are used.
    pub is_pubsub: bool,
    /// It is MIGRATE, which runs wherever the keys are.
    pub moves_keys: bool,
    pub is_asking: bool,
    pub accepts_replica: bool,
}

impl Cluster {
    /// Whether any request for the slot is served here. If not, [`route`](Self::route) may still say so.
    #[inline]
    pub fn serves_plainly(&self, slot: u16) -> bool {
        self.health.is_serving
            && self.slots.of(ME).contains(slot)
            && self.slots.move_of(slot).is_none()
    }

    /// `census` counts the request's distinct keys that are here, and those that are not.
    pub fn route(
        &self,
        slot: u16,
        access: Access,
        census: impl FnOnce() -> (usize, usize),
    ) -> Result<(), Detour> {
        let owner = self.slots.owner(slot).ok_or(Detour::Unserved)?;
        match (self.is_up(), access.is_pubsub) {
            (false, true) if !self.settings.cluster_allow_pubsubshard_when_down => {
                return Err(Detour::Down);
            }
            (false, false) if !self.settings.cluster_allow_reads_when_down => {
                return Err(Detour::Down);
            }
            (false, _) if access.writes => return Err(Detour::DownForWrites),
            _ => {}
        }
        let census = || if access.is_pubsub { (1, 0) } else { census() };
        match self.slots.move_of(slot) {
            Some(_) if access.moves_keys => Ok(()),
            Some(Move::To(target)) if owner == ME => match census() {
                (_, 0) => Ok(()),
                (0, _) => Err(Detour::Ask(slot, target)),
                _ => Err(Detour::TryAgain),
            },
            Some(Move::From(_)) if access.is_asking => match census() {
                (_, 0) | (0, 1) => Ok(()),
                _ => Err(Detour::TryAgain),
            },
            _ if owner == ME => Ok(()),
            _ if owner == self.head()
                && !access.writes
                && (access.accepts_replica || access.is_pubsub) =>
            {
                Ok(())
            }
            _ => Err(Detour::Moved(slot, owner)),
        }
    }

    /// The error, for a client that is connected with TLS or without.
    pub fn explain(&self, detour: Detour, is_encrypted: bool) -> String {
        let redirection = |code, slot, member| {
            let node = &self.nodes[member];
            format!(
                "{code} {slot} {}:{}",
                self.endpoint_of(node),
                self.port_of(node, is_encrypted)
            )
        };
        match detour {
            Detour::Moved(slot, member) => redirection("MOVED", slot, member),
            Detour::Ask(slot, member) => redirection("ASK", slot, member),
            Detour::TryAgain => "TRYAGAIN Multiple keys request during rehashing of slot".into(),
            Detour::CrossSlot => "CROSSSLOT Keys in request don't hash to the same slot".into(),
            Detour::Unserved => "CLUSTERDOWN Hash slot not served".into(),
            Detour::Down => "CLUSTERDOWN The cluster is down".into(),
            Detour::DownForWrites => {
                "CLUSTERDOWN The cluster is down and only accepts read commands".into()
            }
        }
    }

    pub fn endpoint_of<'a>(&self, node: &'a Node) -> &'a str {
        match self.settings.cluster_preferred_endpoint_type {
            EndpointType::Ip => node.address.ip.as_str(),
            EndpointType::Hostname if node.hostname.is_empty() => "?",
            EndpointType::Hostname => &node.hostname,
            EndpointType::Unknown => "",
        }
    }

    /// Its TLS port or its plain one, or 0 if it has none such.
    pub fn port_of(&self, node: &Node, is_encrypted: bool) -> u16 {
        if is_encrypted == self.is_encrypted {
            node.address.port
        } else {
            node.address.other_port
        }
    }
}
