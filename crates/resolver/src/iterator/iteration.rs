//! Follows referrals from the closest known delegation down to the zone that holds a name.

use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use odoh_wire::{Name, Question, Rcode, Rtype};
use tokio::time::Instant;

use super::delegation::Delegation;
use super::judge::{Effort, ZoneResponse};
use super::minimise;
use super::question_state::QuestionState;
use super::reply::Reply;
use super::state::{AddressQuery, Addresses, Context, Fetched, IterativeResolver};
use super::zone_query::ZoneQuery;
use crate::lookup::{Content, LookupResult, authority_name};
use crate::trace::Step;
use crate::{Failure, Limit, limits};

/// A point at which an [`Iteration`] returns to its caller.
pub(crate) enum Progress {
    /// The reply to the full question.
    Answer(Arc<Reply>),
    /// A referral has led to the next zone, whose keys the caller can start to fetch.
    Referral,
    /// An NXDOMAIN for an ancestor of the name, with NSEC or NSEC3 records. If it validates, the
    /// name does not exist either (RFC 8020). Otherwise the caller can resume the iteration.
    AncestorNxDomain(Box<LookupResult>),
}

/// The iterative resolution of one name and type. It does not follow aliases.
pub(crate) struct Iteration<'a> {
    context: Context<'a>,
    question: Question,
    position: Position<'a>,
    minimised_steps: usize,
    /// The servers whose answers failed validation, which are not asked again.
    rejected: Vec<SocketAddr>,
    /// Whether the iteration is going label by label to find the parent zone for a DS question. See
    /// [`Self::is_ds_denial_from_child`].
    seeking_ds_parent: bool,
}

/// The iteration's state within the current zone, which each referral resets.
struct Position<'a> {
    delegation: Arc<Delegation>,
    /// The number of the name's labels, from the right, known not to cross another zone cut.
    known_labels: usize,
    /// The type of the minimised queries, or `None` if this zone is to be sent the full name. It
    /// starts as A, which the fewest servers mishandle (RFC 9156 §2.1).
    minimised_type: Option<Rtype>,
    /// A minimised query that has been given up on, but may still bring a referral.
    overdue: Option<Box<ZoneQuery<'a>>>,
}

impl Position<'_> {
    fn new(delegation: Arc<Delegation>, minimise: bool) -> Self {
        let known_labels = delegation.zone.label_count();
        Self {
            delegation,
            known_labels,
            minimised_type: minimise.then_some(Rtype::A),
            overdue: None,
        }
    }
}

/// Returns the context of a lookup that no other lookup is waiting for.
pub(super) fn root_context<'a>(
    iterator: &'a IterativeResolver,
    state: &'a QuestionState,
) -> Context<'a> {
    Context { iterator, state, dependent_zones: &[], fetch_addresses }
}

impl<'a> Iteration<'a> {
    pub(crate) fn new(
        iterator: &'a IterativeResolver,
        name: &Name,
        rtype: Rtype,
        state: &'a QuestionState,
    ) -> Self {
        Self::with_context(root_context(iterator, state), name, rtype)
    }

    fn with_context(context: Context<'a>, name: &Name, rtype: Rtype) -> Self {
        let closest =
            context.iterator.delegations.closest(&authority_name(name, rtype), context.state);
        Self {
            context,
            question: Question::new(name.clone(), rtype),
            position: Position::new(closest, context.iterator.minimise),
            minimised_steps: 0,
            rejected: Vec::new(),
            seeking_ds_parent: false,
        }
    }

    /// Returns the zone that is being asked.
    pub(crate) fn zone(&self) -> &Name {
        &self.position.delegation.zone
    }

    /// Excludes `server`, so that the next answer comes from another one.
    pub(crate) fn reject(&mut self, server: SocketAddr) {
        self.rejected.push(server);
    }

    /// Runs until the full question is answered, for callers that need no other [`Progress`].
    pub(crate) async fn finish(&mut self) -> Result<Arc<Reply>, Failure> {
        loop {
            if let Progress::Answer(reply) = self.next().await? {
                return Ok(reply);
            }
        }
    }

