//! The destinations that the relay refuses to connect to. Any address that a test lets it try is on
//! loopback.

use std::net::IpAddr;

use futures_util::future::BoxFuture;

use super::*;

const PROHIBITED: &str = "403 error=destination_ip_prohibited";
const DENIED: &str = "403 error=http_request_denied";

/// A resolver that returns each of its answers once, the last one first.
struct ScriptedLookup(Mutex<Vec<Vec<IpAddr>>>);

impl Lookup for ScriptedLookup {
    fn addresses<'a>(&'a self, _: &'a str) -> BoxFuture<'a, Vec<IpAddr>> {
        Box::pin(async { self.0.lock().unwrap().pop().unwrap_or_default() })
    }
}

#[tokio::test]
async fn loopback_is_refused_by_name_by_pin_and_in_every_literal_form() {
    let fixture = Fixture::new();
    let (target, seen) = fixture.target(|_| sealed_reply());
    let port = port_of(&target);
    let relay = fixture.relay(&format!(
        "targets.ports = [{port}]\noutbound.hosts = {{ 'pinned.example' = ['127.0.0.1'] }}"
    ));
    for host in [
        "target.example",
        "pinned.example",
        "127.0.0.1",
        "0.0.0.0",
        "%5B::1%5D",
        "%5B::ffff:127.0.0.1%5D",
        "%5B::%5D",
    ] {
        assert_eq!(fixture.ask(&relay, &format!("{host}:{port}")).await, PROHIBITED, "{host}");
        let keys = format!("/proxy?targethost={host}:{port}&targetpath=/odohconfigs");
        assert_eq!(
            outcome(&fixture.send(&Fetch::get(relay.url(&keys))).await),
            PROHIBITED,
            "{host}"
        );
    }
    assert!(seen.lock().unwrap().is_empty());
}

#[tokio::test]
async fn a_name_that_changes_its_address_is_checked_for_each_connection() {
    let fixture = Fixture::new();
    let (target, seen) = fixture.target(|_| sealed_reply());
    // The target listens only on the guarded address, so connecting to the allowed one gives a 502.
    let allowed: IpAddr = "::1".parse().unwrap();
    let guarded: IpAddr = "127.0.0.1".parse().unwrap();
    let lookup =
        ScriptedLookup(Mutex::new(vec![vec![guarded], vec![guarded, allowed], vec![allowed]]));
    let config =
        format!("targets = {{ private_networks = ['::1'], ports = [{}] }}", port_of(&target));
    let relay = fixture.relay_with(&config, Arc::new(lookup));
    for expected in ["502", "502", PROHIBITED, "502 error=dns_error"] {
        assert!(fixture.ask(&relay, &target).await.starts_with(expected), "{expected}");
    }
    assert!(seen.lock().unwrap().is_empty());
}

#[tokio::test]
async fn ports_and_hosts_are_limited_as_configured() {
    let fixture = Fixture::new();
    let (target, _) = fixture.target(|_| sealed_reply());
    assert_eq!(
        fixture.ask(&fixture.relay("targets.private_networks = ['127.0.0.1']"), &target).await,
        DENIED
    );
    for (rules, is_allowed) in [
        ("targets.allow = ['*.example']", true),
        ("targets.allow = ['Target.Example.']", true),
        ("targets.allow = ['*.target.example', 'get.example']", false),
        ("targets.deny = ['*.other.example']", true),
        ("targets.allow = ['*']\ntargets.deny = ['target.example']", false),
    ] {
        let relay = fixture.relay(&(allowing(&[&target]) + rules));
        for spelling in [target.clone(), target.replace(".example", ".EXAMPLE.")] {
            assert_eq!(
                fixture.ask(&relay, &spelling).await,
                if is_allowed { "200 received-status=200" } else { DENIED },
                "{rules}"
            );
        }
    }
}
