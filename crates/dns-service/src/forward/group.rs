//! The resolvers of one forwarding rule, and failover between them.

use std::fmt;
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use odoh_transport::client::Client;
use odoh_wire::{Answer, Edns, ErrorCode, Flags, Message, Name, Rcode, Subnet};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::attempt::{Attempt, UpstreamMetrics};
use super::error::ExchangeError;
use super::network::NetworkResolvers;
use super::server::Server;
use crate::answer::upstream::Lookup;

/// The longest wait for one server before the next is tried as well.
const MAX_STAGGER: Duration = Duration::from_secs(1);
/// How long a fallback server that has answered is asked first. Then the configured order applies
/// again.
const FALLBACK_TIME: Duration = Duration::from_secs(30);

/// Resolvers that are tried in order until one answers.
pub(crate) struct ServerGroup {
    servers: Vec<Server>,
    timeout: Duration,
    fallback: Mutex<Option<Fallback>>,
}

/// A server that has answered when the one before it did not.
#[derive(Clone, Copy)]
struct Fallback {
    index: usize,
    since: Instant,
}

impl ServerGroup {
    /// The default time for the whole group. Applications usually give up after 5 s.
    pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(4);

    pub(crate) fn new(servers: Vec<Server>, timeout: Duration) -> Self {
        Self { servers, timeout, fallback: Mutex::default() }
    }

    pub(crate) fn uses_network(&self) -> bool {
        self.servers.iter().any(|server| matches!(server, Server::Network))
    }

    /// Returns the servers, with `network` replaced by the network's resolvers for `name`.
    fn servers_for(&self, name: &Name, network: &NetworkResolvers) -> Vec<Server> {
        let expand = |server: &Server| match server {
            Server::Network => network.resolvers(name).into_iter().map(Server::Udp).collect(),
            _ => vec![server.clone()],
        };
        self.servers.iter().flat_map(expand).collect()
    }

    /// Resolves a look-up. The resolver's AD bit is not trusted, so the answer is never marked as
    /// authentic. A failure is a SERVFAIL with an extended error.
    pub(crate) async fn ask(
        &self,
        lookup: &Lookup,
        subnet: Option<Subnet>,
        network: &NetworkResolvers,
        client: &Client,
        metrics: &UpstreamMetrics,
    ) -> Answer {
        let flags = Flags::RD | Flags::CD.when(lookup.checking_disabled);
        let edns = Edns::new(lookup.dnssec_ok).with_subnet(subnet, 0);
        let query = Message::query(0, flags, lookup.question.clone(), Some(edns));
        if self.uses_network() {
            network.refresh().await;
        }
        let servers = self.servers_for(&lookup.question.name, network);
        let mut failure =
            if servers.is_empty() { ExchangeError::NoResolver } else { ExchangeError::Timeout };
        let start = |index: usize| self.exchange(&servers[index], &query, client, metrics);
        match timeout(self.timeout, self.race(&servers, start, &mut failure)).await {
            Ok(Some(reply)) => Answer { authentic: false, ..Answer::from_reply(reply) },
            Ok(None) | Err(_) => Answer::error(
                Rcode::SERVFAIL,
                match failure {
                    ExchangeError::Declined(_, Some(reported)) if reported.code.is_bogus() => {
                        reported
                    }
                    failure => {
                        ErrorCode::NETWORK_ERROR.because(format!("forwarding failed: {failure}"))
                    }
                },
            ),
        }
    }

    /// Sends `query` to one server, and records the outcome.
    async fn exchange(
        &self,
        server: &Server,
        query: &Message,
        client: &Client,
        metrics: &UpstreamMetrics,
    ) -> Result<Message, ExchangeError> {
        // The addresses of the network's resolvers would show which networks the machine has used.
        let is_configured = self.servers.iter().any(|own| own.address() == server.address());
        let label = if is_configured { server.to_string() } else { Server::Network.to_string() };
        let attempt = Attempt::start(metrics, label);
        let outcome = server.exchange(query, client).await;
        attempt.finish(outcome.as_ref().err());
        outcome
    }

    /// Starts one server after another, and returns the first answer. UDP servers get a second try,
    /// because a packet may be lost. The latest error is left in `failure`, where it survives the
    /// caller's timeout.
    async fn race<F: Future<Output = Result<Message, ExchangeError>>>(
        &self,
        servers: &[Server],
        start: impl Fn(usize) -> F,
        failure: &mut ExchangeError,
    ) -> Option<Message> {
        let fallback =
            self.fallback.lock().filter(|fallback| fallback.since.elapsed() < FALLBACK_TIME);
        let first = fallback.map_or(0, |fallback| fallback.index);
        let count = servers.len();
        let round = (0..count).map(|offset| (first + offset) % count);
        let mut order =
            round.clone().chain(round.filter(|index| matches!(servers[*index], Server::Udp(_))));
        let stagger = (self.timeout / (count as u32 + 1)).min(MAX_STAGGER);
        let mut tries = FuturesUnordered::new();
        let mut failed = Vec::new();
        loop {
            let next = order.find(|index| !failed.contains(index));
            tries.extend(next.map(|index| start(index).map(move |outcome| (index, outcome))));
            let Ok(finished) = timeout(stagger, tries.next()).await else { continue };
            match finished? {
                (index, Ok(reply)) => {
                    if index != first {
                        *self.fallback.lock() = Some(Fallback { index, since: Instant::now() });
                    }
                    return Some(reply);
                }
                (index, Err(error)) => {
                    *failure = error;
                    failed.push(index);
                }
            }
        }
    }
}

impl fmt::Display for ServerGroup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.servers.iter().map(Server::to_string).collect::<Vec<_>>().join(", "))
    }
}