    /// Sends queries until there is progress to report. It may be called again afterwards.
    pub(crate) async fn next(&mut self) -> Result<Progress, Failure> {
        let Context { iterator, state, .. } = self.context;
        loop {
            let minimised = self.next_minimised_query();
            let asked_at = iterator.clock.now();
            let response = match &minimised {
                Some(minimised) => self.ask(minimised.clone(), Effort::Limited).await,
                None => self.ask(self.question.clone(), Effort::Full).await,
            };
            match (response, minimised) {
                (Ok(ZoneResponse::Referral(referral)), _) => {
                    state.budget.charge_referral()?;
                    let parent = &self.position.delegation;
                    self.enter(iterator.delegations.insert_referral(parent, *referral, state));
                    return Ok(Progress::Referral);
                }
                (Ok(ZoneResponse::Answer(reply)), None) if self.is_ds_denial_from_child(&reply) => {
                    self.seeking_ds_parent = true;
                    self.enter(self.position.delegation.clone());
                }
                (Ok(ZoneResponse::Answer(reply)), None) => return Ok(Progress::Answer(reply)),
                (Ok(ZoneResponse::Answer(reply)), Some(minimised)) => {
                    self.stop_minimising_if_slow(asked_at);
                    if let Some(absent) = self.handle_minimised_reply(&minimised, &reply) {
                        return Ok(Progress::AncestorNxDomain(Box::new(absent)));
                    }
                }
                (Ok(ZoneResponse::SelfReferral(reply)), None) => {
                    // Boxed, so that the usual question does not carry this rare one's state.
                    let is_nodata = Box::pin(self.is_authoritative(reply.server)).await;
                    return if is_nodata {
                        Ok(Progress::Answer(reply))
                    } else {
                        Err(Failure::Lame)
                    };
                }
                // The hints may know the root's servers without serving the root themselves.
                (Err(Failure::Lame), _)
                    if iterator.delegations.is_hints(&self.position.delegation) =>
                {
                    self.enter(Box::pin(Self::prime(self.context)).await?);
                }
                // Some servers fail an A query for a name that has no address. Try type NS before
                // revealing the full name.
                (Err(Failure::Lame), Some(Question { rtype: Rtype::A, .. })) => {
                    self.position.minimised_type = Some(Rtype::NS);
                }
                // The servers may be unable to handle minimised queries, so send the full name.
                (Ok(ZoneResponse::SelfReferral(_)), Some(_)) => self.position.minimised_type = None,
                (Err(Failure::Lame | Failure::Silent | Failure::Network), Some(_))
                    if state.may_send_to(self.zone()) =>
                {
                    self.position.minimised_type = None;
                }
                (Err(failure), _) => return Err(failure),
            }
        }
    }

    /// Puts `question` to the current zone, unless that has been done for the same client question.
    async fn ask(&mut self, question: Question, effort: Effort) -> Result<ZoneResponse, Failure> {
        let state = self.context.state;
        if let Some(reply) = state.reply(self.zone(), &question, &self.rejected) {
            return Ok(ZoneResponse::Answer(reply));
        }
        let delegation = &self.position.delegation;
        let mut query =
            ZoneQuery::new(self.context, delegation, question.clone(), effort, &self.rejected);
        let overdue = self.position.overdue.take();
        let response = tokio::select! {
            biased;
            Some(referral) = async { Some(overdue?.late_referral().await) } => {
                Ok(ZoneResponse::Referral(referral))
            }
            response = query.run() => response,
        };
        match &response {
            Ok(ZoneResponse::Answer(reply)) => state.remember_reply(&question, reply),
            Err(Failure::Silent | Failure::Network) if effort == Effort::Limited => {
                self.position.overdue = Some(Box::new(query));
            }
            _ => {}
        }
        response
    }

