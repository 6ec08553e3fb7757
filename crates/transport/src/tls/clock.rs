//! Recognises certificates whose only fault is that they start in the future.
//!
//! A trusted CA has signed such a certificate, so it shows that this machine's clock is behind.

use std::sync::Arc;
use std::time::Duration;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, DigitallySignedStruct, Error, SignatureScheme};
use tokio::sync::watch;
use tokio::time::Instant;

/// The most times that a chain is verified again at a later time: once for each of its
/// certificates.
pub(super) const MAX_LATER_TIMES: usize = 4;
/// How long one certificate counts as a sign. While the clock is wrong, each retry brings a new
/// one.
const SIGN_HOLDS: Duration = Duration::from_secs(600);

/// What servers' certificates have shown about this machine's clock. Clones share their knowledge.
#[derive(Clone, Debug, Default)]
pub struct ClockSigns(watch::Sender<Option<Sign>>);

#[derive(Clone, Copy, Debug)]
struct Sign {
    /// The first moment at which the certificate is valid.
    valid_from: UnixTime,
    seen_at: Instant,
}

impl ClockSigns {
    /// Returns by how much at least the clock seems to be behind, or `None` if it does not.
    pub fn lag(&self) -> Option<Duration> {
        let sign = self.0.borrow().filter(|sign| sign.seen_at.elapsed() < SIGN_HOLDS)?;
        let seconds = sign.valid_from.as_secs().saturating_sub(UnixTime::now().as_secs());
        (seconds > 0).then(|| Duration::from_secs(seconds))
    }

    /// Completes as soon as the clock seems to be behind.
    pub async fn until_behind(&self) {
        let mut signs = self.0.subscribe();
        while self.lag().is_none() && signs.changed().await.is_ok() {}
    }
}

/// What becomes of a certificate whose only fault is that it starts in the future.
#[derive(Debug)]
pub(super) enum IfInFuture {
    RejectAndNote(ClockSigns),
    Accept,
}

/// The usual verifier, with a rule for certificates that start in the future.
#[derive(Debug)]
pub(super) struct ClockAwareVerifier {
    pub(super) usual: Arc<WebPkiServerVerifier>,
    pub(super) if_in_future: IfInFuture,
}

impl ServerCertVerifier for ClockAwareVerifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let verify_at = |time| self.usual.verify_server_cert(leaf, intermediates, name, ocsp, time);
        let mut valid_from = now;
        let mut outcome = verify_at(now);
        for _ in 0..MAX_LATER_TIMES {
            let Err(Error::InvalidCertificate(CertificateError::NotValidYetContext {
                not_before,
                ..
            })) = outcome
            else {
                break;
            };
            valid_from = not_before;
            outcome = verify_at(valid_from);
        }
        match &self.if_in_future {
            IfInFuture::RejectAndNote(signs) if outcome.is_ok() && valid_from != now => {
                signs.0.send_replace(Some(Sign { valid_from, seen_at: Instant::now() }));
                Err(CertificateError::NotValidYetContext { time: now, not_before: valid_from }
                    .into())
            }
            _ => outcome,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}
