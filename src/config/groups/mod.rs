//! The settings table: a file for each group, and [`Config`], which holds them all.

mod cluster;
mod encodings;
mod general;
mod insight;
mod memory;
mod network;
mod notifications;
mod persistence;
mod process;
mod replication;
mod scripting;
mod security;
mod sites;
#[cfg(test)]
mod tests;
mod tier;
mod tls;
mod valkey;

pub use cluster::*;
pub use encodings::*;
pub use general::*;
pub use insight::*;
pub use memory::*;
pub use network::*;
pub use notifications::*;
pub use persistence::*;
pub use process::*;
pub use replication::*;
pub use scripting::*;
pub use security::*;
pub use sites::*;
pub use tier::*;
pub use tls::*;
pub use valkey::*;

use super::{ModuleSettings, Setting};

/// The rows of one field of [`Config`].
pub struct Group {
    #[cfg(test)]
    pub title: &'static str,
    pub settings: &'static [Setting],
}

macro_rules! groups {
    ($($place:ident: $group:ident, $title:literal;)*) => {
        /// The value of every setting. A field is named as its setting is, in snake case.
        #[derive(Clone, Default, PartialEq)]
        pub struct Config {
            $(pub $place: $group,)*
            pub modules: ModuleSettings,
        }

        /// The whole table, in the order of the documentation.
        pub static GROUPS: &[Group] = &[$(Group { #[cfg(test)] title: $title, settings: $place::SETTINGS },)*];
    };
}

groups! {
    network: Network, "Network";
    general: General, "General";
    security: Security, "Security";
    encodings: Encodings, "Encodings";
    memory: Memory, "Memory";
    tier: Tier, "The tier";
    persistence: Persistence, "Persistence";
    replication: Replication, "Replication";
    sites: Sites, "Sites";
    cluster: Cluster, "Cluster";
    tls: Tls, "TLS";
    notifications: Notifications, "Notifications";
    scripting: Scripting, "Scripting";
    insight: Insight, "Insight";
    process: Process, "Process";
    valkey: Valkey, "Valkey's tuning";
}
