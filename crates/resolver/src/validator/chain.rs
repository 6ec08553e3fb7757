//! The chain of trust: from an anchor down through DS and DNSKEY records (RFC 4035 §5.2).

use std::fmt;
use std::sync::Arc;

use odoh_wire::dnssec::Ds;
use odoh_wire::{Name, Rdata, Rtype};

use super::crypto::{self, Algorithms, DIGEST_SHA1};
use super::denial::{Chain, Cut, Proof};
use super::signature::ZoneKeys;
use super::{KeySource, Validator, evidence};
use crate::budget::Budget;
use crate::fact::{Content, Fact, Security, Unsupported};
use crate::trace::Step;
use crate::{Bogus, Failure, limits};

/// The standing of a zone.
#[derive(Clone)]
pub(super) enum Trust {
    Secure(Arc<ZoneKeys>),
    Insecure(Option<Unsupported>),
    Bogus(Bogus),
}

/// What is at one name on the way down.
#[derive(Clone)]
pub(super) enum Link {
    Zone(Trust),
    NoCut,
    /// Nor is there any below.
    Absent,
}

/// What a parent says about a name's DS records.
enum Delegated {
    Signed(Vec<Rdata>),
    Otherwise(Link),
}

/// A result, and for how many seconds it holds.
type Timed<T> = Result<(T, u32), Failure>;

impl Validator {
    /// The standing of the zone that holds `target`, which lies within `anchor`.
    pub(super) async fn trust(
        &self,
        target: &Name,
        anchor: &Name,
        source: &dyn KeySource,
        budget: &Budget,
    ) -> Result<Trust, Failure> {
        let mut known = target.ancestors().take_while(|name| name.is_within(anchor));
        let deepest = known.find_map(|name| match self.links.get(&name)? {
            (Link::Zone(trust), _) => Some((name, trust)),
            _ => None,
        });
        let (mut at, mut trust) = match deepest {
            Some(deepest) => deepest,
            None => match self.keep(anchor, self.anchor_link(anchor, source, budget).await)? {
                Link::Zone(trust) => (anchor.clone(), trust),
                Link::NoCut | Link::Absent => return Ok(Trust::Bogus(Bogus::NoKeyForDs)),
            },
        };
        let mut labels_walked = 0;
        while let Trust::Secure(keys) = &trust
            && at != *target
            && labels_walked < limits::DS_SEARCH_LABELS
        {
            let (next, referral) = next_name(&at, target, keys, source);
            let link = match self.links.get(&next) {
                Some((link, _)) => link,
                None => self.keep(&next, self.link(&next, keys, referral, source, budget).await)?,
            };
            match link {
                Link::Zone(below) => (trust, labels_walked) = (below, 0),
                Link::NoCut => labels_walked += 1,
                Link::Absent => break,
            }
            at = next;
        }
        Ok(trust)
    }

    /// Fetches an anchor's keys anew. A failure leaves the cached ones in use.
    pub(crate) async fn refresh_anchor(
        &self,
        zone: &Name,
        source: &dyn KeySource,
        budget: &Budget,
    ) {
        let link = self.anchor_link(zone, source, budget).await;
        if link.is_ok() {
            let _ = self.keep(zone, link);
        }
    }

    fn keep(&self, name: &Name, link: Timed<Link>) -> Result<Link, Failure> {
        let bogus = |reason: Bogus| (Link::Zone(Trust::Bogus(reason)), reason.ttl());
        let (link, ttl) = match link {
            Ok(timed) => timed,
            Err(Failure::Bogus(reason)) => bogus(reason),
            Err(failure) if failure.is_final() => return Err(failure),
            Err(_) => bogus(Bogus::KeysUnavailable),
        };
        let keys = if let Link::Zone(Trust::Secure(keys)) = &link { keys.footprint() } else { 0 };
        self.links.insert(name.clone(), link.clone(), ttl, name.wire().len() + keys);
        if let Link::Zone(trust) = &link {
            self.tracer.emit(|| Step::Link { zone: name.clone(), state: trust.to_string() });
        }
        Ok(link)
    }

