//! Ruling out a tunnel at relays that have not answered for a target.
//!
//! A target can stall a relay's fetch of its key, in the hope that the client gives up on the
//! relay and comes directly. It cannot stall a request that names no target, so that decides.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use crate::oblivious::machine::timer::Timer;
use crate::oblivious::machine::types::RelayId;

/// How long a relay has to show its tunnel. A blocked relay must not cost the first query its
/// answer, and a directly fetched key is dropped when a tunnel turns up after all.
const SURVEY_TIME: Duration = Duration::from_millis(1_500);

enum Finding {
    Pending {
        until: Instant,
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
}

impl Survey {
    /// Returns whether a relay has yet to be asked, and if so counts it as asked.
    pub(super) fn start(&mut self, relay: RelayId, timer: &mut Timer) -> bool {
        if self.proven.contains(&relay) || self.findings.contains_key(&relay) {
            return false;
        }
        let until = timer.now + SURVEY_TIME;
        timer.is_due(until);
        self.findings.insert(relay, Finding::Pending { until });
        true
    }

    pub(super) fn on_answer(&mut self, relay: RelayId, claims_tunnel: bool) {
        let finding = if claims_tunnel { Finding::ClaimsTunnel } else { Finding::Nothing };
        self.findings.insert(relay, finding);
    }

    /// Stops waiting for the relays that are late.
    pub(super) fn expire(&mut self, timer: &mut Timer) {
        for finding in self.findings.values_mut() {
            if matches!(finding, Finding::Pending { until } if timer.is_due(*until)) {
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
