//! Saving and restoring a Sentinel's state as the `sentinel` directives of its config file.

use std::collections::{BTreeMap, BTreeSet};

use super::Sentinel;
use super::address::{Address, parse_host, parse_port};
use super::admin::BadGroupName;
use super::common::Common;
use super::election::Vote;
use super::group::Group;
use super::hello::{parse_epoch, parse_id};
use super::node::Node;
use super::options::{Fault, IsExecutable, parse_count, word};
use crate::config::Directive;

/// A `sentinel` directive that could not be applied. The text never quotes a value, which could be
/// a password.
#[derive(Debug, thiserror::Error)]
#[error("{place}: {cause}")]
pub struct BadDirective {
    place: String,
    cause: Cause,
}

#[derive(Debug, thiserror::Error)]
enum Cause {
    #[error("Unrecognized sentinel configuration statement.")]
    Unknown,
    #[error("An epoch must be a whole number, 0 or more.")]
    Epoch,
    #[error("Malformed Sentinel id in {0} option.")]
    Id(&'static str),
    #[error("Invalid value for 'sentinel {}'.", .0.escape_ascii())]
    Value(Vec<u8>),
    #[error("Quorum must be 1 or greater.")]
    Quorum,
    #[error("No such master with specified name.")]
    NoSuchGroup,
    #[error("Invalid IP address or hostname specified.")]
    Host,
    #[error("Invalid port number.")]
    Port,
    #[error("Can't resolve instance hostname. Names need 'sentinel resolve-hostnames yes'.")]
    NamesNotAllowed,
    #[error("{0} script seems non existing or non executable.")]
    Script(&'static str),
    #[error(transparent)]
    GroupName(#[from] BadGroupName),
}

/// What a directive is about. The file may list them in any order, but they are applied in this
/// one, so that a group exists before its options are set.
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

fn is_numeric(directive: &[u8]) -> bool {
    matches!(
        directive,
        b"announce-port"
            | b"down-after-milliseconds"
            | b"failover-timeout"
            | b"parallel-syncs"
            | b"master-reboot-down-after-period"
    )
}

impl Sentinel {
    /// Builds a Sentinel from its config file's directives.
    pub fn restore(
        lines: &[Directive],
        seed: [u8; 32],
        is_executable: IsExecutable,
    ) -> Result<Self, BadDirective> {
        let mut sentinel = Self {
            common: Common::new(seed),
            groups: BTreeMap::new(),
            wires: BTreeSet::new(),
        };
        let mut lines: Vec<_> = lines.iter().collect();
        lines.sort_by_key(|line| subject_of(line));
        for line in lines {
            let words: Vec<_> = line.words.iter().map(Vec::as_slice).collect();
            let place = &line.place;
            match sentinel.apply(&words, is_executable) {
                Ok(()) => {}
                Err(Cause::Value(name)) if is_numeric(&name) => {
                    let outcome = sentinel.apply_leading_digits(words, is_executable);
                    let name = name.escape_ascii();
                    sentinel
                        .common
                        .complain(format!("{place}: 'sentinel {name}' {outcome}"));
                }
                // A peer's next hello message introduces it again.
                Err(cause @ Cause::Id("known-sentinel")) => {
                    sentinel
                        .common
                        .complain(format!("{place}: {cause} The line is ignored"));
                }
                Err(cause) => {
                    return Err(BadDirective {
                        place: place.clone(),
                        cause,
                    });
                }
            }
        }
        for group in sentinel.groups.values() {
            group.announce_monitoring(&mut sentinel.common);
        }
        Ok(sentinel)
    }

    /// Applies a directive whose number was refused. Redis reads the digits of `5000ms` and stops,
    /// so this does too. Returns what became of the directive, for the log.
    fn apply_leading_digits(
        &mut self,
        mut words: Vec<&[u8]>,
        is_executable: IsExecutable,
    ) -> &'static str {
        if let Some(value) = words.last_mut() {
            let len = value
                .iter()
                .take_while(|byte| byte.is_ascii_digit())
                .count();
            *value = &value[..len];
        }
        match self.apply(&words, is_executable) {
            Ok(()) => "is read only as far as its digits go",
            Err(_) => "is ignored: its value is not a number in range",
        }
    }

    fn apply(&mut self, words: &[&[u8]], is_executable: IsExecutable) -> Result<(), Cause> {
        let name = words.first().ok_or(Cause::Unknown)?.to_ascii_lowercase();
        let common = &mut self.common;
        match (&name[..], &words[1..]) {
            (b"myid", [id]) => common.id = parse_id(id).ok_or(Cause::Id("myid"))?.into(),
            (b"current-epoch", [epoch]) => {
                common.epoch = common.epoch.max(parse_epoch(epoch).ok_or(Cause::Epoch)?)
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
                    .ok_or_else(|| Cause::Value(name.into()))?
            }
            (b"monitor", [group, host, port, quorum]) => {
                let quorum = parse_count(quorum, 1).ok_or(Cause::Quorum)?;
                let address = read_address(host, port, common)?;
                self.add_group(group, address, quorum)?;
            }
            (b"monitor", _) | (_, [] | [_]) => return Err(Cause::Unknown),
            (name, [group, values @ ..]) => {
                let group = str::from_utf8(group)
                    .ok()
                    .and_then(|group| self.groups.get_mut(group));
                group
                    .ok_or(Cause::NoSuchGroup)?
                    .apply(name, values, is_executable, common)?
            }
        }
        Ok(())
    }

    /// The state to save. Each item is one line's words, without the leading `sentinel`.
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

fn read_address(host: &[u8], port: &[u8], common: &mut Common) -> Result<Address, Cause> {
    let host = parse_host(host).ok_or(Cause::Host)?;
    let port = parse_port(port).ok_or(Cause::Port)?;
    let address = common.names.cached_address(host, port);
    if address.is_named() {
        if !common.settings.resolve_hostnames {
            return Err(Cause::NamesNotAllowed);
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
    ) -> Result<(), Cause> {
        match (name, values) {
            (b"config-epoch", [epoch]) => {
                self.config_epoch = parse_epoch(epoch).ok_or(Cause::Epoch)?
            }
            (b"leader-epoch", [epoch]) => {
                self.vote = Vote::spent_up_to(parse_epoch(epoch).ok_or(Cause::Epoch)?)
            }
            (b"known-replica" | b"known-slave", [host, port]) => {
                self.add_replica(read_address(host, port, common)?, common.now);
            }
            // Old files list Sentinels without an id. Their hello messages will introduce them
            // again.
            (b"known-sentinel", [_, _]) => {}
            (b"known-sentinel", [host, port, id]) => {
                let address = read_address(host, port, common)?;
                let id = parse_id(id).ok_or(Cause::Id("known-sentinel"))?;
                if id != common.id
                    && !self
                        .peers
                        .iter()
                        .any(|peer| peer.id == id || peer.address.is_same(&address))
                {
                    self.peers.push(Node::peer(address, id, common.now));
                }
            }
            (b"quorum", _) => return Err(Cause::Unknown),
            _ => self
                .policy
                .set(name, values, is_executable)
                .map_err(|fault| match fault {
                    Fault::Unknown => Cause::Unknown,
                    Fault::Value(_) => Cause::Value(name.into()),
                    Fault::Script(kind) => Cause::Script(kind),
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
