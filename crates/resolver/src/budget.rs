//! Counts and bounds the work that one question causes.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::{Limit, limits};

/// The work done to resolve one question.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cost {
    /// The number of upstream queries, including those shared with other questions.
    pub sends: u32,
    /// The number of signatures checked, whether or not they verified.
    pub signature_checks: u32,
    /// The number of names hashed for NSEC3 proofs. A hash counts once, whatever its iterations.
    pub nsec3_hashes: u32,
}

/// Counters for one question. All its nested lookups share them and none resets them, so a hostile
/// zone cannot multiply one kind of work by another.
///
/// Each `charge_` method counts one unit of work, or fails if the limit has been reached.
#[derive(Default)]
pub(crate) struct Budget {
    sends: AtomicU32,
    speculative_sends: AtomicU32,
    referrals: AtomicU32,
    address_fetches: AtomicU32,
    restarts: AtomicU32,
    signature_checks: AtomicU32,
    hashes: AtomicU32,
    yields: AtomicU32,
}

fn charge(counter: &AtomicU32, maximum: u32, limit: Limit) -> Result<(), Limit> {
    let next = |spent| (spent < maximum).then_some(spent + 1);
    counter.fetch_update(Relaxed, Relaxed, next).map(drop).map_err(|_| limit)
}

impl Budget {
    pub(crate) fn charge_send(&self) -> Result<(), Limit> {
        charge(&self.sends, limits::SENDS_PER_QUESTION, Limit::Sends)
    }

    pub(crate) fn charge_referral(&self) -> Result<(), Limit> {
        charge(&self.referrals, limits::REFERRALS, Limit::Referrals)
    }

    /// Charges for a query that only tries to find a nearer server, on top of its
    /// [`charge_send`](Self::charge_send). Returns whether that is allowed.
    pub(crate) fn try_charge_speculation(&self) -> bool {
        charge(&self.speculative_sends, limits::SPECULATIVE_SENDS, Limit::Sends).is_ok()
    }

    /// Charges for a lookup of a name server's address.
    pub(crate) fn charge_address_fetch(&self) -> Result<(), Limit> {
        charge(&self.address_fetches, limits::ADDRESS_FETCHES, Limit::AddressFetches)
    }

    /// Charges for fetching bogus data again from another server. Returns whether that is allowed.
    pub(crate) fn try_charge_restart(&self) -> bool {
        charge(&self.restarts, limits::VALIDATION_RESTARTS, Limit::Validation).is_ok()
    }

    /// Charges for a signature check. The checks are bounded indirectly: every few of them take a
    /// [`pause`](Self::pause), and pauses are limited.
    pub(crate) async fn charge_signature_check(&self) -> Result<(), Limit> {
        let done = self.signature_checks.load(Relaxed);
        if done > 0 && done.is_multiple_of(limits::WORK_BETWEEN_YIELDS) {
            self.pause().await?;
        }
        self.signature_checks.fetch_add(1, Relaxed);
        Ok(())
    }

    pub(crate) fn record_hashes(&self, count: u32) {
        self.hashes.fetch_add(count, Relaxed);
    }

    /// Yields to the runtime, so that expensive validation cannot starve other questions.
    pub(crate) async fn pause(&self) -> Result<(), Limit> {
        charge(&self.yields, limits::YIELDS, Limit::Validation)?;
        tokio::task::yield_now().await;
        Ok(())
    }

    pub(crate) fn cost(&self) -> Cost {
        Cost {
            sends: self.sends.load(Relaxed),
            signature_checks: self.signature_checks.load(Relaxed),
            nsec3_hashes: self.hashes.load(Relaxed),
        }
    }
}
