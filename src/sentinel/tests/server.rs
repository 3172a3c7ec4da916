//! As much of a Redis server as a Sentinel can see.

use std::collections::BTreeMap;

use crate::resp::Value;
use crate::resp::write_command;
use crate::sentinel::HELLO_CHANNEL;
use crate::sentinel::link::REPLY_LIMITS;
use crate::wire::simulated::{Node, Port, address_of};
use crate::wire::{Wire, Wires};

pub const PORT: u16 = 6379;

/// Accepted connections, each with its unparsed input.
#[derive(Default)]
pub struct Clients(BTreeMap<Wire, Vec<u8>>);

impl Clients {
    pub fn requests(&mut self, port: &mut Port) -> Vec<(Wire, Vec<String>)> {
        while let Some(wire) = port.accept(PORT) {
            self.0.insert(wire, Vec::new());
        }
        let mut requests = Vec::new();
        for wire in port.stirring() {
            let Some(input) = self.0.get_mut(&wire) else {
                continue;
            };
            if port.receive(wire, input).is_err() {
                self.0.remove(&wire);
                port.close(wire);
                continue;
            }
            while let Ok(Some((Value::Aggregate(_, words), len))) =
                Value::parse(input, REPLY_LIMITS)
            {
                input.drain(..len);
                let text = |word| match word {
                    Value::Bulk(word) => String::from_utf8(word).unwrap(),
                    other => panic!("{other:?} in a request"),
                };
                requests.push((wire, words.into_iter().map(text).collect()));
            }
        }
        requests
    }
}

#[derive(Default)]
pub struct Server {
    pub master: Option<Node>,
    pub priority: u32,
    pub offset: u32,
    /// If set, these bytes are sent in place of every reply.
    pub babble: Option<Vec<u8>>,
    /// The replicas that can currently reach this server.
    pub replicas: Vec<Node>,
    /// On a replica, whether it can reach its master.
    pub is_link_up: bool,
    clients: Clients,
    subscribers: Vec<Wire>,
}

impl Server {
    pub fn following(master: Option<Node>) -> Self {
        Self {
            master,
            priority: 100,
            ..Self::default()
        }
    }

    pub fn serve(&mut self, node: Node, port: &mut Port) {
        let requests = self.clients.requests(port);
        self.subscribers
            .retain(|wire| self.clients.0.contains_key(wire));
        for (wire, words) in requests {
            let words: Vec<_> = words.iter().map(String::as_str).collect();
            let mut reply = "+OK\r\n".to_owned();
            match words[..] {
                ["PING"] => reply = "+PONG\r\n".into(),
                ["INFO"] => reply = self.info(node),
                ["SUBSCRIBE", _] => self.subscribers.push(wire),
                ["PUBLISH", _, text] => {
                    let mut message = Vec::new();
                    write_command(&mut message, &[b"message", HELLO_CHANNEL, text.as_bytes()]);
                    for &subscriber in &self.subscribers {
                        port.send(subscriber, &message);
                    }
                }
                ["SLAVEOF", host, _] => {
                    self.master = host.rsplit_once('.').map(|(_, node)| node.parse().unwrap());
                    self.is_link_up = false;
                }
                _ => {}
            }
            port.send(wire, self.babble.as_deref().unwrap_or(reply.as_bytes()));
        }
    }

    fn info(&self, node: Node) -> String {
        let Self {
            priority, offset, ..
        } = self;
        let mut text = format!("run_id:{node:040}\r\n");
        text += &self.master.map_or("role:master\r\n".into(), |master| {
            let host = address_of(master);
            let status = if self.is_link_up { "up" } else { "down" };
            format!(
                "role:slave\r\nmaster_host:{host}\r\nmaster_port:{PORT}\r\nmaster_link_status:{status}\r\n\
                 slave_priority:{priority}\r\nslave_repl_offset:{offset}\r\n"
            )
        });
        for &replica in &self.replicas {
            text += &format!(
                "slave{replica}:ip={},port={PORT},state=online\r\n",
                address_of(replica)
            );
        }
        format!("${}\r\n{text}\r\n", text.len())
    }
}
