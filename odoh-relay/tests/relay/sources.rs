//! Helpers for tests with several sources. Each connects from loopback, and poses as a trusted
//! proxy.

use futures_util::future::pending;
use tokio::sync::Semaphore;

use super::*;

pub(crate) const OK: &str = "200 received-status=200";
pub(crate) const OVER_RATE: &str = "429 error=http_request_denied";
pub(crate) const OVERLOADED: &str = "503 error=connection_limit_reached";
pub(crate) const BEHIND_PROXY: &str = "proxy.forwarded_for_networks = ['127.0.0.1']\n";

/// Posts a query with `source` in `X-Forwarded-For`, and returns the outcome.
pub(crate) async fn ask_as(
    fixture: &Fixture,
    relay: &RunningRelay,
    target: &str,
    source: &str,
) -> String {
    let mut fetch = relay.post(&proxy_uri(target));
    fetch.headers.insert("x-forwarded-for", source.parse().unwrap());
    let response = fixture.send(&fetch).await;
    assert_eq!(
        response.headers().contains_key("retry-after"),
        [429, 503].contains(&response.status().as_u16())
    );
    outcome(&response)
}

/// Starts a target that never responds. The semaphore gains a permit for each request that arrives.
pub(crate) fn hanging_target(fixture: &Fixture) -> (String, Arc<Semaphore>) {
    let arrived = Arc::new(Semaphore::new(0));
    let count = arrived.clone();
    let handler = Respond(move |_, _| {
        count.add_permits(1);
        pending()
    });
    (fixture.site.serve("target.example", handler), arrived)
}
