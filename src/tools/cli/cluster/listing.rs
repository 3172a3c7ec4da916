//! A line of CLUSTER NODES.

use std::fmt;

use super::{Error, Result};
use crate::keyspace::{SLOT_COUNT, SlotSet};
use crate::tools::cli::format::printable;

#[derive(Clone, Debug, PartialEq)]
pub struct Endpoint {
    pub host: String,
    pub port: u16,
}

impl Endpoint {
    /// Parses `host:port`, and ignores an `@bus-port` after it. The host may be empty.
    fn parse(text: &str) -> Option<Self> {
        let (host, port) = text.split('@').next()?.rsplit_once(':')?;
        Some(Self {
            host: host.trim_matches(['[', ']']).into(),
            port: port.parse().ok()?,
        })
    }

    pub fn from_operand(text: &str) -> Result<Self> {
        let endpoint = Self::parse(text).filter(|endpoint| !endpoint.host.is_empty());
        endpoint.ok_or_else(|| Error::Address(printable(text)))
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}:{}", printable(&self.host), self.port)
    }
}

/// What one node believes about another, or about itself.
#[derive(Clone)]
pub struct Listing {
    pub id: String,
    pub endpoint: Endpoint,
    /// `None` before Redis 4, which did not list it.
    pub bus_port: Option<u16>,
    pub flags: Vec<String>,
    /// For a replica, its master's ID.
    pub master: Option<String>,
    pub epoch: u64,
    pub slots: SlotSet,
    /// The open slots, each with the ID of the node at the other end. Only a node's own line has
    /// them.
    pub migrating: Vec<(u16, String)>,
    pub importing: Vec<(u16, String)>,
}

impl Listing {
    pub fn parse(line: &str) -> Option<Self> {
        let fields: Vec<_> = line.split_whitespace().collect();
        let [
            id,
            address,
            flags,
            master,
            _ping,
            _pong,
            epoch,
            _link,
            ranges @ ..,
        ] = &fields[..]
        else {
            return None;
        };
        // A host name and other fields may follow the address, after commas.
        let address = address.split(',').next()?;
        let mut listing = Self {
            id: printable(id),
            endpoint: Endpoint::parse(address)?,
            bus_port: address
                .split_once('@')
                .and_then(|(_, port)| port.parse().ok()),
            flags: flags.split(',').map(str::to_owned).collect(),
            master: (*master != "-").then(|| printable(master)),
            epoch: epoch.parse().ok()?,
            slots: SlotSet::EMPTY,
            migrating: Vec::new(),
            importing: Vec::new(),
        };
        for range in ranges {
            listing.add_range(range)?;
        }
        Some(listing)
    }

    fn add_range(&mut self, text: &str) -> Option<()> {
        let slot = |text: &str| {
            text.parse()
                .ok()
                .filter(|&slot: &u16| usize::from(slot) < SLOT_COUNT)
        };
        let text = text.trim_matches(['[', ']']);
        if let Some((number, target)) = text.split_once("->-") {
            self.migrating.push((slot(number)?, printable(target)));
        } else if let Some((number, source)) = text.split_once("-<-") {
            self.importing.push((slot(number)?, printable(source)));
        } else {
            let (first, last) = text.split_once('-').unwrap_or((text, text));
            for slot in slot(first)?..=slot(last)? {
                self.slots.set(slot, true);
            }
        }
        Some(())
    }

    pub fn has_flag(&self, flag: &str) -> bool {
        self.flags.iter().any(|other| other == flag)
    }

    pub fn is_master(&self) -> bool {
        self.master.is_none()
    }

    pub fn slot_count(&self) -> usize {
        self.slots.iter().count()
    }

    pub fn open_slots(&self) -> impl Iterator<Item = u16> {
        self.migrating
            .iter()
            .chain(&self.importing)
            .map(|(slot, _)| *slot)
    }
}

/// Spells slots as `[0-99],[200]`.
pub fn bracketed(slots: &SlotSet) -> String {
    let runs = slots.runs().map(|run| match run.into_inner() {
        (first, last) if first == last => format!("[{first}]"),
        (first, last) => format!("[{first}-{last}]"),
    });
    runs.collect::<Vec<_>>().join(",")
}

#[test]
fn a_line_gives_the_address_and_the_slots() {
    let line = "a ::1:7000@17001,name myself,master - 0 0 3 connected 0-2 9 [2->-b] [5-<-c]";
    let listing = Listing::parse(line).unwrap();
    assert_eq!(
        (&*listing.endpoint.host, listing.endpoint.port),
        ("::1", 7000)
    );
    assert_eq!(listing.bus_port, Some(17001));
    assert_eq!(bracketed(&listing.slots), "[0-2],[9]");
    assert_eq!(listing.migrating, [(2, "b".into())]);
    assert_eq!(listing.importing, [(5, "c".into())]);
    assert!(Listing::parse("a :1@2 master - 0 0 3 connected 16384").is_none());
}
