//! A Sentinel's lasting state, as the `sentinel` lines of its config file.

use std::collections::{BTreeMap, BTreeSet};

use super::Sentinel;
use super::address::{Address, parse_host, parse_port};
use super::common::Common;
use super::election::Vote;
use super::group::Group;
use super::hello::{parse_epoch, parse_id};
use super::node::Node;
use super::options::{Fault, IsExecutable, parse_count, word};
use crate::config::Directive;

const UNKNOWN: &str = "Unrecognized sentinel configuration statement.";
const BAD_EPOCH: &str = "An epoch must be a whole number, 0 or more.";

/// Lines may come in any order, and are applied in this one.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Subject {
    Sentinel,
    NewGroup,
    Group,
}

fn subject_of(line: &Directive) -> Subject {
    match &line.words[..] {
        [_] | [_, _] => Subject::Sentinel,
        [name, ..] if name.eq_ignore_ascii_case(b"monitor") => Subject::NewGroup,
        _ => Subject::Group,
    }
}

impl Sentinel {
    /// The error names the line, and holds no secret.
    pub fn restore(
        lines: &[Directive],
        seed: [u8; 32],
        is_executable: IsExecutable,
    ) -> Result<Self, String> {
        let mut sentinel = Self {
            common: Common::new(seed),
            groups: BTreeMap::new(),
            wires: BTreeSet::new(),
        };
        let mut lines: Vec<_> = lines.iter().collect();
        lines.sort_by_key(|line| subject_of(line));
        for line in lines {
            let words: Vec<_> = line.words.iter().map(Vec::as_slice).collect();
            sentinel
                .apply(&words, is_executable)
                .map_err(|cause| format!("{}: {cause}", line.place))?;
        }
        for group in sentinel.groups.values() {
            group.announce_monitoring(&mut sentinel.common);
        }
        Ok(sentinel)
    }

    fn apply(&mut self, words: &[&[u8]], is_executable: IsExecutable) -> Result<(), String> {
        let name = words.first().ok_or(UNKNOWN)?.to_ascii_lowercase();
        let common = &mut self.common;
        match (&name[..], &words[1..]) {
            (b"myid", [id]) => {
                common.id = parse_id(id)
                    .ok_or("Malformed Sentinel id in myid option.")?
                    .into()
            }
            (b"current-epoch", [epoch]) => {
                common.epoch = common.epoch.max(parse_epoch(epoch).ok_or(BAD_EPOCH)?)
            }
            (name, [value])
                if common
                    .settings
                    .all_values()
                    .any(|(known, _)| known.as_bytes() == name) =>
            {
                common
                    .settings
                    .set(name, value)
                    .ok_or_else(|| bad_value(name))?
            }
            (b"monitor", [group, host, port, quorum]) => {
                let quorum = parse_count(quorum, 1).ok_or("Quorum must be 1 or greater.")?;
                let address = read_address(host, port, common)?;
                self.add_group(group, address, quorum)?;
            }
            (b"monitor", _) | (_, [] | [_]) => return Err(UNKNOWN.into()),
            (name, [group, values @ ..]) => {
                let group = str::from_utf8(group)
                    .ok()
                    .and_then(|group| self.groups.get_mut(group));
                group.ok_or("No such master with specified name.")?.apply(
                    name,
                    values,
                    is_executable,
                    common,
                )?
            }
        }
        Ok(())
    }

    /// For each line, the words after `sentinel`.
    pub fn directives(&self) -> Vec<Vec<Vec<u8>>> {
        let common = &self.common;
        let default: Vec<_> = super::Settings::default().all_values().collect();
        let settings = common
            .settings
            .all_values()
            .filter(|setting| !default.contains(setting));
        let own = [
            ("myid", word(&common.id)),
            ("current-epoch", word(common.epoch)),
        ]
        .into_iter()
        .chain(settings);
        let groups = self
            .groups
            .values()
            .flat_map(|group| group.directives(common));
        own.map(|(name, value)| vec![word(name), value])
            .chain(groups)
            .collect()
    }
}

fn bad_value(name: &[u8]) -> String {
    format!("Invalid value for 'sentinel {}'.", name.escape_ascii())
}

fn read_address(host: &[u8], port: &[u8], common: &mut Common) -> Result<Address, &'static str> {
    let host = parse_host(host).ok_or("Invalid IP address or hostname specified.")?;
    let address = common
        .names
        .guess(host, parse_port(port).ok_or("Invalid port number.")?);
    if address.is_named() {
        if !common.settings.resolve_hostnames {
            return Err(
                "Can't resolve instance hostname. Names need 'sentinel resolve-hostnames yes'.",
            );
        }
        common.names.look_up(host);
    }
    Ok(address)
}

impl Group {
    fn apply(
        &mut self,
        name: &[u8],
        values: &[&[u8]],
        is_executable: IsExecutable,
        common: &mut Common,
    ) -> Result<(), String> {
        match (name, values) {
            (b"config-epoch", [epoch]) => {
                self.config_epoch = parse_epoch(epoch).ok_or(BAD_EPOCH)?
            }
            (b"leader-epoch", [epoch]) => {
                self.vote = Vote::spent_up_to(parse_epoch(epoch).ok_or(BAD_EPOCH)?)
            }
            (b"known-replica" | b"known-slave", [host, port]) => {
                self.add_replica(read_address(host, port, common)?, common.now);
            }
            // Old files have these without an id. Such a Sentinel is found again by its hellos.
            (b"known-sentinel", [_, _]) => {}
            (b"known-sentinel", [host, port, id]) => {
                let address = read_address(host, port, common)?;
                let id = parse_id(id).ok_or("Malformed Sentinel id in known-sentinel option.")?;
                if id != common.id
                    && !self
                        .peers
                        .iter()
                        .any(|peer| peer.id == id || peer.address.is_same(&address))
                {
                    self.peers.push(Node::peer(address, id, common.now));
                }
            }
            (b"quorum", _) => return Err(UNKNOWN.into()),
            _ => self
                .policy
                .set(name, values, is_executable)
                .map_err(|fault| match fault {
                    Fault::Unknown => UNKNOWN.into(),
                    Fault::Value(_) => bad_value(name),
                    Fault::Script(kind) => {
                        format!("{kind} script seems non existing or non executable.")
                    }
                })?,
        }
        common.epoch = common.epoch.max(self.config_epoch).max(self.vote.epoch);
        Ok(())
    }

    fn directives(&self, common: &Common) -> Vec<Vec<Vec<u8>>> {
        let place = |address: &Address| vec![word(common.host_of(address)), word(address.port)];
        let master = self.current_master();
        let mut lines = vec![(
            "monitor",
            [place(master), vec![word(self.policy.quorum)]].concat(),
        )];
        lines.extend(self.policy.changes());
        lines.push(("config-epoch", vec![word(self.config_epoch)]));
        lines.push(("leader-epoch", vec![word(self.vote.epoch)]));
        lines.extend(
            self.servers_besides(master)
                .iter()
                .map(|address| ("known-replica", place(address))),
        );
        for peer in &self.peers {
            lines.push((
                "known-sentinel",
                [place(&peer.address), vec![word(&peer.id)]].concat(),
            ));
        }
        lines
            .into_iter()
            .map(|(name, values)| [vec![word(name), word(&self.name)], values].concat())
            .collect()
    }
}