    /// Returns whether `server` has records of the current zone, which a server of its parent lacks.
    /// A load balancer may have no SOA record, so the name's address is tried too.
    async fn is_authoritative(&mut self, server: SocketAddr) -> bool {
        let delegation = Arc::new(self.position.delegation.only_at(server));
        let soa = Question::new(self.zone().clone(), Rtype::SOA);
        let address = Question::new(self.question.name.clone(), Rtype::A);
        for probe in [soa, address].into_iter().filter(|probe| *probe != self.question) {
            let mut query =
                ZoneQuery::new(self.context, &delegation, probe.clone(), Effort::Limited, &[]);
            if let Ok(ZoneResponse::Answer(reply)) = query.run().await
                && reply.server == server
                && reply.positive_result(&probe.name, probe.rtype).is_some()
            {
                return true;
            }
        }
        false
    }

    /// Asks the root hints for the current root servers (RFC 8109 §3), and returns the root's new
    /// delegation. If priming fails, that has only the hints.
    pub(super) async fn prime(context: Context<'_>) -> Result<Arc<Delegation>, Failure> {
        let delegations = &context.iterator.delegations;
        let root = Question::new(Name::root(), Rtype::NS);
        let mut iteration = Iteration::with_context(context, &root.name, root.rtype);
        iteration.position.delegation = delegations.hints().clone();
        let reply = match iteration.ask(root.clone(), Effort::Limited).await {
            Ok(ZoneResponse::Answer(reply)) => Some(reply),
            Err(failure) if failure.aborts_question() => return Err(failure),
            _ => None,
        };
        let lookup = reply.as_ref().map(|reply| reply.result_for(&root.name, root.rtype));
        let ns = lookup.as_ref().and_then(LookupResult::rrset).filter(|set| set.rtype == Rtype::NS);
        let glue = reply.as_ref().map(|reply| &reply.glue[..]);
        Ok(delegations.insert_root(ns.zip(glue)))
    }

    /// Makes `delegation` the current zone.
    fn enter(&mut self, delegation: Arc<Delegation>) {
        if !delegation.servers.is_empty() {
            self.context.iterator.tracer.emit(|| Step::Delegation {
                zone: delegation.zone.clone(),
                servers: delegation.servers.iter().map(|server| server.name.clone()).collect(),
            });
        }
        // The search for a DS record's parent zone needs minimised queries, whatever the settings.
        let minimise = self.context.iterator.minimise || self.seeking_ds_parent;
        self.position = Position::new(delegation, minimise);
    }

    /// Returns the next minimised query, or `None` if the full question is next. Names that are
    /// known not to be zone cuts are skipped.
    fn next_minimised_query(&mut self) -> Option<Question> {
        let rtype = self.position.minimised_type?;
        let total = self.question.name.label_count();
        loop {
            let known = self.position.known_labels;
            let length =
                if self.seeking_ds_parent && self.minimised_steps < limits::DS_SEARCH_LABELS {
                    known + 1
                } else {
                    minimise::next_length(known, total, self.minimised_steps)
                };
            if length >= total {
                return None;
            }
            let name = self.question.name.suffix(length);
            if !self.context.iterator.delegations.is_no_cut(&name) {
                self.minimised_steps += 1;
                return Some(Question::new(name, rtype));
            }
            self.position.known_labels = length;
        }
    }

    /// Sends the current zone the full name next, if further steps as slow as the one that began at
    /// `asked_at` would take over half of the question's remaining time.
    fn stop_minimising_if_slow(&mut self, asked_at: Instant) {
        let now = self.context.iterator.clock.now();
        let hidden_labels = self.question.name.label_count() - self.position.known_labels;
        let steps = hidden_labels.min(limits::MINIMISE_STEPS) as u32;
        let time_left = self.context.state.deadline.saturating_duration_since(now);
        if now.saturating_duration_since(asked_at) * steps > time_left / 2
            && !self.seeking_ds_parent
        {
            self.position.minimised_type = None;
        }
    }

