//! DNSSEC trust anchors: loading the configured ones, and saving their RFC 5011 rollover state.

use std::path::PathBuf;

use odoh_daemon::{ConfigError, ConfigFile, StateDir, StateError, StateFile};
use odoh_resolver::{AnchorState, Clock, Settings, SystemClock, root};
use odoh_wire::Record;
use serde::{Deserialize, Serialize};

#[allow(deprecated)]
pub use crate::deprecated::warn_of_surprises;

#[derive(Default, Serialize, Deserialize)]
#[serde(transparent)]
struct AnchorFile(AnchorState);

impl StateFile for AnchorFile {
    const NAME: &str = "trust-anchors.json";
    const VERSION: u32 = 1;
}

/// Loads the trust anchors from the files at `paths`, or returns the built-in root anchors if
/// `paths` is `None`. Errors are reported under the configuration key `key`.
pub fn load(
    file: &ConfigFile,
    key: &str,
    paths: Option<&[PathBuf]>,
) -> Result<Vec<Record>, ConfigError> {
    let Some(paths) = paths else { return Ok(root::anchors()) };
    let load = |(index, path): (usize, &PathBuf)| {
        let parse = |text: &str| root::parse_anchor_file(text, SystemClock.unix_time());
        let parsed = file.load(&format!("{key}[{index}]"), path, parse)?;
        for untrusted in &parsed.untrusted {
            tracing::warn!("{}, {untrusted}. It is not trusted", file.locate(path).display());
        }
        Ok(parsed.anchors)
    };
    Ok(paths.iter().enumerate().map(load).collect::<Result<Vec<_>, _>>()?.concat())
}

/// Logs a warning if there is no trust anchor, and one for each zone whose anchor cannot be used.
pub fn warn_if_unusable(settings: &Settings) {
    if settings.trust_anchors.is_empty() {
        tracing::warn!("trust_anchors is empty, so nothing is validated");
    }
    for zone in settings.unusable_anchors() {
        tracing::warn!(
            "every name in {zone} will fail: its trust anchor has no supported algorithm and digest"
        );
    }
}

/// Loads the rollover state from `trust-anchors.json`. A missing file gives the empty state.
pub fn load_state(state: &StateDir) -> Result<AnchorState, StateError> {
    Ok(state.load::<AnchorFile>()?.unwrap_or_default().0)
}

/// Saves the rollover state to `trust-anchors.json`. A failure is only logged, because the state in
/// memory stays valid.
pub fn save_state(state: &StateDir, anchors: AnchorState) {
    match state.save(&AnchorFile(anchors)) {
        Ok(()) => tracing::info!("a trust anchor's keys have changed, and are saved"),
        Err(error) => {
            tracing::error!("a trust anchor's new keys will be forgotten on restart: {error}")
        }
    }
}
