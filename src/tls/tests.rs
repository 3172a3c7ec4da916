//! Handshakes in memory, with the certificates that people have.

use std::fs;

use pkcs8::der::asn1::AnyRef;
use pkcs8::der::{Decode, Encode, Reader, SliceReader, Tag, pem};
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, SigningKey,
};
use rustls::{Connection, HandshakeKind};
use tempfile::TempDir;

use super::*;

type Authority = CertifiedIssuer<'static, KeyPair>;

fn parameters(name: &str, is_authority: bool) -> CertificateParams {
    let mut parameters = CertificateParams::default();
    parameters.distinguished_name.push(DnType::CommonName, name);
    if is_authority {
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    }
    parameters
}

/// Holds `ca.crt`, and `own.crt` with `own.key`, which bears no host's name.
pub struct Folder {
    folder: TempDir,
    authority: Authority,
    key: KeyPair,
}

impl Folder {
    pub fn new() -> Self {
        let authority =
            Authority::self_signed(parameters("authority", true), KeyPair::generate().unwrap());
        let folder = Self {
            folder: TempDir::new().unwrap(),
            authority: authority.unwrap(),
            key: KeyPair::generate().unwrap(),
        };
        folder.write("ca.crt", folder.authority.pem());
        folder.write("own.key", folder.key.serialize_pem());
        folder.write(
            "own.crt",
            parameters("own", false)
                .signed_by(&folder.key, &folder.authority)
                .unwrap()
                .pem(),
        );
        folder
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.folder.path().join(name), contents).unwrap();
    }

    pub fn config(&self, lines: &[&str]) -> Config {
        let usual = "tls-replication yes\ntls-cert-file own.crt\ntls-key-file own.key\ntls-ca-cert-file ca.crt";
        let text = format!(
            "dir {:?}\n{usual}\n{}",
            self.folder.path(),
            lines.join("\n")
        );
        Config::from_arguments(&["-".into()], &mut text.as_bytes())
            .unwrap()
            .config
    }

    fn context(&self, lines: &[&str]) -> Result<Context, String> {
        Context::new(&self.config(lines))
            .map(Option::unwrap)
            .map_err(|error| error.to_string())
    }

    /// Between two ends with these settings.
    fn handshake(&self, lines: &[&str]) -> Result<Connection, String> {
        handshake(&self.context(lines)?, &self.context(lines)?)
    }

    /// A version 1 certificate for our key, in the name of `issuer` and signed with `signer`.
    fn readable(&self, issuer: &Authority, signer: &KeyPair) -> String {
        let items = |der: &[u8]| {
            let mut reader = SliceReader::new(AnyRef::from_der(der).unwrap().value()).unwrap();
            std::iter::from_fn(|| reader.tlv_bytes().ok().map(<[u8]>::to_vec)).collect::<Vec<_>>()
        };
        let wrap =
            |tag, parts: &[Vec<u8>]| AnyRef::new(tag, &parts.concat()).unwrap().to_der().unwrap();
        let mut parts = items(
            parameters("own", false)
                .signed_by(&self.key, issuer)
                .unwrap()
                .der(),
        );
        parts[0] = wrap(Tag::Sequence, &items(&parts[0])[1..7]);
        parts[2] = wrap(Tag::BitString, &[vec![0], signer.sign(&parts[0]).unwrap()]);
        pem::encode_string(
            "CERTIFICATE",
            pem::LineEnding::LF,
            &wrap(Tag::Sequence, &parts),
        )
        .unwrap()
    }
}

/// Returns the server's end.
fn handshake(client: &Context, server: &Context) -> Result<Connection, String> {
    let mut ends: [Connection; 2] = [
        server.accept().unwrap().into(),
        client.connect("a.test").unwrap().into(),
    ];
    for _ in 0..6 {
        let mut records = Vec::new();
        ends[1].write_tls(&mut records).unwrap();
        let mut unread = &records[..];
        while !unread.is_empty() {
            ends[0].read_tls(&mut unread).unwrap();
            ends[0]
                .process_new_packets()
                .map_err(|error| error.to_string())?;
        }
        ends.reverse();
    }
    let [server, client] = ends;
    assert!(!server.is_handshaking() && !client.is_handshaking());
    Ok(server)
}

#[track_caller]
fn assert_fails<T>(outcome: Result<T, String>, cause: &str) {
    let error = outcome.err().expect("a failure");
    assert!(error.contains(cause), "{error}");
}

