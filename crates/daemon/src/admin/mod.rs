//! The admin listener: health and metrics for everyone, and behind the `guard` a dashboard with
//! its JSON API.

mod guard;
mod totals;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::header::{CONTENT_SECURITY_POLICY, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Method, StatusCode};
use odoh_formats::Host;
use odoh_transport::Tasks;
use odoh_transport::server::{Handler, Request, Response, Rules, Server, response};
use parking_lot::RwLock;
use prometheus_client::encoding::text::encode_registry;
use prometheus_client::registry::Registry;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};

use crate::tokens::Tokens;
use crate::{ConfigError, ConfigFile, Error};
use guard::Guard;
use totals::History;

const TEXT: &str = "text/plain; charset=utf-8";
const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Each file's path, media type and content.
const PAGE: [(&str, &str, &str); 4] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/dashboard.css", "text/css; charset=utf-8", include_str!("page/dashboard.css")),
    ("/dashboard.js", "text/javascript; charset=utf-8", include_str!("page/dashboard.js")),
    ("/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
];

/// Nothing from elsewhere, no inline script, no markup from a string, and no frame around it.
const PAGE_POLICY: &str = "default-src 'self'; base-uri 'none'; form-action 'none'; \
                           frame-ancestors 'none'; require-trusted-types-for 'script'";

/// `[admin]`
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AdminSection {
    token_file: Option<PathBuf>,
    /// The names under which the dashboard may be opened, beside `localhost` and addresses.
    hosts: Vec<Host>,
}

impl AdminSection {
    pub fn load(&self, file: &ConfigFile, role: &'static str) -> Result<Dashboard, ConfigError> {
        let tokens =
            self.token_file.as_ref().map(|path| file.load("admin.token_file", path, Tokens::read));
        Ok(Dashboard {
            role,
            guard: Guard { tokens: tokens.transpose()?, hosts: self.hosts.clone() }.into(),
            panels: None,
        })
    }
}

/// By default, a page of totals that opens on loopback alone.
#[derive(Default)]
pub struct Dashboard {
    role: &'static str,
    guard: RwLock<Guard>,
    panels: Option<Arc<dyn Panels>>,
}

impl Dashboard {
    pub fn with(self, panels: Arc<dyn Panels>) -> Self {
        Self { panels: Some(panels), ..self }
    }
}

/// What a role adds to the page and its API.
pub trait Panels: Send + Sync {
    /// Further members of `/api/status`.
    fn status(&self) -> Map<String, Value>;

    /// Any other request under `/api/`.
    fn call(&self, call: &Call<'_>) -> Result<Value, ApiError>;
}

/// A request that has passed the guard.
pub struct Call<'a>(&'a Request);

impl Call<'_> {
    /// The method, and the path after `/api/`.
    pub fn route(&self) -> (&str, &str) {
        (self.0.method().as_str(), self.0.uri().path().trim_start_matches("/api/"))
    }

    pub fn parameter(&self, wanted: &str) -> Option<String> {
        let mut pairs = form_urlencoded::parse(self.0.uri().query()?.as_bytes());
        pairs.find(|(name, _)| name == wanted).map(|(_, value)| value.into())
    }

    pub fn body<T: DeserializeOwned>(&self) -> Result<T, ApiError> {
        serde_json::from_slice(self.0.body())
            .map_err(|error| ApiError::BadRequest(error.to_string()))
    }
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ApiError {
    // The caller's.
    #[error("there is no such call")]
    NoSuchCall,
    #[error("{0}")]
    BadRequest(String),
    // Ours.
    #[error(transparent)]
    State(#[from] crate::StateError),
}

pub(crate) struct Check {
    pub(crate) problem: &'static str,
    pub(crate) is_ready: Box<dyn Fn() -> bool + Send + Sync>,
}

pub(crate) struct Admin {
    metrics: Registry,
    checks: Vec<Check>,
    dashboard: Dashboard,
    history: History,
}

/// One address of it.
struct Listener {
    admin: Arc<Admin>,
    is_on_loopback: bool,
}

impl Handler for Listener {
    fn handle(&self, request: Request, _: SocketAddr) -> BoxFuture<'_, Response> {
        let mut response = self.admin.probe(&request).unwrap_or_else(|| {
            let refusal = self.admin.dashboard.guard.read().refusal(&request, self.is_on_loopback);
            match refusal {
                Some(refusal) => refusal,
                None if request.uri().path().starts_with("/api/") => {
                    self.admin.api(&Call(&request))
                }
                None => page(&request),
            }
        });
        let protections = [
            (CONTENT_SECURITY_POLICY, PAGE_POLICY),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (REFERRER_POLICY, "same-origin"),
        ];
        response
            .headers_mut()
            .extend(protections.map(|(name, value)| (name, HeaderValue::from_static(value))));
        Box::pin(async { response })
    }
}

