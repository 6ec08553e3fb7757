//! The client's part of the dashboard and its API.

use std::sync::Arc;
use std::time::Duration;

use odoh_daemon::{ApiError, ApiRequest, Panels};
use odoh_dns_service::{Service, UserAction};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::oblivious::machine::{Condition, PathStatus, Status, TargetId};
use crate::oblivious::paths::{Hop, PathTable};
use crate::oblivious::resolver::ObliviousResolver;
use crate::oblivious::upstream::ObliviousUpstream;
use crate::servers::endpoint::Target;
use crate::stub::profile::ProfilePage;
use crate::stub::rule_book::RuleBook;

/// The longest pause of blocking: a day. To stop for longer, remove the block lists from the
/// configuration.
const MAX_PAUSE_MINUTES: f64 = 1_440.0;

/// Supplies the client's fields of `/api/status`, and serves the calls that only the client has.
pub(crate) struct ClientDashboard {
    pub(crate) service: Arc<Service<ObliviousUpstream>>,
    pub(crate) oblivious: ObliviousResolver,
    pub(crate) rules: RuleBook,
    pub(crate) profile: Arc<ProfilePage>,
    pub(crate) upstream_description: &'static str,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RuleRequest {
    name: String,
    seconds: Option<u32>,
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
    /// Adds a rule on POST, and removes one on DELETE.
    fn change_rule(&self, call: &ApiRequest<'_>, action: UserAction) -> Result<Value, ApiError> {
        let mut reply = json!({});
        if let ("POST", _) = call.route() {
            let RuleRequest { name, seconds } = call.body()?;
            self.rules.add(&name, action, seconds)?;
        } else {
            let name = call.parameter("name").unwrap_or_default();
            reply["removed"] = json!(self.rules.remove(&name, action)?);
        }
        reply["rules"] = self.rules.to_json();
        reply["allowed"] = json!(self.rules.allowed());
        Ok(reply)
    }

    fn pause(&self, minutes: f64) -> Result<Value, ApiError> {
        if !(0.0..=MAX_PAUSE_MINUTES).contains(&minutes) {
            return Err(ApiError::BadRequest(format!(
                "expected a pause of 0 to {MAX_PAUSE_MINUTES} minutes"
            )));
        }
        self.service.pause_blocking(Duration::from_secs_f64(60.0 * minutes));
        match minutes {
            0.0 => tracing::info!("blocking is on again"),
            _ => tracing::info!("blocking is paused for {minutes} minutes"),
        }
        Ok(json!({ "pause_seconds": seconds(self.service.pause_left()) }))
    }

    fn recent(&self, call: &ApiRequest<'_>) -> Value {
        let search = call.parameter("search").unwrap_or_default();
        let report = self.service.search_recent_queries(&search);
        report.map_or(json!({ "queries": null }), |report| json!(report))
    }
}

impl Panels for ClientDashboard {
    fn status(&self) -> Map<String, Value> {
        let service = &self.service;
        let (status, table) = self.oblivious.driver().status();
        let trouble = self.oblivious.trouble();
        let trouble =
            trouble.map(|found| json!({ "kind": found.kind(), "advice": found.to_string() }));
        let members = [
            ("relays", table.hops.iter().map(|hop| relay_status(hop, &status, &table)).collect()),
            (
                "targets",
                table
                    .targets
                    .iter()
                    .map(|(id, target)| target_status(*id, target, &status))
                    .collect(),
            ),
            ("keys_fetched_directly", json!(status.has_shown_address)),
            ("routes", service.settings().forwarding_rules().map(ToString::to_string).collect()),
            ("lists", json!(service.list_status())),
            ("allowed", json!(self.rules.allowed())),
            ("rules", self.rules.to_json()),
            ("profile", json!(self.profile.to_json())),
            ("pause_seconds", json!(seconds(service.pause_left()))),
            ("portal_seconds", json!(seconds(service.captive_portal_left()))),
            ("trouble", json!(trouble)),
            ("keeps_recent", json!(service.keeps_recent_queries())),
        ];
        members.into_iter().map(|(name, value)| (name.into(), value)).collect()
    }

    fn call(&self, call: &ApiRequest<'_>) -> Result<Value, ApiError> {
        match call.route() {
            ("POST" | "DELETE", "allowed") => return self.change_rule(call, UserAction::Allow),
            ("POST" | "DELETE", "blocked") => return self.change_rule(call, UserAction::Block),
            ("POST", "pause") => return self.pause(call.body::<PauseRequest>()?.minutes),
            ("GET", "recent") => return Ok(self.recent(call)),
            ("POST", "recent") => {
                self.service.keep_recent_queries(call.body::<RecentRequest>()?.keep)
            }
            // The API can only end captive portal mode. Starting it takes access to the state
            // folder.
            ("DELETE", "portal") => self.service.set_captive_portal_mode(Duration::ZERO),
            _ => return self.service.call(call, |_| self.upstream_description.into()),
        }
        Ok(json!({}))
    }
}

/// Rounds up, so that a countdown that is still running never shows 0.
fn seconds(left: Option<Duration>) -> Option<u64> {
    left.map(|left| left.as_secs_f64().ceil() as u64)
}

fn relay_status(hop: &Hop, status: &Status, table: &PathTable) -> Value {
    let is_on = |path: &&PathStatus| {
        table.path(path.id).is_some_and(|path| path.hops().any(|other| other.id == hop.id))
    };
    server_status(&hop.relay.party, status.paths.iter().filter(is_on).collect(), None)
}

fn target_status(id: TargetId, target: &Target, status: &Status) -> Value {
    let paths: Vec<_> = status.paths.iter().filter(|path| path.id.target == id).collect();
    let source = paths.iter().find_map(|path| path.key);
    let note = source.map(|source| format!("{} key, fetched {}", target.suite, source.describe()));
    server_status(&target.party, paths, note)
}

/// Describes a relay or a target by the best of the paths that it is on.
fn server_status(name: &dyn ToString, paths: Vec<&PathStatus>, note: Option<String>) -> Value {
    let latencies = paths.iter().filter_map(|path| match path.condition {
        Condition::Up(latency) => Some(latency),
        _ => None,
    });
    let latency = latencies.min();
    let is_down = |path: &&PathStatus| matches!(path.condition, Condition::Down(_));
    let health = match latency {
        Some(_) => "up",
        None if !paths.is_empty() && paths.iter().all(is_down) => "down",
        None => "untried",
    };
    let latency = latency.map(|latency| latency.as_micros() as f64 / 1e3);
    json!({ "name": name.to_string(), "health": health, "latency_ms": latency, "note": note })
}
