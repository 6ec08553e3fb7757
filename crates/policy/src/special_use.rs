//! Special-use names, which mean nothing in the public DNS and are answered locally.

use std::collections::HashMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use odoh_wire::{Answer, Name, Question, Rcode, Record, Rtype};

/// The TTL of every record, which RFC 6303 §3 gives for locally served zones.
const TTL: u32 = 10_800;
/// The SOA record's primary server and mailbox, in wire form.
const SOA_NAMES: &[u8] = b"\x09localhost\0\x06nobody\x07invalid\0";
/// The SOA record's serial, refresh, retry, expire and minimum fields (RFC 6303 §3).
const SOA_NUMBERS: [u32; 5] = [1, 3_600, 1_200, 604_800, TTL];
const LOCALHOST: &[u8] = b"\x09localhost\0";

/// The zones reserved by RFCs 6761, 7686, 8375 and 9665.
const EMPTY_ZONES: &[&str] = &["test", "invalid", "onion", "home.arpa", "service.arpa"];
/// The domain of multicast DNS (RFC 6762), and the one that ICANN reserves for private use.
const NONEXISTENT_ZONES: &[&str] = &["local", "internal"];
/// Top-level domains that no RFC reserves and no registry has, but that private networks use.
const UNDELEGATED_ZONES: &[&str] = &["lan", "home", "corp", "localdomain", "intranet", "private"];

/// The zones under `in-addr.arpa` from RFC 6303. [`reverse_zones`] adds two numbered ranges.
const REVERSE_V4: &[&str] = &[
    "0",
    "10",
    "127",
    "254.169",
    "168.192",
    "2.0.192",
    "100.51.198",
    "113.0.203",
    "255.255.255.255",
];
/// The zones under `ip6.arpa` for unique local, link-local and documentation addresses (RFC 6303).
const REVERSE_V6: &[&str] = &["d.f", "8.e.f", "9.e.f", "a.e.f", "b.e.f", "8.b.d.0.1.0.0.2"];

/// How the names in a special-use zone are answered.
#[derive(Clone, Copy, PartialEq)]
enum ZoneKind {
    /// Every name has the loopback addresses.
    Localhost,
    /// The apex has SOA and NS records, and no name exists below it.
    Empty,
    /// No name exists, not even the apex.
    Nonexistent,
    /// No name exists in the public DNS, but a local resolver may have some.
    Undelegated,
    /// Every name exists, with no records (RFC 9462 §6.4).
    NoData,
    /// The apex is the reverse name of a loopback address, and points to `localhost`.
    LoopbackReverse,
}

/// The special-use zones that a resolver answers itself, such as `localhost`, `onion` and the
/// reverse zones of private addresses.
///
/// The default value has no zones. [`SpecialUse::standard`] has those that the RFCs list.
#[derive(Clone, Default)]
pub struct SpecialUse {
    zones: HashMap<Name, ZoneKind>,
    /// The few top-level domains that contain `zones`. Checking them first saves most queries a
    /// hash look-up for each label.
    top_level_domains: Vec<Name>,
    /// The parts of `zones` for which the operator has configured name servers.
    delegated: Vec<Name>,
    /// Tests whether a label is a real top-level domain. Set only if single labels are answered.
    is_top_level_domain: Option<fn(&[u8]) -> bool>,
}

/// Returns the reverse zones of addresses that are not globally unique (RFCs 6303 and 7793).
fn reverse_zones() -> impl Iterator<Item = String> {
    // `172.16.0.0/12` and `100.64.0.0/10` do not end at a label, so each takes many zones.
    let private = (16..32).map(|octet| format!("{octet}.172"));
    let shared = (64..128).map(|octet| format!("{octet}.100"));
    let v4 = REVERSE_V4.iter().map(|zone| zone.to_string()).chain(private).chain(shared);
    let v6 = REVERSE_V6.iter().map(|zone| format!("{zone}.ip6.arpa"));
    let unspecified_v6 = "0.".repeat(32) + "ip6.arpa";
    v4.map(|zone| zone + ".in-addr.arpa").chain(v6).chain([unspecified_v6])
}

