//! The members of `/api/status` that are read from the metrics, so that the two always agree.

use serde_json::{Map, Value, json};

/// The members that hold one number, each with its gauge.
const GAUGES: [(&str, &str); 2] =
    [("connections", "odoh_http_connections"), ("key_age_seconds", "odoh_target_key_age_seconds")];

/// The members that hold a count for each kind of event, each with a counter whose one label is the
/// kind.
const COUNTERS: [(&str, &str); 4] = [
    ("refusals", "odoh_dns_refusals_total"),
    ("refusals", "odoh_http_refusals_total"),
    ("errors", "odoh_relay_errors_total"),
    ("errors", "odoh_target_errors_total"),
];

/// Reads the members from metrics in the Prometheus text format. A number is left out if the daemon
/// lacks its gauge.
pub(super) fn from_metrics(metrics: &str) -> Map<String, Value> {
    let mut members = Map::new();
    for (member, name) in GAUGES {
        let value = |line: &str| line.strip_prefix(name)?.trim().parse::<u64>().ok();
        members.extend(metrics.lines().find_map(value).map(|value| (member.into(), json!(value))));
    }
    for (member, name) in COUNTERS {
        let sample = |line: &str| {
            let (_, labelled) = line.strip_prefix(name)?.split_once("=\"")?;
            let (kind, count) = labelled.split_once("\"} ")?;
            let count = count.parse::<u64>().ok().filter(|count| *count > 0)?;
            Some((kind.to_owned(), json!(count)))
        };
        let counts = metrics.lines().filter_map(sample);
        if let Value::Object(by_kind) = members.entry(member).or_insert(json!({})) {
            by_kind.extend(counts);
        }
    }
    // Without an HTTP, DoT or DoQ listener, most of these events cannot occur.
    if !members.contains_key("connections") {
        members.retain(|_, value| *value != json!({}));
    }
    members
}
