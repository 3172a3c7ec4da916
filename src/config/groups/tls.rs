//! Settings for encrypted connections.

use std::path::PathBuf;

use crate::config::setting::group;
use crate::config::syntax::*;

const NO_TLS: &str = "reddle has no TLS yet";

group! {
    /// Which connections use TLS, and with what certificates.
    pub struct Tls in config.tls {
        /// The port for TLS clients. 0 turns it off.
        tls_port: u16 = 0, PORT, refused(NO_TLS);
        /// Whether a replica reaches its primary over TLS.
        tls_replication: bool = false, YesNo, refused(NO_TLS);
        /// Whether the nodes of a cluster reach each other over TLS.
        tls_cluster: bool = false, YesNo, refused(NO_TLS);
        /// The server's certificate chain.
        tls_cert_file: Option<PathBuf> = None, FilePath, pending;
        /// The private key of that certificate.
        tls_key_file: Option<PathBuf> = None, FilePath, pending;
        /// The passphrase of that key.
        tls_key_file_pass: Vec<u8> = vec![], Text, secret, pending;
        /// A separate certificate chain for connections that the server makes.
        tls_client_cert_file: Option<PathBuf> = None, FilePath, pending;
        /// The private key of the separate certificate.
        tls_client_key_file: Option<PathBuf> = None, FilePath, pending;
        /// The passphrase of the separate key.
        tls_client_key_file_pass: Vec<u8> = vec![], Text, secret, pending;
        /// A file of the authorities that peers' certificates are checked against.
        tls_ca_cert_file: Option<PathBuf> = None, FilePath, pending;
        /// A directory of such authorities.
        tls_ca_cert_dir: Option<PathBuf> = None, FilePath, pending;
        /// Whether clients must show a certificate.
        tls_auth_clients: ClientCertificates = ClientCertificates::Required, OneOf, pending;
        /// The TLS versions on offer, such as `TLSv1.2 TLSv1.3`.
        tls_protocols: Vec<u8> = vec![], Text, pending;
        /// The ciphers on offer up to TLS 1.2.
        tls_ciphers: Vec<u8> = vec![], Text, pending;
        /// The ciphers on offer in TLS 1.3.
        tls_ciphersuites: Vec<u8> = vec![], Text, pending;
        /// Whether the server's order of ciphers wins over the client's.
        tls_prefer_server_ciphers: bool = false, YesNo, pending;
        /// A file of Diffie-Hellman parameters.
        tls_dh_params_file: Option<PathBuf> = None, FilePath,
            no_effect("keys are exchanged over elliptic curves only");
        /// Whether clients can resume an earlier session.
        tls_session_caching: bool = true, YesNo, pending;
        /// How many sessions are kept for resuming. 0 is no limit.
        tls_session_cache_size: usize = 20_480, integer(0..=INT_MAX), pending;
        /// Seconds for which a session can be resumed.
        tls_session_cache_timeout: u64 = 300, integer(0..=INT_MAX), pending;
        /// The most TLS connections accepted in one turn of the event loop.
        max_new_tls_connections_per_cycle: usize = 1, unsigned(1..=1000), pending;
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
