//! Reading whom a certificate was issued to, for `tls-auth-clients-user`.

use pkcs8::der::asn1::AnyRef;
use pkcs8::der::{Reader, SliceReader};
use webpki::EndEntityCert;

use super::readable::Readable;

/// The object identifier 2.5.4.3, in DER.
const COMMON_NAME: &[u8] = &[0x55, 4, 3];

/// The first common name (CN) in a certificate's subject.
pub fn common_name(certificate: &[u8]) -> Option<Vec<u8>> {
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

/// The contents of each of the DER values that lie end to end in `der`.
fn contents_of_each(der: &[u8]) -> Option<Vec<&[u8]>> {
    let mut reader = SliceReader::new(der).ok()?;
    let mut contents = Vec::new();
    while !reader.is_finished() {
        contents.push(reader.decode::<AnyRef>().ok()?.value());
    }
    Some(contents)
}
