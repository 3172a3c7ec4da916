//! What two sites say to each other.
//!
//! Each link carries data one way, to the site that dialled. That site is a client of the other's
//! ordinary port, and sends commands:
//!
//! | Command | Meaning |
//! |---|---|
//! | `AUTH` | If `site-password` is set |
//! | `SITE SYNC hello` | Asks for all that the [`Hello`] does not have |
//! | `SITE ACK vector` | Says what has been applied. It gets no reply |
//!
//! The other site answers with bulk strings. The first byte of each says what it is: its own hello, and
//! then any number of effects, snapshots and [`Gossip`].

use std::collections::{BTreeMap, BTreeSet};

use memchr::memchr;

use crate::keyspace::Millis;
use crate::sites::codec::{Codec, Malformed, Name, codec};
use crate::sites::crdt::{Knowledge, SiteId, Vector, Writer};
use crate::sites::ledger::Rejection;
use crate::text::{parse_i64, quote};

const VERSION: u16 = 1;
const MAX_LINE_BYTES: usize = 4096;
/// The limit on a bulk string until the other end has proved to be a site.
pub const MAX_HELLO_BYTES: u64 = 16 << 20;
pub const MAX_SNAPSHOT_BYTES: u64 = 256 << 30;

pub mod tag {
    pub use crate::sites::ledger::tag::EFFECT;
    pub const HELLO: u8 = b'h';
    pub const SNAPSHOT: u8 = b's';
    pub const GOSSIP: u8 = b'g';
}

/// Why a link was refused or has ended.
#[derive(Debug, thiserror::Error)]
pub enum LinkError {
    #[error("{0}")]
    Io(#[from] std::io::Error),
    #[error("it has been silent for too long")]
    Silent,
    #[error("it answered {0}")]
    Answered(String),
    #[error(transparent)]
    Malformed(#[from] Malformed),
    #[error(transparent)]
    Rejected(#[from] Rejection),
    #[error("the sites speak versions {VERSION} and {0} of their protocol")]
    Version(u16),
    #[error("the sites have {0} and {1} databases")]
    Databases(usize, usize),
    #[error("the sites have different modules")]
    Modules,
    #[error("two servers have site-id {0}")]
    Twin(SiteId),
    #[error("site {0} was retired by SITE FORGET. Start it empty, with a new site-id")]
    Retired(SiteId),
    #[error("it is a replica of site {0}")]
    Replica(SiteId),
    #[error("it is this server")]
    Myself,
}

/// How a server introduces itself.
pub struct Hello {
    /// A replica gives only the site.
    pub writer: Writer,
    pub is_replica: bool,
    pub databases: usize,
    /// The names of its modules' types.
    pub types: Vec<Name>,
    pub knows: Knowledge,
}
codec!(struct Hello { writer, is_replica, databases, types, knows });

impl Hello {
    pub fn to_frame(&self) -> Vec<u8> {
        let mut frame = vec![tag::HELLO];
        VERSION.put(&mut frame);
        self.put(&mut frame);
        frame
    }

    pub fn from_frame(frame: &[u8]) -> Result<Self, LinkError> {
        let mut body = (frame.strip_prefix(&[tag::HELLO])).ok_or(Malformed("it is no hello"))?;
        match u16::take(&mut body)? {
            VERSION => Ok(Self::decode(body)?),
            other => Err(LinkError::Version(other)),
        }
    }

    /// Whether this server can exchange data with `other`.
    pub fn check(&self, other: &Self, retired: &BTreeSet<SiteId>) -> Result<(), LinkError> {
        let site = other.writer.site;
        let mut sites = [site, self.writer.site].into_iter();
        Err(if other.is_replica {
            LinkError::Replica(site)
        } else if other.writer == self.writer {
            LinkError::Myself
        } else if site == self.writer.site {
            LinkError::Twin(site)
        } else if let Some(site) = sites.find(|site| retired.contains(site)) {
            LinkError::Retired(site)
        } else if other.databases != self.databases {
            LinkError::Databases(self.databases, other.databases)
        } else if other.types != self.types {
            LinkError::Modules
        } else if let Err(cause) = self.knows.check_merge(&other.knows) {
            Rejection::from(cause).into()
        } else {
            return Ok(());
        })
    }
}

/// What a site has said of itself.
#[derive(Clone, Default)]
pub struct Report {
    /// Rises with each of the site's reports.
    pub number: u64,
    /// The time by which the site judges deadlines.
    pub clock: Millis,
    pub applied: Vector,
    /// The part of that which would survive a crash or a failover.
    pub durable: Vector,
}
codec!(struct Report { number, clock, applied, durable });

/// What a site knows of all sites. It is passed on, so sites need no direct link to hear of each other.
pub struct Gossip {
    pub members: BTreeSet<SiteId>,
    pub retired: BTreeSet<SiteId>,
    pub reports: BTreeMap<SiteId, Report>,
}
codec!(struct Gossip { members, retired, reports });

/// One thing that the dialled site has sent.
#[derive(Debug, PartialEq, Eq)]
pub enum Frame<'a> {
    /// The answer to AUTH.
    Status,
    Bulk(&'a [u8]),
}

/// Takes the next frame off `input`, if all of it has arrived.
pub fn next_frame<'a>(
    input: &mut &'a [u8],
    max_bytes: u64,
) -> Result<Option<Frame<'a>>, LinkError> {
    let Some(end) = memchr(b'\n', &input[..input.len().min(MAX_LINE_BYTES)]) else {
        return match input.len() < MAX_LINE_BYTES {
            true => Ok(None),
            false => Err(Malformed("a line is too long").into()),
        };
    };
    let (line, mut rest) = input.split_at(end + 1);
    let frame = match line.trim_ascii_end() {
        [b'+', ..] => Frame::Status,
        [b'-', error @ ..] => return Err(LinkError::Answered(quote(error))),
        [b'$', digits @ ..] => {
            let len = parse_i64(digits).and_then(|len| u64::try_from(len).ok());
            let len = len.filter(|&len| len <= max_bytes);
            let len = len.ok_or(Malformed("a length is out of range"))? as usize;
            let Some(bulk) = rest.split_off(..len + "\r\n".len()) else {
                return Ok(None);
            };
            Frame::Bulk((bulk.strip_suffix(b"\r\n")).ok_or(Malformed("a length is wrong"))?)
        }
        _ => return Err(Malformed("it is not RESP").into()),
    };
    *input = rest;
    Ok(Some(frame))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_waits_for_all_its_bytes() {
        let whole = b"$3\r\na\r\n\r\n";
        for len in 0..whole.len() {
            let mut input = &whole[..len];
            assert_eq!(next_frame(&mut input, 3).unwrap(), None);
            assert_eq!(input.len(), len);
        }
        let frame = next_frame(&mut &whole[..], 3).unwrap();
        assert_eq!(frame, Some(Frame::Bulk(b"a\r\n")));
    }

    #[test]
    fn input_past_a_limit_is_refused_before_it_has_arrived() {
        let cause = |mut input: &[u8]| next_frame(&mut input, 3).unwrap_err().to_string();
        assert!(cause(b"$4\r\n").ends_with("a length is out of range"));
        assert!(cause(&[b'+'; MAX_LINE_BYTES]).ends_with("a line is too long"));
        assert_eq!(
            cause(b"-NOAUTH\x1b no\r\n"),
            r#"it answered "NOAUTH\x1b no""#
        );
    }
}
