//! Encoding and decoding the packets of Redis's cluster bus, version 1.
//!
//! A packet is a fixed-size [`Header`] that describes its sender, then a [`Body`] that depends on
//! its type. Numbers are big-endian.

use bitflags::bitflags;
use bytes::{Buf, BufMut, TryGetError};

use super::node::{Address, Flags, Id, Ip};
use crate::config::is_plain_word;
use crate::keyspace::SlotSet;

const SIGNATURE: &[u8; 4] = b"RCmb";
const VERSION: u16 = 1;
pub const HEADER_BYTES: usize = 2256;
const GOSSIP_ENTRY_BYTES: usize = 104;
/// The longest packet allowed, except for Pub/Sub and module messages from a known node.
pub const MAX_PLAIN_BYTES: usize = 4 << 20;

/// The names that CLUSTER INFO gives the packet types, indexed by type number.
pub const KINDS: [&str; 11] = [
    "ping",
    "pong",
    "meet",
    "fail",
    "publish",
    "auth-req",
    "auth-ack",
    "update",
    "mfstart",
    "module",
    "publishshard",
];

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("it does not start with the bus's signature")]
    Signature,
    #[error("it is of version {0}")]
    Version(u16),
    #[error("it says that it is {0} bytes long")]
    Length(usize),
    #[error("its contents do not add up to its length")]
    Contents,
    #[error("it has an invalid {0}")]
    Field(&'static str),
}

impl From<TryGetError> for Malformed {
    fn from(_: TryGetError) -> Self {
        Self::Contents
    }
}

bitflags! {
    /// Redis's `mflags`.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct MessageFlags: u8 {
        /// The sender has paused writes for a manual failover, so its replication offset is final.
        const PAUSED = 1;
        /// Redis's `FORCEACK`: the vote is for a manual failover, so grant it although the master
        /// is up.
        const FORCED = 1 << 1;
        const KNOWS_EXTENSIONS = 1 << 2;
        /// Our own flag, which asks for the cluster's secret. Redis and Valkey ignore it.
        const WANTS_SECRET = 1 << 7;
    }
}

/// What every packet says about its sender. A replica reports its master's slots and config epoch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub sender: Id,
    pub master: Option<Id>,
    /// The IP is empty unless the sender has `cluster-announce-ip` set.
    pub address: Address,
    pub flags: Flags,
    pub current_epoch: u64,
    pub epoch: u64,
    pub offset: u64,
    pub slots: SlotSet,
    pub is_down: bool,
    pub message_flags: MessageFlags,
}

/// What the sender of a heartbeat knows about one other node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GossipEntry {
    pub id: Id,
    pub pinged_at_seconds: u32,
    pub answered_at_seconds: u32,
    pub address: Address,
    pub flags: Flags,
}

/// The body of a heartbeat: the gossip section and the ping extensions.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Gossip<'a> {
    pub entries: Vec<GossipEntry>,
    pub hostname: &'a str,
    pub nodename: &'a str,
    /// Nodes removed by CLUSTER FORGET, each with the seconds for which it stays banned.
    pub forgotten: Vec<(Id, u64)>,
    pub shard: Option<Id>,
    pub secret: Option<Id>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Heartbeat {
    Ping,
    Pong,
    /// A ping that makes the receiver add the sender to its node table.
    Meet,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body<'a> {
    Heartbeat(Heartbeat, Gossip<'a>),
    Fail(Id),
    Publish {
        is_sharded: bool,
        channel: &'a [u8],
        message: &'a [u8],
    },
    /// Redis's `FAILOVER_AUTH_REQUEST`.
    VoteRequest,
    /// Redis's `FAILOVER_AUTH_ACK`.
    Vote,
    /// Tells a node that claimed slots under an old epoch who owns them now.
    Update {
        owner: Id,
        epoch: u64,
        slots: Box<SlotSet>,
    },
    /// Redis's `MFSTART`: a replica asks its master to pause writes for a manual failover.
    PauseRequest,
    /// A module's message, or a type from a later version of Redis. It is ignored.
    Other(u16),
}

impl Body<'_> {
    pub fn kind(&self) -> u16 {
        match self {
            Self::Heartbeat(beat, _) => *beat as u16,
            Self::Fail(_) => 3,
            Self::Publish {
                is_sharded: false, ..
            } => 4,
            Self::VoteRequest => 5,
            Self::Vote => 6,
            Self::Update { .. } => 7,
            Self::PauseRequest => 8,
            Self::Publish {
                is_sharded: true, ..
            } => 10,
            Self::Other(kind) => *kind,
        }
    }
}

