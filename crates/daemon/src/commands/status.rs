//! The text that the `status` and `reload` subcommands print.

use odoh_formats::Period;
use serde_json::Value;

use super::output::{items_of, text_of};

/// The width of the column of labels.
const LABEL_WIDTH: usize = 13;

/// Lines of text, each with a label.
#[derive(Default)]
struct Rows(String);

impl Rows {
    /// Adds a line for each of `texts`. Only the first shows the label.
    fn add(&mut self, label: &str, texts: impl IntoIterator<Item = String>) {
        for (index, text) in texts.into_iter().enumerate() {
            let label = if index == 0 { label } else { "" };
            self.0 += &format!("{label:LABEL_WIDTH$}{text}\n");
        }
    }
}

/// Describes a number of seconds, or returns `None` for any other value.
fn time(seconds: &Value) -> Option<String> {
    Some(Period::seconds(seconds.as_f64()?.abs() as u64).rounded())
}

fn text(value: &Value) -> Option<String> {
    value.as_str().map(String::from)
}

/// Describes the body of `/api/status`. A member that the daemon's role lacks gets no line.
pub(super) fn describe_status(status: &Value) -> String {
    let each = |member: &str, describe: fn(&Value) -> String| {
        items_of(&status[member]).iter().map(describe)
    };
    let mut rows = Rows::default();
    let uptime = time(&status["totals"]["uptime_seconds"]).unwrap_or_default();
    let program = format!("odoh-{} {}", text_of(&status["role"]), text_of(&status["version"]));
    rows.add("running", [format!("{program}, for {uptime}")]);
    let problem = text(&status["problem"]);
    rows.add("ready", [problem.map_or("yes".into(), |problem| format!("no: {problem}"))]);
    rows.add("trouble", text(&status["trouble"]["advice"]));
    rows.add("last reload", failed_reload(&status["last_failed_reload"]));
    rows.add("queries", [totals(&status["totals"])]);
    rows.add("dashboard", text(&status["dashboard"]));
    rows.add("URL", text(&status["url"]));
    rows.add("stamp", text(&status["stamp"]));
    rows.add("certificate", certificate(&status["certificate"]));
    rows.add("key", time(&status["key_age_seconds"]).map(|age| format!("{age} old")));
    rows.add("connections", status["connections"].as_u64().map(|count| count.to_string()));
    rows.add("refusals", counts(&status["refusals"]));
    rows.add("errors", counts(&status["errors"]));
    rows.add("relays", each("relays", server));
    rows.add("targets", each("targets", server));
    rows.add("forwarded", each("routes", text_of));
    let portal = time(&status["portal_seconds"]);
    rows.add("portal mode", portal.map(|left| format!("on for {left} more: NOT oblivious")));
    let pause = time(&status["pause_seconds"]);
    rows.add("blocking", pause.map(|left| format!("paused for {left} more")));
    rows.add("lists", each("lists", list));
    rows.add("your rules", each("rules", rule));
    rows.add("insecure", each("insecure", describe_negative_anchor));
    rows.0
}

fn totals(totals: &Value) -> String {
    let parts = [("from the cache", "cache_hits"), ("blocked", "blocked"), ("failed", "failures")];
    let part =
        |(words, member): (&str, &str)| Some(format!("{} {words}", totals[member].as_u64()?));
    let parts: Vec<_> = parts.into_iter().filter_map(part).collect();
    format!("{}: {}", totals["queries"], parts.join(", "))
}

fn failed_reload(failure: &Value) -> Option<String> {
    Some(format!("FAILED {} ago: {}", time(&failure["seconds_ago"])?, text_of(&failure["error"])))
}

fn certificate(certificate: &Value) -> Option<String> {
    let left = &certificate["seconds_left"];
    Some(match left.as_i64()? {
        ..0 => format!("EXPIRED {} ago", time(left)?),
        _ => format!("{} old, expires in {}", time(&certificate["age_seconds"])?, time(left)?),
    })
}

fn counts(by_kind: &Value) -> Option<String> {
    let counts = by_kind.as_object()?.iter().map(|(kind, count)| format!("{count} {kind}"));
    let counts: Vec<_> = counts.collect();
    Some(if counts.is_empty() { "none".into() } else { counts.join(", ") })
}

fn server(server: &Value) -> String {
    let mut line = format!("{}: {}", text_of(&server["name"]), text_of(&server["health"]));
    line.extend(server["latency_ms"].as_f64().map(|latency| format!(", {latency:.1} ms")));
    line.extend(text(&server["note"]).map(|note| format!(", {note}")));
    line
}

fn list(list: &Value) -> String {
    let state = match list["entries"].as_u64() {
        Some(entries) => format!("{entries} entries"),
        None => "NOT in force".into(),
    };
    let mut line = format!("{}: {state}", text_of(&list["source"]));
    line.extend(text(&list["group"]).map(|group| format!(", for the group {group}")));
    line.extend(text(&list["error"]).map(|error| format!(". The last download failed: {error}")));
    line
}

fn rule(rule: &Value) -> String {
    let mut line = format!("{} {}", text_of(&rule["action"]), text_of(&rule["name"]));
    line.extend(time(&rule["seconds_left"]).map(|left| format!(", for {left} more")));
    line
}

/// Describes an item of the member `insecure`.
pub fn describe_negative_anchor(anchor: &Value) -> String {
    let zone = text_of(&anchor["zone"]);
    match time(&anchor["seconds_left"]) {
        Some(left) => format!("{zone} is not validated, for {left} more"),
        None => format!("{zone} is not validated, by resolver.insecure_zones"),
    }
}

/// Describes the response to `POST /api/reload`.
pub(super) fn describe_reload(outcome: &Value) -> String {
    let keys = |member: &str| items_of(&outcome[member]).iter().map(text_of).collect::<Vec<_>>();
    let mut text = match keys("applied").join(", ").as_str() {
        "" => "Reloaded the configuration and the files that it names.\n".into(),
        applied => format!("Reloaded, and applied the changes to {applied}.\n"),
    };
    let fixed = keys("needs_restart");
    if !fixed.is_empty() {
        text += &format!("It takes a restart to change {}.\n", fixed.join(", "));
    }
    text
}
