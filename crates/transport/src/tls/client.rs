//! The client's TLS configuration and the roots that it trusts.

use std::sync::Arc;

use rustls::client::Resumption;
use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, RootCertStore};

use super::alpn::{HTTP1, HTTP2};
use super::certificates::Certificates;
use super::error::TlsError;
use super::pins;
use super::provider::provider;

/// A TLS client configuration that trusts the system's root certificates and any extra ones.
///
/// The operating system's own verifier is not used. On Windows and macOS it may fetch revocation
/// lists, and so wait for a DNS answer that needs the very connection that is being verified.
#[derive(Clone)]
pub struct ClientTls {
    config: Arc<ClientConfig>,
    roots: Arc<RootCertStore>,
}

impl ClientTls {
    /// Creates a configuration that offers HTTP/2 and HTTP/1.1, and never resumes a session. Fails
    /// if there is no root certificate at all.
    pub fn new(extra_roots: Vec<Certificates>) -> Result<Self, TlsError> {
        let mut roots = RootCertStore::empty();
        for root in extra_roots.into_iter().flat_map(|certificates| certificates.0) {
            roots.add(root)?;
        }
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        if roots.is_empty() {
            return Err(TlsError::NoRoots);
        }
        let roots = Arc::new(roots);
        let mut config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots.clone())
            .with_no_client_auth();
        config.alpn_protocols = vec![HTTP2.into(), HTTP1.into()];
        // A session ticket works like a cookie: it would let a server follow a client from one
        // network to the next.
        config.resumption = Resumption::disabled();
        Ok(Self { config: config.into(), roots })
    }

    /// Returns a configuration that trusts the same roots, and offers only the ALPN `protocol`.
    pub fn for_protocol(&self, protocol: &[u8]) -> Self {
        let mut config = ClientConfig::clone(&self.config);
        config.alpn_protocols = vec![protocol.into()];
        Self { config: config.into(), roots: self.roots.clone() }
    }

    /// Returns the underlying `rustls` configuration.
    pub fn config(&self) -> Arc<ClientConfig> {
        self.config.clone()
    }

    /// Returns whether a server's `chain` has a valid path that includes one of `pins`.
    pub(crate) fn matches_pin(&self, chain: &[CertificateDer<'_>], pins: &[[u8; 32]]) -> bool {
        pins::is_on_verified_path(chain, &self.roots.roots, pins)
    }
}
