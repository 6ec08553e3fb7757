//! Examines the daemon, its lists and this machine's clock.

use std::time::{Duration, SystemTime};

use odoh_daemon::{Control, ControlError, items_of, text_of};
use odoh_dns_service::Preview;
use odoh_formats::Period;
use serde_json::{Value, json};

use super::finding::{Finding, INSTALL};

/// The difference from every relay's clock at which ours counts as wrong. Certificates and
/// signatures are usually issued with more slack than this.
const MAX_CLOCK_OFFSET: Duration = Duration::from_secs(300);

/// The keys of the configuration file that the running daemon has not applied.
#[derive(Default)]
pub(super) struct Unapplied {
    keys: Vec<String>,
    needs_restart: bool,
}

impl Unapplied {
    /// Asks the daemon. One that is not running, or is too old to say, has none.
    pub(super) fn of(daemon: &Control) -> Self {
        let preview = daemon.get("reload", &[]).unwrap_or_default();
        let for_restart = items_of(&preview["needs_restart"]);
        let keys = items_of(&preview["applied"]).iter().chain(for_restart).map(text_of);
        // Each block list has a row of its own.
        let keys = keys.filter(|key| !["filter.block", "filter.allow"].contains(&key.as_str()));
        Self { keys: keys.collect(), needs_restart: !for_restart.is_empty() }
    }

    /// Returns whether any of the keys decides who sees a query or an address.
    pub(super) fn affects_privacy(&self) -> bool {
        const SECTIONS: [&str; 6] = ["lists", "outbound", "privacy", "relays", "routes", "targets"];
        self.keys.iter().any(|key| SECTIONS.iter().any(|section| key.starts_with(section)))
    }
}

/// Describes the daemon, given its response to a request for its status.
pub(super) fn daemon(
    status: &Result<Value, ControlError>,
    unapplied: &Unapplied,
    has_working_path: bool,
) -> Finding {
    let row = |state: &str| Finding::new(&"daemon", &[state], None);
    let status = match status {
        Ok(status) => status,
        Err(ControlError::NotRunning { .. }) => {
            return row("not running").with_problem(
                "it is not running, so this machine's queries do not use the paths above",
                format!("{INSTALL}, or give `doctor` the daemon's --config"),
            );
        }
        Err(error @ ControlError::Forbidden { .. }) => return row(&format!("unknown: {error}")),
        Err(error) => return row("not answering").with_problem(error, "restart it"),
    };
    match (status["last_failed_reload"]["error"].as_str(), status["problem"].as_str()) {
        (Some(error), _) => row("running, on old settings")
            .with_problem(format!("its last reload failed: {error}"), "run `odoh-client reload`"),
        (None, _) if !unapplied.keys.is_empty() => row("running, on old settings").with_problem(
            format!("it has not applied the changes to {}", unapplied.keys.join(", ")),
            if unapplied.needs_restart { "restart it" } else { "run `odoh-client reload`" },
        ),
        (None, Some(problem)) if has_working_path => row("running, but not ready")
            .with_problem(problem, "run `odoh-client reload`, and then read the daemon's log"),
        // The rows of the paths say why none works.
        (None, Some(_)) => row("running, but not ready"),
        (None, None) => row("running"),
    }
}

/// Describes each list as the daemon has it, or else as it would have it after a start.
pub(super) fn lists(status: &Result<Value, ControlError>, preview: &Preview) -> Vec<Finding> {
    let configured = json!(preview.list_status());
    let list = |configured: &Value| {
        let source = text_of(&configured["source"]);
        let row = |state: &str| Finding::new(&"list", &[&format!("{source}: {state}")], None);
        let held = match status {
            Ok(status) => items_of(&status["lists"]).iter().find(|held| is_same(held, configured)),
            Err(_) => Some(configured),
        };
        let Some(held) = held else {
            return row("NOT in force").with_problem(
                format!("the daemon has not read {source}"),
                "run `odoh-client reload`",
            );
        };
        let check_url = "check its URL and the network, then run `odoh-client reload`";
        match (held["entries"].as_u64(), held["error"].as_str()) {
            (Some(0), _) => row("no entries").with_problem(
                format!("{source} has no rule that can be used"),
                "see what `odoh-client check` says of its lines",
            ),
            (Some(entries), None) => row(&format!("{entries} entries")),
            (Some(entries), Some(error)) => row(&format!("{entries} entries, not up to date"))
                .with_problem(format!("{source} cannot be downloaded: {error}"), check_url),
            (None, Some(error)) => row("NOT in force")
                .with_problem(format!("{source} cannot be downloaded: {error}"), check_url),
            (None, None) if matches!(status, Err(ControlError::Forbidden { .. })) => row("unknown"),
            (None, None) => row("NOT in force until the daemon has downloaded it"),
        }
    };
    let mut rows: Vec<_> = items_of(&configured).iter().map(list).collect();
    if let Some(left) = status.as_ref().ok().and_then(|status| status["pause_seconds"].as_u64()) {
        let problem = format!("it is paused for {} more", Period::seconds(left).rounded());
        let row = Finding::new(&"blocking", &["paused"], None);
        rows.push(row.with_problem(problem, "run `odoh-client resume`"));
    }
    rows
}

/// Compares two lists by their file's name or their URL. The daemon may have been given the path of
/// the configuration in another form, and the lists' paths are built from that.
fn is_same(one: &Value, other: &Value) -> bool {
    let name = |list: &Value| {
        let source = text_of(&list["source"]);
        let (key, path) = source.split_once(" in ").unwrap_or(("", &source));
        let file = path.rsplit(['/', '\\']).next().filter(|_| list["is_remote"] == false);
        format!("{key} {}", file.unwrap_or(path))
    };
    name(one) == name(other) && one["group"] == other["group"]
}

/// How far this machine's clock is from a relay's.
#[derive(Clone, Copy)]
pub(super) struct ClockOffset {
    size: Duration,
    is_ahead: bool,
}

impl ClockOffset {
    /// Compares the clock with the time that a relay has just stated.
    pub(super) fn from_date(date: SystemTime) -> Self {
        match SystemTime::now().duration_since(date) {
            Ok(size) => Self { size, is_ahead: true },
            Err(behind) => Self { size: behind.duration(), is_ahead: false },
        }
    }
}

/// Describes the clock by the relay that agrees best with it, as a relay's clock may be wrong too.
pub(super) fn clock(offsets: impl Iterator<Item = ClockOffset>) -> Finding {
    let row = |state: &str| Finding::new(&"clock", &[state], None);
    match offsets.min_by_key(|offset| offset.size) {
        None => row("unknown: no relay has told the time"),
        Some(offset) if offset.size < MAX_CLOCK_OFFSET => row("right"),
        Some(ClockOffset { size, is_ahead }) => {
            let direction = if is_ahead { "ahead of" } else { "behind" };
            let state = format!("{} {direction} the relays'", Period(size).rounded());
            row(&state).with_problem(
                format!("it is {state}, so certificates and signatures may be refused"),
                "set the clock, for example with `sudo timedatectl set-ntp true`",
            )
        }
    }
}
