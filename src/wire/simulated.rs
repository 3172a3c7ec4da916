//! A network in memory, on a clock of its own. A seed decides every delay and where every read ends.
//!
//! Like TCP, a wire delivers a prefix of what was sent, in order. It can be cut at any byte, with
//! or without its ends being told, and stalls while a partition lies across it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::ops::Range;
use std::os::fd::RawFd;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::{Route, Wire, Wires};
use crate::config::Config;
use crate::os::net::Endpoints;

/// A simulated machine, numbered from zero. [`address_of`] gives its IP address.
pub type Node = usize;

pub fn address_of(node: Node) -> std::net::IpAddr {
    [10, 0, (node >> 8) as u8, node as u8].into()
}

/// One end of a connection. The other end's wire number differs in the lowest bit.
struct End {
    node: Node,
    peer: Node,
    endpoints: (SocketAddr, SocketAddr),
    /// The bytes in flight to this end, in pieces, each with its arrival time. An empty piece marks
    /// the end of input.
    incoming: VecDeque<(Duration, Vec<u8>)>,
    /// Whether the connection has been cut, so that whatever this end sends is lost.
    is_cut: bool,
}

pub struct Network {
    pub rng: StdRng,
    /// The range from which each delivery's delay is drawn. The clock must advance for bytes to
    /// arrive.
    pub latency: Range<Duration>,
    now: Duration,
    ends: BTreeMap<Wire, End>,
    next_wire: Wire,
    /// For each address that is listened on, the ends that wait to be accepted.
    listeners: BTreeMap<SocketAddr, VecDeque<Wire>>,
    /// Each node's side of a partition. Nodes reach each other only if they are on the same side,
    /// and all start on side 0.
    sides: BTreeMap<Node, usize>,
    /// The ends that have bytes in flight to them, ordered by node.
    expecting: BTreeSet<(Node, Wire)>,
    sent_bytes: BTreeMap<Node, u64>,
}

impl Network {
    pub fn new(seed: u64) -> Self {
        Self {
            rng: StdRng::seed_from_u64(seed),
            latency: Duration::from_micros(100)..Duration::from_millis(5),
            now: Duration::ZERO,
            ends: BTreeMap::new(),
            next_wire: 0,
            listeners: BTreeMap::new(),
            sides: BTreeMap::new(),
            expecting: BTreeSet::new(),
            sent_bytes: BTreeMap::new(),
        }
    }

    pub fn advance(&mut self, by: Duration) {
        self.now += by;
    }

    /// Returns the network as `node` sees it, which implements [`Wires`].
    pub fn at(&mut self, node: Node) -> Port<'_> {
        Port {
            network: self,
            node,
        }
    }

    pub fn move_to_side(&mut self, node: Node, side: usize) {
        self.sides.insert(node, side);
    }

    pub fn heal(&mut self) {
        self.sides.clear();
    }

    fn is_reachable(&self, from: Node, to: Node) -> bool {
        self.sides.get(&from).unwrap_or(&0) == self.sides.get(&to).unwrap_or(&0)
    }

    pub fn bytes_sent_by(&self, node: Node) -> u64 {
        self.sent_bytes.get(&node).copied().unwrap_or(0)
    }

    /// Cuts a random connection, if there is one, at a random point in the bytes that are in
    /// flight.
    pub fn cut_any(&mut self, tells_the_ends: bool) {
        let nth = self.rng.random_range(0..self.ends.len().max(1));
        if let Some(&wire) = self.ends.keys().nth(nth) {
            self.cut(wire, tells_the_ends);
        }
    }

    fn cut(&mut self, wire: Wire, tells_the_ends: bool) {
        for wire in [wire, wire ^ 1] {
            let Some(end) = self.ends.get_mut(&wire) else {
                continue;
            };
            end.is_cut = true;
            end.incoming
                .truncate(self.rng.random_range(0..=end.incoming.len()));
            if let Some((_, last)) = end.incoming.back_mut().filter(|(_, last)| !last.is_empty()) {
                last.truncate(self.rng.random_range(1..=last.len()));
            }
            if tells_the_ends {
                self.deliver(wire, Vec::new());
            }
        }
    }

    /// Closes a node's listeners and connections. Its peers are told if only its process died, and
    /// are not told if its machine lost power.
    pub fn crash(&mut self, node: Node, tells_its_peers: bool) {
        self.listeners
            .retain(|address, _| address.ip() != address_of(node));
        let own: Vec<_> = self
            .ends
            .iter()
            .filter(|(_, end)| end.node == node)
            .map(|(&wire, _)| wire)
            .collect();
        for wire in own {
            self.cut(wire, tells_its_peers);
            self.at(node).close(wire);
        }
    }

    fn deliver(&mut self, wire: Wire, bytes: Vec<u8>) {
        let at = self.now + self.rng.random_range(self.latency.clone());
        if let Some(end) = self.ends.get_mut(&wire) {
            end.incoming.push_back((at, bytes));
            self.expecting.insert((end.node, wire));
        }
    }
}

