//! Makes a certificate signing request (RFC 2986).

use rcgen::{CertificateParams, DistinguishedName, KeyPair};

use super::error::TlsError;

/// A certificate signing request, with the new private key that it is for.
pub struct CertificateRequest {
    /// The request, in DER.
    pub der: Vec<u8>,
    /// The private key, in PEM.
    pub key_pem: String,
}

impl CertificateRequest {
    /// Generates a key, and requests a certificate for `hosts`, which are names or IP addresses.
    pub fn new(hosts: &[String]) -> Result<Self, TlsError> {
        let key = KeyPair::generate()?;
        let mut parameters = CertificateParams::new(hosts)?;
        parameters.distinguished_name = DistinguishedName::new();
        let der = parameters.serialize_request(&key)?.der().to_vec();
        Ok(Self { der, key_pem: key.serialize_pem() })
    }
}
