//! Sends one query to one server, and records what the exchange shows about that server.

use std::io::{self, ErrorKind};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use odoh_merge::Overloaded;
use odoh_wire::{Edns, Flags, Message, Question, Rcode};
use tokio::runtime::Handle;
use tokio::time::{Instant, timeout_at};

use super::attempt::{Attempt, Fault, Format};
use super::cookies::has_server_cookie;
use super::in_flight::{Exchange, InFlight, Request};
use super::infra_cache::{InfraCache, Server};
use crate::trace::{Step, Tracer};
use crate::{Clock, Protocol, Transport, limits};

/// How an exchange ended. There is no time-out here: a question waits for as long as it likes.
#[derive(Clone)]
pub(super) enum Outcome {
    /// A complete reply, which may still be an error or come from a lame server.
    Reply(Arc<Message>),
    Faulty(Fault),
    /// The query could not be delivered, or the connection broke.
    Unreachable,
    /// This machine has no socket to spare.
    Overloaded,
}

impl Outcome {
    fn of(reply: io::Result<Message>) -> Self {
        match reply {
            Ok(reply) if reply.flags.has(Flags::TC) => Self::Faulty(Fault::Truncated),
            Ok(reply) => match reply.rcode {
                Rcode::BADCOOKIE => Self::Faulty(Fault::BadCookie),
                Rcode::FORMERR | Rcode::NOTIMP | Rcode::BADVERS => {
                    Self::Faulty(Fault::Rejected { knows_edns: reply.edns.is_some() })
                }
                _ => Self::Reply(Arc::new(reply)),
            },
            Err(error) if Overloaded::is_cause_of(&error) => Self::Overloaded,
            Err(error) if error.kind() == ErrorKind::InvalidData => Self::Faulty(Fault::Garbled),
            Err(_) => Self::Unreachable,
        }
    }
}

pub(super) struct Sender {
    in_flight: InFlight<Outcome>,
    shared: Arc<Shared>,
}

/// The state that an exchange needs, since it may outlive the question that started it.
struct Shared {
    transport: Arc<dyn Transport>,
    infra_cache: Arc<InfraCache>,
    clock: Arc<dyn Clock>,
    tracer: Tracer,
    timeouts: AtomicU64,
}

impl Sender {
    pub(super) fn new(
        transport: Arc<dyn Transport>,
        infra_cache: Arc<InfraCache>,
        clock: Arc<dyn Clock>,
        tracer: Tracer,
    ) -> Self {
        let timeouts = AtomicU64::new(0);
        let shared = Arc::new(Shared { transport, infra_cache, clock, tracer, timeouts });
        Self { in_flight: InFlight::new(), shared }
    }

    pub(super) fn timeouts(&self) -> u64 {
        self.shared.timeouts.load(Relaxed)
    }

    /// Sends a query, or joins an identical one in flight. After `timeout` the query counts as
    /// lost, but its reply is still delivered.
    pub(super) fn send(
        &self,
        request: Request<'_>,
        timeout: Duration,
        now: Instant,
    ) -> Result<Exchange<Outcome>, Overloaded> {
        let server = self.shared.infra_cache.server(request.attempt.address, request.zone);
        let query = Query {
            shared: self.shared.clone(),
            server: server.clone(),
            question: request.question.clone(),
            attempt: request.attempt,
        };
        let exchange = self.in_flight.join(request, now, query.run(timeout))?;
        if !exchange.is_merged {
            server.state.lock().last_sent = Some(now);
        }
        Ok(exchange)
    }
}

impl Exchange<Outcome> {
    /// Lets a query that its question no longer needs run for a moment longer, so that the server's
    /// round-trip time or its silence is recorded.
    pub(super) fn finish_in_background(self) {
        let until = self.started + limits::LATE_REPLY_TIME;
        // A question can be dropped while the runtime shuts down.
        if let Ok(runtime) = Handle::try_current() {
            runtime.spawn(async move { timeout_at(until, self.outcome).await });
        }
    }
}

/// One query to one server.
struct Query {
    shared: Arc<Shared>,
    server: Arc<Server>,
    question: Question,
    attempt: Attempt,
}