// The types of ping extension.
const HOSTNAME: u16 = 0;
const NODENAME: u16 = 1;
const FORGOTTEN: u16 = 2;
const SHARD: u16 = 3;
/// Valkey uses this number for an IP address, which never parses as a secret.
const SECRET: u16 = 4;

pub fn encode(header: &Header, body: &Body) -> Vec<u8> {
    let entries = if let Body::Heartbeat(_, gossip) = body {
        gossip.entries.len()
    } else {
        0
    };
    let mut out = Vec::with_capacity(HEADER_BYTES + GOSSIP_ENTRY_BYTES * (entries + 1));
    out.put_slice(SIGNATURE);
    // The length is filled in at the end.
    out.put_u32(0);
    out.put_u16(VERSION);
    out.put_u16(header.address.port);
    out.put_u16(body.kind());
    out.put_u16(entries as u16);
    out.put_u64(header.current_epoch);
    out.put_u64(header.epoch);
    out.put_u64(header.offset);
    out.put_slice(&header.sender.0);
    out.put_slice(&header.slots.0);
    out.put_slice(&header.master.map_or([0; _], |master| master.0));
    out.put_slice(&header.address.ip.0);
    let extension_count_at = out.len();
    out.put_bytes(0, 32);
    out.put_u16(header.address.other_port);
    out.put_u16(header.address.bus_port);
    out.put_u16(header.flags.bits());
    out.put_slice(&[header.is_down.into(), header.message_flags.bits(), 0, 0]);
    match body {
        Body::Heartbeat(_, gossip) => {
            let count = encode_gossip(gossip, &mut out);
            (&mut out[extension_count_at..]).put_u16(count);
        }
        Body::Fail(id) => out.put_slice(&id.0),
        Body::Publish {
            channel, message, ..
        } => {
            out.put_u32(channel.len() as u32);
            out.put_u32(message.len() as u32);
            out.put_slice(channel);
            out.put_slice(message);
        }
        Body::Update {
            owner,
            epoch,
            slots,
        } => {
            out.put_u64(*epoch);
            out.put_slice(&owner.0);
            out.put_slice(&slots.0);
        }
        Body::VoteRequest | Body::Vote | Body::PauseRequest | Body::Other(_) => {}
    }
    let len = out.len() as u32;
    (&mut out[SIGNATURE.len()..]).put_u32(len);
    out
}

/// Appends the gossip section and the extensions, and returns the number of extensions.
fn encode_gossip(gossip: &Gossip, out: &mut Vec<u8>) -> u16 {
    for GossipEntry {
        id,
        pinged_at_seconds,
        answered_at_seconds,
        address,
        flags,
    } in &gossip.entries
    {
        out.put_slice(&id.0);
        out.put_u32(*pinged_at_seconds);
        out.put_u32(*answered_at_seconds);
        out.put_slice(&address.ip.0);
        out.put_u16(address.port);
        out.put_u16(address.bus_port);
        out.put_u16(flags.bits());
        out.put_u16(address.other_port);
        out.put_u16(0);
    }
    let mut count = 0;
    let mut extend = |kind, parts: [&[u8]; 2]| {
        let start = out.len();
        let len = (8 + parts[0].len() + parts[1].len()).next_multiple_of(8);
        out.put_u32(len as u32);
        out.put_u16(kind);
        out.put_u16(0);
        for part in parts {
            out.put_slice(part);
        }
        out.resize(start + len, 0);
        count += 1;
    };
    for (kind, name) in [(HOSTNAME, gossip.hostname), (NODENAME, gossip.nodename)] {
        if !name.is_empty() {
            extend(kind, [name.as_bytes(), b"\0"]);
        }
    }
    for (id, seconds) in &gossip.forgotten {
        extend(FORGOTTEN, [&id.0, &seconds.to_be_bytes()]);
    }
    if let Some(shard) = &gossip.shard {
        extend(SHARD, [&shard.0, b""]);
    }
    if let Some(secret) = &gossip.secret {
        extend(SECRET, [&secret.0, b""]);
    }
    count
}

