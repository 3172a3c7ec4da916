//! The server's settings.
//!
//! Each setting is one row in a file of `groups/`. The row declares a typed field of [`Config`],
//! and is all that the config file, the command line, CONFIG and `docs/configuration.md` know about
//! the setting.

mod command;
mod decode;
#[cfg(test)]
pub mod docs;
mod groups;
mod load;
mod modules;
mod rewrite;
pub mod setting;
pub mod syntax;

use std::fmt;
use std::path::{Path, PathBuf};

pub use command::SetError;
pub use decode::decode_lines;
pub use groups::*;
pub use load::{Directive, LoadError, Loaded};
pub use modules::{ModuleGroup, ModuleSettings};
pub use rewrite::{Lines, RewriteError, Scope};
pub use setting::{Mutability, Setting, Support};

/// The server's own settings, group by group. [`Config::settings`] has the modules' too.
pub fn settings() -> impl Iterator<Item = &'static Setting> {
    GROUPS.iter().flat_map(|group| group.settings)
}

/// The server's own setting with this name or alias, in any case.
pub fn find_setting(name: &[u8]) -> Option<&'static Setting> {
    settings().find(|setting| setting.is_named(name))
}

impl Config {
    /// The defaults of a server that has these modules.
    pub fn with_modules(modules: ModuleSettings) -> Self {
        Self {
            modules,
            ..Self::default()
        }
    }

    /// The defaults of a server that has the same modules as this one.
    fn defaults(&self) -> Self {
        Self::with_modules(ModuleSettings::new(self.modules.groups()))
    }

    /// Every setting: the server's own, and then the modules'.
    pub fn settings(&self) -> impl Iterator<Item = &'static Setting> {
        settings().chain(self.modules.groups().flat_map(|group| group.settings))
    }

    /// The setting with this name or alias, in any case.
    pub fn find_setting(&self, name: &[u8]) -> Option<&'static Setting> {
        self.settings().find(|setting| setting.is_named(name))
    }

    pub fn is_sentinel(&self) -> bool {
        self.general.sentinel.is_some()
    }

    pub fn mode_name(&self) -> &'static str {
        match self.is_sentinel() {
            true => "sentinel",
            false if self.cluster.cluster_enabled => "cluster",
            false => "standalone",
        }
    }

    /// A setting whose value the other settings rule out, and the reason.
    fn conflict(&self) -> Option<(&'static str, &'static str)> {
        if self.cluster.cluster_enabled && self.persistence.seed_file.is_some() {
            return Some((
                "seed-file",
                "a new node of a cluster has no slots to put keys in",
            ));
        }
        if let Some(conflict) = self.conflict_with_sites() {
            return Some(conflict);
        }
        let is_bus_open = self.cluster.cluster_enabled && !self.tls.tls_cluster;
        (is_bus_open && self.cluster.cluster_bus_port_protected_mode).then_some((
            "cluster-bus-port-protected-mode",
            "without 'tls-cluster yes', any host that reaches the bus port can join the cluster",
        ))
    }

    fn conflict_with_sites(&self) -> Option<(&'static str, &'static str)> {
        if self.sites.site_id == 0 {
            None
        } else if self.is_sentinel() {
            Some(("site-id", "a Sentinel holds no data"))
        } else if self.cluster.cluster_enabled {
            Some(("site-id", "a site cannot be a node of a cluster"))
        } else if self.memory.maxmemory_policy != EvictionPolicy::NoEviction {
            let cause = "a site cannot evict, since that would delete the keys at every site";
            Some(("maxmemory-policy", cause))
        } else if self.tier.tier_dir.is_some() {
            Some(("tier-dir", "a site keeps all its values in memory"))
        } else if self.persistence.seed_file.is_some() {
            Some((
                "seed-file",
                "a site that starts empty would seed the others again",
            ))
        } else {
            None
        }
    }

    /// Resolves a relative path against `dir`. Redis changes its working directory instead, which
    /// servers that share a process cannot do.
    pub fn path(&self, path: &Path) -> PathBuf {
        self.general.dir.join(path)
    }
}

/// Shows what differs from the defaults, and keeps secrets out of logs.
impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let changed = self
            .settings()
            .filter(|setting| !setting.is_default_in(self))
            .map(|setting| {
                let value = if setting.secret {
                    "..."
                } else {
                    &lossy(&setting.value_in(self))
                };
                (setting.name, value.to_owned())
            });
        f.debug_map().entries(changed).finish()
    }
}

fn lossy(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn no_name_is_used_twice() {
        let mut seen = HashSet::new();
        for name in settings().flat_map(Setting::names) {
            assert!(seen.insert(name), "{name}");
        }
    }

    #[test]
    fn every_default_reads_back_as_itself() {
        // The exception prints as nothing, but is written `no one`.
        for setting in settings().filter(|setting| setting.name != "replicaof") {
            let mut config = Config::default();
            assert_eq!(
                setting.assign(&mut config, setting.default_text().as_bytes()),
                Ok(())
            );
            assert_eq!(config, Config::default(), "{}", setting.name);
        }
    }

    #[test]
    fn only_relative_paths_are_resolved() {
        let mut config = Config::default();
        config.general.dir = "/data".into();
        assert_eq!(
            config.path(Path::new("dump.rdb")),
            Path::new("/data/dump.rdb")
        );
        assert_eq!(config.path(Path::new("/log")), Path::new("/log"));
    }

    #[test]
    fn debug_output_hides_secrets() {
        let mut config = Config::default();
        config.network.port.number = 1;
        config.security.requirepass = "sesame".into();
        assert_eq!(
            format!("{config:?}"),
            r#"{"port": "1", "requirepass": "..."}"#
        );
    }
}