impl Query {
    async fn run(self, timeout: Duration) -> Outcome {
        let Attempt { address, protocol, .. } = self.attempt;
        let sent = self.shared.clock.now();
        let message = self.message(sent);
        let mut exchange = pin!(self.shared.transport.exchange(address, protocol, &message));
        let reply = match timeout_at(sent + timeout, &mut exchange).await {
            Ok(reply) => reply,
            Err(_) => {
                self.record_timeout(timeout);
                exchange.await
            }
        };
        let now = self.shared.clock.now();
        self.trace(now - sent, || match &reply {
            Ok(reply) if reply.flags.has(Flags::TC) => "truncated".into(),
            Ok(reply) => reply.rcode.to_string(),
            Err(error) => error.to_string(),
        });
        match protocol {
            Protocol::Udp => self.record_delivery(&reply, sent, now),
            Protocol::Tcp if reply.is_ok() => self.server.host.lock().last_reply = Some(now),
            Protocol::Tcp => {}
        }
        let has_cookie = self.record_cookie(reply.as_ref().ok(), now);
        let needs_cookie =
            protocol == Protocol::Udp && message.cookie().is_some_and(has_server_cookie);
        match Outcome::of(reply) {
            // Believing an error without the cookie would let a forger turn cookies off.
            Outcome::Reply(_)
            | Outcome::Faulty(Fault::Garbled | Fault::Rejected { .. } | Fault::BadCookie)
                if needs_cookie && !has_cookie =>
            {
                self.server.host.lock().cookies.record_missing();
                Outcome::Faulty(Fault::MissingCookie)
            }
            outcome => outcome,
        }
    }

    fn message(&self, now: Instant) -> Message {
        let source = || self.shared.transport.source_address(self.attempt.address);
        // Always set DO and CD, since we validate for ourselves (RFC 6840 §5.9).
        let edns = match self.attempt.format {
            Format::Cookie => {
                let cookie = self.server.host.lock().cookies.for_query(now, source);
                Some(Edns::new(true).with_cookie(cookie))
            }
            Format::Edns => Some(Edns::new(true)),
            Format::Plain => None,
        };
        let flags = if self.attempt.recursion_desired { Flags::CD | Flags::RD } else { Flags::CD };
        Message::query(rand::random(), flags, self.question.clone(), edns)
    }

    fn record_timeout(&self, timeout: Duration) {
        self.shared.timeouts.fetch_add(1, Relaxed);
        self.trace(timeout, || "no reply yet".into());
        match self.attempt.protocol {
            Protocol::Udp => self.shared.infra_cache.record_loss(&self.server, self.question.rtype),
            Protocol::Tcp => self.server.host.lock().cookies.record_none_over_tcp(),
        }
    }

    /// Records whether a UDP query reached the server, and how long its reply took.
    fn record_delivery(&self, reply: &io::Result<Message>, sent: Instant, now: Instant) {
        let infra_cache = &self.shared.infra_cache;
        let rtype = self.question.rtype;
        match reply {
            // Running out of file descriptors says nothing about the server.
            Err(error) if Overloaded::is_cause_of(error) => {}
            // A missing IP route, as on a laptop between networks, is not the server's fault.
            Err(error) if error.kind() == ErrorKind::NetworkUnreachable => {
                infra_cache.record_family_loss(&self.server);
            }
            Err(error) if error.kind() != ErrorKind::InvalidData => {
                infra_cache.record_loss(&self.server, rtype)
            }
            // Even a garbled reply shows that the server is up, and how far away.
            Ok(_) | Err(_) => infra_cache.record_reply(&self.server, rtype, sent, now),
        }
    }

    /// Keeps the server cookie in `reply`, and returns whether there is one. The transport has
    /// already compared the client cookie.
    fn record_cookie(&self, reply: Option<&Message>, now: Instant) -> bool {
        let cookie = reply.and_then(Message::cookie);
        let cookie = cookie
            .filter(|cookie| self.attempt.format == Format::Cookie && has_server_cookie(cookie));
        let source = || self.shared.transport.source_address(self.attempt.address);
        match (cookie, self.attempt.protocol) {
            (Some(cookie), _) => self.server.host.lock().cookies.record_cookie(cookie, now, source),
            (None, Protocol::Tcp) => self.server.host.lock().cookies.record_none_over_tcp(),
            (None, Protocol::Udp) => {}
        }
        cookie.is_some()
    }

    fn trace(&self, time: Duration, outcome: impl FnOnce() -> String) {
        self.shared.tracer.emit(|| Step::Sent {
            server: self.attempt.address,
            protocol: self.attempt.protocol,
            question: self.question.clone(),
            time,
            outcome: outcome(),
        });
    }
}
