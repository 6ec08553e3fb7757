//! The admin listener. Health checks and metrics are open to everyone who can connect. The
//! dashboard and its JSON API are behind the checks in `guard`.

pub(crate) mod api;
pub(crate) mod dashboard;
mod figures;
mod guard;
mod page;
mod plain_text;
pub(crate) mod totals;

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use futures_util::future::BoxFuture;
use http::header::{CONTENT_SECURITY_POLICY, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, StatusCode};
use odoh_transport::server::{Handler, Request, Response, Rules, Server, response};
use odoh_transport::{Tasks, listen, run_blocking};
use prometheus_client::encoding::text::encode_registry;
use prometheus_client::registry::Registry;
use serde_json::{Map, Value, json};

use crate::config::{ConfigError, ConfigFile};
use crate::error::Error;
use crate::readiness::Readiness;
use crate::reload::{Reloaded, Reloads};
use api::{API_PREFIX, ApiError, ApiRequest};
use dashboard::Dashboard;
use plain_text::refuse_unless_get;
pub(crate) use plain_text::text_response;
use totals::{History, ReadTotals};

const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

/// A function that returns some members of `/api/status`, as a JSON object.
pub(crate) type ReadMembers = Box<dyn Fn() -> Value + Send + Sync>;

/// The state that a daemon's admin addresses and its control socket share.
pub(crate) struct Admin {
    metrics: Registry,
    readiness: Readiness,
    dashboard: Dashboard,
    history: History,
    status_members: Vec<ReadMembers>,
    /// The dashboard's URL, if there is an admin address.
    url: OnceLock<String>,
    pub(crate) reloads: Reloads,
}

/// The request handler for one admin address.
struct Listener {
    admin: Arc<Admin>,
    is_on_loopback: bool,
}

impl Listener {
    async fn respond(&self, request: Request) -> Response {
        // Orchestrators and scrapers have no token, and may know this machine under any name.
        if let Some(response) = self.admin.health_or_metrics(&request) {
            return response;
        }
        let refusal = self.admin.dashboard.guard.read().refusal(&request, self.is_on_loopback);
        match refusal {
            Some(refusal) => refusal,
            None if request.uri().path().starts_with(API_PREFIX) => {
                self.admin.clone().api(request).await
            }
            None => page::serve(&request),
        }
    }
}

impl Handler for Listener {
    fn handle(&self, request: Request, _: SocketAddr) -> BoxFuture<'_, Response> {
        Box::pin(async {
            let mut response = self.respond(request).await;
            for (name, value) in [
                (CONTENT_SECURITY_POLICY, page::POLICY),
                (X_CONTENT_TYPE_OPTIONS, "nosniff"),
                (REFERRER_POLICY, "same-origin"),
            ] {
                response.headers_mut().insert(name, HeaderValue::from_static(value));
            }
            response
        })
    }
}

impl Admin {
    pub(crate) fn new(
        metrics: Registry,
        readiness: Readiness,
        totals: Option<ReadTotals>,
        status_members: Vec<ReadMembers>,
        dashboard: Dashboard,
    ) -> Self {
        Self {
            metrics,
            readiness,
            dashboard,
            history: History::new(totals),
            status_members,
            url: OnceLock::new(),
            reloads: Reloads::default(),
        }
    }

    pub(crate) fn role(&self) -> &'static str {
        self.dashboard.role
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
        if let Some(&address) = bound.first() {
            self.url.get_or_init(|| format!("http://{}/", listen::connect_address(address)));
        }
        tasks.spawn(async move { self.history.record().await });
        Ok(bound)
    }

    /// Answers `/healthz`, `/readyz` and `/metrics`, and returns `None` for any other URL.
    pub(crate) fn health_or_metrics(&self, request: &Request) -> Option<Response> {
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

    /// Answers a request to the JSON API, whose sender is known to have the right to it.
    pub(crate) async fn api(self: Arc<Self>, request: Request) -> Response {
        let outcome = match ApiRequest(&request).route() {
            ("POST", "reload") => reload_response(self.reloads.request().await),
            // A call may write a file, or walk through the whole cache.
            _ => run_blocking(move || self.call(&ApiRequest(&request))).await,
        };
        let status = match &outcome {
            Ok(_) => StatusCode::OK,
            Err(ApiError::NoSuchCall) => StatusCode::NOT_FOUND,
            Err(ApiError::BadRequest(_)) => StatusCode::BAD_REQUEST,
            Err(ApiError::Unavailable(_)) => StatusCode::SERVICE_UNAVAILABLE,
            Err(ApiError::State(_)) => StatusCode::INTERNAL_SERVER_ERROR,
        };
        let body = outcome.unwrap_or_else(|error| json!({ "error": error.to_string() }));
        response(status, Some("application/json"), format!("{body}\n").into())
    }

    fn call(&self, request: &ApiRequest<'_>) -> Result<Value, ApiError> {
        match (request.route(), &self.dashboard.panels) {
            (("GET", "status"), _) => Ok(self.status().into()),
            (("GET", "reload"), _) => reload_response(self.reloads.preview()),
            (_, Some(panels)) => panels.call(request),
            (_, None) => Err(ApiError::NoSuchCall),
        }
    }

    /// Builds the body of `/api/status`: the role's own members, and those that every role has.
    fn status(&self) -> Map<String, Value> {
        let mut status =
            self.dashboard.panels.as_ref().map(|panels| panels.status()).unwrap_or_default();
        status.extend(figures::from_metrics(&self.prometheus_text()));
        let common = json!({
            "role": self.dashboard.role,
            "version": env!("CARGO_PKG_VERSION"),
            "problem": self.readiness.problem(),
            "totals": self.history.now(),
            "history": self.history.samples(),
            "dashboard": self.url.get(),
            "last_failed_reload": self.reloads.last_failure(),
        });
        for object in self.status_members.iter().map(|read| read()).chain([common]) {
            if let Value::Object(members) = object {
                status.extend(members);
            }
        }
        status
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

/// Turns the outcome of a reload, or of its preview, into the API's response.
fn reload_response(outcome: Option<Result<Reloaded, ConfigError>>) -> Result<Value, ApiError> {
    match outcome {
        Some(Ok(reloaded)) => Ok(json!(reloaded)),
        Some(Err(error)) => {
            Err(ApiError::BadRequest(format!("not reloaded, so the old settings stay: {error}")))
        }
        None => Err(ApiError::Unavailable("this daemon takes no reload now".into())),
    }
}
