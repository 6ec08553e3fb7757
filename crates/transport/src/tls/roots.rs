//! The root certificates that a client trusts, which follow changes to the system's.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustls::RootCertStore;
use rustls::client::WebPkiServerVerifier;

use super::certificates::Certificates;
use super::error::TlsError;
use super::provider::provider;

/// The age at which a handshake reads the system's roots again, so that a removed root stops
/// counting. Reading blocks its thread for some milliseconds.
pub(super) const ROUTINE_AGE: Duration = Duration::from_secs(300);
/// The age at which a certificate of an unknown issuer has them read again. Any server can cause
/// that, so this bounds the work.
pub(super) const UNKNOWN_ISSUER_AGE: Duration = Duration::from_secs(5);

/// The system's root certificates, and the operator's extra ones.
#[derive(Debug)]
pub(super) struct Roots {
    extra: RootCertStore,
    latest: Mutex<Reading>,
}

#[derive(Debug)]
struct Reading {
    trusted: Trusted,
    at: Instant,
}

/// One state of the [`Roots`].
#[derive(Clone, Debug)]
pub(super) struct Trusted {
    pub(super) store: Arc<RootCertStore>,
    pub(super) verifier: Arc<WebPkiServerVerifier>,
}

impl Roots {
    /// Reads the system's roots. Fails if there is no root at all.
    pub(super) fn new(extra_roots: Vec<Certificates>) -> Result<Arc<Self>, TlsError> {
        let mut extra = RootCertStore::empty();
        for root in extra_roots.into_iter().flat_map(|certificates| certificates.0) {
            extra.add(root)?;
        }
        let trusted = Trusted::new(&extra, rustls_native_certs::load_native_certs())?;
        Ok(Arc::new(Self { extra, latest: Reading { trusted, at: Instant::now() }.into() }))
    }

    /// Returns the roots, and first reads the system's again if that was last done `max_age` ago.
    pub(super) fn no_older_than(&self, max_age: Duration) -> Trusted {
        let mut latest = self.latest.lock();
        if latest.at.elapsed() < max_age {
            return latest.trusted.clone();
        }
        // Other handshakes go on with the old roots in the meantime.
        latest.at = Instant::now();
        drop(latest);
        let system = rustls_native_certs::load_native_certs();
        // A store that cannot be read for the moment must not cut the daemon off.
        let is_unreadable = system.certs.is_empty() && !system.errors.is_empty();
        let fresh = Trusted::new(&self.extra, system).ok().filter(|_| !is_unreadable);
        let mut latest = self.latest.lock();
        if let Some(fresh) = fresh {
            latest.trusted = fresh;
        }
        latest.trusted.clone()
    }

    /// Returns the roots as they were last read.
    pub(super) fn current(&self) -> Trusted {
        self.latest.lock().trusted.clone()
    }
}

impl Trusted {
    fn new(
        extra: &RootCertStore,
        system: rustls_native_certs::CertificateResult,
    ) -> Result<Self, TlsError> {
        let mut store = extra.clone();
        store.add_parsable_certificates(system.certs);
        let store = Arc::new(store);
        let verifier = WebPkiServerVerifier::builder_with_provider(store.clone(), provider());
        Ok(Self { store, verifier: verifier.build().map_err(|_| TlsError::NoRoots)? })
    }
}
