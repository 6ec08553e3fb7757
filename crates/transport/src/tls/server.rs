//! The server's TLS configuration, whose certificate can be replaced while the server runs.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::RwLock;
use rcgen::{CertificateParams, CustomExtension, KeyPair};
use rustls::ServerConfig;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::server::{ClientHello, NoServerSessionStorage, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use super::alpn::{ACME_PROTOCOL, HTTP1, HTTP2};
use super::certificates::Certificates;
use super::error::TlsError;
use super::provider::provider;

/// A server's certificate chain together with its private key.
#[derive(Clone)]
pub struct Identity(Arc<CertifiedKey>);

impl Identity {
    /// Pairs a chain with a PEM private key. Fails unless the key belongs to the chain's first
    /// certificate.
    pub fn new(chain: Certificates, key_pem: &str) -> Result<Self, TlsError> {
        let key = PrivateKeyDer::from_pem_slice(key_pem.as_bytes()).map_err(|_| TlsError::NoKey)?;
        match CertifiedKey::from_der(chain.0, key, &provider()) {
            Ok(identity) => Ok(Self(identity.into())),
            Err(rustls::Error::InconsistentKeys(_)) => Err(TlsError::KeyMismatch),
            Err(error) => Err(error.into()),
        }
    }

    /// Returns the certificate chain, leaf first.
    pub fn chain(&self) -> Certificates {
        Certificates(self.0.cert.clone())
    }
}

/// Chooses the certificate for each handshake.
#[derive(Debug, Default)]
struct CertResolver {
    identity: RwLock<Option<Arc<CertifiedKey>>>,
    /// The certificates for pending ACME challenges, by host name.
    challenges: RwLock<HashMap<String, Arc<CertifiedKey>>>,
}

impl ResolvesServerCert for CertResolver {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        // An ACME validator offers this protocol and no other (RFC 8737 §3).
        let is_acme_validator = hello.alpn().into_iter().flatten().eq([ACME_PROTOCOL]);
        if is_acme_validator {
            self.challenges.read().get(hello.server_name()?).cloned()
        } else {
            self.identity.read().clone()
        }
    }
}

/// A TLS server configuration with a replaceable certificate. Clones share the certificate.
///
/// Handshakes fail until [`present`](Self::present) has been called.
#[derive(Clone)]
pub struct ServerTls {
    config: Arc<ServerConfig>,
    resolver: Arc<CertResolver>,
}

impl ServerTls {
    /// Creates a configuration for HTTP/2, HTTP/1.1 and ACME challenges that never resumes a
    /// session.
    pub fn new() -> Result<Self, TlsError> {
        let resolver = Arc::<CertResolver>::default();
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(resolver.clone());
        config.alpn_protocols = vec![HTTP2.into(), HTTP1.into(), ACME_PROTOCOL.into()];
        // A resumed session would tie a client's connections together across its networks.
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Ok(Self { config: config.into(), resolver })
    }

    /// Returns a configuration that shares this one's certificate, and accepts only the ALPN
    /// `protocol`.
    pub fn for_protocol(&self, protocol: &[u8]) -> Self {
        let mut config = ServerConfig::clone(&self.config);
        config.alpn_protocols = vec![protocol.into()];
        Self { config: config.into(), resolver: self.resolver.clone() }
    }

    /// Returns the underlying `rustls` configuration.
    pub fn config(&self) -> Arc<ServerConfig> {
        self.config.clone()
    }

    /// Sets the certificate for new connections. Open connections are not affected.
    pub fn present(&self, identity: Identity) {
        *self.resolver.identity.write() = Some(identity.0);
    }

    /// Returns the certificate and key in use, if any have been set.
    pub fn identity(&self) -> Option<Identity> {
        self.resolver.identity.read().clone().map(Identity)
    }

    /// Starts answering the TLS-ALPN-01 challenge for a host name or an IP address, given the
    /// SHA-256 digest of its key authorization.
    pub fn answer_challenge(&self, name: &str, digest: &[u8]) -> Result<(), TlsError> {
        let key = KeyPair::generate()?;
        let mut parameters = CertificateParams::new([name.to_owned()])?;
        parameters.custom_extensions = vec![CustomExtension::new_acme_identifier(digest)];
        let certificate = parameters.self_signed(&key)?.into();
        let key = provider().key_provider.load_private_key(key.into())?;
        let challenge = CertifiedKey::new(vec![certificate], key);
        self.resolver.challenges.write().insert(server_name_for(name), challenge.into());
        Ok(())
    }

    /// Stops answering all TLS-ALPN-01 challenges.
    pub fn end_challenges(&self) {
        self.resolver.challenges.write().clear();
    }
}

/// Returns the server name (SNI) that an ACME validator sends for a host. For an IP address, that
/// is its reverse name (RFC 8738 §6).
fn server_name_for(host: &str) -> String {
    match host.parse() {
        Err(_) => host.into(),
        Ok(IpAddr::V4(address)) => {
            let labels = address.octets().into_iter().rev().map(|byte| format!("{byte}."));
            labels.collect::<String>() + "in-addr.arpa"
        }
        Ok(IpAddr::V6(address)) => {
            let bytes = address.octets().into_iter().rev();
            let labels = bytes.map(|byte| format!("{:x}.{:x}.", byte & 15, byte >> 4));
            labels.collect::<String>() + "ip6.arpa"
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_challenge_for_an_address_is_served_under_its_reverse_name() {
        assert_eq!(server_name_for("relay.example"), "relay.example");
        assert_eq!(server_name_for("192.0.2.1"), "1.2.0.192.in-addr.arpa");
        let zeros = "0.".repeat(22);
        assert_eq!(server_name_for("2001:db8::2a"), format!("a.2.{zeros}8.b.d.0.1.0.0.2.ip6.arpa"));
    }
}
