//! The built-in modules. Each is one folder here, one line below and one Cargo feature.
//!
//! A module stands in for a Redis module of the same name: it has that module's commands and its RDB
//! encoding, so clients and data move between the two.

#[cfg(test)]
mod saved;

use crate::command::Module;
use crate::config::{Config, ModuleSettings};
use crate::keyspace::AuxType;
use crate::keyspace::values::ModuleTypes;

macro_rules! built_in {
    ($($feature:literal => $folder:ident,)*) => {
        $(#[cfg(feature = $feature)] mod $folder;)*

        /// The modules that this build has.
        pub const ALL: &[&Module] = &[$(#[cfg(feature = $feature)] &$folder::MODULE,)*];

        /// The folders of those modules, in which tests find their transcripts.
        #[cfg(feature = "internals")]
        pub const MODULE_FOLDERS: &[&str] = &[$(#[cfg(feature = $feature)] stringify!($folder),)*];
    };
}

built_in! {
    "bloom" => bloom,
    "graph" => graph,
    "json" => json,
    "search" => search,
    "timeseries" => timeseries,
    "vectorset" => vectorset,
}

pub fn types() -> ModuleTypes {
    ALL.iter().flat_map(|it| it.types).copied().collect()
}

pub fn aux_types() -> Vec<&'static AuxType> {
    ALL.iter().flat_map(|it| it.aux_types).collect()
}

/// The default settings, those of the modules included.
pub fn default_config() -> Config {
    Config::with_modules(ModuleSettings::new(ALL.iter().filter_map(|it| it.settings)))
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn no_two_settings_or_types_share_a_name() {
        let mut seen = HashSet::new();
        for name in default_config().settings().flat_map(|it| it.names()) {
            assert!(seen.insert(name), "{name}");
        }
        for module_type in &*types() {
            assert!(seen.insert(module_type.name.as_str()));
        }
    }

    /// The manual describes the default build.
    #[test]
    #[cfg(feature = "default")]
    fn the_reference_of_settings_is_current() {
        crate::config::docs::check_reference(&default_config());
    }
}
