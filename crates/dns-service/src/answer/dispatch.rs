//! The step out: to the upstream, over a route or through the portal, validated where it should be.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use odoh_resolver::{Forwarder, Options};
use odoh_wire::{Answer, ErrorCode, Name, Question, Rcode, Rtype, Subnet, TtlBounds};

use crate::answer::service::Service;
use crate::answer::snapshot::{InForce, Way};
use crate::answer::upstream::{Lookup, Outreach, Upstream};
use crate::cache::memory::Key;
use crate::forward::Group;

/// A portal's answers are lies that must not outlast it, in the apps' caches either.
const PORTAL_TTL: TtlBounds = TtlBounds { min: 0, max: 0, max_negative: 0 };

impl<U: Upstream> Service<U> {
    pub(crate) async fn resolve(
        self: &Arc<Self>,
        key: &Key,
        in_force: &InForce,
        min_ttl_left: u32,
    ) -> Answer {
        let (lookup, subnet) = (&key.lookup, key.subnet());
        let way = if key.is_for_portal() {
            Way::Portal
        } else {
            in_force.settled_way(&lookup.question.name)
        };
        let checker = self.outreach.as_ref().filter(|outreach| match way {
            Way::Usual => outreach.checks_upstream,
            Way::Route(route) => route.validates,
            Way::Portal => false,
        });
        let Some(Outreach { checker, .. }) = checker else {
            return self.ask(way, lookup, subnet, in_force, min_ttl_left).await;
        };
        let options = Options { checking_disabled: lookup.checking_disabled, min_ttl_left };
        let source = Unchecked { service: self.clone(), subnet, min_ttl_left };
        let mut answer = Box::pin(checker.resolve(&lookup.question, options, &source)).await;
        if let (Way::Route(_), Some(error)) =
            (way, answer.error.as_mut().filter(|e| e.code.is_bogus()))
        {
            *error.text.to_mut() += "; a route to a private zone needs validate = false";
        }
        answer
    }

    async fn ask(
        &self,
        way: Way<'_>,
        lookup: &Lookup,
        subnet: Option<Subnet>,
        in_force: &InForce,
        min_ttl_left: u32,
    ) -> Answer {
        let settings = &in_force.settings;
        let forward = async |group: &Group, subnet, ttl| {
            let Some(Outreach { client, .. }) = &self.outreach else {
                return Answer::error(
                    Rcode::SERVFAIL,
                    ErrorCode::OTHER.because("this service cannot forward"),
                );
            };
            let mut answer = Box::pin(group.ask(lookup, subnet, &settings.network, client)).await;
            answer.clamp_ttls(ttl);
            answer
        };
        match way {
            // It is not handed the subnet, so none can enter an oblivious query.
            Way::Usual => self.upstream.resolve(lookup, min_ttl_left).await,
            Way::Route(route) => {
                forward(
                    &route.group,
                    subnet.and_then(|subnet| route.subnets.apply(subnet)),
                    settings.ttl,
                )
                .await
            }
            Way::Portal => {
                let answer = forward(&settings.portal, None, PORTAL_TTL).await;
                let warning = ErrorCode::OTHER
                    .because("the portal is open: not oblivious, and not validated");
                Answer { error: answer.error.clone().or(Some(warning)), ..answer }
            }
        }
    }

    /// Asks for a name wherever it would go, and checks nothing. For following trust anchors.
    pub fn forwarder(self: &Arc<Self>) -> impl Forwarder + use<U> {
        Unchecked { service: self.clone(), subnet: None, min_ttl_left: 0 }
    }

    /// Whether a route takes the name.
    pub fn is_routed(&self, name: &Name) -> bool {
        self.settings().routes.find(name).is_some()
    }
}

/// Gets the validator each name from where that name would go. So a route to an office needs no
/// keys of the root from there.
struct Unchecked<U> {
    service: Arc<Service<U>>,
    subnet: Option<Subnet>,
    min_ttl_left: u32,
}

impl<U: Upstream> Forwarder for Unchecked<U> {
    fn ask<'a>(&'a self, question: Question, holder: &'a Name) -> BoxFuture<'a, Answer> {
        let is_for_keys = matches!(question.rtype, Rtype::DS | Rtype::DNSKEY);
        let (subnet, min_ttl_left) =
            if is_for_keys { (None, 0) } else { (self.subnet, self.min_ttl_left) };
        let lookup =
            Lookup { question: question.clone(), dnssec_ok: true, checking_disabled: true };
        let (service, holder) = (self.service.clone(), holder.clone());
        let work = async move {
            let in_force = service.in_force();
            // An upstream's alias may lead to a name that is not to leave the machine.
            if let Some(answer) =
                in_force.special_answer(&lookup.question, true).filter(|_| !is_for_keys)
            {
                return answer;
            }
            let way = in_force.way_to_holder(&lookup.question.name, &holder);
            service.ask(way, &lookup, subnet, &in_force, min_ttl_left).await
        };
        if !is_for_keys {
            return Box::pin(work);
        }
        // Every question that comes to a cold validator needs the same few keys.
        let ticket = self.service.key_fetches.join(question, || work);
        Box::pin(async {
            let fetched = async { ticket?.wait().await }.await;
            fetched.unwrap_or_else(|error| {
                Answer::error(Rcode::SERVFAIL, ErrorCode::OTHER.because(error.to_string()))
            })
        })
    }
}
