//! A whole server on the simulated network and a simulated disk.

use std::os::fd::RawFd;
use std::time::Duration;

use rand::RngExt;

use super::{NoServer, Rig, SimulatedDisk};
use crate::clients::{ClientHandle, State};
use crate::cluster::bus_port;
use crate::config::{Config, SetError};
use crate::engine::{Engine, Host, Input, Links};
use crate::wire::simulated::{Network, Node, Port};
use crate::wire::{Wire, Wires};

/// A host whose wires are on the simulated network. It has no links for MIGRATE.
struct SimulatedHost<'a>(Port<'a>, NoServer);

/// A connection that the server has accepted from another node.
struct Connection {
    wire: Wire,
    handle: ClientHandle,
    /// What has arrived and is not yet a whole request.
    input: Vec<u8>,
}

impl Host for SimulatedHost<'_> {
    fn apply(&mut self, _: &Config, _: &Config) -> Result<(), SetError> {
        Ok(())
    }

    fn pump(&mut self, _: &mut Engine) {}

    fn links(&mut self) -> &mut dyn Links {
        &mut self.1
    }

    fn link_count(&self) -> usize {
        0
    }

    fn wires(&mut self) -> &mut dyn Wires {
        &mut self.0
    }

    fn wake_on(&mut self, _: RawFd) {}
}

/// A server that other simulated nodes can connect to on its `port`. The test talks to it through a
/// client that has no wire, and so is answered at once.
pub struct SimulatedServer {
    rig: Rig,
    node: Node,
    connections: Vec<Connection>,
    started_at: Duration,
}

impl SimulatedServer {
    pub fn start(
        network: &mut Network,
        node: Node,
        disk: &SimulatedDisk,
        settings: &[&str],
    ) -> Result<Self, String> {
        let mut rig = Rig::on(disk, settings)?;
        network
            .at(node)
            .listen(rig.engine.config().network.port.number);
        if rig.engine.config().cluster.cluster_enabled {
            if let Some(port) = bus_port(rig.engine.config()) {
                network.at(node).listen(port);
            }
            rig.engine.reseed_cluster(network.rng.random());
        }
        if rig.engine.config().sites.site_id != 0 {
            rig.engine.reseed_sites(network.rng.random());
        }
        Ok(Self {
            started_at: rig.now,
            rig,
            node,
            connections: Vec::new(),
        })
    }

    /// Runs whole requests as the test's client, and returns all that this client has been sent
    /// since the last call.
    pub fn ask(&mut self, network: &mut Network, requests: &[u8]) -> Vec<u8> {
        let Rig { engine, handle, .. } = &mut self.rig;
        let host = &mut SimulatedHost(network.at(self.node), NoServer);
        engine.freeze_clock_at(self.started_at + host.0.now());
        let input = Input {
            bytes: requests,
            owner: None,
        };
        engine.feed(*handle, input, host);
        engine.before_sleep(Duration::MAX, host);
        take_output(engine, *handle)
    }

    /// Puts the server's clock ahead of the network's.
    pub fn advance_clock(&mut self, by: Duration) {
        self.started_at += by;
    }

    pub fn cluster_secret(&self) -> Option<String> {
        self.rig.engine.cluster_secret()
    }

    /// A fingerprint of the data, taken by a client of its own.
    pub fn digest(&mut self) -> String {
        let reply = self.rig.as_new_client(|rig| {
            let input = Input {
                bytes: b"DEBUG DIGEST\r\n",
                owner: None,
            };
            rig.engine.feed(rig.handle, input, &mut NoServer);
            take_output(&mut rig.engine, rig.handle)
        });
        String::from_utf8_lossy(&reply).into()
    }

    /// One turn of the loop, and of the cron if that is asked for.
    pub fn turn(&mut self, network: &mut Network, with_cron: bool) {
        let engine = &mut self.rig.engine;
        let host = &mut SimulatedHost(network.at(self.node), NoServer);
        engine.freeze_clock_at(self.started_at + host.0.now());
        while let Some(wire) = host.0.accept(engine.config().network.port.number) {
            let (endpoints, descriptor) = host.0.ends(wire).expect("it was accepted");
            let handle = engine.open_client(descriptor, endpoints);
            self.connections.push(Connection {
                wire,
                handle,
                input: Vec::new(),
            });
        }
        for Connection {
            wire,
            handle,
            input,
        } in &mut self.connections
        {
            if host.0.receive(*wire, input).is_err() {
                engine.clients().end(*handle, State::Dropped);
            } else if !input.is_empty() {
                let arrived = Input {
                    bytes: input,
                    owner: None,
                };
                let used = engine.feed(*handle, arrived, host);
                input.drain(..used);
            }
        }
        if with_cron {
            engine.cron();
        }
        engine.before_sleep(Duration::MAX, host);
        engine.clients().take_pending(&mut Vec::new());
        self.connections.retain(|&Connection { wire, handle, .. }| {
            host.0.send(wire, &take_output(engine, handle));
            let is_open = engine
                .clients()
                .get(handle)
                .is_some_and(|client| client.is_open());
            if !is_open {
                host.0.close(wire);
                engine.close_client(handle);
            }
            is_open
        });
    }
}

/// Takes a client's output as if its socket had accepted all of it. A dropped client has none.
pub(super) fn take_output(engine: &mut Engine, handle: ClientHandle) -> Vec<u8> {
    let client = engine
        .clients()
        .get(handle)
        .filter(|client| client.state != State::Dropped);
    let mut bytes = Vec::new();
    if let Some(client) = client {
        for slice in client.reply.slices() {
            bytes.extend_from_slice(&slice);
        }
    }
    engine.sent(handle, bytes.len());
    bytes
}