#[test]
fn version_1_certificates_are_checked_like_any_other() {
    let folder = Folder::new();
    let authority = &folder.authority;
    let new_key = || KeyPair::generate().unwrap();
    let middle = Authority::signed_by(parameters("middle", true), new_key(), authority).unwrap();
    for chain in [
        folder.readable(authority, authority.key()),
        folder.readable(&middle, middle.key()) + &middle.pem(),
    ] {
        folder.write("own.crt", chain);
        for version in ["tls-protocols TLSv1.2", "tls-protocols TLSv1.3"] {
            assert!(
                folder
                    .handshake(&[version])
                    .unwrap()
                    .peer_certificates()
                    .is_some()
            );
        }
    }
    folder.write("own.crt", folder.readable(authority, &new_key()));
    assert_fails(folder.handshake(&[]), "InvalidSignature");
}

#[test]
fn a_self_signed_certificate_serves_while_it_is_trusted_and_current() {
    let folder = Folder::new();
    let mut own = parameters("own", true);
    folder.write("own.crt", own.self_signed(&folder.key).unwrap().pem());
    folder.handshake(&["tls-ca-cert-file own.crt"]).unwrap();
    assert_fails(folder.handshake(&[]), "invalid peer certificate");
    own.not_after = rcgen::date_time_ymd(2001, 1, 1);
    folder.write("own.crt", own.self_signed(&folder.key).unwrap().pem());
    assert_fails(folder.handshake(&["tls-ca-cert-file own.crt"]), "Expired");
}

#[test]
fn a_folder_of_authorities_counts_only_its_hashed_names() {
    let folder = Folder::new();
    let settings = ["tls-ca-cert-file ''", "tls-ca-cert-dir ."];
    assert_fails(folder.handshake(&settings), "need a certificate");
    folder.write("5ed36f99.0", folder.authority.pem());
    folder.handshake(&settings).unwrap();
}

#[test]
fn links_show_the_client_certificate_if_there_is_one() {
    let folder = Folder::new();
    let stranger = Folder::new();
    let both = parameters("other", false)
        .signed_by(&stranger.key, &folder.authority)
        .unwrap();
    folder.write(
        "both.pem",
        (both.pem() + &stranger.key.serialize_pem()).replace('\n', " \r\n"),
    );
    let server = folder
        .handshake(&[
            "tls-client-cert-file both.pem",
            "tls-client-key-file both.pem",
        ])
        .unwrap();
    assert_eq!(server.peer_certificates().unwrap(), [both.der().clone()]);
}

#[test]
fn an_encrypted_key_needs_its_passphrase() {
    let folder = Folder::new();
    let scheme =
        pkcs8::pkcs5::pbes2::Parameters::generate_pbkdf2_sha256_aes256cbc(16, &[1; 8], [2; 16])
            .unwrap();
    let plain = pkcs8::PrivateKeyInfoRef::try_from(folder.key.serialized_der()).unwrap();
    let sealed = plain.encrypt_with_params(scheme, "sesame").unwrap();
    folder.write(
        "own.key",
        sealed
            .to_pem("ENCRYPTED PRIVATE KEY", pem::LineEnding::CRLF)
            .unwrap(),
    );
    folder.handshake(&["tls-key-file-pass sesame"]).unwrap();
    assert_fails(
        folder.handshake(&["tls-key-file-pass barley"]),
        "tls-key-file-pass does not decrypt it",
    );
}

#[test]
fn versions_and_ciphers_are_agreed_as_set() {
    let folder = Folder::new();
    let agreed = |client: &[&str], server: &[&str]| {
        let server = handshake(&folder.context(client)?, &folder.context(server)?)?;
        Ok::<_, String>(format!("{:?}", server.negotiated_cipher_suite().unwrap()))
    };
    let small_first = "tls-ciphersuites TLS_AES_128_GCM_SHA256:TLS_AES_256_GCM_SHA384";
    assert_eq!(
        agreed(&[], &[small_first]).unwrap(),
        "TLS13_AES_256_GCM_SHA384"
    );
    assert_eq!(
        agreed(&[], &[small_first, "tls-prefer-server-ciphers yes"]).unwrap(),
        "TLS13_AES_128_GCM_SHA256"
    );
    let old = ["tls-protocols 'TLSv1.1 tlsv1.2'", "tls-ciphers CHACHA20"];
    assert_eq!(
        agreed(&[], &old).unwrap(),
        "TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256"
    );
    assert_fails(agreed(&["tls-protocols TLSv1.3"], &old), "incompatible");
}

