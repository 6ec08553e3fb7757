//! The client's TLS configuration and the roots that it trusts.

use std::sync::Arc;

use rustls::ClientConfig;
use rustls::client::Resumption;
use rustls::pki_types::CertificateDer;

use super::alpn::{HTTP1, HTTP2};
use super::certificates::Certificates;
use super::clock::ClockSigns;
use super::error::TlsError;
use super::pins;
use super::provider::provider;
use super::roots::Roots;
use super::verifier::{IfInFuture, Verifier};

/// A TLS client configuration that trusts the system's root certificates and any extra ones. It
/// follows changes to the system's.
///
/// The operating system's own verifier is not used. On Windows and macOS it may fetch revocation
/// lists, and so wait for a DNS answer that needs the very connection that is being verified.
#[derive(Clone)]
pub struct ClientTls {
    config: Arc<ClientConfig>,
    roots: Arc<Roots>,
    accepts_future_certificates: bool,
}

impl ClientTls {
    /// Creates a configuration that offers HTTP/2 and HTTP/1.1, and never resumes a session. Fails
    /// if there is no root certificate at all.
    pub fn new(extra_roots: Vec<Certificates>) -> Result<Self, TlsError> {
        let roots = Roots::new(extra_roots)?;
        let verifier = Verifier { roots: roots.clone(), if_in_future: IfInFuture::Reject };
        let mut config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_no_client_auth();
        config.alpn_protocols = vec![HTTP2.into(), HTTP1.into()];
        // A session ticket works like a cookie: it would let a server follow a client from one
        // network to the next.
        config.resumption = Resumption::disabled();
        Ok(Self { config: config.into(), roots, accepts_future_certificates: false })
    }

    /// Returns a configuration that trusts the same roots, and offers only the ALPN `protocol`.
    pub fn for_protocol(&self, protocol: &[u8]) -> Self {
        let mut config = ClientConfig::clone(&self.config);
        config.alpn_protocols = vec![protocol.into()];
        Self { config: config.into(), ..self.clone() }
    }

    /// Returns a configuration that is as strict as this one, and tells `signs` of each certificate
    /// whose only fault is that it starts in the future.
    pub fn noting_clock_signs(&self, signs: &ClockSigns) -> Self {
        self.with_rule(IfInFuture::RejectAndNote(signs.clone()))
    }

    /// Returns a configuration that also accepts a certificate whose only fault is that it starts
    /// in the future. Use it only for what it takes to set the clock.
    pub fn accepting_future_certificates(&self) -> Self {
        self.with_rule(IfInFuture::Accept)
    }

    fn with_rule(&self, if_in_future: IfInFuture) -> Self {
        let accepts_future_certificates = matches!(if_in_future, IfInFuture::Accept);
        let verifier = Verifier { roots: self.roots.clone(), if_in_future };
        let mut config = ClientConfig::clone(&self.config);
        config.dangerous().set_certificate_verifier(Arc::new(verifier));
        Self { config: config.into(), accepts_future_certificates, ..self.clone() }
    }

    /// Returns the underlying `rustls` configuration.
    pub fn config(&self) -> Arc<ClientConfig> {
        self.config.clone()
    }

    /// Returns whether a server's `chain` has a valid path that includes one of `pins`.
    pub(crate) fn matches_pin(&self, chain: &[CertificateDer<'_>], pins: &[[u8; 32]]) -> bool {
        let store = self.roots.current().store;
        pins::is_on_verified_path(chain, &store.roots, pins, self.accepts_future_certificates)
    }
}
