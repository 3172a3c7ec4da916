//! Servers' addresses, given as IP addresses or host names, and the cache of resolved names.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::IpAddr;

const MAX_HOST_BYTES: usize = 255;
const MAX_NAMES: usize = 4096;
const MAX_LOOKUPS: usize = 256;

#[derive(Clone)]
pub(super) struct Address {
    /// The host as it was configured or announced: a name or an IP address.
    pub host: String,
    pub port: u16,
    /// `None` while `host` is a name that has not been resolved.
    ip: Option<IpAddr>,
}

impl Address {
    pub fn is_named(&self) -> bool {
        self.host.parse::<IpAddr>().is_err()
    }

    pub fn is_resolved(&self) -> bool {
        self.ip.is_some()
    }

    /// Whether both addresses mean one server: the ports are equal, and so are the IPs or the
    /// hosts.
    pub fn is_same(&self, other: &Self) -> bool {
        self.port == other.port
            && (self.ip.is_some() && self.ip == other.ip
                || self.host.eq_ignore_ascii_case(&other.host))
    }

    pub fn announced_host(&self, prefers_name: bool) -> String {
        match self.ip {
            Some(ip) if !prefers_name => ip.to_string(),
            _ => self.host.clone(),
        }
    }

    /// Takes the result of resolving `host`, if that is this address's host. A failed lookup leaves
    /// the last known IP in place.
    pub fn learn(&mut self, host: &str, ip: Option<IpAddr>) {
        if self.host == host {
            self.ip = ip.or(self.ip);
        }
    }
}

/// Validates a host. Hosts are copied unquoted into events, hello messages and scripts' arguments,
/// so one may contain no separator and may not start with a dash.
pub(super) fn parse_host(text: &[u8]) -> Option<&str> {
    let is_plain = text
        .iter()
        .all(|byte| byte.is_ascii_alphanumeric() || b".-_:%".contains(byte));
    let fits = (1..=MAX_HOST_BYTES).contains(&text.len()) && text[0] != b'-';
    str::from_utf8(text).ok().filter(|_| is_plain && fits)
}

pub(super) fn parse_port(text: &[u8]) -> Option<u16> {
    crate::text::parse_i64(text)?.try_into().ok()
}

pub(super) enum Unusable {
    /// The host is a name, and `resolve-hostnames` is off.
    NoAddress,
    /// The host is a name that is still being resolved.
    NotYet,
}

/// The cache of resolved host names. Resolving blocks, so names are only queued here, and
/// [`lookups`](super::lookups) resolves them on a helper thread.
#[derive(Default)]
pub(super) struct Names {
    known: BTreeMap<String, Option<IpAddr>>,
    /// The names whose result is outstanding.
    asked: BTreeSet<String>,
    /// The names that have yet to be handed to the resolver.
    wanted: Vec<String>,
}

impl Names {
    /// Builds an address from what is cached, without starting a lookup.
    pub fn cached_address(&self, host: &str, port: u16) -> Address {
        let ip = host.parse().ok().or_else(|| *self.known.get(host)?);
        Address {
            host: host.into(),
            port,
            ip: ip.map(|ip: IpAddr| ip.to_canonical()),
        }
    }

    /// Builds an address, or starts a lookup and fails if `host` is a name that has never been
    /// looked up.
    pub fn locate(
        &mut self,
        host: &str,
        port: u16,
        allows_names: bool,
    ) -> Result<Address, Unusable> {
        let address = self.cached_address(host, port);
        if address.is_named() && !allows_names {
            return Err(Unusable::NoAddress);
        }
        if address.is_named() && !self.known.contains_key(host) {
            self.look_up(host);
            return Err(Unusable::NotYet);
        }
        Ok(address)
    }

    pub fn look_up(&mut self, host: &str) {
        if self.asked.len() < MAX_LOOKUPS && self.asked.insert(host.into()) {
            self.wanted.push(host.into());
        }
    }

    pub fn take_wanted(&mut self) -> Vec<String> {
        mem::take(&mut self.wanted)
    }

    /// Caches the result of a lookup. Returns whether it is the first result for `host`.
    pub fn learn(&mut self, host: &str, ip: Option<IpAddr>) -> bool {
        self.asked.remove(host);
        if self.known.len() >= MAX_NAMES {
            self.known.clear();
        }
        let old = self.known.remove(host);
        self.known.insert(host.into(), ip.or(old.flatten()));
        old.is_none()
    }
}