fn text(status: StatusCode, line: &str) -> Response {
    response(status, Some(TEXT), format!("{line}\n").into())
}

fn only_reads(request: &Request) -> bool {
    matches!(*request.method(), Method::GET | Method::HEAD)
}

fn page(request: &Request) -> Response {
    match PAGE.iter().find(|(path, ..)| *path == request.uri().path()) {
        _ if !only_reads(request) => text(StatusCode::METHOD_NOT_ALLOWED, "only GET"),
        Some(&(_, media_type, content)) => {
            response(StatusCode::OK, Some(media_type), content.into())
        }
        None => text(StatusCode::NOT_FOUND, "try /, /healthz, /readyz or /metrics"),
    }
}

impl Admin {
    pub(crate) fn new(metrics: Registry, checks: Vec<Check>, dashboard: Dashboard) -> Self {
        Self { metrics, checks, dashboard, history: History::default() }
    }

    /// Takes up `[admin]` anew, so that a token can be withdrawn.
    pub(crate) fn reload(&self, file: &ConfigFile) -> Result<(), ConfigError> {
        #[derive(Deserialize)]
        struct Config {
            #[serde(default)]
            admin: AdminSection,
        }
        *self.dashboard.guard.write() =
            file.parse::<Config>()?.admin.load(file, "")?.guard.into_inner();
        Ok(())
    }

    /// Gives the addresses that were bound.
    pub(crate) fn serve(
        self: Arc<Self>,
        addresses: &[SocketAddr],
        tasks: &Tasks,
    ) -> Result<Vec<SocketAddr>, Error> {
        let admin = self;
        let listen = |address: &SocketAddr| {
            let is_on_loopback = address.ip().to_canonical().is_loopback();
            if !is_on_loopback && admin.dashboard.guard.read().tokens.is_none() {
                tracing::info!(
                    "{address} serves only health and metrics, as admin.token_file is not set"
                );
            }
            let listener = Arc::new(Listener { admin: admin.clone(), is_on_loopback });
            Server::new(listener, Rules::default(), tasks).listen(*address, None)
        };
        let bound = addresses.iter().map(listen).collect::<Result<Vec<_>, _>>()?;
        if !bound.is_empty() {
            tasks.spawn(async move { admin.history.record(|| admin.exposition()).await });
        }
        Ok(bound)
    }

    fn problem(&self) -> Option<&'static str> {
        self.checks.iter().find(|check| !(check.is_ready)()).map(|check| check.problem)
    }

    /// What an orchestrator or a scraper asks for, under whatever name it knows this machine.
    fn probe(&self, request: &Request) -> Option<Response> {
        let response = match request.uri().path() {
            "/healthz" => text(StatusCode::OK, "ok"),
            "/readyz" => match self.problem() {
                Some(problem) => text(StatusCode::SERVICE_UNAVAILABLE, problem),
                None => text(StatusCode::OK, "ready"),
            },
            "/metrics" => response(StatusCode::OK, Some(PROMETHEUS_TEXT), self.exposition().into()),
            _ => return None,
        };
        Some(if only_reads(request) {
            response
        } else {
            text(StatusCode::METHOD_NOT_ALLOWED, "only GET")
        })
    }

    fn api(&self, call: &Call<'_>) -> Response {
        let outcome = match (call.route(), &self.dashboard.panels) {
            (("GET", "status"), _) => Ok(self.status()),
            (_, Some(panels)) => panels.call(call),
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

    fn status(&self) -> Value {
        let mut status =
            self.dashboard.panels.as_ref().map(|panels| panels.status()).unwrap_or_default();
        let (totals, history) = self.history.with_now(&self.exposition());
        let common = [
            ("role", json!(self.dashboard.role)),
            ("version", json!(env!("CARGO_PKG_VERSION"))),
            ("problem", json!(self.problem())),
            ("totals", json!(totals)),
            ("history", json!(history)),
        ];
        status.extend(common.map(|(name, value)| (name.into(), value)));
        status.into()
    }

    /// The library writes OpenMetrics. Prometheus's own format, which every scraper reads, differs
    /// here only in that a counter is described under its `_total` name.
    fn exposition(&self) -> String {
        let mut text = String::new();
        let _ = encode_registry(&mut text, &self.metrics);
        let counters =
            text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.strip_suffix(" counter"));
        counters.fold(text.clone(), |text, name| {
            text.replace(&format!(" {name} "), &format!(" {name}_total "))
        })
    }
}
