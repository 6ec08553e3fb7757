//! What is known of each host's addresses, and when to look it up again. This does no I/O.
//!
//! An address is *proven* once a TLS handshake with it has succeeded. Only proven addresses are
//! saved, and no resolver's answer displaces one.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use odoh_daemon::StateFile;
use serde::{Deserialize, Serialize};

/// The time between look-ups of a host whose address works.
const REFRESH_AFTER: Duration = Duration::from_secs(3_600);
/// The pause after the first failure. It doubles with each further one.
const MIN_RETRY_PAUSE: Duration = Duration::from_secs(1);
/// The longest pause, which bounds the time from a log-in to the next look-up.
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(4);
/// The pause between look-ups of a host that was not found, and that no connection waits for.
const UNHURRIED_PAUSE: Duration = Duration::from_secs(300);
/// The pause between look-ups of a host that can be reached, while its paths do not work.
const DOUBT_PAUSE: Duration = Duration::from_secs(10);
/// The most different answers kept for one host: those of a few liars, and the true one.
const MAX_ANSWERS: usize = 8;
/// The most proven addresses kept for one host, which has room for two of each family.
const MAX_PROVEN: usize = 4;
/// The most hosts, and pairs of hosts, that are saved. Server lists change over the years, and
/// nothing else removes an old one.
const MAX_SAVED: usize = 256;

/// Why a host's addresses are wanted.
#[derive(Clone, Copy)]
pub(crate) enum Need {
    /// A connection waits for the addresses.
    Connection,
    /// The addresses are compared with another host's.
    Comparison,
    /// A path does not work, and old addresses may be the reason.
    Doubt,
}

/// What lets the client start without a look-up.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Saved {
    /// The proven addresses of each host, the latest first.
    hosts: BTreeMap<String, Vec<IpAddr>>,
    /// The paths whose target was seen to share no address with their relays.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    separate_paths: BTreeSet<String>,
}

impl StateFile for Saved {
    const NAME: &str = "addresses.json";
    const VERSION: u32 = 1;
}

#[derive(Default)]
struct Record {
    /// The resolvers' different answers, the latest first.
    answers: Vec<Vec<IpAddr>>,
    /// When the latest look-up ended, or a saved address was first used.
    checked_at: Option<Instant>,
    /// No connection has succeeded since one failed.
    is_failing: bool,
    /// The look-ups since then.
    retries: u32,
    is_being_looked_up: bool,
}

#[derive(Default)]
pub(super) struct Hosts {
    pub(super) saved: Saved,
    records: HashMap<String, Record>,
}

impl Hosts {
    pub(super) fn new(saved: Saved) -> Self {
        Self { saved, records: HashMap::new() }
    }

    fn proven(&self, name: &str) -> &[IpAddr] {
        self.saved.hosts.get(name).map_or(&[], Vec::as_slice)
    }

    fn answers(&self, name: &str) -> &[Vec<IpAddr>] {
        self.records.get(name).map_or(&[], |record| &record.answers)
    }

    fn record(&mut self, name: &str) -> &mut Record {
        self.records.entry(name.into()).or_default()
    }

    /// Returns the addresses to try, in order.
    ///
    /// The latest answer comes first, as the host may have moved. Once a connection has failed,
    /// that answer may be forged, and the address that was proven last comes before it.
    pub(super) fn candidates(&self, name: &str) -> Vec<IpAddr> {
        let proven = self.proven(name);
        let first = proven.first().filter(|_| self.is_failing(name) || !self.has_moved(name));
        let all = first.into_iter().chain(self.answers(name).iter().flatten()).chain(proven);
        let mut seen = BTreeSet::new();
        all.copied().filter(|address| seen.insert(*address)).collect()
    }

    pub(super) fn is_failing(&self, name: &str) -> bool {
        self.records.get(name).is_some_and(|record| record.is_failing)
    }

    /// Returns whether the latest answer lacks the address that was proven last.
    pub(super) fn has_moved(&self, name: &str) -> bool {
        let latest = self.answers(name).first().zip(self.proven(name).first());
        latest.is_some_and(|(answer, proven)| !answer.contains(proven))
    }

    /// Returns the addresses that a host most likely has now, for comparing it with another.
    pub(super) fn likeliest(&self, name: &str) -> Vec<IpAddr> {
        let mut answers = self.answers(name).iter();
        match self.proven(name).first() {
            Some(proven) => {
                answers.find(|answer| answer.contains(proven)).cloned().unwrap_or(vec![*proven])
            }
            None => answers.next().cloned().unwrap_or_default(),
        }
    }

