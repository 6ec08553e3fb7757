//! Verifies servers' certificates.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, DigitallySignedStruct, Error, SignatureScheme};

use super::clock::{ClockSigns, MAX_LATER_TIMES};
use super::roots::{ROUTINE_AGE, Roots, UNKNOWN_ISSUER_AGE};

/// What becomes of a certificate whose only fault is that it starts in the future.
#[derive(Debug)]
pub(super) enum IfInFuture {
    Reject,
    RejectAndNote(ClockSigns),
    Accept,
}

/// The usual verifier under the current roots, with a rule for certificates that start in the
/// future.
#[derive(Debug)]
pub(super) struct Verifier {
    pub(super) roots: Arc<Roots>,
    pub(super) if_in_future: IfInFuture,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let verify_with = |max_age, time| {
            let verifier = self.roots.no_older_than(max_age).verifier;
            verifier.verify_server_cert(leaf, intermediates, name, ocsp, time)
        };
        let verify_at = |time| match verify_with(ROUTINE_AGE, time) {
            // A root that was added to the system a moment ago may have issued the certificate.
            // With an old root of the same name, the fault is a bad signature instead.
            Err(Error::InvalidCertificate(
                CertificateError::UnknownIssuer | CertificateError::BadSignature,
            )) => verify_with(UNKNOWN_ISSUER_AGE, time),
            outcome => outcome,
        };
        if matches!(self.if_in_future, IfInFuture::Reject) {
            return verify_at(now);
        }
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
                signs.note(valid_from);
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
        self.roots.current().verifier.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.roots.current().verifier.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.roots.current().verifier.supported_verify_schemes()
    }
}
