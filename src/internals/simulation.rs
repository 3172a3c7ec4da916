//! A whole server on the simulated network and a simulated disk.

use std::os::fd::RawFd;
use std::time::Duration;

use rand::RngExt;

use super::{NoServer, Rig, SimulatedDisk};
use crate::cluster::bus_port;
use crate::config::{Config, SetError};
use crate::engine::{Engine, Host, Input, Links, Slot, State};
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
    connections: Vec<(Wire, Slot, Vec<u8>)>,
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
        let Rig { engine, slot, .. } = &mut self.rig;
        let host = &mut SimulatedHost(network.at(self.node), NoServer);
        engine.freeze_clock_at(self.started_at + host.0.now());
        engine.feed(
            *slot,
            Input {
                bytes: requests,
                owner: None,
            },
            host,
        );
        engine.before_sleep(Duration::MAX, host);
        take_output(engine, *slot)
    }

    /// A fingerprint of the data, taken by a client of its own.
    pub fn digest(&mut self) -> String {
        let first = self.rig.slot;
        self.rig.connect_from("127.0.0.1:50001");
        let Rig { engine, slot, .. } = &mut self.rig;
        engine.exempt_from_access_control(*slot);
        engine.feed(
            *slot,
            Input {
                bytes: b"DEBUG DIGEST\r\n",
                owner: None,
            },
            &mut NoServer,
        );
        let reply = take_output(engine, *slot);
        engine.close_session(std::mem::replace(slot, first));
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
                .push((wire, engine.open_session(descriptor, endpoints), Vec::new()));
        }
        for (wire, slot, input) in &mut self.connections {
            if host.0.receive(*wire, input).is_err() {
                engine.sessions().end(*slot, State::Dropped);
            } else if !input.is_empty() {
                let used = engine.feed(
                    *slot,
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
        engine.sessions().take_queue(&mut Vec::new());
        self.connections.retain(|&(wire, slot, _)| {
            host.0.send(wire, &take_output(engine, slot));
            let is_open = engine
                .sessions()
                .get(slot)
                .is_some_and(|session| session.is_open());
            if !is_open {
                host.0.close(wire);
                engine.close_session(slot);
            }
            is_open
        });
    }
}

pub(super) fn take_output(engine: &mut Engine, slot: Slot) -> Vec<u8> {
    let session = engine
        .sessions()
        .get(slot)
        .filter(|session| session.state != State::Dropped);
    let mut bytes = Vec::new();
    session
        .iter()
        .flat_map(|session| session.reply.slices())
        .for_each(|slice| bytes.extend_from_slice(&slice));
    engine.sent(slot, bytes.len());
    bytes
}
