//! A small DNS of our own, for tests and the demo: really signed zones, name servers that can be
//! made to misbehave, and a throw-away CA. It needs no rights and no network.
//!
//! An [`Internet`] is a simulated transport, for stories on a paused clock. [`Loopback`] serves the
//! same zones from real sockets.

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
mod scripted;
mod web;
mod zone;

pub use ca::Ca;
pub use formats::{assert_documented_defaults, documented, opens_whole};
pub use internet::{Internet, Sent};
pub use key::Key;
pub use loopback::Loopback;
pub use parse::{name, question, records};
pub use process::Process;
pub use scripted::ScriptedResolver;
pub use web::{AllOnLoopback, Respond, Site, plain_http};
pub use zone::{Denial, Zone};

/// Waits, for a minute at most, for something that a daemon does in its own time.
pub async fn eventually(mut has_happened: impl AsyncFnMut() -> bool) {
    let mut tries = 0..1_200;
    while !has_happened().await {
        tries.next().expect("it should have happened by now");
        tokio::time::sleep(std::time::Duration::from_millis(50)).await;
    }
}
