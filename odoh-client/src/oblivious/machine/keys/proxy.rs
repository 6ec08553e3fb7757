//! Fetching a target's key through the key proxy.
//!
//! Two fetches must give the same first key. Tor carries them over separate circuits, so the
//! target cannot tell by address that they belong together.

use std::time::Instant;

use rand::rngs::StdRng;

use super::lease::{self, Lease};
use crate::oblivious::error::{AttemptError, KeyError};
use crate::oblivious::machine::health::{Health, Pace};
use crate::oblivious::machine::timer::Timer;
use crate::oblivious::machine::types::{Key, KeyList, KeySource};

#[derive(Default)]
pub(super) struct ProxyKey {
    pub(super) lease: Option<Lease>,
    pub(super) health: Health,
    pub(super) is_fetching: bool,
    /// The outcome of the fetch that ended first.
    first: Option<Result<KeyList, AttemptError>>,
}

impl ProxyKey {
    /// Returns whether the two fetches are due, and if so counts them as in flight.
    pub(super) fn poll(&mut self, pace: Pace, timer: &mut Timer) -> bool {
        if self.is_fetching {
            return false;
        }
        let renew_at = self.lease.as_ref().map_or(timer.now, |lease| lease.renew_at);
        self.is_fetching = timer.is_due(self.health.retry_at(pace).unwrap_or(renew_at));
        self.is_fetching
    }

    /// Takes in one of the two lists. After the second, returns whether they gave a key.
    pub(super) fn on_list(
        &mut self,
        list: Result<KeyList, AttemptError>,
        now: Instant,
        rng: &mut StdRng,
    ) -> Option<Result<(), AttemptError>> {
        let Some(first) = self.first.take() else {
            self.first = Some(list);
            return None;
        };
        self.is_fetching = false;
        let error = match (first, list) {
            (Ok(one), Ok(other)) if one.first == other.first => {
                let life = lease::life(one.max_age).min(lease::life(other.max_age));
                let key = Key { config: one.first, source: KeySource::Proxy };
                self.lease = Some(Lease::new(key, life, now, rng));
                self.health.succeed();
                return Some(Ok(()));
            }
            (Ok(_), Ok(_)) => KeyError::Inconsistent.into(),
            (Err(error), _) | (_, Err(error)) => error,
        };
        self.health.fail(error.clone(), now);
        Some(Err(error))
    }
}
