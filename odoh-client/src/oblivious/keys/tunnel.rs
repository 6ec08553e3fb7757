//! Opens a relay's key tunnel in whichever form reaches the relay, and says whose fault a failure is.
//!
//! The distinction guards the user's address. "This relay has no tunnel" can lead to a direct fetch,
//! so nothing that a target can bring about may be reported as that.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use http::StatusCode;
use odoh_transport::Authority;
use odoh_transport::client::{Client, Fetch, FetchError, Tunnel, TunnelResponse};

use crate::oblivious::error::{AttemptError, KeyError};
use crate::oblivious::exchange::{check_token, credentials};
use crate::oblivious::paths::Hop;
use crate::oblivious::proxy_status::ProxyStatus;
use crate::servers::endpoint::Relay;

/// Opens a tunnel to `target` for the request `fetch`.
pub(super) async fn open(
    hop: &Hop,
    target: &Authority,
    fetch: &Fetch,
    client: &Arc<Client>,
) -> Result<Tunnel, AttemptError> {
    let prefers_websocket = hop.prefers_websocket.load(Relaxed);
    let mut failure = AttemptError::from(KeyError::NoTunnel);
    for is_websocket in [prefers_websocket, !prefers_websocket] {
        let relay_url = &hop.relay.party.location.url;
        let headers = credentials(&hop.relay, client).await?;
        let opened = if is_websocket {
            let mut upgrade = Fetch::get(relay_url.key_tunnel_to(target));
            upgrade.headers = headers;
            upgrade.timeout = fetch.timeout;
            client.open_websocket_tunnel(upgrade).await
        } else {
            client.open_connect_tunnel(&relay_url.authority, headers, fetch).await
        };
        match judge(&hop.relay, is_websocket, opened) {
            Ok(tunnel) => {
                hop.prefers_websocket.store(is_websocket, Relaxed);
                return Ok(tunnel);
            }
            Err(AttemptError::Key(KeyError::NoTunnel)) => {}
            // The relay itself has answered, and would say the same to the other form.
            Err(error @ (AttemptError::Key(_) | AttemptError::Unauthorized)) => return Err(error),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

/// Returns the tunnel, or `KeyError::NoTunnel` if this form does not reach the relay.
fn judge(
    relay: &Relay,
    is_websocket: bool,
    opened: Result<TunnelResponse, FetchError>,
) -> Result<Tunnel, AttemptError> {
    let TunnelResponse { response, tunnel } = match opened {
        Ok(opened) => opened,
        // Web servers often hang up on `CONNECT`.
        Err(FetchError::Broken | FetchError::Protocol) if !is_websocket => {
            return Err(KeyError::NoTunnel.into());
        }
        Err(error) => return Err(AttemptError::of_relay_request(error)),
    };
    check_token(relay, &response);
    let header = ProxyStatus::of(response.headers());
    let claims_tunnel = header.claims_tunnel;
    let status = response.status();
    let is_gateway_error = (502..=504).contains(&status.as_u16());
    match (tunnel, status) {
        // The relay may be restarting behind its web server.
        _ if !claims_tunnel && is_gateway_error && is_websocket => {
            Err(AttemptError::Status(header.explain(status)))
        }
        // Some web servers answer 200 to any request, so even that must come with the relay's mark.
        _ if !claims_tunnel => Err(KeyError::NoTunnel.into()),
        (Some(tunnel), _) => Ok(tunnel),
        (None, StatusCode::UNAUTHORIZED) if header.error.is_some() => {
            Err(AttemptError::Unauthorized)
        }
        (
            None,
            StatusCode::FORBIDDEN | StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE,
        ) => Err(KeyError::TunnelRefused(status).into()),
        // The request arrived mangled, or at a relay that lacks this form.
        (None, _) => Err(KeyError::NoTunnel.into()),
    }
}