    async fn anchor_link(
        &self,
        zone: &Name,
        source: &dyn KeySource,
        budget: &Budget,
    ) -> Timed<Link> {
        if self.anchors.is_switched_off(zone, self.algorithms) {
            return Ok((Link::Zone(Trust::Insecure(Some(Unsupported::Algorithm))), self.ttl.max));
        }
        let mut tries = Tries::new(zone, Rtype::DNSKEY, source, budget);
        loop {
            let mut fact = tries.fetch().await?;
            let checked = async {
                if let Some(set) = fact.rrset() {
                    self.anchors.take_revocations(set, self.verifier(budget)).await?;
                }
                let trusted = self.anchors.trusted_among(zone, key_data(&fact));
                self.check_keys(&mut fact, &trusted, budget).await
            };
            if let Some(timed) = tries.settle(checked.await)? {
                self.anchors.observe(&fact);
                return Ok(timed);
            }
        }
    }

    async fn link(
        &self,
        name: &Name,
        parent: &ZoneKeys,
        mut referral: Option<Fact>,
        source: &dyn KeySource,
        budget: &Budget,
    ) -> Timed<Link> {
        let mut tries = Tries::new(name, Rtype::DS, source, budget);
        let (delegated, ds_ttl) = loop {
            let fact = match referral.take() {
                Some(fact) => fact,
                None => tries.fetch().await?,
            };
            if let Some(timed) = tries.settle(self.check_ds(fact, parent, budget).await)? {
                break timed;
            }
        };
        let ds = match delegated {
            Delegated::Signed(ds) => ds,
            Delegated::Otherwise(link) => return Ok((link, ds_ttl)),
        };
        let ds = match usable_ds(&ds, self.algorithms) {
            Ok(ds) => ds,
            Err(reason) => return Ok((Link::Zone(Trust::Insecure(Some(reason))), ds_ttl)),
        };
        let mut tries = Tries::new(name, Rtype::DNSKEY, source, budget);
        loop {
            let mut fact = tries.fetch().await?;
            let checked = match keys_for_ds(&ZoneKeys::new(name, key_data(&fact)), &ds) {
                Ok(trusted) => self.check_keys(&mut fact, &trusted, budget).await,
                Err(reason) => Err(reason.into()),
            };
            if let Some((link, ttl)) = tries.settle(checked)? {
                return Ok((link, ttl.min(ds_ttl)));
            }
        }
    }

    async fn check_ds(
        &self,
        mut fact: Fact,
        parent: &ZoneKeys,
        budget: &Budget,
    ) -> Timed<Delegated> {
        let verifier = self.verifier(budget);
        let link = match &mut fact.content {
            Content::Records(ds) => {
                let valid_for = verifier.verify_exact(ds, parent).await?;
                let signed = Delegated::Signed(ds.data.clone());
                return Ok((signed, fact.ttl(self.ttl).min(valid_for)));
            }
            // A zone cannot start at an alias, if the parent really has one there.
            Content::Cname(_) | Content::Dname(_) => {
                evidence::check(&mut fact, parent, verifier).await?;
                Link::NoCut
            }
            Content::NoData | Content::NxDomain => {
                let missing = evidence::verify_proofs(&mut fact, parent, verifier).await?;
                let cut = |chain: &mut Chain<'_>| chain.cut(&fact.name);
                match evidence::prove(&parent.zone, &fact.proofs, budget, cut).await? {
                    Cut::Unsigned(proof) => Link::Zone(Trust::Insecure(
                        (proof == Proof::TooCostly).then_some(Unsupported::Nsec3Iterations),
                    )),
                    Cut::None => Link::NoCut,
                    Cut::Absent => Link::Absent,
                    Cut::Unproved => return Err(missing.into()),
                }
            }
        };
        Ok((Delegated::Otherwise(link), fact.ttl(self.ttl)))
    }

    /// One of the `trusted` keys must itself have signed the zone's key set.
    async fn check_keys(
        &self,
        fact: &mut Fact,
        trusted: &ZoneKeys,
        budget: &Budget,
    ) -> Timed<Link> {
        let Content::Records(set) = &mut fact.content else { return Err(Bogus::NoKeyForDs.into()) };
        if trusted.is_empty() {
            return Err(Bogus::NoKeyForDs.into());
        }
        fact.signed_for = self.verifier(budget).verify_exact(set, trusted).await?;
        let keys = Arc::new(ZoneKeys::new(&set.name, &set.data));
        fact.proofs.clear();
        Ok((Link::Zone(Trust::Secure(keys)), fact.ttl(self.ttl)))
    }
}

