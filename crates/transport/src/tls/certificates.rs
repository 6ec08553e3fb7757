//! Parses X.509 certificates.

use std::ops::Range;
use std::time::SystemTime;

use aws_lc_rs::digest::{SHA256, digest};
use rustls::RootCertStore;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use yasna::models::ObjectIdentifier;
use yasna::{ASN1Result, BERReader, Tag, tags};

use super::error::TlsError;

/// The index of `validity` in a `TBSCertificate`. It follows the version, the serial number, the
/// signature algorithm and the issuer (RFC 5280 §4.1).
const VALIDITY_FIELD: usize = 4;
/// The index of `serialNumber` in a `TBSCertificate`.
const SERIAL_FIELD: usize = 1;
/// The object identifier of the Authority Key Identifier extension (RFC 5280 §4.2.1.1).
const AUTHORITY_KEY_ID: [u64; 4] = [2, 5, 29, 35];

/// One or more X.509 certificates: a chain with its leaf first, or a set of roots.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Certificates(pub(super) Vec<CertificateDer<'static>>);

impl Certificates {
    /// Parses every certificate in PEM text. Fails if there is none, or if any is malformed.
    pub fn from_pem(pem: &str) -> Result<Self, TlsError> {
        let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
        let all = all.ok().filter(|all| !all.is_empty()).ok_or(TlsError::NoCertificate)?;
        // Adding to a throwaway store parses each certificate now, while an error can still be
        // attributed to the file that it came from.
        for certificate in &all {
            RootCertStore::empty().add(certificate.clone())?;
        }
        Ok(Self(all))
    }

    /// Returns each certificate in DER.
    pub fn der(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(|certificate| &**certificate)
    }

    /// Returns the first DNS name of the leaf certificate that is not a wildcard.
    pub fn host_name(&self) -> Option<String> {
        let leaf = webpki::EndEntityCert::try_from(self.0.first()?).ok()?;
        leaf.valid_dns_names().find(|name| !name.starts_with('*')).map(str::to_owned)
    }

    /// Returns whether the leaf certificate names `host`, which is a host name or an IP address.
    pub fn is_for(&self, host: &str) -> bool {
        let leaf = self.0.first().and_then(|leaf| webpki::EndEntityCert::try_from(leaf).ok());
        let name = ServerName::try_from(host).ok();
        leaf.zip(name)
            .is_some_and(|(leaf, name)| leaf.verify_is_valid_for_subject_name(&name).is_ok())
    }

    /// Returns the validity period of the leaf certificate.
    pub fn validity(&self) -> Option<Range<SystemTime>> {
        fn read_time(reader: BERReader<'_, '_>) -> ASN1Result<SystemTime> {
            Ok(match reader.lookahead_tag()? {
                tags::TAG_UTCTIME => (*reader.read_utctime()?.datetime()).into(),
                _ => (*reader.read_generalized_time()?.datetime()).into(),
            })
        }
        let fields = sequence_elements(&tbs_certificate(self.0.first()?)?)?;
        let validity = yasna::parse_der(fields.get(VALIDITY_FIELD)?, |reader| {
            reader.read_sequence(|times| {
                let not_before = read_time(times.next())?;
                let not_after = read_time(times.next())?;
                Ok(not_before..not_after)
            })
        });
        validity.ok()
    }

    /// Returns the key identifier of the leaf certificate's issuer, and its serial number. Together
    /// they name it to its CA (RFC 9773 §4.1).
    pub fn issuer_key_and_serial(&self) -> Option<(Vec<u8>, Vec<u8>)> {
        let fields = sequence_elements(&tbs_certificate(self.0.first()?)?)?;
        // The extensions are the last field.
        let extensions = sequence_elements(&contents(fields.last()?)?)?;
        let key_id = extensions.iter().find_map(|extension| authority_key_id(extension))?;
        Some((key_id, contents(fields.get(SERIAL_FIELD)?)?))
    }
}

/// Returns the key identifier in an extension, if that is the Authority Key Identifier.
fn authority_key_id(extension: &[u8]) -> Option<Vec<u8>> {
    let parts = sequence_elements(extension)?;
    let kind = yasna::parse_der(parts.first()?, |reader| reader.read_oid()).ok()?;
    if kind != ObjectIdentifier::from_slice(&AUTHORITY_KEY_ID) {
        return None;
    }
    let members = sequence_elements(&contents(parts.last()?)?)?;
    let key_id = yasna::parse_der(members.first()?, |reader| {
        reader.read_tagged_implicit(Tag::context(0), |reader| reader.read_bytes())
    });
    key_id.ok()
}

/// Returns a DER value without its tag and length.
fn contents(value: &[u8]) -> Option<Vec<u8>> {
    let tagged = yasna::parse_der(value, |reader| reader.read_tagged_der()).ok()?;
    Some(tagged.value().into())
}

/// Splits a DER `SEQUENCE` into the encodings of its elements.
fn sequence_elements(sequence: &[u8]) -> Option<Vec<Vec<u8>>> {
    yasna::parse_der(sequence, |reader| reader.collect_sequence_of(|element| element.read_der()))
        .ok()
}

/// Returns the `TBSCertificate`, the part of a certificate that its issuer signed.
fn tbs_certificate(certificate: &[u8]) -> Option<Vec<u8>> {
    sequence_elements(certificate)?.into_iter().next()
}

/// Returns the SHA-256 digest of a certificate's `TBSCertificate`, by which DNS stamps pin it.
pub(super) fn pin_of(certificate: &[u8]) -> Option<[u8; 32]> {
    digest(&SHA256, &tbs_certificate(certificate)?).as_ref().try_into().ok()
}
