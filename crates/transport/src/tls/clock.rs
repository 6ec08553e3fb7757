//! Recognises certificates whose only fault is that they start in the future.
//!
//! A trusted CA has signed such a certificate, so it shows that this machine's clock is behind.

use std::time::Duration;

use rustls::pki_types::UnixTime;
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

    /// Records a certificate that becomes valid only at `valid_from`.
    pub(super) fn note(&self, valid_from: UnixTime) {
        self.0.send_replace(Some(Sign { valid_from, seen_at: Instant::now() }));
    }
}