    /// Returns whether a host should be looked up now.
    pub(super) fn is_due(&mut self, name: &str, need: Need, now: Instant) -> bool {
        let has_address = !self.candidates(name).is_empty();
        let record = self.record(name);
        let pause = match need {
            Need::Connection if record.is_failing => match record.retries {
                0 => Duration::ZERO,
                retries => MIN_RETRY_PAUSE
                    .saturating_mul(2_u32.saturating_pow(retries - 1))
                    .min(MAX_RETRY_PAUSE),
            },
            Need::Connection if !has_address => MIN_RETRY_PAUSE,
            Need::Comparison if !has_address => UNHURRIED_PAUSE,
            Need::Connection | Need::Comparison => {
                // The first use counts as a look-up, so that a start sends none.
                record.checked_at.get_or_insert(now);
                REFRESH_AFTER
            }
            Need::Doubt => DOUBT_PAUSE,
        };
        record.checked_at.is_none_or(|checked_at| now >= checked_at + pause)
    }

    /// Takes in a resolver's answer. Returns whether no further resolver needs to be asked.
    ///
    /// While a host fails, an answer may be forged unless it agrees with a proven address. A new
    /// address is believed once, as a forger can make up another each time.
    pub(super) fn on_answer(&mut self, name: &str, answer: Vec<IpAddr>) -> bool {
        let known = self.candidates(name);
        let is_news = answer.iter().any(|address| !known.contains(address));
        let agrees = answer.iter().any(|address| self.proven(name).contains(address));
        let record = self.record(name);
        let is_failing = record.is_failing;
        record.answers.retain(|earlier| is_failing && *earlier != answer);
        record.answers.insert(0, answer);
        record.answers.truncate(MAX_ANSWERS);
        !is_failing || agrees || (is_news && record.retries == 0)
    }

    pub(super) fn on_lookup_started(&mut self, name: &str) {
        self.record(name).is_being_looked_up = true;
    }

    pub(super) fn lookups_in_flight(&self) -> impl Iterator<Item = &String> {
        self.records.iter().filter(|(_, record)| record.is_being_looked_up).map(|(name, _)| name)
    }

    pub(super) fn on_lookup_ended(&mut self, name: &str, now: Instant) {
        let record = self.record(name);
        record.is_being_looked_up = false;
        record.checked_at = Some(now);
        record.retries = record.retries.saturating_add(record.is_failing.into());
    }

    pub(super) fn on_failure(&mut self, name: &str) {
        self.record(name).is_failing = true;
    }

    /// Records that TLS has proved an address. Returns whether there is something new to save.
    pub(super) fn on_proof(&mut self, name: &str, address: IpAddr) -> bool {
        let record = self.record(name);
        let was_failing = std::mem::take(&mut record.is_failing);
        record.retries = 0;
        record.answers.retain(|answer| answer.contains(&address));
        let current = record.answers.concat();
        if was_failing {
            // Whatever misled the client about this host may have misled it about the others.
            for (_, record) in self.records.iter_mut().filter(|(other, _)| *other != name) {
                if !record.is_failing {
                    record.answers.clear();
                    record.checked_at = None;
                }
            }
        }
        if self.proven(name).first() == Some(&address) {
            return false;
        }
        let mut proven = self.saved.hosts.remove(name).unwrap_or_default();
        // A proven address stays until another of its family has replaced it in the resolvers'
        // answers.
        let is_replaced = |old: &IpAddr| {
            old.is_ipv4() == address.is_ipv4() && !current.is_empty() && !current.contains(old)
        };
        proven.retain(|old| *old != address && !is_replaced(old));
        proven.insert(0, address);
        proven.truncate(MAX_PROVEN);
        if self.saved.hosts.len() >= MAX_SAVED {
            self.saved.hosts.pop_first();
        }
        self.saved.hosts.insert(name.into(), proven);
        true
    }

    /// Returns whether a host that fails has been given the same addresses as another host, as a
    /// captive portal does to all.
    pub(super) fn are_answers_hijacked(&self) -> bool {
        let latest = || {
            self.records.iter().filter_map(|(name, record)| {
                Some((name, record.is_failing, record.answers.first()?))
            })
        };
        latest().any(|(name, is_failing, answer)| {
            is_failing && latest().any(|(other, _, same)| other != name && same == answer)
        })
    }

    /// Returns whether a path was seen to have separate hosts, in this run or an earlier one.
    pub(super) fn is_separate(&self, path: &str) -> bool {
        self.saved.separate_paths.contains(path)
    }

