//! Sends one query to one server.
//!
//! Identical queries in flight are merged into one packet. This also prevents birthday attacks, in
//! which a forged reply may match any of many outstanding queries (RFC 5452 §5).

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use odoh_merge::{Limits, Merger, Overloaded, Ticket};
use odoh_wire::{Edns, Flags, Message, Name, Question};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::infra_cache::{InfraCache, SelectedServer};
use crate::trace::{Step, Tracer};
use crate::{Clock, Failure, Protocol, Transport, limits};

/// The limits on merged queries. Waiters need no limit here: each is a question, and the resolver's
/// caller bounds those.
const MERGE_LIMITS: Limits = Limits::running(limits::IN_FLIGHT, limits::EVICT_AFTER);

/// The server and protocol for one try of a query.
#[derive(Clone, Copy)]
pub(super) struct Attempt {
    pub(super) server: SelectedServer,
    pub(super) protocol: Protocol,
}

/// An attempt and its result. After a merge it is another question's attempt, possibly at a
/// different server.
pub(super) type AttemptOutcome = (Attempt, Result<Arc<Message>, Failure>);

/// The identity of a query in flight. Queries with equal keys are merged.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    zone: Name,
    question: Question,
    /// `None` for a first try, which any of the zone's servers may answer.
    specific: Option<SpecificAttempt>,
}

/// The details that a retry must share with another query to be merged with it.
#[derive(Clone, PartialEq, Eq, Hash)]
struct SpecificAttempt {
    address: SocketAddr,
    /// The number of earlier tries, which keeps a retry from merging with the query that timed out.
    tries: u8,
    protocol: Protocol,
    edns: bool,
}

pub(super) struct Sender {
    merger: Merger<Key, AttemptOutcome>,
    shared: Arc<Shared>,
}

/// The state that a query needs while it runs as its own task.
struct Shared {
    transport: Arc<dyn Transport>,
    infra_cache: Arc<InfraCache>,
    clock: Arc<dyn Clock>,
    tracer: Tracer,
    /// The number of queries in flight to each zone.
    in_flight: Mutex<HashMap<Name, usize>>,
    timeouts: AtomicU64,
}

impl Sender {
    pub(super) fn new(
        transport: Arc<dyn Transport>,
        infra_cache: Arc<InfraCache>,
        clock: Arc<dyn Clock>,
        tracer: Tracer,
    ) -> Self {
        let in_flight = Mutex::default();
        let timeouts = AtomicU64::new(0);
        let shared =
            Arc::new(Shared { transport, infra_cache, clock, tracer, in_flight, timeouts });
        Self { merger: Merger::new(MERGE_LIMITS), shared }
    }

    pub(super) fn timeouts(&self) -> u64 {
        self.shared.timeouts.load(Relaxed)
    }

    /// Sends a query, or joins an identical one in flight. `tries` is how often this server has
    /// been asked already, or `None` if any of the zone's servers will do.
    pub(super) fn send(
        &self,
        zone: &Name,
        question: &Question,
        attempt: Attempt,
        tries: Option<u8>,
    ) -> Result<Ticket<AttemptOutcome>, Failure> {
        let Attempt { server, protocol } = attempt;
        let specific = tries.map(|tries| SpecificAttempt {
            address: server.address,
            tries,
            protocol,
            edns: server.edns,
        });
        let key = Key { zone: zone.clone(), question: question.clone(), specific };
        let start = || {
            self.shared.infra_cache.record_send(server, zone);
            let shared = self.shared.clone();
            let zone = zone.clone();
            let question = question.clone();
            async move { (attempt, shared.send(&zone, question, attempt).await) }
        };
        self.merger.join(key, start).map_err(|_| Failure::Overloaded)
    }
}

