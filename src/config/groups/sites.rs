//! Settings for active-active replication.

use super::Primary;
use crate::config::setting::group;
use crate::config::syntax::*;

/// An ID must fit in the ten bits that it has in a generated stream ID.
pub const MAX_SITE_ID: u16 = 1023;

group! {
    /// Which site this server is, and how it reaches the others.
    pub struct Sites in config.sites {
        /// Makes the server a site, which takes writes and merges those of other sites. 0 is off.
        site_id: u16 = 0, integer(0..=MAX_SITE_ID as _), immutable, hidden;
        /// The servers that this site gets writes from. Each should list this one too.
        site_peers: Vec<Primary> = vec![], Addresses;
        /// The user that a site logs in to its peers as.
        site_user: Vec<u8> = vec![], Text, secret;
        /// The password that a site gives its peers.
        site_password: Vec<u8> = vec![], Text, secret;
        /// Whether a site dials its peers with TLS.
        site_tls: bool = false, YesNo;
        /// The most memory for effects that some site lacks. A site that falls further behind needs a merge.
        site_backlog_size: usize = 64 << 20, size(0..=LONG_MAX);
        /// Seconds of silence after which a link between sites is dropped.
        site_timeout: u64 = 60, integer(1..=INT_MAX);
        /// Seconds for which an expired key is kept, hidden, in case a site that is cut off has extended it.
        site_expiry_grace: u64 = 600, integer(0..=INT_MAX);
    }
}

struct Addresses;

impl Syntax<Vec<Primary>> for Addresses {
    const MANY_WORDS: bool = true;

    fn parse(&self, text: &[u8], _: &Vec<Primary>) -> Result<Vec<Primary>, Invalid> {
        let mut addresses = Vec::new();
        for word in words(text).into_iter().filter(|word| !word.is_empty()) {
            let address = parse_address(word).ok_or("each peer must be host:port")?;
            require(!addresses.contains(&address), "a peer is listed twice")?;
            addresses.push(address);
        }
        Ok(addresses)
    }

    fn print(&self, addresses: &Vec<Primary>) -> Vec<u8> {
        join_words(
            addresses
                .iter()
                .map(|Primary { host, port }| match host.contains(':') {
                    true => format!("[{host}]:{port}"),
                    false => format!("{host}:{port}"),
                }),
        )
    }

    #[cfg(test)]
    fn describe(&self) -> String {
        "Any number of `host:port`".into()
    }
}

/// A host has only the letters of names and IP addresses, so it needs no quoting in INFO or in the log.
fn parse_address(word: &[u8]) -> Option<Primary> {
    let (host, port) = str::from_utf8(word).ok()?.rsplit_once(':')?;
    let bracketed = host.strip_prefix('[').and_then(|it| it.strip_suffix(']'));
    let host = bracketed.unwrap_or(host);
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || ".-_:%".contains(letter);
    let port = port.parse().ok().filter(|&port| port != 0)?;
    (!host.is_empty() && host.chars().all(is_plain)).then(|| Primary {
        host: host.into(),
        port,
    })
}
