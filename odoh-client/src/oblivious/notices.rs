//! Writes the state machine's notices to the log.

use super::error::AttemptError;
use super::fixes::{Servers, specific_fix};
use super::machine::{Notice, Way};
use super::paths::PathTable;

/// Logs a notice. Returns `None` if its subject is no longer in `table`.
pub(super) fn log(notice: &Notice, table: &PathTable) -> Option<()> {
    match notice {
        Notice::PathDown(path, error) => {
            let path = table.path(*path)?;
            tracing::warn!("{path} is down: {}", with_fix(error, Servers::from(&**path)));
        }
        Notice::PathUp(path) => tracing::info!("{} works again", table.path(*path)?),
        Notice::DirectKeyRejected(target) => tracing::info!(
            "the key of {} was rejected, so that target is not used until it has a working key",
            table.target(*target)?.party
        ),
        Notice::TestFailed(target) => tracing::warn!(
            "{} gives no good answer even for the root zone, so it is used only if no other target works",
            table.target(*target)?.party
        ),
        Notice::NoKey(request, error) => {
            let target = table.target(request.target)?;
            let relay = match &request.way {
                Way::Copy(relay) | Way::RenewedCopy(relay, _) | Way::Tunnel(relay) => {
                    Some(&table.hop(*relay)?.relay)
                }
                Way::Proxy | Way::Direct => None,
            };
            let through =
                relay.map(|relay| format!(" through {}", relay.party)).unwrap_or_default();
            let problem = with_fix(error, Servers { relay, target: Some(target) });
            tracing::warn!("no key for {}{through}: {problem}", target.party);
        }
    }
    Some(())
}

fn with_fix(error: &AttemptError, servers: Servers<'_>) -> String {
    match specific_fix(error, servers) {
        Some(fix) => format!("{error}. Fix: {fix}"),
        None => error.to_string(),
    }
}
