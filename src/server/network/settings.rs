//! Puts new settings into effect on the sockets and the process: all of them, or none.

use std::array;

use super::{Network, RESERVED_DESCRIPTORS};
use crate::config::{Config, SetError, settings};
use crate::log::Log;
use crate::server::listeners::{Kind, ListenError};
use crate::server::start::descriptor_limit;
use crate::tls::{Context, TlsError};

impl Network {
    /// Reads the certificates at start-up.
    pub fn secure(&mut self, config: &Config) -> Result<(), TlsError> {
        Context::new(config).map(|context| self.use_tls(context, config))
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
        let renewed = (old.tls.revision != new.tls.revision)
            .then(|| renew_tls(old, new))
            .transpose()?;
        self.adjust_oom_score(old, new)?;
        self.move_listeners(old, new)
            .inspect_err(|_| _ = self.adjust_oom_score(new, old))?;
        self.process
            .iter_mut()
            .for_each(|process| process.follow(new));
        if let Some(file) = self
            .port_file
            .as_mut()
            .filter(|_| old.main_port() != new.main_port())
        {
            file.update(new)
                .unwrap_or_else(|error| Log::new(new).warning(error));
        }
        if let Some(context) = renewed {
            self.use_tls(context, new);
        }
        Ok(())
    }

    fn adjust_oom_score(&self, old: &Config, new: &Config) -> Result<(), SetError> {
        self.process
            .iter()
            .try_for_each(|process| process.adjust_oom_score(old, new))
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
        let ports = |config: &Config| {
            [
                config.network.port.number,
                config.tls.tls_port,
                config.insight.metrics_port,
            ]
        };
        let has_moved: [bool; 3] = array::from_fn(|index| ports(old)[index] != ports(new)[index]);
        let stale = has_moved.map(|has_moved| has_moved || old.network.bind != new.network.bind);
        let Err(error) = self.reopen(stale, new) else {
            return Ok(());
        };
        let log = Log::new(old);
        log.warning(&error);
        self.reopen(stale, old)
            .unwrap_or_else(|error| log.warning(error));
        let setting = match error {
            ListenError::Tcp { kind: "tcp", .. } if has_moved[0] => "port",
            ListenError::Tcp { kind: "tls", .. } if has_moved[1] => "tls-port",
            ListenError::Tcp {
                kind: "metrics", ..
            } if has_moved[2] => "metrics-port",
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
        [tcp, tls, metrics]: [bool; 3],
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

/// The cause goes only to the log, since it tells of the server's files.
fn renew_tls(old: &Config, new: &Config) -> Result<Option<Context>, SetError> {
    Context::new(new).map_err(|error| {
        Log::new(old).warning(error);
        let changed = settings().find(|setting| {
            setting.name.starts_with("tls-") && setting.value_in(old) != setting.value_in(new)
        });
        let name = changed.map_or("tls-cert-file", |setting| setting.name);
        SetError::not_applied(
            name,
            "Unable to update TLS configuration. Check server logs.",
        )
    })
}
