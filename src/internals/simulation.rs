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

struct SimulatedHost<'a>(Port<'a>, NoServer);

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

/// It listens on its `port`. Its own client has no wire, and is answered at once.
pub struct SimulatedServer {
    rig: Rig,
    node: Node,
    /// Each with the input that it has yet to use.
    connections: Vec<(Wire, ClientHandle, Vec<u8>)>,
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
            bus_port(rig.engine.config()).inspect(|&port| network.at(node).listen(port));
            rig.engine.reseed_cluster(network.rng.random());
        }
        Ok(Self {
            started_at: rig.now,
            rig,
            node,
            connections: Vec::new(),
        })
    }

    /// Runs whole requests for its own client, and gives what that has been sent since the last call.
    pub fn ask(&mut self, network: &mut Network, requests: &[u8]) -> Vec<u8> {
        let Rig { engine, handle, .. } = &mut self.rig;
        let host = &mut SimulatedHost(network.at(self.node), NoServer);
        engine.freeze_clock_at(self.started_at + host.0.now());
        engine.feed(
            *handle,
            Input {
                bytes: requests,
                owner: None,
            },
            host,
        );
        engine.before_sleep(Duration::MAX, host);
        take_output(engine, *handle)
    }

    /// A fingerprint of the data, taken by a client of its own.
    pub fn digest(&mut self) -> String {
        let first = self.rig.handle;
        self.rig.connect_from("127.0.0.1:50001");
        let Rig { engine, handle, .. } = &mut self.rig;
        engine.exempt_from_access_control(*handle);
        engine.feed(
            *handle,
            Input {
                bytes: b"DEBUG DIGEST\r\n",
                owner: None,
            },
            &mut NoServer,
        );
        let reply = take_output(engine, *handle);
        engine.close_client(std::mem::replace(handle, first));
        String::from_utf8_lossy(&reply).into()
    }

    /// One turn of the loop, and of the cron if that is asked for.
    pub fn turn(&mut self, network: &mut Network, with_cron: bool) {
        let engine = &mut self.rig.engine;
        let host = &mut SimulatedHost(network.at(self.node), NoServer);
        engine.freeze_clock_at(self.started_at + host.0.now());
        while let Some(wire) = host.0.accept(engine.config().network.port.number) {
            let (endpoints, descriptor) = host.0.ends(wire).expect("it was accepted");
            self.connections
                .push((wire, engine.open_client(descriptor, endpoints), Vec::new()));
        }
        for (wire, handle, input) in &mut self.connections {
            if host.0.receive(*wire, input).is_err() {
                engine.clients().end(*handle, State::Dropped);
            } else if !input.is_empty() {
                let used = engine.feed(
                    *handle,
                    Input {
                        bytes: input,
                        owner: None,
                    },
                    host,
                );
                input.drain(..used);
            }
        }
        if with_cron {
            engine.cron();
        }
        engine.before_sleep(Duration::MAX, host);
        engine.clients().take_pending(&mut Vec::new());
        self.connections.retain(|&(wire, handle, _)| {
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

pub(super) fn take_output(engine: &mut Engine, handle: ClientHandle) -> Vec<u8> {
    let client = engine
        .clients()
        .get(handle)
        .filter(|client| client.state != State::Dropped);
    let mut bytes = Vec::new();
    client
        .iter()
        .flat_map(|client| client.reply.slices())
        .for_each(|slice| bytes.extend_from_slice(&slice));
    engine.sent(handle, bytes.len());
    bytes
}
