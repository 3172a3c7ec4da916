//! Selects protocol versions and cipher suites from those that rustls has, by settings in OpenSSL's
//! syntax.

use rustls::crypto::ring::cipher_suite::*;
use rustls::version::{TLS12, TLS13};
use rustls::{SupportedCipherSuite, SupportedProtocolVersion};

use super::TlsError;
use crate::config::Tls;

/// A cipher suite, and the words of an OpenSSL cipher list that select it.
type Named = (SupportedCipherSuite, &'static str);

/// The words that stand for every one of [`TLS12_CIPHERS`].
const COMMON_WORDS: &str = "ALL DEFAULT HIGH TLSv1.2 ECDH ECDHE EECDH kECDHE kEECDH";

static TLS12_CIPHERS: [Named; 6] = [
    (
        TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
        "ECDHE-ECDSA-AES256-GCM-SHA384 ECDSA aECDSA AES AES256 AESGCM",
    ),
    (
        TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
        "ECDHE-RSA-AES256-GCM-SHA384 aRSA AES AES256 AESGCM",
    ),
    (
        TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256,
        "ECDHE-ECDSA-CHACHA20-POLY1305 ECDSA aECDSA CHACHA20",
    ),
    (
        TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256,
        "ECDHE-RSA-CHACHA20-POLY1305 aRSA CHACHA20",
    ),
    (
        TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
        "ECDHE-ECDSA-AES128-GCM-SHA256 ECDSA aECDSA AES AES128 AESGCM",
    ),
    (
        TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
        "ECDHE-RSA-AES128-GCM-SHA256 aRSA AES AES128 AESGCM",
    ),
];

static TLS13_CIPHERS: [Named; 3] = [
    (TLS13_AES_256_GCM_SHA384, "TLS_AES_256_GCM_SHA384"),
    (
        TLS13_CHACHA20_POLY1305_SHA256,
        "TLS_CHACHA20_POLY1305_SHA256",
    ),
    (TLS13_AES_128_GCM_SHA256, "TLS_AES_128_GCM_SHA256"),
];

pub(super) fn versions(settings: &Tls) -> Result<Vec<&'static SupportedProtocolVersion>, TlsError> {
    if settings.tls_protocols.is_empty() {
        return Ok(vec![&TLS13, &TLS12]);
    }
    let mut versions = Vec::new();
    for word in String::from_utf8_lossy(&settings.tls_protocols)
        .to_lowercase()
        .split_whitespace()
    {
        match word {
            "tlsv1.3" => versions.push(&TLS13),
            "tlsv1.2" => versions.push(&TLS12),
            "tlsv1" | "tlsv1.1" => {}
            _ => {
                return Err(TlsError::Settings(
                    "tls-protocols takes TLSv1, TLSv1.1, TLSv1.2 and TLSv1.3",
                ));
            }
        }
    }
    match versions.is_empty() {
        true => Err(TlsError::Settings(
            "tls-protocols must include TLSv1.2 or TLSv1.3",
        )),
        false => Ok(versions),
    }
}

/// The cipher suites of all enabled protocol versions, most preferred first.
pub(super) fn chosen(settings: &Tls) -> Result<Vec<SupportedCipherSuite>, TlsError> {
    let mut chosen = Vec::new();
    for version in versions(settings)? {
        let (ciphers, otherwise) = match *version == TLS13 {
            true => (
                select(&TLS13_CIPHERS, &settings.tls_ciphersuites),
                "tls-ciphersuites leaves no AES-GCM or ChaCha20 cipher",
            ),
            false => (
                select(&TLS12_CIPHERS, tls12_list(settings)),
                "tls-ciphers leaves no ECDHE cipher with AES-GCM or ChaCha20",
            ),
        };
        if ciphers.is_empty() {
            return Err(TlsError::Settings(otherwise));
        }
        chosen.extend(ciphers.iter().map(|(cipher, _)| cipher));
    }
    Ok(chosen)
}

/// Unless the user has a list, ChaCha20 comes first in TLS 1.2. That version cannot change keys, and
/// with AES-GCM one key is safe for only 2^24 records, after which the connection must end.
fn tls12_list(settings: &Tls) -> &[u8] {
    match &settings.tls_ciphers[..] {
        [] => b"CHACHA20:AESGCM",
        list => list,
    }
}

/// Evaluates an OpenSSL cipher list. A plain term adds ciphers, `-` removes them, `!` bans them for
/// good and `+` moves them to the end. An unknown word matches no cipher.
fn select<'a>(known: &'a [Named], list: &[u8]) -> Vec<&'a Named> {
    let mut allowed: Vec<_> = known.iter().collect();
    let mut chosen: Vec<&Named> = Vec::new();
    if list.is_empty() {
        return allowed;
    }
    for term in String::from_utf8_lossy(list).split([':', ',', ' ']) {
        let words = term
            .split('@')
            .next()
            .unwrap_or_default()
            .trim_start_matches(['!', '-', '+']);
        let is_meant = |(_, names): &&Named| {
            words.split('+').all(|word| {
                names
                    .split(' ')
                    .chain(COMMON_WORDS.split(' '))
                    .any(|name| name == word)
            })
        };
        match term.chars().next() {
            Some('!') => {
                allowed.retain(|one| !is_meant(one));
                chosen.retain(|one| !is_meant(one));
            }
            Some('-') => chosen.retain(|one| !is_meant(one)),
            Some('+') => chosen.sort_by_key(is_meant),
            _ => {
                let added: Vec<_> = allowed
                    .iter()
                    .filter(|one| is_meant(one) && !chosen.contains(one))
                    .collect();
                chosen.extend(added);
            }
        }
    }
    chosen
}

#[test]
fn cipher_lists_mean_what_they_do_to_openssl() {
    let select = |list: &str| {
        let place = |one| TLS12_CIPHERS.iter().position(|known| known == one).unwrap();
        select(&TLS12_CIPHERS, list.as_bytes())
            .into_iter()
            .map(place)
            .collect::<Vec<_>>()
    };
    assert_eq!(select("DEFAULT:!MEDIUM"), [0, 1, 2, 3, 4, 5]);
    assert_eq!(
        select("ECDHE-RSA-AES128-GCM-SHA256:DES-CBC3-SHA:EECDH+CHACHA20"),
        [5, 2, 3]
    );
    assert_eq!(select("!aRSA:HIGH:+AES256:@STRENGTH"), [2, 4, 0]);
    assert_eq!(select("ALL:-AES:AES128"), [2, 3, 4, 5]);
    assert_eq!(select("RC4"), [0; 0]);
}
