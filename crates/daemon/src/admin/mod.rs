//! The admin listener. Health checks and metrics are open to everyone who can connect. The
//! dashboard and its JSON API are behind the checks in `guard`.

pub(crate) mod api;
pub(crate) mod dashboard;
mod guard;
mod page;
mod plain_text;
pub(crate) mod totals;

use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::header::{CONTENT_SECURITY_POLICY, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, StatusCode};
use odoh_transport::Tasks;
use odoh_transport::server::{Handler, Request, Response, Rules, Server, response};
use prometheus_client::encoding::text::encode_registry;
use prometheus_client::registry::Registry;
use serde_json::{Value, json};

use crate::config::{ConfigError, ConfigFile};
use crate::error::Error;
use crate::readiness::Readiness;
use api::{API_PREFIX, ApiError, ApiRequest};
use dashboard::Dashboard;
use plain_text::refuse_unless_get;
pub(crate) use plain_text::text_response;
use totals::{History, ReadTotals};

const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

/// The state that all of a daemon's admin addresses share.
pub(crate) struct Admin {
    metrics: Registry,
    readiness: Readiness,
    dashboard: Dashboard,
    history: History,
}

/// The request handler for one admin address.
struct Listener {
    admin: Arc<Admin>,
    is_on_loopback: bool,
}

impl Listener {
    fn respond(&self, request: &Request) -> Response {
        // Orchestrators and scrapers have no token, and may know this machine under any name.
        if let Some(response) = self.admin.health_or_metrics(request) {
            return response;
        }
        let refusal = self.admin.dashboard.guard.read().refusal(request, self.is_on_loopback);
        match refusal {
            Some(refusal) => refusal,
            None if request.uri().path().starts_with(API_PREFIX) => {
                self.admin.api(&ApiRequest(request))
            }
            None => page::serve(request),
        }
    }
}

impl Handler for Listener {
    fn handle(&self, request: Request, _: SocketAddr) -> BoxFuture<'_, Response> {
        let mut response = self.respond(&request);
        let security_headers = [
            (CONTENT_SECURITY_POLICY, page::POLICY),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (REFERRER_POLICY, "same-origin"),
        ];
        response
            .headers_mut()
            .extend(security_headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
        Box::pin(async { response })
    }
}

impl Admin {
    pub(crate) fn new(
        metrics: Registry,
        readiness: Readiness,
        totals: Option<ReadTotals>,
        dashboard: Dashboard,
    ) -> Self {
        Self { metrics, readiness, dashboard, history: History::new(totals) }
    }

    pub(crate) fn reload(&self, file: &ConfigFile) -> Result<(), ConfigError> {
        self.dashboard.reload(file)
    }

    /// Listens on each address, and returns the addresses that were bound.
    pub(crate) fn serve(
        self: Arc<Self>,
        addresses: &[SocketAddr],
        tasks: &Tasks,
    ) -> Result<Vec<SocketAddr>, Error> {
        let listen = |address: &SocketAddr| {
            let is_on_loopback = address.ip().to_canonical().is_loopback();
            if !is_on_loopback && self.dashboard.guard.read().tokens.is_none() {
                tracing::info!(
                    "{address} serves only health and metrics, as admin.token_file is not set"
                );
            }
            let listener = Arc::new(Listener { admin: self.clone(), is_on_loopback });
            Server::new(listener, Rules::default(), tasks).listen(*address, None)
        };
        let bound = addresses.iter().map(listen).collect::<Result<Vec<_>, _>>()?;
        if !bound.is_empty() {
            tasks.spawn(async move { self.history.record().await });
        }
        Ok(bound)
    }

    /// Answers `/healthz`, `/readyz` and `/metrics`, and returns `None` for any other URL.
    fn health_or_metrics(&self, request: &Request) -> Option<Response> {
        let response = match request.uri().path() {
            "/healthz" => text_response(StatusCode::OK, "ok"),
            "/readyz" => match self.readiness.problem() {
                Some(problem) => text_response(StatusCode::SERVICE_UNAVAILABLE, problem),
                None => text_response(StatusCode::OK, "ready"),
            },
            "/metrics" => {
                response(StatusCode::OK, Some(PROMETHEUS_TEXT), self.prometheus_text().into())
            }
            _ => return None,
        };
        Some(refuse_unless_get(request).unwrap_or(response))
    }

    fn api(&self, request: &ApiRequest<'_>) -> Response {
        let outcome = match (request.route(), &self.dashboard.panels) {
            (("GET", "status"), _) => Ok(self.status()),
            (_, Some(panels)) => panels.call(request),
            (_, None) => Err(ApiError::NoSuchCall),
        };
        let status = match &outcome {
            Ok(_) => StatusCode::OK,
            Err(ApiError::NoSuchCall) => StatusCode::NOT_FOUND,
            Err(ApiError::BadRequest(_)) => StatusCode::BAD_REQUEST,
            Err(ApiError::State(_)) => StatusCode::INTERNAL_SERVER_ERROR,
        };
        let body = outcome.unwrap_or_else(|error| json!({ "error": error.to_string() }));
        response(status, Some("application/json"), format!("{body}\n").into())
    }

    /// Builds the body of `/api/status`: the role's own members, and those that every role has.
    fn status(&self) -> Value {
        let mut status =
            self.dashboard.panels.as_ref().map(|panels| panels.status()).unwrap_or_default();
        let common = [
            ("role", json!(self.dashboard.role)),
            ("version", json!(env!("CARGO_PKG_VERSION"))),
            ("problem", json!(self.readiness.problem())),
            ("totals", json!(self.history.now())),
            ("history", json!(self.history.samples())),
        ];
        status.extend(common.map(|(name, value)| (name.into(), value)));
        status.into()
    }

    /// Renders the metrics in the Prometheus text format, which every scraper reads.
    ///
    /// `prometheus-client` writes OpenMetrics. For our metrics, the only difference is that the
    /// `HELP` and `TYPE` lines of a counter need the `_total` suffix.
    fn prometheus_text(&self) -> String {
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = encode_registry(&mut text, &self.metrics);
        let counters =
            text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.strip_suffix(" counter"));
        counters.fold(text.clone(), |text, name| {
            text.replace(&format!(" {name} "), &format!(" {name}_total "))
        })
    }
}
