//! Sending a command to every shard and gathering the parts, as [`Scope`](crate::command::Scope) explains.
//!
//! A coordinator keeps one connection to the client port of each other master, on which it logs in
//! with the cluster's secret. Each command goes down it behind a CLUSTER SHARDCALL, which says for
//! whom it runs. The shard sends its part back as one bulk string, and parts come in the order of
//! their commands.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::Duration;

use memchr::memmem;
use xxhash_rust::xxh3::xxh3_64;

use super::migration::INTERNAL_USER;
use super::{Cluster, Flags, Id, ME, Node};
use crate::clients::{ClientHandle, ShardCall};
use crate::command::{BAD_PART, Error, Outcome};
use crate::config::Config;
use crate::keyspace::{SLOT_COUNT, SlotSet};
use crate::resp::{Value, ValueLimits, write_command};
use crate::text::{parse_i64, quote};
use crate::wire::{Route, Wire, Wires};

/// A number for each scattered command, which is never reused.
type Ticket = u64;

#[derive(Default)]
pub struct Scatter {
    links: BTreeMap<Id, Link>,
    /// The commands that wait for parts, oldest first.
    gatherings: BTreeMap<Ticket, Gathering>,
    /// The latest command of each client that waits. A client may have been unblocked from others.
    latest: HashMap<ClientHandle, Ticket>,
    last_ticket: Ticket,
    /// The parts for the handler that is about to run again.
    pub ready: Option<Vec<Value>>,
}

struct Gathering {
    client: ClientHandle,
    /// By the shards' masters, so that their order does not depend on who was faster.
    parts: BTreeMap<Id, Value>,
    missing: usize,
}

struct Link {
    wire: Wire,
    input: Vec<u8>,
    /// The replies that are due, each with when it was asked for. One with no ticket must be OK.
    awaited: VecDeque<(Option<Ticket>, Duration)>,
}

/// A client whose command has all its parts, or never will.
pub type Finished = (ClientHandle, Outcome<Vec<Value>>);

/// What a coordinator and a shard compare, to be sure that no slot is counted twice or not at all.
pub fn fingerprint(slots: &SlotSet) -> i64 {
    xxh3_64(&slots.0) as i64
}

fn silence(node: Id, cause: &str) -> Error {
    let node = node.as_str();
    Error::Redirection(format!(
        "CLUSTERDOWN The shard of node {node} did not answer: {cause}"
    ))
}

impl Cluster {
    /// Whether this node's shard has all the slots, so that there is nobody to ask.
    pub fn is_only_shard(&self) -> bool {
        self.shard_slots().0.iter().all(|&byte| byte == u8::MAX)
    }

    /// The masters that have slots, which between them must have all.
    fn masters(&self) -> Outcome<Vec<(&Node, &SlotSet)>> {
        let owners = self
            .nodes
            .iter()
            .filter(|&(index, _)| self.slots().count_of(index) > 0);
        let (mut masters, mut covered) = (Vec::new(), 0);
        for (index, node) in owners {
            if node.is(Flags::FAIL) {
                return Err(silence(node.id, "it has failed"));
            }
            covered += self.slots().count_of(index);
            masters.push((node, self.slots().of(index)));
        }
        match covered == SLOT_COUNT {
            true => Ok(masters),
            false => Err(Error::Coded("CLUSTERDOWN Some hash slots are not served")),
        }
    }
}

impl Scatter {
    /// Sends a client's command to the other shards. Returns whether this node is a shard's master
    /// too, in which case its own part must [be added](Self::add_own_part).
    pub fn begin(
        &mut self,
        (client, call): (ClientHandle, &ShardCall),
        words: &[&[u8]],
        cluster: &Cluster,
        config: &Config,
        wires: &mut dyn Wires,
    ) -> Outcome<bool> {
        let masters = cluster.masters()?;
        self.last_ticket += 1;
        let ticket = self.last_ticket;
        self.latest.insert(client, ticket);
        let (parts, missing) = (BTreeMap::new(), masters.len());
        self.gatherings.insert(
            ticket,
            Gathering {
                client,
                parts,
                missing,
            },
        );
        for (node, slots) in masters
            .into_iter()
            .filter(|(node, _)| node.id != cluster.me().id)
        {
            let link = (self.links.entry(node.id))
                .or_insert_with(|| Link::open(node, cluster, config, wires));
            let mut request = Vec::new();
            let announcement = call.words(fingerprint(slots));
            write_command(
                &mut request,
                &Vec::from_iter(announcement.iter().map(Vec::as_slice)),
            );
            write_command(&mut request, words);
            wires.send(link.wire, &request);
            link.awaited
                .extend([(None, wires.now()), (Some(ticket), wires.now())]);
        }
        Ok(cluster.slots().count_of(ME) > 0)
    }