#[test]
fn sessions_are_resumed_only_while_they_are_cached() {
    let folder = Folder::new();
    for (setting, second) in [
        ("tls-protocols TLSv1.2", HandshakeKind::Resumed),
        ("tls-protocols TLSv1.3", HandshakeKind::Resumed),
        ("tls-session-caching no", HandshakeKind::Full),
        ("tls-session-cache-timeout 0", HandshakeKind::Full),
    ] {
        let mut context = folder.context(&[setting]).unwrap();
        Arc::make_mut(&mut context.client).resumption = Resumption::default();
        let kinds = [(); 2].map(|()| {
            handshake(&context, &context)
                .unwrap()
                .handshake_kind()
                .unwrap()
        });
        assert_eq!(kinds, [HandshakeKind::Full, second], "{setting}");
    }
}

#[test]
fn bad_settings_are_named() {
    let folder = Folder::new();
    folder.write("other.key", KeyPair::generate().unwrap().serialize_pem());
    folder.write("long.crt", "#".repeat((16 << 20) + 1));
    for (setting, cause) in [
        ("tls-ca-cert-file long.crt", "longer than 16 MB"),
        ("tls-cert-file ''", "must both be set"),
        ("tls-cert-file absent", "/absent': No such file"),
        ("tls-cert-file own.key", "holds no PEM certificate"),
        ("tls-key-file own.crt", "holds no PEM private key"),
        ("tls-key-file other.key", "not the key of the certificate"),
        ("tls-client-cert-file own.crt", "needs tls-client-key-file"),
        ("tls-protocols SSLv3", "tls-protocols takes"),
        ("tls-protocols TLSv1", "must include TLSv1.2"),
        ("tls-ciphers RC4", "tls-ciphers leaves no"),
        (
            "tls-ciphersuites TLS_AES_128_CCM_SHA256",
            "tls-ciphersuites leaves no",
        ),
    ] {
        assert_fails(folder.context(&[setting]), cause);
    }
}

#[test]
fn a_leaf_that_is_marked_as_an_authority_is_checked_like_any_other() {
    let folder = Folder::new();
    let mut own = parameters("own", true);
    let issue = |own: &CertificateParams, issuer: &Authority| {
        folder.write("own.crt", own.signed_by(&folder.key, issuer).unwrap().pem());
    };
    issue(&own, &folder.authority);
    folder.handshake(&[]).unwrap();
    issue(&own, &Folder::new().authority);
    assert_fails(folder.handshake(&[]), "invalid peer certificate");
    own.not_after = rcgen::date_time_ymd(2001, 1, 1);
    issue(&own, &folder.authority);
    assert_fails(folder.handshake(&[]), "Expired");
}

#[test]
fn the_common_name_is_found_among_the_subjects_attributes() {
    let mut own = CertificateParams::default();
    own.distinguished_name = rcgen::DistinguishedName::new();
    own.distinguished_name
        .push(DnType::OrganizationName, "admin");
    let name_of = |own: &CertificateParams| {
        super::subject::common_name(
            own.self_signed(&KeyPair::generate().unwrap())
                .unwrap()
                .der(),
        )
    };
    assert_eq!(name_of(&own), None);
    own.distinguished_name.push(DnType::CommonName, "reader");
    assert_eq!(name_of(&own), Some(b"reader".into()));
}

#[test]
fn another_server_must_have_an_expected_name_among_its_host_names_or_else_as_its_common_name() {
    let folder = Folder::new();
    let expecting = |names: &str| folder.handshake(&[&format!("tls-expected-peer-name '{names}'")]);
    assert!(expecting("other OWN").is_ok());
    assert_fails(expecting("a.test"), "NotValidForName");

    let mut named = CertificateParams::new(["*.nodes.test".into()]).unwrap();
    named.distinguished_name.push(DnType::CommonName, "own");
    folder.write(
        "own.crt",
        named
            .signed_by(&folder.key, &folder.authority)
            .unwrap()
            .pem(),
    );
    assert!(expecting("first.nodes.test").is_ok());
    assert_fails(expecting("own nodes.test"), "NotValidForName");
}
