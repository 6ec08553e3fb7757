//! The client's part of the dashboard and its API.

use std::sync::Arc;
use std::time::Duration;

use odoh_daemon::{ApiError, Call, Panels, StateDir, StateError};
use odoh_dns_service::Service;
use odoh_wire::Question;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::oblivious::paths::{Availability, Destination, Health, Path};
use crate::oblivious::{ObliviousResolver, ObliviousUpstream};
use crate::stub::allow_list::AllowList;

/// A day. To stop for longer, take the lists out of the configuration.
const MAX_PAUSE_MINUTES: f64 = 1_440.0;

pub(crate) struct ClientDashboard {
    service: Arc<Service<ObliviousUpstream>>,
    oblivious: Arc<ObliviousResolver>,
    state: StateDir,
    allowed: Mutex<AllowList>,
    upstream_description: &'static str,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Allow {
    name: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Pause {
    minutes: f64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Recent {
    keep: bool,
}

impl ClientDashboard {
    /// Also puts the allowed names in force.
    pub(crate) fn new(
        service: Arc<Service<ObliviousUpstream>>,
        oblivious: Arc<ObliviousResolver>,
        state: StateDir,
        upstream_description: &'static str,
    ) -> Result<Self, StateError> {
        let allowed: AllowList = state.load_if_readable()?.unwrap_or_default();
        service.set_allowed(allowed.list(&state));
        Ok(Self { service, oblivious, state, allowed: allowed.into(), upstream_description })
    }

    /// Nothing changes unless it can be saved.
    fn allow(&self, name: &str, is_allowed: bool) -> Result<Value, ApiError> {
        let mut allowed = self.allowed.lock();
        let changed = allowed.with(name, is_allowed)?;
        self.state.save(&changed)?;
        self.service.set_allowed(changed.list(&self.state));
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

    fn explain(&self, call: &Call<'_>) -> Result<Value, ApiError> {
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
        let (service, paths) = (&self.service, self.oblivious.paths());
        let relays = paths.hops.iter().map(|relay| {
            // One that is never first is known only by the paths that lead through it.
            let through = paths
                .all
                .iter()
                .filter(|path| path.further.iter().any(|hop| Arc::ptr_eq(hop, relay)));
            let health = [&relay.health].into_iter().chain(through.map(|path| &path.health));
            hop(&relay.relay.party, health.map(|health| (health.availability(), health)), None)
        });
        let target = |to: &Arc<Destination>| {
            let leading = paths.all.iter().filter(|path| Arc::ptr_eq(&path.destination, to));
            let key = to.key.undisputed().map(|key| {
                format!("{} key, fetched {}", to.target.suite, key.assurance.describe())
            });
            hop(
                &to.target.party,
                leading.map(|path: &Arc<Path>| (path.availability(), &path.health)),
                key,
            )
        };
        let members = [
            ("relays", relays.collect()),
            ("targets", paths.destinations.iter().map(target).collect()),
            ("keys_fetched_directly", json!(self.oblivious.keys.has_gone_direct())),
            ("routes", service.settings().routes().map(ToString::to_string).collect()),
            ("lists", json!(service.list_status())),
            ("allowed", json!(self.allowed.lock().names)),
            ("pause_seconds", json!(seconds(service.pause_left()))),
            ("portal_seconds", json!(seconds(service.portal_left()))),
            ("keeps_recent", json!(service.recent_queries().is_some())),
        ];
        members.into_iter().map(|(name, value)| (name.into(), value)).collect()
    }

    fn call(&self, call: &Call<'_>) -> Result<Value, ApiError> {
        match call.route() {
            ("GET", "explain") => return self.explain(call),
            ("POST", "allowed") => return self.allow(&call.body::<Allow>()?.name, true),
            ("DELETE", "allowed") => {
                return self.allow(&call.parameter("name").unwrap_or_default(), false);
            }
            ("POST", "pause") => return self.pause(call.body::<Pause>()?.minutes),
            ("GET", "recent") => return Ok(json!({ "queries": self.service.recent_queries() })),
            ("POST", "recent") => self.service.keep_recent_queries(call.body::<Recent>()?.keep),
            ("POST", "flush") => self.service.flush_cache(),
            // It cannot be opened from here: that takes the rights to the state folder.
            ("DELETE", "portal") => self.service.open_portal(Duration::ZERO),
            _ => return Err(ApiError::NoSuchCall),
        }
        Ok(json!({}))
    }
}

fn seconds(left: Option<Duration>) -> Option<u64> {
    left.map(|left| left.as_secs_f64().ceil() as u64)
}

/// A relay or target, by the best of the ways through it.
fn hop<'a>(
    name: &dyn ToString,
    ways: impl Iterator<Item = (Availability, &'a Health)> + Clone,
    note: Option<String>,
) -> Value {
    let up = ways.clone().filter(|(availability, _)| *availability == Availability::Up);
    let latency = up.filter_map(|(_, health)| health.latency()).min();
    let health = match latency {
        Some(_) => "up",
        None if ways.clone().any(|(availability, _)| availability != Availability::Up) => "down",
        None => "untried",
    };
    let latency = latency.map(|latency| latency.as_micros() as f64 / 1e3);
    json!({ "name": name.to_string(), "health": health, "latency_ms": latency, "note": note })
}
