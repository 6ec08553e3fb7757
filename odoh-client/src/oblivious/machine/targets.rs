//! Notices a target that answers probes, but fails the names that it is sent.
//!
//! A few failures in a row may be those of one broken zone. So the target is then asked a test
//! question that must have an answer, and rests only if it fails that too.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::timer::Timer;
use super::types::TargetId;

/// The failed names in a row after which a target gets the test question. A test costs one request.
const FAILURES_BEFORE_TEST: u32 = 3;
/// The pause between tests of a target that has not passed one yet.
const TEST_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Default)]
struct Record {
    /// The names that have failed since the last answer or passed test.
    failures: u32,
    /// When the next test is due, for as long as one is needed.
    test_at: Option<Instant>,
    has_failed_test: bool,
    /// The names since the last answer that the target would not even try. No zone can cause these.
    refusals: u32,
}

#[derive(Default)]
pub(super) struct Targets {
    /// The targets that have failed their latest name. An answer clears a target's record.
    failing: BTreeMap<TargetId, Record>,
    /// The targets that have answered some name.
    answered: BTreeSet<TargetId>,
}

impl Targets {
    pub(super) fn retain(&mut self, is_in_use: impl Fn(TargetId) -> bool) {
        self.failing.retain(|target, _| is_in_use(*target));
        self.answered.retain(|target| is_in_use(*target));
    }

    pub(super) fn has_answered(&self, target: TargetId) -> bool {
        self.answered.contains(&target)
    }

    /// Returns 0 unless a target has failed its latest name, and more the longer it has refused
    /// them.
    pub(super) fn risk(&self, target: TargetId) -> u32 {
        self.failing.get(&target).map_or(0, |record| record.refusals.saturating_add(1))
    }

    /// Returns whether a target should get names only when no other can.
    pub(super) fn has_failed_test(&self, target: TargetId) -> bool {
        self.failing.get(&target).is_some_and(|record| record.has_failed_test)
    }

    /// Returns whether a target is of no use for names, although its paths may be up.
    pub(super) fn is_useless(&self, target: TargetId) -> bool {
        let refuses = |record: &Record| record.refusals >= FAILURES_BEFORE_TEST;
        self.has_failed_test(target) || self.failing.get(&target).is_some_and(refuses)
    }

    /// Returns whether a probe of this target should be the test question.
    pub(super) fn needs_test(&self, target: TargetId) -> bool {
        self.failing.get(&target).is_some_and(|record| record.test_at.is_some())
    }

    pub(super) fn on_answer(&mut self, target: TargetId) {
        self.failing.remove(&target);
        self.answered.insert(target);
    }

    pub(super) fn on_failure(&mut self, target: TargetId, now: Instant) {
        let record = self.failing.entry(target).or_default();
        record.failures = record.failures.saturating_add(1);
        if record.failures >= FAILURES_BEFORE_TEST {
            record.test_at.get_or_insert(now);
        }
    }

    pub(super) fn on_refusal(&mut self, target: TargetId, now: Instant) {
        let record = self.failing.entry(target).or_default();
        record.refusals = record.refusals.saturating_add(1);
        self.on_failure(target, now);
    }

    /// Records the result of a test. Returns whether the target has only now begun to rest.
    pub(super) fn on_test(&mut self, target: TargetId, has_passed: bool) -> bool {
        let Some(record) = self.failing.get_mut(&target) else { return false };
        if has_passed {
            *record = Record { refusals: record.refusals, ..Record::default() };
            return false;
        }
        !std::mem::replace(&mut record.has_failed_test, true)
    }

    /// Returns the targets to test now, and plans their next tests.
    pub(super) fn start_tests(&mut self, timer: &mut Timer) -> Vec<TargetId> {
        let mut due = Vec::new();
        for (target, record) in &mut self.failing {
            if let Some(test_at) = &mut record.test_at
                && timer.is_due(*test_at)
            {
                *test_at = timer.now + TEST_INTERVAL;
                timer.is_due(*test_at);
                due.push(*target);
            }
        }
        due
    }
}
