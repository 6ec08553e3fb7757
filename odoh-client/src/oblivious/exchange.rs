//! Talking to a path's first relay: one sealed query and its reply.

use std::sync::Arc;

use http::header::AUTHORIZATION;
use http::{HeaderMap, StatusCode};
use odoh::{Config, Padding, Plaintext, SealedReply};
use odoh_dns_service::Lookup;
use odoh_transport::client::{Client, Fetch};
use odoh_transport::has_media_type;
use odoh_transport::server::Response;
use odoh_wire::{Edns, Flags, MAX_MESSAGE_SIZE, Message, Name, Question, Rtype};

use super::error::{AttemptError, TokenError};
use super::paths::Path;
use crate::servers::endpoint::Relay;

/// The EDNS buffer size in each query. Some targets truncate to it even over HTTPS, and this is the
/// most that they allow.
const ADVERTISED_SIZE: u16 = 4_096;

/// What a relay says about a response in `Proxy-Status` (RFC 9209).
#[derive(Default)]
pub(crate) struct ProxyStatus {
    pub(crate) key_tunnel: bool,
    /// Set if the response is the relay's own.
    pub(crate) error: Option<String>,
    pub(crate) is_forwarded: bool,
}

/// The most characters kept of a relay's error type: enough for every registered error type.
const MAX_ERROR_LENGTH: usize = 40;

impl ProxyStatus {
    pub(crate) fn of(response: &Response) -> Self {
        let mut status = Self::default();
        let values =
            response.headers().get_all("proxy-status").into_iter().filter_map(|v| v.to_str().ok());
        for parameter in
            values.flat_map(|value| value.split(',')).flat_map(|proxy| proxy.split(';').skip(1))
        {
            match parameter.trim().split_once('=').unwrap_or((parameter.trim(), "?1")) {
                ("key-tunnel", "?1") => status.key_tunnel = true,
                ("received-status", _) => status.is_forwarded = true,
                ("error", error) => {
                    let plain = error.chars().filter(|c| c.is_ascii_lowercase() || *c == '_');
                    status.error = Some(plain.take(MAX_ERROR_LENGTH).collect());
                }
                _ => {}
            }
        }
        status
    }
}

/// Builds the query that leaves the machine. Only the question, DO and CD come from the
/// application.
pub(crate) fn outgoing_query(lookup: &Lookup) -> Message {
    let flags = Flags::RD | Flags::AD | Flags::CD.when(lookup.checking_disabled);
    let edns = Edns { udp_size: ADVERTISED_SIZE, ..Edns::new(lookup.dnssec_ok) };
    Message::query(0, flags, lookup.question.clone(), Some(edns))
}

/// Builds a query that holds no user's name, and that any target answers without recursion.
pub(crate) fn probe() -> Message {
    let question =
        Question::new("probe.invalid".parse().unwrap_or_else(|_| Name::root()), Rtype::A);
    outgoing_query(&Lookup { question, dnssec_ok: false, checking_disabled: false })
}

/// Returns the `Authorization` header for a private relay. No other header identifies this client.
pub(crate) async fn credentials(
    relay: &Relay,
    client: &Arc<Client>,
) -> Result<HeaderMap, TokenError> {
    let Some(token) = &relay.token else { return Ok(HeaderMap::new()) };
    Ok([(AUTHORIZATION, Box::pin(token.header(client)).await?)].into_iter().collect())
}

/// Sends a request to a relay as the first hop.
pub(crate) async fn ask_relay(
    relay: &Relay,
    mut fetch: Fetch,
    client: &Arc<Client>,
) -> Result<Response, AttemptError> {
    fetch.headers.extend(credentials(relay, client).await?);
    let response = client.fetch(&fetch).await?;
    // Some relays do not say whether a 401 is their own or the target's.
    if let (StatusCode::UNAUTHORIZED, Some(token)) = (response.status(), &relay.token)
        && !ProxyStatus::of(&response).is_forwarded
    {
        token.rejected();
    }
    Ok(response)
}

/// Seals the query, and opens the reply. `on_response` sees whatever the relay sent.
pub(crate) async fn exchange(
    path: &Path,
    key: &Config,
    query: &Message,
    client: &Arc<Client>,
    on_response: impl FnOnce(&ProxyStatus),
) -> Result<Message, AttemptError> {
    let padded = Plaintext::new(&query.encode(MAX_MESSAGE_SIZE), Padding::QUERY);
    let sealed = padded.and_then(|padded| key.seal(padded, &mut rand::rng()));
    let (body, opener) = sealed.map_err(|_| AttemptError::KeyRejected)?;
    let fetch = Fetch::post(path.url.clone(), odoh::MEDIA_TYPE, body.into());
    let response = ask_relay(&path.first.relay, fetch, client).await?;
    let proxy = ProxyStatus::of(&response);
    on_response(&proxy);
    match (response.status(), proxy.error) {
        (StatusCode::OK, _) => {}
        (StatusCode::UNAUTHORIZED, Some(_)) => return Err(AttemptError::Unauthorized),
        // Deployed targets say "unknown key" in all these ways, and by an empty or unreadable 200.
        (StatusCode::UNAUTHORIZED | StatusCode::BAD_REQUEST, None) => {
            return Err(AttemptError::KeyRejected);
        }
        (status, error) => return Err(AttemptError::Status { status, error }),
    }
    let reply =
        SealedReply::decode(response.body()).ok().and_then(|reply| opener.open(&reply).ok());
    // A web page says nothing about the key.
    let is_page = has_media_type(response.headers(), "text/html");
    let unreadable = if is_page { AttemptError::BadReply } else { AttemptError::KeyRejected };
    let reply = Message::decode(reply.ok_or(unreadable)?.dns_message()).ok();
    reply.filter(|reply| reply.replies_to(query)).ok_or(AttemptError::BadReply)
}
