//! Sends a look-up to its destination, and validates the answer where that is configured.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use odoh_fair::Holder;
use odoh_policy::drop_private_addresses;
use odoh_resolver::{Forwarder, Options, jittered_ttl};
use odoh_wire::{Answer, ErrorCode, Name, Question, Rcode, Rtype, Subnet, TtlBounds};

use crate::answer::service::Service;
use crate::answer::snapshot::{Destination, Snapshot};
use crate::answer::upstream::{Egress, Lookup, Upstream};
use crate::cache::memory::Key;
use crate::forward::ServerGroup;

/// A captive portal forges its answers, so they must not stay in any cache, including those of
/// applications.
const CAPTIVE_PORTAL_TTL: TtlBounds = TtlBounds { min: 0, max: 0, max_negative: 0 };

impl<U: Upstream> Service<U> {
    /// Fetches the answer for `key`, and removes what its askers must not get.
    pub(crate) async fn resolve_and_filter(
        self: &Arc<Self>,
        key: &Key,
        snapshot: &Snapshot,
        min_ttl_left: u32,
        holder: Holder,
    ) -> Answer {
        let lookup = &key.lookup;
        let mut answer = self.resolve(key, snapshot, min_ttl_left, holder).await;
        self.metrics.count_verdict(&answer);
        if !lookup.dnssec_ok {
            answer.strip_dnssec(lookup.question.rtype);
        }
        // A captive portal's log-in page usually has a private address.
        if !key.is_for_captive_portal()
            && snapshot.settings.guards_against_rebinding(&lookup.question.name)
        {
            drop_private_addresses(&mut answer);
        }
        answer
    }

    /// Fetches the answer for `key`, bypassing the answer cache.
    async fn resolve(
        self: &Arc<Self>,
        key: &Key,
        snapshot: &Snapshot,
        min_ttl_left: u32,
        holder: Holder,
    ) -> Answer {
        let lookup = &key.lookup;
        let subnet = key.subnet();
        let destination = if key.is_for_captive_portal() {
            Destination::CaptivePortal
        } else {
            snapshot.configured_destination(&lookup.question.name)
        };
        let checker = self.egress.as_ref().filter(|egress| match destination {
            Destination::Upstream => egress.checks_upstream,
            Destination::Rule(rule) => rule.validates,
            Destination::CaptivePortal => false,
        });
        let Some(Egress { checker, .. }) = checker else {
            return self.ask(destination, lookup, subnet, snapshot, min_ttl_left, holder).await;
        };
        let options = Options { checking_disabled: lookup.checking_disabled, min_ttl_left };
        let stays_upstream = matches!(destination, Destination::Upstream);
        let source =
            UnvalidatedSource { service: self.clone(), subnet, min_ttl_left, stays_upstream };
        // Boxed, so that look-ups without validation do not carry the validator's large future.
        let mut answer = Box::pin(checker.resolve(&lookup.question, options, &source)).await;
        if matches!(destination, Destination::Rule(_))
            && let Some(error) = &mut answer.error
            && error.code.is_bogus()
        {
            *error.text.to_mut() += "; a forwarding rule for a private zone needs validate = false";
        }
        answer
    }

