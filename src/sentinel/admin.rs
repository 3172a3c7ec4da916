//! The SENTINEL subcommands with which an operator controls a running Sentinel.

use super::Sentinel;
use super::address::{Address, parse_host};
use super::common::{Common, Failures, Level};
use super::election::Vote;
use super::group::{Group, InstanceId};

use super::options::{Fault, IsExecutable, Policy, Settings, parse_millis};
use crate::text::{glob_match, parse_i64};

/// The whole text of an error reply.
pub struct Refusal(pub String);

/// Why a group cannot be added under the name that it was given.
#[derive(Debug, thiserror::Error)]
pub(super) enum BadGroupName {
    #[error("A master's name must be text without control characters.")]
    Malformed,
    #[error("Duplicate master name.")]
    Duplicate,
}

pub(super) type Outcome<T = ()> = Result<T, Refusal>;

impl Refusal {
    fn plain(cause: impl std::fmt::Display) -> Self {
        Self(format!("ERR {cause}"))
    }

    fn unknown_option(subcommand: &str, option: &[u8]) -> Self {
        let option = String::from_utf8_lossy(option);
        Self(format!(
            "ERR Unknown option or number of arguments for SENTINEL {subcommand} '{option}'"
        ))
    }

    fn bad_value(subcommand: &str, option: &[u8], value: &[u8]) -> Self {
        let [option, value] = [option, value].map(String::from_utf8_lossy);
        Self(format!(
            "ERR Invalid argument '{value}' for SENTINEL {subcommand} '{option}'"
        ))
    }
}

impl Group {
    pub fn announce_monitoring(&self, common: &mut Common) {
        self.warn(
            common,
            "+monitor",
            format_args!("quorum {}", self.policy.quorum),
        );
    }
}

impl Sentinel {
    pub(super) fn group(&self, name: &[u8]) -> Outcome<&Group> {
        let group = str::from_utf8(name)
            .ok()
            .and_then(|name| self.groups.get(name));
        group.ok_or_else(|| Refusal::plain("No such master with that name"))
    }

    fn edit(&mut self, name: &[u8]) -> Outcome<(&mut Group, &mut Common)> {
        let name = self.group(name)?.name.clone();
        Ok((
            self.groups.get_mut(&name).expect("just found"),
            &mut self.common,
        ))
    }

    pub(super) fn add_group(
        &mut self,
        name: &[u8],
        address: Address,
        quorum: usize,
    ) -> Result<(), BadGroupName> {
        // Events, INFO and the log have no quoting, so a name must not be able to start a line.
        let name = str::from_utf8(name)
            .ok()
            .filter(|name| !name.contains(char::is_control));
        let name = name.ok_or(BadGroupName::Malformed)?;
        if self.groups.contains_key(name) {
            return Err(BadGroupName::Duplicate);
        }
        let policy = Policy::new(quorum, &self.common.periods);
        self.groups.insert(
            name.into(),
            Group::new(name, address, policy, self.common.now),
        );
        Ok(())
    }

