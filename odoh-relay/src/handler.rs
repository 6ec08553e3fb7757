//! Handles the relay's HTTP requests (RFC 9230 §4).
//!
//! A forwarded request is built from the sealed body alone, and the response to the client from the
//! status, the media type and the body alone. No other header is copied, so none can identify or
//! mark a client.

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use http::header::{AUTHORIZATION, CACHE_CONTROL, CONTENT_TYPE, HOST, WWW_AUTHENTICATE};
use http::{Method, StatusCode};
use odoh::{SealedQuery, SealedReply};
use odoh_fair::Holder;
use odoh_transport::client::{Client, Fetch};
use odoh_transport::rate::{PerSource, Rate};
use odoh_transport::server::{Handler, Refusal, Request, Response, holder_of, response};
use odoh_transport::{Authority, InvalidUrl, RelayPath, Url, has_media_type};
use parking_lot::RwLock;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::registry::Registry;

use crate::error::RelayError;
use crate::key_copy::{KEY_LIST_URL_PATHS, KeyCopies};
use crate::next_hop::HopMonitor;
use crate::policy::Policy;
use crate::proxy_status;
use crate::settings::RelaySettings;
use crate::tunnel::Tunnels;

/// The URL path in the relay's printed URL and DNS stamp.
pub(crate) const ADVERTISED_URL_PATH: &str = "/proxy";
/// The URL paths that the relay serves: the advertised one, and those that deployed clients use.
const URL_PATHS: [&str; 5] = [ADVERTISED_URL_PATH, "/", "/relay", "/relay/", "/dns-query"];

/// How fast one source may ask for hosts that have no connection pool yet.
///
/// Each new host costs a look-up, a pool and perhaps a key copy, from tables that all clients share.
/// The burst lets a client try every public target.
const NEW_HOST_RATE: Rate =
    Rate { burst: NonZeroU32::new(160).expect("not zero"), every: Duration::from_secs(10) };

/// Forwards queries, serves key copies and opens key tunnels.
///
/// A reload replaces only `settings`, so the key copies and these rate limits survive it.
pub(crate) struct RelayHandler {
    settings: RwLock<Arc<RelaySettings>>,
    copies: Arc<KeyCopies>,
    hops: Arc<HopMonitor>,
    tunnels: Tunnels,
    new_hosts: PerSource,
    /// Counts the relay's own errors by their `Proxy-Status` type.
    errors: Family<[(&'static str, &'static str); 1], Counter>,
}

impl Handler for RelayHandler {
    fn handle(&self, request: Request, peer: SocketAddr) -> BoxFuture<'_, Response> {
        Box::pin(async move {
            let settings = self.settings.read().clone();
            let holder = holder_of(&request, peer);
            let outcome = match *request.method() {
                Method::CONNECT => {
                    let target = request_authority(&request);
                    Box::pin(self.open_tunnel(request, target, holder, &settings)).await
                }
                _ if !URL_PATHS.contains(&request.uri().path()) => Err(RelayError::NotFound),
                Method::POST => self.forward(&request, holder, &settings).await,
                Method::GET if request.uri().query().is_some_and(Url::is_key_tunnel_inquiry) => {
                    Ok(tunnel_offer())
                }
                Method::GET if let Some(target) = websocket_destination(&request) => {
                    Box::pin(self.open_tunnel(request, target.ok(), holder, &settings)).await
                }
                // The box keeps this rare case from enlarging the future of every request.
                Method::GET => Box::pin(self.serve_keys(&request, holder, &settings)).await,
                _ => Err(RelayError::WrongMethod),
            };
            outcome.unwrap_or_else(|error| {
                let (_, error_type) = error.status_and_type();
                tracing::debug!("refused or failed: {error_type}");
                self.errors.get_or_create(&[("error", error_type)]).inc();
                error.response()
            })
        })
    }

    fn explain(&self, refusal: Refusal, response: &mut Response) {
        let error_type = match refusal {
            Refusal::BodyTooLarge | Refusal::Malformed | Refusal::BodyTooSlow => {
                "http_request_error"
            }
            Refusal::OverRate | Refusal::Unauthenticated | Refusal::Forbidden => {
                "http_request_denied"
            }
            Refusal::Overloaded => "connection_limit_reached",
        };
        proxy_status::set_error(response, error_type);
    }
}

impl RelayHandler {
    pub(crate) fn new(settings: RelaySettings, metrics: &mut Registry) -> Self {
        let errors = Family::default();
        metrics.register(
            "odoh_relay_errors",
            "The relay's own errors, by Proxy-Status type",
            errors.clone(),
        );
        let hops = Arc::new(HopMonitor::new(metrics));
        Self {
            settings: RwLock::new(settings.into()),
            copies: KeyCopies::new(hops.clone()),
            hops,
            tunnels: Tunnels::new(),
            new_hosts: PerSource::new(NEW_HOST_RATE),
            errors,
        }
    }

    /// Replaces the settings. Requests in flight finish under the old ones.
    pub(crate) fn reload(&self, settings: RelaySettings) {
        *self.settings.write() = settings.into();
    }

    /// Applies [`NEW_HOST_RATE`] to `holder`, unless `host` already has a pool.
    fn check_new_host_rate(
        &self,
        host: &Authority,
        holder: Holder,
        client: &Client,
    ) -> Result<(), RelayError> {
        if client.has_pool_for(host) || self.new_hosts.take_for(holder) {
            Ok(())
        } else {
            Err(RelayError::OverRate)
        }
    }

