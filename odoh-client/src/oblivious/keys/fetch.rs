//! Reads a target's key list: in a relay's copy, through a tunnel or a proxy, or directly.

use std::sync::Arc;
use std::time::Duration;
use std::time::SystemTime;

use http::header::CACHE_CONTROL;
use http::header::DATE;
use http::uri::PathAndQuery;
use http::{HeaderValue, StatusCode};
use odoh::{Config, ConfigList, Suite};
use odoh_transport::client::{Client, Fetch, Proxy};
use odoh_transport::server::Response;
use odoh_transport::{Url, has_media_type, max_age};

use super::tunnel;
use crate::oblivious::error::{AttemptError, KeyError};
use crate::oblivious::exchange::{ask_relay, exchange};
use crate::oblivious::machine::{KeyList, Payload};
use crate::oblivious::paths::Hop;
use crate::oblivious::proxy_status::ProxyStatus;
use crate::servers::endpoint::{Relay, Target};

/// The time allowed for each request of a key fetch, beside the round trips to the relay.
const FETCH_TIMEOUT: Duration = Duration::from_secs(10);

fn get(url: Url) -> Fetch {
    let mut fetch = Fetch::get(url);
    fetch.timeout = FETCH_TIMEOUT;
    fetch
}

/// Returns where a target publishes the keys of its suite.
pub(crate) fn key_url(target: &Target) -> Url {
    let path = match target.suite == Suite::default() {
        true => odoh::WELL_KNOWN_CONFIGS_PATH,
        false => odoh::ALL_CONFIGS_PATH,
    };
    let authority = target.party.location.url.authority.clone();
    Url { authority, path: PathAndQuery::from_static(path) }
}

/// Returns the keys of `suite` in a target's response.
fn parse(response: &Response, suite: Suite) -> Result<KeyList, AttemptError> {
    if response.status() != StatusCode::OK {
        return Err(KeyError::Status(response.status()).into());
    }
    let is_page = has_media_type(response.headers(), "text/html");
    let unreadable = if is_page { KeyError::WebPage } else { KeyError::Unreadable };
    let list = ConfigList::decode(response.body()).map_err(|_| unreadable)?;
    let mut of_suite = list.configs().iter().filter(|config| config.suite() == suite).cloned();
    let first = of_suite.next().ok_or(KeyError::NoSuchSuite)?.into();
    Ok(KeyList { first, rest: of_suite.collect(), max_age: max_age(response.headers()) })
}

/// What a relay says in response to a request that names no target.
pub(crate) struct Greeting {
    pub(crate) claims_tunnel: bool,
    /// The time on the relay's clock.
    pub(crate) date: Option<SystemTime>,
}

/// Sends a relay a request that names no target.
pub(crate) async fn greet(relay: &Relay, client: &Arc<Client>) -> Result<Greeting, AttemptError> {
    let response =
        ask_relay(relay, get(relay.party.location.url.key_tunnel_inquiry()), client).await?;
    let date = response.headers().get(DATE).and_then(|date| date.to_str().ok());
    Ok(Greeting {
        claims_tunnel: ProxyStatus::of(response.headers()).claims_tunnel,
        date: date.and_then(|date| httpdate::parse_http_date(date).ok()),
    })
}

/// Returns whether a relay claims to have the tunnel.
pub(crate) async fn claims_tunnel(
    relay: &Relay,
    client: &Arc<Client>,
) -> Result<bool, AttemptError> {
    Ok(greet(relay, client).await?.claims_tunnel)
}

/// Reads the copy that a relay serves to all its clients.
///
/// If the copy's first key is `disputed`, the relay is first given reason to renew the copy.
pub(crate) async fn copy(
    relay: &Relay,
    target: &Target,
    disputed: Option<&Config>,
    client: &Arc<Client>,
) -> Result<KeyList, AttemptError> {
    let location = &relay.party.location;
    let mut fetch = get(location.relaying(&[], &key_url(target)));
    if let Some(key) = disputed {
        // The probe takes no further relay, as a rejection counts only if it comes from the target.
        exchange(
            relay,
            location.relaying(&[], &target.party.location.url),
            key,
            &Payload::Probe,
            client,
        )
        .await;
        // The target may still accept a key that it no longer lists.
        fetch.headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    }
    let response = ask_relay(relay, fetch, client).await?;
    let status = response.status();
    let header = ProxyStatus::of(response.headers());
    match (header.claims_tunnel, header.error.is_some()) {
        // A web server before the relay may replace its error responses, and a target can cause one.
        (false, _) if !status.is_success() && claims_tunnel(relay, client).await? => {
            Err(KeyError::NoCopy(header.explain(status)).into())
        }
        (false, _) if status.is_server_error() => Err(AttemptError::Status(header.explain(status))),
        (false, _) => Err(KeyError::NoTunnel.into()),
        (true, true) if status == StatusCode::UNAUTHORIZED => Err(AttemptError::Unauthorized),
        (true, true) => Err(KeyError::NoCopy(header.explain(status)).into()),
        (true, false) => parse(&response, target.suite),
    }
}

/// Reads the target's own list, in a TLS session inside a relay's tunnel.
pub(crate) async fn through_tunnel(
    hop: &Hop,
    target: &Target,
    client: &Arc<Client>,
) -> Result<KeyList, AttemptError> {
    let mut fetch = get(key_url(target));
    // A round trip for the request, and one for the handshake inside the tunnel.
    fetch.timeout += 2 * client.connect(&hop.relay.party.location.url.authority).await?;
    let tunnel = tunnel::open(hop, &target.party.location.url.authority, &fetch, client).await?;
    parse(&tunnel.fetch(&fetch).await.map_err(KeyError::InTunnel)?, target.suite)
}

/// Reads the target's own list through the user's proxy.
pub(crate) async fn through_proxy(
    proxy: &Proxy,
    target: &Target,
    client: &Client,
) -> Result<KeyList, AttemptError> {
    let response = client.fetch_by_proxy(proxy, &get(key_url(target))).await;
    parse(&response.map_err(KeyError::Proxy)?, target.suite)
}

/// Reads the target's own list, which shows it this machine's address.
pub(crate) async fn directly(target: &Target, client: &Client) -> Result<KeyList, AttemptError> {
    let seen = match client.dialer().proxy() {
        Some(_) => "the address of outbound.proxy",
        None => "this machine's address",
    };
    tracing::warn!(
        "fetching the key of {} directly: it sees {seen}, and could give it a key of its own",
        target.party
    );
    let response = client.fetch_unpooled(&get(key_url(target))).await;
    parse(&response.map_err(KeyError::Direct)?, target.suite)
}
