//! The conditions by which CLIENT LIST and CLIENT KILL choose clients.

use std::collections::BTreeSet;

use super::{Client, Role};
use crate::keyspace::Millis;
use crate::os::net::Endpoints;
use crate::store::Store;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ClientType {
    Normal,
    Master,
    Replica,
    PubSub,
}

impl ClientType {
    fn of(client: &Client) -> Self {
        match client.role {
            Role::Master => Self::Master,
            Role::Replica => Self::Replica,
            _ if client.is_subscribed => Self::PubSub,
            _ => Self::Normal,
        }
    }
}

pub enum Filter<'a> {
    Ids(BTreeSet<i64>),
    Type(ClientType),
    Remote(&'a [u8]),
    Local(&'a [u8]),
    Ip(&'a [u8]),
    User(&'a [u8]),
    Name(&'a [u8]),
    LibraryName(&'a [u8]),
    LibraryVersion(&'a [u8]),
    Db(usize),
    /// The client has been connected for this many seconds.
    OlderThan(i64),
    /// The client has been idle for this many seconds.
    IdleFor(i64),
    /// The client has all these letters in its `flags`.
    Flags(&'a [u8]),
    /// The client has announced all these capabilities. The only one is `r`, for redirects.
    Capabilities(&'a [u8]),
    Not(Box<Self>),
}

impl Filter<'_> {
    pub fn passes(&self, client: &Client, store: &Store, now: Millis) -> bool {
        // A client without a label has no label to match, not an empty one.
        let is_label = |label: &str, wanted: &[u8]| !label.is_empty() && label.as_bytes() == wanted;
        match *self {
            Self::Ids(ref ids) => ids.contains(&(client.id as i64)),
            Self::Type(wanted) => wanted == ClientType::of(client),
            Self::Remote(address) => client.endpoints.remote().as_bytes() == address,
            Self::Local(address) => client.endpoints.local().as_bytes() == address,
            Self::Ip(ip) => match client.endpoints {
                Endpoints::Tcp { remote, .. } => remote.ip().to_string().as_bytes() == ip,
                Endpoints::Unix(_) => false,
            },
            Self::User(name) => client.login.user_name() == name,
            Self::Name(name) => is_label(&client.labels.name, name),
            Self::LibraryName(name) => is_label(&client.labels.library_name, name),
            Self::LibraryVersion(version) => is_label(&client.labels.library_version, version),
            Self::Db(db) => client.db == db,
            Self::OlderThan(seconds) => (now - client.activity.opened_at) / 1000 >= seconds,
            Self::IdleFor(seconds) => (now - client.activity.active_at) / 1000 >= seconds,
            Self::Flags(wanted) => {
                let letters = client.flag_letters(store).into_bytes();
                wanted.iter().all(|letter| letters.contains(letter))
            }
            Self::Capabilities(wanted) => wanted.is_empty() || client.follows_redirects,
            Self::Not(ref filter) => !filter.passes(client, store, now),
        }
    }
}