    /// Returns `host` if it is a name that must be resolved before [`monitor`](Self::monitor) can
    /// accept it.
    pub fn name_to_look_up<'a>(&self, host: &'a [u8]) -> Option<&'a str> {
        let common = &self.common;
        parse_host(host).filter(|host| {
            common.settings.resolve_hostnames && common.names.cached_address(host, 0).is_named()
        })
    }

    pub fn monitor(&mut self, [name, host, port, quorum]: [&[u8]; 4]) -> Outcome {
        let quorum = parse_i64(quorum).and_then(|quorum| i32::try_from(quorum).ok());
        let quorum = quorum.ok_or_else(|| Refusal::plain("Invalid quorum"))?;
        let port = parse_i64(port).ok_or_else(|| Refusal::plain("Invalid port"))?;
        if quorum < 1 {
            return Err(Refusal::plain("Quorum must be 1 or greater."));
        }
        let port = port
            .try_into()
            .map_err(|_| Refusal::plain("Invalid port number."))?;
        let common = &mut self.common;
        let address = parse_host(host)
            .and_then(|host| {
                common
                    .names
                    .locate(host, port, common.settings.resolve_hostnames)
                    .ok()
            })
            .filter(Address::is_resolved)
            .ok_or_else(|| Refusal::plain("Invalid IP address or hostname specified"))?;
        self.add_group(name, address, quorum as usize)
            .map_err(Refusal::plain)?;
        let (group, common) = self.edit(name)?;
        // The group may have been monitored before, and we may have voted in its current epoch.
        group.vote = Vote::spent_up_to(common.epoch);
        group.announce_monitoring(common);
        common.tick_soon();
        Ok(())
    }

    pub fn remove(&mut self, name: &[u8]) -> Outcome {
        let (group, common) = self.edit(name)?;
        group.emit(common, Level::Warning, "-monitor", InstanceId::Master);
        self.groups.retain(|own, _| own.as_bytes() != name);
        Ok(())
    }

    /// SENTINEL RESET: forgets the replicas and Sentinels of each group that matches `pattern`.
    /// Returns how many groups matched.
    pub fn reset(&mut self, pattern: &[u8]) -> usize {
        let mut count = 0;
        for group in self
            .groups
            .values_mut()
            .filter(|group| glob_match(pattern, group.name.as_bytes()))
        {
            group.peers.clear();
            group.reset(group.current_master().clone(), &mut self.common);
            group.emit(
                &mut self.common,
                Level::Warning,
                "+reset-master",
                InstanceId::Master,
            );
            count += 1;
        }
        count
    }

    /// SENTINEL SET. If any option is invalid, none is changed.
    pub fn set(
        &mut self,
        name: &[u8],
        mut words: &[&[u8]],
        is_executable: IsExecutable,
    ) -> Outcome {
        let (group, common) = self.edit(name)?;
        let mut policy = group.policy.clone();
        let mut changes = Vec::new();
        while let [given, rest @ ..] = words {
            let option = given.to_ascii_lowercase();
            let count = if option == b"rename-command" { 2 } else { 1 };
            let (values, rest) = rest
                .split_at_checked(count)
                .ok_or_else(|| Refusal::unknown_option("SET", given))?;
            let is_script = matches!(
                &option[..],
                b"notification-script" | b"client-reconfig-script"
            );
            if is_script && !common.settings.allows_scripts_reconfig {
                return Err(Refusal::plain(
                    "Reconfiguration of scripts path is denied for security reasons. Check the \
                     deny-scripts-reconfig configuration directive in your Sentinel configuration",
                ));
            }
            policy
                .set(&option, values, is_executable)
                .map_err(|fault| match fault {
                    Fault::Unknown => Refusal::unknown_option("SET", given),
                    Fault::Value(index) => Refusal::bad_value("SET", given, values[index]),
                    Fault::Script(kind) => Refusal(format!(
                        "ERR {kind} script seems non existing or non executable"
                    )),
                })?;
            let shown = if option == b"auth-pass" {
                b"******".into()
            } else {
                values.join(&b' ')
            };
            changes.push([given, &shown[..]].join(&b' '));
            words = rest;
        }
        if (&policy.user, &policy.password) != (&group.policy.user, &group.policy.password) {
            group.master.reconnect();
            for replica in &mut group.replicas {
                replica.reconnect();
            }
        }
        group.policy = policy;
        for change in &changes {
            group.warn(common, "+set", String::from_utf8_lossy(change));
        }
        Ok(())
    }

    pub fn settings(&self) -> &Settings {
        &self.common.settings
    }

    pub fn configure(&mut self, settings: Settings) {
        let old = &self.common.settings;
        if (&settings.user, &settings.password) != (&old.user, &old.password) {
            for peer in self.groups.values_mut().flat_map(|group| &mut group.peers) {
                peer.reconnect();
            }
        }
        self.common.settings = settings;
    }

    /// SENTINEL DEBUG. `words` alternates names and values. If any is invalid, none is changed.
    pub fn set_periods(&mut self, words: &[&[u8]]) -> Outcome {
        let mut periods = self.common.periods.clone();
        for pair in words.chunks(2) {
            let named = |(name, _): &(&str, _)| pair[0].eq_ignore_ascii_case(name.as_bytes());
            let (Some((_, period)), [name, value]) =
                (periods.by_name().into_iter().find(named), pair)
            else {
                return Err(Refusal::unknown_option("DEBUG", pair[0]));
            };
            *period =
                parse_millis(value, 1).ok_or_else(|| Refusal::bad_value("DEBUG", name, value))?;
        }
        self.common.periods = periods;
        Ok(())
    }

    pub fn force_failover(&mut self, name: &[u8]) -> Outcome {
        let (group, common) = self.edit(name)?;
        if group.failover.is_some() {
            return Err(Refusal("INPROG Failover already in progress".into()));
        }
        if group.best_replica(common).is_none() {
            return Err(Refusal("NOGOODSLAVE No suitable replica to promote".into()));
        }
        group.begin_failover(true, common);
        Ok(())
    }

    pub fn simulate(&mut self, failures: Failures) {
        self.common.failures = failures;
    }

    /// SENTINEL CKQUORUM: whether enough Sentinels are reachable for both the quorum and a
    /// majority. Either result holds the text of the reply.
    pub fn check_quorum(&self, name: &[u8]) -> Outcome<String> {
        let group = self.group(name)?;
        let usable = 1 + group.peers.iter().filter(|peer| !peer.is_down()).count();
        let needs = [
            (group.policy.quorum, "the specified quorum for this master"),
            (group.majority(), "the majority and authorize a failover"),
        ];
        let unmet = needs.iter().filter(|(needed, _)| usable < *needed);
        let lacks: Vec<_> = unmet
            .map(|(_, goal)| format!("Not enough available Sentinels to reach {goal}"))
            .collect();
        if lacks.is_empty() {
            Ok(format!(
                "OK {usable} usable Sentinels. Quorum and failover authorization can be reached"
            ))
        } else {
            Err(Refusal(format!(
                "NOQUORUM {usable} usable Sentinels. {}",
                lacks.join(". ")
            )))
        }
    }
}
