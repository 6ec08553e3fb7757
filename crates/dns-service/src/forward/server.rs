//! A resolver that names are forwarded to, and a single exchange with it.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use odoh_formats::Host;
use odoh_resolver::{Protocol, Sockets, Transport};
use odoh_transport::client::{Client, Fetch};
use odoh_transport::{Authority, Url};
use odoh_wire::{Edns, Flags, MAX_MESSAGE_SIZE, Message, Rcode};
use serde::Deserialize;

use super::address::ServerAddress;
use super::error::ExchangeError;
use super::pool::TlsPool;
use crate::protocol::DOH_MEDIA_TYPE;

const DOT_PORT: u16 = 853;
/// Encrypted queries are padded to a multiple of this many bytes (RFC 8467 §4.1).
const QUERY_BLOCK: usize = 128;

/// A resolver in a configuration: an entry of a forwarding rule's `upstreams`, or of the client's
/// `outbound.bootstrap`.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
#[non_exhaustive]
pub enum Server {
    /// A placeholder for the resolvers that DHCP or a VPN has supplied.
    Network,
    /// UDP, with a retry over TCP if the reply is truncated.
    Udp(SocketAddr),
    /// Plain DNS over TCP.
    Tcp(SocketAddr),
    /// DNS over TLS.
    Tls(Arc<TlsPool>),
    /// DNS over HTTPS.
    Https(Url),
}

impl TryFrom<String> for Server {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let (scheme, rest) = text.trim().split_once("://").unwrap_or(("udp", text.trim()));
        let rest = rest.trim_end_matches('/');
        let address = || ServerAddress::try_from(rest.to_owned()).ok().map(|address| address.0);
        let authority = || {
            let authority: Authority = rest.parse().ok()?;
            let has_port = rest.parse::<Host>().is_err();
            Some(if has_port { authority } else { Authority { port: DOT_PORT, ..authority } })
        };
        let server = match &*scheme.to_ascii_lowercase() {
            _ if text.trim().eq_ignore_ascii_case("network") => Some(Self::Network),
            "udp" => address().map(Self::Udp),
            "tcp" => address().map(Self::Tcp),
            "tls" => authority().map(|authority| Self::Tls(TlsPool::new(authority).into())),
            "https" => text.trim().parse().ok().map(Self::Https),
            _ => None,
        };
        server.ok_or(
            "expected \"192.0.2.1\", \"tcp://192.0.2.1\", \"tls://dns.example\", \
             \"https://dns.example/dns-query\" or \"network\"",
        )
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Network => f.write_str("the network's resolvers"),
            Self::Udp(address) => write!(f, "udp://{address}"),
            Self::Tcp(address) => write!(f, "tcp://{address}"),
            Self::Tls(pool) => write!(f, "tls://{}:{}", pool.server.host, pool.server.port),
            // Leave out the URL's path, which may hold an account ID.
            Self::Https(url) => write!(f, "https://{}", url.authority),
        }
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Server {
    /// Returns the address of a plain DNS resolver.
    pub fn address(&self) -> Option<SocketAddr> {
        match self {
            Self::Udp(address) | Self::Tcp(address) => Some(*address),
            Self::Network | Self::Tls(_) | Self::Https(_) => None,
        }
    }

    /// Returns the host of an encrypted resolver.
    pub fn host(&self) -> Option<&Host> {
        match self {
            Self::Tls(pool) => Some(&pool.server.host),
            Self::Https(url) => Some(&url.authority.host),
            Self::Network | Self::Udp(_) | Self::Tcp(_) => None,
        }
    }

    /// Sends `query` once, and returns the reply if it is a complete answer or denial. The caller
    /// applies the timeout.
    pub async fn ask(&self, query: &Message, client: &Client) -> Option<Message> {
        self.exchange(query, client).await.ok()
    }

    /// Sends `query`, and returns the reply if it is a complete answer or denial. Errors, referrals
    /// and truncated replies are failures.
    pub(super) async fn exchange(
        &self,
        query: &Message,
        client: &Client,
    ) -> Result<Message, ExchangeError> {
        let mut reply = self.send(query.clone(), client).await?;
        // Some home routers do not support EDNS, so retry without it.
        if reply.rcode == Rcode::FORMERR && reply.edns.is_none() {
            reply = self.send(Message { edns: None, ..query.clone() }, client).await?;
        }
        let [sent, echoed] =
            [query, &reply].map(|message| message.edns.as_ref().and_then(Edns::subnet));
        let is_referral = !reply.flags.has(Flags::AA | Flags::RA) && reply.answer.is_empty();
        match reply.rcode {
            rcode if !rcode.is_answer() => Err(ExchangeError::Declined(
                rcode,
                reply.edns.and_then(|edns| edns.extended_error()),
            )),
            // A reply for another subnet must be dropped (RFC 7871 §7.3).
            _ if sent.is_some() && echoed.is_some() && sent != echoed => {
                Err(ExchangeError::BadReply)
            }
            Rcode::NOERROR if is_referral => Err(ExchangeError::BadReply),
            _ if reply.flags.has(Flags::TC) => Err(ExchangeError::BadReply),
            _ => Ok(reply),
        }
    }

    async fn send(&self, mut query: Message, client: &Client) -> Result<Message, ExchangeError> {
        // DoH uses ID zero, so that HTTP caches can match equal queries (RFC 8484 §4.1).
        query.id = if matches!(self, Self::Https(_)) { 0 } else { rand::random() };
        let sockets = Sockets::default();
        let mut age = 0;
        let reply = match self {
            Self::Network => return Err(ExchangeError::NoResolver),
            Self::Udp(address) => {
                return Ok(match sockets.exchange(*address, Protocol::Udp, &query).await? {
                    truncated if truncated.flags.has(Flags::TC) => {
                        sockets.exchange(*address, Protocol::Tcp, &query).await?
                    }
                    whole => whole,
                });
            }
            Self::Tcp(address) => {
                return Ok(sockets.exchange(*address, Protocol::Tcp, &query).await?);
            }
            Self::Tls(pool) => pool.exchange(&padded(&query), client).await?,
            Self::Https(url) => {
                let response = client
                    .fetch(&Fetch::post(url.clone(), DOH_MEDIA_TYPE, padded(&query).into()))
                    .await?;
                if !response.status().is_success() {
                    return Err(ExchangeError::Status(response.status()));
                }
                let header = response.headers().get(http::header::AGE);
                age = header.and_then(|age| age.to_str().ok()?.parse().ok()).unwrap_or(0);
                response.into_body().into()
            }
        };
        let reply = Message::decode(&reply).ok().filter(|reply| reply.replies_to(&query));
        let mut reply = reply.ok_or(ExchangeError::BadReply)?;
        // Subtract the time that the reply has spent in an HTTP cache (RFC 8484 §5.1).
        for record in reply.answer.iter_mut().chain(&mut reply.authority) {
            record.ttl = record.ttl.saturating_sub(age);
        }
        Ok(reply)
    }
}

fn padded(query: &Message) -> Vec<u8> {
    let bare = Message { edns: None, ..query.clone() };
    let edns = query
        .edns
        .clone()
        .map(|edns| edns.padded(bare.encode(MAX_MESSAGE_SIZE).len(), QUERY_BLOCK));
    Message { edns, ..bare }.encode(MAX_MESSAGE_SIZE)
}
