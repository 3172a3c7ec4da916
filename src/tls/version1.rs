//! X.509 version 1 certificates, which `openssl x509 -req` long made by default and webpki cannot read.
//!
//! One means just what a version 3 certificate without extensions does. So webpki is shown a copy that is
//! marked as version 3, and makes all its checks on that, but the issuer's signature is held against the
//! bytes that were really signed.

use pkcs8::der::asn1::AnyRef;
use pkcs8::der::{Decode, Encode, Reader, SliceReader, Tag};
use rustls::pki_types::{
    AlgorithmIdentifier, CertificateDer, InvalidSignature, SignatureVerificationAlgorithm,
};

/// The field that version 1 leaves out: `[0] { INTEGER 2 }`.
const VERSION_3: [u8; 5] = [0xa0, 3, 2, 1, 2];
const INTEGER_TAG: u8 = 2;

/// A certificate of any version, in a form that webpki reads.
#[derive(Debug)]
pub(super) struct Readable<'a> {
    pub(super) certificate: CertificateDer<'a>,
    /// For a version 1 certificate, its signed part with the version field added, and as it was
    /// really signed.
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
        let signed = SliceReader::new(body).ok()?.tlv_bytes().ok()?;
        // Without a version, the serial number comes first.
        let fields = contents(signed).filter(|fields| fields.first() == Some(&INTEGER_TAG))?;
        let marked = sequence([&VERSION_3, fields])?;
        let certificate = sequence([&marked, &body[signed.len()..]])?.into();
        Some(Self {
            certificate,
            signed_part: Some((marked, signed)),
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

/// A signature algorithm that, when it is given the rewritten part of a version 1 certificate,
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