    /// Handles a reply to a minimised query that is not a referral. A CNAME in it is not followed
    /// (RFC 9156 §3). Returns the result if it is an NXDOMAIN that might validate.
    fn handle_minimised_reply(
        &mut self,
        minimised: &Question,
        reply: &Reply,
    ) -> Option<LookupResult> {
        let lookup = reply.result_for(&minimised.name, minimised.rtype);
        if matches!(lookup.content, Content::NxDomain | Content::Dname(_)) {
            // Send the full name next. Many servers wrongly return NXDOMAIN for an empty
            // non-terminal, and a DNAME redirects every name below it.
            self.position.minimised_type = None;
            let is_signed_denial = reply.rcode == Rcode::NXDOMAIN && !lookup.proofs.is_empty();
            return (is_signed_denial && lookup.rrset().is_none()).then_some(lookup);
        }
        self.position.known_labels = minimised.name.label_count();
        let iterator = self.context.iterator;
        let ttl = lookup.ttl(iterator.ttl);
        iterator.delegations.record_no_cut(&minimised.name, &self.position.delegation, ttl);
        None
    }

    /// Returns whether the reply denies a DS record from the child's side of the zone cut.
    ///
    /// A server that hosts a zone and its grandchild, but not the zone between them, answers a DS
    /// query from the grandchild (RFC 4035 §3.1.4.1). Only the parent has the DS records, so it
    /// must then be found label by label (RFC 4035 §4.2).
    fn is_ds_denial_from_child(&self, reply: &Reply) -> bool {
        let Question { name, rtype, .. } = &self.question;
        *rtype == Rtype::DS
            && !self.seeking_ds_parent
            && name.label_count() > self.position.known_labels + 1
            && reply.positive_result(name, *rtype).is_none()
            && reply.soa.as_ref().map_or(reply.proofs.is_empty(), |soa| soa.name == *name)
    }
}

/// Resolves a name server's addresses of one type in a nested iteration, and caches them.
fn fetch_addresses(
    context: Context<'_>,
    query: AddressQuery,
) -> BoxFuture<'_, Result<Fetched, Failure>> {
    let Context { iterator, state, .. } = context;
    let AddressQuery { server, rtype, accepts_glue } = query;
    Box::pin(async move {
        let mut name = server.clone();
        let mut ttl = u32::MAX;
        // RFC 2181 §10.3 forbids an NS record that points to an alias, but real zones have them.
        for _ in 0..=limits::ALIASES {
            let mut iteration = Iteration::with_context(context, &name, rtype);
            let reply = loop {
                let glue = iteration.position.delegation.glue_of(&server);
                if accepts_glue && name == server && glue.is_some_and(|glue| !glue.is_empty()) {
                    return Ok(Fetched::Glue);
                }
                match iteration.next().await {
                    Ok(Progress::Answer(reply)) => break reply,
                    Ok(Progress::Referral | Progress::AncestorNxDomain(_)) => {}
                    Err(failure @ (Failure::Silent | Failure::Lame)) => {
                        // Cache the failure briefly, so that other questions do not repeat it.
                        let none = Addresses::default();
                        iterator.cache_addresses(&server, rtype, &none, limits::FAILURE_TTL);
                        return Err(failure);
                    }
                    Err(failure) => return Err(failure),
                }
            };
            let lookup = reply.result_for(&name, rtype);
            ttl = ttl.min(lookup.ttl(iterator.ttl));
            if let Some(target) = lookup.alias_target() {
                name = target;
                continue;
            }
            let addresses = lookup.rrset().into_iter().flat_map(|set| set.addresses());
            // Each address family gets half of the limit.
            let addresses = addresses.take(limits::ADDRESSES_PER_SERVER / 2).collect();
            // Even NXDOMAIN is cached for this type only, because some servers return it for a name
            // that merely has no AAAA record (RFC 4074).
            iterator.cache_addresses(&server, rtype, &addresses, ttl);
            if matches!(lookup.content, Content::NxDomain) {
                state.record_absent_server(&server);
                return Err(Failure::NoServers);
            }
            return Ok(Fetched::Addresses(addresses));
        }
        Err(Limit::Aliases.into())
    })
}
