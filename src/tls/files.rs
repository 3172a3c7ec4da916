//! Certificates and private keys, from PEM files.

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use pkcs8::{Document, EncryptedPrivateKeyInfoRef};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer};
use rustls::sign::CertifiedKey;

use super::{TlsError, readable};
use crate::config::{Config, decode_lines};

const MAX_FILE_BYTES: u64 = 16 << 20;
const ENCRYPTED_START: &str = "-----BEGIN ENCRYPTED PRIVATE KEY-----";
const ENCRYPTED_END: &str = "-----END ENCRYPTED PRIVATE KEY-----";

/// A PEM file, with the name of the setting or flag that named it, for error messages.
pub(super) struct Pem {
    setting: &'static str,
    pub(super) path: PathBuf,
}

impl Pem {
    pub(super) fn new(setting: &'static str, config: &Config, path: &Path) -> Self {
        Self::given(setting, config.path(path))
    }

    pub(super) fn given(setting: &'static str, path: PathBuf) -> Self {
        Self { setting, path }
    }

    pub(super) fn error(&self, cause: impl Display) -> TlsError {
        TlsError::File {
            setting: self.setting,
            path: self.path.clone(),
            cause: cause.to_string(),
        }
    }

    /// Reads the file as UTF-8 with LF line ends, whatever encoding it was saved in.
    fn text(&self) -> Result<String, TlsError> {
        let mut bytes = Vec::new();
        File::open(&self.path)
            .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|error| self.error(error))?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            return Err(self.error(format_args!(
                "it is longer than {} MB",
                MAX_FILE_BYTES >> 20
            )));
        }
        Ok(decode_lines(&bytes)
            .iter()
            .map(|line| String::from_utf8_lossy(line.trim_ascii()) + "\n")
            .collect())
    }

    /// Reads the file's certificates. It is an error if there are none.
    pub(super) fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, TlsError> {
        match CertificateDer::pem_slice_iter(self.text()?.as_bytes()).collect::<Result<Vec<_>, _>>()
        {
            Ok(certificates) if certificates.is_empty() => {
                Err(self.error("it holds no PEM certificate"))
            }
            other => other.map_err(|_| self.error("its PEM is damaged")),
        }
    }

    fn private_key(&self, passphrase: &[u8]) -> Result<PrivateKeyDer<'static>, TlsError> {
        let text = self.text()?;
        if text.contains("Proc-Type: 4,ENCRYPTED") {
            return Err(self
                .error("it has OpenSSL's old encryption; convert it with 'openssl pkcs8 -topk8'"));
        }
        let Some(encrypted) = text.find(ENCRYPTED_START).map(|start| &text[start..]) else {
            return PrivateKeyDer::from_pem_slice(text.as_bytes())
                .map_err(|_| self.error("it holds no PEM private key"));
        };
        let section = encrypted
            .split_inclusive(ENCRYPTED_END)
            .next()
            .unwrap_or_default();
        if passphrase.is_empty() && self.setting.starts_with("--") {
            return Err(self.error("it is encrypted"));
        }
        let (_, document) =
            Document::from_pem(section).map_err(|_| self.error("its PEM is damaged"))?;
        let key = EncryptedPrivateKeyInfoRef::try_from(document.as_bytes())
            .map_err(|error| self.error(format_args!("its encryption is not supported ({error})")))?
            .decrypt(passphrase)
            .map_err(|_| self.error(format_args!("{}-pass does not decrypt it", self.setting)))?;
        Ok(PrivatePkcs8KeyDer::from(key.as_bytes().to_vec()).into())
    }
}

/// Loads a certificate chain and a private key, and checks that the key belongs to the first
/// certificate.
pub(super) fn identity(
    chain: &Pem,
    key: &Pem,
    passphrase: &[u8],
    provider: &CryptoProvider,
) -> Result<CertifiedKey, TlsError> {
    let certificates = chain.certificates()?;
    let signer = provider
        .key_provider
        .load_private_key(key.private_key(passphrase)?)
        .map_err(|_| {
            key.error(
                "the key must be RSA of 2048 to 4096 bits, ECDSA on P-256 or P-384, or Ed25519",
            )
        })?;
    let first = readable::Readable::new(&certificates[0])
        .certificate
        .into_owned();
    match CertifiedKey::new(vec![first], signer.clone()).keys_match() {
        Ok(()) => Ok(CertifiedKey::new(certificates, signer)),
        Err(rustls::Error::InconsistentKeys(_)) => {
            Err(key.error("it is not the key of the certificate"))
        }
        Err(error) => Err(chain.error(error)),
    }
}
