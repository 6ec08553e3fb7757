//! Who gives way when one of the relay's shared limits is full.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use futures_util::StreamExt;
use futures_util::future::{join_all, pending};
use futures_util::stream::FuturesUnordered;
use odoh_transport::Tasks;
use odoh_transport::server::{Rules, Server};

use super::sources::*;
use super::*;

/// The path at which a [`mixed_target`] never responds.
const SLOW_PATH: &str = "/dns-query-slow";

/// Starts a target that answers at once, except at [`SLOW_PATH`]. It speaks the ALPN `protocol`,
/// with up to `streams` on a connection. The counter has the slow requests that have arrived.
fn mixed_target(
    fixture: &Fixture,
    protocol: &[u8],
    streams: u32,
    tasks: &Tasks,
) -> (String, Arc<AtomicUsize>) {
    let arrived = Arc::new(AtomicUsize::new(0));
    let count = arrived.clone();
    let handler = Respond(move |request: Request, _| {
        let is_slow = request.uri().path() == SLOW_PATH;
        count.fetch_add(is_slow.into(), SeqCst);
        async move { if is_slow { pending().await } else { sealed_reply() } }
    });
    let mut rules = Rules::default();
    rules.limits.streams = streams;
    rules.limits.requests_per_source = usize::MAX;
    let tls = fixture.site.ca.server_tls("target.example").for_protocol(protocol);
    let server = Server::new(Arc::new(handler), rules, tasks);
    let bound = server.listen(([127, 0, 0, 1], 0).into(), Some(tls)).unwrap();
    (format!("target.example:{}", bound.port()), arrived)
}

/// Sends a slow request from `source`, and returns its outcome if it is refused or evicted.
async fn hold(client: &Client, relay: &RunningRelay, target: &str, source: String) -> String {
    let mut fetch = relay.post(&format!("/proxy?targethost={target}&targetpath={SLOW_PATH}"));
    fetch.headers.insert("x-forwarded-for", source.parse().unwrap());
    fetch.timeout *= 100;
    outcome(&client.fetch(&fetch).await.unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn many_heavy_users_cannot_cost_a_light_one_an_answer() {
    for (limit, protocol, streams, capacity) in [
        ("limits.requests = 100", "h2", 256, 100),
        ("targets.max_requests_each = 100", "h2", 256, 100),
        // The relay opens up to eight connections.
        ("", "h2", 10, 80),
        ("", "http/1.1", 1, 64),
    ] {
        let case = format!("{limit} {protocol} {streams}");
        let fixture = Fixture::new();
        let tasks = Tasks::default();
        let (target, arrived) = mixed_target(&fixture, protocol.as_bytes(), streams, &tasks);
        let patient = "targets.response_timeout = '1h'\n";
        let relay = fixture.relay(&(allowing(&[&target]) + BEHIND_PROXY + patient + limit));
        assert_eq!(ask_as(&fixture, &relay, &target, "192.0.2.1").await, OK);

        // Twenty users have an address each, and one spreads over the subnets of a /48.
        let source = |number: usize| match number % 21 {
            20 => format!("2001:db8:0:{number}::1"),
            user => format!("198.51.100.{user}"),
        };
        let client = fixture.site.client();
        let mut heavy: FuturesUnordered<_> =
            (0..210).map(|number| hold(&client, &relay, &target, source(number))).collect();
        let light = async {
            odoh_testnet::eventually(async || arrived.load(SeqCst) >= capacity).await;
            for _ in 0..10 {
                let burst = [0; 3].map(|_| ask_as(&fixture, &relay, &target, "192.0.2.1"));
                assert_eq!(join_all(burst).await, [OK; 3], "{case}");
            }
        };
        // Each heavy request that ends is replaced, so the limit stays full.
        let keep_full = async {
            for number in 210..20_000 {
                assert_eq!(heavy.next().await.unwrap(), OVERLOADED, "{case}");
                heavy.push(hold(&client, &relay, &target, source(number)));
                tokio::time::sleep(std::time::Duration::from_millis(10)).await;
            }
        };
        tokio::select! {
            () = light => {}
            () = keep_full => panic!("{case}: the light user is still waiting"),
        }
        tasks.cancel();
    }
}

/// Returns how many of the slow requests from `sources` reach the target, one after another.
async fn count_admitted(limits: &str, sources: impl Iterator<Item = String>) -> usize {
    let fixture = Fixture::new();
    let (slow, arrived) = hanging_target(&fixture);
    let relay = fixture.relay(&(allowing(&[&slow]) + BEHIND_PROXY + limits));
    let mut held = FuturesUnordered::new();
    for source in sources {
        held.push(hold(&fixture.client, &relay, &slow, source));
        tokio::select! {
            refused = held.next() => assert_eq!(refused.unwrap(), OVER_RATE),
            permit = arrived.acquire() => permit.unwrap().forget(),
        }
    }
    held.len()
}

#[tokio::test]
async fn a_source_and_its_48_have_limits_of_their_own_but_a_known_relay_has_none() {
    let limits = "limits = { requests_per_source = 3, known_relays = ['203.0.113.0/24'] }";
    let count = async |source: fn(u8) -> String| count_admitted(limits, (0..20).map(source)).await;
    assert_eq!(count(|_| "192.0.2.1".into()).await, 3);
    assert_eq!(count(|host| format!("2001:db8::{host}")).await, 3);
    assert_eq!(count(|subnet| format!("2001:db8:0:{subnet}::1")).await, 12);
    assert_eq!(count(|site| format!("2001:db8:{site}::1")).await, 20);
    assert_eq!(count(|_| "203.0.113.1".into()).await, 20);
}
