//! A certificate authority for a home network, or for tests.

use std::time::{Duration, SystemTime};

use odoh_formats::Host;
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};

use super::TlsError;

const DAY: Duration = Duration::from_secs(86_400);
const CA_DAYS: u32 = 3_650;
/// The most that Apple's systems accept, with the day by which it is dated back.
const HOST_DAYS: u32 = 824;

/// A certificate and its private key.
pub struct Pem {
    pub certificate: String,
    pub key: String,
}

pub struct LocalCa(Issuer<'static, KeyPair>);

fn named(mut parameters: CertificateParams, common_name: &str, days: u32) -> CertificateParams {
    parameters.distinguished_name.push(DnType::CommonName, common_name);
    (parameters.not_before, parameters.not_after) =
        ((SystemTime::now() - DAY).into(), (SystemTime::now() + DAY * days).into());
    parameters
}

fn ca_parameters() -> CertificateParams {
    let mut parameters = named(CertificateParams::default(), "ODoH local CA", CA_DAYS);
    parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    parameters
}

impl LocalCa {
    pub fn generate() -> Result<(Self, Pem), TlsError> {
        let key = KeyPair::generate()?;
        let pem =
            Pem { certificate: ca_parameters().self_signed(&key)?.pem(), key: key.serialize_pem() };
        Ok((Self(Issuer::new(ca_parameters(), key)), pem))
    }

    /// One that [`generate`](Self::generate) made earlier.
    pub fn from_key(key_pem: &str) -> Result<Self, TlsError> {
        Ok(Self(Issuer::new(
            ca_parameters(),
            KeyPair::from_pem(key_pem).map_err(|_| TlsError::NoKey)?,
        )))
    }

    pub fn issue(&self, host: &Host) -> Result<Pem, TlsError> {
        let name = host.to_string().replace(['[', ']'], "");
        let mut parameters = named(CertificateParams::new([name.clone()])?, &name, HOST_DAYS);
        parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        parameters.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate()?;
        Ok(Pem {
            certificate: parameters.signed_by(&key, &self.0)?.pem(),
            key: key.serialize_pem(),
        })
    }
}