    /// Sends one look-up to `destination`, and does not validate the answer.
    async fn ask(
        &self,
        destination: Destination<'_>,
        lookup: &Lookup,
        subnet: Option<Subnet>,
        snapshot: &Snapshot,
        min_ttl_left: u32,
        holder: Holder,
    ) -> Answer {
        let settings = &snapshot.settings;
        let forward = async |group: &ServerGroup, subnet, ttl| {
            let Some(Egress { client, .. }) = &self.egress else {
                return Answer::error(
                    Rcode::SERVFAIL,
                    ErrorCode::OTHER.because("this service cannot forward"),
                );
            };
            let metrics = &self.metrics.upstreams;
            let asking = group.ask(lookup, subnet, &settings.network, client, metrics);
            let mut answer = Box::pin(asking).await;
            answer.drop_unrelated(&lookup.question);
            answer.clamp_ttls(ttl);
            if settings.ttl_jitter {
                let max = jittered_ttl(answer.ttl(lookup.question.rtype));
                answer.clamp_ttls(TtlBounds { min: 0, max, max_negative: max });
            }
            answer
        };
        match destination {
            // The upstream is not given the subnet, so no subnet can enter an oblivious query.
            Destination::Upstream => self.upstream.resolve_for(holder, lookup, min_ttl_left).await,
            Destination::Rule(rule) => {
                forward(
                    &rule.group,
                    subnet.and_then(|subnet| rule.subnets.apply(subnet)),
                    self.fixed.ttl,
                )
                .await
            }
            Destination::CaptivePortal => {
                let answer = forward(&settings.captive_portal, None, CAPTIVE_PORTAL_TTL).await;
                let warning = ErrorCode::OTHER
                    .because("captive portal mode: not oblivious, and not validated");
                Answer { error: answer.error.clone().or(Some(warning)), ..answer }
            }
        }
    }

    /// Returns a [`Forwarder`] that sends each question where the forwarding rules say, and
    /// validates nothing. The daemons use it to follow trust anchor rollovers.
    pub fn forwarder(self: &Arc<Self>) -> impl Forwarder + use<U> {
        UnvalidatedSource {
            service: self.clone(),
            subnet: None,
            min_ttl_left: 0,
            stays_upstream: false,
        }
    }

    /// Returns whether a forwarding rule matches `name`.
    pub fn is_forwarded(&self, name: &Name) -> bool {
        self.settings().forwarding_rules.find(name).is_some()
    }
}

/// The validator's source of records. Each name is fetched from its own destination, so the
/// resolver of an office's forwarding rule is never asked for the root's keys.
struct UnvalidatedSource<U> {
    service: Arc<Service<U>>,
    subnet: Option<Subnet>,
    min_ttl_left: u32,
    /// Whether no forwarding rule applies, because the question went to the upstream. A target
    /// chooses the aliases and signers in its answer, and must not have them sent unsealed.
    stays_upstream: bool,
}

impl<U: Upstream> Forwarder for UnvalidatedSource<U> {
    fn ask<'a>(&'a self, question: Question, holder: &'a Name) -> BoxFuture<'a, Answer> {
        let is_for_keys = matches!(question.rtype, Rtype::DS | Rtype::DNSKEY);
        // Keys are shared by all clients, and are not part of a prefetch.
        let subnet = if is_for_keys { None } else { self.subnet };
        let min_ttl_left = if is_for_keys { 0 } else { self.min_ttl_left };
        let lookup =
            Lookup { question: question.clone(), dnssec_ok: true, checking_disabled: true };
        let service = self.service.clone();
        let holder = holder.clone();
        let stays_upstream = self.stays_upstream;
        let work = async move {
            let snapshot = service.snapshot();
            // An alias from the upstream may lead to a special-use name, which must stay local.
            if !is_for_keys && let Some(answer) = snapshot.special_answer(&lookup.question, true) {
                return answer;
            }
            let destination = match stays_upstream {
                true => Destination::Upstream,
                false => snapshot.destination_for_zone(&lookup.question.name, &holder),
            };
            service.ask(destination, &lookup, subnet, &snapshot, min_ttl_left, Holder::LOCAL).await
        };
        if !is_for_keys {
            return Box::pin(work);
        }
        // While the validator's cache is cold, every question needs the same few keys. Merge them.
        let ticket = self.service.key_fetches.join((question, stays_upstream), || work);
        Box::pin(async {
            let fetched = async { ticket?.wait().await }.await;
            fetched.unwrap_or_else(|error| {
                Answer::error(Rcode::SERVFAIL, ErrorCode::OTHER.because(error.to_string()))
            })
        })
    }
}