    /// Adds this node's part to the command that has just begun.
    pub fn add_own_part(&mut self, part: &[u8], cluster: &Cluster) {
        let gathering = self
            .gatherings
            .get_mut(&self.last_ticket)
            .expect("it has just begun");
        gathering.parts.insert(cluster.me().id, parse_part(part));
        gathering.missing -= 1;
    }

    /// Whether no connection is open, so that a turn has nothing to do here.
    pub fn is_idle(&self) -> bool {
        self.links.is_empty()
    }

    /// Reads what the shards have sent. A shard that takes longer than `cluster-node-timeout` to
    /// answer fails every command that waits for it.
    pub fn receive(&mut self, config: &Config, wires: &mut dyn Wires) -> Vec<Finished> {
        let patience = Duration::from_millis(config.cluster.cluster_node_timeout);
        let mut answers = Vec::new();
        self.links.retain(|&node, link| {
            let received = link.receive(patience, wires, |ticket, part| {
                answers.push((ticket, node, Ok(part)))
            });
            if let Err(cause) = &received {
                wires.close(link.wire);
                let tickets = link.awaited.iter().filter_map(|it| it.0);
                answers.extend(tickets.map(|ticket| (ticket, node, Err(silence(node, cause)))));
            }
            received.is_ok()
        });
        let answers = answers.into_iter();
        answers
            .filter_map(|(ticket, node, part)| self.take(ticket, node, part))
            .collect()
    }

    fn take(&mut self, ticket: Ticket, node: Id, part: Outcome<Value>) -> Option<Finished> {
        let gathering = self.gatherings.get_mut(&ticket)?;
        gathering.missing -= 1;
        let added = part.map(|part| gathering.parts.insert(node, part));
        if added.is_ok() && gathering.missing > 0 {
            return None;
        }
        let Gathering { client, parts, .. } = self.gatherings.remove(&ticket)?;
        (self.latest.get(&client) == Some(&ticket)).then(|| {
            self.latest.remove(&client);
            (client, added.map(|_| parts.into_values().collect()))
        })
    }
}

fn parse_part(bytes: &[u8]) -> Value {
    // A JSON document may nest twice as deeply in a reply as it does itself.
    let limits = ValueLimits {
        max_depth: 1200,
        ..ValueLimits::CLIENT
    };
    match Value::parse(bytes, limits) {
        Ok(Some((part, _))) => part,
        _ => Value::Error(BAD_PART.text().into()),
    }
}

impl Link {
    fn open(node: &Node, cluster: &Cluster, config: &Config, wires: &mut dyn Wires) -> Self {
        let is_encrypted = config.tls.tls_replication;
        let route = Route {
            host: node.address.ip.as_str(),
            port: cluster.port_of(node, is_encrypted),
            is_encrypted,
        };
        let wire = wires.dial(route, config);
        let mut login = Vec::new();
        write_command(&mut login, &[b"AUTH", INTERNAL_USER, &cluster.secret.0]);
        wires.send(wire, &login);
        Self {
            wire,
            input: Vec::new(),
            awaited: [(None, wires.now())].into(),
        }
    }

    /// Gives `take` each part that has arrived whole. The error says why the link is of no more use.
    fn receive(
        &mut self,
        patience: Duration,
        wires: &mut dyn Wires,
        mut take: impl FnMut(Ticket, Value),
    ) -> Result<(), String> {
        const KEPT_BYTES: usize = 64 * 1024;
        wires
            .receive(self.wire, &mut self.input)
            .map_err(|error| error.to_string())?;
        let mut rest = &self.input[..];
        while let Some(end) = memmem::find(rest, b"\r\n") {
            let (line, after) = (&rest[..end], &rest[end + 2..]);
            rest = match (self.awaited.front(), line) {
                (Some((None, _)), b"+OK") => after,
                // The shard has not admitted the command, as when it is out of memory.
                (Some(&(Some(ticket), _)), [b'-', text @ ..]) => {
                    take(ticket, Value::Error(text.into()));
                    after
                }
                (Some(&(Some(ticket), _)), [b'$', digits @ ..])
                    if let Some(len @ 0..) = parse_i64(digits) =>
                {
                    let Some((part, after)) = after.split_at_checked(len as usize + 2) else {
                        break;
                    };
                    take(ticket, parse_part(part));
                    after
                }
                _ => {
                    return Err(format!(
                        "it replied {}",
                        quote(&line[..line.len().min(200)])
                    ));
                }
            };
            self.awaited.pop_front();
        }
        self.input.drain(..self.input.len() - rest.len());
        if self.input.is_empty() {
            self.input.shrink_to(KEPT_BYTES);
        }
        match self.awaited.front() {
            Some(&(_, asked_at)) if wires.now() > asked_at + patience => {
                Err("it took too long".into())
            }
            _ => Ok(()),
        }
    }
}
