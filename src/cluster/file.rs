//! Reading and writing `nodes.conf`, in Redis's format.
//!
//! Each node has its line from CLUSTER NODES, with extra `name=value` fields after the address. A
//! last line, starting with `vars`, holds the current epoch and the last vote's epoch. Once slots have
//! left for another shard it also has our own `disposableSlots`, which Redis skips.
//!
//! People type this file by hand, and servers have saved it in states that contradict themselves. So
//! only a line that cannot be parsed is refused. A contradiction is settled with a warning, and gossip
//! corrects the rest.

use std::fmt::Write;
use std::str::FromStr;

use super::node::{Address, Flags, Id, Ip, ME, Node, NodeIndex};
use super::report::FLAG_NAMES;
use super::slots::{ALL_SLOTS, Migration};
use super::{BUS_PORT_OFFSET, Cluster, MAX_NODES};
use crate::config::is_plain_word;
use crate::keyspace::SlotSet;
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
    #[error("a second node is marked 'myself'")]
    SecondMyself,
    #[error("there are too many nodes")]
    TooManyNodes,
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

/// Redis reads a negative epoch as a huge one, and saves it so. Such an epoch leaves no room for
/// later elections. Here it is 0, so the node learns the true epoch from the others.
fn epoch(text: &str) -> Parsed<u64> {
    let epoch = number::<i128>(text, "an epoch")?;
    Ok(i64::try_from(epoch).map_or(0, |it| it.max(0).cast_unsigned()))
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
    let text = text.to_ascii_lowercase();
    let flag = |name| {
        let name = match name {
            "primary" => "master",
            "replica" => "slave",
            other => other,
        };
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
        let mut vars = format!(
            "vars currentEpoch {} lastVoteEpoch {}",
            self.current_epoch, self.last_vote_epoch
        );
        if !self.slots.disposable.is_empty() {
            _ = write!(
                vars,
                " disposableSlots {}",
                self.slots.disposable.describe(",")
            );
        }
        lines.push(vars + "\n");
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
        let split = text.lines().map(|line| {
            let line = line.split('\0').next().unwrap_or(line);
            line.split_ascii_whitespace().collect::<Vec<_>>()
        });
        let lines: Vec<_> = (1..)
            .zip(split)
            .filter(|(_, words)| !words.is_empty())
            .collect();
        let end = lines.last().map_or(1, |(number, _)| *number);
        let at = |line| move |cause| BadFile { line, cause };
        let (var_lines, mut node_lines): (Vec<_>, Vec<_>) = lines
            .into_iter()
            .partition(|(_, words)| words[0].eq_ignore_ascii_case("vars"));
        // The local node must get the first index in the table.
        node_lines.sort_by_key(|(_, words)| {
            let node_flags = words.get(2).and_then(|text| flags(text).ok());
            !node_flags.is_some_and(|it| it.contains(Flags::MYSELF))
        });

        // A line may name a node whose own line comes later, so all nodes are added first.
        let mut members = Vec::new();
        for (number, words) in &node_lines {
            match self.restore_identity(words).map_err(at(*number))? {
                Some(member) => members.push((member, *number, words)),
                None => self.warn_of(words[0], "has a second line, which is ignored"),
            }
        }
        if self.nodes.len() == 0 || !self.me().is(Flags::MYSELF) {
            return Err(at(end)(BadLine::NoMyself));
        }
        for (member, number, words) in members {
            self.restore_master(member, words[3]).map_err(at(number))?;
            self.restore_slots(member, &words[8..])
                .map_err(at(number))?;
        }
        // Unless the file says otherwise, this node may have voted in the latest epoch that it knows.
        self.last_vote_epoch = self.current_epoch;
        for (number, words) in &var_lines {
            self.restore_vars(&words[1..]).map_err(at(*number))?;
        }
        self.health.has_restarted = true;
        Ok(())
    }

    fn warn_of(&self, node: &str, oddity: &str) {
        self.log.warning(format_args!(
            "In the cluster config file, the node {node} {oddity}"
        ));
    }

    /// Adds a line's node to the table. Returns `None` if it is there already.
    fn restore_identity(&mut self, words: &[&str]) -> Parsed<Option<NodeIndex>> {
        let [name, address, node_flags, master, _, _, config_epoch, _, ..] = *words else {
            return Err(BadLine::TooFewFields);
        };
        let name = id(name)?;
        let mut node_flags = flags(node_flags)? - Flags::PFAIL;
        let config_epoch = epoch(config_epoch)?;
        if self.nodes.find(name).is_some() {
            return Ok(None);
        }
        let is_myself = node_flags.contains(Flags::MYSELF);
        if is_myself && self.nodes.len() > 0 {
            return Err(BadLine::SecondMyself);
        }
        // Where the flags leave the role open, the master's field decides it.
        if node_flags.contains(Flags::ROLE) || is_myself && !node_flags.intersects(Flags::ROLE) {
            node_flags.set(Flags::MASTER, master == "-");
            node_flags.set(Flags::REPLICA, master != "-");
        }
        let member = self.add_listed(name, node_flags)?;
        // A replica's line has its master's epoch.
        if !node_flags.contains(Flags::REPLICA) {
            self.nodes[member].epoch = config_epoch;
        }
        self.current_epoch = self.current_epoch.max(config_epoch);
        self.restore_address(member, address)?;
        Ok(Some(member))
    }

    fn restore_vars(&mut self, pairs: &[&str]) -> Parsed {
        for pair in pairs.chunks(2) {
            match *pair {
                ["currentEpoch", value] => {
                    self.current_epoch = self.current_epoch.max(epoch(value)?)
                }
                ["lastVoteEpoch", value] => self.last_vote_epoch = epoch(value)?,
                ["disposableSlots", value] => {
                    let slots = SlotSet::parse(value, ',');
                    self.slots.disposable = slots.ok_or_else(|| invalid("runs of slots", value))?;
                }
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

    fn restore_master(&mut self, member: NodeIndex, master: &str) -> Parsed {
        if master.starts_with('-') {
            return Ok(());
        }
        let node = &self.nodes[member];
        if node.is(Flags::MASTER) || node.id == id(master)? {
            self.warn_of(
                node.id.as_str(),
                "cannot have the master that its line gives it",
            );
            return Ok(());
        }
        let master = self.listed(master)?;
        self.make_replica(member, Some(master));
        Ok(())
    }

    /// Restores a node's slots and, for the local node, its open migrations.
    fn restore_slots(&mut self, member: NodeIndex, words: &[&str]) -> Parsed {
        let name = self.nodes[member].id;
        if self.nodes[member].is(Flags::REPLICA) && !words.is_empty() {
            // Valkey's replicas record their master's migrations.
            self.warn_of(
                name.as_str(),
                "is a replica, so its slots and migrations are ignored",
            );
            return Ok(());
        }
        let mut has_taken_slots = false;
        for &word in words {
            if let Some(open) = word
                .strip_prefix('[')
                .and_then(|rest| rest.strip_suffix(']'))
            {
                if member == ME {
                    self.restore_migration(open)?;
                }
                continue;
            }
            let (first, last) = word.split_once('-').unwrap_or((word, word));
            for slot in slot(first)?..=slot(last)? {
                match self.slots.owner(slot) {
                    Some(owner) => has_taken_slots |= owner != member,
                    None => self.slots.assign(slot, Some(member)),
                }
            }
        }
        if has_taken_slots {
            self.warn_of(
                name.as_str(),
                "lists slots of another node, which keeps them",
            );
        }
        Ok(())
    }

    /// Parses `slot->-target` or `slot-<-source`.
    fn restore_migration(&mut self, text: &str) -> Parsed {
        let (number, kind) = match (text.split_once("->-"), text.split_once("-<-")) {
            (Some((number, target)), _) => (number, Migration::To(self.listed(target)?)),
            (_, Some((number, source))) => (number, Migration::From(self.listed(source)?)),
            _ => return Err(invalid("a slot on the move", text)),
        };
        self.slots.migrations.insert(slot(number)?, kind);
        Ok(())
    }

    /// The node that a line refers to. One that has no line of its own is added without an address.
    fn listed(&mut self, name: &str) -> Parsed<NodeIndex> {
        let id = id(name)?;
        if let Some(member) = self.nodes.find(id) {
            return Ok(member);
        }
        self.warn_of(name, "is named, but has no line of its own");
        self.add_listed(id, Flags::MASTER | Flags::NO_ADDRESS)
    }

    fn add_listed(&mut self, id: Id, flags: Flags) -> Parsed<NodeIndex> {
        if self.nodes.len() == MAX_NODES {
            return Err(BadLine::TooManyNodes);
        }
        Ok(self.add_node(id, flags, Address::UNKNOWN))
    }
}
