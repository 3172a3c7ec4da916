//! Reading and writing `nodes.conf`, in Redis's format.
//!
//! Each node has its line from CLUSTER NODES, with extra `name=value` fields after the address. A
//! last line, starting with `vars`, holds the current epoch and the last vote's epoch.

use std::fmt::Write;
use std::str::FromStr;

use super::node::{Address, Flags, Id, Ip, ME, Node, NodeIndex};
use super::report::FLAG_NAMES;
use super::slots::{ALL_SLOTS, Migration};
use super::{BUS_PORT_OFFSET, Cluster, MAX_NODES};
use crate::config::is_plain_word;
use crate::text::quote;

/// Why `nodes.conf` could not be loaded.
#[derive(Debug, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct BadFile {
    line: usize,
    cause: BadLine,
}

#[derive(Debug, thiserror::Error)]
enum BadLine {
    #[error("{quoted} is not {expected}")]
    Invalid {
        quoted: String,
        expected: &'static str,
    },
    #[error("a node needs eight fields")]
    TooFewFields,
    #[error("the node is there twice")]
    DuplicateNode,
    #[error("a node cannot be both master and replica")]
    BothRoles,
    #[error("there are too many nodes")]
    TooManyNodes,
    #[error("a replica can have neither slots nor itself as master")]
    BadReplica,
    #[error("the line of epochs is cut short")]
    ShortEpochs,
    #[error("the file ends without its line of epochs")]
    NoEpochs,
    #[error("the file ends, and no node is marked 'myself'")]
    NoMyself,
}

type Parsed<T = ()> = Result<T, BadLine>;

fn invalid(expected: &'static str, text: &str) -> BadLine {
    BadLine::Invalid {
        quoted: quote(text.as_bytes()),
        expected,
    }
}

fn number<T: FromStr>(text: &str, what: &'static str) -> Parsed<T> {
    text.parse().map_err(|_| invalid(what, text))
}

fn epoch(text: &str) -> Parsed<u64> {
    number::<i64>(text, "an epoch")?
        .try_into()
        .map_err(|_| invalid("an epoch", text))
}

fn id(text: &str) -> Parsed<Id> {
    Id::parse(text.as_bytes()).ok_or_else(|| invalid("an id", text))
}

fn slot(text: &str) -> Parsed<u16> {
    text.parse()
        .ok()
        .filter(|slot| ALL_SLOTS.contains(slot))
        .ok_or_else(|| invalid("a slot", text))
}

fn flags(text: &str) -> Parsed<Flags> {
    let flag = |name| {
        FLAG_NAMES
            .iter()
            .find(|(_, known)| *known == name)
            .map(|&(flag, _)| flag)
    };
    text.split(',')
        .filter(|&name| name != "noflags")
        .map(|name| flag(name).ok_or_else(|| invalid("a flag", name)))
        .collect()
}

impl Cluster {
    pub fn to_file(&self) -> String {
        let mut lines = self.lines(
            |node| !node.is(Flags::HANDSHAKE),
            |node| self.saved_address(node),
        );
        lines.push(format!(
            "vars currentEpoch {} lastVoteEpoch {}\n",
            self.current_epoch, self.last_vote_epoch
        ));
        lines.join("\n")
    }

    /// A node's address with the extra fields that only the file has.
    fn saved_address(&self, node: &Node) -> String {
        let Address {
            ip,
            port,
            other_port,
            bus_port,
        } = node.address;
        let mut text = format!("{}:{port}@{bus_port},{}", ip.as_str(), node.hostname);
        if !node.nodename.is_empty() {
            _ = write!(text, ",nodename={}", node.nodename);
        }
        let other_kind = if self.is_encrypted { "tcp" } else { "tls" };
        _ = write!(
            text,
            ",{other_kind}-port={other_port},shard-id={}",
            node.shard
        );
        text
    }

    pub(super) fn restore(&mut self, saved: &[u8]) -> Result<(), BadFile> {
        let text = String::from_utf8_lossy(saved);
        let split = text
            .lines()
            .map(|line| line.split_ascii_whitespace().collect::<Vec<_>>());
        let mut lines: Vec<_> = (1..)
            .zip(split)
            .filter(|(_, words)| !words.is_empty())
            .collect();
        let end = lines.last().map_or(1, |(number, _)| *number);
        let has_epochs = lines.iter().any(|(_, words)| words[0] == "vars");
        // The local node must get the first index in the table.
        lines.sort_by_key(|(_, words)| !words.get(2).is_some_and(|flags| flags.contains("myself")));
        // A line may name a node whose own line comes later, so all nodes are added first.
        for pass in [Self::restore_identity, Self::restore_relations] {
            for (number, words) in &lines {
                pass(self, words).map_err(|cause| BadFile {
                    line: *number,
                    cause,
                })?;
            }
            if self.nodes.len() == 0 || !self.me().is(Flags::MYSELF) {
                return Err(BadFile {
                    line: end,
                    cause: BadLine::NoMyself,
                });
            }
        }
        if !has_epochs {
            return Err(BadFile {
                line: end,
                cause: BadLine::NoEpochs,
            });
        }
        self.health.has_restarted = true;
        Ok(())
    }

