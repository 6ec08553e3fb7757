//! The admin listener: `/healthz`, `/readyz` and `/metrics`.

use std::net::SocketAddr;

use futures_util::future::BoxFuture;
use http::{Method, StatusCode};
use odoh_transport::server::{Handler, Request, Response, response};
use prometheus_client::encoding::text::encode_registry;
use prometheus_client::registry::Registry;

const TEXT: &str = "text/plain; charset=utf-8";
const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

pub(crate) struct Check {
    pub(crate) problem: &'static str,
    pub(crate) is_ready: Box<dyn Fn() -> bool + Send + Sync>,
}

pub(crate) struct Admin {
    pub(crate) metrics: Registry,
    pub(crate) checks: Vec<Check>,
}

impl Handler for Admin {
    fn handle(&self, request: Request, _: SocketAddr) -> BoxFuture<'_, Response> {
        let text = |status, line: &str| response(status, Some(TEXT), format!("{line}\n").into());
        let response = match request.uri().path() {
            _ if !matches!(*request.method(), Method::GET | Method::HEAD) => {
                text(StatusCode::METHOD_NOT_ALLOWED, "only GET")
            }
            "/healthz" => text(StatusCode::OK, "ok"),
            "/readyz" => match self.checks.iter().find(|check| !(check.is_ready)()) {
                Some(check) => text(StatusCode::SERVICE_UNAVAILABLE, check.problem),
                None => text(StatusCode::OK, "ready"),
            },
            "/metrics" => response(StatusCode::OK, Some(PROMETHEUS_TEXT), self.exposition().into()),
            _ => text(StatusCode::NOT_FOUND, "try /healthz, /readyz or /metrics"),
        };
        Box::pin(async { response })
    }
}

impl Admin {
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