    /// Records whether a path has separate hosts. Returns whether there is something new to save.
    pub(super) fn set_separate(&mut self, path: &str, is_separate: bool) -> bool {
        let paths = &mut self.saved.separate_paths;
        if !is_separate {
            return paths.remove(path);
        }
        if paths.len() >= MAX_SAVED && !paths.contains(path) {
            paths.pop_first();
        }
        paths.insert(path.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RELAY: &str = "relay.example";
    const TARGET: &str = "target.example";
    const REAL: IpAddr = address(1);
    const FORGED: IpAddr = address(66);

    const fn address(last: u8) -> IpAddr {
        IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, last))
    }

    #[test]
    fn version_1_opens_whole() {
        odoh_testnet::opens_whole::<Saved>(include_str!("../../../tests/state-v1/addresses.json"));
        odoh_testnet::opens_whole::<Saved>(include_str!(
            "../../../tests/state-v1/addresses-with-paths.json"
        ));
    }

    #[test]
    fn a_captive_portals_address_is_never_saved_and_is_forgotten_after_the_log_in() {
        let mut hosts = Hosts::default();
        hosts.on_answer(RELAY, vec![FORGED]);
        hosts.on_answer(TARGET, vec![FORGED]);
        assert!(!hosts.are_answers_hijacked(), "two hosts may share an address that works");
        hosts.on_failure(RELAY);
        assert!(hosts.are_answers_hijacked());
        assert!(hosts.saved.hosts.is_empty());

        hosts.on_answer(RELAY, vec![REAL]);
        assert!(hosts.on_proof(RELAY, REAL));
        assert_eq!(hosts.saved.hosts, [(RELAY.into(), vec![REAL])].into());
        assert_eq!(hosts.candidates(RELAY), [REAL]);
        assert!(hosts.likeliest(TARGET).is_empty());
    }

    #[test]
    fn only_a_proven_address_replaces_a_proven_one() {
        let mut hosts = Hosts::default();
        hosts.on_proof(RELAY, REAL);
        hosts.on_failure(RELAY);
        for last in 100..200 {
            hosts.on_answer(RELAY, vec![address(last)]);
        }
        assert_eq!(hosts.candidates(RELAY)[..2], [REAL, address(199)]);
        assert_eq!(hosts.likeliest(RELAY), [REAL]);
        hosts.on_proof(RELAY, address(199));
        assert_eq!(hosts.candidates(RELAY), [address(199)]);
    }

    #[test]
    fn a_host_that_has_moved_is_tried_at_its_new_address_first_until_that_fails() {
        let mut hosts = Hosts::default();
        hosts.on_proof(RELAY, REAL);
        hosts.on_answer(RELAY, vec![FORGED]);
        assert_eq!(hosts.candidates(RELAY), [FORGED, REAL]);
        hosts.on_failure(RELAY);
        assert_eq!(hosts.candidates(RELAY), [REAL, FORGED]);
    }

    #[test]
    fn an_answer_that_has_failed_before_leads_to_the_next_resolver_unless_it_was_proven() {
        let mut hosts = Hosts::default();
        assert!(hosts.on_answer(RELAY, vec![FORGED]));
        hosts.on_failure(RELAY);
        assert!(!hosts.on_answer(RELAY, vec![FORGED]));
        assert!(hosts.on_answer(RELAY, vec![address(67)]));
        hosts.on_lookup_ended(RELAY, Instant::now());
        assert!(!hosts.on_answer(RELAY, vec![address(68)]), "a forger can vary its answer");
        hosts.on_proof(RELAY, REAL);
        hosts.on_failure(RELAY);
        assert!(hosts.on_answer(RELAY, vec![REAL]), "the host is down, and the resolver honest");
    }

    #[test]
    fn a_saved_host_is_looked_up_hourly_while_it_works_and_every_few_seconds_while_it_fails() {
        let mut hosts = Hosts::default();
        hosts.on_proof(RELAY, REAL);
        let start = Instant::now();
        let mut looked_up = Vec::new();
        for second in 0..=4_012 {
            let now = start + Duration::from_secs(second);
            if second >= 4_000 {
                hosts.on_failure(RELAY);
            }
            if hosts.is_due(RELAY, Need::Connection, now) {
                hosts.on_lookup_ended(RELAY, now);
                looked_up.push(second);
            }
        }
        assert_eq!(looked_up, [3_600, 4_000, 4_001, 4_003, 4_007, 4_011]);
    }
}
