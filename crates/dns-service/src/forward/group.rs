//! Several resolvers that stand in for each other.

use std::fmt;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use odoh_transport::client::Client;
use odoh_wire::{Answer, Edns, ErrorCode, Flags, Message, Name, Rcode, Subnet};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::error::Failure;
use super::network::Network;
use super::server::Server;
use crate::answer::upstream::Lookup;

/// The most head start that one server has over the next.
const LONGEST_GAP: Duration = Duration::from_secs(1);
/// For how long a server that has stood in is asked first. Then the listed order has its turn again.
const STAND_IN_TIME: Duration = Duration::from_secs(30);

pub(crate) struct Group {
    servers: Vec<Server>,
    timeout: Duration,
    /// The place of the one that stands in, and since when.
    stand_in: Mutex<Option<(usize, Instant)>>,
}

impl Group {
    /// Apps give up after 5 s.
    pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(4);

    pub(crate) fn new(servers: Vec<Server>, timeout: Duration) -> Self {
        Self { servers, timeout, stand_in: Mutex::default() }
    }

    pub(crate) fn uses_network(&self) -> bool {
        self.servers.iter().any(|server| matches!(server, Server::Network))
    }

    fn servers_for(&self, name: &Name, network: &Network) -> Vec<Server> {
        let expand = |server: &Server| match server {
            Server::Network => network.resolvers(name).into_iter().map(Server::Udp).collect(),
            _ => vec![server.clone()],
        };
        self.servers.iter().flat_map(expand).collect()
    }

    /// The answer is never marked as authentic. A failure is a SERVFAIL with its reason.
    pub(crate) async fn ask(
        &self,
        lookup: &Lookup,
        subnet: Option<Subnet>,
        network: &Network,
        client: &Client,
    ) -> Answer {
        let flags = Flags::RD | Flags::CD.when(lookup.checking_disabled);
        let edns = Edns::new(lookup.dnssec_ok).with_subnet(subnet, 0);
        let query = Message::query(0, flags, lookup.question.clone(), Some(edns));
        let (servers, mut failure) =
            (self.servers_for(&lookup.question.name, network), Failure::Silent);
        if servers.is_empty() {
            failure = Failure::NoResolver;
        }
        match timeout(self.timeout, self.race(&servers, &query, client, &mut failure)).await {
            Ok(Some(reply)) => Answer { authentic: false, ..Answer::from_reply(reply) },
            Ok(None) | Err(_) => Answer::error(
                Rcode::SERVFAIL,
                match failure {
                    Failure::Declined(_, Some(theirs)) if theirs.code.is_bogus() => theirs,
                    failure => ErrorCode::NETWORK_ERROR
                        .because(format!("the route has no answer: {failure}")),
                },
            ),
        }
    }

    /// Starts one server after another, and takes the first answer. UDP gets a second round, as a
    /// packet may be lost.
    async fn race(
        &self,
        servers: &[Server],
        query: &Message,
        client: &Client,
        failure: &mut Failure,
    ) -> Option<Message> {
        let stand_in = self.stand_in.lock().filter(|(_, since)| since.elapsed() < STAND_IN_TIME);
        let (first, count) = (stand_in.map_or(0, |(place, _)| place), servers.len());
        let round = (0..count).map(|step| (first + step) % count);
        let mut order =
            round.clone().chain(round.filter(|place| matches!(servers[*place], Server::Udp(_))));
        let gap = (self.timeout / (count as u32 + 1)).min(LONGEST_GAP);
        let (mut tries, mut failed) = (FuturesUnordered::new(), Vec::new());
        loop {
            let next = order.find(|place| !failed.contains(place));
            tries.extend(
                next.map(
                    |place| async move { (place, servers[place].exchange(query, client).await) },
                ),
            );
            let Ok(finished) = timeout(gap, tries.next()).await else { continue };
            match finished? {
                (place, Ok(reply)) => {
                    if place != first {
                        *self.stand_in.lock() = Some((place, Instant::now()));
                    }
                    return Some(reply);
                }
                (place, Err(error)) => {
                    *failure = error;
                    failed.push(place);
                }
            }
        }
    }
}

impl fmt::Display for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.servers.iter().map(Server::to_string).collect::<Vec<_>>().join(", "))
    }
}
