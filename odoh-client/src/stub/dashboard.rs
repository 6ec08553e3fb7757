//! The client's part of the dashboard and its API.

use std::sync::Arc;
use std::time::Duration;

use odoh_daemon::{ApiError, ApiRequest, Panels, StateDir, StateError};
use odoh_dns_service::Service;
use odoh_wire::Question;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::oblivious::paths::{Availability, Destination, Health, Hop, Paths};
use crate::oblivious::{ObliviousResolver, ObliviousUpstream};
use crate::stub::allow_list::AllowList;

/// The longest pause of blocking: a day. To stop for longer, remove the block lists from the
/// configuration.
const MAX_PAUSE_MINUTES: f64 = 1_440.0;

/// Supplies the client's fields of `/api/status`, and serves the calls that only the client has.
pub(crate) struct ClientDashboard {
    service: Arc<Service<ObliviousUpstream>>,
    oblivious: Arc<ObliviousResolver>,
    state: StateDir,
    allowed: Mutex<AllowList>,
    upstream_description: &'static str,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct AllowRequest {
    name: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PauseRequest {
    minutes: f64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RecentRequest {
    keep: bool,
}

impl ClientDashboard {
    /// Loads the saved allow list, and applies it to `service`.
    pub(crate) fn new(
        service: Arc<Service<ObliviousUpstream>>,
        oblivious: Arc<ObliviousResolver>,
        state: StateDir,
        upstream_description: &'static str,
    ) -> Result<Self, StateError> {
        let allowed: AllowList = state.load_if_readable()?.unwrap_or_default();
        service.set_allowed(allowed.to_rules(&state));
        Ok(Self { service, oblivious, state, allowed: allowed.into(), upstream_description })
    }

    /// Adds a name to the allow list, or removes it. Nothing changes unless the result can be
    /// saved.
    fn allow(&self, name: &str, is_allowed: bool) -> Result<Value, ApiError> {
        let mut allowed = self.allowed.lock();
        let changed = allowed.with(name, is_allowed)?;
        self.state.save(&changed)?;
        self.service.set_allowed(changed.to_rules(&self.state));
        *allowed = changed;
        Ok(json!({ "allowed": allowed.names }))
    }

    fn pause(&self, minutes: f64) -> Result<Value, ApiError> {
        if !(0.0..=MAX_PAUSE_MINUTES).contains(&minutes) {
            return Err(ApiError::BadRequest(format!(
                "minutes: expected 0 to {MAX_PAUSE_MINUTES}"
            )));
        }
        self.service.pause_blocking(Duration::from_secs_f64(60.0 * minutes));
        match minutes {
            0.0 => tracing::info!("blocking is on again"),
            _ => tracing::info!("blocking is paused for {minutes} minutes"),
        }
        Ok(json!({ "pause_seconds": seconds(self.service.pause_left()) }))
    }

    fn explain(&self, call: &ApiRequest<'_>) -> Result<Value, ApiError> {
        let bad = |problem: &str| ApiError::BadRequest(problem.into());
        let name = call
            .parameter("name")
            .filter(|name| !name.contains("://"))
            .and_then(|name| name.trim().parse().ok());
        let rtype = call.parameter("type").as_deref().unwrap_or("A").parse().map_err(bad)?;
        let question = Question::new(name.ok_or(bad("name: expected a domain name"))?, rtype);
        Ok(json!(self.service.explain(&question, self.upstream_description)))
    }
}

impl Panels for ClientDashboard {
    fn status(&self) -> Map<String, Value> {
        let service = &self.service;
        let paths = self.oblivious.paths();
        let members = [
            ("relays", paths.hops.iter().map(|relay| relay_status(relay, &paths)).collect()),
            ("targets", paths.destinations.iter().map(|to| target_status(to, &paths)).collect()),
            ("keys_fetched_directly", json!(self.oblivious.keys.has_gone_direct())),
            ("routes", service.settings().forwarding_rules().map(ToString::to_string).collect()),
            ("lists", json!(service.list_status())),
            ("allowed", json!(self.allowed.lock().names)),
            ("pause_seconds", json!(seconds(service.pause_left()))),
            ("portal_seconds", json!(seconds(service.captive_portal_left()))),
            ("keeps_recent", json!(service.recent_queries().is_some())),
        ];
        members.into_iter().map(|(name, value)| (name.into(), value)).collect()
    }

    fn call(&self, call: &ApiRequest<'_>) -> Result<Value, ApiError> {
        match call.route() {
            ("GET", "explain") => return self.explain(call),
            ("POST", "allowed") => return self.allow(&call.body::<AllowRequest>()?.name, true),
            ("DELETE", "allowed") => {
                return self.allow(&call.parameter("name").unwrap_or_default(), false);
            }
            ("POST", "pause") => return self.pause(call.body::<PauseRequest>()?.minutes),
            ("GET", "recent") => return Ok(json!({ "queries": self.service.recent_queries() })),
            ("POST", "recent") => {
                self.service.keep_recent_queries(call.body::<RecentRequest>()?.keep)
            }
            ("POST", "flush") => self.service.flush_cache(),
            // The API can only end captive portal mode. Starting it takes access to the state
            // folder.
            ("DELETE", "portal") => self.service.set_captive_portal_mode(Duration::ZERO),
            _ => return Err(ApiError::NoSuchCall),
        }
        Ok(json!({}))
    }
}

/// Rounds up, so that a countdown that is still running never shows 0.
fn seconds(left: Option<Duration>) -> Option<u64> {
    left.map(|left| left.as_secs_f64().ceil() as u64)
}

fn relay_status(relay: &Arc<Hop>, paths: &Paths) -> Value {
    // A relay that is never first has no health record of its own, so the paths on which it is a
    // later hop count too.
    let as_later_hop =
        paths.all.iter().filter(|path| path.further.iter().any(|hop| Arc::ptr_eq(hop, relay)));
    let records = [&relay.health].into_iter().chain(as_later_hop.map(|path| &path.health));
    server_status(&relay.relay.party, records.map(|health| (health.availability(), health)), None)
}

fn target_status(destination: &Arc<Destination>, paths: &Paths) -> Value {
    let target = &destination.target;
    let leading = paths.all.iter().filter(|path| Arc::ptr_eq(&path.destination, destination));
    let key = destination.key.undisputed();
    let note = key.map(|key| format!("{} key, fetched {}", target.suite, key.assurance.describe()));
    server_status(&target.party, leading.map(|path| (path.availability(), &path.health)), note)
}

/// Describes a relay or a target by the best of the health records that involve it.
fn server_status<'a>(
    name: &dyn ToString,
    records: impl Iterator<Item = (Availability, &'a Health)> + Clone,
    note: Option<String>,
) -> Value {
    let up = records.clone().filter(|(availability, _)| *availability == Availability::Up);
    let latency = up.filter_map(|(_, health)| health.latency()).min();
    let health = match latency {
        Some(_) => "up",
        None if records.clone().any(|(availability, _)| availability != Availability::Up) => "down",
        None => "untried",
    };
    let latency = latency.map(|latency| latency.as_micros() as f64 / 1e3);
    json!({ "name": name.to_string(), "health": health, "latency_ms": latency, "note": note })
}
