//! The TLS client of `reddle cli`. Unlike a server, it needs no certificate of its own.

use std::path::PathBuf;
use std::sync::Arc;

use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, ClientConnection};

use super::files::{self, Pem};
use super::trust::Trust;
use super::{TlsError, dial, provider};
use crate::config::Config;

/// Where Debian, Red Hat, and Alpine and macOS keep their bundles of trusted CA certificates.
const SYSTEM_BUNDLES: [&str; 3] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/cert.pem",
];

/// The TLS flags of `reddle cli`.
pub struct ConnectorOptions {
    pub authorities_file: Option<PathBuf>,
    pub authorities_folder: Option<PathBuf>,
    pub certificate_and_key: Option<(PathBuf, PathBuf)>,
    pub trusts_anyone: bool,
}

#[derive(Clone)]
pub struct Connector(Arc<ClientConfig>);

impl Connector {
    pub fn new(choices: ConnectorOptions) -> Result<Self, TlsError> {
        let provider = provider(&Config::default())?;
        let file = match choices.authorities_file {
            None if choices.authorities_folder.is_none() && !choices.trusts_anyone => {
                system_bundle()
            }
            named => named,
        };
        let trust = Trust::of(
            file.map(|path| Pem::given("--cacert", path)),
            choices
                .authorities_folder
                .map(|path| Pem::given("--cacertdir", path)),
            provider.signature_verification_algorithms,
        )?;
        let client = ClientConfig::builder_with_provider(Arc::clone(&provider))
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(
                trust.accepting_any_server(choices.trusts_anyone),
            ));
        let config = match choices.certificate_and_key {
            Some((chain, key)) => {
                let identity = files::identity(
                    &Pem::given("--cert", chain),
                    &Pem::given("--key", key),
                    b"",
                    &provider,
                )?;
                client.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity)))
            }
            None => client.with_no_client_auth(),
        };
        Ok(Self(Arc::new(config)))
    }

    pub fn connect(&self, host: &str) -> Result<ClientConnection, rustls::Error> {
        dial(&self.0, host)
    }
}

fn system_bundle() -> Option<PathBuf> {
    let named = std::env::var_os("SSL_CERT_FILE").map(PathBuf::from);
    named.or_else(|| {
        SYSTEM_BUNDLES
            .iter()
            .map(PathBuf::from)
            .find(|path| path.is_file())
    })
}