fn key_data(fact: &Fact) -> &[Rdata] {
    if let Content::Records(set) = &fact.content { &set.data } else { &[] }
}

/// The next name whose DS records matter: a cut that the zone of `keys` has signed a referral to,
/// or else the name one label further down.
fn next_name(
    at: &Name,
    target: &Name,
    keys: &ZoneKeys,
    source: &dyn KeySource,
) -> (Name, Option<Fact>) {
    let mut below =
        (at.label_count() + 1..=target.label_count()).map(|labels| target.suffix(labels));
    let referral = below.find_map(|name| source.referral(&name));
    match referral.filter(|fact| super::signers(fact, &fact.name, &keys.zone).contains(&keys.zone))
    {
        Some(fact) => (fact.name.clone(), Some(fact)),
        None => (target.suffix(at.label_count() + 1), None),
    }
}

/// The DS records that we can follow (RFC 6840 §5.2). SHA-1 does not count beside a stronger
/// digest (RFC 4509 §3).
pub(super) fn usable_ds(
    data: &[Rdata],
    algorithms: Algorithms,
) -> Result<Vec<Ds<'_>>, Unsupported> {
    let mut ds: Vec<_> = data.iter().filter_map(|data| Ds::parse(data)).collect();
    ds.retain(|ds| algorithms.supports(ds.algorithm));
    let reason = if ds.is_empty() { Unsupported::Algorithm } else { Unsupported::Digest };
    ds.retain(|ds| crypto::digest_length(ds.digest_type).is_some());
    if ds.iter().any(|ds| ds.digest_type != DIGEST_SHA1) {
        ds.retain(|ds| ds.digest_type != DIGEST_SHA1);
    }
    ds.truncate(limits::DS_RECORDS);
    if ds.is_empty() { Err(reason) } else { Ok(ds) }
}

fn keys_for_ds(keys: &ZoneKeys, ds: &[Ds<'_>]) -> Result<ZoneKeys, Bogus> {
    let mut matched = Vec::new();
    for ds in ds {
        for (mismatches, (data, _)) in (0..).zip(keys.with(ds.key_tag, ds.algorithm)) {
            if mismatches == limits::DIGEST_MISMATCHES {
                return Err(Bogus::TooManyTries);
            }
            if crypto::digest_matches(ds, &keys.zone, data) {
                matched.push(data);
                break;
            }
        }
    }
    matched.dedup();
    Ok(ZoneKeys::new(&keys.zone, matched))
}

/// Fetches one RRset from one server after another, while it is bogus and the budget allows.
struct Tries<'a> {
    name: &'a Name,
    rtype: Rtype,
    source: &'a dyn KeySource,
    budget: &'a Budget,
    asked: Vec<std::net::SocketAddr>,
    last_reason: Option<Bogus>,
}

impl<'a> Tries<'a> {
    fn new(name: &'a Name, rtype: Rtype, source: &'a dyn KeySource, budget: &'a Budget) -> Self {
        Self { name, rtype, source, budget, asked: Vec::new(), last_reason: None }
    }

    /// When the servers run out, the failure is what was wrong with the last copy.
    async fn fetch(&mut self) -> Result<Fact, Failure> {
        let fetched = self.source.fetch(self.name, self.rtype, &self.asked).await;
        let fact = fetched.map_err(|failure| match self.last_reason {
            Some(reason) if !failure.is_final() => reason.into(),
            _ => failure,
        })?;
        self.asked.extend(fact.server);
        Ok(fact)
    }

    /// `None` means that another copy is worth fetching.
    fn settle<T>(&mut self, checked: Result<T, Failure>) -> Result<Option<T>, Failure> {
        match checked {
            Err(Failure::Bogus(reason)) if self.budget.may_restart_validation() => {
                self.last_reason = Some(reason);
                Ok(None)
            }
            checked => checked.map(Some),
        }
    }
}

impl fmt::Display for Trust {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Secure(ref keys) => write!(f, "is secure, with the keys {:?}", keys.tags()),
            Self::Insecure(None) => f.write_str("is insecure: its parent proves that it has no DS"),
            Self::Insecure(reason) => write!(f, "is {}", Security::Insecure(reason)),
            Self::Bogus(reason) => write!(f, "BREAKS THE CHAIN: {reason}"),
        }
    }
}
