//! The target's part of the dashboard and its API.

use std::sync::Arc;

use odoh_daemon::{ApiError, ApiRequest, Panels};
use odoh_dns_service::name_or_url;
use odoh_wire::Name;
use serde::Deserialize;
use serde_json::{Map, Value, json};
use tokio::runtime::Handle;

use crate::config::describe_recursion;
use crate::negative_anchors::NegativeAnchors;
use crate::service::Started;

/// Supplies the target's members of `/api/status`, and serves the calls that only the target has.
pub(crate) struct TargetDashboard {
    pub(crate) dns: Started,
    pub(crate) anchors: Arc<NegativeAnchors>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct InsecureRequest {
    zone: String,
    seconds: Option<u64>,
}

/// Parses a zone. An anchor covers all that is below it, so a leading `*.` adds nothing.
fn parse_zone(text: &str) -> Result<Name, ApiError> {
    name_or_url(text.trim().trim_start_matches("*."))
        .map_err(|problem| ApiError::BadRequest(format!("zone: {problem}")))
}

impl TargetDashboard {
    /// Flushes the shared cache first, as this replica's own caches are refilled from it.
    fn flush(&self, request: &ApiRequest<'_>) -> Result<Value, ApiError> {
        let scope = self.dns.service.flush_scope(request)?;
        let shared = self.dns.shared.as_ref();
        let shared = shared.map(|shared| Handle::current().block_on(shared.flush(&scope)));
        let answers = self.dns.service.flush(&scope)?;
        let shared = shared.transpose().map_err(|problem| {
            ApiError::Unavailable(format!(
                "this replica is flushed, but the shared cache is not: {problem}"
            ))
        })?;
        Ok(json!({ "answers": answers, "shared_answers": shared }))
    }
}

impl Panels for TargetDashboard {
    fn status(&self) -> Map<String, Value> {
        let service = &self.dns.service;
        let members = [
            ("lists", json!(service.list_status())),
            ("routes", service.settings().forwarding_rules().map(ToString::to_string).collect()),
            ("insecure", self.anchors.to_json()),
        ];
        members.into_iter().map(|(name, value)| (name.into(), value)).collect()
    }

    fn call(&self, request: &ApiRequest<'_>) -> Result<Value, ApiError> {
        match request.route() {
            ("POST", "flush") => return self.flush(request),
            ("GET", "insecure") => {}
            ("POST", "insecure") => {
                let InsecureRequest { zone, seconds } = request.body()?;
                self.anchors.add(parse_zone(&zone)?, seconds)?;
            }
            ("DELETE", "insecure") => {
                self.anchors
                    .remove(&parse_zone(&request.parameter("zone").unwrap_or_default())?)?;
            }
            _ => {
                let stub_zones = || self.dns.stub_zones.iter().map(|stub| &stub.name);
                return self
                    .dns
                    .service
                    .call(request, |name| describe_recursion(stub_zones(), name));
            }
        }
        Ok(json!({ "insecure": self.anchors.to_json() }))
    }
}
