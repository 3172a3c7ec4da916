//! Settings for encrypted connections.

use std::path::PathBuf;

use crate::config::setting::group;
use crate::config::syntax::*;

group! {
    /// Which connections use TLS, and with what certificates.
    pub struct Tls in config.tls {
        /// The port for TLS clients. 0 turns it off.
        tls_port: u16 = 0, PORT;
        /// Whether a replica reaches its primary over TLS.
        tls_replication: bool = false, YesNo;
        /// Whether MIGRATE, and the nodes of a cluster, reach other servers over TLS.
        tls_cluster: bool = false, YesNo;
        /// The server's certificate chain.
        tls_cert_file: Option<PathBuf> = None, FilePath;
        /// The private key of that certificate.
        tls_key_file: Option<PathBuf> = None, FilePath;
        /// The passphrase of that key.
        tls_key_file_pass: Vec<u8> = vec![], Text, secret;
        /// A separate certificate chain for connections that the server makes.
        tls_client_cert_file: Option<PathBuf> = None, FilePath;
        /// The private key of the separate certificate.
        tls_client_key_file: Option<PathBuf> = None, FilePath;
        /// The passphrase of the separate key.
        tls_client_key_file_pass: Vec<u8> = vec![], Text, secret;
        /// A file of the authorities that peers' certificates are checked against.
        tls_ca_cert_file: Option<PathBuf> = None, FilePath;
        /// A directory of such authorities, under the names that `openssl rehash` gives them.
        tls_ca_cert_dir: Option<PathBuf> = None, FilePath;
        /// Whether clients must show a certificate.
        tls_auth_clients: ClientCertificates = ClientCertificates::Required, OneOf;
        /// The field of a client's certificate that names the ACL user whom it is logged in as.
        tls_auth_clients_user: CertificateUser = CertificateUser::Off, OneOf;
        /// Names, separated by spaces, one of which another server's certificate must have. Empty means any.
        tls_expected_peer_name: Vec<u8> = vec![], Checked(Text, peer_names);
        /// Seconds between looks at whether the certificate and key files have changed. 0 means never.
        tls_auto_reload_interval: u64 = 0, integer(0..=INT_MAX), hidden;
        /// The TLS versions on offer, such as `TLSv1.2 TLSv1.3`.
        tls_protocols: Vec<u8> = vec![], Text;
        /// The ciphers on offer up to TLS 1.2.
        tls_ciphers: Vec<u8> = vec![], Text;
        /// The ciphers on offer in TLS 1.3.
        tls_ciphersuites: Vec<u8> = vec![], Text;
        /// Whether the server's order of ciphers wins over the client's.
        tls_prefer_server_ciphers: bool = false, YesNo;
        /// A file of Diffie-Hellman parameters.
        tls_dh_params_file: Option<PathBuf> = None, FilePath,
            no_effect("keys are exchanged over elliptic curves only");
        /// Whether clients can resume an earlier session.
        tls_session_caching: bool = true, YesNo;
        /// How many sessions are kept for resuming. 0 is no limit.
        tls_session_cache_size: usize = 20_480, integer(0..=INT_MAX);
        /// Seconds for which a session can be resumed.
        tls_session_cache_timeout: u64 = 300, integer(0..=INT_MAX);
        /// The most TLS connections accepted in one turn of the event loop.
        max_new_tls_connections_per_cycle: usize = 1, integer(1..=1000);
    }
    and {
        /// Counts the CONFIG SETs that named a `tls-*` setting. Each has the files read again, even if it
        /// changed no value, since that is how a renewed certificate is taken up.
        revision: u64,
    }
}

choices! {
    /// Whether a TLS client must show a certificate.
    pub enum ClientCertificates {
        Ignored = "no",
        Required = "yes",
        /// Not needed, but checked if shown.
        Optional = "optional",
    }
}

choices! {
    /// Which field of a client's certificate names its user.
    pub enum CertificateUser {
        CommonName = "CN",
        /// A URI among the subject's alternative names, such as a SPIFFE ID.
        Uri = "URI",
        Off = "off",
    }
}

fn peer_names(names: &[u8]) -> Result<(), Invalid> {
    require(
        !names.iter().any(|byte| matches!(byte, b'\t'..=b'\r')),
        "tls-expected-peer-name must not contain whitespace other than spaces separating names; use \
         an empty string to disable it",
    )?;
    require(
        names.is_empty() || !names.trim_ascii().is_empty(),
        "tls-expected-peer-name contains no usable name; use an empty string to disable it",
    )
}