/// Returns the first packet in `input`, or `None` until all of it has arrived. The stated length is
/// checked as soon as it is read, so a peer cannot make us buffer an oversized packet.
pub fn frame(input: &[u8], max_published_bytes: usize) -> Result<Option<&[u8]>, Malformed> {
    if !SIGNATURE.starts_with(&input[..input.len().min(SIGNATURE.len())]) {
        return Err(Malformed::Signature);
    }
    let Some(mut start) = input.get(SIGNATURE.len()..14) else {
        return Ok(None);
    };
    let len = start.get_u32() as usize;
    let version = start.get_u16();
    let _port = start.get_u16();
    let kind = start.get_u16();
    // PUBLISH, MODULE and PUBLISHSHARD.
    let limit = if matches!(kind, 4 | 9 | 10) {
        max_published_bytes
    } else {
        MAX_PLAIN_BYTES
    };
    if version != VERSION {
        Err(Malformed::Version(version))
    } else if !(HEADER_BYTES..=limit).contains(&len) {
        Err(Malformed::Length(len))
    } else {
        Ok(input.get(..len))
    }
}

/// Decodes a packet that [`frame`] returned, and that is therefore at least a header long.
pub fn decode(packet: &[u8]) -> Result<(Header, Body<'_>), Malformed> {
    debug_assert!(packet.len() >= HEADER_BYTES);
    // `frame` has checked the signature, the length and the version.
    let input = &mut &packet[10..];
    let port = input.get_u16();
    let kind = input.get_u16();
    let entries = input.get_u16();
    let current_epoch = read_epoch(input)?;
    let epoch = read_epoch(input)?;
    let offset = input.get_u64();
    let sender = read_id(input)?;
    let slots = read_slots(input)?;
    let master = match take(input, 40)? {
        [0, ..] => None,
        mut id => Some(read_id(&mut id)?),
    };
    let ip = read_ip(input)?;
    let extensions = input.get_u16();
    input.advance(30);
    let address = Address {
        ip,
        port,
        other_port: input.get_u16(),
        bus_port: input.get_u16(),
    };
    let flags = read_flags(input)?;
    let is_down = input.get_u8() != 0;
    let message_flags = MessageFlags::from_bits_truncate(take(input, 3)?[0]);
    let body = match kind {
        0..=2 => {
            let beat = [Heartbeat::Ping, Heartbeat::Pong, Heartbeat::Meet][usize::from(kind)];
            Body::Heartbeat(beat, read_gossip(input, entries, extensions)?)
        }
        3 => Body::Fail(read_id(input)?),
        4 | 10 => {
            let channel = input.try_get_u32()? as usize;
            let message = input.try_get_u32()? as usize;
            Body::Publish {
                is_sharded: kind == 10,
                channel: take(input, channel)?,
                message: take(input, message)?,
            }
        }
        5 => Body::VoteRequest,
        6 => Body::Vote,
        7 => Body::Update {
            epoch: read_epoch(input)?,
            owner: read_id(input)?,
            slots: read_slots(input)?.into(),
        },
        8 => Body::PauseRequest,
        _ => Body::Other(kind),
    };
    if !input.is_empty() && !matches!(body, Body::Other(_)) {
        return Err(Malformed::Contents);
    }
    Ok((
        Header {
            sender,
            master,
            address,
            flags,
            current_epoch,
            epoch,
            offset,
            slots,
            is_down,
            message_flags,
        },
        body,
    ))
}

