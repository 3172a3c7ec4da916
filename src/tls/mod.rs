//! Turns the `tls-*` settings into what rustls needs to accept and to make connections.

mod ciphers;
mod connector;
mod files;
mod readable;
mod renewal;
mod resumption;
mod subject;
#[cfg(test)]
pub mod tests;
mod trust;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustls::client::Resumption;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::ServerName;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, ClientConnection, ServerConfig, ServerConnection};

pub use self::connector::{Connector, ConnectorOptions};
pub use self::renewal::Renewal;
use self::resumption::SessionCache;
pub use self::subject::user_names;
use self::trust::Trust;
use crate::config::{ClientCertificates, Config};

/// Why TLS cannot be set up from the settings. The message never contains a key or a passphrase.
#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("Failed to configure TLS: {0}")]
    Settings(&'static str),
    #[error("Failed to configure TLS: {setting} '{}': {cause}", path.display())]
    File {
        setting: &'static str,
        path: PathBuf,
        cause: String,
    },
    #[error("Failed to configure TLS: {0}")]
    Library(#[from] rustls::Error),
}

/// The current TLS configuration, for incoming and outgoing connections. A connection keeps the
/// configuration that it started with.
#[derive(Clone)]
pub struct Context {
    server: Arc<ServerConfig>,
    /// For connections to the cluster bus port.
    bus: Arc<ServerConfig>,
    client: Arc<ClientConfig>,
}

impl Context {
    /// Reads the files that the settings name. `None` if nothing is to use TLS.
    pub fn new(config: &Config) -> Result<Option<Self>, TlsError> {
        let settings = &config.tls;
        let dials = settings.tls_replication || settings.tls_cluster || config.sites.site_tls;
        if settings.tls_port == 0 && !dials {
            return Ok(None);
        }
        let provider = provider(config)?;
        let (own, outbound) = identities(config, &provider)?;
        let trust = Arc::new(Trust::new(
            config,
            provider.signature_verification_algorithms,
        )?);
        let checks_clients = settings.tls_auth_clients != ClientCertificates::Ignored;
        if trust.is_empty() && (checks_clients || dials) {
            return Err(TlsError::Settings(
                "tls-auth-clients, tls-replication and tls-cluster need a certificate in \
                 tls-ca-cert-file or tls-ca-cert-dir",
            ));
        }

        let mut server = ServerConfig::builder_with_provider(Arc::clone(&provider))
            .with_protocol_versions(&ciphers::versions(settings)?)?
            .with_client_cert_verifier(match checks_clients {
                true => trust.clone(),
                false => WebPkiClientVerifier::no_client_auth(),
            })
            .with_cert_resolver(own.clone());
        // Most clients would choose AES-GCM, which limits a TLS 1.2 connection's life.
        let has_own_lists =
            !settings.tls_ciphers.is_empty() || !settings.tls_ciphersuites.is_empty();
        server.ignore_client_order = settings.tls_prefer_server_ciphers || !has_own_lists;
        server.send_tls13_tickets = settings.tls_session_caching.into();
        let lifetime = Duration::from_secs(settings.tls_session_cache_timeout);
        server.session_storage = match settings.tls_session_caching {
            true => Arc::new(SessionCache::new(settings.tls_session_cache_size, lifetime)),
            false => Arc::new(NoServerSessionStorage {}),
        };

        let server_trust = Arc::new(trust.for_servers(config));
        let mut bus = ServerConfig::builder_with_provider(Arc::clone(&provider))
            .with_protocol_versions(&ciphers::versions(settings)?)?
            .with_client_cert_verifier(server_trust.clone())
            .with_cert_resolver(own);
        bus.ignore_client_order = server.ignore_client_order;
        // A resumed session would skip the checks of the certificate.
        bus.send_tls13_tickets = 0;
        bus.session_storage = Arc::new(NoServerSessionStorage {});

        let mut client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&ciphers::versions(settings)?)?
            .dangerous()
            .with_custom_certificate_verifier(server_trust)
            .with_client_cert_resolver(outbound);
        // Connections to other servers are few and long-lived, so resuming sessions would gain
        // nothing.
        client.resumption = Resumption::disabled();
        Ok(Some(Self {
            server: Arc::new(server),
            bus: Arc::new(bus),
            client: Arc::new(client),
        }))
    }

    pub fn accept(&self) -> Result<ServerConnection, rustls::Error> {
        ServerConnection::new(Arc::clone(&self.server))
    }

    /// Accepts another node of the cluster.
    pub fn accept_node(&self) -> Result<ServerConnection, rustls::Error> {
        ServerConnection::new(Arc::clone(&self.bus))
    }

    /// Starts an outgoing connection. `host` is sent as SNI, for proxies that route by it, but the
    /// peer's certificate need not name it.
    pub fn connect(&self, host: &str) -> Result<ClientConnection, rustls::Error> {
        dial(&self.client, host)
    }
}

#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but builds with a C compiler alone"
)]
fn provider(config: &Config) -> Result<Arc<CryptoProvider>, TlsError> {
    Ok(Arc::new(CryptoProvider {
        cipher_suites: ciphers::chosen(&config.tls)?,
        ..ring::default_provider()
    }))
}

fn dial(client: &Arc<ClientConfig>, host: &str) -> Result<ClientConnection, rustls::Error> {
    let nameless = ServerName::from(std::net::Ipv4Addr::UNSPECIFIED);
    ClientConnection::new(
        Arc::clone(client),
        host.to_owned().try_into().unwrap_or(nameless),
    )
}

type Identity = Arc<SingleCertAndKey>;

/// Loads the certificate that the server presents to its clients, and the one that it presents to
/// servers that it connects to.
fn identities(
    config: &Config,
    provider: &CryptoProvider,
) -> Result<(Identity, Identity), TlsError> {
    let settings = &config.tls;
    let read =
        |[chain_setting, key_setting]: [&'static str; 2], chain: &Path, key: &Path, passphrase| {
            let chain = files::Pem::new(chain_setting, config, chain);
            let key = files::Pem::new(key_setting, config, key);
            files::identity(&chain, &key, passphrase, provider)
                .map(|identity| Arc::new(identity.into()))
        };
    let (Some(chain), Some(key)) = (&settings.tls_cert_file, &settings.tls_key_file) else {
        return Err(TlsError::Settings(
            "tls-cert-file and tls-key-file must both be set",
        ));
    };
    let own: Identity = read(
        ["tls-cert-file", "tls-key-file"],
        chain,
        key,
        &settings.tls_key_file_pass,
    )?;
    let outbound = match (
        &settings.tls_client_cert_file,
        &settings.tls_client_key_file,
    ) {
        (None, _) => Arc::clone(&own),
        (Some(_), None) => {
            return Err(TlsError::Settings(
                "tls-client-cert-file needs tls-client-key-file",
            ));
        }
        (Some(chain), Some(key)) => read(
            ["tls-client-cert-file", "tls-client-key-file"],
            chain,
            key,
            &settings.tls_client_key_file_pass,
        )?,
    };
    Ok((own, outbound))
}