impl SpecialUse {
    /// Returns the special-use zones that every resolver should answer locally.
    pub fn standard() -> Self {
        let mut zones = Self::default();
        zones.add(["localhost"], ZoneKind::Localhost);
        zones.add(EMPTY_ZONES, ZoneKind::Empty);
        zones.add(reverse_zones(), ZoneKind::Empty);
        zones.add(NONEXISTENT_ZONES, ZoneKind::Nonexistent);
        zones.add(["resolver.arpa"], ZoneKind::NoData);
        let loopback_v6 = format!("1.{}ip6.arpa", "0.".repeat(31));
        zones.add(["1.0.0.127.in-addr.arpa", &loopback_v6], ZoneKind::LoopbackReverse);
        zones
    }

    fn add(&mut self, apexes: impl IntoIterator<Item = impl AsRef<str>>, kind: ZoneKind) {
        for apex in apexes.into_iter().filter_map(|apex| apex.as_ref().parse::<Name>().ok()) {
            let top_level = apex.suffix(1);
            if !self.top_level_domains.contains(&top_level) {
                self.top_level_domains.push(top_level);
            }
            self.zones.insert(apex, kind);
        }
    }

    /// Answers NXDOMAIN for `use-application-dns.net`, which tells Firefox not to bypass this
    /// resolver with its default DoH provider.
    pub fn deny_firefox_canary(&mut self) {
        self.add(["use-application-dns.net"], ZoneKind::Nonexistent);
    }

    /// Answers NXDOMAIN under `lan`, `home`, `corp`, `localdomain`, `intranet` and `private`. A
    /// public resolver has no such name, and the question often names the user's device or employer.
    pub fn deny_undelegated(&mut self) {
        self.add(UNDELEGATED_ZONES, ZoneKind::Undelegated);
    }

    /// Returns whether `name` is answered only because of [`Self::deny_undelegated`].
    pub fn is_undelegated(&self, name: &Name) -> bool {
        self.enclosing_zone(name).is_some_and(|(_, kind)| kind == ZoneKind::Undelegated)
    }

    /// Answers A, AAAA and HTTPS queries for single labels such as `printer` locally, because they
    /// have a meaning only on the local network.
    ///
    /// The answer is NXDOMAIN. If `is_top_level_domain` accepts the label, it is NODATA instead,
    /// because NXDOMAIN would deny every name below it too (RFC 8020).
    pub fn answer_single_labels(&mut self, is_top_level_domain: fn(&[u8]) -> bool) {
        self.is_top_level_domain = Some(is_top_level_domain);
    }

    /// Stops answering for `zone`, so that its own name servers are asked. Has no effect unless
    /// `zone` is a special-use zone or lies within one.
    pub fn delegate(&mut self, zone: &Name) {
        if self.enclosing_apex(zone).is_some() {
            self.delegated.push(zone.clone());
        }
    }

    /// Returns whether `name` is within a zone that has been [delegated](Self::delegate).
    pub fn is_delegated(&self, name: &Name) -> bool {
        self.delegated.iter().any(|zone| name.is_within(zone))
    }

    /// Returns the apex of the closest special-use zone that contains `name`.
    pub(crate) fn enclosing_apex(&self, name: &Name) -> Option<Name> {
        self.enclosing_zone(name).map(|(apex, _)| apex)
    }

    fn enclosing_zone(&self, name: &Name) -> Option<(Name, ZoneKind)> {
        if !self.top_level_domains.iter().any(|domain| name.wire().ends_with(domain.wire())) {
            return None;
        }
        name.ancestors().find_map(|apex| self.zones.get(&apex).map(|kind| (apex, *kind)))
    }

    /// Treats a single label as a zone of its own, if [`Self::answer_single_labels`] applies.
    fn single_label_zone(&self, name: &Name, rtype: Rtype) -> Option<(Name, ZoneKind)> {
        let is_top_level_domain = self.is_top_level_domain?;
        if !matches!(rtype, Rtype::A | Rtype::AAAA | Rtype::HTTPS) || name.label_count() != 1 {
            return None;
        }
        let label = name.labels().next()?;
        let kind =
            if is_top_level_domain(label) { ZoneKind::NoData } else { ZoneKind::Nonexistent };
        Some((name.clone(), kind))
    }

