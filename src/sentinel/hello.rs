//! The hello message, which a Sentinel publishes to announce itself and its configuration of a
//! group. It has eight fields separated by commas, in the order of [`Hello`]'s.

use std::fmt;

use super::Epoch;
use super::address::{parse_host, parse_port};
use crate::text::parse_i64;

pub const CHANNEL: &[u8] = b"__sentinel__:hello";

pub(super) struct Hello<'a> {
    pub sender: (&'a str, u16),
    pub id: &'a str,
    pub epoch: Epoch,
    pub group: &'a str,
    pub master: (&'a str, u16),
    pub config_epoch: Epoch,
}

impl<'a> Hello<'a> {
    pub fn parse(message: &'a [u8]) -> Option<Self> {
        // The group's name may have commas of its own, so the fields are taken from both ends.
        let first: Vec<_> = message.splitn(5, |&byte| byte == b',').collect();
        let [host, port, id, epoch, rest] = first[..] else {
            return None;
        };
        let last: Vec<_> = rest.rsplitn(4, |&byte| byte == b',').collect();
        let [config_epoch, master_port, master_host, group] = last[..] else {
            return None;
        };
        let place = |host, port| {
            Some((
                parse_host(host)?,
                parse_port(port).filter(|&port| port != 0)?,
            ))
        };
        Some(Self {
            sender: place(host, port)?,
            id: parse_id(id)?,
            epoch: parse_epoch(epoch)?,
            group: str::from_utf8(group).ok()?,
            master: place(master_host, master_port)?,
            config_epoch: parse_epoch(config_epoch)?,
        })
    }
}

impl fmt::Display for Hello<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            sender: (host, port),
            id,
            epoch,
            group,
            master,
            config_epoch,
        } = self;
        write!(
            f,
            "{host},{port},{id},{epoch},{group},{},{},{config_epoch}",
            master.0, master.1
        )
    }
}

/// Validates a Sentinel's id or a server's run id.
pub(super) fn parse_id(text: &[u8]) -> Option<&str> {
    str::from_utf8(text)
        .ok()
        .filter(|_| text.len() == 40 && text.iter().all(u8::is_ascii_graphic))
}

pub(super) fn parse_epoch(text: &[u8]) -> Option<Epoch> {
    parse_i64(text).filter(|&epoch| epoch >= 0)
}
