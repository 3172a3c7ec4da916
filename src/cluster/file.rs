//! `nodes.conf`, in Redis's format: the lines of CLUSTER NODES with more after each address, and the epochs.

use std::str::FromStr;

use super::node::{Address, Flags, Id, Ip, ME, Member};
use super::report::FLAG_NAMES;
use super::slots::{ALL_SLOTS, Move};
use super::{BUS_PORT_OFFSET, Cluster, MAX_NODES};
use crate::config::is_plain_word;
use crate::text::quote;

type Parsed<T = ()> = Result<T, String>;

fn invalid(what: &str, text: &str) -> String {
    format!("{} is not {what}", quote(text.as_bytes()))
}

fn number<T: FromStr>(text: &str, what: &str) -> Parsed<T> {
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
        let other_kind = if self.is_encrypted { "tcp" } else { "tls" };
        let mut lines = self.lines(
            |node| !node.is(Flags::HANDSHAKE),
            |node| {
                let Address { ip, port, other_port, bus_port } = node.address;
                let nickname = if node.nickname.is_empty() { String::new() } else { format!(",nodename={}", node.nickname) };
                let ip = ip.as_str();
                let hostname = &node.hostname;
                let shard = node.shard;
                format!("{ip}:{port}@{bus_port},{hostname}{nickname},{other_kind}-port={other_port},shard-id={shard}")
            },
        );
        lines.push(format!(
            "vars currentEpoch {} lastVoteEpoch {}\n",
            self.current_epoch, self.voted_epoch
        ));
        lines.join("\n")
    }

    pub(super) fn restore(&mut self, saved: &[u8]) -> Parsed {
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
        // This node comes first in the table. Lines name nodes of later lines, so there are two passes.
        lines.sort_by_key(|(_, words)| !words.get(2).is_some_and(|flags| flags.contains("myself")));
        for pass in [Self::restore_identity, Self::restore_relations] {
            for (number, words) in &lines {
                pass(self, words).map_err(|cause| format!("line {number}: {cause}"))?;
            }
            if self.nodes.len() == 0 || !self.me().is(Flags::MYSELF) {
                return Err(format!(
                    "line {end}: the file ends, and no node is marked 'myself'"
                ));
            }
        }
        if !has_epochs {
            return Err(format!(
                "line {end}: the file ends without its line of epochs"
            ));
        }
        self.health.has_restarted = true;
        Ok(())
    }

    fn restore_identity(&mut self, words: &[&str]) -> Parsed {
        let (name, address, marks, config_epoch) = match *words {
            ["vars", ref pairs @ ..] => return self.restore_epochs(pairs),
            [name, address, marks, _, _, _, config_epoch, _, ..] => {
                (id(name)?, address, flags(marks)?, epoch(config_epoch)?)
            }
            _ => return Err("a node needs eight fields".into()),
        };
        if self.nodes.find(name).is_some() || marks.contains(Flags::MYSELF) && self.nodes.len() > 0
        {
            return Err("the node is there twice".into());
        } else if marks.contains(Flags::ROLE) {
            return Err("a node cannot be both master and replica".into());
        } else if self.nodes.len() == MAX_NODES {
            return Err("there are too many nodes".into());
        }
        let member = self.add_node(name, marks - Flags::SUSPECTED, Address::UNKNOWN);
        // A replica's line has its master's epoch.
        self.nodes[member].epoch = if marks.contains(Flags::REPLICA) {
            0
        } else {
            config_epoch
        };
        self.current_epoch = self.current_epoch.max(config_epoch);
        self.restore_address(member, address)
    }

    fn restore_epochs(&mut self, pairs: &[&str]) -> Parsed {
        if pairs.len() < 4 {
            return Err("the line of epochs is cut short".into());
        }
        for pair in pairs.chunks(2) {
            match *pair {
                ["currentEpoch", value] => {
                    self.current_epoch = self.current_epoch.max(epoch(value)?)
                }
                ["lastVoteEpoch", value] => self.voted_epoch = epoch(value)?,
                [_, _] => {}
                _ => return Err(invalid("followed by a value", pair[0])),
            }
        }
        Ok(())
    }

    /// `ip:port[@bus-port][,hostname[,name=value...]]`
    fn restore_address(&mut self, member: Member, text: &str) -> Parsed {
        let node = &mut self.nodes[member];
        let mut parts = text.split(',');
        let bad = || invalid("an address", text);
        let (ip, ports) = parts
            .next()
            .and_then(|first| first.rsplit_once(':'))
            .ok_or_else(bad)?;
        let (port, bus_port) = ports
            .split_once('@')
            .map_or((ports, None), |(port, bus_port)| (port, Some(bus_port)));
        let port: u16 = number(port, "a port")?;
        let bus_port = bus_port.map_or(Ok(port.saturating_add(BUS_PORT_OFFSET)), |text| {
            number(text, "a port")
        })?;
        node.hostname = parts.next().unwrap_or("").into();
        let mut plain = None;
        let mut tls = None;
        for part in parts {
            match part.split_once('=').ok_or_else(bad)? {
                ("shard-id", value) => node.shard = id(value)?,
                ("nodename", value) => node.nickname = value.into(),
                ("tcp-port", value) => plain = Some(number(value, "a port")?),
                ("tls-port", value) => tls = Some(number(value, "a port")?),
                _ => {}
            }
        }
        // The port after the IP is of the kind that is not named.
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

    fn restore_relations(&mut self, words: &[&str]) -> Parsed {
        if words[0] == "vars" {
            return Ok(());
        }
        let member = self.listed(words[0])?;
        if words[3] != "-" {
            let master = self.listed(words[3])?;
            if master == member || words.len() > 8 {
                return Err("a replica can have neither slots nor itself as master".into());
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
                    (Some((number, target)), _) => (number, Move::To(self.listed(target)?)),
                    (_, Some((number, source))) => (number, Move::From(self.listed(source)?)),
                    _ => return Err(invalid("a slot on the move", word)),
                };
                self.slots.moves.insert(slot(number)?, kind);
                continue;
            }
            let (first, last) = word.split_once('-').unwrap_or((word, word));
            let run = slot(first)?..=slot(last)?;
            if run.is_empty() || run.clone().any(|slot| self.slots.owner(slot).is_some()) {
                return Err(invalid("a run of slots without another owner", word));
            }
            run.for_each(|slot| self.slots.assign(slot, Some(member)));
        }
        Ok(())
    }

    fn listed(&self, name: &str) -> Parsed<Member> {
        self.nodes
            .find(id(name)?)
            .ok_or_else(|| invalid("a node of this file", name))
    }
}
