//! Two kinds of certificate that OpenSSL accepts and webpki does not.
//!
//! A version 1 certificate, which `openssl x509 -req` long made by default, means just what one of
//! version 3 without extensions does. A leaf that is marked `CA:TRUE`, as `openssl req -x509 -CA`
//! makes them, is as good a leaf as any other. So webpki is shown a copy that is marked as version 3,
//! or as no CA, and makes all its checks on that. But the issuer's signature is held against the bytes
//! that were really signed.

use memchr::memmem;
use pkcs8::der::asn1::AnyRef;
use pkcs8::der::{Decode, Encode, Reader, SliceReader, Tag};
use rustls::pki_types::{
    AlgorithmIdentifier, CertificateDer, InvalidSignature, SignatureVerificationAlgorithm,
};

/// The field that version 1 leaves out: `[0] { INTEGER 2 }`.
const VERSION_3: [u8; 5] = [0xa0, 3, 2, 1, 2];
const INTEGER_TAG: u8 = 2;
/// The object identifier of the extension that says whether a certificate is a CA's.
const BASIC_CONSTRAINTS: [u8; 5] = [6, 3, 0x55, 0x1d, 0x13];
const TRUE: [u8; 3] = [1, 1, 0xff];

/// A certificate of any version, in a form that webpki reads.
#[derive(Debug)]
pub(super) struct Readable<'a> {
    pub(super) certificate: CertificateDer<'a>,
    /// If the certificate is a copy: its signed part, and that part as it was really signed.
    signed_part: Option<(Vec<u8>, &'a [u8])>,
}

impl<'a> Readable<'a> {
    pub(super) fn new(original: &'a [u8]) -> Self {
        Self::marked(original).unwrap_or(Self {
            certificate: original.into(),
            signed_part: None,
        })
    }

    fn marked(original: &'a [u8]) -> Option<Self> {
        let contents = |der| AnyRef::from_der(der).ok().map(|any| any.value());
        let sequence = |parts: [&[u8]; 2]| {
            AnyRef::new(Tag::Sequence, &parts.concat())
                .ok()?
                .to_der()
                .ok()
        };
        let body = contents(original)?;
        let signed = signed_part(original)?;
        // Without a version, the serial number comes first.
        let fields = contents(signed).filter(|fields| fields.first() == Some(&INTEGER_TAG))?;
        let marked = sequence([&VERSION_3, fields])?;
        let certificate = sequence([&marked, &body[signed.len()..]])?.into();
        Some(Self {
            certificate,
            signed_part: Some((marked, signed)),
        })
    }

    /// A copy of a version 3 certificate that says `CA:FALSE` where the original says `CA:TRUE`.
    pub(super) fn as_leaf(original: &'a [u8]) -> Option<Self> {
        let signed = signed_part(original)?;
        let start = memmem::rfind(signed, &BASIC_CONSTRAINTS)? + BASIC_CONSTRAINTS.len();
        // The extension may be marked critical. Then an octet string wraps a sequence, each with a
        // header of two bytes, and the sequence starts with the flag.
        let extension = &signed[start..];
        let flag = extension
            .strip_prefix(&TRUE)
            .unwrap_or(extension)
            .get(4..)?;
        let after_flag = flag.strip_prefix(&TRUE)?;
        let signed_start = memmem::find(original, signed)?;
        let mut copy = original.to_vec();
        copy[signed_start + signed.len() - after_flag.len() - 1] = 0;
        Some(Self {
            signed_part: Some((signed_part(&copy)?.into(), signed)),
            certificate: copy.into(),
        })
    }

    pub(super) fn adapt(
        &'a self,
        algorithm: &'a dyn SignatureVerificationAlgorithm,
    ) -> Adapted<'a> {
        Adapted {
            readable: self,
            algorithm,
        }
    }
}

/// The part of a certificate that its issuer has signed, with its header.
fn signed_part(certificate: &[u8]) -> Option<&[u8]> {
    let body = AnyRef::from_der(certificate).ok()?.value();
    SliceReader::new(body).ok()?.tlv_bytes().ok()
}

/// A signature algorithm that, when it is given the rewritten part of a certificate,
/// verifies the original bytes instead.
#[derive(Debug)]
pub(super) struct Adapted<'a> {
    readable: &'a Readable<'a>,
    algorithm: &'a dyn SignatureVerificationAlgorithm,
}

impl SignatureVerificationAlgorithm for Adapted<'_> {
    fn verify_signature(
        &self,
        key: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        let message = match &self.readable.signed_part {
            Some((marked, original)) if marked == message => original,
            _ => message,
        };
        self.algorithm.verify_signature(key, message, signature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.algorithm.public_key_alg_id()
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.algorithm.signature_alg_id()
    }
}
