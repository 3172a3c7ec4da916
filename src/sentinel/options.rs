//! Sentinel's options: [`Settings`] for the whole Sentinel, a [`Policy`] for each group, and the
//! [`Periods`] of its timers. The config file and the SENTINEL commands share these parsers.

use super::Millis;
use super::address::{parse_host, parse_port};
use crate::text::parse_i64;

/// The longest duration accepted: about 35,000 years, which can be multiplied without overflow.
const MAX_MILLIS: Millis = 1 << 50;

/// Says whether a path names a program that can be run.
pub type IsExecutable<'a> = &'a dyn Fn(&[u8]) -> bool;

pub(super) enum Fault {
    /// No option has this name and this number of values.
    Unknown,
    /// The value at this index is invalid.
    Value(usize),
    /// The script of this kind is missing or not executable.
    Script(&'static str),
}

pub(super) fn parse_millis(text: &[u8], least: Millis) -> Option<Millis> {
    parse_i64(text).filter(|millis| (least..=MAX_MILLIS).contains(millis))
}

pub(super) fn parse_count(text: &[u8], least: i32) -> Option<usize> {
    i32::try_from(parse_i64(text)?)
        .ok()
        .filter(|&count| count >= least)
        .map(|count| count as usize)
}

fn parse_switch(text: &[u8]) -> Option<bool> {
    [false, true]
        .into_iter()
        .find(|&is_on| text.eq_ignore_ascii_case(&switch(is_on)))
}

fn switch(is_on: bool) -> Vec<u8> {
    if is_on { "yes" } else { "no" }.into()
}

pub(super) fn word(value: impl ToString) -> Vec<u8> {
    value.to_string().into_bytes()
}

/// The options of the Sentinel as a whole.
#[derive(Clone, Default)]
pub struct Settings {
    pub(super) resolve_hostnames: bool,
    pub(super) announce_hostnames: bool,
    pub(super) announce_ip: Option<String>,
    pub(super) announce_port: u16,
    /// The credentials with which we authenticate to other Sentinels.
    pub(super) user: Vec<u8>,
    pub(super) password: Vec<u8>,
    pub(super) allows_scripts_reconfig: bool,
}

impl Settings {
    /// The names and values of the settings that SENTINEL CONFIG can read and change.
    pub fn values(&self) -> [(&'static str, Vec<u8>); 6] {
        [
            ("resolve-hostnames", switch(self.resolve_hostnames)),
            ("announce-hostnames", switch(self.announce_hostnames)),
            (
                "announce-ip",
                self.announce_ip.clone().unwrap_or_default().into(),
            ),
            ("announce-port", word(self.announce_port)),
            ("sentinel-user", self.user.clone()),
            ("sentinel-pass", self.password.clone()),
        ]
    }

    pub(super) fn all_values(&self) -> impl Iterator<Item = (&'static str, Vec<u8>)> + use<> {
        self.values().into_iter().chain([(
            "deny-scripts-reconfig",
            switch(!self.allows_scripts_reconfig),
        )])
    }

    /// Sets the option `name`, given in lower case. Returns `None` if it is unknown or the value is
    /// invalid.
    pub fn set(&mut self, name: &[u8], value: &[u8]) -> Option<()> {
        match name {
            b"resolve-hostnames" => self.resolve_hostnames = parse_switch(value)?,
            b"announce-hostnames" => self.announce_hostnames = parse_switch(value)?,
            b"announce-ip" if value.is_empty() => self.announce_ip = None,
            b"announce-ip" => self.announce_ip = Some(parse_host(value)?.into()),
            b"announce-port" => self.announce_port = parse_port(value)?,
            b"sentinel-user" => self.user = value.into(),
            b"sentinel-pass" => self.password = value.into(),
            b"deny-scripts-reconfig" => self.allows_scripts_reconfig = !parse_switch(value)?,
            _ => return None,
        }
        Some(())
    }
}

/// The options of one group, which SENTINEL SET changes.
#[derive(Clone)]
pub(super) struct Policy {
    pub quorum: usize,
    pub down_after: Millis,
    pub failover_timeout: Millis,
    pub parallel_syncs: usize,
    /// How long a restarted master may take to reply PONG before it counts as down. 0 means no
    /// limit.
    pub reboot_down_after: Millis,
    pub notification_script: Option<Vec<u8>>,
    pub client_reconfig_script: Option<Vec<u8>>,
    pub user: Vec<u8>,
    pub password: Vec<u8>,
    /// Pairs of a command's usual name and its name on this group's servers.
    renamed: Vec<[Vec<u8>; 2]>,
}

impl Policy {
    pub fn new(quorum: usize, periods: &Periods) -> Self {
        Self {
            quorum,
            down_after: periods.default_down_after,
            failover_timeout: periods.default_failover_timeout,
            parallel_syncs: 1,
            reboot_down_after: 0,
            notification_script: None,
            client_reconfig_script: None,
            user: Vec::new(),
            password: Vec::new(),
            renamed: Vec::new(),
        }
    }

