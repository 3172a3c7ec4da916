//! Reading whom a certificate was issued to, for `tls-auth-clients-user` and `tls-expected-peer-name`.

use pkcs8::der::asn1::AnyRef;
use pkcs8::der::{Reader, SliceReader};
use rustls::pki_types::ServerName;
use webpki::EndEntityCert;

use super::readable::Readable;
use crate::config::CertificateUser;

/// The object identifier 2.5.4.3, in DER.
const COMMON_NAME: &[u8] = &[0x55, 4, 3];

/// The first common name (CN) in a certificate's subject.
pub(super) fn common_name(certificate: &[u8]) -> Option<Vec<u8>> {
    let readable = Readable::new(certificate);
    let certificate = EndEntityCert::try_from(&readable.certificate).ok()?;
    // A subject is a sequence of sets of attributes, each of which is a type and a value.
    for set in contents_of_each(certificate.subject())? {
        for attribute in contents_of_each(set)? {
            if let [COMMON_NAME, value] = contents_of_each(attribute)?[..] {
                return Some(value.into());
            }
        }
    }
    None
}

/// The names of users that `field` of a certificate gives, in their order there.
pub fn user_names(certificate: &[u8], field: CertificateUser) -> Vec<Vec<u8>> {
    match field {
        CertificateUser::Off => Vec::new(),
        CertificateUser::CommonName => Vec::from_iter(common_name(certificate)),
        CertificateUser::Uri => {
            let readable = Readable::new(certificate);
            let Ok(parsed) = EndEntityCert::try_from(&readable.certificate) else {
                return Vec::new();
            };
            parsed.valid_uri_names().map(Vec::from).collect()
        }
    }
}

/// Whether a certificate is good for `name`. As in OpenSSL, the common name counts only if there is
/// no host name among the subject's alternative names.
pub(super) fn is_issued_to(certificate: &[u8], name: &str) -> bool {
    let readable = Readable::new(certificate);
    let Ok(parsed) = EndEntityCert::try_from(&readable.certificate) else {
        return false;
    };
    let is_alternative_name = ServerName::try_from(name)
        .is_ok_and(|name| parsed.verify_is_valid_for_subject_name(&name).is_ok());
    let is_common_name =
        common_name(certificate).is_some_and(|own| own.eq_ignore_ascii_case(name.as_bytes()));
    is_alternative_name || is_common_name && parsed.valid_dns_names().next().is_none()
}

/// The contents of each of the DER values that lie end to end in `der`.
fn contents_of_each(der: &[u8]) -> Option<Vec<&[u8]>> {
    let mut reader = SliceReader::new(der).ok()?;
    let mut contents = Vec::new();
    while !reader.is_finished() {
        contents.push(reader.decode::<AnyRef>().ok()?.value());
    }
    Some(contents)
}