    fn restore_identity(&mut self, words: &[&str]) -> Parsed {
        let (name, address, node_flags, config_epoch) = match *words {
            ["vars", ref pairs @ ..] => return self.restore_epochs(pairs),
            [name, address, node_flags, _, _, _, config_epoch, _, ..] => {
                (id(name)?, address, flags(node_flags)?, epoch(config_epoch)?)
            }
            _ => return Err(BadLine::TooFewFields),
        };
        if self.nodes.find(name).is_some()
            || node_flags.contains(Flags::MYSELF) && self.nodes.len() > 0
        {
            return Err(BadLine::DuplicateNode);
        } else if node_flags.contains(Flags::ROLE) {
            return Err(BadLine::BothRoles);
        } else if self.nodes.len() == MAX_NODES {
            return Err(BadLine::TooManyNodes);
        }
        let member = self.add_node(name, node_flags - Flags::PFAIL, Address::UNKNOWN);
        // A replica's line has its master's epoch.
        self.nodes[member].epoch = if node_flags.contains(Flags::REPLICA) {
            0
        } else {
            config_epoch
        };
        self.current_epoch = self.current_epoch.max(config_epoch);
        self.restore_address(member, address)
    }

    fn restore_epochs(&mut self, pairs: &[&str]) -> Parsed {
        if pairs.len() < 4 {
            return Err(BadLine::ShortEpochs);
        }
        for pair in pairs.chunks(2) {
            match *pair {
                ["currentEpoch", value] => {
                    self.current_epoch = self.current_epoch.max(epoch(value)?)
                }
                ["lastVoteEpoch", value] => self.last_vote_epoch = epoch(value)?,
                [_, _] => {}
                _ => return Err(invalid("followed by a value", pair[0])),
            }
        }
        Ok(())
    }

    /// Parses `ip:port[@bus-port][,hostname[,name=value...]]`.
    fn restore_address(&mut self, member: NodeIndex, text: &str) -> Parsed {
        let node = &mut self.nodes[member];
        let mut parts = text.split(',');
        let bad = || invalid("an address", text);
        let (ip, ports) = parts
            .next()
            .and_then(|first| first.rsplit_once(':'))
            .ok_or_else(bad)?;
        let (port, bus_port) = match ports.split_once('@') {
            Some((port, bus_port)) => (number(port, "a port")?, number(bus_port, "a port")?),
            None => {
                let port: u16 = number(ports, "a port")?;
                (port, port.saturating_add(BUS_PORT_OFFSET))
            }
        };
        node.hostname = parts.next().unwrap_or("").into();
        let mut plain = None;
        let mut tls = None;
        for part in parts {
            match part.split_once('=').ok_or_else(bad)? {
                ("shard-id", value) => node.shard = id(value)?,
                ("nodename", value) => node.nodename = value.into(),
                ("tcp-port", value) => plain = Some(number(value, "a port")?),
                ("tls-port", value) => tls = Some(number(value, "a port")?),
                _ => {}
            }
        }
        // The port after the IP stands for whichever of `tcp-port` and `tls-port` the line omits.
        let (port, other_port) = match (plain, tls) {
            (None, None) => (port, 0),
            _ if self.is_encrypted => (tls.unwrap_or(port), plain.unwrap_or(port)),
            _ => (plain.unwrap_or(port), tls.unwrap_or(port)),
        };
        node.address = Address {
            ip: Ip::parse(ip.as_bytes()).ok_or_else(bad)?,
            port,
            other_port,
            bus_port,
        };
        if is_plain_word(node.hostname.as_bytes()) {
            Ok(())
        } else {
            Err(bad())
        }
    }

    /// Restores a node's master, its slots and, for the local node, its open migrations.
    fn restore_relations(&mut self, words: &[&str]) -> Parsed {
        if words[0] == "vars" {
            return Ok(());
        }
        let member = self.listed(words[0])?;
        if words[3] != "-" {
            let master = self.listed(words[3])?;
            if master == member || words.len() > 8 {
                return Err(BadLine::BadReplica);
            }
            self.make_replica(member, Some(master));
        }
        for &word in &words[8..] {
            if let Some(open) = word
                .strip_prefix('[')
                .and_then(|rest| rest.strip_suffix(']'))
                .filter(|_| member == ME)
            {
                let (number, kind) = match (open.split_once("->-"), open.split_once("-<-")) {
                    (Some((number, target)), _) => (number, Migration::To(self.listed(target)?)),
                    (_, Some((number, source))) => (number, Migration::From(self.listed(source)?)),
                    _ => return Err(invalid("a slot on the move", word)),
                };
                self.slots.migrations.insert(slot(number)?, kind);
                continue;
            }
            let (first, last) = word.split_once('-').unwrap_or((word, word));
            let run = slot(first)?..=slot(last)?;
            if run.is_empty() || run.clone().any(|slot| self.slots.owner(slot).is_some()) {
                return Err(invalid("a run of slots without another owner", word));
            }
            for slot in run {
                self.slots.assign(slot, Some(member));
            }
        }
        Ok(())
    }

    fn listed(&self, name: &str) -> Parsed<NodeIndex> {
        self.nodes
            .find(id(name)?)
            .ok_or_else(|| invalid("a node of this file", name))
    }
}