    /// Answers a question about a special-use name, or returns `None` if the question must be
    /// resolved as usual. `dnssec_ok` is the query's DO bit.
    pub fn answer(&self, question: &Question, dnssec_ok: bool) -> Option<Answer> {
        let name = &question.name;
        let rtype = question.rtype;
        let (apex, kind) =
            self.enclosing_zone(name).or_else(|| self.single_label_zone(name, rtype))?;
        let is_apex = *name == apex;
        // A validator needs the parent zone's proof that this zone is unsigned (RFC 8375 §4).
        let is_for_parent = rtype == Rtype::DS && dnssec_ok && is_apex && apex.label_count() > 1;
        if is_for_parent || self.is_delegated(name) {
            return None;
        }
        let exists = match kind {
            ZoneKind::Localhost | ZoneKind::NoData => true,
            ZoneKind::Empty | ZoneKind::LoopbackReverse => is_apex,
            ZoneKind::Nonexistent | ZoneKind::Undelegated => false,
        };
        let negative =
            |rcode| Answer { rcode, authority: vec![soa_record(&apex)], ..Answer::default() };
        if !exists {
            return Some(negative(Rcode::NXDOMAIN));
        }
        let record = match (kind, rtype) {
            (ZoneKind::Localhost, Rtype::A) => {
                Record::address(name.clone(), TTL, Ipv4Addr::LOCALHOST.into())
            }
            (ZoneKind::Localhost, Rtype::AAAA) => {
                Record::address(name.clone(), TTL, Ipv6Addr::LOCALHOST.into())
            }
            (ZoneKind::LoopbackReverse, Rtype::PTR) | (ZoneKind::Empty, Rtype::NS) => {
                Record::new(name.clone(), rtype, TTL, LOCALHOST)
            }
            (ZoneKind::Empty, Rtype::SOA) => soa_record(&apex),
            _ => return Some(negative(Rcode::NOERROR)),
        };
        Some(Answer { records: vec![record], ..Answer::default() })
    }
}

fn soa_record(apex: &Name) -> Record {
    let data = [SOA_NAMES, SOA_NUMBERS.map(u32::to_be_bytes).as_flattened()].concat();
    Record::new(apex.clone(), Rtype::SOA, TTL, data)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ask(zones: &SpecialUse, question: &str) -> Option<String> {
        let (name, rtype) = question.split_once(' ').unwrap();
        let answer =
            zones.answer(&Question::new(name.parse().unwrap(), rtype.parse().unwrap()), true)?;
        Some(answer.records.first().map_or(answer.rcode.to_string(), Record::data_text))
    }

    #[test]
    fn only_special_use_names_are_answered_locally() {
        let zones = SpecialUse::standard();
        for (question, expected) in [
            ("db.localhost A", Some("127.0.0.1")),
            ("localhost AAAA", Some("::1")),
            ("localhost MX", Some("NOERROR")),
            ("1.0.0.127.in-addr.arpa PTR", Some("localhost.")),
            ("a.onion A", Some("NXDOMAIN")),
            ("local SOA", Some("NXDOMAIN")),
            ("nas.home.arpa A", Some("NXDOMAIN")),
            ("_dns.resolver.arpa SVCB", Some("NOERROR")),
            ("1.1.31.172.in-addr.arpa PTR", Some("NXDOMAIN")),
            ("1.1.127.100.in-addr.arpa PTR", Some("NXDOMAIN")),
            ("1.0.b.e.f.ip6.arpa PTR", Some("NXDOMAIN")),
            ("1.1.32.172.in-addr.arpa PTR", None),
            ("home.arpa DS", None),
            ("www.example A", None),
            ("use-application-dns.net A", None),
        ] {
            assert_eq!(ask(&zones, question).as_deref(), expected, "{question}");
        }
    }

    #[test]
    fn delegation_applies_only_within_a_special_use_zone() {
        let mut zones = SpecialUse::standard();
        zones.deny_firefox_canary();
        ["corp.internal", "arpa"].iter().for_each(|zone| zones.delegate(&zone.parse().unwrap()));
        assert_eq!(ask(&zones, "www.corp.internal A"), None);
        for question in ["other.internal A", "nas.home.arpa A", "use-application-dns.net A"] {
            assert_eq!(ask(&zones, question).as_deref(), Some("NXDOMAIN"));
        }
    }
}
