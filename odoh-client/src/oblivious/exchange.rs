//! Talking to a path's first relay: one sealed query and its reply.

use std::sync::Arc;
use std::time::Duration;

use http::header::AUTHORIZATION;
use http::{HeaderMap, StatusCode};
use odoh::{Config, Padding, Plaintext, ReplyOpener, SealedReply};
use odoh_dns_service::Lookup;
use odoh_transport::client::{Client, Fetch};
use odoh_transport::server::Response;
use odoh_transport::{Url, has_media_type};
use odoh_wire::{Edns, Flags, MAX_MESSAGE_SIZE, Message, Name, Question, Rtype};
use tokio::time::Instant;

use super::error::{AttemptError, TokenError};
use super::machine::{Hints, Outcome, Payload};
use super::proxy_status::ProxyStatus;
use crate::servers::endpoint::Relay;

/// The EDNS buffer size in each query. Some targets truncate to it even over HTTPS, and this is the
/// most that they allow.
const ADVERTISED_SIZE: u16 = 4_096;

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

/// Builds a query that holds no user's name, and that a working target has signed records for.
fn test_question() -> Message {
    let question = Question::new(Name::root(), Rtype::NS);
    outgoing_query(&Lookup { question, dnssec_ok: true, checking_disabled: false })
}

/// Returns the `Authorization` header for a private relay. No other header identifies this client.
pub(crate) async fn credentials(
    relay: &Relay,
    client: &Arc<Client>,
) -> Result<HeaderMap, TokenError> {
    let Some(token) = &relay.token else { return Ok(HeaderMap::new()) };
    Ok([(AUTHORIZATION, Box::pin(token.header(client)).await?)].into_iter().collect())
}

/// Has the relay's token renewed if `response` may be a rejection of it.
pub(super) fn check_token(relay: &Relay, response: &Response) {
    // Some relays do not say whether a 401 is their own or the target's.
    if let (StatusCode::UNAUTHORIZED, Some(token)) = (response.status(), &relay.token)
        && !ProxyStatus::of(response.headers()).is_forwarded
    {
        token.rejected();
    }
}

/// Sends a request that holds no user's name, and so may be repeated, to a relay as the first hop.
pub(crate) async fn ask_relay(
    relay: &Relay,
    mut fetch: Fetch,
    client: &Arc<Client>,
) -> Result<Response, AttemptError> {
    prepare(relay, &mut fetch, client).await?;
    let response = client.fetch(&fetch).await.map_err(AttemptError::of_relay_request)?;
    check_token(relay, &response);
    Ok(response)
}

/// Connects to the relay, gives a request its token, and adds the link's round trip to its time.
async fn prepare(
    relay: &Relay,
    fetch: &mut Fetch,
    client: &Arc<Client>,
) -> Result<(), AttemptError> {
    fetch.headers.extend(credentials(relay, client).await?);
    fetch.timeout += client.connect(&relay.party.location.url.authority).await?;
    Ok(())
}

/// Seals `payload`, posts it to `url` at `relay`, and opens the reply.
pub(super) async fn exchange(
    relay: &Relay,
    url: Url,
    key: &Config,
    payload: &Payload,
    client: &Arc<Client>,
) -> Outcome {
    let message = match payload {
        Payload::Query(query) => query,
        Payload::Probe => &probe(),
        Payload::Test => &test_question(),
    };
    let mut hints = Hints::default();
    let mut setup_time = Duration::ZERO;
    let reply = async {
        let padded = Plaintext::new(&message.encode(MAX_MESSAGE_SIZE), Padding::QUERY);
        let sealed = padded.and_then(|padded| key.seal(padded, &mut rand::rng()));
        let (body, opener) = sealed.map_err(|_| AttemptError::KeyRejected)?;
        let mut fetch = Fetch::post(url, odoh::MEDIA_TYPE, body.into());
        let started = Instant::now();
        prepare(relay, &mut fetch, client).await?;
        setup_time = started.elapsed();
        let response = match payload {
            // Only the state machine may repeat a user's query, as it limits how often that
            // happens.
            Payload::Query(_) => client.fetch_once(&fetch).await?,
            Payload::Probe | Payload::Test => {
                Box::pin(client.fetch(&fetch)).await.map_err(AttemptError::of_relay_request)?
            }
        };
        check_token(relay, &response);
        let status = ProxyStatus::of(response.headers());
        hints = Hints { claims_tunnel: status.claims_tunnel, is_first_key: status.is_first_key };
        let reply = open(&response, status, opener)?;
        if reply.replies_to(message) { Ok(reply) } else { Err(AttemptError::BadReply) }
    };
    Outcome { reply: reply.await, hints, setup_time }
}

fn open(
    response: &Response,
    status: ProxyStatus,
    opener: ReplyOpener,
) -> Result<Message, AttemptError> {
    match (response.status(), &status.error) {
        (StatusCode::OK, _) => {}
        (StatusCode::UNAUTHORIZED, Some(_)) => return Err(AttemptError::Unauthorized),
        // Deployed targets say "unknown key" in all these ways, and by an empty or unreadable 200.
        (StatusCode::UNAUTHORIZED | StatusCode::BAD_REQUEST, None) => {
            return Err(AttemptError::KeyRejected);
        }
        (code, _) => return Err(AttemptError::Status(status.explain(code))),
    }
    let reply =
        SealedReply::decode(response.body()).ok().and_then(|reply| opener.open(&reply).ok());
    // A web page says nothing about the key.
    let is_page = has_media_type(response.headers(), "text/html");
    let unreadable = if is_page { AttemptError::WebPage } else { AttemptError::KeyRejected };
    Message::decode(reply.ok_or(unreadable)?.dns_message()).map_err(|_| AttemptError::BadReply)
}
