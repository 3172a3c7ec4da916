//! What Sentinel mode does to a server's settings.

use std::mem;

use super::{LoadError, Loader};
use crate::config::ShutdownFlags;

const SENTINEL_PORT: u16 = 26379;

impl Loader {
    /// Applies Sentinel mode's defaults and restrictions, or refuses `sentinel` lines outside that
    /// mode. The `--sentinel` flag is read after the file, so this must wait until everything is
    /// read.
    pub(super) fn settle_mode(&mut self) -> Result<(), LoadError> {
        let lines = mem::take(&mut self.sentinel_lines);
        if !self.is_sentinel {
            let refusal = "sentinel directive while not in sentinel mode (start with --sentinel)";
            return lines
                .first()
                .map_or(Ok(()), |(_, line)| Err(line.error(refusal)));
        }
        let config = &mut self.config;
        let given = &self.given;
        let line_of = |name| {
            given
                .iter()
                .find(|(setting, _)| setting.name == name)
                .map(|(_, line)| line)
        };
        config.general.sentinel = Some(lines.into_iter().map(|(directive, _)| directive).collect());
        if line_of("port").is_none() {
            config.network.port.number = SENTINEL_PORT;
        }
        // Protected mode is off by default, since the other Sentinels must be able to reach this
        // one.
        if line_of("protected-mode").is_none() {
            config.security.protected_mode = false;
        }
        for (name, is_on) in [
            ("cluster-enabled", config.cluster.cluster_enabled),
            ("replicaof", config.replication.replicaof.is_some()),
        ] {
            if let Some(line) = line_of(name).filter(|_| is_on) {
                let place = line.place();
                let warning = format!("{place}: '{name}' is ignored in sentinel mode");
                self.warnings.push(warning);
            }
        }
        config.cluster.cluster_enabled = false;
        config.replication.replicaof = None;
        // A Sentinel has no data, and its empty files could replace those of a server in the same
        // directory.
        config.persistence.save = Vec::new();
        config.persistence.appendonly = false;
        config.general.shutdown_on_sigint -= ShutdownFlags::SAVE;
        config.general.shutdown_on_sigterm -= ShutdownFlags::SAVE;
        Ok(())
    }
}