impl Shared {
    async fn send(
        &self,
        zone: &Name,
        question: Question,
        attempt: Attempt,
    ) -> Result<Arc<Message>, Failure> {
        let _slot = InFlightSlot::take(&self.in_flight, zone).ok_or(Failure::Overloaded)?;
        // Always set DO and CD, since we validate for ourselves (RFC 6840 §5.9).
        let edns = attempt.server.edns.then(|| Edns::new(true));
        let query = Message::query(rand::random(), Flags::CD, question.clone(), edns);
        let started = self.clock.now();
        let reply = self.exchange(zone, &question, &query, attempt).await;
        self.tracer.emit(|| Step::Sent {
            server: attempt.server.address,
            protocol: attempt.protocol,
            question,
            time: self.clock.now() - started,
            outcome: match &reply {
                Ok(reply) if reply.flags.has(Flags::TC) => "truncated".into(),
                Ok(reply) => reply.rcode.to_string(),
                Err(error) => error.to_string(),
            },
        });
        reply.map(Arc::new).map_err(|error| match error.kind() {
            _ if Overloaded::is_cause_of(&error) => Failure::Overloaded,
            ErrorKind::TimedOut => Failure::Silent,
            ErrorKind::InvalidData => Failure::Lame,
            _ => Failure::Network,
        })
    }

    /// Performs the exchange under its time-out. For UDP it also updates the infrastructure cache.
    async fn exchange(
        &self,
        zone: &Name,
        question: &Question,
        query: &Message,
        Attempt { server, protocol }: Attempt,
    ) -> io::Result<Message> {
        let mut exchange = pin!(self.transport.exchange(server.address, protocol, query));
        if protocol == Protocol::Tcp {
            let reply = timeout(limits::TCP_TIMEOUT, exchange).await;
            self.timeouts.fetch_add(reply.is_err().into(), Relaxed);
            return reply.map_err(|_| ErrorKind::TimedOut)?;
        }
        let started = self.clock.now();
        let in_time = timeout(server.timeout.min(limits::PROBE_TIMEOUT), &mut exchange).await;
        self.timeouts.fetch_add(in_time.is_err().into(), Relaxed);
        let record_loss =
            |timeout| self.infra_cache.record_loss(server.address, zone, question.rtype, timeout);
        match &in_time {
            // Running out of file descriptors says nothing about the server.
            Ok(Err(error)) if Overloaded::is_cause_of(error) => {}
            // A missing IP route, as on a laptop between networks, is not the server's fault. A
            // zero time-out counts the loss against the address family only.
            Ok(Err(error)) if error.kind() == ErrorKind::NetworkUnreachable => {
                record_loss(Duration::ZERO);
            }
            Err(_) | Ok(Err(_)) => record_loss(server.timeout),
            Ok(Ok(_)) => {}
        }
        // After a time-out the caller tries another server, but a late reply is still useful.
        let reply = match in_time {
            Ok(reply) => reply?,
            Err(_) => timeout(limits::LATE_REPLY_TIME.saturating_sub(server.timeout), exchange)
                .await
                .map_err(|_| ErrorKind::TimedOut)??,
        };
        let round_trip = self.clock.now() - started;
        self.infra_cache.record_reply(server.address, zone, question.rtype, round_trip);
        Ok(reply)
    }
}

/// One of a zone's [`limits::IN_FLIGHT_PER_ZONE`] slots, released on drop.
struct InFlightSlot<'a> {
    in_flight: &'a Mutex<HashMap<Name, usize>>,
    zone: &'a Name,
}

impl<'a> InFlightSlot<'a> {
    fn take(in_flight: &'a Mutex<HashMap<Name, usize>>, zone: &'a Name) -> Option<Self> {
        let mut zones = in_flight.lock();
        let count = zones.entry(zone.clone()).or_default();
        (*count < limits::IN_FLIGHT_PER_ZONE).then(|| {
            *count += 1;
            Self { in_flight, zone }
        })
    }
}

impl Drop for InFlightSlot<'_> {
    fn drop(&mut self) {
        let mut zones = self.in_flight.lock();
        match zones.get_mut(self.zone) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(zones.remove(self.zone)),
        }
    }
}
