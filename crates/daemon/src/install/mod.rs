//! Installs a daemon as a system service, and undoes that.
//!
//! An installation is planned as [`Change`]s. The [`Journal`] applies them to the [`Host`], and
//! records how to undo each.

mod change;
mod host;
mod journal;
#[cfg(unix)]
mod probe;
mod program;
#[cfg(unix)]
mod server;
mod undo;
#[cfg(windows)]
mod windows;

use std::path::PathBuf;
use std::time::Duration;

use tokio::time::{Instant, sleep};

pub use change::{Change, WindowsChange, WindowsService};
pub use host::Host;
pub use journal::Journal;
pub use program::{Program, WindowsPaths};
#[cfg(unix)]
pub use server::ServerService;

/// The pause between probes while a service starts.
const PROBE_PAUSE: Duration = Duration::from_millis(200);

/// The options that every action of `service` takes.
#[derive(clap::Args)]
pub struct InstallArgs {
    /// Print the changes, and make none
    #[arg(long, global = true)]
    pub dry_run: bool,
    /// Work on the system under this folder, with its own systemctl or launchctl
    #[arg(long, global = true, value_name = "FOLDER", default_value = "/")]
    pub root: PathBuf,
}

/// Repeats `probe` until it succeeds. After `time`, returns the reason for its latest failure.
pub async fn probe_for<T>(
    time: Duration,
    probe: impl AsyncFn() -> Result<T, String>,
) -> Result<T, String> {
    let started = Instant::now();
    loop {
        let outcome = probe().await;
        if outcome.is_ok() || started.elapsed() >= time {
            return outcome;
        }
        sleep(PROBE_PAUSE).await;
    }
}

/// Returns the word with which `service status` reports a fact.
pub fn yes_or_no(is_so: bool) -> &'static str {
    if is_so { "yes" } else { "no" }
}
