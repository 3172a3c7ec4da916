//! Verifies a peer's certificate. As in Redis, it must chain to one of the configured CAs. The names
//! in it are checked only for another server, and only against `tls-expected-peer-name`.

use std::fs;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, OtherError, RootCertStore,
    SignatureScheme,
};
use webpki::{EndEntityCert, KeyUsage};

use super::TlsError;
use super::files::Pem;
use super::readable::Readable;
use super::subject::is_issued_to;
use crate::config::{ClientCertificates, Config};

#[derive(Clone, Debug)]
pub(super) struct Trust {
    roots: RootCertStore,
    /// The CA certificates that `roots` was built from.
    authorities: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
    clients_need_certificate: bool,
    accepts_any_server: bool,
    /// The certificate must have one of these names, unless there are none.
    expected_names: Vec<String>,
}

impl Trust {
    pub(super) fn new(
        config: &Config,
        algorithms: WebPkiSupportedAlgorithms,
    ) -> Result<Self, TlsError> {
        let settings = &config.tls;
        let file = settings
            .tls_ca_cert_file
            .as_ref()
            .map(|path| Pem::new("tls-ca-cert-file", config, path));
        let folder = settings
            .tls_ca_cert_dir
            .as_ref()
            .map(|path| Pem::new("tls-ca-cert-dir", config, path));
        let clients_need_certificate = settings.tls_auth_clients == ClientCertificates::Required;
        Ok(Self {
            clients_need_certificate,
            ..Self::of(file, folder, algorithms)?
        })
    }

    pub(super) fn of(
        file: Option<Pem>,
        folder: Option<Pem>,
        algorithms: WebPkiSupportedAlgorithms,
    ) -> Result<Self, TlsError> {
        let mut roots = RootCertStore::empty();
        let mut authorities = Vec::new();
        if let Some(file) = file {
            authorities = file.certificates()?;
            authorities
                .iter()
                .try_for_each(|one| roots.add(one.clone()))
                .map_err(|error| file.error(error))?;
        }
        if let Some(folder) = folder {
            let entries = fs::read_dir(&folder.path).map_err(|error| folder.error(error))?;
            // A CA directory holds other files too, so whatever cannot be read is skipped.
            let found: Vec<_> = entries
                .flatten()
                .map(|entry| entry.path())
                .filter(|path| is_hash_name(path) && path.is_file())
                .flat_map(|path| {
                    Pem::given("tls-ca-cert-dir", path)
                        .certificates()
                        .unwrap_or_default()
                })
                .collect();
            roots.add_parsable_certificates(found.iter().cloned());
            authorities.extend(found);
        }
        Ok(Self {
            roots,
            authorities,
            algorithms,
            clients_need_certificate: true,
            accepts_any_server: false,
            expected_names: Vec::new(),
        })
    }

    /// The stricter verifier for other servers, which must show a certificate whatever
    /// `tls-auth-clients` says of clients.
    pub(super) fn for_servers(&self, config: &Config) -> Self {
        let names = String::from_utf8_lossy(&config.tls.tls_expected_peer_name);
        Self {
            clients_need_certificate: true,
            expected_names: names.split_ascii_whitespace().map(String::from).collect(),
            ..self.clone()
        }
    }

    /// Turns off the verification of servers, for `reddle cli --insecure`.
    pub(super) fn accepting_any_server(self, accepts_any_server: bool) -> Self {
        Self {
            accepts_any_server,
            ..self
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.roots.is_empty()
    }

    fn check(
        &self,
        own: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
        usage: KeyUsage,
    ) -> Result<(), Error> {
        let names = &self.expected_names;
        if !names.is_empty() && !names.iter().any(|name| is_issued_to(own, name)) {
            return Err(CertificateError::NotValidForName.into());
        }
        let mut outcome = self.verify_chain(&Readable::new(own), intermediates, now, usage);
        if outcome == Err(webpki::Error::CaUsedAsEndEntity)
            && !self.authorities.contains(own)
            && let Some(leaf) = Readable::as_leaf(own)
        {
            outcome = self.verify_chain(&leaf, intermediates, now, usage);
        }
        let fault = match outcome {
            Ok(()) => return Ok(()),
            // One self-signed certificate often serves as the authority and for both ends.
            // webpki has checked its dates by now.
            Err(webpki::Error::CaUsedAsEndEntity) if self.authorities.contains(own) => {
                return Ok(());
            }
            Err(webpki::Error::UnknownIssuer) => CertificateError::UnknownIssuer,
            Err(webpki::Error::CertExpired { .. }) => CertificateError::Expired,
            Err(webpki::Error::CertNotValidYet { .. }) => CertificateError::NotValidYet,
            Err(other) => CertificateError::Other(OtherError(Arc::new(other))),
        };
        Err(fault.into())
    }

    fn verify_chain(
        &self,
        readable: &Readable,
        intermediates: &[CertificateDer],
        now: UnixTime,
        usage: KeyUsage,
    ) -> Result<(), webpki::Error> {
        let adapted: Vec<_> = self
            .algorithms
            .all
            .iter()
            .map(|&algorithm| readable.adapt(algorithm))
            .collect();
        let algorithms: Vec<_> = adapted.iter().map(|algorithm| algorithm as _).collect();
        EndEntityCert::try_from(&readable.certificate).and_then(|own| {
            own.verify_for_usage(
                &algorithms,
                &self.roots.roots,
                intermediates,
                now,
                usage,
                None,
                None,
            )
            .map(drop)
        })
    }
}

/// Whether a file has a name from `openssl rehash`, such as `5ed36f99.0`. OpenSSL trusts no other
/// file in a CA directory, so neither do we.
fn is_hash_name(path: &std::path::Path) -> bool {
    let parts = path
        .file_name()
        .and_then(|name| name.to_str()?.split_once('.'));
    parts.is_some_and(|(hash, nth)| {
        hash.len() == 8 && u32::from_str_radix(hash, 16).is_ok() && nth.parse::<u32>().is_ok()
    })
}

/// The methods that the two kinds of verifier have in common.
macro_rules! handshake_signatures {
    ($($check:ident),*) => {
        $(fn $check(
            &self,
            message: &[u8],
            certificate: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            $check(message, &Readable::new(certificate).certificate, signature, &self.algorithms)
        })*

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms.supported_schemes()
        }
    };
}

impl ClientCertVerifier for Trust {
    fn client_auth_mandatory(&self) -> bool {
        self.clients_need_certificate
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        own: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(own, intermediates, now, KeyUsage::client_auth())
            .map(|()| ClientCertVerified::assertion())
    }

    handshake_signatures!(verify_tls12_signature, verify_tls13_signature);
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        own: &CertificateDer,
        intermediates: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if !self.accepts_any_server {
            self.check(own, intermediates, now, KeyUsage::server_auth())?;
        }
        Ok(ServerCertVerified::assertion())
    }

    handshake_signatures!(verify_tls12_signature, verify_tls13_signature);
}