    pub fn name_for<'a>(&'a self, command: &'a [u8]) -> &'a [u8] {
        self.renamed
            .iter()
            .find(|[old, _]| old.eq_ignore_ascii_case(command))
            .map_or(command, |[_, new]| new)
    }

    /// Sets the option `name`, given in lower case.
    pub fn set(
        &mut self,
        name: &[u8],
        values: &[&[u8]],
        is_executable: IsExecutable,
    ) -> Result<(), Fault> {
        let millis = |text, least| parse_millis(text, least).ok_or(Fault::Value(0));
        let count = |text, least| parse_count(text, least).ok_or(Fault::Value(0));
        let script = |path: &[u8], kind| match path {
            [] => Ok(None),
            _ if is_executable(path) => Ok(Some(path.to_vec())),
            _ => Err(Fault::Script(kind)),
        };
        match (name, values) {
            (b"quorum", [value]) => self.quorum = count(value, 1)?,
            (b"down-after-milliseconds", [value]) => self.down_after = millis(value, 1)?,
            (b"failover-timeout", [value]) => self.failover_timeout = millis(value, 1)?,
            (b"parallel-syncs", [value]) => self.parallel_syncs = count(value, 1)?,
            (b"master-reboot-down-after-period" | b"primary-reboot-down-after-period", [value]) => {
                self.reboot_down_after = millis(value, 0)?
            }
            (b"notification-script", [path]) => {
                self.notification_script = script(path, "Notification")?
            }
            (b"client-reconfig-script", [path]) => {
                self.client_reconfig_script = script(path, "Client reconfiguration")?
            }
            (b"auth-user", [user]) => self.user = user.to_vec(),
            (b"auth-pass", [password]) => self.password = password.to_vec(),
            (b"rename-command", [[], _]) => return Err(Fault::Value(0)),
            (b"rename-command", [_, []]) => return Err(Fault::Value(1)),
            (b"rename-command", [old, new]) => {
                self.renamed
                    .retain(|[other, _]| !other.eq_ignore_ascii_case(old));
                if !old.eq_ignore_ascii_case(new) {
                    self.renamed.push([old.to_vec(), new.to_vec()]);
                }
            }
            _ => return Err(Fault::Unknown),
        }
        Ok(())
    }

    /// The options that differ from their defaults. The quorum is left out, as the `monitor`
    /// directive has it.
    pub fn changes(&self) -> Vec<(&'static str, Vec<Vec<u8>>)> {
        let default = Self::new(self.quorum, &Periods::default()).values();
        let changed = self
            .values()
            .into_iter()
            .filter(|option| !default.contains(option));
        let renamed = self
            .renamed
            .iter()
            .map(|names| ("rename-command", names.to_vec()));
        changed
            .map(|(name, value)| (name, vec![value]))
            .chain(renamed)
            .collect()
    }

    fn values(&self) -> [(&'static str, Vec<u8>); 8] {
        [
            ("down-after-milliseconds", word(self.down_after)),
            ("failover-timeout", word(self.failover_timeout)),
            ("parallel-syncs", word(self.parallel_syncs)),
            (
                "notification-script",
                self.notification_script.clone().unwrap_or_default(),
            ),
            (
                "client-reconfig-script",
                self.client_reconfig_script.clone().unwrap_or_default(),
            ),
            ("auth-pass", self.password.clone()),
            ("auth-user", self.user.clone()),
            (
                "master-reboot-down-after-period",
                word(self.reboot_down_after),
            ),
        ]
    }
}

macro_rules! periods {
    ($($field:ident: $name:literal = $default:expr,)*) => {
        /// The timing that SENTINEL DEBUG changes. It is not saved.
        #[derive(Clone)]
        pub(super) struct Periods {
            $(pub $field: Millis,)*
        }

        impl Default for Periods {
            fn default() -> Self {
                Self { $($field: $default,)* }
            }
        }

        impl Periods {
            pub fn by_name(&mut self) -> Vec<(&'static str, &mut Millis)> {
                vec![$(($name, &mut self.$field),)*]
            }
        }
    };
}

periods! {
    info: "INFO-PERIOD" = 10_000,
    ping: "PING-PERIOD" = 1000,
    ask: "ASK-PERIOD" = 1000,
    publish: "PUBLISH-PERIOD" = 2000,
    default_down_after: "DEFAULT-DOWN-AFTER" = 30_000,
    default_failover_timeout: "DEFAULT-FAILOVER-TIMEOUT" = 180_000,
    tilt_trigger: "TILT-TRIGGER" = 2000,
    tilt: "TILT-PERIOD" = 30_000,
    replica_reconf_timeout: "SLAVE-RECONF-TIMEOUT" = 10_000,
    min_link_reconnect: "MIN-LINK-RECONNECT-PERIOD" = 15_000,
    election_timeout: "ELECTION-TIMEOUT" = 10_000,
    script_max_runtime: "SCRIPT-MAX-RUNTIME" = 60_000,
    script_retry_delay: "SCRIPT-RETRY-DELAY" = 30_000,
}