    /// Posts a sealed query to the next hop of its path, and returns that hop's response.
    async fn forward(
        &self,
        request: &Request,
        holder: Holder,
        settings: &RelaySettings,
    ) -> Result<Response, RelayError> {
        let RelaySettings { policy, credentials, client, .. } = settings;
        if !has_media_type(request.headers(), odoh::MEDIA_TYPE) {
            return Err(RelayError::WrongMediaType);
        }
        let path = parse_path(request, policy)?;
        check_path(&path, request, policy)?;
        let query = SealedQuery::decode(request.body()).map_err(|_| RelayError::Malformed)?;
        let next_hop = path.next_hop();
        self.check_new_host_rate(&next_hop.authority, holder, client)?;

        let token = credentials.get(&next_hop.authority.host);
        let mut fetch = Fetch::post(next_hop, odoh::MEDIA_TYPE, request.body().clone());
        if let Some(token) = token {
            fetch.headers.insert(AUTHORIZATION, token.clone());
        }
        fetch.timeout = policy.response_timeout.0;
        fetch.holder = holder;
        let (mut head, body) = self.hops.fetch(settings, &fetch, check_reply).await?.into_parts();

        if head.status == StatusCode::UNAUTHORIZED {
            // A client takes a 401 to mean that its key is outdated, so one that asks for the relay's
            // token must not be passed on.
            let challenge = head.headers.get(WWW_AUTHENTICATE);
            if challenge.is_some_and(|challenge| challenge.as_bytes().starts_with(b"Bearer")) {
                return Err(RelayError::TokenRequired);
            }
        }
        // A further relay could make the rejection up, to use up the target's key changes.
        let is_rejection =
            matches!(head.status, StatusCode::UNAUTHORIZED | StatusCode::BAD_REQUEST);
        if is_rejection && path.relays.is_empty() {
            self.copies.note_rejected_key(&path.target.authority, query.key_id());
        }
        let mut response = response(head.status, None, body);
        if let Some(media_type) = head.headers.remove(CONTENT_TYPE) {
            response.headers_mut().insert(CONTENT_TYPE, media_type);
        }
        let is_first_key = self.copies.is_first_key(&path.target.authority, query.key_id());
        proxy_status::set_forwarded(&mut response, is_first_key);
        Ok(response)
    }

    /// Answers a `GET` request with the shared copy of a target's key list.
    async fn serve_keys(
        &self,
        request: &Request,
        holder: Holder,
        settings: &Arc<RelaySettings>,
    ) -> Result<Response, RelayError> {
        let RelaySettings { policy, client, .. } = &**settings;
        // `GET` is served only for key lists, so for anything else it is the wrong method.
        let path = parse_path(request, policy).map_err(|_| RelayError::WrongMethod)?;
        if !path.relays.is_empty() || !KEY_LIST_URL_PATHS.contains(&path.target.path.as_str()) {
            return Err(RelayError::WrongMethod);
        }
        check_path(&path, request, policy)?;
        self.check_new_host_rate(&path.target.authority, holder, client)?;
        let is_disputed =
            request.headers().get(CACHE_CONTROL).is_some_and(|value| value == "no-cache");
        if is_disputed {
            self.copies.note_dispute(&path.target);
        }
        self.copies.serve(path.target, holder, settings).await
    }

    /// Opens a key tunnel to `target`, which is `None` if the request names it wrongly.
    async fn open_tunnel(
        &self,
        request: Request,
        target: Option<Authority>,
        holder: Holder,
        RelaySettings { policy, client, .. }: &RelaySettings,
    ) -> Result<Response, RelayError> {
        let target = target.ok_or(RelayError::Malformed)?;
        policy.check_hop(&target)?;
        self.copies.wait_for_first_copy(&target).await;
        self.tunnels.open(request, holder, target, self.copies.clone(), client.clone())
    }
}

/// Checks the body of a 200 response to a query, so that the relay cannot be used to read other
/// pages. Some deployed clients take an empty body as the sign to fetch the keys again.
fn check_reply(body: &[u8]) -> Result<(), RelayError> {
    let is_valid = body.is_empty() || SealedReply::decode(body).is_ok();
    if is_valid { Ok(()) } else { Err(RelayError::NotAReply) }
}

/// Says that this relay has the key tunnel. The status is 200, as a web server before the relay may
/// replace any error response, and `Proxy-Status` with it.
fn tunnel_offer() -> Response {
    let mut offer = response(StatusCode::OK, None, Default::default());
    proxy_status::set_own_success(&mut offer);
    offer
}

/// Returns the destination of a WebSocket tunnel, if the request asks for one.
fn websocket_destination(request: &Request) -> Option<Result<Authority, InvalidUrl>> {
    Authority::of_key_tunnel(request.uri().query()?)
}

/// Reads the further relays and the target from a request's query string.
fn parse_path(request: &Request, policy: &Policy) -> Result<RelayPath, RelayError> {
    RelayPath::parse(request.uri().query().unwrap_or_default(), policy.max_further_relays)
        .map_err(|_| RelayError::Malformed)
}

/// Checks that a path has no loop, and that the policy allows every hop, not only the next one.
fn check_path(path: &RelayPath, request: &Request, policy: &Policy) -> Result<(), RelayError> {
    if path.has_loop(request_authority(request).as_ref()) {
        return Err(RelayError::Loop);
    }
    path.hops().try_for_each(|hop| policy.check_hop(hop))
}

/// Returns the host and port that a request is addressed to: the tunnel's destination for `CONNECT`,
/// and otherwise this relay.
fn request_authority(request: &Request) -> Option<Authority> {
    let text = match request.uri().authority() {
        Some(authority) => authority.as_str(),
        None => request.headers().get(HOST)?.to_str().ok()?,
    };
    text.parse().ok()
}
