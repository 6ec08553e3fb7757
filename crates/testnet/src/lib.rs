//! Fixtures for tests and the demo: signed zones, name servers that can be made to misbehave, and a
//! throw-away CA. They need no privileges and no network.
//!
//! [`Internet`] is a simulated transport, for tests on a paused clock. [`Loopback`] serves the same
//! zones from real sockets. [`Site`] serves HTTPS, and [`Process`] runs a daemon's binary.

#![expect(clippy::expect_used, reason = "a bad fixture is a mistake in the test that wrote it")]

mod authority;
mod ca;
mod denial;
mod formats;
mod internet;
mod key;
mod loopback;
mod parse;
mod process;
mod proxy;
mod scripted;
mod web;
mod zone;

use std::time::Duration;

pub use ca::Ca;
pub use formats::{assert_documented_defaults, documented, opens_whole};
pub use internet::{Internet, Sent};
pub use key::Key;
pub use loopback::Loopback;
pub use parse::{name, question, records};
pub use process::Process;
pub use proxy::{ProxyRequest, RecordingProxy};
pub use scripted::ScriptedResolver;
pub use web::{AllOnLoopback, Respond, Site, plain_http};
pub use zone::{Denial, Zone};

/// How often [`eventually`] checks its condition.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// The most waits in [`eventually`]: a minute in all, which is ample on a loaded machine.
const MAX_POLLS: u32 = 1_200;

/// Polls `has_happened` until it returns true, and panics if that takes about a minute.
pub async fn eventually(mut has_happened: impl AsyncFnMut() -> bool) {
    let mut tries = 0..MAX_POLLS;
    while !has_happened().await {
        tries.next().expect("it should have happened by now");
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}
