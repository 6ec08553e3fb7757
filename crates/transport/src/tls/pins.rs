//! Certificate pins, as DNS stamps carry them.

use rustls::pki_types::{CertificateDer, TrustAnchor, UnixTime};
use webpki::{EndEntityCert, KeyUsage, VerifiedPath};

use super::certificates::pin_of;
use super::clock::MAX_LATER_TIMES;
use super::provider::provider;

/// Returns whether a valid path leads from the leaf of `chain` to one of `roots` and includes a
/// pinned certificate.
///
/// Being in `chain` is not enough: certificates are public, so a server can append anyone's.
pub(super) fn is_on_verified_path(
    chain: &[CertificateDer<'_>],
    roots: &[TrustAnchor<'_>],
    pins: &[[u8; 32]],
    may_start_in_future: bool,
) -> bool {
    let is_pinned = |certificate: &[u8]| pin_of(certificate).is_some_and(|pin| pins.contains(&pin));
    let Some((leaf, intermediates)) = chain.split_first() else { return false };
    // A trust anchor has lost the bytes that a pin covers. It counts as pinned if the server sent a
    // pinned certificate with the anchor's name and key.
    let pinned_issuers: Vec<_> = intermediates
        .iter()
        .filter(|certificate| is_pinned(certificate))
        .filter_map(|certificate| webpki::anchor_from_trusted_cert(certificate).ok())
        .collect();
    let has_pin = |path: &VerifiedPath<'_>| {
        let anchor = path.anchor();
        let is_anchor = |issuer: &TrustAnchor<'_>| {
            issuer.subject == anchor.subject
                && issuer.subject_public_key_info == anchor.subject_public_key_info
        };
        let has_pin = is_pinned(leaf)
            || path.intermediate_certificates().any(|certificate| is_pinned(&certificate.der()))
            || pinned_issuers.iter().any(is_anchor);
        // This error makes the search go on with other paths.
        if has_pin { Ok(()) } else { Err(webpki::Error::UnknownIssuer) }
    };
    let algorithms = provider().signature_verification_algorithms.all;
    let usage = KeyUsage::server_auth();
    let Ok(leaf) = EndEntityCert::try_from(leaf) else { return false };
    let mut time = UnixTime::now();
    for _ in 0..=MAX_LATER_TIMES {
        let check = Some(&has_pin as _);
        match leaf.verify_for_usage(algorithms, roots, intermediates, time, usage, None, check) {
            Err(webpki::Error::CertNotValidYet { not_before, .. }) if may_start_in_future => {
                time = not_before;
            }
            outcome => return outcome.is_ok(),
        }
    }
    false
}
