//! Reading certificates.

use std::ops::Range;
use std::time::SystemTime;

use aws_lc_rs::digest::{SHA256, digest};
use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use yasna::{ASN1Result, BERReader, tags};

use super::TlsError;

/// One or more certificates.
#[derive(Clone, Debug)]
pub struct Certificates(pub(super) Vec<CertificateDer<'static>>);

impl Certificates {
    pub fn from_pem(pem: &str) -> Result<Self, TlsError> {
        let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
        let all = all.ok().filter(|all| !all.is_empty()).ok_or(TlsError::NoCertificate)?;
        // Only to parse them now, so that a bad one is blamed on its own file.
        all.iter().try_for_each(|certificate| RootCertStore::empty().add(certificate.clone()))?;
        Ok(Self(all))
    }

    /// The first host name, not a wildcard, that the first certificate is for.
    pub fn host_name(&self) -> Option<String> {
        let leaf = webpki::EndEntityCert::try_from(self.0.first()?).ok()?;
        leaf.valid_dns_names().find(|name| !name.starts_with('*')).map(str::to_owned)
    }

    /// When the first certificate is valid.
    pub fn validity(&self) -> Option<Range<SystemTime>> {
        fn time(reader: BERReader<'_, '_>) -> ASN1Result<SystemTime> {
            Ok(match reader.lookahead_tag()? {
                tags::TAG_UTCTIME => (*reader.read_utctime()?.datetime()).into(),
                _ => (*reader.read_generalized_time()?.datetime()).into(),
            })
        }
        // After the version, the serial number, the algorithm and the issuer.
        let validity = elements(&signed_part(self.0.first()?)?)?.into_iter().nth(4)?;
        let read = |reader: BERReader<'_, '_>| {
            reader.read_sequence(|both| Ok(time(both.next())?..time(both.next())?))
        };
        yasna::parse_der(&validity, read).ok()
    }
}

fn elements(sequence: &[u8]) -> Option<Vec<Vec<u8>>> {
    yasna::parse_der(sequence, |reader| reader.collect_sequence_of(|element| element.read_der()))
        .ok()
}

fn signed_part(certificate: &[u8]) -> Option<Vec<u8>> {
    elements(certificate)?.into_iter().next()
}

/// The SHA-256 of a certificate's signed part, by which DNS stamps pin it.
pub(crate) fn pin_of(certificate: &[u8]) -> Option<[u8; 32]> {
    digest(&SHA256, &signed_part(certificate)?).as_ref().try_into().ok()
}
