//! Sends one query to one server. Equal queries in flight share one packet, which also denies a
//! forger the birthday odds (RFC 5452 §5).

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

/// Waiters are questions, whose number the caller bounds.
const MERGE_LIMITS: Limits = Limits::running(limits::IN_FLIGHT, limits::EVICT_AFTER);

#[derive(Clone, Copy)]
pub(super) struct Attempt {
    pub(super) server: SelectedServer,
    pub(super) protocol: Protocol,
}

/// An attempt and its outcome. It may be another question's attempt, at another server.
pub(super) type AttemptOutcome = (Attempt, Result<Arc<Message>, Failure>);

#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    zone: Name,
    question: Question,
    /// The server, its tries so far, the protocol and the use of EDNS. `None` if any server will do.
    specific: Option<SpecificAttempt>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct SpecificAttempt {
    address: SocketAddr,
    tries: u8,
    protocol: Protocol,
    edns: bool,
}

pub(super) struct Sender {
    merger: Merger<Key, AttemptOutcome>,
    shared: Arc<Shared>,
}

/// What a query needs once it runs as a task of its own.
struct Shared {
    transport: Arc<dyn Transport>,
    infra_cache: Arc<InfraCache>,
    clock: Arc<dyn Clock>,
    tracer: Tracer,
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

    /// `tries` is how often the server has been asked, or `None` if any of the zone's will do.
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
            Ok(Err(error)) if Overloaded::is_cause_of(error) => {}
            Ok(Err(error)) if error.kind() == ErrorKind::NetworkUnreachable => {
                record_loss(Duration::ZERO);
            }
            Err(_) | Ok(Err(_)) => record_loss(server.timeout),
            Ok(Ok(_)) => {}
        }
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

/// One of a zone's places in flight, given back on drop.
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
