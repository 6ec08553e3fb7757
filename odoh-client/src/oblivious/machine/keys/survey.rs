//! Ruling out a tunnel at relays that have not answered for a target.
//!
//! A target can stall a relay's fetch of its key, in the hope that the client gives up on the
//! relay and comes directly. It cannot stall a request that names no target, so that decides.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use crate::oblivious::machine::timer::Timer;
use crate::oblivious::machine::types::RelayId;

/// How long a relay has to show its tunnel on a fast link. A blocked relay must not cost the first
/// query its answer, and a directly fetched key is dropped when a tunnel turns up after all.
const MIN_SURVEY_TIME: Duration = Duration::from_millis(1_500);
/// How long a relay has to show its tunnel on the slowest links: TCP, TLS and a request, at 3 s
/// each.
const MAX_SURVEY_TIME: Duration = Duration::from_secs(10);

enum Finding {
    Pending {
        since: Instant,
    },
    ClaimsTunnel,
    /// The relay claims no tunnel, cannot be reached, or is late.
    Nothing,
}

#[derive(Default)]
pub(super) struct Survey {
    /// The relays through which a fetch has worked, for any target, in any run.
    pub(super) proven: BTreeSet<RelayId>,
    findings: BTreeMap<RelayId, Finding>,
    /// How long the latest relay without a tunnel took to say so. The others get as long, so that a
    /// slow link cannot bring about a direct fetch.
    plain_relay_time: Option<Duration>,
}

impl Survey {
    /// Returns whether a relay has yet to be asked, and if so counts it as asked.
    pub(super) fn start(&mut self, relay: RelayId, timer: &mut Timer) -> bool {
        if self.proven.contains(&relay) || self.findings.contains_key(&relay) {
            return false;
        }
        self.findings.insert(relay, Finding::Pending { since: timer.now });
        self.expire(timer);
        true
    }

    pub(super) fn on_plain_relay(&mut self, time_taken: Duration) {
        self.plain_relay_time = Some(time_taken.clamp(MIN_SURVEY_TIME, MAX_SURVEY_TIME));
    }

    pub(super) fn is_pending(&self, relay: RelayId) -> bool {
        matches!(self.findings.get(&relay), Some(Finding::Pending { .. }))
    }

    pub(super) fn on_answer(&mut self, relay: RelayId, claims_tunnel: bool) {
        let finding = if claims_tunnel { Finding::ClaimsTunnel } else { Finding::Nothing };
        self.findings.insert(relay, finding);
    }

    /// Stops waiting for the relays that are late.
    pub(super) fn expire(&mut self, timer: &mut Timer) {
        let allowed = self.plain_relay_time.unwrap_or(MAX_SURVEY_TIME);
        for finding in self.findings.values_mut() {
            if matches!(finding, Finding::Pending { since } if timer.is_due(*since + allowed)) {
                *finding = Finding::Nothing;
            }
        }
    }

    /// Returns whether there is reason to believe that a relay has a tunnel.
    pub(super) fn suggests_tunnel(&self, relay: RelayId) -> bool {
        self.proven.contains(&relay)
            || matches!(self.findings.get(&relay), Some(Finding::ClaimsTunnel))
    }

    /// Returns whether a relay has had its chance to show a tunnel, and has not taken it.
    pub(super) fn found_nothing(&self, relay: RelayId) -> bool {
        !self.proven.contains(&relay) && matches!(self.findings.get(&relay), Some(Finding::Nothing))
    }
}
