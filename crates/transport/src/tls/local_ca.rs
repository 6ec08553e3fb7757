//! A certificate authority for a home network, or for tests.

use std::time::{Duration, SystemTime};

use odoh_formats::Host;
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};

use super::error::TlsError;

const DAY: Duration = Duration::from_secs(86_400);
/// The lifetime of the CA's certificate. It is long, because every peer has to be given a new one.
const CA_DAYS: u32 = 3_650;
/// The lifetime of a host certificate. With the day of backdating it comes to 825 days, the most
/// that Apple's systems accept.
const HOST_DAYS: u32 = 824;

/// A certificate and its private key, as PEM text.
pub struct Pem {
    /// The X.509 certificate.
    pub certificate: String,
    /// The unencrypted private key, in PKCS#8.
    pub key: String,
}

/// A private certificate authority that issues server certificates.
pub struct LocalCa(Issuer<'static, KeyPair>);

fn with_name_and_validity(
    mut parameters: CertificateParams,
    common_name: &str,
    days: u32,
) -> CertificateParams {
    parameters.distinguished_name.push(DnType::CommonName, common_name);
    // Backdated by a day, so that a peer whose clock is behind accepts the certificate.
    parameters.not_before = (SystemTime::now() - DAY).into();
    parameters.not_after = (SystemTime::now() + DAY * days).into();
    parameters
}

fn ca_parameters() -> CertificateParams {
    let mut parameters =
        with_name_and_validity(CertificateParams::default(), "ODoH local CA", CA_DAYS);
    // The CA signs host certificates only, and no intermediate CA.
    parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    parameters
}

impl LocalCa {
    /// Creates a CA with a new key. Also returns its self-signed certificate and its key, for the
    /// caller to save.
    pub fn generate() -> Result<(Self, Pem), TlsError> {
        let key = KeyPair::generate()?;
        let certificate = ca_parameters().self_signed(&key)?;
        let pem = Pem { certificate: certificate.pem(), key: key.serialize_pem() };
        Ok((Self(Issuer::new(ca_parameters(), key)), pem))
    }

    /// Restores a CA from the private key that [`generate`](Self::generate) returned.
    pub fn from_key(key_pem: &str) -> Result<Self, TlsError> {
        let key = KeyPair::from_pem(key_pem).map_err(|_| TlsError::NoKey)?;
        Ok(Self(Issuer::new(ca_parameters(), key)))
    }

    /// Issues a server certificate for `host`, with a new key.
    pub fn issue(&self, host: &Host) -> Result<Pem, TlsError> {
        // A certificate names an IPv6 address without the brackets that it has in a URL.
        let name = host.to_string().replace(['[', ']'], "");
        let mut parameters =
            with_name_and_validity(CertificateParams::new([name.clone()])?, &name, HOST_DAYS);
        parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        parameters.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate()?;
        Ok(Pem {
            certificate: parameters.signed_by(&key, &self.0)?.pem(),
            key: key.serialize_pem(),
        })
    }
}
