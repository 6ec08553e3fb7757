//! What all the lookups for one question share: its budget, its deadline, and what they have learnt.
//!
//! The shared caches cannot hold records with a TTL of 0, yet those are valid for the question in
//! progress (RFC 1035 §3.2.1). Keeping them here means that a question asks nothing twice.

use std::net::SocketAddr;
use std::sync::Arc;

use odoh_fair::Holder;
use odoh_wire::{Name, Question};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::delegation::Delegation;
use super::reply::Reply;
use crate::budget::Budget;
use crate::{Limit, limits};

pub(crate) struct QuestionState {
    pub(crate) budget: Budget,
    /// The time at which the lookups stop waiting for replies.
    pub(super) deadline: Instant,
    /// The user toward whose share of the queries in flight the question's own count.
    pub(super) holder: Holder,
    notes: Mutex<Notes>,
}

/// Every list here is short, since each entry takes at least one query from the budget.
#[derive(Default)]
struct Notes {
    /// The delegations that expire too soon to be found in the cache again.
    delegations: Vec<Arc<Delegation>>,
    replies: Vec<(Question, Arc<Reply>)>,
    reply_bytes: usize,
    /// The addresses that were late, and have not replied since.
    silent: Vec<SocketAddr>,
    /// The name servers whose lookups ended in NXDOMAIN.
    absent: Vec<Name>,
    /// The number of queries to each zone since its last usable reply.
    fruitless_sends: Vec<(Name, u32)>,
    /// The delegations to complete after the answer.
    incomplete: Vec<Arc<Delegation>>,
}

impl QuestionState {
    pub(crate) fn new(now: Instant, holder: Holder) -> Self {
        let deadline = now + limits::QUESTION_TIME;
        Self { budget: Budget::default(), deadline, holder, notes: Mutex::default() }
    }

    pub(crate) fn started_before(&self, time: Instant) -> bool {
        self.deadline < time + limits::QUESTION_TIME
    }

    /// Charges for a query to `zone`, against the limits of both the zone and the question.
    pub(super) fn charge_send(&self, zone: &Name) -> Result<(), Limit> {
        let counts = &mut self.notes.lock().fruitless_sends;
        match counts.iter_mut().find(|(counted, _)| counted == zone) {
            Some((_, limits::SENDS_PER_ZONE..)) => return Err(Limit::SendsToZone),
            Some((_, count)) => *count += 1,
            None => counts.push((zone.clone(), 1)),
        }
        self.budget.charge_send()
    }

    pub(super) fn may_send_to(&self, zone: &Name) -> bool {
        let counts = &self.notes.lock().fruitless_sends;
        counts.iter().all(|(counted, count)| counted != zone || *count < limits::SENDS_PER_ZONE)
    }

    pub(super) fn record_usable_reply(&self, zone: &Name) {
        self.notes.lock().fruitless_sends.retain(|(counted, _)| counted != zone);
    }

    pub(super) fn remember_delegation(&self, delegation: Arc<Delegation>) {
        self.notes.lock().delegations.push(delegation);
    }

    pub(super) fn delegation(&self, zone: &Name) -> Option<Arc<Delegation>> {
        self.notes.lock().delegations.iter().rfind(|known| known.zone == *zone).cloned()
    }

    pub(super) fn remember_reply(&self, question: &Question, reply: &Arc<Reply>) {
        let mut notes = self.notes.lock();
        let bytes = notes.reply_bytes + reply.footprint();
        if bytes <= limits::REMEMBERED_BYTES {
            notes.reply_bytes = bytes;
            notes.replies.push((question.clone(), reply.clone()));
        }
    }

    /// Returns the latest reply of `zone` to `question` that is not from a `rejected` server.
    pub(super) fn reply(
        &self,
        zone: &Name,
        question: &Question,
        rejected: &[SocketAddr],
    ) -> Option<Arc<Reply>> {
        let notes = self.notes.lock();
        let (_, reply) = notes.replies.iter().rfind(|(asked, reply)| {
            asked == question && reply.zone == *zone && !rejected.contains(&reply.server)
        })?;
        Some(reply.clone())
    }

    pub(super) fn set_silent(&self, address: SocketAddr, is_silent: bool) {
        let silent = &mut self.notes.lock().silent;
        silent.retain(|known| *known != address);
        if is_silent {
            silent.push(address);
        }
    }

    pub(super) fn silent_addresses(&self) -> Vec<SocketAddr> {
        self.notes.lock().silent.clone()
    }

    pub(super) fn record_absent_server(&self, server: &Name) {
        let absent = &mut self.notes.lock().absent;
        if !absent.contains(server) {
            absent.push(server.clone());
        }
    }

    /// Returns how many more of a delegation's servers may turn out not to exist. Many such
    /// servers are the sign of an NXNS attack (CVE-2020-12662).
    pub(super) fn absent_servers_left(&self, delegation: &Delegation) -> usize {
        let limit = if delegation.servers.len() <= limits::NAME_SERVERS {
            limits::ABSENT_SERVERS_OF_SMALL_DELEGATION
        } else {
            limits::ABSENT_SERVERS
        };
        (limit as usize).saturating_sub(self.notes.lock().absent.len())
    }

    /// Notes a delegation whose other servers should be found after the answer.
    pub(super) fn complete_later(&self, delegation: &Arc<Delegation>) {
        let incomplete = &mut self.notes.lock().incomplete;
        if !incomplete.iter().any(|known| known.zone == delegation.zone) {
            incomplete.push(delegation.clone());
        }
    }

    pub(super) fn take_incomplete(&mut self) -> Vec<Arc<Delegation>> {
        std::mem::take(&mut self.notes.get_mut().incomplete)
    }
}
