//! Applies CONFIG SET's changes to the listeners, TLS and the process. If any change fails, those
//! already made are undone.

use std::time::Instant;

use super::{Network, RESERVED_DESCRIPTORS};
use crate::config::{Config, SetError, settings};
use crate::log::Log;
use crate::server::listeners::{Kind, ListenError};
use crate::server::start::descriptor_limit;
use crate::tls::{Context, Renewal, TlsError};

/// A flag for each of the listeners that CONFIG SET can move.
#[derive(Clone, Copy)]
struct Ports {
    tcp: bool,
    tls: bool,
    metrics: bool,
}

impl Network {
    /// Reads the certificates at start-up.
    pub fn secure(&mut self, config: &Config) -> Result<(), TlsError> {
        self.tls_renewal = Some(Renewal::of_present_files(config));
        let context = Context::new(config)?;
        self.use_tls(context, config);
        Ok(())
    }

    /// Honours `tls-auto-reload-interval`. If the new files are no good, the old ones stay in use.
    pub(super) fn reload_changed_certificates(&mut self, now: Instant, config: &Config) {
        let renewal = self.tls_renewal.as_mut();
        if !renewal.is_some_and(|renewal| renewal.is_due(now, config)) {
            return;
        }
        match Context::new(config) {
            Ok(context) => {
                self.use_tls(context, config);
                Log::new(config).notice("The TLS files have changed, and were read again");
            }
            Err(error) => Log::new(config).warning(error),
        }
    }

    fn use_tls(&mut self, context: Option<Context>, config: &Config) {
        self.links
            .secure_with(context.clone().filter(|_| config.tls.tls_cluster));
        self.tls = context;
    }

    pub(super) fn reconfigure(&mut self, old: &Config, new: &Config) -> Result<(), SetError> {
        if new.network.maxclients > old.network.maxclients {
            make_room(new)?;
        }
        let mut renewed = None;
        if old.tls.revision != new.tls.revision {
            renewed = Some(renew_tls(old, new)?);
        }
        self.adjust_oom_score(old, new)?;
        if let Err(error) = self.move_listeners(old, new) {
            _ = self.adjust_oom_score(new, old);
            return Err(error);
        }
        // Nothing below can fail the command.
        if let Some(process) = &mut self.process {
            process.follow(new);
        }
        if old.main_port() != new.main_port()
            && let Some(file) = &mut self.port_file
            && let Err(error) = file.update(new)
        {
            Log::new(new).warning(error);
        }
        if let Some(context) = renewed {
            self.use_tls(context, new);
        }
        Ok(())
    }

    fn adjust_oom_score(&self, old: &Config, new: &Config) -> Result<(), SetError> {
        match &self.process {
            Some(process) => process.adjust_oom_score(old, new),
            None => Ok(()),
        }
    }

    fn move_listeners(&mut self, old: &Config, new: &Config) -> Result<(), SetError> {
        if new.network.port.is_auto
            && new.network.port.number == 0
            && old.network.port != new.network.port
        {
            return Err(SetError::not_applied(
                "port",
                "A free port is chosen only at start-up.",
            ));
        }
        let moved = Ports {
            tcp: old.network.port.number != new.network.port.number,
            tls: old.tls.tls_port != new.tls.tls_port,
            metrics: old.insight.metrics_port != new.insight.metrics_port,
        };
        let is_rebound = old.network.bind != new.network.bind;
        let stale = Ports {
            tcp: moved.tcp || is_rebound,
            tls: moved.tls || is_rebound,
            metrics: moved.metrics || is_rebound,
        };
        let Err(error) = self.reopen(stale, new) else {
            return Ok(());
        };
        let log = Log::new(old);
        log.warning(&error);
        if let Err(error) = self.reopen(stale, old) {
            log.warning(error);
        }
        let setting = match error {
            ListenError::Tcp { kind: "tcp", .. } if moved.tcp => "port",
            ListenError::Tcp { kind: "tls", .. } if moved.tls => "tls-port",
            ListenError::Tcp {
                kind: "metrics", ..
            } if moved.metrics => "metrics-port",
            _ => {
                return Err(SetError::not_applied(
                    "bind",
                    "Failed to bind to specified addresses.",
                ));
            }
        };
        Err(SetError::not_applied(
            setting,
            "Unable to listen on this port. Check server logs.",
        ))
    }

    fn reopen(
        &mut self,
        Ports { tcp, tls, metrics }: Ports,
        config: &Config,
    ) -> Result<(), ListenError> {
        let kinds: Vec<_> = [tcp.then_some(Kind::Tcp), tls.then_some(Kind::Tls)]
            .into_iter()
            .flatten()
            .collect();
        if metrics {
            self.metrics.close(&self.events);
        }
        self.listeners.open(&kinds, config, &self.events)?;
        if metrics {
            self.metrics.listen(config, &self.events)
        } else {
            Ok(())
        }
    }
}

/// Raises the limit on open files for a higher `maxclients`, or fails if it cannot.
fn make_room(config: &Config) -> Result<(), SetError> {
    let clients = config.network.maxclients;
    let room = descriptor_limit(config).saturating_sub(RESERVED_DESCRIPTORS);
    if room >= clients {
        return Ok(());
    }
    let cause = format!(
        "The operating system is not able to handle the specified number of clients, try with {room}"
    );
    Err(SetError::not_applied("maxclients", &cause))
}

/// Reloads the certificates. The cause of a failure is logged but not sent to the client, because
/// it reveals the server's files.
fn renew_tls(old: &Config, new: &Config) -> Result<Option<Context>, SetError> {
    Context::new(new).map_err(|error| {
        Log::new(old).warning(error);
        let changed = settings().find(|setting| {
            (setting.name.starts_with("tls-") || setting.name == "site-tls")
                && setting.value_in(old) != setting.value_in(new)
        });
        let name = changed.map_or("tls-cert-file", |setting| setting.name);
        SetError::not_applied(
            name,
            "Unable to update TLS configuration. Check server logs.",
        )
    })
}
