//! Puts new settings into effect on the sockets and the process: all of them, or none.

use super::{Network, RESERVED_DESCRIPTORS};
use crate::config::{Config, SetError, settings};
use crate::log::Log;
use crate::os::process::raise_descriptor_limit;
use crate::server::listeners::{Kind, ListenError};
use crate::tls::{Context, TlsError};

impl Network {
    /// Reads the certificates at start-up.
    pub fn secure(&mut self, config: &Config) -> Result<(), TlsError> {
        Context::new(config).map(|context| self.use_tls(context, config))
    }

    fn use_tls(&mut self, context: Option<Context>, config: &Config) {
        self.links.secure_with(context.clone().filter(|_| config.tls.tls_cluster));
        self.tls = context;
    }

    pub(super) fn reconfigure(&mut self, old: &Config, new: &Config) -> Result<(), SetError> {
        if new.network.maxclients > old.network.maxclients {
            make_room(new.network.maxclients)?;
        }
        let renewed = (old.tls.revision != new.tls.revision).then(|| renew_tls(old, new)).transpose()?;
        self.adjust_oom_score(old, new)?;
        self.move_listeners(old, new).inspect_err(|_| _ = self.adjust_oom_score(new, old))?;
        self.process.iter_mut().for_each(|process| process.follow(new));
        if let Some(context) = renewed {
            self.use_tls(context, new);
        }
        Ok(())
    }

    fn adjust_oom_score(&self, old: &Config, new: &Config) -> Result<(), SetError> {
        self.process.iter().try_for_each(|process| process.adjust_oom_score(old, new))
    }

    fn move_listeners(&mut self, old: &Config, new: &Config) -> Result<(), SetError> {
        let has_moved = |kind| match kind {
            Kind::Tcp => old.network.port != new.network.port,
            _ => old.tls.tls_port != new.tls.tls_port,
        };
        let mut kinds = vec![Kind::Tcp, Kind::Tls];
        kinds.retain(|&kind| has_moved(kind) || old.network.bind != new.network.bind);
        let Err(error) = self.listeners.open(&kinds, new, &self.events) else { return Ok(()) };
        let log = Log::new(old);
        log.warning(&error);
        self.listeners.open(&kinds, old, &self.events).unwrap_or_else(|error| log.warning(error));
        Err(match error {
            ListenError::Tcp { kind, .. } if has_moved(kind) => SetError::not_applied(
                if kind == Kind::Tls { "tls-port" } else { "port" },
                "Unable to listen on this port. Check server logs.",
            ),
            _ => SetError::not_applied("bind", "Failed to bind to specified addresses."),
        })
    }
}

fn make_room(clients: usize) -> Result<(), SetError> {
    let room = raise_descriptor_limit(clients + RESERVED_DESCRIPTORS).saturating_sub(RESERVED_DESCRIPTORS);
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
        SetError::not_applied(name, "Unable to update TLS configuration. Check server logs.")
    })
}