pub struct Port<'a> {
    network: &'a mut Network,
    node: Node,
}

impl Port<'_> {
    pub fn listen(&mut self, port: u16) {
        self.network
            .listeners
            .entry((address_of(self.node), port).into())
            .or_default();
    }
}

impl Wires for Port<'_> {
    fn accept(&mut self, port: u16) -> Option<Wire> {
        self.network
            .listeners
            .get_mut(&(address_of(self.node), port).into())?
            .pop_front()
    }

    fn stirring(&mut self) -> Vec<Wire> {
        self.network
            .expecting
            .range((self.node, 0)..(self.node + 1, 0))
            .map(|&(_, wire)| wire)
            .collect()
    }

    fn now(&self) -> Duration {
        self.network.now
    }

    fn dial(&mut self, route: Route, _: &Config) -> Wire {
        let network = &mut *self.network;
        let node = self.node;
        let wire = network.next_wire;
        network.next_wire += 2;
        let octets = route
            .host
            .parse()
            .map_or([0; 4], |address: std::net::Ipv4Addr| address.octets());
        let peer = usize::from(u16::from_be_bytes([octets[2], octets[3]]));
        let local = (address_of(node), 32_768 | wire as u16).into();
        let remote = (octets, route.port).into();
        let is_reachable = network.is_reachable(node, peer);
        let end = |node, peer, endpoints| End {
            node,
            peer,
            endpoints,
            incoming: VecDeque::new(),
            is_cut: !is_reachable,
        };
        network.ends.insert(wire, end(node, peer, (local, remote)));
        match network.listeners.get_mut(&remote) {
            _ if !is_reachable => {}
            Some(waiting) => {
                waiting.push_back(wire + 1);
                network
                    .ends
                    .insert(wire + 1, end(peer, node, (remote, local)));
            }
            None => network.cut(wire, true),
        }
        wire
    }

    fn ends(&self, wire: Wire) -> Option<(Endpoints, RawFd)> {
        let end = &self.network.ends[&wire];
        let (local, remote) = end.endpoints;
        // An end that is cut still counts as connected, unless it was dialled and its other end
        // does not exist.
        (!end.is_cut || wire % 2 == 1 || self.network.ends.contains_key(&(wire ^ 1)))
            .then_some((Endpoints::Tcp { remote, local }, -1))
    }

    fn receive(&mut self, wire: Wire, input: &mut Vec<u8>) -> io::Result<()> {
        let network = &mut *self.network;
        if !network.is_reachable(self.node, network.ends[&wire].peer) {
            return Ok(());
        }
        let incoming = &mut network.ends.get_mut(&wire).expect("an open wire").incoming;
        let before = input.len();
        while let Some((_, bytes)) = incoming.front_mut().filter(|(at, _)| *at <= network.now) {
            if bytes.is_empty() {
                return if input.len() == before {
                    Err(ErrorKind::ConnectionReset.into())
                } else {
                    Ok(())
                };
            }
            let len = if network.rng.random_ratio(1, 8) {
                network.rng.random_range(0..bytes.len())
            } else {
                bytes.len()
            };
            input.extend(bytes.drain(..len));
            if incoming.pop_front_if(|(_, rest)| rest.is_empty()).is_none() {
                break;
            }
        }
        if incoming.is_empty() {
            network.expecting.remove(&(self.node, wire));
        }
        Ok(())
    }

    fn send(&mut self, wire: Wire, bytes: &[u8]) {
        *self.network.sent_bytes.entry(self.node).or_default() += bytes.len() as u64;
        if bytes.is_empty() || self.network.ends[&wire].is_cut {
            return;
        }
        self.network.deliver(wire ^ 1, bytes.to_vec());
    }

    fn unsent_bytes(&self, _: Wire) -> usize {
        0
    }

    fn close(&mut self, wire: Wire) {
        self.network.expecting.remove(&(self.node, wire));
        if self
            .network
            .ends
            .remove(&wire)
            .is_some_and(|end| !end.is_cut)
        {
            self.network.deliver(wire ^ 1, Vec::new());
        }
    }
}