fn read_gossip<'a>(
    input: &mut &'a [u8],
    entries: u16,
    extensions: u16,
) -> Result<Gossip<'a>, Malformed> {
    let section = take(input, GOSSIP_ENTRY_BYTES * usize::from(entries))?;
    let mut gossip = Gossip {
        entries: Vec::with_capacity(entries.into()),
        ..Gossip::default()
    };
    for mut entry in section.chunks(GOSSIP_ENTRY_BYTES) {
        let id = read_id(&mut entry)?;
        let pinged_at_seconds = entry.get_u32();
        let answered_at_seconds = entry.get_u32();
        let ip = read_ip(&mut entry)?;
        let port = entry.get_u16();
        let bus_port = entry.get_u16();
        let flags = read_flags(&mut entry)?;
        let address = Address {
            ip,
            port,
            bus_port,
            other_port: entry.get_u16(),
        };
        gossip.entries.push(GossipEntry {
            id,
            pinged_at_seconds,
            answered_at_seconds,
            address,
            flags,
        });
    }
    for _ in 0..extensions {
        let len = input.try_get_u32()? as usize;
        let kind = input.try_get_u16()?;
        let _ = input.try_get_u16()?;
        let len = len
            .checked_sub(8)
            .filter(|len| len % 8 == 0)
            .ok_or(Malformed::Field("extension"))?;
        let data = &mut take(input, len)?;
        match kind {
            HOSTNAME => gossip.hostname = name_in(data),
            NODENAME => gossip.nodename = name_in(data),
            FORGOTTEN => gossip.forgotten.push((read_id(data)?, data.try_get_u64()?)),
            SHARD => gossip.shard = Some(read_id(data)?),
            SECRET => gossip.secret = Id::parse(data),
            _ => {}
        }
    }
    Ok(gossip)
}

fn take<'a>(input: &mut &'a [u8], len: usize) -> Result<&'a [u8], Malformed> {
    input.split_off(..len).ok_or(Malformed::Contents)
}

fn up_to_zero(bytes: &[u8]) -> &[u8] {
    &bytes[..memchr::memchr(0, bytes).unwrap_or(bytes.len())]
}

/// Reads a host name or a node name. One that `nodes.conf` could not hold is treated as absent
/// rather than malformed, because a peer's settings may allow more than ours do.
fn name_in(bytes: &[u8]) -> &str {
    str::from_utf8(up_to_zero(bytes))
        .ok()
        .filter(|name| name.len() < 256 && is_plain_word(name.as_bytes()))
        .unwrap_or("")
}

fn read_id(input: &mut &[u8]) -> Result<Id, Malformed> {
    Id::parse(take(input, 40)?).ok_or(Malformed::Field("node id"))
}

fn read_ip(input: &mut &[u8]) -> Result<Ip, Malformed> {
    Ip::parse(up_to_zero(take(input, 46)?)).ok_or(Malformed::Field("address"))
}

fn read_flags(input: &mut &[u8]) -> Result<Flags, Malformed> {
    let flags = Flags::from_bits_truncate(input.try_get_u16()?);
    if flags.contains(Flags::ROLE) {
        Err(Malformed::Field("flags"))
    } else {
        Ok(flags)
    }
}

fn read_epoch(input: &mut &[u8]) -> Result<u64, Malformed> {
    input
        .try_get_i64()?
        .try_into()
        .map_err(|_| Malformed::Field("epoch"))
}

fn read_slots(input: &mut &[u8]) -> Result<SlotSet, Malformed> {
    let mut slots = SlotSet::EMPTY;
    input.try_copy_to_slice(&mut slots.0)?;
    Ok(slots)
}
