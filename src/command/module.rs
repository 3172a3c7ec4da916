//! The interface of a built-in module.
//!
//! A module is compiled in, not loaded. It hands the server one [`Module`], and the server does the
//! rest: its commands are rows like any others, and its values live in the keyspace like any
//! others.

use super::Command;
use crate::config::ModuleGroup;
use crate::keyspace::values::ModuleType;
use crate::keyspace::{AuxType, Keyspace};

/// All that a module adds to the server.
///
/// A module writes only the fields that it needs, and ends with `..Module::new(name, version)`. A
/// hook that a later module needs can then be added here without a change to the earlier ones.
pub struct Module {
    /// The name of the Redis module that this one stands in for, which clients look for in MODULE
    /// LIST.
    pub name: &'static str,
    /// The version of that module whose behaviour this one has: 20816 is 2.8.16.
    pub version: u32,
    pub families: &'static [ModuleFamily],
    pub types: &'static [ModuleType],
    /// What it saves apart from any key.
    pub aux_types: &'static [AuxType],
    pub settings: Option<&'static ModuleGroup>,
    /// Gives the fields of the module's section in INFO, each of which gets the module's name as a
    /// prefix. It is called for every scrape of the metrics, and so must not walk the keys.
    pub info: Option<fn(&Keyspace) -> Vec<InfoField>>,
}

/// A name and its value.
pub type InfoField = (&'static str, String);

impl Module {
    pub const fn new(name: &'static str, version: u32) -> Self {
        Self {
            name,
            version,
            families: &[],
            types: &[],
            aux_types: &[],
            settings: None,
            info: None,
        }
    }
}

/// The commands of one of a module's types.
pub struct ModuleFamily {
    /// The commands' heading in the manual, and an ACL category that has just them. They can be in
    /// the server's categories too, by their traits.
    pub name: &'static str,
    pub commands: &'static [Command],
}
