//! Asks the bootstrap resolvers for a host's addresses, one after another.

use std::net::IpAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use odoh_dns_service::Server;
use odoh_transport::client::Client;
use odoh_wire::{Edns, Flags, Message, Name, Question, Rtype};
use tokio::time::{sleep, timeout};

/// The head start that each resolver has over the next.
const STAGGER: Duration = Duration::from_millis(250);
/// The head start that the last encrypted resolver has over a plain one, as it must connect first.
const ENCRYPTED_HEAD_START: Duration = Duration::from_millis(750);
/// The time allowed for a whole look-up: TCP, TLS and the query at 3 s each, after the head starts.
const LOOKUP_TIME: Duration = Duration::from_secs(12);
/// How long the other resolvers are waited for once all have started and one has answered. A silent
/// one must not hold up the next look-up, and a round trip may take 3 s.
const SECOND_OPINION_TIME: Duration = Duration::from_secs(4);
/// The pause before a query over UDP is sent again, as a packet may be lost.
const RESEND_AFTER: Duration = Duration::from_millis(1_500);
/// How long the other address family is waited for, once one has been answered.
const OTHER_FAMILY_WAIT: Duration = Duration::from_millis(100);
/// The most addresses taken from one reply, so that it cannot crowd out the proven ones.
const MAX_ADDRESSES_PER_FAMILY: usize = 3;
/// The option code of EDNS Client Subnet (RFC 7871).
const CLIENT_SUBNET: u16 = 8;
/// An IPv4 subnet with a prefix length of 0, which forbids a resolver to tell the host's operator
/// where we are.
const EMPTY_SUBNET: [u8; 4] = [0, 1, 0, 0];

/// Hands each resolver's addresses to `is_enough`, until that returns `true`.
///
/// The next resolver starts when one fails in any way, NXDOMAIN included, or has had its head
/// start.
pub(super) async fn race(
    name: &Name,
    resolvers: &[Server],
    client: &Client,
    mut is_enough: impl FnMut(&Server, Vec<IpAddr>) -> bool,
) {
    let mut waiting = resolvers.iter().peekable();
    let mut running = FuturesUnordered::new();
    let mut has_answer = false;
    let all = async {
        loop {
            let is_last_wait = waiting.peek().is_none();
            let mut head_start = if has_answer { SECOND_OPINION_TIME } else { LOOKUP_TIME };
            if let Some(resolver) = waiting.next() {
                running.push(async move { (resolver, addresses(name, resolver, client).await) });
                let is_last_encrypted = resolver.host().is_some()
                    && waiting.peek().is_some_and(|next| next.host().is_none());
                head_start = if is_last_encrypted { ENCRYPTED_HEAD_START } else { STAGGER };
            }
            match timeout(head_start, running.next()).await {
                Ok(Some((_, found))) if found.is_empty() => {}
                Ok(Some((resolver, found))) => {
                    has_answer = true;
                    if is_enough(resolver, found) {
                        return;
                    }
                }
                Ok(None) => return,
                Err(_) if is_last_wait => return,
                Err(_) => {}
            }
        }
    };
    let _ = timeout(LOOKUP_TIME, all).await;
}

/// Asks one resolver for both families at once. Returns no address if that fails.
async fn addresses(name: &Name, resolver: &Server, client: &Client) -> Vec<IpAddr> {
    let of_family = |rtype| ask(Question::new(name.clone(), rtype), resolver, client);
    let mut families: FuturesUnordered<_> =
        [Rtype::A, Rtype::AAAA].map(of_family).into_iter().collect();
    let mut found = Vec::new();
    let wait = |found: &Vec<_>| if found.is_empty() { LOOKUP_TIME } else { OTHER_FAMILY_WAIT };
    while let Ok(Some(addresses)) = timeout(wait(&found), families.next()).await {
        found.extend(addresses);
    }
    found.sort();
    found
}

async fn ask(question: Question, resolver: &Server, client: &Client) -> Vec<IpAddr> {
    let rtype = question.rtype;
    let edns = Edns { options: vec![(CLIENT_SUBNET, EMPTY_SUBNET[..].into())], ..Edns::new(false) };
    let query = &Message::query(0, Flags::RD, question, Some(edns));
    let mut tries = FuturesUnordered::new();
    let reply = loop {
        tries.push(resolver.ask(query, client));
        tokio::select! {
            reply = tries.next() => break reply.flatten(),
            () = sleep(RESEND_AFTER), if matches!(resolver, Server::Udp(_)) => {}
        }
    };
    let records =
        reply.iter().flat_map(|reply| &reply.answer).filter(|record| record.rtype == rtype);
    let addresses = records.flat_map(|record| record.data.addresses(rtype));
    // Filtering resolvers answer with `0.0.0.0` or `::` for a name that they block.
    addresses.filter(|address| !address.is_unspecified()).take(MAX_ADDRESSES_PER_FAMILY).collect()
}
