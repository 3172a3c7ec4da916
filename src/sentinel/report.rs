//! Parsing the INFO reply of a master or a replica.

use super::Millis;
use super::address::{parse_host, parse_port};
use super::hello::parse_id;
use crate::text::parse_i64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Master,
    Replica,
}

impl Role {
    pub fn name(self) -> &'static str {
        if self == Self::Master {
            "master"
        } else {
            "slave"
        }
    }
}

/// The fields of INFO that Sentinel acts on.
pub(super) struct Report {
    pub role: Role,
    pub run_id: Option<String>,
    pub replicas: Vec<(String, u16)>,
    pub master: Option<(String, u16)>,
    pub is_link_up: bool,
    /// How long a replica's link to its master has been down. Negative if it has never been up.
    pub link_down_for: Millis,
    pub priority: i64,
    pub offset: i64,
    pub is_announced: bool,
}

impl Report {
    /// The values assumed for a server until its first INFO reply.
    pub fn blank(role: Role) -> Self {
        Self {
            role,
            run_id: None,
            replicas: Vec::new(),
            master: None,
            is_link_up: false,
            link_down_for: 0,
            priority: 100,
            offset: 0,
            is_announced: true,
        }
    }

    /// Returns `None` if the text has no role, or a field that Sentinel needs is malformed.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let mut report = Self::blank(Role::Master);
        let mut role = None;
        let mut host = None;
        let mut port = None;
        for (name, value) in String::from_utf8_lossy(text)
            .lines()
            .filter_map(|line| line.split_once(':'))
        {
            let bytes = value.as_bytes();
            match name {
                "role" if value == "master" => role = Some(Role::Master),
                "role" if value == "slave" => role = Some(Role::Replica),
                "run_id" => report.run_id = Some(parse_id(bytes)?.into()),
                "master_host" => host = Some(parse_host(bytes).unwrap_or("?").to_owned()),
                "master_port" => port = Some(parse_port(bytes)?),
                "master_link_status" => report.is_link_up = value == "up",
                "master_link_down_since_seconds" => {
                    report.link_down_for = parse_i64(bytes)?.saturating_mul(1000)
                }
                "slave_priority" => report.priority = parse_i64(bytes)?,
                "slave_repl_offset" => report.offset = parse_i64(bytes)?,
                "replica_announced" => report.is_announced = value != "0",
                _ if name
                    .strip_prefix("slave")
                    .is_some_and(|number| number.parse::<u32>().is_ok()) =>
                {
                    report.replicas.extend(parse_replica(value))
                }
                _ => {}
            }
        }
        Some(Self {
            role: role?,
            master: host.zip(port),
            ..report
        })
    }
}

/// Parses `ip=...,port=...,state=...`. Port 0 gives `None`, because it marks a tool that reads the
/// replication stream rather than a server.
fn parse_replica(fields: &str) -> Option<(String, u16)> {
    let field = |name| {
        fields
            .split(',')
            .find_map(|field| field.strip_prefix(name))
            .map(str::as_bytes)
    };
    Some((
        parse_host(field("ip=")?)?.into(),
        parse_port(field("port=")?).filter(|&port| port != 0)?,
    ))
}
