//! Where the relay will not connect. Every address that is really tried is on loopback.

use std::net::IpAddr;

use futures_util::future::BoxFuture;

use super::*;

const PROHIBITED: &str = "403 error=destination_ip_prohibited";
const DENIED: &str = "403 error=http_request_denied";

/// Gives each of its answers once.
struct Changing(Mutex<Vec<Vec<IpAddr>>>);

impl Lookup for Changing {
    fn addresses<'a>(&'a self, _: &'a str) -> BoxFuture<'a, Vec<IpAddr>> {
        Box::pin(async { self.0.lock().unwrap().pop().unwrap_or_default() })
    }
}

#[tokio::test]
async fn loopback_is_refused_by_name_by_pin_and_in_every_literal_form() {
    let rig = Rig::new();
    let (target, seen) = rig.target(|_| sealed_reply());
    let port = port_of(&target);
    let relay = rig.relay(&format!(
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
        assert_eq!(rig.ask(&relay, &format!("{host}:{port}")).await, PROHIBITED, "{host}");
        let keys = format!("/proxy?targethost={host}:{port}&targetpath=/odohconfigs");
        assert_eq!(outcome(&rig.send(&Fetch::get(relay.url(&keys))).await), PROHIBITED, "{host}");
    }
    assert!(seen.lock().unwrap().is_empty());
}

#[tokio::test]
async fn a_name_that_changes_its_address_is_judged_anew_each_time() {
    let rig = Rig::new();
    let (target, seen) = rig.target(|_| sealed_reply());
    let [allowed, guarded]: [IpAddr; 2] =
        ["::1", "127.0.0.1"].map(|address| address.parse().unwrap());
    let lookup = Changing(Mutex::new(vec![vec![guarded], vec![guarded, allowed], vec![allowed]]));
    let config =
        format!("targets = {{ private_networks = ['::1'], ports = [{}] }}", port_of(&target));
    let relay = rig.relay_with(&config, Arc::new(lookup));
    for expected in ["502", "502", PROHIBITED, "502 error=dns_error"] {
        assert!(rig.ask(&relay, &target).await.starts_with(expected), "{expected}");
    }
    assert!(seen.lock().unwrap().is_empty());
}

#[tokio::test]
async fn ports_and_hosts_are_limited_as_configured() {
    let rig = Rig::new();
    let (target, _) = rig.target(|_| sealed_reply());
    assert_eq!(
        rig.ask(&rig.relay("targets.private_networks = ['127.0.0.1']"), &target).await,
        DENIED
    );
    for (lists, is_allowed) in [
        ("targets.allow = ['*.example']", true),
        ("targets.allow = ['Target.Example.']", true),
        ("targets.allow = ['*.target.example', 'get.example']", false),
        ("targets.deny = ['*.other.example']", true),
        ("targets.allow = ['*']\ntargets.deny = ['target.example']", false),
    ] {
        let relay = rig.relay(&(reaching(&[&target]) + lists));
        for spelling in [target.clone(), target.replace(".example", ".EXAMPLE.")] {
            assert_eq!(
                rig.ask(&relay, &spelling).await,
                if is_allowed { "200 received-status=200" } else { DENIED },
                "{lists}"
            );
        }
    }
}
