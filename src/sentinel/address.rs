//! Where a server is, by IP address or by name.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::IpAddr;

const MAX_HOST_BYTES: usize = 255;
const MAX_NAMES: usize = 4096;
const MAX_LOOKUPS: usize = 256;

#[derive(Clone)]
pub(super) struct Address {
    /// As it was given.
    pub host: String,
    pub port: u16,
    ip: Option<IpAddr>,
}

impl Address {
    pub fn is_named(&self) -> bool {
        self.host.parse::<IpAddr>().is_err()
    }

    pub fn is_resolved(&self) -> bool {
        self.ip.is_some()
    }

    pub fn is_same(&self, other: &Self) -> bool {
        self.port == other.port
            && (self.ip.is_some() && self.ip == other.ip
                || self.host.eq_ignore_ascii_case(&other.host))
    }

    pub fn announced_host(&self, prefers_name: bool) -> String {
        self.ip
            .filter(|_| !prefers_name)
            .map_or_else(|| self.host.clone(), |ip| ip.to_string())
    }

    /// A lookup that fails leaves the last address in place.
    pub fn learn(&mut self, host: &str, ip: Option<IpAddr>) {
        if self.host == host {
            self.ip = ip.or(self.ip);
        }
    }
}

/// Hosts go into events, hello messages and scripts' arguments, so they hold nothing that separates words.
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
    /// It is a name, and names are not allowed.
    NoAddress,
    NotYet,
}

/// What host names stand for. The looking up is the owner's job, since it blocks.
#[derive(Default)]
pub(super) struct Names {
    known: BTreeMap<String, Option<IpAddr>>,
    asked: BTreeSet<String>,
    wanted: Vec<String>,
}

impl Names {
    /// With what is known by now.
    pub fn guess(&self, host: &str, port: u16) -> Address {
        let ip = host.parse().ok().or_else(|| *self.known.get(host)?);
        Address {
            host: host.into(),
            port,
            ip: ip.map(|ip: IpAddr| ip.to_canonical()),
        }
    }

    pub fn locate(
        &mut self,
        host: &str,
        port: u16,
        allows_names: bool,
    ) -> Result<Address, Unusable> {
        let address = self.guess(host, port);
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

    /// Says whether the name is new.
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
