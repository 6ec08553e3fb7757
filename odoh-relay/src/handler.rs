//! The relay's HTTP side (RFC 9230 §4).
//!
//! The request that goes on is built from nothing but the sealed body, and the response that comes
//! back from nothing but the status, the media type and the body. No header can leak, since none is
//! copied.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use http::header::{AUTHORIZATION, CONTENT_TYPE, HOST, WWW_AUTHENTICATE};
use http::{HeaderValue, Method, StatusCode};
use odoh::SealedQuery;
use odoh_formats::Host;
use odoh_transport::client::{Client, Fetch};
use odoh_transport::rate::{PerSource, Rate};
use odoh_transport::server::{Handler, Refusal, Request, Response, response};
use odoh_transport::{Authority, RelayPath, has_media_type};
use parking_lot::RwLock;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::registry::Registry;

use crate::error::{self, Fault};
use crate::key_copy::{CopySettings, KEY_PATHS, KeyCopies};
use crate::policy::Policy;
use crate::tunnel::Tunnels;

/// Ours is the first. Deployed clients use the others.
pub(crate) const PATHS: [&str; 5] = ["/proxy", "/", "/relay", "/relay/", "/dns-query"];

/// Hosts that one source may bring in. Each takes a look-up, a pool and perhaps a key copy from
/// tables that all share. The burst lets a client try every public target.
const NEW_HOSTS: Rate =
    Rate { burst: NonZeroU32::new(160).expect("not zero"), every: Duration::from_secs(10) };

/// The part of the relay that a reload replaces.
pub(crate) struct Onward {
    pub(crate) policy: Policy,
    pub(crate) credentials: HashMap<Host, HeaderValue>,
    pub(crate) client: Arc<Client>,
    pub(crate) copy_settings: CopySettings,
}

pub(crate) struct Forwarder {
    onward: RwLock<Arc<Onward>>,
    copies: Arc<KeyCopies>,
    tunnels: Tunnels,
    new_hosts: PerSource,
    faults: Family<[(&'static str, &'static str); 1], Counter>,
}

impl Handler for Forwarder {
    fn handle(&self, request: Request, peer: SocketAddr) -> BoxFuture<'_, Response> {
        Box::pin(async move {
            let onward = self.onward.read().clone();
            let outcome = match *request.method() {
                Method::CONNECT => self.open_tunnel(request, peer, &onward),
                _ if !PATHS.contains(&request.uri().path()) => Err(Fault::NoSuchPath),
                Method::POST => self.forward(&request, peer, &onward).await,
                Method::GET => Box::pin(self.serve_keys(&request, peer, &onward)).await,
                _ => Err(Fault::WrongMethod),
            };
            outcome.unwrap_or_else(|fault| {
                let (_, error) = fault.status();
                tracing::debug!("refused or failed: {error}");
                self.faults.get_or_create(&[("error", error)]).inc();
                fault.response()
            })
        })
    }

    fn explain(&self, refusal: Refusal, response: &mut Response) {
        let error = match refusal {
            Refusal::BodyTooLarge | Refusal::Malformed | Refusal::BodyTooSlow => {
                "http_request_error"
            }
            Refusal::OverRate | Refusal::Unauthenticated | Refusal::Forbidden => {
                "http_request_denied"
            }
            Refusal::Overloaded => "connection_limit_reached",
        };
        error::mark_error(response, error);
    }
}

impl Forwarder {
    pub(crate) fn new(onward: Onward, metrics: &mut Registry) -> Self {
        let faults = Family::default();
        metrics.register(
            "odoh_relay_errors",
            "The relay's own errors, by Proxy-Status type",
            faults.clone(),
        );
        Self {
            onward: RwLock::new(onward.into()),
            copies: KeyCopies::new(),
            tunnels: Tunnels::new(),
            new_hosts: PerSource::new(NEW_HOSTS),
            faults,
        }
    }

    pub(crate) fn reload(&self, onward: Onward) {
        *self.onward.write() = onward.into();
    }

    fn ration(&self, host: &Authority, peer: SocketAddr, client: &Client) -> Result<(), Fault> {
        if client.knows(host) || self.new_hosts.take(peer.ip()) {
            Ok(())
        } else {
            Err(Fault::OverRate)
        }
    }

    async fn forward(
        &self,
        request: &Request,
        peer: SocketAddr,
        Onward { policy, credentials, client, .. }: &Onward,
    ) -> Result<Response, Fault> {
        if !has_media_type(request.headers(), odoh::MEDIA_TYPE) {
            return Err(Fault::WrongMediaType);
        }
        let path = path_of(request, policy)?;
        admit(&path, request, policy)?;
        let query = SealedQuery::decode(request.body()).map_err(|_| Fault::Malformed)?;
        let next_hop = path.next_hop();
        self.ration(&next_hop.authority, peer, client)?;
        let token = credentials.get(&next_hop.authority.host);
        let mut fetch = Fetch::post(next_hop, odoh::MEDIA_TYPE, request.body().clone());
        fetch.headers.extend(token.map(|token| (AUTHORIZATION, token.clone())));
        fetch.timeout = policy.response_timeout.0;
        let (mut head, body) = client.fetch(&fetch).await?.into_parts();
        if head.status == StatusCode::UNAUTHORIZED {
            // To a client, a 401 would mean that its key is old.
            if head
                .headers
                .get(WWW_AUTHENTICATE)
                .is_some_and(|way| way.as_bytes().starts_with(b"Bearer"))
            {
                return Err(Fault::NotAdmitted);
            }
            self.copies.disown(&path.target.authority, query.key_id());
        }
        let mut response = response(head.status, None, body);
        response
            .headers_mut()
            .extend(head.headers.remove(CONTENT_TYPE).map(|value| (CONTENT_TYPE, value)));
        error::mark_received(&mut response);
        Ok(response)
    }

    async fn serve_keys(
        &self,
        request: &Request,
        peer: SocketAddr,
        onward: &Onward,
    ) -> Result<Response, Fault> {
        let is_for_keys = |path: &RelayPath| {
            path.relays.is_empty() && KEY_PATHS.contains(&path.target.path.as_str())
        };
        let path =
            path_of(request, &onward.policy).ok().filter(is_for_keys).ok_or(Fault::WrongMethod)?;
        admit(&path, request, &onward.policy)?;
        self.ration(&path.target.authority, peer, &onward.client)?;
        self.copies.serve(path.target, &onward.client, onward.copy_settings).await
    }

    fn open_tunnel(
        &self,
        request: Request,
        peer: SocketAddr,
        onward: &Onward,
    ) -> Result<Response, Fault> {
        let target = authority(&request).ok_or(Fault::Malformed)?;
        onward.policy.admit(&target)?;
        self.tunnels.open(request, peer.ip(), target, self.copies.clone(), onward.client.clone())
    }
}

fn path_of(request: &Request, policy: &Policy) -> Result<RelayPath, Fault> {
    RelayPath::parse(request.uri().query().unwrap_or_default(), policy.max_further_relays)
        .map_err(|_| Fault::Malformed)
}

fn admit(path: &RelayPath, request: &Request, policy: &Policy) -> Result<(), Fault> {
    if path.has_loop(authority(request).as_ref()) {
        return Err(Fault::Loop);
    }
    path.hops().try_for_each(|hop| policy.admit(hop))
}

fn authority(request: &Request) -> Option<Authority> {
    let in_header = || request.headers().get(HOST)?.to_str().ok();
    request.uri().authority().map(|authority| authority.as_str()).or_else(in_header)?.parse().ok()
}
